"""Clock readings and timestamps as seconds."""

import datetime as dt
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.errors import InputError
from mcident.experiment.recording import ClockTime
from mcident.experiment.settings import DataOptions
from mcident.io.cells.values import CLOCK, DURATION, MONTHS, Column, Sheet, kind_of
from mcident.io.cells.words import TIME_UNITS
from mcident.io.time_axis.midnight import DAY, days_passed

_STOPWATCH = 3600.0  # seconds, below which a first clock reading is not a time of day


def _as_text(cell: Any) -> str:
    """Workbooks hold clock cells as objects, which are written out here without ambiguity."""
    if isinstance(cell, dt.timedelta):
        seconds, micro = divmod(cell // dt.timedelta(microseconds=1), 10**6)
        return f"{seconds // 3600}:{seconds // 60 % 60}:{seconds % 60}.{micro:06}"
    if isinstance(cell, dt.datetime | dt.time):
        return cell.isoformat(timespec="microseconds")
    return f"{cell.isoformat()}T0:0:0" if isinstance(cell, dt.date) else str(cell).strip()


@lru_cache(maxsize=4096)
def _day(date: str, day_first: bool) -> float:
    if name := re.search("[a-z]{3}", date.lower()):
        month = MONTHS.index(name[0]) + 1
        day, year = map(int, re.findall(r"\d+", date))
    else:
        a, b, c = map(int, re.split("[-./]", date))
        year, month, day = (a, b, c) if a > 31 else (c, b, a) if day_first else (c, a, b)
    try:
        return dt.date(year + 2000 if year < 100 else year, month, day).toordinal()
    except ValueError:
        return np.nan


@lru_cache(maxsize=64)
def _zone(text: str) -> int:
    digits = re.sub(r"\D", "", text).ljust(4, "0")
    return (-60 if text[:1] == "-" else 60) * (60 * int(digits[:2]) + int(digits[2:]))


def days_from_first(dates: Sequence[str]) -> Array:
    """Count the days from the first date, in the order of day and month that keeps all closest."""
    readings = [np.array([_day(date, order) for date in dates]) for order in (True, False)]
    days = min(readings, key=lambda d: np.nan_to_num(np.ptp(d), nan=np.inf))
    return np.asarray(days - days[0])


def _days(dates: Sequence[str], seconds: Array, sheet: Sheet, present: Sequence[int]) -> Array:
    """Return the day of each of the entries that are `present`."""
    if all(dates):
        return days_from_first(dates)
    index = np.full(len(sheet.rows), -1)
    index[present] = np.arange(len(present))
    series = [index[rows][index[rows] >= 0] for rows in sheet.series]
    return days_passed(seconds, [rows for rows in series if len(rows)])


def _fractions(
    digits: Sequence[str], whole: Array, style: str | None, where: str
) -> tuple[Array, bool]:
    """Return the parts of a second, and whether they were milliseconds without leading zeros."""
    counts = np.array([float(d or 0) for d in digits])
    widths = np.fromiter(map(len, digits), int, len(digits))
    decimal = counts / 10.0**widths
    milli = counts / 1000
    if style is None and widths.max() == 3 and np.any(decimal != milli):
        backwards = [np.sum(np.diff(whole + part) < 0) for part in (decimal, milli)]
        if any(len(d) > 1 and d[0] == "0" for d in digits) or backwards[0] < backwards[1]:
            style = "decimal"
        elif backwards[1] < backwards[0] or any(len(d) > 1 and d[-1] == "0" for d in digits):
            style = "milliseconds"
        else:
            odd = digits[int(np.flatnonzero(decimal != milli)[0])]
            raise InputError(
                f"{where}: '.{odd}' may be 0.{odd} s or {odd} ms; state which with --clock or "
                "data.clock ('decimal' or 'milliseconds')"
            )
    return (milli, True) if style == "milliseconds" else (decimal, False)


def origin_at(first: ClockTime) -> ClockTime:
    """Return time 0 of a recording that begins at `first`. A stopwatch keeps its own zero."""
    return first._replace(seconds=0.0) if not first.date and first.seconds < _STOPWATCH else first


def from_start(sheet: Sheet, seconds: Array, date: str, daily: bool, notes: list[str]) -> Array:
    """Count times from the earliest, and keep that clock reading as the sheet's origin."""
    sheet.origin = origin_at(ClockTime(float(np.nanmin(seconds)), date, daily))
    if not date and sheet.origin.seconds == 0:
        notes.append("the clock starts within the first hour, so it keeps its zero")
        return seconds
    notes.append("time 0 is the first sample")
    return np.asarray(np.round(seconds - sheet.origin.seconds, 6))


def _durations(sheet: Sheet, column: Column) -> Array:
    """Return seconds from cells such as "0.5 s"."""
    seconds = np.full(len(column.cells), np.nan)
    for i, cell in enumerate(column.cells):
        if match := DURATION.fullmatch(_as_text(cell)):
            seconds[i] = float(match[1].replace(",", ".")) * TIME_UNITS[match[2]]
        elif kind_of(cell) != "gap":
            raise InputError(
                f"{sheet.place(i, column)}: '{_as_text(cell)[:40]}' is not a number with a unit "
                "of time like the others; correct it"
            )
    return seconds


def has_two_parts(column: Column) -> bool:
    """Return whether a column's clock readings are like "12:30", which `time_unit` explains."""
    matches = filter(None, (CLOCK.fullmatch(_as_text(cell)) for cell in column.cells[:10]))
    return any(not (match[1] or match[4]) for match in matches)


def clock_seconds(sheet: Sheet, column: Column, options: DataOptions, notes: list[str]) -> Array:
    """Return a column of clock readings as seconds from time 0, with NaN for an empty cell."""
    if any(DURATION.fullmatch(_as_text(cell)) for cell in column.cells[:10]):
        notes.append(f"time from '{column.name}', in the units of its cells")
        return _durations(sheet, column)
    present = []
    parts = []
    for i, cell in enumerate(column.cells):
        if match := CLOCK.fullmatch(_as_text(cell)):
            present.append(i)
            parts.append(match.groups(""))
        elif kind_of(cell) != "gap":
            raise InputError(
                f"{sheet.place(i, column)}: '{_as_text(cell)[:40]}' is not a clock time like the "
                "others; correct it, or choose another column with --time"
            )
    dates, first, second, third, marks, digits, noon, zones = zip(*parts, strict=True)
    a = np.array(first, dtype=float)
    b = np.array(second, dtype=float)
    if any(noon):
        a = a % 12 + 12 * np.array([word.lower() == "pm" for word in noon])
    where = f"{sheet.source}: '{column.name}'"
    header = f"{column.name} {column.unit}".lower()
    if any(third) or any(dates) or options.time_unit == "h" or re.search("h+:m", header):
        whole = 3600 * a + 60 * b + np.array([float(s or 0) for s in third])
    elif any(digits) or options.time_unit == "min" or re.search("m(in)?:s", header):
        whole = 60 * a + b
    else:
        raise InputError(
            f"{where}: '{first[-1]}:{second[-1]}' may be h:min or min:s; state the unit of the "
            "first number with --time-unit or data.time_unit"
        )
    whole = (
        whole
        + DAY * _days(dates, whole, sheet, present)
        - np.array([_zone(zone) for zone in zones])
    )
    if (bad := np.flatnonzero(np.isnan(whole))).size:
        raise InputError(f"{sheet.place(present[bad[0]], column)}: no such date; correct it")
    style = options.clock or (
        "milliseconds" if ":" in marks and max(map(len, digits)) == 3 else None
    )
    fraction, unpadded = _fractions(digits, whole, style, where)
    remark = ", with unpadded milliseconds" if unpadded else ""
    notes.append(f"time from the clock in '{column.name}'{remark}")
    seconds = np.full(len(column.cells), np.nan)
    seconds[present] = whole + fraction
    date = next(filter(None, dates), "")
    return from_start(sheet, seconds, date, not date, notes)
