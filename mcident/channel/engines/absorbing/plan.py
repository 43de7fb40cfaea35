"""The frequencies and the radial functions with which one path is solved to a tolerance.

Panels of frequencies are added until the transfer function has died away. Each gets the basis that
its own share of the pulse calls for, and is halved until its series converges.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.channel.engines.absorbing.basis import Sizes
from mcident.channel.numerics.filon import Panel
from mcident.channel.numerics.series import gauss, next_size
from mcident.channel.numerics.splines import Knots

# The response of some angular orders at some values of s, shape (orders, s).
ByOrder = Callable[[Sizes, Array, range], Array]

_GROWTH = 4  # of the frequency, from panel to panel
_FIRST_PANEL = 16  # its width, over the damping
_SHARE = 1 / 6  # of the tolerance, for each truncation in each panel
_MAX_HALVINGS = 6
_MAX_ROOTS = 91
_MAX_ORDERS = 64
_MAX_POWER = 2e6  # of a boundary layer; thinner ones would drown the slow waves in rounding
_MAX_KNOTS = 3000
_RINGING = 100  # radians of the highest frequency, after which the ringing of a jump has faded


class Target(NamedTuple):
    """What a plan is made for. Times are in units of R²/D, and count from the earliest arrival.

    `by_order` gives the response, whose orders add up with the `weights` for a highest order. It is
    wanted up to the age `span`, and `transit` is about when its bulk arrives. It may be a
    correction to a pulse with this `peak`, which holds frequencies up to `sharpest`. A response
    that is fainter than the `floor` is solved only to a share of that.
    """

    by_order: ByOrder
    weights: Callable[[int], Array]
    start: Sizes
    span: float
    transit: float
    floor: float = 0.0
    peak: float = 0.0
    sharpest: float = 0.0

    def at(self, sizes: Sizes, s: Array) -> Array:
        return self.weights(sizes.orders) @ self.by_order(sizes, s, range(sizes.orders + 1))


@dataclass(frozen=True, eq=False)
class Plan:
    """`weights` turn the transfer function at all the panels' nodes into the response at the knots.

    `basis_error` is what its bases, its highest frequency and its knots leave, as a share of the
    peak.
    """

    damping: float
    panels: Sequence[tuple[Panel, Sizes]]
    knots: Knots
    weights: Array
    basis_error: float
    begins_abruptly: bool

    def response(self, target: Target) -> tuple[Array, float, float]:
        """Return the response at the knots, its error, and that of the panels' series alone.

        The error is a share of the peak, and the last result is one of the peak or the floor.
        """
        values = [target.at(sizes, self.damping + 1j * p.frequencies) for p, sizes in self.panels]
        pairs = [(panel, own) for (panel, _), own in zip(self.panels, values, strict=True)]
        scale = max(sum(panel.size(own) for panel, own in pairs), target.peak, 1e-300)
        of_series = math.hypot(*(panel.error(own) for panel, own in pairs))
        error = math.hypot(self.basis_error, of_series / scale)
        response = (self.weights @ np.concatenate(values)).real
        return response, min(error, 1.0), of_series / max(scale, target.floor)


def _changes(
    target: Target, sizes: Sizes, s: Array, values: Array
) -> Iterator[tuple[Sizes, float]]:
    """Yield the next basis in each respect, and the mean change that it makes to the `values`.

    More polynomials also make the layers thinner, so the cheaper layers come first.
    """
    more_roots = sizes._replace(roots=next_size(sizes.roots, 1))
    more_layers = sizes._replace(layers=sizes.layers + 1)
    for finer in (more_layers, more_roots) if sizes.layers else (more_roots,):
        yield finer, float(np.abs(target.at(finer, s) - values).mean())
    if sizes.orders:  # further orders may cancel at one angle, but not at those nearby
        finer = sizes._replace(orders=max(next_size(sizes.orders, 1), sizes.orders + 2))
        added = target.by_order(finer, s, range(sizes.orders + 1, finer.orders + 1))
        yield finer, 2 * float(np.abs(added).sum(axis=0).mean())


def _within_limits(sizes: Sizes) -> Sizes:
    orders = min(sizes.orders, _MAX_ORDERS)
    # The layers must be thinner than the polynomials r^orders, or they would repeat them.
    roots = min(max(sizes.roots, next_size(math.sqrt(orders))), _MAX_ROOTS)
    thick_enough = sizes._replace(roots=roots).powers <= _MAX_POWER
    return Sizes(orders, roots, int(thick_enough.sum()))


def refined(
    target: Target, sizes: Sizes, s: Array, allowed: Callable[[Array], float]
) -> tuple[Sizes, float]:
    """Return a basis that no refinement changes by more than is `allowed` of its values at these s.

    The second result is the change that remains, in the mean over s.
    """
    while True:
        values = target.at(sizes, s)
        changes = [0.0]
        for finer, change in _changes(target, sizes, s, values):
            # An error that could not be removed excuses those that are no larger.
            if change > max(allowed(values), *changes) and _within_limits(finer) != sizes:
                sizes = _within_limits(finer)
                break
            changes.append(change)
        else:
            return sizes, math.hypot(*changes)


class _Planner:
    """Adds panel after panel. `_scale` bounds the peak of the response of the panels so far."""

    def __init__(self, target: Target, tolerance: float, is_spent: Callable[[], bool]) -> None:
        self._target = target
        self._allowed = _SHARE * tolerance
        self._is_spent = is_spent
        self._count = round(3 - math.log(tolerance))
        # On a lattice, so that the receivers of one tube share their eigenproblems.
        self._damping = float(_GROWTH) ** -math.ceil(math.log(target.span, _GROWTH))
        self._panels: list[tuple[Panel, Sizes]] = []
        self._values: list[Array] = []
        self._errors: list[float] = []
        self._total = 1e-300

    @property
    def _scale(self) -> float:
        return max(self._total, self._target.peak, self._target.floor)

    def _basis_for(self, panel: Panel, sizes: Sizes) -> Sizes:
        height = panel.width / np.pi  # that a transfer function of 1 in this panel adds

        def allowed(values: Array) -> float:
            own = float(np.abs(values).mean())
            return math.inf if self._is_spent() else self._allowed * max(self._scale / height, own)

        s = self._damping + 1j * (panel.low + panel.width * gauss(3)[0])
        sizes, change = refined(self._target, sizes, s, allowed)
        self._errors.append(change * height)
        return sizes

    def _add(self, panel: Panel, sizes: Sizes, halvings: int = 0) -> None:
        values = self._target.at(sizes, self._damping + 1j * panel.frequencies)
        panel = panel.following(values)
        allowed = self._allowed * max(self._scale, self._total + panel.size(values))
        if panel.error(values) > allowed and halvings < _MAX_HALVINGS and not self._is_spent():
            for half in panel.halves():
                self._add(half, sizes, halvings + 1)
            return
        self._panels.append((panel, sizes))
        self._values.append(values)
        self._total += panel.size(values)

    def _beyond(self) -> float:
        """Return what the frequencies above the last panel may add to the response."""
        high = self._panels[-1][0].high
        last = np.abs(self._values[-1])
        if high < self._target.sharpest and last[-1] > last.max() / 2:
            return math.inf  # a correction may still grow
        return float(last[-2:].max()) * max(high, self._target.sharpest) / np.pi

    def _weights(self, ages: Array, tapered: bool) -> Array:
        columns = np.hstack([panel.weights(ages) for panel, _ in self._panels])
        if tapered:  # which keeps the ringing of a jump close to it
            frequencies = np.concatenate([panel.frequencies for panel, _ in self._panels])
            rising = frequencies / self._panels[-1][0].high * _GROWTH - 1
            columns *= np.cos(np.pi / 2 * np.maximum(rising, 0) / (_GROWTH - 1)) ** 2
        return np.asarray(columns * np.exp(self._damping * ages)[:, None])

    def _knots(self, abrupt: bool) -> tuple[Knots, Array, float]:
        """Return knots that spread out with age, their weights, and the error of their spline."""
        values = np.concatenate(self._values)
        span = self._target.span
        finest = min(_RINGING / self._panels[-1][0].high, span / 2)
        count = 32
        while True:
            ages = np.geomspace(finest, finest + span, 2 * count + 1) - (0 if abrupt else finest)
            weights = self._weights(ages, abrupt)
            response = (weights @ values).real
            knots = Knots(ages[::2])
            miss = np.abs(knots.spline(response[::2], knots.points)(ages) - response)
            # The peak of an abrupt response has no bound, so each age is its own measure.
            bulk = max(abs(values[0]) / self._target.transit, self._target.peak, self._target.floor)
            error = float(
                np.max(miss / (np.maximum(abs(response), bulk) if abrupt else self._scale))
            )
            if error < self._allowed or 2 * count > _MAX_KNOTS:
                return knots, weights[::2], error
            count *= 2

    def plan(self, highest: float) -> Plan:
        """Return the plan, whose frequencies end where the response does, or at the `highest`."""
        panel = Panel(0.0, _FIRST_PANEL * self._damping, self._count)
        sizes = self._target.start
        while True:
            sizes = self._basis_for(panel, sizes)
            self._add(panel, sizes)
            abrupt = self._beyond() > self._allowed * self._scale
            if not abrupt or panel.high > highest or self._is_spent():
                break
            panel = Panel(panel.high, _GROWTH * panel.high, self._count)
            sizes = _within_limits(sizes._replace(roots=max(next_size(sizes.roots, -1), 3)))
        cut = 0.0 if abrupt and panel.high > highest else min(self._beyond(), self._scale)
        abrupt &= not cut
        knots, weights, of_spline = self._knots(abrupt)
        error = math.hypot(cut, *self._errors, of_spline * self._scale)
        error /= max(self._total, self._target.peak)
        if abrupt:  # what arrives before the first knot is lost, and it may go as 1 / sqrt(age)
            lost = 2 * knots.points[0] * abs(weights[0] @ np.concatenate(self._values))
            area = max(abs(self._values[0][0]), self._target.peak * self._target.transit)
            error = math.hypot(error, lost / area)
        return Plan(self._damping, self._panels, knots, weights, error, abrupt)


def make_plan(target: Target, tolerance: float, is_spent: Callable[[], bool]) -> Plan:
    """Return a plan that meets the tolerance, unless the work `is_spent` first.

    A release that touches its receiver makes the response begin with a jump, whose frequencies
    never end. The ages then left out are a share of the transit time well below the tolerance.
    """
    highest = _RINGING / (_SHARE**2 * tolerance * target.transit)
    return _Planner(target, tolerance, is_spent).plan(highest)
