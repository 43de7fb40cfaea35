"""The solutions exp(mu z) at each s: (k² + s + wall + mu Pe V - mu²) shape = 0."""

import numpy as np

from mcident._types import Array
from mcident.channel.physics.link import Link
from mcident.channel.physics.radial import RadialBasis

_SETTLED = 1e-10  # the change in mu times the distance


def resistance(link: Link, basis: RadialBasis, s: Array) -> Array:
    """The part that does not depend on mu, shape (orders + 1, s, M, M)."""
    diagonal = basis.k2[:, None, :] + s[:, None] + (link.wall.decay if link.wall else 0.0)
    matrices = diagonal[..., None] * np.eye(basis.k2.shape[1])
    if link.wall:
        edge = basis.edge[:, None]
        matrices += link.wall.admittance(s)[:, None, None] * edge[..., None] * edge[..., None, :]
    return np.asarray(matrices)


def all_roots(fixed: Array, flow: Array) -> tuple[Array, Array]:
    """mu, and the vectors (shape, mu shape). The first M decay downstream, the slowest last."""
    roots = fixed.shape[-1]
    companion = np.zeros((*fixed.shape[:-2], 2 * roots, 2 * roots), complex)
    companion[..., :roots, roots:] = np.eye(roots)
    companion[..., roots:, :roots], companion[..., roots:, roots:] = fixed, flow
    mu, vectors = np.linalg.eig(companion)
    order = np.argsort(mu.real, axis=-1)
    return np.take_along_axis(mu, order, -1), np.take_along_axis(vectors, order[..., None, :], -1)


def slowest_root(fixed: Array, flow: Array, distance: float) -> tuple[Array, Array]:
    """The root that reaches furthest downstream and its shape, for `fixed` of shape (s, M, M).

    Rayleigh's iteration from the evenly mixed state finds it for a fifth of the cost of all roots.
    """
    mu, shape = np.zeros(len(fixed), complex), np.ones(fixed.shape[:2], complex)
    identity = np.eye(fixed.shape[1])
    for _ in range(8):
        whole = fixed + mu[:, None, None] * (flow - mu[:, None, None] * identity)
        shape[:, 1:] = -np.linalg.solve(whole[:, 1:, 1:], whole[:, 1:, :1])[:, :, 0]
        a, b = (shape * shape).sum(1), (shape @ flow * shape).sum(1)
        c = np.einsum("si,sij,sj->s", shape, fixed, shape)
        before, mu = mu, -2 * c / a / (b / a + np.sqrt((b / a) ** 2 + 4 * c / a))
        # The error of mu is the square of that of the shape.
        unsettled = ~(np.abs(mu - before) * distance < _SETTLED**0.5)
        if not unsettled.any():
            return mu, shape
    every, vectors = all_roots(fixed[unsettled], flow)
    slowest = len(identity) - 1
    mu[unsettled], shape[unsettled] = every[:, slowest], vectors[:, : slowest + 1, slowest]
    return mu, shape
