"""Shimadzu LabSolutions and LCsolution ASCII: a section for each trace, with its own multiplier."""

import itertools
import re

from mcident.io.exports import File, delimiter_of, header_fields
from mcident.io.signals import Export, Signal, axis_seconds, unit_in_name


def recognises(file: File) -> bool:
    start = [line.strip(' \t,;"') for line in file.head]
    return "[Header]" in start[:3] or any(
        re.match(r"\[\w+ (Chromatogram|Status Trace)\(", line) for line in start
    )


def _trace(file: File, first: int, stop: int) -> Signal | None:
    title = file.lines[first].strip(' \t,;"').removeprefix("[").removesuffix("]")
    above = list(
        itertools.takewhile(lambda line: not line.startswith("R.Time"), file.lines[first:stop])
    )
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
    factor = file.number("".join(header.get("intensity multiplier", "1")[:1]), "a multiplier")
    name = title.partition("(")[2].removesuffix(")") or title
    seconds = axis_seconds(unit_in_name(axis) or "min", file.options, file.source)
    unit = "".join(header.get("intensity units", "")[:1])
    return Signal(name, unit, time * seconds, values * factor) if len(time) else None


def read(file: File) -> Export:
    edges = [i for i, line in enumerate(file.lines) if line.lstrip('"').startswith("[")]
    traces = (_trace(file, *section) for section in itertools.pairwise([*edges, len(file.lines)]))
    return Export([trace for trace in traces if trace], ["LabSolutions ASCII export"])
