"""The particles' way through a rig, one vessel at a time.

Within a tube they walk as in a single tube. A junction sends each of them into one of its vessels,
at random and in proportion to the flows. A single tube is a rig of one leg, which nothing leaves.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.network import Vessel
from mcident.experiment.receiver import Receiver
from mcident.particles import kernel, scene

_Z, _BIRTH, _DEATH, _D = 2, 3, 4, 5  # columns of the starting points
_STEPS_IN_A_TANK = 30  # for each mean time, which only a receiver's lag needs
_TRANSITS = 6  # after this many transit times, nearly all particles have left a tube


class Tally(NamedTuple):
    """What the receivers have seen of a block of particles. `kernel.walk` describes the arrays."""

    counts: Array
    weights: Array
    scores: Array


class _Batch(NamedTuple):
    """Particles that enter one vessel: their rows in the block, their times, and their D."""

    rows: Array
    times: Array
    D: Array

    def where(self, chosen: Array) -> "_Batch":
        return _Batch(self.rows[chosen], self.times[chosen], self.D[chosen])


def _as_single_tube(experiment: Experiment, vessel: Vessel, from_inlet: bool) -> Experiment:
    """Return one vessel of a network as a single tube, in which z counts along the flow.

    It holds the vessel's own receivers, and a last one at its outlet.
    """
    release = experiment.release
    placed = {"tube": None, "z": vessel.downstream(release.z)}
    if from_inlet:
        placed |= {"z": 0.0, "z_width": 0.0, "injection": None}
    receivers = [
        receiver.model_copy(update={"tube": None, "z": vessel.downstream(receiver.z)})
        for receiver in experiment.receivers
        if receiver.tube == vessel.name
    ]
    flow = {} if vessel.is_tank else {"radius": vessel.radius, "v0": vessel.v0}
    return experiment.with_tables(
        tubes=(),
        channel=experiment.channel.model_copy(update={**flow, "coil_radius": None}),
        release=release.model_copy(update=placed),
        receivers=(*receivers, Receiver(name="outlet", shape="outlet", z=vessel.length)),
    )


class Leg:
    """One vessel, for particles that are released in it or that come `from_inlet`."""

    def __init__(
        self, experiment: Experiment, vessel: Vessel, times: Array, from_inlet: bool = False
    ) -> None:
        self.vessel = vessel
        self._watching = [
            i for i, one in enumerate(experiment.receivers) if (one.tube or "") == vessel.name
        ]
        # Where nothing is counted, the steps need not end at the sample times.
        self._times = times if self._watching else times[-1:]
        self._scale = 1.0
        if experiment.tubes:
            experiment = _as_single_tube(experiment, vessel, from_inlet)
        self.experiment = experiment
        volumes = scene.counting_volumes(experiment, times)
        self.pipe = scene.tube_of(experiment, self._times, volumes)
        self._volumes = volumes[: len(self._watching)]
        if vessel.is_tank:
            self._stand_still()
        elif math.isfinite(vessel.length):
            outlet = vessel.length / vessel.radius
            gone = self.pipe.gone if self._watching else outlet
            self.pipe = self.pipe._replace(is_left=True, outlet=outlet, gone=gone)

    def _stand_still(self) -> None:
        """A tank is walked as a tube at rest. Its outflow is what it holds, over its mean time."""
        vessel = self.vessel
        if self._watching and not vessel.volume:
            raise InputError(f"{vessel.name}.volume: particles cannot be counted in an empty tank")
        self._scale = 1 / vessel.mean_time if vessel.volume else 0.0
        self._volumes[:, kernel.LENGTH] = 1.0
        self._volumes[:, kernel.FLUX] = 0.0
        step = vessel.mean_time / _STEPS_IN_A_TANK
        self.pipe = self.pipe._replace(step=step, speeds=0 * self._times, uptake=0.0, loss=0.0)

    def entering(self, rng: np.random.Generator, batch: _Batch) -> Array:
        """Return the starting points of particles that enter in proportion to the local flow."""
        count = len(batch.rows)
        r = np.sqrt(1 - rng.random(count) ** (1 / (1 + self.pipe.shear)))
        phi = 2 * np.pi * rng.random(count)
        deaths = batch.times + scene.lifetimes(rng, self.experiment, count)
        D = batch.D / self.experiment.channel.radius**2
        return np.column_stack([r * np.cos(phi), r * np.sin(phi), 0 * r, batch.times, deaths, D])

    def walk(
        self, rng: np.random.Generator, starts: Array, rows: Array, tally: Tally
    ) -> tuple[_Batch, int]:
        """Add these particles to the tally. Return those that leave, and the number of steps."""
        exits = np.full(len(starts), self._times[-1])
        D = starts[:, _D] * self.experiment.channel.radius**2
        if self.vessel.is_tank:
            leaves = starts[:, _BIRTH] + rng.exponential(self.vessel.mean_time, len(starts))
            decay = max(self.experiment.channel.decay, 1e-200)
            dies = starts[:, _BIRTH] + rng.exponential(1 / decay, len(starts))
            exits = np.where(leaves < dies, leaves, exits)
            starts[:, _DEATH] = np.minimum(leaves, dies)
            starts[:, [_Z, _D]] = 0.0
        steps = 0
        if self._watching or not self.vessel.is_tank:
            counts = np.zeros((len(self._times), len(self._watching)))
            scores = np.zeros((len(starts), tally.scores.shape[1]))
            weights = tally.weights[:, self._watching] if tally.weights.size else tally.weights
            seed = rng.integers(2**64, dtype=np.uint64)
            scene_of_walk = self.pipe, self._volumes, self._times
            weights = np.ascontiguousarray(weights)
            steps = kernel.walk(seed, starts, *scene_of_walk, counts, weights, scores, exits)
            tally.counts[:, self._watching] += self._scale * counts
            tally.scores[rows] += self._scale * scores
        return _Batch(rows, exits, D).where(exits < self._times[-1]), steps


class Course:
    """All legs that the particles of an experiment's only release can pass."""

    def __init__(self, experiment: Experiment, times: Array) -> None:
        self._network = experiment.network
        self._times = times
        source = self._network[experiment.release.tube]
        self.first = Leg(experiment, source, times)
        fed = self._network.fed_by(source) if experiment.tubes else set()
        self._legs = {name: Leg(experiment, self._network[name], times, True) for name in fed}

    def steps_each(self, life: float) -> float:
        """Return about how many steps one particle takes, if it is followed for `life` seconds."""
        pipe = self.first.pipe
        single = self.first.experiment
        slowing = 1 + (single.wall.retention or 0.0)
        distance = max(pipe.gone - (single.release.z or 0.0) / single.channel.radius, 0.0)
        stay = min(life, _TRANSITS * distance * slowing / float(pipe.speeds.min() + 1e-200))
        steps = 0.0 if self.first.vessel.is_tank else stay / pipe.step
        tubes = [leg for leg in self._legs.values() if not leg.vessel.is_tank]
        if tubes:
            # In the long run, the particles' time is shared among the tubes by their volumes.
            volumes = np.array([leg.vessel.volume for leg in tubes])
            flushing = _TRANSITS * slowing * volumes.sum() / self.first.vessel.flow_rate
            stay = life if self.first.vessel.name in self._legs else min(life, flushing)
            steps += stay * np.average([1 / leg.pipe.step for leg in tubes], weights=volumes)
        return float(steps + len(self._times) * stay / life + 20)

    def walk(self, rng: np.random.Generator, births: Array, tally: Tally) -> int:
        """Walk particles of pulses that start at `births`, and return the number of steps."""
        starts = scene.starting_points(rng, self.first.experiment, births, self._times[-1])
        leaving, steps = self.first.walk(rng, starts, np.arange(len(births)), tally)
        waiting = {self.first.vessel.outlet: [leaving]}
        junctions = deque(waiting if len(leaving.rows) else ())
        while junctions:
            junction = junctions.popleft()
            arrived = _Batch(*map(np.concatenate, zip(*waiting.pop(junction), strict=True)))
            vessels = self._network.leaving[junction]
            bounds = np.cumsum([vessel.share for vessel in vessels])
            chosen = np.searchsorted(bounds, rng.random(len(arrived.rows)))
            for k, vessel in enumerate(vessels):
                leg = self._legs[vessel.name]
                batch = arrived.where(chosen == k)
                leaving, taken = leg.walk(rng, leg.entering(rng, batch), batch.rows, tally)
                steps += taken
                if len(leaving.rows):
                    if vessel.outlet not in waiting:
                        junctions.append(vessel.outlet)
                    waiting.setdefault(vessel.outlet, []).append(leaving)
        return steps
