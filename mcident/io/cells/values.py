"""What a cell holds: a number, a clock reading, a gap or text."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from mcident._types import Array
from mcident.errors import InputError, Notice
from mcident.experiment.recording import ClockTime
from mcident.io.cells.words import TIME_UNITS

CellKind = Literal["number", "clock", "gap", "text"]

GAPS = {"", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "#nv", "null", "none", "-", "--", "---"}
GAPS |= {"#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]{{0,6}}\.?"
_DATE = (
    r"\d{1,4}[-./]\d\d?[-./]\d{1,4}"
    rf"|\d\d?[-./ ]{_MONTH}[-/ ]\d\d(?:\d\d)?"
    rf"|{_MONTH} \d\d?,? \d{{4}}"
)
CLOCK = re.compile(
    rf"(?:({_DATE})[T_ ,]+)?"
    r"(\d+):(\d\d?)(?::(\d\d?))?(?:([.,:])(\d+))?"
    r"\s*([ap]m)?\s*(Z|UTC|[-+]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
DURATION = re.compile(rf"([-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?)\s*({'|'.join(TIME_UNITS)})")
_SPACES = " '\u00a0\u202f\u2009\u2019"
_NUMBER = re.compile(
    rf"[-+\u2212]?(?:\d{{1,3}}(?:[.,{_SPACES}]\d{{3}})+|\d*)(?:[.,]\d*)?(?<=[\d.,])"
    r"(?:[eEdD][-+\u2212]?\d+)?"
)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_PLAIN = str.maketrans({"\u2212": "-", "d": "e", "D": "e", **dict.fromkeys(_SPACES)})


def kind_of(cell: Any) -> CellKind:
    """Classify a cell. A duration, such as "0.5 s", counts as a clock reading."""
    if isinstance(cell, str):
        text = cell.strip()
        if text.lower() in GAPS:
            return "gap"
        if _NUMBER.fullmatch(text) and text.strip("+-.,eEdD"):
            return "number"
        return "clock" if CLOCK.fullmatch(text) or DURATION.fullmatch(text) else "text"
    if isinstance(cell, dt.date | dt.time | dt.timedelta):
        return "clock"
    if cell is None or cell != cell:
        return "gap"
    return "number" if isinstance(cell, int | float) and not isinstance(cell, bool) else "text"


@dataclass
class Column:
    """`position` counts from 1 in the file. `unit` is the cell of a units row."""

    name: str
    position: int
    cells: Sequence[Any] | Array
    clock: bool = False
    unit: str = ""
    elapsed: bool = False  # its type says that it holds durations, which are given in seconds


@dataclass
class Sheet:
    """Columns of values of equal length, with the row in the file of each of their entries.

    `named` says whether there is a header. An event stands before the entry of its index.
    `texts` are the columns that hold words. `factors` are an instrument's multipliers, by entry.
    `series` holds the entries of each tag of a long table, once these are known. `origin` is the
    clock's reading at time 0, once the times have been read. `time_first` marks one run of a file
    of arrays, whose first column is its time unless a rate is stated.
    """

    source: str
    columns: list[Column]
    rows: Array
    named: bool
    row_word: str = "row"
    preamble: str = ""
    notes: list[str] = field(default_factory=list)
    events: list[tuple[int, str]] = field(default_factory=list)
    texts: list[Column] = field(default_factory=list)
    factors: Array | float = 1.0
    warnings: list[Notice] = field(default_factory=list)
    series: list[Array] = field(default_factory=list)
    origin: ClockTime | None = None
    time_first: bool = False

    def place(self, index: int, column: Column) -> str:
        return f"{self.source}: {self.row_word} {self.rows[index]}, '{column.name}'"


def decimal_evidence(cells: Sequence[Any] | Array) -> set[str]:
    """Return the marks that some cell can only be using as its decimal mark."""
    found = set()
    for cell in cells[:: max(1, len(cells) // 2000)]:
        if isinstance(cell, str) and kind_of(cell) == "number":
            text = cell.strip()
            mark = max(".,", key=text.rfind)
            if mark in text and not _GROUPED[mark].fullmatch(text):
                found.add(mark)
    return found


def _decimal_mark(sheet: Sheet, column: Column, text: str) -> str:
    evidence = decimal_evidence(column.cells) or set().union(
        *(decimal_evidence(other.cells) for other in sheet.columns)
    )
    if evidence == {","} and "." not in text or decimal_evidence(column.cells) == {","}:
        return ","
    if evidence == {"."} or ("," not in text and evidence != {","}):
        return "."
    raise InputError(
        f"{sheet.source}: in '{column.name}' it is unclear whether comma or point is the decimal "
        "mark; state it with --decimal or data.decimal"
    )


def _parser(mark: str, gaps: set[str]) -> Callable[[Any], float]:
    other = "." if mark == "," else ","

    def parse(cell: Any) -> float:
        kind = kind_of(cell)
        if kind == "gap" or str(cell).strip().lower() in gaps:
            return np.nan
        if kind != "number":
            raise ValueError
        if not isinstance(cell, str):
            return float(cell)
        text = cell.strip().translate(_PLAIN)
        if other in text and not _GROUPED[other].fullmatch(text.split(mark)[0]):
            raise ValueError
        return float(text.replace(other, "").replace(mark, "."))

    return parse


def _is_numeric(code: str | float) -> bool:
    pattern = r"[-+]?(inf|(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?)"
    return not isinstance(code, str) or bool(re.fullmatch(pattern, code.strip().lower()))


def _equals(values: Array, code: float) -> Array:
    """Return where the values are this code, which may have been stored in single precision."""
    with np.errstate(over="ignore"):
        single = float(np.float32(code))
    return np.asarray((values == code) | ((values == single) & (0 < abs(single) < np.inf)))


def with_gaps(rows: Sequence[Sequence[Any]], missing: Sequence[str | float]) -> Sequence[Any]:
    """Return the rows with "NaN" in place of each word that the user has declared a gap."""
    words = {str(code).strip().lower() for code in missing if not _is_numeric(code)} - GAPS
    if not words:
        return rows
    return [["NaN" if str(c).strip().lower() in words else c for c in row] for row in rows]


def numbers(
    sheet: Sheet, column: Column, decimal: str | None, missing: Sequence[str | float] = ()
) -> Array:
    """Return a column as floats, with NaN for its gaps."""
    cells = column.cells
    if isinstance(cells, np.ndarray):
        values = cells.astype(float)
    else:
        texts = [cell for cell in cells if isinstance(cell, str)]
        text = "\n".join(texts)
        mark = decimal or (_decimal_mark(sheet, column, text) if texts else ".")
        try:
            if 0 < len(texts) < len(cells) or "_" in text or (mark == "," and "." in text):
                raise ValueError
            plain = text.replace(mark, ".").split("\n") if texts else cells
            values = np.array([cell if cell != "" else np.nan for cell in plain], dtype=float)
            values = values.reshape(len(cells))
        except (ValueError, TypeError):
            values = _one_by_one(sheet, column, _parser(mark, {str(m).lower() for m in missing}))
    for code in filter(_is_numeric, missing):
        values[_equals(values, float(str(code).replace(",", ".")))] = np.nan
    if (huge := np.flatnonzero(np.isinf(values))).size:
        raise InputError(
            f"{sheet.place(huge[0], column)}: {values[huge[0]]:g} is no usable reading; if it "
            f"marks a gap, say so with --missing {values[huge[0]]:g}"
        )
    return values


def _one_by_one(sheet: Sheet, column: Column, parse: Callable[[Any], float]) -> Array:
    values = np.empty(len(column.cells))
    for i, cell in enumerate(column.cells):
        try:
            values[i] = parse(cell)
        except ValueError:
            raise InputError(
                f"{sheet.place(i, column)}: '{str(cell).strip()[:40]}' is not a number; correct "
                "it, or declare it a gap with --missing or data.missing"
            ) from None
    return values
