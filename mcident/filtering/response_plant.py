"""The plant for a channel whose parameters do not change, which needs no state of the channel.

The modes' state is then a function of the parameters and the time, and the forward model gives the
readings directly. That serves what modes are too many for, or cannot hold at all.
"""

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.channel.system.dynamics import without_a_state
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, with_role
from mcident.filtering.belief import Belief
from mcident.filtering.plant import Plant, Read
from mcident.filtering.unknowns import Unknowns

_RELINEARISE = 1.0  # deviations that the estimate may move before the model is solved again


def _beyond_modes(experiment: Experiment) -> str | None:
    """What the modal plant cannot hold, if there is such a thing."""
    if len(experiment.releases) > 1:
        return "several releases"
    bending = [
        receiver.parameter("full_scale") for receiver in experiment.receivers if receiver.full_scale
    ]
    timing = [f"a free {name}" for name in with_role(experiment.fit.free, Role.TIMING)]
    return without_a_state(experiment) or next(iter(bending + timing), None)


def needs_modes(experiment: Experiment) -> str | None:
    """What changes while particles are on their way, if anything does."""
    track = experiment.track
    drifting = [name for name, rate in track.drift.items() if rate]
    if changing := set(drifting) - set(with_role(drifting, Role.GAIN, Role.BASELINE)):
        return f"track.drift for {', '.join(sorted(changing))}"
    if track.source_noise:
        return "unplanned releases"
    if experiment.solver.modes:
        return "solver.modes"
    return None if experiment.channel.steady else "an unsteady flow"


def suits_response(experiment: Experiment) -> bool:
    """Whether to use this plant, however few modes would do.

    Raises if neither kind can follow the experiment.
    """
    beyond = _beyond_modes(experiment)
    needed = needs_modes(experiment)
    if beyond and needed:
        raise InputError(
            f"a filter cannot combine {beyond} with {needed}; remove one, or use `fit`"
        )
    if beyond or needed:
        return bool(beyond)
    return experiment.release.shape == "point" or experiment.follows_coil


class ResponsePlant(Plant):
    """The readings are linear round `_origin`, which follows the estimate unless that is `held`."""

    def __init__(self, unknowns: Unknowns, memories: Array, model: Model, passage: float) -> None:
        super().__init__(unknowns, memories, 0, unknowns.experiment.first_release.time)
        self._model = model
        # Solving up to a fixed time lets every sample share the same pulses.
        self._horizon = self.start + 4 * passage
        self._origin = unknowns.start
        self._rig = self.experiment
        self._solved: dict[float, tuple[Read, Array]] = {}
        self.held = True

    def _move_to(self, theta: Array) -> None:
        self._origin = theta.copy()
        self._rig = self.experiment.with_values(self.unknowns.named(theta))
        self._solved = {}

    def fresh(self, point: Array, mean: Array, deviations: Array) -> Belief:
        self._move_to(point)
        return super().fresh(point, mean, deviations)

    def foresee(self, times: Array) -> None:
        while self._horizon < times[-1]:
            self._horizon += self._horizon - self.start
        solved = self._model.solve(self._rig, np.append(times, self._horizon), self.unknowns.names)
        gains = np.array([receiver.gain for receiver in self._rig.receivers])
        slopes = solved.slopes * self.unknowns.slopes(self._origin)
        self._solved = {
            time: (Read(solved.readings[i], solved.signals[i], gains), slopes[i])
            for i, time in enumerate(times.tolist())
        }

    def _at(self, time: float) -> tuple[Read, Array]:
        if time not in self._solved:
            self.foresee(np.array([time]))
        return self._solved[time]

    def _follow(self, theta: Array, deviations: Array) -> None:
        if not self.held and np.any(np.abs(theta - self._origin) > _RELINEARISE * deviations):
            self._move_to(theta)

    def carry_linear(self, belief: Belief, rates: Array, begin: float, end: float) -> None:
        self._follow(
            belief.point[: self.count], np.linalg.norm(belief.root[:, : self.count], axis=0)
        )

    def carry_points(self, vectors: Array, rates: Array, begin: float, end: float) -> None:
        self._follow(vectors[0, : self.count], np.ptp(vectors[:, : self.count], axis=0) / 3)

    def read(self, vectors: Array, time: float) -> Read:
        read, slopes = self._at(time)
        change = (vectors[..., : self.count] - self._origin) @ slopes.T
        return read._replace(readings=read.readings + change)

    def read_slopes(self, point: Array, directions: Array, time: float, read: Read) -> Array:
        return np.asarray(directions[:, : self.count] @ self._at(time)[1].T)
