"""The profile likelihood of a release's place in the cross-section.

At each place all other parameters are refitted. A narrow region is often a curved valley, so its
floor is followed from every solution, and at each step a line of places (a rib) is tried across
it. A wide region is covered by a flood fill on a grid.
"""

import heapq
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.errors import ComputationError
from mcident.estimation.likelihood.optimiser import descend
from mcident.estimation.refine.optimum import Optimum, coarser
from mcident.estimation.result import REGION_RISE, SourceMap
from mcident.experiment.release import Release
from mcident.threads import single_threaded

_COARSEST = 0.16  # the longest step, in radii of the tube
_FAR = 1.3 * REGION_RISE  # the rise beyond which a walk, a rib or a flood ends
_STEP = 1.2  # standard deviations from place to place
_MOST_PLACES = 700
_STEPS = 6  # the most steps of the descent at each place, from its neighbour's minimum
_STRAY = 1.0  # the most by which a coordinate is moved along a trend before that descent
_WIDEST = 10.0  # the deviation that a coordinate is given if the data say nothing of it


class _Point(NamedTuple):
    """A place is a complex number, in radii of the tube. `x` is the best fit there."""

    place: complex
    rise: float
    x: Array


class _Shape(NamedTuple):
    """The semi-axes of the place's error ellipse at a point, for one standard deviation.

    `trend`, of shape (variables, 2), is the derivative of each refitted coordinate by the real and
    the imaginary part of the place.
    """

    minor: complex
    major: complex
    trend: Array


class _Surface:
    """The profile likelihood over the cross-section, with the places that are `known` so far."""

    def __init__(self, optimum: Optimum, release: Release) -> None:
        self.objective = coarser(optimum)
        names = [variable.name for variable in self.objective.variables]
        self._r = names.index(release.parameter("r"))
        self._phi = names.index(release.parameter("phi"))
        self._both = [self._r, self._phi]
        self._radius = self.objective.data.experiments[0].network[release.tube].radius
        self._scale = optimum.spread.largest_inflation(self._both)
        self._scale *= (optimum.spread.quantile(REGION_RISE) / REGION_RISE) ** 2
        self._cost = self.objective.cost(optimum.x)
        self.known: list[_Point] = []

    def place_of(self, x: Array) -> complex:
        r = self.objective.variables[self._r].value(x[self._r]) / self._radius
        return complex(r * np.exp(1j * x[self._phi]))

    def shape(self, x: Array) -> _Shape:
        jacobian = self.objective.linearise(x)[1]
        curvature = jacobian.T @ jacobian / self._scale + np.eye(len(x)) / _WIDEST**2
        covariance = np.linalg.inv(curvature)
        slope = self.objective.variables[self._r].transform.slope(x[self._r]) / self._radius
        moves = np.array([slope * np.exp(1j * x[self._phi]), 1j * self.place_of(x)])
        by_coordinates = np.array([moves.real, moves.imag])
        with_place = covariance[:, self._both] @ by_coordinates.T
        of_place = by_coordinates @ with_place[self._both]
        variances, directions = np.linalg.eigh(of_place)
        axes = (directions[0] + 1j * directions[1]) * np.sqrt(np.maximum(variances, 1e-10))
        return _Shape(complex(axes[0]), complex(axes[1]), with_place @ np.linalg.pinv(of_place))

    def is_covered(self, place: complex, reach: float, known: Sequence[_Point]) -> bool:
        """Whether one of these points fits well, and lies within this reach."""
        return any(abs(one.place - place) < reach and one.rise < _FAR for one in known)

    def visit(self, place: complex, near: Array, trend: Array, across: complex = 0) -> _Point:
        """Refit at this place, or at the wall if it is outside. It may slide `across` a valley."""
        place /= max(abs(place), 1.0)
        move = place - self.place_of(near)
        change = trend @ [move.real, move.imag]
        change[self._both] = 0.0
        x = near + change / max(np.abs(change).max() / _STRAY, 1.0)
        x[self._r] = self.objective.variables[self._r].coordinate(abs(place) * self._radius)
        x[self._phi] = self.objective.variables[self._phi].coordinate(float(np.angle(place)))
        moving = ~np.isin(np.arange(len(x)), self._both)
        if across:  # by the coordinate that leads most nearly that way
            turned = across * np.exp(-1j * np.angle(place))
            moving[self._r if abs(turned.real) > abs(turned.imag) else self._phi] = True
        enough = 0.2 * self._scale
        share = 0.1 * self._scale / (self._cost + 10 * self._scale)  # far out, roughly will do
        try:
            x, cost, _ = descend(self.objective, x, _STEPS, enough, moving, relative=share)
        except ComputationError:
            return _Point(place, math.inf, x)
        rise = math.sqrt(max(cost - self._cost, 0.0) / self._scale)
        self.known.append(_Point(self.place_of(x), rise, x))
        return self.known[-1]

    @property
    def is_full(self) -> bool:
        return len(self.known) >= _MOST_PLACES


def _step_along(axis: complex, longest: float = _COARSEST) -> complex:
    return axis * min(_STEP, longest / abs(axis))


def _ribs(surface: _Surface, floor: _Point, shape: _Shape) -> None:
    """Visit places across the valley, on both sides of a point on its floor."""
    for step in (_step_along(shape.minor), -_step_along(shape.minor)):
        point = floor
        while True:
            place = point.place + step
            point = surface.visit(place, point.x, shape.trend)
            if point.rise > _FAR or abs(place) > 1 or surface.is_full:
                break
            step *= min(1.3, _COARSEST / abs(step))


def _follow(surface: _Surface, start: _Point, heading: complex, floors: list[_Point]) -> None:
    """Walk along the valley until it rises, or meets the wall or the known points `floors`."""
    point = start
    shape = surface.shape(point.x)
    longest = _COARSEST / 4
    while point.rise < _FAR and not surface.is_full:
        step = _step_along(shape.major, longest)
        step = step if (step * heading.conjugate()).real > 0 else -step
        before = point
        point = surface.visit(point.place + step, point.x, shape.trend, across=shape.minor)
        heading = point.place - before.place
        if point.rise == math.inf:
            return
        # In a bend, steps are so short that their chords stay within half a deviation of the floor.
        aside = abs((heading * step.conjugate()).imag) / abs(step) + 1e-12
        bent = abs(step) * math.sqrt(2 * abs(shape.minor) / aside)
        longest = min(max(bent, _COARSEST / 8), _COARSEST / 2)
        arrived = surface.is_covered(point.place, abs(step) / 2, floors)
        floors.append(point)
        shape = surface.shape(point.x)
        _ribs(surface, point, shape)
        if arrived:
            return


def _flood(surface: _Surface, start: _Point, shape: _Shape) -> None:
    """Visit a grid's places round this point, the best first, until they rise."""
    steps = _step_along(shape.minor), _step_along(shape.major)
    still = np.zeros_like(shape.trend)  # over so wide a region a trend means little
    waiting = [(0.0, (0, 0), start.x)]
    reached = {(0, 0)}
    while waiting and not surface.is_full:
        _, (i, j), x = heapq.heappop(waiting)
        for cell in {(i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1)} - reached:
            reached.add(cell)
            place = start.place + cell[0] * steps[0] + cell[1] * steps[1]
            point = surface.visit(place, x, still)
            if abs(place) <= 1 and point.rise < _FAR:
                heapq.heappush(waiting, (point.rise, cell, point.x))


def _map_of(optimum: Optimum, release: Release, solutions: list[Array]) -> SourceMap:
    surface = _Surface(optimum, release)
    floors: list[_Point] = []
    for x in solutions:
        with suppress(ComputationError):
            shape = surface.shape(x)
            wide = abs(shape.minor) > _COARSEST / 2
            reach = abs(_step_along(shape.minor if wide else shape.major, _COARSEST / 2))
            if surface.is_covered(surface.place_of(x), reach, surface.known if wide else floors):
                continue
            start = surface.visit(surface.place_of(x), x, shape.trend)
            floors.append(start)
            if wide:
                _flood(surface, start, shape)
                continue
            _ribs(surface, start, shape)
            for heading in (shape.major, -shape.major):
                _follow(surface, start, heading, floors)
    found = [(point.rise, surface.objective.experiments(point.x)[0]) for point in surface.known]
    r, phi, z = (
        np.array([rig[release.parameter(key)] for _, rig in found]) for key in ("r", "phi", "z")
    )
    return SourceMap(r, phi, z, np.array([rise for rise, _ in found]))


def source_maps(optimum: Optimum, rivals: list[Array]) -> dict[str, SourceMap]:
    """Return a map for each release whose r and phi are free and shared by all recordings."""
    names = {variable.name for variable in optimum.objective.variables if variable.reported}
    with single_threaded():
        return {
            release.name: _map_of(optimum, release, [optimum.x, *rivals])
            for release in optimum.objective.data.experiments[0].releases
            if {release.parameter("r"), release.parameter("phi")} <= names
        }
