"""A table's time column in seconds."""

import numpy as np

from mcident._types import Array
from mcident.errors import InputError, Notice
from mcident.experiment.recording import is_overload
from mcident.experiment.settings import DataOptions
from mcident.experiment.table import suggest
from mcident.io.cells.values import Column, Sheet, numbers
from mcident.io.cells.words import (
    TIME_UNITS,
    folded,
    is_time_name,
    unit_in,
    unit_in_name,
    unit_in_title,
    words_of,
)
from mcident.io.time_axis.axes import axis_seconds, is_volume
from mcident.io.time_axis.clocks import clock_seconds, from_start, has_two_parts
from mcident.io.time_axis.columns import NO_TIME, pick, time_columns, unnamed_time
from mcident.io.time_axis.midnight import DAY
from mcident.io.unused import AXIS_OPTIONS, overridden_unit, unused_options

ASSUMED = "taken as seconds"
_EPOCH = 1e9  # seconds, from which on a time counts from a year such as 1970


def time_unit_notice(sheet: Sheet, column: Column) -> Notice:
    return Notice(
        "time-unit-assumed",
        f"{sheet.source}: '{column.name}' states no unit, and is taken as seconds; minutes would "
        "put D 60 times off. State it with --time-unit or data.time_unit",
    )


def _volume_unit(column: Column) -> str:
    """Return the unit of a column that is headed as a volume, or else an empty string."""
    stated = unit_in_name(column.name) or column.unit.strip("()[] ")
    stated = stated or next(filter(is_volume, words_of(column.name)), "")
    return stated if is_volume(stated) else ""


def _stated_unit(sheet: Sheet, column: Column) -> str | None:
    unit = unit_in(column.name) or unit_in(f"[{column.unit.strip('()[] ')}]")
    return unit or unit_in_title(sheet.preamble)


def seconds_per_unit(sheet: Sheet, column: Column, options: DataOptions) -> tuple[float, str]:
    """Return the unit of a numeric time column, and a note on where it was stated."""
    if column.elapsed:
        return 1.0, "as durations"
    if (stated := _volume_unit(column)) and not options.time_unit:
        return axis_seconds(stated, options, sheet.source), f"in {stated}, at the stated flow rate"
    if options.time_unit:
        if folded(options.time_unit) not in TIME_UNITS:
            known = suggest(options.time_unit, ["us", "ms", "s", "min", "h", "d"])
            raise InputError(f"time_unit: '{options.time_unit}' is not known; {known}")
        return TIME_UNITS[folded(options.time_unit)], f"in {options.time_unit}, as stated"
    unit = _stated_unit(sheet, column)
    if unit is None and not sheet.named:
        # A header that could not be matched to the columns may still name a unit.
        last = sheet.preamble.rsplit("\n", 1)[-1]
        if is_time_name(last, True) and TIME_UNITS.get(unit_in(last) or "s") != 1:
            unit = last[:40]
    if unit is None:
        return 1.0, ASSUMED
    if unit == "clock":
        return DAY, "in fractions of a day"
    if unit not in TIME_UNITS:
        raise InputError(
            f"{sheet.source}: the unit '{unit}' of the time column '{column.name}' is not known; "
            "state it with --time-unit or data.time_unit"
        )
    return TIME_UNITS[unit], f"in {unit}"


def _contradicted_unit(sheet: Sheet, column: Column, options: DataOptions) -> str:
    """Return the unit that a numeric column states, if it is known and `time_unit` is another."""
    if volume := _volume_unit(column):
        return volume
    asked, _ = seconds_per_unit(sheet, column, options)
    unit = _stated_unit(sheet, column) or ""
    return unit if TIME_UNITS.get(unit, asked) != asked else ""


def axis_notices(sheet: Sheet, column: Column | None, options: DataOptions) -> list[Notice]:
    """Warn of options that this time column has no use for, and of a unit that they override."""
    notices = []
    if column is None:
        kind, used = "times from a rate", []
    elif column.clock:
        kind, used = "clock times", ["clock", *["time_unit"] * has_two_parts(column)]
    elif column.elapsed:
        kind, used = "durations", []
    elif _volume_unit(column) and not options.time_unit:
        kind, used = "an axis of volume", ["flow_rate"]
    else:
        kind, used = "times that are plain numbers", ["time_unit"]
        if options.time_unit and (stated := _contradicted_unit(sheet, column, options)):
            notices.append(overridden_unit(options, sheet.source, stated))
    unused = [key for key in AXIS_OPTIONS if key not in used]
    return [*notices, *unused_options(options, unused, sheet.source, kind)]


def is_clock(scale: float, seconds: float) -> bool:
    """Return whether a numeric time is a date or a time of day. `scale` is its unit in seconds."""
    return scale == DAY or seconds > _EPOCH


def check_unit(sheet: Sheet, column: Column, times: Array) -> None:
    """Refuse times without a unit that are unlikely to be seconds."""
    times = times[np.isfinite(times)]
    first = times.min() if len(times) else 0.0
    span = np.ptp(times) if len(times) > 1 else np.inf
    # Milliseconds since 1970, a spreadsheet's date, or its time of day.
    if first > 1e11 or (3e4 < first < 6e4 and span < 2) or (span < first / 20 and first < 1):
        raise InputError(
            f"{sheet.source}: '{column.name}' starts at {first:.10g}, which may be days or "
            "milliseconds; state the unit with --time-unit or data.time_unit"
        )


def seconds_in(sheet: Sheet, column: Column, options: DataOptions, notes: list[str]) -> Array:
    """Return a time column in seconds from time 0, and set the sheet's origin."""
    sheet.origin = None
    if column.clock:
        return clock_seconds(sheet, column, options, notes)
    scale, remark = seconds_per_unit(sheet, column, options)
    notes.append(f"time from '{column.name}', {remark}")
    seconds = scale * numbers(sheet, column, options.decimal)
    if np.isnan(seconds).all():
        raise InputError(f"{sheet.source}: the time column '{column.name}' is empty; {NO_TIME}")
    if (codes := np.flatnonzero(is_overload(seconds))).size:
        raise InputError(f"{sheet.place(codes[0], column)}: this is no time; correct it")
    if remark == ASSUMED:
        check_unit(sheet, column, seconds)
    first = np.nanmin(seconds)
    return from_start(sheet, seconds, "", False, notes) if is_clock(scale, first) else seconds


def _settle(
    sheet: Sheet, candidates: list[Column], options: DataOptions, warnings: list[Notice]
) -> Column:
    """Among several time columns: a numeric one if all agree, else the clock, with a warning."""
    times = {}
    for i, column in enumerate(candidates):
        try:
            times[i] = seconds_in(sheet, column, options, [])
        except InputError:
            if column.clock or not any(c.clock for c in candidates):
                raise
    spans = {i: np.nanmax(t) - np.nanmin(t) for i, t in times.items()}
    clocks = [i for i in times if candidates[i].clock]
    numeric = [i for i in times if i not in clocks]
    names = " and ".join(f"'{candidates[i].name}' ({spans[i]:.4g} s)" for i in times)
    if not clocks:
        if any(not np.allclose(t, times[0], rtol=1e-3, equal_nan=True) for t in times.values()):
            raise InputError(
                f"{sheet.source}: {names} may each be time; choose with --time or data.time"
            )
        return candidates[0]
    clock = times[clocks[0]]
    tick = np.nanmax(np.diff(clock), initial=0.0) if np.any(np.diff(clock) == 0) else 0.0
    for i in numeric:
        lead = times[i] - clock
        if np.nanmax(lead) - np.nanmin(lead) <= tick + 0.002 + 1e-4 * spans[i]:
            return candidates[i]
    if numeric:
        message = f"the time columns {names} disagree; the clock is used. Choose with --time"
        warnings.append(Notice("time-columns-differ", f"{sheet.source}: {message}"))
    return candidates[clocks[0]]


def time_column(sheet: Sheet, options: DataOptions, warnings: list[Notice]) -> Column | None:
    """Return the column of time, or None if time comes from a stated rate."""
    if options.rate:
        if options.time is not None:
            raise InputError(f"{sheet.source}: state either a time column or a rate, not both")
        return None
    if options.time is not None:
        return pick(sheet.columns, options.time, sheet.source)
    candidates = time_columns(sheet) or [unnamed_time(sheet, options)]
    return _settle(sheet, candidates, options, warnings) if len(candidates) > 1 else candidates[0]


def times_of(
    sheet: Sheet, column: Column | None, options: DataOptions, warnings: list[Notice]
) -> Array:
    """Return the time of every row in seconds, NaN where there is none."""
    warnings += axis_notices(sheet, column, options)
    if column is None:
        sheet.notes.append(f"time from the stated rate of {options.rate:g} per second")
        counts = np.arange(len(sheet.rows))
        for rows in sheet.series:
            counts[rows] = np.arange(len(rows))
        return counts / (options.rate or 1.0)
    time = seconds_in(sheet, column, options, sheet.notes)
    # In Python, numbers are SI like all others.
    if sheet.source != "data" and any(note.endswith(ASSUMED) for note in sheet.notes[-2:]):
        warnings.append(time_unit_notice(sheet, column))
    return time


def check_order(sheet: Sheet, column: Column, time: Array, warnings: list[Notice]) -> None:
    """Refuse times that run backwards, and warn of those that repeat."""
    known = np.flatnonzero(np.isfinite(time))
    steps = np.diff(time[known])
    if (back := np.flatnonzero(steps < 0)).size:
        row = known[back[0] + 1]
        raise InputError(
            f"{sheet.place(row, column)}: time runs backwards, from {time[known[back[0]]]:.10g} to "
            f"{time[row]:.10g} s; correct it, or choose the rows to read with --rows or data.rows"
        )
    if (same := np.flatnonzero(steps == 0)).size:
        message = (
            f"{len(same)} sample(s) repeat the time before them; if the clock is too coarse, "
            "state --rate"
        )
        warnings.append(
            Notice("repeated-times", f"{sheet.place(known[same[0] + 1], column)}: {message}")
        )
