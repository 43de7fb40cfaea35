"""A sample sheet: a row for each file, with its sample's name and the parameters that it sets."""

import difflib
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any
from unicodedata import normalize

import numpy as np

from mcident.errors import InputError, Notice
from mcident.experiment.experiment import Experiment
from mcident.io.cells.text import split
from mcident.io.cells.values import Column, Sheet, kind_of, numbers
from mcident.io.cells.words import folded, unit_in_name
from mcident.io.exports import delimiter_of
from mcident.io.files import decode, encoding_of, read_bytes
from mcident.io.table.roles import label
from mcident.studies.settings import adjusted, in_units, setting_names


@dataclass(frozen=True)
class Entry:
    """`settings` are in SI. `cells` are the other columns, which go into the tables as they are."""

    sample: str = ""
    settings: Mapping[str, float] = field(default_factory=dict)
    cells: Mapping[str, Any] = field(default_factory=dict)


def _is_header(row: Sequence[Any]) -> bool:
    return any(folded(label(cell)) == "file" for cell in row)


def _rows(sheet: Any) -> list[Sequence[Any]]:
    if not isinstance(sheet, str | os.PathLike):
        records = sheet.to_dict("records") if hasattr(sheet, "to_dict") else list(sheet)
        names = list(dict.fromkeys(name for record in records for name in record))
        return [names, *([record.get(name) for name in names] for record in records)]
    content = read_bytes(sheet)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from mcident.io.table.workbooks import first_rows

        return first_rows(content, str(sheet))
    lines = decode(content, sheet, encoding_of(content, guess=True)).split("\n")
    headers = (line for line in lines if _is_header(split([line], delimiter_of(line))[0]))
    return list(split(lines, delimiter_of(next(headers, ""))))


def _table(sheet: Any, source: str) -> Sheet:
    """Below the first row that names a column `file`."""
    rows = _rows(sheet)
    top = next((i for i, row in enumerate(rows) if _is_header(row)), None)
    names = [] if top is None else [label(cell) for cell in rows[top]]
    named = [folded(name) for name in names if name]
    if top is None or len(set(named)) < len(named):
        raise InputError(f"{source}: a row must name each column once, and one of them 'file'")
    filled = [i for i in range(top + 1, len(rows)) if any(kind_of(c) != "gap" for c in rows[i])]
    for i in filled:
        if any(kind_of(cell) != "gap" for cell in rows[i][len(names) :]):
            raise InputError(f"{source}: row {i + 1}: has more cells than the header; correct it")
    columns = [
        Column(name, k + 1, [rows[i][k] if k < len(rows[i]) else None for i in filled])
        for k, name in enumerate(names)
        if name
    ]
    return Sheet(source, columns, np.array(filled) + 1, named=True)


def _text(cell: Any) -> str:
    return "" if kind_of(cell) == "gap" else label(cell)


def _values(table: Sheet, column: Column) -> list[float | str | None]:
    """A number where a cell holds one, None where it is empty, and else its text."""
    numeric = [cell if kind_of(cell) == "number" else "" for cell in column.cells]
    found = numbers(table, replace(column, cells=numeric), None).tolist()
    pairs = zip(found, column.cells, strict=True)
    return [_text(cell) or None if math.isnan(value) else value for value, cell in pairs]


def _bare(heading: str) -> str:
    return folded(heading).split("(")[0].split("[")[0].strip()


class SampleSheet:
    """Columns are `file`, `sample`, settings such as `temperature (degC)`, and any others."""

    def __init__(self, sheet: Any, experiment: Experiment) -> None:
        self._source = str(sheet) if isinstance(sheet, str | os.PathLike) else "the sample sheet"
        self._experiment = experiment
        self._settings = {folded(name): name for name in setting_names(experiment)}
        table = _table(sheet, self._source)
        columns = {folded(column.name): column for column in table.columns}
        files = columns.pop("file").cells
        samples = columns.pop("sample").cells if "sample" in columns else [None] * len(files)
        others = {column.name: _values(table, column) for column in columns.values()}
        self._headings = list(others)
        self._entries: dict[str, Entry] = {}
        self._used: set[str] = set()
        for i, number in enumerate(table.rows):
            place = f"{self._source}: row {number}"
            file = _text(files[i]).replace("\\", "/")
            if not file or file in self._entries:
                raise InputError(f"{place}: its file is missing, or listed twice; correct it")
            cells = {heading: values[i] for heading, values in others.items()}
            self._entries[file] = Entry(_text(samples[i]), self._set_by(cells, place), cells)

    def _set_by(self, cells: Mapping[str, Any], place: str) -> dict[str, float]:
        """In SI. A bare number has the unit of its heading."""
        settings = {}
        for heading, value in cells.items():
            if value is None or not (name := self._settings.get(_bare(heading))):
                continue
            unit = unit_in_name(normalize("NFKC", heading)) if isinstance(value, float) else ""
            try:
                (settings[name],) = in_units(self._experiment, name, [f"{value} {unit}"])
                adjusted(self._experiment, {name: settings[name]})
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
        return settings

    def entry_for(self, run: str) -> Entry | None:
        """A file may be listed by its path, by its name, or by that without its ending."""
        path = PurePath(run)
        tails = ["/".join(path.parts[i:]) for i in range(len(path.parts))]
        for key in (run, *tails, path.stem):
            if key in self._entries:
                self._used.add(key)
                return self._entries[key]
        return None

    def notices(self) -> list[Notice]:
        """Of rows that no run has asked for, and of headings that look like a setting's."""
        messages = []
        if unused := [file for file in self._entries if file not in self._used]:
            messages.append(
                f"{len(unused)} listed file(s) are not in the batch, such as {unused[0]}"
            )
        for heading in self._headings:
            close = difflib.get_close_matches(_bare(heading), self._settings, 1, 0.8)
            if close and _bare(heading) not in self._settings:
                meant = self._settings[close[0]]
                messages.append(f"the column '{heading}' sets nothing; did you mean '{meant}'?")
        return [Notice("sample-sheet", f"{self._source}: {message}") for message in messages]
