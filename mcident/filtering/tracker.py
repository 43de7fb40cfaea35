"""A filter that takes one sample at a time."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcident._types import Array
from mcident._version import __version__
from mcident.errors import InputError, Notice
from mcident.estimation.problem import Memory
from mcident.experiment.experiment import Experiment
from mcident.experiment.recording import in_unit, is_overload
from mcident.experiment.table import choice, whole_number
from mcident.filtering.running import Estimates, Method, RunningFilter
from mcident.filtering.setup import Setup, prepare
from mcident.filtering.startup import Startup, values_from_scratch
from mcident.filtering.unknowns import require_trackable
from mcident.io.experiments.loading import from_document, to_document
from mcident.io.files import PathLike, read_json, to_json, undamaged, write_text
from mcident.threads import single_threaded

DEFAULT_RANK = 8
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


def _lacks_start(experiment: Experiment) -> bool:
    free = experiment.fit.free
    return any(experiment.get(name) is None for name in free) or (
        "v0" in free and not experiment["v0"]
    )


class Tracker:
    """Estimates the channel's state and `experiment.fit.free` as samples arrive.

    Cost and memory for each sample do not grow with time. The free parameters are constant unless
    `track.drift` names them. If they have no starting values, the estimates are NaN until the first
    pulse has passed. `rank` is the number of directions of the state's uncertainty that are kept
    beside those of the parameters.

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
        choice("method", method, ("ekf", "ukf"))
        whole_number("rank", rank, 0, 500)
        require_trackable(experiment)
        self._wait(experiment, method, rank)
        if not _lacks_start(experiment):
            self._filter = RunningFilter(experiment, method, rank, prepare(experiment))

    def _wait(self, experiment: Experiment, method: Method, rank: int) -> None:
        self.experiment = experiment
        self._method = method
        self._rank = rank
        self._time = -math.inf
        self._filter = None
        self._kept = Startup([])  # the samples before there are starting values
        self._memory = Memory(experiment.fit.free)

    def _readings(self, readings: Mapping[str, float | None] | ArrayLike | None) -> Array:
        """One for each receiver, with NaN for what is missing, clipped, or an overload code."""
        receivers = self.experiment.receivers
        names = [receiver.name for receiver in receivers]
        listed: Any = [None] * len(names) if readings is None else readings
        if isinstance(readings, Mapping):
            for name in readings:
                choice("readings", name, names)
            listed = [readings.get(name) for name in names]
        try:
            values = np.array(listed, dtype=float).reshape(len(names))
        except (ValueError, TypeError):
            raise InputError(
                f"readings: give one number, or None, for each of {', '.join(names)}"
            ) from None
        if np.isinf(values).any():
            raise InputError("readings: a value is infinite; pass None or NaN for a missing one")
        for i, receiver in enumerate(receivers):
            if is_overload(values[i]) or (
                receiver.saturation is not None and receiver.is_clipped(values[i])
            ):
                values[i] = np.nan
        return values

    def _while_waiting(self, time: float, readings: Array) -> Estimates:
        kept = self._kept
        kept.add(time, readings, 0.0)
        unknown = np.full(len(self.experiment.fit.free), np.nan)
        found = Estimates(unknown, unknown, True, False)
        if kept.since < kept.stride * len(kept.rows) / _LOOK_AGAIN:
            return found
        kept.since = 0
        if values := values_from_scratch(kept, self.experiment, self._memory):
            started = self.experiment.with_values(values)
            self._filter = RunningFilter(started, self._method, self._rank, prepare(started))
            for earlier, row, _ in zip(*kept.samples(), strict=True):
                found = self._filter.update(float(earlier), row)
            self._kept = Startup([])
        return found

    def update(
        self, time: float, readings: Mapping[str, float | None] | ArrayLike | None
    ) -> TrackPoint:
        """Take in one sample: a reading for each receiver, in order or by name; None if missing."""
        time = float(time if isinstance(time, float) else in_unit(time, "s"))
        if not (math.isfinite(time) and time >= self._time):
            raise InputError(
                f"time runs backwards, from {self._time:g} to {time:g} s; pass samples in order"
            )
        row = self._readings(readings)
        with single_threaded():
            found = (
                self._filter.update(time, row) if self._filter else self._while_waiting(time, row)
            )
        self._time = time
        names = self.experiment.fit.free
        values = dict(zip(names, found.values.tolist(), strict=True))
        errors = dict(zip(names, found.errors.tolist(), strict=True))
        return TrackPoint(time, values, errors, found.consistent, found.trusted)

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """About the samples so far."""
        if self._filter:
            return self._filter.notices()
        return (Notice("no-signal", "no pulse has passed yet from which to take starting values"),)

    def save(self, path: PathLike) -> None:
        """Write the whole state, for `Tracker.load`."""
        write_text(path, to_json(stored_state(self), None) + "\n")

    @classmethod
    def load(cls, path: PathLike) -> "Tracker":
        """Resume where `save` was called."""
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
        start = {name: tracker._filter.experiment[name] for name in tracker.experiment.fit.free}
        return document | {"start": start, **tracker._filter.stored()}
    return document | {"kept": asdict(tracker._kept)}


def running_filter(tracker: Tracker) -> RunningFilter | None:
    """The mechanism inside, for the package's other filters; None while it waits for a pulse."""
    return tracker._filter


def checked_readings(tracker: Tracker, rows: Array) -> list[Array]:
    """As the tracker takes them in."""
    return [tracker._readings(row) for row in rows]
