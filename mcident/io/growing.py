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


def line_of(row: Sequence[object]) -> str:
    """Return a row as a line of CSV, with its end."""
    text = io.StringIO()
    write_rows(text, [row])
    return text.getvalue()


def time_of(line: str) -> float:
    return float(line.split(",")[0])


class GrowingTable:
    """A table whose rows begin with their time. A new one is first touched when a row comes."""

    def __init__(self, path: Path, header: Sequence[str]) -> None:
        self._path = path
        self._header = line_of(header).encode(errors="replace")
        self._file: IO[bytes] | None = None
        self._held_until = -math.inf

    def _last_line(self) -> str:
        """Return the last whole row, and remove any torn one after it."""
        with open(self._path, "r+b") as file:
            if file.readline().rstrip() != self._header.rstrip():
                raise InputError(
                    f"{self._path}: holds other columns, so it cannot be continued; choose "
                    "another --out"
                )
            body = file.tell()
            start = file.seek(max(body, file.seek(0, os.SEEK_END) - _TAIL))
            *whole, torn = (tail := file.read()).split(b"\n")
            file.truncate(start + len(tail) - len(torn))
        return whole[-1].decode(errors="replace").rstrip() + "\n" if whole else ""

    def resume(self, time: float, promised: Sequence[str]) -> float | None:
        """Keep the rows that the file holds, and return its last time if that is beyond `time`.

        An earlier run got as far as `time`, and may have been killed before it had written all of
        the lines `promised`. These are added. If the table goes beyond `time`, no row is added
        for the times that it holds.
        """
        last = ""
        try:
            if self._path.is_file() and self._path.stat().st_size:
                last = self._last_line()
                self._file = open(self._path, "ab")  # noqa: SIM115
            reached = time_of(last) if last else -math.inf
        except OSError as error:
            raise unwritable(self._path, error) from None
        except ValueError:
            raise InputError(
                f"{self._path}: its last row has no time; correct it, or choose another --out"
            ) from None
        if reached > time and not math.isclose(reached, time, rel_tol=1e-12):
            self._held_until = reached
            return reached
        if last in promised:
            self.add(promised[promised.index(last) + 1 :])
        else:
            self.add([line for line in promised if time_of(line) >= reached])
        return None

    def open(self) -> None:
        """Begin the file, unless it has been begun or resumed."""
        try:
            if self._file is None:
                self._file = open(self._path, "wb")  # noqa: SIM115
                self._file.write(self._header)
                self._file.flush()
        except OSError as error:
            raise unwritable(self._path, error) from None

    def add(self, lines: Sequence[str]) -> None:
        if not lines:
            return
        self.open()
        assert self._file
        try:
            self._file.writelines(
                line.encode() for line in lines if time_of(line) > self._held_until
            )
            self._file.flush()
        except OSError as error:
            raise unwritable(self._path, error) from None

    def close(self) -> None:
        if self._file:
            with suppress(OSError):  # each row has been flushed, or its failure reported
                self._file.close()
