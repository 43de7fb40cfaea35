"""NI LabVIEW `.lvm`: a header for the file, then segments that each have a header and a table.

`X_Columns` says whether there is one column of time, one for each channel, or none. Without its
own column, a channel's time comes from its `X0` and `Delta_X`. Each channel also states the `Date`
and `Time` at which its part of the segment began.
"""

import datetime as dt
import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.errors import InputError, Notice
from mcident.experiment.recording import Event
from mcident.io.cells.text import split
from mcident.io.cells.words import unit_in_name
from mcident.io.exports import File
from mcident.io.recording.signals import Export, Signal

GROWS = True
TAKES_RATE = True

_END = "***End_of_Header***"
_SPECIAL = ("***Start_Special***", "***End_Special***")
_HEADER_KEY = re.compile(r"(?!NaN$|Inf$)[A-Za-z*]")
_NOT_INHERITED = ("Samples", "Date", "Time")


class _Segment(NamedTuple):
    """`lines` holds the line in the file of each of its `rows`."""

    header: dict[str, list[str]]
    names: list[str]
    rows: list[list[str]]
    lines: list[int]

    def field(self, key: str, column: int) -> str:
        """Return a channel's field, which stands above its column or above that of its time."""
        cells = [key, *self.header.get(key, []), *[""] * (column + 1)]
        own_time = column > 1 and self.names[column - 1] == "X_Value"
        return cells[column] or (cells[column - 1] if own_time else "")

    def cells(self, column: int) -> list[str]:
        return [row[column].strip() if column < len(row) else "" for row in self.rows]

    def samples(self, column: int) -> int:
        stated = self.field("Samples", column)
        return int(stated) if stated.isdecimal() else 0

    @property
    def channels(self) -> list[int]:
        named = (i for i, name in enumerate(self.names) if name not in ("X_Value", "Comment"))
        return [column for column in named if any(self.cells(column))]


class _Part(NamedTuple):
    """One channel's samples in one segment, which began when the clock read `began` seconds.

    `by_placeholder` says that their spacing is a `Delta_X` of 1, which is also LabVIEW's default.
    """

    signal: Signal
    began: float
    by_placeholder: bool
    segment: _Segment


def recognises(file: File) -> bool:
    return file.head[0].startswith("LabVIEW Measurement")


def _unescaped(text: str) -> str:
    r"""Decode escapes, such as \2C for a comma."""
    decoded = re.sub(r"\\([0-9A-Fa-f]{2})", lambda code: chr(int(code[1], 16)), text)
    return " ".join(decoded.split())


def _ordinary_rows(file: File) -> tuple[list[list[str]], list[int]]:
    """Return the rows outside special blocks, and the line of each."""
    by_commas = any(line.startswith("Separator,") for line in file.head[:12])
    rows = split(file.lines, "," if by_commas else "\t")
    lines = []
    opened = None
    for i, row in enumerate(rows):
        if row[0] in _SPECIAL:
            opened = i if row[0] == _SPECIAL[0] else None
        elif opened is None:
            lines.append(i)
    if opened is not None:
        raise file.damaged("a special block has no end", opened)
    return [rows[i] for i in lines], lines


def _segments(file: File) -> Iterator[_Segment]:
    rows, lines = _ordinary_rows(file)
    starts = [i for i, row in enumerate(rows) if row[0] == _END][:1]
    tops = [i for i, row in enumerate(rows) if row[0] == "X_Value"]
    if not (starts and tops):
        raise file.damaged("it has no data")
    above = starts[0]
    before = _Segment({}, [], [], [])
    for top, following in itertools.pairwise([*tops, len(rows)]):
        worded = (i for i in range(top + 1, following) if _HEADER_KEY.match(rows[i][0]))
        stop = next(worded, following)
        strays = (r for r in rows[stop:following] if "".join(r) and not _HEADER_KEY.match(r[0]))
        if stop < following and (following == len(rows) or any(strays)):
            raise file.damaged("this is neither data nor a whole segment", lines[stop])
        names = [_unescaped(name) for name in rows[top]]
        kept = before.header if names == before.names else {}
        header = {key: cells for key, cells in kept.items() if key not in _NOT_INHERITED}
        header |= {row[0]: [_unescaped(cell) for cell in row[1:]] for row in rows[above:top]}
        table = rows[top + 1 : stop]
        while table and not "".join(table[-1]).strip():
            table.pop()
        before = _Segment(header, names, table, lines[top + 1 : top + 1 + len(table)])
        if table:
            yield before
        above = stop


def _clock(segment: _Segment, column: int) -> float:
    """Return when a channel's segment was taken, in seconds; NaN if that is not stated."""
    with suppress(ValueError):
        day = dt.datetime.strptime(segment.field("Date", column), "%Y/%m/%d").toordinal()
        hours, minutes, seconds = segment.field("Time", column).replace(",", ".").split(":")
        # Counted from a recent day, so that a float keeps the microseconds.
        if day > dt.date(1904, 1, 2).toordinal():  # LabVIEW's zero, which stands for no time
            return 86400 * (day - 730_000) + 3600 * int(hours) + 60 * int(minutes) + float(seconds)
    return np.nan


def _has_own_axis(segment: _Segment, column: int, channels: Sequence[int]) -> bool:
    """Return whether the column of time is this channel's. A lone one is the longest channel's."""
    if segment.names.count("X_Value") > 1:
        return True
    longest = max(channels, key=segment.samples)
    spacings = [[segment.field(key, i) for key in ("X0", "Delta_X")] for i in (column, longest)]
    single_samples = segment.samples(longest) == 1  # whose Delta_X means nothing
    return single_samples or spacings[0] == spacings[1] or not all(spacings[0])


def _part(file: File, segment: _Segment, column: int, channels: Sequence[int]) -> _Part:
    name = segment.names[column] or f"column {column + 1}"
    if segment.field("X_Dimension", column) not in ("", "Time"):
        raise InputError(f"{file.source}: '{name}' is not recorded against time; export it so")
    axis = max(i for i in range(column) if segment.names[i] == "X_Value")
    columns = {name: segment.cells(column), "X_Value": segment.cells(axis)}
    values, time = file.numbers(columns, segment.lines, gaps=True)
    if segment.samples(column) > len(values):
        file.require_count(str(segment.samples(column)), len(values), f"'{name}'")
    by_placeholder = False
    if file.options.rate or np.isnan(time).all() or not _has_own_axis(segment, column, channels):
        if segment.samples(column) < max(map(segment.samples, channels)):
            values = values[np.array(columns[name]) != ""]  # a shorter channel is padded
        time = np.arange(len(values), dtype=float)
        if not file.options.rate:
            stated = {"X0": [segment.field("X0", column) or "0"]}
            (start,) = file.numbers(stated, segment.lines[0] - 4)
            step = file.number(segment.field("Delta_X", column), "Delta_X")
            time = start + step * time
            by_placeholder = step == 1 and len(values) > 1
    axis_unit = segment.field("X_Unit_Label", column)
    seconds = 1.0 if file.options.rate else file.axis_seconds(axis_unit)
    unit = segment.field("Y_Unit_Label", column) or unit_in_name(name)
    signal = Signal(name, unit, time * seconds, values, column + 1)
    return _Part(signal, _clock(segment, column), by_placeholder, segment)


def _times(file: File, parts: Sequence[_Part], earliest: _Part) -> list[Array]:
    """Return the times of one channel's parts, on the axis of the earliest part in the file."""
    if rate := file.options.rate:
        starts = np.cumsum([0, *(len(part.signal.time) for part in parts)])
        return [(part.signal.time + at) / rate for part, at in zip(parts, starts, strict=False)]
    # An axis either runs on through the file, or counts from each part's own `Date` and `Time`.
    first = parts[0]
    lead = np.nan_to_num(first.began - earliest.began)
    ahead = np.nanmin(first.signal.time) - np.nanmin(earliest.signal.time)
    shift = 0.0 if abs(ahead - lead) < lead / 2 else lead
    times = [first.signal.time + shift]
    for before, part in itertools.pairwise(parts):
        if np.nanmin(part.signal.time) <= np.nanmin(before.signal.time):
            if not part.began > before.began:
                raise file.damaged("a segment does not say when it began", part.segment.lines[0])
            shift = part.began - first.began + lead
        times.append(part.signal.time + shift)
    return times


def _comments(segment: _Segment, time: Array) -> list[Event]:
    """Return a segment's comments. One that is repeated from row to row is one event."""
    if "Comment" not in segment.names:
        return []
    texts = segment.cells(segment.names.index("Comment"))
    rows = zip(time.tolist(), texts, ["", *texts], strict=False)
    return [
        Event(at, _unescaped(text))
        for at, text, before in rows
        if text not in ("", before) and np.isfinite(at)
    ]


def _doubts(file: File, parts: Sequence[_Part]) -> list[Notice]:
    if file.options.time_unit or not any(part.by_placeholder for part in parts):
        return []
    message = (
        f"{file.source}: the rows are taken as 1 s apart, but LabVIEW also writes a Delta_X of 1 "
        "when it does not know. State the sampling rate with --rate or data.rate"
    )
    return [Notice("time-unit-assumed", message)]


def read(file: File) -> Export:
    by_channel: dict[tuple[str, str, int], list[_Part]] = {}
    for segment in _segments(file):
        channels = segment.channels
        for column in channels:
            part = _part(file, segment, column, channels)
            namesakes = segment.names[:column].count(segment.names[column])
            by_channel.setdefault((part.signal.name, part.signal.unit, namesakes), []).append(part)
    every = [part for parts in by_channel.values() for part in parts]
    if not every:
        raise file.damaged("it has no data")
    earliest = min(every, key=lambda part: np.nan_to_num(part.began, nan=np.inf))
    signals = []
    longest: dict[int, tuple[_Segment, Array]] = {}  # the times of each segment's rows
    for parts in by_channel.values():
        times = _times(file, parts, earliest)
        values = np.concatenate([part.signal.values for part in parts])
        signals.append(parts[0].signal._replace(time=np.concatenate(times), values=values))
        for part, time in zip(parts, times, strict=True):
            known = longest.setdefault(id(part.segment), (part.segment, time))
            if len(time) > len(known[1]):
                longest[id(part.segment)] = part.segment, time
    events = [event for segment, time in longest.values() for event in _comments(segment, time)]
    notes = ["LabVIEW measurement"]
    if file.options.rate:
        notes.append(f"time from the stated rate of {file.options.rate:g} per second")
    return Export(signals, notes, events, _doubts(file, every))
