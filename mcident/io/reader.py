"""One reader for data in any format, known by its content."""

import gc
import io
import os
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from mcident.errors import InputError, Notice
from mcident.experiment.recording import Event, Recording
from mcident.experiment.settings import DataOptions
from mcident.io import arrays
from mcident.io.cells import Column, Sheet, numbers
from mcident.io.exports import File
from mcident.io.files import MAX_BYTES, PathLike, decode, encoding_of, read_bytes
from mcident.io.formats import read_export
from mcident.io.layout import find_table
from mcident.io.quantities import in_si
from mcident.io.signals import Export, Signal, distinct, time_between, unit_in_name, united
from mcident.io.text import text_rows
from mcident.io.timebase import (
    column_times,
    is_counter,
    own_time_columns,
    pick,
    read_time,
    time_columns,
)

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", " ": "blanks"}


@contextmanager
def _without_collection() -> Iterator[None]:
    """A million small lists make the garbage collector take longer than the reading."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _is_npz(content: bytes, source: str) -> bool:
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise InputError(f"{source}: the file is damaged or cut short; save it again") from None
    if sum(member.file_size for member in members) > 2 * MAX_BYTES:
        raise InputError(f"{source}: unpacks to more than the limit of 2 GB; split it")
    return all(member.filename.endswith(".npy") for member in members)


def _sheet(content: bytes, source: str, options: DataOptions) -> Sheet:
    zipped = content.startswith(b"PK\x03\x04")
    matlab = content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI")
    matlab = matlab or (content[:4] == b"\0\0\0\0" and content[12:16] == b"\0\0\0\0")  # version 4
    if matlab or content.startswith(b"\x93NUMPY") or (zipped and _is_npz(content, source)):
        return arrays.from_binary(content, matlab, options, source)
    if zipped or content.startswith(b"\xd0\xcf\x11\xe0"):
        from mcident.io.workbooks import from_workbook

        return from_workbook(content, options, source)
    encoding = options.encoding or encoding_of(content, guess=True)
    rows, delimiter = text_rows(decode(content, source, encoding), options, source)
    sheet = find_table(rows, options, source, blanks=delimiter == " ")
    sheet.notes.insert(
        0, f"{encoding} text, separated by {_DELIMITERS.get(delimiter, repr(delimiter))}"
    )
    return sheet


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


def _chosen(
    export: Export, options: DataOptions, source: str, warnings: Sequence[Notice] = ()
) -> Recording:
    """Signals that have no column of their own are counted from 1."""
    signals = [s._replace(position=s.position or i) for i, s in enumerate(export.signals, 1)]
    signals = [pick(signals, key, source) for key in options.columns or ()] or signals
    return united(export._replace(signals=signals), source, warnings)


def _with_own_times(sheet: Sheet, clocks: Sequence[Column], options: DataOptions) -> Recording:
    warnings = list[Notice]()
    signals = []
    time = np.zeros(0)
    for column in sheet.columns:
        if any(column is clock for clock in clocks):
            time = column_times(sheet, column, options, warnings)
        else:
            values = numbers(sheet, column, options.decimal, options.missing)
            signals.append(Signal(column.name, _unit(column), time, values, column.position))
    events = [Event(time_between(signals[0].time, index), text) for index, text in sheet.events]
    return _chosen(Export(signals, sheet.notes, events), options, sheet.source, warnings)


def _recording(sheet: Sheet, options: DataOptions) -> Recording:
    if options.time is None and not options.rate and (clocks := own_time_columns(sheet)):
        return _with_own_times(sheet, clocks, options)
    warnings: list[Notice] = []
    time, clock = read_time(sheet, options, warnings)
    columns = signal_columns(sheet, options, clock)
    signals = {
        name: numbers(sheet, c, options.decimal, options.missing) for name, c in columns.items()
    }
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
        events=tuple(Event(time_between(time, index), text) for index, text in sheet.events),
    )


def _from_file(path: PathLike, options: DataOptions) -> Recording:
    """Options that describe a table say that the file is to be read as a plain one."""
    file = File(str(path), read_bytes(path), options)
    plain = options.rows or options.time or options.rate or options.layout or options.delimiter
    if not plain and (export := read_export(file)):
        return _chosen(export, options, file.source)
    return _recording(_sheet(file.content, file.source, options), options)


def read_with(source: Any, options: DataOptions) -> Recording:
    with _without_collection():
        if isinstance(source, str | os.PathLike):
            recording = _from_file(source, options)
        else:
            recording = _recording(arrays.from_object(source, options), options)
    return recording.between(*options.window) if options.window else recording


def data_options(**options: Any) -> DataOptions:
    """Reading options, in which quantities may be strings with units."""
    given = {k: list(v) if isinstance(v, tuple) else v for k, v in options.items() if v is not None}
    if isinstance(given.get("columns"), str | int):
        given["columns"] = [given["columns"]]
    return DataOptions(**in_si(given, DataOptions))


def read(source: Any, **options: Any) -> Recording:
    """Read a data file, a data frame, a dictionary of arrays, or an array.

    The options are the keys of an experiment file's `[data]` table: `sheet`, `columns`, `time`,
    `time_unit`, `clock`, `rate`, `flow_rate`, `layout`, `rows`, `window`, `encoding`, `delimiter`,
    `decimal` and `missing`. They are needed only where the content is ambiguous.
    """
    return read_with(source, data_options(**options))
