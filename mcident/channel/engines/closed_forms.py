"""The engine of the closed forms that hold at the two extremes of alpha, in an open tube."""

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
from mcident.channel.physics.link import Link, clock_of, link_to
from mcident.channel.physics.shapes import AxialProfile, CrossProfile
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.rig import Receiver

Form = Literal["flow-dominant", "dispersive"]

_RINGS = 200
_MAX_KNOTS = 3000


def _bump(x: Array) -> Array:
    return np.asarray((1 + np.cos(2 * np.pi * x)) * (np.abs(x) < 0.5))


def _density(across: CrossProfile, r: Array, phi: Array) -> Array:
    """Up to a constant factor."""
    if across.kind == "bump":
        turn = (phi + np.pi) % (2 * np.pi) - np.pi
        return np.asarray(_bump((r - across.r) / across.size) * _bump(turn / across.arc))
    return np.asarray((1 - r**2) ** across.size + 0 * phi)


def _streamlines(link: Link) -> tuple[Array, Array, Array]:
    """Rings by their inner and outer radius, and the overlap of release and receiver in each."""
    source, probe = link.source, link.probe
    r, phi = (np.arange(400)[:, None] + 0.5) / 400, 2 * np.pi * (np.arange(360) + 0.5) / 360
    total = 2 * (_density(source, r, phi) * r).mean()
    if probe.kind == "point":
        at = np.array([probe.r])
        return at, at, _density(source, at, np.array([link.angle])) / total
    if probe.kind == "square":
        x, y = np.meshgrid(*2 * [probe.size * ((np.arange(120) + 0.5) / 120 - 0.5)])
        r, phi = np.hypot(probe.r + x, y).ravel(), np.arctan2(y, probe.r + x).ravel()
        r, phi = r[r < 1], phi[r < 1]
        mass, edges = np.histogram(r, 40, weights=_density(source, r, phi + link.angle))
        return edges[:-1], edges[1:], mass / len(r) / total
    edges = np.sqrt(np.linspace(0, 1, _RINGS + 1))
    r = np.sqrt((edges[1:] ** 2 + edges[:-1] ** 2) / 2)
    mass = _density(source, r[:, None], phi).mean(axis=1)
    carried = 1 - r**2 if probe.kind == "flux" and not link.plug else 1.0
    return edges[:-1], edges[1:], mass / mass.sum() * carried


def _offsets(along: AxialProfile) -> tuple[Array, Array]:
    nodes, weights = gauss(24 if along.width else 1)
    return along.width * (nodes - 0.5), weights * (
        _bump(nodes - 0.5) if along.smooth and along.width else 1
    )


def _flow_dominant(link: Link, times: Array) -> Array:
    """Every particle keeps to its streamline."""
    reach_ = max(link.start.width + link.end.width, 1e-3 * link.extent) / 2
    x = np.linspace(-reach_, reach_, 801)
    u = np.clip(
        (x[:, None] - _offsets(link.end)[0]) / max(link.start.width, reach_ / 50), -0.5, 0.5
    )
    below = (u + 0.5 + np.sin(2 * np.pi * u) / (2 * np.pi)) @ _offsets(link.end)[1]
    if link.end.width > link.start.width:
        u = (x[:, None] - _offsets(link.start)[0]) / link.end.width
        below = np.clip(u + 0.5, 0, 1) @ _offsets(link.start)[1]
    inner, outer, mass = _streamlines(link)
    shear = 0.0 if link.plug else 1.0
    ahead = link.end.z - link.start.z
    near, far = (ahead - link.peclet * np.outer(times, 1 - shear * r**2) for r in (inner, outer))
    near, far = near - reach_ / 400, far + reach_ / 400
    return np.asarray((np.interp(far, x, below) - np.interp(near, x, below)) / (far - near) @ mass)


def _dispersive(link: Link, times: Array) -> Array:
    """Taylor and Aris: the mixed cloud moves at the mean speed and spreads with one coefficient."""
    mean = link.peclet * (1.0 if link.plug else 0.5)
    spreading = 1 + (0.0 if link.plug else mean**2 / 48)
    offsets, weights = _offsets(link.start)
    x = link.end.z - link.start.z - mean * times[:, None] - offsets
    scale = np.sqrt(4 * spreading * times[:, None] + (link.start.width / 100) ** 2)
    half = np.maximum(link.end.width / 2, 1e-4 * scale)
    share = (special.erf((x + half) / scale) - special.erf((x - half) / scale)) / (4 * half)
    return np.asarray(share @ weights * (mean / link.peclet if link.probe.kind == "flux" else 1))


@lru_cache(maxsize=16)
def _carried(link: Link, octaves: int) -> tuple[Array, Array]:
    """The flow-dominant response at a Peclet number of 1; any other only scales its times."""
    width = max(link.start.width, link.end.width, 1e-3 * link.extent)
    times = _knots(max(link.gap, width * 1e-3), link.extent * 2.0**octaves, width / link.extent)
    return times, _flow_dominant(link, times)


def _knots(first: float, last: float, sharpness: float) -> Array:
    last = max(last, 2 * first)
    count = math.log(last / first) / min(sharpness / 25, 0.02)
    return np.geomspace(first, last, int(np.clip(count, 16, _MAX_KNOTS)))


def _impulse(form: Form, link: Link, horizon: float) -> tuple[Array, Array]:
    """Times and the response, in the units of the tables."""
    peclet, extent = link.peclet, link.extent
    if form == "flow-dominant":
        octaves = math.ceil(math.log2(max(horizon * peclet / extent, 1.0)))
        times, response = _carried(replace(link, peclet=1.0), octaves)
        return times / peclet, response
    first = min(reach.support(link, 12)[0], link.gap**2 / (48 + peclet**2 / 4))
    first = max(first / 4, 1e-4 * min(extent / peclet, extent**2))
    spread = math.sqrt(0.02 * peclet / extent + 4 / peclet / extent)
    times = _knots(
        first, horizon, max(link.start.width / extent, link.end.width / extent, 1e-3, spread)
    )
    return times, _dispersive(link, times)


@dataclass(frozen=True)
class ClosedForm:
    form: Form

    def pulse(self, tube: Experiment, receiver: Receiver, until: float, slopes: bool) -> Pulse:
        link = link_to(tube, receiver)
        if link.wall:
            raise InputError(
                "form: the closed forms hold for an inert wall only; remove one of them"
            )
        times, response = _impulse(self.form, link, until / clock_of(tube))
        return in_seconds(tube, receiver, link, times, response[:, None])
