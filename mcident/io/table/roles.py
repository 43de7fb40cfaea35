"""What each row of a file is, and which of the rows are the table's body."""

import re
from collections.abc import Callable, Sequence
from enum import IntEnum
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from mcident._types import Array
from mcident.errors import InputError
from mcident.io.cells.text import is_comment
from mcident.io.cells.values import kind_of

Row = Sequence[Any]

_VALUES = ("number", "clock")
_SAMPLED_ROWS = 500
_METADATA_ROWS = 5  # more rows than these, if shaped like the data, may be an earlier run
_SMALL_TABLES = 0.25  # of the body, up to which other tables are left out without asking


class Role(IntEnum):
    BLANK = 0
    DATA = 1
    TEXT = 2
    COMMENT = 3
    GAPS = 4  # cells, but all of them empty
    EVENT = 5  # a lone remark between rows of data, such as "pulse"


class Body(NamedTuple):
    """The first row of data, one past the last, and the first row below any other table."""

    first: int
    stop: int
    top: int


def label(cell: Any) -> str:
    """A cell as one line of text."""
    if cell is None:
        return ""
    return " ".join((f"{cell:g}" if isinstance(cell, float) else str(cell)).split())


def words_in(row: Row) -> str:
    return " ".join(filter(None, map(label, row)))


def is_comment_row(row: Row) -> bool:
    return bool(row) and isinstance(row[0], str) and is_comment(row[0])


def count_values(row: Row) -> int:
    return sum(kind_of(cell) in _VALUES for cell in row)


def value_columns(rows: Sequence[Row]) -> dict[int, bool]:
    """The indices of the columns that mostly hold values, and whether these are clock readings."""
    sampled = rows[:: max(1, len(rows) // _SAMPLED_ROWS)]
    sample = [[kind_of(cell) for cell in row] for row in sampled if not is_comment_row(row)]
    sample = [kinds for kinds in sample if "number" in kinds or "clock" in kinds]
    if len(sample) <= 100:  # in a short file, numbers above the table could outvote it
        sample = sample[len(sample) // 4 :]
    found = {}
    for index, kinds in enumerate(zip_longest(*sample)):
        if kinds.count("number") + kinds.count("clock") > kinds.count("text"):
            found[index] = kinds.count("clock") > kinds.count("number")
    return found


def _is_plain_number(cell: Any) -> bool:
    """The quick test, which settles nearly all rows."""
    try:
        return float(cell.replace(",", ".") if type(cell) is str else cell) > -np.inf
    except (ValueError, TypeError):
        return False


def _role(row: Row, columns: Sequence[int]) -> Role:
    """By the first column of values, and by the others where that one is empty."""
    key = columns[0]
    cell = row[key] if len(row) > key else ""
    if key == 0 and _is_plain_number(cell):
        return Role.DATA
    if is_comment_row(row):
        return Role.COMMENT
    if _is_plain_number(cell) or kind_of(cell) in _VALUES:
        return Role.DATA
    kinds = {kind_of(row[i]) for i in columns if i < len(row)}
    if "text" in kinds:
        return Role.TEXT
    if kinds - {"gap"}:
        return Role.DATA
    if any(kind_of(other) == "text" for other in row):
        return Role.TEXT
    return Role.GAPS if len(row) > 1 or cell else Role.BLANK


def roles_of(rows: Sequence[Row], columns: Sequence[int]) -> Array:
    """A `Role` for each row, given the columns of values."""
    return np.fromiter((_role(row, columns) for row in rows), np.int8, len(rows))


def is_remark(row: Row, values: int, width: int) -> bool:
    """Return whether a row is a note such as "pump 2 on", whose words may be split into cells.

    A row of data has `width` cells, of which `values` hold values.
    """
    cells = [text for text in map(label, row) if text]
    if not cells or not re.match(r"[^\W\d]", cells[0]):
        return False
    if numbers := count_values(row):  # then it may be a damaged row of data
        return len(row) != width and 2 * numbers < len(cells)
    return len(cells) == 1 or len(cells) != values


def with_events(rows: Sequence[Row], roles: Array, columns: Sequence[int]) -> Array:
    """The roles, with EVENT for each remark that follows a few rows of data."""
    marked = roles.copy()
    if len(columns) == 1:  # there a word cannot be told from a garbled reading
        return marked
    data = np.flatnonzero(roles == Role.DATA)
    for i in data[0] + np.flatnonzero(roles[data[0] : data[-1]] == Role.TEXT):
        after_data = np.sum(roles[max(data[0], i - 8) : i] == Role.DATA) >= 3
        if after_data and is_remark(rows[i], len(columns), len(rows[data[0]])):
            marked[i] = Role.EVENT
    return marked


def _has_text(row: Row, columns: Sequence[int]) -> bool:
    return any(i < len(row) and kind_of(row[i]) == "text" for i in columns)


def _is_heading(row: Row, width: int) -> bool:
    return not count_values(row) and sum(kind_of(cell) == "text" for cell in row) >= width


def _shape(rows: Sequence[Row], block: Array) -> int:
    """The usual number of values in these rows."""
    return int(np.median([count_values(rows[i]) for i in block[:: len(block) // 20 + 1]]))


def find_body(
    rows: Sequence[Row], roles: Array, columns: Sequence[int], place: Callable[[int], str]
) -> Body:
    """The longest block of data that no text interrupts.

    Any other block must be a small table of another kind. Else the text between them is an error.
    """
    data = np.flatnonzero(roles == Role.DATA)
    while len(data) > 1 and _has_text(rows[data[-1]], columns):  # a trailer, such as a sum
        data = data[:-1]
    texts = np.flatnonzero(roles == Role.TEXT)
    blocks = np.split(data, np.flatnonzero(np.diff(np.searchsorted(texts, data))) + 1)
    main = max(range(len(blocks)), key=lambda i: len(blocks[i]))
    body = blocks[main]
    shape = _shape(rows, body)
    small = len(data) - len(body) <= _SMALL_TABLES * len(body)
    for i in range(len(blocks) - 1):
        between = texts[(texts > blocks[i][-1]) & (texts < blocks[i + 1][0])]
        other = blocks[i] if i < main else blocks[i + 1]
        reshaped = _shape(rows, other) != shape
        headed = any(_is_heading(rows[k], shape) for k in between)
        if i < main:
            foreign = reshaped or (headed and len(other) <= _METADATA_ROWS)
        else:
            foreign = reshaped and headed
        if not (small and foreign):
            raise InputError(
                f"{place(between[0])}: '{words_in(rows[between[0]])[:50]}' stands among the data; "
                "correct it, or choose the rows to read with --rows or data.rows"
            )
    return Body(int(body[0]), int(body[-1]) + 1, int(blocks[main - 1][-1]) + 1 if main else 0)
