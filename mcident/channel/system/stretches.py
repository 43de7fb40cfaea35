"""The signals in unsteady flow, from a state that is stepped through time.

A stretch is a run of samples during which the flow is constant and nothing is released. All its
samples come from the state at its beginning, at the cost of one step.
"""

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

_FEW_SAMPLES = 4  # a stretch with no more samples than this is stepped through sample by sample
_ACCURACY = 1e-8


def _first_arrival(experiment: Experiment, start: float, end: float) -> float:
    """Return a time before which even the centre line and diffusion reach no receiver."""
    release = experiment.release
    edge = (release.z or 0.0) + experiment.width_of(release) / 2
    gap = min((r.z or 0.0) - r.window / 2 for r in experiment.receivers) - edge
    if gap <= 0:
        return start
    ages = np.linspace(0, max(end - start, 0.0), 2049)
    speeds = Flow(experiment.channel, 1.0).envelope(start + ages)
    carried = np.cumsum(np.maximum(speeds[1:], speeds[:-1])) * ages[1]
    depth = 2 * depth_for(experiment.solver.tolerance)
    strayed = 2 * np.sqrt(depth * max(experiment.diffusion) * ages[1:])
    return start + float(ages[np.searchsorted(carried + strayed, gap)])


def _moved(dynamics: Dynamics, state: Array, source: Array, segment: Segment) -> Array:
    """Return the state at the end of a segment, including the pulse that ends it."""
    D = dynamics.experiment.diffusion
    if segment.rate:
        feed = segment.rate * source
        state = dynamics.advance(state, segment.duration, D, segment.v0, feed, accuracy=_ACCURACY)
    elif segment.duration and state.any():
        state = dynamics.coast(state, segment.duration, D, segment.v0)
    return np.asarray(state + segment.kick * source)


def _ahead(dynamics: Dynamics, state: Array, ages: Array, v0: float) -> Array:
    """Return the signals (ages, receivers) that follow from a state in this constant flow."""
    rows = dynamics.outputs(v0)
    if not ages[-1]:
        return np.tile(rows @ state, (len(ages), 1))
    return dynamics.observe(state, rows, ages, dynamics.experiment.diffusion, v0)


def _stretches(schedule: Schedule, times: Array) -> Iterator[slice]:
    """Yield the samples of each stretch. Any other sample is a stretch of its own."""
    edges = np.unique([0, *np.searchsorted(times, schedule.events), len(times)]).tolist()
    for first, stop in pairwise(edges):
        if stop - first > _FEW_SAMPLES and schedule.is_free(times[first], times[stop - 1]):
            yield slice(first, stop)
        else:
            yield from (slice(i, i + 1) for i in range(first, stop))


def steps_of(experiment: Experiment, times: Array) -> int:
    """Estimate how many steps the state takes to pass these times."""
    schedule = Schedule(experiment)
    changes = sum(1 for _ in schedule.segments(-math.inf, times[-1]))
    return changes + sum(1 for _ in _stretches(schedule, times))


def unsteady_signals(dynamics: Dynamics, times: Array) -> Array:
    """Return the signals of the experiment's release at sorted times, as (times, receivers)."""
    experiment = dynamics.experiment
    schedule = Schedule(experiment)
    signals = np.zeros((len(times), len(experiment.receivers)))
    silent = int(np.searchsorted(times, _first_arrival(experiment, schedule.start, times[-1])))
    source = dynamics.source(experiment)
    state = np.zeros(dynamics.size)
    now = -math.inf
    for stretch in _stretches(schedule, times[silent:]):
        own = times[silent:][stretch]
        for segment in schedule.segments(now, own[0]):
            state = _moved(dynamics, state, source, segment)
        now = own[0]
        speed = float(experiment.channel.speed(now))
        signals[silent:][stretch] = _ahead(dynamics, state, own - now, speed)
    return signals
