"""Tables from objects in Python: data frames, dictionaries and arrays."""

from typing import Any

import numpy as np

from mcident.errors import InputError
from mcident.experiment.settings import DataOptions
from mcident.io.cells.values import Sheet
from mcident.io.cells.words import is_time_name
from mcident.io.table.variables import tables_of, variables_of
from mcident.io.unused import TEXT_OPTIONS, unused_options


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


def from_object(data: Any, options: DataOptions) -> list[Sheet]:
    """Read a table of pandas or xarray, a dictionary, a pair (time, signals), or an array."""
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
        variables = list(variables_of(data))
    except (ValueError, TypeError) as error:
        raise InputError(
            f"data: not a table of numbers ({error}); pass arrays of one length"
        ) from None
    sheets = tables_of(variables, options, "data")
    sheets[0].warnings += unused_options(options, TEXT_OPTIONS, "data", "arrays")
    return sheets
