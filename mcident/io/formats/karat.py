"""Beckman 32 Karat and EZChrom ASCII: the channels stand one after the other in a single column."""

import numpy as np

from mcident.io.exports import File, header_fields
from mcident.io.signals import Export, Signal


def recognises(file: File) -> bool:
    return {"sampling rate", "total data points", "y axis multiplier"} <= header_fields(
        file.head[:40]
    ).keys()


def read(file: File) -> Export:
    first = next(
        (i for i, line in enumerate(file.lines) if line.strip() and ":" not in line),
        len(file.lines),
    )
    header = header_fields(file.lines[:first])
    counts = [count for count in header.get("total data points", ()) if count[:1].isdecimal()]

    def field(key: str, channel: int, default: str = "") -> str:
        values = header.get(key, [])
        return values[channel] if channel < len(values) else default

    (values,) = file.numbers({"signal": file.columns(first, len(file.lines), "\t", 1)[0]}, first)
    sizes = [int(file.number(count, "a count of points")) for count in counts]
    file.require_count(str(sum(sizes)), len(values), "it")
    signals = []
    for i, part in enumerate(np.split(values, np.cumsum(sizes)[:-1]) if sizes else ()):
        time = np.arange(len(part)) / file.number(field("sampling rate", i), "the sampling rate")
        factor = file.number(field("y axis multiplier", i), "a multiplier")
        unit = field("y axis title", i)
        signals.append(
            Signal(f"channel {i + 1}" + f" ({unit})" * bool(unit), unit, time, part * factor)
        )
    return Export(signals, ["32 Karat or EZChrom ASCII export; time from its sampling rate"])
