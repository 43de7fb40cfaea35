"""The residence times of a rig, from its model."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.numerics.series import gauss
from mcident.channel.physics.path import link_to
from mcident.channel.system.basis import horizon_of
from mcident.errors import InputError, Notice
from mcident.estimation.result import FitResult
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, with_role
from mcident.experiment.receiver import Receiver
from mcident.experiment.release import Release
from mcident.experiment.settings import SolverSettings
from mcident.experiment.table import choice
from mcident.studies.residence.vessels import bodenstein_of
from mcident.threads import single_threaded

_POINTS = 600
_TOLERANCE = 1e-4
_SLOW = 0.01  # radians in the span of the residence times; higher cumulants then count for 1e-5
_DEVIATIONS = 12  # after the mean, by which over 99% of any distribution has passed


@dataclass(frozen=True, eq=False)
class ResidenceTimes:
    """The density `E` and the distribution `F` at each `time`, with their mean and variance.

    They are those of the share `recovered` that gets past a leaky wall, or that a network leads to
    the receiver. `bodenstein` is that of the closed vessel with this variance, and None if none
    has one so large.
    """

    time: Array = field(repr=False)
    E: Array = field(repr=False)
    F: Array = field(repr=False)
    mean: float
    variance: float
    bodenstein: float | None
    tanks: float
    recovered: float
    warnings: tuple[Notice, ...] = ()


def _vessel(experiment: Experiment, name: str) -> Experiment:
    """Tracer enters with the flow and is counted as it leaves; no sensor or decay takes part."""
    link = link_to(experiment, next(r for r in experiment.receivers if r.name == name))
    if not experiment["v0"] or link.end.z <= link.start.z or not experiment.channel.steady:
        raise InputError("residence times need a steady flow, and a receiver downstream")
    # An entry this short adds under 1e-4 to the variance, and spares the solver a jump.
    width = (
        min(link.sharpness(link.transit) / 20, (link.end.z - link.start.z) / 50)
        * experiment["radius"]
    )
    beta = 0.0 if link.plug else 1.0
    release = Release(shape="uniform", z=experiment.release.z, z_width=width, beta=beta)
    return experiment.with_values({"decay": 0.0, "length": None}).with_tables(
        release=release,
        receivers=(Receiver(name=name, shape="outlet", z=experiment[f"{name}.z"]),),
        solver=SolverSettings(),
        sampling=None,
    )


def _network(experiment: Experiment, name: str) -> Experiment:
    """Return a network as `_vessel` returns a single tube."""
    if experiment.network.is_closed:
        raise InputError("residence times need an outlet, and nothing leaves this closed loop")
    source = experiment.release
    receiver = next(one for one in experiment.receivers if one.name == name)
    vessel = experiment.network[source.tube]
    release = Release(shape="uniform", tube=source.tube)
    if not vessel.is_tank:
        beta = 0.0 if experiment.channel.profile == "plug" else 1.0
        width = min(vessel.length, experiment.typical_route(receiver).distance) / 200
        release = Release(shape="uniform", tube=source.tube, z=source.z, z_width=width, beta=beta)
    outlet = Receiver(name=name, shape="outlet", tube=receiver.tube, z=receiver.z)
    return experiment.with_values({"decay": 0.0}).with_tables(
        release=release, receivers=(outlet,), solver=SolverSettings(), sampling=None
    )


class _Passage(NamedTuple):
    """The response to one particle, its area, and the mean and the variance of its times."""

    pulse: Pulse
    total: float
    mean: float
    variance: float


def _through_tube(vessel: Experiment) -> _Passage:
    # The last particles leave once they have had time to diffuse from the wall.
    until = 10 * horizon_of(vessel) + vessel["radius"] ** 2 / min(vessel.diffusion)
    if vessel.wall.retention and vessel.wall.desorption:
        until += 30 / vessel.wall.desorption
    pulse = Model(_TOLERANCE).pulse(vessel, 0, until)
    nodes, weights = gauss(4)
    steps = np.diff(pulse.knots)[:, None]
    ages = (pulse.knots[:-1, None] + steps * nodes).ravel()
    mass = pulse(ages)[:, 0] * (steps * weights).ravel()
    total = float(mass.sum())
    mean = float(mass @ ages) / total
    return _Passage(pulse, total, mean, float(mass @ (ages - mean) ** 2) / total)


def _through_network(network: Experiment) -> _Passage:
    """A recycle's tail has no end, so the moments come from the transfer function H.

    For a small frequency w, ln H(i w) = ln(total) - i w mean - w² variance / 2.
    """
    model = Model(_TOLERANCE)
    times = [vessel.mean_time for vessel in network.network.vessels if vessel.flow_rate]
    span = sum(times) * (1 + (network.wall.retention or 0.0))
    for _ in range(2):  # the first round finds the span of the times
        w = _SLOW / span
        total, slow = model.network_transfer(network, np.array([0, 1j * w]))[0][:, 0]
        if not total.real > 0:
            raise InputError("residence times need a receiver downstream of the release")
        change = np.log(slow / total)
        mean, variance = float(-change.imag / w), float(-2 * change.real / w**2)
        span = mean + _DEVIATIONS * math.sqrt(max(variance, 0.0))
    return _Passage(model.pulse(network, 0, span), float(total.real), mean, variance)


def residence_times(rig: Experiment | FitResult, receiver: str | None = None) -> ResidenceTimes:
    """From the release to a receiver, by default the first, through the wall and all parts.

    For the result of a fit they are the fitted rig's, in its first recording.

    >>> round(mcident.residence_times(experiment).mean)  # 0.5 m at a mean speed of 2 mm/s
    250
    """
    warnings: tuple[Notice, ...] = ()
    if isinstance(rig, FitResult):
        roles = (Role.DIFFUSION, Role.SPEED, Role.WALL, Role.SHAPE, Role.FRACTION, Role.POSITION)
        doubtful = [
            name for name in with_role(rig.parameters, *roles) if not rig[name].identifiable
        ]
        message = f"they rest on {', '.join(doubtful)}, which the data do not tell"
        rig = rig.fitted()
        if doubtful:
            warnings = (Notice("not-identifiable", message),)
    choice("receiver", name := receiver or rig.receivers[0].name, [r.name for r in rig.receivers])
    if others := [one.parameter("uptake") for one in rig.absorbers if one.name != name]:
        message = f"residence times are those of the vessel, without {', '.join(others)}"
        warnings += (Notice("option-unused", message),)
    vessel = _network(rig, name) if rig.tubes else _vessel(rig, name)
    vessel.require_values()
    with single_threaded():
        pulse, total, mean, variance = (_through_network if rig.tubes else _through_tube)(vessel)
    has_left = pulse.instant(pulse.knots, -1)[:, 0] > 0.995 * total
    last = pulse.knots[np.argmax(has_left)] * 1.15 if has_left.any() else pulse.knots[-1]
    time = np.linspace(0, min(last, pulse.knots[-1]), _POINTS)
    E, F = (pulse.instant(time, order)[:, 0] / total for order in (0, -1))
    spread = variance / mean**2
    return ResidenceTimes(
        time, E, F, mean, variance, bodenstein_of(spread), 1 / spread, min(total, 1.0), warnings
    )
