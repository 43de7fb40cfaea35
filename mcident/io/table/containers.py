"""The table in a file of text, a workbook or a file of arrays, known by its first bytes."""

import io
import zipfile

import numpy as np

from mcident.errors import InputError
from mcident.experiment.settings import DataOptions
from mcident.io.cells.text import text_rows
from mcident.io.cells.values import Sheet
from mcident.io.files import MAX_BYTES, decode, encoding_of
from mcident.io.table import matlab
from mcident.io.table.layout import find_table
from mcident.io.table.variables import Variable, tables_of, variables_of
from mcident.io.unused import TEXT_OPTIONS, unused_options

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", " ": "blanks"}


def _is_npz(content: bytes, source: str) -> bool:
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise InputError(f"{source}: the file is damaged or cut short; save it again") from None
    if sum(member.file_size for member in members) > 2 * MAX_BYTES:
        raise InputError(f"{source}: unpacks to more than the limit of 2 GB; split it")
    return all(member.filename.endswith(".npy") for member in members)


def _numpy_variables(content: bytes, source: str) -> list[Variable]:
    try:
        return list(variables_of(np.load(io.BytesIO(content), allow_pickle=False)))
    except Exception as error:  # the loader raises many kinds for a damaged file
        reason = "it holds Python objects" if "pickle" in str(error) else str(error)
        raise InputError(
            f"{source}: cannot be read ({reason}); save plain numeric arrays"
        ) from None


def _binary_tables(content: bytes, source: str, options: DataOptions) -> list[Sheet]:
    """Return the tables of a workbook or a file of arrays, and none for any other file."""
    zipped = content.startswith(b"PK\x03\x04")
    if matlab.recognises(content):
        return tables_of(matlab.variables_in(content, source), options, source)
    if content.startswith(b"\x93NUMPY") or (zipped and _is_npz(content, source)):
        return tables_of(_numpy_variables(content, source), options, source)
    if zipped or content.startswith(b"\xd0\xcf\x11\xe0"):
        from mcident.io.table.workbooks import from_workbook

        return [from_workbook(content, options, source)]
    return []


def tables_in(content: bytes, source: str, options: DataOptions) -> list[Sheet]:
    """Return the file's table, or one for each run if it holds runs with their own times."""
    if sheets := _binary_tables(content, source, options):
        sheets[0].warnings += unused_options(options, TEXT_OPTIONS, source, "a binary file")
        return sheets
    encoding = options.encoding or encoding_of(content, guess=True)
    rows, delimiter = text_rows(decode(content, source, encoding), options, source)
    sheet = find_table(rows, options, source, blanks=delimiter == " ")
    sheet.notes.insert(
        0, f"{encoding} text, separated by {_DELIMITERS.get(delimiter, repr(delimiter))}"
    )
    sheet.warnings += unused_options(options, ["sheet"], source, "a text file")
    return [sheet]
