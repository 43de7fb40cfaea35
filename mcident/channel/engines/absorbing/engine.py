"""The engine for a tube in which receivers absorb."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.channel.engines.absorbing.basis import Sizes
from mcident.channel.engines.absorbing.plan import Plan, Target, make_plan, refined
from mcident.channel.engines.absorbing.transfer import Transfers, is_cut_off
from mcident.channel.engines.engine import Engine, in_seconds
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.numerics.splines import DEGREE
from mcident.channel.physics import reach
from mcident.channel.physics.across import Disc
from mcident.channel.physics.path import Path

# Particles that arrive before this time, in units of R²/D, have not mixed and make a sharp front.
_UNMIXED = 0.05
_MOST_CORRECTED = (
    2.0  # the factor by which absorbers may change a pulse that is solved without them
)
_FAINT = 1e-3  # of what an evenly mixed release would give; a fainter pulse is solved to that
_DENSITY_MARGIN = 4  # e-folds, as a bound on the share that has arrived is none on its rate
_DEEPEST_SHADOW = 30  # e-folds
_LONGEST = 64  # times of transit, for which a pulse is followed although no more is asked for
_MAX_WORK = 1e9  # for one plan at a tolerance of 1e-3, as `Transfers` counts it: some ten seconds
_NEAR = 0.2  # e-folds in a path's sizes, within which a plan is tried again
_SAME = 0.005  # the same, within which it is kept untested, so that finite differences are smooth
_KEPT_PLANS = 64
_LEAST_S = 1e-9  # over the transit time


class _Survey(NamedTuple):
    """What the areas of a few rough pulses tell of a path.

    `depth` is the e-folds by which the open tube's pulse must have faded at both ends of the ages
    that are solved. `floor` is that of `Target`. If it `corrects`, the path is solved as a
    correction.
    """

    depth: float
    floor: float
    corrects: bool


class _Known(NamedTuple):
    """A plan, the path that it was made for, and a path that it has served."""

    plan: Plan
    survey: _Survey
    kind: object
    made_for: Array
    served: Array


def _described(path: Path, last: float) -> tuple[object, Array]:
    """Return what paths with one plan have in common, and coordinates in which they are near."""
    link = path.link
    kinds = [(one.is_section, one == path.taken) for one in path.absorbers]
    kind = type(link.source), type(link.probe), link.plug, bool(link.wall), bool(link.length), kinds
    sizes = [link.peclet + 1e-3, last, link.extent]
    for one in path.absorbers:
        sizes += [abs(one.low - link.start.z) + 0.01, one.high - one.low + 1e-3, one.uptake + 1e-3]
    sizes += [abs(link.gap) + 0.01, link.source.size + 0.01, link.probe.size + 0.01]
    across = [3 * link.source.r, 3 * link.probe.r, 0.0 if link.axisymmetric else link.angle]
    return (*kind, link.gap > 0), np.append(np.log(sizes), across)


def _without_absorbers(path: Path) -> Path:
    """Return the path in an open tube, where a cross-section counts what flows through."""
    size = path.size * path.link.peclet if path.taken else path.size
    return replace(path, link=replace(path.link, length=None), size=size, absorbers=(), taken=None)


def _is_out_of_reach(path: Path, depth: float) -> bool:
    """Whether next to no particle touches an absorber on its way to a receiver that takes none."""
    link = path.link
    if path.taken or reach.ends_matter(link, math.exp(-depth)):
        return False
    last = reach.support(replace(link, wall=None), depth)[1]
    off_the_wall = 2 - link.source.radii[1] - link.probe.radii[1] > 2 * math.sqrt(depth * last)
    margin = depth / reach.upstream_rate(link.peclet, link.plug)
    low = min(one.z - one.width / 2 for one in (link.start, link.end)) - margin
    high = max(one.z + one.width / 2 for one in (link.start, link.end)) + margin
    near = (one for one in path.absorbers if low < one.high and one.low < high)
    return all(off_the_wall and not one.is_section for one in near)


def _silence(until: float) -> Pulse:
    knots = until * np.linspace(0.5, 1, 2 * DEGREE)
    return Pulse(knots, np.zeros((len(knots), 1)))


def _target(
    transfers: Transfers, path: Path, first: float, span: float, base: Pulse | None = None
) -> Target:
    """Return the response from the age `first` on, or its excess over the pulse `base`."""
    link = path.link

    def by_order(sizes: Sizes, s: Array, orders: range) -> Array:
        values = transfers.shadowed(path, sizes, s, orders)
        if base:
            values = values - transfers.unshadowed(path, sizes, s, orders)
        return np.asarray(values * np.exp(s * first))

    has_rings = not all(one.is_section for one in path.absorbers)
    start = Sizes(0 if link.axisymmetric else 2, 3, int(has_rings))
    target = Target(by_order, lambda n: link.angular_weights(n)[0], start, span, link.held)
    if not base:
        return target
    undecayed = 1.0 if link.wall else np.exp(np.minimum(path.decay * base.knots, 700))
    peak = float(np.abs(base.values[:, 0] * undecayed).max()) / (path.size or 1.0)
    return target._replace(peak=peak, sharpest=np.pi * path.clock / base.time_scale)


class Absorbing:
    """Solves paths among absorbers. `transparent` gives the engine of a path without any.

    A sharp front is far cheaper for those engines, and absorbers hardly change it. So such a pulse
    is theirs, plus a correction. It is given to half the tolerance, as the correction may halve it.
    """

    def __init__(self, tolerance: float, transparent: Callable[[Path], Engine]) -> None:
        self._tolerance = tolerance
        self._depth = reach.depth_for(tolerance)
        self._transparent = transparent
        self._transfers = Transfers(self._depth)
        self._known: deque[_Known] = deque(maxlen=_KEPT_PLANS)

    def _survey(self, path: Path) -> _Survey:
        link = path.link
        sample = Sizes(0, 8, 2), np.array([1 / (_LONGEST * link.held) + 0j]), range(1)

        def areas(of: Path) -> tuple[float, float]:
            solvers = self._transfers.shadowed, self._transfers.unshadowed
            shadowed, unshadowed = (abs(solve(of, *sample).item()) + 1e-300 for solve in solvers)
            return shadowed, unshadowed

        evenly, in_the_open = areas(replace(path, link=replace(link, source=Disc())))
        # The few particles that pass a strong absorber are the fastest, far out in the open tube's
        # front. A ring's own pulse is measured against the one particle that is released.
        is_ring = bool(path.taken and not path.taken.is_section)
        lost = math.log((1.0 if is_ring else in_the_open) / evenly)
        depth = self._depth + _DENSITY_MARGIN + math.floor(np.clip(lost, 0, _DEEPEST_SHADOW))
        corrects = not is_ring and reach.support(link, self._depth)[0] < _UNMIXED
        if corrects:
            shadowed, unshadowed = areas(path)
            corrects = 1 / _MOST_CORRECTED < shadowed / unshadowed < _MOST_CORRECTED
        return _Survey(depth, _FAINT * evenly / link.held, corrects)

    def _budget(self) -> Callable[[], bool]:
        limit = self._transfers.work + _MAX_WORK * math.sqrt(1e-3 / self._tolerance)
        return lambda: self._transfers.work > limit

    def _open_pulse(self, path: Path, until: float) -> Pulse:
        transparent = _without_absorbers(path)
        return self._transparent(transparent).pulse(transparent, until, False)

    def _recalled(self, kind: object, place: Array) -> tuple[_Known | None, bool]:
        """Return a plan for a path nearby, and whether it has served all but the same path."""
        alike = [known for known in self._known if known.kind == kind]
        for known in alike:
            if np.abs(known.served - place).max() < _SAME:
                return known, True
        return next((k for k in alike if np.abs(k.made_for - place).max() < _NEAR), None), False

    def parts(self, path: Path, until: float) -> list[Pulse]:
        """Return the pulses that add up to the path's own. Each `error` is a share of that sum."""
        link = path.link
        if is_cut_off(path):
            return [_silence(until)]
        if _is_out_of_reach(path, self._depth):
            return [self._open_pulse(path, until)]
        wanted = 4.0 ** math.ceil(math.log(max(until / path.clock, _LONGEST * link.held), 4))
        kind, place = _described(path, min(reach.support(link, self._depth)[1], wanted))
        known, is_same = self._recalled(kind, place)
        survey = known.survey if known else self._survey(path)
        # Absorbers only remove particles, so the bounds of the open tube hold.
        first, last = reach.support(link, survey.depth)
        span = max(min(last, wanted) - first, first / 100)
        base = self._open_pulse(path, wanted * path.clock) if survey.corrects else None
        target = _target(self._transfers, path, first, span, base)._replace(floor=survey.floor)
        if known:
            response, error, of_series = known.plan.response(target)
            is_good = of_series < self._tolerance / 2 and known.plan.knots.points[-1] >= span
        if not known or not (is_same or is_good):
            target = target._replace(span=span * math.exp(_NEAR))  # to serve its neighbours too
            plan = make_plan(target, self._tolerance, self._budget())
            known = _Known(plan, survey, kind, place, place)
            response, error, _ = plan.response(target)
        if not is_same:
            self._known.appendleft(known._replace(served=place))
        knots = known.plan.knots
        pulse = in_seconds(path, first + knots.points, response[:, None], knots, error)
        pulse = replace(pulse, immediate=known.plan.begins_abruptly and not first)
        return [base, pulse] if base else [pulse]


def transfer_of(path: Path, s: Array, tolerance: float) -> tuple[Array, float]:
    """Return a path's transfer function at s in 1/s, and its error as a share of the largest."""
    link = path.link
    values = np.zeros(len(s), complex)
    if is_cut_off(path):
        return values, 0.0
    # At s = 0 one wave neither grows nor decays, so s is kept a little off it.
    scaled = (s + (0.0 if link.wall else path.decay)) * path.clock + _LEAST_S / link.transit
    target = _target(Transfers(reach.depth_for(tolerance)), path, 0.0, link.held)
    sizes = target.start
    largest = 1e-300
    error = 0.0

    def allowed(found: Array) -> float:
        return tolerance / 4 * max(largest, abs(found.item()))

    for k in np.argsort(np.abs(scaled)):  # from the largest value and the smallest basis on
        sizes, change = refined(target, sizes, scaled[[k]], allowed)
        values[k] = target.at(sizes, scaled[[k]]).item()
        largest = max(largest, abs(values[k]))
        error = max(error, change)
    return values * path.size * path.clock, error / largest
