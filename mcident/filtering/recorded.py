"""Filtering and smoothing a whole recording."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcident._types import Array, Progress
from mcident.channel.analysis.fields import checked_points
from mcident.errors import InputError, Notice
from mcident.estimation.problem import Problem
from mcident.experiment.display import shown_value
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, kind_for, unit_of
from mcident.filtering.modal_plant import ModalPlant
from mcident.filtering.noise import source_noise
from mcident.filtering.running import Method
from mcident.filtering.smoother import second_pass
from mcident.filtering.tracker import (
    DEFAULT_RANK,
    Tracker,
    TrackPoint,
    checked_readings,
    running_filter,
)
from mcident.filtering.unknowns import require_trackable
from mcident.io.inputs import Trial, single
from mcident.io.tabular import Tabular
from mcident.threads import single_threaded


@dataclass(frozen=True, eq=False, repr=False)
class TrackResult(Tabular):
    """Estimates in SI units at each time of the data.

    `consistent` is False where the filter was lost. `trusted` is False wherever an estimate or its
    error cannot be believed.
    """

    time: Array
    values: Mapping[str, Array]
    stderr: Mapping[str, Array]
    consistent: Array
    warnings: tuple[Notice, ...]
    trusted: Array = field(default_factory=lambda: np.zeros(0, bool))

    def _records(self) -> list[dict[str, Any]]:
        columns = {"time": self.time}
        for name in self.values:
            columns |= {name: self.values[name], f"{name}_stderr": self.stderr[name]}
        rows = zip(*(c.tolist() for c in (*columns.values(), self.trusted)), strict=False)
        return [dict(zip([*columns, "trusted"], row, strict=True)) for row in rows]

    def __repr__(self) -> str:
        last = (
            f"{name} = {shown_value(values[-1], unit_of(name), self.stderr[name][-1])}"
            for name, values in self.values.items()
        )
        counts = f"{len(self.time)} samples, {self.trusted.sum()} trusted"
        return f"<TrackResult: {counts}; last {', '.join(last)}>"


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """The concentration in 1/m³ and its standard error, with shape (times, *points)."""

    time: Array
    values: Array
    stderr: Array
    warnings: tuple[Notice, ...]


def collected(points: list[TrackPoint], warnings: tuple[Notice, ...]) -> TrackResult:
    return TrackResult(
        np.array([point.time for point in points]),
        {name: np.array([point.values[name] for point in points]) for name in points[0].values},
        {name: np.array([point.stderr[name] for point in points]) for name in points[0].values},
        np.array([point.consistent for point in points]),
        warnings,
        np.array([point.trusted for point in points]),
    )


def started(trial: Trial) -> Experiment:
    """With starting values from the data for the free parameters that have none."""
    experiment = trial.experiment
    require_trackable(experiment)
    unset = {Role.GAIN: 1.0, Role.BASELINE: 0.0}
    lacking = [
        n for n in experiment.fit.free if experiment.get(n) in (None, unset.get(kind_for(n).role))
    ]
    if not lacking:
        return experiment
    if any(experiment.get(name) is None for name in lacking):  # then a default of 0 is no hint
        lacking += [name for name in experiment.fit.free if not experiment.get(name)]
    with single_threaded():
        found = Problem([trial]).rough_values()
    return experiment.with_values({name: found[name] for name in lacking})


def feed(tracker: Tracker, trial: Trial, progress: Progress | None = None) -> TrackResult:
    points = []
    with single_threaded():
        for time, readings in zip(trial.recording.time.tolist(), trial.readings, strict=True):
            points.append(tracker.update(time, readings))
            if progress:
                progress(len(points), len(trial.recording.time))
    return collected(points, trial.recording.warnings + tracker.warnings)


def require_free(experiment: Experiment) -> None:
    if not experiment.fit.free:
        raise InputError('nothing is to be tracked; list parameters as in fit.free = ["v0"]')


def track(
    experiment: Experiment,
    data: Any,
    *,
    method: Method = "ekf",
    smooth: bool = False,
    rank: int = DEFAULT_RANK,
    progress: Progress | None = None,
) -> TrackResult:
    """Follow `experiment.fit.free` through a recording with a `Tracker`.

    Each estimate uses the samples up to its time, or all of them if `smooth` is set. Starting
    values that the experiment lacks are taken from a rough fit to the whole recording.

    >>> followed = mcident.track(experiment, data)
    >>> round(float(followed.values["v0"][-1]), 5)
    0.004
    """
    require_free(experiment)
    trial = single(experiment, data, "track")
    tracker = Tracker(started(trial), method, rank)
    result = feed(tracker, trial, progress)
    if not smooth:
        return result
    running = running_filter(tracker)
    assert running
    unknowns = running.unknowns
    readings = checked_readings(tracker, trial.readings)
    with single_threaded():
        theta, deviations = second_pass(
            running, result.time, readings, lambda v: v[..., : len(unknowns.names)], True
        )
    found, errors, beyond = unknowns.reported(theta, np.hypot(deviations, running.systematic))
    values, stderr = (dict(zip(unknowns.names, x.T, strict=True)) for x in (found, errors))
    # Every sample informs every time, so a constant that changed spoils the earlier rows too.
    trusted = result.trusted & ~beyond.any(axis=1) & (not running.trust.broken(unknowns).any())
    return replace(result, values=values, stderr=stderr, trusted=trusted)


def reconstruct(
    experiment: Experiment,
    data: Any,
    r: ArrayLike,
    phi: ArrayLike,
    z: ArrayLike,
    *,
    smooth: bool = False,
    rank: int = 40,
) -> Reconstruction:
    """The concentration between release and receivers, by a linear filter at known parameters.

    The releases are the planned ones plus a random rate of size `track.source_noise`, by default
    about one release in the time that a pulse takes to pass.

    >>> received = mcident.simulate(link, noise=True)
    >>> field = mcident.reconstruct(link, received, r=0, phi=0, z=2e-4)
    """
    trial = single(experiment, data, "reconstruct")
    trial.experiment.require_values()
    points = checked_points(experiment, r, phi, z)
    places = [
        experiment.release.z or 0.0,
        *(receiver.z or 0.0 for receiver in experiment.receivers),
    ]
    margin = 0.25 * np.ptp(places) + experiment.width_of(experiment.release)
    if points[2].min() < min(places) - margin or points[2].max() > max(places) + margin:
        raise InputError(
            f"z: the field is reconstructed from {min(places) - margin:g} to "
            f"{max(places) + margin:g} m only"
        )
    unplanned = {"source_noise": source_noise(trial.experiment)}
    known = trial.experiment.replace(fit={"loss": experiment.fit.loss}, track=unplanned)
    tracker = Tracker(known, rank=rank)
    r, phi, z = map(np.ravel, points)
    result = feed(tracker, trial)
    running = running_filter(tracker)
    assert running
    plant = running.plant
    assert isinstance(plant, ModalPlant)
    with single_threaded():
        found = second_pass(
            running,
            result.time,
            checked_readings(tracker, trial.readings),
            lambda v: plant.dynamics.field(v[..., plant.head :], r, phi, z),
            smooth,
        )
    values, errors = (part.reshape(-1, *points[0].shape) for part in found)
    return Reconstruction(result.time, values, errors, result.warnings)
