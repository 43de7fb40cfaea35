"""The rules for receivers that absorb. Each error names its remedy."""

from __future__ import annotations

import cmath
import itertools
import math
from typing import TYPE_CHECKING

from mcident.errors import InputError
from mcident.experiment.receiver import PERFECT, Receiver

if TYPE_CHECKING:
    from mcident.experiment.experiment import Experiment
    from mcident.experiment.release import Release

_TOUCHING = 1e-6  # the share by which neighbours may overlap, as units and decimals round


def _uptake_can_vary(receiver: Receiver) -> None:
    name = receiver.parameter("uptake")
    if receiver.shape != "wall":
        raise ValueError(
            f"{name} cannot be estimated, as only the uptake of a whole ring can; state it, or use "
            'shape = "wall"'
        )
    if receiver.uptake == math.inf:
        raise ValueError(f'{name} is free, so it cannot be "{PERFECT}"; give a speed, or none')


def _distance(one: Receiver, other: Receiver | Release) -> float:
    across = cmath.rect(one.r or 0.0, one.phi) - cmath.rect(other.r or 0.0, other.phi)
    return math.hypot(abs(across), (one.z or 0.0) - (other.z or 0.0))


def _overlap(one: Receiver, other: Receiver) -> bool:
    """Whether two absorbers of one shape claim the same surface."""
    if one.shape != other.shape or one.tube != other.tube or one.z is None or other.z is None:
        return False
    reach = (one.window + other.window) / 2 * (1 - _TOUCHING)
    if one.shape == "sphere":
        return _distance(one, other) < reach
    turn = abs(math.remainder(one.phi - other.phi, math.tau))
    arcs = ((one.phi_width or math.tau) + (other.phi_width or math.tau)) / 2 * (1 - _TOUCHING)
    return abs(one.z - other.z) <= reach and turn < arcs


def _suits_the_rig(experiment: Experiment, receiver: Receiver) -> None:
    name = receiver.parameter("uptake")
    if experiment.solver.modes:
        raise ValueError(f"solver.modes: with {name} the truncation is chosen; remove it")
    if any(tube.name == receiver.tube and tube.is_tank for tube in experiment.tubes):
        raise ValueError(f"{name}: a stirred tank has no surface; put the receiver in a tube")
    if experiment.tubes and receiver.needs_particles:
        raise ValueError(
            f"{name}: a sphere or a patch absorbs in a single tube only; in a network, use a "
            'whole ring (shape = "wall") or an outlet'
        )


def _leaves_room(receiver: Receiver, release: Release) -> None:
    if receiver.shape != "sphere" or release.shape != "point" or None in (release.z, receiver.z):
        return
    if _distance(receiver, release) < (receiver.radius or 0.0):
        raise ValueError(
            f"{release.name}.z: it lies inside the absorber '{receiver.name}'; move it"
        )


def check_absorbers(experiment: Experiment) -> None:
    """Raise `ValueError` unless the absorbing receivers can be solved or simulated."""
    for receiver in experiment.receivers:
        if receiver.parameter("uptake") in (*experiment.fit.free, *experiment.uncertainty):
            _uptake_can_vary(receiver)
    for receiver in experiment.absorbers:
        _suits_the_rig(experiment, receiver)
        for release in experiment.releases:
            _leaves_room(receiver, release)


def require_apart(experiment: Experiment) -> None:
    """Refuse absorbers that overlap. A file may hold such, as alternatives to compare."""
    for one, other in itertools.combinations(experiment.absorbers, 2):
        if _overlap(one, other):
            raise InputError(
                f"{other.name}.z: it overlaps '{one.name}', and a particle can be taken only once; "
                "move it, or compare the two with `error-rates --each-receiver`"
            )
