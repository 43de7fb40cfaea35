"""A truncated basis of the whole tube, and the passage between fields and their coefficients."""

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


@dataclass(frozen=True)
class Modes:
    """Coefficients have shape (angular functions, roots, axial size). Lengths are in radii.

    The angular functions are 1, cos(n phi) and sin(n phi) with unit mean square. A field that is
    symmetric about the angle `mirror` needs only the cosines about it. If `walled`, the
    amount on the wall follows the roots as one more. `parts` are the bases of the tube parts.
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
        return radial_basis(self.orders, self.roots, self.plug, self.walled)

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        return len(self.order), self.roots + self.walled, self.axial.size

    def padded(self, coefficients: Array) -> Array:
        """Coefficients of the fluid alone, with nothing on the wall."""
        return np.pad(coefficients, ((0, 0), (0, int(self.walled)), (0, 0)))

    def angular(self, phi: Array, slope: bool = False) -> Array:
        """Shape (angular functions, points)."""
        n = self.order[:, None]
        angle = n * (phi - (self.mirror or 0.0))
        angle[self.orders + 1 :] -= np.pi / 2  # the sines follow the cosines
        norm = np.where(n == 0, 1.0, np.sqrt(2))
        return np.asarray(-norm * n * np.sin(angle) if slope else norm * np.cos(angle))

    def across(self, profile: CrossProfile, phi: float) -> Array:
        """The mean of each mode over a profile, shape (angular functions, roots)."""
        means = project(profile, self.radial)
        return np.asarray(means[self.order] * self.angular(np.array([phi])))

    def evaluate(self, state: Array, r: Array, phi: Array, z: Array, by: str = "") -> Array:
        """The field at points, or its derivative `by` "r", "phi" or "z"; shape (..., points)."""
        state, result = state[..., : self.roots, :], np.empty((*state.shape[:-3], len(r)))
        chunk = max(1, 4_000_000 // (state[..., 0].size + 1))
        for low in range(0, len(r), chunk):
            part = slice(low, low + chunk)
            places, where = np.unique(z[part], return_inverse=True)
            along = (state @ self.axial.values(places, by == "z").T)[..., where]
            radial = (self.radial.slopes if by == "r" else self.radial.values)(r[part])
            across = radial[self.order] * self.angular(phi[part], by == "phi")[:, None]
            result[..., part] = np.einsum("...cmp,cmp->...p", along, across)
        return result

    def expand(self, density: Distribution, along: AxialProfile) -> Array:
        """The coefficients of a density, per cubic radius, that lies within an axial profile."""
        r, r_weights = gauss(int(self.radial.waves) + 48)
        turns = 4 * self.orders + 48
        phi = 2 * np.pi * np.arange(turns) / turns
        nodes, weights = gauss(min(int(self.axial.waves[-1] * along.width) + 48, 1000))
        z = along.z + along.width * (nodes - 0.5)
        values = np.broadcast_to(
            density(r[None, :, None], phi[:, None, None], z[None, None, :]), (turns, len(r), len(z))
        )
        rings = np.tensordot(self.angular(phi) * 2 * np.pi / turns, values, 1)
        discs = (self.radial.values(r)[self.order] * r * r_weights) @ rings
        return np.asarray((discs * weights * along.width) @ self.axial.duals(z))
