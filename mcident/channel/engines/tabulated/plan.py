"""Plans: bands of time whose truncations meet a tolerance, for one link and those close to it.

Each size of each band is raised until the next smaller one gives the same curve.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.channel.engines.tabulated.bands import (
    MARGIN,
    SPARE_DEPTH,
    Band,
    crossing,
    first_bands,
    time_range,
)
from mcident.channel.engines.tabulated.tables import forget_tables
from mcident.channel.numerics.series import next_size
from mcident.channel.numerics.splines import Knots
from mcident.channel.physics import reach
from mcident.channel.physics.across import Disc
from mcident.channel.physics.link import Link

_MAX_WORK = 2e9  # multiplications for one band at a tolerance of 1e-3, which take a few seconds
_ERROR_SHARE = 0.9  # the share of the tolerance that is left for the truncations
# A receiver that the particles all but miss is solved relative to this share of a typical signal.
_PEAK_FLOOR = 0.03
_WALL_FLOOR = 1e-3  # a wall may take nearly all particles, so it lowers that floor by this factor
_SIMILAR = 4  # up to this distance, the sizes of a known plan are a guide for a new one
# A plan is trusted for releases and receivers that have moved by so many radii.
_SOURCE_SHIFT = 0.15
_PROBE_SHIFT = 0.1


def _kind(link: Link) -> tuple[object, ...]:
    """Return the properties in which links must agree if they are to share a plan."""
    shapes = type(link.probe), link.probe.axisymmetric, type(link.source)
    length = link.length and round(math.log(link.length), 1)
    return *shapes, link.plug, length, link.wall is None, not link.stirring


@lru_cache(maxsize=4)  # a link is compared with many plans in a row
def plan_coordinates(link: Link) -> list[float]:
    """Return coordinates of a link, in which a plan can be trusted up to a distance of 1.

    That is a factor of `MARGIN` in the time of transit, and a factor of 2 in most other quantities.
    The coordinates of a wall and of a coil, if there are any, come last.
    """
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
        adsorption = wall.retention * wall.desorption
        transit = link.transit
        sizes += ((1 + wall.retention) ** 2, 1 + adsorption * transit, 1 + wall.loss * transit)
    if link.stirring:
        sizes += (link.stirring,)
    pace = math.log(link.peclet / link.extent, MARGIN)
    octaves = (math.log2(size + 1e-15) for size in sizes)
    return [pace, source.r / _SOURCE_SHIFT, probe.r / _PROBE_SHIFT, *octaves]


def _joined(parts: list[Array]) -> Array:
    """Concatenate the rows of the bands, each of which repeats the last row of the one before."""
    return np.concatenate([parts[0], *(part[1:] for part in parts[1:])])


@dataclass(frozen=True, eq=False)
class Plan:
    """Bands that were refined to the `tolerance` for one `link`, and serve links close to it.

    `error` is the estimated error for that link, as a share of the response's peak.
    """

    link: Link
    bands: tuple[Band, ...]
    error: float
    tolerance: float

    @cached_property
    def _kind(self) -> tuple[object, ...]:
        return _kind(self.link)

    @cached_property
    def _coordinates(self) -> list[float]:
        return plan_coordinates(self.link)

    @cached_property
    def _is_complete(self) -> bool:
        """Whether the pulse is over when the last band ends."""
        last = self.bands[-1]
        return reach.support(self.link, last.key.depth + SPARE_DEPTH)[1] * MARGIN <= last.end

    @cached_property
    def grid(self) -> Knots:
        """The times of all bands."""
        return Knots(_joined([band.key.grid.times for band in self.bands]))

    def distance(self, link: Link) -> float:
        """Return the largest difference between the coordinates of a link and those of its own."""
        if _kind(link) != self._kind:
            return math.inf
        return float(max(map(abs, map(operator.sub, plan_coordinates(link), self._coordinates))))

    def _patches_hold(self, link: Link) -> bool:
        """Return whether the link's particles stay within the patch of each band."""
        keys = (band.key for band in self.bands)
        return all(
            key.patch.holds(*crossing(link, key.grid.times[-1], key.depth - SPARE_DEPTH))
            for key in keys
        )

    def serves(self, link: Link, horizon: float) -> bool:
        """Return whether the plan can be trusted for this link, up to the time `horizon`."""
        distance = self.distance(link)
        if distance > 1:
            return False
        own = self.link
        last = self.bands[-1]
        same_across = (link.source, link.probe, link.angle) == (own.source, own.probe, own.angle)
        same_along = (link.start, link.end) == (own.start, own.end)
        if same_across and same_along and distance < 0.9 and not (link.length or link.wall):
            # The margins of the bands were chosen for such a change of the Peclet number.
            return horizon <= last.end or self._is_complete

        if not (same_across or self._patches_hold(link)):
            return False
        if not last.end_sizes and reach.end_effect(link) > self.tolerance / 10:
            return False
        begin, end = time_range(link, horizon, last.key.depth)
        period = 2 * np.pi * link.peclet / last.key.spacing
        long_enough = period * 1.05 >= reach.period_for(link, end, last.key.depth)
        return self.bands[0].start <= begin and end <= last.end and long_enough

    def response(self, link: Link, derivatives: bool) -> Array:
        """Return a link's response on `grid`, in the columns of `open_tube.response`."""
        bands = self.bands
        same_shapes = (link.probe, link.source) == (self.link.probe, self.link.source)
        if not same_shapes or link.wall or link.stirring:
            # The sizes still hold, but the tables are those of this link's shapes, wall and coil.
            changes: dict[str, Any] = {"probe": link.probe}
            if bands[0].key.source:
                changes["source"] = link.source
            if link.wall:
                changes |= {"wall": link.wall, "peclet": link.peclet}
            if link.stirring:
                changes |= {"stirring": link.stirring, "angle": link.angle}
            bands = tuple(band.with_key(**changes) for band in bands)
        return _joined([band.response(link, derivatives) for band in bands])


def _sized_like(band: Band, link: Link, similar: Plan) -> Band:
    """Return the band with the sizes that a similar link needed at the same stage of its pulse.

    This saves the steps of refinement that would lead up to them.
    """
    slower = link.transit / similar.link.transit
    same_stage = math.sqrt(band.start * band.end) / slower
    known = next((b.key for b in similar.bands if b.start <= same_stage < b.end), None)
    if known is None:
        return band
    key = band.key
    easier = slower > 1 or similar.error < similar.tolerance / 3
    steps = -1 if easier else 0
    waves = next_size(known.waves * known.spacing / (key.spacing * slower), steps)
    orders = next_size(known.orders * known.patch.fold / key.patch.fold, steps)
    roots = next_size(known.roots * key.patch.width / known.patch.width, steps)
    return band.with_key(
        orders=key.orders and max(key.orders, orders),
        roots=max(key.roots, roots),
        waves=max(key.waves, waves),
    )


def _refined(band: Band, errors: dict[str, float], allowed: float, work: float) -> Band:
    """Return the band with its worst sizes raised, or itself if it is good enough or too costly."""
    if sum(errors.values()) <= allowed:
        return band
    worst = max(errors.values())
    # Too few waves make every other size look too small as well, so far smaller errors can wait.
    threshold = min(worst, max(allowed / 2, worst / 10))
    for size in sorted(errors, key=errors.__getitem__, reverse=True):
        if errors[size] < threshold or not (larger := band.grown(size)).affordable(work):
            break
        band = larger
    return band


def make_plan(
    link: Link, horizon: float, tolerance: float, any_source: bool, known: Sequence[Plan] = ()
) -> Plan:
    """Return a plan that is refined until it meets the tolerance, or reaches the limits of size.

    With `any_source`, the release may move across the tube. `known` plans guide the first sizes.
    """
    bands = first_bands(link, horizon, tolerance, any_source)
    # A rough answer is asked for in order to be quick, so its refinement also gives up sooner.
    work = _MAX_WORK * min(2.0, (1e-3 / tolerance) ** 1.85)
    similar = min(known, key=lambda plan: plan.distance(link), default=None)
    if similar and similar.distance(link) < _SIMILAR and similar.error <= tolerance:
        guesses = [(_sized_like(band, link, similar), band) for band in bands]
        bands = [guess if guess.affordable(work) else band for guess, band in guesses]
    least_peak = _PEAK_FLOOR / (4 * link.extent) * (_WALL_FLOOR if link.wall else 1)
    diagnoses = [band.diagnose(link) for band in bands]
    growing = True
    while growing:
        peak = max(*(float(np.abs(one.curve).max()) for one in diagnoses), 1e-300)
        allowed = _ERROR_SHARE * tolerance * max(peak, least_peak)
        growing = False
        for i, band in enumerate(bands):
            bands[i] = _refined(band, diagnoses[i].errors, allowed, work)
            if bands[i] is not band:
                diagnoses[i] = bands[i].diagnose(link)
                growing = True
    error = max(sum(one.errors.values()) for one in diagnoses) / peak
    error += math.exp(-reach.depth_for(tolerance))  # this much may wrap round the period
    if link.stirring:  # what the ends take away is computed as in a straight tube
        error += reach.end_effect(link)
    return Plan(link, tuple(bands), error, tolerance)


_cached_plan = lru_cache(maxsize=256)(make_plan)


def shared_plan(link: Link, horizon: float, tolerance: float) -> Plan:
    """Return a cached plan that serves this link.

    It is the plan for the nearest Peclet number and horizon on a fixed lattice, so the answer does
    not depend on what was solved before.
    """
    nearest = replace(link, peclet=MARGIN ** round(math.log(link.peclet, MARGIN)))
    longer = 2 ** (math.ceil(2 * math.log2(horizon)) / 2)
    plan = _cached_plan(nearest, longer, tolerance, False)
    return plan if plan.serves(link, horizon) else _cached_plan(link, horizon, tolerance, False)


def forget() -> None:
    """Empty the caches of plans and tables."""
    _cached_plan.cache_clear()
    forget_tables()
