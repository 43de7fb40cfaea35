"""How a belief moves with time, and what readings it predicts."""

import math

import numpy as np

from mcident._types import Array
from mcident.channel.physics.tubes import branches
from mcident.channel.system.blocks import BlockSteps
from mcident.channel.system.dynamics import Dynamics
from mcident.channel.system.schedule import Schedule, Segment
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
        self._outputs, self._blocks, self._last_step = (
            dynamics.outputs(1.0).T.copy(),
            BlockSteps(dynamics),
            0.0,
        )
        # The receivers whose signal is in proportion to the present speed.
        self._carried = dynamics.outlets & [not r.lag for r in receivers]
        self._any_carried, self._any_picked = self._carried.any(), self._picks.any()
        names = (*self._each_D, "v0")
        self._transport = {
            i: unknowns.names.index(n) for i, n in enumerate(names) if n in unknowns.names
        }
        # Over a long gap a walk in a logarithm must stay where it can be linearised.
        self._longest_walks = np.where(unknowns.logarithmic, 0.5, np.inf)
        self._stated = np.array([self.experiment[name] for name in names])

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
        kept, root = np.exp(-interval / self.memories), math.sqrt(interval)
        for vectors in (belief.point, belief.shift, belief.root):
            vectors[..., self.count : self.head] *= kept
        walks = self.unknowns.drift * root / self.unknowns.slopes(belief.point[: self.count])
        sizes = np.concatenate([np.minimum(walks, self._longest_walks), np.sqrt(1 - kept**2)])
        leak, moving = self.experiment.track.source_noise / root, sizes.nonzero()[0]
        added = np.zeros((len(moving) + bool(leak), belief.root.shape[1]))
        added[np.arange(len(moving)), moving] = sizes[moving]
        belief.root = np.concatenate([belief.root, added])
        rates = np.zeros(len(belief.root))
        rates[len(rates) - bool(leak) :] = leak
        return rates

    def _flow(self, values: Array, planned: float) -> tuple[Array, Array]:
        """D and v0; an estimated v0 scales any planned steps and pulsation."""
        rates = np.empty((*values.shape[:-1], len(self._stated)))
        rates[...] = self._stated
        for place, index in self._transport.items():
            rates[..., place] = values[..., index]
        v0, stated = rates[..., -1], self._stated[-1]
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
        duration, last = float(f"{part.duration:.9g}"), self._last_step
        self._last_step = duration or last
        if self._blocks.usable and feed is None and v0 > 0 and 0 < duration == last:
            return self._blocks.advance(states, duration, float(D[0]), float(v0), levers)
        places = np.arange(len(D))
        tangents = [
            (row, D * (places == i), float(v0) * (i == len(D))) for i, row in levers.items()
        ]
        return self.dynamics.advance(states, part.duration, D, v0, feed, tangents, _ACCURACY)

    def carry_linear(self, belief: Belief, rates: Array, begin: float, end: float) -> None:
        """Propagate the point, and every direction by the exact tangent of that."""
        vectors = np.concatenate([belief.point[None], belief.shift[None], belief.root])
        theta, changes = vectors[0, : self.count], vectors[1:, : self.count]
        values, states = self.unknowns.values(theta), np.ascontiguousarray(vectors[:, self.head :])
        levers = {place: np.append(0.0, changes[:, i]) for place, i in self._transport.items()}
        sources, leaking = None, rates.any()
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
        signals, (gain, offset, drift) = vectors[..., self.head :] @ self._outputs, self._knowns
        if self._any_picked or self._any_carried:
            values = self.unknowns.values(vectors[..., : self.count])
            signals = signals * self._speed(values, time)
            gain, offset, drift = (
                values @ p.T + k for p, k in zip(self._picks, self._knowns, strict=True)
            )
        if self.experiment.artefacts:
            offset = offset + self.experiment.artefact_readings(np.array([time]))[0]
        return gain * signals + offset + drift * time, signals, gain

    def _speed(self, values: Array, time: float) -> Array | float:
        """The factor on the signals that the flow carries."""
        if not self._any_carried:
            return 1.0
        v0 = self._flow(values, float(self.experiment.channel.speed(np.array(time))))[1]
        return np.where(self._carried, v0[..., None], 1.0)

    def read_slopes(
        self, point: Array, directions: Array, time: float, signals: Array, gain: Array
    ) -> Array:
        """The derivatives of the readings along directions, shape (directions, receivers)."""
        changes, slopes = directions[:, : self.count], directions[:, self.head :] @ self._outputs
        if self._any_carried:
            slopes = slopes * self._speed(self.unknowns.values(point[: self.count]), time)
            slopes += np.outer(changes @ self.unknowns.unit("v0"), signals * self._carried)
        if not self._any_picked:
            return np.asarray(gain * slopes)
        by_gain, by_offset, by_drift = (changes @ pick.T for pick in self._picks)
        return np.asarray(gain * slopes + by_gain * signals + by_offset + by_drift * time)
