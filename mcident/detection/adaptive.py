"""Sequence detection that learns its channel: from the pilots first, then from its own decisions.

The sizes of the random effects, and a smooth correction to the model's pulse, are those under
which the symbols known so far are most likely. So no setting needs tuning for a rig.
"""

from dataclasses import replace

import numpy as np
from scipy import signal
from scipy.interpolate import CubicSpline

from mcident._types import Array
from mcident.detection.follower import (
    AHEAD,
    CLOCK_WALK,
    FLOW_WALK,
    GAIN_WALK,
    WIDTH,
    Follower,
    Template,
    surprise,
)
from mcident.detection.trellis import viterbi

_TYPICAL = np.array([0.02, 0.02, 0.04, 0.3, 0.07, 0.02, 0.01, 0.005, 0.003, 0.005])
_BENDS = 12
# The settings are the logarithms of the effects over their typical sizes, the bends, and the jolt.
_EFFECTS, _SHAPE, _JOLT = slice(0, 10), slice(10, 10 + _BENDS), slice(10 + _BENDS, None)
_PRIOR = np.array([*[1.5] * 6, *[0.7] * 4, *[0.1] * _BENDS, 0.3, 0.4, 0.2, 0.2])
_NUDGE = 1e-3
_STRIDES = np.array([0.0, 0.15, 0.35, 0.7, 1.2, 2.0])
_MAX_AHEAD = 6.0
_JOLT_EVIDENCE = 8.0  # in the logarithm of the likelihood
_TRELLIS_MEMORY = 7
_MAX_LEARNT = 160  # more symbols teach little, and wrong decisions among them reinforce themselves


class Learner:
    """Times are in symbol intervals and values in peaks, as for a `Follower`."""

    def __init__(self, times: Array, values: Array, template: Template, flow_walk: float) -> None:
        self.times, self.values, self.template, self.flow_walk = times, values, template, flow_walk
        self.settings = np.zeros(len(_PRIOR))
        self.ahead: float | None = None  # of the jolt, if there is one
        shape = template.shapes[0]
        self.width = max(0.25 * template.step / np.abs(np.diff(shape)).max(), 0.08)
        # Bends are dense where the pulse changes fast, and fade with it.
        progress = np.cumsum(
            np.abs(np.gradient(shape)) + np.sqrt(np.abs(shape)) / np.sqrt(np.abs(shape)).sum()
        )
        bends = CubicSpline(
            np.linspace(0, 1, _BENDS + 1), np.eye(_BENDS + 1)[:, 1:], bc_type="natural"
        )
        fading = np.maximum.accumulate(np.abs(shape[::-1]))[::-1] ** 0.7
        self.bends = (bends((progress - progress[0]) / np.ptp(progress)) * fading[:, None]).T
        self.bends[:, :2] = 0.0

    def _follower(
        self, settings: Array, ahead: Array | float | None, end: float = np.inf
    ) -> Follower:
        effects, jolts = _TYPICAL * np.exp(settings[:, _EFFECTS]), settings[:, _JOLT].copy()
        # A flow that was steady so far may still change as the experiment says it can.
        effects[:, FLOW_WALK] = np.hypot(effects[:, FLOW_WALK], self.flow_walk)
        jolts[:, AHEAD] += 0.0 if ahead is None else ahead
        jolts[:, WIDTH] = self.width * np.exp(jolts[:, WIDTH])
        template = replace(
            self.template, shapes=self.template.shapes + settings[:, _SHAPE] @ self.bends
        )
        used = slice(*np.searchsorted(self.times, [template.first - 0.3, end]))
        return Follower(
            self.times[used], self.values[used], template, effects, None if ahead is None else jolts
        )

    def _innovations(
        self, settings: Array, ahead: Array | float | None, bits: Array, end: float
    ) -> tuple[Array, Array]:
        """Along one sequence up to the time `end`, for each row of settings; shapes (samples,
        rows).
        """
        paths, count = self._follower(settings, ahead, end), len(settings)
        paths.innovations = []
        for k, bit in enumerate([*bits.astype(int), 0, 0]):
            paths.extend(np.arange(count) * (k > 0), np.full(count, bit), np.zeros(count))
        pairs: Array = np.array(paths.innovations).reshape(-1, 2, count)
        return pairs[:, 0], pairs[:, 1]

    def _scores(
        self, base: Array, nudges: Array, ahead: Array | float | None, bits: Array, end: float
    ) -> tuple[Array, Array]:
        """The gradient of the cost along each nudge, and the Fisher information."""
        misses, variances = self._innovations(
            np.vstack([base, base + _NUDGE * nudges]), ahead, bits, end
        )
        miss, scale = misses[:, 0] / np.sqrt(variances[:, 0]), np.sqrt(variances[:, :1])
        by_miss = (misses[:, 1:] - misses[:, :1]) / scale / _NUDGE
        by_spread = np.log(variances[:, 1:] / variances[:, :1]) / _NUDGE
        weight = 6 / (5 + miss**2)
        gradient = (weight * miss) @ by_miss + (1 - weight * miss**2) @ by_spread / 2
        return gradient, 0.8 * by_miss.T @ by_miss + 0.4 * by_spread.T @ by_spread

    def _improved(
        self, settings: Array, ahead: float | None, bits: Array, end: float, steps: int
    ) -> tuple[float, Array]:
        """Better settings by Fisher scoring, after their cost."""
        for _ in range(steps):
            gradient, information = self._scores(settings, np.diag(_PRIOR), ahead, bits, end)
            step = np.linalg.solve(information + np.eye(len(_PRIOR)), gradient + settings / _PRIOR)
            tried = settings - _PRIOR * np.clip(_STRIDES[:, None] * step, -1, 1)
            costs = (
                surprise(*self._innovations(tried, ahead, bits, end)).sum(axis=0)
                + np.sum((tried / _PRIOR) ** 2, axis=1) / 2
            )
            settings = tried[costs.argmin()]
            if costs[0] - costs.min() < 1:
                break
        return float(costs.min()), settings

    def _end(self, bits: Array, ahead: float | None) -> float:
        """Up to when no later symbol has an effect."""
        return len(bits) + self.template.first - (ahead + 3 * self.width if ahead else 0.0) - 0.3

    def learn(self, bits: Array, steps: int) -> None:
        self.settings = self._improved(
            self.settings, self.ahead, bits, self._end(bits, self.ahead), steps
        )[1]

    def look_for_jolt(self, bits: Array) -> None:
        """Try the times at which a release might act, and adopt the best if the
        evidence is clear.
        """
        furthest = min(_MAX_AHEAD, len(bits) / 4)
        base, aheads = self.settings.copy(), np.arange(0.2, furthest, max(self.width / 2, 0.125))
        base[_JOLT], end = 0.0, self._end(bits, furthest)
        nudges = np.tile(np.diag(_PRIOR)[-2:], (len(aheads), 1))
        gradient, information = self._scores(
            base, nudges, np.append(0.0, np.repeat(aheads, 2)), bits, end
        )
        evidence = np.sum((gradient**2 / (1 + np.diag(information))).reshape(-1, 2), axis=1) / 2
        peaks = signal.find_peaks(np.pad(evidence, 1), _JOLT_EVIDENCE / 2, distance=3)[0] - 1
        least, self.settings = self._improved(self.settings, self.ahead, bits, end, 5)
        least -= _JOLT_EVIDENCE
        for ahead in aheads[peaks[np.argsort(-evidence[peaks])[:5]]].tolist():
            cost, settings = self._improved(base, ahead, bits, end, 5)
            if cost < least:
                least, self.settings, self.ahead = cost, settings, ahead

    def decode(self, pilots: Array, count: int, closed: bool) -> Array:
        """If `closed`, nothing is sent after these symbols."""
        paths = self._follower(self.settings[None], self.ahead)
        return viterbi(
            paths, pilots, count, paths.template.live * closed, _TRELLIS_MEMORY + (paths.early > 3)
        )

    def decode_all(self, pilots: Array, count: int) -> Array:
        """Paths that drift freely can slip a symbol for good, so stiffer ones are tried too."""
        found = []
        for _ in range(2):
            bits = self.decode(pilots, count, True)
            along = self._innovations(
                self.settings[None], self.ahead, bits, self._end(bits, self.ahead)
            )
            found.append((float(surprise(*along).sum()), bits))
            self.settings[[GAIN_WALK, FLOW_WALK, CLOCK_WALK]] -= np.log(4)
        return min(found, key=lambda pair: pair[0])[1]


def by_learning(learner: Learner, pilots: Array, count: int) -> Array:
    """Decode a stretch that grows, learning from each before the next."""
    bits = pilots
    learner.learn(bits, 5)
    while True:
        if len(bits) <= max(len(pilots), 100):
            learner.look_for_jolt(bits)
        learner.learn(bits[:_MAX_LEARNT], 3)
        if len(bits) >= min(count, _MAX_LEARNT):
            return learner.decode_all(pilots, count)
        length = min(max(2 * len(bits), 32), count)
        bits = learner.decode(pilots, min(length + 12, count), length + 12 >= count)[:length]
