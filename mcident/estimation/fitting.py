"""`fit`, as the stages of a `Problem` in a row: prepare, search, refine, assess."""

from typing import Any

from mcident.estimation.problem import Optimum, Problem, Wishes
from mcident.estimation.result import FitResult
from mcident.experiment.experiment import Experiment
from mcident.threads import single_threaded


def fit_stages(experiment: Experiment, data: Any, wishes: Wishes) -> tuple[FitResult, Optimum]:
    with single_threaded():
        problem = Problem.of(experiment, data)
        return problem.result(experiment, problem.optimum(), wishes)


def fit(
    experiment: Experiment, data: Any, *, profile: bool = False, classical: bool = False
) -> FitResult:
    """Estimate the parameters in `experiment.fit.free`. No starting values are needed.

    `data` is a `Recording` or anything that `read` takes; a list of these is fitted jointly.
    Intervals always come from profile likelihoods; `profile` traces these finely and for every
    parameter. `classical` also fits the Taylor-Aris and flow-dominant formulas.

    Raises `InputError` for bad input, and `ComputationError` if no fit explains the data.

    >>> result = mcident.fit(experiment, data)
    >>> round(result["v0"].value, 6)
    0.004
    """
    return fit_stages(experiment, data, Wishes(profile, classical))[0]
