"""The noise of a tracer curve, estimated without a model of the curve."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, stats

from mcident._types import Array

_STENCIL = 5  # samples in a fourth difference, which is blind to any cubic
_NEIGHBOURS = 15  # samples over which the local variance is averaged
_FINEST = 1e-5  # the noise that is assumed of simulated data without any, as a share of their range
_FEWEST_FOR_CORRELATION = 8
# With a larger share of its readings on one value, noise cannot average a baseline's rounding.
_UNDITHERED = 0.7
_ON_A_FLOOR = 0.25  # the share on the lowest value, above which that is the sensor's floor


def roughness(time: Array, values: Array) -> Array:
    """Return the fourth divided difference at each sample, scaled to the size of white noise."""
    size = min(_STENCIL, len(time))
    times = sliding_window_view(time, size)
    times = (times - times[:, :1]) / (times[:, -1:] - times[:, :1])
    weights = np.ones(times.shape)
    for shift in range(1, size):
        weights /= times - np.roll(times, shift, axis=1)
    differences = np.sum(weights * sliding_window_view(values, size), axis=1)
    differences /= np.linalg.norm(weights, axis=1)
    return np.pad(differences, (size // 2, (size - 1) // 2), mode="edge")


def white_deviation(time: Array, values: Array) -> float:
    """Return the standard deviation from sample to sample, which is at least that of rounding."""
    typical = np.median(np.abs(roughness(time, values))) / stats.norm.ppf(0.75)
    rounding = np.diff(np.unique(values)).min(initial=np.ptp(values)) / np.sqrt(12)
    return float(max(typical, rounding, _FINEST * np.ptp(values)))


def local_variance(time: Array, values: Array) -> Array:
    """Return the variance of each sample about the smooth curve through its neighbours.

    It follows noise that grows with the signal. It is also large where the samples are too far
    apart to resolve the curve, as at a jump, and so it allows for the error of summing over them.
    """
    size = min(_NEIGHBOURS, 1 + len(time) // _NEIGHBOURS)
    variance = ndimage.uniform_filter1d(roughness(time, values) ** 2, size)
    return np.asarray(np.maximum(variance, 0.0))


def hidden_level(quiet: Array, values: Array) -> float:
    """Return the error of a baseline that no number of `quiet` readings averages away.

    A sensor that rounds, or reads nothing below zero, gives a baseline that differs from the level
    under the signal. `values` are all readings, which show the step of the rounding.
    """
    levels, counts = np.unique(quiet, return_counts=True)
    shares = counts / len(quiet)
    rounding = float(np.diff(np.unique(values)).min() / np.sqrt(12))
    if levels[0] == values.min() and shares[0] > _ON_A_FLOOR and counts[0] > 1:
        return max(float(quiet.mean() - levels[0]), rounding)
    return rounding if shares.max() > _UNDITHERED else 0.0


def correlation_time(residuals: Array) -> float:
    """Return the number of successive residuals that are worth one independent one."""
    if len(residuals) < _FEWEST_FOR_CORRELATION or not np.ptp(residuals):
        return 1.0
    power = np.abs(np.fft.rfft(residuals - residuals.mean(), 2 * len(residuals))) ** 2
    correlation = np.fft.irfft(power)[: len(residuals)]
    positive = correlation[: np.argmax(correlation <= 0)]
    return float(2 * positive.sum() / correlation[0] - 1)
