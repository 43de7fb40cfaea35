"""The textbook shortcuts fitted to the same data."""

import math

import numpy as np

from mcident._types import Array
from mcident.channel.engines.closed_forms import Form
from mcident.channel.model import Model
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.optimiser import descend
from mcident.estimation.prepare.observations import Observations
from mcident.estimation.prepare.variables import having
from mcident.estimation.result import Classical
from mcident.experiment.parameters import Role, with_role

# What each formula does not contain.
_ABSENT: dict[Form, tuple[Role, ...]] = {
    "dispersive": (Role.RADIAL, Role.ANGLE, Role.ACROSS),
    "flow-dominant": (Role.DIFFUSION,),
}


def relative_residuals(data: Observations, prediction: Array) -> list[float]:
    """For each recording, the worst receiver's root mean square over the range of its readings."""
    worst = [0.0] * len(data.names)
    for trace in data.traces:
        values = data.values[trace.span]
        misses = values - prediction[trace.span]
        misses[misses * data.clipped[trace.span] < 0] = 0.0  # beyond a cut, all values agree
        miss = math.sqrt(np.mean(misses**2))
        worst[trace.trial] = max(worst[trace.trial], miss / float(np.ptp(values) or np.inf))
    return worst


def classical_estimates(full: Objective, x: Array) -> dict[str, Classical]:
    """Plain least squares, as the formulas are used in practice, from the full model's answer."""
    if not full.data.experiments[0].ideal or with_role(
        full.data.experiments[0].fit.free, Role.WALL
    ):
        return {}  # the formulas know neither walls, nor mixtures, nor parts
    thinned, _ = full.data.binned()
    found: dict[str, Classical] = {}
    for form, absent in _ABSENT.items():
        objective = Objective(thinned, full.variables, Model(full.model.tolerance, form=form))
        active = ~having(full.variables, *absent)
        start = x.copy()
        for k, variable in enumerate(full.variables):
            if variable.role is Role.DIFFUSION and form == "dispersive":
                # Far below alpha = 0.02 the formula is so flat that it gives no direction.
                experiment = full.experiments(x)[variable.trials[0]]
                distance = (
                    abs((experiment.receivers[0].z or 0.0) - experiment["release.z"]) or math.inf
                )
                start[k] = max(
                    x[k],
                    variable.coordinate(
                        0.02 * experiment["v0"] * experiment.channel.radius**2 / distance
                    ),
                )
        best = (
            descend(objective, start, 30, 1e-4 * objective.cost(start) ** 0.5, active)[0]
            if active.any()
            else start
        )
        whole = full.with_model(objective.model)
        values = {
            v.name: v.value(c)
            for v, c, used in zip(full.variables, best, active, strict=True)
            if used and v.reported
        }
        found[form] = Classical(values, max(relative_residuals(full.data, whole.predict(best))))
    return found
