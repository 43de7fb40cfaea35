"""The tubes of a network from a CSV file, with one row for each tube.

The headings are the keys of `[[tubes]]`, each with its unit in brackets, as in `length (mm)`.
"""

import csv
import io
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mcident.errors import InputError
from mcident.experiment.table import suggest
from mcident.experiment.tubes import MAX_TUBES, Tube
from mcident.io.files import decode, encoding_of, read_bytes
from mcident.io.quantities.tables import in_si

_MAX_BYTES = 8 * 2**20
_NAMES = ("name", "from", "to")
_SIZES = ("length", "radius", "diameter", "volume", "flow_rate")
_HEADING = re.compile(r"(?P<key>.*?)\s*(?:[(\[](?P<unit>.*)[)\]])?", re.DOTALL)
_HEADER = re.compile(r'^(?!#)(.*[,;\t])?[ "]*from[ "]*([,;\t].*)?$', re.IGNORECASE | re.MULTILINE)
_PLAIN_NUMBER = re.compile(r"[-+\d.,eE ±]+")


class _Column(NamedTuple):
    """The key that a column sets, which is empty if it is ignored, and its unit."""

    key: str
    unit: str


def _columns(headings: list[str], ignored: Collection[str]) -> list[_Column]:
    columns = []
    for heading in headings:
        found = _HEADING.fullmatch(heading)
        assert found  # the pattern matches any text
        key = "_".join(found["key"].lower().split())
        if {heading, found["key"]} & set(ignored) or not heading:
            key = ""
        elif key not in (*_NAMES, *_SIZES):
            raise InputError(
                f"unknown column '{heading[:80]}'; list it in tubes.ignore to leave it out, or "
                f"rename it: {suggest(key, [*_NAMES, *_SIZES])}"
            )
        columns.append(_Column(key, found["unit"] or ""))
    keys = [column.key for column in columns if column.key]
    if len(set(keys)) < len(keys) or not {"from", "to"} <= set(keys):
        raise InputError("a row of headings must name each column once, with `from` and `to`")
    return columns


def _quantity(cell: str, column: _Column, decimal_comma: bool) -> str:
    """Return a size with its unit. A bare number is refused, as few tables are in metres."""
    if decimal_comma:
        cell = cell.replace(",", ".")
    if not _PLAIN_NUMBER.fullmatch(cell):
        return cell
    if not column.unit:
        example = {"volume": "uL", "flow_rate": "uL/min"}.get(column.key, "mm")
        raise InputError(f"{column.key} has no unit; head it like '{column.key} ({example})'")
    return f"{cell} {column.unit}"


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the cells of each line that is neither empty nor a comment."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            if any(map(str.strip, cells)) and not cells[0].startswith("#"):
                yield reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}; check its quotes") from None


def _tube(cells: list[str], columns: list[_Column], decimal_comma: bool) -> dict[str, Any]:
    """Return the keys that one row states. An empty cell states nothing."""
    if any(cells[len(columns) :]) or len(cells) < len(columns) - sum(not c.key for c in columns):
        raise InputError(f"has {len(cells)} cells, and the headings {len(columns)}; correct it")
    return {
        column.key: cell if column.key in _NAMES else _quantity(cell, column, decimal_comma)
        for column, cell in zip(columns, cells, strict=False)
        if column.key and cell
    }


def _parsed(text: str, ignored: Collection[str], shared: dict[str, Any]) -> list[dict[str, Any]]:
    header = _HEADER.search(text)
    delimiter = max(",;\t", key=(header[0] if header else "").count)
    titles = text.count("\n", 0, header.start()) if header else 0  # the lines above the headings
    rows = (row for row in _rows(text, delimiter) if row[0] > titles)
    columns = _columns(next(rows, (0, []))[1], ignored)
    tubes: list[dict[str, Any]] = []
    for line, cells in rows:
        if len(tubes) == MAX_TUBES:
            raise InputError(f"a network may have {MAX_TUBES} tubes at most; leave some out")
        try:
            own = in_si(_tube(cells, columns, decimal_comma=delimiter != ","), Tube)
            tubes.append({"name": f"tube{len(tubes) + 1}", **shared, **own})
            Tube(**tubes[-1])
        except InputError as error:
            faults = [re.sub(r"^(Tube)?[.:] ?", "", one) for one in str(error).split("\n")]
            raise InputError(f"line {line}: {'; '.join(faults)}") from None
    if not tubes:
        raise InputError("holds no tubes; add a row for each below the headings")
    return tubes


def tubes_from_file(table: dict[str, Any], folder: Path) -> list[dict[str, Any]]:
    """Return the tubes, in SI units, of a table `[tubes]` that names a `file` in this folder.

    Its key `ignore` lists columns to leave out. Its other keys hold for each tube that does not
    state them itself.
    """
    shared = dict(table)
    path = folder / str(shared.pop("file"))
    ignored = shared.pop("ignore", [])
    if not (isinstance(ignored, list) and all(isinstance(one, str) for one in ignored)):
        raise InputError('tubes.ignore: must be a list of headings, such as ["haematocrit"]')
    content = read_bytes(path, _MAX_BYTES)
    text = decode(content, path, encoding_of(content, guess=True))
    try:
        return _parsed(text, ignored, shared)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
