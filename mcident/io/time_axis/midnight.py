"""The day of each reading of a clock that states no date."""

from collections.abc import Sequence

import numpy as np

from mcident._types import Array

DAY = 86400.0
MIDNIGHT_STEP = 0.9 * DAY  # a clock that goes back by more than this has passed midnight


def _midnights_passed(seconds: Array) -> Array:
    return np.concatenate([[0], np.cumsum(np.diff(seconds) < -MIDNIGHT_STEP)])


def _days_of_blocks(seconds: Array, series: Sequence[Array]) -> Array:
    """Begin each series on the day that makes the whole recording shortest."""
    days = np.zeros(len(seconds))
    for rows in series:
        days[rows] = _midnights_passed(seconds[rows])
    starts = np.array([seconds[rows[0]] for rows in series])
    ends = np.array([seconds[rows[-1]] + DAY * days[rows[-1]] for rows in series])
    earliest = min(
        starts, key=lambda start: np.max(np.where(starts < start, ends + DAY, ends)) - start
    )
    for rows, start in zip(series, starts, strict=True):
        days[rows] += start < earliest
    return days


def days_passed(seconds: Array, series: Sequence[Array]) -> Array:
    """Return the number of days to add to each time of day.

    `series` holds the indices of each tag's rows in a long table, and is empty for other tables.
    """
    if len(series) < 2 or seconds.max() >= DAY:
        return _midnights_passed(seconds)
    if all(rows[-1] - rows[0] + 1 == len(rows) for rows in series):  # sorted by tag
        return _days_of_blocks(seconds, series)
    steps = np.diff(seconds)
    days = _midnights_passed(seconds) - np.concatenate([[0], np.cumsum(steps > MIDNIGHT_STEP)])
    # Rows that are in the order of time, but for some that came late, also show longer recordings.
    in_order = np.diff(seconds + DAY * days).min() > MIDNIGHT_STEP - DAY
    return np.asarray(days - days.min()) if in_order else _days_of_blocks(seconds, series)
