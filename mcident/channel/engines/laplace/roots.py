"""The solutions shape × exp(mu z) of the transport equation in the Laplace domain.

At each value of s they solve the quadratic eigenvalue problem

    (F + mu Pe V - mu²) shape = 0,    F = k² + s + the wall's terms,

where V is the matrix of the flow profile. M radial modes give 2 M roots mu.
"""

import numpy as np

from mcident._types import Array
from mcident.channel.physics.link import Link
from mcident.channel.physics.radial import RadialBasis

# The iteration stops when the change of mu, times the distance, is below this. The error that is
# left is of the order of its square.
_SETTLED = 1e-3
_MAX_ITERATIONS = 8


def resistance(link: Link, basis: RadialBasis, s: Array) -> Array:
    """Return F, the part of the problem that does not hold mu, shape (orders + 1, s, M, M)."""
    diagonal = basis.k2[:, None, :] + s[:, None] + (link.wall.decay if link.wall else 0.0)
    matrices = diagonal[..., None] * np.eye(basis.k2.shape[1])
    if link.wall:
        edge = basis.edge[:, None]
        matrices += link.wall.admittance(s)[:, None, None] * edge[..., None] * edge[..., None, :]
    return np.asarray(matrices)


def all_roots(fixed: Array, flow: Array) -> tuple[Array, Array]:
    """Return all roots mu and their eigenvectors, for F = `fixed` and Pe V = `flow`.

    Each eigenvector is a column that holds the shape, and below it mu × shape. The roots are sorted
    by their real parts: the first M decay downstream, and the last of these decays most slowly.
    """
    size = fixed.shape[-1]
    companion = np.zeros((*fixed.shape[:-2], 2 * size, 2 * size), complex)
    companion[..., :size, size:] = np.eye(size)
    companion[..., size:, :size] = fixed
    companion[..., size:, size:] = flow
    mu, vectors = np.linalg.eig(companion)
    order = np.argsort(mu.real, axis=-1)
    return np.take_along_axis(mu, order, -1), np.take_along_axis(vectors, order[..., None, :], -1)


def _downstream_root(b: Array | float, c: Array) -> Array:
    """Return the root of mu² = b mu + c that decays downstream, in a form without cancellation."""
    return np.asarray(-2 * c / (b + np.sqrt(b * b + 4 * c)))


def slowest_root(fixed: Array, flow: Array, distance: float) -> tuple[Array, Array]:
    """Return the root that decays most slowly downstream, and its shape, at each s.

    `fixed` has the shape (s, M, M), and exp(mu distance) is what must be accurate. Rayleigh
    functional iteration from the evenly mixed state costs a fifth of `all_roots`. Where it does not
    settle, `all_roots` is used after all.
    """
    size = fixed.shape[1]
    identity = np.eye(size)
    mu = _downstream_root(flow[0, 0], fixed[:, 0, 0])
    mu /= 1 + np.abs(mu * flow[0, 0]) / 10  # too large a first guess could lead to another root
    shape = np.ones(fixed.shape[:2], complex)
    for _ in range(_MAX_ITERATIONS):
        # The shape has a flat mode of 1, and solves the equations of all other modes.
        whole = fixed + mu[:, None, None] * (flow - mu[:, None, None] * identity)
        shape[:, 1:] = -np.linalg.solve(whole[:, 1:, 1:], whole[:, 1:, :1])[:, :, 0]
        norm = (shape * shape).sum(1)
        mean_flow = (shape @ flow * shape).sum(1) / norm
        mean_fixed = ((fixed @ shape[:, :, None])[:, :, 0] * shape).sum(1) / norm
        previous = mu
        mu = _downstream_root(mean_flow, mean_fixed)
        unsettled = ~(np.abs(mu - previous) * distance < _SETTLED)
        if not unsettled.any():
            return mu, shape
    roots, vectors = all_roots(fixed[unsettled], flow)
    mu[unsettled] = roots[:, size - 1]
    shape[unsettled] = vectors[:, :size, size - 1]
    return mu, shape
