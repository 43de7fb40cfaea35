"""An extended Kalman filter for each path, which follows a drifting channel while it is decoded.

The state holds the height and the lead in age of each recent pulse, and what pulses share: the
gain, the baseline, the transmitter's clock and its rate, the relative change of the flow speed,
and correlated noise. A faster flow ages every pulse in flight faster. Readings are in units of
the pulse's peak and times in symbol intervals.

A release may also jolt the tube: an injection pushes on all the fluid at once, long before its own
pulse arrives. That briefly scales the signal, and ages every earlier pulse by a step.

The paths are updated together as arrays, which filterpy's one-state classes cannot do.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from mcident._types import Array

# The sizes of the random effects, as columns of an array with one row, or one for each path.
WHITE, SHOT, COLOURED, MEMORY, SPREAD, JITTER = range(6)
GAIN_WALK, BASE_WALK, FLOW_WALK, CLOCK_WALK = range(6, 10)
# A jolt's time before its pulse begins, its width, its scaling and its step, in the same way.
AHEAD, WIDTH, SWELL, PUSH = range(4)
GAIN, BASE, CLOCK, RATE, FLOW, NOISE = range(6)

_SHARED = 6
_MAX_SAMPLES = 8
_EARLY = 0.3


def surprise(miss: Array, variance: Array) -> Array:
    """By Student's t with five degrees of freedom, so that one odd sample cannot decide
    a symbol.
    """
    return np.asarray(3 * np.log1p(miss**2 / variance / 5) + np.log(variance) / 2)


@dataclass(frozen=True, eq=False)
class Template:
    """The pulse on an even grid of ages that begins at `first`, as the pulse does.

    `shapes` has one row, or one for each path. `live` is the number of pulses kept in the state.
    """

    first: float
    step: float
    shapes: Array
    live: int

    def at(self, ages: Array) -> tuple[Array, Array]:
        """The value and the slope, for ages with a first axis of paths."""
        count = self.shapes.shape[1]
        place = np.clip((ages - self.first) / self.step, 0, count - 1.001)
        index = place.astype(int)
        flat = index + count * np.arange(len(self.shapes)).reshape(-1, *[1] * (ages.ndim - 1))
        share = place - index
        value, slope = (
            table[flat] * (1 - share) + table[flat + 1] * share for table in self._tables
        )
        return value, slope

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        slopes = np.gradient(self.shapes, self.step, axis=1)
        return self.shapes.ravel(), slopes.ravel()


class Follower:
    """Paths through the samples `times` and `values`; symbol 0 is released at time 0."""

    def __init__(
        self, times: Array, values: Array, template: Template, effects: Array, jolts: Array | None
    ) -> None:
        self.times, self.values, self.effects, self.jolts = times, values, effects, jolts
        self.early = _EARLY + (
            0.0 if jolts is None else float(np.max(jolts[:, AHEAD] + 1.5 * jolts[:, WIDTH]))
        )
        self.template = template = replace(template, live=template.live + int(self.early))
        size = _SHARED + 2 * template.live
        kept = int(template.step * template.shapes.shape[1] + self.early) + 2
        self.mean, self.covariance = np.zeros((1, size)), np.zeros((1, size, size))
        self.mean[:, GAIN] = 1.0
        self.covariance[0, range(_SHARED), range(_SHARED)] = (
            np.array([0.1, 0.03, 0.05, 0.003, 0.01, 1.0]) ** 2
        )
        # Heights and leads of the pulses that have left the state, the latest first.
        self.old = np.zeros((1, 2, max(kept - template.live, 1)))
        self.starts = -1.0 - np.arange(template.live + self.old.shape[2])
        self.bits = np.zeros((1, len(self.starts)))
        self.symbol, self.late = 0, 0.0
        self.edge, self.last_time = template.first - self.early, -np.inf
        self.innovations: list[tuple[Array, Array]] | None = None

    def _release(self, parents: Array, bits: Array) -> None:
        """Age everything by one symbol, and add its pulse."""
        live, effects = self.template.live, self.effects
        heights, leads = _SHARED + np.arange(live), _SHARED + live + np.arange(live)
        old, mean = self.old[parents], self.mean[parents]
        self.old = np.concatenate([mean[:, [heights[-1], leads[-1]], None], old[:, :, :-1]], axis=2)
        self.old[:, 1] += mean[:, [FLOW]]
        move = np.zeros((mean.shape[1],) * 2)
        move[range(_SHARED), range(_SHARED)] = move[CLOCK, RATE] = move[heights[0], GAIN] = 1
        move[heights[1:], heights[:-1]] = move[leads[1:], leads[:-1]] = move[leads[1:], FLOW] = 1
        move[leads[0], [CLOCK, FLOW]] = -1, self.template.first - self.early
        self.mean, self.covariance = mean @ move.T, move @ self.covariance[parents] @ move.T
        rows = [GAIN, BASE, CLOCK, RATE, FLOW, heights[0], leads[0]]
        sizes = effects[
            :, [GAIN_WALK, BASE_WALK, CLOCK_WALK, CLOCK_WALK, FLOW_WALK, SPREAD, JITTER]
        ]
        self.covariance[:, rows, rows] += (sizes * [1, 1, 1, 0.02, 1, 1, 1]) ** 2
        self.mean[:, heights[0]] *= bits
        self.covariance[:, heights[0]] *= bits[:, None]
        self.covariance[:, :, heights[0]] *= bits[:, None]
        self.starts = np.append(self.symbol, self.starts[:-1])
        self.bits = np.column_stack([bits, self.bits[parents, :-1]])
        self.symbol += 1

    def _window(self, leader: int) -> tuple[Array, Array]:
        """The samples before the next pulse can arrive, by the best path's reckoning."""
        lead = self.mean[leader, _SHARED + self.template.live]
        self.late += np.clip(-lead - self.late, -0.3, 0.3)
        begin, self.edge = self.edge, self.symbol + self.template.first + self.late - self.early
        low, high = np.searchsorted(self.times, [begin, self.edge])
        if high - low <= _MAX_SAMPLES:
            return self.times[low:high], self.values[low:high]
        cuts = np.linspace(0, high - low, _MAX_SAMPLES + 1).astype(int)
        times, values = (
            np.add.reduceat(x[low:high], cuts[:-1]) / np.diff(cuts)
            for x in (self.times, self.values)
        )
        return times, values

    def _predict(self, times: Array) -> tuple[Array, Array]:
        """The signal (paths, samples), and its derivatives by the state."""
        live, mean = self.template.live, self.mean
        heights, leads = (
            np.hstack([mean[:, _SHARED + i * live :][:, :live], self.old[:, i]]) for i in (0, 1)
        )
        since = times - (self.starts[0] + self.template.first + self.late - self.early)
        ages = (
            times[:, None]
            - self.starts
            + (leads[:, None, :] + (mean[:, [FLOW]] * since)[:, :, None])
        )
        swell: Array | float = 1.0
        if self.jolts is not None:
            ahead, width, size, push = self.jolts.T[:, :, None, None]
            phase = (times[:, None] - self.starts - self.template.first - self.late + ahead) / width
            swell = 1 + size * (np.exp(-(phase[:, :, :live] ** 2) / 2) @ self.bits[:, :live, None])
            # The pulse's shape already holds the mean effect of later symbols.
            steps = push * special.expit(1.7 * phase) * (self.bits[:, None, :] - 0.5)
            ages[:, :, 1:] += np.cumsum(steps[:, :, :-1], axis=2)
        shape, slope = (swell * part for part in self.template.at(ages))
        slope *= heights[:, None, :]
        rows = np.zeros((len(mean), len(times), mean.shape[1]))
        rows[:, :, BASE], rows[:, :, FLOW] = 1.0, slope.sum(axis=2) * since
        rows[:, :, _SHARED:] = np.concatenate([shape[:, :, :live], slope[:, :, :live]], axis=2)
        return (shape @ heights[:, :, None])[:, :, 0], rows

    def extend(self, parents: Array, bits: Array, totals: Array) -> Array:
        self._release(parents, bits)
        times, values = self._window(int(totals.argmin()))
        signal, rows = self._predict(times)
        effects, covariance, level = self.effects, self.covariance, np.maximum(signal, 0)
        rows[:, :, NOISE] = effects[:, [COLOURED]] * np.sqrt(level)
        noise = effects[:, [WHITE]] ** 2 + effects[:, [SHOT]] ** 2 * level
        change, cost = np.zeros_like(self.mean), np.zeros(len(bits))
        change[:, NOISE], self.mean[:, NOISE] = self.mean[:, NOISE], 0.0
        misses = values - signal - self.mean[:, [BASE]]
        for i, time in enumerate(times):
            kept = np.exp((self.last_time - time) / effects[:, [MEMORY]])
            change[:, [NOISE]] *= kept
            covariance[:, NOISE] *= kept
            covariance[:, :, NOISE] *= kept
            covariance[:, NOISE, NOISE] += 1 - kept[:, 0] ** 2
            row, self.last_time = rows[:, i], time
            reach = (covariance @ row[:, :, None])[:, :, 0]
            variance = np.einsum("ij,ij->i", reach, row) + noise[:, i]
            miss = misses[:, i] - np.einsum("ij,ij->i", row, change)
            cost += surprise(miss, variance)
            gain = reach / np.maximum(variance, miss**2 / 9)[:, None]
            change += gain * miss[:, None]
            covariance -= gain[:, :, None] * reach[:, None, :]
            if self.innovations is not None:
                self.innovations.append((miss, variance))
        self.mean += change
        return cost
