"""The engine for a tube so long that one solution exp(mu z) carries the whole signal.

It is used where the wall takes part. A table then serves only one set of values, and this engine is
several times cheaper.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from mcident._types import Array
from mcident.channel.engines.engine import Engine, in_seconds
from mcident.channel.engines.laplace.roots import resistance, slowest_root
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.numerics.splines import even_knots
from mcident.channel.physics import reach
from mcident.channel.physics.across import project
from mcident.channel.physics.link import Link
from mcident.channel.physics.path import Path

_MAX_FREQUENCIES = 3000
# The decay rates of the slowest radial and angular modes: the first roots of J0' and J1', squared.
_RADIAL_MIXING = 14.68
_ANGULAR_MIXING = 3.39


@dataclass(frozen=True)
class Laplace:
    """An engine for long open tubes. Other paths go to `otherwise`."""

    tolerance: float
    otherwise: Engine

    def pulse(self, path: Path, until: float, slopes: bool) -> Pulse:
        """Return the path's pulse, as `Engine.pulse` does. It has no derivatives."""
        link = path.link
        depth = reach.depth_for(self.tolerance)
        arrival = reach.support(replace(link, wall=None), depth)[0]
        # The cross-section has evened out by so many e-folds when the first particles arrive.
        mixing = arrival * (_RADIAL_MIXING if link.axisymmetric else _ANGULAR_MIXING)
        if link.stirring or mixing <= depth - 2 or reach.ends_matter(link, self.tolerance):
            return self.otherwise.pulse(path, until, slopes)
        first, last = reach.support(link, depth)
        span = min(last, max(until / path.clock, 1.5 * first)) - first
        count = _frequency_count(link, arrival, span, depth)
        while count <= _MAX_FREQUENCIES:
            times, response, error = _invert(link, first, span, count, depth)
            if error < self.tolerance / 10:
                error += math.exp(-depth) + math.exp(-mixing) / 10
                return in_seconds(path, times, response[:, None], even_knots(len(times)), error)
            count = 3 * count // 2
        return self.otherwise.pulse(path, until, slopes)


def _frequency_count(link: Link, arrival: float, span: float, depth: float) -> int:
    """Return the number of terms after which a Gaussian front's spectrum is below exp(-depth)."""
    mean_speed = link.extent / link.transit
    highest = math.sqrt(2 * depth) * mean_speed / link.sharpness(arrival)
    return 8 * math.ceil(highest * span / np.pi / 8) + 8


def _invert(
    link: Link, first: float, span: float, count: int, depth: float
) -> tuple[Array, Array, float]:
    """Return times from `first` on, the response, and its error as a share of its peak.

    The Bromwich integral is summed as a Fourier series of `count` terms with the period 2 × `span`.
    """
    basis = link.basis(0, 4 if depth <= 10 else 6)
    s = (depth + 2j * np.pi * np.arange(count)) / (2 * span)
    flow = link.peclet * basis.flow[0]
    mu, shape = slowest_root(resistance(link, basis, s)[0], flow, link.extent)
    # The solution's amplitude is the residue of (F + mu Pe V - mu²)^-1 at its root.
    residue = shape @ project(link.source, basis)[0]
    residue /= ((shape @ flow - 2 * mu[:, None] * shape) * shape).sum(1)
    spectrum = np.zeros(count, complex)
    for one in link.slices(float(np.abs(mu).max()), depth):
        seen = (shape @ project(one.probe, basis)[0]) * one.end.exponential_mean(mu)
        spectrum += seen * np.exp(mu * one.gap + s * first)
    spectrum *= residue * link.start.exponential_mean(mu)
    ages = np.linspace(0, span, 2 * count + 1)
    damped = fft.irfft(spectrum, 4 * count)[: len(ages)] * (2 * count / span)
    response = damped * np.exp(s[0].real * ages)
    left_out = 4 * abs(spectrum[-1]) / span * math.exp(depth / 2)
    return first + ages, response, float(left_out / (np.abs(response).max() + 1e-300))
