"""The space time V/Q that an experiment states. It is the mean residence time of any sound rig."""

import math

from mcident.errors import InputError
from mcident.estimation.result import Estimate
from mcident.experiment.experiment import Experiment
from mcident.experiment.receiver import Receiver
from mcident.studies.residence.estimates import normal
from mcident.studies.residence.loading import UNKNOWN_RADIUS


def flow_rate_of(experiment: Experiment) -> float | None:
    """Return the steady flow rate in m³/s, if it is stated."""
    channel = experiment.channel
    if not channel.steady:
        return None
    if channel.v0 and (channel.radius != UNKNOWN_RADIUS or channel.flow_given_as == "flow_rate"):
        return channel.v0 * channel.mean_area
    return experiment.data.flow_rate


def _tube_volume(experiment: Experiment, receiver: Receiver) -> float | None:
    """Return the volume of the single tube between the release and the receiver."""
    radius = experiment.channel.radius
    begin, end = experiment.release.z, receiver.z
    if begin is None or end is None or end < begin or (end > begin and radius == UNKNOWN_RADIUS):
        return None
    return math.pi * radius**2 * (end - begin)


def _network_volume(experiment: Experiment, receiver: Receiver) -> float | None:
    """Return the volume of a network between the release and the receiver.

    All the flow must pass the release in the first tube, and the receiver in the last one.
    """
    network = experiment.network
    sizes = (tube.volume if tube.is_tank else tube.length for tube in experiment.tubes)
    if None in sizes or any(vessel.radius == UNKNOWN_RADIUS for vessel in network.vessels):
        return None
    flowing = [vessel for vessel in network.vessels if vessel.flow_rate]
    fed = {vessel.outlet for vessel in flowing}
    entries = [vessel for vessel in flowing if vessel.inlet not in fed]
    exits = [vessel for vessel in flowing if not network.leaving[vessel.outlet]]
    first, last = network[experiment.release.tube], network[receiver.tube]
    if entries != [first] or first is not network[None] or exits != [last]:
        return None
    before = first.radius**2 * first.downstream(experiment.release.z)
    after = last.radius**2 * (last.length - last.downstream(receiver.z))
    return sum(vessel.volume for vessel in network.vessels) - math.pi * (before + after)


def _volume(experiment: Experiment, name: str) -> float | None:
    """Return the volume from the release to a receiver, with the parts whose sizes are stated."""
    if experiment.reactor.volume:
        return experiment.reactor.volume
    receiver = next(one for one in experiment.receivers if one.name == name)
    volume = (_network_volume if experiment.tubes else _tube_volume)(experiment, receiver)
    if volume is None:
        return None
    for part in experiment.parts:
        volume += part.volume or math.pi * (part.radius or 0.0) ** 2 * (part.length or 0.0)
    return volume


def space_time_of(experiment: Experiment, receiver: str) -> Estimate | None:
    """Return the volume over the flow rate in s, with the error from every stated ±.

    Parameters
    ----------
    experiment : Experiment
    receiver : str
        The name of the receiver at which the volume ends.

    Returns
    -------
    Estimate or None
        None if the experiment does not state both.

    Raises
    ------
    InputError
        If `reactor.volume` is stated without a steady flow rate.
    """

    def nominal(rig: Experiment) -> float:
        volume, flow_rate = _volume(rig, receiver), flow_rate_of(rig)
        return volume / flow_rate if volume and flow_rate else 0.0

    if experiment.reactor.volume and not flow_rate_of(experiment):
        raise InputError("reactor.volume: it needs a steady flow rate; state channel.flow_rate")
    if (value := nominal(experiment)) <= 0:
        return None
    errors = [
        nominal(experiment.replace({name: experiment[name] + error})) - value
        for name, error in experiment.uncertainty.items()
        if name in experiment.parameter_names() and experiment.get(name) is not None
    ]
    estimate = normal(value, math.hypot(*errors), "s")
    return estimate if estimate.identifiable else None
