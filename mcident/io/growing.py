"""A CSV file that grows by a row at a time, so that whatever ends the program keeps its rows."""

import io
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from mcident.errors import InputError
from mcident.io.files import unwritable, write_rows

_TAIL = 2**16  # bytes, within which the last whole row lies


def _line(row: Sequence[object]) -> bytes:
    text = io.StringIO()
    write_rows(text, [row])
    return text.getvalue().encode(errors="replace")


class GrowingTable:
    """Rows that begin with their time. The file is first touched when a row comes.

    If `resumed`, the rows that it holds are kept, and none is added for a time before their last.
    """

    def __init__(self, path: Path, resumed: bool) -> None:
        self._path = path
        self._resumed = resumed and path.is_file() and path.stat().st_size > 0
        self._file: IO[bytes] | None = None
        self._held_until = -math.inf

    def _reopened(self, header: Sequence[str]) -> IO[bytes]:
        with open(self._path, "r+b") as file:
            if file.readline().rstrip() != _line(header).rstrip():
                raise InputError(
                    f"{self._path}: holds other columns, so it cannot be continued; choose "
                    "another --out"
                )
            body = file.tell()
            start = file.seek(max(body, file.seek(0, os.SEEK_END) - _TAIL))
            *whole, torn = (tail := file.read()).split(b"\n")
            try:
                self._held_until = float(whole[-1].split(b",")[0]) if whole else -math.inf
            except ValueError:
                raise InputError(
                    f"{self._path}: its last row has no time; correct it, or choose another --out"
                ) from None
            file.truncate(start + len(tail) - len(torn))
        return open(self._path, "ab")

    def add(self, header: Sequence[str], time: float, cells: Sequence[object]) -> None:
        try:
            if self._file is None and self._resumed:
                self._file = self._reopened(header)
            elif self._file is None:
                self._file = open(self._path, "wb")  # noqa: SIM115
                self._file.write(_line(header))
            if float(f"{time:.15g}") > self._held_until:
                self._file.write(_line([time, *cells]))
            self._file.flush()
        except OSError as error:
            raise unwritable(self._path, error) from None

    def close(self) -> None:
        if self._file:
            with suppress(OSError):  # each row has been flushed, or its failure reported
                self._file.close()
