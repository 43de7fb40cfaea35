"""Bessel modes of the unit disc with a reflecting wall, and the flow profile between them.

The modes of order n are J_n(k r) with J_n'(k) = 0, scaled to unit mean square over the disc
(the paper's eq:29, eq:30 and eq:34).

They all have zero slope at the wall, so they converge slowly where particles cross it. Such a wall
gets the same modes as Zernike polynomials approximate them, which can take any slope.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft, special

from mcident._types import Array
from mcident.channel.numerics.series import gauss

# Shear carries the solution to ever higher modes, and a truncation would reflect it back.
# Damping the top modes at this multiple of the speed of that cascade absorbs it instead.
_SPONGE = 30.0


@lru_cache(maxsize=2048)
def wave_numbers(order: int, roots: int) -> Array:
    """The first roots k of J_n'(k), counting k = 0 for order 0."""
    zeros: Array = special.jnp_zeros(order, roots)
    return np.concatenate([[0.0], zeros[:-1]]) if order == 0 else zeros


def _wall_values(order: int, k: Array) -> Array:
    """The modes at r = 1, where their signs are chosen positive."""
    return np.asarray(1 / np.sqrt(1 - (order / np.maximum(k, 1e-30)) ** 2))


@lru_cache(maxsize=2048)
def parabola(order: int, roots: int) -> Array:
    """The matrix of r² between the modes of one order, from Lommel's integrals (eq:48a)."""
    k = wave_numbers(order, roots)
    square, wall, n2 = k**2, _wall_values(order, k), order**2
    gap = np.subtract.outer(square, square) + np.eye(roots)
    matrix: Array = 4 * (np.add.outer(square, square) - 2 * n2) / gap**2 * np.outer(wall, wall)
    safe = np.where(k > 0, square, 1.0)
    diagonal = (2 * (n2 - 1) + (safe - n2 + 2) * wall**2) / (3 * safe)
    np.fill_diagonal(matrix, np.where(k > 0, diagonal, 0.5))
    return matrix


@lru_cache(maxsize=2048)
def _series(order: int, roots: int) -> Array:
    """Chebyshev series of the modes on 0 <= r <= 1, shape (roots, terms).

    Evaluating these is far cheaper than evaluating Bessel functions at every new position.
    """
    k = wave_numbers(order, roots)
    terms = int(k[-1] / 2 + 6 * k[-1] ** (1 / 3)) + 8
    r = (1 + np.cos(np.pi * (np.arange(terms) + 0.5) / terms)) / 2
    values = special.j0(np.outer(k, r)) if order == 0 else special.jv(order, np.outer(k, r))
    values *= (_wall_values(order, k) / special.jv(order, k))[:, None]
    series: Array = fft.dct(values, axis=1) / terms
    series[:, 0] /= 2
    return series


@dataclass(frozen=True, eq=False)
class RadialBasis:
    """Orders 0..N with M roots each."""

    k2: Array  # (N + 1, M): minus the Laplacian's eigenvalues
    flow: Array  # (N + 1, M, M): the speed profile over its centre-line value
    sponge: Array  # (M,): damping per unit of axial wave number times speed
    series: Array  # (N + 1, M, terms)
    waves: float  # the highest radial wave number

    @cached_property
    def edge(self) -> Array:
        """The modes at the wall, shape (N + 1, M)."""
        return np.asarray(self.series.sum(axis=2))

    def _polynomials(self, r: Array) -> Array:
        angle = np.arccos(np.clip(2 * r - 1, -1, 1))
        return np.asarray(np.cos(np.outer(np.arange(self.series.shape[2]), angle)))

    def values(self, r: Array) -> Array:
        """The modes at these radii, shape (N + 1, M, points)."""
        return self.series @ self._polynomials(r)

    def slopes(self, r: Array) -> Array:
        """The modes' radial derivatives, shape (N + 1, M, points)."""
        derivative: Array = 2 * chebyshev.chebder(self.series, axis=2)
        return derivative @ self._polynomials(r)[:-1]

    def integrate(self, r: Array, weights: Array) -> Array:
        """Sum the modes over nodes with weights of shape (N + 1, nodes); gives (N + 1, M)."""
        moments = weights @ self._polynomials(r).T
        return np.asarray((self.series @ moments[:, :, None])[:, :, 0])


@lru_cache(maxsize=2048)
def _zernike(order: int, roots: int) -> tuple[Array, Array, Array]:
    """The eigenvalues, the matrix of r² and the Chebyshev series of the polynomial modes."""
    terms, m = order + 2 * roots, np.arange(roots)[:, None]
    r = (1 + np.cos(np.pi * (np.arange(terms) + 0.5) / terms)) / 2
    values = np.sqrt(order + 2 * m + 1) * r**order * special.eval_jacobi(m, 0, order, 2 * r**2 - 1)
    series = fft.dct(values, axis=1) / terms
    series[:, 0] /= 2
    r, weights = gauss(terms + 2)
    at, slopes = (
        chebyshev.chebval(2 * r - 1, c) for c in (series.T, 2 * chebyshev.chebder(series.T))
    )
    area = 2 * r * weights
    k2, axes = np.linalg.eigh((slopes * area) @ slopes.T + order**2 * (at * area / r**2) @ at.T)
    axes *= np.sign(series.sum(axis=1) @ axes)
    return k2 * (k2 > 1e-3), axes.T @ (at * area * r**2) @ at.T @ axes, axes.T @ series


@lru_cache(maxsize=256)
def radial_basis(
    orders: int, roots: int, plug: bool = False, polynomial: bool = False
) -> RadialBasis:
    """The basis with orders 0..`orders`. It depends on no parameter, so it is built once."""

    def bessel(n: int, roots: int) -> tuple[Array, Array, Array]:
        return wave_numbers(n, roots) ** 2, parabola(n, roots), _series(n, roots)

    each = ((_zernike if polynomial else bessel)(n, roots) for n in range(orders + 1))
    k2, squares, parts = zip(*each, strict=True)
    series = np.zeros((orders + 1, roots, max(part.shape[1] for part in parts)))
    for n, part in enumerate(parts):
        series[n, :, : part.shape[1]] = part
    shear = 0.0 if plug else 1.0
    return RadialBasis(
        k2=np.array(k2),
        flow=np.eye(roots) - shear * np.array(squares),
        sponge=shear * _SPONGE / roots * np.linspace(0, 1, roots) ** 4,
        series=series,
        waves=float(wave_numbers(orders, roots)[-1]),
    )
