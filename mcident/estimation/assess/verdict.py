"""What the data say of each parameter: a value with an interval, a limit, or nothing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mcident._types import Array
from mcident.errors import Notice
from mcident.estimation.assess.advice import explain_misfit, explain_unknown, other_root_notice
from mcident.estimation.assess.profile import Profiler, Side
from mcident.estimation.prepare.variables import Variable, separation
from mcident.estimation.result import Estimate
from mcident.estimation.search.taylor import OtherRoot
from mcident.experiment.display import shown_value
from mcident.experiment.parameters import Role, unit_of

_MAX_PROFILED = 16
_TRADE_OFF = 0.98
# A lag that leaves a misfit of this share of the signal has already halved D.
_LARGE_MISFIT = 0.05


@dataclass
class _Range:
    """Offsets from the best fit to each end of the interval; None where the data set no end."""

    ends: list[float | None]
    sides: tuple[Side, Side] | None = None
    stuck: bool = False


def _profiled(variables: Sequence[Variable], fine: bool) -> list[int]:
    """Shared parameters first. The model is linear in the rest, or they are too many."""
    skipped = (Role.HEIGHT,) if fine else (Role.HEIGHT, Role.BASELINE)
    chosen = [k for k, v in enumerate(variables) if v.role not in skipped and v.reported]
    if len(chosen) > _MAX_PROFILED and not fine:
        most = max(len(v.trials) for v in variables)
        chosen = [
            k
            for k in chosen
            if len(variables[k].trials) == most or variables[k].role is Role.DIFFUSION
        ]
    return chosen


def _from_profile(profiler: Profiler, k: int) -> _Range:
    variable = profiler.objective.variables[k]
    deviation = math.sqrt(profiler.spread.covariance[k, k])
    sides = profiler.side(k, -1.0), profiler.side(k, 1.0)
    ends: list[float | None] = []
    for side, cause in zip(sides, variable.causes, strict=True):
        end = side.crossing(profiler.inner, deviation)
        if side.at_limit and cause == "physical":
            end = max(side.offsets) if end is None else end
        elif max(side.rises) < profiler.outer and not (side.at_limit and cause == "bound"):
            end = None
        ends.append(end)
    return _Range(ends, sides, any(side.at_limit and max(side.offsets) < 1e-4 for side in sides))


class Evidence:
    """Gathers the evidence round a best fit. `rivals` are other minima with their extra costs.

    With `only`, the parameters of other roles are judged by the covariance, which is quicker.
    """

    def __init__(
        self,
        profiler: Profiler,
        rivals: Sequence[tuple[Array, float]],
        roots: Sequence[OtherRoot],
        only: Role | None,
    ) -> None:
        self.profiler, self.x, self.variables = profiler, profiler.x, profiler.objective.variables
        spread = profiler.spread
        self.deviations = np.sqrt(np.diag(spread.covariance))
        self.correlation = spread.covariance / np.outer(self.deviations, self.deviations)
        self.ranges = {
            k: _from_profile(profiler, k)
            for k in _profiled(self.variables, profiler.fine)
            if only in (None, self.variables[k].role)
        }
        margin = profiler.outer**2 * float(spread.inflation.max())
        if spread.structure.kind == "model-mismatch":
            # However rough the model, a solution that misses by far more does not fit as well.
            margin = min(margin, max(0.3 * profiler.cost, 100.0))
        self.rivals = [x for x, rise in rivals if rise < margin]
        self._set_aside = {k: root.x for root in roots if not root.tied for k in root.indices}
        for root in (root for root in roots if root.tied):
            # The search's rough values of the others would pass for a second solution of theirs.
            self.rivals.append(
                np.where(np.isin(np.arange(len(self.x)), root.indices), root.x, self.x)
            )
        # A fit that is acceptable along one profile is acceptable for every parameter.
        visited = [
            point
            for found in self.ranges.values()
            for side in found.sides or ()
            for point, rise in zip(side.points, side.rises[1:], strict=True)
            if rise < profiler.inner
        ]
        seen = np.array([separation(self.variables, point, self.x) for point in [self.x, *visited]])
        for k, variable in enumerate(self.variables):
            room = self.x[k] - variable.limits[0], variable.limits[1] - self.x[k]
            curved = _Range(
                [min(profiler.inner * self.deviations[k], r) for r in room], None, min(room) < 1e-4
            )
            found = self.ranges.setdefault(k, curved)
            reached = -seen[:, k].min(), seen[:, k].max()
            found.ends = [
                end if end is None else max(end, far)
                for end, far in zip(found.ends, reached, strict=True)
            ]

    def _alternatives(self, k: int) -> list[float]:
        """The values in rival fits that lie far outside the interval. Near ones widen it."""
        ends, others = self.ranges[k].ends, list[float]()
        for rival in self.rivals:
            offset = float(separation(self.variables, rival, self.x)[k])
            end = ends[offset > 0]
            if end is None or abs(offset) <= end:
                continue
            if abs(offset) < 2.5 * end or (None in ends and abs(offset) < self.variables[k].useful):
                ends[offset > 0] = abs(offset) + end / 2
            elif all(abs(offset - other) > 2 * end for other in others):
                others.append(offset)
        return others

    def _value(self, k: int, offset: float) -> float:
        turns = 0.0
        if self.variables[k].role is Role.ANGLE and math.isinf(self.variables[k].limits[0]):
            turns = self.x[k] - math.remainder(self.x[k], 2 * math.pi)
        return self.variables[k].value(self.x[k] + offset - turns)

    def _curve(self, k: int) -> tuple[tuple[float, float], ...]:
        pairs = {
            (self._value(k, sign * offset), rise * 1.96 / self.profiler.inner)
            for sign, side in zip((-1, 1), self.ranges[k].sides or (), strict=False)
            for offset, rise in zip(side.offsets, side.rises, strict=True)
        }
        return tuple(sorted(pairs))

    def _shares(self, k: int) -> dict[str, float]:
        names = [variable.name for variable in self.variables if variable.stated]
        shares = (self.profiler.spread.stated[k] / self.deviations[k]) ** 2
        own = dict(zip(names, shares.tolist(), strict=True))
        return {**own, "data": max(1 - sum(own.values()), 0.0)} if own else {}

    def estimate(self, k: int) -> tuple[Estimate, list[Notice]]:
        variable, found, others = self.variables[k], self.ranges[k], self._alternatives(k)
        name, unit, (below, above) = variable.name, unit_of(variable.parameter), found.ends
        best, notices = self._value(k, 0.0), []
        partners = tuple(
            v.name
            for j, v in enumerate(self.variables)
            if j != k and v.reported and abs(self.correlation[k, j]) > _TRADE_OFF
        )
        spans = [0.0, *others]
        interval = (
            None if below is None else self._value(k, min(spans) - below),
            None if above is None else self._value(k, max(spans) + above),
        )
        alternatives = tuple(self._value(k, offset) for offset in others)
        cause = variable.causes[int(abs(self.x[k] - variable.limits[1]) < 1e-4)]
        narrow = below is not None and above is not None and below + above < variable.useful
        if found.stuck and (cause == "bound" or (cause == "physical" and narrow)):
            remedy = (
                "widen fit.bounds, or check the model"
                if cause == "bound"
                else "it cannot go further"
            )
            notices.append(
                Notice(
                    "at-bound", f"{name} rests at its limit of {shown_value(best, unit)}; {remedy}"
                )
            )
        stderr = None
        if below is not None and above is not None and narrow and not others:
            clipped = any(side.at_limit for side in found.sides or ()) or found.stuck
            half = max(below, above) if clipped else (below + above) / 2
            stderr = half / self.profiler.inner * variable.transform.slope(self.x[k])
            verdict = "Identifiable." if found.sides else "Identifiable, by the covariance."
            verdict = "Identifiable, near the end of its range." if clipped else verdict
            if partners:
                verdict += (
                    f" It trades off against {', '.join(partners[:4])}; the interval allows "
                    "for that."
                )
        elif others:
            shown = " and ".join(shown_value(value, unit) for value in (best, *alternatives))
            verdict = explain_unknown(self.profiler.objective, self.x, k, interval, partners, shown)
            notices.append(Notice("second-solution", f"{name}: {verdict}"))
        else:
            verdict = explain_unknown(self.profiler.objective, self.x, k, interval, partners, None)
            notices.append(Notice("not-identifiable", f"{name}: {verdict}"))
        if k in self._set_aside:
            alternatives += (variable.value(self._set_aside[k][k]),)
            notices.append(other_root_notice(name, best, alternatives[-1]))
        structure = self.profiler.spread.structure
        if stderr is not None and structure.kind == "model-mismatch" and not variable.kind.linear:
            verdict = "An effective value: the model misses something."
            if structure.size > _LARGE_MISFIT and variable.role is Role.DIFFUSION:
                stderr, interval, verdict = None, (None, None), explain_misfit(structure.size, best)
                notices.append(Notice("not-identifiable", f"{name}: {verdict}"))
        value = None if stderr is None else best
        return Estimate(
            value,
            stderr,
            interval,
            unit,
            stderr is not None,
            verdict,
            best,
            alternatives,
            partners,
            self._curve(k),
            self._shares(k),
        ), notices
