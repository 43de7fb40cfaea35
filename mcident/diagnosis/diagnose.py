"""`diagnose`: fit each candidate cause, and keep those that explain the data."""

import itertools
import json
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import tomli_w

from mcident._types import Progress
from mcident.diagnosis.causes import MEANINGS, SEPARATIONS, Addition, additions
from mcident.diagnosis.result import Diagnosis, Explanation
from mcident.errors import ComputationError, InputError, Notice
from mcident.estimation.assess.classical import relative_residuals
from mcident.estimation.assess.summary import assess, curves_of
from mcident.estimation.fitting import prepare_fit
from mcident.estimation.prepare.features import white_noise
from mcident.estimation.prepare.observations import Trace
from mcident.estimation.refine.optimum import Optimum, refine
from mcident.estimation.result import Estimate, FitResult
from mcident.estimation.search.basins import Search
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import KINDS, Role
from mcident.io.inputs import Trial, gather
from mcident.threads import single_threaded

# With Akaike's charge of 2 for each parameter, one that is worse by this much has no support.
_SUPPORTED = 10.0
_PER_SPIKE = 25.0  # what a sample would cost at five deviations
_NOISE_CODES = {"growing-noise", "floor", "saturated", "correlated-noise", "excess-noise"}


@dataclass(frozen=True, eq=False)
class _Attempt:
    added: tuple[Addition, ...]
    experiment: Experiment
    trials: list[Trial]
    search: Search
    optimum: Optimum

    def _scatter(self, trace: Trace) -> float:
        whole = self.trials[trace.trial].readings[:, trace.receiver]
        return white_noise(whole[np.isfinite(whole)]) or 1.0

    @cached_property
    def score(self) -> float:
        """Minus twice the log-likelihood, with the charges."""
        objective = self.optimum.objective
        # Deviations are measured against the scatter of the readings, which all attempts share.
        own = [t for t in objective.data.traces if not t.noise.independent_counts]
        scales = sum(np.log(objective.sd[t.span] / self._scatter(t)).sum() for t in own)
        spikes = len(self.search.data.values) - len(objective.data.values)
        return float(self.optimum.cost + 2 * scales + 2 * len(self.optimum.x) + _PER_SPIKE * spikes)

    def assessed(self) -> FitResult:
        only = Role.DIFFUSION if self.added else None  # an explanation gives no other interval
        return assess(self.experiment, self.trials, self.search, self.optimum, only=only)[0]


def _attempt(experiment: Experiment, data: Any, added: tuple[Addition, ...]) -> _Attempt:
    trials = gather(experiment, data)
    search = Search(*prepare_fit(trials))
    return _Attempt(
        added, experiment, trials, search, refine(search, search.run(), quick=bool(added))
    )


def _extended(
    base: _Attempt, data: Any, more: Sequence[Addition], tick: Callable[[], None]
) -> list[_Attempt]:
    found = []
    for addition in more:
        with suppress(ComputationError, InputError):  # then it explains nothing
            found.append(_attempt(addition.applied(base.experiment), data, (*base.added, addition)))
        tick()
    return found


def _is_no_foreign_peak(attempt: _Attempt, mixture: bool) -> bool:
    """Whether the added peak only imitates a baseline, or a `mixture` that explains the data."""
    if not attempt.added or attempt.added[-1].code != "extra-peak":
        return False
    peak, data = (
        attempt.optimum.objective.experiments(attempt.optimum.x)[0].artefacts[-1],
        attempt.search.data,
    )
    seen, times = data.leaders[0].features.outline, data.times[0]
    broad = not times[0] < peak.at < times[-1] or (peak.width or 0.0) > np.ptp(times) / 4
    return broad or (mixture and abs(peak.at - seen.onset - seen.width / 2) < seen.width / 4)


def _plausible(attempts: Sequence[_Attempt]) -> list[_Attempt]:
    explaining = [attempt for attempt in attempts if not attempt.optimum.mismatch]
    # What fits better than an explanation is not ruled out, whatever structure it leaves.
    bar = min((attempt.score for attempt in explaining), default=-math.inf)
    better = [attempt for attempt in attempts if attempt.added and attempt.score < bar]
    mixture = any(addition.code == "species" for one in explaining for addition in one.added)
    explaining = [one for one in explaining if not _is_no_foreign_peak(one, mixture)] or explaining
    best = min(explaining, key=lambda attempt: attempt.score, default=None)
    # Correlated noise lets chance make larger differences.
    margin = _SUPPORTED * max(float(best.optimum.spread.inflation.min()), 1.0) if best else 0.0
    return better + [one for one in explaining if best and one.score < best.score + margin]


def _rounded(row: dict[str, Any]) -> dict[str, Any]:
    return {k: float(f"{v:.6g}") if isinstance(v, float) else v for k, v in row.items()}


def _lines(attempt: _Attempt) -> str:
    if not attempt.added:
        return ""
    tables: dict[str, Any] = {}
    for key, rows in (pair for addition in attempt.added for pair in addition.tables.items()):
        tables[key] = [*tables.get(key, ()), *rows]
    blocks = [
        f"[[{key}]]\n{tomli_w.dumps(_rounded(row))}" for key, rows in tables.items() for row in rows
    ]
    fit = attempt.experiment.fit.model_dump(mode="json", exclude_defaults=True)
    settings = [
        f"{key} = {json.dumps(fit[key], ensure_ascii=False)}"
        for key in ("free", "per_recording")
        if key in fit
    ]
    remark = "# and remove D from [channel] and [fit.bounds]\n" * ("species" in tables)
    return "\n".join([*blocks, "\n".join(["[fit]", *settings, remark])]).strip()


def _explanation(attempt: _Attempt, result: FitResult | None, least: float) -> Explanation:
    objective, x = attempt.optimum.objective, attempt.optimum.x
    prediction, causes = objective.predict(x), [addition.code for addition in attempt.added]
    codes = {warning.code for warning in result.warnings} if result else set()
    causes += ["noise"] * bool(codes & _NOISE_CODES) + ["spikes"] * ("spikes" in codes)
    fitted = [
        (v.value(at), v.name)
        for v, at in zip(objective.variables, x, strict=True)
        if v.role is Role.DIFFUSION and v.reported
    ]
    D, name = max(fitted, default=(None, ""))
    return Explanation(
        tuple(dict.fromkeys(causes)) or ("none",),
        result is not None,
        attempt.score - least,
        max(relative_residuals(objective.data, prediction)),
        result[name].best if result and name else D,
        result[name].interval if result and name else (None, None),
        _lines(attempt),
        attempt.experiment,
        tuple(curves_of(attempt.trials, attempt.search.data, objective.data, prediction)),
    )


def _spanning(explanations: Sequence[Explanation]) -> Estimate:
    best, held = explanations[0].D or math.nan, [e.interval for e in explanations if e.plausible]
    if not held:
        verdict = "Nothing that was tried explains the data, so no interval can be given."
        return Estimate(None, None, (None, None), KINDS["D"].unit, False, verdict, best)
    lows, highs = zip(*held, strict=True)
    low, high = None if None in lows else min(lows), None if None in highs else max(highs)
    if not (low and high and math.log(high / low) < KINDS["D"].useful):
        verdict = "Under some plausible explanation the data do not tell D."
        return Estimate(None, None, (low, high), KINDS["D"].unit, False, verdict, best)
    verdict = "The interval spans every plausible explanation."
    return Estimate(
        best, max(high - best, best - low) / 1.96, (low, high), KINDS["D"].unit, True, verdict, best
    )


def _advice(explanations: Sequence[Explanation]) -> Iterator[str]:
    held = [set(e.causes) for e in explanations if e.plausible]
    if not held:
        yield (
            "No cause that was tried explains the data. Check the geometry, the units and the "
            "release, and look at the residuals."
        )
    open_ = sorted(
        set[str]().union(*held) - set.intersection(*held or [set()]) - {"noise", "spikes"}
    )
    for pair in itertools.combinations(open_, 2):
        known = SEPARATIONS.get(pair) or SEPARATIONS.get(pair[0]) or SEPARATIONS[pair[1]]
        yield f"These data cannot tell '{pair[0]}' from '{pair[1]}'. {known}"


def diagnose(experiment: Experiment, data: Any, *, progress: Progress | None = None) -> Diagnosis:
    """Fit the experiment, and if it misses the data, each cause that might explain that.

    If no single cause does, the best is tried with each of the others. `data` is as for `fit`.
    """
    counter, tried = itertools.count(1), {"none", "noise", "spikes"}

    def tick() -> None:
        if progress:
            progress(next(counter), total)

    with single_threaded():
        attempts = [base := _attempt(experiment, data, ())]
        fit = base.assessed()
        for _ in range(2):
            if _plausible(attempts):
                break
            base = min(attempts, key=lambda attempt: attempt.score)
            if len(attempts) > 1 and not base.added:
                break
            more = [
                a
                for a in additions(base.experiment, base.optimum, base.search.data)
                if a.tables not in [b.tables for b in base.added]
            ]
            total, tried = len(attempts) - 1 + len(more), tried | {a.code for a in more}
            attempts += _extended(base, data, more, tick)
        results = {a: a.assessed() if a.added else fit for a in _plausible(attempts)}
        attempts.sort(key=lambda attempt: (attempt not in results, attempt.score))
        explanations = [_explanation(a, results.get(a), attempts[0].score) for a in attempts]
    # A curve and a step are one cause, so the one that is ruled out need not be listed.
    explanations = [
        e
        for i, e in enumerate(explanations)
        if e.plausible or e.causes not in [f.causes for f in explanations[:i]]
    ]
    named = {cause for one in explanations if one.plausible for cause in one.causes}
    causes = {c: c in named if c in tried or len(attempts) == 1 else None for c in MEANINGS}
    warnings = results.get(attempts[0], fit).warnings
    if not results:
        warnings = (
            Notice("unexplained", "no cause that was tried explains the misfit"),
            *attempts[0].search.data.warnings,
        )
    parameters = {"D": _spanning(explanations)} if explanations[0].D else {}
    return Diagnosis(
        causes, tuple(explanations), parameters, tuple(_advice(explanations)), warnings, fit
    )
