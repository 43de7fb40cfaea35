"""The engine of the two closed forms, which hold in an open tube at the extremes of alpha.

In the flow-dominant form every particle keeps to its streamline. In the dispersive form of Taylor
and Aris, the cloud has mixed across the tube, and is a Gaussian along it.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import numpy as np
from scipy import special

from mcident._types import Array
from mcident.channel.engines.engine import in_seconds
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.numerics.series import gauss
from mcident.channel.physics import reach
from mcident.channel.physics.across import Disc, Flux
from mcident.channel.physics.along import AxialProfile, raised_cosine
from mcident.channel.physics.link import TAYLOR, Link
from mcident.channel.physics.path import Path
from mcident.errors import InputError

Form = Literal["flow-dominant", "dispersive"]

_RINGS = 200  # rings of equal area, if both shapes cover the whole cross-section
# Otherwise the smaller shape has so many nodes along each direction, gathered into so many rings.
_NODES = 120
_BINS = 40
# The nodes over an axial profile. Against a rectangle, each one leaves a step in the response.
_SMOOTH_NODES = 24
_SHARP_NODES = 200
_MAX_KNOTS = 3000
_SLICES = (25.0, 7.0)  # the wave number and depth to which a sphere is resolved


def _streamlines(link: Link) -> tuple[Array, Array, Array]:
    """Return rings by their inner and outer radii, and the overlap in each.

    The overlap is the integral, over the ring, of the release's density times the receiver's.
    """
    probe = Disc() if link.plug and isinstance(link.probe, Flux) else link.probe
    if isinstance(link.source, Disc) and isinstance(probe, Disc):
        edges = np.sqrt(np.linspace(0, 1, _RINGS + 1))
        u = 1 - (np.arange(_RINGS) + 0.5) / _RINGS
        released = link.source.weight(u)
        return edges[:-1], edges[1:], released / released.sum() * probe.weight(u)
    # The smaller shape gives the nodes, at which the larger one is read.
    small, large = sorted((link.source, probe), key=lambda shape: shape.size * shape.half_angle)
    if not large.size * large.half_angle:
        raise InputError("form: without diffusion a point sees nothing of a point; widen one")
    r, phi, weights = small.nodes(_NODES)
    seen = (large.density(r, link.angle + phi) + large.density(r, link.angle - phi)) / 2
    if not np.ptp(r):
        return r[:1], r[:1], np.array([weights @ seen])
    overlap, edges = np.histogram(r, _BINS, weights=weights * seen)
    return edges[:-1], edges[1:], overlap


def _offsets(along: AxialProfile, count: int = _SMOOTH_NODES) -> tuple[Array, Array]:
    """Return the nodes of a quadrature over a profile, from its centre, and their weights."""
    if not along.width:
        return np.zeros(1), np.ones(1)
    nodes, weights = gauss(count)
    if along.smooth:
        weights = weights * raised_cosine(nodes - 0.5)
    return along.width * (nodes - 0.5), weights


def _share_below(link: Link, x: Array) -> Array:
    """Return the cumulative distribution of the offset between two random points.

    One is drawn from the release's axial profile and one from the receiver's, both centred on 0.
    """
    narrow, wide = sorted((link.start, link.end), key=lambda along: along.width)
    offsets, weights = _offsets(narrow, _SMOOTH_NODES if wide.smooth else _SHARP_NODES)
    u = np.clip((x[:, None] - offsets) / max(wide.width, x[-1] / 50), -0.5, 0.5)
    below = u + 0.5
    if wide.smooth:
        below += np.sin(2 * np.pi * u) / (2 * np.pi)
    return np.asarray(below @ weights)


def _flow_dominant(link: Link, times: Array) -> Array:
    """Return the response without diffusion, at these times.

    The particles of a ring lie evenly between the distances that its two edges have travelled.
    """
    half_width = max(link.start.width + link.end.width, 1e-3 * link.extent) / 2
    x = np.linspace(-half_width, half_width, 801)
    below = _share_below(link, x)
    inner, outer, overlap = _streamlines(link)
    shear = 0.0 if link.plug else 1.0
    step = x[1] - x[0]  # gives a ring without width a length to be averaged over
    near = link.distance - link.peclet * np.outer(times, 1 - shear * inner**2) - step
    far = link.distance - link.peclet * np.outer(times, 1 - shear * outer**2) + step
    seen = (np.interp(far, x, below) - np.interp(near, x, below)) / (far - near)
    return np.asarray(seen @ overlap)


def _dispersive(link: Link, times: Array) -> Array:
    """Return the response of a Gaussian cloud that moves at the mean speed, at these times.

    It spreads with the coefficient 1 + (mean speed)² / 48, in units of D.
    """
    mean = link.peclet * (1.0 if link.plug else 0.5)
    spreading = 1 + (0.0 if link.plug else link.peclet**2 / TAYLOR)
    offsets, weights = _offsets(link.start)
    x = link.distance - mean * times[:, None] - offsets
    scale = np.sqrt(4 * spreading * times[:, None] + (link.start.width / 100) ** 2)
    half = np.maximum(link.end.width / 2, 1e-4 * scale)
    share = (special.erf((x + half) / scale) - special.erf((x - half) / scale)) / (4 * half)
    carried = mean / link.peclet if isinstance(link.probe, Flux) else 1.0
    return np.asarray(share @ weights * carried)


@lru_cache(maxsize=16)
def _carried(link: Link, octaves: int) -> tuple[Array, Array]:
    """Return times and the flow-dominant response at a Peclet number of 1.

    Any other Peclet number only scales the times. They end `octaves` after the time of transit.
    """
    width = max(link.start.width, link.end.width, 1e-3 * link.extent)
    times = _knots(max(link.gap, width * 1e-3), link.extent * 2.0**octaves, width / link.extent)
    return times, np.sum([_flow_dominant(one, times) for one in link.slices(*_SLICES)], axis=0)


def _knots(first: float, last: float, relative_width: float) -> Array:
    """Return geometrically spaced times that resolve a pulse of this relative width."""
    last = max(last, 2 * first)
    count = math.log(last / first) / min(relative_width / 25, 0.02)
    return np.geomspace(first, last, int(np.clip(count, 16, _MAX_KNOTS)))


def _impulse(form: Form, link: Link, horizon: float) -> tuple[Array, Array]:
    """Return times up to the `horizon`, in units of R²/D, and the response at them."""
    peclet = link.peclet
    extent = link.extent
    if form == "flow-dominant":
        octaves = math.ceil(math.log2(max(horizon * peclet / extent, 1.0)))
        times, response = _carried(replace(link, peclet=1.0), octaves)
        return times / peclet, response
    first = min(reach.support(link, 12)[0], link.gap**2 / (48 + peclet**2 / 4))
    first = max(first / 4, 1e-4 * min(extent / peclet, extent**2))
    # The cloud's relative width on arrival comes from Taylor dispersion and from axial diffusion.
    spread = math.sqrt(0.02 * peclet / extent + 4 / peclet / extent)
    widest = max(link.start.width, link.end.width) / extent
    times = _knots(first, horizon, max(widest, spread, 1e-3))
    return times, _dispersive(link, times)


@dataclass(frozen=True)
class ClosedForm:
    """An engine that evaluates one of the closed forms."""

    form: Form

    def pulse(self, path: Path, until: float, slopes: bool) -> Pulse:
        """Return the path's pulse, as `Engine.pulse` does. It has no derivatives."""
        if path.link.wall:
            raise InputError(
                "form: the closed forms hold for an inert wall only; remove one of them"
            )
        times, response = _impulse(self.form, path.link, until / path.clock)
        return in_seconds(path, times, response[:, None])
