"""How much an experiment's coil matters, and the warnings that follow from that.

In a long coil the data tell the dispersion f(N) / D, where f is `dispersion_factor`, and the
stirring number N goes with 1 / (viscosity × D). The effects on D below all follow from that. A
short coil has less time to stir, so they are upper limits there.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from scipy import optimize

from mcident.channel.physics.coil import dispersion_factor, dispersion_slope, neglected_share
from mcident.channel.physics.link import Link
from mcident.errors import ALARM, NOTE, Notice
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role

# The share of its peak by which a weak secondary flow changes a signal. It is of the first order
# in N off the axis, and of the second otherwise. It has this size once the vortices have had
# `_STIRRING_TIME`, in units of R²/D.
_FIRST_ORDER = 1e-2
_SECOND_ORDER = 2.4e-6
_STIRRING_TIME = 0.03

_CUSTOMARY_LIMIT = 20  # of N, below which laboratories take a coil as straight
_LEAST_FACTOR = 0.15  # below every `dispersion_factor`
_WORTH_A_NOTE = 0.005  # as a share of D
_WORTH_AN_ALARM = 0.02
_ROUGH_ALARM = 0.05  # for an effect of which only the order of magnitude is known
_VISCOSITY_DOUBT = 0.1  # water's viscosity changes by this share within 4 K


def dean_number(experiment: Experiment) -> float:
    """Return De = Re √(R / coil_radius) at the fastest steady flow, with Re by the diameter."""
    channel = experiment.channel
    fastest = max([experiment["v0"], *(step.v0 for step in channel.steps)])
    reynolds = fastest * channel.radius / experiment.kinematic_viscosity
    return reynolds * math.sqrt(channel.radius / experiment["coil_radius"])


def stirring_number(experiment: Experiment, D: float) -> float:
    """Return N = De² Sc for particles with this D."""
    return dean_number(experiment) ** 2 * experiment.kinematic_viscosity / D


def coiled(link: Link, experiment: Experiment, D: float) -> Link:
    """Return the link with its stirring number, unless that is too small for the solver to show."""
    stirring = stirring_number(experiment, D)
    felt = stirring * math.sqrt(min(link.transit / _STIRRING_TIME, 1.0))
    effect = _SECOND_ORDER * felt**2 if link.probe.axisymmetric else _FIRST_ORDER * felt
    return replace(link, stirring=stirring) if effect > experiment.solver.tolerance / 10 else link


def viscosity_power(experiment: Experiment, D: float) -> float:
    """Return the power of the stated viscosity with which a fitted D grows, through the coil."""
    if not experiment.follows_coil:
        return 0.0
    slope = dispersion_slope(stirring_number(experiment, D))
    return -slope / (1 + slope)


def _true_stirring(apparent: float) -> float:
    """Return the true N, from the one that the D of a fit with a straight tube gives."""

    def excess(stirring: float) -> float:
        return stirring * dispersion_factor(stirring) - apparent

    return float(optimize.brentq(excess, apparent, apparent / _LEAST_FACTOR, rtol=1e-3))


def _left_out(experiment: Experiment, stirring: float, tool: str, fitted: bool) -> Iterator[Notice]:
    if stirring <= _CUSTOMARY_LIMIT:
        return
    stirring = _true_stirring(stirring) if fitted else stirring
    bias = 1 / dispersion_factor(stirring) - 1
    message = (
        f"the coil's secondary flow (De² Sc = {stirring:.0f}) is left out with {tool}. In a long "
        f"coil it narrows the peak, so that a straight tube's D is {bias:.1%} too high"
    )
    is_point = any(release.shape == "point" for release in experiment.releases)
    if is_point:
        message += ". It also carries particles across the tube, which moves a source's r and phi"
    message += f". Slow the flow by {(stirring / _CUSTOMARY_LIMIT) ** 0.5:.2g} times to avoid it"
    yield Notice("secondary-flow", message, ALARM if is_point or bias > _WORTH_AN_ALARM else NOTE)


def _beyond_the_series(experiment: Experiment, stirring: float) -> Iterator[Notice]:
    dean = dean_number(experiment)
    share = neglected_share(dean, stirring) / (1 + dispersion_slope(stirring))
    if share > _WORTH_A_NOTE:
        size = f"roughly {share:.0%}" if share < 1 else "a factor of two or more"
        message = (
            f"the Dean number is {dean:.3g}, and the model of the coil is a series that fails at "
            f"about 17. What it neglects may change D by {size}; slow the flow, or widen the coil"
        )
        yield Notice("secondary-flow", message, ALARM if share > _ROUGH_ALARM else NOTE)


def _allowed_for(experiment: Experiment, stirring: float) -> Iterator[Notice]:
    channel = experiment.channel
    bias = 1 / dispersion_factor(stirring) - 1
    if bias <= _WORTH_A_NOTE:
        return
    start = experiment.first_release.z or 0.0
    distance = min(abs((receiver.z or 0.0) - start) for receiver in experiment.receivers)
    turns = distance / (math.tau * experiment["coil_radius"])
    if turns < 1:
        message = (
            f"the receiver is only {turns:.2g} turns of the coil from the release. The model takes "
            "the secondary flow as fully developed all the way, and where it is not, the true D "
            f"may be up to {bias:.1%} higher"
        )
        yield Notice("secondary-flow", message, ALARM if bias > _WORTH_AN_ALARM else NOTE)
    else:
        message = (
            f"the model includes the coil's secondary flow (De² Sc = {stirring:.0f}) along the "
            f"whole tube. Without it, D would come out up to {bias:.1%} higher"
        )
        yield Notice("coil", message)
    doubt = _VISCOSITY_DOUBT * viscosity_power(experiment, min(experiment.diffusion))
    if doubt > _WORTH_A_NOTE and not (channel.known_viscosity and channel.density):
        is_known = channel.known_viscosity is not None
        key, remedy = ("density", "") if is_known else ("viscosity", ", or water's temperature")
        message = (
            f"the coil's effect depends on the {key}, which was taken as that of water or air at "
            f"20 °C. An error of 10% in it moves D by {doubt:.1%}; give channel.{key}{remedy}"
        )
        is_serious = not is_known and doubt > _WORTH_AN_ALARM
        yield Notice("viscosity-assumed", message, ALARM if is_serious else NOTE)


def coil_notices(experiment: Experiment, straight_tool: str = "") -> tuple[Notice, ...]:
    """Return the warnings about a coil, for its slowest species.

    `straight_tool` names the method in use, if that takes every tube as straight.
    """
    if not experiment.channel.is_coiled or not experiment["v0"]:
        return ()
    stirring = stirring_number(experiment, min(experiment.diffusion))
    beyond = tuple(_beyond_the_series(experiment, stirring))
    if tool := straight_tool or experiment.against_coil:
        return (*_left_out(experiment, stirring, tool, experiment.frees(Role.DIFFUSION)), *beyond)
    return (*_allowed_for(experiment, stirring), *beyond)
