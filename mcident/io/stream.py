"""Rows of delimited text, read one at a time as they arrive."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from mcident._types import Array
from mcident.errors import InputError, Notice
from mcident.experiment.recording import match_columns
from mcident.experiment.settings import DataOptions
from mcident.io.cells.text import choose_delimiter, is_comment, split
from mcident.io.cells.values import Column, Sheet, kind_of, numbers
from mcident.io.recording.from_table import signal_columns
from mcident.io.table.header import find_header
from mcident.io.time_axis.clocks import clock_seconds
from mcident.io.time_axis.columns import pick, time_columns
from mcident.io.time_axis.seconds import ASSUMED, seconds_per_unit, time_unit_notice

_SOURCE = "standard input"


class _Layout:
    """Settled by the lines up to the first row of data, since later ones cannot be waited for."""

    def __init__(
        self, above: Sequence[str], line: str, options: DataOptions, names: Sequence[str]
    ) -> None:
        self.options = options
        self.delimiter = options.delimiter or choose_delimiter([line])
        self.first = split([line], self.delimiter)[0]
        width = len(self.first)
        labels, units, _ = find_header(
            split(above, self.delimiter), range(width), width, self.delimiter == " "
        )
        padded = zip(self.first, [*labels, *[""] * width], [*units, *[""] * width], strict=False)
        columns = [
            Column(name or f"column {i}", i, [cell], kind_of(cell) == "clock", unit)
            for i, (cell, name, unit) in enumerate(padded, 1)
            if kind_of(cell) != "text"
        ]
        self.sheet = Sheet(
            _SOURCE, columns, np.zeros(2, int), bool(labels), preamble="\n".join(above)
        )
        timed = (
            [pick(columns, options.time, _SOURCE)]
            if options.time
            else time_columns(self.sheet) or columns
        )
        self.clock = None if options.rate else timed[0]
        self.scale = 1.0
        self.warnings = list[Notice]()
        if self.clock and not self.clock.clock:
            self.scale, remark = seconds_per_unit(self.sheet, self.clock, options)
            if remark == ASSUMED:
                self.warnings.append(time_unit_notice(self.sheet, self.clock))
        signals = signal_columns(self.sheet, options, self.clock)
        found = match_columns(list(signals), names, _SOURCE, bool(options.columns) or not labels)
        self.signals = [list(signals.values())[i] for i in found]

    def parse(self, line: str, number: int, index: int) -> tuple[float, Array]:
        cells = split([line], self.delimiter)[0]
        sheet = self.sheet
        options = self.options
        if len(cells) > len(self.first) or (self.delimiter == " " and len(cells) < len(self.first)):
            raise InputError(
                f"{_SOURCE}: row {number}: {len(cells)} cells where {len(self.first)} are expected"
            )
        sheet.rows[:] = number
        for column in sheet.columns:
            column.cells = cells[column.position - 1 : column.position] or [""]

        def value(column: Column) -> float:
            mark = options.decimal or ("," if "," in column.cells[0] else ".")
            return float(numbers(sheet, column, mark, options.missing)[0])

        if self.clock and self.clock.clock:
            self.clock.cells = [self.first[self.clock.position - 1], *self.clock.cells]
            stated = options.model_copy(update={"clock": options.clock or "decimal"})
            time = float(clock_seconds(sheet, self.clock, stated, [])[1])
        else:
            time = self.scale * value(self.clock) if self.clock else index / (options.rate or 1.0)
        return time, np.array([value(column) for column in self.signals])


def stream_rows(
    lines: Iterable[str],
    options: DataOptions,
    names: Sequence[str],
    warn: Callable[[Sequence[Notice]], None],
) -> Iterator[tuple[float, Array]]:
    """The time and the named receivers' readings of each row."""
    above: list[str] = []
    layout = None
    index = 0
    before = -np.inf
    start, stop = options.window or (-np.inf, np.inf)
    for number, raw in enumerate(lines, 1):
        line = raw.strip("\r\n\ufeff")
        if layout is None and line.strip():
            first = split([line], options.delimiter or choose_delimiter([line]))[0][0]
            if is_comment(line) or kind_of(first) not in ("number", "clock"):
                above = [*above[-20:], line]
                continue
            layout = _Layout(above, line, options, names)
            warn(layout.warnings)
        if layout is None or not line.strip() or is_comment(line):
            continue
        if len(layout.first) > 1 and line.replace(" ", "").isalpha() and kind_of(line) == "text":
            continue  # an event, such as "pulse"
        time, readings = layout.parse(line, number, index)
        if not time >= before:
            raise InputError(
                f"{_SOURCE}: row {number}: the time is missing or runs backwards; correct it"
            )
        index = index + 1
        before = time
        if start <= time <= stop:
            yield time, readings
    if layout is None:
        raise InputError(
            f"{_SOURCE}: no rows of numbers arrived; send a time and a reading in each"
        )
