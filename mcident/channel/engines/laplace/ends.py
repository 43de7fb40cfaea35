"""The correction that absorbing ends make to the response of an open tube.

In the Laplace domain it is the combination of the solutions exp(mu z) that cancels the open tube's
field at both ends. It is exact in z, so neither the tube's length nor the thin boundary layer at
the outlet costs anything.
"""

from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.channel.engines.laplace.roots import all_roots, resistance
from mcident.channel.numerics.series import COARSER_TAPER, Truncated, taper
from mcident.channel.physics.across import Bump, project
from mcident.channel.physics.along import AxialProfile
from mcident.channel.physics.link import BY_PECLET, BY_PHI, BY_R, BY_Z, VALUE, Link

_WINDOW_OCTAVES = 2  # the span of time that one Fourier series inverts
_PERIOD = 2.5  # of that series, in units of the window's last time


class EndSizes(NamedTuple):
    """The highest angular order, the number of radial modes, and the number of values of s."""

    orders: int
    roots: int
    waves: int


def _apply(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix of a stack with its own vector."""
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def _at_ends(shapes: Array, inlet: Array, outlet: Array) -> Array:
    """Return the matrix that maps the solutions' amplitudes to the field at inlet and outlet.

    `inlet` and `outlet` are the factors that each solution has there.
    """
    return np.concatenate([shapes * inlet[..., None, :], shapes * outlet[..., None, :]], -2)


class _Correction:
    """The correction of one link, for each angular order and each s.

    There are 2 M solutions. The first M decay downstream, and the others upstream. Each has the
    size 1 where it sets out, so that nothing can overflow.
    """

    def __init__(self, link: Link, orders: int, roots: int, s: Array) -> None:
        basis = link.basis(orders, roots)
        self._length = link.length or 0.0
        self._flow = link.peclet * basis.flow[:, None]
        self._mu, vectors = all_roots(resistance(link, basis, s), self._flow)
        self._shapes = vectors[..., :roots, :]
        self._gradients = vectors[..., roots:, :]
        self._down = np.arange(2 * roots) < roots
        self._direction = np.where(self._down, 1.0, -1.0)

        # A source is a jump of dc/dz, which this matrix splits into the solutions.
        self._split = np.linalg.inv(vectors)[..., roots:]
        self._emitted = _apply(self._split, project(link.source, basis)[:, None, :])
        # What the release emits runs to the end ahead of it. The correction comes back from there.
        self._leaving, self._leaving_slope = self._decay(link.start, from_inlet=~self._down)
        self._seen, self._seen_slope = self._decay(link.end, from_inlet=self._down)
        self._probe = project(link.probe, basis)[:, None, None, :]
        self._readings = (self._probe @ self._shapes)[..., 0, :]

        self._whole_way = np.exp(self._mu * self._direction * self._length)
        self._to_cancel = self._open_field_at_ends(self._shapes)
        self._cancel = np.linalg.inv(self._correction_at_ends(self._shapes))

    def _decay(self, along: AxialProfile, from_inlet: Array) -> tuple[Array, Array]:
        """Return each solution's mean decay between a profile and an end, and its slope by mu."""
        rate = self._mu * self._direction
        clearance = np.where(from_inlet, along.z, self._length - along.z) - along.width / 2
        mean, slope = along.transform(rate)
        decay = np.exp(rate * np.maximum(clearance, 0))
        return decay * mean, self._direction * decay * (slope + clearance * mean)

    def _open_field_at_ends(self, shapes: Array) -> Array:
        """Return the matrix from the arriving solutions to minus the open tube's field there."""
        return _at_ends(shapes, -1.0 * ~self._down, 1.0 * self._down)

    def _correction_at_ends(self, shapes: Array) -> Array:
        """Return the matrix from the amplitudes of the correction to its field at the ends."""
        inlet = np.where(self._down, 1, self._whole_way)
        outlet = np.where(self._down, self._whole_way, 1)
        return _at_ends(shapes, inlet, outlet)

    def _reading(self, at_ends: Array) -> Array:
        """Return what the receiver reads of the correction that has this field at the ends."""
        return np.asarray((self._readings * self._seen * _apply(self._cancel, at_ends)).sum(-1))

    def _of_emission(self, emitted: Array) -> Array:
        return self._reading(_apply(self._to_cancel, emitted * self._leaving))

    def value(self) -> Array:
        """Return the correction, shape (orders + 1, s)."""
        return self._of_emission(self._emitted)

    def by_z(self) -> Array:
        """Return its derivative by the release's z."""
        return self._of_emission(-self._mu * self._emitted)

    def of_source(self, means: Array) -> Array:
        """Return the correction for another release, which has these means of the modes."""
        return self._of_emission(_apply(self._split, means[:, None, :]))

    def by_log_peclet(self) -> Array:
        """Return its derivative by log Pe, by first-order perturbation of the eigenvalue problem.

        Each name with the prefix d_ is the derivative of the quantity that it names.
        """
        mu = self._mu
        down = self._down
        coupling = self._split @ self._flow @ self._gradients
        d_mu = np.diagonal(coupling, axis1=-2, axis2=-1)
        identity = np.eye(len(down))
        mixing = coupling * (1 - identity) / (mu[..., None, :] - mu[..., None] + identity)
        d_shapes = self._shapes @ mixing
        d_emitted = -_apply(mixing, self._emitted)

        arriving = self._emitted * self._leaving
        d_arriving = d_emitted * self._leaving + self._emitted * self._leaving_slope * d_mu
        d_at_ends = _apply(self._open_field_at_ends(d_shapes), arriving)
        d_at_ends += _apply(self._to_cancel, d_arriving)

        d_whole_way = self._whole_way * self._length * self._direction * d_mu
        d_system = self._correction_at_ends(d_shapes)
        d_system += _at_ends(self._shapes, d_whole_way * ~down, d_whole_way * down)
        amplitudes = _apply(self._cancel, _apply(self._to_cancel, arriving))

        d_readings = (self._probe @ d_shapes)[..., 0, :] * self._seen
        d_readings += self._readings * self._seen_slope * d_mu
        through_amplitudes = self._reading(d_at_ends - _apply(d_system, amplitudes))
        return np.asarray(through_amplitudes + (d_readings * amplitudes).sum(-1))


def transfer(link: Link, orders: int, roots: int, s: Array, derivatives: bool) -> Array:
    """Return the Laplace transform of the correction for each order, shape (1, orders + 1, s).

    With `derivatives`, the first axis holds the columns of `physics.link` up to `BY_R`.
    """
    correction = _Correction(link, orders, roots, s)
    if not derivatives:
        return correction.value()[None]
    result = np.zeros((BY_R + 1, orders + 1, len(s)), complex)
    result[VALUE] = correction.value()
    result[BY_PECLET] = correction.by_log_peclet()
    result[BY_Z] = correction.by_z()
    if isinstance(link.source, Bump):
        result[BY_R] = correction.of_source(project(link.source, link.basis(orders, roots), True))
    return result


def _invert(
    link: Link, sizes: EndSizes, times: Array, depth: float, derivatives: bool
) -> tuple[Array, Array]:
    """Return `transfer` with times in place of s, and the same from fewer values of s.

    The Bromwich integral is summed as a tapered Fourier series, in windows of time.
    """
    full = np.empty((BY_R + 1 if derivatives else 1, sizes.orders + 1, len(times)))
    coarser = np.empty_like(full)
    window = (np.log2(times[-1] / times) / _WINDOW_OCTAVES - 1e-9).astype(int)
    for number in np.unique(window):
        chosen = window == number
        period = _PERIOD * times[chosen][-1]
        s = (depth + 2j * np.pi * np.arange(sizes.waves)) / period
        spectrum = transfer(link, sizes.orders, sizes.roots, s, derivatives) * (2 / period)
        waves = np.exp(np.outer(s, times[chosen]))
        full[..., chosen] = (spectrum * taper(sizes.waves) @ waves).real
        coarser[..., chosen] = (spectrum * taper(sizes.waves, COARSER_TAPER) @ waves).real
    return full, coarser


def correction(
    link: Link, sizes: EndSizes, times: Array, depth: float, derivatives: bool = False
) -> Array:
    """Return what the ends add to the open tube's response at these times, in the same columns."""
    by_order = _invert(link, sizes, times, depth, derivatives)[0]
    angular, turning = link.angular_weights(sizes.orders)
    result: Array = (angular @ by_order).T
    return np.insert(result, BY_PHI, turning @ by_order[VALUE], 1) if derivatives else result


def diagnose(
    link: Link, sizes: EndSizes, times: Array, depth: float, fewer_orders: int
) -> Truncated:
    """Return the correction with the contributions from which its truncation error is estimated.

    Those of the orders above `fewer_orders` are taken at the angle 0, where none of them cancel.
    """
    full, coarser = (series[VALUE] for series in _invert(link, sizes, times, depth, False))
    angular = link.angular_weights(sizes.orders)[0]
    top = np.where(np.arange(sizes.orders + 1) > fewer_orders, 2.0, 0.0)
    return Truncated(angular @ full, angular @ (full - coarser), top @ full)
