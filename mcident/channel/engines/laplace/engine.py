"""The engine for a tube so long that one root carries the signal.

A wall makes the tables serve one set of values only, and this is then several times cheaper.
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
from mcident.channel.physics.link import Link, clock_of, link_to
from mcident.channel.physics.shapes import project
from mcident.experiment.experiment import Experiment
from mcident.experiment.rig import Receiver

_MAX_FREQUENCIES = 3000
# The slowest decay of a radial and of an angular unevenness.
_RADIAL_MIXING, _ANGULAR_MIXING = 14.68, 3.39


@dataclass(frozen=True)
class Laplace:
    """It hands what it cannot serve to `otherwise`."""

    tolerance: float
    otherwise: Engine

    def pulse(self, tube: Experiment, receiver: Receiver, until: float, slopes: bool) -> Pulse:
        link, depth = link_to(tube, receiver), reach.depth_for(self.tolerance)
        arrival = reach.support(replace(link, wall=None), depth)[0]
        unmixed = arrival * (_RADIAL_MIXING if link.axisymmetric else _ANGULAR_MIXING)
        if unmixed > depth - 2 and not reach.ends_matter(link, self.tolerance):
            first, last = reach.support(link, depth)
            span = min(last, max(until / clock_of(tube), 1.5 * first)) - first
            # As if Gaussian, the front's spectrum falls by `depth` e-folds at this frequency.
            top = math.sqrt(2 * depth) * link.extent / link.transit / link.sharpness(arrival)
            count = 8 * math.ceil(top * span / np.pi / 8) + 8
            while count <= _MAX_FREQUENCIES:
                times, response, error = _invert(link, first, span, count, depth)
                if error < self.tolerance / 10:
                    error += math.exp(-depth) + math.exp(-unmixed) / 10
                    grid = even_knots(len(times))
                    return in_seconds(tube, receiver, link, times, response[:, None], grid, error)
                count = 3 * count // 2
        return self.otherwise.pulse(tube, receiver, until, slopes)


def _invert(
    link: Link, first: float, span: float, count: int, depth: float
) -> tuple[Array, Array, float]:
    """Times, the response and its error, from Bromwich's integral as a Fourier series."""
    basis = link.basis(0, 4 if depth <= 10 else 6)
    s, flow = (depth + 2j * np.pi * np.arange(count)) / (2 * span), link.peclet * basis.flow[0]
    mu, shape = slowest_root(resistance(link, basis, s)[0], flow, link.extent)
    residue = (shape @ project(link.source, basis)[0]) * (shape @ project(link.probe, basis)[0])
    residue /= ((shape @ flow - 2 * mu[:, None] * shape) * shape).sum(1)
    spectrum = residue * link.start.transform(mu)[0] * link.end.transform(mu)[0]
    spectrum *= np.exp(mu * link.gap + s * first)
    ages = np.linspace(0, span, 2 * count + 1)
    response = (
        fft.irfft(spectrum, 4 * count)[: len(ages)] * (2 * count / span) * np.exp(s[0].real * ages)
    )
    left_out = 4 * abs(spectrum[-1]) / span * math.exp(depth / 2)
    return first + ages, response, float(left_out / (np.abs(response).max() + 1e-300))
