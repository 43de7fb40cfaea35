"""Profile likelihoods: how the best possible fit worsens as one parameter is forced away."""

import math
from dataclasses import dataclass, field

import numpy as np

from mcident._types import Array
from mcident.estimation.likelihood.covariance import Spread
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.optimiser import descend
from mcident.experiment.parameters import Role

# A side is closed only if the fit worsens by this many standard deviations before it ends.
EXCLUDED = 3.0
_MAX_POINTS = 16


@dataclass
class Side:
    """Points away from the best fit, each with its rise in standard deviations."""

    points: list[Array] = field(default_factory=list)
    offsets: list[float] = field(default_factory=lambda: [0.0])
    rises: list[float] = field(default_factory=lambda: [0.0])
    at_limit: bool = False

    def crossing(self, level: float, deviation: float) -> float | None:
        """The last offset at which the rise passes `level`; `deviation` is that by curvature."""
        order = np.argsort(self.offsets)
        offsets, rises = np.array(self.offsets)[order], np.array(self.rises)[order]
        last = int(np.flatnonzero(rises < level)[-1])
        if last == len(rises) - 1:
            return None
        bend = offsets[1] / (rises[1] * deviation + 1e-300) - 1
        if last == 0 and abs(bend) < 0.3:
            return float(level * deviation * (1 + bend * level / rises[1]))
        return float(np.interp(level, rises[last : last + 2], offsets[last : last + 2]))


class Profiler:
    def __init__(
        self, objective: Objective, x: Array, cost: float, spread: Spread, fine: bool
    ) -> None:
        self.objective, self.x, self.cost, self.spread, self.fine = objective, x, cost, spread, fine
        self.lowest = (x, cost)
        self.inner, self.outer = spread.quantile(1.96), spread.quantile(EXCLUDED)

    def _visit(self, side: Side, k: int, sign: float, offset: float) -> None:
        """Refit with coordinate k held, from the trend of the points already known."""
        inverse, scale = self.spread.curvature_inverse, self.spread.inflation[k]
        known = sorted(
            zip(side.offsets, [self.x, *side.points], strict=True), key=lambda p: abs(p[0] - offset)
        )
        trend = sign * inverse[k] / inverse[k, k]
        if len(known) > 1 and abs(known[0][0] - known[1][0]) > 1e-12:
            trend = (known[0][1] - known[1][1]) / (known[0][0] - known[1][0])
        # Along a flat direction the trend means little, so it is followed only so far.
        move = trend * (offset - known[0][0])
        start = known[0][1] + move / max(np.abs(move).max() / max(1.0, 3 * abs(move[k])), 1.0)
        start[k] = self.x[k] + sign * offset
        held = np.arange(len(start)) != k
        point, cost, _ = descend(
            self.objective, start, 20, (0.02 if self.fine else 0.15) * scale, held
        )
        self.lowest = min(self.lowest, (point, cost), key=lambda pair: pair[1])
        side.points.append(point)
        side.offsets.append(offset)
        side.rises.append(math.sqrt(max(cost - self.cost, 0.0) / scale))

    def side(self, k: int, sign: float) -> Side:
        variable, side = self.objective.variables[k], Side()
        deviation = math.sqrt(self.spread.covariance[k, k])
        room = abs((self.objective.high if sign > 0 else self.objective.low)[k] - self.x[k])
        # Where flow dominates, D may rest decades below the limit that the data set on it.
        widths = 6 if variable.role is Role.DIFFUSION and sign > 0 else 2
        far = min(room, math.pi if variable.role is Role.ANGLE else widths * variable.useful)
        offset = min(
            (0.7 if self.fine else 1.08 * self.outer) * deviation, variable.useful / 2, far
        )
        while offset > 0 and len(side.points) < _MAX_POINTS:
            self._visit(side, k, sign, offset)
            if side.rises[-1] >= self.outer or offset >= far:
                break
            aim = min(side.rises[-1] + 0.7, self.outer + 0.3) if self.fine else self.outer + 0.5
            offset = min(
                offset * min(max(aim / (side.rises[-1] + 1e-9), 1.1), 2.2),
                offset + 0.7 * variable.useful,
                far,
            )
        side.at_limit = max(side.offsets) >= room and side.rises[-1] < self.outer
        for _ in range(5):
            guess = side.crossing(self.inner, deviation)
            straight = (
                len(side.rises) == 2
                and abs(side.offsets[1] / (side.rises[1] * deviation + 1e-300) - 1) < 0.3
            )
            if (
                guess is None
                or straight
                or min(abs(rise - self.inner) for rise in side.rises) < 0.3
            ):
                break
            # A flat floor with a steep wall would make plain interpolation creep.
            low = max(o for o in side.offsets if o <= guess)
            high = min(o for o in side.offsets if o >= guess)
            self._visit(
                side, k, sign, min(max(guess, low + 0.4 * (high - low)), high - 0.15 * (high - low))
            )
        return side
