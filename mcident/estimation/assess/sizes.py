"""The size of particle that goes with a D, by Stokes and Einstein."""

import math
from dataclasses import replace

import numpy as np
from scipy import constants

from mcident.estimation.result import Estimate
from mcident.experiment.experiment import Experiment
from mcident.experiment.fluids import FLUID_UNITS, FLUIDS


def stokes_einstein(temperature: float, viscosity: float) -> float:
    """The product of D and the hydrodynamic radius."""
    return float(constants.Boltzmann * temperature / (6 * math.pi * viscosity))


def _fluid_errors(experiment: Experiment) -> dict[str, float]:
    """The relative change of that product for one deviation of each uncertain property."""
    found = {}
    for name in FLUID_UNITS.keys() & experiment.uncertainty.keys():
        moved = {name: getattr(experiment.channel, name) + experiment.uncertainty[name]}
        a, b = (
            stokes_einstein(c.temperature or 0.0, c.known_viscosity or math.nan)
            for c in (experiment.channel, experiment.with_values(moved).channel)
        )
        found[name] = float(np.nan_to_num(math.log(b / a)))
    return dict(sorted(found.items()))


def hydrodynamic_radius(D: Estimate, experiment: Experiment) -> Estimate | None:
    """If the temperature and the viscosity are known. Water's serves for a D that is a liquid's."""
    channel, viscosity = experiment.channel, experiment.channel.known_viscosity
    watery = not channel.viscosity
    if not (channel.temperature and viscosity) or (
        watery and D.best > FLUIDS["liquid"].possible[1]
    ):
        return None
    product, fluid = stokes_einstein(channel.temperature, viscosity), _fluid_errors(experiment)
    best, extra = product / D.best, math.hypot(*fluid.values())

    def end(D_end: float | None, side: int) -> float | None:
        return D_end and best * math.exp(side * math.hypot(math.log(D_end / D.best), 1.96 * extra))

    own = (D.stderr or math.nan) / D.best
    total = math.hypot(own, extra)
    shares = {name: share * own**2 for name, share in (D.shares or {"data": 1.0}).items()}
    shares |= {name: error**2 for name, error in fluid.items()}
    assumed = f", with the viscosity of water ({viscosity * 1e3:.3g} mPa s)" * watery
    return replace(
        D,
        value=D.value and best,
        stderr=D.stderr and best * total,
        interval=(end(D.interval[1], -1), end(D.interval[0], 1)),
        unit="m",
        verdict=f"From D, by the Stokes-Einstein relation{assumed}.",
        best=best,
        alternatives=tuple(product / other for other in D.alternatives),
        profile=(),
        shares={n: s / total**2 for n, s in shares.items()} if D.stderr and len(shares) > 1 else {},
    )
