"""The system matrix A = D A_D + v0 A_v + A_0 of a whole rig, which is applied but never built.

A state is one real vector. It holds the channel's coefficients for each species, then each part's
for each species and receiver, and then one value for each receiver that has a lag. Leading axes of
an array hold several states.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mcident._types import Array
from mcident.channel.numerics import faber
from mcident.channel.numerics.faber import Operator
from mcident.channel.physics.axial import Waves
from mcident.channel.physics.modes import Distribution, Modes
from mcident.channel.physics.path import link_to
from mcident.channel.physics.tubes import branches, part_tube, speeds_of
from mcident.channel.system.stages import MixerStage, Rate, TubeStage
from mcident.channel.system.waves import MAX_ENTRIES, WaveBlocks
from mcident.errors import InputError
from mcident.experiment.additions import shares_of
from mcident.experiment.experiment import Experiment

_OVERHEAD = 3e4  # Python's own time for one product with A, counted in multiplications


def _parts(experiment: Experiment, modes: Modes) -> Iterator[TubeStage | MixerStage]:
    """Yield the stage of each part that follows the channel."""
    tube = branches(speeds_of(experiment)[-1])[0].tube
    bases = iter(modes.parts)
    for part in experiment.parts:
        if part.kind == "tube":
            further = part_tube(tube, part, experiment.solver.tolerance)
            yield TubeStage(further, next(bases), further["v0"] / tube["v0"])
        elif part.volume:
            yield MixerStage(experiment.channel.mean_area / part.volume)


def without_a_state(experiment: Experiment) -> str | None:
    """Return the name of a key whose effect no linear state of finite size can hold, if any."""
    if experiment.channel.spread:
        return "channel.spread"
    for receiver in experiment.receivers:
        for key in ("uptake", "delay", "smoothing", "integration", "binding"):
            if getattr(receiver, key):
                return receiver.parameter(key)
    return None


class Dynamics:
    """The state-space model of one experiment in one basis.

    Its methods take D and v0 in SI units, and D has a last axis of species. `blocks` holds the
    slice of the state that belongs to each stage, and `lags` that of the receivers' lags.
    """

    def __init__(self, experiment: Experiment, modes: Modes) -> None:
        if reason := without_a_state(experiment):
            raise InputError(f"{reason} has no state-space form; remove it, or use `simulate`")
        if experiment.channel.reverses and isinstance(modes.axial, Waves):
            raise InputError(
                "channel.waveform: a state follows a flow that reverses only between two ends; "
                "give channel.length"
            )
        self.experiment = experiment
        self.modes = modes
        self.radius = experiment.channel.radius
        self.species = len(experiment.species) or 1
        receivers = experiment.receivers
        self.tube = TubeStage(experiment, modes)
        self.stages = [self.tube, *(_parts(experiment, modes) if experiment.parts else ())]
        sizes = [self.species * len(receivers) * stage.size for stage in self.stages[1:]]
        edges = np.cumsum([0, self.species * self.tube.size, *sizes]).tolist()
        self.blocks = [slice(low, high) for low, high in itertools.pairwise(edges)]
        self.lagging = np.flatnonzero([r.lag for r in receivers])
        self.lag_rates = np.array([1 / r.lag for r in receivers if r.lag])
        self.size: int = edges[-1] + len(self.lagging)
        self.lags = slice(edges[-1], self.size)
        self.outlets = np.array([r.is_flux for r in receivers])

    def coefficients(self, states: Array) -> Array:
        """Return the channel's part of the states, shape (..., species, *modes.shape)."""
        shape = (*states.shape[:-1], self.species, *self.modes.shape)
        return states[..., self.blocks[0]].reshape(shape)

    def state(self, coefficients: Array, experiment: Experiment | None = None) -> Array:
        """Return the state in which the species share these coefficients of the channel."""
        shares = shares_of((experiment or self.experiment).species) or [1.0]
        state = np.zeros(self.size)
        state[self.blocks[0]] = np.outer(shares, coefficients).ravel()
        return state

    def source(self, experiment: Experiment) -> Array:
        """Return the state just after one release."""
        return self.state(self.tube.source(experiment), experiment)

    @cached_property
    def _probes(self) -> Array:
        count = len(self.outlets)
        last = self.stages[-1]
        own = last.outlet if last is self.tube else np.kron(np.eye(count), last.outlet)
        rows = np.zeros((count, self.size))
        rows[:, self.blocks[-1]] = np.tile(own, self.species)
        return rows

    def probes(self, v0: float) -> Array:
        """Return the rows that give each receiver's signal before its lag."""
        if not self.outlets.any():
            return self._probes
        return np.asarray(self._probes * np.where(self.outlets, v0, 1.0)[:, None])

    def outputs(self, v0: float) -> Array:
        """Return the rows that give each receiver's signal after its lag."""
        rows = self.probes(v0)
        if len(self.lagging):
            rows = rows.copy()
            rows[self.lagging] = 0.0
            rows[self.lagging, np.arange(self.size)[self.lags]] = 1.0
        return rows

    def field(
        self, states: Array, r: ArrayLike, phi: ArrayLike, z: ArrayLike, by: str = ""
    ) -> Array:
        """Return the concentration at points, or its slope `by` "r", "phi" or "z", in SI units."""
        points = np.broadcast_arrays(r, phi, z)
        radius = self.radius
        r, phi, z = (np.ravel(x) for x in points)
        all_species = self.coefficients(states).sum(axis=-4)
        values = self.modes.evaluate(all_species, r / radius, phi, z / radius, by)
        scale = np.pi * radius**3 * (radius if by in ("r", "z") else 1.0)
        return np.asarray(values.reshape(states.shape[:-1] + points[0].shape) / scale)

    def linear(self, D: ArrayLike, v0: Rate, rest: float = 1.0, shift: float = 0.0) -> Operator:
        """Return the function that applies D A_D + v0 A_v + rest A_0 + shift to states.

        If D and v0 are arrays, each state has its own values.
        """
        speed = np.asarray(v0, dtype=float)
        maps = [stage.linear(np.atleast_1d(D), speed, rest, shift) for stage in self.stages]
        feeds = [speed[..., None, None, None] * stage.inlet for stage in self.stages[1:]]
        if lags := len(self.lagging):
            seen = self._probes[self.lagging].T
            fading = shift - rest * self.lag_rates
            # An outlet's signal goes with v0, so it belongs to A_v, and any other to A_0.
            share = np.where(self.outlets[self.lagging], speed[..., None], rest) * self.lag_rates

        def apply(states: Array) -> Array:
            lead = states.shape[:-1]
            own = states[..., self.blocks[0]].reshape(*lead, self.species, 1, -1)
            changes = [maps[0](own).reshape(*lead, -1)]
            for i, feed in enumerate(feeds):  # each part is fed by the signal of the stage before
                signals = (own @ self.stages[i].outlet.T).reshape(*lead, self.species, -1, 1)
                own = states[..., self.blocks[i + 1]].reshape(*signals.shape[:-1], -1)
                changes.append((maps[i + 1](own) + feed * signals).reshape(*lead, -1))
            if lags:
                changes.append(states @ seen * share + states[..., self.lags] * fading)
            return np.concatenate(changes, -1) if len(changes) > 1 else changes[0]

        return apply

    def ellipse(self, D: ArrayLike, v0: Rate) -> faber.Ellipse:
        """Return an ellipse that encloses the eigenvalues of A at all these values."""
        each = (stage.spectrum(np.asarray(D), float(np.max(np.abs(v0)))) for stage in self.stages)
        decay, frequency, opening = map(max, zip(*each, strict=True))
        # Particles on a wall do not diffuse, so no parabola bounds the spectrum.
        opening = 1e30 if self.modes.walled else opening
        return faber.Ellipse.around(max(decay, *self.lag_rates, 0.0), frequency, opening)

    @cached_property
    def wave_blocks(self) -> WaveBlocks | None:
        """A as small blocks, if the rig is one open tube with one species and no lag."""
        if self.size > self.tube.size or not isinstance(self.modes.axial, Waves):
            return None
        blocks = WaveBlocks(self.tube)
        return blocks if blocks.entries <= MAX_ENTRIES else None

    def _work_by_products(self, duration: float, D: ArrayLike, v0: float) -> float:
        _, roots, waves = self.modes.shape
        coupled = 20 if isinstance(self.modes.axial, Waves) else waves
        return self.ellipse(D, v0).products(duration) * (self.size * (roots + coupled) + _OVERHEAD)

    def work(self, duration: float, D: ArrayLike, v0: float) -> float:
        """Estimate the multiplications of one step of this duration, with nothing fed in."""
        by_blocks = self.wave_blocks.work if self.wave_blocks else np.inf
        return min(self._work_by_products(duration, D, v0), by_blocks)

    def _quicker_blocks(self, duration: float, D: ArrayLike, v0: float) -> WaveBlocks | None:
        """Return `wave_blocks` if they take this step more quickly than a Faber series does."""
        quicker = self.wave_blocks and self.wave_blocks.work < self._work_by_products(
            duration, D, v0
        )
        return self.wave_blocks if quicker else None

    def coast(self, state: Array, duration: float, D: ArrayLike, v0: float) -> Array:
        """Return one state after `duration` with nothing fed in, by the quicker method."""
        if waves := self._quicker_blocks(duration, D, v0):
            return waves.advance(state, duration, float(np.max(D)), v0)
        return self.advance(state, duration, D, v0, accuracy=1e-8)

    def _scaled(self, D: ArrayLike, v0: Rate) -> tuple[faber.Operator, faber.Ellipse]:
        """Return the function that applies (A - centre) / size, and the ellipse that sets both."""
        ellipse = self.ellipse(D, v0)
        scale = 1 / ellipse.size
        operator = self.linear(np.multiply(D, scale), v0 * scale, scale, -ellipse.centre * scale)
        return operator, ellipse

    def advance(
        self,
        states: Array,
        duration: float,
        D: ArrayLike,
        v0: Rate,
        feed: Array | None = None,
        tangents: Sequence[tuple[Array, Rate, float]] = (),
        accuracy: float = 1e-10,
    ) -> Array:
        """Return the states after `duration`, with a constant `feed` added to their rate of change.

        The `tangents` carry sensitivities along. Each is a triple (coefficients, dD, dv0), and adds
        coefficient × (dD A_D + dv0 A_v) × the first row to the rate of change of every row.
        """
        plain, ellipse = self._scaled(D, v0)
        scale = 1 / ellipse.size
        derivatives = [
            (coefficients, self.linear(dD * scale, dv0 * scale, 0.0))
            for coefficients, dD, dv0 in tangents
        ]

        def operator(rows: Array) -> Array:
            change = plain(rows)
            for coefficients, derivative in derivatives:
                change += coefficients[:, None] * derivative(rows[0])
            return change

        if feed is None:
            return faber.advance(operator, ellipse, states, duration, accuracy)
        held = feed * scale

        def extended(vector: Array) -> Array:
            """Apply the operator to the states and to a last row, which holds a constant 1."""
            change = operator(vector[:-1])
            return np.vstack([change + held * vector[-1], -ellipse.centre * scale * vector[-1]])

        rows = np.vstack([states, np.ones(self.size)])
        final = faber.advance(extended, ellipse, rows, duration, accuracy)
        return final[:-1].reshape(states.shape)

    def observe(self, state: Array, rows: Array, times: Array, D: ArrayLike, v0: float) -> Array:
        """Return rows @ exp(A t) state at these sorted times, shape (times, rows)."""
        evenly_spaced = np.linspace(0, times[-1], len(times))
        even = len(times) > 1 and np.allclose(times, evenly_spaced, rtol=1e-9, atol=0)
        if even and (waves := self._quicker_blocks(times[-1], D, v0)):
            return waves.observe(state, rows, times, float(np.max(D)), v0)
        return faber.outputs(*self._scaled(D, v0), state, rows, times)


def source_of(dynamics: Dynamics, initial: Distribution | None) -> Array:
    """Return the state after one release, or that of a concentration initial(r, phi, z) in SI."""
    experiment = dynamics.experiment
    radius = dynamics.radius
    if initial is None:
        return dynamics.source(experiment)
    along = link_to(experiment, experiment.receivers[0]).start
    if not along.width:
        raise InputError("release.z_width must span the initial distribution; it is 0")
    coefficients = dynamics.modes.expand(
        lambda r, phi, z: initial(r * radius, phi, z * radius), along
    )
    if not np.isfinite(coefficients).all():
        raise InputError("the initial distribution must be finite within release.z_width")
    return dynamics.state(dynamics.modes.padded(coefficients * radius**3))
