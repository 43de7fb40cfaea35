"""One way of cutting a link's unsteady problem up: its modes, its waves and its knots in time."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.channel.engines.unsteady.kernel import Section, Steps, march
from mcident.channel.physics.across import CrossProfile, project
from mcident.channel.physics.along import AxialProfile
from mcident.channel.physics.axial import Waves
from mcident.channel.physics.driving import Feed, Flow
from mcident.channel.physics.patch import Patch
from mcident.channel.physics.path import Path
from mcident.channel.physics.radial import RadialBasis, radial_basis
from mcident.channel.physics.wall import Exchange

_LEAST_KNOTS = 16
_MESH = 200  # points on which the density of knots is summed
_GRADES = 6  # halvings of the step towards a jump of the flow, where the signal has a corner
# Seconds for one complex entry of the state in one step: for the flow, and for each mode.
_COST = (5e-9, 0.3e-9)
_COST_OF_A_STEP = 2e-6


class Sizes(NamedTuple):
    """The highest angular order, the radial modes, the axial waves, and the knots in time.

    `transit_knots` are spent while the centre line covers the link's length, and `slow_knots` on
    one cycle of the flow, and on the time that the slowest radial mode takes to die.
    """

    orders: int
    roots: int
    waves: int
    transit_knots: int
    slow_knots: int


@lru_cache(maxsize=64)
def _sections(basis: RadialBasis, wall: Exchange | None) -> tuple[list[Section], Array]:
    """Return each order's section, and the modes of `basis` in its own, (orders, roots, M)."""
    orders, roots = basis.k2.shape
    speeds, streamlines = np.linalg.eigh(basis.flow)
    shear = 1 - speeds
    rates = -basis.k2
    modes = np.broadcast_to(np.eye(roots), (orders, roots, roots))
    if wall:
        beside = ((0, 0), (0, 1))
        bare = np.pad(rates, beside)[:, :, None] * np.eye(roots + 1)
        rates, modes = np.linalg.eigh(bare + wall.matrix(basis.edge))
        streamlines = np.pad(streamlines, (*beside, (0, 1)))
        streamlines[:, -1, -1] = 1.0
        speeds, shear = np.pad(speeds, beside), np.pad(shear, beside)
    axes = modes.swapaxes(1, 2) @ streamlines
    sections = [Section(*own, roots) for own in zip(rates, axes, speeds, shear, strict=True)]
    return sections, modes[:, :roots]


def _planes(values: Array) -> Array:
    """Return complex (..., waves, modes) as real (..., waves, 2, modes)."""
    return np.stack([values.real, values.imag], axis=-2)


@lru_cache(maxsize=64)
def _slices(probe: CrossProfile, width: float, basis: RadialBasis, axial: Waves) -> Array:
    """Return what a receiver at the waves' origin sees of each mode, (orders, waves, roots)."""
    slices = probe.slices(AxialProfile(0.0, width, False), axial.waves[-1], axial.depth)
    across = np.stack([project(one, basis) for one, _ in slices], axis=1)
    along = np.stack([axial.probe(one).view(complex).conj() for _, one in slices], axis=1)
    return np.asarray(along @ across)


@dataclass(frozen=True)
class Scheme:
    """The waves repeat after `period` radii, by when they have faded by `depth` e-folds.

    A wave is dropped when it adds less than `negligible` to the response to a pulse of 1.
    """

    sizes: Sizes
    patch: Patch
    period: float
    depth: float
    negligible: float

    def _density(self, path: Path, flow: Flow, mesh: Array, fed_until: float) -> Array:
        """Return the knots per second between the times of a mesh."""
        middles = (mesh[1:] + mesh[:-1]) / 2
        link = path.link
        transits = flow.envelope(middles) / link.extent
        diffusive = 1 / (link.extent**2 * path.clock / 4)
        # A pulse that has gone further has grown longer. The motion of a flow that only rocks does
        # not count, so neither does that of any waveform.
        aging = diffusive + (0.0 if flow.channel.waveform else transits / 2)
        grown = np.cumsum(aging * np.diff(np.maximum(mesh, fed_until)))
        passing = (transits + diffusive) / np.maximum(grown, 1.0)
        mixing = 0.0 if link.plug else 1 / path.clock
        trading = link.wall.desorption / path.clock if link.wall and link.wall.retention else 0.0
        slow = 1 / flow.channel.cycle + 2 * mixing + min(trading / 8, 8 * transits.max())
        return np.asarray(self.sizes.transit_knots * passing + self.sizes.slow_knots * slow)

    def _counted(self, path: Path, flow: Flow, feed: Feed, end: float) -> tuple[Array, Array]:
        """Return a mesh of times, and the number of knots up to each."""
        begin, fed_until = feed.span
        jumps = [step.time for step in flow.channel.steps if begin < step.time < end]
        mesh = np.union1d(np.linspace(begin, end, _MESH), jumps)
        density = self._density(path, flow, mesh, min(fed_until, end))
        density += _LEAST_KNOTS / (end - begin)
        return mesh, np.append(0.0, np.cumsum(density * np.diff(mesh)))

    def knots(self, path: Path, flow: Flow, feed: Feed, end: float) -> Array:
        """Return times from the feed's beginning to just past `end`."""
        mesh, counted = self._counted(path, flow, feed, end)
        last_step = (mesh[-1] - mesh[-2]) / (counted[-1] - counted[-2])
        indices = np.arange(math.ceil(counted[-1]) + 1.0)
        for step in flow.channel.steps:
            if mesh[0] < step.time < end:
                at = float(np.interp(step.time, mesh, counted))
                graded = 2.0 ** -np.arange(1, _GRADES + 1)
                near = np.concatenate([at - graded, [at], at + graded])
                kept = indices[(np.abs(indices - at) > 0.75) | (indices == 0)]
                indices = np.union1d(kept, near[near > graded[-1] / 2])
        beyond = np.maximum(indices - counted[-1], 0.0)
        return np.asarray(np.interp(indices, counted, mesh) + beyond * last_step)

    def seconds(self, path: Path, flow: Flow, feed: Feed, end: float) -> float:
        """Return about how long one march takes on one core."""
        sizes = self.sizes
        mesh, counted = self._counted(path, flow, feed, end)
        fed = float(np.interp(feed.span[1], mesh, counted))
        steps = fed + (counted[-1] - fed) / 2  # after the feed, waves are dropped
        entries = sizes.roots * sizes.waves
        each = entries * (_COST[0] + _COST[1] * sizes.roots) + _COST_OF_A_STEP
        return float((sizes.orders + 1) * steps * each)

    def response(self, path: Path, steps: Steps, largest: float, by_radius: bool = False) -> Array:
        """Return the response at the knots, and its derivatives by the release's z and phi.

        The shape is (knots, 3). With `by_radius`, all three are derivatives by the release's r.
        `largest` is the most that is released within one transit.
        """
        link = path.link
        sizes = self.sizes
        basis = radial_basis(sizes.orders, sizes.roots, link.plug, True, self.patch)
        sections, modes = _sections(basis, link.wall)
        axial = Waves(0.0, self.period, sizes.waves, self.depth)
        probes = _planes(_slices(link.probe, link.end.width, basis, axial) @ modes)
        start = AxialProfile(link.start.z - link.end.z, link.start.width, link.start.smooth)
        across = project(link.source, basis, by_radius)[:, None, :] @ modes
        sources = _planes(axial.source(start).view(complex)[:, None] * across)
        weights, turning = link.angular_weights(sizes.orders, self.patch.fold)
        response = np.zeros((len(steps.masses), 3))
        negligible = self.negligible * largest / self.patch.fold
        for n in range(sizes.orders + 1 if weights[0] else 0):
            own = march(sections[n], axial.p, steps, sources[n], probes[n], negligible)
            response[:, :2] += weights[n] * own
            response[:, 2] += turning[n] * own[:, 0]
        return response


def steps_between(path: Path, flow: Flow, feed: Feed, knots: Array) -> Steps:
    """Return what a march needs to know of the flow and the feed between these knots."""
    durations = np.diff(knots) / path.clock
    return Steps(durations, flow.distances(knots), feed.masses(knots), path.decay * path.clock)
