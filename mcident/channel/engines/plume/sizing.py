"""The part of the cross-section, and the numbers of modes and frequencies, for one octave of time.

A plume of age t is about sqrt(t) wide, and has no detail much finer than that. So a basis that
covers only its surroundings has about the same size at every age. Throughout, anything is left out
that is less than exp(-depth) of the plume's own signal.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mcident._types import Array
from mcident.channel.numerics.series import next_size
from mcident.channel.physics import reach
from mcident.channel.physics.across import CrossProfile
from mcident.channel.physics.link import TAYLOR
from mcident.channel.physics.patch import Patch

Range = tuple[float, float]

# The root mean square of a Brownian path over a time t exceeds this times sqrt(depth t) with a
# chance of exp(-depth): 4 / pi, from its largest Karhunen-Loeve term.
_MEAN_STRAY = 4 / math.pi
# Shear sweeps a wave through all radial wave numbers up to the highest, k, where it decays at
# the mean rate k² / 3.
_SWEPT = 3.0
_SWEPT_AT_WALL = 5.5  # at the wall, the last streamline of a truncated basis decays more slowly
# In the layer at the wall a wave q decays at the rate 0.51 (2 q)^(2/3). This follows from the
# first root of the slope of Airy's function.
_AIRY = 0.51
# A wave that starts at the distance d from the wall loses this times sqrt(2 q d³) on its way there.
_AIRY_FLANK = 0.47
# A rolled-off series rings for about this many radians from a sharp edge, for each e-fold.
_RINGING = 25.0
_TRIAL_FREQUENCIES = np.geomspace(1e-14, 1e9, 369)


@dataclass(frozen=True)
class Reach:
    """Bounds on the paths from a range of radii to a receiver, within one octave of time.

    The octave begins at the time 2^`octave`. `source` and `probe` are the ranges of radii at which
    the paths begin and end. The paths stay within `patch`, and their mean speeds, as shares of v0,
    within `speeds`. `orders` and `roots` are the truncation of the modes that resolves them.
    """

    octave: int
    depth: float
    plug: bool
    source: Range
    probe: Range
    patch: Patch
    speeds: Range
    orders: int
    roots: int

    @property
    def start(self) -> float:
        """The time at which the octave begins."""
        return 2.0**self.octave

    @property
    def radial_wave(self) -> float:
        """The highest radial wave number that the basis must hold."""
        return math.sqrt(_SWEPT * self.depth / self.start)


def cell_of(radii: Range, octave: int) -> Range:
    """Return the radii rounded outwards by a plume's width, so that releases share a table."""
    step = 2.0 ** math.floor((octave + 2) / 2)
    if step >= 0.5:
        return 0.0, 1.0
    low = min(step * math.floor(radii[0] / step), 1 - step)
    high = step * math.ceil(radii[1] / step)
    return low, max(high, low + step)


def _speeds(source: Range, probe: Range, end: float, depth: float) -> Range:
    """Return the range of the mean speeds of paths between these radii, up to the time `end`.

    The speed is 1 - r². A path stays near both of its ends, and mixing draws its mean towards 1/2.
    """
    stray = _MEAN_STRAY * math.sqrt(depth * end)
    nearest = max(max(source[0], probe[0]) - stray, 0.0)
    furthest = min(source[1], probe[1]) + stray
    slowest, fastest = reach.mean_speeds(end / 2, depth + 2)
    return max(1 - furthest**2 - 2 * end, slowest), min(1 - nearest**2, fastest)


@lru_cache(maxsize=8192)
def reach_of(
    source: Range, arc: float, probe: CrossProfile, octave: int, depth: float, plug: bool
) -> Reach | None:
    """Return the bounds on the paths to a receiver, or None if it is out of reach in this octave.

    The release lies within the radii `source`, and up to `arc` to either side of its own angle.
    """
    start = 2.0**octave
    stray = 2 * math.sqrt(depth * 2 * start)  # the furthest that diffusion gets in the octave
    seen = probe.radii
    inner = max(source[0], seen[0])
    outer = min(source[1], seen[1])
    if inner - outer > stray:
        return None
    # The patch's artificial walls do no harm if a path must stray that far to touch one.
    low = max(inner - stray, (source[0] + seen[0] - stray) / 2)
    high = min(outer + stray, (source[1] + seen[1] + stray) / 2)
    low = min(low, max(source[0], inner - stray))
    high = max(high, min(source[1], outer + stray))
    least_radius = math.sqrt(max(source[0], low) * max(seen[0], low, 0.0))
    turn = reach.angle_of_chord(stray, least_radius)
    patch = Patch.around(max(low, 0.0), min(high, 1.0), arc + probe.half_angle + turn)
    speeds = (1.0, 1.0) if plug else _speeds(source, seen, 2 * start, depth)
    if speeds[0] > speeds[1]:
        return None
    wave = math.sqrt(depth / start)
    orders = 0
    if not probe.axisymmetric:
        radius = math.sqrt(min(source[1], patch.high) * min(seen[1], patch.high))
        orders = math.ceil(wave * min(radius + math.sqrt(start), 1.0) / patch.fold) + 1
    swept = _SWEPT_AT_WALL if patch.high == 1 else _SWEPT
    roots = math.ceil(math.sqrt(swept) * wave * patch.width / math.pi) + 3
    return Reach(octave, depth, plug, source, seen, patch, speeds, orders, roots)


@lru_cache(maxsize=8192)
def _dephasing(reach: Reach) -> Array:
    """Return the e-folds by which shear damps each trial frequency, shape (2, trials).

    Shear is weakest on the axis, and the first row is for the paths that pass there. It comes from
    Mehler's kernel of the harmonic oscillator. The second row is for the paths that keep to the
    wall, or that mix quickly enough for Taylor dispersion.
    """
    if reach.plug:
        return np.zeros((2, len(_TRIAL_FREQUENCIES)))
    patch = reach.patch
    source, probe = np.clip([reach.source, reach.probe], patch.low, patch.high)
    r_from = np.linspace(source[0], source[1], 3)[:, None, None]
    r_to = np.linspace(probe[0], probe[1], 9)[:, None]
    flanks = (1 - reach.source[1]) ** 1.5 + (1 - reach.probe[1]) ** 1.5
    least = np.full((2, len(_TRIAL_FREQUENCIES)), np.inf)
    for time in (reach.start, 2 * reach.start):
        q = _TRIAL_FREQUENCIES / time
        w = 2 * np.sqrt(1j * q)  # the oscillator's complex frequency
        fading = np.exp(-w * time)
        sinh = -np.expm1(-2 * w * time)  # like the other terms, divided by exp(w t) / 2
        ends = (r_from**2 + r_to**2) * (w * (1 + fading**2) / (4 * sinh)).real
        ends -= r_from * r_to * (w * fading / sinh).real
        axis = ends.min(axis=(0, 1)) + (w * time + np.log(sinh / (2 * w * time))).real
        # Only the part of a receiver that lies within the wave's core on the axis sees it.
        axis += np.log1p(np.abs(w) * min(time, np.ptp(reach.probe) ** 2 / 16) / 2)
        wall = _AIRY * (2 * q) ** (2 / 3) * time + _AIRY_FLANK * np.sqrt(2 * q) * flanks
        least = np.minimum(least, [axis, np.minimum(wall, q**2 * time / TAYLOR)])
    return least


def frequencies_for(
    reach: Reach, peclet: float, margin: float, fastest: float, smooth_width: float
) -> tuple[float, int]:
    """Return the spacing and the number of frequencies that resolve mean speeds up to `fastest`.

    `margin` is how far the profiles and axial diffusion reach beyond where the flow goes.
    `smooth_width` is the release's width along the tube if it is a raised cosine, and else 0.
    Both results are rounded, so that nearby Peclet numbers share a table.
    """
    period = reach.speeds[1] - reach.speeds[0] + 2 * margin / (peclet * reach.start)
    spacing = 2.0 ** (math.floor(3 * math.log2(2 * math.pi / period)) / 3)
    diffusion = (_TRIAL_FREQUENCIES / peclet) ** 2 / (2 * reach.start)
    # The part of a raised cosine's spectrum beyond so many cycles falls as their inverse square.
    cycles = _TRIAL_FREQUENCIES * smooth_width / (2 * math.pi * peclet * 2 * reach.start)
    damped = _dephasing(reach) + diffusion + np.log1p(cycles**2) >= reach.depth
    for_front, for_rest = _TRIAL_FREQUENCIES[np.argmax(damped, axis=1)]
    if (behind := reach.speeds[1] - fastest) > 0:  # the sharp front has passed the receiver
        sheared = math.sqrt(_SWEPT * reach.depth / (reach.start * behind))
        for_front = min(for_front, _RINGING * reach.depth / behind + 2 * sheared)
    return spacing, next_size(max(1.45 * max(for_front, for_rest) / spacing, 6))
