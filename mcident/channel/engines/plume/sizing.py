"""How much of the tube, and how many modes, one octave of time needs.

A plume of age t is about sqrt(t) wide, and has no detail much finer than that. So a basis that
covers only its surroundings has about the same size at every age. `depth` is the number of
e-folds below the plume's own signal at which anything is left out.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mcident._types import Array
from mcident.channel.numerics.series import next_size
from mcident.channel.physics import reach
from mcident.channel.physics.across import CrossProfile
from mcident.channel.physics.patch import Patch

Range = tuple[float, float]

# The root mean square of a Brownian path over a time t exceeds this times sqrt(depth t) with a
# chance of exp(-depth): 4 / pi, from its largest Karhunen-Loeve term.
_MEAN_STRAY = 4 / math.pi
# Shear sweeps a wave through all radial wave numbers up to the highest, k, where it decays at
# the mean rate k² / 3.
_SWEPT = 3.0
_SWEPT_AT_WALL = 5.5  # where the streamline of a truncated basis decays more slowly
# The slowest decay of a wave q along the tube is q² / 192 by Taylor, and Re(0.51 (2 q)^(2/3)) in
# the layer at the wall, by the first root of the slope of Airy's function.
_TAYLOR = 192.0
_AIRY = 0.51
# A wave that starts at the distance d from the wall loses this times sqrt(2 q d³) on its way there.
_AIRY_FLANK = 0.47
# A rolled-off series rings for about this many radians from a sharp edge, for each e-fold.
_RINGING = 25.0
_TRIAL_FREQUENCIES = np.geomspace(1e-14, 1e9, 369)


@dataclass(frozen=True)
class Reach:
    """The paths that lead from a range of radii to one receiver within one octave of time.

    They stay within `patch`, and their mean speed, as a share of v0, within `speeds`.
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
        return 2.0**self.octave

    @property
    def radial_wave(self) -> float:
        """The highest wave number that the basis must hold."""
        return math.sqrt(_SWEPT * self.depth / self.start)


def cell_of(radii: Range, octave: int) -> Range:
    """These radii rounded outwards by a plume's width, so that nearby releases share a table."""
    step = 2.0 ** math.floor((octave + 2) / 2)
    if step >= 0.5:
        return 0.0, 1.0
    low = min(step * math.floor(radii[0] / step), 1 - step)
    high = step * math.ceil(radii[1] / step)
    return low, max(high, low + step)


def _speeds(source: Range, probe: Range, end: float, depth: float) -> Range:
    """Both ends of a path limit its mean r², and so does mixing."""
    stray = _MEAN_STRAY * math.sqrt(depth * end)
    nearest = max(max(source[0], probe[0]) - stray, 0.0)
    furthest = min(source[1], probe[1]) + stray
    slowest, fastest = reach.mean_speeds(end / 2, depth + 2)
    return max(1 - furthest**2 - 2 * end, slowest), min(1 - nearest**2, fastest)


@lru_cache(maxsize=8192)
def reach_of(
    source: Range, arc: float, probe: CrossProfile, octave: int, depth: float, plug: bool
) -> Reach | None:
    """For releases within these radii, up to `arc` to either side of their own angle.

    None if the receiver is out of their reach.
    """
    start = 2.0**octave
    stray = 2 * math.sqrt(depth * 2 * start)
    seen = probe.radii
    inner = max(source[0], seen[0])
    outer = min(source[1], seen[1])
    if inner - outer > stray:
        return None
    # A wall does no harm if a path would have to stray that far to touch it.
    low = max(inner - stray, (source[0] + seen[0] - stray) / 2)
    high = min(outer + stray, (source[1] + seen[1] + stray) / 2)
    low = min(low, max(source[0], inner - stray))
    high = max(high, min(source[1], outer + stray))
    within = math.sqrt(max(source[0], low) * max(seen[0], low, 0.0))
    turn = 2 * math.asin(stray / (2 * within)) if stray < 2 * within else math.pi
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
    """The e-folds by which shear damps each trial frequency of the mean speed, shape (2, trials).

    The first row is for the paths that escape it towards the axis, by Mehler's kernel. The second
    is for those that escape it at the wall, or by mixing.
    """
    if reach.plug:
        return np.zeros((2, len(_TRIAL_FREQUENCIES)))
    patch = reach.patch
    source, probe = np.clip([reach.source, reach.probe], patch.low, patch.high)
    a = np.linspace(source[0], source[1], 3)[:, None, None]
    b = np.linspace(probe[0], probe[1], 9)[:, None]
    flanks = (1 - reach.source[1]) ** 1.5 + (1 - reach.probe[1]) ** 1.5
    least = np.full((2, len(_TRIAL_FREQUENCIES)), np.inf)
    for time in (reach.start, 2 * reach.start):
        q = _TRIAL_FREQUENCIES / time
        w = 2 * np.sqrt(1j * q)
        fading = np.exp(-w * time)
        sinh = -np.expm1(-2 * w * time)  # over exp(w t) / 2, like the other terms
        ends = (a * a + b * b) * (w * (1 + fading**2) / (4 * sinh)).real
        ends -= a * b * (w * fading / sinh).real
        axis = ends.min(axis=(0, 1)) + (w * time + np.log(sinh / (2 * w * time))).real
        # Only the part of a receiver that lies within the wave's core on the axis sees it.
        axis += np.log1p(np.abs(w) * min(time, np.ptp(reach.probe) ** 2 / 16) / 2)
        wall = _AIRY * (2 * q) ** (2 / 3) * time + _AIRY_FLANK * np.sqrt(2 * q) * flanks
        least = np.minimum(least, [axis, np.minimum(wall, q**2 * time / _TAYLOR)])
    return least


def frequencies_for(
    reach: Reach, peclet: float, margin: float, fastest: float, smooth_width: float
) -> tuple[float, int]:
    """The spacing and the number of the frequencies that resolve mean speeds up to `fastest`.

    `margin` is how far the shapes and diffusion along the tube reach beyond where the flow goes.
    `smooth_width` is the release's width along the tube if it is a raised cosine, else 0.
    Both results are rounded, so that nearby Peclet numbers share a table.
    """
    period = reach.speeds[1] - reach.speeds[0] + 2 * margin / (peclet * reach.start)
    spacing = 2.0 ** (math.floor(3 * math.log2(2 * math.pi / period)) / 3)
    diffusion = (_TRIAL_FREQUENCIES / peclet) ** 2 / (2 * reach.start)
    # What a raised cosine holds beyond so many cycles in its width falls as their square.
    cycles = _TRIAL_FREQUENCIES * smooth_width / (2 * math.pi * peclet * 2 * reach.start)
    damped = _dephasing(reach) + diffusion + np.log1p(cycles**2) >= reach.depth
    for_front, for_rest = _TRIAL_FREQUENCIES[np.argmax(damped, axis=1)]
    if (behind := reach.speeds[1] - fastest) > 0:  # the sharp front has passed the receiver
        sheared = math.sqrt(_SWEPT * reach.depth / (reach.start * behind))
        for_front = min(for_front, _RINGING * reach.depth / behind + 2 * sheared)
    return spacing, next_size(max(1.45 * max(for_front, for_rest) / spacing, 6))
