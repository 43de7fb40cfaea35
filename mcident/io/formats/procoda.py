"""ProCoDA logs: text, whatever their name says, in fractions of a day and with notes."""

import numpy as np

from mcident.experiment.recording import ClockTime, Event
from mcident.io.cells.text import split
from mcident.io.cells.values import kind_of
from mcident.io.cells.words import TIME_UNITS, unit_in_name
from mcident.io.exports import File, delimiter_of
from mcident.io.recording.signals import Export, Signal, time_between

GROWS = True


def recognises(file: File) -> bool:
    return file.head[0].casefold().lstrip('"').startswith("day fraction")


def _is_note(cell: str) -> bool:
    """Without a letter it is a garbled reading."""
    return kind_of(cell) == "text" and any(map(str.isalpha, cell))


def read(file: File) -> Export:
    rows = split(file.lines, delimiter_of(file.lines[0]))
    names = [name.strip() for name in "\t".join(rows[0]).rstrip("\t").split("\t")]
    notes = []
    data = list[list[str]]()
    for i, row in enumerate(rows[1:], 1):
        filled = [cell for cell in row if cell.strip()]
        if len(row) >= len(names) > 1 and kind_of(row[0]) == "number" and kind_of(row[1]) != "text":
            data.append(row)
        elif 0 < len(filled) <= 2 and _is_note(filled[-1]):
            notes.append((len(data), filled[-1].strip()))
        elif filled:
            raise file.damaged(f"neither a note nor {len(names)} numbers", i)
    if not data:
        raise file.damaged("it has no data")
    columns = {f"{name} ({i + 1})": [row[i] for row in data] for i, name in enumerate(names)}
    days, *values = file.numbers(columns, 1)
    days = days + np.append(0, np.cumsum(np.diff(days) < -0.9))  # past midnight
    time = np.round((days - days[0]) * TIME_UNITS["d"], 6)
    signals = [
        Signal(name, unit_in_name(name), time, y, i)
        for i, (name, y) in enumerate(zip(names[1:], values, strict=True), 2)
    ]
    events = [Event(time_between(time, index), text) for index, text in notes]
    remarks = ["ProCoDA log, in fractions of a day", "time 0 is the first sample"]
    origin = ClockTime(float(days[0]) * TIME_UNITS["d"], daily=True)
    return Export(signals, remarks, events, origin=origin)
