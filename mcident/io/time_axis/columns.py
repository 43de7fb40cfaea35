"""Which of a table's columns hold time, and which only number the rows."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Protocol, TypeVar

import numpy as np

from mcident.errors import InputError
from mcident.experiment.settings import DataOptions
from mcident.io.cells.values import DURATION, Column, Sheet, numbers
from mcident.io.cells.words import TIME_UNITS, folded, is_numbered_time, is_time_name, words_of

NO_TIME = "name it with --time or data.time, or state the sampling rate with --rate or data.rate"

_COUNTERS = {"index", "sample", "samples", "n", "no", "nr", "row", "point", "frame", "id", "scan"}


class _HasName(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def position(self) -> int: ...


_Named = TypeVar("_Named", bound=_HasName)


def pick(columns: Sequence[_Named], key: str | int, source: str) -> _Named:
    """A column by its name in any case, with or without its unit, or by its position."""
    wanted = folded(str(key))
    for matches in (
        [c for c in columns if isinstance(key, str) and folded(c.name) == wanted],
        [c for c in columns if str(c.position) == wanted],
        [c for c in columns if folded(c.name.split("(")[0].split("[")[0]) == wanted],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            places = " and ".join(str(c.position) for c in matches)
            raise InputError(f"{source}: columns {places} are named '{key}'; choose by number")
    listed = ", ".join(f"{c.position}: '{c.name}'" for c in columns[:24])
    raise InputError(f"{source}: no column of numbers is '{key}'; choose from {listed}")


def is_counter(sheet: Sheet, column: Column) -> bool:
    """Whether a column only numbers the rows."""
    words = set(words_of(column.name))
    unnamed = sheet.named and column is sheet.columns[0] and words <= {"column", "unnamed"}
    if column.clock or not (unnamed or (words and words <= _COUNTERS | {"number"})):
        return False
    try:
        return bool(np.all(np.diff(numbers(sheet, column, None)) == 1))
    except InputError:
        return False


def _has_clock(column: Column) -> bool:
    """A workbook holds midnight as a bare date, but a column of dates alone is no clock."""
    if not column.clock or all(type(cell) is dt.date for cell in column.cells):
        return False
    # Nor is a setting that every row repeats, such as "10 s".
    return not (DURATION.fullmatch(str(column.cells[0])) and len(set(column.cells)) == 1)


def time_columns(sheet: Sheet) -> list[Column]:
    """The columns that say that they hold time."""
    clear = [
        c for c in sheet.columns if _has_clock(c) or c.elapsed or is_time_name(c.name, in_full=True)
    ]
    return clear or [c for c in sheet.columns if is_time_name(c.name)][:1]


def unnamed_time(sheet: Sheet, options: DataOptions) -> Column:
    """Without a name to go by, the first column serves if it rises and no other could."""
    columns = [column for column in sheet.columns if not is_counter(sheet, column)]
    steps = [np.diff(numbers(sheet, c, options.decimal, options.missing)) for c in columns[:2]]
    if len(columns) < 2 or np.sum(steps[0] > 0) < 0.8 * np.isfinite(steps[0]).sum():
        raise InputError(f"{sheet.source}: no time column found; {NO_TIME}")
    if len(columns) > 2 and np.all(steps[0] == 1) and np.all(steps[1] > 0):
        raise InputError(f"{sheet.source}: either of the first two columns may be time; {NO_TIME}")
    return columns[0]


def _is_named_time(column: Column) -> bool:
    if column.unit.strip("()[] ") in TIME_UNITS:
        return True
    return is_time_name(column.name) or is_numbered_time(column.name)


def _ticks_evenly(sheet: Sheet, column: Column, options: DataOptions) -> bool:
    """Whether it rises at every row, by steps that nearly all lie within half of the usual one."""
    values = numbers(sheet, column, options.decimal, options.missing)
    steps = np.diff(values[np.isfinite(values)])
    if len(steps) < 4 or steps.min() <= 0:
        return False
    return bool(np.mean(np.abs(steps / np.median(steps) - 1) < 0.5) > 0.9)


def paired_time_columns(sheet: Sheet, options: DataOptions) -> list[Column]:
    """Return the time columns, if there are several and each is followed by its own signals."""
    if any(column.clock for column in sheet.columns):
        return []
    if sheet.named:
        timed = list(map(_is_named_time, sheet.columns))
    else:
        timed = [_ticks_evenly(sheet, column, options) for column in sheet.columns]
    pattern = "".join("T" if is_time else "s" for is_time in timed)
    if not re.fullmatch(r"(Ts+){2,}", pattern):
        return []
    return [column for column, is_time in zip(sheet.columns, timed, strict=True) if is_time]


def own_time_columns(sheet: Sheet, options: DataOptions) -> list[Column]:
    """Return the paired time columns, unless a header shows them to be copies of one."""
    own = paired_time_columns(sheet, options)
    repeated = all(list(column.cells) == list(own[0].cells) for column in own)
    return [] if repeated and sheet.named else own
