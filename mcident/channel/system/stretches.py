"""The signals in unsteady flow, solved stretch by stretch between its changes and releases."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from mcident._types import Array
from mcident.channel.physics.driving import Flow
from mcident.channel.physics.reach import depth_for
from mcident.channel.system.dynamics import Dynamics
from mcident.channel.system.schedule import Schedule, Segment
from mcident.experiment.experiment import Experiment

_FEW_SAMPLES = 4  # of a stretch, that are reached one by one
_ACCURACY = 1e-8


def _first_arrival(experiment: Experiment, start: float, end: float) -> float:
    """Before this time, not even the centre line and diffusion together have reached a receiver."""
    release = experiment.release
    edge = (release.z or 0.0) + experiment.width_of(release) / 2
    gap = min((r.z or 0.0) - r.window / 2 for r in experiment.receivers) - edge
    if gap <= 0:
        return start
    ages = np.linspace(0, max(end - start, 0.0), 2049)
    speeds = Flow(experiment.channel, 1.0).envelope(start + ages)
    carried = np.cumsum(np.maximum(speeds[1:], speeds[:-1])) * ages[1]
    strayed = 2 * np.sqrt(
        2 * depth_for(experiment.solver.tolerance) * max(experiment.diffusion) * ages[1:]
    )
    return start + float(ages[np.searchsorted(carried + strayed, gap)])


def _moved(dynamics: Dynamics, state: Array, source: Array, part: Segment) -> Array:
    D = dynamics.experiment.diffusion
    if part.rate:
        feed = part.rate * source
        state = dynamics.advance(state, part.duration, D, part.v0, feed, accuracy=_ACCURACY)
    elif part.duration and state.any():
        state = dynamics.coast(state, part.duration, D, part.v0)
    return np.asarray(state + part.kick * source)


def _ahead(dynamics: Dynamics, state: Array, ages: Array, v0: float) -> Array:
    """The signals (ages, receivers) if the state were left to this flow."""
    rows = dynamics.outputs(v0)
    if not ages[-1]:
        return np.tile(rows @ state, (len(ages), 1))
    return dynamics.observe(state, rows, ages, dynamics.experiment.diffusion, v0)


def _stretches(schedule: Schedule, times: Array) -> Iterator[slice]:
    """Runs of samples between which nothing is released, and the flow stays the same."""
    edges = np.unique([0, *np.searchsorted(times, schedule.events), len(times)]).tolist()
    for first, stop in pairwise(edges):
        if stop - first > _FEW_SAMPLES and schedule.is_free(times[first], times[stop - 1]):
            yield slice(first, stop)
        else:
            yield from (slice(i, i + 1) for i in range(first, stop))


def steps_of(experiment: Experiment, times: Array) -> int:
    """About how many steps the state takes to pass these times."""
    schedule = Schedule(experiment)
    changes = sum(1 for _ in schedule.segments(-math.inf, times[-1]))
    return changes + sum(1 for _ in _stretches(schedule, times))


def unsteady_signals(dynamics: Dynamics, times: Array) -> Array:
    """Of the experiment's one release at these sorted times, shape (times, receivers)."""
    experiment = dynamics.experiment
    schedule = Schedule(experiment)
    signals = np.zeros((len(times), len(experiment.receivers)))
    silent = int(np.searchsorted(times, _first_arrival(experiment, schedule.start, times[-1])))
    source = dynamics.source(experiment)
    state = np.zeros(dynamics.size)
    now = -math.inf
    for stretch in _stretches(schedule, times[silent:]):
        own = times[silent:][stretch]
        for part in schedule.segments(now, own[0]):
            state = _moved(dynamics, state, source, part)
        now = own[0]
        speed = float(experiment.channel.speed(now))
        signals[silent:][stretch] = _ahead(dynamics, state, own - now, speed)
    return signals
