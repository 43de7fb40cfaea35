"""A filter that takes one sample at a time."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcident._types import Array
from mcident._version import __version__
from mcident.errors import Notice
from mcident.estimation.problem import Memory
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import kind_for
from mcident.experiment.recording import is_overload
from mcident.experiment.table import choice, whole_number
from mcident.filtering.running import Estimates, Method, RunningFilter
from mcident.filtering.setup import Setup, prepare
from mcident.filtering.startup import Startup, values_from_scratch
from mcident.filtering.unknowns import labels_of, require_trackable, without_start
from mcident.io.experiments.loading import from_document, to_document
from mcident.io.files import PathLike, read_json, to_json, undamaged, write_text
from mcident.io.sample import checked_readings, checked_time
from mcident.threads import single_threaded

DEFAULT_RANK = 8
_MAX_RANK = 500
_KIND = "tracker state"
_FORMAT = 1
_LOOK_AGAIN = 10  # without starting values, it looks for a pulse after each tenth of the samples


@dataclass(frozen=True)
class TrackPoint:
    """The estimates after one sample, in SI units.

    `consistent` says that the readings are as the filter predicts them, and `trusted` that the
    estimates and their errors can be believed.
    """

    time: float
    values: Mapping[str, float]
    stderr: Mapping[str, float]
    consistent: bool
    trusted: bool = True


def usable_readings(experiment: Experiment, readings: Array) -> Array:
    """Return a copy of readings (..., receivers), with NaN for clipped ones and overload codes."""
    usable = np.where(is_overload(readings), np.nan, readings)
    for i, receiver in enumerate(experiment.receivers):
        if receiver.saturation is not None:
            usable[..., i] = np.where(receiver.is_clipped(usable[..., i]), np.nan, usable[..., i])
    return usable


def started_filter(
    experiment: Experiment, found: Mapping[str, Any], method: Method, rank: int
) -> RunningFilter:
    """Return a filter whose start is the experiment's values, or those `found` by a search."""
    started = experiment.with_values(found)
    shaping = (name for name in experiment.fit.free if not kind_for(name).linear)
    searched = bool(found) and all(name in found for name in shaping)
    return RunningFilter(started, method, rank, prepare(started), searched)


def check_arguments(experiment: Experiment, method: Method, rank: int) -> None:
    """Raise an `InputError` unless a filter can be made with these."""
    choice("method", method, ("ekf", "ukf"))
    whole_number("rank", rank, 0, _MAX_RANK)
    require_trackable(experiment)


class Tracker:
    """A Kalman filter that estimates `experiment.fit.free` as samples arrive.

    The time and the memory for each sample do not grow with the length of the run.

    Parameters
    ----------
    experiment : Experiment
        The rig. Its free parameters are constant unless `track.drift` names them. If they have no
        starting values, the estimates are NaN until the first pulse has passed.
    method : {"ekf", "ukf"}
        The extended or the unscented filter.
    rank : int
        The number of directions of the channel's state that the covariance keeps, beside those of
        the parameters.

    Raises
    ------
    InputError
        If a needed value is missing, or a release's tube is free.
    ComputationError
        If unplanned releases would need too large a state.

    Examples
    --------
    >>> tracker = mcident.Tracker(experiment)
    >>> for time, reading in zip(data.time, data["rx"]):
    ...     now = tracker.update(time, reading)
    >>> round(now.values["v0"], 5), now.trusted
    (0.004, True)
    """

    _filter: RunningFilter | None

    def __init__(
        self, experiment: Experiment, method: Method = "ekf", rank: int = DEFAULT_RANK
    ) -> None:
        check_arguments(experiment, method, rank)
        self._wait(experiment, method, rank)
        if not without_start(experiment):
            with single_threaded():
                self._filter = started_filter(experiment, {}, method, rank)

    def _wait(self, experiment: Experiment, method: Method, rank: int) -> None:
        """Begin without a filter, as when there are no starting values."""
        self.experiment = experiment
        self._names = tuple(labels_of(experiment))
        self._method = method
        self._rank = rank
        self._time = -math.inf
        self._filter = None
        self._kept = Startup([])  # the samples before there are starting values
        self._memory = Memory(experiment.fit.free)

    def _while_waiting(self, time: float, readings: Array, stated: Array | None) -> Estimates:
        """Keep a sample, and start the filter on the kept ones once they hold a pulse."""
        kept = self._kept
        kept.add(time, readings, 0.0, stated)
        unknown = np.full(len(self._names), np.nan)
        found = Estimates(unknown, unknown, True, False)
        if kept.since < kept.stride * len(kept.rows) / _LOOK_AGAIN:
            return found
        kept.since = 0
        if values := values_from_scratch(kept, self.experiment, self._memory):
            self._filter = started_filter(self.experiment, values, self._method, self._rank)
            self._filter.plant.foresee(kept.samples()[0])
            for earlier in kept:
                found = self._filter.update(earlier.time, earlier.readings, earlier.stated)
            self._kept = Startup([])
        return found

    def update(
        self, time: float, readings: Mapping[str, float | None] | ArrayLike | None
    ) -> TrackPoint:
        """Take in one sample, and return the estimates after it.

        Parameters
        ----------
        time : float
            In seconds, or with a unit. It must not be before that of the last sample.
        readings : array_like or mapping
            One for each receiver, in their order or by name. None or NaN is a missing reading.

        Returns
        -------
        TrackPoint

        Raises
        ------
        InputError
            If the time runs backwards, or the readings are not one number for each receiver.
        """
        return self._update(time, readings, None)

    def _update(self, time: float, readings: Any, stated: Array | None) -> TrackPoint:
        time = checked_time(time, self._time)
        row = usable_readings(
            self.experiment, checked_readings(self.experiment.receivers, readings)
        )
        with single_threaded():
            update = self._filter.update if self._filter else self._while_waiting
            found = update(time, row, stated)
        self._time = time
        values = dict(zip(self._names, found.values.tolist(), strict=True))
        errors = dict(zip(self._names, found.errors.tolist(), strict=True))
        return TrackPoint(time, values, errors, found.consistent, found.trusted)

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """The warnings about the samples so far."""
        if self._filter:
            return self._filter.notices()
        return (Notice("no-signal", "no pulse has passed yet from which to take starting values"),)

    def save(self, path: PathLike) -> None:
        """Write the whole state to a JSON file, for `Tracker.load`."""
        write_text(path, to_json(stored_state(self), None) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "Tracker":
        """Return the tracker that was saved to this file.

        Raises
        ------
        InputError
            If the file is not a tracker's state, or is damaged.
        """
        stored = read_json(path, _KIND, _FORMAT)
        tracker = cls.__new__(cls)
        with undamaged(path, _KIND):
            tracker._wait(from_document(stored["experiment"]), stored["method"], stored["rank"])
            tracker._time = -math.inf if stored["time"] is None else float(stored["time"])
            if "kept" in stored:
                tracker._kept = Startup(**stored["kept"])
                return tracker
            started = tracker.experiment.with_values(stored.get("start", {}))
            setup = Setup.restored(stored["setup"])
            tracker._filter = RunningFilter(started, tracker._method, tracker._rank, setup)
            tracker._filter.restore(stored, tracker._time)
        return tracker


def stored_state(tracker: Tracker) -> dict[str, Any]:
    """Return the document that `Tracker.save` writes. `Tracker.load` ignores keys added to it."""
    document = {
        "format": _FORMAT,
        "kind": _KIND,
        "version": __version__,
        "experiment": to_document(tracker.experiment),
        "method": tracker._method,
        "rank": tracker._rank,
        "time": tracker._time,
    }
    if tracker._filter:
        unknowns = tracker._filter.unknowns
        start = unknowns.named(unknowns.start)
        return document | {"start": start, **tracker._filter.stored()}
    return document | {"kept": asdict(tracker._kept)}


def running_filter(tracker: Tracker) -> RunningFilter | None:
    """Return the filter inside a tracker, or None while it waits for its starting values."""
    return tracker._filter


def update_with_noise(
    tracker: Tracker, time: float, readings: Array, stated: Array | None
) -> TrackPoint:
    """Update a tracker by readings whose noise has the `stated` covariance, where it is not NaN."""
    return tracker._update(time, readings, stated)
