"""Signals against time, measured or simulated."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from mcident._types import Array
from mcident.displayed import Displayed
from mcident.errors import InputError, Notice
from mcident.experiment.sparse_signals import SparseSignals, at_times
from mcident.experiment.table import suggest

_OVERLOAD = 9e36  # SCPI writes 9.9e37, and netCDF fills with 9.97e36
_LARGEST = 1e100  # beyond which sums of squares overflow


def is_overload(readings: Any) -> Any:
    """Return whether each reading is a code such as 9.9e37, which stands for no reading."""
    return np.abs(readings) >= _OVERLOAD


def _overload_codes(values: Array) -> Array:
    """Return a mask of the overload codes. If other readings come near them, there are none."""
    codes = is_overload(values)
    if codes.any() and np.any(np.abs(values[~codes]) > 1e-6 * _OVERLOAD):
        return np.zeros(len(values), bool)
    return np.asarray(codes)


class Event(NamedTuple):
    """A note in a file, such as "pulse"."""

    time: float
    text: str


class ClockTime(NamedTuple):
    """A reading of a logger's clock: `seconds` since the start of `date`, which is as written.

    Without a date, `daily` says whether the clock starts again at midnight.
    """

    seconds: float
    date: str = ""
    daily: bool = False


@dataclass(frozen=True, eq=False)
class Recording(Displayed):
    """Named signals on common times in seconds. NaN marks a missing sample.

    `error` is the solver's estimate of its error, as a share of the peak, in a noise-free
    simulation. `notes` say how a file was understood. Signals that have their own times in a file
    are held on the union of these, and `own` gives each one's samples alone.
    """

    time: Array
    signals: Mapping[str, Array]
    source: str = field(default="data", kw_only=True)
    error: float | None = field(default=None, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    warnings: tuple[Notice, ...] = field(default=(), kw_only=True)
    units: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    events: tuple[Event, ...] = field(default=(), kw_only=True)
    united: bool = field(default=False, kw_only=True)  # whether its times are such a union
    origin: ClockTime | None = field(default=None, kw_only=True)  # the file's clock at time 0

    def __post_init__(self) -> None:
        time = checked_times(self.time, self.source)
        signals: Mapping[str, Array]
        if isinstance(self.signals, SparseSignals):
            samples = {
                name: (indices, self._checked(name, time[indices], values))
                for name, (indices, values) in self.signals.samples.items()
            }
            signals = SparseSignals(len(time), samples)
        else:
            signals = {name: self._checked(name, time, y) for name, y in self.signals.items()}
        object.__setattr__(self, "time", time)
        object.__setattr__(self, "signals", signals)

    def _checked(self, name: str, time: Array, signal: Any) -> Array:
        """Return a signal as floats, with NaN in place of overload codes."""
        values = np.asarray(getattr(signal, "magnitude", signal), dtype=float)
        if values.shape != time.shape:
            raise InputError(f"{self.source}: '{name}' needs one value for each time")
        if np.abs(values).max(initial=0.0) < _OVERLOAD:  # then none of the following can apply
            return values
        if np.isinf(values).any():
            raise InputError(f"{self.source}: '{name}' is infinite; use NaN for a gap")
        if (codes := _overload_codes(values)).any():
            self._warn_of_codes(name, time[codes], values[codes])
            return np.where(codes, np.nan, values)
        if np.any(np.abs(values) > _LARGEST):
            raise InputError(f"{self.source}: '{name}' exceeds {_LARGEST:g}; scale it down")
        return values

    def _warn_of_codes(self, name: str, times: Array, codes: Array) -> None:
        message = (
            f"{self.source}, '{name}': {len(codes)} overload code(s) such as {codes[0]:.3g} "
            f"left out, the first at {times[0]:g} s"
        )
        object.__setattr__(self, "warnings", (*self.warnings, Notice("spikes", message)))

    def __getitem__(self, name: str) -> Array:
        if name not in self.signals:
            raise InputError(f"{self.source}: no signal '{name}'; {suggest(name, self.signals)}")
        return self.signals[name]

    def own(self, name: str) -> tuple[Array, Array]:
        """Return the times and the values of one signal, without its missing samples."""
        present = np.isfinite(self[name])
        return self.time[present], self[name][present]

    def chosen(self, names: Mapping[str, str]) -> "Recording":
        """Return some signals, renamed by {new: old}, without the times that only others have."""
        keep = np.any([np.isfinite(self[old]) for old in names.values()], axis=0)
        keep |= not (self.united and keep.any())
        units = {new: self.units.get(old, "") for new, old in names.items()}
        signals = {new: self[old][keep] for new, old in names.items()}
        return replace(self, time=self.time[keep], signals=signals, units=units)

    def digest(self) -> str:
        """Return the SHA-256 of the numbers, which does not depend on their file format."""
        table = np.stack([self.time, *self.signals.values()])
        return hashlib.sha256(
            np.where(np.isnan(table), np.inf, table).astype("<f8").tobytes()
        ).hexdigest()

    def between(self, start: float, stop: float) -> "Recording":
        """Return the samples and the events from `start` to `stop`, in seconds."""
        start = float(in_unit(start, "s"))
        stop = float(in_unit(stop, "s"))
        keep = (self.time >= start) & (self.time <= stop)
        if not keep.any():
            raise InputError(
                f"{self.source}: no sample lies between {start:g} and {stop:g} s; the data run "
                f"from {self.time[0]:g} to {self.time[-1]:g} s, so change the window"
            )
        signals = at_times(self.signals, keep)
        events = tuple(event for event in self.events if start <= event.time <= stop)
        return replace(self, time=self.time[keep], signals=signals, events=events)

    def matched(self, names: Sequence[str], in_order: bool = False) -> Array:
        """Return the signals of these receivers, with shape (samples, receivers)."""
        columns = list(self.signals)
        found = match_columns(columns, names, self.source, in_order)
        return np.column_stack([self.signals[columns[i]] for i in found])


def match_columns(
    columns: Sequence[str], names: Sequence[str], source: str, in_order: bool
) -> list[int]:
    """Return the index of each receiver's column, found by its name without regard to capitals.

    A lone column serves a lone receiver. With `in_order`, the user has chosen the columns, and they
    serve the receivers in their order unless they are named after them.
    """
    folded = [column.strip().casefold().removeprefix("'") for column in columns]
    bare = [column.split("(")[0].split("[")[0].strip() for column in folded]
    unnamed = not {name.casefold() for name in names} <= {*folded, *bare}
    if len(columns) == len(names) and (len(names) == 1 or (in_order and unnamed)):
        return list(range(len(names)))
    found = []
    for name in names:
        labels = folded if name.casefold() in folded else bare
        if labels.count(name.casefold()) != 1:
            raise InputError(
                f"{source}: no single column is named like the receiver '{name}' (found "
                f"{', '.join(map(repr, columns[:12]))}); choose with --column or data.columns"
            )
        found.append(labels.index(name.casefold()))
    return found


def checked_times(times: object, source: str) -> Array:
    """Return the times as an array in seconds. They must be finite and never run backwards."""
    time = in_unit(times, "s")
    if time.ndim != 1 or not time.size or not np.isfinite(time).all():
        raise InputError(f"{source}: the times must be a non-empty list of finite seconds")
    if (back := time[1:] < time[:-1]).any():
        sample = back.argmax() + 2
        raise InputError(f"{source}: time runs backwards at sample {sample}; correct it")
    return time


def in_unit(values: Any, unit: str, dtype: type = float) -> Array:
    """Return the values as an array in this SI unit, converting pint's quantities and durations."""
    if hasattr(values, "m_as"):
        try:
            values = values.m_as(unit)
        except TypeError:
            raise InputError(f"a quantity in {values.units} cannot be given for {unit}") from None
    elif isinstance(values, timedelta):
        values = values.total_seconds()
    elif isinstance(values, list | tuple) and values and not isinstance(values[0], int | float):
        values = [in_unit(value, unit, dtype) for value in values]
    array = np.asarray(values)
    return np.asarray(array / np.timedelta64(1, "s") if array.dtype.kind == "m" else array, dtype)
