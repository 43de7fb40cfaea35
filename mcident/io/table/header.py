"""The names and units of a table's columns, from the rows above it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from mcident.io.cells.words import TIME_UNITS, is_time_name
from mcident.io.table.roles import Row, is_comment_row, label


class Header(NamedTuple):
    """`rows` counts the rows above the data that it takes."""

    names: list[str]
    units: list[str]
    rows: int


def _cells(row: Row, columns: Sequence[int], width: int, blanks: bool) -> list[str]:
    """Without a comment's mark, and in line with the data."""
    cells = [label(cell) for cell in row]
    if is_comment_row(row):
        cells[0] = cells[0].lstrip("#%/! ")
    if blanks and cells and not cells[0]:
        cells = cells[1:]
    one_short = len(cells) == width - 1 and columns[0] == 0 and len(columns) > 2
    if one_short and any(map(is_time_name, cells)):
        return ["index", *cells]  # R leaves its column of row names unnamed
    return cells


def _is_units(cells: Sequence[str], key: int) -> bool:
    bracketed = all(re.fullmatch(r"([(\[].*[)\]])?", cell) for cell in cells)
    unit = any(c.strip("()[] ").lower() in TIME_UNITS or re.search("h+:m", c) for c in cells)
    return bracketed or (unit and not is_time_name(cells[key] if key < len(cells) else "", True))


def find_header(above: Sequence[Row], columns: Sequence[int], width: int, blanks: bool) -> Header:
    """The header among the last three rows. `blanks` says that blanks separate the cells.

    It is names over a row of units, else a row that names the time, else the last row if that fits.
    """

    def fits(cells: Sequence[str]) -> bool:
        if blanks:
            return len(cells) == width
        filled = [i for i in columns if i < len(cells) and cells[i]]
        return len(filled) >= min(len(columns), max(2, len(columns) / 2))

    last = [_cells(row, columns, width, blanks) for row in above[-3:]]
    if len(last) > 1 and fits(last[-2]) and _is_units(last[-1], columns[0]):
        return Header(last[-2], last[-1], 2)
    for i in reversed(range(len(last))):
        if fits(last[i]) and any(map(is_time_name, last[i])):
            units = next((cells for cells in last[i + 1 :] if _is_units(cells, columns[0])), [])
            return Header(last[i], units, len(last) - i)
    if last and fits(last[-1]) and not (blanks and is_comment_row(above[-1])):
        return Header(last[-1], [], 1)
    return Header([], [], 0)
