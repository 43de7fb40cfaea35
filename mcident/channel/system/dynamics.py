"""The closed loop A = D A_D + v0 A_v + A_0 of a whole rig, applied but never built.

A state holds the channel's coefficients for each species, then each part's for each species and
receiver, then one value for each receiver that has a lag. Leading axes hold several states.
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
from mcident.channel.system.stages import Mixer, Rate, Tube
from mcident.channel.system.waves import MAX_ENTRIES, WaveBlocks
from mcident.errors import InputError
from mcident.experiment.additions import shares_of
from mcident.experiment.experiment import Experiment

_OVERHEAD = 3e4  # multiplications that take as long as the calls of one product


def _parts(experiment: Experiment, modes: Modes) -> Iterator[Tube | Mixer]:
    tube = branches(speeds_of(experiment)[-1])[0].tube
    bases = iter(modes.parts)
    for part in experiment.parts:
        if part.kind == "tube":
            further = part_tube(tube, part, experiment.solver.tolerance)
            yield Tube(further, next(bases), further["v0"] / tube["v0"])
        elif part.volume:
            yield Mixer(experiment.channel.mean_area / part.volume)


def without_a_state(experiment: Experiment) -> str | None:
    """The key, if there is one, whose effect no linear state of finite size can hold."""
    if experiment.channel.spread:
        return "channel.spread"
    for receiver in experiment.receivers:
        for key in ("delay", "smoothing", "integration", "binding", "uptake"):
            if getattr(receiver, key):
                return receiver.parameter(key)
    return None


class Dynamics:
    """One experiment in one basis. D, with a last axis of species, and v0 are arguments in SI."""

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
        self.tube = Tube(experiment, modes)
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
        """The channel's, shape (..., species, *modes.shape)."""
        shape = (*states.shape[:-1], self.species, *self.modes.shape)
        return states[..., self.blocks[0]].reshape(shape)

    def state(self, coefficients: Array, experiment: Experiment | None = None) -> Array:
        """With these coefficients of the channel shared among the species, and nothing else."""
        shares = shares_of((experiment or self.experiment).species) or [1.0]
        state = np.zeros(self.size)
        state[self.blocks[0]] = np.outer(shares, coefficients).ravel()
        return state

    def source(self, experiment: Experiment) -> Array:
        """The state just after one release."""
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
        """The rows that give each receiver's signal before its lag."""
        if not self.outlets.any():
            return self._probes
        return np.asarray(self._probes * np.where(self.outlets, v0, 1.0)[:, None])

    def outputs(self, v0: float) -> Array:
        """The rows that give each receiver's signal after its lag."""
        rows = self.probes(v0)
        if len(self.lagging):
            rows = rows.copy()
            rows[self.lagging] = 0.0
            rows[self.lagging, np.arange(self.size)[self.lags]] = 1.0
        return rows

    def field(
        self, states: Array, r: ArrayLike, phi: ArrayLike, z: ArrayLike, by: str = ""
    ) -> Array:
        """The concentration at points, or its derivative `by` "r", "phi" or "z", in SI units."""
        points = np.broadcast_arrays(r, phi, z)
        radius = self.radius
        r, phi, z = (
            np.ravel(x) / scale for x, scale in zip(points, (radius, 1, radius), strict=True)
        )
        values = self.modes.evaluate(self.coefficients(states).sum(axis=-4), r, phi, z, by)
        scale = np.pi * radius**3 * (radius if by in ("r", "z") else 1.0)
        return np.asarray(values.reshape(states.shape[:-1] + points[0].shape) / scale)

    def linear(self, D: ArrayLike, v0: Rate, rest: float = 1.0, shift: float = 0.0) -> Operator:
        """The map D A_D + v0 A_v + rest A_0 + shift. Arrays give each state its own D and v0."""
        speed = np.asarray(v0, dtype=float)
        maps = [stage.linear(np.atleast_1d(D), speed, rest, shift) for stage in self.stages]
        feeds = [speed[..., None, None, None] * stage.inlet for stage in self.stages[1:]]
        if lags := len(self.lagging):
            seen = self._probes[self.lagging].T
            fading = shift - rest * self.lag_rates
            share = np.where(self.outlets[self.lagging], speed[..., None], rest) * self.lag_rates

        def apply(states: Array) -> Array:
            lead = states.shape[:-1]
            own = states[..., self.blocks[0]].reshape(*lead, self.species, 1, -1)
            changes = [maps[0](own).reshape(*lead, -1)]
            for i, feed in enumerate(feeds):
                signals = (own @ self.stages[i].outlet.T).reshape(*lead, self.species, -1, 1)
                own = states[..., self.blocks[i + 1]].reshape(*signals.shape[:-1], -1)
                changes.append((maps[i + 1](own) + feed * signals).reshape(*lead, -1))
            if lags:
                changes.append(states @ seen * share + states[..., self.lags] * fading)
            return np.concatenate(changes, -1) if len(changes) > 1 else changes[0]

        return apply

    def ellipse(self, D: ArrayLike, v0: Rate) -> faber.Ellipse:
        each = (stage.spectrum(np.asarray(D), float(np.max(np.abs(v0)))) for stage in self.stages)
        decay, frequency, opening = map(max, zip(*each, strict=True))
        # What rests on a wall does not fade, however fast the flow turns what feeds it.
        opening = 1e30 if self.modes.walled else opening
        return faber.Ellipse.around(max(decay, *self.lag_rates, 0.0), frequency, opening)

    @cached_property
    def _waves(self) -> WaveBlocks | None:
        alone = self.size == self.tube.size and isinstance(self.modes.axial, Waves)
        small = self.size * self.modes.shape[1] <= 2 * MAX_ENTRIES
        return WaveBlocks(self.tube) if alone and small else None

    def _work_by_products(self, duration: float, D: ArrayLike, v0: float) -> float:
        _, roots, waves = self.modes.shape
        coupled = 20 if isinstance(self.modes.axial, Waves) else waves
        return self.ellipse(D, v0).products(duration) * (self.size * (roots + coupled) + _OVERHEAD)

    def work(self, duration: float, D: ArrayLike, v0: float) -> float:
        """About how many multiplications one free step of this duration takes."""
        by_blocks = self._waves.work if self._waves else np.inf
        return min(self._work_by_products(duration, D, v0), by_blocks)

    def _quicker_blocks(self, duration: float, D: ArrayLike, v0: float) -> WaveBlocks | None:
        quicker = self._waves and self._waves.work < self._work_by_products(duration, D, v0)
        return self._waves if quicker else None

    def coast(self, state: Array, duration: float, D: ArrayLike, v0: float) -> Array:
        """One state after `duration`, with nothing fed in."""
        if waves := self._quicker_blocks(duration, D, v0):
            return waves.advance(state, duration, float(np.max(D)), v0)
        return self.advance(state, duration, D, v0, accuracy=1e-8)

    def _scaled(self, D: ArrayLike, v0: Rate) -> tuple[faber.Operator, faber.Ellipse]:
        ellipse = self.ellipse(D, v0)
        scale = 1 / ellipse.size
        return self.linear(
            np.multiply(D, scale), v0 * scale, scale, -ellipse.centre * scale
        ), ellipse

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
        """The states after `duration`, with a constant `feed` added to their rate of change.

        A tangent (levers, dD, dv0) makes each row also gain its lever times the first row's exact
        derivative along this change of D and v0.
        """
        plain, ellipse = self._scaled(D, v0)
        scale = 1 / ellipse.size
        changes = [(levers, self.linear(a * scale, b * scale, 0.0)) for levers, a, b in tangents]

        def operator(rows: Array) -> Array:
            change = plain(rows)
            for levers, derivative in changes:
                change += levers[:, None] * derivative(rows[0])
            return change

        if feed is None:
            return faber.advance(operator, ellipse, states, duration, accuracy)
        held = feed * scale

        def extended(vector: Array) -> Array:
            """A last row holds a constant input, which makes the hold exact."""
            change = operator(vector[:-1])
            return np.vstack([change + held * vector[-1], -ellipse.centre * scale * vector[-1]])

        rows = np.vstack([states, np.ones(self.size)])
        final = faber.advance(extended, ellipse, rows, duration, accuracy)
        return final[:-1].reshape(states.shape)

    def observe(self, state: Array, rows: Array, times: Array, D: ArrayLike, v0: float) -> Array:
        """rows @ state as it evolves freely, shape (times, rows)."""
        even = len(times) > 1 and np.allclose(times, np.linspace(0, times[-1], len(times)), 1e-9, 0)
        if even and (waves := self._quicker_blocks(times[-1], D, v0)):
            return waves.observe(state, rows, times, float(np.max(D)), v0)
        return faber.outputs(*self._scaled(D, v0), state, rows, times)


def source_of(dynamics: Dynamics, initial: Distribution | None) -> Array:
    """The state after one release, or that of a concentration initial(r, phi, z) in SI units."""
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
