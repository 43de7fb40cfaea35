"""NI LabVIEW `.lvm`: a header for the file, then segments that each have a header and a table.

`X_Columns` says whether there is one column of time, one for each channel, or none. Without one,
time comes from each channel's `X0` and `Delta_X`.
"""

import datetime as dt
import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.errors import InputError
from mcident.experiment.recording import Event
from mcident.io.cells.text import split
from mcident.io.cells.words import unit_in_name
from mcident.io.exports import File
from mcident.io.recording.signals import Export, Signal
from mcident.io.time_axis.axes import axis_seconds

_END = "***End_of_Header***"


class _Segment(NamedTuple):
    """`first` is the line of the first of its `rows`."""

    header: dict[str, list[str]]
    names: list[str]
    rows: list[list[str]]
    first: int

    def field(self, key: str, column: int) -> str:
        """A channel's fields stand above its column, or above that of its time."""
        cells = [key, *self.header.get(key, []), *[""] * (column + 1)]
        own_time = column > 1 and self.names[column - 1] == "X_Value"
        return cells[column] or (cells[column - 1] if own_time else "")

    def cells(self, column: int) -> list[str]:
        return [row[column].strip() if column < len(row) else "" for row in self.rows]


def recognises(file: File) -> bool:
    return file.head[0].startswith("LabVIEW Measurement")


def _segments(file: File) -> Iterator[_Segment]:
    by_commas = any(line.startswith("Separator,") for line in file.head[:12])
    rows = split(file.lines, "," if by_commas else "\t")
    starts = [i for i, row in enumerate(rows) if row[0] == _END][:1]
    tops = [i for i, row in enumerate(rows) if row[0] == "X_Value"]
    if not (starts and tops):
        raise file.damaged("it has no data")
    above = starts[0]
    for top, following in itertools.pairwise([*tops, len(rows)]):
        worded = (i for i in range(top + 1, following) if re.match(r"[A-Za-z*]{4}", rows[i][0]))
        stop = next(worded, following)
        header = {row[0]: [cell.strip() for cell in row[1:]] for row in rows[above:top]}
        table = rows[top + 1 : stop]
        while table and not "".join(table[-1]).strip():
            table.pop()
        if following == len(rows) and stop < following:
            raise file.damaged("this is neither data nor a whole segment", stop)
        yield _Segment(header, [name.strip() for name in rows[top]], table, top + 1)
        above = stop


def _clock(segment: _Segment, column: int) -> float:
    """When a channel's segment was taken, in seconds; NaN if that is not stated."""
    with suppress(ValueError):
        day = dt.datetime.strptime(segment.field("Date", column), "%Y/%m/%d").toordinal()
        hours, minutes, seconds = segment.field("Time", column).replace(",", ".").split(":")
        # Counted from a recent day, so that a float keeps the microseconds.
        return 86400 * (day - 730_000) + 3600 * int(hours) + 60 * int(minutes) + float(seconds)
    return np.nan


def _channel(file: File, segment: _Segment, column: int) -> Signal:
    name = segment.names[column] or f"column {column + 1}"
    if segment.field("X_Dimension", column) not in ("", "Time"):
        raise InputError(f"{file.source}: '{name}' is not recorded against time; export it so")
    axis = max(i for i in range(column) if segment.names[i] == "X_Value")
    columns = {name: segment.cells(column), "X_Value": segment.cells(axis)}
    values, time = file.numbers(columns, segment.first, gaps=True)
    stated = segment.field("Samples", column)
    if stated.isdecimal() and int(stated) > len(values):
        file.require_count(stated, len(values), f"'{name}'")
    if np.isnan(time).all():
        (start,) = file.numbers({"X0": [segment.field("X0", column) or "0"]}, segment.first - 4)
        step = file.number(segment.field("Delta_X", column), "Delta_X")
        time = start + step * np.arange(len(values))
    seconds = axis_seconds(segment.field("X_Unit_Label", column) or "s", file.options, file.source)
    unit = segment.field("Y_Unit_Label", column) or unit_in_name(name)
    return Signal(name, unit, time * seconds, values, column + 1)


def _comments(segment: _Segment, time: Array) -> list[Event]:
    """A comment that is repeated from row to row is one event."""
    if "Comment" not in segment.names:
        return []
    texts = segment.cells(segment.names.index("Comment"))
    rows = zip(time.tolist(), texts, ["", *texts], strict=False)
    return [Event(at, text) for at, text, before in rows if text not in ("", before) and at == at]


def read(file: File) -> Export:
    parts: dict[int, list[Signal]] = {}
    began: dict[int, float] = {}
    events = []
    for segment in (segment for segment in _segments(file) if segment.rows):
        columns = [i for i, name in enumerate(segment.names) if name not in ("X_Value", "Comment")]
        columns = [column for column in columns if any(segment.cells(column))]
        for column in columns:
            part = _channel(file, segment, column)
            earlier = parts.setdefault(column, [])
            lead = _clock(segment, column) - began.setdefault(column, _clock(segment, column))
            if (
                earlier and part.time[0] <= earlier[-1].time[0]
            ):  # each segment counts from its start
                if not lead > 0:
                    raise file.damaged("a segment does not say when it began", segment.first)
                part = part._replace(time=part.time + lead)
            earlier.append(part)
        if columns:
            events += _comments(segment, parts[columns[0]][-1].time)
    signals = [
        own[0]._replace(
            time=np.concatenate([part.time for part in own]),
            values=np.concatenate([part.values for part in own]),
        )
        for own in parts.values()
    ]
    return Export(signals, ["LabVIEW measurement"], events)
