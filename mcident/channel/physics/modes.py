"""A truncated basis of the whole tube, which converts between fields and their coefficients."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcident._types import Array
from mcident.channel.numerics.series import gauss
from mcident.channel.physics.across import CrossProfile, project
from mcident.channel.physics.along import AxialProfile
from mcident.channel.physics.axial import Axial
from mcident.channel.physics.radial import RadialBasis, radial_basis

Distribution = Callable[[Array, Array, Array], Array]

_CHUNK_ENTRIES = 4_000_000  # this limits the memory for evaluating a field at many points
_EXTRA_NODES = 48  # quadrature nodes for a user's density, beyond those that the modes need
_MAX_AXIAL_NODES = 1000


@dataclass(frozen=True)
class Modes:
    """Products of angular functions, radial modes and axial functions. Lengths are in radii.

    Coefficients have the shape (angular functions, roots, axial size). The angular functions are 1,
    cos(n phi) and sin(n phi), scaled to a mean square of 1.

    Attributes
    ----------
    orders, roots
        The highest angular order, and the number of radial modes in each order.
    axial
        The basis along the tube.
    plug
        Whether the flow profile is flat.
    damped
        Whether the finest modes are damped, so that the truncation reflects nothing.
    mirror
        The angle about which the field is symmetric, if any. The sines are then left out.
    walled
        Whether the amount on the wall follows the radial modes, as one more.
    parts
        The bases of the tube parts that follow this tube.
    """

    orders: int
    roots: int
    axial: Axial
    plug: bool
    damped: bool
    mirror: float | None = None
    walled: bool = False
    parts: tuple["Modes", ...] = ()

    @cached_property
    def order(self) -> Array:
        """The order of each angular function."""
        sines = np.arange(1, self.orders + 1 if self.mirror is None else 1)
        return np.concatenate([np.arange(self.orders + 1), sines])

    @property
    def radial(self) -> RadialBasis:
        """The radial modes of every order."""
        return radial_basis(self.orders, self.roots, self.plug, self.walled)

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the coefficients of a field."""
        return len(self.order), self.roots + self.walled, self.axial.size

    def padded(self, coefficients: Array) -> Array:
        """Return the coefficients of a field in the fluid, with zeros added for the wall."""
        return np.pad(coefficients, ((0, 0), (0, int(self.walled)), (0, 0)))

    def angular(self, phi: Array, slope: bool = False) -> Array:
        """Return the angular functions or their slopes, shape (angular functions, points)."""
        n = self.order[:, None]
        angle = n * (phi - (self.mirror or 0.0))
        angle[self.orders + 1 :] -= np.pi / 2  # the sines follow the cosines
        norm = np.where(n == 0, 1.0, np.sqrt(2))
        return np.asarray(-norm * n * np.sin(angle) if slope else norm * np.cos(angle))

    def across(self, profile: CrossProfile, phi: float) -> Array:
        """Return the mean of each mode over a distribution whose centre lies at the angle `phi`.

        The shape is (angular functions, roots).
        """
        means = project(profile, self.radial)
        return np.asarray(means[self.order] * self.angular(np.array([phi])))

    def evaluate(self, state: Array, r: Array, phi: Array, z: Array, by: str = "") -> Array:
        """Return the field at points, or its slope `by` "r", "phi" or "z"; shape (..., points)."""
        state = state[..., : self.roots, :]
        result = np.empty((*state.shape[:-3], len(r)))
        chunk = max(1, _CHUNK_ENTRIES // (state[..., 0].size + 1))
        for low in range(0, len(r), chunk):
            part = slice(low, low + chunk)
            places, where = np.unique(z[part], return_inverse=True)
            along = (state @ self.axial.values(places, by == "z").T)[..., where]
            radial = (self.radial.slopes if by == "r" else self.radial.values)(r[part])
            across = radial[self.order] * self.angular(phi[part], by == "phi")[:, None]
            result[..., part] = np.einsum("...cmp,cmp->...p", along, across)
        return result

    def expand(self, density: Distribution, along: AxialProfile) -> Array:
        """Return the coefficients of density(r, phi, z), in particles per cubic radius.

        The density is taken as zero outside the width of the axial profile.
        """
        r, r_weights = gauss(int(self.radial.waves) + _EXTRA_NODES)
        turns = 4 * self.orders + _EXTRA_NODES
        phi = 2 * np.pi * np.arange(turns) / turns
        radians = int(self.axial.waves[-1] * along.width)
        nodes, weights = gauss(min(radians + _EXTRA_NODES, _MAX_AXIAL_NODES))
        z = along.z + along.width * (nodes - 0.5)
        values = np.broadcast_to(
            density(r[None, :, None], phi[:, None, None], z[None, None, :]), (turns, len(r), len(z))
        )
        rings = np.tensordot(self.angular(phi) * 2 * np.pi / turns, values, 1)
        discs = (self.radial.values(r)[self.order] * r * r_weights) @ rings
        return np.asarray((discs * weights * along.width) @ self.axial.duals(z))
