"""The start of a filter, when the estimate is too far off for any linearisation to hold.

Until the first pulse has passed, a bounded summary of the samples is kept. Whenever much has been
learnt, the most probable constant parameters are found for it, and the filter is run over it
again, linearised there. That makes it an iterated filter at first, and an ordinary one afterwards.
"""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from mcident._types import Array
from mcident.errors import ComputationError, InputError
from mcident.estimation.problem import (
    Memory,
    Objective,
    Problem,
    coordinates_of,
    descend,
    flow_clock,
    separation,
    simplified,
    white_noise,
)
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role
from mcident.filtering.noise import Scatter
from mcident.filtering.unknowns import Unknowns

_MAX_KEPT = 1024
_MAX_ANCHORS = 16
_SURPRISED = 6.0  # the recent squared innovation, which should be 1
_NARROWED = 2.5  # the factor on a parameter's deviation that calls for a new anchor
_PRIOR_REACH = 6.0  # deviations, beyond which a start is not followed
_CLEAR = 8.0  # deviations of the noise, from which on a pulse is worth a search
_FALLING = 1.1  # of its widths since its onset, after which a pulse has shown its outline
_PASSED = 1.5  # the same, after which its tail has begun to show


@dataclass
class Startup:
    """A row holds a number of samples, their summed time, and each receiver's count and sum."""

    deviations: list[float]  # of the parameters at the last anchor
    rows: list[list[float]] = field(default_factory=list)
    stride: int = 1
    anchors: int = 0
    since: int = 0
    surprise: float = 0.0

    def add(self, time: float, readings: Array, surprise: float) -> None:
        row = np.array([1.0, time, *np.isfinite(readings), *np.nan_to_num(readings)])
        if self.rows and self.rows[-1][0] < self.stride:
            row += self.rows.pop()
        self.rows.append(row.tolist())
        if len(self.rows) >= _MAX_KEPT:
            self.rows = np.reshape(self.rows, (-1, 2, len(row))).sum(axis=1).tolist()
            self.stride = 2 * self.stride
        self.since += 1
        self.surprise = 0.8 * self.surprise + 0.2 * surprise

    def samples(self) -> tuple[Array, Array, Array]:
        """Times, mean readings, and the number of samples in each mean."""
        rows = np.array(self.rows)
        counts, sums = np.split(rows[:, 2:], 2, axis=1)
        return (
            rows[:, 1] / rows[:, 0],
            sums / np.where(counts > 0, counts, np.nan),
            np.maximum(counts, 1),
        )

    def due(self, deviations: Array, forced: bool) -> bool:
        waited = self.since >= self.stride * max(3, len(self.rows) / 60) * 1.15**self.anchors
        changed = self.surprise > _SURPRISED or bool(
            np.any(deviations < np.array(self.deviations) / _NARROWED)
        )
        return (
            waited
            and (changed or forced)
            and len(self.rows) > len(deviations) + 6
            and self.anchors < _MAX_ANCHORS
        )


def _problem(startup: Startup, experiment: Experiment, memory: Memory) -> Problem | None:
    """For the kept samples, at the times when a steady flow would have given them.

    It is None while they are too few.
    """
    times, readings, _ = startup.samples()
    steady = simplified(experiment).with_tables(uncertainty={})
    with suppress(InputError):
        return Problem.of_readings(steady, flow_clock(experiment, times), readings, memory)
    return None


def _has_passed(problem: Problem, widths: float) -> bool:
    """Whether the clearest receiver has seen a pulse, which began this many of its widths ago."""
    seen = problem.data.leaders[0].features
    since = problem.data.times[0][-1] - seen.outline.onset
    over = since > widths * seen.outline.width or not problem.data.experiments[0].ends
    return bool(seen.clarity > _CLEAR and over)


def values_from_scratch(
    startup: Startup, experiment: Experiment, memory: Memory
) -> dict[str, float]:
    """The free parameters by a search of the kept samples; empty until a pulse has passed."""
    problem = _problem(startup, experiment, memory)
    if problem and _has_passed(problem, _PASSED):
        with suppress(ComputationError):
            return problem.rough_values()
    return {}


def _with_priors(problem: Problem, unknowns: Unknowns, prior: Array) -> Objective:
    objective = problem.objective()
    start = problem.point()
    deviations = prior * unknowns.slopes(unknowns.start)
    for k in np.flatnonzero(~unknowns.vague):
        variable = problem.variables[k]
        deviation = deviations[k] / variable.transform.slope(start[k])
        if variable.role is not Role.ANGLE:  # its prior is too wide to matter, and has no ends
            objective.add_prior(np.eye(len(start))[k], start[k], deviation)
            objective.low[k] = max(objective.low[k], start[k] - _PRIOR_REACH * deviation)
            objective.high[k] = min(objective.high[k], start[k] + _PRIOR_REACH * deviation)
    return objective


def _settled(
    objective: Objective, x: Array, unknowns: Unknowns, startup: Startup, scatter: Scatter
) -> Array:
    """The minimum near x, in the filter's coordinates. `scatter` adopts its noise."""
    objective.reweigh(x)
    x = descend(objective, x, 12, 0.1).x
    misses = objective.data.values - objective.predict(x)
    for trace in objective.data.traces:  # the filter's own early misses overstate the noise
        scatter.power[trace.receiver] = white_noise(misses[trace.span]) ** 2 * startup.stride
    theta = coordinates_of(unknowns.variables, objective.experiments(x)[0])
    return np.asarray(unknowns.start + separation(unknowns.variables, theta, unknowns.start))


def most_probable(
    startup: Startup,
    unknowns: Unknowns,
    memory: Memory,
    prior: Array,
    current: Array,
    scatter: Scatter,
) -> Array:
    """The constant parameters that best explain the kept samples; `prior` holds deviations."""
    problem = _problem(startup, unknowns.experiment, memory)
    if problem is None:
        return current
    objective = _with_priors(problem, unknowns, prior)
    start = problem.point()
    starts = [problem.point(unknowns.named(current)), start]
    if problem.data.leaders[0].features.clarity > _CLEAR / 2:
        starts.append(problem.aligned(start))
    if "v0" in unknowns.names:  # no pulse yet may mean that it is late
        starts += [start - late * unknowns.unit("v0") for late in (0.2, 0.5)]
    ranked = sorted(map(objective.clipped, starts), key=objective.cost)[:2]
    best = min((descend(objective, x, 12, 0.5) for x in ranked), key=lambda found: found.cost).x
    return _settled(objective, best, unknowns, startup, scatter)


def most_probable_place(
    startup: Startup,
    unknowns: Unknowns,
    memory: Memory,
    prior: Array,
    current: Array,
    scatter: Scatter,
) -> Array | None:
    """The same where a place is sought, which no descent finds from afar.

    It is None until a pulse has been seen to fall. The whole tube is searched, unless a descent
    from the `current` estimate explains the samples.
    """
    problem = _problem(startup, unknowns.experiment, memory)
    if problem is None or not _has_passed(problem, _FALLING):
        return None
    objective = _with_priors(problem, unknowns, prior)
    best = problem.point(unknowns.named(current))
    if startup.anchors:
        best = descend(objective, best, 6, 0.5).x
    if not (startup.anchors and problem.is_explained_by(best)):
        with suppress(ComputationError):
            best = objective.clipped(problem.found.starts[0])
    return _settled(objective, best, unknowns, startup, scatter)
