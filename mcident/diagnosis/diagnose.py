"""`diagnose`: fit each candidate cause, and keep those that explain the data."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import compress
from typing import Any

from mcident._types import Progress
from mcident.diagnosis import ranking
from mcident.diagnosis.attempts import Attempt
from mcident.diagnosis.causes import CAUSES, Mixer
from mcident.diagnosis.conclusions import advice, spanning_estimate
from mcident.diagnosis.explanations import explanation_of
from mcident.diagnosis.result import Diagnosis, Explanation
from mcident.diagnosis.selection import Selection
from mcident.errors import ComputationError, InputError, Notice
from mcident.experiment.display import shown_value
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import KINDS
from mcident.threads import single_threaded

# `unexplained` stands for the first of these. The others concern parameters that are not reported.
_NOT_PASSED_ON = ("model-mismatch", "not-identifiable", "trade-off")


def _closest(attempts: Sequence[Attempt], plausible: Sequence[Attempt]) -> list[Attempt]:
    """Return the attempts that fail their tests, but whose widened intervals count all the same.

    Two causes of which one is an imitation can follow almost any misfit, and yet bias D. If nothing
    else is plausible, the first cause counts by itself too.
    """
    if not plausible:
        return list(compress(attempts, ranking.closest([one.standing for one in attempts])))
    if all(len(one.added) > 1 and one.imitations for one in plausible):
        return [one for one in attempts if one.added == plausible[0].added[:1]]
    return []


def _ranked(attempts: Sequence[Attempt]) -> dict[Attempt, Explanation]:
    """Describe the attempts: the plausible, the closest and then the others, each by its score."""
    plausible = list(compress(attempts, ranking.plausible([one.standing for one in attempts])))
    closest = _closest(attempts, plausible)
    ordered = sorted(
        attempts, key=lambda one: (one not in plausible, one not in closest, one.score)
    )
    least = ordered[0].score
    return {one: explanation_of(one, least, one in plausible, one in closest) for one in ordered}


def _with_hidden_lag(best: Attempt, data: Any) -> Explanation | None:
    """Fit a dead volume too, if the best explanation passes only as a textbook peak.

    The Taylor-Aris formula lacks the slight skew of a true Taylor peak, and a small lag cancels
    that skew too. The data cannot choose between the two, so the interval must allow for both.
    """
    if not (best.optimum.spread.structure.skewed and Mixer().applies(best)):
        return None
    with suppress(ComputationError, InputError):
        lagged = best.extended(next(Mixer().additions(best)), data)
        if lagged.standing.passed:
            return explanation_of(lagged, best.score, plausible=True, closest=False)
    return None


def _explained(best: Attempt, lagged: Explanation | None) -> tuple[Notice, ...]:
    """Return the warnings of the best explanation, and say whether a hidden lag is allowed for."""
    warnings = best.result.warnings
    if lagged is None or lagged.D is None:
        return warnings
    message = (
        "the pulse lacks the slight skew of a true Taylor peak. That is harmless in data that the "
        "Taylor-Aris formula made. In measured data a small dead volume may be the cause, and D is "
        f"then {shown_value(lagged.D, KINDS['D'].unit)}. The interval allows for both"
    )
    return *(one for one in warnings if one.code != "slight-skew"), Notice("slight-skew", message)


def _unexplained(best: Attempt) -> tuple[Notice, ...]:
    residual = best.problem.residual(best.optimum)
    message = (
        "no cause that was tried explains the misfit. The closest explanation leaves residuals of "
        f"{residual:.2%} of the range, and any interval is widened to allow for them"
    )
    others = (notice for notice in best.result.warnings if notice.code not in _NOT_PASSED_ON)
    return Notice("unexplained", message), *others


def diagnose(experiment: Experiment, data: Any, *, progress: Progress | None = None) -> Diagnosis:
    """Find out why a fit misses the data, and estimate D under every plausible explanation.

    The experiment is fitted as it is written. If its residuals are more than noise, it is fitted
    again with each cause that might explain them. If no single cause does, the best one is combined
    with the most promising others.

    Parameters
    ----------
    experiment : Experiment
        The rig, with its unknowns listed in `fit.free`.
    data : path, Recording, table or arrays, or a list of these
        The recordings, in any form that `fit` takes.
    progress : callable, optional
        Called as `progress(done, total)` after each fit of a cause.

    Returns
    -------
    Diagnosis
        The ranked explanations, and D in m²/s. If none explains the data, the warning is
        `unexplained`, and the interval comes from those that are closest.

    Raises
    ------
    InputError
        If the experiment or the data cannot be used.
    ComputationError
        If the experiment as written cannot be fitted at all.

    Examples
    --------
    >>> mcident.diagnose(experiment, data).explanations[0].causes
    ('none',)
    """
    with single_threaded():
        written = Attempt.as_written(experiment, data)
        selection = Selection(written, data, progress)
        ranked = _ranked(selection.attempts)
        explanations = list(ranked.values())
        named = {cause for one in explanations if one.plausible for cause in one.causes}
        best = next(iter(ranked))
        lagged = _with_hidden_lag(best, data) if named and explanations[0].D else None
        spanned = [*explanations, lagged] if lagged else explanations
        return Diagnosis(
            causes={code: code in named if code in selection.tried else None for code in CAUSES},
            explanations=tuple(explanations),
            parameters={"D": spanning_estimate(spanned)} if explanations[0].D else {},
            advice=tuple(advice(explanations)),
            warnings=_explained(best, lagged) if named else _unexplained(best),
            fit=lambda: written.result,
        )
