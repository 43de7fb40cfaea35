"""Readings as filterpy's users pass them."""

from typing import Any

import numpy as np

from mcident._types import Array
from mcident.errors import InputError


def as_readings(z: Any, count: int) -> Array:
    """A flat array of this many, with NaN for those that are missing."""
    readings = np.full(count, np.nan) if z is None else np.ravel(np.asarray(z, dtype=float))
    if len(readings) != count:
        raise InputError(
            f"z: give {count} reading(s), with NaN for a missing one, not {len(readings)}"
        )
    return readings
