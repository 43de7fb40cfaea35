"""A table as a recording: with one time for all signals, a time for each, or a tag in each row."""

from collections.abc import Sequence

import numpy as np

from mcident._types import Array
from mcident.errors import InputError, Notice
from mcident.experiment.recording import Event, Recording
from mcident.experiment.settings import DataOptions
from mcident.io.cells.values import Column, Sheet, numbers
from mcident.io.cells.words import unit_in_name
from mcident.io.recording.signals import Export, Signal, distinct, recording_of, time_between
from mcident.io.recording.tags import tagged_rows
from mcident.io.time_axis.columns import is_counter, own_time_columns, pick, time_columns
from mcident.io.time_axis.seconds import check_order, time_column, times_of


def signal_columns(sheet: Sheet, options: DataOptions, clock: Column | None) -> dict[str, Column]:
    """The chosen columns, or all but those of time and row numbers, under distinct names."""
    if options.columns:
        chosen = [pick(sheet.columns, key, sheet.source) for key in options.columns]
    else:
        other = {id(column) for column in (*time_columns(sheet), clock)}
        chosen = [
            c for c in sheet.columns if not (id(c) in other or c.clock or is_counter(sheet, c))
        ]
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
    warnings = _doubts_of_pairs(sheet, clocks)
    signals = []
    time = np.zeros(0)
    for column in sheet.columns:
        if any(column is clock for clock in clocks):
            time = times_of(sheet, column, options, warnings)
            check_order(sheet, column, time, warnings)
        else:
            values = _values(sheet, column, options)
            signals.append(Signal(column.name, _unit(column), time, values, column.position))
    return Export(signals, sheet.notes, _events(sheet, signals[0].time), warnings)


def _by_tag(
    sheet: Sheet,
    time: Array,
    columns: Sequence[Column],
    rows: dict[str, Array],
    options: DataOptions,
) -> list[Signal]:
    """Beside a column that is called the value, others hold such things as its quality."""
    columns = [c for c in columns if "value" in c.name.casefold()] or columns
    signals = []
    for column in columns:
        values = _values(sheet, column, options)
        for tag, own in rows.items():
            name = tag if len(columns) == 1 else f"{tag} {column.name}"
            if np.isfinite(values[own]).any():
                unit = unit_in_name(tag) or _unit(column)
                signals.append(Signal(name, unit, time[own], values[own]))
    return signals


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
        notes=tuple(sheet.notes),
        warnings=tuple(warnings),
        units={name: _unit(column) for name, column in columns.items()},
        events=_events(sheet, time),
    )


def recording_from(sheet: Sheet, options: DataOptions) -> Recording:
    if options.time is None and not options.rate and (clocks := own_time_columns(sheet, options)):
        return recording_of(_with_own_times(sheet, clocks, options), options, sheet.source)
    warnings: list[Notice] = []
    clock = time_column(sheet, options, warnings)
    time = times_of(sheet, clock, options, warnings)
    tagged = tagged_rows(sheet, time) if clock else None
    if not tagged:
        return _with_one_time(sheet, time, clock, options, warnings)
    tags, rows = tagged
    every = signal_columns(sheet, options.model_copy(update={"columns": None}), clock)
    columns = [column for column in every.values() if column is not tags]
    notes = [*sheet.notes, f"a signal for each tag in '{tags.name}'"]
    signals = _by_tag(sheet, time, columns, rows, options)
    return recording_of(
        Export(signals, notes, _events(sheet, time), warnings), options, sheet.source
    )
