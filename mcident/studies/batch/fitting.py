"""`batch`: each run is fitted by itself, and all go into one table."""

import os
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

from mcident._types import Progress
from mcident.errors import LEVELS, InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import is_list
from mcident.experiment.recording import Recording
from mcident.experiment.table import choice
from mcident.io.files import FileInMemory, PathLike, check_output, read_bytes
from mcident.io.reader import read_with
from mcident.studies.batch.fingerprint import fingerprint, within_rounding
from mcident.studies.batch.journal import Journal, journal_of
from mcident.studies.batch.outcome import METHODS, Data, Outcome, failed, outcome_of
from mcident.studies.batch.result import Batch, run_rows
from mcident.studies.batch.runs import named_runs
from mcident.studies.batch.samples import sample_rows
from mcident.studies.batch.screening import Run, screen
from mcident.studies.batch.sheet.entries import Entry, SampleSheet
from mcident.studies.parallel import Workers
from mcident.studies.table import ResultTable


def _portable(experiment: Experiment, source: Any) -> tuple[Data, bytes]:
    """Return a run's data in a form that any worker can take, and the bytes that identify it."""
    if isinstance(source, str | os.PathLike):
        content = read_bytes(source)
        return FileInMemory(str(source), content), content
    data = source if isinstance(source, Recording) else read_with(source, experiment.data)
    return data, data.digest().encode()


def _key(journal: Journal, method: str, entry: Entry, name: str, content: bytes) -> str:
    """Return the key under which the journal has this run, or else the key that it will get."""
    key = fingerprint(method, entry.experiment, name, content)
    if key in journal.known or not (journal.known and entry.settings):
        return key
    others = (fingerprint(method, one, name, content) for one in within_rounding(entry.experiment))
    return next((other for other in others if other in journal.known), key)


def _outcomes(
    method: str,
    sources: Sequence[tuple[str, Any]],
    entries: Sequence[Entry | None],
    out: PathLike | None,
    workers: Workers,
) -> Iterator[dict[int, Outcome]]:
    """Yield the outcomes so far by their run's index, after each fit and once at the end."""
    done: dict[int, Outcome] = {}
    pending: list[tuple[int, str]] = []
    with journal_of(out) as journal:

        def tasks() -> Iterator[tuple[str, Experiment, Data]]:
            for index, ((name, source), entry) in enumerate(zip(sources, entries, strict=True)):
                try:
                    if entry is None:
                        raise InputError(f"{name}: is not in the sample sheet; add a row for it")
                    data, content = _portable(entry.experiment, source)
                except InputError as error:
                    done[index] = failed(str(error))
                    continue
                key = _key(journal, method, entry, name, content)
                if key in journal.known:
                    done[index] = journal.known[key]
                else:
                    pending.append((index, key))
                    yield method, entry.experiment, data

        for number, outcome in workers.unordered(outcome_of, tasks()):
            index, key = pending[number]
            done[index] = outcome
            journal.add(key, outcome)
            yield done
    yield done


def samples_path(out: PathLike) -> Path:
    """Return where the table of samples goes, if that of the runs goes to `out`."""
    return Path(out).with_name(f"{Path(out).stem}-samples{Path(out).suffix}")


def _checked_sources(files: Any, out: PathLike | None, samples: Any) -> list[tuple[str, Any]]:
    """Return each run's name and source, after checking that no output would replace an input."""
    sheets = [samples] if isinstance(samples, str | os.PathLike) else []
    outputs = [out, samples_path(out)] if out is not None else []
    sources = list(named_runs(files, [*sheets, *outputs]))
    paths = [source for _, source in sources if isinstance(source, str | os.PathLike)]
    for output in outputs[: 1 if samples is None else 2]:
        check_output(output, [*sheets, *paths])
    return sources


def _expected_estimates(experiment: Experiment) -> list[str]:
    """Return the free parameters that are one number for each run."""
    settings = experiment.fit
    return [n for n in settings.free if not is_list(n) and n not in settings.per_recording]


def batch(
    experiment: Experiment,
    files: Any,
    out: PathLike | None = None,
    *,
    samples: Any = None,
    workers: Workers | None = None,
    progress: Progress | None = None,
    keep_alarms: Collection[str] = (),
    method: str = "fit",
) -> Batch:
    """Fit each of many runs by itself, and average the replicates of each sample.

    Parameters
    ----------
    experiment : Experiment
        The rig, with the unknowns in `fit.free`.
    files : list or dict
        Paths, folders, data frames or recordings, or a dictionary of these by name. A run that
        cannot be read or fitted becomes a row with the status "failed".
    out : str or path, optional
        A CSV file for the table. Each finished fit goes at once into `<out>.journal`. A later
        call refits only the runs whose data, experiment or version of mcident have changed.
    samples : path, data frame or list of dict, optional
        A sample sheet with the columns `file` and `sample`, and optionally `exclude`. A column
        that is named like a key of the experiment file sets that key for its run.
    workers : Workers, optional
        Where the fits run. The default is one process for each core.
    progress : callable, optional
        It is called with the number of finished runs and the number of all runs.
    keep_alarms : list of str
        Codes of alarms, such as "model-mismatch", that do not keep a run out of the means.
    method : {"fit", "tracer-test"}
        What is done with each run. A tracer test gives the `mean` and `variance` of the residence
        time, and the numbers `bodenstein` and `tanks`, from the data alone.

    Returns
    -------
    Batch
        A row for each run, in SI units. Its `samples` has a row for each sample.

    Raises
    ------
    InputError
        If there are no runs or no free parameters, the sample sheet is faulty, or an output
        cannot be written.
    ComputationError
        If a worker is lost.

    Examples
    --------
    >>> sheet = [{"file": "first", "sample": "A"}, {"file": "second", "sample": "A"}]
    >>> runs = {"first": data, "second": mcident.simulate(experiment, noise=True, seed=2)}
    >>> mcident.batch(experiment, runs, samples=sheet, workers=mcident.Workers(1)).samples["fitted"]
    [2]
    """
    choice("method", method, METHODS)
    kept = [keep_alarms] if isinstance(keep_alarms, str) else list(keep_alarms)
    for code in kept:
        choice("the alarm to keep", code, LEVELS)
    sources = _checked_sources(files, out, samples)
    if not sources or (method == "fit" and not experiment.fit.free):
        raise InputError("a batch needs at least one file, and parameters in fit.free")
    names = [name for name, _ in sources]
    unlisted = Entry(experiment)
    sheet = None if samples is None else SampleSheet(samples, experiment)
    entries = sheet.entries_for(names) if sheet else [unlisted for _ in names]

    for done in _outcomes(method, sources, entries, out, workers or Workers()):
        if progress:
            progress(len(done), len(names))
    runs = []
    for i, (name, entry) in enumerate(zip(names, entries, strict=True)):
        sample = (entry.sample or Path(name).stem) if sheet and entry else ""
        runs.append(Run(name, sample, entry or unlisted, done[i], kept))
    screen(runs)

    rows, listed = run_rows(runs, _expected_estimates(experiment) if method == "fit" else [])
    table = Batch(
        rows,
        ResultTable(sample_rows(rows, listed)),
        experiment,
        tuple(sheet.warnings) if sheet else (),
        [run.outcome.sketch for run in runs],
        run_warnings=[run.warnings for run in runs],
        settings=sheet.settings if sheet else {},
        copied=sheet.copied if sheet else (),
    )
    if out is not None:
        table.save(out)
        if sheet:
            table.samples.save(samples_path(out))
    return table
