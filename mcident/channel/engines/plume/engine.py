"""A point release's response, summed octave by octave from the tables of its mean speed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from mcident._types import Array
from mcident.channel.engines.engine import Engine, in_seconds
from mcident.channel.engines.plume.sizing import cell_of, frequencies_for, reach_of
from mcident.channel.engines.plume.table import TableKey, table
from mcident.channel.numerics.exponentials import Grid
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.numerics.series import lagrange, next_size
from mcident.channel.numerics.splines import Knots
from mcident.channel.physics import reach
from mcident.channel.physics.across import Bump, project
from mcident.channel.physics.link import BY_PECLET, BY_PHI, BY_R, BY_Z, VALUE, Link
from mcident.channel.physics.path import Path
from mcident.errors import ComputationError

_LATEST = 32.0  # in units of R²/D. Long before, the cross-section has mixed and few modes will do.
_MAX_OCTAVES = 14  # more are needed only by a receiver that all but touches the release
_MAX_ENTRIES = 20_000_000  # of one table
_USUAL_DEPTH = 9.0
_MAX_WORK = 6e9  # products for one pulse of a fit at that depth: a few seconds
_TRUNCATIONS = 7  # reach, speeds, orders, roots, frequencies, steps and knots
_LEAST_DENSITY = 8  # knots in an octave


def depth_for(tolerance: float) -> float:
    """The e-folds at which each of the truncations leaves its share of the tolerance."""
    return math.ceil(2 * math.log(_TRUNCATIONS / tolerance)) / 2


@dataclass(frozen=True)
class Octave:
    """The part of a link's response from `first` to `last`, within one octave of time."""

    link: Link
    key: TableKey
    slices: list[Link]
    first: float
    last: float

    @property
    def density(self) -> int:
        """The knots in this octave that hold its highest frequency to the tolerance."""
        reach = self.key.reach
        radians = 2.6 * math.exp((8 - reach.depth) / 9)  # from knot to knot
        ahead = (self.link.end.z - self.link.start.z) / (self.link.peclet * reach.start)
        turning = self.key.frequencies[-1] * ahead * (reach.start / self.first) ** 2
        return next_size(max(turning / radians, _LEAST_DENSITY * reach.depth / 8))

    def spectra(self, means: Array) -> Array:
        """For releases with these `means` (releases, orders, roots) of the modes.

        The shape is (releases, nodes, slices, frequencies).
        """
        entries = table(self.key)
        flat = entries.reshape(means[0].size, -1).view(float)
        summed = means.reshape(len(means), -1) @ flat
        return np.asarray(summed.view(complex).reshape(len(means), *entries.shape[2:]))


class _Synthesis:
    """The Fourier series that turns an octave's spectra into its response at some times."""

    def __init__(self, octave: Octave, times: Array) -> None:
        link = octave.link
        self._key = octave.key
        self._times = times
        travel = link.peclet * times[:, None]
        self._waves = self._key.frequencies / travel
        self._place = np.log2(times) - self._key.reach.octave
        ahead = link.end.z - link.start.z
        kernel = np.exp(self._waves * (1j * ahead - self._waves * times[:, None]))
        kernel *= link.start.cosine_mean(self._waves) * (self._key.weights / (np.pi * travel))
        seen = np.stack([one.end.cosine_mean(self._waves) for one in octave.slices], axis=1)
        self._terms = seen * kernel[:, None]

    @cached_property
    def _weights(self) -> Array:
        return lagrange(self._key.nodes, self._place)

    def _summed(self, spectra: Array, terms: Array, weights: Array) -> Array:
        rows, nodes = spectra.shape[:2]
        flat = spectra.reshape(rows * nodes, -1).view(float)
        at_nodes = terms.conj().reshape(len(terms), -1).view(float) @ flat.T
        return np.asarray(np.einsum("trn,tn->tr", at_nodes.reshape(-1, rows, nodes), weights))

    def values(self, spectra: Array) -> Array:
        """Shape (times, releases)."""
        return self._summed(spectra, self._terms, self._weights)

    def by_start(self, spectra: Array) -> Array:
        """Their derivative by the release's z."""
        return self._summed(spectra, -1j * self._waves[:, None] * self._terms, self._weights)

    def by_diffusion(self, spectra: Array) -> Array:
        """Their derivative by log D, at a fixed flow and time."""
        slopes = lagrange(self._key.nodes, self._place, slope=True) / math.log(2)
        along = (self._waves**2 * self._times[:, None])[:, None] * self._terms
        across = self._summed(spectra, self._terms, slopes)
        return across - self._summed(spectra, along, self._weights)


def _octave(link: Link, number: int, depth: float) -> Octave | None:
    """None if nothing arrives in it."""
    cell = cell_of(link.source.radii, number)
    paths = reach_of(cell, link.source.half_angle, link.probe, number, depth, link.plug)
    if paths is None:
        return None
    start = paths.start
    margin = (link.start.width + link.end.width) / 2 + 2 * math.sqrt(depth * 2 * start)
    ahead = link.end.z - link.start.z
    slowest, fastest = (link.peclet * speed for speed in paths.speeds)
    first = max((ahead - margin) / fastest, start)
    last = min((ahead + margin) / slowest, 2 * start) if slowest else 2 * start
    if first >= last:
        return None
    soonest = (ahead + margin) / (link.peclet * start)
    smooth_width = link.start.width if link.start.smooth else 0.0
    spacing, count = frequencies_for(paths, link.peclet, margin, soonest, smooth_width)
    slices = link.slices(spacing * count / (link.peclet * start), depth)
    key = TableKey(paths, tuple(one.probe for one in slices), spacing, count)
    return Octave(link, key, slices, first, last)


def _span(link: Link, horizon: float, depth: float) -> range:
    """The octaves in which anything may arrive, from any place in the cross-section."""
    # The front moves no faster than the centre line, with diffusion on top.
    stray = math.sqrt(depth)
    first = (link.gap / (stray + math.sqrt(depth + link.peclet * link.gap))) ** 2
    return range(math.floor(math.log2(first)), math.floor(math.log2(horizon)) + 1)


def _octaves(link: Link, horizon: float, depth: float) -> list[Octave]:
    """Up to the `horizon`, or until the pulse is over."""
    found = []
    for number in _span(link, horizon, depth):
        if octave := _octave(link, number, depth):
            found.append(octave)
    return found


@lru_cache(maxsize=512)
def _knots(grids: tuple[Grid, ...]) -> Knots:
    return Knots(np.concatenate([grid.times for grid in grids]))


def _knots_for(octaves: Sequence[Octave], horizon: float) -> Knots:
    """On a fixed lattice, so that the response is smooth in its parameters."""
    densities: dict[int, int] = {}
    for octave in octaves:
        number = octave.key.reach.octave
        densities[number] = max(densities.get(number, 0), octave.density)
    first = min(octave.first for octave in octaves)
    last = min(max(octave.last for octave in octaves), max(horizon, first))
    grids = []
    for number in range(min(densities), max(densities) + 1):
        density = densities.get(number, _LEAST_DENSITY)
        wanted = Grid.covering(first, last, density)
        # Some knots to spare at either end, in steps that let nearby links share their knots.
        begin = max(4 * (wanted.first // 4 - 1), number * density)
        stop = 4 * (wanted.stop // 4 + 2)
        if number < max(densities):
            stop = min(stop, (number + 1) * density)
        else:
            stop = min(stop, (number + 1) * density + 1)
        grids.append(Grid(begin, stop, density))
    return _knots(tuple(grids))


def _within(octave: Octave, times: Array) -> slice:
    low = np.searchsorted(times, octave.first)
    high = np.searchsorted(times, octave.last, side="right")
    return slice(low, high)


def _response(link: Link, octaves: Sequence[Octave], grid: Knots, slopes: bool) -> Array:
    """At the knots, in the columns that `physics.link` names."""
    times = grid.points
    response = np.zeros((len(times), 5 if slopes else 1))
    for octave in octaves:
        rows = _within(octave, times)
        if rows.start == rows.stop:
            continue
        basis = octave.key.basis
        series = _Synthesis(octave, times[rows])
        weights, turning = link.angular_weights(octave.key.reach.orders, basis.patch.fold)
        means = project(link.source, basis)
        releases = [means * weights[:, None]]
        if not slopes:
            response[rows] = series.values(octave.spectra(np.array(releases)))
            continue
        releases += [project(link.source, basis, True) * weights[:, None], means * turning[:, None]]
        spectra = octave.spectra(np.array(releases))
        response[rows, [VALUE, BY_R, BY_PHI]] = series.values(spectra)
        response[rows, BY_Z] = series.by_start(spectra[:1])[:, 0]
        response[rows, BY_PECLET] = -series.by_diffusion(spectra[:1])[:, 0]
    if slopes:  # stretching time is the same as raising both D and v0
        response[:, BY_PECLET] += times * grid.slopes(response[:, VALUE])
    return response


def _silence(path: Path, horizon: float, columns: int, slopes: bool) -> Pulse:
    """The pulse of a receiver that nothing reaches in time."""
    grid = _knots((Grid.covering(horizon / 2, horizon, _LEAST_DENSITY),))
    response = np.zeros((len(grid.points), columns))
    return in_seconds(path, grid.points, response, grid, slopes=slopes)


@dataclass(frozen=True)
class Plume:
    """It serves a point release upstream of its receiver, and hands the rest to `otherwise`."""

    tolerance: float
    otherwise: Engine
    fitting: bool = False  # then it is asked very often, and at values that may be hopeless

    def _is_affordable(self, octaves: Sequence[Octave], depth: float) -> bool:
        keys = [octave.key for octave in octaves]
        work = sum(key.entries * key.steps * key.reach.roots for key in keys)
        # Each of a table's five sizes grows about as the depth does.
        most_work = _MAX_WORK * (depth / _USUAL_DEPTH) ** 5 if self.fitting else math.inf
        return work <= most_work and max(key.entries for key in keys) <= _MAX_ENTRIES

    def _horizon(self, link: Link, until: float) -> float | None:
        """The time up to which to solve; None for a link that is not served."""
        if not isinstance(link.source, Bump) or link.gap <= 0:
            return None
        if reach.ends_matter(link, self.tolerance):
            return None
        depth = depth_for(self.tolerance)
        horizon = min(until, reach.support(replace(link, wall=None), depth + 2)[1])
        if horizon > _LATEST or len(_span(link, horizon, depth)) > _MAX_OCTAVES:
            return None
        detour = 2 - link.source.radii[1] - link.probe.radii[1]
        if link.wall and detour < 2 * math.sqrt(depth * horizon):
            return None
        return horizon

    def pulse(self, path: Path, until: float, slopes: bool) -> Pulse:
        horizon = self._horizon(path.link, until / path.clock)
        if horizon is None:
            return self.otherwise.pulse(path, until, slopes)
        path = replace(path, link=replace(path.link, wall=None))  # it is out of reach
        depth = depth_for(self.tolerance)
        octaves = _octaves(path.link, horizon, depth)
        if not octaves:
            return _silence(path, horizon, 5 if slopes else 1, slopes)
        if not self._is_affordable(octaves, depth):
            if path.link.source.size**2 > horizon:  # wider than its plume, so few modes hold it
                return self.otherwise.pulse(path, until, slopes)
            raise ComputationError(
                "the particles hardly leave their streamline, which is beyond the solver at this "
                'tolerance; raise solver.tolerance, or use the form "flow-dominant"'
            )
        grid = _knots_for(octaves, horizon)
        response = _response(path.link, octaves, grid, slopes)
        return in_seconds(
            path, grid.points, response, grid, _TRUNCATIONS * math.exp(-depth), slopes
        )
