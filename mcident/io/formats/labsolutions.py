"""Shimadzu LabSolutions and LCsolution ASCII: a section for each trace, with its own multiplier."""

import itertools
import re

import numpy as np

from mcident._types import Array
from mcident.io.cells.words import unit_in_name
from mcident.io.exports import File, delimiter_of, header_fields
from mcident.io.recording.signals import Export, Signal


def recognises(file: File) -> bool:
    start = [line.strip(' \t,;"') for line in file.head]
    return "[Header]" in start[:3] or any(
        re.match(r"\[\w+ (Chromatogram|Status Trace)\(", line) for line in start
    )


def _sections(file: File) -> list[tuple[int, int]]:
    """The first line of each, and one past its last."""
    edges = [i for i, line in enumerate(file.lines) if line.lstrip('"').startswith("[")]
    return list(itertools.pairwise([*edges, len(file.lines)]))


def _above_the_table(file: File, first: int, stop: int) -> list[str]:
    lines = file.lines[first:stop]
    return list(itertools.takewhile(lambda line: not re.match(r'"?R(et)?\. ?Time', line), lines))


def _factor(file: File, header: dict[str, list[str]]) -> float:
    return file.number("".join(header.get("intensity multiplier", "1")[:1]), "a multiplier")


def factors(file: File, lines: Array) -> Array:
    found = np.ones(len(lines))
    for first, stop in _sections(file):
        header = header_fields(_above_the_table(file, first, stop))
        found[(lines >= first) & (lines < stop)] = _factor(file, header)
    return found


def _trace(file: File, first: int, stop: int) -> Signal | None:
    title = file.lines[first].strip(' \t,;"').removeprefix("[").removesuffix("]")
    above = _above_the_table(file, first, stop)
    header = header_fields(above)
    top = first + len(above)
    if "# of points" not in header:
        return None
    stated = "".join(header["# of points"][:1])
    if top == stop:
        file.require_count(stated, 0, title)
        return None
    axis, *_ = names = file.lines[top].split(delimiter := delimiter_of(file.lines[top]))
    cells = file.columns(
        top + 1, stop, delimiter, max(len([name for name in names if name.strip()]), 2)
    )
    file.require_count(stated, len(cells[0]), title)
    time, values = file.numbers({axis: cells[0], title: cells[1]}, top + 1)
    factor = _factor(file, header)
    name = title.partition("(")[2].removesuffix(")") or title
    seconds = file.axis_seconds(unit_in_name(axis), "min")
    unit = "".join(header.get("intensity units", "")[:1])
    return Signal(name, unit, time * seconds, values * factor) if len(time) else None


def read(file: File) -> Export:
    traces = (_trace(file, *section) for section in _sections(file))
    return Export([trace for trace in traces if trace], ["LabSolutions ASCII export"])
