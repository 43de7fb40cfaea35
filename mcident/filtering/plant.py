"""How a belief moves with time, and what readings it predicts."""

import numpy as np

from mcident._types import Array
from mcident.channel.physics.tubes import branches
from mcident.channel.system.dynamics import Dynamics
from mcident.channel.system.schedule import Schedule
from mcident.estimation.prepare.variables import having
from mcident.experiment.parameters import Role, unit_of
from mcident.filtering.belief import Belief
from mcident.filtering.unknowns import Unknowns

_ACCURACY = 1e-6


class Plant:
    """A vector holds the parameters, a noise state for each `memory`, and the channel's state.

    `memories` are the correlation times of particle noise, one for each receiver, or empty.
    """

    def __init__(self, unknowns: Unknowns, dynamics: Dynamics, memories: Array) -> None:
        self.unknowns, self.dynamics, self.memories = unknowns, dynamics, memories
        self.experiment, self.schedule = unknowns.experiment, Schedule(unknowns.experiment)
        self.count = len(unknowns.names)
        self.head = self.count + len(memories)
        self._fixed_source = dynamics.source(self.experiment)
        roles = (Role.POSITION, Role.RADIAL, Role.ANGLE, Role.STRENGTH, Role.FRACTION)
        self._each_D = [branch.D for branch in branches(self.experiment)]
        self._placed = np.flatnonzero(having(unknowns.variables, *roles)).tolist()
        receivers = self.experiment.receivers
        keys = [[f"{r.name}.{key}" for r in receivers] for key in ("gain", "offset", "drift")]
        self._picks = np.array([[unknowns.unit(name) for name in row] for row in keys])
        stated = np.array([[self.experiment[name] for name in row] for row in keys])
        self._knowns = stated * ~self._picks.any(axis=2)

    def fresh(self, point: Array, mean: Array, deviations: Array) -> Belief:
        """An empty tube, linearised at `point`."""
        rest = self.head - self.count + self.dynamics.size
        root = np.zeros((self.head, self.count + rest))
        np.fill_diagonal(root, [*deviations, *np.ones(len(self.memories))])
        return Belief(self.head, np.pad(point, (0, rest)), np.pad(mean - point, (0, rest)), root)

    def _source(self, theta: Array) -> Array:
        if not self._placed:
            return self._fixed_source
        return self.dynamics.source(self.experiment.with_values(self.unknowns.named(theta)))

    def _source_slopes(self, theta: Array) -> Array:
        slopes = np.zeros((self.count, self.dynamics.size))
        for i in self._placed:
            name, unknowns = self.unknowns.names[i], self.unknowns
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

    def disturb(self, belief: Belief, interval: float) -> Array:
        """Add the random walks of one interval. Returns each direction's unplanned release rate."""
        if interval <= 0:
            return np.zeros(len(belief.root))
        kept = np.exp(-interval / self.memories)
        for vectors in (belief.point, belief.shift, belief.root):
            vectors[..., self.count : self.head] *= kept
        walks = (
            self.unknowns.drift
            / self.unknowns.slopes(belief.point[: self.count])
            * np.sqrt(interval)
        )
        sizes = np.concatenate(
            [
                np.minimum(walks, np.where(self.unknowns.logarithmic, 0.5, np.inf)),
                np.sqrt(1 - kept**2),
            ]
        )
        leak = self.experiment.track.source_noise / np.sqrt(interval)
        added = np.zeros((np.count_nonzero(sizes) + bool(leak), belief.root.shape[1]))
        added[np.arange(np.count_nonzero(sizes)), np.flatnonzero(sizes)] = sizes[sizes > 0]
        belief.root = np.vstack([belief.root, added])
        rates = np.zeros(len(belief.root))
        rates[len(rates) - bool(leak) :] = leak
        return rates

    def _flow(self, values: Array, planned: float) -> tuple[Array, Array]:
        """D and v0; an estimated v0 scales any planned steps and pulsation."""
        D = np.stack([self.unknowns.pick(values, name) for name in self._each_D], -1)
        v0 = self.unknowns.pick(values, "v0")
        return D, v0 * planned / self.experiment[
            "v0"
        ] if "v0" in self.unknowns.names else 0 * v0 + planned

    def carry_linear(self, belief: Belief, rates: Array, begin: float, end: float) -> None:
        """Propagate the point, and every direction by the exact tangent of that."""
        vectors = np.vstack([belief.point, belief.shift, belief.root])
        theta, changes = vectors[0, : self.count], vectors[1:, : self.count]
        values, states = self.unknowns.values(theta), vectors[:, self.head :]
        live = [i for i in range(len(states)) if i != 1 or belief.shift.any()]
        levers = {
            name: np.append(0.0, changes @ self.unknowns.unit(name))[live]
            for name in (*self._each_D, "v0")
            if name in self.unknowns.names
        }
        sources = None
        for part in self.schedule.segments(begin, end):
            if sources is None and (part.rate or part.kick or rates.any()):
                sources = np.vstack([self._source(theta), changes @ self._source_slopes(theta)])
            (D, v0), feed = self._flow(values, part.v0), None
            if sources is not None and (part.rate or rates.any()):
                feed = (part.rate * sources + np.outer([0, 0, *rates], sources[0]))[live]
            tangents = [
                (row, D * np.equal(self._each_D, name), float(v0) * (name == "v0"))
                for name, row in levers.items()
            ]
            states[live] = self.dynamics.advance(
                states[live], part.duration, D, v0, feed, tangents, _ACCURACY
            )
            if sources is not None and part.kick:
                states += part.kick * sources
        belief.point, belief.shift, belief.root = vectors[0], vectors[1], vectors[2:]

    def carry_points(self, vectors: Array, rates: Array, begin: float, end: float) -> None:
        """Propagate each vector in place, at its own parameters."""
        values, sources = self.unknowns.values(vectors[:, : self.count]), None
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

    def read(self, vectors: Array, time: float) -> tuple[Array, Array, Array]:
        """The readings of vectors before noise, their signals, and their gains."""
        values, dynamics = self.unknowns.values(vectors[..., : self.count]), self.dynamics
        signals = vectors[..., self.head :] @ dynamics.outputs(1.0).T
        if (carried := self._carried()).any():
            v0 = self._flow(values, float(self.experiment.channel.speed(np.array(time))))[1]
            signals = signals * np.where(carried, v0[..., None], 1.0)
        gain, offset, drift = (
            values @ pick.T + known for pick, known in zip(self._picks, self._knowns, strict=True)
        )
        if self.experiment.artefacts:
            offset = offset + self.experiment.artefact_readings(np.array([time]))[0]
        return gain * signals + offset + drift * time, signals, gain

    def _carried(self) -> Array:
        """The receivers whose signal is in proportion to the present speed."""
        return np.asarray(self.dynamics.outlets & [not r.lag for r in self.experiment.receivers])

    def read_slopes(self, point: Array, directions: Array, time: float) -> Array:
        """The derivatives of the readings along directions, shape (directions, receivers)."""
        _, signals, gain = self.read(point, time)
        changes = directions[:, : self.count]
        moved = np.hstack(
            [np.tile(point[: self.head], (len(directions), 1)), directions[:, self.head :]]
        )
        slopes = self.read(moved, time)[1] + np.outer(
            changes @ self.unknowns.unit("v0"), signals * self._carried()
        )
        by_gain, by_offset, by_drift = (changes @ pick.T for pick in self._picks)
        return np.asarray(gain * slopes + by_gain * signals + by_offset + by_drift * time)
