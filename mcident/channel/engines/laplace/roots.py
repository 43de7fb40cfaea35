"""The solutions exp(mu z) at each s: (k² + s + wall + mu Pe V - mu²) shape = 0."""

import numpy as np

from mcident._types import Array
from mcident.channel.physics.link import Link
from mcident.channel.physics.radial import RadialBasis

# The last change in mu, times the distance. What is left is of the order of its square.
_SETTLED = 1e-3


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
    companion[..., roots:, :roots] = fixed
    companion[..., roots:, roots:] = flow
    mu, vectors = np.linalg.eig(companion)
    order = np.argsort(mu.real, axis=-1)
    return np.take_along_axis(mu, order, -1), np.take_along_axis(vectors, order[..., None, :], -1)


def _downstream(b: Array | float, c: Array) -> Array:
    """The root of mu² = b mu + c that decays downstream, without cancellation."""
    return np.asarray(-2 * c / (b + np.sqrt(b * b + 4 * c)))


def slowest_root(fixed: Array, flow: Array, distance: float) -> tuple[Array, Array]:
    """The root that reaches furthest downstream and its shape, for `fixed` of shape (s, M, M).

    Rayleigh's iteration from the evenly mixed state finds it for a fifth of the cost of all roots.
    """
    mu = _downstream(flow[0, 0], fixed[:, 0, 0])
    shape = np.ones(fixed.shape[:2], complex)
    identity, mu = np.eye(fixed.shape[1]), mu / (1 + np.abs(mu * flow[0, 0]) / 10)  # a mild start
    for _ in range(8):
        whole = fixed + mu[:, None, None] * (flow - mu[:, None, None] * identity)
        shape[:, 1:] = -np.linalg.solve(whole[:, 1:, 1:], whole[:, 1:, :1])[:, :, 0]
        pushed = (fixed @ shape[:, :, None])[:, :, 0]
        norm = (shape * shape).sum(1)
        before = mu
        mu = _downstream((shape @ flow * shape).sum(1) / norm, (pushed * shape).sum(1) / norm)
        unsettled = ~(np.abs(mu - before) * distance < _SETTLED)
        if not unsettled.any():
            return mu, shape
    every, vectors = all_roots(fixed[unsettled], flow)
    slowest = len(identity) - 1
    mu[unsettled] = every[:, slowest]
    shape[unsettled] = vectors[:, : slowest + 1, slowest]
    return mu, shape
