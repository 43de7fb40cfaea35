"""The pulse that each receiver of a network sees of each release.

Engines solve the paths within one tube, and the rig's circuit joins them through the junctions.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from cachetools import LRUCache

from mcident._types import Array
from mcident.channel.compose.rig import Circuit, Passage, Rig
from mcident.channel.compose.series import mixed
from mcident.channel.compose.superposition import OVERRUN, Solved, Stirred, superposed
from mcident.channel.engines.engine import Engine
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.numerics.transforms import area
from mcident.channel.physics import reach
from mcident.channel.physics.path import Path
from mcident.experiment.experiment import Experiment
from mcident.experiment.release import Release

_LIFE_DEPTH = 16.0  # e-folds by which a pulse has faded when it counts as over
_KEPT_CIRCUITS = 32
_KEPT_PATHS = 512  # or twice the edges of the largest circuit
_EMPTYING = np.linspace(0, 18, 73)  # the ages, in mean times, at which a tank's outflow is held


class NetworkSolver:
    """Solves the circuits of networks that differ in their values, reusing what it can.

    `engine_for` chooses the engine of a path, and is told whether that is a whole passage.
    """

    def __init__(self, tolerance: float, engine_for: Callable[[Path, bool], Engine]) -> None:
        self._tolerance = tolerance
        self._engine_for = engine_for
        self._paths: LRUCache[object, Solved] = LRUCache(_KEPT_PATHS)
        self._circuits: LRUCache[object, list[Pulse]] = LRUCache(_KEPT_CIRCUITS)
        self._compiled: LRUCache[object, tuple[Experiment, list[Pulse]]] = LRUCache(_KEPT_CIRCUITS)

    def _conserving(self, path: Path, until: float) -> Pulse:
        """Return the pulse of a passage through an inert tube, with an area of exactly 1.

        A small error in that area would grow with every lap of a loop. Decay is applied after.
        """
        pulse = self._engine_for(path, True).pulse(replace(path, decay=0.0), until, False)
        values = pulse.values * np.exp(-path.decay * pulse.knots)[:, None]
        is_over = abs(pulse.values[-1, 0]) * pulse.knots[-1] < self._tolerance / 10
        passed = area(pulse)
        if is_over and passed > 0.5:  # else its front has not yet arrived
            values /= passed
        return replace(pulse, values=values)

    def _solved(self, element: Path | Passage, until: float) -> Solved:
        if (known := self._paths.get((element, until))) is not None:
            return known
        if isinstance(element, Passage) and not (element.path.link.wall or element.path.absorbers):
            pulse = self._conserving(element.path, until)
        else:
            path = element.path if isinstance(element, Passage) else element
            pulse = self._engine_for(path, False).pulse(path, until, False)
        self._paths[element, until] = solved = Solved(pulse)
        return solved

    def pulses(self, circuit: Circuit, until: float) -> list[Pulse]:
        """Return the pulse at each receiver up to the age `until`, with a column for each input."""
        if self._paths.maxsize < 2 * len(circuit.elements):
            self._paths = LRUCache(2 * len(circuit.elements))
        if (pulses := self._circuits.get((circuit, until))) is None:
            responses = circuit.responses(lambda one: self._solved(one, OVERRUN * until))
            pulses = superposed(circuit.graph, responses, until, self._tolerance)
            self._circuits[circuit, until] = pulses
        return pulses

    def _through_junctions(self, rig: Rig, D: float, until: float) -> list[Pulse]:
        """Each release and receiver of one experiment asks in turn, so its identity is the key."""
        key = id(rig.experiment), D, until
        if key not in self._compiled:  # the entry holds the experiment, so its identity stays taken
            self._compiled[key] = rig.experiment, self.pulses(rig.circuit(), until)
        return self._compiled[key][1]

    def _direct(self, element: Path | Stirred, until: float) -> Pulse | None:
        if isinstance(element, Path):
            return self._solved(element, OVERRUN * until).pulse
        if not element.time:
            return None
        outflow = element.gain / element.time * np.exp(-_EMPTYING)
        return Pulse(element.time * _EMPTYING, outflow[:, None], immediate=True)

    def pulse(
        self, experiment: Experiment, release: Release, index: int, D: float, until: float
    ) -> Pulse:
        """Return what the receiver of this index sees of one pulse, before its sensor's units."""
        if experiment.release_named(release.name) is not release:
            experiment = experiment.with_tables(release=release)
        rig = Rig(experiment, D, self._tolerance)
        joint = self._through_junctions(rig, D, until)[index]
        column = [one.name for one in experiment.releases].index(release.name)
        own = joint.values[:, [column]]
        through = replace(joint, values=own)
        element = rig.direct(release, experiment.receivers[index])
        direct = None if element is None else self._direct(element, until)
        if direct is None:
            return through
        return mixed([direct, through], [1.0, 1.0]) if own.any() else direct

    def transfer(self, experiment: Experiment, D: float, s: Array) -> tuple[Array, float]:
        """Return the transfer functions from the only release, shape (s, receivers), and the error.

        They are those before the sensors' units.
        """
        rig = Rig(experiment, D, self._tolerance)
        circuit = rig.circuit()

        def solved(element: Path | Passage) -> Solved:
            return self._solved(element, _whole_life(element))

        responses = circuit.responses(solved)
        values = circuit.graph.solve(lambda k: responses[k].at(s), len(s))[:, 0].T
        for i, receiver in enumerate(experiment.receivers):
            if (element := rig.direct(experiment.release, receiver)) is not None:
                responses.append(element if isinstance(element, Stirred) else solved(element))
                values[:, i] += responses[-1].at(s)
        return values, max(response.error for response in responses)


def _whole_life(element: Path | Passage) -> float:
    """Return the age in seconds by which all particles have passed the end of a path."""
    path = element.path if isinstance(element, Passage) else element
    over = reach.support(path.link, _LIFE_DEPTH)[1]
    return float(2 ** math.ceil(math.log2(over * path.clock)))
