"""Filtering and smoothing a whole recording."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcident._types import Array, Progress
from mcident.channel.analysis.fields import checked_points
from mcident.errors import InputError, Notice
from mcident.estimation.fitting import rough_values
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, kind_for
from mcident.filtering.noise import source_noise
from mcident.filtering.smoother import second_pass
from mcident.filtering.tracker import DEFAULT_RANK, Method, Tracker, TrackPoint
from mcident.filtering.unknowns import require_trackable
from mcident.io.inputs import Trial, single
from mcident.threads import single_threaded


@dataclass(frozen=True, eq=False)
class TrackResult:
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
    found = rough_values(trial) if lacking else {}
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
    """
    require_free(experiment)
    trial = single(experiment, data, "track")
    tracker = Tracker(started(trial), method, rank)
    result = feed(tracker, trial, progress)
    if not smooth:
        return result
    unknowns = tracker._unknowns
    with single_threaded():
        theta, deviations = second_pass(
            tracker, result.time, trial.readings, lambda v: v[..., : len(unknowns.names)], True
        )
    found, errors, beyond = unknowns.reported(theta, np.hypot(deviations, tracker._systematic))
    values, stderr = (dict(zip(unknowns.names, x.T, strict=True)) for x in (found, errors))
    # Every sample informs every time, so a constant that changed spoils the earlier rows too.
    trusted = result.trusted & ~beyond.any(axis=1) & (not tracker._trust.broken(unknowns).any())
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
    """
    trial = single(experiment, data, "reconstruct")
    trial.experiment.require_values()
    points = checked_points(experiment, r, phi, z)
    places = [experiment["release.z"], *(receiver.z or 0.0 for receiver in experiment.receivers)]
    margin = 0.25 * np.ptp(places) + experiment["release.z_width"]
    if points[2].min() < min(places) - margin or points[2].max() > max(places) + margin:
        raise InputError(
            f"z: the field is reconstructed from {min(places) - margin:g} to "
            f"{max(places) + margin:g} m only"
        )
    unplanned = {"source_noise": source_noise(trial.experiment)}
    known = trial.experiment.replace(fit={"loss": experiment.fit.loss}, track=unplanned)
    tracker = Tracker(known, rank=rank)
    r, phi, z = map(np.ravel, points)
    result, plant = feed(tracker, trial), tracker._plant
    with single_threaded():
        found = second_pass(
            tracker,
            result.time,
            trial.readings,
            lambda v: plant.dynamics.field(v[..., plant.head :], r, phi, z),
            smooth,
        )
    values, errors = (part.reshape(-1, *points[0].shape) for part in found)
    return Reconstruction(result.time, values, errors, result.warnings)
