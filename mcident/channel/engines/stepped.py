"""The engine that steps a state (eq:60): for the user's truncation, and for unsteady flow."""

import math

import numpy as np

from mcident._types import Array
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.numerics.series import gauss
from mcident.channel.physics.modes import Modes
from mcident.channel.physics.tubes import speeds_of
from mcident.channel.system.basis import USELESS_ERROR, Budget, fixed_modes, links_of, modes_for
from mcident.channel.system.dynamics import Dynamics
from mcident.channel.system.stretches import steps_of, unsteady_signals
from mcident.errors import ComputationError, InputError
from mcident.experiment.additions import Part
from mcident.experiment.experiment import Experiment
from mcident.experiment.receiver import Receiver

_MAX_KNOTS = 2_000_000
_AVERAGED_NODES = 12
# Multiplications in one solve of an unsteady flow. A fit makes about a hundred of these.
_WORK = 8e9
_WORK_IN_A_FIT = 8e8


def _knots(decay: float, frequency: float, until: float) -> Array:
    """Return ages that resolve the fast early decays and the highest frequency."""
    longest = min(0.3 / max(frequency, 1e-300), until / 8)
    if until / longest > _MAX_KNOTS:
        raise InputError("this duration is too long for a fixed truncation; remove solver.modes")
    shortest = min(0.2 / decay, longest)
    growing = shortest * 1.06 ** np.arange(math.log(longest / shortest) / math.log(1.06))
    steps = np.concatenate(
        [np.full(8, shortest), growing, np.full(int(until / longest) + 1, longest)]
    )
    knots = np.concatenate([[0.0], np.cumsum(steps)])
    return knots[: np.searchsorted(knots, until) + 1]


def _log_size(part: Part) -> float:
    return math.log((part.radius or 1.0) ** 2 * (part.length or 1.0))


def without_sensors(experiment: Experiment) -> Experiment:
    """Return the experiment with receivers that show the particles in them at once."""
    bare = {"lag": 0.0, "delay": 0.0, "smoothing": 0.0, "integration": None, "binding": None}
    receivers = tuple(receiver.model_copy(update=bare) for receiver in experiment.receivers)
    return experiment.with_tables(receivers=receivers)


def _looks(receiver: Receiver, times: Array) -> tuple[Array, Array]:
    """Return the times (samples, nodes) whose signals make up each reading, and their weights."""
    nodes, weights = gauss(_AVERAGED_NODES if receiver.smoothing else 1)
    shifts = receiver.smoothing * (nodes - 0.5) - receiver.delay
    if receiver.integration:
        back, shares = gauss(_AVERAGED_NODES)
        shifts = np.subtract.outer(shifts, receiver.integration * back).ravel()
        weights = np.outer(weights, receiver.integration * shares).ravel()
    return times[:, None] + shifts, weights


def _quadrature_error(terms: Array) -> float:
    """Return the largest error of the averages whose terms (samples, nodes) these are.

    It is judged by the last two Legendre coefficients, which stay large where the signal jumps.
    """
    if terms.shape[1] < _AVERAGED_NODES:
        return 0.0
    last_two = np.polynomial.legendre.legvander(
        2 * gauss(_AVERAGED_NODES)[0] - 1, _AVERAGED_NODES - 1
    )[:, -2:]
    coefficients = terms.reshape(len(terms), -1, _AVERAGED_NODES).sum(axis=1) @ last_two
    return float(np.linalg.norm(coefficients, axis=1).max())


class Stepped:
    """Keeps its basis while the parameters stay close, so that a fit sees a smooth model."""

    def __init__(self, tolerance: float, fitting: bool) -> None:
        self.tolerance = tolerance
        self._work = _WORK_IN_A_FIT if fitting else _WORK
        self._anchor = np.full(1, np.inf)
        self._basis: tuple[Modes, float] | None = None
        self._last: tuple[Experiment, float, Array, Array] | None = None

    def pulse(self, tube: Experiment, index: int, until: float) -> Pulse:
        """Of one species at `solver.modes`, before any unit. One pass serves all the receivers."""
        if not self._last or self._last[0] != tube or self._last[1] != until:
            alone = without_sensors(tube).with_tables(parts=())
            modes = fixed_modes(alone, until, tube.release.phi)
            assert modes is not None
            dynamics = Dynamics(alone, modes)
            D = tube["D"]
            v0 = tube["v0"]
            decay = -2 * dynamics.ellipse(D, v0).centre
            knots = _knots(decay, v0 * modes.axial.waves[-1] / dynamics.radius, until)
            signals = dynamics.observe(dynamics.source(tube), dynamics.probes(v0), knots, D, v0)
            self._last = tube, until, knots, signals
        return Pulse(self._last[2], self._last[3][:, [index]])

    def _new_basis(self, experiment: Experiment, times: Array) -> tuple[Modes, float]:
        """A fit whose very first basis is useless becomes slower, rather than be refused."""
        until = experiment.release.age_at(times[-1])
        budget = Budget(self._work, steps_of(experiment, times))
        modes, error = modes_for(
            speeds_of(experiment),
            until,
            self.tolerance,
            None,
            budget=budget,
            whole=experiment.channel.reverses,
        )
        if error > USELESS_ERROR and self._basis is None and self._work < _WORK:
            self._work = _WORK
            return self._new_basis(experiment, times)
        return modes, error

    def _modes(self, experiment: Experiment, times: Array) -> tuple[Modes, float]:
        """The basis for unsteady flow, and its error."""
        until = experiment.release.age_at(times[-1])
        modes = fixed_modes(experiment, until, None)
        error = 0.0
        if modes is None:
            links = links_of(experiment)
            speed = links[0].peclet + 1e-3
            extent = max(link.extent for link in links)
            place = np.log([*experiment.diffusion, speed, extent, links[0].held / links[0].transit])
            place = np.append(place, [experiment.wall.inert, *map(_log_size, experiment.parts)])
            if self._basis is None or np.abs(place - self._anchor).max() > 0.2:
                self._anchor = place
                self._basis = self._new_basis(experiment, times)
            modes, error = self._basis
        if error > max(USELESS_ERROR, self.tolerance):
            raise ComputationError(
                f"an unsteady flow with a pulse this sharp takes more than the limit of "
                f"{self._work:.0e} multiplications; widen the release, take fewer samples, or "
                "state the mean flow as a steady one"
            )
        return modes, error

    def signals(self, experiment: Experiment, times: Array) -> tuple[Array, Array, Array]:
        """Return the signals (times, receivers, 1) in unsteady flow, their peaks and their errors.

        A lag is part of the state. A delay and a moving average only choose the times to look at.
        """
        looks = [_looks(receiver, times) for receiver in experiment.receivers]
        wanted = np.unique(np.concatenate([at.ravel() for at, _ in looks]))
        stateful = {"delay": 0.0, "smoothing": 0.0, "integration": None, "binding": None}
        receivers = tuple(r.model_copy(update=stateful) for r in experiment.receivers)
        rig = experiment.with_tables(receivers=receivers)
        modes, error = self._modes(rig, wanted)
        solved = unsteady_signals(Dynamics(rig, modes), wanted)
        terms = [
            column[np.searchsorted(wanted, at)] * weights
            for column, (at, weights) in zip(solved.T, looks, strict=True)
        ]
        signals = np.column_stack([own.sum(axis=1) for own in terms])
        peaks = np.abs(signals).max(axis=0)
        misses = np.maximum(error * peaks, [_quadrature_error(own) for own in terms])
        return signals[:, :, None], peaks, misses
