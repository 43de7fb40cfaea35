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
from mcident.experiment.parameters import Role, is_list, kind_for, unit_of
from mcident.experiment.settings import FitSettings, TrackSettings
from mcident.filtering.modal_plant import ModalPlant, beyond_modes
from mcident.filtering.noise import source_noise
from mcident.filtering.running import Method, RunningFilter
from mcident.filtering.smoother import second_pass
from mcident.filtering.tracker import (
    DEFAULT_RANK,
    TrackPoint,
    check_arguments,
    started_filter,
    usable_readings,
)
from mcident.filtering.trains import message_begins, planned_rows, with_pilots
from mcident.filtering.unknowns import require_trackable, without_start
from mcident.io.inputs import Trial, single
from mcident.io.tabular import Tabular
from mcident.threads import single_threaded

# The values of an instrument's scales that the experiment has if none is stated.
_DEFAULTS = {Role.GAIN: 1.0, Role.STRENGTH: 1.0, Role.BASELINE: 0.0}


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
    """Return the result that holds these points of a `Tracker`."""
    return TrackResult(
        np.array([point.time for point in points]),
        {name: np.array([point.values[name] for point in points]) for name in points[0].values},
        {name: np.array([point.stderr[name] for point in points]) for name in points[0].values},
        np.array([point.consistent for point in points]),
        warnings,
        np.array([point.trusted for point in points]),
    )


def require_free(experiment: Experiment) -> None:
    """Raise an `InputError` unless the experiment has parameters that a filter can estimate."""
    require_trackable(experiment)
    if not experiment.fit.free:
        raise InputError('nothing is to be tracked; list parameters as in fit.free = ["v0"]')


def _starting_values(trial: Trial) -> dict[str, Any]:
    """Return values from a search of the recording, for the free parameters that have none."""
    experiment = trial.experiment
    free = [name for name in experiment.fit.free if not is_list(name)]
    lacking = without_start(experiment)
    if lacking:  # then a default of 0 is no hint either
        lacking += [name for name in free if not experiment.get(name)]
    for name in free:
        if experiment.get(name) == _DEFAULTS.get(kind_for(name).role):
            lacking.append(name)
    if not lacking:
        return {}
    times = trial.recording.time
    rows = planned_rows(experiment, times, trial.readings, message_begins(experiment))
    if rows.all():
        problem = Problem([trial])
    else:
        problem = Problem.of_readings(with_pilots(experiment), times[rows], trial.readings[rows])
    found = problem.rough_values()
    return {name: found[name] for name in lacking}


def _filtered(running: RunningFilter, trial: Trial, progress: Progress | None) -> TrackResult:
    """Run a filter over a recording."""
    times = trial.recording.time
    readings = usable_readings(trial.experiment, trial.readings)
    rows = []
    for i, time in enumerate(times.tolist()):
        running.plant.foresee(times)
        rows.append(running.update(time, readings[i]))
        if progress:
            progress(i + 1, len(times))
    values, errors, consistent, trusted = map(np.array, zip(*rows, strict=True))
    return TrackResult(
        times,
        dict(zip(running.unknowns.names, values.T, strict=True)),
        dict(zip(running.unknowns.names, errors.T, strict=True)),
        consistent,
        trial.recording.warnings + running.notices(),
        trusted,
    )


def _smoothed(running: RunningFilter, trial: Trial, filtered: TrackResult) -> TrackResult:
    """Return the estimates from all samples, after the filter has run over them."""
    unknowns = running.unknowns
    readings = usable_readings(trial.experiment, trial.readings)
    theta, deviations = second_pass(
        running, filtered.time, readings, lambda v: v[..., : len(unknowns.names)], True
    )
    deviations = np.hypot(deviations, running.further_deviations(theta))
    found, errors, beyond = unknowns.reported(theta, deviations)
    values, stderr = (dict(zip(unknowns.names, x.T, strict=True)) for x in (found, errors))
    # Every sample informs every time, so a constant that changed spoils the earlier rows too.
    trusted = filtered.trusted & ~beyond.any(axis=1) & (not running.trust.broken(unknowns).any())
    return replace(filtered, values=values, stderr=stderr, trusted=trusted)


def track(
    experiment: Experiment,
    data: Any,
    *,
    method: Method = "ekf",
    smooth: bool = False,
    rank: int = DEFAULT_RANK,
    progress: Progress | None = None,
) -> TrackResult:
    """Follow `experiment.fit.free` through a recording with a Kalman filter.

    Parameters
    ----------
    experiment : Experiment
        The rig. Starting values that it lacks are taken from a rough fit to the whole recording.
    data
        One recording, in any form that `fit` takes.
    method : {"ekf", "ukf"}
        The extended or the unscented filter.
    smooth : bool
        Whether each estimate uses all samples, and not only those up to its own time.
    rank : int
        As for a `Tracker`.
    progress : callable, optional
        Is called with the number of samples done, and that of all.

    Returns
    -------
    TrackResult
        The estimates and their standard errors in SI units, at each time of the data.

    Raises
    ------
    InputError
        If nothing is free, a release's tube is, or the data do not match the receivers.
    ComputationError
        If no starting values can be found, or the filter breaks down.

    Examples
    --------
    >>> followed = mcident.track(experiment, data)
    >>> round(float(followed.values["v0"][-1]), 5)
    0.004
    """
    require_free(experiment)
    check_arguments(experiment, method, rank)
    trial = single(experiment, data, "track")
    with single_threaded():
        running = started_filter(trial.experiment, _starting_values(trial), method, rank)
        result = _filtered(running, trial, progress)
        return _smoothed(running, trial, result) if smooth else result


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
    """Estimate the concentration between the release and the receivers, by a linear filter.

    The releases are the planned ones plus a random rate of the size `track.source_noise`. By
    default that is about one release in the time that a pulse takes to pass.

    Parameters
    ----------
    experiment : Experiment
        The rig, all of whose values are taken as known.
    data
        One recording, in any form that `fit` takes.
    r, phi, z : array_like
        The points in m, rad and m, or with units. They are broadcast against each other.
    smooth : bool
        Whether each estimate uses all samples, and not only those up to its own time.
    rank : int
        The number of directions of the channel's state that the covariance keeps.

    Returns
    -------
    Reconstruction

    Raises
    ------
    InputError
        If a point is too far from the link, or the rig has a unit without a state-space form.

    Examples
    --------
    >>> received = mcident.simulate(link, noise=True)
    >>> field = mcident.reconstruct(link, received, r=0, phi=0, z=2e-4)
    """
    trial = single(experiment, data, "reconstruct")
    trial.experiment.require_values()
    # Unknown symbols are explained as unplanned releases.
    known = with_pilots(trial.experiment).with_releases(message_length=None)
    known = known.with_tables(detect=None, fit=FitSettings(loss=experiment.fit.loss))
    if beyond := beyond_modes(known):
        raise InputError(f"reconstruct needs a state of the tube, which cannot hold {beyond}")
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
    known = known.with_tables(track=TrackSettings(source_noise=source_noise(known)))
    check_arguments(known, "ekf", rank)
    r, phi, z = map(np.ravel, points)
    with single_threaded():
        running = started_filter(known, {}, "ekf", rank)
        plant = running.plant
        assert isinstance(plant, ModalPlant)
        result = _filtered(running, trial, None)
        found = second_pass(
            running,
            result.time,
            usable_readings(known, trial.readings),
            lambda v: plant.dynamics.field(v[..., plant.head :], r, phi, z),
            smooth,
        )
    values, errors = (part.reshape(-1, *points[0].shape) for part in found)
    return Reconstruction(result.time, values, errors, result.warnings)
