"""Signals as a file holds them, each with its own axis, and their way into a recording."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.errors import InputError, Notice
from mcident.experiment.recording import Event, Recording, checked_times
from mcident.experiment.settings import MAX_SAMPLES, DataOptions
from mcident.io.time_units import TIME_UNITS, folded

_VOLUMES = {"l": 1e-3, "ml": 1e-6, "ul": 1e-9, "\u03bcl": 1e-9, "nl": 1e-12, "cv": math.nan}


class Signal(NamedTuple):
    """`time` is in seconds. `position` is its column in the file, if it has one."""

    name: str
    unit: str
    time: Array
    values: Array
    position: int = 0


class Export(NamedTuple):
    signals: Sequence[Signal]
    notes: Sequence[str]
    events: Sequence[Event] = ()


def is_volume(unit: str) -> bool:
    return folded(unit) in _VOLUMES


def axis_seconds(unit: str, options: DataOptions, source: str) -> float:
    """The seconds in one unit of an axis of time or of volume."""
    unit = folded(unit)
    if unit not in _VOLUMES:
        unit = folded(options.time_unit or unit)
        if unit not in TIME_UNITS:
            raise InputError(
                f"{source}: the time unit '{unit}' is not known; state one with --time-unit"
            )
        return TIME_UNITS[unit]
    if math.isnan(_VOLUMES[unit]):
        raise InputError(f"{source}: the axis is in column volumes; export it against time")
    if options.flow_rate is None:
        raise InputError(
            f"{source}: the axis is a volume ({unit}), not a time; export it against time, or "
            "convert it with --flow-rate or data.flow_rate"
        )
    return _VOLUMES[unit] / options.flow_rate


def unit_in_name(name: str) -> str:
    """As in "Value (mAU)"."""
    found = re.search(r"[(\[]\s*([^()\[\]]*[^()\[\]\d\s][^()\[\]]*)[)\]]\s*$", name[-60:])
    return found[1].strip() if found else ""


def time_between(times: Array, index: int) -> float:
    """Of a note that stands before this sample: midway from the one before."""
    return float(np.nanmean(times[max(min(index, len(times)) - 1, 0) : index + 1]))


def distinct(names: Sequence[str], positions: Sequence[int]) -> list[str]:
    counts = Counter(names)
    return [
        name + f" ({at})" * (counts[name] > 1) for name, at in zip(names, positions, strict=True)
    ]


def _checked(signal: Signal, source: str) -> Signal:
    present = np.isfinite(signal.time) & ~np.isnan(signal.values)
    time = signal.time[present]
    values = signal.values[present]
    if not len(time) or not np.all(np.abs(values) < 1e100):
        raise InputError(f"{source}: '{signal.name}' holds no usable readings; export it again")
    return signal._replace(time=checked_times(time, f"{source}, '{signal.name}'"), values=values)


def united(export: Export, source: str, warnings: Sequence[Notice] = ()) -> Recording:
    """On the union of the signals' times. A time that a signal repeats is repeated in it."""
    if not export.signals:
        raise InputError(f"{source}: the file holds no signal; export it with its data points")
    signals = [_checked(signal, source) for signal in export.signals]
    keys = []
    for time in (signal.time for signal in signals):
        keys.append(time + 1j * (np.arange(len(time)) - np.searchsorted(time, time)))
    shared = all(np.array_equal(key, keys[0]) for key in keys)
    union = keys[0] if shared else np.unique(np.concatenate(keys))
    if len(union) * len(signals) > 5 * MAX_SAMPLES or len(union) > MAX_SAMPLES:
        raise InputError(
            f"{source}: the limit is {MAX_SAMPLES:,} times; choose signals with --column"
        )
    table = np.full((len(signals), len(union)), np.nan)
    for row, signal, key in zip(table, signals, keys, strict=True):
        row[slice(None) if shared else np.searchsorted(union, key)] = signal.values
    names = distinct([s.name for s in signals], [s.position or i for i, s in enumerate(signals, 1)])
    return Recording(
        union.real.copy(),
        dict(zip(names, table, strict=True)),
        source=source,
        notes=(*export.notes, *["each signal has its own times"] * (not shared)),
        warnings=tuple(warnings),
        units={name: signal.unit for name, signal in zip(names, signals, strict=True)},
        events=tuple(sorted(export.events)),
        united=not shared,
    )
