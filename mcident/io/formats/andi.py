"""ANDI (AIA) chromatography files, which are netCDF 3."""

import io
import warnings

import numpy as np

from mcident._types import Array
from mcident.errors import InputError
from mcident.experiment.recording import is_overload
from mcident.io.exports import File
from mcident.io.recording.signals import Export, Signal

UNUSED_OPTIONS = ("missing", "encoding", "decimal")

_VARIABLES = (
    "ordinate_values",
    "raw_data_retention",
    "actual_sampling_interval",
    "actual_delay_time",
)
_TEXTS = ("detector_name", "detector_unit", "detector_units", "retention_unit", "retention_units")
_NULL = -9999  # the standard's mark for a number that is absent


def recognises(file: File) -> bool:
    return file.content.startswith((b"CDF\x01", b"CDF\x02"))


def _contents(file: File) -> tuple[dict[str, Array], dict[str, str]]:
    """The variables, with NaN for what is absent, and the attributes."""
    from scipy.io import netcdf_file

    try:
        with (
            warnings.catch_warnings(action="ignore"),
            netcdf_file(io.BytesIO(file.content)) as stored,
        ):
            names = [name for name in _VARIABLES if name in stored.variables]
            found = {name: np.array(stored.variables[name].data, float).ravel() for name in names}
            texts = {key: getattr(stored, key, b"").decode("latin-1") for key in _TEXTS}
    except Exception as error:  # the parser raises many kinds
        raise file.damaged(str(error)[:60]) from None
    for values in found.values():
        values[(values == _NULL) | is_overload(values)] = np.nan
    return found, {key: text.strip(" \0") for key, text in texts.items()}


def read(file: File) -> Export:
    found, texts = _contents(file)
    if "ordinate_values" not in found:
        raise InputError(
            f"{file.source}: this netCDF file holds no chromatogram; export one as ANDI or AIA"
        )
    values = found["ordinate_values"]
    time = found.get("raw_data_retention")
    if time is None or len(time) != len(values) or np.isnan(time).all():
        stated = np.sum(found.get("actual_sampling_interval", 0.0))
        interval = file.number(str(stated), "the sampling interval")
        time = np.nansum(found.get("actual_delay_time", 0.0)) + interval * np.arange(len(values))
    axis = texts["retention_unit"] or texts["retention_units"]
    time = time * file.axis_seconds(axis.casefold().removeprefix("time in "))
    unit = texts["detector_unit"] or texts["detector_units"]
    notes = ["ANDI netCDF"]
    if absent := np.isnan(values).sum():
        notes.append(f"{absent} reading(s) marked as absent left out")
    return Export([Signal(texts["detector_name"] or "signal", unit, time, values)], notes)
