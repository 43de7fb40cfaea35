"""An experiment compiled for one species: its sources, the units between them, and its sensors.

A particle reaches a receiver in one of two ways. It may still be in the vessel that it was
released in, which is a *direct* path. Or it has left that vessel, and has passed junctions, where
it is mixed and shared out by flow rate. These ways form a signal-flow graph:

    release --> junction --share--> entry of a vessel --passage--> junction --> ...
                                           |
                                           +--view--> receiver

A single tube is the simplest rig: it has direct paths, and no graph.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from mcident.channel.compose.superposition import Response, Stirred
from mcident.channel.numerics.signal_flow import SignalFlow, signal_flow
from mcident.channel.physics import reach
from mcident.channel.physics.path import End, Path, Start, end_at, path_between, start_at
from mcident.channel.physics.tubes import entry_of, exit_of, finest_time
from mcident.experiment.experiment import Experiment
from mcident.experiment.network import Vessel
from mcident.experiment.receiver import Receiver
from mcident.experiment.release import Release


class Passage(NamedTuple):
    """The path through a whole tube, which all particles leave unless they decay or leak out."""

    path: Path


# What lies on an edge of the graph: a path that an engine has to solve, or a closed form.
Element = Path | Passage | Stirred

_UNUSED = Stirred(0.0)


class Circuit(NamedTuple):
    """A signal-flow graph with the element on each of its edges."""

    graph: SignalFlow
    elements: tuple[Element, ...]

    def responses(self, solve: Callable[[Path | Passage], Response]) -> list[Response]:
        """Return the response of each edge, where `solve` gives that of a path."""
        return [one if isinstance(one, Stirred) else solve(one) for one in self.elements]


class Rig:
    """The rig of an experiment, for the particles with the diffusion coefficient `D`.

    `tolerance` is the error that is allowed, as a share of a signal's peak.
    """

    def __init__(self, experiment: Experiment, D: float, tolerance: float) -> None:
        self.experiment = experiment
        self.network = experiment.network
        self._D = D
        self._tolerance = tolerance

    def _path(self, vessel: Vessel, start: Start, end: End) -> Path:
        return path_between(self.experiment, vessel, self._D, start, end)

    def _tank(self, vessel: Vessel, strength: float = 1.0) -> Stirred:
        """Return what flows out of a tank, which is 1 / (1 + (s + decay) mean time) of its feed."""
        surviving = 1 / (1 + self.experiment.channel.decay * vessel.mean_time)
        return Stirred(strength * surviving, vessel.mean_time * surviving)

    def direct(self, release: Release, receiver: Receiver) -> Path | Stirred | None:
        """Return how a receiver sees the particles that have not left the release's vessel."""
        if release.tube != receiver.tube:
            return None
        vessel = self.network[release.tube]
        if vessel.is_tank:
            return self._tank(vessel, release.strength) if vessel.flow_rate else None
        start = start_at(self.experiment, release, vessel)
        path = self._path(vessel, start, end_at(receiver, vessel))
        if self.experiment.tubes and (link := path.link).span < 0:
            # Beside what a loop brings round, diffusion against the flow is soon of no account.
            folds = -link.span * reach.upstream_rate(link.peclet, link.plug)
            return path if folds < reach.depth_for(self._tolerance) else None
        return path

    def _departure(self, release: Release) -> Path | Stirred:
        """Return how a release's particles leave the vessel in which they are released."""
        vessel = self.network[release.tube]
        if not vessel.flow_rate:
            return _UNUSED
        if vessel.is_tank:
            return self._tank(vessel, release.strength)
        return self._path(vessel, start_at(self.experiment, release, vessel), exit_of(vessel))

    def _entry(self, vessel: Vessel, finest: float) -> Start:
        plug = self.experiment.channel.profile == "plug"
        return entry_of(vessel, plug, finest, self._tolerance)

    def _passage(self, vessel: Vessel, finest: float) -> Passage | Stirred:
        if vessel.is_tank:
            return self._tank(vessel)
        return Passage(self._path(vessel, self._entry(vessel, finest), exit_of(vessel)))

    def _view(self, receiver: Receiver, finest: float) -> Path | Stirred:
        """Return how a receiver sees the particles that enter its vessel."""
        vessel = self.network[receiver.tube]
        if vessel.is_tank:
            return self._tank(vessel)
        return self._path(vessel, self._entry(vessel, finest), end_at(receiver, vessel))

    def _circuit(self, releases: Sequence[Release], finest: float) -> Circuit:
        """Return the circuit from these releases, or without any from every entry and junction.

        The nodes are numbered in this order: the vessels' entries, the junctions, the receivers
        and the releases. Nothing that flows into the rig is sharper than the time `finest`.
        """
        vessels = self.network.vessels
        receivers = self.experiment.receivers
        entries = {vessel.name: k for k, vessel in enumerate(vessels)}
        junctions = len(vessels)
        sensors = junctions + len(self.network.nodes)
        sources = sensors + len(receivers)
        edges: list[tuple[int, int, Callable[[], Element]]] = []
        for k, vessel in enumerate(vessels):
            if vessel.share:
                edges.append((junctions + vessel.inlet, k, partial(Stirred, vessel.share)))
            if vessel.flow_rate:
                edges.append((k, junctions + vessel.outlet, partial(self._passage, vessel, finest)))
        for k, receiver in enumerate(receivers, sensors):
            if (vessel := self.network[receiver.tube]).flow_rate:
                edges.append((entries[vessel.name], k, partial(self._view, receiver, finest)))
        for k, release in enumerate(releases, sources):
            outlet = junctions + self.network[release.tube].outlet
            edges.append((k, outlet, partial(self._departure, release)))
        # Pressure falls along every flow that no pump drives, so each loop passes a pump.
        pumps = [k for k, tube in enumerate(self.experiment.tubes) if tube.pumped or not k]
        graph = signal_flow(
            edges=tuple(edge[:2] for edge in edges),
            inputs=tuple(range(sources, sources + len(releases)) or range(sensors)),
            outputs=tuple(range(sensors, sources)),
            cuts=tuple(pumps),
        )
        used = set(graph.used)
        elements = (make() if k in used else _UNUSED for k, (_, _, make) in enumerate(edges))
        return Circuit(graph, tuple(elements))

    def circuit(self) -> Circuit:
        """Return the circuit from each release, through at least one junction, to each receiver."""
        releases = self.experiment.releases
        departures = [self._departure(release) for release in releases]
        # What a tank releases begins with a jump, which no entry may blur by much.
        finest = min(
            finest_time(one) if isinstance(one, Path) else one.time * math.sqrt(self._tolerance)
            for one in departures
        )
        return self._circuit(releases, finest or math.inf)

    def circuit_from_everywhere(self, finest: float) -> Circuit:
        """Return the circuit from one particle at each vessel's entry, and then at each junction.

        Details that are shorter than the time `finest` may be lost.
        """
        return self._circuit((), finest)
