"""Radial functions that resolve the edge of an absorbing ring.

Where an inert wall meets a perfect absorber, the concentration goes with the square root of the
distance from that edge, and polynomials converge slowly. So the Zernike polynomials are joined by a
few boundary layers r^p, each a quarter as thin as the one before.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.channel.numerics.series import cosines, gauss
from mcident.channel.physics.radial import RadialBasis, radial_basis

LAYER_RATIO = 4.0
_HALVINGS = 24  # of the quadrature's intervals towards the wall, far beyond the thinnest layer


class Sizes(NamedTuple):
    """The highest angular order, and the numbers of polynomials and of boundary layers."""

    orders: int
    roots: int
    layers: int

    @property
    def powers(self) -> Array:
        """The exponent p of each layer. Polynomials resolve the wall to about 1 / roots²."""
        return np.asarray(self.roots**2 * LAYER_RATIO ** np.arange(1, self.layers + 1))


@dataclass(frozen=True, eq=False)
class LayeredBasis(RadialBasis):
    """Orthonormal functions, whose `series` holds Chebyshev terms and then the layers' `powers`.

    They are no eigenfunctions, so minus the Laplacian is the full matrix `stiffness`.
    """

    powers: Array
    stiffness: Array  # (orders + 1, functions, functions)

    def _polynomials(self, r: Array) -> Array:
        inside = np.minimum(r, 1.0)
        terms = cosines(2 * inside - 1, self.series.shape[2] - len(self.powers))
        return np.vstack([terms, inside ** self.powers[:, None]])


def _graded_nodes(count: int) -> tuple[Array, Array]:
    """Return radii that crowd towards the wall, and the share of the area that each stands for."""
    edges = np.append(1 - 0.5 ** np.arange(_HALVINGS), 1.0)
    rules = [gauss(max(round(count / 2 ** (k / 2)), 16)) for k in range(_HALVINGS)]
    pieces = list(zip(edges[:-1], np.diff(edges), rules, strict=True))
    r = np.concatenate([low + width * nodes for low, width, (nodes, _) in pieces])
    return r, 2 * r * np.concatenate([width * weights for _, width, (_, weights) in pieces])


@lru_cache(maxsize=128)
def layered_basis(sizes: Sizes, plug: bool) -> LayeredBasis:
    """Return the basis of these sizes. Its first function of order 0 is the constant."""
    smooth = radial_basis(sizes.orders, sizes.roots, plug, polynomial=True)
    r, area = _graded_nodes(smooth.series.shape[2] + 8)
    powers = sizes.powers[:, None]

    def with_layers(polynomials: Array, layers: Array) -> Array:
        return np.concatenate([polynomials, np.tile(layers, (sizes.orders + 1, 1, 1))], axis=1)

    def products(functions: Array, weights: Array) -> Array:
        return np.asarray(functions * weights @ functions.mT)

    values = with_layers(smooth.values(r), r**powers)
    slopes = with_layers(smooth.slopes(r), powers * r ** (powers - 1))
    # Gram-Schmidt in this order leaves the polynomials as they are, and keeps the matrices graded.
    mixing = np.tril(np.linalg.inv(np.linalg.cholesky(products(values, area))))
    values = mixing @ values
    turning = np.arange(sizes.orders + 1)[:, None, None] ** 2 * products(values, area / r**2)
    stiffness = products(mixing @ slopes, area) + turning
    stiffness[0, 0, :] = stiffness[0, :, 0] = 0.0  # exactly, so that no particle is lost
    of_polynomials = mixing[..., : sizes.roots] @ smooth.series
    return LayeredBasis(
        k2=np.diagonal(stiffness, axis1=1, axis2=2),
        flow=products(values, area if plug else area * (1 - r**2)),
        sponge=np.zeros(sizes.roots + sizes.layers),
        series=np.concatenate([of_polynomials, mixing[..., sizes.roots :]], axis=2),
        waves=smooth.waves,
        patch=smooth.patch,
        powers=sizes.powers,
        stiffness=stiffness,
    )
