"""Bands of time, each of which has a table with its own truncation.

An early, sharp pulse needs short waves, and a late, smooth one needs a long period. One table for
both would be large, so time is cut into bands of a few octaves. This module cuts them, guesses
their sizes, and estimates the error that each size leaves.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mcident._types import Array
from mcident.channel.engines.laplace import ends
from mcident.channel.engines.tabulated import open_tube
from mcident.channel.engines.tabulated.coiled import MAX_STATES, CoilKey
from mcident.channel.engines.tabulated.tables import TableKey
from mcident.channel.numerics.exponentials import Grid
from mcident.channel.numerics.series import next_size
from mcident.channel.physics import reach
from mcident.channel.physics.across import Ball
from mcident.channel.physics.link import Link
from mcident.channel.physics.patch import Patch

MARGIN = 1.3  # bands serve all transit times within this factor of their own
SPARE_DEPTH = 2  # e-folds of the response that the range of time holds beyond the tolerance

_MAX_ROOTS = 128
_MAX_ORDERS = 64
_MAX_ENTRIES = 12e6  # in one table
_BAND_OCTAVES = 6  # the longest band
_FIRST_ORDERS = 4
_FIRST_WAVES = (23, 4096)  # the least and the most of a first guess
_FIRST_END_SIZES = ends.EndSizes(orders=3, roots=3, waves=23)
_END_COST = 12  # the work of a block of the ends' correction, in blocks of a table
# The error of a quintic spline is about step^6 × the sixth derivative, over this number.
_SPLINE_CONSTANT = 100


class Diagnosis(NamedTuple):
    """A band's response, and its estimated error by the name of each size that `grown` takes."""

    curve: Array
    errors: dict[str, float]


def _fewer_orders(link: Link, orders: int) -> int:
    """Return a coarser highest order, with which to compare the response.

    A symmetric receiver on the axis does not see most orders, so enough of them are dropped to
    include one that it sees.
    """
    covers_axis = link.probe.r < link.probe.size / 2
    dropped = link.probe.symmetry if covers_axis else 2
    return max(min(next_size(orders, -1), orders - dropped), 0)


def interpolation_error(grid: Grid, curve: Array) -> float:
    """Estimate the largest error of a quintic spline through a curve on this grid.

    The sixth derivative comes from divided differences, because the step changes between octaves.
    """
    if len(curve) <= 7:
        return float(np.abs(curve).max())
    times = grid.times / grid.times[-1]
    derivative = curve
    for order in range(1, 7):
        derivative = order * (derivative[1:] - derivative[:-1]) / (times[order:] - times[:-order])
    steps = (times[4:-2] - times[2:-4]) / 2
    return float(np.abs(derivative * steps**6).max()) / _SPLINE_CONSTANT


@dataclass(frozen=True)
class Band:
    """The times from `start` to `end`, with the key of their table.

    `end_sizes` is the truncation of the correction for absorbing ends, if the tube needs one.
    """

    start: float
    end: float
    key: TableKey
    end_sizes: ends.EndSizes | None

    def with_key(self, **changes: Any) -> "Band":
        """Return the band with these fields of its table's key changed."""
        return replace(self, key=replace(self.key, **changes))

    def _slices(self, link: Link) -> list[tuple[Link, "Band"]]:
        """Return a link and a band for each slice of the receiver. Only a sphere has several."""
        if not isinstance(link.probe, Ball):
            return [(link, self)]
        slices = link.slices(abs(self.key.q[-1]) / link.peclet, self.key.depth)
        return [(one, self.with_key(probe=one.probe)) for one in slices]

    def response(self, link: Link, derivatives: bool) -> Array:
        """Return the response on the band's grid, in the columns of `open_tube.response`."""
        each = [band._slice_response(one, derivatives) for one, band in self._slices(link)]
        return sum(each[1:], each[0])

    def _slice_response(self, link: Link, derivatives: bool) -> Array:
        result = open_tube.response(link, self.key, derivatives)
        if self.end_sizes:
            times = self.key.grid.times
            result += ends.correction(link, self.end_sizes, times, self.key.depth, derivatives)
        return result

    def _slice_changes(self, link: Link) -> dict[str, Array]:
        """Return the response as "curve", and how it changes when each size is made smaller."""
        key = self.key
        curve, waves, orders = open_tube.diagnose(link, key, _fewer_orders(link, key.orders))
        coarse = open_tube.response(link, replace(key, roots=next_size(key.roots, -1)))[:, 0]
        changes = {"curve": curve, "waves": waves, "orders": orders, "roots": curve - coarse}
        if sizes := self.end_sizes:
            times = key.grid.times
            taken = ends.diagnose(link, sizes, times, key.depth, _fewer_orders(link, sizes.orders))
            fewer_roots = sizes._replace(roots=next_size(sizes.roots, -1))
            coarse = ends.correction(link, fewer_roots, times, key.depth)[:, 0]
            changes["curve"] = curve + taken.curve
            changes["end waves"] = taken.top_waves
            changes["end orders"] = taken.top_orders
            changes["end roots"] = taken.curve - coarse
        return changes

    def diagnose(self, link: Link) -> Diagnosis:
        """Return the response, with the error of each size estimated from the next smaller one."""
        each = [band._slice_changes(one) for one, band in self._slices(link)]
        changes = {name: sum((one[name] for one in each[1:]), each[0][name]) for name in each[0]}
        curve = changes.pop("curve")
        errors = {name: float(np.abs(change).max()) for name, change in changes.items()}
        errors["density"] = interpolation_error(self.key.grid, curve)
        return Diagnosis(curve, errors)

    def grown(self, size: str) -> "Band":
        """Return the band with one size raised by a step.

        `size` is "orders", "roots" or "waves", one of these after "end ", or the grid's "density".
        """
        if size == "density":
            density = 2 * self.key.grid.density
            return self.with_key(grid=Grid.covering(self.start, self.end, density))
        if self.end_sizes and size.startswith("end "):
            name = size.removeprefix("end ")
            larger = next_size(getattr(self.end_sizes, name), 1)
            return replace(self, end_sizes=self.end_sizes._replace(**{name: larger}))
        return self.with_key(**{size: next_size(getattr(self.key, size), 1)})

    def affordable(self, work: float) -> bool:
        """Return whether the band keeps to the limits of size, and to this many multiplications."""
        key = self.key
        end_sizes = self.end_sizes or ends.EndSizes(0, 0, 0)
        times = len(key.grid.times)
        blocks = (key.orders + 1) * key.waves
        entries = blocks * times * (1 if key.source else key.roots)
        end_blocks = (end_sizes.orders + 1) * end_sizes.waves
        cost = blocks * key.roots**2 * (key.roots + times / 20)
        cost += _END_COST * end_blocks * max(end_sizes.roots, 8) ** 3
        return (
            key.roots <= (MAX_STATES if isinstance(key, CoilKey) else _MAX_ROOTS)
            and end_sizes.roots <= _MAX_ROOTS
            and max(key.orders, end_sizes.orders) <= _MAX_ORDERS
            and entries <= _MAX_ENTRIES
            and cost <= work
        )


def time_range(link: Link, horizon: float, depth: float) -> tuple[float, float]:
    """Return the first and the last time at which the response is needed, up to the `horizon`."""
    first, last = reach.support(link, depth + SPARE_DEPTH)
    if first == 0:
        # The release overlaps the receiver. Begin before flow or diffusion has changed the overlap.
        widths = [width for width in (link.start.width, link.end.width) if width > 0]
        width = max(min(widths, default=0.0), 1e-3)
        changing = min(width / link.peclet, min(width, 0.3) ** 2 / 10)
        first = math.exp(SPARE_DEPTH - depth) * changing
    return first, min(last, max(horizon, 2 * link.transit, 2 * first))


def _edges(link: Link, horizon: float, depth: float) -> list[float]:
    """Return the times at which the bands begin, and the time at which the last one ends."""
    first, last = time_range(link, horizon, depth)
    # These are in octaves. The outer ones are rounded to quarters, so that links share tables.
    low = math.floor(4 * math.log2(first / MARGIN)) / 4
    high = math.ceil(4 * math.log2(last * MARGIN)) / 4
    edges = [low]
    # A steep front gets one or two short bands of its own.
    if link.gap > 16 * link.sharpness(link.transit):
        edges += [edge for edge in (round(low + 1.75), round(low + 3.75)) if edge < high - 0.5]
    elif link.gap > 30 * link.front and link.analytic and low + 2 < high:
        edges.append(low + 1.25)
    count = math.ceil((high - edges[-1]) / _BAND_OCTAVES)
    inner = [*edges[1:], *np.round(np.linspace(edges[-1], high, count + 1))[1:-1]]
    # Neighbouring bands share a time, so it must lie on the coarsest grid, of 8 steps an octave.
    shared = [math.ceil(8 * 2 ** (edge % 1)) / 8 * 2.0 ** math.floor(edge) for edge in inner]
    return [2.0**low, *shared, 2.0**high]


def crossing(link: Link, until: float, depth: float) -> tuple[float, float, float]:
    """Return `reach.crossing`, allowing for the time that particles spend at rest on a wall."""
    if link.wall:
        until = min(until, MARGIN * reach.support(replace(link, wall=None), depth)[1])
    return reach.crossing(link, until, depth)


def _patch(link: Link, until: float, depth: float, any_source: bool) -> Patch:
    """Return the part of the cross-section that the radial modes must cover until this time."""
    low, high, half_angle = crossing(link, until, depth)
    room = link.source.size / 4 if any_source else 0.0  # a fit will move the release
    return Patch.around(low - room, high + room, half_angle)


def _finest_length(link: Link, start: float, end: float, tolerance: float) -> float:
    """Return the shortest length along the tube that matters between these times."""
    length = link.sharpness(min(max(link.transit, start), end))
    if link.analytic and start < link.transit / 2:  # the band holds the front
        length = min(length, link.front * 10 * tolerance**0.2)
    if start > 0.75 * link.held:  # only the smooth tail is left
        length = max(length, link.extent / 4)
    return length


def first_bands(link: Link, horizon: float, tolerance: float, any_source: bool) -> list[Band]:
    """Return the bands up to the `horizon`, with the sizes at which their refinement begins.

    With `any_source`, their tables keep every radial mode, so that the release may move.
    """
    depth = reach.depth_for(tolerance)
    orders = 0 if link.axisymmetric else _FIRST_ORDERS
    end_sizes = None
    if reach.ends_matter(link, tolerance):
        end_sizes = _FIRST_END_SIZES._replace(orders=min(orders, _FIRST_END_SIZES.orders))
    bands = []
    for start, end in itertools.pairwise(_edges(link, horizon, depth)):
        period = MARGIN * reach.period_for(link, end, depth)
        # The spacing is rounded to a third of an octave, so that links share tables.
        spacing = 2 ** (math.floor(3 * math.log2(2 * np.pi * link.peclet / period)) / 3)
        finest = _finest_length(link, start, end, tolerance)
        waves = 5 / finest * link.peclet / spacing  # a Gaussian's spectrum ends at 5 / deviation
        density = 2 ** min(max(math.ceil(math.log2(link.extent / finest)), 3), 12)
        key = TableKey(
            probe=link.probe,
            source=None if any_source else link.source,
            plug=link.plug,
            on_contour=link.analytic,
            orders=orders,
            roots=8 if link.analytic else 4,
            waves=next_size(min(max(waves, _FIRST_WAVES[0]), _FIRST_WAVES[1])),
            spacing=spacing,
            depth=depth,
            grid=Grid.covering(start, end, density),
            patch=_patch(link, end, depth, any_source),
            wall=link.wall,
            peclet=link.peclet if link.wall else 0.0,
        )
        if link.stirring:
            key = CoilKey.of(key, link)
        bands.append(Band(start, end, key, end_sizes))
    return bands
