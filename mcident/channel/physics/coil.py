"""Dean's secondary flow in a coiled tube. Lengths are in radii, and times in R²/D.

With phi counted from the outside of the bend, the fluid circulates across the tube at the speeds

    radial     =  N (1 - r²)² (4 - r²) cos(phi) / 288
    tangential = -N (1 - r²) (4 - 23 r² + 7 r⁴) sin(phi) / 288

N = De² Sc is the *stirring number*, from the Dean number De and the Schmidt number Sc. This flow
couples each angular order to its two neighbours. It is symmetric about the plane of the coil, so a
uniform release excites only the cosines of phi.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded

from mcident._types import Array
from mcident.channel.numerics.series import gauss
from mcident.channel.physics.across import CrossProfile, Disc, project
from mcident.channel.physics.radial import RadialBasis, radial_basis
from mcident.channel.physics.wall import Exchange

_STRAIGHT_DISPERSION = 1 / 192  # Taylor's coefficient, over (v0 R)² / D
_FLOW_RATE_LOSS = 0.0306  # at a fixed pressure, over (De² / 288)², in Dean's series
_MAX_MODES = 32
_LOG_STEP = 1e-3


@lru_cache(maxsize=16)
def _raising(basis: RadialBasis) -> Array:
    """Return the blocks of -u·∇ from each order to the next for N = 1, shape (orders, M, M)."""
    r, weights = gauss(basis.series.shape[2] + 8)
    values = basis.values(r)
    orders = np.arange(len(values) - 1)[:, None, None]
    radial = (1 - r**2) ** 2 * (4 - r**2) / 288
    tangential = -(1 - r**2) * (4 - 23 * r**2 + 7 * r**4) / 288
    carried = radial * basis.slopes(r)[:-1] + orders * tangential / r * values[:-1]
    angular = np.where(orders == 0, math.sqrt(0.5), 0.5)
    return np.asarray(-angular * (values[1:] * 2 * r * weights) @ carried.swapaxes(1, 2))


@dataclass(frozen=True)
class StirredSection:
    """The cross-section of a coil, in the angular orders 0 to `orders` with `roots` modes each.

    A wave exp(p z) along the tube evolves by the matrix `mixing` - p Pe `flow` + p² `fluid`. A
    state lists the orders in turn. With a `wall`, each order ends with the amount on the wall.
    """

    stirring: float
    orders: int
    roots: int
    wall: Exchange | None = None

    @property
    def basis(self) -> RadialBasis:
        return radial_basis(self.orders, self.roots, polynomial=True)

    @property
    def _block(self) -> int:
        return self.roots + (self.wall is not None)

    def _padded(self, blocks: Array) -> Array:
        extra = self._block - self.roots
        return np.pad(blocks, ((0, 0), *[(0, extra)] * (blocks.ndim - 1)))

    def _assembled(self, blocks: Array, below: int = 0) -> sparse.csr_array:
        """Return the matrix with these blocks on its diagonal, or this far `below` it."""
        starts = np.maximum(np.arange(self.orders + 2) - below, 0)
        shape = 2 * ((self.orders + 1) * self._block,)
        return sparse.bsr_array((blocks, np.arange(len(blocks)), starts), shape=shape).tocsr()

    @cached_property
    def fluid(self) -> Array:
        """1 for the states of the fluid, and 0 for those of the wall."""
        return self._padded(np.ones_like(self.basis.k2)).ravel()

    @cached_property
    def flow(self) -> sparse.csr_array:
        """The speed along the tube, over that on the centre line."""
        return self._assembled(self._padded(self.basis.flow))

    @cached_property
    def mixing(self) -> sparse.csr_array:
        """Diffusion across the tube, the exchange with the wall, and the secondary flow."""
        basis = self.basis
        losses = basis.k2 + (self.wall.decay if self.wall else 0.0)
        within = self._padded(-losses[:, :, None] * np.eye(self.roots))
        if self.wall:
            within += self.wall.matrix(basis.edge)
        raising = self._assembled(self._padded(self.stirring * _raising(basis)), below=1)
        # The flow has no divergence and does not cross the wall, so its matrix is antisymmetric.
        return self._assembled(within) + raising - raising.T

    def means(self, across: CrossProfile, angle: float = 0.0) -> Array:
        """Return the mean of each state over a profile at this angle from the bend's outside."""
        orders = np.arange(self.orders + 1)
        angular = np.where(orders == 0, 1.0, math.sqrt(2)) * np.cos(orders * angle)
        return self._padded(project(across, self.basis) * angular[:, None]).ravel()

    def _bands(self, matrix: sparse.csr_array) -> Array:
        """Return a matrix in LAPACK's banded storage."""
        entries = matrix.tocoo()
        bands = np.zeros((4 * self._block - 1, len(self.fluid)))
        bands[2 * self._block - 1 + entries.row - entries.col, entries.col] = entries.data
        return bands

    @cached_property
    def _banded(self) -> tuple[Array, Array]:
        return self._bands(self.mixing), self._bands(self.flow)

    def response(self, s: complex, q: complex, source: Array) -> Array:
        """Return the state x that solves (s + q `flow` - `mixing`) x = `source`."""
        mixing, flow = self._banded
        width = len(mixing) // 2
        system = q * flow - mixing
        system[width] += s
        return np.asarray(solve_banded((width, width), system, source, check_finite=False))


def modes_for(stirring: float) -> int:
    """Return the number of orders, and of roots, that gives the dispersion to about 3e-4.

    The layers between the two vortices and at the wall thin as the stirring grows. The rule is
    fitted to converged solutions. At its limit, from N = 5e4 on, the error grows towards 1%.
    """
    return min(math.ceil(3 + 0.35 * stirring**0.4), _MAX_MODES)


def _dispersion(section: StirredSection, lead: Array) -> float:
    """Return the dispersion by a speed profile of zero mean, over Taylor's in a straight tube."""
    # The flat mode does not decay, and a tiny s keeps the system regular.
    return float(lead @ section.response(1e-9, 0.0, lead)) / _STRAIGHT_DISPERSION


def _section(stirring: float) -> StirredSection:
    return StirredSection(stirring, modes_for(stirring), modes_for(stirring))


def _parabola(section: StirredSection) -> Array:
    """Return the state that holds the speed along the tube, less its mean."""
    flat = section.means(Disc())
    return np.asarray(section.flow @ flat - flat / 2)


@lru_cache(maxsize=256)
def dispersion_factor(stirring: float) -> float:
    """Return the shear dispersion in a long coil, over that in a straight tube."""
    section = _section(stirring)
    return _dispersion(section, _parabola(section))


def dispersion_slope(stirring: float) -> float:
    """Return the derivative of ln `dispersion_factor` by ln N. It lies between -0.6 and 0."""
    section = _section(stirring)
    tighter = replace(section, stirring=stirring * math.exp(_LOG_STEP))
    change = _dispersion(tighter, _parabola(section)) / dispersion_factor(stirring)
    return math.log(change) / _LOG_STEP


def neglected_share(dean: float, stirring: float) -> float:
    """Return roughly by what share the next terms of Dean's series would change the dispersion.

    The secondary flow carries the fastest fluid outwards. That skews the speed along the tube by
    De² / 288 × (19 r - 40 r³ + 30 r⁵ - 10 r⁷ + r⁹) cos(phi) / 40, which disperses in its own right.
    It also flattens the profile. The loss of flow rate measures that, and counts twice.
    """
    section = _section(stirring)
    r, weights = gauss(2 * section.roots + 8)
    skew = r * np.polyval([1, -10, 30, -40, 19], r**2) / 40
    lead = np.zeros((section.orders + 1, section.roots))
    lead[1] = section.basis.values(r)[1] @ (skew * 2 * r * weights) / math.sqrt(2)
    by_skew = _dispersion(section, lead.ravel()) / dispersion_factor(stirring)
    return (dean**2 / 288) ** 2 * (by_skew + 2 * _FLOW_RATE_LOSS)
