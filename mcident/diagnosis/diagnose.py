"""`diagnose`: fit each candidate cause, and keep those that explain the data."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from mcident._types import Progress
from mcident.diagnosis import ranking
from mcident.diagnosis.attempts import Attempt
from mcident.diagnosis.causes import CAUSES, Addition, Mixer, Nothing
from mcident.diagnosis.conclusions import advice, spanning_estimate
from mcident.diagnosis.explanations import explanation_of
from mcident.diagnosis.result import Diagnosis, Explanation
from mcident.errors import ComputationError, InputError, Notice
from mcident.experiment.display import shown_value
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import KINDS
from mcident.threads import single_threaded

# A second cause is fitted only if it is among this many that promise most, and promises at least
# this share of the best one's gain.
_SECOND_CAUSES = 3
_PROMISING = 0.5
_USUAL_MISFIT = 0.01  # share of the signal, to within which few real rigs are known
# `unexplained` stands for the first of these. The others concern parameters that are not reported.
_NOT_PASSED_ON = ("model-mismatch", "not-identifiable", "trade-off")


def _additions(base: Attempt) -> list[Addition]:
    return [addition for cause in CAUSES.values() for addition in cause.additions(base)]


def _most_promising(base: Attempt, data: Any) -> list[Addition]:
    """Return the additions that are worth a fit on top of a first cause."""
    promises = []
    for addition in _additions(base):
        with suppress(ComputationError, InputError):  # then it explains nothing
            promises.append((base.promise(addition, data), addition))
    best = sorted(promises, key=lambda pair: -pair[0])[:_SECOND_CAUSES]
    needed = _PROMISING * max((gain for gain, _ in best), default=0.0)
    if base.standing.misfit < _USUAL_MISFIT:  # only a full explanation would then be news
        needed = max(needed, base.gain_needed)
    return [addition for gain, addition in best if gain >= needed]


def _extended(
    base: Attempt, additions: Sequence[Addition], data: Any, progress: Progress | None
) -> Iterator[Attempt]:
    for done, addition in enumerate(additions, 1):
        with suppress(ComputationError, InputError):  # then it explains nothing
            yield base.extended(addition, data)
        if progress:
            progress(done, len(additions))


def _plausible(attempts: Sequence[Attempt]) -> list[bool]:
    return ranking.plausible([attempt.standing for attempt in attempts])


def _attempts(
    written: Attempt, data: Any, progress: Progress | None
) -> tuple[list[Attempt], set[str]]:
    """Return the fits that were made, and the codes of the causes that have been considered."""
    if written.standing.passed:
        return [written], set(CAUSES)
    singles = _additions(written)
    attempts = [written, *_extended(written, singles, data, progress)]
    best = min(attempts, key=lambda attempt: attempt.score)
    if best.added and not any(_plausible(attempts)):
        attempts += _extended(best, _most_promising(best, data), data, progress)
    tried = {code for code, cause in CAUSES.items() if cause.warnings or code == Nothing.code}
    tried |= {addition.cause.code for addition in singles}
    return attempts, tried.union(*(attempt.codes for attempt in attempts))


def _ranked(attempts: Sequence[Attempt]) -> dict[Attempt, Explanation]:
    """Describe the attempts: first those that count and then the others, each by their score."""
    plausible = _plausible(attempts)
    explained = any(plausible)
    counting = plausible if explained else ranking.closest([one.standing for one in attempts])
    pairs = sorted(zip(counting, attempts, strict=True), key=lambda p: (not p[0], p[1].score))
    least = pairs[0][1].score
    return {
        attempt: explanation_of(attempt, least, counts and explained, counts and not explained)
        for counts, attempt in pairs
    }


def _with_hidden_lag(best: Attempt, data: Any) -> Explanation | None:
    """Fit a dead volume too, if the best explanation passes only as a textbook peak.

    The Taylor-Aris formula lacks the slight skew of a true Taylor peak, and a small lag cancels
    that skew too. The data cannot choose between the two, so the interval must allow for both.
    """
    if not best.optimum.spread.structure.skewed:
        return None
    for lagged in _extended(best, list(Mixer().additions(best)), data, None):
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
        attempts, tried = _attempts(written, data, progress)
        ranked = _ranked(attempts)
        explanations = list(ranked.values())
        named = {cause for one in explanations if one.plausible for cause in one.causes}
        best = next(iter(ranked))
        lagged = _with_hidden_lag(best, data) if named and explanations[0].D else None
        spanned = [*explanations, lagged] if lagged else explanations
        return Diagnosis(
            causes={code: code in named if code in tried else None for code in CAUSES},
            explanations=tuple(explanations),
            parameters={"D": spanning_estimate(spanned)} if explanations[0].D else {},
            advice=tuple(advice(explanations)),
            warnings=_explained(best, lagged) if named else _unexplained(best),
            fit=lambda: written.result,
        )
