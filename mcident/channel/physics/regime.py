"""The regime of a link, from the paper's dispersion factor (eq:68)."""

import math
from dataclasses import dataclass

from mcident.errors import Notice
from mcident.experiment.experiment import Experiment
from mcident.experiment.table import choice

_TURBULENT = 2000  # the Reynolds number


@dataclass(frozen=True)
class Regime:
    """How a receiver is reached. Without flow `alpha` is None.

    `alpha` = D d / (mean speed R²) is the time of transit over that of radial diffusion,
    `peclet` = mean speed R / D, and `reynolds` = 2 R mean speed density / viscosity.
    """

    name: str
    alpha: float | None
    peclet: float
    reynolds: float


def _reynolds(experiment: Experiment) -> float:
    """Return the Reynolds number; in a network, the largest of any tube."""
    fastest = max(vessel.radius * vessel.v0 for vessel in experiment.network.vessels)
    return 2 * fastest * experiment.channel.mean_ratio / experiment.kinematic_viscosity


def regime(experiment: Experiment, receiver: str | None = None) -> Regime:
    """The dispersion factor and the regime at a receiver, by default the first.

    In a mixture they are the first species', and they are from the earliest release. In a network,
    alpha is the sum over the tubes on the quickest route. Unless
    viscosity and density are given, the Reynolds number is that of water, or of air if
    `channel.fluid` or a fixed D says that it is a gas.

    >>> mcident.regime(experiment).name
    'dispersive'
    """
    channel = experiment.channel
    D = experiment.diffusion[0]
    mean = experiment["v0"] * channel.mean_ratio
    by_name = {one.name: one for one in experiment.receivers}
    choice("receiver", receiver or next(iter(by_name)), by_name)
    seen_by = by_name[receiver] if receiver else experiment.receivers[0]
    if not experiment.tubes:
        experiment[seen_by.parameter("z")]  # raises unless it is known
    if mean == 0:
        return Regime("diffusive", None, 0.0, 0.0)
    route = experiment.typical_route(seen_by)
    alpha = D * route.distance / (mean * route.radius**2)
    name = "flow-dominant" if alpha < 0.05 else "mixed" if alpha < 1 else "dispersive"
    return Regime(name, alpha, mean * channel.radius / D, _reynolds(experiment))


def turbulence_notices(reynolds: float) -> tuple[Notice, ...]:
    if reynolds <= _TURBULENT:
        return ()
    message = (
        f"the Reynolds number is about {reynolds:.0f}, so the flow is unlikely to be laminar "
        f"and the "
        'model does not hold. Set channel.profile = "plug" to fit an axial dispersion; or if the '
        "fluid is not like water, give channel.fluid, or its viscosity and density"
    )
    return (Notice("not-laminar", message),)


def womersley_notices(experiment: Experiment) -> tuple[Notice, ...]:
    """Warn if the flow changes too quickly for its profile to stay a parabola.

    The Womersley number is Wo = R sqrt(2 pi / (period * kinematic viscosity)). For a given flow
    rate, the oscillating part of the centre-line speed lags by about Wo² / 48 radians.
    """
    channel = experiment.channel
    periods = [math.inf]
    if channel.pulsation and channel.pulsation.amplitude:
        periods.append(channel.pulsation.period or math.inf)
    if channel.waveform and channel.waveform.times:
        periods.append(channel.waveform.main_period)
    frequency = 2 * math.pi / min(periods)
    number = channel.radius * math.sqrt(frequency / experiment.kinematic_viscosity)
    if number <= 1 or channel.profile == "plug":
        return ()
    message = (
        f"the Womersley number is about {number:.2g}, above 1: the flow changes within "
        f"{min(periods):.2g} s, too quickly for its profile to stay the parabola of the model. "
        "If the fluid is more viscous than water, give channel.viscosity"
    )
    return (Notice("womersley", message),)


def stated_flow_notices(experiment: Experiment) -> tuple[Notice, ...]:
    """What the experiment shows before any work: that its stated flow is not laminar."""
    channel = experiment.channel
    if not channel.v0 or channel.profile == "plug":
        return ()
    return turbulence_notices(_reynolds(experiment))
