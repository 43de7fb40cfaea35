"""A point release's response within one octave of time, as a Fourier series in the mean speed.

A particle with the mean speed u (a share of v0) has been carried a distance Pe t u. The table holds
the characteristic function of u at the frequencies omega. With the wave numbers k = omega / (Pe t),
the response at the distance d is

    Re sum_omega spacing / (pi Pe t) exp(i k d - k² t) S(k) E(k) table(omega, t),

where S and E are the Fourier transforms of the axial profiles of the release and the receiver.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcident._types import Array
from mcident.channel.engines.plume.sizing import cell_of, frequencies_for, reach_of
from mcident.channel.engines.plume.table import OctaveKey, table
from mcident.channel.numerics.series import lagrange, next_size
from mcident.channel.physics.across import project
from mcident.channel.physics.link import (
    BY_PECLET,
    BY_PHI,
    BY_R,
    BY_Z,
    COLUMNS,
    VALUE,
    Link,
    order_weights,
)

LEAST_DENSITY = 8  # knots in an octave


@dataclass(frozen=True)
class Octave:
    """The times from `first` to `last`, within one octave, at which a link's particles arrive.

    `slices` are the links to the slices of the receiver. Only a sphere has several.
    """

    link: Link
    key: OctaveKey
    slices: list[Link]
    first: float
    last: float

    @property
    def density(self) -> int:
        """The number of knots in the octave with which a spline follows the highest frequency."""
        reach = self.key.reach
        radians_per_knot = 2.6 * math.exp((8 - reach.depth) / 9)
        speed_to_arrive = self.link.distance / (self.link.peclet * reach.start)
        # The phase omega d / (Pe t) turns fastest at the first time.
        radians = self.key.frequencies[-1] * speed_to_arrive * (reach.start / self.first) ** 2
        return next_size(max(radians / radians_per_knot, LEAST_DENSITY * reach.depth / 8))


def octave_of(link: Link, number: int, depth: float) -> Octave | None:
    """Return the octave that begins at the time 2^number, or None if nothing arrives in it."""
    cell = cell_of(link.source.radii, number)
    reach = reach_of(cell, link.source.half_angle, link.probe, number, depth, link.plug)
    if reach is None:
        return None
    start = reach.start
    end = 2 * start
    # The two profiles and axial diffusion reach this far beyond where the flow takes a particle.
    margin = (link.start.width + link.end.width) / 2 + 2 * math.sqrt(depth * end)
    slowest, fastest = (link.peclet * speed for speed in reach.speeds)
    first = max((link.distance - margin) / fastest, start)
    last = min((link.distance + margin) / slowest, end) if slowest else end
    if first >= last:
        return None
    fastest_seen = (link.distance + margin) / (link.peclet * start)
    smooth_width = link.start.width if link.start.smooth else 0.0
    spacing, count = frequencies_for(reach, link.peclet, margin, fastest_seen, smooth_width)
    slices = link.slices(spacing * count / (link.peclet * start), depth)
    key = OctaveKey(reach, tuple(one.probe for one in slices), spacing, count)
    return Octave(link, key, slices, first, last)


class OctaveSeries:
    """The Fourier series of an octave at some of its times, for a receiver at any angle."""

    def __init__(self, octave: Octave, times: Array) -> None:
        link = octave.link
        key = octave.key
        self._key = key
        self._source = link.source
        self._times = times
        self._travel = link.peclet * times
        waves = key.frequencies / self._travel[:, None]
        # These are the complex conjugates of the terms. Re(a b) is then a real dot product.
        terms = np.exp(waves * (-1j * link.distance - waves * times[:, None]))
        terms *= link.start.cosine_mean(waves) * (key.weights / (np.pi * self._travel[:, None]))
        each_slice = [one.end.cosine_mean(waves) * terms for one in octave.slices]
        self._terms = np.concatenate(each_slice, axis=1).view(float)
        self._within_octave = np.log2(times) - key.reach.octave
        self._interpolation = lagrange(key.nodes, self._within_octave)

    @cached_property
    def _interpolation_slopes(self) -> Array:
        """The weights of the table's nodes that give its derivative by log t."""
        return lagrange(self._key.nodes, self._within_octave, slope=True) / math.log(2)

    def _spectra(self, releases: Array) -> Array:
        """Return the table for releases with these modal amplitudes (releases, orders, roots).

        The shape is (releases, nodes, slices, frequencies).
        """
        entries = table(self._key)
        flat = entries.reshape(releases[0].size, -1).view(float)
        summed = releases.reshape(len(releases), -1) @ flat
        return np.asarray(summed.view(complex).reshape(len(releases), *entries.shape[2:]))

    def _sums(self, spectra: Array) -> Array:
        """Return the series of each spectrum at each node, shape (times, spectra, nodes)."""
        count, nodes = spectra.shape[:2]
        flat = spectra.reshape(count * nodes, -1).view(float)
        return np.asarray(self._terms @ flat.T).reshape(-1, count, nodes)

    def response(self, angle: float, slopes: bool) -> Array:
        """Return the response of a receiver at this angle from the release, shape (times, 1).

        With `slopes` it has the columns that `physics.link` names, except that `BY_PECLET` holds
        minus the derivative by log D, at a fixed speed and a fixed time in seconds.
        """
        key = self._key
        basis = key.basis
        weights, turning = order_weights(np.asarray(angle), key.reach.orders, basis.patch.fold)
        means = project(self._source, basis)
        release = means * weights[:, None]
        if not slopes:
            sums = self._sums(self._spectra(release[None]))
            return np.asarray(sums @ self._interpolation[:, :, None])[:, 0]

        by_r = project(self._source, basis, True) * weights[:, None]
        spectra = self._spectra(np.array([release, by_r, means * turning[:, None]]))
        # The derivatives by z and by axial diffusion multiply each term by -i k and by k².
        omega = key.frequencies
        along = np.array([spectra[0] * (-1j * omega), spectra[0] * omega**2])
        sums = self._sums(np.concatenate([spectra, along]))
        value, by_r, by_phi, by_z, curvature = (sums @ self._interpolation[:, :, None]).T[0]
        by_radial_diffusion = np.einsum("tn,tn->t", sums[:, 0], self._interpolation_slopes)

        result = np.empty((len(value), COLUMNS))
        result[:, VALUE] = value
        result[:, BY_PECLET] = curvature * self._times / self._travel**2 - by_radial_diffusion
        result[:, BY_Z] = by_z / self._travel
        result[:, BY_R] = by_r
        result[:, BY_PHI] = by_phi
        return result
