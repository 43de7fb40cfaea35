"""What drives a tube through time: its flow, and the feed of particles. Times are in seconds.

Both are turned into weights at the knots of a time-stepping scheme. The weights integrate them
exactly, so the knots need to follow only the tube's response, however rough the flow or feed is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.channel.numerics.series import gauss
from mcident.experiment.channel import Channel
from mcident.experiment.release import Release

_STENCIL = 6  # the knots among which a release between two of them is shared out
_POINTS_IN_A_CYCLE = 65
_NODES = 3  # of Gauss's rule on each smooth piece
_NODE_DISTANCE = 1 / math.sqrt(3)  # between the two Gauss nodes of a step, as a share of it


def _quadrature(knots: Array, corners: Array) -> tuple[Array, Array]:
    """Return nodes and weights from the first knot to the last, with no corner inside a piece."""
    edges = np.union1d(knots, corners[(knots[0] < corners) & (corners < knots[-1])])
    nodes, weights = gauss(_NODES)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()


def _interval(knots: Array, times: Array) -> Array:
    """Return the index of the step between the knots in which each time lies."""
    return np.asarray(np.clip(np.searchsorted(knots, times, "right") - 1, 0, len(knots) - 2))


@dataclass(frozen=True)
class Flow:
    """A channel's flow in one tube. `scale` converts the channel's metres to that tube's radii."""

    channel: Channel
    scale: float

    def speed(self, times: Array) -> Array:
        """Return the centre-line speed in radii per second."""
        return self.scale * self.channel.speed(times)

    def envelope(self, times: Array) -> Array:
        """Return the highest speed that pulsation and waveform can give at each time's level."""
        channel = self.channel
        factor = 1 + (channel.pulsation.amplitude or 0.0) if channel.pulsation else 1.0
        if channel.waveform:
            factor *= max(map(abs, channel.waveform.extremes))
        return self.scale * factor * channel.level(times)

    @property
    def repeats(self) -> bool:
        """Whether the flow is periodic, so that a few cycles show all that it does."""
        channel = self.channel
        lasting = channel.waveform is None or channel.waveform.periodic
        return lasting and not (channel.steps or channel.ramp)

    @property
    def wander(self) -> float:
        """The seconds by which one cycle can advance or delay a passage, against the mean flow."""
        if math.isinf(cycle := self.channel.cycle):
            return 0.0
        times = np.linspace(0, cycle, _POINTS_IN_A_CYCLE)
        flow = Flow(self.channel.model_copy(update={"v0": 1.0, "steps": (), "ramp": 0.0}), 1.0)
        travel = np.append(0.0, np.cumsum(flow.distances(times).sum(axis=1)))
        return float(np.ptp(travel / travel[-1] * cycle - times)) if travel[-1] > 0 else math.inf

    def distances(self, knots: Array) -> Array:
        """Return the radii to cover at each step's two Gauss nodes, shape (steps, 2).

        They have the same sum and the same mean time as the distance that the flow covers.
        """
        times, weights = _quadrature(knots, self.channel.corners(knots[0], knots[-1]))
        step = _interval(knots, times)
        covered = weights * self.speed(times)
        from_middle = (times - knots[step]) / np.diff(knots)[step] - 0.5
        half = np.bincount(step, covered, len(knots) - 1) / 2
        later = np.bincount(step, covered * from_middle, len(knots) - 1) / _NODE_DISTANCE
        return np.column_stack([half - later, half + later])


class Rate(NamedTuple):
    """A continuous feed per second, which is smooth between its `corners` and 0 outside them."""

    at: Callable[[Array], Array]
    corners: Array


@dataclass(frozen=True, eq=False)
class Feed:
    """Pulses of these `heights` at these sorted `times`, or else a continuous `rate`."""

    times: Array = field(default_factory=lambda: np.zeros(0))
    heights: Array = field(default_factory=lambda: np.zeros(0))
    rate: Rate | None = None

    @staticmethod
    def of(release: Release) -> "Feed":
        """Return a release's course, in units of its amount or of its rate."""
        starts, heights = release.pulses()
        if inlet := release.inlet:
            known = release.time + np.array(inlet.times)
            rates = inlet.rates()
            return Feed(rate=Rate(lambda at: np.interp(at, known, rates), known))
        if release.rate:
            return Feed(rate=Rate(np.ones_like, np.array([release.time, math.inf])))
        # A duration that is lost in the rounding of its start is none.
        if not len(starts) or release.duration < 1e-9 * np.abs(starts).max() + 1e-30:
            return Feed(starts, heights)
        edges, where = np.unique([*starts, *starts + release.duration], return_inverse=True)
        levels = np.cumsum(np.bincount(where, [*heights, *-heights])) / release.duration
        return Feed(rate=Rate(lambda at: levels[_interval(edges, at)], edges))

    @property
    def span(self) -> tuple[float, float]:
        """The times at which it begins and ends. Both are infinite if it releases nothing."""
        times = self.rate.corners if self.rate else self.times
        return (float(times[0]), float(times[-1])) if len(times) else (math.inf, math.inf)

    def _portions(self, knots: Array) -> tuple[Array, Array]:
        """Return times up to the last knot, and what is released at each."""
        if self.rate is None:
            early = self.times <= knots[-1]
            return self.times[early], self.heights[early]
        times, weights = _quadrature(knots, self.rate.corners)
        during = times < self.span[1]
        return times[during], weights[during] * self.rate.at(times[during])

    def masses(self, knots: Array) -> Array:
        """Return what to release at each knot, the first of which is the feed's beginning.

        The response is smooth in the time of release, so Lagrange's weights share each portion out.
        """
        times, portions = self._portions(knots)
        first = np.clip(_interval(knots, times) - _STENCIL // 2 + 1, 0, len(knots) - _STENCIL)
        near = knots[first + np.arange(_STENCIL)[:, None]]
        masses = np.zeros(len(knots))
        for i in range(_STENCIL):
            others = np.delete(near, i, axis=0)
            shares = np.prod((times - others) / (near[i] - others), axis=0)
            masses += np.bincount(first + i, portions * shares, len(knots))
        return masses
