"""The power spectrum of stationary noise, estimated from the samples that show only noise."""

import math

import numpy as np
from scipy import fft, ndimage

from mcident._types import Array

_TAPER = 12  # each edge of the window is tapered over one in this many of the chosen samples
_LINE_NEIGHBOURS = 41  # a line must stand out from the median of this many frequencies
_LINE_WIDTH = 7  # the frequencies that a line covers, with the window's side lobes
_LINE_MARGIN = 5.0  # noise alone makes a line with a probability of exp(-5)


def _periodogram(noise: Array, chosen: Array, size: int) -> Array:
    """Return the tapered periodogram of the chosen samples, zero-padded to this size."""
    reach = max(int(chosen.sum()) // _TAPER, 1)
    inside = ndimage.distance_transform_cdt(np.pad(chosen, 1))[1:-1]
    window = np.sin(np.pi / 2 * np.minimum(inside / reach, 1.0)) ** 2
    centred = noise - np.average(noise, weights=window)
    return np.asarray(np.abs(fft.rfft(centred * window, size)) ** 2 / np.sum(window**2))


def spectrum_of(noise: Array, chosen: Array) -> Array:
    """Estimate the noise's power spectrum from the samples that the mask `chosen` marks.

    White, filtered and wandering noise all have spectra that never rise with frequency. The
    likeliest such spectrum is the periodogram's isotonic regression. A hum's lines are added.

    The result is at the frequencies of a real FFT of at least twice the length. For white noise it
    equals the variance.
    """
    from scipy.optimize import isotonic_regression

    power = _periodogram(noise, chosen, 2 * fft.next_fast_len(len(noise), real=True))
    usual = ndimage.median_filter(power, _LINE_NEIGHBOURS, mode="mirror") / math.log(2)
    # The largest of n exponential numbers is about log n.
    highest = math.log(len(power)) + _LINE_MARGIN
    lines = ndimage.maximum_filter1d(power > highest * usual, _LINE_WIDTH)
    smooth = isotonic_regression(np.where(lines, usual, power), increasing=False).x
    return np.asarray(np.where(lines, np.maximum(power, smooth), smooth))


def filtered_covariance(columns: Array, spectrum: Array) -> Array:
    """Return the covariance (k, k) of `columns`.T @ noise for noise with this spectrum."""
    size = 2 * (len(spectrum) - 1)
    weights = 2 * spectrum / size
    weights[[0, -1]] /= 2
    waves = fft.rfft(columns, size, axis=0) * np.sqrt(weights)[:, None]
    return np.asarray(waves.real.T @ waves.real + waves.imag.T @ waves.imag)
