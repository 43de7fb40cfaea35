"""The range of each coordinate that fits: from profiles, rival minima, or the covariance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mcident._types import Array
from mcident.estimation.assess.profile import Profiler, Side
from mcident.estimation.prepare.variables import Variable, separation
from mcident.experiment.parameters import Role, is_list

_MAX_PROFILED = 16
ON_LIMIT = 1e-4  # a coordinate this close to a limit counts as on it
_NEAR_RIVAL = 2.5  # another minimum within this many half-widths only widens the interval


@dataclass
class Range:
    """The 95% interval of one coordinate.

    `ends` holds the distances from the best fit to the lower and the upper end, with None where
    the data set no end. `others` holds the signed offsets of separate solutions. `stuck` says that
    the best fit lies on a limit.
    """

    ends: list[float | None]
    sides: tuple[Side, ...] = ()
    stuck: bool = False
    others: list[float] = field(default_factory=list)

    def reach_to(self, offset: float) -> None:
        """Widen the interval so that it holds this signed offset."""
        side = int(offset > 0)
        if (end := self.ends[side]) is not None:
            self.ends[side] = max(end, abs(offset))

    def add_rival(self, offset: float, useful: float) -> None:
        """Widen the interval to hold another minimum if that is near, or else list it apart."""
        side = int(offset > 0)
        end = self.ends[side]
        if end is None or abs(offset) <= end:
            return
        if abs(offset) < _NEAR_RIVAL * end or (None in self.ends and abs(offset) < useful):
            self.ends[side] = abs(offset) + end / 2
        elif all(abs(offset - other) > 2 * end for other in self.others):
            self.others.append(offset)


def worth_a_profile(variables: Sequence[Variable], fine: bool) -> list[int]:
    """Return the indices of the variables whose intervals should come from a profile.

    The model is linear in baselines and heights, so the covariance gives their intervals. If many
    variables remain, only each D and those that the recordings share are profiled.
    """
    skipped = (Role.HEIGHT,) if fine else (Role.HEIGHT, Role.BASELINE)
    chosen = [k for k, v in enumerate(variables) if v.role not in skipped and v.reported]
    if len(chosen) <= _MAX_PROFILED or fine:
        return chosen
    chosen = [k for k in chosen if not is_list(variables[k].parameter)]
    most = max(len(variable.trials) for variable in variables)
    return [
        k for k in chosen if len(variables[k].trials) == most or variables[k].role is Role.DIFFUSION
    ]


def _from_profile(profiler: Profiler, k: int) -> Range:
    """An end counts if the data exclude values beyond it, or a physical limit closes it."""
    sides = profiler.side(k, -1.0), profiler.side(k, 1.0)
    ends: list[float | None] = []
    for side, cause in zip(sides, profiler.objective.variables[k].causes, strict=True):
        end = side.crossing(profiler.inner)
        if side.at_limit and cause == "physical":
            end = max(side.offsets) if end is None else end
        elif max(side.rises) < profiler.outer and not (side.at_limit and cause == "bound"):
            end = None
        ends.append(end)
    return Range(ends, sides, any(side.at_limit and max(side.offsets) < ON_LIMIT for side in sides))


def _from_covariance(profiler: Profiler, k: int) -> Range:
    low, high = profiler.objective.variables[k].limits
    room = profiler.x[k] - low, high - profiler.x[k]
    reach = profiler.inner * math.sqrt(profiler.spread.covariance[k, k])
    return Range([min(reach, side) for side in room], stuck=min(room) < ON_LIMIT)


def ranges_of(profiler: Profiler, profiled: Sequence[int], rivals: Sequence[Array]) -> list[Range]:
    """Return the interval of each variable. `rivals` are other minima that fit as well."""
    variables = profiler.objective.variables
    ranges = [
        _from_profile(profiler, k) if k in profiled else _from_covariance(profiler, k)
        for k in range(len(variables))
    ]
    # A fit that is acceptable along one profile is acceptable for every parameter.
    sides = [side for found in ranges for side in found.sides]
    visited = [
        p
        for s in sides
        for p, rise in zip(s.points, s.rises[1:], strict=True)
        if rise < profiler.inner
    ]
    for point in visited:
        for found, offset in zip(ranges, separation(variables, point, profiler.x), strict=True):
            found.reach_to(float(offset))
    for rival in rivals:
        offsets = np.asarray(separation(variables, rival, profiler.x)).tolist()
        for found, offset, variable in zip(ranges, offsets, variables, strict=True):
            found.add_rival(offset, variable.useful)
    return ranges
