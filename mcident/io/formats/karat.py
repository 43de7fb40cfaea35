"""Beckman 32 Karat and EZChrom ASCII: the channels stand one after the other in a single column."""

from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.io.exports import File, header_fields
from mcident.io.recording.signals import Export, Signal

_KEYS = {"sampling rate", "total data points", "y axis multiplier"}


class _Channel(NamedTuple):
    size: int
    rate: float
    factor: float
    unit: str


def recognises(file: File) -> bool:
    return header_fields(file.head[:40]).keys() >= _KEYS


def _header(file: File) -> tuple[list[_Channel], int]:
    """The channels, and the line of the first reading."""
    bare = (i for i, line in enumerate(file.lines) if line.strip() and ":" not in line)
    first = next(bare, len(file.lines))
    header = header_fields(file.lines[:first])

    def field(key: str, channel: int) -> str:
        return "".join(header.get(key, [])[channel : channel + 1])

    counts = [count for count in header.get("total data points", ()) if count[:1].isdecimal()]
    channels = [
        _Channel(
            int(file.number(count, "a count of points")),
            file.number(field("sampling rate", i), "the sampling rate"),
            file.number(field("y axis multiplier", i), "a multiplier"),
            field("y axis title", i),
        )
        for i, count in enumerate(counts)
    ]
    return channels, first


def factors(file: File, lines: Array) -> Array:
    channels, first = _header(file)
    stops = first + np.cumsum([float(channel.size) for channel in channels])
    return np.array([*(c.factor for c in channels), 1.0])[np.searchsorted(stops, lines, "right")]


def read(file: File) -> Export:
    channels, first = _header(file)
    (values,) = file.numbers({"signal": file.columns(first, len(file.lines), "\t", 1)[0]}, first)
    file.require_count(str(sum(channel.size for channel in channels)), len(values), "it")
    signals = []
    for i, (size, rate, factor, unit) in enumerate(channels, 1):
        name = f"channel {i} ({unit})" if unit else f"channel {i}"
        signals.append(Signal(name, unit, np.arange(size) / rate, factor * values[:size]))
        values = values[size:]
    return Export(signals, ["32 Karat or EZChrom ASCII export; time from its sampling rate"])
