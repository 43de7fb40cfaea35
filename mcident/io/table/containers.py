"""The table in a file of text, a workbook or a file of arrays, known by its first bytes."""

import io
import zipfile

from mcident.errors import InputError
from mcident.experiment.settings import DataOptions
from mcident.io.cells.text import text_rows
from mcident.io.cells.values import Sheet
from mcident.io.files import MAX_BYTES, decode, encoding_of
from mcident.io.table import arrays
from mcident.io.table.layout import find_table

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", " ": "blanks"}


def _is_npz(content: bytes, source: str) -> bool:
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise InputError(f"{source}: the file is damaged or cut short; save it again") from None
    if sum(member.file_size for member in members) > 2 * MAX_BYTES:
        raise InputError(f"{source}: unpacks to more than the limit of 2 GB; split it")
    return all(member.filename.endswith(".npy") for member in members)


def table_in(content: bytes, source: str, options: DataOptions) -> Sheet:
    zipped = content.startswith(b"PK\x03\x04")
    matlab = content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI")
    matlab = matlab or (content[:4] == b"\0\0\0\0" and content[12:16] == b"\0\0\0\0")  # version 4
    if matlab or content.startswith(b"\x93NUMPY") or (zipped and _is_npz(content, source)):
        return arrays.from_binary(content, matlab, options, source)
    if zipped or content.startswith(b"\xd0\xcf\x11\xe0"):
        from mcident.io.table.workbooks import from_workbook

        return from_workbook(content, options, source)
    encoding = options.encoding or encoding_of(content, guess=True)
    rows, delimiter = text_rows(decode(content, source, encoding), options, source)
    sheet = find_table(rows, options, source, blanks=delimiter == " ")
    sheet.notes.insert(
        0, f"{encoding} text, separated by {_DELIMITERS.get(delimiter, repr(delimiter))}"
    )
    return sheet
