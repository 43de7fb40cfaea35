"""One reader for data in any format, known by its content."""

import gc
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any

from mcident.experiment.recording import Recording
from mcident.experiment.settings import DataOptions
from mcident.io.cells.values import Sheet
from mcident.io.exports import File
from mcident.io.files import PathLike, read_bytes
from mcident.io.formats import format_of
from mcident.io.quantities.tables import in_si
from mcident.io.recording.from_table import recording_from, recording_from_several
from mcident.io.recording.signals import recording_of
from mcident.io.table.arrays import from_object
from mcident.io.table.containers import tables_in
from mcident.io.unused import unused_options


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


def _from_export(file: File, instrument: ModuleType) -> Recording:
    export = instrument.read(file)
    unused = ["sheet", *file.unused_axis_options, *getattr(instrument, "UNUSED_OPTIONS", ())]
    warnings = unused_options(file.options, unused, file.source, "this instrument's export")
    warnings += [*export.warnings, *file.doubts]
    return recording_of(export._replace(warnings=warnings), file.options, file.source)


def _from_file(path: PathLike, options: DataOptions) -> Recording:
    """Read a file. With options that describe a table, an instrument's export is read as one."""
    file = File(str(path), read_bytes(path), options)
    instrument = format_of(file)
    rate = options.rate and not getattr(instrument, "TAKES_RATE", False)
    plain = options.rows or options.time or rate or options.layout or options.delimiter
    if instrument and not plain:
        return _from_export(file, instrument)
    sheets = tables_in(file.content, file.source, options)
    if factors := getattr(instrument, "factors", None):
        sheets[0].factors = factors(file, sheets[0].rows - 1)
    return _from_tables(sheets, options)


def _from_tables(sheets: Sequence[Sheet], options: DataOptions) -> Recording:
    if sheets[0].time_first:
        return recording_from_several(sheets, options)
    return recording_from(sheets[0], options)


def read_with(source: Any, options: DataOptions) -> Recording:
    """Do what `read` does, with options that have been validated."""
    with _without_collection():
        if isinstance(source, str | os.PathLike):
            recording = _from_file(source, options)
        else:
            recording = _from_tables(from_object(source, options), options)
    return recording.between(*options.window) if options.window else recording


def data_options(**options: Any) -> DataOptions:
    """Validate reading options, in which quantities may be strings with units."""
    given = {k: list(v) if isinstance(v, tuple) else v for k, v in options.items() if v is not None}
    if isinstance(given.get("columns"), str | int):
        given["columns"] = [given["columns"]]
    return DataOptions(**in_si(given, DataOptions))


def read(source: Any, **options: Any) -> Recording:
    """Read a data file, a data frame, a dictionary of arrays, or an array.

    The format is known by the content. The options are the keys of an experiment file's `[data]`
    table, and are needed only where the content is ambiguous. Positions count from 1.

    Parameters
    ----------
    source : path, DataFrame, DataArray, Dataset, dict, array or (time, signal)
        The data. A file may be delimited text, a workbook, a NumPy or MATLAB file, or an
        instrument's export.
    **options
        - `sheet`: the sheet of a workbook, or the variable of an array file, by name or position.
        - `columns`: the signals or tags to read, by name or position. The default is all of them.
        - `time`: the time column, by name or position.
        - `time_unit`: its unit, which is "us", "ms", "s", "min", "h" or "d".
        - `clock`: whether the fraction in a clock time is "decimal" or unpadded "milliseconds".
        - `rate`: the sampling rate in 1/s, in place of a time column.
        - `flow_rate`: the flow rate in m³/s, which converts an axis of volume to time.
        - `layout`: whether each run is one of the "columns" or one of the "rows".
        - `rows`: the first and the last row to read.
        - `window`: the first and the last time to keep, in s.
        - `encoding`, `delimiter`, `decimal`: the text's encoding, separator and decimal mark.
        - `missing`: further texts or numbers that mark a gap.

        A quantity may also be a string with its unit, such as "10 Hz".

    Returns
    -------
    Recording
        The signals in their own units, against time in seconds. Its `notes` say how the data were
        understood, and its `warnings` say what is in doubt.

    Raises
    ------
    InputError
        If the data cannot be read, are ambiguous, or exceed 1 GB or 20 million rows. The message
        names the place, and the option that settles it.

    Examples
    --------
    >>> mcident.read({"t (min)": [0, 1, 2], "uv": [0.1, 0.9, 0.2]}).time.tolist()
    [0.0, 60.0, 120.0]
    """
    return read_with(source, data_options(**options))
