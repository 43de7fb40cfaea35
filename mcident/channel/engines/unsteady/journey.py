"""When particles can be at a receiver in unsteady flow, and how far upstream they can get.

These are the Chernoff bounds of `physics.reach`, with the growth rate of E[exp(g z)] integrated
over the changing flow. Lengths are in radii, and times in seconds.
"""

import math
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.channel.physics import reach
from mcident.channel.physics.driving import Flow
from mcident.channel.physics.path import Path
from mcident.errors import ComputationError

_TILTS = np.geomspace(1e-2, 1e4, 19)  # g, times the length of the link
_POINTS = 128  # in time, besides those that follow each cycle of the flow
_POINTS_IN_A_CYCLE = 12
_MAX_CYCLES = 50_000
_CYCLES_THAT_SHOW_ALL = 3


class Journey(NamedTuple):
    """The way of a pulse that is released at one time. Its ages count from then.

    Nothing arrives before the age `first`, and nothing is left after `last`; either is infinite if
    it lies beyond the time that was looked at. By the age `transit`, the flow has moved to and fro
    by twice the link's length, or diffusion has spread the pulse that far.
    """

    first: float
    transit: float
    last: float


class _Stretch:
    """The flow over a stretch of time, as the exponents of the bounds at its `ages`."""

    def __init__(self, path: Path, flow: Flow, begin: float, span: float) -> None:
        cycles = span / flow.channel.cycle
        if cycles > _MAX_CYCLES:
            raise ComputationError(
                f"the flow goes through {cycles:.0f} cycles, and the limit is {_MAX_CYCLES:,}; "
                "shorten the recording, or state the mean flow as a steady one"
            )
        even = np.linspace(0, span, _POINTS + int(_POINTS_IN_A_CYCLE * cycles))
        self.ages = np.union1d(even, even[1] * 2.0 ** -np.arange(0.5, 8, 0.5))
        covered = flow.distances(begin + self.ages)
        self.travel = np.append(0.0, np.cumsum(covered.sum(axis=1)))
        self.motion = np.append(0.0, np.cumsum(np.abs(covered).sum(axis=1)))
        self.tilts = _TILTS / path.link.extent
        self._steps = np.diff(self.ages)[:, None] / path.clock
        self._peclets = np.diff(self.travel)[:, None] / self._steps
        self._link = path.link

    def exponents(self, side: int) -> Array:
        """Return bounds on log E[exp(side g z)], shape (ages, tilts)."""
        growth = reach.tilted_growth(side * self.tilts * self._peclets, self._link.plug)
        growth += self.tilts**2
        if self._link.wall and self._link.wall.retention:  # a particle may sit out any time
            growth = np.maximum(growth, 0.0)
        return np.vstack([np.zeros_like(self.tilts), np.cumsum(growth * self._steps, axis=0)])


def _passed(stretch: _Stretch, path: Path, depth: float) -> Array:
    """Return, for each age, whether the streamlines near both ends have carried everything past."""
    link = path.link
    stray = 2 * np.sqrt(depth * stretch.ages / path.clock)
    slowest = 1 - (min(link.source.radii[1], link.probe.radii[1]) + stray) ** 2
    return np.asarray(slowest * stretch.travel - stray > abs(link.span))


def _within(stretch: _Stretch, path: Path, flow: Flow, depth: float) -> Journey:
    link = path.link
    ages = stretch.ages
    side, gap = (1, link.gap) if link.gap > 0 else (-1, -link.span)
    unseen = (stretch.exponents(side) - stretch.tilts * gap).min(axis=1) < -depth
    gone = (stretch.exponents(-1) + stretch.tilts * link.span).min(axis=1) < -depth
    present = np.flatnonzero(~gone)[-1]
    # A flow that reverses or stops may yet bring back what has gone, unless it only repeats itself.
    settled = ages[-1] - ages[present] > (flow.channel.cycle if flow.repeats else 0.0)
    last = ages[present + 1] if settled else math.inf
    if not (link.wall or flow.channel.reverses):
        last = min(last, ages[_passed(stretch, path, depth)].min(initial=math.inf))
    reached = stretch.motion + np.sqrt(4 * ages / path.clock)
    transit = np.interp(2 * link.extent, reached, ages)
    first = math.inf if unseen.all() else ages[max(int(unseen.argmin()) - 1, 0)]
    return Journey(float(first), float(transit), float(last))


def journey_of(path: Path, flow: Flow, begin: float, span: float, depth: float) -> Journey:
    """Return the journey of a pulse that is released at `begin`, as far as `span` seconds show it.

    What it leaves out is a share exp(-depth) of the particles.
    """
    fastest = float(flow.envelope(np.array(begin))) + 1e-300
    looked = span
    if flow.repeats or not flow.channel.reverses:  # then the far future need not be looked at
        cycles = _CYCLES_THAT_SHOW_ALL * flow.channel.cycle if flow.repeats else 0.0
        looked = min(span, max(16 * path.link.extent / fastest, cycles))
    while True:
        journey = _within(_Stretch(path, flow, begin, looked), path, flow, depth)
        if looked == span or (journey.last < math.inf and flow.repeats):
            return journey
        looked = min(4 * looked, span)


def setback(path: Path, flow: Flow, begin: float, span: float, depth: float) -> tuple[float, float]:
    """Return how far a particle can get upstream of where it was, and how far the flow can.

    The first fails for a share exp(-depth) of the particles.
    """
    stretch = _Stretch(path, flow, begin, span)
    exponents = stretch.exponents(-1)
    worst = (exponents - np.minimum.accumulate(exponents)).max(axis=0)
    backflow = (np.maximum.accumulate(stretch.travel) - stretch.travel).max()
    return float(np.min((depth + worst) / stretch.tilts)), float(backflow)
