"""The start of a filter, when the estimate is too far off for any linearisation to hold.

Until the first pulse has passed, a bounded summary of the samples is kept. Whenever much has been
learnt, the most probable constant parameters are found for it. They are the *anchor*: the filter is
run over the kept samples again, with its model linearised there. That makes it an iterated filter
at first, and an ordinary one afterwards.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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
from mcident.experiment.settings import SolverSettings
from mcident.filtering.noise import Scatter
from mcident.filtering.trains import message_begins, planned_rows, with_pilots
from mcident.filtering.unknowns import Unknowns

_MAX_KEPT = 1024
_MAX_ANCHORS = 16
_SPARE_ROWS = 6  # beyond one for each parameter, before the first anchor
_PATIENCE = 1.15  # the factor by which each anchor lengthens the wait for the next
_RECENT = 0.2  # the weight of the latest sample in the recent surprise
_SURPRISED = 6.0  # the recent squared innovation, which should be 1
_NARROWED = 2.5  # the factor on a parameter's deviation that calls for a new anchor
_STRAYED = 3.0  # the deviations between an estimate and its anchor that do so too
_PRIOR_REACH = 6.0  # deviations, beyond which a start is not followed
_CLEAR = 8.0  # deviations of the noise, from which on a pulse is worth a search
_FALLING = 1.1  # of its widths since its onset, after which a pulse has shown its outline
_PASSED = 1.5  # the same, after which its tail has begun to show
_LATE_FLOWS = (0.2, 0.5)  # e-folds of v0, by which a pulse that has not come yet may be late


class Kept(NamedTuple):
    """The mean of some samples: its time, its readings, and the number of samples in each reading.

    `stated` is the mean covariance that the user gave for them, if any.
    """

    time: float
    readings: Array
    sizes: Array
    stated: Array | None


@dataclass
class Startup:
    """The kept samples, and when to seek a new anchor.

    Attributes
    ----------
    deviations : list of float
        Those of the parameters at the last anchor.
    rows : list
        Each holds a number of samples, their summed time, and each receiver's count and sum.
    stride : int
        The number of samples in a full row. It doubles whenever the rows become too many.
    anchors, since : int
        The number of anchors so far, and that of the samples since the last.
    surprise : float
        The recent squared innovation for each reading, over its predicted variance.
    searched : bool
        Whether the starting values came from a search of the data, and so are a good anchor.
    stated : list
        The latest covariance that the user gave for each row's readings, or None.
    """

    deviations: list[float]
    rows: list[list[float]] = field(default_factory=list)
    stride: int = 1
    anchors: int = 0
    since: int = 0
    surprise: float = 0.0
    searched: bool = False
    stated: list[Any] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.stated = self.stated or [None] * len(self.rows)

    def add(
        self, time: float, readings: Array, surprise: float, stated: Array | None = None
    ) -> None:
        """Keep one sample."""
        present = np.isfinite(readings)
        row = np.concatenate([(1.0, time), present, np.where(present, readings, 0.0)])
        if self.rows and self.rows[-1][0] < self.stride:
            row += self.rows.pop()
            self.stated.pop()
        self.rows.append(row.tolist())
        self.stated.append(stated)
        if len(self.rows) >= _MAX_KEPT and row[0] == self.stride:
            self.rows = np.reshape(self.rows, (-1, 2, len(row))).sum(axis=1).tolist()
            self.stated = self.stated[1::2]
            self.stride *= 2
        self.since += 1
        self.surprise += _RECENT * (surprise - self.surprise)

    def samples(self) -> tuple[Array, Array, Array]:
        """Return the rows' mean times, their mean readings, and the number of samples in each."""
        rows = np.array(self.rows)
        counts, sums = np.split(rows[:, 2:], 2, axis=1)
        readings = sums / np.where(counts > 0, counts, np.nan)
        return rows[:, 1] / rows[:, 0], readings, np.maximum(counts, 1)

    def __iter__(self) -> Iterator[Kept]:
        times, readings, sizes = self.samples()
        return map(Kept, times.tolist(), readings, sizes, self.stated)

    def due(self, deviations: Array, distances: Array, forced: bool) -> bool:
        """Return whether to seek a new anchor, for estimates at these distances from the last."""
        wait = self.stride * max(3, len(self.rows) / 60) * _PATIENCE**self.anchors
        enough = len(self.rows) > len(deviations) + _SPARE_ROWS
        if self.since < wait or not enough or self.anchors >= _MAX_ANCHORS:
            return False
        narrowed = not self.searched and (_NARROWED * deviations < self.deviations).any()
        return bool(forced or narrowed or self.is_stale(deviations, distances))

    def is_stale(self, deviations: Array, distances: Array) -> bool:
        """Return whether the readings or the estimates show that the anchor no longer serves."""
        return bool(self.surprise > _SURPRISED or (distances > _STRAYED * deviations).any())


def _problem(
    startup: Startup, experiment: Experiment, memory: Memory, until: float, exact_flow: bool
) -> Problem | None:
    """Return the fit of the kept samples, or None while they are too few.

    It leaves out the samples that pulses from the time `until` on may have reached. Without
    `exact_flow`, it has the samples at the times when a steady flow would have given them.
    """
    times, readings, _ = startup.samples()
    rows = planned_rows(experiment, times, readings, until)
    times = times[rows]
    rig = with_pilots(experiment).with_tables(uncertainty={}, solver=SolverSettings())
    if not exact_flow:
        times = flow_clock(experiment, times) if len(times) else times
        rig = simplified(rig)
    with suppress(InputError):
        return Problem.of_readings(rig, times, readings[rows], memory)
    return None


def _has_passed(problem: Problem, widths: float) -> bool:
    """Return whether the clearest receiver has seen a pulse that began so many widths ago."""
    seen = problem.data.leaders[0].features
    since = problem.data.times[0][-1] - seen.outline.onset
    over = since > widths * seen.outline.width or not problem.data.experiments[0].ends
    return bool(seen.clarity > _CLEAR and over)


def _has_reached_all(problem: Problem) -> bool:
    """Return whether every receiver has seen the pulse fall, or would have by now if it could.

    One receiver alone leaves a place in doubt, so an earlier search would have to be repeated.
    """
    data = problem.data
    experiment = data.experiments[0]
    now = data.times[0][-1]
    clearest = data.leaders[0]
    seen = clearest.features.outline
    mean_speed = experiment["v0"] * experiment.channel.mean_ratio
    for trace in data.traces:
        own = trace.features
        due = own.outline.onset + _FALLING * own.outline.width
        if own.clarity <= _CLEAR:
            places = [experiment.receivers[one.receiver].z or 0.0 for one in (trace, clearest)]
            later = max(places[0] - places[1], 0.0) / mean_speed if mean_speed else 0.0
            due = seen.onset + _PASSED * seen.width + later
        if now <= due and experiment.ends:
            return False
    return True


def values_from_scratch(startup: Startup, experiment: Experiment, memory: Memory) -> dict[str, Any]:
    """Return the free parameters by a search of the kept samples, once a pulse has passed."""
    until = message_begins(experiment)
    problem = _problem(startup, experiment, memory, until, exact_flow=True)
    if problem and _has_passed(problem, _PASSED):
        with suppress(ComputationError):
            return problem.rough_values()
    return {}


class AnchorSearch:
    """Finds the most probable constant parameters for the kept samples, by a rough model.

    Parameters
    ----------
    unknowns : Unknowns
    memory : Memory
        What the searches share with each other.
    modal : bool
        Whether the filter has the modal plant, which is quicker than a fit in unsteady flow.
    """

    def __init__(self, unknowns: Unknowns, memory: Memory, modal: bool) -> None:
        self._unknowns = unknowns
        self._memory = memory
        # In a filter, unlike a fit, v0 scales the planned steps, as it does on a steady clock.
        channel = unknowns.experiment.channel
        only_steps = unknowns.experiment.with_values({"steps": ()}).channel.steady
        self._exact_flow = not (modal or (channel.steps and only_steps and "v0" in unknowns.names))
        self.seeks_place = not modal and any(
            variable.role in (Role.RADIAL, Role.ANGLE)
            and unknowns.experiment.release_named(variable.owner)
            for variable in unknowns.variables
        )

    def __call__(
        self, startup: Startup, prior: Array, current: Array, scatter: Scatter, until: float
    ) -> Array | None:
        """Return the anchor in the filter's coordinates, or None if a place cannot be sought yet.

        `prior` holds the deviations before any data, and `current` is the present estimate. Pulses
        from the time `until` on are not in the plan. `scatter` adopts the noise round the anchor.
        """
        unknowns = self._unknowns
        problem = _problem(startup, unknowns.experiment, self._memory, until, self._exact_flow)
        if self.seeks_place and not startup.anchors:
            ready = problem and _has_passed(problem, _FALLING) and _has_reached_all(problem)
            if not ready:
                return None
        if problem is None:
            return current
        objective = self._with_priors(problem, prior)
        pairs = zip(problem.variables, unknowns.values(current).tolist(), strict=True)
        x = np.array([variable.coordinate(value) for variable, value in pairs])
        if self.seeks_place:
            x = self._place(problem, objective, x, bool(startup.anchors))
        else:
            x = self._descent(problem, objective, x)
        objective.reweigh(x)
        x = descend(objective, x, 12, 0.1).x
        misses = objective.data.values - objective.predict(x)
        for trace in objective.data.traces:  # the filter's own early misses overstate the noise
            scatter.power[trace.receiver] = white_noise(misses[trace.span]) ** 2 * startup.stride
        theta = coordinates_of(unknowns.variables, objective.experiments(x)[0])
        moved = separation(unknowns.variables, theta, unknowns.start)
        return unknowns.within_reach(unknowns.start + moved)

    def _with_priors(self, problem: Problem, prior: Array) -> Objective:
        """Return the problem's cost with the filter's priors, and within their reach."""
        unknowns = self._unknowns
        objective = problem.objective()
        start = problem.point()
        deviations = prior * unknowns.slopes(unknowns.start)
        for k in np.flatnonzero(~unknowns.vague):
            variable = problem.variables[k]
            deviation = deviations[k] / variable.transform.slope(start[k])
            if not variable.kind.cyclic:  # whose prior is too wide to matter, and has no ends
                objective.add_prior(np.eye(len(start))[k], start[k], deviation)
                objective.low[k] = max(objective.low[k], start[k] - _PRIOR_REACH * deviation)
                objective.high[k] = min(objective.high[k], start[k] + _PRIOR_REACH * deviation)
        return objective

    def _descent(self, problem: Problem, objective: Objective, current: Array) -> Array:
        """Return the better of the descents from the two most promising of a few starts."""
        start = problem.point()
        starts = [current, start]
        if problem.data.leaders[0].features.clarity > _CLEAR / 2:
            starts.append(problem.aligned(start))
        if "v0" in self._unknowns.names:
            starts += [start - late * self._unknowns.unit("v0") for late in _LATE_FLOWS]
        ranked = sorted(map(objective.clipped, starts), key=objective.cost)[:2]
        return min((descend(objective, x, 12, 0.5) for x in ranked), key=lambda end: end.cost).x

    @staticmethod
    def _place(problem: Problem, objective: Objective, current: Array, anchored: bool) -> Array:
        """Return the best place. No descent finds one from afar, so the whole tube is searched.

        That is spared if a descent from the last anchor explains the samples.
        """
        if anchored:
            current = descend(objective, current, 6, 0.5).x
            if problem.is_explained_by(current):
                return current
        with suppress(ComputationError):
            return objective.clipped(problem.found.starts[0])
        return current
