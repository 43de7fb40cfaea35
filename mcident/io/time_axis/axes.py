"""The units of an axis of time, or of volume that has flowed."""

import math

from mcident.errors import InputError
from mcident.experiment.settings import DataOptions
from mcident.io.cells.words import TIME_UNITS, folded

_VOLUMES = {"l": 1e-3, "ml": 1e-6, "ul": 1e-9, "\u03bcl": 1e-9, "nl": 1e-12, "cv": math.nan}


class VolumeAxis(InputError):
    """The axis is a volume, and no flow rate is known that would convert it."""


def is_volume(unit: str) -> bool:
    return folded(unit) in _VOLUMES


def axis_seconds(unit: str, options: DataOptions, source: str) -> float:
    """Return the seconds in one unit of an axis of time or of volume."""
    unit = folded(unit)
    if unit not in _VOLUMES:
        unit = folded(options.time_unit or unit)
        if unit not in TIME_UNITS:
            raise InputError(
                f"{source}: the time unit '{unit}' is not known; state one with --time-unit"
            )
        return TIME_UNITS[unit]
    if math.isnan(_VOLUMES[unit]):
        raise InputError(f"{source}: the axis is in column volumes; export it against time")
    if options.flow_rate is None:
        raise VolumeAxis(
            f"{source}: the axis is a volume ({unit}), not a time; export it against time, or "
            "convert it with --flow-rate or data.flow_rate"
        )
    return _VOLUMES[unit] / options.flow_rate
