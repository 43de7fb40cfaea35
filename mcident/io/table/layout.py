"""The table among a file's rows, as named columns."""

from collections.abc import Callable, Sequence
from itertools import zip_longest

import numpy as np

from mcident._types import Array
from mcident.errors import InputError, Notice
from mcident.experiment.settings import MAX_SAMPLES, DataOptions
from mcident.io.cells.values import Column, Sheet, with_gaps
from mcident.io.table.header import Header, find_header
from mcident.io.table.roles import (
    Body,
    Role,
    Row,
    count_values,
    find_body,
    is_comment_row,
    label,
    roles_of,
    value_columns,
    with_events,
    words_in,
)

_TRAILER_ROWS = 3  # of sums and the like, which may follow the data without a word


class NoTable(InputError):
    """The rows hold no numbers at all."""


def _runs_are_rows(rows: Sequence[Row]) -> bool:
    """Whether the table is much wider than long."""
    if len(rows) > 2000 and max(map(len, rows)) < len(rows):
        return False
    counts = [count for row in rows if (count := count_values(row))]
    return bool(counts) and max(counts) >= max(8, 2 * len(counts))


def _entries(roles: Array, body: Body, timed_by_rate: bool, lone: bool) -> Array:
    """The rows that are samples. Where time comes from a rate, an empty row holds its place."""
    kept = [Role.DATA]
    if timed_by_rate:
        kept.append(Role.GAPS)
        data = roles == Role.DATA
        if lone and np.any(data[1:] & data[:-1]):  # not a blank line after every row
            kept.append(Role.BLANK)
    return body.first + np.flatnonzero(np.isin(roles[body.first : body.stop], kept))


def _check_widths(
    rows: Sequence[Row], lengths: Array, header: Header, blanks: bool, place: Callable[[int], str]
) -> None:
    """A row with too many cells, or too few between blanks, has its values in the wrong columns."""
    named = len(header.names)
    width = max(int(np.bincount(lengths).argmax()), named)
    limit = named if named > 1 and not blanks else width
    odd = lengths > limit
    if blanks and width > 2:
        odd |= (lengths > 0) & (lengths < width)
    for i in np.flatnonzero(odd):
        row = rows[int(i)]
        if len(row) < width or (isinstance(row[0], str) and count_values(row[limit:])):
            raise InputError(
                f"{place(int(i))}: {len(row)} cells where {limit} are expected, so it is unclear "
                "which is which; correct the row, or state --delimiter and --decimal"
            )


def _column(rows: Sequence[Row], index: int, header: Header, clock: bool = False) -> Column:
    cells = [row[index] if index < len(row) else "" for row in rows]
    name = "".join(header.names[index : index + 1])
    unit = "".join(header.units[index : index + 1])
    return Column(name or f"column {index + 1}", index + 1, cells, clock, unit)


def _unread_rows(roles: Array, body: Body, place: Callable[[int], str]) -> list[Notice]:
    """Warn if the table goes on in rows that have a time, but text in place of a reading."""
    following = np.append(roles[body.stop :], Role.BLANK)
    count = int(np.argmax(following != Role.DATA))
    if count <= _TRAILER_ROWS:
        return []
    message = (
        f"{place(body.stop)}: the last {count} rows hold text in place of numbers, and are left "
        "out. Check that the signal was over by then"
    )
    return [Notice("left-out", message)]


def _table(
    rows: Sequence[Row], options: DataOptions, source: str, blanks: bool, word: str
) -> Sheet:
    """`word` is what the file calls the things that are rows here."""

    def place(row: int) -> str:
        return f"{source}: {word} {row + 1}"

    low, high = options.rows or (1, len(rows))
    kinds = value_columns(rows[low - 1 : high])
    roles = roles_of(rows[:high], list(kinds)) if kinds else np.zeros(0, np.int8)
    chosen = roles.copy()
    chosen[: low - 1] = Role.BLANK
    if Role.DATA not in chosen:
        raise NoTable(
            f"{source}: no table of numbers found; check the file, or state --delimiter or --rows"
        )
    chosen = with_events(rows, chosen, list(kinds))
    body = find_body(rows, chosen, list(kinds), place)
    if body.top or Role.DATA in chosen[body.stop :]:  # other tables had a say in the columns
        kinds = value_columns(rows[body.first : body.stop])
    columns = list(kinds)
    index = _entries(roles, body, bool(options.rate), len(columns) == 1)
    entries = [rows[i] for i in index.tolist()]
    lengths = np.fromiter(map(len, entries), int, len(entries))
    width = int(np.bincount(lengths).argmax())

    worded = np.flatnonzero(np.isin(roles[: body.first], (Role.TEXT, Role.COMMENT)))
    above = [rows[i] for i in worded.tolist() if i >= body.top]
    header = find_header(above, columns, width, blanks)
    if header.rows > 1 and low == 1 and not is_comment_row(above[-1]) and count_values(above[-1]):
        cell = words_in(above[-1][columns[0] : columns[0] + 1])
        raise InputError(
            f"{place(worded[-1])}: '{cell[:40]}' is not a number; correct it, or skip it "
            f"with --rows"
        )
    _check_widths(entries, lengths, header, blanks, lambda i: place(index[i]))

    headed = "with" if header.names else "without"
    notes = [f"data in {word}s {body.first + 1} to {body.stop}, {headed} a header"]
    preamble = worded[: len(worded) - header.rows]
    if len(preamble):
        notes.append(f"{len(preamble)} line(s) of text above the table left out")
    if below := np.isin(roles[body.stop :], (Role.DATA, Role.TEXT)).sum():
        notes.append(f"{below} line(s) below the table left out")
    remarks = body.first + np.flatnonzero(chosen[body.first : body.stop] == Role.EVENT)
    others = (_column(entries, i, header) for i in range(width) if i not in kinds)
    return Sheet(
        source,
        [_column(entries, i, header, clock) for i, clock in kinds.items()],
        index + 1,
        named=bool(header.names),
        row_word=word,
        preamble="\n".join(words_in(rows[i]) for i in preamble[-100:].tolist()),
        notes=notes,
        events=[(int(np.searchsorted(index, i)), words_in(rows[i])) for i in remarks.tolist()],
        texts=[column for column in others if any(map(label, column.cells))],
        warnings=_unread_rows(chosen, body, place),
    )


def find_table(
    rows: Sequence[Row], options: DataOptions, source: str, blanks: bool = False
) -> Sheet:
    """The table in these rows. `blanks` says that blanks separate the cells."""
    if len(rows) > MAX_SAMPLES:
        raise InputError(f"{source}: the limit is {MAX_SAMPLES:,} rows; split the file")
    rows = with_gaps(rows, options.missing)
    if options.layout == "columns" or not (options.layout or _runs_are_rows(rows)):
        return _table(rows, options, source, blanks, "row")
    low, high = options.rows or (1, len(rows))
    runs = [r for r in rows[low - 1 : high] if count_values(r) > 1 and not is_comment_row(r)]
    turned = list(zip_longest(*runs, fillvalue=""))
    sheet = _table(turned, options.model_copy(update={"rows": None}), source, False, "column")
    sheet.notes.insert(0, "one run in each row")
    return sheet
