"""`fit`, as its four stages in a row: prepare, search, refine, assess."""

from collections.abc import Sequence
from typing import Any

from mcident.errors import InputError
from mcident.estimation.assess.summary import assess
from mcident.estimation.prepare.observations import Observations, observe, require_variation
from mcident.estimation.prepare.variables import Variable, values_at, variables_for
from mcident.estimation.refine.optimum import Optimum, refine
from mcident.estimation.result import FitResult
from mcident.estimation.search.basins import Search
from mcident.experiment.experiment import Experiment
from mcident.io.inputs import Trial, gather
from mcident.threads import single_threaded


def prepare_fit(trials: Sequence[Trial]) -> tuple[Observations, list[Variable]]:
    data = observe(trials)
    variables = variables_for(data)
    for one in data.experiments:
        for name in one.parameter_names():
            if one.get(name) is None and name not in one.fit.free:
                raise InputError(f"{name} is missing; give its value or add it to fit.free")
        if not len(one.release.slots()):
            raise InputError("release.symbols holds no 1, so nothing is released; correct it")
    require_variation(data)
    return data, variables


def rough_values(trial: Trial) -> dict[str, Any]:
    """The free parameters after the first two stages, as a start for other estimators."""
    data, variables = prepare_fit([trial])
    with single_threaded():
        return values_at(variables, Search(data, variables).run()[0], 0)


def fit_stages(
    experiment: Experiment, data: Any, profile: bool, classical: bool
) -> tuple[FitResult, Optimum]:
    trials = gather(experiment, data)
    with single_threaded():
        search = Search(*prepare_fit(trials))
        optimum = refine(search, search.run())
        return assess(experiment, trials, search, optimum, profile, classical)


def fit(
    experiment: Experiment, data: Any, *, profile: bool = False, classical: bool = False
) -> FitResult:
    """Estimate the parameters in `experiment.fit.free`. No starting values are needed.

    `data` is a `Recording` or anything that `read` takes; a list of these is fitted jointly.
    Intervals always come from profile likelihoods; `profile` traces these finely and for every
    parameter. `classical` also fits the Taylor-Aris and flow-dominant formulas.

    Raises `InputError` for bad input, and `ComputationError` if no fit explains the data.
    """
    return fit_stages(experiment, data, profile, classical)[0]
