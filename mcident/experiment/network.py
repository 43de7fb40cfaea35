"""A rig as the flow passes it: vessels between numbered nodes, each with its flow rate.

The solver and the particle simulator both start from this description. A single tube is the
simplest network: one vessel without ends.
"""

import heapq
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.experiment.hydraulics import Joint, Layout, layout_of
from mcident.experiment.tubes import Tube

_STAGNANT = 1e-9  # a flow below this share of the largest is the rounding error of no flow
# These stand in for free values that were left out, until a search has found them.
_ROUGH_SLENDERNESS = 100.0  # a length over a radius
_ROUGH_SPEED = 1e-3  # m/s
_ROUGH_SHARE = 1 / 3  # of the first tube's flow rate, that a further pump drives


@dataclass(frozen=True)
class Vessel:
    """A tube or a tank with its flow, in SI units.

    The flow enters at the node `inlet` and leaves at the node `outlet`. It is `backward` if it
    runs from `to` to `from`, against the direction in which z counts. `share` is the part of what
    arrives at the inlet that enters this vessel. `v0` is the centre-line speed. A tank has no
    radius, length or speed, and a single tube has an infinite length.
    """

    name: str
    radius: float
    length: float
    volume: float
    flow_rate: float
    v0: float
    inlet: int = 0
    outlet: int = 1
    share: float = 1.0
    backward: bool = False

    @property
    def is_tank(self) -> bool:
        return not self.radius

    @property
    def mean_time(self) -> float:
        """The mean time that the fluid spends in it, in seconds."""
        return self.volume / self.flow_rate if self.flow_rate else math.inf

    def downstream(self, z: float | None) -> float:
        """Return the distance of a place from the inlet."""
        return self.length - (z or 0.0) if self.backward else z or 0.0


class Site(NamedTuple):
    """Where a release or a receiver is: in the tube of this name, at this z."""

    tube: str | None
    z: float | None


class Route(NamedTuple):
    """The single tube that resembles the quickest route between two sites.

    At the channel's speed, its `distance` takes as long as the route does. With its `radius`,
    diffusion mixes the cross-section as far in that time.
    """

    distance: float
    radius: float


class Network:
    """The vessels of a rig. The first carries the channel's flow."""

    def __init__(self, vessels: Sequence[Vessel], nodes: Sequence[str], mean_speed: float) -> None:
        self.vessels = vessels
        self.nodes = nodes
        self._mean_speed = mean_speed
        self._by_name = {vessel.name: vessel for vessel in vessels}

    def __getitem__(self, name: str | None) -> Vessel:
        """Return the vessel of this name, or the first if no name is given."""
        return self._by_name[name] if name else self.vessels[0]

    @cached_property
    def leaving(self) -> list[list[Vessel]]:
        """For each node, the vessels that the flow enters from it."""
        leaving: list[list[Vessel]] = [[] for _ in self.nodes]
        for vessel in self.vessels:
            if vessel.share:
                leaving[vessel.inlet].append(vessel)
        return leaving

    @property
    def is_closed(self) -> bool:
        """Whether no flow leaves it through an open end."""
        return all(self.leaving[vessel.outlet] for vessel in self.vessels if vessel.flow_rate)

    def _quickest_from(self, source: Vessel) -> dict[str, tuple[float, Vessel | None]]:
        """Return when each vessel is entered from the outlet of `source`, and from which vessel.

        This is Dijkstra's algorithm on the mean times.
        """
        entered: dict[str, tuple[float, Vessel | None]] = {}
        queue = [(0.0, "", source.outlet)] if source.flow_rate else []
        while queue:
            time, before, node = heapq.heappop(queue)
            for vessel in self.leaving[node]:
                if vessel.name not in entered:
                    entered[vessel.name] = time, self._by_name.get(before)
                    heapq.heappush(queue, (time + vessel.mean_time, vessel.name, vessel.outlet))
        return entered

    def fed_by(self, source: Vessel) -> set[str]:
        """Return the names of the vessels that the flow enters after it has left `source`."""
        return set(self._quickest_from(source))

    def _stretches(self, start: Site, end: Site) -> list[tuple[Vessel, float]]:
        """Return the vessels on the quickest route, each with the share of it that is passed."""
        first = self[start.tube]
        last = self[end.tube]
        left = first.downstream(start.z) / first.length if first.length else 0.0
        reached = last.downstream(end.z) / last.length if last.length else 1.0
        entered = self._quickest_from(first)
        if first is last and (reached >= left or last.name not in entered):
            return [(first, abs(reached - left))]
        if last.name not in entered:
            return []
        stretches = [(first, max(1 - left, 0.0)), (last, reached)]
        while before := entered[last.name][1]:
            stretches.append((before, 1.0))
            last = before
        return stretches

    def route(self, start: Site, end: Site) -> Route | None:
        """Return the route between two sites, or None if the flow does not join them."""
        first = self[start.tube]
        if math.isinf(first.length):
            return Route(abs((end.z or 0.0) - (start.z or 0.0)), first.radius)
        times = [
            (vessel, share * vessel.mean_time) for vessel, share in self._stretches(start, end)
        ]
        total = sum(time for _, time in times)
        if not times or not math.isfinite(total):
            return None
        mixing = sum(time / vessel.radius**2 for vessel, time in times if not vessel.is_tank)
        widest = max(vessel.radius for vessel in self.vessels) or 1.0
        radius = math.sqrt(total / mixing) if mixing else widest
        return Route(total * self._mean_speed, radius)


def layout_for(tubes: Sequence[Tube]) -> Layout:
    """Return how these tubes are joined. The first is pumped at the channel's flow."""
    joints = (
        Joint(tube.name, tube.start, tube.end, tube.is_tank, tube.pumped or not k, tube.either_way)
        for k, tube in enumerate(tubes)
    )
    return layout_of(tuple(joints))


def pumped_flows(tubes: Sequence[Tube], first_flow: float) -> Array:
    """Return a flow rate for each tube, which counts for those that are pumped."""
    rough = _ROUGH_SHARE * first_flow
    others = (rough if tube.flow_rate is None else tube.flow_rate for tube in tubes[1:])
    return np.array([first_flow, *others])


def _sizes(tubes: Sequence[Tube], radius: float) -> tuple[Array, Array, Array]:
    """Return the radius, the length and the volume of each tube."""
    known = [tube.length for tube in tubes if tube.length]
    rough_length = statistics.median(known) if known else _ROUGH_SLENDERNESS * radius
    tanks = np.array([tube.is_tank for tube in tubes])
    radii = np.where(tanks, 0.0, [tube.radius or radius for tube in tubes])
    lengths = np.where(tanks, 0.0, [tube.length or rough_length for tube in tubes])
    volumes = np.where(tanks, [tube.volume or 0.0 for tube in tubes], np.pi * radii**2 * lengths)
    return radii, lengths, volumes


@lru_cache(maxsize=32)
def network_of(
    tubes: tuple[Tube, ...], radius: float, v0: float | None, mean_ratio: float
) -> Network:
    """Return the network of these tubes, for the channel's radius and its centre-line speed.

    `mean_ratio` is the mean speed over the centre-line speed. Without tubes, the network is the
    channel's single tube.
    """
    area = mean_ratio * math.pi * radius**2
    if not tubes:
        speed = v0 or 0.0
        endless = Vessel("", radius, math.inf, math.inf, speed * area, speed)
        return Network([endless], ("inlet", "outlet"), speed * mean_ratio)
    other_pumps = [tube.flow_rate for tube in tubes if tube.flow_rate]
    v0 = v0 or (max(other_pumps) / area if other_pumps else _ROUGH_SPEED)
    layout = layout_for(tubes)
    radii, lengths, volumes = _sizes(tubes, radius)
    bores = np.where(radii > 0, radii, np.inf)
    flows = layout.flows(lengths / bores**4, pumped_flows(tubes, v0 * area))
    backward = flows < -_STAGNANT * np.abs(flows).max()
    flows = np.where(np.abs(flows) > _STAGNANT * np.abs(flows).max(), np.abs(flows), 0.0)
    ends = np.array([(layout.nodes[tube.start], layout.nodes[tube.end]) for tube in tubes])
    inlets, outlets = np.where(backward[:, None], ends[:, ::-1], ends).T
    departing = np.bincount(inlets, flows, len(layout.nodes))
    departing[[layout.nodes[node] for node in layout.open_ends]] = 0.0  # what arrives there is gone
    shares = flows / np.where(departing > 0, departing, np.inf)[inlets]
    speeds = flows / (mean_ratio * np.pi * bores**2)
    columns = (radii, lengths, volumes, flows, speeds, inlets, outlets, shares, backward)
    rows = zip(tubes, *(column.tolist() for column in columns), strict=True)
    vessels = [Vessel(tube.name, *row) for tube, *row in rows]
    return Network(vessels, list(layout.nodes), v0 * mean_ratio)
