"""The noise of particles in a long train of pulses, from one walk that all its pulses share.

In steady flow every pulse releases particles of the same kind. So a pool of them is walked once,
and each pulse draws its own from it, as in the bootstrap. Only the departures from the pool's
mean are kept, and the model supplies the mean itself. The pool's sampling error then changes the
size of the noise by a percent or two, and the signal not at all.
"""

import math

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.experiment.experiment import Experiment
from mcident.experiment.release import Release

_STEPS = 6e7  # of all particles in a pool, at the usual tolerance
_USUAL_TOLERANCE = 1e-3
_GROUPS = 4000  # of particles in the pool; they are drawn group by group
_MOST_DRAWS = 256  # for one pulse. The sum of more has the same shape, so it is only scaled.
_FEWEST_DRAWS = 8
_MAX_READINGS = 4_000_000  # of the pool
_ON_GRID = 1e-6  # of a sampling interval
_ALIVE = 1e-3  # of its peak, below which a pulse's noise is left out


def _shifts(release: Release, times: Array) -> Array | None:
    """Return the sample at which each pulse starts, if they all lie alike among even times."""
    step = np.ptp(times) / max(len(times) - 1, 1)
    is_train = len(release.slots()) and not (release.rate or release.inlet)
    if not (is_train and step) or np.ptp(np.diff(times)) > _ON_GRID * step:
        return None
    shifts = (release.pulses()[0] - times[0]) / step
    # All pulses may start at one and the same time between two samples.
    whole = np.round(shifts - shifts[0])
    if np.abs(shifts - shifts[0] - whole).max() > _ON_GRID or not 0 <= shifts[0] < len(times) - 2:
        return None
    return np.asarray(whole + np.ceil(shifts[0] - _ON_GRID), int)


def _ages(model: Model, alone: Experiment, times: Array, first: int) -> Array:
    """Return the ages of the samples from the `first` on, as long as a pulse has any signal."""
    ages = times[first:] - alone.release.pulses()[0][0]
    size = np.abs(model.solve(alone.single_pulse(), ages).signals)
    alive = np.flatnonzero(np.any(size >= _ALIVE * size.max(axis=0) + 1e-300, axis=1))
    return np.asarray(ages[: max(alive.max(initial=0) + 1, 2)])


class _Pool:
    """The particles of the only release of an experiment, whose pulses start at these `shifts`.

    The pool is walked as a train of groups, each of which has passed before the next is released.
    """

    def __init__(self, model: Model, alone: Experiment, times: Array, shifts: Array) -> None:
        from mcident.particles.counts import steps_of_one

        self._shifts = shifts
        self._shape = len(times), len(alone.receivers)
        self._numbers = alone.release.strength * alone.release.pulses()[1]
        ages = _ages(model, alone, times, shifts[0])
        self._groups = min(_GROUPS, _MAX_READINGS // (len(ages) * len(alone.receivers)))
        step = times[1] - times[0]
        self._times = ages[0] + step * np.arange(max(self._groups, 1) * len(ages))
        keys = {"symbols": "1" * self._groups, "symbol_interval": step * len(ages), "amount": 1.0}
        self._train = alone.single_pulse().with_releases(**keys)
        budget = _STEPS * max(_USUAL_TOLERANCE / alone.solver.tolerance, 1.0)
        steps = steps_of_one(self._train, self._times) if self._groups else math.inf
        # A pulse draws several groups, so that its noise has the right skew.
        affordable = min(budget / steps / _GROUPS, alone.release.strength / _FEWEST_DRAWS)
        self._size = max(int(affordable), 1)
        of_all = self._numbers.sum() * steps_of_one(alone, times)
        self.saves_work = self._groups >= _GROUPS / 4 and of_all > max(budget, 2 * steps * _GROUPS)

    def noise(self, rng: np.random.Generator) -> Array:
        """Return what the particles add to the mean signals, shape (times, receivers)."""
        from mcident.particles.counts import walked_signals

        walked = walked_signals(self._train, self._times, self._size, int(rng.integers(2**59)))
        pool = self._size * walked.reshape(self._groups, -1)
        pool -= pool.mean(axis=0)
        samples, receivers = self._shape
        total = np.zeros(samples * receivers + pool.shape[1])
        for shift, number in zip(self._shifts * receivers, self._numbers, strict=True):
            draws = int(np.clip(round(number / self._size), 1, _MOST_DRAWS))
            drawn = pool[rng.integers(self._groups, size=draws)].sum(axis=0)
            reached = total[shift : shift + len(drawn)]
            reached += drawn[: len(reached)] * math.sqrt(number / (self._size * draws))
        return total[: samples * receivers].reshape(self._shape)


def pooled_signals(model: Model, experiment: Experiment, times: Array, seed: int) -> Array | None:
    """Return signals (times, receivers) with the noise of particles, or None to walk them all.

    All are walked if that is cheap, or if the pulses differ in their flow or their sample times.
    """
    pools = []
    for release in experiment.releases:
        shifts = _shifts(release, times)
        if shifts is None or not experiment.channel.steady:
            return None
        pools.append(_Pool(model, experiment.with_tables(release=release), times, shifts))
    if not all(pool.saves_work for pool in pools):
        return None
    rng = np.random.default_rng(seed)
    return np.asarray(model.solve(experiment, times).signals + sum(p.noise(rng) for p in pools))
