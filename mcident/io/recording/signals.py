"""Signals as a file holds them, each with its own axis, and their way into a recording."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.errors import InputError, Notice
from mcident.experiment.recording import ClockTime, Event, Recording, checked_times
from mcident.experiment.settings import MAX_SAMPLES, DataOptions
from mcident.experiment.sparse_signals import SparseSignals
from mcident.io.time_axis.columns import pick

_DENSE_CELLS = 10**6  # of signals times common times, up to which gaps are simply stored


class Signal(NamedTuple):
    """`time` is in seconds. `position` is its column in the file, if it has one."""

    name: str
    unit: str
    time: Array
    values: Array
    position: int = 0


class Export(NamedTuple):
    """What a file holds. `origin` is the reading of its clock at time 0, if it has a clock."""

    signals: Sequence[Signal]
    notes: Sequence[str]
    events: Sequence[Event] = ()
    warnings: Sequence[Notice] = ()
    origin: ClockTime | None = None


def time_between(times: Array, index: int) -> float:
    """Return the time of a note that stands before this sample: midway from the one before."""
    return float(np.nanmean(times[max(min(index, len(times)) - 1, 0) : index + 1]))


def distinct(names: Sequence[str], positions: Sequence[int]) -> list[str]:
    counts = Counter(names)
    pairs = zip(names, positions, strict=True)
    return [f"{name} ({at})" if counts[name] > 1 else name for name, at in pairs]


def _checked(signal: Signal, source: str) -> Signal:
    present = np.isfinite(signal.time) & ~np.isnan(signal.values)
    time = signal.time[present]
    values = signal.values[present]
    if not len(time) or np.isinf(values).any():
        raise InputError(f"{source}: '{signal.name}' holds no usable readings; export it again")
    return signal._replace(time=checked_times(time, f"{source}, '{signal.name}'"), values=values)


def _untimed(signals: Sequence[Signal], source: str) -> list[Notice]:
    counts = {s.name: int(np.sum(np.isnan(s.time) & np.isfinite(s.values))) for s in signals}
    return [
        Notice("missing-times", f"{source}, '{name}': {count} reading(s) without a time left out")
        for name, count in counts.items()
        if count
    ]


def _united(export: Export, source: str) -> Recording:
    """Put the signals on the union of their times, which repeats a time as often as any does."""
    if not export.signals:
        raise InputError(f"{source}: the file holds no signal; export it with its data points")
    signals = [_checked(signal, source) for signal in export.signals]
    keys = []
    for time in (signal.time for signal in signals):
        keys.append(time + 1j * (np.arange(len(time)) - np.searchsorted(time, time)))
    shared = all(np.array_equal(key, keys[0]) for key in keys)
    union = keys[0] if shared else np.unique(np.concatenate(keys))
    if len(union) > MAX_SAMPLES:
        raise InputError(
            f"{source}: the limit is {MAX_SAMPLES:,} times; choose signals with --column"
        )
    names = distinct([s.name for s in signals], [s.position or i for i, s in enumerate(signals, 1)])
    samples = {
        name: (np.searchsorted(union, key), signal.values)
        for name, signal, key in zip(names, signals, keys, strict=True)
    }
    sparse = SparseSignals(len(union), samples)
    is_sparse = len(union) * len(signals) > max(_DENSE_CELLS, 4 * sum(map(len, keys)))
    return Recording(
        union.real.copy(),
        sparse if is_sparse else dict(sparse),
        source=source,
        notes=tuple(export.notes) if shared else (*export.notes, "each signal has its own times"),
        warnings=tuple(dict.fromkeys([*export.warnings, *_untimed(export.signals, source)])),
        units={name: signal.unit for name, signal in zip(names, signals, strict=True)},
        events=tuple(sorted(export.events)),
        united=not shared,
        origin=export.origin,
    )


def recording_of(export: Export, options: DataOptions, source: str) -> Recording:
    """Return the chosen signals. Those that have no column of their own are counted from 1."""
    signals = [s._replace(position=s.position or i) for i, s in enumerate(export.signals, 1)]
    signals = [pick(signals, key, source) for key in options.columns or ()] or signals
    return _united(export._replace(signals=signals), source)
