"""A sample sheet: a row for each file, with its sample's name and the parameters that it sets."""

import difflib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

from mcident.errors import InputError, Notice
from mcident.experiment.experiment import Experiment
from mcident.io.cells.text import split
from mcident.io.cells.values import kind_of
from mcident.io.cells.words import unit_in_name
from mcident.io.exports import delimiter_of
from mcident.io.files import decode, encoding_of, read_bytes
from mcident.io.table.roles import label
from mcident.studies.settings import in_units, setting_names


@dataclass(frozen=True)
class Entry:
    """`settings` are in SI. `cells` are the other columns, which go into the tables as they are."""

    sample: str = ""
    settings: Mapping[str, float] = field(default_factory=dict)
    cells: Mapping[str, Any] = field(default_factory=dict)


def _rows(sheet: Any) -> list[Sequence[Any]]:
    """With the header first."""
    if not isinstance(sheet, str | os.PathLike):
        records = sheet.to_dict("records") if hasattr(sheet, "to_dict") else list(sheet)
        names = list(dict.fromkeys(name for record in records for name in record))
        return [names, *([record.get(name) for name in names] for record in records)]
    content = read_bytes(sheet)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from mcident.io.table.workbooks import first_rows

        return first_rows(content, str(sheet))
    lines = decode(content, sheet, encoding_of(content, guess=True)).split("\n")
    return list(split(lines, delimiter_of(lines[0])))


def _plain(cell: Any) -> Any:
    """A number if it is one, with either decimal mark; None if it is empty; else its text."""
    if kind_of(cell) == "gap":
        return None
    try:
        return float(cell.replace(",", ".") if isinstance(cell, str) else cell)
    except (ValueError, TypeError):
        return label(cell)


def _bare(heading: str) -> str:
    return heading.split("(")[0].split("[")[0].strip()


class SampleSheet:
    """Columns are `file`, `sample`, settings such as `temperature (degC)`, and any others."""

    def __init__(self, sheet: Any, experiment: Experiment) -> None:
        self._source = str(sheet) if isinstance(sheet, str | os.PathLike) else "the sample sheet"
        self._experiment = experiment
        self._settings = setting_names(experiment)
        header, *rows = _rows(sheet) or [[]]
        names = [label(cell) for cell in header]
        self._names = [n.casefold() if n.casefold() in ("file", "sample") else n for n in names]
        if "file" not in self._names or len(set(filter(None, names))) < sum(map(bool, names)):
            raise InputError(
                f"{self._source}: row 1 must name each column once, and one of them 'file'"
            )
        self._entries: dict[str, Entry] = {}
        self._used: set[str] = set()
        for number, row in enumerate(rows, 2):
            if any(kind_of(cell) != "gap" for cell in row):
                self._add(row, f"{self._source}: row {number}")

    def _add(self, row: Sequence[Any], place: str) -> None:
        if any(kind_of(cell) != "gap" for cell in row[len(self._names) :]):
            raise InputError(f"{place}: has more cells than the header; correct it")
        padded = [*row, *[None] * len(self._names)]
        cells = {name: cell for name, cell in zip(self._names, padded, strict=False) if name}
        file = label(cells.pop("file")).replace("\\", "/")
        if not file or file in self._entries:
            raise InputError(f"{place}: its file is missing, or listed twice; correct it")
        sample = cells.pop("sample", None)
        values = {name: _plain(cell) for name, cell in cells.items()}
        settings = {}
        for heading, value in values.items():
            if value is not None and (name := _bare(heading)) in self._settings:
                unit = unit_in_name(heading) if isinstance(value, float) else ""
                try:
                    (settings[name],) = in_units(self._experiment, name, [f"{value} {unit}"])
                except InputError as error:
                    raise InputError(f"{place}: {error}") from None
        self._entries[file] = Entry(
            "" if _plain(sample) is None else label(sample), settings, values
        )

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
        folded = {name.casefold(): name for name in self._settings}
        for name in map(_bare, self._names):
            close = difflib.get_close_matches(name.casefold(), folded, 1, 0.8)
            if close and name not in self._settings:
                messages.append(
                    f"the column '{name}' sets nothing; to set it, call it '{folded[close[0]]}'"
                )
        return [Notice("sample-sheet", f"{self._source}: {message}") for message in messages]
