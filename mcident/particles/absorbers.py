"""Surfaces that take particles: cross-sections, spheres, and patches or rings of the wall.

A particle may touch a surface between two steps. Given both ends of a step, its path is a Brownian
bridge, whose closest approach to a plane has a known law. Steps are shortened near a sphere and
near the edge of a patch, until the surface is flat on their scale. Lengths are in radii.
"""

import math

import numpy as np

from mcident._types import Array
from mcident.compiled import without_counting
from mcident.experiment.experiment import Experiment
from mcident.experiment.receiver import Receiver
from mcident.particles.random import uniform

Place = tuple[float, float, float]

# The columns of an absorber's row. HALF is half its length along the tube, ARC half its angle, and
# NEAR the distance within which steps get no shorter. RECEIVER is -1 for an end of the tube.
KIND, Z, HALF, R, COS, SIN, ARC, UPTAKE, NEAR, RECEIVER = range(10)
SECTION, SPHERE, WALL = range(3)
NONE = np.zeros((0, RECEIVER + 1))

_PERFECT = 1e15  # an uptake in radii per second that no particle survives
_STEPS_AWAY = 4.0  # deviations of a step, that a particle keeps between itself and an absorber
_OUT_OF_REACH = 20.0  # e-folds by which a touch is too unlikely to be drawn


def _row(receiver: Receiver, index: int, radius: float) -> list[float]:
    kind = {"outlet": SECTION, "sphere": SPHERE, "wall": WALL}[receiver.shape]
    half = receiver.window / radius / 2
    arc = min(receiver.phi_width or math.tau, math.tau) / 2
    near = half / 2 if kind == SPHERE else min(half, arc, 0.5) / 5
    place = (receiver.r or 0.0) / radius, math.cos(receiver.phi), math.sin(receiver.phi)
    uptake = min((receiver.uptake or 0.0) / radius, _PERFECT)
    return [kind, (receiver.z or 0.0) / radius, half, *place, arc, uptake, near, index]


def absorbers_of(experiment: Experiment) -> Array:
    """Return a row for each absorbing receiver. If there is any, the tube's ends get rows too."""
    radius = experiment.channel.radius
    rows = [_row(one, i, radius) for i, one in enumerate(experiment.receivers) if one.absorbs]
    if rows and experiment.channel.length:
        for z in (0.0, experiment.channel.length):
            if not any(row[KIND] == SECTION and math.isclose(row[Z] * radius, z) for row in rows):
                rows.append(_row(Receiver(name="end", shape="outlet", z=z), -1, radius))
    return np.array(rows, dtype=float) if rows else NONE


@without_counting
def _from_centre(absorbers: Array, j: int, place: Place) -> Place:
    r = absorbers[j, R]
    x, y, z = place
    return x - r * absorbers[j, COS], y - r * absorbers[j, SIN], z - absorbers[j, Z]


@without_counting
def _norm(vector: Place) -> float:
    return math.sqrt(vector[0] ** 2 + vector[1] ** 2 + vector[2] ** 2)


@without_counting
def _beyond_patch(absorbers: Array, j: int, place: Place) -> tuple[float, float]:
    """Return how far a place lies beyond a patch along the tube and round it; negative within."""
    x, y, z = place
    along = abs(z - absorbers[j, Z]) - absorbers[j, HALF]
    if absorbers[j, ARC] >= math.pi:
        return along, -1e9
    cos = absorbers[j, COS]
    sin = absorbers[j, SIN]
    return along, abs(math.atan2(y * cos - x * sin, x * cos + y * sin)) - absorbers[j, ARC]


@without_counting
def safe_step(absorbers: Array, place: Place, D: float, speed: float, shear: float) -> float:
    """Return the longest time in which a particle stays clear of every sphere and patch's edge."""
    distance = 1e9
    r = math.sqrt(place[0] ** 2 + place[1] ** 2)
    for j in range(len(absorbers)):
        if absorbers[j, KIND] == SPHERE:
            own = _norm(_from_centre(absorbers, j, place)) - absorbers[j, HALF]
        elif absorbers[j, KIND] == WALL:
            along, around = _beyond_patch(absorbers, j, place)
            own = math.sqrt((1 - r) ** 2 + max(along, around * r) ** 2)
        else:
            continue
        distance = min(distance, max(own, absorbers[j, NEAR]))
    stride = distance / _STEPS_AWAY
    fastest = abs(speed) * (1 - shear * max(r - stride, 0.0) ** 2)
    return min(stride**2 / (2 * D), 2 * stride / (fastest + 1e-200))


@without_counting
def _overshoot(state: np.uint64, a: float, b: float, spread: float) -> tuple[np.uint64, float]:
    """Draw how far a Brownian bridge from the height a to b gets below 0. `spread` is D × time."""
    if a > 0 and a * b > _OUT_OF_REACH * spread:
        return state, 0.0
    state, chance = uniform(state)
    return state, max(math.sqrt((a - b) ** 2 - 4 * spread * math.log(chance)) - a - b, 0.0) / 2


@without_counting
def wall_contact(
    state: np.uint64, start: Place, end: Place, D: float, h: float
) -> tuple[np.uint64, float]:
    """Draw the contact with the wall during a step, in seconds per radius; 0 or less for none.

    This is the local time of a reflected Brownian bridge. A wall with the uptake k spares the
    particle with the chance exp(-k × contact), however large k is.
    """
    r0 = math.sqrt(start[0] ** 2 + start[1] ** 2)
    r1 = math.sqrt(end[0] ** 2 + end[1] ** 2)
    a = 1 - r0
    b = 1 - r1
    if a * b > _OUT_OF_REACH * D * h:
        return state, 0.0
    state, chance = uniform(state)
    touched = (a - b) ** 2 - 4 * D * h * math.log(chance * (1 + math.exp(-a * b / (D * h))) / 2)
    # There is less room near a round wall than near a flat one.
    return state, (math.sqrt(touched) - a - b) / D / math.sqrt(max(r0 * r1, 0.25))


@without_counting
def _pushed_out(absorbers: Array, j: int, place: Place, push: float) -> Place:
    """Return the place moved away from a sphere's centre, as far as the wall allows."""
    away = _from_centre(absorbers, j, place)
    share = push / (_norm(away) + 1e-200)
    x = place[0] + share * away[0]
    y = place[1] + share * away[1]
    square = max(x * x + y * y, 1.0)
    return x / square, y / square, place[2] + share * away[2]


@without_counting
def meet(
    state: np.uint64, absorbers: Array, start: Place, end: Place, D: float, h: float
) -> tuple[np.uint64, Place, int, float]:
    """Return where a step ends, the row of the absorber that took the particle or -1, and when.

    The time is a share of the step. A sphere that spares a particle pushes it back by as much as
    its path had entered, which is Skorokhod's construction of a reflected walk.
    """
    taker = -1
    when = 1.0
    for j in range(len(absorbers)):
        if absorbers[j, KIND] == SECTION:
            a = abs(start[2] - absorbers[j, Z])
            b = (end[2] - absorbers[j, Z]) * (1 if start[2] > absorbers[j, Z] else -1)
            state, contact = _overshoot(state, a, b, D * h)
        elif absorbers[j, KIND] == SPHERE:
            a = _norm(_from_centre(absorbers, j, start)) - absorbers[j, HALF]
            b = _norm(_from_centre(absorbers, j, end)) - absorbers[j, HALF]
            state, push = _overshoot(state, a, b, D * h)
            end = _pushed_out(absorbers, j, end, push) if push > 0 else end
            contact = push / D
        else:
            a = b = 1.0
            middle = (start[0] + end[0]) / 2, (start[1] + end[1]) / 2, (start[2] + end[2]) / 2
            if max(_beyond_patch(absorbers, j, middle)) > 0:
                continue
            state, contact = wall_contact(state, start, end, D, h)
        if contact <= 0:
            continue
        state, chance = uniform(state)
        spared = absorbers[j, KIND] != SECTION and chance < math.exp(
            -absorbers[j, UPTAKE] * contact
        )
        closest = abs(a) / (abs(a) + abs(b) + 1e-200)
        if not spared and closest <= when:
            taker = j
            when = closest
    return state, end, taker, when
