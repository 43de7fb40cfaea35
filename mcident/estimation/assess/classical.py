"""The Taylor-Aris and flow-dominant formulas, fitted to the same data for comparison."""

import math
from contextlib import suppress

import numpy as np

from mcident._types import Array
from mcident.channel.engines.closed_forms import Form
from mcident.channel.model import Model
from mcident.errors import InputError
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.optimiser import descend
from mcident.estimation.prepare.observations import Observations
from mcident.estimation.prepare.variables import having
from mcident.estimation.result import Classical
from mcident.estimation.search.taylor import link_scales
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role

_FLAT_ALPHA = 0.04  # far below it, the Taylor-Aris formula hardly depends on D
# What each formula does not contain.
_ABSENT: dict[Form, tuple[Role, ...]] = {
    "dispersive": (Role.RADIAL, Role.ANGLE, Role.ACROSS),
    "flow-dominant": (Role.DIFFUSION,),
}


def relative_residuals(data: Observations, prediction: Array) -> list[float]:
    """Return each recording's rms residual over its readings' range, for the worst receiver."""
    worst = [0.0] * len(data.names)
    for trace in data.traces:
        values = data.values[trace.span]
        misses = values - prediction[trace.span]
        misses[misses * data.clipped[trace.span] < 0] = 0.0  # beyond a cut, all values agree
        miss = math.sqrt(np.mean(misses**2))
        worst[trace.trial] = max(worst[trace.trial], miss / float(np.ptp(values) or np.inf))
    return worst


def _has_formulas(experiment: Experiment) -> bool:
    """Whether the formulas apply: to one release of one species, in steady flow in a bare tube."""
    plain = experiment.ideal and experiment.channel.steady and len(experiment.releases) == 1
    return plain and not experiment.frees(Role.WALL, Role.SPREAD)


def _with_usable_slope(objective: Objective, x: Array) -> Array:
    """Return x with each D raised to where the Taylor-Aris formula depends on it."""
    start = x.copy()
    for k in np.flatnonzero(having(objective.variables, Role.DIFFUSION)):
        variable = objective.variables[k]
        mixing_D = link_scales(objective.experiments(x)[variable.trials[0]]).mixing_D
        start[k] = max(x[k], variable.coordinate(_FLAT_ALPHA * mixing_D))
    return start


def _fitted(full: Objective, x: Array, form: Form) -> Classical:
    objective = Objective(
        full.data.binned()[0], full.variables, Model(full.model.tolerance, form=form)
    )
    active = ~having(full.variables, *_ABSENT[form])
    best = _with_usable_slope(objective, x) if form == "dispersive" else x
    if active.any():
        best = descend(objective, best, 30, 1e-4 * objective.cost(best) ** 0.5, active).x
    rows = zip(full.variables, best, active, strict=True)
    values = {v.name: v.value(at) for v, at, used in rows if used and v.reported}
    prediction = full.with_model(objective.model).predict(best)
    return Classical(values, max(relative_residuals(full.data, prediction)))


def classical_estimates(full: Objective, x: Array) -> dict[str, Classical]:
    """Fit each formula by plain least squares, as is customary, starting from the best fit x."""
    found: dict[str, Classical] = {}
    for form in _ABSENT if _has_formulas(full.data.experiments[0]) else ():
        with suppress(InputError):  # without diffusion, a point release misses a point receiver
            found[form] = _fitted(full, x, form)
    return found
