"""A table as a recording: with one time for all signals, a time for each, or a tag in each row."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mcident._types import Array
from mcident.errors import InputError, Notice
from mcident.experiment.recording import Event, Recording
from mcident.experiment.settings import DataOptions
from mcident.io.cells.values import Column, Sheet, numbers
from mcident.io.cells.words import folded, unit_in_name
from mcident.io.recording.signals import Export, Signal, distinct, recording_of, time_between
from mcident.io.recording.tags import Tags, find_tags, may_number_tags, value_columns_among
from mcident.io.time_axis.columns import is_counter, own_time_columns, pick, time_columns
from mcident.io.time_axis.seconds import check_order, time_column, times_of


def _beside_time(sheet: Sheet, clock: Column | None) -> list[Column]:
    other = {id(column) for column in (*time_columns(sheet), clock)}
    return [c for c in sheet.columns if not (id(c) in other or c.clock or is_counter(sheet, c))]


def signal_columns(sheet: Sheet, options: DataOptions, clock: Column | None) -> dict[str, Column]:
    """Return the chosen columns, or all but those of time and row numbers, by distinct names."""
    if options.columns:
        chosen = [pick(sheet.columns, key, sheet.source) for key in options.columns]
    else:
        chosen = _beside_time(sheet, clock)
    if not chosen or any(column is clock for column in chosen):
        raise InputError(
            f"{sheet.source}: no signal column beside the time; choose with --column and --time, "
            "or state --rate if there is no time column"
        )
    names = distinct([c.name for c in chosen], [c.position for c in chosen])
    return dict(zip(names, chosen, strict=True))


def _unit(column: Column) -> str:
    return unit_in_name(column.name) or column.unit.strip("()[] ")


def _values(sheet: Sheet, column: Column, options: DataOptions) -> Array:
    return np.asarray(sheet.factors * numbers(sheet, column, options.decimal, options.missing))


def _events(sheet: Sheet, time: Array) -> tuple[Event, ...]:
    return tuple(Event(time_between(time, index), text) for index, text in sheet.events)


def _doubts_of_pairs(sheet: Sheet, clocks: Sequence[Column]) -> list[Notice]:
    """Without a header or an empty column before it, a second time might be a volume."""
    filled = {column.position for column in sheet.columns}
    doubted = [
        str(clock.position)
        for clock in clocks[1:]
        if clock.position - 1 in filled and list(clock.cells) != list(clocks[0].cells)
    ]
    if sheet.named or not doubted:
        return []
    message = (
        f"{sheet.source}: column {' and '.join(doubted)} rises evenly, and is taken as the time "
        "of the signals after it. If all share one time, choose it with --time or data.time"
    )
    return [Notice("time-columns-differ", message)]


def _with_own_times(sheet: Sheet, clocks: Sequence[Column], options: DataOptions) -> Export:
    warnings = [*sheet.warnings, *_doubts_of_pairs(sheet, clocks)]
    signals = []
    time = np.zeros(0)
    origins: list[float] = []
    for column in sheet.columns:
        if any(column is clock for clock in clocks):
            time = times_of(sheet, column, options, warnings)
            check_order(sheet, column, time, warnings)
        else:
            values = _values(sheet, column, options)
            signals.append(Signal(column.name, _unit(column), time, values, column.position))
            origins.append(sheet.origin.seconds if sheet.origin else np.nan)
    # Columns of timestamps have each been counted from their own start, and share the earliest.
    leads = np.nan_to_num(np.subtract(origins, np.fmin.reduce(origins)))
    signals = [s._replace(time=s.time + lead) for s, lead in zip(signals, leads, strict=True)]
    return Export(signals, sheet.notes, _events(sheet, signals[0].time), warnings)


def tags_in(sheet: Sheet, time: Array, clock: Column | None, options: DataOptions) -> Tags | None:
    """Return the tags of a long table, or None for an ordinary one."""
    if not sheet.texts and not any(map(may_number_tags, sheet.columns)):
        return None
    signals = []
    for column in _beside_time(sheet, clock):
        with suppress(InputError):  # it is reported if the column is used
            signals.append((column, _values(sheet, column, options)))
    return find_tags(sheet, time, signals, options.columns or ())


def _by_tag(
    sheet: Sheet, tags: Tags, clock: Column | None, options: DataOptions, warnings: list[Notice]
) -> Export:
    sheet.series = list(tags.rows.values())
    time = times_of(sheet, clock, options, warnings)
    every = signal_columns(sheet, options.model_copy(update={"columns": None}), clock).values()
    columns = value_columns_among([c for c in every if all(c is not t for t in tags.columns)])
    asked = {folded(str(key)) for key in options.columns or ()}
    signals = []
    for column in columns:
        values = _values(sheet, column, options)
        for tag, own in tags.rows.items():
            name = tag if len(columns) == 1 else f"{tag} {column.name}"
            if np.isfinite(values[own]).any():
                unit = unit_in_name(tag) or _unit(column)
                signals.append(Signal(name, unit, time[own], values[own]))
    for tag, own in tags.rows.items():
        if clock and (folded(tag) in asked or not asked):
            check_order(replace(sheet, rows=sheet.rows[own]), clock, time[own], warnings)
    headings = " and ".join(f"'{column.name}'" for column in tags.columns)
    notes = [*sheet.notes, f"a signal for each tag in {headings}"]
    notes += _unused(sheet, [clock, *tags.columns, *columns], options)
    return Export(signals, notes, _events(sheet, time), [*sheet.warnings, *warnings], sheet.origin)


def _unused(sheet: Sheet, used: Sequence[Column | None], options: DataOptions) -> list[str]:
    """Return a note on the columns that are left out although the user chose none."""
    taken = set(map(id, used))
    names = [f"'{c.name}'" for c in (*sheet.columns, *sheet.texts) if id(c) not in taken]
    if options.columns or not names:
        return []
    return [f"{len(names)} column(s) not read as signals: {', '.join(names[:12])}"]


def _with_one_time(
    sheet: Sheet, time: Array, clock: Column | None, options: DataOptions, warnings: list[Notice]
) -> Recording:
    if clock:
        check_order(sheet, clock, time, warnings)
    columns = signal_columns(sheet, options, clock)
    signals = {name: _values(sheet, column, options) for name, column in columns.items()}
    filled = np.isfinite(list(signals.values())).any(axis=0)
    if (lost := np.flatnonzero(np.isnan(time) & filled)).size:
        place = f"{sheet.source}: {sheet.row_word} {sheet.rows[lost[0]]}"
        warnings.append(
            Notice("missing-times", f"{place}: {len(lost)} reading(s) without a time left out")
        )
    keep = np.isfinite(time)
    if not (keep & filled).any():
        raise InputError(f"{sheet.source}: the chosen columns hold no readings; choose others")
    if clock is None:  # runs of unequal length end in gaps that are not samples
        keep[np.flatnonzero(filled)[-1] + 1 :] = False
    return Recording(
        time[keep],
        {name: values[keep] for name, values in signals.items()},
        source=sheet.source,
        notes=(*sheet.notes, *_unused(sheet, [clock, *columns.values()], options)),
        warnings=(*sheet.warnings, *warnings),
        units={name: _unit(column) for name, column in columns.items()},
        events=_events(sheet, time),
        origin=sheet.origin,
    )


def recording_from(sheet: Sheet, options: DataOptions) -> Recording:
    """Return the chosen signals of a table against time."""
    if options.time is None and not options.rate and (clocks := own_time_columns(sheet, options)):
        return recording_of(_with_own_times(sheet, clocks, options), options, sheet.source)
    warnings: list[Notice] = []
    clock = time_column(sheet, options, warnings)
    notes = list(sheet.notes)
    time = times_of(sheet, clock, options, warnings)
    if tags := tags_in(sheet, time, clock, options):
        sheet.notes = notes  # the times are read again, since midnight passes once for each tag
        return recording_of(_by_tag(sheet, tags, clock, options, warnings), options, sheet.source)
    return _with_one_time(sheet, time, clock, options, warnings)


def recording_from_several(sheets: Sequence[Sheet], options: DataOptions) -> Recording:
    """Return the chosen signals of several tables, each of which has time in its first column."""
    each = options.model_copy(update={"columns": None, "time": None if options.rate else 1})
    parts = [recording_from(sheet, each) for sheet in sheets]
    signals = [
        Signal(name, part.units.get(name, ""), *part.own(name))
        for part in parts
        for name in part.signals
        if np.isfinite(part[name]).any()
    ]
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    warnings = [warning for part in parts for warning in part.warnings]
    assumed = [warning for warning in warnings if warning.code == "time-unit-assumed"]
    warnings = [warning for warning in warnings if warning not in assumed[1:]]
    return recording_of(Export(signals, notes, (), warnings), options, sheets[0].source)
