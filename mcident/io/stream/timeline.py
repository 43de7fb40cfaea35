"""The times of a stream's rows, which go on from where an earlier run stopped."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.errors import InputError, Notice
from mcident.experiment.recording import ClockTime
from mcident.io.stream.layout import Row, Warn
from mcident.io.stream.position import Position, rounded
from mcident.io.time_axis.clocks import days_from_first, origin_at
from mcident.io.time_axis.midnight import DAY, MIDNIGHT_STEP


class Timed(NamedTuple):
    """A sample, and the number of the row in which it began."""

    number: int
    time: float
    readings: Array


class Timeline:
    """Turns rows into samples with times in seconds.

    `from_start` says that the rows are a whole file. It matters only for a state that holds no more
    than its last time.
    """

    def __init__(self, position: Position, source: str, warn: Warn, from_start: bool) -> None:
        self._position = position
        self._source = source
        self._warn = warn
        self._from_start = from_start
        self._resumed = position.has_begun
        self._days = 0  # that a clock without a date has passed
        self._before: float | None = None  # the time of the row before
        self._warned: set[str] = set()

    def _warn_once(self, notice: Notice) -> None:
        if notice.code not in self._warned:
            self._warned.add(notice.code)
            self._warn([notice])

    def _doubt_origin(self, message: str) -> None:
        self._warn_once(Notice("time-origin-assumed", f"{self._source}: {message}"))

    def _first_origin(self, stamp: ClockTime) -> ClockTime:
        origin = origin_at(stamp)
        if not self._resumed or (origin.seconds == 0 and not origin.date):
            return origin
        if not (stamp.date or stamp.daily or self._from_start or self._position.recent):
            return ClockTime(0.0)  # earlier versions took a stream's numbers as they were
        self._doubt_origin(
            "the state does not hold the clock time of time 0, so the first row is taken as time "
            "0. Send the recording from its start"
        )
        return origin

    def _with_days(self, time: float, stamp: ClockTime) -> float:
        """Add the days that a clock without a date does not show."""
        position = self._position
        if self._before is not None:
            step = time + DAY * self._days - self._before
            self._days += (step < -MIDNIGHT_STEP) - (step > MIDNIGHT_STEP and stamp.seconds < DAY)
        elif position.first and round(time, 6) not in (0, position.first[0][0]):
            nearest = round((position.time - time) / DAY)
            self._days = max(nearest, math.ceil(-time / DAY))
        return time + DAY * self._days

    def _seconds(self, row: Row, waiting: bool) -> float:
        """Return a row's time. `waiting` says that an earlier reading has been given a time."""
        stamp = row.stamp
        position = self._position
        if not isinstance(stamp, ClockTime):
            return stamp
        origin = position.origin = position.origin or self._first_origin(stamp)
        time = stamp.seconds - origin.seconds
        if origin.date and stamp.date:
            time += DAY * float(days_from_first([origin.date, stamp.date])[1])
        elif stamp.daily or origin.daily:
            time = self._with_days(time, stamp)
        if time < 0 and not (position.has_begun or waiting):  # of a tag that was sent late
            position.origin = origin_at(stamp)
            self._days = 0
            time = stamp.seconds - position.origin.seconds
        elif time < 0 and not (row.readings or self._resumed):
            self._doubt_origin(
                f"row {row.number} is earlier than the row that was taken as time 0; send the rows "
                "in the order of time"
            )
        self._before = time
        return round(time, 6)

    def samples(self, rows: Iterable[Row], receivers: int) -> Iterator[Timed]:
        """Yield the samples. In a long table, the rows of the receivers at one time are one."""
        waiting: Timed | None = None
        filled: set[int] = set()
        for row in rows:
            time = rounded(self._seconds(row, waiting is not None))
            if math.isnan(time):
                if np.isfinite(list(row.readings.values())).any():
                    message = f"row {row.number}: readings without a time are left out"
                    self._warn_once(Notice("missing-times", f"{self._source}: {message}"))
                continue
            if waiting and row.readings and (time != waiting.time or filled & set(row.readings)):
                yield waiting
                waiting = None
            if waiting is None and row.readings:
                waiting = Timed(row.number, time, np.full(receivers, np.nan))
                filled = set()
            if waiting:
                waiting.readings[list(row.readings)] = list(row.readings.values())
                filled |= set(row.readings)
            if waiting and len(filled) == receivers:
                yield waiting
                waiting = None
        if waiting:
            yield waiting

    def _starts_again(self, samples: Iterator[Timed], held: list[Timed]) -> bool:
        """Return whether the samples repeat the recording's start. Those read are put in `held`."""
        position = self._position
        if not position.first:
            taken = "the first" if self._from_start else "the next"
            self._doubt_origin(f"the first row is taken as {taken} sample of the recording")
            return self._from_start
        first = dict(position.first)
        matched = set()
        for sample in samples:
            held.append(sample)
            if sample.time in first:
                known = first[sample.time]
                if not np.all((known == sample.readings) | np.isnan(known)):
                    return False
                matched.add(known.tobytes())
            if sample.time >= position.first[-1][0]:
                break
        if len(matched) == 1:
            self._doubt_origin(
                "the rows are like the recording's first ones, and are taken as sent again. But "
                "their reading is constant, so they may be new; send a time in each row"
            )
        return bool(matched)

    def counted_on(self, samples: Iterator[Timed], rate: float | None) -> Iterator[Timed]:
        """With a rate, go on counting the samples, unless the recording is sent from its start."""
        position = self._position
        if position.recent and position.rate != rate:
            was = f"--rate {position.rate:g}" if position.rate else "a time column"
            raise InputError(
                f"{self._source}: the state was saved with {was}; use that, or another --state"
            )
        position.rate = rate
        held: list[Timed] = []
        if not (rate and self._resumed) or self._starts_again(samples, held):
            yield from itertools.chain(held, samples)
            return
        count = round(position.time * rate) + 1
        for sample in itertools.chain(held, samples):
            yield sample._replace(time=rounded((count + round(sample.time * rate)) / rate))
