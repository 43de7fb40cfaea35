"""Finding the table among a file's rows: its header, units row, body and trailer."""

import bisect
import re
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from mcident.errors import InputError
from mcident.experiment.settings import MAX_SAMPLES, DataOptions
from mcident.io.cells import Column, Sheet, kind_of
from mcident.io.text import is_comment
from mcident.io.time_units import TIME_UNITS, is_time_name

Row = Sequence[Any]

_VALUES = ("number", "clock")
_MAX_METADATA_ROWS = 5


class NoTable(InputError):
    """The rows hold no numbers at all."""


def _label(cell: Any) -> str:
    text = f"{cell:g}" if isinstance(cell, float) else "" if cell is None else str(cell)
    return " ".join(text.split())


def _comment(row: Row) -> bool:
    return bool(row) and isinstance(row[0], str) and is_comment(row[0])


def _count_values(row: Row) -> int:
    return sum(kind_of(cell) in _VALUES for cell in row)


def _runs_are_rows(rows: Sequence[Row]) -> bool:
    if len(rows) > 2000 and max(map(len, rows)) < len(rows):
        return False
    counts = [count for row in rows if (count := _count_values(row))]
    return bool(counts) and max(counts) >= max(8, 2 * len(counts))


def _value_columns(rows: Sequence[Row]) -> dict[int, bool]:
    """The columns that mostly hold values, and whether these are clock readings."""
    sample = [
        [kind_of(c) for c in row] for row in rows[:: max(1, len(rows) // 500)] if not _comment(row)
    ]
    sample = [kinds for kinds in sample if "number" in kinds or "clock" in kinds]
    sample = sample[len(sample) // 4 :] + sample[: len(sample) // 4] * (len(sample) > 100)
    found = {}
    for index, kinds in enumerate(zip_longest(*sample)):
        values = kinds.count("number") + kinds.count("clock")
        if values > kinds.count("text"):
            found[index] = kinds.count("clock") > kinds.count("number")
    return found


def _roles(rows: Sequence[Row], columns: Sequence[int]) -> list[str]:
    """For each row: d for data, t for text, c for a comment, g for gaps only, b for blank."""
    key = columns[0]
    roles = []
    for row in rows:
        cell = row[key] if len(row) > key else ""
        if key == 0 or not _comment(row):
            try:
                if float(cell.replace(",", ".") if type(cell) is str else cell) > -np.inf:
                    roles.append("d")
                    continue
            except (ValueError, TypeError):
                pass
        kind = kind_of(cell)
        if _comment(row):
            roles.append("c")
        elif kind != "gap":
            roles.append("d" if kind in _VALUES else "t")
        else:
            kinds = {kind_of(row[i]) for i in columns if i < len(row)}
            if "text" in kinds or (kinds <= {"gap"} and any(kind_of(c) == "text" for c in row)):
                roles.append("t")
            else:
                roles.append("d" if kinds - {"gap"} else "g" if len(row) > 1 or cell else "b")
    return roles


def _all_text(row: Row, columns: Sequence[int]) -> bool:
    return all(i < len(row) and kind_of(row[i]) == "text" for i in columns)


def _mark_events(rows: Sequence[Row], roles: str, columns: Sequence[int]) -> str:
    """A lone remark between rows of data, such as "pulse", gets the role e."""
    first = roles.index("d")
    last = roles.rindex("d")
    marked = list(roles) if len(columns) > 1 and "t" in roles[first:last] else []
    for found in re.compile("t").finditer(roles, first, last) if marked else ():
        cells = [label for label in map(_label, rows[found.start()]) if label]
        i = found.start()
        # Words may have been split at blanks. A number among them may be a damaged row's.
        remark = len(cells) == 1 or (len(cells) != len(columns) and not _count_values(rows[i]))
        if remark and re.match(r"[^\W\d]", cells[0]) and "d" * 3 in roles[max(first, i - 8) : i]:
            marked[i] = "e"
    return "".join(marked) or roles


def _body(rows: Sequence[Row], roles: str, columns: Sequence[int], where: Any) -> tuple[int, int]:
    """The first and one past the last row of data."""
    first = roles.index("d")
    last = roles.rindex("d")
    while last > first and any(
        i < len(rows[last]) and kind_of(rows[last][i]) == "text" for i in columns
    ):
        last = roles.rindex("d", 0, last)
    while (text := roles.find("t", first, last)) >= 0:
        following = roles.index("d", text)
        headed = any(_all_text(row, columns) for row in rows[text:following])
        few = roles.count("d", 0, text) <= min(_MAX_METADATA_ROWS, roles.count("d", text) / 4)
        if not (few and (headed or _count_values(rows[first]) < len(columns))):
            shown = " ".join(filter(None, map(_label, rows[text])))[:50]
            raise InputError(
                f"{where(text)}: '{shown}' stands among the data; correct it, or choose the rows "
                "to read with --rows or data.rows"
            )
        first = following
    return first, last + 1


def _uncommented(row: Row) -> list[str]:
    cells = [_label(cell) for cell in row]
    if _comment(row) and cells[0] not in ("#", "%") or cells[:1] in (["#"], ["%"]):
        cells[0] = cells[0].lstrip("#%/! ")
    return cells


def _is_units(cells: Sequence[str], key: int) -> bool:
    bracketed = all(re.fullmatch(r"([(\[].*[)\]])?", cell) for cell in cells)
    unit = any(c.strip("()[] ").lower() in TIME_UNITS or re.search("h+:m", c) for c in cells)
    return bracketed or (unit and not is_time_name(cells[key] if key < len(cells) else "", True))


def find_header(
    above: Sequence[Row], columns: Sequence[int], width: int, blanks: bool
) -> tuple[list[str], list[str], int]:
    """The names, the units, and how many of the rows above the data they took."""
    candidates = []
    for row in above[-3:]:
        cells = _uncommented(row)
        cells = cells[1:] if blanks and cells and not cells[0] else cells
        if (
            len(cells) == width - 1
            and columns[0] == 0
            and any(map(is_time_name, cells))
            and len(columns) > 2
        ):
            cells = ["index", *cells]  # R leaves its column of row names unnamed
        filled = sum(i < len(cells) and bool(cells[i]) for i in columns)
        fits = (
            len(cells) == width if blanks else filled >= min(len(columns), max(2, len(columns) / 2))
        )
        candidates.append((cells, fits))
    if len(candidates) > 1 and candidates[-2][1] and _is_units(candidates[-1][0], columns[0]):
        return candidates[-2][0], candidates[-1][0], 2
    for taken, (cells, fits) in enumerate(reversed(candidates), 1):
        if fits and any(map(is_time_name, cells)):
            between = candidates[len(candidates) - taken + 1 :]
            units = next((c for c, _ in between if _is_units(c, columns[0])), [])
            return cells, units, taken
    if candidates and candidates[-1][1] and not (blanks and _comment(above[-1])):
        return candidates[-1][0], [], 1
    return [], [], 0


def find_table(
    rows: Sequence[Row], options: DataOptions, source: str, blanks: bool = False
) -> Sheet:
    """The table in these rows. `blanks` says that blanks separate the cells."""
    if len(rows) > MAX_SAMPLES:
        raise InputError(f"{source}: the limit is {MAX_SAMPLES:,} rows; split the file")
    low, high = options.rows or (1, len(rows))
    across = options.layout == "rows" or (not options.layout and _runs_are_rows(rows))
    word = "row"
    notes = []
    if across:
        kept = [row for row in rows[low - 1 : high] if _count_values(row) > 1 and not _comment(row)]
        rows = list(zip_longest(*kept, fillvalue=""))
        word = "column"
        notes = ["one run in each row"]
        low = 1
        high = len(rows)
        blanks = False
    kinds = _value_columns(rows[low - 1 : high])
    columns = list(kinds)
    roles = "".join(_roles(rows[:high], columns)) if columns else ""
    chosen = "b" * (low - 1) + roles[low - 1 :]
    if "d" not in chosen:
        raise NoTable(
            f"{source}: no table of numbers found; check the file, or state --delimiter or --rows"
        )

    chosen = _mark_events(rows, chosen, columns)
    first, stop = _body(rows, chosen, columns, lambda i: f"{source}: {word} {i + 1}")
    # Where time comes from a rate, an empty row is a missing sample and holds its place.
    lone = len(columns) == 1 and "dd" in roles
    keep = "d" + ("g" + "b" * lone if options.rate else "")
    index = [i for i in range(first, stop) if roles[i] in keep]
    body = [rows[i] for i in index]
    lengths = np.fromiter(map(len, body), int, len(body))
    width = int(np.bincount(lengths).argmax())
    top = roles.rfind("t", 0, first) + 1 if "d" in roles[:first] and low > 1 else first
    above = [rows[i] for i in range(top) if roles[i] in "tc"]
    names, units, taken = find_header(above, columns, width, blanks)
    if taken > 1 and low == 1 and not _comment(last := above[-1]) and _count_values(last):
        place = f"{source}: {word} {roles.rindex('t', 0, top) + 1}"
        raise InputError(
            f"{place}: '{_label(last[columns[0]])[:40]}' is not a number; correct it, or skip "
            "it with --rows"
        )
    _check_widths(
        body,
        lengths,
        max(width, len(names)),
        len(names),
        blanks,
        lambda i: f"{source}: {word} {index[i] + 1}",
    )
    found = []
    for i, clock in kinds.items():
        cells = [row[i] if i < len(row) else "" for row in body]
        name, unit = (labels[i] if i < len(labels) else "" for labels in (names, units))
        found.append(Column(name or f"column {i + 1}", i + 1, cells, clock, unit))
    notes.append(
        f"data in {word}s {first + 1} to {stop}, {'with' if names else 'without'} a header"
    )
    if skipped := len(above) - taken:
        notes.append(f"{skipped} line(s) of text above the table left out")
    if skipped := sum(role in "dt" for role in roles[stop:]):
        notes.append(f"{skipped} line(s) below the table left out")
    preamble = "\n".join(" ".join(map(_label, row)) for row in above[: len(above) - taken][-100:])
    remarks = [m.start() for m in re.compile("e").finditer(chosen, first, stop)]
    events = [
        (bisect.bisect(index, i), " ".join(filter(None, map(_label, rows[i])))) for i in remarks
    ]
    return Sheet(source, found, np.array(index) + 1, bool(names), word, preamble, notes, events)


def _check_widths(
    body: Sequence[Row], lengths: Any, width: int, named: int, blanks: bool, where: Any
) -> None:
    """A row with too many cells, or too few between blanks, has its values in the wrong columns."""
    limit = named if named > 1 and not blanks else width
    for i in np.flatnonzero(
        (lengths > limit) | (blanks and width > 2) & (lengths > 0) & (lengths < width)
    ):
        row = body[int(i)]
        if len(row) < width or (isinstance(row[0], str) and _count_values(row[limit:])):
            raise InputError(
                f"{where(i)}: {len(row)} cells where {limit} are expected, so it is unclear which "
                "is which; correct the row, or state --delimiter and --decimal"
            )
