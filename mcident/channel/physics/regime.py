"""The dimensionless numbers of an experiment, and warnings where the model's flow does not hold."""

import math
from dataclasses import dataclass

from mcident.errors import Notice
from mcident.experiment.experiment import Experiment
from mcident.experiment.table import choice

_TURBULENT = 2000  # the Reynolds number from which on pipe flow may be turbulent
_FLOW_DOMINANT = 0.05  # the alpha below which particles keep to their streamlines


@dataclass(frozen=True)
class Regime:
    """The regime in which particles reach a receiver.

    Attributes
    ----------
    name
        "flow-dominant" if alpha is below 0.05, "dispersive" if it is 1 or more, and "mixed" between
        these. Without flow it is "diffusive".
    alpha
        The dispersion factor D d / (mean speed × R²) over the distance d (the paper's eq:68). It is
        the time of transit over the time of radial diffusion, and None without flow.
    peclet
        The Peclet number, mean speed × R / D.
    reynolds
        The Reynolds number, 2 R × mean speed / kinematic viscosity.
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
    """Return the dispersion factor alpha and the regime at a receiver.

    They are those of the first species and the earliest release. In a network, alpha is the sum
    over the tubes on the quickest route. Unless viscosity and density are given, the Reynolds
    number is that of water, or of air if `channel.fluid` or a fixed D says that it is a gas.

    Parameters
    ----------
    experiment
        The rig, with values for D, v0 and the receiver's position.
    receiver
        The receiver's name. The default is the first receiver.

    Returns
    -------
    Regime
        The regime's name, alpha, and the Peclet and Reynolds numbers.

    Raises
    ------
    InputError
        If there is no such receiver, or a value is missing.

    Examples
    --------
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
    name = "flow-dominant" if alpha < _FLOW_DOMINANT else "mixed" if alpha < 1 else "dispersive"
    return Regime(name, alpha, mean * channel.radius / D, _reynolds(experiment))


def turbulence_notices(reynolds: float) -> tuple[Notice, ...]:
    """Return a warning if the flow is unlikely to be laminar at this Reynolds number."""
    if reynolds <= _TURBULENT:
        return ()
    message = (
        f"the Reynolds number is about {reynolds:.0f}, so the flow is unlikely to be laminar "
        'and the model does not hold. Set channel.profile = "plug" to fit an axial dispersion; or '
        "if the fluid is not like water, give channel.fluid, or its viscosity and density"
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
    """Return a warning, before anything is solved, if the stated flow is not laminar."""
    channel = experiment.channel
    if not channel.v0 or channel.profile == "plug":
        return ()
    return turbulence_notices(_reynolds(experiment))
