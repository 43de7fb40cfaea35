"""The moments of a recorded pulse or step, without any model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import integrate, ndimage, stats

from mcident._types import Array
from mcident.errors import ComputationError
from mcident.estimation.problem import white_noise

_CLEAR = 5.0  # deviations of the averaged noise, above which there is a signal
_LEAST_QUIET = 3  # samples, from which a baseline's level is taken
_DRAWS = 100
_LONGER = 1.5  # the factor on the tail's length that shows what its cut is worth
_EVIDENT = 0.02  # of its height, above which a signal is no baseline
_QUIET = 5  # times the rise, before which the baseline is looked at


def correlation_time(noise: Array) -> float:
    """The number of samples that are worth one independent one."""
    centred = noise - noise.mean()
    if len(noise) < 8 or not centred.any():
        return 1.0
    power = np.abs(np.fft.rfft(centred, 2 * len(noise))) ** 2
    correlation = np.fft.irfft(power)[: len(noise)]
    positive = correlation[: np.argmax(correlation <= 0)]
    return float(2 * positive.sum() / correlation[0] - 1)


def _smoothed(values: Array, edge: int) -> tuple[Array, int]:
    """Turned upwards, from 0 in the first `edge` samples; and the samples in its moving average."""
    smooth = ndimage.median_filter(values, 5, mode="nearest") - np.median(values[:edge])
    extreme = smooth[np.abs(smooth).argmax()]
    on_flanks = np.sum(np.abs(smooth - extreme / 2) < 0.4 * abs(extreme))
    span = max(int(on_flanks) // 8, 1)
    return ndimage.uniform_filter1d(np.sign(extreme) * smooth, span, mode="nearest"), span


@dataclass(frozen=True, eq=False)
class Passage:
    """Tracer that passes between the samples `first` and `last`, after a baseline.

    A `step` ends on a plateau, and a pulse on the baseline. `settled` says whether it gets there.
    """

    time: Array
    values: Array
    first: int
    last: int
    step: bool
    settled: bool

    @staticmethod
    def of(time: Array, values: Array, step: bool | None = None) -> "Passage":
        """It lasts until its average is back in the noise. `step` is found out if it is None."""
        if len(time) < 4 * _LEAST_QUIET:
            raise ComputationError("residence times need at least 12 samples")
        edge = max(len(time) // 100, _LEAST_QUIET)
        smooth, span = _smoothed(values, edge)
        noise = white_noise(values) / np.sqrt(min(span, edge))
        height = float(smooth.max())
        if not height > _CLEAR * noise:
            raise ComputationError("no tracer stands out from the noise; check the column")
        step = bool(smooth[-1] > height / 2) if step is None else step
        top = int(np.argmax(smooth > height / 2)) if step else int(smooth.argmax())
        risen = np.flatnonzero(smooth[:top] < _EVIDENT * height + 2 * noise).max(initial=0)
        quiet = smooth[max(risen - _QUIET * (top - risen + span), 0) : risen + 1]
        level = float(np.median(quiet))
        floor = max(noise, float(stats.median_abs_deviation(quiet, scale="normal")), 1e-4 * height)
        final = float(np.mean(smooth[-edge:]))
        unsettled = abs(final - (smooth[-len(time) // 10] if step else level))
        settled = unsettled < max(_EVIDENT * height, _CLEAR * noise)
        to_come = final - smooth if step else smooth - (max(final, level) if settled else level)
        first = np.flatnonzero(smooth[:top] - level < floor).max(initial=0) - span
        last = top + np.flatnonzero(to_come[top:] < floor).min(initial=len(time)) + span
        return Passage(
            time, values, max(int(first), 0), min(int(last), len(time) - 1), step, bool(settled)
        )

    def _before(self) -> slice:
        """The baseline just before it, for as long as it lasts itself."""
        return slice(max(2 * self.first - self.last, 0), max(self.first, _LEAST_QUIET))

    def _above_baseline(self, values: Array, last: int) -> Array:
        """A pulse's baseline is a line from the level before it to any level after it."""
        before = self._before()
        after = slice(last, last + self.last - self.first)
        if self.step or len(values[after]) < max(_LEAST_QUIET, (last - self.first) // 8):
            return np.asarray(values - values[before].mean())
        times = self.time[before].mean(), self.time[after].mean()
        levels = values[before].mean(), values[after].mean()
        slope = (levels[1] - levels[0]) / (times[1] - times[0])
        return np.asarray(values - levels[0] - slope * (self.time - times[0]))

    def _distribution(self, values: Array, last: int) -> Array:
        """F at the samples from `first` to `last`."""
        above = self._above_baseline(values, last)
        window = slice(self.first, last + 1)
        if self.step:
            return np.asarray(above[window] / above[min(last, len(above) - _LEAST_QUIET) :].mean())
        passed = integrate.cumulative_trapezoid(above[window], self.time[window], initial=0)
        return np.asarray(passed / passed[-1])

    def _moments(self, values: Array, last: int) -> Array:
        window = slice(self.first, last + 1)
        ages = self.time[window] - self.time[self.first]
        if self.step:
            waiting = 1 - self._distribution(values, last)
            raw = np.trapezoid([waiting, 2 * ages * waiting], ages)
        else:
            pulse = self._above_baseline(values, last)[window]
            raw = np.trapezoid([ages * pulse, ages**2 * pulse], ages) / np.trapezoid(pulse, ages)
        return np.array([self.time[self.first] + raw[0], raw[1] - raw[0] ** 2])

    @cached_property
    def moments(self) -> Array:
        """The mean in seconds, and the variance in s²."""
        return self._moments(self.values, self.last)

    def draws(self, rng: np.random.Generator) -> Array:
        """Moments (draws, 2) that scatter by the noise, and by the choice of where to cut."""
        quiet = self.values[self._before()]
        deviation = white_noise(self.values)
        if len(quiet) > 4 * _LEAST_QUIET:
            deviation = max(deviation, quiet.std() * np.sqrt(correlation_time(quiet)))
        noisy = self.values + deviation * rng.standard_normal((_DRAWS, len(self.values)))
        by_noise = np.array([self._moments(values, self.last) for values in noisy])
        length = self.last - self.first
        longer = self.first + int(_LONGER * length)
        other = (
            longer if longer < len(self.time) else self.first + int(length * (2 + 1 / _LONGER) / 3)
        )
        by_cut = self._moments(self.values, other) - self.moments
        return np.asarray(by_noise + by_cut * rng.standard_normal((_DRAWS, 1)))

    def curves(self) -> tuple[Array, Array, Array]:
        """The times of its window, and E in 1/s and F at them."""
        time = self.time[self.first : self.last + 1]
        F = self._distribution(self.values, self.last)
        if not self.step:
            pulse = self._above_baseline(self.values, self.last)[self.first : self.last + 1]
            return time, pulse / np.trapezoid(pulse, time), F
        return time, np.gradient(ndimage.gaussian_filter1d(F, len(F) / 60, mode="nearest"), time), F
