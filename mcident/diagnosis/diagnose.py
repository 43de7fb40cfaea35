"""`diagnose`: fit each candidate cause, and keep those that explain the data."""

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import tomli_w

from mcident._types import Progress
from mcident.diagnosis.attempts import Attempt, plausible
from mcident.diagnosis.causes import CAUSES, Addition, Nothing
from mcident.diagnosis.result import Diagnosis, Explanation, FoundSpecies
from mcident.errors import ComputationError, InputError, Notice
from mcident.estimation.result import Estimate
from mcident.experiment.additions import shares_of
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import KINDS, Role
from mcident.threads import single_threaded

_ROUNDS = 2  # so at most this many causes are combined


def _extended(
    base: Attempt, data: Any, more: Sequence[Addition], progress: Progress | None
) -> Iterator[Attempt]:
    for done, addition in enumerate(more, 1):
        with suppress(ComputationError, InputError):  # then it explains nothing
            yield Attempt.fitted(addition.applied(base.experiment), data, (*base.added, addition))
        if progress:
            progress(done, len(more))


def _attempts(
    experiment: Experiment, data: Any, progress: Progress | None
) -> tuple[list[Attempt], set[str]]:
    """The experiment as written first; and the codes of the causes that were tried."""
    attempts = [Attempt.fitted(experiment, data)]
    tried = {code for code, cause in CAUSES.items() if cause.warnings or code == Nothing.code}
    for combined in range(_ROUNDS):
        base = min(attempts, key=lambda attempt: attempt.score)
        if plausible(attempts) or len(base.added) < combined:
            break
        more = [addition for cause in CAUSES.values() for addition in cause.additions(base)]
        tried |= {addition.cause.code for addition in more}
        attempts += _extended(base, data, more, progress)
    return attempts, tried if len(attempts) > 1 else set(CAUSES)


def _rounded(row: dict[str, Any]) -> dict[str, Any]:
    return {k: float(f"{v:.6g}") if isinstance(v, float) else v for k, v in row.items()}


def _lines(attempt: Attempt) -> str:
    """What to add to the experiment file."""
    if not attempt.added:
        return ""
    blocks = []
    for addition in attempt.added:
        for key, rows in addition.rows.items():
            blocks += [f"[[{key}]]\n{tomli_w.dumps(_rounded(row))}" for row in rows]
    fit = attempt.experiment.fit
    blocks.append(f"[fit]\nfree = {json.dumps(fit.free, ensure_ascii=False)}")
    if fit.per_recording:
        blocks.append(f"per_recording = {json.dumps(fit.per_recording, ensure_ascii=False)}")
    if any(addition.heirs for addition in attempt.added):
        blocks.append("# and remove D from [channel] and [fit.bounds]")
    if any("releases" in addition.rows for addition in attempt.added):
        blocks.append("# and turn [release] into the first of [[releases]]")
    return "\n".join(blocks)


def _species(attempt: Attempt, is_plausible: bool) -> Iterator[FoundSpecies]:
    fitted = attempt.values
    for one, share in zip(fitted.species, shares_of(fitted.species), strict=True):
        estimate = attempt.result.parameters.get(f"{one.name}.D") if is_plausible else None
        yield FoundSpecies(
            one.name, one.D or math.nan, estimate.interval if estimate else (None, None), share
        )


def _explanation(attempt: Attempt, is_plausible: bool, least: float) -> Explanation:
    """Its D is that of the fastest species."""
    causes = attempt.codes
    pairs = zip(attempt.optimum.objective.variables, attempt.optimum.x, strict=True)
    fitted = [(v.value(at), v.name) for v, at in pairs if v.role is Role.DIFFUSION and v.reported]
    D, name = max(fitted, default=(None, ""))
    interval: tuple[float | None, float | None] = (None, None)
    if is_plausible:
        warned = {warning.code for warning in attempt.result.warnings}
        causes += [code for code, cause in CAUSES.items() if warned.intersection(cause.warnings)]
    if is_plausible and name:
        D = attempt.result[name].best
        interval = attempt.result[name].interval
    return Explanation(
        causes=tuple(dict.fromkeys(causes)) or (Nothing.code,),
        plausible=is_plausible,
        worse_by=attempt.score - least,
        residual=attempt.problem.residual(attempt.optimum),
        D=D,
        interval=interval,
        lines=_lines(attempt),
        experiment=attempt.experiment,
        curves=attempt.problem.curves(attempt.optimum),
        species=tuple(_species(attempt, is_plausible)),
    )


def _spanning(explanations: Sequence[Explanation]) -> Estimate:
    best = explanations[0].D or math.nan
    unit = KINDS["D"].unit
    held = [explanation.interval for explanation in explanations if explanation.plausible]
    if not held:
        verdict = "Nothing that was tried explains the data, so no interval can be given."
        return Estimate(None, None, (None, None), unit, False, verdict, best)
    lows, highs = zip(*held, strict=True)
    low = None if None in lows else min(lows)
    high = None if None in highs else max(highs)
    if not (low and high and math.log(high / low) < KINDS["D"].useful):
        verdict = "Under some plausible explanation the data do not tell D."
        return Estimate(None, None, (low, high), unit, False, verdict, best)
    verdict = "The interval spans every plausible explanation."
    return Estimate(
        best, max(high - best, best - low) / 1.96, (low, high), unit, True, verdict, best
    )


def _advice(explanations: Sequence[Explanation]) -> Iterator[str]:
    held = [set(explanation.causes) for explanation in explanations if explanation.plausible]
    if not held:
        yield (
            "No cause that was tried explains the data. Check the geometry, the units and the "
            "release, and look at the residuals."
        )
        return
    undecided = sorted(
        code for code in set.union(*held) - set.intersection(*held) if CAUSES[code].check
    )
    for one, other in itertools.combinations(undecided, 2):
        yield f"These data cannot tell '{one}' from '{other}'. {CAUSES[one].check}"


def diagnose(experiment: Experiment, data: Any, *, progress: Progress | None = None) -> Diagnosis:
    """Fit the experiment, and if it misses the data, each cause that might explain that.

    If no single cause does, the best is tried with each of the others. `data` is as for `fit`.

    >>> mcident.diagnose(experiment, data).explanations[0].causes
    ('none',)
    """
    with single_threaded():
        attempts, tried = _attempts(experiment, data, progress)
        fit = attempts[0].result
        explaining = plausible(attempts)
        attempts.sort(key=lambda attempt: (attempt not in explaining, attempt.score))
        explanations: list[Explanation] = []
        for attempt in attempts:
            found = _explanation(attempt, attempt in explaining, attempts[0].score)
            # A curve and a step are one cause, so the one that is ruled out need not be listed.
            if found.plausible or found.causes not in [other.causes for other in explanations]:
                explanations.append(found)
    named = {cause for one in explanations if one.plausible for cause in one.causes}
    warnings = (
        Notice("unexplained", "no cause that was tried explains the misfit"),
        *attempts[0].problem.data.warnings,
    )
    return Diagnosis(
        causes={code: code in named if code in tried else None for code in CAUSES},
        explanations=tuple(explanations),
        parameters={"D": _spanning(explanations)} if explanations[0].D else {},
        advice=tuple(_advice(explanations)),
        warnings=attempts[0].result.warnings if explaining else warnings,
        fit=fit,
    )
