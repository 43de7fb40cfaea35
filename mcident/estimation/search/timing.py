"""This module finds when each of several releases took place, anywhere in the recording.

The method is matching pursuit. One release after the other is slid along what the others leave
unexplained, and stays where its cross-correlation with that is highest.
"""

import numpy as np
from scipy import fft

from mcident._types import Array
from mcident.channel.compose.sources import course
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.prepare.variables import moved_to
from mcident.experiment.experiment import Experiment

_PASSES = 2  # the second mends what overlapping pulses did to each other in the first
# The recording must hold about this share of a pulse's energy for the pulse to be placed.
_LEAST_VISIBLE = 0.1
# Each release keeps this share of the signal, so that a descent can bring it back.
_LEAST_SHARE = 0.01


def has_times_to_find(experiment: Experiment, sought: set[str]) -> bool:
    """Return whether there are several releases, and the time of one of them is sought."""
    releases = experiment.releases
    return len(releases) > 1 and any(one.parameter("time") in sought for one in releases)


def best_shift(curve: Array, left: Array) -> int:
    """Return the index from which a stretch of `curve` best explains the samples `left`."""
    size = fft.next_fast_len(len(curve), real=True)
    count = len(curve) - len(left) + 1
    overlap = fft.irfft(fft.rfft(curve, size) * fft.rfft(left, size).conj(), size)[:count]
    energy = np.append(0.0, np.cumsum(curve**2))
    visible = energy[len(left) :] - energy[:count]
    return int(np.argmax(overlap / np.sqrt(visible + _LEAST_VISIBLE * energy[-1] + 1e-300)))


def placed_in_time(objective: Objective, x: Array, sought: set[str]) -> Array:
    """Return x with the sought times and amounts that suit the first recording's clearest trace."""
    trace = objective.data.leaders[0]
    experiment = objective.experiments(x)[0]
    recorded = objective.data.time_of(trace)
    count = len(recorded)
    times, step = np.linspace(recorded[0], recorded[-1], count, retstep=True)
    left = np.interp(times, recorded, (objective.target - objective.baseline(x))[trace.span])
    # A release may be moved by the recording's length either way, which is `count` - 1 steps.
    wide = times[0] + step * np.arange(1 - count, 2 * count - 1)
    gain = experiment.receivers[trace.receiver].gain
    known_first = sorted(experiment.releases, key=lambda one: one.parameter("time") in sought)
    curves = []
    for release in known_first:
        pulse = objective.model.pulse(experiment, trace.receiver, release.age_at(wide[-1]), release)
        curves.append(gain * course(pulse, wide, release)[:, 0])
    whole = float(np.linalg.norm(left))
    explained = np.zeros((len(curves), count))
    values = {}
    for _ in range(_PASSES):
        for k, (release, curve) in enumerate(zip(known_first, curves, strict=True)):
            left += explained[k]
            first = count - 1
            if release.parameter("time") in sought:
                first = best_shift(curve, left)
                values[release.parameter("time")] = release.time + (count - 1 - first) * step
            explained[k] = curve[first : first + count]
            if (amount := release.parameter(release.strength_key)) in sought:
                energy = max(explained[k] @ explained[k], _LEAST_VISIBLE * curve @ curve, 1e-300)
                factor = max(explained[k] @ left / energy, _LEAST_SHARE * whole / energy**0.5)
                values[amount] = factor * release.strength
                explained[k] *= factor
            left -= explained[k]
    return moved_to(objective.variables, x, values)
