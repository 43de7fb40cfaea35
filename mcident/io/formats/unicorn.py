"""Cytiva UNICORN curves: a pair of columns for each, its axis and its values, of any length."""

import numpy as np

from mcident.experiment.recording import Event
from mcident.io.cells.text import split
from mcident.io.cells.words import TIME_UNITS
from mcident.io.exports import File, delimiter_of
from mcident.io.recording.signals import Export, Signal
from mcident.io.time_axis.axes import is_volume

_NOTES = {"logbook", "fraction", "fractions", "injection", "injections", "set marks", "inject"}


def _units_row(file: File) -> int | None:
    """Every other cell is an axis's unit, and above these, and only these, stand names."""
    for i, line in enumerate(file.head[1:5], 1):
        names, units = split([file.head[i - 1], line], delimiter_of(line))
        axes = [unit.strip() for unit in units[: len(units) // 2 * 2 : 2] if unit.strip()]
        marked = len(axes) > 1 or file.head[0].lstrip('" ').startswith(("Chrom", "Curves"))
        paired = names[0].strip() and not "".join(names[1::2]).strip()
        if marked and paired and axes and all(is_volume(a) or a in TIME_UNITS for a in axes):
            return i
    return None


def recognises(file: File) -> bool:
    return _units_row(file) is not None


def read(file: File) -> Export:
    top = _units_row(file) or 1
    if top + 1 >= len(file.lines):
        raise file.damaged("it has no data")
    delimiter = delimiter_of(file.lines[top])
    names, units = (
        [cell.strip() for cell in row] for row in split(file.lines[top - 1 : top + 1], delimiter)
    )
    rows = split(file.lines[top + 1 :], delimiter)
    signals = []
    events = list[Event]()
    if (
        long := next((i for i, row in enumerate(rows) if "".join(row[len(units) :]).strip()), None)
    ) is not None:
        raise file.damaged(f"more than {len(units)} cells", top + 1 + long)
    for k in (k for k in range(0, len(units) - 1, 2) if units[k]):
        axis, cells = ([row[i].strip() if i < len(row) else "" for row in rows] for i in (k, k + 1))
        seconds = file.axis_seconds(units[k])
        name = (names[k] if k < len(names) else "") or f"column {k + 2}"
        unit = units[k + 1]
        if unit.strip("()").casefold() in _NOTES:
            (time,) = file.numbers({name: axis}, top + 1, gaps=True)
            marks = zip(time * seconds, cells, strict=True)
            events += [
                Event(float(t), f"{name} {text}".strip()) for t, text in marks if np.isfinite(t)
            ]
        elif any(cells):
            time, values = file.numbers({units[k]: axis, f"{name} ": cells}, top + 1, gaps=True)
            if (lone := np.flatnonzero(np.isnan(time) & np.isfinite(values))).size:
                raise file.damaged(f"a value of '{name}' has no time", top + 1 + int(lone[0]))
            signals.append(Signal(name, unit, time * seconds, values, k + 2))
    return Export(signals, [f"UNICORN curves, against {units[0]}"], events)
