"""The textbook shortcuts fitted to the same data, and the size that goes with a D."""

import math
from dataclasses import replace

import numpy as np

from mcident._types import Array
from mcident.channel.engines.closed_forms import Form
from mcident.channel.model import Model
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.optimiser import descend
from mcident.estimation.prepare.observations import Observations
from mcident.estimation.prepare.variables import having
from mcident.estimation.result import Classical, Estimate
from mcident.experiment.parameters import Role
from mcident.experiment.rig import Channel

BOLTZMANN = 1.380649e-23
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
        miss = math.sqrt(np.mean((values - prediction[trace.span]) ** 2))
        worst[trace.trial] = max(worst[trace.trial], miss / float(np.ptp(values) or np.inf))
    return worst


def classical_estimates(full: Objective, x: Array) -> dict[str, Classical]:
    """Plain least squares, as the formulas are used in practice, from the full model's answer."""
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
            if used
        }
        found[form] = Classical(values, max(relative_residuals(full.data, whole.predict(best))))
    return found


def hydrodynamic_radius(D: Estimate, channel: Channel) -> Estimate | None:
    """By Stokes and Einstein, if temperature and viscosity are given. These are taken as exact."""
    if not (channel.temperature and channel.viscosity):
        return None
    product = BOLTZMANN * channel.temperature / (6 * math.pi * channel.viscosity)
    high, low = (end and product / end for end in D.interval)
    return replace(
        D,
        value=D.value and product / D.value,
        stderr=D.stderr and product * D.stderr / D.best**2,
        interval=(low, high),
        unit="m",
        verdict="From D, by the Stokes-Einstein relation.",
        best=product / D.best,
        alternatives=tuple(product / other for other in D.alternatives),
        profile=(),
    )
