"""From the impulse response to the signal: lag, release duration, pulse trains and inlets.

Time is in seconds here. A pulse has columns, so that derivatives pass through the same steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, linalg, special
from scipy.interpolate import make_interp_spline

from mcident._types import Array
from mcident.channel.splines import DEGREE, Knots
from mcident.experiment.rig import Inlet, Release

_CHUNK = 500_000


@dataclass(frozen=True, eq=False)
class Pulse:
    """The response to one release against its age: a spline, and zero outside its knots.

    If the release overlaps the receiver, `immediate` extends the first value back to age 0.
    """

    knots: Array
    values: Array  # (knots, columns)
    immediate: bool = False
    duration: float = 0.0
    grid: Knots | None = None  # the knots at another scale, if already factorised

    @cached_property
    def spline(self) -> Any:
        return (self.grid or Knots(self.knots)).spline(self.values, self.knots[-1])

    @cached_property
    def _integral(self) -> Any:
        return self.spline.antiderivative()

    @cached_property
    def first(self) -> "Pulse":
        """Without the derivatives."""
        return replace(self, values=self.values[:, :1])

    @property
    def support(self) -> tuple[float, float]:
        return 0.0 if self.immediate else self.knots[0], self.knots[-1] + self.duration

    def _instant(self, ages: Array, order: int) -> Array:
        """The response to an instantaneous release (order 0), its slope (1) or integral (-1)."""
        clipped = np.minimum(np.maximum(ages, self.knots[0]), self.knots[-1])
        if order < 0:
            return np.asarray(self._integral(clipped))
        inside = (ages >= self.support[0]) & (ages <= self.knots[-1])
        return np.asarray(self.spline(clipped, order) * inside[..., None])

    def __call__(self, ages: Array, order: int = 0) -> Array:
        """The pulse (order 0) or its slope (order 1), shape (*ages.shape, columns)."""
        if self.duration < 1e-6 * (self.knots[1] - self.knots[0]):
            return self._instant(ages, order)
        began, ended = (
            self._instant(ages, order - 1),
            self._instant(ages - self.duration, order - 1),
        )
        return np.asarray((began - ended) / self.duration)

    def lagged(self, lag: float, until: float) -> "Pulse":
        """The pulse through a first-order lag, integrated exactly over each piece of the spline."""
        if lag <= 0:
            return self
        steps = np.diff(self.knots) / lag
        gained = np.zeros_like(self.values)
        ends = np.nextafter(self.knots[1:], -np.inf)
        for k in range(DEGREE + 1):
            weight = (-lag) ** k * special.gammainc(k + 1, steps)
            gained[1:] += weight[:, None] * self.spline(ends, k)
        recursion = np.ones((2, len(self.knots)))
        recursion[1, :-1] = -np.exp(-steps)
        values = linalg.solve_banded((1, 0), recursion, gained, check_finite=False)
        knots = self.knots
        if until > knots[-1] and steps[-1] < 4:
            widths = np.minimum(steps[-1] * 1.2 ** np.arange(1, 150), max(0.4, steps[-1]))
            tail = np.cumsum(widths)
            tail = tail[tail < 18]
            knots = np.concatenate([knots, knots[-1] + lag * tail])
            values = np.concatenate([values, np.outer(np.exp(-tail), values[-1])])
        grid = self.grid if knots is self.knots else None
        return replace(self, knots=knots, values=values, immediate=False, grid=grid)

    def pairs(self, times: Array, starts: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Sample index, pulse index and age wherever a pulse is alive, in bounded chunks."""
        low, high = self.support
        first = np.searchsorted(times, starts + low)
        counts = np.searchsorted(times, starts + high, side="right") - first
        offsets = np.concatenate([[0], np.cumsum(counts)])
        for begin in range(0, offsets[-1], _CHUNK):
            flat = np.arange(begin, min(begin + _CHUNK, offsets[-1]))
            pulse = np.searchsorted(offsets, flat, side="right") - 1
            sample = flat - offsets[pulse] + first[pulse]
            yield sample, pulse, times[sample] - starts[pulse]

    def train(self, times: Array, starts: Array, heights: Array, order: int = 0) -> Array:
        """The sum of pulses at sorted times, shape (times, columns), at a cost linear in both."""
        if len(starts) == 1:
            return np.asarray(heights[0] * self(times - starts[0], order))
        total = np.zeros((len(times), self.values.shape[1]))
        for sample, pulse, ages in self.pairs(times, starts):
            parts = self(ages, order) * heights[pulse, None]
            low, high = sample.min(), sample.max() + 1
            for column in range(total.shape[1]):
                total[low:high, column] += np.bincount(sample - low, parts[:, column])
        return total

    def driven(self, times: Array, inlet: Inlet, order: int = 0) -> Array:
        """The convolution with a release rate that is linear between its samples."""
        known, rate = np.array(inlet.times), inlet.rates()
        span = max(times[-1] - known[0], known[1] - known[0])
        coarse = float(np.median(np.diff(known)))
        step = max(coarse / max(4, np.ceil(2000 * coarse / span)), span / 2**21)
        ages = step * np.arange(-2, int(span / step) + 4)
        held = np.interp(known[0] + ages[2:], known, rate, right=0.0)
        # The response to one triangle of the rate is a second difference of the double integral.
        clipped = np.clip(ages, self.knots[0], self.knots[-1])
        twice = self._integral.antiderivative()(clipped)
        twice += np.maximum(ages - clipped, 0)[:, None] * self._integral(self.knots[-1])
        kernel = np.diff(twice, 2, axis=0)[1:] / step
        size = fft.next_fast_len(2 * len(held), real=True)
        spectrum = fft.rfft(kernel, size, axis=0) * fft.rfft(held, size)[:, None]
        grid = ages[2:-1]
        signal = fft.irfft(spectrum, size, axis=0)[: len(grid)]
        # The rate begins with a jump, not with the left half of a triangle.
        left_half = np.diff(twice, axis=0)[2:] / step - self._integral(clipped[2:-1])
        signal -= rate[0] * left_half
        since = times - known[0]
        smooth = make_interp_spline(grid, signal, k=3, check_finite=False)
        return np.asarray(smooth(np.maximum(since, 0), order) * (since >= 0)[:, None])

    def course(self, times: Array, release: Release) -> Array:
        """The response to the release's whole time course, shape (times, columns)."""
        if release.inlet:
            return self.driven(times - release.time, release.inlet)
        return self.train(times, *release.pulses())

    def by_timing(self, times: Array, release: Release, name: str) -> Array:
        """The derivative of `course` by the release's time, symbol interval or heights."""
        starts, heights = release.pulses()
        if name == "release.heights":
            each = np.zeros((len(times), len(starts)))
            for sample, pulse, ages in self.pairs(times, starts):
                each[sample, pulse] = self(ages)[:, 0]
            return each
        if release.inlet:
            return -self.driven(times - release.time, release.inlet, 1)
        lever = 1 if name == "release.time" else release.slots()
        return -self.train(times, starts, heights * lever, 1)
