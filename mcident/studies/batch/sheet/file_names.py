"""Finding the row of a sample sheet that belongs to each run."""

import os
import posixpath
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from unicodedata import normalize


def _plain(path: str) -> str:
    """Return a path with forward slashes, composed accents, and no "./".

    macOS stores an accent apart from its letter, while a spreadsheet composes the two.
    """
    return posixpath.normpath(" ".join(normalize("NFC", path).split()).replace("\\", "/"))


def _resolved(path: str, folder: Path = Path()) -> str:
    return _plain(os.path.realpath(folder / os.path.expanduser(path.replace("\\", "/"))))


def _tails(path: str) -> list[str]:
    """Return the path, and then what is left as each leading folder is dropped."""
    parts = path.split("/")
    return ["/".join(parts[i:]) for i in range(len(parts))]


def _short_names(run: str) -> Iterator[str]:
    """Yield the names by which a sheet may list a run, the most definite first."""
    tails = [*_tails(_plain(os.path.abspath(run))), *_tails(_resolved(run))]
    tails.sort(key=len, reverse=True)
    yield from tails
    yield from (posixpath.splitext(tail)[0] for tail in tails)


class FileColumn:
    """The files that a sheet lists. Relative paths may start at the sheet's `folder`."""

    def __init__(self, files: Sequence[str], folder: Path) -> None:
        self._names = [_plain(file) for file in files]
        self._places = [_resolved(file, folder) for file in files]

    def repeated(self) -> int | None:
        """Return the first row that lists the same file as an earlier one, or None."""
        first: dict[str, int] = {}
        rows = enumerate(self._places)
        return next((row for row, place in rows if first.setdefault(place, row) != row), None)

    def rows_of(self, runs: Sequence[str]) -> list[int | None]:
        """Return the row of each run, or None for a run that is not listed.

        A row names a run by its path, by the end of that path, or by that without the extension.
        Capitals count only where they tell two rows apart.
        """
        by_name = {name: row for row, name in enumerate(self._names)}
        by_place = {place: row for row, place in enumerate(self._places)}
        counts = Counter(name.casefold() for name in self._names)
        caseless = {n.casefold(): row for n, row in by_name.items() if counts[n.casefold()] == 1}
        rows = []
        for run in runs:
            names = list(_short_names(run))
            found = [by_name.get(_plain(run)), by_place.get(_resolved(run))]
            found += [by_name.get(name) for name in names]
            rows.append(next((row for row in found if row is not None), None))
        taken = set(rows)
        for i, run in enumerate(runs):
            if rows[i] is None:
                found = [caseless.get(name.casefold()) for name in _short_names(run)]
                rows[i] = next((row for row in found if row is not None and row not in taken), None)
        return rows

    def moved(self, runs: Sequence[str], rows: Sequence[int | None]) -> dict[int, int]:
        """Return the rows of unlisted runs that the sheet knows by their path on another computer.

        The end of the path must single out one run of the batch, and one row of the sheet.
        """
        taken = set(rows)
        foreign = {
            tail.casefold(): row
            for row, name in enumerate(self._names)
            if row not in taken and re.match("/|[A-Za-z]:/", name) and not os.path.exists(name)
            for tail in _tails(name)
        }
        listed = Counter(tail.casefold() for name in self._names for tail in _tails(name))
        tails = [[tail.casefold() for tail in _tails(_resolved(run))] for run in runs]
        present = Counter(tail for own in tails for tail in own)
        return {
            run: foreign[tail]
            for run, own in enumerate(tails)
            for tail in own
            if rows[run] is None and tail in foreign and listed[tail] == present[tail] == 1
        }
