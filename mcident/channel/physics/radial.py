"""Bessel modes of the unit disc with a reflecting wall, and the flow profile between them.

The modes of order n are J_n(k r) with J_n'(k) = 0, scaled to unit mean square over the disc
(the paper's eq:29, eq:30 and eq:34).

They all have zero slope at the wall, so they converge slowly where particles cross it. Such a wall
gets the same modes as Zernike polynomials approximate them, which can take any slope.

A `Patch` has modes of its own, which are zero outside it.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft, linalg, special

from mcident._types import Array
from mcident.channel.numerics.series import cosines, gauss
from mcident.channel.physics.patch import WHOLE, Patch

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
    square = k**2
    wall = _wall_values(order, k)
    n2 = order**2
    gap = np.subtract.outer(square, square) + np.eye(roots)
    matrix: Array = 4 * (np.add.outer(square, square) - 2 * n2) / gap**2 * np.outer(wall, wall)
    safe = np.where(k > 0, square, 1.0)
    diagonal = (2 * (n2 - 1) + (safe - n2 + 2) * wall**2) / (3 * safe)
    np.fill_diagonal(matrix, np.where(k > 0, diagonal, 0.5))
    return matrix


def _terms(wave: float) -> int:
    """The Chebyshev terms that hold a wave number on 0 <= r <= 1 to rounding."""
    return int(wave / 2 + 6 * wave ** (1 / 3)) + 8


def _nodes(terms: int) -> Array:
    return np.asarray((1 + np.cos(np.pi * (np.arange(terms) + 0.5) / terms)) / 2)


def _to_series(values: Array) -> Array:
    series: Array = fft.dct(values, axis=1) / values.shape[1]
    series[:, 0] /= 2
    return series


@lru_cache(maxsize=2048)
def _series(order: int, roots: int) -> Array:
    """Chebyshev series of the modes on 0 <= r <= 1, shape (roots, terms).

    Evaluating these is far cheaper than evaluating Bessel functions at every new position.
    """
    k = wave_numbers(order, roots)
    r = _nodes(_terms(k[-1]))
    # The lower modes are the highest one, stretched.
    highest = _to_series(special.jv(order, k[-1] * r)[None])[0]
    values = chebyshev.chebval(2 * np.outer(k / (k[-1] or 1.0), r) - 1, highest)
    return _to_series(values * (_wall_values(order, k) / special.jv(order, k))[:, None])


@dataclass(frozen=True, eq=False)
class RadialBasis:
    """Orders 0..N, times the patch's fold, with M roots each."""

    k2: Array  # (N + 1, M): minus the Laplacian's eigenvalues
    flow: Array  # (N + 1, M, M): the speed profile over its centre-line value
    sponge: Array  # (M,): damping per unit of axial wave number times speed
    series: Array  # (N + 1, M, terms)
    waves: float  # the highest wave number
    patch: Patch

    @cached_property
    def edge(self) -> Array:
        """The modes at the wall, shape (N + 1, M)."""
        return np.where(self.patch.high == 1, self.series.sum(axis=2), 0.0)

    @cached_property
    def _derivative(self) -> Array:
        return np.asarray(2 / self.patch.width * chebyshev.chebder(self.series, axis=2))

    def _polynomials(self, r: Array) -> Array:
        x = 2 * (np.minimum(r, 1.0) - self.patch.low) / self.patch.width - 1
        inside = np.abs(x) <= 1
        return np.where(inside, cosines(np.clip(x, -1, 1), self.series.shape[2]), 0.0)

    def values(self, r: Array) -> Array:
        """The modes at these radii, shape (N + 1, M, points)."""
        return self.series @ self._polynomials(r)

    def slopes(self, r: Array) -> Array:
        """The modes' radial derivatives, shape (N + 1, M, points)."""
        return np.asarray(self._derivative @ self._polynomials(r)[:-1])

    def integrate(self, r: Array, weights: Array) -> Array:
        """Sum the modes over nodes with weights (..., N + 1, nodes); gives (..., N + 1, M)."""
        moments = weights @ self._polynomials(r).T
        return np.asarray((self.series @ moments[..., None])[..., 0])


def _galerkin(values: Array, orders: Array, patch: Patch) -> tuple[Array, Array, Array]:
    """The modes of each order among the functions with these values at Chebyshev nodes.

    Gives their eigenvalues, their matrices of r² and their Chebyshev series.
    """
    series = _to_series(values)
    x, weights = gauss(values.shape[1] + 8)
    r = patch.low + patch.width * x
    terms = chebyshev.chebvander(2 * x - 1, values.shape[1] - 1).T
    area = 2 * r * weights * patch.width
    at = series @ terms
    series = linalg.solve_triangular(np.linalg.cholesky((at * area) @ at.T), series, lower=True)
    at = series @ terms
    slopes = 2 / patch.width * chebyshev.chebder(series, axis=1) @ terms[:-1]
    k2, axes = np.linalg.eigh(
        (slopes * area) @ slopes.T + orders[:, None, None] ** 2 * ((at * area / r**2) @ at.T)
    )
    axes *= np.where(series.sum(axis=1) @ axes < 0, -1, 1)[:, None]
    rows = axes.transpose(0, 2, 1)
    return np.where(k2 > 1e-3, k2, 0.0), rows @ ((at * area * r**2) @ at.T) @ axes, rows @ series


@lru_cache(maxsize=2048)
def _zernike(order: int, roots: int) -> tuple[Array, Array, Array]:
    r = _nodes(order + 2 * roots)
    m = np.arange(roots)[:, None]
    values = r**order * special.eval_jacobi(m, 0, order, 2 * r**2 - 1)
    k2, squares, series = _galerkin(values, np.array([order]), WHOLE)
    return k2[0], squares[0], series[0]


def _bessel(order: int, roots: int) -> tuple[Array, Array, Array]:
    return wave_numbers(order, roots) ** 2, parabola(order, roots), _series(order, roots)


def _disc(orders: int, roots: int, polynomial: bool, patch: Patch) -> tuple[Array, Array, Array]:
    each = ((_zernike if polynomial else _bessel)(n * patch.fold, roots) for n in range(orders + 1))
    k2, squares, parts = zip(*each, strict=True)
    series = np.zeros((orders + 1, roots, max(part.shape[1] for part in parts)))
    for n, part in enumerate(parts):
        series[n, :, : part.shape[1]] = part
    return np.array(k2) / patch.area, np.array(squares) * patch.area, series / patch.high


def _ring(orders: int, roots: int, polynomial: bool, patch: Patch) -> tuple[Array, Array, Array]:
    x = _nodes(_terms(np.pi * roots))
    angle = np.arccos(2 * x - 1) if polynomial else np.pi * x
    values = np.cos(np.outer(np.arange(roots), angle))
    return _galerkin(values, patch.fold * np.arange(orders + 1), patch)


@lru_cache(maxsize=256)
def radial_basis(
    orders: int, roots: int, plug: bool = False, polynomial: bool = False, patch: Patch = WHOLE
) -> RadialBasis:
    """The basis with orders 0..`orders`. It depends on no parameter, so it is built once."""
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
