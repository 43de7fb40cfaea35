"""One reader for data in any format, known by its content."""

import gc
import io
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mcident.errors import InputError, Notice
from mcident.experiment.recording import Recording
from mcident.experiment.settings import DataOptions
from mcident.io import arrays
from mcident.io.cells import Column, Sheet, numbers
from mcident.io.files import MAX_BYTES, PathLike, decode, encoding_of, read_bytes
from mcident.io.layout import find_table
from mcident.io.quantities import in_si
from mcident.io.text import text_rows
from mcident.io.timebase import is_counter, pick, read_time, time_columns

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


def _open(path: PathLike, options: DataOptions) -> Sheet:
    content, source = read_bytes(path), str(path)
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
        chosen = [pick(sheet, key) for key in options.columns]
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
    names = [column.name for column in chosen]
    return {c.name + f" ({c.position})" * (names.count(c.name) > 1): c for c in chosen}


def _recording(sheet: Sheet, options: DataOptions) -> Recording:
    warnings: list[Notice] = []
    time, clock = read_time(sheet, options, warnings)
    signals = {
        name: numbers(sheet, column, options.decimal, options.missing)
        for name, column in signal_columns(sheet, options, clock).items()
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
    recording = Recording(
        time[keep],
        {name: values[keep] for name, values in signals.items()},
        source=sheet.source,
        notes=tuple(sheet.notes),
        warnings=tuple(warnings),
    )
    return recording.between(*options.window) if options.window else recording


def read_with(source: Any, options: DataOptions) -> Recording:
    with _without_collection():
        if isinstance(source, str | os.PathLike):
            return _recording(_open(source, options), options)
        return _recording(arrays.from_object(source, options), options)


def data_options(**options: Any) -> DataOptions:
    """Reading options, in which quantities may be strings with units."""
    given = {k: list(v) if isinstance(v, tuple) else v for k, v in options.items() if v is not None}
    if isinstance(given.get("columns"), str | int):
        given["columns"] = [given["columns"]]
    return DataOptions(**in_si(given, DataOptions))


def read(source: Any, **options: Any) -> Recording:
    """Read a data file, a data frame, a dictionary of arrays, or an array.

    The options are the keys of an experiment file's `[data]` table: `sheet`, `columns`, `time`,
    `time_unit`, `clock`, `rate`, `layout`, `rows`, `window`, `encoding`, `delimiter`, `decimal`
    and `missing`. They are needed only where the content is ambiguous.
    """
    return read_with(source, data_options(**options))
