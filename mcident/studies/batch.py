"""Fitting many files into one table, with a journal from which an interrupted run resumes."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from mcident._types import Progress
from mcident._version import __version__
from mcident.errors import ComputationError, InputError
from mcident.estimation.fitting import fit
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import is_heights
from mcident.io.files import FileInMemory, PathLike, check_output, read_bytes, to_json
from mcident.studies.parallel import Workers
from mcident.studies.table import ResultTable

Row = dict[str, Any]

_FORMAT = 1


def _failed(message: str) -> Row:
    return {"status": "failed", "message": " ".join(message.split())}


def _fit_file(experiment: Experiment, file: FileInMemory) -> Row:
    try:
        result = fit(experiment, file)
    except (InputError, ComputationError) as error:
        return _failed(str(error))
    except Exception as error:  # one file must not end a night's work
        return _failed(f"unexpected {type(error).__name__}: {error}")
    row: Row = {
        "status": "ok",
        "message": "; ".join(f"{w.code}: {w.message}" for w in result.warnings),
    }
    for name, estimate in {**result.parameters, **result.derived}.items():
        row |= {name: estimate.value, f"{name}_stderr": estimate.stderr}
    return row


def _finished(lines: Iterable[bytes]) -> Iterator[tuple[str, Row]]:
    for line in lines:
        try:
            entry = json.loads(line)
            if entry["format"] == _FORMAT and "status" in entry["row"]:
                yield entry["key"], dict(entry["row"])
        except (ValueError, KeyError, TypeError):  # the line that a kill cut short
            continue


@contextmanager
def _journal(out: PathLike | None) -> Iterator[IO[bytes]]:
    path = os.devnull if out is None else Path(f"{out}.journal")
    try:
        journal = open(path, "a+b")  # noqa: SIM115
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}); choose another --out"
        ) from None
    with journal:
        journal.seek(0)
        yield journal


def batch(
    experiment: Experiment,
    files: Iterable[PathLike],
    out: PathLike | None = None,
    *,
    workers: Workers | None = None,
    progress: Progress | None = None,
) -> ResultTable:
    """Fit each file: a row of `file`, `status`, `message`, and each parameter with its `_stderr`.

    A bad file becomes a "failed" row. With `out`, the table is written there, and each finished fit
    goes at once into `<out>.journal`. A later call refits only what is not in that journal with the
    same data, experiment and version of mcident.
    """
    paths = [files] if isinstance(files, str | os.PathLike) else list(files)
    if not paths or not experiment.fit.free:
        raise InputError("a batch needs at least one file, and parameters in fit.free")
    check_output(out, paths)
    stamp = f"{__version__} {experiment.model_dump_json()}"
    rows: dict[int, Row] = {}
    pending: list[tuple[int, str]] = []

    def tasks(known: dict[str, Row]) -> Iterator[tuple[Experiment, FileInMemory]]:
        for i, path in enumerate(paths):
            try:
                file = FileInMemory(str(path), read_bytes(path))
            except InputError as error:
                rows[i] = _failed(str(error))
                continue
            key = hashlib.sha256(
                f"{stamp}\0{path}\0".encode(errors="replace") + file.content
            ).hexdigest()
            if key in known:
                rows[i] = known[key]
            else:
                pending.append((i, key))
                yield experiment, file

    with _journal(out) as journal:
        for number, row in (workers or Workers()).unordered(
            _fit_file, tasks(dict(_finished(journal)))
        ):
            index, key = pending[number]
            rows[index] = row
            # Starting on a new line leaves the remains of a killed run on one of their own.
            journal.write(
                b"\n" + to_json({"format": _FORMAT, "key": key, "row": row}, None).encode()
            )
            journal.flush()
            if progress:
                progress(len(rows), len(paths))
    shared = [
        name
        for name in experiment.fit.free
        if not is_heights(name) and name not in experiment.fit.per_recording
    ]
    blank = dict.fromkeys(
        ["status", "message", *(name + end for name in shared for end in ("", "_stderr"))]
    )
    table = ResultTable([{"file": str(path), **blank, **rows[i]} for i, path in enumerate(paths)])
    if out is not None:
        table.save(out)
    return table
