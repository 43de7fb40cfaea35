"""Bounds on where particles can be, and when, before anything is solved.

They are Chernoff bounds on the displacement z along the tube. For a tilt g of either sign,
E[exp(g z)] grows at the rate g² + lambda(g Pe), where lambda(q) is the top eigenvalue of -k² + q V.
So the chance of passing a distance x by the time t is at most exp((g² + lambda) t - g x), and the
best g gives the bound. Throughout, an event is ignored if its chance is below exp(-depth).
"""

import math
from functools import lru_cache

import numpy as np

from mcident._types import Array
from mcident.channel.physics.link import TAYLOR, Link
from mcident.channel.physics.radial import radial_basis

_TILT = np.logspace(-14, 10, 193)  # the values of g Pe among which the best bound is sought


@lru_cache(maxsize=2)
def _top_eigenvalues(plug: bool) -> tuple[Array, Array]:
    """Return lambda at `_TILT`, and at minus `_TILT`."""
    if plug:
        return _TILT, -_TILT
    basis = radial_basis(0, 16)
    middle = (_TILT > 1e-2) & (_TILT < 2e3)
    tops = []
    # Weak tilts give Taylor dispersion. A strong one confines the eigenfunction to a Gaussian on
    # the axis if it points downstream, and to an Airy layer at the wall if it points upstream.
    for sign, far in ((1, _TILT - 2 * np.sqrt(_TILT)), (-1, -((2 * _TILT) ** (2 / 3)))):
        top = np.where(_TILT < 1, sign * _TILT / 2 + _TILT**2 / TAYLOR, far)
        blocks = sign * _TILT[middle, None, None] * basis.flow[0] - np.diag(basis.k2[0])
        top[middle] = np.linalg.eigvalsh(blocks)[:, -1]
        tops.append(top)
    return tops[0], tops[1]


def mean_speeds(time: float, depth: float) -> tuple[float, float]:
    """Return the range of a particle's mean speed over this time in laminar flow, over v0."""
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
    """Return the tilts g, and the growth rates of E[exp(g z)] and of E[exp(-g z)]."""
    tilt = _TILT / peclet
    down, up = _top_eigenvalues(plug)
    return tilt, tilt**2 + down, tilt**2 + up


def angle_of_chord(chord: float, radius: float) -> float:
    """Return the angle that a chord spans on a circle, or pi if it is longer than the diameter."""
    return 2 * math.asin(chord / (2 * radius)) if chord < 2 * radius else math.pi


def crossing(link: Link, until: float, depth: float) -> tuple[float, float, float]:
    """Return the least and greatest radius of any path until then, and half the angle they span.

    A path strays by x with a chance of exp(-x²/4t), and must go from the release to the receiver.
    """
    if link.stirring:  # the secondary flow carries particles everywhere
        return 0.0, 1.0, math.pi
    inner, outer = zip(link.source.radii, link.probe.radii, strict=True)
    stray = 2 * math.sqrt(depth * until)
    apart = max(max(inner) - min(outer), 0.0)
    longest = apart + stray  # the greatest radial distance that a path covers
    low = max(max(inner) - longest, (sum(inner) - longest) / 2)
    high = min(min(outer) + longest, (sum(outer) + longest) / 2)
    # The release repeats in every sector, and its copies must lie too far away to be seen.
    turn = angle_of_chord(stray, math.sqrt(math.prod(inner)))
    seen = link.source.half_angle + link.probe.half_angle + turn
    return low, high, (seen + min(abs(math.remainder(link.angle, math.tau)), seen)) / 2


def _streamlines(link: Link, first: float, last: float, depth: float) -> tuple[float, float]:
    """Return a narrower range of times, for a release or a receiver that is off the axis.

    Until they have diffused far, particles are limited to the speeds near both of these.
    """
    if link.plug or link.stirring or link.analytic or link.gap <= 0 or not 0 < first < last:
        return first, last
    inner, outer = zip(link.source.radii, link.probe.radii, strict=True)
    times = np.geomspace(first, min(last, 1 / depth), 64)
    stray = 2 * np.sqrt(depth * times)
    fastest = 1 - np.maximum(max(inner) - stray, 0) ** 2
    slowest = 1 - (min(outer) + stray) ** 2
    early = times[link.peclet * fastest * times + stray < link.gap]
    late = times[link.peclet * slowest * times - stray > link.span]
    first = early.max(initial=first)
    last = late.min(initial=last)
    return (first, last) if first < last else (last, first)


def support(link: Link, depth: float) -> tuple[float, float]:
    """Return the times outside which the response is below exp(-depth) of its scale."""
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
    """Return how far particles get against the flow before the time `until`."""
    tilt, _, up = _growth(peclet, plug)
    return float(np.min((depth + np.maximum(up, 0) * min(until, 1e100)) / tilt))


def upstream_rate(peclet: float, plug: bool) -> float:
    """Return the rate at which the chance of ever getting upstream falls with the distance."""
    return 1 / upstream_reach(peclet, plug, np.inf, 1.0)


def end_effect(link: Link) -> float:
    """Return a bound on the share of the signal that absorbing ends take away."""
    if link.length is None:
        return 0.0
    rate = -upstream_rate(link.peclet, link.plug)
    effect = 0.0
    for along in (link.start, link.end):
        clearance = max(min(along.z, link.length - along.z) - along.width / 2, 0.0)
        effect += np.exp(rate * clearance) * along.exponential_mean(np.array(rate))
    return float(effect)


def ends_matter(link: Link, tolerance: float) -> bool:
    """Return whether absorbing ends may change the signal by the tolerance.

    There is a margin, since what they take is a larger share of the signal at some times.
    """
    return end_effect(link) > tolerance / 30


def depth_for(tolerance: float) -> float:
    """Return the e-folds that suppress a signal to 5% of the tolerance."""
    return float(np.ceil(3 - np.log(tolerance)))


def period_for(link: Link, until: float, depth: float) -> float:
    """Return a period along the tube, round which neither the front nor the tail wraps."""
    behind = upstream_reach(link.peclet, link.plug, until, 2 * depth)
    return max(2.5 * link.extent, link.span + behind)
