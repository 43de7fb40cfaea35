"""The runs of a batch, from files, folders, data frames or recordings."""

import os
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from mcident.errors import InputError
from mcident.experiment.recording import Recording
from mcident.io.files import PathLike
from mcident.io.table.arrays import is_pair

_NOT_DATA = {".toml", ".journal", ".json", ".html", ".png", ".svg", ".pdf", ".md", ".py", ".ipynb"}


def _files_in(folder: Path, others: Collection[Path]) -> list[Path]:
    """Return a folder's data files by name, without hidden files, locks and the `others`."""
    files = [
        path
        for path in sorted(folder.iterdir())
        if path.is_file()
        and not path.name.startswith((".", "~$"))
        and path.suffix.lower() not in _NOT_DATA
        and path.resolve() not in others
    ]
    if not files:
        raise InputError(f"{folder}: the folder holds no data files; check the path")
    return files


def named_runs(sources: Any, others: Collection[PathLike]) -> Iterator[tuple[str, Any]]:
    """Yield each run's name and source. A folder's files are runs unless they are `others`."""
    if isinstance(sources, Mapping):
        yield from ((str(name), source) for name, source in sources.items())
        return
    is_one = isinstance(sources, str | os.PathLike | Recording) or hasattr(sources, "columns")
    excluded = {Path(path).resolve() for path in others}
    for number, source in enumerate([sources] if is_one or is_pair(sources) else sources, 1):
        if not isinstance(source, str | os.PathLike):
            origin = getattr(source, "source", None)
            from_file = isinstance(source, Recording) and origin not in ("data", "simulation")
            yield (str(origin) if from_file else f"run {number}"), source
        elif Path(source).is_dir():
            yield from ((str(path), path) for path in _files_in(Path(source), excluded))
        else:
            yield str(source), source
