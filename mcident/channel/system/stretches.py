"""The signals in unsteady flow, solved stretch by stretch between its changes and releases."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from mcident._types import Array
from mcident.channel.numerics.exponentials import batch_expm
from mcident.channel.physics.axial import Waves
from mcident.channel.physics.reach import depth_for
from mcident.channel.system.dynamics import Dynamics
from mcident.channel.system.schedule import Schedule, Segment
from mcident.errors import ComputationError
from mcident.experiment.experiment import Experiment

MAX_WORK = 3e10  # multiplications for one solve: about half a minute
_MAX_ROOTS = 24  # of a block, up to which its exponential is cheaper than products with it
_FEW_SAMPLES = 4  # of a stretch, that are reached one by one
_ACCURACY = 1e-8


def _first_arrival(experiment: Experiment, start: float, end: float) -> float:
    """Before this time, not even the centre line and diffusion together have reached a receiver."""
    release = experiment.release
    edge = (release.z or 0.0) + experiment.width_of(release) / 2
    gap = min((r.z or 0.0) - r.window / 2 for r in experiment.receivers) - edge
    ages = np.linspace(0, max(end - start, 0.0), 2049)
    channel = experiment.channel.model_copy(update={"pulsation": None})
    wave = experiment.channel.pulsation
    speeds = channel.speed(start + ages) * (1 + (wave.amplitude if wave else 0.0))
    carried = np.cumsum(np.maximum(speeds[1:], speeds[:-1])) * ages[1]
    strayed = 2 * np.sqrt(
        2 * depth_for(experiment.solver.tolerance) * max(experiment.diffusion) * ages[1:]
    )
    return start + float(ages[np.searchsorted(carried + strayed, gap)])


class _Stepper:
    """Moves one state. An open tube by itself falls into a small block for each wave."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self._D = dynamics.experiment.diffusion
        self._source = dynamics.source(dynamics.experiment)
        self._shape = dynamics.modes.shape
        self.state = np.zeros(dynamics.size)
        alone = dynamics.size == dynamics.tube.size and isinstance(dynamics.modes.axial, Waves)
        self._in_blocks = alone and self._shape[1] <= _MAX_ROOTS

    def _columns(self, vectors: Array) -> Array:
        """Shape (angular functions, waves, roots, vectors)."""
        return np.asarray(vectors.reshape(-1, *self._shape).view(complex).transpose(1, 3, 2, 0))

    def _exponential(self, duration: float, v0: float) -> Array:
        return batch_expm(duration * self._dynamics.tube.blocks(self._D[0], v0))

    def _is_long(self, duration: float, v0: float) -> bool:
        """Whether it takes more products with the blocks than an exponential of them costs."""
        products = self._dynamics.ellipse(self._D, v0).products(duration)
        return self._in_blocks and products > 12 * self._shape[1]

    def advance(self, part: Segment) -> None:
        if not part.rate and self.state.any() and self._is_long(part.duration, part.v0):
            moved = self._exponential(part.duration, part.v0) @ self._columns(self.state)
            self.state = moved.transpose(3, 0, 2, 1).copy().view(float).ravel()
        elif part.rate or self.state.any():
            feed = part.rate * self._source if part.rate else None
            self.state = self._dynamics.advance(
                self.state, part.duration, self._D, part.v0, feed, accuracy=_ACCURACY
            )
        self.state = self.state + part.kick * self._source

    def _evenly(self, rows: Array, step: float, count: int, v0: float) -> Array:
        """The rows take single steps and the state long strides, so few of either are needed."""
        stride = 2 ** math.ceil(math.log2(count) / 2)
        power = self._exponential(step, v0)
        stepped = self._columns(rows).conj().swapaxes(2, 3)
        while stepped.shape[2] < stride * len(rows):
            stepped = np.concatenate([stepped, stepped @ power], axis=2)
            power = power @ power
        strided = self._columns(self.state)
        while strided.shape[3] * stride < count:
            strided = np.concatenate([strided, power @ strided], axis=3)
            power = power @ power
        seen = np.tensordot(strided, stepped, ([0, 1, 2], [0, 1, 3])).real
        return np.asarray(seen.reshape(-1, len(rows))[:count])

    def ahead(self, ages: Array, v0: float) -> Array:
        """The signals (ages, receivers) if the state were left to this flow. It stays as it is."""
        rows = self._dynamics.outputs(v0)
        step = ages[-1] / max(len(ages) - 1, 1)
        even = step > 0 and np.allclose(ages, step * np.arange(len(ages)), 0, 1e-7 * step)
        if even and self._in_blocks:
            return self._evenly(rows, step, len(ages), v0)
        if not step:
            return np.tile(rows @ self.state, (len(ages), 1))
        return self._dynamics.observe(self.state, rows, ages, self._D, v0)


def _stretches(schedule: Schedule, times: Array) -> Iterator[slice]:
    """Runs of samples between which nothing is released, and the flow stays the same."""
    edges = np.unique([0, *np.searchsorted(times, schedule.events), len(times)]).tolist()
    for first, stop in pairwise(edges):
        if stop - first > _FEW_SAMPLES and schedule.is_free(times[first], times[stop - 1]):
            yield slice(first, stop)
        else:
            yield from (slice(i, i + 1) for i in range(first, stop))


def _require_affordable(dynamics: Dynamics, duration: float, samples: int) -> None:
    experiment = dynamics.experiment
    fastest = max([experiment["v0"], *(step.v0 for step in experiment.channel.steps)])
    work = dynamics.work(duration, experiment.diffusion, fastest, samples)
    if work > MAX_WORK:
        raise ComputationError(
            f"this unsteady flow would take {work:.0e} multiplications, beyond the limit of "
            f"{MAX_WORK:.0e}; raise solver.tolerance, widen the release or shorten the recording"
        )


def unsteady_signals(dynamics: Dynamics, times: Array) -> Array:
    """Of the experiment's one release at these sorted times, shape (times, receivers)."""
    experiment = dynamics.experiment
    schedule = Schedule(experiment)
    signals = np.zeros((len(times), len(experiment.receivers)))
    silent = int(np.searchsorted(times, _first_arrival(experiment, schedule.start, times[-1])))
    stretches = list(_stretches(schedule, times[silent:]))
    _require_affordable(dynamics, max(times[-1] - schedule.start, 0.0), len(stretches))
    stepper = _Stepper(dynamics)
    now = -math.inf
    for stretch in stretches:
        own = times[silent:][stretch]
        for part in schedule.segments(now, own[0]):
            stepper.advance(part)
        now = own[0]
        signals[silent:][stretch] = stepper.ahead(own - now, float(experiment.channel.speed(now)))
    return signals
