"""The journal of a batch: a line of JSON for each finished fit, from which a later run resumes."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

from mcident.io.files import PathLike, to_json, unwritable

_FORMAT = 1


class Outcome(NamedTuple):
    """Of one run: its row of the table, and a few (time, reading, fit) for its picture."""

    row: dict[str, Any]
    sketch: list[list[float]]


class Journal:
    """`known` holds the outcomes of earlier runs, by their keys."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.known: dict[str, Outcome] = {}
        file.seek(0)
        for line in file:
            try:
                entry = json.loads(line)
                if entry["format"] == _FORMAT and "status" in entry["row"]:
                    self.known[entry["key"]] = Outcome(dict(entry["row"]), entry.get("sketch", []))
            except (ValueError, KeyError, TypeError):  # the line that a kill cut short
                continue

    def add(self, key: str, outcome: Outcome) -> None:
        entry = {"format": _FORMAT, "key": key, "sketch": outcome.sketch, "row": outcome.row}
        try:
            # Starting on a new line leaves the remains of a killed run on one of their own.
            self._file.write(b"\n" + to_json(entry, None).encode())
            self._file.flush()
        except OSError as error:
            raise unwritable(self._file.name, error) from None


@contextmanager
def journal_of(out: PathLike | None) -> Iterator[Journal]:
    """In `<out>.journal`, or nowhere."""
    path = os.devnull if out is None else f"{out}.journal"
    try:
        file = open(path, "a+b")  # noqa: SIM115
    except OSError as error:
        raise unwritable(path, error) from None
    with file:
        yield Journal(file)
