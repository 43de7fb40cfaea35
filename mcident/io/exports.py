"""A file as the formats of instruments see it, and the parsing that they share."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mcident._types import Array
from mcident.errors import InputError, Notice
from mcident.experiment.settings import MAX_SAMPLES, DataOptions
from mcident.io.cells.text import split
from mcident.io.cells.values import Column, Sheet, decimal_evidence, numbers
from mcident.io.cells.words import TIME_UNITS, folded
from mcident.io.files import decode, encoding_of, plain_line_ends
from mcident.io.time_axis.axes import axis_seconds, is_volume
from mcident.io.unused import AXIS_OPTIONS, overridden_unit


@dataclass(frozen=True)
class File:
    source: str
    content: bytes
    options: DataOptions
    _axes: list[str] = field(default_factory=list)  # the unit of each that was read, or ""

    @cached_property
    def head(self) -> list[str]:
        """The first lines, if it is text at all."""
        start = self.content[:16_000]
        with suppress(LookupError):
            encoding = self.options.encoding or encoding_of(start, guess=False)
            return plain_line_ends(start.decode(encoding, "replace")).split("\n")[:200]
        return [""]

    @cached_property
    def _text(self) -> list[str]:
        """All lines; the last is empty if the file ends with a line's end."""
        encoding = self.options.encoding or encoding_of(self.content, guess=True)
        lines = decode(self.content, self.source, encoding).split("\n")
        if len(lines) > MAX_SAMPLES:
            raise InputError(f"{self.source}: the limit is {MAX_SAMPLES:,} rows; split the file")
        return lines

    @cached_property
    def lines(self) -> list[str]:
        return self._text if self._text[-1].strip() else self._text[:-1]

    def axis_seconds(self, stated: str, default: str = "s") -> float:
        """Return the seconds in one unit of an axis. `default` serves if no unit is `stated`."""
        self._axes.append(folded(stated))
        return axis_seconds(stated or default, self.options, self.source)

    @property
    def unused_axis_options(self) -> list[str]:
        """The options for an axis that none of the axes read so far has a use for."""
        used = {"flow_rate" if is_volume(unit) else "time_unit" for unit in self._axes}
        return [key for key in AXIS_OPTIONS if key not in used]

    @property
    def doubts(self) -> list[Notice]:
        """The warnings about what has been read so far."""
        asked = TIME_UNITS.get(folded(self.options.time_unit or ""))
        others = [unit for unit in self._axes if asked and TIME_UNITS.get(unit, asked) != asked]
        overridden = [overridden_unit(self.options, self.source, unit) for unit in others[:1]]
        return [*overridden, *self._cut_short()]

    def _cut_short(self) -> list[Notice]:
        """Warn if the last line has no end and is shorter than the one before it."""
        if "_text" not in vars(self) or len(self._text) < 2:  # a binary format
            return []
        before, last = (line.replace("-", "").strip() for line in self._text[-2:])
        if not 0 < len(last) < len(before):
            return []
        message = f"row {len(self._text)} has no end and is short, so the file may be cut there"
        return [Notice("cut-short", f"{self.source}: {message}")]

    def damaged(self, why: str, line: int | None = None) -> InputError:
        place = "" if line is None else f"row {line + 1}: "
        return InputError(
            f"{self.source}: {place}the file is cut short or damaged ({why}); export it again"
        )

    def number(self, text: str, what: str) -> float:
        """Return a positive number from a header, which may have either decimal mark."""
        with suppress(ValueError):
            if 0 < (value := float(text.strip().replace(",", "."))) < 1e100:
                return value
        raise self.damaged(f"{what} is '{text[:20]}'")

    def require_count(self, stated: str, found: int, what: str) -> None:
        if re.sub(r"[.,'\s]", "", stated) != str(found):
            raise self.damaged(f"{what} should have {stated[:20]} points, and has {found}")

    def columns(self, first: int, stop: int, delimiter: str, width: int) -> list[list[str]]:
        """Return the cells of these lines by column. Each line must have `width` of them."""
        rows = split(self.lines[first:stop], delimiter)
        while rows and not "".join(rows[-1]).strip():
            rows.pop()
        for i, row in enumerate(rows):
            if len(row) != width and (len(row) < width or "".join(row[width:]).strip()):
                raise self.damaged(f"{len(row)} cells where {width} are expected", first + i)
        return [[row[k] for row in rows] for k in range(width)]

    def numbers(
        self, columns: Mapping[str, Sequence[str]], first: int | Sequence[int], gaps: bool = False
    ) -> list[Array]:
        """Convert columns to numbers. `first` is the line of their first cell, or of each."""
        listed = [Column(name, i, cells) for i, (name, cells) in enumerate(columns.items(), 1)]
        lines = first + np.arange(len(listed[0].cells)) if isinstance(first, int) else first
        sheet = Sheet(self.source, listed, np.add(lines, 1), True)
        # Where marks are only ever followed by three digits, these instruments mean decimals.
        marks = set[str]().union(*(decimal_evidence(column.cells) for column in listed))
        comma = marks == {","} or (not marks and not any("." in cell for cell in listed[0].cells))
        mark = self.options.decimal or ("," if comma else ".")
        found = [numbers(sheet, column, mark, self.options.missing) for column in listed]
        if not gaps and (empty := np.flatnonzero(np.isnan(found[0]))).size:
            raise self.damaged("a cell is empty", int(lines[empty[0]]))
        return found


def delimiter_of(line: str) -> str:
    return next((mark for mark in "\t;," if mark in line), "\t")


def header_fields(lines: Iterable[str]) -> dict[str, list[str]]:
    """Lines of a key and its values."""
    rows = (split([line], delimiter_of(line))[0] for line in lines if line.strip())
    return {
        row[0].strip().rstrip(":").casefold(): [cell.strip() for cell in row[1:]] for row in rows
    }
