"""The radial modes of the cross-section, and the matrix of the flow profile between them.

The modes of the angular order n are J_n(k r) with J_n'(k) = 0 at the reflecting wall. They are
scaled to a mean square of 1 over the disc (the paper's eq:29, eq:30 and eq:34).

They all have zero slope at the wall, so they converge slowly if particles can cross it. For such a
wall the modes are computed by Galerkin's method among Zernike polynomials, which have any slope.

A `Patch` has modes of its own, which are zero outside it. Every mode is stored as a Chebyshev
series in r, which is far quicker to evaluate than a Bessel function.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft, linalg, special

from mcident._types import Array
from mcident.channel.numerics.series import cosines, gauss
from mcident.channel.physics.patch import WHOLE, Patch

# Shear carries the solution to ever higher modes, and a truncation would reflect it back.
# Damping the top modes at this multiple of the speed of that cascade absorbs it instead.
_SPONGE = 30.0


class _Eigenmodes(NamedTuple):
    """The eigenvalues of some modes, the matrix of r² between them, and their Chebyshev series."""

    k2: Array
    squares: Array
    series: Array


@lru_cache(maxsize=2048)
def wave_numbers(order: int, roots: int) -> Array:
    """Return the first roots k of J_n'(k), counting k = 0 for the order 0."""
    zeros: Array = special.jnp_zeros(order, roots)
    return np.concatenate([[0.0], zeros[:-1]]) if order == 0 else zeros


def _wall_values(order: int, k: Array) -> Array:
    """Return the values of the modes at r = 1, where their signs are chosen to be positive."""
    return np.asarray(1 / np.sqrt(1 - (order / np.maximum(k, 1e-30)) ** 2))


@lru_cache(maxsize=2048)
def parabola(order: int, roots: int) -> Array:
    """Return the matrix of r² between the modes of one order, by Lommel's integrals (eq:48a)."""
    k = wave_numbers(order, roots)
    square = k**2
    wall = _wall_values(order, k)
    n2 = order**2
    gap = np.subtract.outer(square, square) + np.eye(roots)  # the diagonal is replaced below
    matrix: Array = 4 * (np.add.outer(square, square) - 2 * n2) / gap**2 * np.outer(wall, wall)
    safe = np.where(k > 0, square, 1.0)
    diagonal = (2 * (n2 - 1) + (safe - n2 + 2) * wall**2) / (3 * safe)
    np.fill_diagonal(matrix, np.where(k > 0, diagonal, 0.5))
    return matrix


def _terms(wave: float) -> int:
    """Return how many Chebyshev terms hold a wave on 0 <= r <= 1 to within rounding."""
    return int(wave / 2 + 6 * wave ** (1 / 3)) + 8


def _nodes(terms: int) -> Array:
    """Return the Chebyshev nodes of the first kind on [0, 1], in falling order."""
    return np.asarray((1 + np.cos(np.pi * (np.arange(terms) + 0.5) / terms)) / 2)


def _to_series(values: Array) -> Array:
    """Return the Chebyshev series of the functions whose rows hold their values at `_nodes`."""
    series: Array = fft.dct(values, axis=1) / values.shape[1]
    series[:, 0] /= 2
    return series


@lru_cache(maxsize=2048)
def _series(order: int, roots: int) -> Array:
    """Return the Chebyshev series of the Bessel modes on 0 <= r <= 1, shape (roots, terms)."""
    k = wave_numbers(order, roots)
    r = _nodes(_terms(k[-1]))
    # The lower modes are the highest one, stretched.
    highest = _to_series(special.jv(order, k[-1] * r)[None])[0]
    values = chebyshev.chebval(2 * np.outer(k / (k[-1] or 1.0), r) - 1, highest)
    return _to_series(values * (_wall_values(order, k) / special.jv(order, k))[:, None])


@dataclass(frozen=True, eq=False)
class RadialBasis:
    """M radial modes for each of N + 1 angular orders, which are multiples of the patch's fold.

    Attributes
    ----------
    k2
        The eigenvalues of minus the Laplacian, shape (N + 1, M).
    flow
        The matrices V of the speed as a share of the centre line's, shape (N + 1, M, M).
    sponge
        The artificial damping of each mode, per unit of axial wave number times speed.
    series
        The Chebyshev series of the modes over the patch's radii, shape (N + 1, M, terms).
    waves
        The highest wave number of any mode.
    patch
        The part of the cross-section that the modes cover.
    """

    k2: Array
    flow: Array
    sponge: Array
    series: Array
    waves: float
    patch: Patch

    @cached_property
    def edge(self) -> Array:
        """The values of the modes at the tube's wall, shape (N + 1, M)."""
        return np.where(self.patch.high == 1, self.series.sum(axis=2), 0.0)

    @cached_property
    def _derivative(self) -> Array:
        return np.asarray(2 / self.patch.width * chebyshev.chebder(self.series, axis=2))

    def _polynomials(self, r: Array) -> Array:
        """Return the Chebyshev polynomials at these radii, and 0 outside the patch."""
        x = 2 * (np.minimum(r, 1.0) - self.patch.low) / self.patch.width - 1
        inside = np.abs(x) <= 1
        return np.where(inside, cosines(np.clip(x, -1, 1), self.series.shape[2]), 0.0)

    def values(self, r: Array) -> Array:
        """Return the modes at these radii, shape (N + 1, M, points)."""
        return self.series @ self._polynomials(r)

    def slopes(self, r: Array) -> Array:
        """Return the derivatives of the modes by r, shape (N + 1, M, points)."""
        return np.asarray(self._derivative @ self._polynomials(r)[:-1])

    def integrate(self, r: Array, weights: Array) -> Array:
        """Return the weighted sum of each mode over the radii `r`, shape (..., N + 1, M).

        `weights` has the shape (..., N + 1, radii).
        """
        moments = weights @ self._polynomials(r).T
        return np.asarray((self.series @ moments[..., None])[..., 0])


def _galerkin(values: Array, orders: Array, patch: Patch) -> _Eigenmodes:
    """Return the Laplacian's eigenmodes of each order, by the Rayleigh-Ritz method.

    Each row of `values` holds one trial function at the Chebyshev nodes of the patch.
    """
    x, weights = gauss(values.shape[1] + 8)
    r = patch.low + patch.width * x
    area = 2 * r * weights * patch.width
    polynomials = chebyshev.chebvander(2 * x - 1, values.shape[1] - 1).T

    def products(functions: Array, weight: Array | float = 1.0) -> Array:
        return np.asarray((functions * area * weight) @ functions.T)

    # The Cholesky factor of the mass matrix makes the trial functions orthonormal.
    series = _to_series(values)
    mass = products(series @ polynomials)
    series = linalg.solve_triangular(np.linalg.cholesky(mass), series, lower=True)
    trials = series @ polynomials
    slopes = 2 / patch.width * chebyshev.chebder(series, axis=1) @ polynomials[:-1]
    stiffness = products(slopes) + orders[:, None, None] ** 2 * products(trials, r**-2)
    k2, vectors = np.linalg.eigh(stiffness)
    at_outer_edge = series.sum(axis=1) @ vectors
    vectors *= np.where(at_outer_edge < 0, -1, 1)[:, None]
    rows = vectors.transpose(0, 2, 1)
    k2 = np.where(k2 > 1e-3, k2, 0.0)  # rounding must not make the flat mode decay
    return _Eigenmodes(k2, rows @ products(trials, r**2) @ vectors, rows @ series)


@lru_cache(maxsize=2048)
def _zernike(order: int, roots: int) -> _Eigenmodes:
    """Return the Galerkin modes of one order among Zernike's radial polynomials."""
    r = _nodes(order + 2 * roots)
    m = np.arange(roots)[:, None]
    values = r**order * special.eval_jacobi(m, 0, order, 2 * r**2 - 1)
    k2, squares, series = _galerkin(values, np.array([order]), WHOLE)
    return _Eigenmodes(k2[0], squares[0], series[0])


def _bessel(order: int, roots: int) -> _Eigenmodes:
    """Return the exact modes of one order."""
    k2 = wave_numbers(order, roots) ** 2
    return _Eigenmodes(k2, parabola(order, roots), _series(order, roots))


def _disc(orders: int, roots: int, polynomial: bool, patch: Patch) -> _Eigenmodes:
    """Return the modes of a patch that holds the axis, by scaling those of the unit disc."""
    each = ((_zernike if polynomial else _bessel)(n * patch.fold, roots) for n in range(orders + 1))
    k2, squares, parts = zip(*each, strict=True)
    series = np.zeros((orders + 1, roots, max(part.shape[1] for part in parts)))
    for n, part in enumerate(parts):
        series[n, :, : part.shape[1]] = part
    return _Eigenmodes(
        np.array(k2) / patch.area, np.array(squares) * patch.area, series / patch.high
    )


def _ring(orders: int, roots: int, polynomial: bool, patch: Patch) -> _Eigenmodes:
    """Return the modes of a patch with a hole.

    They are sought among cosines of r, or among Chebyshev polynomials if `polynomial`.
    """
    x = _nodes(_terms(np.pi * roots))
    angle = np.arccos(2 * x - 1) if polynomial else np.pi * x
    values = np.cos(np.outer(np.arange(roots), angle))
    return _galerkin(values, patch.fold * np.arange(orders + 1), patch)


@lru_cache(maxsize=256)
def radial_basis(
    orders: int, roots: int, plug: bool = False, polynomial: bool = False, patch: Patch = WHOLE
) -> RadialBasis:
    """Return the basis with the orders from 0 to `orders`, and `roots` radial modes for each.

    With `polynomial`, the modes may have any slope at the wall. The basis depends on no parameter,
    so it is built only once.
    """
    polynomial = polynomial and patch.high == 1
    if patch.low:
        k2, squares, series = _ring(orders, roots, polynomial, patch)
        waves = np.hypot(np.pi * roots / patch.width, orders * patch.fold / patch.low)
    else:
        k2, squares, series = _disc(orders, roots, polynomial, patch)
        waves = wave_numbers(orders * patch.fold, roots)[-1] / patch.high
    shear = 0.0 if plug else 1.0
    return RadialBasis(
        k2=k2,
        flow=np.eye(roots) - shear * squares,
        sponge=shear * patch.area * _SPONGE / roots * np.linspace(0, 1, roots) ** 4,
        series=series,
        waves=float(waves),
        patch=patch,
    )
