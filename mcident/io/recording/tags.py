"""Long tables, in which a column of tags says which signal each row belongs to."""

import numpy as np

from mcident._types import Array
from mcident.io.cells.values import Column, Sheet
from mcident.io.cells.words import words_of
from mcident.io.table.roles import label

_TAG_WORDS = {"tag", "tagname", "channel", "sensor", "signal", "variable", "series", "parameter"}
_MOST_TAGS = 1000


def _says_tag(column: Column) -> bool:
    words = set(words_of(column.name))
    return bool(words & _TAG_WORDS) and words <= _TAG_WORDS | {"name", "id", "no", "index"}


def _rows_by_tag(column: Column) -> dict[str, Array]:
    """Empty unless a few tags repeat."""
    if not 1 < len(set(column.cells)) <= min(_MOST_TAGS, len(column.cells) // 3):
        return {}
    tags = np.array([label(cell) for cell in column.cells])
    return {tag: np.flatnonzero(tags == tag) for tag in dict.fromkeys(tags.tolist())}


def _rises(time: Array) -> bool:
    return bool(np.all(np.diff(time[np.isfinite(time)]) > 0))


def tagged_rows(sheet: Sheet, time: Array) -> tuple[Column, dict[str, Array]] | None:
    """The column of tags and the indices of each tag's rows; None in an ordinary table.

    A column of words that is headed like "TagName" holds tags. Another does if time rises only
    within the rows of each tag, which a column of remarks or states does not bring about.
    """
    named = [column for column in sheet.texts if _says_tag(column)]
    for column in named:
        if rows := _rows_by_tag(column):
            return column, rows
    if _rises(time):
        return None
    for column in [*sheet.texts, *filter(_says_tag, sheet.columns)]:
        rows = _rows_by_tag(column)
        if rows and all(_rises(time[own]) for own in rows.values()):
            return column, rows
    return None
