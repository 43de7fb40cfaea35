"""Telling the rows that are sent again from new ones, and from those of another recording."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from mcident._types import Array
from mcident.errors import InputError, Notice
from mcident.io.stream.layout import Warn
from mcident.io.stream.position import Position, Sample
from mcident.io.stream.source import STANDARD_INPUT
from mcident.io.stream.timeline import Timed


def _agree(known: Array, readings: Array) -> bool:
    """Return whether two samples are the same wherever both have a reading."""
    both = np.isfinite(known) & np.isfinite(readings)
    empty = np.isnan(known).all() and np.isnan(readings).all()
    return bool(empty or (both.any() and np.all(known[both] == readings[both])))


class Repeats:
    """Skips the samples that `position` shows to have been used."""

    def __init__(self, position: Position, source: str, warn: Warn) -> None:
        self._position = position
        self._source = source
        self._warn = warn
        self._resuming = position.has_begun  # until the first new sample
        self._skipped = 0  # since the last new sample
        self._unclaimed: list[Array] | None = None  # the last time's samples, not yet sent again
        self._coarse = False  # whether the clock gives different samples the same time

    def _place(self, sample: Timed) -> str:
        word = "row" if self._source == STANDARD_INPUT else "sample"
        return f"{self._source}: {word} {sample.number}"

    def _check_earlier(self, sample: Timed) -> None:
        """Refuse a sample from before the last one, unless it may have been used."""
        position = self._position
        remembered = itertools.chain(position.first, position.recent)
        if any(at == sample.time and _agree(known, sample.readings) for at, known in remembered):
            return
        would_be_known = bool(position.recent) and (
            position.first[0][0] <= sample.time < position.first[-1][0]
            or sample.time > position.recent[0][0]
        )
        if would_be_known or not (self._resuming or self._skipped):
            remedy = "use another --state for another recording" if self._resuming else "correct it"
            raise InputError(
                f"{self._place(sample)}: time runs backwards, from "
                f"{position.time:.10g} to {sample.time:.10g} s, and this sample was not sent "
                f"before; {remedy}"
            )

    def _new_at_last_time(self, sample: Timed) -> Array | None:
        """Return the readings that have not been used, or None if there are none."""
        position = self._position
        if not position.recent:
            return None
        used = [known for at, known in position.recent if at == sample.time]
        if self._unclaimed is None:
            live = not (self._resuming or self._skipped)
            self._unclaimed = [] if self._coarse and live else used.copy()
        readings = sample.readings.copy()
        same = [i for i, known in enumerate(self._unclaimed) if _agree(known, readings)]
        for i in same:
            if np.isfinite(readings[np.isfinite(self._unclaimed[i])]).any():
                readings[np.isfinite(self._unclaimed[i])] = np.nan
                self._unclaimed[i] = np.full(len(readings), np.nan)
        if np.isnan(readings).all():
            return None
        if not self._coarse and any(np.isfinite(known + readings).any() for known in used):
            self._coarse = True
            message = (
                f"{self._place(sample)}: repeats the time before it; if the clock is "
                "too coarse, state --rate"
            )
            self._warn([Notice("repeated-times", message)])
        return readings

    def _end_skipping(self) -> None:
        if self._skipped:
            message = (
                f"{self._source}: {self._skipped} sample(s) up to {self._position.time:.10g} s "
                "were sent again, and are skipped"
            )
            self._warn([Notice("resumed", message)])
        self._skipped = 0
        self._unclaimed = None
        self._resuming = False

    def new(self, samples: Iterable[Timed]) -> Iterator[Sample]:
        """Yield the new samples. Each must be recorded in `position` before the next is taken."""
        for sample in samples:
            readings: Array | None = sample.readings
            if sample.time < self._position.time:
                self._check_earlier(sample)
                readings = self._unclaimed = None
            elif sample.time == self._position.time:
                readings = self._new_at_last_time(sample)
            if readings is None:
                self._skipped += 1
                continue
            self._end_skipping()
            yield sample.time, readings
        self._end_skipping()
