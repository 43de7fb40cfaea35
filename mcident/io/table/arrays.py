"""Tables from arrays: NumPy and MATLAB files, data frames, and objects in Python."""

import io
from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.errors import InputError
from mcident.experiment.recording import in_unit
from mcident.experiment.settings import MAX_SAMPLES, DataOptions
from mcident.experiment.table import suggest
from mcident.io.cells.values import Column, Sheet, kind_of
from mcident.io.cells.words import is_time_name


def _variables(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    """Every array within nested structures, under its own name."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _variables(str(key), item)
    elif hasattr(value, "m_as"):  # a quantity of pint; durations keep their unit by their type
        timed = value.check("[time]")
        nanoseconds = np.round(value.m_as("ns")).astype("timedelta64[ns]") if timed else None
        yield from _variables(name, nanoseconds if timed else value.magnitude)
    elif isinstance(value, np.ndarray) and value.dtype.names:
        for key in value.dtype.names:
            yield from _variables(key, value[key])
    elif not name.startswith("__"):
        masked = isinstance(value, np.ma.MaskedArray)
        array = np.squeeze(value.astype(float).filled(np.nan) if masked else np.asarray(value))
        if array.ndim:
            yield name, array


def _column(name: str, position: int, values: Array) -> Column | None:
    if values.dtype.kind == "O" and len(values) and isinstance(values[0], timedelta):
        values = values.astype("timedelta64[us]")
    if values.dtype.kind == "m":
        return Column(name, position, in_unit(values, "s"), elapsed=True)
    if values.dtype.kind == "M":
        return Column(name, position, values.astype("datetime64[us]").tolist(), clock=True)
    if values.dtype.kind in "fiu":
        return Column(name, position, values)
    cells = [
        None if type(cell).__name__ in ("NAType", "NaTType") else cell for cell in values.tolist()
    ]
    kinds = [kind_of(cell) for cell in cells[:200]]
    if kinds.count("number") + kinds.count("clock") <= kinds.count("text"):
        return None
    return Column(name, position, cells, kinds.count("clock") > kinds.count("number"))


def _sheet(variables: list[tuple[str, Array]], options: DataOptions, source: str) -> Sheet:
    if options.sheet is not None:
        names = [name for name, _ in variables]
        if options.sheet not in names:
            raise InputError(
                f"{source}: no variable '{options.sheet}'; {suggest(str(options.sheet), names)}"
            )
        variables = [variables[names.index(str(options.sheet))]]
    vectors: list[tuple[str, Array]] = []
    for name, array in variables:
        if array.ndim > 2 or array.dtype.kind == "c":
            raise InputError(
                f"{source}: '{name}' is not a real vector or matrix; choose a variable with --sheet"
            )
        if array.ndim == 1:
            vectors.append((name, array))
            continue
        across = options.layout == "rows" or (not options.layout and len(array) < array.shape[1])
        prefix = name if len(variables) > 1 else ""
        vectors += [
            (prefix and f"{prefix} {i}", v) for i, v in enumerate(array if across else array.T, 1)
        ]
    length = max((len(vector) for _, vector in vectors), default=0)
    if length > MAX_SAMPLES:
        raise InputError(f"{source}: the limit is {MAX_SAMPLES:,} samples; split the data")
    low, high = options.rows or (1, length)
    columns = []
    texts = []
    notes = []
    for i, (name, vector) in enumerate(vectors, 1):
        column = _column(name or f"column {i}", i, vector[low - 1 : high])
        if column and length / 2 < len(vector) < length:
            raise InputError(
                f"{source}: '{column.name}' has {len(vector)} values, but others have "
                f"{length}; make them equal"
            )
        if column and len(vector) == length:
            columns.append(column)
        else:
            notes.append(f"variable '{name}' left out")
        if not column and len(vector) == length:
            texts.append(Column(name, i, vector[low - 1 : high].tolist()))
    if not columns or not len(columns[0].cells):
        raise InputError(f"{source}: no arrays of numbers found; store time and signal as vectors")
    rows = np.arange(len(columns[0].cells)) + low
    return Sheet(source, columns, rows, any(name for name, _ in vectors), notes=notes, texts=texts)


def is_pair(data: Any) -> bool:
    """Whether it is (times, values), unlike a row of two numbers."""
    return isinstance(data, tuple) and len(data) == 2 and np.ndim(data[0]) == 1


def _from_xarray(data: Any) -> Any:
    """A data frame whose index is the time coordinate, named with the unit that it states."""
    axes = [str(axis) for axis in data.dims]
    axis = next(filter(is_time_name, axes), max(axes, key=data.sizes.get, default=""))
    try:
        frame = data.transpose(axis, ...).to_pandas()
    except ValueError:
        raise InputError("data: has too many dimensions; select one time and one other") from None
    if axis not in data.coords:
        return frame.reset_index(drop=True)
    unit = data[axis].attrs.get("units")
    return frame.rename_axis(f"{axis} ({unit})" if unit else axis)


def from_object(data: Any, options: DataOptions) -> Sheet:
    """A table of pandas or xarray, a dictionary of arrays, a pair (time, signals), or an array."""
    if hasattr(data, "coords") and hasattr(data, "to_pandas"):
        data = _from_xarray(data)
    if hasattr(data, "to_frame"):
        data = data.to_frame()
    if hasattr(data, "columns"):
        index = getattr(data, "index", None)
        if index is not None and (index.name or index.dtype.kind in "fMm"):
            name = index.name or "time"
            data = data if name in data.columns else data.reset_index(names=name)
        if len(set(data.columns)) < len(data.columns):
            raise InputError("data: several columns have the same name; rename them")
        data = {name: data[name].to_numpy() for name in data.columns}
    elif is_pair(data):
        data = {"time": data[0], "signal": data[1]}
    try:
        variables = list(_variables("", data))
    except (ValueError, TypeError) as error:
        raise InputError(
            f"data: not a table of numbers ({error}); pass arrays of one length"
        ) from None
    return _sheet(variables, options, "data")


def from_binary(content: bytes, matlab: bool, options: DataOptions, source: str) -> Sheet:
    if content.startswith(b"MATLAB 7.3"):
        raise InputError(f"{source}: MATLAB 7.3 files are not read; save it with the option -v7")
    try:
        if matlab:
            from scipy.io import loadmat

            stored = loadmat(io.BytesIO(content), simplify_cells=True)
        else:
            stored = np.load(io.BytesIO(content), allow_pickle=False)
        variables = list(_variables("", stored))
    except Exception as error:  # these loaders raise many kinds for a damaged file
        reason = "it holds Python objects" if "pickle" in str(error) else str(error)
        raise InputError(
            f"{source}: cannot be read ({reason}); save plain numeric arrays"
        ) from None
    return _sheet(variables, options, source)
