"""Profile likelihoods: how the best possible fit worsens as one parameter is forced away."""

import math
from dataclasses import dataclass, field

import numpy as np

from mcident._types import Array
from mcident.errors import ComputationError
from mcident.estimation.likelihood.covariance import Spread
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.optimiser import descend
from mcident.estimation.search.alignment import Candidate
from mcident.experiment.parameters import Role

# A side is closed only if the fit worsens by this many standard deviations before it ends.
EXCLUDED = 3.0
_MAX_POINTS = 16
_STEPS = 12  # the most steps of the descent at each point
_REFINEMENTS = 5  # the most points that are added to locate the end of an interval
_NEAR_LEVEL = 0.3  # a point within this many standard deviations of that end is close enough
_STRAIGHT = 0.3  # the share by which a side may differ from what the curvature predicts
_FINE_STEP = 0.7  # standard deviations between the points of a fine profile
_GROWTH = (1.1, 2.2)  # the least and the most by which the offset grows from point to point


@dataclass
class Side:
    """One side of a parameter's profile likelihood.

    At each of the `points` the parameter is held at an offset from its best value, and all others
    are refitted. The rise there is sqrt(chi-square - its minimum), in standard deviations.
    `deviation` is the offset at which the covariance predicts a rise of 1. `at_limit` says that
    the parameter's range ended before the rise excluded it.
    """

    deviation: float
    points: list[Array] = field(default_factory=list)
    offsets: list[float] = field(default_factory=lambda: [0.0])
    rises: list[float] = field(default_factory=lambda: [0.0])
    at_limit: bool = False

    @property
    def bend(self) -> float:
        """The relative excess of the first point's offset over what the covariance predicts."""
        first = int(np.argsort(self.offsets)[1])
        return self.offsets[first] / (self.rises[first] * self.deviation + 1e-300) - 1

    def crossing(self, level: float) -> float | None:
        """Return the last offset at which the rise passes `level`, or None if it stays below."""
        order = np.argsort(self.offsets)
        offsets = np.array(self.offsets)[order]
        rises = np.array(self.rises)[order]
        last = int(np.flatnonzero(rises < level)[-1])
        if last == len(rises) - 1:
            return None
        if last == 0 and abs(self.bend) < _STRAIGHT:
            return float(level * self.deviation * (1 + self.bend * level / rises[1]))
        return float(np.interp(level, rises[last : last + 2], offsets[last : last + 2]))


class Profiler:
    """Traces profile likelihoods round the best fit `x`.

    `inner` is the rise at the end of a 95% interval, and `outer` the rise that excludes a value.
    `lowest` is the best point seen so far, which may turn out better than `x`.
    """

    def __init__(self, objective: Objective, x: Array, spread: Spread, fine: bool) -> None:
        self.objective = objective
        self.x = x
        self.cost = objective.cost(x)
        self.spread = spread
        self.fine = fine
        self.lowest = Candidate(x, self.cost)
        self.inner = spread.quantile(1.96)
        self.outer = spread.quantile(EXCLUDED)

    def _start(self, side: Side, k: int, sign: float, offset: float) -> Array:
        """Return a starting point at this offset of coordinate k, extrapolated from known ones."""
        known = zip(side.offsets, [self.x, *side.points], strict=True)
        (nearest_offset, nearest), *others = sorted(known, key=lambda pair: abs(pair[0] - offset))
        inverse = self.spread.curvature_inverse
        trend = sign * inverse[k] / inverse[k, k]
        if others and abs(nearest_offset - others[0][0]) > 1e-12:
            trend = (nearest - others[0][1]) / (nearest_offset - others[0][0])
        move = trend * (offset - nearest_offset)
        # Along a flat direction the trend means little, so it is followed only so far.
        furthest = max(1.0, 3 * abs(move[k]))
        start = nearest + move / max(np.abs(move).max() / furthest, 1.0)
        start[k] = self.x[k] + sign * offset
        return np.asarray(start)

    def _visit(self, side: Side, k: int, sign: float, offset: float) -> None:
        """Refit with coordinate k held at this offset, and add the result to the side."""
        scale = self.spread.inflation[k]
        start = self._start(side, k, sign, offset)
        enough = (0.02 if self.fine else 0.15) * scale
        point, cost, _ = descend(self.objective, start, _STEPS, enough, np.arange(len(start)) != k)
        if cost < self.lowest.cost:
            self.lowest = Candidate(point, cost)
        side.points.append(point)
        side.offsets.append(offset)
        side.rises.append(math.sqrt(max(cost - self.cost, 0.0) / scale))

    def _furthest(self, k: int, sign: float) -> float:
        """Return the offset beyond which an interval would be too wide to be of use."""
        variable = self.objective.variables[k]
        if variable.kind.cyclic:
            return math.pi
        # Where flow dominates, D may rest decades below the limit that the data set on it.
        widths = 6 if variable.role is Role.DIFFUSION and sign > 0 else 2
        return widths * variable.useful

    def _walk_out(self, side: Side, k: int, sign: float, far: float) -> None:
        """Add points at growing offsets, until the rise excludes one or the offset is `far`."""
        useful = self.objective.variables[k].useful
        first = _FINE_STEP if self.fine else 1.08 * self.outer  # one point will do for a parabola
        offset = min(first * side.deviation, useful / 2, far)
        while offset > 0 and len(side.points) < _MAX_POINTS:
            self._visit(side, k, sign, offset)
            rise = side.rises[-1]
            if rise >= self.outer or offset >= far:
                return
            aim = min(rise + _FINE_STEP, self.outer + 0.3) if self.fine else self.outer + 0.5
            growth = float(np.clip(aim / (rise + 1e-9), *_GROWTH))
            offset = min(offset * growth, offset + 0.7 * useful, far)

    def _refine(self, side: Side, k: int, sign: float) -> None:
        """Add points near the end of the 95% interval, until interpolation finds it."""
        for _ in range(_REFINEMENTS):
            guess = side.crossing(self.inner)
            if guess is None or (len(side.points) == 1 and abs(side.bend) < _STRAIGHT):
                return
            if min(abs(rise - self.inner) for rise in side.rises) < _NEAR_LEVEL:
                return
            # A flat floor with a steep wall would make plain interpolation creep.
            low = max(offset for offset in side.offsets if offset <= guess)
            high = min(offset for offset in side.offsets if offset >= guess)
            inside = np.clip(guess, low + 0.4 * (high - low), high - 0.15 * (high - low))
            self._visit(side, k, sign, float(inside))

    def side(self, k: int, sign: float) -> Side:
        """Trace coordinate k in the direction of `sign`. If the solver fails, the side is open."""
        side = Side(math.sqrt(self.spread.covariance[k, k]))
        room = abs((self.objective.high if sign > 0 else self.objective.low)[k] - self.x[k])
        try:
            self._walk_out(side, k, sign, min(room, self._furthest(k, sign)))
            side.at_limit = max(side.offsets) >= room and side.rises[-1] < self.outer
            self._refine(side, k, sign)
        except ComputationError:
            side.at_limit = False
        return side
