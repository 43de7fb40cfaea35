"""Aris' moments of the mean speed, from every place in the cross-section to a receiver.

Consider the particles that start at one place and lie across the receiver after a time t. Their
number gives a density, and their mean speeds along the way have a mean and a variance. All three
follow from diffusion across the tube alone, for any flow speed and distance. They serve a search,
so they are only rough: the disc is cut into a few rings, as in a finite-volume method.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.channel.physics.across import CrossProfile, Disc

RINGS = 40  # each is about as wide as a plume at the first time
TIMES = 2.0 ** np.arange(-12, 4)  # in units of R²/D
CENTRES = (np.arange(RINGS) + 0.5) / RINGS
# The first time is reached by doubling a step so short that the speed at its middle stands for it.
_FIRST_DOUBLINGS = 2
_DEPTH = 10.0  # an angular order has died away when it has decayed by so many e-folds
_PROBE_NODES = 24
_FAINT = 1e-5  # below this share of the highest density, the moments are mere rounding errors


class Moments(NamedTuple):
    """The density, and the mean and variance of the mean speed, as (times, rings, angles).

    The density has a mean of 1 over the cross-section, and speeds are shares of v0.
    """

    density: Array
    speed: Array
    variance: Array


def _orders_at(time: float) -> int:
    """Return the number of angular orders that have not died away by this time."""
    return math.ceil(math.sqrt(_DEPTH / time) / 2) + 1


@lru_cache(maxsize=2)
def _propagators(plug: bool) -> list[Array]:
    """Return the propagators at each of the `TIMES`, shape (3, orders, rings, rings).

    The three give the density, and the density times the mean speed and times its square. They
    are symmetric, because they act on each ring's value times the root of its area.
    """
    # Neighbouring rings exchange at the radius of their common face, over their squared width.
    faces = np.arange(1, RINGS) * RINGS
    outflow = np.pad(faces, (0, 1)) + np.pad(faces, (1, 0))
    exchange = np.diag(faces, 1) + np.diag(faces, -1) - np.diag(outflow)
    exchange = exchange / np.sqrt(np.outer(CENTRES, CENTRES))
    orders = np.arange(_orders_at(TIMES[0]))[:, None, None]
    rates, axes = np.linalg.eigh(exchange - orders**2 * np.diag(CENTRES**-2))
    step = TIMES[0] / 2**_FIRST_DOUBLINGS
    half = (axes * np.exp(rates[:, None] * step / 2)) @ axes.swapaxes(1, 2)
    speed = np.ones(RINGS) if plug else 1 - CENTRES**2
    zeroth, first, second = ((half * speed**power) @ half for power in range(3))
    found = []
    for time in step * 2.0 ** np.arange(1, _FIRST_DOUBLINGS + len(TIMES)):
        kept = slice(_orders_at(max(time, TIMES[0])))
        zeroth = zeroth[kept]
        first = first[kept]
        second = second[kept]
        # The mean speed over twice the time is the mean of those over its halves.
        one_half = second @ zeroth
        second = (one_half + one_half.swapaxes(1, 2)) / 4 + first @ first / 2
        one_half = first @ zeroth
        first = (one_half + one_half.swapaxes(1, 2)) / 2
        zeroth = zeroth @ zeroth
        found.append(np.array([zeroth, first, second]))
    return found[-len(TIMES) :]


@lru_cache(maxsize=16)
def _ring_shares(probe: CrossProfile) -> Array:
    """Return the weight of each angular order and ring in a receiver's signal."""
    orders = np.arange(_orders_at(TIMES[0]))
    if isinstance(probe, Disc):
        return np.outer(orders == 0, probe.weight(1 - CENTRES**2) * 2 * CENTRES / RINGS)
    r, phi, weights = probe.nodes(_PROBE_NODES)
    # Each node is shared between the two nearest rings by linear interpolation.
    rings_away = np.abs(np.clip(r, CENTRES[0], CENTRES[-1])[:, None] - CENTRES) * RINGS
    nearness = np.maximum(1 - rings_away, 0)
    return np.asarray((np.cos(np.outer(orders, phi)) * weights) @ nearness)


def moments_at(probe: CrossProfile, angles: Array, plug: bool) -> Moments:
    """Return the moments for releases on each ring, at these angles from the receiver."""
    roots = np.sqrt(2 * CENTRES / RINGS)
    seen = _ring_shares(probe) / roots
    raw = []
    for propagator in _propagators(plug):
        orders = np.arange(propagator.shape[1])
        # The last orders are faded out, or a sharp edge would ring round the whole tube.
        weights = np.where(orders, 2, 1) * np.exp(-6 * (orders / len(orders)) ** 6)
        rings = (propagator @ seen[: len(orders), :, None])[..., 0] / roots
        raw.append((rings * weights[:, None]).swapaxes(1, 2) @ np.cos(np.outer(orders, angles)))
    density, first, second = np.array(raw).swapaxes(0, 1)
    least = _FAINT * density.max(axis=(1, 2), keepdims=True)
    own_speed = 1.0 if plug else 1 - CENTRES[:, None] ** 2
    visible = density > least
    density = np.maximum(density, least)
    speed = np.clip(np.where(visible, first / density, own_speed), 1 / RINGS, 1)
    variance = np.clip(np.where(visible, second / density - speed**2, 0.0), 1e-7, 0.1)
    return Moments(density, speed, variance)
