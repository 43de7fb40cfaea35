"""This module finds the free `times` at which one source releases again and again.

A search can lay a train of a known pattern over the data, so each likely pattern is first searched
as such a train: that of the data's own peaks, and that of the stated times. This gives the shape
of a pulse. Matching pursuit with that shape then finds the pulses that the pattern had wrong.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize, signal

from mcident._types import Array
from mcident.errors import ComputationError
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.prepare.variables import (
    Variable,
    having,
    lists_of,
    values_at,
    variables_for,
)
from mcident.estimation.search.basins import Basins, is_as_good
from mcident.estimation.search.timing import best_shift
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, is_list, split_name
from mcident.experiment.release import Release

# A peak must stand out from its surroundings by this many deviations of the noise.
_PROMINENT = 6.0
# A pulse keeps this share of the mean height, so that a descent can still move it.
_LEAST_HEIGHT = 0.02
_ROUNDS = 4
# This many of the highest pulses are each tried as two.
_MAX_SPLITS = 6
# Pulses are placed on a grid this many times finer than the samples, which are binned.
_OVERSAMPLING = 4
# A half of a split pulse is moved by up to its width over this, so that the halves can part.
_SPLITS_IN_A_WIDTH = 4


class _Found(Protocol):
    """This is the part of a search's result that is needed here."""

    @property
    def starts(self) -> list[Array]: ...

    @property
    def variables(self) -> list[Variable]: ...


class _Pulses(NamedTuple):
    """This holds the heights of some pulses, and their times in seconds from the release's."""

    times: Array
    heights: Array


class _Train:
    """A train is one release with free times in one recording, and knows its variables."""

    def __init__(self, objective: Objective, name: str, trials: tuple[int, ...]) -> None:
        self._objective = objective
        self.owner = split_name(name)[0]
        self.trial = trials[0]
        self._times = lists_of(objective.variables, "times")[name, trials]
        heights = lists_of(objective.variables, "heights")
        self._heights = heights.get((f"{self.owner}.heights", trials), [])
        is_scaled = having(objective.variables, Role.GAIN, Role.STRENGTH).any()
        self.sets_the_scale = bool(self._heights) and not is_scaled  # through its free heights
        self._trace = objective.data.leaders[self.trial]
        self.stated = self.pulses_of(objective.data.experiments[self.trial])

    def keep_positive(self) -> None:
        """Keep the search from pairs of a high and a negative pulse, which imitate a later one."""
        if self.stated.heights.min() >= 0:
            low = self._objective.low
            low[self._heights] = np.maximum(low[self._heights], 0.0)

    def release_of(self, experiment: Experiment) -> Release:
        return next(release for release in experiment.releases if release.name == self.owner)

    def pulses_of(self, experiment: Experiment) -> _Pulses:
        release = self.release_of(experiment)
        return _Pulses(release.listed("times"), release.listed("heights"))

    def peaks(self) -> _Pulses:
        """Return the most prominent peaks of the clearest trace, or else the stated pulses."""
        seen = self._trace.features
        time = self._objective.data.time_of(self._trace)
        values = self._objective.target[self._trace.span]
        curve = seen.sign * (values - seen.offset - seen.drift * time)
        noise = self._objective.sd[self._trace.span]
        tops, found = signal.find_peaks(curve, prominence=_PROMINENT * noise)
        tops = np.sort(tops[np.argsort(-found["prominences"])[: len(self._times)]])
        if not len(tops):
            return self.stated
        heights = np.abs(curve[tops]) / np.abs(curve[tops]).mean()
        return _Pulses(time[tops], heights)

    def completed(self, pulses: _Pulses) -> _Pulses:
        """Return as many pulses as there are times, in order. The highest ones are split up."""
        lacking = len(self._times) - len(pulses.times)
        doubled = np.resize(np.argsort(-pulses.heights), lacking)
        source = np.append(np.arange(len(pulses.times)), doubled)
        sides = np.linspace(0.5, 1, lacking) * (-1) ** (np.arange(lacking) // len(pulses.times))
        nudges = self._trace.features.outline.width / _SPLITS_IN_A_WIDTH * sides
        times = pulses.times[source] + np.pad(nudges, (len(pulses.times), 0))
        heights = (pulses.heights / np.bincount(source))[source]
        order = np.argsort(times)
        return _Pulses(times[order], heights[order])

    def placed(self, x: Array, pulses: _Pulses) -> Array:
        """Return x with these pulses, and any that they lack."""
        times, heights = self.completed(pulses)
        if self.stated.heights.min() >= 0:
            heights = np.maximum(heights, _LEAST_HEIGHT * heights.mean())
        x = x.copy()
        for indices, values in ((self._times, times), (self._heights, heights)):
            for k, value in zip(indices, values, strict=False):
                x[k] = self._objective.variables[k].coordinate(value)
        return x

    def pursued(self, x: Array) -> Array:
        """Return x with each pulse in turn put where it best explains what the others leave."""
        objective = self._objective
        experiment = objective.experiments(x)[self.trial]
        release = self.release_of(experiment)
        recorded = objective.data.time_of(self._trace)
        count = _OVERSAMPLING * len(recorded)
        times, step = np.linspace(recorded[0], recorded[-1], count, retstep=True)
        silenced = {release.parameter("heights"): (0.0,) * len(self._times)}
        others = objective.model.solve(experiment.with_values(silenced), times).readings
        target = np.interp(times, recorded, objective.target[self._trace.span])
        target -= others[:, self._trace.receiver]
        until = release.age_at(times[-1]) + np.ptp(times)
        pulse = objective.model.pulse(experiment, self._trace.receiver, until, release)
        top = pulse.knots[np.abs(pulse.values[:, 0]).argmax()]
        ages = top + step * np.arange(1 - count, count)
        curve = experiment.receivers[self._trace.receiver].gain * pulse(ages)[:, 0]
        shifts: list[int] = []
        heights = np.zeros(0)
        # The second pass mends what overlapping pulses did to each other in the first.
        for _ in range(2 * len(self._times)):
            if len(shifts) == len(self._times):
                shifts = shifts[1:]
                heights = heights[1:]
            left = target - _stretches(curve, shifts, count) @ heights
            shifts.append(best_shift(curve, left))
            heights = optimize.nnls(_stretches(curve, shifts, count), target)[0]
        return self.placed(x, _Pulses(times[0] - ages[shifts] - release.time, heights))

    def splits(self, x: Array) -> Iterator[Array]:
        """Yield x without its least distinct pulse, and with one of the others split in two."""
        times, heights = self.pulses_of(self._objective.experiments(x)[self.trial])
        if len(times) < 2:
            return
        gaps = np.abs(times[:, None] - times) + np.diag(np.full(len(times), np.inf))
        distinct = np.minimum(gaps.min(axis=1) / self._trace.features.outline.width, 1)
        dropped = np.argmin(heights * distinct)
        times, heights = np.delete(times, dropped), np.delete(heights, dropped)
        apart = self._trace.features.outline.width / _SPLITS_IN_A_WIDTH
        for k in np.argsort(-heights)[:_MAX_SPLITS]:
            is_split = np.arange(len(times)) == k
            halves = np.append(heights / (1 + is_split), heights[k] / 2)
            moved = np.append(times - apart * is_split, times[k] + apart)
            yield self.placed(x, _Pulses(moved, halves))


def _stretches(curve: Array, shifts: list[int], count: int) -> Array:
    """Return the `count` values of the curve from each of these indices on, as columns."""
    return np.asarray(curve[np.array(shifts, int) + np.arange(count)[:, None]])


def _with_patterns(
    objective: Objective, trains: list[_Train], patterns: list[_Pulses]
) -> Objective:
    """Return the objective in which each train has a fixed pattern, which moves as a whole."""
    experiments = list(objective.data.experiments)
    for train, (times, heights) in zip(trains, patterns, strict=True):
        experiment = experiments[train.trial]
        release = train.release_of(experiment)
        time = release.parameter("time")
        own = {release.parameter("times"), release.parameter("heights")}
        added = (time, release.parameter("amount")) if train.sets_the_scale else (time,)
        free = (*(name for name in experiment.fit.free if name not in own), *added)
        settings = {"free": free, "per_recording": (*experiment.fit.per_recording, *added)}
        pattern = {
            time: release.time + times.min(),
            release.parameter("times"): tuple(times - times.min()),
            release.parameter("heights"): tuple(heights),
        }
        fit = experiment.fit.model_copy(update=settings)
        experiments[train.trial] = experiment.with_values(pattern).with_tables(fit=fit)
    data = replace(objective.data, experiments=tuple(experiments))
    patterned = Objective(data, variables_for(data), objective.model)
    patterned.likelihoods = objective.likelihoods
    return patterned


def _freed(
    objective: Objective, trains: list[_Train], x: Array, patterned: Objective, found: _Found
) -> Iterator[Array]:
    """Yield each minimum of the search with fixed patterns as a point of the whole objective."""
    for start in found.starts:
        values = {v.name: v.value(at) for v, at in zip(found.variables, start, strict=True)}
        x = x.copy()
        for k, variable in enumerate(objective.variables):
            if variable.name in values and not is_list(variable.parameter):
                x[k] = variable.coordinate(values[variable.name])
        for train in trains:
            own = values_at(found.variables, start, train.trial)
            fitted = patterned.data.experiments[train.trial].with_values(own)
            release = train.release_of(fitted)
            stated = train.release_of(objective.data.experiments[train.trial])
            starts, heights = release.pulses()
            scale = release.amount / stated.amount if train.sets_the_scale else 1.0
            x = train.placed(x, _Pulses(starts - stated.time, scale * heights))
        yield x


def _mend(basins: Basins, trains: list[_Train]) -> None:
    """Move pulses to other places for as long as the data are unexplained, and that helps."""
    for _ in range(_ROUNDS):
        before = basins.best
        for train in trains:
            for x in (train.pursued(basins.best.x), *train.splits(basins.best.x)):
                if basins.explained:
                    return
                with suppress(ComputationError):  # it lies beyond the solver
                    basins.descend(x)
        if is_as_good(before.cost, basins.best.cost):
            return


def _patterns(basins: Basins, trains: list[_Train]) -> Iterator[list[_Pulses]]:
    """Yield a pattern for each train: the peaks, as stated, the peaks split up, and as fitted."""
    objective = basins.objective
    is_alone = len(objective.data.experiments[0].releases) == 1
    if is_alone:  # or else a peak may be another release's
        yield [train.peaks() for train in trains]
    if not is_alone or any(np.ptp(train.stated.times) for train in trains):
        yield [train.stated for train in trains]
    # Pulses that have merged into one peak mislead the search about the shape of one pulse.
    if is_alone and any(len(train.peaks().times) < len(train.stated.times) for train in trains):
        yield [train.completed(train.peaks()) for train in trains]
    if basins.found:  # a wrong shape may still have found the right spacing
        experiments = objective.experiments(basins.best.x)
        yield [train.pulses_of(experiments[train.trial]) for train in trains]


def find_bursts(basins: Basins, guess: Array, search: Callable[[Objective], _Found]) -> None:
    """Add minima to `basins`. `search` finds those of an objective without free `times`."""
    objective = basins.objective
    trains = [_Train(objective, *key) for key in lists_of(objective.variables, "times")]
    for train in trains:
        train.keep_positive()
    for patterns in _patterns(basins, trains):
        if basins.explained:
            return
        patterned = _with_patterns(objective, trains, patterns)
        with suppress(ComputationError):  # it lies beyond the solver
            for x in _freed(objective, trains, guess, patterned, search(patterned)):
                basins.descend(x)
            _mend(basins, trains)
