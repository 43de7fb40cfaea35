"""The plant whose state holds the channel's modes, so that particles in flight feel a change."""

import numpy as np

from mcident._types import Array
from mcident.channel.physics.tubes import branches
from mcident.channel.system.blocks import BlockSteps
from mcident.channel.system.dynamics import Dynamics
from mcident.channel.system.schedule import Schedule, Segment
from mcident.estimation.problem import having
from mcident.experiment.parameters import Role, unit_of
from mcident.filtering.belief import Belief
from mcident.filtering.plant import Plant, Read
from mcident.filtering.unknowns import Unknowns

_ACCURACY = 1e-6


class ModalPlant(Plant):
    def __init__(self, unknowns: Unknowns, dynamics: Dynamics, memories: Array) -> None:
        self.dynamics = dynamics
        self.schedule = Schedule(unknowns.experiment)
        super().__init__(unknowns, memories, dynamics.size, self.schedule.start)
        self._fixed_source = dynamics.source(self.experiment)
        roles = (Role.POSITION, Role.RADIAL, Role.ANGLE, Role.STRENGTH, Role.FRACTION)
        self._placed = np.flatnonzero(having(unknowns.variables, *roles)).tolist()
        receivers = self.experiment.receivers
        keys = [[r.parameter(key) for r in receivers] for key in ("gain", "offset", "drift")]
        self._picks = np.array([[unknowns.unit(name) for name in row] for row in keys])
        stated = np.array([[self.experiment[name] for name in row] for row in keys])
        self._knowns = np.where(self._picks.any(axis=2), 0.0, stated)
        self._outputs = dynamics.outputs(1.0).T.copy()
        self._blocks = BlockSteps(dynamics)
        self._last_step = 0.0
        # The receivers whose signal is in proportion to the present speed.
        self._carried = dynamics.outlets & [not receiver.lag for receiver in receivers]
        self._any_carried = self._carried.any()
        self._any_picked = self._picks.any()
        names = (*(branch.D for branch in branches(self.experiment)), "v0")
        self._transport = {
            i: unknowns.names.index(n) for i, n in enumerate(names) if n in unknowns.names
        }
        self._stated = np.array([self.experiment[name] for name in names])

    def _source(self, theta: Array) -> Array:
        if not self._placed:
            return self._fixed_source
        return self.dynamics.source(self.experiment.with_values(self.unknowns.named(theta)))

    def _source_slopes(self, theta: Array) -> Array:
        slopes = np.zeros((self.count, self.dynamics.size))
        for i in self._placed:
            name = self.unknowns.names[i]
            unknowns = self.unknowns
            step = (
                1e-5 * (self.dynamics.radius if unit_of(name) == "m" else 1.0) * unknowns.unit(name)
            )
            above, below = (
                np.clip(theta + sign * step, unknowns.low, unknowns.high) for sign in (1, -1)
            )
            slopes[i] = (self._source(above) - self._source(below)) / max(
                above[i] - below[i], step[i]
            )
        return slopes

    def _flow(self, values: Array, planned: float) -> tuple[Array, Array]:
        """D and v0; an estimated v0 scales any planned steps and pulsation."""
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
        levers: dict[int, Array],
    ) -> Array:
        """`levers` are by the place of each D, and then v0."""
        D, v0 = self._flow(values, part.v0)
        duration = float(f"{part.duration:.9g}")
        last = self._last_step
        self._last_step = duration or last
        if self._blocks.usable and feed is None and v0 > 0 and 0 < duration == last:
            return self._blocks.advance(states, duration, float(D[0]), float(v0), levers)
        changes = np.diag(np.append(D, v0))
        tangents = [(row, changes[i, :-1], changes[i, -1]) for i, row in levers.items()]
        return self.dynamics.advance(states, part.duration, D, v0, feed, tangents, _ACCURACY)

    def carry_linear(self, belief: Belief, rates: Array, begin: float, end: float) -> None:
        vectors = np.concatenate([belief.point[None], belief.shift[None], belief.root])
        theta = vectors[0, : self.count]
        changes = vectors[1:, : self.count]
        values = self.unknowns.values(theta)
        states = np.ascontiguousarray(vectors[:, self.head :])
        levers = {place: np.append(0.0, changes[:, i]) for place, i in self._transport.items()}
        sources = None
        leaking = rates.any()
        for part in self.schedule.segments(begin, end):
            if sources is None and (part.rate or part.kick or leaking):
                sources = np.vstack([self._source(theta), changes @ self._source_slopes(theta)])
            feed = None
            if sources is not None and (part.rate or leaking):
                feed = part.rate * sources + np.outer([0, 0, *rates], sources[0])
            states = self._advance(states, part, values, feed, levers)
            if sources is not None and part.kick:
                states += part.kick * sources
        vectors[:, self.head :] = states
        belief.point = vectors[0]
        belief.shift = vectors[1]
        belief.root = vectors[2:]

    def carry_points(self, vectors: Array, rates: Array, begin: float, end: float) -> None:
        values = self.unknowns.values(vectors[:, : self.count])
        sources = None
        for part in self.schedule.segments(begin, end):
            feeding = bool(part.rate or rates.any())
            if sources is None and (feeding or part.kick):
                sources = np.array([self._source(theta) for theta in vectors[:, : self.count]])
            feed = (
                (part.rate + rates)[:, None] * sources if sources is not None and feeding else None
            )
            states = np.ascontiguousarray(vectors[:, self.head :])
            states = self.dynamics.advance(
                states, part.duration, *self._flow(values, part.v0), feed, (), _ACCURACY
            )
            vectors[:, self.head :] = states if sources is None else states + part.kick * sources

    def read(self, vectors: Array, time: float) -> Read:
        signals = vectors[..., self.head :] @ self._outputs
        gain, offset, drift = self._knowns
        if self._any_picked or self._any_carried:
            values = self.unknowns.values(vectors[..., : self.count])
            signals = signals * self._speed(values, time)
            gain, offset, drift = (
                values @ p.T + k for p, k in zip(self._picks, self._knowns, strict=True)
            )
        if self.experiment.artefacts:
            offset = offset + self.experiment.artefact_readings(np.array([time]))[0]
        return Read(gain * signals + offset + drift * time, signals, gain)

    def _speed(self, values: Array, time: float) -> Array | float:
        """The factor on the signals that the flow carries."""
        if not self._any_carried:
            return 1.0
        v0 = self._flow(values, float(self.experiment.channel.speed(np.array(time))))[1]
        return np.where(self._carried, v0[..., None], 1.0)

    def read_slopes(self, point: Array, directions: Array, time: float, read: Read) -> Array:
        _, signals, gain = read
        changes = directions[:, : self.count]
        slopes = directions[:, self.head :] @ self._outputs
        if self._any_carried:
            slopes = slopes * self._speed(self.unknowns.values(point[: self.count]), time)
            slopes += np.outer(changes @ self.unknowns.unit("v0"), signals * self._carried)
        if not self._any_picked:
            return np.asarray(gain * slopes)
        by_gain, by_offset, by_drift = (changes @ pick.T for pick in self._picks)
        return np.asarray(gain * slopes + by_gain * signals + by_offset + by_drift * time)
