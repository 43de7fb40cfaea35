"""The compiled walk of a block of particles. Lengths are in radii, and times in seconds.

A step of duration h is one of Euler and Maruyama. The particle diffuses by a normal deviate of
variance 2 D h in each direction, and the flow carries it by h times the mean of the speeds at the
step's two ends. The speed at the radius r is that on the axis times 1 - shear r².
"""

import math
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.compiled import compiled, without_counting
from mcident.particles.absorbers import NONE, RECEIVER, Place, meet, safe_step, wall_contact
from mcident.particles.random import normal, uniform

# The columns of a receiver's row. SIDE is 0 for the whole cross-section. FLUX is 1 for an outlet,
# and ROUND for the sphere that fits into the cube. A receiver that TAKES particles sees none, and
# one that SUMS records the integral of its signal over time.
Z, LENGTH, R, COS, SIN, SIDE, FLUX, ROUND, LAG, TAKES, SUMS = range(11)


class Pipe(NamedTuple):
    """One tube as the walk sees it.

    `shear` is 1 for laminar flow and 0 for plug flow, and `step` is the longest time step. `travel`
    is the distance that the centre line has covered at the times `marks`.
    """

    shear: float
    length: float  # 0 for an open tube
    gone: float  # beyond this, a particle never returns to a receiver
    step: float
    marks: Array
    travel: Array
    speeds: Array  # at the sample times
    uptake: float  # the wall's permeability to particles that stick
    desorption: float
    loss: float
    decay: float
    absorbers: Array = NONE
    is_left: bool = False  # whether it ends at a junction, as a tube of a network does
    outlet: float = 0.0
    swirl: float = 0.0  # the speed of a coil's secondary flow on the axis


@compiled(fastmath=True)
def _reflect(x0: float, y0: float, x: float, y: float) -> tuple[float, float]:
    """Return where a step ends if it bounces off the wall, as a billiard ball would.

    This kind of reflection keeps an even distribution even.
    """
    dx = x - x0
    dy = y - y0
    a = dx * dx + dy * dy
    b = x0 * dx + y0 * dy
    c = x0 * x0 + y0 * y0 - 1
    part = (math.sqrt(max(b * b - a * c, 0.0)) - b) * (1 / a)
    x0 = x0 + part * dx
    y0 = y0 + part * dy
    outward = 2 * (x * x0 + y * y0 - 1)
    x = x - outward * x0
    y = y - outward * y0
    square = x * x + y * y
    # A grazing step would bounce on and on, and end all but on the wall.
    return (x, y) if square <= 1 else (x / square, y / square)


@compiled(fastmath=True)
def _secondary_flow(x: float, y: float) -> tuple[float, float]:
    """Return the velocity of Dean's vortices, over that on the axis. x points out of the bend.

    Their stream function is y (1 - r²)² (4 - r²) / 4.
    """
    square = x * x + y * y
    slope = -1.5 * (1 - square) * (3 - square)
    return (1 - square) ** 2 * (1 - square / 4) + slope * y * y, -slope * x * y


@compiled(fastmath=True)
def _swirled(x: float, y: float, distance: float) -> tuple[float, float]:
    """Follow the vortices by the midpoint rule, for as long as the axis needs for a `distance`."""
    u, v = _secondary_flow(x, y)
    u, v = _secondary_flow(x + distance / 2 * u, y + distance / 2 * v)
    return x + distance * u, y + distance * v


@compiled(fastmath=True)
def _move(
    state: np.uint64,
    place: Place,
    tube: tuple[float, float],
    spread: float,
    advance: float,
    steps: int,
    swirl: float,
) -> tuple[np.uint64, Place, bool]:
    """Take steps in a tube of (shear, length), and say whether the particle is still in it.

    In each step the flow on the axis moves by `advance` along the tube, and by `swirl` across it.
    """
    (x, y, z) = place
    (shear, length) = tube
    profile = 1 - shear * (x * x + y * y)
    reach = spread * spread / 2
    for _ in range(steps):
        x0 = x
        y0 = y
        z0 = z
        previous = profile
        state, dx = normal(state)
        state, dy = normal(state)
        if swirl > 0:
            x, y = _swirled(x, y, swirl)
        x = x + spread * dx
        y = y + spread * dy
        if x * x + y * y > 1:
            x, y = _reflect(x0, y0, x, y)
        profile = 1 - shear * (x * x + y * y)
        z += advance * (previous + profile) / 2
        if length > 0:
            state, dz = normal(state)
            z += spread * dz
            # A Brownian bridge may have touched an end between the two positions.
            clear = min(z0 * z, (length - z0) * (length - z))
            if clear < 14 * reach:
                state, chance = uniform(state)
                if chance < math.exp(-max(clear, 0.0) / reach):
                    return state, (x, y, z), False
    if length == 0:  # the flow does not depend on z, so its noise can be drawn at once
        state, dz = normal(state)
        z += spread * math.sqrt(steps) * dz
    return state, (x, y, z), True


@without_counting
def _move_among_absorbers(
    state: np.uint64, place: Place, absorbers: Array, shear: float, D: float, speed: float, h: float
) -> tuple[np.uint64, Place, int, float]:
    """Take one step of the time h, in shorter ones wherever an absorber is near.

    Returns the new place, the row of the absorber that took the particle or -1, and when it did.
    """
    left = h
    while left > 0:
        part = min(left, safe_step(absorbers, place, D, speed, shear))
        spread = math.sqrt(2 * D * part)
        state, end, _ = _move(state, place, (shear, 0.0), spread, speed * part, 1, 0.0)
        state, place, taker, when = meet(state, absorbers, place, end, D, part)
        if taker >= 0:
            return state, place, taker, h - left + when * part
        left -= part
    return state, place, -1, h


@compiled(fastmath=True)
def _at_the_wall(
    state: np.uint64, start: Place, end: Place, D: float, h: float, wall: tuple[float, float, float]
) -> tuple[np.uint64, float]:
    """Return the time spent stuck during a step, or -1 if the particle has leaked out.

    The local time of a Brownian bridge at a flat wall has a known law, and particles stick and
    leak in proportion to it. So this holds however fast they do.
    """
    uptake, desorption, loss = wall
    state, contact = wall_contact(state, start, end, D, h)
    if contact <= 0:
        return state, 0.0
    state, chance = uniform(state)
    if chance > math.exp(-loss * contact):
        return state, -1.0
    stuck = 0.0
    left = uptake * contact
    if left > 50:  # so many stays add up normally
        state, z = normal(state)
        return state, max(left + z * math.sqrt(2 * left), 0.0) / desorption
    while left > 0:
        state, chance = uniform(state)
        if (left := left + math.log(chance)) > 0:
            state, chance = uniform(state)
            stuck -= math.log(chance) / desorption
    return state, stuck


@compiled(nogil=True, fastmath=True)
def passages(
    state: np.uint64, starts: Array, speed: float, shear: float, length: float, longest: float
) -> Array:
    """Return the time until each particle from `starts` (r, D, step) is `length` downstream."""
    times = np.zeros(len(starts))
    for i in range(len(starts)):
        place = (starts[i, 0], 0.0, 0.0)
        h = starts[i, 2]
        spread = math.sqrt(2 * starts[i, 1] * h)
        while place[2] < length and times[i] < longest:
            before = place[2]
            state, place, _ = _move(state, place, (shear, 0.0), spread, speed * h, 1, 0.0)
            times[i] += h if place[2] < length else h * (length - before) / (place[2] - before)
    return times


@compiled(fastmath=True)
def _seen(receivers: Array, j: int, place: Place, shear: float) -> float:
    """Return what one particle at this place adds to the signal of receiver j.

    An outlet weighs it by the local speed, as a share of that on the axis.
    """
    x, y, z = place
    if abs(z - receivers[j, Z]) > receivers[j, LENGTH] / 2 or receivers[j, TAKES]:
        return 0.0
    if receivers[j, FLUX]:
        return float((1 - shear * (x * x + y * y)) / receivers[j, LENGTH])
    radial = x * receivers[j, COS] + y * receivers[j, SIN] - receivers[j, R]
    tangential = y * receivers[j, COS] - x * receivers[j, SIN]
    side = receivers[j, SIDE]
    if receivers[j, ROUND]:
        away = radial**2 + tangential**2 + (z - receivers[j, Z]) ** 2
        return 1.0 if away <= side**2 / 4 else 0.0
    return 1.0 if side == 0 or max(abs(radial), abs(tangential)) <= side / 2 else 0.0


@without_counting
def _seen_along(receivers: Array, j: int, start: Place, end: Place, shear: float) -> float:
    """Return the mean of what a receiver sees along a straight step, which may be the longer."""
    advance = end[2] - start[2] + 1e-200
    entry = (receivers[j, Z] - receivers[j, LENGTH] / 2 - start[2]) / advance
    leaving = entry + receivers[j, LENGTH] / advance
    first = max(min(entry, leaving), 0.0)
    last = min(max(entry, leaving), 1.0)
    if last <= first:
        return 0.0
    middle = (first + last) / 2
    # The mean of two places would lie too near the axis, so each end's own is taken.
    z = start[2] + middle * advance
    early = _seen(receivers, j, (start[0], start[1], z), shear)
    return float((last - first) * (early + _seen(receivers, j, (end[0], end[1], z), shear)) / 2)


@compiled(nogil=True, fastmath=True)
def walk(
    state: np.uint64,
    starts: Array,
    tube: Pipe,
    receivers: Array,
    times: Array,
    counts: Array,
    weights: Array,
    scores: Array,
    exits: Array,
) -> int:
    """Walk particles from `starts` (x, y, z, birth, death, D), and return the number of steps.

    What each receiver sees is added to `counts` (times, receivers); for one that lags or sums,
    this is the gain of its reading since the sample before. Each particle's own sum of these, times
    `weights` (times, receivers, k), is added to `scores` (particles, k).

    The time at which a particle first passes the tube's outlet is written to `exits`, if it is
    earlier than what that holds. The particle walks on, so that a receiver there sees all of it.
    """
    shear = tube.shear
    length = tube.length
    marks = tube.marks
    travel = tube.travel
    speeds = tube.speeds
    longest = tube.step
    gone = tube.gone
    count = len(receivers)
    steady = len(marks) == 2
    steps = 0
    lagging = count > 0 and receivers[:, LAG].max() > 0
    summing = count > 0 and receivers[:, SUMS].max() > 0
    absorbers = tube.absorbers
    absorbing = len(absorbers) > 0
    wall = (tube.uptake, tube.desorption, tube.loss)
    walled = tube.uptake + tube.loss > 0
    before = np.zeros(count)
    gained = np.zeros(count)
    for i in range(len(starts)):
        x = starts[i, 0]
        y = starts[i, 1]
        z = starts[i, 2]
        now = starts[i, 3]
        death = starts[i, 4]
        D = starts[i, 5]
        alive = True
        stuck = 0.0
        afloat = True
        covered = np.interp(now, marks, travel) if not steady else 0.0
        mark = max(np.searchsorted(marks, now) - 1, 0)
        for j in range(count):
            before[j] = _seen(receivers, j, (x, y, z), shear)
        for sample in range(np.searchsorted(times, now), len(times)):
            end = min(times[sample], death)
            parts = int(math.ceil((end - now) / longest))
            h = (end - now) / max(parts, 1)
            spread = math.sqrt(2 * D * h)
            advance = speeds[0] * h
            # A lag, a wall, an outlet or a changing speed needs attention after every step.
            stride = max(parts, 1) if steady and not (lagging or walled or tube.is_left) else 1
            stride = 1 if summing or absorbing else stride
            for part in range(0, parts, stride):
                if not steady:
                    time = now + (part + 1) * h
                    while mark < len(marks) - 2 and marks[mark + 1] < time:
                        mark += 1
                    slope = (travel[mark + 1] - travel[mark]) / (marks[mark + 1] - marks[mark])
                    advance = travel[mark] + slope * (time - marks[mark]) - covered
                    covered += advance
                start = (x, y, z)
                share = 1.0
                if walled:  # it moves, and can be seen, for the share of the step that it is free
                    share = max(1 - stuck / h, 0.0)
                    stuck = max(stuck - h, 0.0)
                    state, chance = uniform(state)
                    afloat = chance < share
                if share > 0 and absorbing:
                    state, (x, y, z), row, spent = _move_among_absorbers(
                        state, start, absorbers, shear, D, advance / h, h * share
                    )
                    alive = row < 0
                    taker = -1 if alive else int(absorbers[row, RECEIVER])
                    if taker >= 0:
                        lag = receivers[taker, LAG]
                        since = times[sample] - now - (part + 1 - share) * h - spent
                        gained[taker] += math.exp(-since / lag) / lag if lag > 0 else 1.0
                elif share > 0:
                    state, (x, y, z), alive = _move(
                        state,
                        start,
                        (shear, length),
                        spread * math.sqrt(share),
                        advance * share,
                        stride,
                        tube.swirl * h * share,
                    )
                if walled and share > 0 and alive:
                    state, more = _at_the_wall(state, start, (x, y, z), D, h * share, wall)
                    state, chance = uniform(state)
                    stuck = more
                    alive = more >= 0 and chance < math.exp(-tube.decay * h * share)
                if tube.is_left and alive and z >= tube.outlet:
                    before_it = max(tube.outlet - start[2], 0.0) / max(z - start[2], 1e-12)
                    exits[i] = min(exits[i], now + (part + before_it) * h)
                for j in range(count if summing else 0):
                    if receivers[j, SUMS] and not receivers[j, TAKES]:
                        seen = share * _seen_along(receivers, j, start, (x, y, z), shear)
                        gained[j] += seen * (advance if receivers[j, FLUX] else h)
                for j in range(count if lagging else 0):
                    lag = receivers[j, LAG]
                    seen = _seen(receivers, j, (x, y, z), shear) if alive and afloat else 0.0
                    if lag > 0 and (seen > 0 or before[j] > 0):
                        kept = math.exp(-h / lag)
                        mean = -math.expm1(-h / lag) * lag / h
                        fade = math.exp((now + (part + 1) * h - times[sample]) / lag)
                        fade *= advance / h if receivers[j, FLUX] else 1.0
                        gained[j] += fade * (seen * (1 - mean) + before[j] * (mean - kept))
                    before[j] = seen
                steps += stride
                if not alive or (tube.is_left and z > gone):
                    break
            now = end
            alive = alive and end < death
            for j in range(count):
                seen = gained[j]
                if alive and afloat and receivers[j, LAG] == 0 and not receivers[j, SUMS]:
                    seen = _seen(receivers, j, (x, y, z), shear)
                    seen *= speeds[sample] if receivers[j, FLUX] else 1.0
                if seen != 0:
                    counts[sample, j] += seen
                    gained[j] = 0.0
                    for k in range(weights.shape[2]):
                        scores[i, k] += seen * weights[sample, j, k]
            if not alive or z > gone:
                break
    return steps
