"""Tables from xlsx, xls and ods workbooks."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from python_calamine import CalamineWorkbook

from mcident.errors import InputError
from mcident.experiment.settings import DataOptions
from mcident.io.cells.values import Sheet
from mcident.io.cells.words import folded
from mcident.io.table.layout import NoTable, find_table


@contextmanager
def _opening(source: str) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in the parser is not an Exception
        raise InputError(
            f"{source}: not a readable workbook ({error}); save it again, without a password"
        ) from None


def from_workbook(content: bytes, options: DataOptions, source: str) -> Sheet:
    """The chosen sheet, or the only one that holds a table."""
    with _opening(source):
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    names = book.sheet_names

    def table(name: str) -> Sheet:
        with _opening(source):
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        return find_table(rows, options, f"{source}, sheet '{name}'")

    def listing(chosen: list[str]) -> str:
        return "choose with --sheet or data.sheet from " + ", ".join(map(repr, chosen))

    if options.sheet is not None:
        wanted = folded(str(options.sheet))
        found = [
            name for name in names if folded(name) == wanted and isinstance(options.sheet, str)
        ]
        found += [name for i, name in enumerate(names, 1) if str(i) == wanted]
        if not found:
            raise InputError(f"{source}: no sheet '{options.sheet}'; {listing(names)}")
        return table(found[0])
    tables: dict[str, Sheet | None] = {}
    for name in names:
        try:
            sheet = table(name)
            # A few numbers on a sheet of notes are no recording.
            if len(sheet.rows) > 4 or len(names) == 1:
                tables[name] = sheet
        except NoTable:
            continue
        except InputError:
            tables[name] = None
    if len(tables) > 1:
        raise InputError(f"{source}: several sheets hold numbers; {listing(list(tables))}")
    name = next(iter(tables), names[0])
    return tables.get(name) or table(name)


def first_rows(content: bytes, source: str) -> list[Sequence[Any]]:
    """The cells of the first sheet, as they are."""
    with _opening(source):
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        return list(book.get_sheet_by_index(0).to_python())
