"""How far a stream has been used."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.experiment.recording import ClockTime

Sample = tuple[float, Array]  # a time in seconds, and a reading for each receiver

_RECENT = 200  # samples
_TELLING = 10  # different readings, by which a recording's start is recognised
_MOST_FIRST = 2000  # samples, of a start in which the reading hardly changes


def rounded(time: float) -> float:
    """Return a time without the last digits, which depend on how it was computed."""
    return float(f"{time:.14g}")


@dataclass
class Position:
    """What a resumed stream must know to count time as before, and to skip what is sent again.

    Attributes
    ----------
    time : float
        The time of the last sample that was used, in s.
    origin : ClockTime or None
        The clock's reading at time 0, if the rows state clock times.
    rate : float or None
        The sampling rate in 1/s, if time comes from one.
    first, recent : sequence of (time, readings)
        The samples by which rows that are sent again are recognised. Both are empty in the state of
        a tracker that has not been fed from a stream.
    header, opening : list of str
        The lines above the data, and the first rows. Together they settle the columns.
    unfinished : str
        A last line that had no end.
    """

    time: float = -math.inf
    origin: ClockTime | None = None
    rate: float | None = None
    first: list[Sample] = field(default_factory=list)
    recent: deque[Sample] = field(default_factory=lambda: deque(maxlen=_RECENT))
    header: list[str] = field(default_factory=list)
    opening: list[str] = field(default_factory=list)
    unfinished: str = ""

    @property
    def has_begun(self) -> bool:
        return math.isfinite(self.time)

    @property
    def variety(self) -> int:
        """The number of different readings among the first samples."""
        return len({readings.tobytes() for _, readings in self.first})

    def record(self, time: float, readings: Array) -> None:
        """Note that this sample has been used."""
        unbroken = not self.first or self.first[-1] is self.recent[-1]
        sample = time, readings.copy()
        if unbroken and len(self.first) < _MOST_FIRST and self.variety < _TELLING:
            self.first.append(sample)
        self.recent.append(sample)
        self.time = time

    def stored(self) -> dict[str, Any]:
        """Return all but the time, which a tracker stores itself, as lists and numbers."""
        return {
            "origin": self.origin,
            "rate": self.rate,
            "first": self.first,
            "recent": list(self.recent),
            "header": self.header,
            "opening": self.opening,
            "unfinished": self.unfinished,
        }

    @classmethod
    def restored(cls, time: float | None, stored: dict[str, Any] | None) -> "Position":
        """Undo `stored`. With None, only the time is known."""
        position = cls(-math.inf if time is None else rounded(time))
        if stored is None:
            return position
        first, recent = (
            [(float(at), np.array(readings, float)) for at, readings in stored[key]]
            for key in ("first", "recent")
        )
        if first and stored["first"][-1] == stored["recent"][-1]:
            recent[-1] = first[-1]  # so that the first samples go on being recorded
        position.first = first
        position.recent.extend(recent)
        if stored["origin"]:
            seconds, date, daily = stored["origin"]
            position.origin = ClockTime(float(seconds), str(date), bool(daily))
        position.rate = stored["rate"] and float(stored["rate"])
        position.header = list(map(str, stored["header"]))
        position.opening = list(map(str, stored["opening"]))
        position.unfinished = str(stored["unfinished"])
        return position
