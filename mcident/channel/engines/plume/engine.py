"""The engine that joins a point release's response from its octaves of time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from mcident._types import Array
from mcident.channel.engines.engine import Engine, in_seconds
from mcident.channel.engines.plume.octave import LEAST_DENSITY, Octave, OctaveSeries, octave_of
from mcident.channel.numerics.exponentials import Grid
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.numerics.splines import Knots
from mcident.channel.physics import reach
from mcident.channel.physics.across import Bump
from mcident.channel.physics.link import BY_PECLET, COLUMNS, VALUE, Link
from mcident.channel.physics.path import Path
from mcident.errors import ComputationError

_LATEST = 32.0  # in units of R²/D. Long before, the cross-section has mixed and few modes will do.
_MAX_OCTAVES = 14  # more are needed only by a receiver that all but touches the release
_MAX_ENTRIES = 20_000_000  # in one table
_USUAL_DEPTH = 9.0
_MAX_WORK = 6e9  # multiplications for one pulse of a fit at that depth, which take a few seconds
_TRUNCATIONS = 7  # the patch, the speeds, the orders, the roots, the frequencies, steps and knots
_KNOT_BLOCK = 4  # a pulse's knots begin and end at multiples of this, so that links share them


def _depth_for(tolerance: float) -> float:
    """Return the e-folds at which each of the truncations leaves its share of the tolerance."""
    return math.ceil(2 * math.log(_TRUNCATIONS / tolerance)) / 2


def _octave_numbers(link: Link, horizon: float, depth: float) -> range:
    """Return the numbers of the octaves in which anything may arrive before the `horizon`."""
    # The centre line and axial diffusion together close the gap when Pe t + 2 sqrt(depth t) = gap.
    first = (link.gap / (math.sqrt(depth) + math.sqrt(depth + link.peclet * link.gap))) ** 2
    return range(math.floor(math.log2(first)), math.floor(math.log2(horizon)) + 1)


@lru_cache(maxsize=512)
def _knots(grids: tuple[Grid, ...]) -> Knots:
    return Knots(np.concatenate([grid.times for grid in grids]))


def _knots_for(octaves: Sequence[Octave], horizon: float) -> Knots:
    """Return knots that cover the octaves, with a few to spare at either end.

    They lie on a fixed lattice of times, so that the response is smooth in its parameters.
    """
    densities = {octave.key.reach.octave: octave.density for octave in octaves}
    first = min(octave.first for octave in octaves)
    last = min(max(octave.last for octave in octaves), max(horizon, first))
    grids = []
    for number in range(min(densities), max(densities) + 1):
        density = densities.get(number, LEAST_DENSITY)
        wanted = Grid.covering(first, last, density)
        begin = _KNOT_BLOCK * (wanted.first // _KNOT_BLOCK - 1)
        stop = _KNOT_BLOCK * (wanted.stop // _KNOT_BLOCK + 2)
        # Only the last octave holds the time at which it ends.
        octave_stop = (number + 1) * density + (number == max(densities))
        grids.append(Grid(max(begin, number * density), min(stop, octave_stop), density))
    return _knots(tuple(grids))


class _Arrival:
    """All of a link's response that does not depend on the receiver's angle.

    Receivers that lie on one ring round the axis share it.
    """

    def __init__(self, link: Link, horizon: float, depth: float) -> None:
        self.horizon = horizon
        each = (octave_of(link, number, depth) for number in _octave_numbers(link, horizon, depth))
        self.octaves = [octave for octave in each if octave]

    @cached_property
    def work(self) -> float:
        """The multiplications that its tables take; infinite if one of them is too large."""
        keys = [octave.key for octave in self.octaves]
        if any(key.entries > _MAX_ENTRIES for key in keys):
            return math.inf
        return sum(key.entries * key.steps * key.reach.roots for key in keys)

    @cached_property
    def grid(self) -> Knots:
        """The times at which the response is computed."""
        if not self.octaves:  # nothing arrives in time, so any knots will do
            return _knots((Grid.covering(self.horizon / 2, self.horizon, LEAST_DENSITY),))
        return _knots_for(self.octaves, self.horizon)

    @cached_property
    def _series(self) -> list[tuple[slice, OctaveSeries]]:
        """The rows of the grid that lie in each octave, and the series that gives them."""
        times = self.grid.points
        found = []
        for octave in self.octaves:
            rows = slice(times.searchsorted(octave.first), times.searchsorted(octave.last, "right"))
            if rows.start < rows.stop:
                found.append((rows, OctaveSeries(octave, times[rows])))
        return found

    def response(self, angle: float, slopes: bool) -> Array:
        """Return the response at this angle on the grid, in the columns of `physics.link`."""
        times = self.grid.points
        response = np.zeros((len(times), COLUMNS if slopes else 1))
        for rows, series in self._series:
            response[rows] = series.response(angle, slopes)
        if slopes:  # raising both D and v0 is the same as stretching time
            response[:, BY_PECLET] += times * self.grid.slopes(response[:, VALUE])
        return response


@lru_cache(maxsize=4)
def _arrival(link: Link, until: float, tolerance: float) -> _Arrival | None:
    """Return a link's arrival up to the time `until`, or None if another engine is better at it."""
    if reach.ends_matter(link, tolerance):
        return None
    depth = _depth_for(tolerance)
    inert = replace(link, wall=None)
    horizon = min(until, reach.support(inert, depth + 2)[1])
    if horizon > _LATEST or len(_octave_numbers(link, horizon, depth)) > _MAX_OCTAVES:
        return None
    by_way_of_wall = 2 - link.source.radii[1] - link.probe.radii[1]
    if link.wall and by_way_of_wall < 2 * math.sqrt(depth * horizon):
        return None
    return _Arrival(inert, horizon, depth)


@dataclass(frozen=True)
class Plume:
    """An engine for a point release upstream of its receiver. Other paths go to `otherwise`.

    If `fitting`, it is asked very often and at values that may be hopeless, so its work is limited.
    """

    tolerance: float
    otherwise: Engine
    fitting: bool = False

    def pulse(self, path: Path, until: float, slopes: bool) -> Pulse:
        """Return the path's pulse, as `Engine.pulse` does.

        Raises `ComputationError` if the plume is too narrow for the limits of size.
        """
        link = path.link
        arrival = None
        if isinstance(link.source, Bump) and link.gap > 0:
            arrival = _arrival(replace(link, angle=0.0), until / path.clock, self.tolerance)
        if arrival is None:
            return self.otherwise.pulse(path, until, slopes)
        if link.wall:  # no particle that is seen has touched it
            path = replace(path, link=replace(link, wall=None))
        depth = _depth_for(self.tolerance)
        # Each of a table's five sizes grows about in proportion to the depth.
        most_work = _MAX_WORK * (depth / _USUAL_DEPTH) ** 5 if self.fitting else math.inf
        if arrival.work >= most_work:
            if link.source.size**2 > arrival.horizon:  # so wide a release needs few modes
                return self.otherwise.pulse(path, until, slopes)
            raise ComputationError(
                "the particles hardly leave their streamline, which is beyond the solver at this "
                'tolerance; raise solver.tolerance, or use the form "flow-dominant"'
            )
        error = _TRUNCATIONS * math.exp(-depth) if arrival.octaves else 0.0
        response = arrival.response(link.angle, slopes)
        return in_seconds(path, arrival.grid.points, response, arrival.grid, error, slopes)
