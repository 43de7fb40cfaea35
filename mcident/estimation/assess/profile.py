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
_STEPS = 12  # of the descent at each point
_REFINEMENTS = 5  # of where a side crosses the interval's level
_NEAR_LEVEL = 0.3  # standard deviations, within which interpolation finds that crossing
_STRAIGHT = 0.3  # the share by which a side may differ from what the curvature predicts
_FINE_STEP = 0.7  # standard deviations between the points of a fine profile
_GROWTH = (1.1, 2.2)  # the least and the most by which the offset grows from point to point


@dataclass
class Side:
    """Points away from the best fit, each with its offset and its rise in standard deviations.

    `deviation` is the offset at which the curvature predicts a rise of 1.
    """

    deviation: float
    points: list[Array] = field(default_factory=list)
    offsets: list[float] = field(default_factory=lambda: [0.0])
    rises: list[float] = field(default_factory=lambda: [0.0])
    at_limit: bool = False

    @property
    def bend(self) -> float:
        """By what share the first point lies further out than the curvature predicts."""
        first = int(np.argsort(self.offsets)[1])
        return self.offsets[first] / (self.rises[first] * self.deviation + 1e-300) - 1

    def crossing(self, level: float) -> float | None:
        """The last offset at which the rise passes `level`."""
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
    """`inner` is the rise at the end of an interval, and `outer` that which excludes a value."""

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
        """At this offset of coordinate k, along the trend of the points already known."""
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
        """Refit with coordinate k held."""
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
        variable = self.objective.variables[k]
        if variable.role is Role.ANGLE:
            return math.pi
        # Where flow dominates, D may rest decades below the limit that the data set on it.
        widths = 6 if variable.role is Role.DIFFUSION and sign > 0 else 2
        return widths * variable.useful

    def _walk_out(self, side: Side, k: int, sign: float, far: float) -> None:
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
        """Of coordinate k, upwards or downwards. It stays open where the solver gives out."""
        side = Side(math.sqrt(self.spread.covariance[k, k]))
        room = abs((self.objective.high if sign > 0 else self.objective.low)[k] - self.x[k])
        try:
            self._walk_out(side, k, sign, min(room, self._furthest(k, sign)))
            side.at_limit = max(side.offsets) >= room and side.rises[-1] < self.outer
            self._refine(side, k, sign)
        except ComputationError:
            side.at_limit = False
        return side
