"""ANDI (AIA) chromatography files, which are netCDF 3."""

import io
import warnings

import numpy as np

from mcident.errors import InputError
from mcident.io.exports import File
from mcident.io.signals import Export, Signal, axis_seconds


def recognises(file: File) -> bool:
    return file.content.startswith((b"CDF\x01", b"CDF\x02"))


def read(file: File) -> Export:
    from scipy.io import netcdf_file

    try:
        with (
            warnings.catch_warnings(action="ignore"),
            netcdf_file(io.BytesIO(file.content)) as stored,
        ):
            wanted = (
                "ordinate_values",
                "raw_data_retention",
                "actual_sampling_interval",
                "actual_delay_time",
            )
            found = {
                n: np.array(v.data, float).ravel()
                for n, v in stored.variables.items()
                if n in wanted
            }
            keys = ("detector_name", "detector_unit", "retention_unit")
            name, unit, axis = (
                getattr(stored, key, b"").decode("latin-1").strip(" \0") for key in keys
            )
    except Exception as error:  # the parser raises many kinds
        raise file.damaged(str(error)[:60]) from None
    if "ordinate_values" not in found:
        raise InputError(
            f"{file.source}: this netCDF file holds no chromatogram; export one as ANDI or AIA"
        )
    values = found["ordinate_values"]
    time = found.get("raw_data_retention")
    if time is None or len(time) != len(values):
        interval = file.number(
            str(found.get("actual_sampling_interval", np.zeros(1)).sum()), "the sampling interval"
        )
        delay = found.get("actual_delay_time", np.zeros(1)).sum()
        time = (delay if abs(delay) < 1e30 and delay != -9999 else 0.0) + interval * np.arange(
            len(values)
        )
    seconds = axis_seconds(
        "min" if axis.casefold().startswith("min") else "s", file.options, file.source
    )
    return Export([Signal(name or "signal", unit, time * seconds, values)], ["ANDI netCDF"])
