"""Long tables, in which one or more columns of tags say which signal each row belongs to.

A column of words holds tags if its heading says so, or if the user asks for one of its words as a
signal. Under any other heading the content decides. Either time rises only within the rows of each
tag, or the tags take turns and the readings jump whenever the tag changes. A column of remarks or
states brings about neither.
"""

import itertools
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mcident._types import Array
from mcident.errors import Notice
from mcident.io.cells.values import Column, Sheet, kind_of
from mcident.io.cells.words import folded, words_of
from mcident.io.table.roles import label

_TAG_WORDS = {"tag", "tagname", "channel", "sensor", "signal", "variable", "series", "parameter"}
_SOURCE_WORDS = {"point", "ch", "device", "probe", "item", "source", "address", "kanal"}
_NAME_WORDS = {"name", "id", "no", "index", "number"}
_REMARK_WORDS = {"status", "state", "quality", "flag", "comment", "note", "unit", "units", "event"}
_VALUE_WORDS = {"value", "val", "wert", "messwert", "valeur", "valor"}
_MOST_CANDIDATES = 6
_MOST_TAG_COLUMNS = 3
# In one noisy signal, the step from the row before is about as large as that from any recent row.
_JUMP = 3.0


class Tags(NamedTuple):
    """The columns of tags, and the indices of each tag's rows, in the order of the file."""

    columns: list[Column]
    rows: dict[str, Array]


def tag_of(cell: Any) -> str:
    """Return a cell as a tag. Unlike in a heading, a long number keeps all its digits."""
    return f"{cell:.15g}" if isinstance(cell, float) else unicodedata.normalize("NFC", label(cell))


def is_headed_as_tags(column: Column) -> bool:
    """Return whether the heading is like "TagName" or "Channel ID"."""
    words = set(words_of(column.name))
    return bool(words & _TAG_WORDS) and words <= _TAG_WORDS | _NAME_WORDS


def is_headed_as_values(column: Column) -> bool:
    """Return whether the heading is like "Value", which does not say what was measured."""
    return "value" in column.name.casefold() or bool(_VALUE_WORDS & set(words_of(column.name)))


def is_headed_as_remarks(column: Column) -> bool:
    """Return whether the heading is like "Status" or "Unit"."""
    return bool(_REMARK_WORDS & set(words_of(column.name)))


def may_number_tags(column: Column) -> bool:
    """Return whether a column of numbers is headed as if they stood for tags."""
    words = set(words_of(column.name))
    sources = _TAG_WORDS | _SOURCE_WORDS | {"id"}
    return bool(words & sources) and words <= sources | _NAME_WORDS


def value_columns_among(columns: Sequence[Column]) -> list[Column]:
    """Beside a column that is called the value, others hold such things as its quality."""
    return [column for column in columns if is_headed_as_values(column)] or list(columns)


def _tags(columns: Sequence[Column], length: int) -> Tags:
    rows: dict[str, list[int]] = {}
    labels = []
    for column in columns:
        known = {cell: tag_of(cell) for cell in set(column.cells)}
        labels.append([known.get(cell, "") for cell in column.cells])
    for i, parts in enumerate(zip(*labels, strict=True) if labels else [()] * length):
        rows.setdefault(" ".join(parts).strip() or "no tag", []).append(i)
    return Tags(list(columns), {tag: np.array(own) for tag, own in rows.items()})


def _holds_numbers(column: Column) -> bool:
    """Numbers need stronger evidence than words, since a signal's readings also repeat."""
    return kind_of(column.cells[0]) == "number" or isinstance(column.cells, np.ndarray)


def _repeats(column: Column) -> bool:
    return 1 < len(set(column.cells)) <= len(column.cells) // 2


def _disorder(tags: Tags, time: Array) -> tuple[int, int]:
    """Count the steps within a tag at which time runs backwards, and those at which it stays."""
    times = (time[own] for own in tags.rows.values())
    steps = np.concatenate([np.diff(own[np.isfinite(own)]) for own in times])
    return int(np.sum(steps < 0)), int(np.sum(steps == 0))


def _that_order_time(tags: Tags, candidates: Sequence[Column], time: Array) -> Tags:
    """Add the fewest columns with which time rises within each tag."""
    backwards, repeated = _disorder(tags, time)
    if not backwards and repeated < len(time) / 10:
        return tags
    found = tags
    for count in range(1, _MOST_TAG_COLUMNS + 1):
        for added in itertools.combinations(candidates, count):
            finer = _tags([*tags.columns, *added], len(time))
            if len(finer.rows) > len(time) / 3:
                continue
            still_backwards, still_repeated = _disorder(finer, time)
            numbers = any(map(_holds_numbers, added))
            if not still_backwards and still_repeated <= (0 if numbers else repeated / 10):
                return finer
            # Under a coarse clock times repeat within a tag too, but they never run backwards.
            remarks = any(map(is_headed_as_remarks, added))
            if backwards and not (still_backwards or remarks or numbers) and found is tags:
                found = finer
    return found


def _previous_rows(tags: Tags, length: int) -> Array:
    """Return for each row the last one before it with the same tag, or the row itself."""
    previous = np.arange(length)
    for own in tags.rows.values():
        previous[own[1:]] = own[:-1]
    return previous


def _is_further_tag(tags: Tags, finer: Tags, values: Array, unnamed: bool) -> bool:
    """Return whether the finer tags separate signals that `tags` leave mixed.

    `unnamed` says that the heading of the values does not name a signal.
    """
    mixed = _previous_rows(tags, len(values))
    own = _previous_rows(finer, len(values))
    changed = (mixed != own) & (own != np.arange(len(values)))
    if changed.sum() < 2 * len(finer.rows):
        return False
    counts = [len(rows) for rows in finer.rows.values()]
    strictly_in_turn = changed.sum() >= len(values) - len(counts) and np.ptp(counts) <= 1
    if _holds_numbers(finer.columns[-1]) and not strictly_in_turn:
        return False
    jumps = np.nansum(np.abs(values - values[mixed])[changed])
    if jumps <= _JUMP * np.nansum(np.abs(values - values[own])[changed]):
        return bool(unnamed and strictly_in_turn)
    # A valve's state also goes with jumps of a signal, but each state lasts for many rows.
    lasting = sum(np.mean(mixed[rows] == own[rows]) > 0.5 for rows in finer.rows.values())
    return bool(unnamed or strictly_in_turn or lasting == 0)


def _stated(sheet: Sheet, asked: Sequence[str | int]) -> Tags:
    """Return the tags that their heading, or the user's choice of signals, shows to be such."""
    wanted = {folded(str(key)) for key in asked} - {folded(c.name) for c in sheet.columns}
    tags = _tags([], len(sheet.rows))
    for column in filter(_repeats, sheet.texts):
        named = any(folded(tag_of(cell)) in wanted for cell in set(column.cells))
        if named or is_headed_as_tags(column):
            finer = _tags([*tags.columns, column], len(sheet.rows))
            tags = finer if len(finer.rows) > len(tags.rows) else tags
    return tags


def _holds(tags: Tags, column: Column) -> bool:
    return any(column is other for other in tags.columns)


def _that_separate_signals(
    tags: Tags, candidates: Sequence[Column], signals: Sequence[tuple[Column, Array]]
) -> Tags:
    """Add each column with which the readings stop jumping from one signal to another."""
    for column in candidates:
        others = [pair for pair in signals if pair[0] is not column and not _holds(tags, pair[0])]
        if _holds(tags, column) or not others:
            continue
        measured, values = max(others, key=lambda pair: is_headed_as_values(pair[0]))
        finer = _tags([*tags.columns, column], len(values))
        if _is_further_tag(tags, finer, values, is_headed_as_values(measured)):
            return _that_separate_signals(finer, candidates, signals)
    return tags


def find_tags(
    sheet: Sheet, time: Array, signals: Sequence[tuple[Column, Array]], asked: Sequence[str | int]
) -> Tags | None:
    """Return the tags of a long table, or None for an ordinary one.

    `signals` are the columns of numbers beside the time, with their values. `asked` holds the
    signals that the user chose.
    """
    numbered = [column for column, _ in signals if may_number_tags(column) and len(signals) > 1]
    candidates = sorted(filter(_repeats, [*sheet.texts, *numbered]), key=is_headed_as_remarks)
    if not candidates:
        return None
    tags = _stated(sheet, asked)
    candidates = [column for column in candidates if not _holds(tags, column)][:_MOST_CANDIDATES]
    tags = _that_order_time(tags, candidates, time)
    filled = [column for column in candidates if all(map(tag_of, set(column.cells)))]
    filled = [column for column in filled if not is_headed_as_remarks(column)]
    tags = _that_separate_signals(tags, filled, signals)
    if tags.columns:
        return _tags(sorted(tags.columns, key=lambda column: column.position), len(time))
    if any(is_headed_as_values(column) for column, _ in signals):
        for column in itertools.filterfalse(_holds_numbers, filled):
            if len(words := list(_tags([column], len(time)).rows)) > 1:
                sheet.warnings.append(doubt_of_tags(sheet.source, column, words))
    return None


def doubt_of_tags(source: str, column: Column, tags: Sequence[str]) -> Notice:
    """Return the warning that rows were read as one signal although their words differ."""
    return Notice(
        "tags-in-doubt",
        f"{source}: the rows with '{tags[0]}' and '{tags[1]}' in '{column.name}' are read as one "
        "signal. If these are tags, choose one with --column or data.columns",
    )
