"""What absorbing ends take from the open tube's response.

The correction is the combination of the solutions exp(mu z) that cancels the open tube's field
at both ends. It is exact in z, so neither the tube's length nor the thin layer at the outlet costs
anything, and nothing re-enters.
"""

from dataclasses import dataclass

import numpy as np

from mcident._types import Array
from mcident.channel.engines.laplace.roots import all_roots, resistance
from mcident.channel.numerics.series import taper
from mcident.channel.physics.across import Bump, project
from mcident.channel.physics.along import AxialProfile
from mcident.channel.physics.link import BY_PECLET, BY_PHI, BY_R, BY_Z, VALUE, Link


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


@dataclass
class _Modes:
    """Axial modes exp(mu z): the first M decay downstream, the other M upstream."""

    link: Link
    mu: Array
    vectors: Array

    def __post_init__(self) -> None:
        self.roots = self.mu.shape[-1] // 2
        self.down = np.arange(2 * self.roots) < self.roots
        self.sign = np.where(self.down, 1.0, -1.0)
        self.rate = self.mu * self.sign
        self.length = self.link.length or 0.0

    def mean(self, along: AxialProfile, from_inlet: Array) -> tuple[Array, Array]:
        """The mean over a profile of each mode's decay from one end, and its derivative by mu."""
        clearance = np.where(from_inlet, along.z, self.length - along.z) - along.width / 2
        value, slope = along.transform(self.rate)
        decay = np.exp(self.rate * np.maximum(clearance, 0))
        return decay * value, self.sign * decay * (slope + clearance * value)

    def at_ends(self, shapes: Array, inlet: Array, outlet: Array) -> Array:
        return np.concatenate([shapes * inlet[..., None, :], shapes * outlet[..., None, :]], -2)


def transfer(link: Link, orders: int, roots: int, s: Array, derivatives: bool) -> Array:
    """The correction at Laplace variables s, for each order; shape (1 or 4, orders + 1, s)."""
    basis = link.basis(orders, roots)
    source = project(link.source, basis)[:, None, :]
    probe = project(link.probe, basis)[:, None, None, :]
    flow = link.peclet * basis.flow[:, None]
    modes = _Modes(link, *all_roots(resistance(link, basis, s), flow))
    down = modes.down
    shapes = modes.vectors[..., :roots, :]
    jump = np.linalg.inv(modes.vectors)[..., roots:]
    emitted = _apply(jump, source)
    leaving, leaving_slope = modes.mean(link.start, ~down)
    seen, seen_slope = modes.mean(link.end, down)
    across = np.exp(modes.rate * modes.length)
    inlet = np.where(down, 1, across)
    outlet = np.where(down, across, 1)
    undo = np.linalg.inv(modes.at_ends(shapes, inlet, outlet))
    to_ends = modes.at_ends(shapes, -1.0 * ~down, 1.0 * down)
    heard = (probe @ shapes)[..., 0, :]

    def read(at_ends: Array) -> Array:
        return np.asarray((heard * seen * _apply(undo, at_ends)).sum(-1))

    arriving = _apply(to_ends, emitted * leaving)
    if not derivatives:
        return read(arriving)[None]
    # First-order perturbation of the eigenvalues and eigenvectors with log Pe.
    coupling = jump @ flow @ modes.vectors[..., roots:, :]
    d_mu = np.diagonal(coupling, axis1=-2, axis2=-1)
    eye = np.eye(2 * roots)
    mixing = coupling * (1 - eye) / (modes.mu[..., None, :] - modes.mu[..., None] + eye)
    d_shapes = shapes @ mixing
    d_across = across * modes.length * modes.sign * d_mu
    d_system = modes.at_ends(d_shapes, inlet, outlet)
    d_system += modes.at_ends(shapes, d_across * ~down, d_across * down)
    d_arriving = _apply(modes.at_ends(d_shapes, -1.0 * ~down, 1.0 * down), emitted * leaving)
    d_arriving += _apply(
        to_ends, emitted * leaving_slope * d_mu - _apply(mixing, emitted) * leaving
    )
    strength = _apply(undo, arriving)
    d_heard = (probe @ d_shapes)[..., 0, :] * seen + heard * seen_slope * d_mu
    result = np.zeros((4, orders + 1, len(s)), complex)
    result[VALUE] = read(arriving)
    result[BY_PECLET] = read(d_arriving - _apply(d_system, strength)) + (d_heard * strength).sum(-1)
    result[BY_Z] = read(_apply(to_ends, -modes.mu * emitted * leaving))
    if isinstance(link.source, Bump):
        slope = project(link.source, basis, True)[:, None, :]
        result[BY_R] = read(_apply(to_ends, _apply(jump, slope) * leaving))
    return result


def _invert(
    link: Link, sizes: tuple[int, int, int], times: Array, depth: float, derivatives: bool
) -> tuple[Array, Array]:
    """The correction by order, and with fewer frequencies; shapes (1 or 4, orders + 1, times).

    The Bromwich integral is summed as a tapered Fourier series for each two octaves of time.
    """
    orders, roots, count = sizes
    full = np.empty((4 if derivatives else 1, orders + 1, len(times)))
    rough = np.empty_like(full)
    window = (np.log2(times[-1] / times) / 2 - 1e-9).astype(int)
    for number in np.unique(window):
        chosen = window == number
        period = 2.5 * times[chosen][-1]
        s = (depth + 2j * np.pi * np.arange(count)) / period
        spectrum = transfer(link, orders, roots, s, derivatives) * (2 / period)
        waves = np.exp(np.outer(s, times[chosen]))
        full[..., chosen] = (spectrum * taper(count) @ waves).real
        rough[..., chosen] = (spectrum * taper(count, 0.7) @ waves).real
    return full, rough


def correction(
    link: Link, sizes: tuple[int, int, int], times: Array, depth: float, derivatives: bool = False
) -> Array:
    """The change to the open tube's response, in the same columns as that response."""
    by_order = _invert(link, sizes, times, depth, derivatives)[0]
    angular, turning = link.angular_weights(sizes[0])
    result: Array = (angular @ by_order).T
    return np.insert(result, BY_PHI, turning @ by_order[VALUE], 1) if derivatives else result


def diagnose(
    link: Link, sizes: tuple[int, int, int], times: Array, depth: float, fewer_orders: int
) -> tuple[Array, Array, Array]:
    """The correction, and what its top frequencies and its top orders add."""
    full, rough = _invert(link, sizes, times, depth, False)
    angular = link.angular_weights(sizes[0])[0]
    top = np.where(np.arange(sizes[0] + 1) > fewer_orders, 2.0, 0.0)
    return angular @ full[0], angular @ (full - rough)[0], top @ full[0]
