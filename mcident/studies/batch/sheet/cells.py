"""Reading a sample sheet into named columns, from text, a workbook, a data frame or a list."""

import csv
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any
from unicodedata import normalize

import numpy as np

from mcident.errors import InputError
from mcident.io.cells.values import Column, Sheet, kind_of, numbers
from mcident.io.cells.words import folded
from mcident.io.files import decode, encoding_of, read_bytes

MAX_SHEET_BYTES = 32 * 2**20
# The headings of the two columns that the batch itself reads, the preferred one first.
FILE_HEADINGS = ("file", "filename", "datafile", "filepath", "files", "path")
SAMPLE_HEADINGS = ("sample", "samplename", "sampleid")

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DELIMITERS = "\t;,|"
# A logger's marks for a missing number. They are also names: sodium, or no additive.
_ALSO_NAMES = {"na", "none", "null"}

Record = Sequence[Any]


def squeezed(heading: str) -> str:
    """Return a heading without capitals and separators, so that "Flow rate" equals flow_rate."""
    return re.sub(r"[\s._:-]+", "", folded(heading))


def text_of(cell: Any) -> str:
    """Return a cell as one line of text. A whole number keeps all its digits."""
    if cell is None or (not isinstance(cell, str) and kind_of(cell) == "gap"):
        return ""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    return " ".join(normalize("NFC", str(cell)).split())


def name_in(cell: Any) -> str:
    """Return the name that a cell holds, or "" for a mark of an empty cell such as "n/a"."""
    text = text_of(cell)
    return text if kind_of(text) != "gap" or text.lower() in _ALSO_NAMES else ""


@dataclass(frozen=True)
class SheetColumn:
    """One column. `values` are floats where a cell holds a number, and None where it is empty."""

    heading: str
    texts: list[str]
    values: list[float | str | None]


@dataclass(frozen=True)
class SheetCells:
    """The columns of a sheet, the number of each of its rows, and the places of unnamed columns."""

    columns: list[SheetColumn]
    rows: list[int]
    unnamed: list[int]

    def column_named(self, headings: Sequence[str]) -> SheetColumn | None:
        """Return the column with the first of these headings that the sheet has."""
        found = (c for heading in headings for c in self.columns if squeezed(c.heading) == heading)
        return next(found, None)


def _header_index(records: Sequence[Record]) -> int | None:
    """Return the index of the row that names the column of files.

    A title such as "Path" may stand above the header, so the heading "file" is sought first.
    """
    for headings in (FILE_HEADINGS[:1], FILE_HEADINGS):
        for i, record in enumerate(records):
            if any(isinstance(cell, str) and squeezed(cell) in headings for cell in record):
                return i
    return None


def _split(lines: list[str], delimiter: str) -> Iterator[tuple[Record, bool]]:
    """Yield each row of a text, and whether its quotes are sound.

    A quoted cell may run over several lines. But a stray quote would swallow the rows after it,
    so such a row must be strictly valid. If it is not, only its first line is taken.
    """
    start = 0
    while start < len(lines):
        rest = (lines[i] + "\n" for i in range(start, len(lines)))
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            yield next(reader), True
            start += reader.line_num
        except csv.Error:
            on_one_line = reader.line_num == 1 and lines[start].count('"') % 2 == 0
            line = lines[start][: csv.field_size_limit()]
            yield next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)), on_one_line
            start += 1


def _text_records(content: bytes, source: str) -> list[Record]:
    """Return the rows of delimited text, split at the mark that gives the header most cells."""
    lines = decode(content, source, encoding_of(content, guess=True)).split("\n")
    best: list[tuple[Record, bool]] = []
    top, width = 0, 0
    for delimiter in _DELIMITERS:
        rows = list(_split(lines, delimiter))
        index = _header_index([record for record, _ in rows])
        if index is not None and len(rows[index][0]) > width:
            best, top, width = rows, index, len(rows[index][0])
    for number, (_, sound) in enumerate(best[top:], top + 1):
        if not sound:
            raise InputError(f'{source}: row {number}: a quote (") is not closed; correct it')
    return [record for record, _ in best]


def _records(sheet: Any, source: str) -> list[Record]:
    if isinstance(sheet, str | os.PathLike):
        content = read_bytes(sheet, MAX_SHEET_BYTES)
        if not content.startswith(_WORKBOOK_MARKS):
            return _text_records(content, source)
        from mcident.io.table.workbooks import first_rows

        return first_rows(content, source)
    if hasattr(sheet, "to_dict"):
        sheet = sheet.reset_index() if any(sheet.index.names) else sheet
        return [list(sheet.columns), *sheet.astype(object).where(sheet.notna(), None).to_numpy()]
    rows = list(sheet)
    if not all(isinstance(row, Mapping) for row in rows):
        raise InputError("samples: give a file, a data frame, or a dictionary for each row")
    names = list(dict.fromkeys(name for row in rows for name in row))
    return [names, *([row.get(name) for name in names] for row in rows)]


def _with_units(headings: list[str], below: Record) -> list[str] | None:
    """Return the headings with their units, if the row below them is a row of units."""
    cells = [text_of(cell) for cell in below[: len(headings)]]
    cells += [""] * (len(headings) - len(cells))
    pairs = list(zip(headings, cells, strict=True))
    if any(unit and (squeezed(name) in FILE_HEADINGS or unit[0].isdigit()) for name, unit in pairs):
        return None
    return [f"{name} ({unit.strip('()[]')})" if name_in(unit) else name for name, unit in pairs]


def _values(table: Sheet, column: Column) -> list[float | str | None]:
    """Return a column's cells as numbers where they are numbers, and else as text or None."""
    numeric = [cell if kind_of(cell) == "number" else "" for cell in column.cells]
    try:
        found = numbers(table, replace(column, cells=numeric), None).tolist()
    except InputError:
        raise InputError(
            f"{table.source}: in '{column.name}' it is unclear whether comma or point is the "
            "decimal mark, or a number is infinite; use one mark, and none between thousands"
        ) from None
    words = [name_in(cell) or None for cell in column.cells]
    if any(cell != "" for cell in numeric):  # among numbers, "NA" is a missing one
        words = [None if kind_of(word) == "gap" else word for word in words]
    return [word if math.isnan(value) else value for value, word in zip(found, words, strict=True)]


def read_cells(sheet: Any, source: str) -> SheetCells:
    """Return the table below the first row that has the heading `file`."""
    records = _records(sheet, source)
    top = _header_index(records)
    headings = [] if top is None else [text_of(cell) for cell in records[top]]
    named = [folded(heading) for heading in headings if heading]
    if top is None or len(set(named)) < len(named):
        raise InputError(f"{source}: a row must name each column once, and one of them 'file'")
    filled = [i for i in range(top + 1, len(records)) if any(map(name_in, records[i]))]
    if filled and (with_units := _with_units(headings, records[filled[0]])):
        headings, filled = with_units, filled[1:]
    for i in filled:
        if any(map(name_in, records[i][len(headings) :])):
            raise InputError(f"{source}: row {i + 1}: has more cells than the header; correct it")
    columns = [
        Column(heading, k + 1, [records[i][k] if k < len(records[i]) else None for i in filled])
        for k, heading in enumerate(headings)
    ]
    unnamed = [c.position for c in columns if not c.name and any(map(name_in, c.cells))]
    # The decimal mark is judged from the numbers alone, and a name such as 1.10 is none.
    names = [c for c in columns if squeezed(c.name) in (FILE_HEADINGS[0], SAMPLE_HEADINGS[0])]
    table = Sheet(source, [c for c in columns if c not in names], np.array(filled) + 1, named=True)
    return SheetCells(
        [
            SheetColumn(c.name, [*map(text_of, c.cells)], [] if c in names else _values(table, c))
            for c in columns
            if c.name
        ],
        [i + 1 for i in filled],
        unnamed,
    )
