"""A path's signal in unsteady flow, for a whole feed, with a scheme that meets the tolerance.

Unsteady flow has no impulse response, since a pulse's shape depends on when it is released. So the
feed is marched through the tube, and the signal comes back as a spline against the clock's time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mcident._types import Array
from mcident.channel.engines.unsteady.journey import Journey, journey_of, setback
from mcident.channel.engines.unsteady.scheme import Scheme, Sizes, steps_between
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.numerics.series import next_size
from mcident.channel.numerics.splines import DEGREE
from mcident.channel.physics import reach
from mcident.channel.physics.across import Bump
from mcident.channel.physics.driving import Feed, Flow
from mcident.channel.physics.patch import WHOLE, Patch
from mcident.channel.physics.path import Path
from mcident.errors import ComputationError
from mcident.patience import expect

_NEAR = 0.25  # e-folds of any length or time, within which a scheme serves another link
_KEPT_PLANS = 256
# Seconds for one march: where refinement stops in a simulation and in a fit, and the most of all.
_REFINED_FOR = (1.5, 0.15)
_LONGEST = 600.0
_LONGEST_TRIAL = 4.0
_LONGEST_CHOICE = 12.0  # seconds for all the marches by which one scheme is chosen
_MARCHES_IN_A_ROUND = 8  # of refinement: one for each size, and each somewhat dearer than the first
_FAINT = 0.01  # of an evenly mixed pulse: a fainter signal is solved to a share of that instead
_DROPPED = 0.01  # of the tolerance, times the peak, at which a wave is negligible
_SHARE = 1 / 6  # of the tolerance, for each of the sizes
_CAUTION = 2.0  # an error's estimate over the changes that refining each size makes


@dataclass(frozen=True)
class _Plan:
    """A scheme, its error as a share of the peak, and the link and the ages it was chosen for."""

    scheme: Scheme
    error: float
    kind: tuple[object, ...]
    place: Array
    horizon: float


def _width(path: Path, journey: Journey) -> float:
    """Return how far diffusion spreads a pulse across the tube on its way, in radii."""
    return math.sqrt(journey.transit / path.clock)


def _passage(path: Path, journey: Journey) -> float:
    """Return the age by which the slowest streamline that joins both ends has carried a pulse past.

    The bound `journey.last` is far later in a flow that reverses, and only a smooth tail remains.
    """
    link = path.link
    slowest = 1 - min(link.source.radii[1], link.probe.radii[1]) ** 2
    return math.inf if link.wall or slowest <= 0 else 2 * journey.transit / slowest


def _place(path: Path, flow: Flow, feed: Feed, journey: Journey) -> Array:
    """Return numbers that differ by less than `_NEAR` between links that can share a scheme."""
    link = path.link
    fastest = float(flow.envelope(np.array(feed.span[0]))) * journey.transit / link.extent
    sizes = [link.extent, journey.transit / path.clock, 1 + fastest]
    sizes += [min(flow.channel.cycle / journey.transit, 1.0)]
    sizes += [1 + 20 * one.width / link.extent for one in (link.start, link.end)]
    if link.wall:
        sizes += [1 + link.wall.retention, link.wall.desorption, 1 + link.wall.loss]
    centre = 0j if link.axisymmetric else link.source.r * np.exp(1j * link.angle)
    across = np.array([link.source.r, centre.real, centre.imag, link.source.size, link.probe.size])
    scale = _NEAR / 2.0 ** round(math.log2(min(_width(path, journey), 1.0)))
    return np.concatenate([np.log(sizes), scale * across, [scale * link.probe.r]])


def _patch(path: Path, journey: Journey, horizon: float, depth: float) -> Patch:
    """Return the part of the cross-section that matters, for this release and those nearby."""
    link = path.link
    if not isinstance(link.source, Bump):
        return WHOLE
    wider = replace(link.source, size=link.source.size + 3 * _width(path, journey))
    nearby = replace(link, source=wider, angle=math.pi)
    low, high, half = reach.crossing(nearby, horizon / path.clock * math.exp(_NEAR), depth)
    return Patch.around(max(low, 0.0), min(high, 1.0), half)


def _first_sizes(path: Path, journey: Journey, patch: Patch, period: float, depth: float) -> Sizes:
    """Return sizes that are a little too small, from the width and the length of the pulse."""
    link = path.link
    arrival = journey.transit / path.clock * 0.7
    wave = math.sqrt(depth / arrival)
    orders = 0
    if not link.axisymmetric:
        radius = math.sqrt(link.source.radii[1] * link.probe.radii[1])
        orders = next_size(wave * min(radius + math.sqrt(arrival), 1.0) / patch.fold / 1.5 + 1)
    roots = 1 if link.plug and link.source.analytic and not link.source.r and not link.wall else 3
    roots = next_size(max(roots, 3) + wave * patch.width / math.pi)
    carried = replace(link, peclet=2 * link.extent * path.clock / journey.transit)
    length = min(carried.sharpness(arrival), link.extent / 4)
    waves = next_size(period / length * math.sqrt(depth) / 4)
    return Sizes(orders, roots, waves, next_size(link.extent / length * math.sqrt(depth) / 4), 4)


def _refined(
    first: Sizes,
    answer: Callable[[Sizes], Array],
    affordable: Callable[[Sizes], bool],
    allowed: Callable[[Array], float],
) -> tuple[Sizes, float]:
    """Raise each size until raising it further changes the answer by less than is `allowed`.

    Returns the sizes, and the sum of the changes that one more step in each would make.
    """

    def raised(sizes: Sizes, axis: int) -> Sizes:
        # Symmetry can cancel a single order, so two at least are added.
        larger = max(next_size(sizes[axis], 1), sizes[axis] + (2 if axis == 0 else 1))
        return sizes._replace(**{sizes._fields[axis]: larger})

    sizes = first
    while True:
        changes = {
            axis: float(np.abs(answer(raised(sizes, axis)) - answer(sizes)).max())
            for axis in range(0 if sizes.orders else 1, len(sizes))
        }
        enough = max(allowed(answer(sizes)), max(changes.values()) / 5)
        larger = sizes
        for axis in sorted(changes, key=changes.__getitem__, reverse=True):
            if changes[axis] > enough:
                if not affordable(raised(larger, axis)):
                    break
                larger = raised(larger, axis)
        if larger == sizes:
            return sizes, sum(changes.values())
        sizes = larger


def _largest(masses: Array, knots: Array, window: float) -> float:
    """Return the most that is released within a window of this many seconds."""
    total = np.append(0.0, np.cumsum(masses))
    ends = np.searchsorted(knots, knots + window, "right")
    return float(np.abs(total[ends] - total[:-1]).max()) + 1e-300


def _too_much(seconds: float) -> ComputationError:
    return ComputationError(
        f"an unsteady flow with a pulse this sharp would take about {seconds:.0f} s for each "
        "solve; widen the release, shorten the recording, raise solver.tolerance, or state the "
        "mean flow as a steady one"
    )


class Unsteady:
    """Solves paths through open tubes whose release and receiver do not overlap.

    It keeps its schemes, and uses one again while a link stays near the one that it was chosen
    for. So a fit sees a smooth model, and pays for the choice only a few times.

    Parameters
    ----------
    tolerance : float
        The error that is allowed, as a share of the signal's peak.
    fitting : bool
        Whether it will be asked hundreds of times, so that each answer must be quick.
    """

    def __init__(self, tolerance: float, fitting: bool) -> None:
        self.tolerance = tolerance
        self._depth = reach.depth_for(tolerance)
        self._refined_for = _REFINED_FOR[fitting]
        self._plans: list[_Plan] = []

    def _new_plan(
        self, path: Path, flow: Flow, feed: Feed, journey: Journey, span: float, horizon: float
    ) -> tuple[Scheme, float]:
        """Return a scheme and its error, for particles up to the age `horizon`, over `span`."""
        link = path.link
        begin = feed.span[0]
        if flow.repeats:  # the rest of a long feed is like its beginning
            span = min(span, 2 * min(horizon, _passage(path, journey)) + flow.channel.cycle)
        behind, backflow = setback(path, flow, begin, span, 2 * self._depth)
        period = max(2 * link.extent, link.span + behind) * math.exp(_NEAR)
        patch = _patch(path, journey, horizon, self._depth - 2)
        loss = path.decay + (min(2 * link.wall.loss, 6.0) / path.clock if link.wall else 0.0)
        mixed = math.exp(-min(loss * journey.transit, 300)) / link.extent
        # A wave that is dropped must stay negligible when the flow carries it back.
        regrowth = math.exp(self._depth * backflow / period)
        negligible = _DROPPED * self.tolerance * mixed / regrowth
        first = _first_sizes(path, journey, patch, period, self._depth - 3)
        scheme = Scheme(first, patch, period, self._depth, negligible / 10)
        end = begin + span
        if (seconds := scheme.seconds(path, flow, feed, end)) > _LONGEST_TRIAL:
            raise _too_much(seconds)
        expect(_MARCHES_IN_A_ROUND * seconds, "solving this unsteady flow")
        knots = scheme.knots(path, flow, feed, end)
        faint = _FAINT * mixed * _largest(feed.masses(knots), knots, journey.transit)
        looks = np.interp(np.arange(0, len(knots) - 1, 0.2), np.arange(len(knots)), knots)
        looks = looks[looks < end]

        spent = []

        @cache
        def answer(sizes: Sizes) -> Array:
            spent.append(replace(scheme, sizes=sizes).seconds(path, flow, feed, end))
            signal = _marched(replace(scheme, sizes=sizes), path, flow, feed, journey, end)
            return signal(looks)[:, 0] / path.size

        def affordable(sizes: Sizes) -> bool:
            limit = max(self._refined_for, min(3 * seconds, _REFINED_FOR[0]))
            each = replace(scheme, sizes=sizes).seconds(path, flow, feed, end)
            return each <= limit and sum(spent) + _MARCHES_IN_A_ROUND * each <= _LONGEST_CHOICE

        def allowed(signal: Array) -> float:
            return _SHARE * self.tolerance * max(float(np.abs(signal).max()), faint)

        sizes, change = _refined(first, answer, affordable, allowed)
        peak = float(np.abs(answer(sizes)).max()) + 1e-300
        share = min(max(peak / faint * _FAINT, 0.1), 1.0)
        final = replace(scheme, sizes=sizes, negligible=negligible * share)
        return final, min(_CAUTION * change / peak, 1.0)

    def _plan(self, path: Path, flow: Flow, feed: Feed, journey: Journey, span: float) -> _Plan:
        link = path.link
        lone = feed.span[0] == feed.span[1]
        kind = type(link.source), type(link.probe), link.plug, bool(link.wall), link.gap > 0, lone
        place = _place(path, flow, feed, journey)
        oldest = min(span, journey.last) if lone or flow.repeats else span
        for plan in self._plans:
            served = plan.kind == kind and oldest <= plan.horizon * math.exp(_NEAR)
            if served and np.abs(plan.place - place).max() < _NEAR:
                return plan
        scheme, error = self._new_plan(path, flow, feed, journey, oldest if lone else span, oldest)
        self._plans = [*self._plans[-_KEPT_PLANS:], _Plan(scheme, error, kind, place, oldest)]
        return self._plans[-1]

    def signal(
        self, path: Path, flow: Flow, feed: Feed, end: float, columns: tuple[str, ...] = ()
    ) -> Pulse:
        """Return the signal against the time on the clock, in seconds, up to `end` at least.

        Parameters
        ----------
        path : Path
            Its `size` scales the signal. Its Peclet number is not used.
        flow, feed : Flow, Feed
            The speed in the path's tube, and what is released into it.
        end : float
            The latest time that is wanted, in seconds.
        columns : tuple of str
            The derivatives to add, by any of the release's "z", "r" and "phi".

        Raises
        ------
        ComputationError
            If the work would be beyond the limit.
        """
        begin, fed_until = feed.span
        if not end > begin:
            return _silence(end, columns)
        # A filter asks for ever later times, so one scheme should serve a whole pulse.
        fastest = float(flow.envelope(np.array(begin)))
        passing = 8 * path.link.extent / fastest if fastest else 0.0
        span = max(end - begin, min(passing, 64 * (end - begin)))
        journey = journey_of(path, flow, begin, span, self._depth)
        if begin + journey.first >= end:
            return _silence(end, columns)
        plan = self._plan(path, flow, feed, journey, span)
        if fed_until == begin:
            end = min(end, begin + journey.last)
        elif fed_until < end:
            last = journey_of(path, flow, fed_until, end - fed_until, self._depth).last
            end = min(end, fed_until + last)
        if (seconds := plan.scheme.seconds(path, flow, feed, end)) > _LONGEST:
            raise _too_much(seconds)
        expect(seconds, "solving this unsteady flow")
        return replace(
            _marched(plan.scheme, path, flow, feed, journey, end, columns), error=plan.error
        )


def _silence(end: float, columns: tuple[str, ...]) -> Pulse:
    knots = end + (1 + abs(end)) * np.arange(1.0, 2 * DEGREE)
    return Pulse(knots, np.zeros((len(knots), 1 + len(columns))), by=columns)


def _marched(
    scheme: Scheme,
    path: Path,
    flow: Flow,
    feed: Feed,
    journey: Journey,
    end: float,
    columns: tuple[str, ...] = (),
) -> Pulse:
    knots = scheme.knots(path, flow, feed, end)
    steps = steps_between(path, flow, feed, knots)
    largest = _largest(steps.masses, knots, journey.transit)
    value, by_z, by_phi = scheme.response(path, steps, largest).T
    slopes = {"z": by_z / path.radius, "phi": by_phi}
    if "r" in columns:
        slopes["r"] = scheme.response(path, steps, largest, by_radius=True)[:, 0] / path.radius
    values = path.size * np.column_stack([value, *(slopes[key] for key in columns)])
    # Before anything arrives there is only the ringing of a pulse too young for the waves.
    first = np.searchsorted(knots, knots[0] + journey.first) - 1
    first = int(np.clip(first, 0, len(knots) - 2 * DEGREE))
    return Pulse(knots[first:], values[first:], by=columns)
