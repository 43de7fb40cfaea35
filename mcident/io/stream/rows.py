"""The rows of data among a stream's lines."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

from mcident.errors import InputError, Notice
from mcident.experiment.settings import DataOptions
from mcident.io.cells.text import choose_delimiter, is_comment, split
from mcident.io.cells.values import kind_of
from mcident.io.cells.words import is_time_name
from mcident.io.exports import File
from mcident.io.formats import format_of
from mcident.io.stream.layout import LOOK_AHEAD, Layout, Row, Warn
from mcident.io.stream.position import Position
from mcident.io.stream.source import STANDARD_INPUT, unfinished_notice
from mcident.io.table.roles import count_values

_HEADER_LINES = 20

_Line = tuple[int, str]  # its number, and its text without the end


def _begins_data(line: str, header: Sequence[str], options: DataOptions) -> bool:
    """Return whether this is the first row of data. Such a row may begin with its tag."""
    delimiter = options.delimiter or choose_delimiter([line])
    cells = split([line], delimiter)[0]
    if is_comment(line) or not cells:
        return False
    if kind_of(cells[0]) in ("number", "clock"):
        return True
    named = [row for row in split(header[-2:], delimiter) if len(row) == len(cells)]
    headings = [row for row in named if not count_values(row)]
    names_time = any(is_time_name(cell) for row in headings for cell in row)
    timed = options.rate or options.time or names_time
    # Below such a heading, a row with one value has a gap or a garbled cell, and is no title.
    is_below_time = names_time and any(is_time_name(row[0]) for row in headings)
    enough = count_values(cells) >= (1 if options.rate or is_below_time else 2)
    return bool(headings and timed and enough and not is_time_name(cells[0]))


def _refuse_multipliers(header: Sequence[str], options: DataOptions) -> None:
    """Refuse an instrument's export whose header states a factor for its readings."""
    file = File(
        STANDARD_INPUT, "\n".join(header).encode(), options.model_copy(update={"encoding": "utf-8"})
    )
    if hasattr(format_of(file), "factors"):
        raise InputError(
            f"{STANDARD_INPUT}: this is an instrument's export, whose multipliers a stream would "
            "lose; give the file's name in place of -"
        )


class RowReader:
    """Finds the header and the layout, and passes over comments, notes and repeated headers.

    If the stream is `resumable`, a last line without its end is kept in `position` and not read.
    """

    def __init__(
        self,
        options: DataOptions,
        names: Sequence[str],
        warn: Warn,
        position: Position,
        resumable: bool,
    ) -> None:
        if options.layout == "rows" or options.sheet is not None:
            raise InputError(
                f"{STANDARD_INPUT}: a stream has one sample in each row and no sheets; remove "
                "layout and sheet, or give a file"
            )
        if options.rate and options.time is not None:
            raise InputError(f"{STANDARD_INPUT}: state either a time column or a rate, not both")
        self._options = options
        self._names = names
        self._warn = warn
        self._position = position
        self._resumable = resumable

    def _layout(self, header: Sequence[str], opening: Sequence[str]) -> Layout:
        return Layout(header, opening, self._options, self._names)

    def _with_its_start(self, line: str) -> str:
        """Join the first line to an earlier run's unfinished line, if it is the rest of that."""
        position = self._position
        start, position.unfinished = position.unfinished, ""
        if not (start and position.opening) or line.startswith(start):
            return line
        layout = self._layout(position.header, position.opening)
        is_rest = not layout.is_data(line.strip("\r\n")) and layout.is_data((start + line).strip())
        return start + line if is_rest else line

    def _whole_lines(self, lines: Iterable[str]) -> Iterator[_Line]:
        before = ""
        for number, raw in enumerate(lines, 1):
            raw = self._with_its_start(raw) if number == 1 else raw
            line = raw.strip("\r\n\ufeff")
            has_end = raw.endswith(("\n", "\r"))
            if self._resumable and not has_end and line.strip():
                self._position.unfinished = line
                self._warn([unfinished_notice(STANDARD_INPUT, line)])
                continue
            if not has_end and before.endswith("\n") and 0 < len(line) < len(before.strip()):
                message = f"row {number} has no end and is short, so the stream may be cut there"
                self._warn([Notice("cut-short", f"{STANDARD_INPUT}: {message}")])
            before = raw
            yield number, line

    def _is_chosen(self, number: int) -> bool:
        rows = self._options.rows
        return not rows or rows[0] <= number <= rows[1]

    def _opened(self, lines: Iterator[_Line]) -> tuple[Layout | None, list[_Line]]:
        """Read until the layout is settled. Return it, and the lines of data that were read."""
        position = self._position
        earlier = self._layout(position.header, position.opening) if position.opening else None
        header: list[str] = []
        for number, line in lines:
            if _begins_data(line, header or position.header, self._options):
                if self._is_chosen(number):
                    break
            elif line.strip():
                header = [*header[-_HEADER_LINES:], line]
        else:
            return None, []
        held = [(number, line)]
        if earlier and all(self._is_aside(earlier, above) for above in header):
            return earlier, held
        _refuse_multipliers([*header, line], self._options)
        opening = [line]
        layout = self._layout(header, opening)
        while not layout.is_settled and (following := next(lines, None)):
            held.append(following)
            cells = layout.cells(following[1])
            if len(cells) != layout.width or not count_values(cells) or is_comment(following[1]):
                continue
            opening.append(following[1])
            if len(opening) < LOOK_AHEAD or len(opening) % LOOK_AHEAD == 0:
                layout = self._layout(header, opening)
            if len(opening) == LOOK_AHEAD and not layout.is_settled:
                message = "waiting for the receiver's tag; name the tag to use with --column"
                self._warn([Notice("no-reading", f"{STANDARD_INPUT}: {message}")])
        position.header = header
        position.opening = opening
        return self._layout(header, opening), held

    def _is_aside(self, layout: Layout, line: str) -> bool:
        """Return whether a line is a comment, a note, or a line of the header again."""
        return is_comment(line) or line in self._position.header or layout.is_note(line)

    def rows(self, lines: Iterable[str]) -> Iterator[Row]:
        whole = self._whole_lines(lines)
        layout, held = self._opened(whole)
        if layout is None:
            if self._position.has_begun:
                return
            raise InputError(
                f"{STANDARD_INPUT}: no rows of numbers arrived; send a time and a reading in each"
            )
        layout.choose_signals(self._warn)
        resumed = self._position.has_begun
        # Where time comes from a rate, an empty line holds a place, unless one follows every row.
        blanks: list[int] = []
        blanks_count = False
        count = 0
        for number, line in itertools.chain(held, whole):
            if not self._is_chosen(number) or (line.strip() and self._is_aside(layout, line)):
                continue
            if not line.strip():
                blanks += [number] if self._options.rate and layout.width == 1 else []
                continue
            blanks_count = blanks_count or (count > 0 and not blanks)
            yield from (layout.parse("", blank, self._warn) for blank in blanks if blanks_count)
            blanks.clear()
            yield layout.parse(line, number, self._warn)
            count += 1
            if count == LOOK_AHEAD and (message := layout.absent_tags()):
                self._warn([Notice("no-reading", message)])
        if not resumed and (message := layout.absent_tags()):
            raise InputError(message)
