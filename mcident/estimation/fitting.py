"""`fit` runs the stages of a `Problem` in turn: prepare, search, refine and assess."""

from typing import Any

from mcident._types import Progress
from mcident.estimation.problem import Optimum, Problem, Wishes
from mcident.estimation.result import FitResult
from mcident.experiment.experiment import Experiment
from mcident.threads import single_threaded

# Progress counts the stages that take time, which are search, refine and assess.
_STAGES = 3


def fit_stages(
    experiment: Experiment, data: Any, wishes: Wishes, progress: Progress | None = None
) -> tuple[FitResult, Optimum]:
    """Return the result of a fit, and the optimum from which further work can start."""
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

    The estimates maximise the likelihood, and their intervals come from profile likelihoods.

    Parameters
    ----------
    experiment : Experiment
        The rig, with a value for each parameter that is not free.
    data : Recording, or anything that `read` takes, or a list of these
        The readings. Several recordings are fitted jointly.
    profile : bool
        Whether to trace the profile likelihoods finely, and for every parameter.
    classical : bool
        Whether to fit the Taylor-Aris and flow-dominant formulas too, for comparison.
    progress : callable, optional
        It is called with the number of finished stages and the number of all stages.

    Returns
    -------
    FitResult
        The estimates in SI units, with their 95% intervals and any warnings.

    Raises
    ------
    InputError
        If the experiment or the data are wrong or incomplete.
    ComputationError
        If no fit explains the data.

    Examples
    --------
    >>> result = mcident.fit(experiment, data)
    >>> round(result["v0"].value, 6)
    0.004
    """
    return fit_stages(experiment, data, Wishes(profile, classical), progress)[0]
