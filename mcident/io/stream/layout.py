"""Which cells of a stream's rows hold the time, the tags and each receiver's reading."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mcident.errors import InputError, Notice
from mcident.experiment.recording import ClockTime, match_columns
from mcident.experiment.settings import DataOptions
from mcident.io.cells.text import choose_delimiter, split
from mcident.io.cells.values import Column, Sheet, decimal_evidence, kind_of, numbers, with_gaps
from mcident.io.cells.words import folded
from mcident.io.recording import tags as tagging
from mcident.io.recording.from_table import signal_columns, tags_in
from mcident.io.stream.source import STANDARD_INPUT
from mcident.io.table.header import find_header
from mcident.io.table.roles import count_values, is_remark
from mcident.io.time_axis.clocks import clock_seconds
from mcident.io.time_axis.columns import own_time_columns, paired_time_columns, pick, time_columns
from mcident.io.time_axis.seconds import (
    ASSUMED,
    axis_notices,
    check_unit,
    is_clock,
    seconds_per_unit,
    time_unit_notice,
)

Warn = Callable[[Sequence[Notice]], None]

LOOK_AHEAD = 24  # rows, from which a column of words is judged
_HEADINGS_OF_NUMBERS = ("t", "time", "timestamp", "value")
_LONE_TAG_ROWS = 1000  # for which a long table is searched for a second tag


class Row(NamedTuple):
    """`stamp` is in seconds, or a clock's reading. `readings` are by the receiver's index."""

    number: int
    stamp: float | ClockTime
    readings: dict[int, float]


def _keys(name: str) -> set[str]:
    """Return the forms under which a column or a tag is matched: with and without its unit."""
    return {folded(name), folded(name.split("(")[0].split("[")[0])}


def _sheet(header: Sequence[str], rows: Sequence[Sequence[str]], delimiter: str) -> Sheet:
    width = len(rows[0])
    labels, units, _ = find_header(split(header, delimiter), range(width), width, delimiter == " ")
    sheet = Sheet(STANDARD_INPUT, [], np.arange(len(rows)) + len(header) + 1, bool(labels))
    sheet.preamble = "\n".join(header)
    for i in range(width):
        cells = ["".join(row[i : i + 1]) for row in rows]
        kinds = [kind_of(cell) for cell in cells]
        name = "".join(labels[i : i + 1]) or f"column {i + 1}"
        column = Column(name, i + 1, cells, "clock" in kinds, "".join(units[i : i + 1]))
        values = kinds.count("number") + kinds.count("clock")
        only_gap_words = not values and len(rows) > 1 and len(set(cells)) > 1  # "Na" and "None"
        worded = kinds.count("text") > values or only_gap_words
        if len(rows) == 1 and name.casefold().partition("(")[0].strip() in _HEADINGS_OF_NUMBERS:
            worded = False  # the cell is garbled, which is reported when it is read
        (sheet.texts if worded else sheet.columns).append(column)
    return sheet


class Layout:
    """The columns of a stream, as its `header` and its first rows, the `opening`, show them.

    Later rows cannot be waited for. But a column of words may hold tags, and `is_settled` is then
    False until enough rows have come to judge that. `choose_signals` completes the layout.
    """

    def __init__(
        self,
        header: Sequence[str],
        opening: Sequence[str],
        options: DataOptions,
        names: Sequence[str],
    ) -> None:
        self._options = options
        self._names = names
        self._wanted = [folded(str(key)) for key in options.columns or names]
        self.delimiter = options.delimiter or choose_delimiter(opening[:1])
        rows = with_gaps(split(opening, self.delimiter), options.missing)
        self.width = len(rows[0])
        self._sheet = sheet = _sheet(header, rows, self.delimiter)
        timed = [pick(sheet.columns, options.time, sheet.source)] if options.time else []
        self._clock = None if options.rate else (timed or time_columns(sheet) or sheet.columns)[0]
        self._scale = 1.0
        self._marks: dict[int, str] = {}  # the decimal mark that each column has shown, by position
        self._chosen_tags: dict[int, str] = {}  # the tag that each receiver's rows have had
        self._tags: list[Column] = []
        self._signals: list[Column] = []
        self._watched: list[tuple[Column, str]] = []  # columns of words, with their first word
        self._tags_seen: list[str] = []
        self._counts = [0] * len(names)  # of each receiver's rows

    def cells(self, line: str) -> list[str]:
        return list(with_gaps(split([line], self.delimiter), self._options.missing)[0])

    def is_data(self, line: str) -> bool:
        cells = self.cells(line)
        if len(cells) != self.width or not count_values(cells):
            return False
        return all(kind_of(cells[c.position - 1]) != "text" for c in self._sheet.columns)

    def is_note(self, line: str) -> bool:
        """Return whether a line is a note, such as "pump 2 on", or a trailer."""
        values = len(self._sheet.columns)
        return self.width > 1 and is_remark(self.cells(line), values, self.width)

    def _beside_time(self) -> list[Column]:
        every = self._options.model_copy(update={"columns": None})
        return list(signal_columns(self._sheet, every, self._clock).values())

    def _naming_tags(self) -> list[Column]:
        """Return the first column of words that names a wanted signal, as a list."""
        for column in self._sheet.texts:
            if any(_keys(cell) & set(self._wanted) for cell in set(column.cells)):
                return [column]
        return []

    def _has_named_signals(self) -> bool:
        headings = set[str]().union(*(_keys(column.name) for column in self._sheet.columns))
        return set(self._wanted) <= headings | {str(c.position) for c in self._sheet.columns}

    @property
    def is_settled(self) -> bool:
        sheet = self._sheet
        headed = [column for column in sheet.texts if tagging.is_headed_as_tags(column)]
        if self._has_named_signals() and not headed:
            return True
        gap_words = any(kind_of(c.cells[0]) == "gap" and c.cells[0].strip() for c in sheet.columns)
        signals = self._beside_time()
        numbered = len(signals) > 1 and any(map(tagging.may_number_tags, signals))
        words = [column for column in sheet.texts if not tagging.is_headed_as_remarks(column)]
        if not (words or gap_words or numbered) or (len(words) == 1 and self._naming_tags()):
            return True
        lone_tag = headed and all(len(set(column.cells)) == 1 for column in headed)
        is_long = any(map(tagging.is_headed_as_values, signals)) and not self._has_named_signals()
        return len(sheet.rows) >= (_LONE_TAG_ROWS if lone_tag and is_long else LOOK_AHEAD)

    def _find_tags(self) -> list[Column]:
        sheet = self._sheet
        time = np.arange(len(sheet.rows), dtype=float)
        if self._clock and self._clock.clock:
            time = clock_seconds(sheet, self._clock, self._clock_options, [])
        elif self._clock:
            time = numbers(sheet, self._clock, self._options.decimal)
        found = tags_in(sheet, time, self._clock, self._options)
        if found:
            return found.columns
        varied = (c for c in sheet.texts if tagging.is_headed_as_tags(c) and len(set(c.cells)) > 1)
        return list(varied)[:1] or ([] if self._has_named_signals() else self._naming_tags())

    @property
    def _clock_options(self) -> DataOptions:
        return self._options.model_copy(update={"clock": self._options.clock or "decimal"})

    def _choose_own_time(self) -> None:
        """Where each signal has a time column, take the one of the chosen signals."""
        sheet = self._sheet
        if self._options.time or not (self._clock and sheet.named):
            return
        clocks = paired_time_columns(sheet, self._options)
        own = {
            max(
                (i for i, clock in enumerate(clocks) if clock.position < signal.position), default=0
            )
            for signal in self._signals
        }
        if len(own) > 1 and own_time_columns(sheet, self._options):
            raise InputError(
                f"{sheet.source}: the signals have different times in one row; send one time in "
                "each row, or choose it with --time"
            )
        self._clock = clocks[min(own)] if clocks else self._clock

    def choose_signals(self, warn: Warn) -> None:
        sheet = self._sheet
        options = self._options
        self._tags = self._find_tags()
        if self._tags:
            others = [c for c in self._beside_time() if all(c is not tag for tag in self._tags)]
            self._signals = tagging.value_columns_among(others)
            if len(self._wanted) != len(self._names):
                raise InputError(f"{sheet.source}: choose one tag for each receiver with --column")
        else:
            signals = signal_columns(sheet, options, self._clock)
            in_order = bool(options.columns) or not sheet.named
            found = match_columns(list(signals), self._names, sheet.source, in_order)
            self._signals = [list(signals.values())[i] for i in found]
            self._watched = [(c, c.cells[0]) for c in sheet.texts if len(set(c.cells)) == 1]
            self._choose_own_time()
            warn(sheet.warnings)
        self._learn_marks()
        warn(axis_notices(sheet, self._clock, options))
        if self._clock and not self._clock.clock:
            self._scale, remark = seconds_per_unit(sheet, self._clock, options)
            if remark == ASSUMED:
                times = numbers(sheet, self._clock, self._mark(self._clock))
                check_unit(sheet, self._clock, times[:1])  # the span is not known yet
                warn([time_unit_notice(sheet, self._clock)])

    def _learn_marks(self) -> None:
        for column in self._sheet.columns:
            if column.position not in self._marks and (shown := decimal_evidence(column.cells)):
                self._marks[column.position] = max(shown)

    def _mark(self, column: Column) -> str | None:
        """Return a column's decimal mark if it is known. A cell such as "1,500" needs it."""
        shown = set(self._marks.values())
        shared = shown.pop() if len(shown) == 1 else None
        return self._options.decimal or self._marks.get(column.position, shared)

    def _value(self, column: Column, missing: Sequence[str | float] = ()) -> float:
        return float(numbers(self._sheet, column, self._mark(column), missing)[0])

    def _stamp(self, clock: Column) -> float | ClockTime:
        if kind_of(clock.cells[0]) == "gap":
            return math.nan
        if not clock.clock:
            seconds = self._scale * self._value(clock)
            return ClockTime(seconds) if is_clock(self._scale, seconds) else seconds
        sheet = self._sheet
        sheet.origin = None
        seconds = float(clock_seconds(sheet, clock, self._clock_options, [])[0])
        origin: ClockTime | None = sheet.origin
        return origin._replace(seconds=origin.seconds + seconds) if origin else seconds

    def _check_one_tag(self, receiver: int, tag: str) -> None:
        """Refuse a second tag that matches a receiver, such as "uv (280)" after "uv (214)"."""
        first = self._chosen_tags.setdefault(receiver, tag)
        if first != tag:
            raise InputError(
                f"{STANDARD_INPUT}: row {self._sheet.rows[0]}: the tags '{first[:40]}' and "
                f"'{tag[:40]}' both match '{self._wanted[receiver]}'; give the whole tag with "
                "--column, or send only one of them"
            )

    def _tagged_readings(self) -> dict[int, float]:
        tag = " ".join(tagging.tag_of(column.cells[0]) for column in self._tags)
        readings = {}
        for column in self._signals:
            name = tag if len(self._signals) == 1 else f"{tag} {column.name}"
            if name not in self._tags_seen and len(self._tags_seen) < LOOK_AHEAD:
                self._tags_seen.append(name)
            for i, wanted in enumerate(self._wanted):
                if wanted in _keys(name):
                    self._check_one_tag(i, name)
                    readings[i] = self._value(column, self._options.missing)
        return readings

    def _watch_words(self, warn: Warn) -> None:
        """Object when a word changes in a column that the opening showed no tags in."""
        for column, first in [pair for pair in self._watched if pair[0].cells[0] != pair[1]]:
            word = column.cells[0].strip()
            if tagging.is_headed_as_tags(column) or _keys(word) & set(self._wanted):
                raise InputError(
                    f"{self._sheet.place(0, column)}: a second tag, '{word[:40]}', follows "
                    f"'{first.strip()[:40]}'; choose one with --column, and start afresh"
                )
            self._watched = [pair for pair in self._watched if pair[0] is not column]
            unnamed = any(map(tagging.is_headed_as_values, self._signals))
            if unnamed and not tagging.is_headed_as_remarks(column):
                warn([tagging.doubt_of_tags(STANDARD_INPUT, column, [first.strip(), word])])

    def parse(self, line: str, number: int, warn: Warn) -> Row:
        cells = self.cells(line)
        too_few = self.delimiter == " " and 0 < len(cells) < self.width
        if "".join(cells[self.width :]).strip() or too_few:
            raise InputError(
                f"{STANDARD_INPUT}: row {number}: {len(cells)} cells where {self.width} are "
                "expected; correct the row, or state --delimiter and --decimal"
            )
        sheet = self._sheet
        sheet.rows = np.array([number])
        for column in (*sheet.columns, *sheet.texts):
            column.cells = cells[column.position - 1 : column.position] or [""]
        self._learn_marks()
        self._watch_words(warn)
        if self._tags:
            readings = self._tagged_readings()
        else:
            missing = self._options.missing
            readings = {i: self._value(column, missing) for i, column in enumerate(self._signals)}
        count = max((self._counts[i] for i in readings), default=0)
        for i in readings:
            self._counts[i] += 1
        stamp = self._stamp(self._clock) if self._clock else count / (self._options.rate or 1.0)
        return Row(number, stamp, readings)

    def absent_tags(self) -> str:
        """Return a message if a receiver's tag has not come so far, or else an empty string."""
        absent = [key for key, count in zip(self._wanted, self._counts, strict=False) if not count]
        if not (self._tags and absent):
            return ""
        return (
            f"{STANDARD_INPUT}: no row so far has the tag '{absent[0]}' (found "
            f"{', '.join(map(repr, self._tags_seen[:12]))}); choose with --column or data.columns"
        )
