"""One sample that a program hands to a live filter or decoder."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcident._types import Array
from mcident.errors import InputError
from mcident.experiment.receiver import Receiver
from mcident.experiment.recording import in_unit, is_overload
from mcident.experiment.table import choice


def checked_time(time: Any, before: float) -> float:
    """Return a sample's time in seconds, or raise InputError if it lies `before` the last one."""
    seconds = float(time if isinstance(time, float) else in_unit(time, "s"))
    if not (math.isfinite(seconds) and seconds >= before):
        raise InputError(
            f"time runs backwards, from {before:g} to {seconds:g} s; pass samples in order"
        )
    return seconds


def checked_readings(
    receivers: Sequence[Receiver], readings: Mapping[str, float | None] | ArrayLike | None
) -> Array:
    """Return a reading for each receiver, with NaN for one that is missing or an overload code."""
    names = [receiver.name for receiver in receivers]
    listed: Any = [None] * len(names) if readings is None else readings
    if isinstance(readings, Mapping):
        for name in readings:
            choice("readings", name, names)
        listed = [readings.get(name) for name in names]
    try:
        values = np.array(listed, dtype=float).reshape(len(names))
    except (ValueError, TypeError):
        raise InputError(
            f"readings: give one number, or None, for each of {', '.join(names)}"
        ) from None
    if np.isinf(values).any():
        raise InputError("readings: a value is infinite; pass None or NaN for a missing one")
    values[is_overload(values)] = np.nan
    return values
