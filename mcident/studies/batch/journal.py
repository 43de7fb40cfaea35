"""The journal of a batch: a line of JSON for each finished run, from which a later call resumes."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import IO, Any

from mcident.errors import LEVELS, NOTE, Notice
from mcident.io.files import PathLike, to_json, unwritable
from mcident.studies.batch.outcome import Outcome

_FORMAT = 1
# Older entries state no levels. These words mark a note under a code that is usually an alarm.
_WORDS_OF_A_NOTE = re.compile("is chosen as the more plausible value|it cannot go further")


def _warnings_in(message: str) -> tuple[Notice, ...]:
    """Return the warnings of an older entry, which has them only as "code: text; code: text"."""
    _, *pieces = re.split(rf"(?:^|; )({'|'.join(LEVELS)}): ", message)
    return tuple(
        Notice(code, text, NOTE if _WORDS_OF_A_NOTE.search(text) else LEVELS[code])
        for code, text in zip(pieces[::2], pieces[1::2], strict=True)
    )


def _outcome(entry: dict[str, Any]) -> Outcome:
    row = dict(entry["row"])
    if "warnings" in entry:
        warnings = tuple(Notice(**warning) for warning in entry["warnings"])
    else:
        warnings = _warnings_in(row["message"]) if row["status"] == "ok" else ()
    return Outcome(row, entry.get("sketch", []), warnings)


class Journal:
    """An open journal. `known` holds the outcomes that earlier calls wrote, by their keys."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.known: dict[str, Outcome] = {}
        file.seek(0)
        for line in file:
            with suppress(ValueError, KeyError, TypeError):  # a line that a kill has cut short
                entry = json.loads(line)
                if entry["format"] == _FORMAT and "status" in entry["row"]:
                    self.known[entry["key"]] = _outcome(entry)

    def add(self, key: str, outcome: Outcome) -> None:
        entry = {
            "format": _FORMAT,
            "key": key,
            "sketch": outcome.sketch,
            "warnings": [asdict(warning) for warning in outcome.warnings],
            "row": outcome.row,
        }
        try:
            # Starting on a new line leaves the remains of a killed run on one of their own.
            self._file.write(b"\n" + to_json(entry, None).encode())
            self._file.flush()
        except OSError as error:
            raise unwritable(self._file.name, error) from None


@contextmanager
def journal_of(out: PathLike | None) -> Iterator[Journal]:
    """Open the journal `<out>.journal`. Without `out`, the journal keeps nothing."""
    path = os.devnull if out is None else f"{out}.journal"
    try:
        file = open(path, "a+b")  # noqa: SIM115
    except OSError as error:
        raise unwritable(path, error) from None
    try:
        yield Journal(file)
    finally:
        with suppress(OSError):  # closing repeats a failed write, which `add` has reported
            file.close()
