"""What the data say of each parameter: a value with an interval, a limit, or nothing."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mcident.errors import ALARM, NOTE, Notice
from mcident.estimation.assess.advice import explain_misfit, explain_unknown, other_root_notice
from mcident.estimation.assess.profile import Profiler
from mcident.estimation.assess.ranges import ON_LIMIT, Range
from mcident.estimation.likelihood.covariance import HOPELESS_MISFIT
from mcident.estimation.result import Estimate
from mcident.estimation.search.taylor import OtherRoot, is_unnatural_root
from mcident.experiment.display import shown_value
from mcident.experiment.parameters import Role, is_list, unit_of

_TRADE_OFF = 0.98  # two parameters trade off if their correlation is larger than this
# A lag that leaves a misfit of this share of the signal has already halved D.
_LARGE_MISFIT = 0.05
_BEYOND_THE_LIMIT = {
    "bound": "widen fit.bounds, or check the model",
    "physical": "no value beyond that is possible, so its interval is one-sided",
    "range": "mcident searches no further by itself. Check the units and channel.fluid, or state "
    "wider fit.bounds",
}


class Verdicts:
    """Turns the `ranges` of the coordinates round the profiler's best fit into estimates."""

    def __init__(
        self, profiler: Profiler, ranges: Sequence[Range], roots: Sequence[OtherRoot]
    ) -> None:
        self._profiler = profiler
        self._ranges = ranges
        self._x = profiler.x
        self._variables = profiler.objective.variables
        self._set_aside = {k: root.x for root in roots if not root.tied for k in root.indices}
        self._deviations = np.sqrt(np.diag(profiler.spread.covariance))
        self.correlation = profiler.spread.covariance / np.outer(self._deviations, self._deviations)

    def _value(self, k: int, offset: float) -> float:
        """Return the value at this offset, in SI units. A free angle's best lies within ±π."""
        variable = self._variables[k]
        best = self._x[k]
        if variable.kind.cyclic and math.isinf(variable.limits[0]):
            best = math.remainder(best, 2 * math.pi)
        return variable.value(best + offset)

    def _curve(self, k: int) -> tuple[tuple[float, float], ...]:
        pairs = {
            (self._value(k, sign * offset), rise * 1.96 / self._profiler.inner)
            for sign, side in zip((-1, 1), self._ranges[k].sides, strict=False)
            for offset, rise in zip(side.offsets, side.rises, strict=True)
        }
        return tuple(sorted(pairs))

    def _shares(self, k: int) -> dict[str, float]:
        stated = (variable for variable in self._variables if variable.stated)
        names = [v.parameter if is_list(v.parameter) else v.name for v in stated]
        shares = (self._profiler.spread.stated[k] / self._deviations[k]) ** 2
        own = dict.fromkeys(names, 0.0)
        for name, share in zip(names, shares.tolist(), strict=True):
            own[name] += share
        return {**own, "data": max(1 - sum(own.values()), 0.0)} if own else {}

    def _partners(self, k: int) -> tuple[str, ...]:
        close = np.abs(self.correlation[k]) > _TRADE_OFF
        return tuple(
            v.name for j, v in enumerate(self._variables) if close[j] and j != k and v.reported
        )

    def _is_narrow(self, k: int) -> bool:
        below, above = self._ranges[k].ends
        return below is not None and above is not None and below + above < self._variables[k].useful

    def _undecided(self, k: int) -> Estimate:
        """Return the estimate of variable k, still without a value and a verdict."""
        found = self._ranges[k]
        below, above = found.ends
        offsets = [0.0, *found.others]
        low = None if below is None else self._value(k, min(offsets) - below)
        high = None if above is None else self._value(k, max(offsets) + above)
        return Estimate(
            value=None,
            stderr=None,
            interval=(low, high),
            unit=unit_of(self._variables[k].parameter),
            identifiable=False,
            verdict="",
            best=self._value(k, 0.0),
            alternatives=tuple(self._value(k, offset) for offset in found.others),
            trades_with=self._partners(k),
            profile=self._curve(k),
            shares=self._shares(k),
        )

    def _identified(self, k: int, estimate: Estimate) -> Estimate:
        """Add the value, and a standard error that follows from the width of the interval."""
        found = self._ranges[k]
        variable = self._variables[k]
        ends = [end or 0.0 for end in found.ends]
        cut_short = found.stuck or any(side.at_limit for side in found.sides)
        reach = max(ends) if cut_short else sum(ends) / 2
        verdict = "Identifiable."
        if cut_short:
            verdict = "Identifiable, but close to a limit."
        if partners := ", ".join(estimate.trades_with[:4]):
            verdict += f" It is strongly correlated with {partners}; the interval allows for that."
        if self._profiler.spread.structure.mismatch and not variable.kind.linear:
            verdict = "An effective value, which may be biased."
        stderr = reach / self._profiler.inner * variable.transform.slope(self._x[k])
        return replace(
            estimate, value=estimate.best, stderr=stderr, identifiable=True, verdict=verdict
        )

    def _at_bound(self, k: int, estimate: Estimate) -> list[Notice]:
        """Name the limit on which variable k rests, unless the fit is as good far from it."""
        variable = self._variables[k]
        side = int(abs(self._x[k] - variable.limits[1]) < ON_LIMIT)
        cause = variable.causes[side]
        inwards = self._ranges[k].ends[1 - side]
        mismatch = self._profiler.spread.structure.mismatch  # which the limit itself may cause
        presses = {
            "bound": True,
            "physical": self._is_narrow(k),
            "range": mismatch or (inwards is not None and inwards < variable.useful / 2),
        }
        if not (self._ranges[k].stuck and presses[cause]):
            return []
        limit = shown_value(estimate.best, estimate.unit)
        message = f"{variable.name} rests at its limit of {limit}; {_BEYOND_THE_LIMIT[cause]}"
        # A physical limit, such as a volume of zero, may well be the truth.
        return [Notice("at-bound", message, NOTE if cause == "physical" else ALARM)]

    def _reason_to_withhold(self, k: int, estimate: Estimate) -> str | None:
        """Return a verdict if the misfit is such that no interval can allow for it."""
        structure = self._profiler.spread.structure
        is_D = self._variables[k].role is Role.DIFFUSION
        if structure.size > (_LARGE_MISFIT if is_D else HOPELESS_MISFIT):
            return explain_misfit(structure.size, estimate)
        if is_D and structure.mismatch and is_unnatural_root(self._profiler.objective, self._x, k):
            return (
                f"The best fit is at {shown_value(estimate.best, estimate.unit)}, which no usual "
                "fluid has, and the model does not fit the data. A lag or a sticky wall can "
                "imitate such a D, so no interval is given."
            )
        return None

    def estimate(self, k: int) -> tuple[Estimate, list[Notice]]:
        """Return the estimate of variable k, and the warnings about it."""
        name = self._variables[k].name
        estimate = self._undecided(k)
        notices = self._at_bound(k, estimate)
        if verdict := self._reason_to_withhold(k, estimate):
            estimate = replace(estimate, interval=(None, None), alternatives=(), verdict=verdict)
        elif self._is_narrow(k) and not estimate.alternatives:
            estimate = self._identified(k, estimate)
        else:
            mismatch = self._profiler.spread.structure.mismatch
            verdict = explain_unknown(self._profiler.objective, self._x, k, estimate, mismatch)
            estimate = replace(estimate, verdict=verdict)
        if not estimate.identifiable:
            code = "second-solution" if estimate.alternatives else "not-identifiable"
            notices.append(Notice(code, f"{name}: {estimate.verdict}"))
        if k in self._set_aside:
            other = self._variables[k].value(self._set_aside[k][k])
            estimate = replace(estimate, alternatives=(*estimate.alternatives, other))
            notices.append(other_root_notice(name, estimate.best, other))
        return estimate, notices
