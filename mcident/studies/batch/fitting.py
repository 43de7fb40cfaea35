"""`batch`: each run fitted by itself, into one table."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mcident._types import Progress
from mcident._version import __version__
from mcident.errors import ComputationError, InputError, Notice
from mcident.estimation.fitting import fit
from mcident.estimation.problem import outline
from mcident.estimation.result import FitResult
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import is_heights
from mcident.experiment.recording import Recording
from mcident.io.files import FileInMemory, PathLike, check_output, read_bytes
from mcident.io.reader import read_with
from mcident.studies.batch.journal import Outcome, journal_of
from mcident.studies.batch.runs import named_runs
from mcident.studies.batch.sample_sheet import Entry, SampleSheet
from mcident.studies.batch.samples import SHAPE_COLUMNS, Row, sample_rows
from mcident.studies.parallel import Workers
from mcident.studies.settings import adjusted
from mcident.studies.table import ResultTable

_SKETCHED = 240  # samples of each run, for its picture


@dataclass(frozen=True, eq=False, repr=False)
class Batch(ResultTable):
    """A row for each run. `samples` has one for each sample that the sample sheet names.

    `sketches` holds some rows of (time, reading, fit) for each run, for the report.
    """

    samples: ResultTable
    experiment: Experiment
    warnings: tuple[Notice, ...] = ()
    sketches: Sequence[Sequence[Sequence[float]]] = field(default=())


def _failed(message: str) -> Outcome:
    return Outcome({"status": "failed", "message": " ".join(message.split())}, [])


def _shape(result: FitResult) -> Row:
    """The residual; and the middle and width, at half height, of the first curve's peak."""
    curve = result.curves[0]
    fitted = result.fitted()
    above = np.abs(curve.model - fitted.baseline(curve.time)[:, 0])
    peak = outline(curve.time, above, step=not fitted.ends)
    arrival = peak.onset + peak.width / 2 if fitted.ends else peak.onset
    residual = max(source.residual for source in result.recordings)
    return dict(zip(SHAPE_COLUMNS, (residual, arrival, peak.width), strict=True))


def _fit_run(experiment: Experiment, source: FileInMemory | Recording) -> Outcome:
    try:
        result = fit(experiment, source)
    except (InputError, ComputationError) as error:
        return _failed(str(error))
    except Exception as error:  # one file must not end a night's work
        return _failed(f"unexpected {type(error).__name__}: {error}")
    message = "; ".join(f"{warning.code}: {warning.message}" for warning in result.warnings)
    row: Row = {"status": "ok", "message": message}
    shared = {}
    for name, estimate in {**result.parameters, **result.derived}.items():
        row |= {name: estimate.value, f"{name}_stderr": estimate.stderr}
        if estimate.stderr and "data" in estimate.shares:
            shared[f"{name}_shared"] = estimate.stderr * max(1 - estimate.shares["data"], 0) ** 0.5
    curve = result.curves[0]
    sketch = np.column_stack([curve.time, curve.data, curve.model])
    sketch = sketch[:: len(sketch) // _SKETCHED + 1]
    return Outcome({**row, **shared, **_shape(result)}, sketch.tolist())


def _task(experiment: Experiment, name: str, source: Any) -> tuple[FileInMemory | Recording, str]:
    """The data in a form that any worker can take, and the run's key in the journal."""
    data: FileInMemory | Recording
    if isinstance(source, str | os.PathLike):
        data = FileInMemory(str(source), content := read_bytes(source))
    else:
        data = source if isinstance(source, Recording) else read_with(source, experiment.data)
        content = data.digest().encode()
    stamp = f"{__version__} {experiment.model_dump_json()}\0{name}\0".encode(errors="replace")
    return data, hashlib.sha256(stamp + content).hexdigest()


def _outcomes(
    experiment: Experiment,
    runs: Sequence[tuple[str, Any]],
    entries: Sequence[Entry | None],
    out: PathLike | None,
    workers: Workers,
) -> Iterator[dict[int, Outcome]]:
    """All that are known so far by their run's index, after each fit and at the end."""
    done: dict[int, Outcome] = {}
    pending: list[tuple[int, str]] = []
    with journal_of(out) as journal:

        def tasks() -> Iterator[tuple[Experiment, FileInMemory | Recording]]:
            for index, ((name, source), entry) in enumerate(zip(runs, entries, strict=True)):
                try:
                    if entry is None:
                        raise InputError(f"{name}: is not in the sample sheet; add a row for it")
                    own = experiment
                    if entry.settings:
                        own = adjusted(experiment, entry.settings, keep_flow_rate=True)
                    data, key = _task(own, name, source)
                except InputError as error:
                    done[index] = _failed(str(error))
                    continue
                if key in journal.known:
                    done[index] = journal.known[key]
                else:
                    pending.append((index, key))
                    yield own, data

        for number, outcome in workers.unordered(_fit_run, tasks()):
            index, key = pending[number]
            done[index] = outcome
            journal.add(key, outcome)
            yield done
    yield done


def samples_path(out: PathLike) -> Path:
    """Where the table of samples goes, if that of the runs goes to `out`."""
    return Path(out).with_name(f"{Path(out).stem}-samples{Path(out).suffix}")


def batch(
    experiment: Experiment,
    files: Any,
    out: PathLike | None = None,
    *,
    samples: Any = None,
    workers: Workers | None = None,
    progress: Progress | None = None,
) -> Batch:
    """Fit each run: a row of `file`, `status`, `message`, and each parameter with its `_stderr`.

    `files` holds paths, folders, data frames or recordings, or maps names to them. A bad one
    becomes a "failed" row. `samples` is a sample sheet: a file, a data frame or a list of rows.

    With `out`, the table is written there, and each finished fit goes at once into
    `<out>.journal`. A later call refits only what is not in that journal with the same data,
    experiment and version of mcident.

    >>> sheet = [{"file": "first", "sample": "A"}, {"file": "second", "sample": "A"}]
    >>> runs = {"first": data, "second": mcident.simulate(experiment, noise=True, seed=2)}
    >>> mcident.batch(experiment, runs, samples=sheet, workers=mcident.Workers(1)).samples["fitted"]
    [2]
    """
    sheet_files = [samples] if isinstance(samples, str | os.PathLike) else []
    outputs = [out, samples_path(out)] if out is not None else []
    runs = list(named_runs(files, [*sheet_files, *outputs]))
    if not runs or not experiment.fit.free:
        raise InputError("a batch needs at least one file, and parameters in fit.free")
    for path in outputs[: 1 if samples is None else 2]:
        check_output(
            path, [*sheet_files, *(s for _, s in runs if isinstance(s, str | os.PathLike))]
        )
    sheet = None if samples is None else SampleSheet(samples, experiment)
    entries = [sheet.entry_for(name) if sheet else Entry() for name, _ in runs]
    for done in _outcomes(experiment, runs, entries, out, workers or Workers()):
        if progress:
            progress(len(done), len(runs))
    names = [name for name in experiment.fit.free if not is_heights(name)]
    names = [name for name in names if name not in experiment.fit.per_recording]
    blank = dict.fromkeys(["status", "message", *(n + e for n in names for e in ("", "_stderr"))])
    rows = [{"file": name, **blank, **done[i].row} for i, (name, _) in enumerate(runs)]
    taken = {column for row in rows for column in row}
    listed: dict[str, None] = {}
    for row, entry in zip(rows, entries, strict=True):
        if sheet and entry:
            cells = {f"stated {c}" if c in taken else c: cell for c, cell in entry.cells.items()}
            row |= {"sample": entry.sample or Path(row["file"]).stem, **cells}
            listed |= dict.fromkeys(cells)
    table = Batch(
        rows,
        ResultTable(sample_rows(rows, list(listed))),
        experiment,
        tuple(sheet.notices()) if sheet else (),
        [done[i].sketch for i in range(len(runs))],
    )
    if out is not None:
        table.save(out)
        if sheet:
            table.samples.save(samples_path(out))
    return table
