"""`fit`, as the stages of a `Problem` in a row: prepare, search, refine, assess."""

from typing import Any

from mcident._types import Progress
from mcident.estimation.problem import Optimum, Problem, Wishes
from mcident.estimation.result import FitResult
from mcident.experiment.experiment import Experiment
from mcident.threads import single_threaded

_STAGES = 3  # that take time: search, refine and assess


def fit_stages(
    experiment: Experiment, data: Any, wishes: Wishes, progress: Progress | None = None
) -> tuple[FitResult, Optimum]:
    report = progress or (lambda done, total: None)
    with single_threaded():
        problem = Problem.of(experiment, data)
        _ = problem.found
        report(1, _STAGES)
        optimum = problem.optimum()
        report(2, _STAGES)
        assessed = problem.result(experiment, optimum, wishes)
        report(3, _STAGES)
    return assessed


def fit(
    experiment: Experiment,
    data: Any,
    *,
    profile: bool = False,
    classical: bool = False,
    progress: Progress | None = None,
) -> FitResult:
    """Estimate the parameters in `experiment.fit.free`. No starting values are needed.

    `data` is a `Recording` or anything that `read` takes; a list of these is fitted jointly.
    Intervals always come from profile likelihoods; `profile` traces these finely and for every
    parameter. `classical` also fits the Taylor-Aris and flow-dominant formulas. `progress` is
    called with the stages that are done, and their total.

    Raises `InputError` for bad input, and `ComputationError` if no fit explains the data.

    >>> result = mcident.fit(experiment, data)
    >>> round(result["v0"].value, 6)
    0.004
    """
    return fit_stages(experiment, data, Wishes(profile, classical), progress)[0]
