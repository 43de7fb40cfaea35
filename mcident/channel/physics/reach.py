"""Where particles can be, and when, from Chernoff bounds on their axial displacement.

E[exp(g z)] grows at the rate g² + (top eigenvalue of -k² + g Pe V), for either sign of g. These
bounds tell the solver which times, period and ends matter, before anything is solved.
"""

import math
from functools import lru_cache

import numpy as np

from mcident._types import Array
from mcident.channel.physics.link import Link
from mcident.channel.physics.radial import radial_basis

_TILT = np.logspace(-14, 10, 193)  # g Pe


@lru_cache(maxsize=2)
def _top_eigenvalues(plug: bool) -> tuple[Array, Array]:
    """For the tilts downstream and upstream."""
    if plug:
        return _TILT, -_TILT
    basis = radial_basis(0, 16)
    middle = (_TILT > 1e-2) & (_TILT < 2e3)
    tops = []
    # Outside the middle: Taylor dispersion, then a Gaussian on the axis or an Airy layer.
    for sign, far in ((1, _TILT - 2 * np.sqrt(_TILT)), (-1, -((2 * _TILT) ** (2 / 3)))):
        top = np.where(_TILT < 1, sign * _TILT / 2 + _TILT**2 / 192, far)
        blocks = sign * _TILT[middle, None, None] * basis.flow[0] - np.diag(basis.k2[0])
        top[middle] = np.linalg.eigvalsh(blocks)[:, -1]
        tops.append(top)
    return tops[0], tops[1]


def mean_speeds(time: float, depth: float) -> tuple[float, float]:
    """The range of a particle's mean speed over this time in laminar flow, as a share of v0."""
    down, up = _top_eigenvalues(False)
    slowest = np.max(-(depth / time + up) / _TILT)
    fastest = np.min((depth / time + down) / _TILT)
    return max(float(slowest), 0.0), min(float(fastest), 1.0)


def tilted_growth(tilts: Array, plug: bool) -> Array:
    """Return a bound on the top eigenvalue of -k² + tilt V, for tilts g Pe of either sign."""
    down, up = _top_eigenvalues(plug)
    # The eigenvalue is convex in the tilt, so straight lines between its values lie above it.
    known = np.concatenate([-_TILT[::-1], _TILT])
    return np.asarray(np.interp(tilts, known, np.concatenate([up[::-1], down])))


def _growth(peclet: float, plug: bool) -> tuple[Array, Array, Array]:
    tilt = _TILT / peclet
    down, up = _top_eigenvalues(plug)
    return tilt, tilt**2 + down, tilt**2 + up


def angle_of_chord(chord: float, radius: float) -> float:
    """Return the angle that a chord spans on a circle, or pi if it is longer than the diameter."""
    return 2 * math.asin(chord / (2 * radius)) if chord < 2 * radius else math.pi


def crossing(link: Link, until: float, depth: float) -> tuple[float, float, float]:
    """The radii within which the paths stay until then, and half a sector that holds them.

    A path strays by x with a chance of exp(-x²/4t), and must go from the release to the receiver.
    """
    if link.stirring:  # the secondary flow carries particles everywhere
        return 0.0, 1.0, math.pi
    (a, b) = link.source.radii
    (c, d) = link.probe.radii
    stray = 2 * math.sqrt(depth * until)
    detour = stray + max(a - d, c - b, 0.0)
    low = max(max(a, c) - detour, (a + c - detour) / 2)
    high = min(min(b, d) + detour, (b + d + detour) / 2)
    # The release repeats in every sector, and its copies must lie too far away to be seen.
    turn = 2 * math.asin(stray / (2 * math.sqrt(a * c))) if stray**2 < 4 * a * c else math.pi
    seen = link.source.half_angle + link.probe.half_angle + turn
    return low, high, (seen + min(abs(math.remainder(link.angle, math.tau)), seen)) / 2


def _streamlines(link: Link, first: float, last: float, depth: float) -> tuple[float, float]:
    """Narrow the times by the speeds near a release or a receiver that is off the axis."""
    if link.plug or link.stirring or link.analytic or link.gap <= 0 or not 0 < first < last:
        return first, last
    (a, b) = link.source.radii
    (c, d) = link.probe.radii
    times = np.geomspace(first, min(last, 1 / depth), 64)
    stray = 2 * np.sqrt(depth * times)
    fastest = 1 - np.maximum(max(a, c) - stray, 0) ** 2
    slowest = 1 - (min(b, d) + stray) ** 2
    early = times[link.peclet * fastest * times + stray < link.gap]
    late = times[link.peclet * slowest * times - stray > link.span]
    first = early.max(initial=first)
    last = late.min(initial=last)
    return (first, last) if first < last else (last, first)


def support(link: Link, depth: float) -> tuple[float, float]:
    """The times outside which the response is below exp(-depth) of its scale."""
    tilt, down, up = _growth(link.peclet, link.plug)
    if link.span < 0:  # a receiver upstream sees little, so its scale is that much lower
        depth -= link.span * upstream_rate(link.peclet, link.plug)
        first = np.max((-link.span * tilt - depth) / tilt**2)
    else:
        first = np.max((link.gap * tilt - depth) / down)
    leaving = up < 0
    last = np.min((depth + tilt[leaving] * link.span) / -up[leaving], initial=np.inf)
    begin, end = _streamlines(link, max(float(first), 0.0), float(last), depth)
    if wall := link.wall:
        return begin + wall.delay(begin, depth, -1), end + wall.delay(end, depth, 1)
    return begin, end


def upstream_reach(peclet: float, plug: bool, until: float, depth: float) -> float:
    """How far particles get against the flow before `until`, but for a share exp(-depth)."""
    tilt, _, up = _growth(peclet, plug)
    return float(np.min((depth + np.maximum(up, 0) * min(until, 1e100)) / tilt))


def upstream_rate(peclet: float, plug: bool) -> float:
    """The chance of ever getting a distance x against the flow falls like exp(-rate x)."""
    return 1 / upstream_reach(peclet, plug, np.inf, 1.0)


def end_effect(link: Link) -> float:
    """A bound on the share of the signal that absorbing ends take away."""
    if link.length is None:
        return 0.0
    rate = -upstream_rate(link.peclet, link.plug)
    effect = 0.0
    for along in (link.start, link.end):
        clearance = max(min(along.z, link.length - along.z) - along.width / 2, 0.0)
        effect += np.exp(rate * clearance) * along.transform(np.array(rate))[0]
    return float(effect)


def ends_matter(link: Link, tolerance: float) -> bool:
    """With a margin, since what they take is a larger share of the signal at some times."""
    return end_effect(link) > tolerance / 30


def depth_for(tolerance: float) -> float:
    """The e-folds by which to suppress what wraps round a period, to 5% of the tolerance."""
    return float(np.ceil(3 - np.log(tolerance)))


def period_for(link: Link, until: float, depth: float) -> float:
    """A period for which neither the pulse's front nor its upstream tail wraps round."""
    behind = upstream_reach(link.peclet, link.plug, until, 2 * depth)
    return max(2.5 * link.extent, link.span + behind)
