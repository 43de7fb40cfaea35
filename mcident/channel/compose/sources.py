"""From a pulse to the signal of a release's whole time course (eq:52): trains, inlets, steps."""

from collections.abc import Iterator

import numpy as np
from scipy import fft
from scipy.interpolate import make_interp_spline

from mcident._types import Array
from mcident.channel.numerics.pulse import Pulse
from mcident.experiment.release import Inlet, Release

_CHUNK = 500_000
_MANY_PULSES = 30  # from which on a convolution is quicker than their sum
_ON_GRID = 1e-7  # of a sample's step


def _pairs(pulse: Pulse, times: Array, starts: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the sample index, the pulse index and the age wherever a pulse is not 0, in chunks."""
    low, high = pulse.support
    first = np.searchsorted(times, starts + low)
    counts = np.searchsorted(times, starts + high, side="right") - first
    offsets = np.concatenate([[0], np.cumsum(counts)])
    for begin in range(0, offsets[-1], _CHUNK):
        flat = np.arange(begin, min(begin + _CHUNK, offsets[-1]))
        index = np.searchsorted(offsets, flat, side="right") - 1
        sample = flat - offsets[index] + first[index]
        yield sample, index, times[sample] - starts[index]


def _on_one_grid(times: Array, starts: Array) -> Array | None:
    """Return by how many samples each start follows the first, or None unless that is whole."""
    step = (times[-1] - times[0]) / max(len(times) - 1, 1)
    if not step or np.ptp(times - step * np.arange(len(times))) > _ON_GRID * step:
        return None
    shifts = (starts - starts[0]) / step
    whole = np.abs(shifts - shifts.round()).max() < _ON_GRID and shifts[-1] < 2 * len(times)
    return np.asarray(shifts.round().astype(int)) if whole else None


def _train(pulse: Pulse, times: Array, starts: Array, heights: Array, order: int) -> Array:
    """Return the sum of pulses with these sorted starts and heights, or of their derivatives.

    The cost is in proportion to the samples plus the pulses.
    """
    if len(starts) == 1:
        return np.asarray(heights[0] * pulse(times - starts[0], order))
    if len(starts) > _MANY_PULSES and (shifts := _on_one_grid(times, starts)) is not None:
        earlier = times[0] - (times[1] - times[0]) * np.arange(shifts[-1], 0, -1)
        one = pulse(np.concatenate([earlier, times]) - starts[0], order)
        size = fft.next_fast_len(len(one), real=True)
        spectrum = (
            fft.rfft(one, size, axis=0) * fft.rfft(np.bincount(shifts, heights), size)[:, None]
        )
        return np.asarray(fft.irfft(spectrum, size, axis=0)[shifts[-1] : len(one)])
    total = np.zeros((len(times), pulse.values.shape[1]))
    for sample, index, ages in _pairs(pulse, times, starts):
        parts = pulse(ages, order) * heights[index, None]
        low = sample.min()
        high = sample.max() + 1
        for column in range(total.shape[1]):
            total[low:high, column] += np.bincount(sample - low, parts[:, column])
    return total


def _driven(pulse: Pulse, times: Array, inlet: Inlet, order: int) -> Array:
    """Return the pulse convolved with a release rate that is linear between its samples."""
    known = np.array(inlet.times)
    rate = inlet.rates()
    span = max(times[-1] - known[0], known[1] - known[0])
    coarse = float(np.median(np.diff(known)))
    # The grid must hold the corners of an uneven inlet, and the rise of the pulse.
    least = 1 if np.ptp(np.diff(known)) < 1e-6 * coarse else 4
    needed = coarse * min(2000 / span, np.inf if pulse.immediate else 30 / pulse.time_scale)
    step = max(coarse / max(least, np.ceil(needed)), span / 2**21)
    ages = step * np.arange(-2, int(span / step) + 4)
    held = np.interp(known[0] + ages[2:], known, rate, right=0.0)
    # The response to one triangle of the rate is a second difference of the double integral.
    twice = pulse.instant(ages, -2)
    kernel = np.diff(twice, 2, axis=0)[1:] / step
    size = fft.next_fast_len(2 * len(held), real=True)
    spectrum = fft.rfft(kernel, size, axis=0) * fft.rfft(held, size)[:, None]
    grid = ages[2:-1]
    signal = fft.irfft(spectrum, size, axis=0)[: len(grid)]
    # The rate begins with a jump, not with the left half of a triangle.
    signal -= rate[0] * (np.diff(twice, axis=0)[2:] / step - pulse.instant(grid, -1))
    since = times - known[0]
    smooth = make_interp_spline(grid, signal, k=3, check_finite=False)
    return np.where(since[:, None] >= 0, smooth(np.maximum(since, 0), order), 0.0)


def course(pulse: Pulse, times: Array, release: Release, order: int = 0) -> Array:
    """Return a release's signal, or for `order` 1 its slope, with shape (times, columns)."""
    if release.inlet:
        return _driven(pulse, times - release.time, release.inlet, order)
    if release.rate:
        return pulse.instant(times - release.time, order - 1)
    return _train(pulse, times, *release.pulses(), order)


def by_timing(pulse: Pulse, times: Array, release: Release, key: str) -> Array:
    """Return the derivative of `course` by "time", "symbol_interval", "heights" or "times".

    The derivative by one of the two lists has a column for each pulse.
    """
    starts = release.time + release.listed("times")
    heights = release.levels() * release.listed("heights")
    if key == "time":
        return -course(pulse, times, release, 1)
    if key == "symbol_interval":
        return -_train(pulse, times, starts, heights * release.slots(), 1)
    each = np.zeros((len(times), len(starts)))
    for sample, index, ages in _pairs(pulse, times, starts):
        each[sample, index] = pulse(ages, int(key == "times"))[:, 0]
    return np.asarray(each * (-heights if key == "times" else release.levels()))
