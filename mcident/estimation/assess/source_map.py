"""The profile likelihood of a release's place in the cross-section.

At each place all other parameters are refitted. The places are flooded outwards from every
solution: finely over the 95% region, and then coarsely round it.
"""

import heapq
import math
from contextlib import suppress

import numpy as np

from mcident._types import Array
from mcident.errors import ComputationError
from mcident.estimation.likelihood.optimiser import descend
from mcident.estimation.refine.optimum import Optimum, coarser
from mcident.estimation.result import REGION_RISE, SourceMap
from mcident.experiment.release import Release
from mcident.threads import single_threaded

_COARSEST = 0.16  # the longest step of a grid, in radii of the tube
# Of each grid: its step in standard deviations, the rise up to which it spreads, and its most
# places.
_GRIDS = ((1.0, 1.2 * REGION_RISE, 200), (2.6, 2.2 * REGION_RISE, 45))
_STEPS = 3  # of the descent at each place, which starts from its neighbour's minimum
_STRAY = 2.0  # the most by which other coordinates follow; further out they need ever new tables


class _Surface:
    """Places are complex numbers, in radii of the tube. `known` holds each one's rise and point."""

    def __init__(self, optimum: Optimum, release: Release) -> None:
        self.objective = coarser(optimum)
        names = [variable.name for variable in self.objective.variables]
        self._r = names.index(release.parameter("r"))
        self._phi = names.index(release.parameter("phi"))
        self._held = [self._r, self._phi]
        self._radius = self.objective.data.experiments[0].channel.radius
        self._scale = float(optimum.spread.inflation[self._held].max())
        self._scale *= (optimum.spread.quantile(REGION_RISE) / REGION_RISE) ** 2
        self._cost = self.objective.cost(optimum.x)
        self._share = (
            0.1 * self._scale / (self._cost + 10 * self._scale)
        )  # far out, roughly will do
        self._covariance = optimum.spread.covariance[np.ix_(self._held, self._held)]
        inverse = optimum.spread.curvature_inverse
        self._following = inverse[:, self._held] @ np.linalg.inv(
            inverse[np.ix_(self._held, self._held)]
        )
        self.known: dict[complex, tuple[float, Array]] = {}

    def place_of(self, x: Array) -> complex:
        r = self.objective.variables[self._r].value(x[self._r]) / self._radius
        return complex(r * np.exp(1j * x[self._phi]))

    def _moves(self, x: Array) -> Array:
        """The derivatives of the place's real and imaginary part by the
        coordinates of r and phi.
        """
        place = self.place_of(x)
        outwards = np.exp(1j * x[self._phi]) * self.objective.variables[self._r].transform.slope(
            x[self._r]
        )
        moves = np.array([outwards / self._radius, 1j * place])
        return np.array([moves.real, moves.imag])

    def axes(self, x: Array) -> tuple[complex, complex]:
        """The two principal standard deviations of the place round this point,
        the smaller first.
        """
        jacobian = self._moves(x)
        variances, directions = np.linalg.eigh(jacobian @ self._covariance @ jacobian.T)
        sizes = np.sqrt(np.clip(variances, 1e-10, None))
        first, second = (directions[0] + 1j * directions[1]) * sizes
        return complex(first), complex(second)

    def _trend(self, x: Array) -> Array:
        """How all coordinates follow the place's real and imaginary part, shape (variables, 2)."""
        trend = self._following @ np.linalg.pinv(self._moves(x), 1e-2)
        # Along a flat direction the trend means little.
        return np.asarray(np.where(np.abs(trend) * abs(self.axes(x)[1]) < 0.3, trend, 0.0))

    def is_covered(self, x: Array) -> bool:
        """Whether places that fit well have been found within a step of this point's."""
        reach = min(abs(self.axes(x)[1]), _COARSEST)
        near = (
            rise for place, (rise, _) in self.known.items() if abs(place - self.place_of(x)) < reach
        )
        return min(near, default=math.inf) < REGION_RISE

    def visit(self, place: complex, start: Array, centre: Array) -> tuple[float, Array]:
        """The standard deviations by which the best fit there is worse, and its point."""
        move = place - self.place_of(start)
        x = start + self._trend(start) @ [move.real, move.imag]
        x[self._r] = self.objective.variables[self._r].coordinate(abs(place) * self._radius)
        x[self._phi] = self.objective.variables[self._phi].coordinate(float(np.angle(place)))
        others = ~np.isin(np.arange(len(x)), self._held)
        x = np.where(others, np.clip(x, centre - _STRAY, centre + _STRAY), x)
        cost = math.inf
        with suppress(ComputationError):
            x, cost, _ = descend(
                self.objective, x, _STEPS, 0.3 * self._scale, others, relative=self._share
            )
        rise = math.sqrt(max(cost - self._cost, 0.0) / self._scale)
        self.known[self.place_of(x)] = rise, x
        return rise, x


def _flood(
    surface: _Surface, centre: Array, steps: tuple[complex, complex], limit: float, most: int
) -> None:
    """Visit the grid's places round this point, the best first, while they
    rise by under `limit`.
    """
    origin = surface.place_of(centre)
    waiting = [(0.0, (0, 0), centre)]
    reached = {(0, 0)}
    while waiting and len(reached) < most:
        _, (i, j), x = heapq.heappop(waiting)
        for cell in {(i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1)} - reached:
            reached.add(cell)
            place = origin + cell[0] * steps[0] + cell[1] * steps[1]
            inside = abs(place) <= 1
            place = place if inside else place / abs(place)
            rise, point = surface.visit(place, x, centre)
            if inside and rise < limit:
                heapq.heappush(waiting, (rise, cell, point))


def _steps(axes: tuple[complex, complex], deviations: float) -> tuple[complex, complex]:
    """Along the principal axes, each of this many deviations unless that is too coarse."""
    first, second = (axis * min(deviations, _COARSEST / abs(axis)) for axis in axes)
    return first, second


def _map_of(optimum: Optimum, release: Release, solutions: list[Array]) -> SourceMap:
    surface = _Surface(optimum, release)
    for centre in solutions:
        if surface.is_covered(centre):
            continue
        surface.visit(surface.place_of(centre), centre, centre)
        axes = surface.axes(centre)
        for deviations, limit, most in _GRIDS:
            _flood(surface, centre, _steps(axes, deviations), limit, most)
            if min(map(abs, axes)) > _COARSEST / 3:  # a coarser grid would add nothing
                break
    found = [
        (rise, surface.objective.experiments(x)[0])
        for rise, x in surface.known.values()
        if rise < math.inf
    ]
    r, phi, z = (
        np.array([rig[release.parameter(key)] for _, rig in found]) for key in ("r", "phi", "z")
    )
    return SourceMap(r, phi, z, np.array([rise for rise, _ in found]))


def source_maps(optimum: Optimum, rivals: list[Array]) -> dict[str, SourceMap]:
    """For each release whose r and phi are both free, and shared by all recordings."""
    names = {variable.name for variable in optimum.objective.variables if variable.reported}
    with single_threaded():
        return {
            release.name: _map_of(optimum, release, [optimum.x, *rivals])
            for release in optimum.objective.data.experiments[0].releases
            if {release.parameter("r"), release.parameter("phi")} <= names
        }
