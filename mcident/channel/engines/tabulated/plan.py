"""Choosing the truncation: grow each dimension until a coarser one gives the same curve.

Time is cut into bands of a few octaves, each with its own truncation, because an early, sharp
pulse needs short waves and a late, smooth one needs a long period.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.channel.engines.laplace import ends
from mcident.channel.engines.tabulated import open_tube
from mcident.channel.engines.tabulated.coiled import MAX_STATES, CoilKey
from mcident.channel.engines.tabulated.tables import TableKey, forget_tables
from mcident.channel.numerics.exponentials import Grid
from mcident.channel.numerics.series import next_size
from mcident.channel.numerics.splines import Knots
from mcident.channel.physics import reach
from mcident.channel.physics.across import Disc
from mcident.channel.physics.link import Link
from mcident.channel.physics.patch import Patch
from mcident.channel.physics.reach import depth_for, period_for

MARGIN = 1.3  # a plan serves transit times within this factor of its own
MAX_ROOTS = 128
MAX_ORDERS = 64
_MAX_ENTRIES = 12e6
_MAX_WORK = 2e9  # blocks times roots cubed, at a tolerance of 1e-3: a few seconds
_BAND_OCTAVES = 6
# A receiver that the particles all but miss is solved to this share of a typical signal.
_PEAK_FLOOR = 0.03


def fewer_orders(link: Link, orders: int) -> int:
    """A coarser choice that drops enough orders for symmetry not to hide all of them."""
    centred = link.probe.r < link.probe.size / 2
    dropped = link.probe.symmetry if centred else 2
    return max(min(next_size(orders, -1), orders - dropped), 0)


@dataclass(frozen=True)
class Band:
    """A span of time, its table, and the orders, roots and frequencies of the ends' correction."""

    start: float
    end: float
    key: TableKey
    ends: tuple[int, int, int] | None

    def slices(self, link: Link) -> list[tuple[Link, "Band"]]:
        """Each slice of the receiver has a table of its own."""
        slices = link.slices(abs(self.key.q[-1]) / link.peclet, self.key.depth)
        if slices[0] is link:
            return [(link, self)]
        return [(one, replace(self, key=replace(self.key, probe=one.probe))) for one in slices]

    def response(self, link: Link, derivatives: bool) -> Array:
        """On its grid, in the columns of `open_tube.response`."""
        each = [band._of_slice(one, derivatives) for one, band in self.slices(link)]
        return each[0] if len(each) == 1 else np.sum(each, axis=0)

    def _of_slice(self, link: Link, derivatives: bool) -> Array:
        result = open_tube.response(link, self.key, derivatives)
        if self.ends:
            times = self.key.grid.times
            result = result + ends.correction(link, self.ends, times, self.key.depth, derivatives)
        return result

    def grown(self, dimension: str) -> "Band":
        key = self.key
        if dimension == "density":
            grid = Grid.covering(self.start, self.end, 2 * key.grid.density)
            return replace(self, key=replace(key, grid=grid))
        if self.ends and dimension.startswith("end "):
            names = ("end orders", "end roots", "end waves")
            pairs = zip(self.ends, names, strict=True)
            a, b, c = (next_size(n, 1 if name == dimension else 0) for n, name in pairs)
            return replace(self, ends=(a if self.ends[0] else 0, b, c))
        larger = next_size(getattr(key, dimension), 1)
        return replace(self, key=replace(key, **{dimension: larger}))  # type: ignore[arg-type]

    def affordable(self, work: float) -> bool:
        key = self.key
        blocks = (key.orders + 1) * key.waves
        entries = blocks * len(key.grid.times) * (1 if key.source else key.roots)
        orders, roots, waves = self.ends or (0, 0, 0)
        cost = blocks * key.roots**2 * (key.roots + len(key.grid.times) / 20)
        cost += 12 * (orders + 1) * waves * max(roots, 8) ** 3
        within = max(key.roots, roots) <= MAX_ROOTS and max(key.orders, orders) <= MAX_ORDERS
        within &= not isinstance(key, CoilKey) or key.roots <= MAX_STATES
        return within and entries <= _MAX_ENTRIES and cost <= work


@dataclass(frozen=True)
class _Diagnosis:
    curve: Array
    errors: dict[str, float]


def _interpolation_error(grid: Grid, curve: Array) -> float:
    """From divided sixth differences, since a front may lie where the step changes."""
    if len(curve) <= 7:
        return float(np.abs(curve).max())
    times = grid.times / grid.times[-1]
    for order in range(1, 7):
        curve = order * np.diff(curve) / (times[order:] - times[:-order])
    return float(np.abs(curve * ((times[4:-2] - times[2:-4]) / 2) ** 6).max()) / 100


def _changes(link: Link, band: Band) -> dict[str, Array]:
    """The response as "curve", and how it differs when each dimension is made coarser."""
    key = band.key
    curve, by_waves, by_orders = open_tube.diagnose(link, key, fewer_orders(link, key.orders))
    coarse = open_tube.response(link, replace(key, roots=next_size(key.roots, -1)))[:, 0]
    changes = {"waves": by_waves, "orders": by_orders, "roots": curve - coarse}
    if band.ends:
        orders, roots, waves = band.ends
        times = key.grid.times
        taken, changes["end waves"], changes["end orders"] = ends.diagnose(
            link, band.ends, times, key.depth, fewer_orders(link, orders)
        )
        rough = ends.correction(link, (orders, next_size(roots, -1), waves), times, key.depth)
        changes["end roots"] = taken - rough[:, 0]
        curve = curve + taken
    return {"curve": curve, **changes}


def _diagnose(link: Link, band: Band) -> _Diagnosis:
    each = [_changes(*pair) for pair in band.slices(link)]
    changes = {name: np.sum([one[name] for one in each], axis=0) for name in each[0]}
    curve = changes.pop("curve")
    errors = {name: float(np.abs(change).max()) for name, change in changes.items()}
    errors["density"] = _interpolation_error(band.key.grid, curve)
    return _Diagnosis(curve, errors)


def _time_range(link: Link, horizon: float, depth: float) -> tuple[float, float]:
    first, last = reach.support(link, depth + 2)
    if first == 0:
        widths = [w for w in (link.start.width, link.end.width) if w > 0]
        width = max(min(widths, default=0.0), 1e-3)
        first = np.exp(2 - depth) * min(width / link.peclet, min(width, 0.3) ** 2 / 10)
    return first, min(last, max(horizon, 2 * link.transit, 2 * first))


def _edges(link: Link, horizon: float, depth: float) -> list[float]:
    """The outer ones lie on quarter octaves, so that neighbouring links share tables."""
    first, last = _time_range(link, horizon, depth)
    low = math.floor(4 * math.log2(first / MARGIN)) / 4
    high = math.ceil(4 * math.log2(last * MARGIN)) / 4
    edges = [low]
    # A steep front gets a short band of its own.
    if link.gap > 16 * link.sharpness(link.transit):
        edges += [edge for edge in (round(low + 1.75), round(low + 3.75)) if edge < high - 0.5]
    elif link.gap > 30 * link.front and link.analytic and low + 2 < high:
        edges.append(low + 1.25)
    count = math.ceil((high - edges[-1]) / _BAND_OCTAVES)
    inner = [*edges[1:], *np.round(np.linspace(edges[-1], high, count + 1))[1:-1]]
    # Neighbouring bands share a point, so an inner edge lies on an eighth of an octave.
    shared = [math.ceil(8 * 2 ** (edge % 1)) / 8 * 2.0 ** math.floor(edge) for edge in inner]
    return [2.0**low, *shared, 2.0**high]


def _crossing(link: Link, until: float, depth: float) -> tuple[float, float, float]:
    if link.wall:  # particles do not stray while they are held
        until = min(until, MARGIN * reach.support(replace(link, wall=None), depth)[1])
    return reach.crossing(link, until, depth)


def _patch(link: Link, until: float, depth: float, any_source: bool) -> Patch:
    low, high, half_angle = _crossing(link, until, depth)
    room = link.source.size / 4 if any_source else 0.0  # for a release that a fit will move
    return Patch.around(low - room, high + room, half_angle)


def _first_bands(link: Link, horizon: float, tolerance: float, any_source: bool) -> list[Band]:
    depth = depth_for(tolerance)
    bands = []
    absorbing = reach.ends_matter(link, tolerance)
    orders = 0 if link.axisymmetric else 4
    for start, end in itertools.pairwise(_edges(link, horizon, depth)):
        period = MARGIN * period_for(link, end, depth)
        spacing = 2 ** (math.floor(3 * math.log2(2 * np.pi * link.peclet / period)) / 3)
        sigma = link.sharpness(min(max(link.transit, start), end))
        if link.analytic and start < link.transit / 2:
            sigma = min(sigma, link.front * 10 * tolerance**0.2)
        if start > 0.75 * link.held:  # the front has passed
            sigma = max(sigma, link.extent / 4)
        key = TableKey(
            link.probe,
            None if any_source else link.source,
            link.plug,
            link.analytic,
            orders,
            roots=8 if link.analytic else 4,
            waves=next_size(min(max(5 / sigma * link.peclet / spacing, 16), 4096)),
            spacing=spacing,
            depth=depth,
            grid=Grid.covering(
                start, end, 2 ** min(max(math.ceil(math.log2(link.extent / sigma)), 3), 12)
            ),
            patch=_patch(link, end, depth, any_source),
            wall=link.wall,
            peclet=link.peclet if link.wall else 0.0,
        )
        key = CoilKey.of(key, link) if link.stirring else key
        bands.append(Band(start, end, key, (min(orders, 3), 3, 23) if absorbing else None))
    return bands


def _informed(band: Band, link: Link, like: "Plan") -> Band:
    """With the sizes that a similar link needed at the same stage, which saves climbing to them."""
    when = math.sqrt(band.start * band.end) * like.link.transit / link.transit
    known = next((b.key for b in like.bands if b.start <= when < b.end), None)
    key = band.key
    if known is None:
        return band
    easier = link.transit > like.link.transit or like.error < like.tolerance / 3
    steps = -1 if easier else 0
    waves = next_size(
        known.waves * (known.spacing * like.link.transit) / (key.spacing * link.transit), steps
    )
    orders = next_size(known.orders * known.patch.fold / key.patch.fold, steps)
    roots = next_size(known.roots * key.patch.width / known.patch.width, steps)
    larger = replace(
        key,
        orders=key.orders and max(key.orders, orders),
        roots=max(key.roots, roots),
        waves=max(key.waves, waves),
    )
    return replace(band, key=larger)


def _kind(link: Link) -> tuple[object, ...]:
    shapes = type(link.probe), link.probe.axisymmetric, type(link.source)
    length = link.length and round(math.log(link.length), 1)
    return *shapes, link.plug, length, link.wall is None, not link.stirring


def plan_coordinates(link: Link) -> list[float]:
    """Coordinates in which a step of one is as far as a plan can be trusted."""
    source = link.source
    probe = link.probe
    sizes: tuple[float, ...] = (
        link.peclet,
        link.start.width,
        link.end.width,
        1 + source.beta if isinstance(source, Disc) else source.size,
        source.half_angle,
        probe.size,
    )
    if wall := link.wall:
        uptake = wall.retention * wall.desorption
        transit = link.transit
        sizes += ((1 + wall.retention) ** 2, 1 + uptake * transit, 1 + wall.loss * transit)
    if link.stirring:
        sizes += (link.stirring,)
    pace = math.log(link.peclet / link.extent, MARGIN)
    return [pace, source.r / 0.15, probe.r / 0.1, *(math.log2(size + 1e-15) for size in sizes)]


@dataclass(frozen=True, eq=False)
class Plan:
    """Bands that meet a tolerance for `link`, and nearly so for links close to it."""

    link: Link
    bands: tuple[Band, ...]
    error: float  # as a share of the peak
    tolerance: float

    @cached_property
    def _anchor(self) -> list[float]:
        return plan_coordinates(self.link)

    @cached_property
    def _complete(self) -> bool:
        """Whether the pulse is over when the bands end."""
        last = self.bands[-1]
        return reach.support(self.link, last.key.depth + 2)[1] * MARGIN <= last.end

    @cached_property
    def grid(self) -> Knots:
        return Knots(self._join([band.key.grid.times for band in self.bands]))

    @staticmethod
    def _join(parts: list[Array]) -> Array:
        return np.concatenate([parts[0], *(part[1:] for part in parts[1:])])

    def distance(self, link: Link) -> float:
        if _kind(link) != _kind(self.link):
            return math.inf
        return max(abs(a - b) for a, b in zip(plan_coordinates(link), self._anchor, strict=True))

    def serves(self, link: Link, horizon: float) -> bool:
        distance = self.distance(link)
        band = self.bands[-1]
        own = self.link
        if distance > 1:
            return False
        same = (link.start, link.end, link.length, link.wall) == (own.start, own.end, None, None)
        if (link.source, link.probe, link.angle) != (own.source, own.probe, own.angle):
            same = False
            # The plan's own link has two e-folds to spare.
            for key in (band.key for band in self.bands):
                if not key.patch.holds(*_crossing(link, key.grid.times[-1], key.depth - 2)):
                    return False
        if distance < 0.9 and same:
            # Only the Peclet number differs, and the margins were chosen for that.
            return horizon <= band.end or self._complete
        if link.length and not band.ends and reach.end_effect(link) > self.tolerance / 10:
            return False
        first, last = _time_range(link, horizon, band.key.depth)
        period = 2 * np.pi * link.peclet / band.key.spacing
        long_enough = period * 1.05 >= period_for(link, last, band.key.depth)
        return self.bands[0].start <= first and last <= band.end and long_enough

    def response(self, link: Link, derivatives: bool) -> Array:
        """On its `grid`, in the columns of `open_tube.response`."""
        bands = self.bands
        same_ends = (link.probe, link.source) == (self.link.probe, self.link.source)
        if not same_ends or link.wall or link.stirring:
            own: dict[str, Any] = {
                "probe": link.probe,
                "source": bands[0].key.source and link.source,
            }
            if link.wall:
                own |= {"wall": link.wall, "peclet": link.peclet}
            if link.stirring:
                own |= {"stirring": link.stirring, "angle": link.angle}
            bands = tuple(replace(band, key=replace(band.key, **own)) for band in bands)
        return self._join([band.response(link, derivatives) for band in bands])


def make_plan(
    link: Link, horizon: float, tolerance: float, any_source: bool, known: Sequence[Plan] = ()
) -> Plan:
    """Refine until the estimated error meets the tolerance or the limits of size are reached."""
    bands = _first_bands(link, horizon, tolerance, any_source)
    # A rough answer is asked for in order to be quick, so it also gives up sooner.
    work = _MAX_WORK * min(2.0, (1e-3 / tolerance) ** 1.85)
    like = min(known, key=lambda plan: plan.distance(link), default=None)
    if like and like.distance(link) < 4 and like.error <= tolerance:
        informed = (_informed(band, link, like) for band in bands)
        bands = [
            new if new.affordable(work) else old for old, new in zip(bands, informed, strict=True)
        ]
    found = [_diagnose(link, band) for band in bands]
    while True:
        seen = max(*(float(np.abs(d.curve).max()) for d in found), 1e-300)
        # What a wall leaves of the signal is still the signal.
        peak = max(seen, _PEAK_FLOOR / (4 * link.extent) * (1e-3 if link.wall else 1))
        changed = False
        for i, diagnosis in enumerate(found):
            errors = diagnosis.errors
            band = bands[i]
            if sum(errors.values()) <= 0.9 * tolerance * peak:
                continue
            worst = max(errors.values())
            # A coarse series of waves looks rough in every other dimension too.
            for dimension in sorted(errors, key=errors.__getitem__, reverse=True):
                if errors[dimension] >= min(worst, max(0.45 * tolerance * peak, worst / 10)):
                    larger = band.grown(dimension)
                    if not larger.affordable(work):
                        break
                    band = larger
            if band is not bands[i]:
                bands[i] = band
                found[i] = _diagnose(link, band)
                changed = True
        if not changed:
            error = max(sum(d.errors.values()) for d in found) / seen
            if link.stirring:  # what the ends take away is computed as in a straight tube
                error += reach.end_effect(link)
            return Plan(link, tuple(bands), error + np.exp(-depth_for(tolerance)), tolerance)


_remembered = lru_cache(maxsize=256)(make_plan)


def shared_plan(link: Link, horizon: float, tolerance: float) -> Plan:
    """The plan of the nearest link on a lattice of Peclet numbers, kept between calls.

    The lattice makes the answer independent of what was solved before.
    """
    nearest = replace(link, peclet=MARGIN ** round(math.log(link.peclet, MARGIN)))
    plan = _remembered(nearest, 2 ** (math.ceil(2 * math.log2(horizon)) / 2), tolerance, False)
    return plan if plan.serves(link, horizon) else _remembered(link, horizon, tolerance, False)


def forget() -> None:
    """Drop every kept plan and table."""
    _remembered.cache_clear()
    forget_tables()
