"""The plant whose state holds the channel's modes, so that particles in flight feel a change.

The coefficients c of the modes, with those of any parts and lags, obey

    dc/dt = (D A_D + v0 A_v + A_0) c + rate(t) source,

and each pulse adds its height times the source. A receiver reads gain × (output @ c) + offset +
drift × t, plus any artefacts. The source depends on the release's place and amount.
"""

import math
from collections.abc import Iterator

import numpy as np

from mcident._types import Array
from mcident.channel.physics.tubes import branches
from mcident.channel.system.blocks import BlockSteps
from mcident.channel.system.dynamics import Dynamics, without_a_state
from mcident.channel.system.schedule import Schedule, Segment
from mcident.estimation.problem import having
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, kind_for, split_name, unit_of
from mcident.filtering.belief import Belief
from mcident.filtering.plant import ExtraPulse, Plant, Prediction
from mcident.filtering.trains import message_of
from mcident.filtering.unknowns import Unknowns

_ACCURACY = 1e-6  # of one step, relative to the state
_SAME_STEP = 1e-8  # the relative difference of two steps that is only the rounding of times
_SOURCE_STEP = 1e-5  # of a central difference, in radii or in the coordinate
_SOURCE_ROLES = (Role.POSITION, Role.RADIAL, Role.ANGLE, Role.STRENGTH, Role.FRACTION)
_SENSOR_KEYS = ("gain", "offset", "drift")


def _holds_parameter(experiment: Experiment, name: str) -> bool:
    """Return whether a parameter is one of the few that the matrices need not be rebuilt for."""
    owner, key = split_name(name)
    role = kind_for(name).role
    if any(receiver.name == owner for receiver in experiment.receivers):
        return key in _SENSOR_KEYS
    return role in (Role.DIFFUSION, Role.SPEED, *_SOURCE_ROLES)


def beyond_modes(experiment: Experiment) -> str | None:
    """Return the unit or parameter of the rig that this plant cannot hold, if there is one."""
    if experiment.tubes:
        return "a network of [[tubes]]"
    if len(experiment.releases) > 1:
        return "several [[releases]]"
    if message_of(experiment, experiment.release)[1]:
        return f"the unknown symbols of {experiment.release.name}"
    if experiment.channel.reverses:
        return "a channel.waveform that reverses"
    bending = [r.parameter("full_scale") for r in experiment.receivers if r.full_scale]
    free = [
        f"a free {name}" for name in experiment.fit.free if not _holds_parameter(experiment, name)
    ]
    return without_a_state(experiment) or next(iter(bending + free), None)


class ModalPlant(Plant):
    """A rig in the state-space form that `dynamics` gives it."""

    def __init__(self, unknowns: Unknowns, dynamics: Dynamics, memories: Array) -> None:
        self.dynamics = dynamics
        self.schedule = Schedule(unknowns.experiment)
        super().__init__(unknowns, memories, dynamics.size, self.schedule.start)
        self._fixed_source = dynamics.source(self.experiment)
        self._in_source = np.flatnonzero(having(unknowns.variables, *_SOURCE_ROLES)).tolist()
        receivers = self.experiment.receivers
        # The sensors' gains, offsets and drifts are `_picks` @ values + `_knowns`.
        keys = [[r.parameter(key) for r in receivers] for key in _SENSOR_KEYS]
        self._picks = np.array([[unknowns.unit(name) for name in row] for row in keys])
        stated = np.array([[self.experiment[name] for name in row] for row in keys])
        self._knowns = tuple(np.where(self._picks.any(axis=2), 0.0, stated))
        self._any_picked = self._picks.any()
        self._outputs = dynamics.outputs(1.0).T.copy()
        self._blocks = BlockSteps(dynamics)
        self._last_step = 0.0
        # The receivers whose signal is in proportion to the present speed.
        self._carried = dynamics.outlets & [not receiver.lag for receiver in receivers]
        self._any_carried = self._carried.any()
        # The transport coefficients are each species' D and then v0. This maps the free ones to
        # their entries of theta.
        names = (*(branch.D for branch in branches(self.experiment)), "v0")
        self._transport = {
            i: unknowns.names.index(n) for i, n in enumerate(names) if n in unknowns.names
        }
        self._stated = np.array([self.experiment[name] for name in names])

    def add_pulse(self, pulse: ExtraPulse) -> None:
        super().add_pulse(pulse)
        self.schedule.start = min(self.schedule.start, pulse.time)

    def _segments(self, begin: float, end: float) -> Iterator[Segment]:
        """Yield the schedule's segments, with the extra pulses among them."""
        for time, sizes in self.extra:
            if begin < time <= end:
                yield from self.schedule.segments(begin, time)
                yield Segment(0.0, self._stated[-1], 0.0, float(sizes[0]))
                begin = time
        yield from self.schedule.segments(begin, end)

    def _source(self, theta: Array) -> Array:
        """Return the state just after one pulse."""
        if not self._in_source:
            return self._fixed_source
        return self.dynamics.source(self.experiment.with_values(self.unknowns.named(theta)))

    def _source_slopes(self, theta: Array) -> Array:
        """Return the derivatives of the source by theta, with one row for each entry."""
        unknowns = self.unknowns
        slopes = np.zeros((self.count, self.dynamics.size))
        for i in self._in_source:
            name = unknowns.names[i]
            size = self.dynamics.radius if unit_of(name) == "m" else 1.0
            step = _SOURCE_STEP * size * unknowns.unit(name)
            above = unknowns.within_reach(theta + step)
            below = unknowns.within_reach(theta - step)
            distance = max(above[i] - below[i], step[i])
            slopes[i] = (self._source(above) - self._source(below)) / distance
        return slopes

    def _flow(self, values: Array, planned: float) -> tuple[Array, Array]:
        """Return D and the present speed. An estimated v0 scales any planned change of speed."""
        rates = np.empty((*values.shape[:-1], len(self._stated)))
        rates[...] = self._stated
        for place, index in self._transport.items():
            rates[..., place] = values[..., index]
        v0 = rates[..., -1]
        stated = self._stated[-1]
        return rates[..., :-1], v0 * (planned / stated) if stated else v0 + planned

    def _advance(
        self,
        states: Array,
        part: Segment,
        values: Array,
        feed: Array | None,
        tangents: dict[int, Array],
    ) -> Array:
        """Return the states after a segment, where the first is the point and the rest directions.

        `tangents` holds each row's change of the logarithm of a transport coefficient, keyed by the
        place of that coefficient.
        """
        D, v0 = self._flow(values, part.v0)
        repeated = math.isclose(part.duration, self._last_step, rel_tol=_SAME_STEP)
        self._last_step = self._last_step if repeated else part.duration
        if repeated and self._blocks.usable and feed is None and v0 > 0:
            return self._blocks.advance(states, self._last_step, float(D[0]), float(v0), tangents)
        changes = np.diag(np.append(D, v0))
        along = [(row, changes[i, :-1], changes[i, -1]) for i, row in tangents.items()]
        return self.dynamics.advance(states, part.duration, D, v0, feed, along, _ACCURACY)

    def carry_linear(self, belief: Belief, rates: Array | None, begin: float, end: float) -> None:
        vectors = np.concatenate([belief.point[None], belief.shift[None], belief.root])
        theta = belief.point[: self.count]
        values = self.unknowns.values(theta)
        changes = vectors[:, : self.count].copy()
        changes[0] = 0.0
        tangents = {place: changes[:, i] for place, i in self._transport.items()}
        states = vectors[:, self.head :]
        sources = None
        for part in self._segments(begin, end):
            feeding = part.rate or rates is not None
            if sources is None and (feeding or part.kick):
                sources = changes @ self._source_slopes(theta)
                sources[0] = self._source(theta)
            feed = part.rate * sources if sources is not None and feeding else None
            if feed is not None and sources is not None and rates is not None:
                feed[2:] += np.outer(rates, sources[0])
            if part.duration:
                states = self._advance(states, part, values, feed, tangents)
            if sources is not None and part.kick:
                states = states + part.kick * sources
        vectors[:, self.head :] = states
        belief.point = vectors[0]
        belief.shift = vectors[1]
        belief.root = vectors[2:]

    def carry_points(self, vectors: Array, rates: Array | None, begin: float, end: float) -> None:
        values = self.unknowns.values(vectors[:, : self.count])
        unplanned = np.zeros(len(vectors)) if rates is None else rates
        sources = None
        for part in self._segments(begin, end):
            feeding = part.rate or rates is not None
            if sources is None and (feeding or part.kick):
                sources = np.array([self._source(theta) for theta in vectors[:, : self.count]])
            feed = None
            if sources is not None and feeding:
                feed = (part.rate + unplanned)[:, None] * sources
            states = np.ascontiguousarray(vectors[:, self.head :])
            D, v0 = self._flow(values, part.v0)
            states = self.dynamics.advance(states, part.duration, D, v0, feed, (), _ACCURACY)
            vectors[:, self.head :] = states if sources is None else states + part.kick * sources

    def _speed(self, values: Array, time: float) -> Array | float:
        """Return the factor on each signal, which is the speed for one that the flow carries."""
        if not self._any_carried:
            return 1.0
        v0 = self._flow(values, float(self.experiment.channel.speed(np.array(time))))[1]
        return np.where(self._carried, v0[..., None], 1.0)

    def read(self, vectors: Array, time: float) -> Prediction:
        signals = vectors[..., self.head :] @ self._outputs
        gain, offset, drift = self._knowns
        if self._any_picked or self._any_carried:
            values = self.unknowns.values(vectors[..., : self.count])
            signals = signals * self._speed(values, time)
            gain, offset, drift = (
                values @ picks.T + known
                for picks, known in zip(self._picks, self._knowns, strict=True)
            )
        if self.experiment.artefacts:
            offset = offset + self.experiment.artefact_readings(np.array([time]))[0]
        return Prediction(gain * signals + offset + drift * time, signals, gain)

    def read_slopes(
        self, point: Array, directions: Array, time: float, prediction: Prediction
    ) -> Array:
        _, signals, gain = prediction
        changes = directions[:, : self.count]
        slopes = directions[:, self.head :] @ self._outputs
        if self._any_carried:
            slopes = slopes * self._speed(self.unknowns.values(point[: self.count]), time)
            slopes += np.outer(changes @ self.unknowns.unit("v0"), signals * self._carried)
        if not self._any_picked:
            return np.asarray(gain * slopes)
        by_gain, by_offset, by_drift = (changes @ picks.T for picks in self._picks)
        return np.asarray(gain * slopes + by_gain * signals + by_offset + by_drift * time)
