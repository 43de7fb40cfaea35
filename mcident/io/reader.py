"""One reader for data in any format, known by its content."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mcident.experiment.recording import Recording
from mcident.experiment.settings import DataOptions
from mcident.io.exports import File
from mcident.io.files import PathLike, read_bytes
from mcident.io.formats import format_of
from mcident.io.quantities.tables import in_si
from mcident.io.recording.from_table import recording_from
from mcident.io.recording.signals import recording_of
from mcident.io.table.arrays import from_object
from mcident.io.table.containers import table_in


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


def _from_file(path: PathLike, options: DataOptions) -> Recording:
    """Options that describe a table say that an instrument's export is read as a plain one."""
    file = File(str(path), read_bytes(path), options)
    instrument = format_of(file)
    plain = options.rows or options.time or options.rate or options.layout or options.delimiter
    if instrument and not plain:
        export = instrument.read(file)
        return recording_of(export._replace(warnings=file.doubts), options, file.source)
    sheet = table_in(file.content, file.source, options)
    if factors := getattr(instrument, "factors", None):
        sheet.factors = factors(file, sheet.rows - 1)
    return recording_from(sheet, options)


def read_with(source: Any, options: DataOptions) -> Recording:
    with _without_collection():
        if isinstance(source, str | os.PathLike):
            recording = _from_file(source, options)
        else:
            recording = recording_from(from_object(source, options), options)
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

    >>> mcident.read({"t (min)": [0, 1, 2], "uv": [0.1, 0.9, 0.2]}).time.tolist()
    [0.0, 60.0, 120.0]
    """
    return read_with(source, data_options(**options))
