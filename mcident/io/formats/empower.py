"""Waters Empower raw data: fields of the sample, then values against minutes, unstated."""

import itertools

from mcident.io.cells.text import split
from mcident.io.cells.values import kind_of
from mcident.io.cells.words import TIME_UNITS, is_time_name, unit_in
from mcident.io.exports import File
from mcident.io.recording.signals import Export, Signal

_FIELDS = {
    "samplename",
    "sample set name",
    "instrument method name",
    "date acquired",
    "acq method set",
}
_FIELDS |= {"channel description", "channel id", "injection id", "system name", "processing method"}


def _is_reading(line: str) -> bool:
    """A sample's fields may begin with a number too, but they hold some text."""
    kinds = [kind_of(cell) for cell in line.split("\t")]
    return kinds[0] == "number" and '"' not in line and (len(kinds) == 2 or "text" not in kinds)


def _header(file: File) -> list[list[str]]:
    return split(itertools.takewhile(lambda line: not _is_reading(line), file.head), "\t")


def recognises(file: File) -> bool:
    rows = _header(file)
    named = file.head[0].startswith('"') and any(
        c.casefold() in _FIELDS for row in rows for c in row
    )
    # A header that names the time is that of an ordinary table.
    own = (
        rows
        and len(rows[-1]) > 1
        and unit_in(rows[-1][0]) in TIME_UNITS
        and is_time_name(rows[-1][0])
    )
    return (
        (named or file.source.lower().endswith(".arw")) and not own and len(rows) < len(file.head)
    )


def read(file: File) -> Export:
    rows = _header(file)
    if (first := len(rows)) >= len(file.lines):
        raise file.damaged("it has no data")
    pairs = zip(*rows[:2], strict=False) if rows and len(rows[0]) > 2 and first > 1 else rows
    fields = {pair[0].casefold(): pair[1] for pair in pairs if len(pair) > 1}
    if first == 2 and rows[1][0].casefold() not in (*_FIELDS, "channel"):
        fields = {key.casefold(): value for key, value in zip(*rows, strict=False)}
    width = len(file.lines[first].rstrip("\t").split("\t"))
    # A diode array's export has a column for each wavelength.
    names = next((row[1:] for row in rows if row[0].casefold() == "wavelength" and width > 2), [])
    names = (names or [fields.get("channel") or "signal"] * (width - 1))[: width - 1]
    cells = file.columns(first, len(file.lines), "\t", max(width, 2))
    time, *values = file.numbers(
        {f"column {i}": column for i, column in enumerate(cells, 1)}, first
    )
    time = time * file.axis_seconds("", "min")
    unit = fields.get("det. units", "")
    signals = [
        Signal(n, unit, time, y, i) for i, (n, y) in enumerate(zip(names, values, strict=False), 2)
    ]
    return Export(signals, [f"Empower raw data, in {file.options.time_unit or 'minutes'}"])
