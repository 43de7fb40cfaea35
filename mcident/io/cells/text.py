"""Splitting delimited text into rows of cells."""

import csv
import re
from collections.abc import Iterable, Sequence

from mcident.errors import InputError
from mcident.experiment.settings import DataOptions
from mcident.io.cells.values import GAPS, kind_of

COMMENT_MARKS = ("#", "%", "//", "!")
_WORDS = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^)\]]*[)\]](?!\S))?)')
_BROKEN_CELL = re.compile(r'(?<![^,;\t\n])"[^",;\t\n][^"\n]*(?:\n[^"\n]*){1,10}"(?![^,;\t\n])')
_DATE_THEN_CLOCK = re.compile(r"(\d[-./]\d{1,4}) (\d\d?:\d)")


def is_comment(line: str) -> bool:
    """A spreadsheet's error value, such as #N/A, is a gap."""
    text = line.lstrip()
    return text.startswith(COMMENT_MARKS) and re.split(r"[,;|\s]", text)[0].lower() not in GAPS


def _words(line: str) -> list[str]:
    """Cells between blanks. A unit in brackets stays with its name, a date with its clock."""
    if not any(mark in line for mark in '"([:'):
        return line.split()
    words = [
        quoted or bare for quoted, bare in _WORDS.findall(_DATE_THEN_CLOCK.sub(r"\1T\2", line))
    ]
    units = re.fullmatch(r"(\s*[(\[][^)\]]*[)\]])+\s*", line)
    return re.findall(r"[(\[][^)\]]*[)\]]", line) if units else words


def split(lines: Iterable[str], delimiter: str) -> list[list[str]]:
    """Each line is one row, so that a stray quote cannot swallow the rows after it."""
    if delimiter == " ":
        return [_words(line) for line in lines]
    return [
        next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True))
        if '"' in line and len(line) < 100_000
        else line.replace('"', "").split(delimiter)
        for line in lines
    ]


def choose_delimiter(lines: Sequence[str]) -> str:
    """The one that leaves the fewest cells that are not values."""
    sample = [line[:2000] for line in lines[:: max(1, len(lines) // 200)] if not is_comment(line)]

    def merit(delimiter: str) -> float:
        total = 0.0
        for row in split(sample, delimiter):
            kinds = [kind_of(cell) for cell in row]
            values = kinds.count("number") + kinds.count("clock")
            if values and len(row) > 1:
                # Tabs and semicolons are never part of a value, as commas and blanks may be.
                total += 1.0 if delimiter in "\t;|" else values / (values + kinds.count("text"))
        return total

    merits = {delimiter: merit(delimiter) for delimiter in "\t;|, "}
    best = max(merits, key=merits.__getitem__)
    if best == "\t" and any("\t\t" in line for line in sample):
        aligned = {len(row) for row in split(sample[len(sample) // 2 :], " ") if row}
        if (
            len(aligned) == 1
            and len({line.count("\t") for line in sample[len(sample) // 2 :] if line}) > 1
        ):
            return " "
    return best if merits[best] > 0.05 * len(sample) else "\t"


def _comma_role(rows: list[list[str]], options: DataOptions, source: str) -> list[list[str]]:
    """Whole numbers between commas may be the two halves of numbers with decimal commas."""
    halves = re.compile(r"\s*[-+]?\d+,\d+(?:[eE][-+]?\d+)?\s*")
    body = [i for i, row in enumerate(rows) if kind_of(row[0]) == "number"]
    if not body or options.decimal == ".":
        return rows
    header = next((row for row in reversed(rows[: body[0]]) if row[0].strip()), [])
    width = max(len(rows[i]) for i in body)

    def paired(row: list[str]) -> list[str]:
        return [",".join(row[k : k + 2]) for k in range(0, len(row), 2)]

    whole = all(halves.fullmatch(c) or "," not in c for i in body for c in paired(rows[i]))
    if not whole or width % 2 or (width > 2 and any(len(rows[i]) != width for i in body)):
        return rows
    if options.decimal == "," or (len(header) * 2 == width and (width > 2 or options.rate)):
        for i in body:
            rows[i] = paired(rows[i])
    elif not header and options.rate and width == 2 and not options.delimiter:
        raise InputError(
            f"{source}: '{','.join(rows[body[0]])}' may be one number or two; state the decimal "
            "mark with --decimal or data.decimal"
        )
    return rows


def text_rows(text: str, options: DataOptions, source: str) -> tuple[list[list[str]], str]:
    """One list of cells for each line, and the delimiter. A comment keeps its mark."""
    if '"' in text:
        text = _BROKEN_CELL.sub(lambda cell: cell[0].replace("\n", " "), text)
    lines = text.split("\n")
    stated = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    delimiter = options.delimiter or (stated[1] if stated else choose_delimiter(lines))
    if stated:
        lines[0] = ""
    rows = split(lines, delimiter)
    if delimiter == "," and not any("." in line for line in lines[len(lines) // 2 :][:50]):
        rows = _comma_role(rows, options, source)
    return rows, delimiter
