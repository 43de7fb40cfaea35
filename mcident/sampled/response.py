"""The model for rigs with an absorbing sphere or patch, whose pulses come from simulated particles.

Such a receiver couples the angular orders, so no engine solves it. Particles are walked once for a
single release, in independent groups. Their mean is smoothed as far as one group best predicts from
the others, and the scatter between the groups gives its sampling error.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import signal

from mcident._types import Array
from mcident.channel.compose.units import part_units, sensor_units
from mcident.channel.engines.absorbing.transfer import is_cut_off
from mcident.channel.engines.stepped import without_sensors
from mcident.channel.model import Model
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.physics import reach
from mcident.channel.physics.absorbers import require_solvable
from mcident.channel.physics.path import path_of
from mcident.channel.physics.tubes import finest_time
from mcident.errors import ALARM, NOTE, Notice
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, kind_for
from mcident.experiment.release import Release

_GROUPS = 16
_STEPS = 1e8  # of all particles at the usual tolerance, which take a few seconds
_USUAL_TOLERANCE = 1e-3
_EFFORTS = (0.1, 100.0)  # the range by which another tolerance may change their number
_DEPTH = 10.0  # e-folds by which a pulse has faded at both ends of the ages that are walked
_EARLIEST = 1e-4  # of the last age, if the release touches a receiver
_AGES = (64, 400)  # the fewest and the most at which the particles are counted
_DEGREE = 4  # of the smoothing polynomials
_DOUBTFUL = 0.1  # the sampling error from which on it is an alarm


def needs_particles(experiment: Experiment) -> bool:
    """Whether an absorbing sphere or patch makes the experiment's response a simulated one."""
    return any(receiver.needs_particles for receiver in experiment.receivers)


def sampling_notice(error: float) -> Notice:
    """Return the statement of a simulated response's standard error, as a share of its peak."""
    message = (
        "the response of a rig with an absorbing sphere or patch comes from simulated particles. "
        f"Its standard error is up to {error:.1%} of the peak; a solver.tolerance that is four "
        "times smaller walks four times as many, and halves that"
    )
    return Notice("sampling-error", message, ALARM if error > _DOUBTFUL else NOTE)


def _one_particle(experiment: Experiment, release: Release, D: float) -> Experiment:
    """Return the tube alone, with one particle of this D released at time 0."""
    tube = without_sensors(experiment.with_tables(release=release).impulse())
    unit = {"gain": 1.0, "offset": 0.0, "drift": 0.0, "full_scale": None, "saturation": None}
    silent = {"amount": 1.0, "symbol_interval": None, "message_length": None}
    return Experiment(
        channel=tube.channel.model_copy(update={"D": D, "spread": 0.0}),
        release=tube.release.model_copy(update=silent),
        receivers=tuple(receiver.model_copy(update=unit) for receiver in tube.receivers),
        wall=tube.wall,
    )


def _supports(tube: Experiment) -> Array:
    """Return the first and the last age in seconds at each receiver, shape (receivers, 2)."""
    paths = [path_of(tube, tube.release, receiver, tube["D"]) for receiver in tube.receivers]
    return np.array([np.multiply(reach.support(p.link, _DEPTH), p.clock) for p in paths])


def _ages(tube: Experiment, last: float) -> Array:
    """Return ages in a geometric series that follows the sharpest front."""
    firsts = np.clip(_supports(tube)[:, 0], _EARLIEST * last, last / 2)
    fronts = [finest_time(path_of(tube, tube.release, one, tube["D"])) for one in tube.receivers]
    count = 2 * math.log(last / firsts.min()) * np.max(firsts / fronts)
    return np.geomspace(firsts.min(), last, int(np.clip(count, *_AGES)))


def _smoothed(groups: Array) -> Array:
    """Smooth each group's curve (groups, ages) over the window that cross-validation prefers."""
    windows = np.unique(np.geomspace(_DEGREE + 1, groups.shape[1] / 3, 12).astype(int) // 2 * 2 + 1)
    candidates = [signal.savgol_filter(groups, window, _DEGREE) for window in windows]

    def miss(smooth: Array) -> float:
        of_the_others = (smooth.sum(axis=0) - smooth) / (len(smooth) - 1)
        return float(np.sum((groups - of_the_others) ** 2))

    return np.asarray(min(candidates, key=miss))


def _pulse_of(ages: Array, groups: Array, is_hidden: bool) -> Pulse:
    smooth = _smoothed(groups)
    mean = np.maximum(smooth.mean(axis=0), 0.0)
    if not mean.any():
        return Pulse(ages, mean[:, None], error=0.0 if is_hidden else 1.0)
    standard_error = smooth.std(axis=0, ddof=1).max() / math.sqrt(len(groups))
    return Pulse(ages, mean[:, None], error=min(float(standard_error / mean.max()), 1.0))


@lru_cache(maxsize=64)
def _walked(description: str, last: float, effort: float) -> list[Pulse]:
    """Return each receiver's pulse. The seeds are fixed, so that one rig has one response."""
    from mcident.particles.counts import steps_of_one, walked_signals

    tube = Experiment.model_validate_json(description)
    ages = _ages(tube, last)
    each = math.ceil(effort * _STEPS / steps_of_one(tube, ages) / _GROUPS)
    groups = np.array([walked_signals(tube, ages, each, seed) for seed in range(_GROUPS)])
    paths = (path_of(tube, tube.release, receiver, tube["D"]) for receiver in tube.receivers)
    return [_pulse_of(ages, groups[..., i], is_cut_off(path)) for i, path in enumerate(paths)]


class SampledModel(Model):
    """A model that also takes absorbing spheres and patches. Its error is then a standard error.

    Only the parameters that leave the particles' walk as it is can be free.
    """

    def _pulse(
        self,
        experiment: Experiment,
        release: Release,
        index: int,
        D: float,
        until: float,
        columns: tuple[str, ...] = (),
    ) -> Pulse:
        kinds = map(kind_for, self._free)
        unchanged = all(kind.linear or kind.role in (Role.TIMING, Role.BEND) for kind in kinds)
        if not needs_particles(experiment):
            return super()._pulse(experiment, release, index, D, until, columns)
        if self._form or not unchanged:
            require_solvable(experiment)
        tube = _one_particle(experiment, release, D)
        # Without flow the pulse never ends. A coarse lattice then lets requests share a walk.
        last = min(float(_supports(tube)[:, 1].max()), 4.0 ** math.ceil(math.log(4 * until, 4)))
        effort = np.clip(_USUAL_TOLERANCE / experiment.solver.tolerance, *_EFFORTS)
        effort /= math.sqrt(len(experiment.components()))
        pulse = _walked(tube.model_dump_json(), last, float(effort))[index]
        pulse = replace(pulse, values=release.strength * pulse.values)
        receiver = experiment.receivers[index]
        parts = part_units(experiment, path_of(experiment, release, receiver, D), self.tolerance)
        pulse = self._after(pulse, parts + sensor_units(receiver), until + receiver.smoothing)
        return replace(pulse, duration=release.duration)
