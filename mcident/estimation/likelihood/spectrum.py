"""The power spectrum of stationary noise, from whichever samples show it alone."""

import math

import numpy as np
from scipy import fft, ndimage

from mcident._types import Array

_TAPER = 12  # the edges of the chosen samples are rounded over this part of their number
_LINE_NEIGHBOURS = 41  # frequencies among which a line stands out
_LINE_WIDTH = 7  # frequencies that it covers, with the window's side lobes


def _periodogram(noise: Array, chosen: Array, size: int) -> Array:
    """The variance that each frequency would have as white noise."""
    reach = max(int(chosen.sum()) // _TAPER, 1)
    inside = ndimage.distance_transform_cdt(np.pad(chosen, 1))[1:-1]
    window = np.sin(np.pi / 2 * np.minimum(inside / reach, 1.0)) ** 2
    centred = noise - np.average(noise, weights=window)
    return np.asarray(np.abs(fft.rfft(centred * window, size)) ** 2 / np.sum(window**2))


def spectrum_of(noise: Array, chosen: Array) -> Array:
    """At the frequencies of a series of twice the length; 1 throughout for unit white noise.

    It is the likeliest spectrum that never rises with frequency, as that of white, smoothed and
    wandering noise, plus any lines of a hum.
    """
    from scipy.optimize import isotonic_regression

    power = _periodogram(noise, chosen, 2 * fft.next_fast_len(len(noise), real=True))
    usual = ndimage.median_filter(power, _LINE_NEIGHBOURS, mode="mirror") / math.log(2)
    # The largest of n exponential numbers is about log n.
    lines = ndimage.maximum_filter1d(power > (math.log(len(power)) + 5) * usual, _LINE_WIDTH)
    smooth = isotonic_regression(np.where(lines, usual, power), increasing=False).x
    return np.asarray(np.where(lines, np.maximum(power, smooth), smooth))


def filtered_covariance(columns: Array, spectrum: Array) -> Array:
    """The covariance (k, k) of `columns`.T @ noise, for noise of this spectrum."""
    size = 2 * (len(spectrum) - 1)
    weights = 2 * spectrum / size
    weights[[0, -1]] /= 2
    waves = fft.rfft(columns, size, axis=0) * np.sqrt(weights)[:, None]
    return np.asarray(waves.real.T @ waves.real + waves.imag.T @ waves.imag)
