"""The command `mcident batch`."""

from pathlib import Path
from typing import Annotated

import typer

import mcident
from mcident.cli import terminal
from mcident.cli.options import (
    CsvOut,
    ExperimentFile,
    Jobs,
    Reading,
    Scheduler,
    load_with,
    reads_data,
)
from mcident.cli.progress import shown_progress
from mcident.errors import ComputationError


@reads_data
def batch(
    experiment: ExperimentFile,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Data files, or folders.")],
    out: CsvOut = None,
    samples: Annotated[
        Path | None,
        typer.Option(help="A sample sheet, with the columns file, sample and any settings."),
    ] = None,
    report: Annotated[Path | None, typer.Option(help="Write an HTML page of all runs.")] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    *,
    reading: Reading,
) -> None:
    """Fit many files into one table. With --out, an interrupted run resumes."""
    from mcident.report.batches import sample_table
    from mcident.studies.batch.fitting import samples_path

    terminal.check_outputs([experiment, *files, *filter(None, [samples])], out, report)
    rig = load_with(experiment, reading)
    terminal.warn_of_flow(rig)
    workers = mcident.Workers(jobs, scheduler)
    with shown_progress("fitting") as progress:
        table = mcident.batch(rig, files, out, samples=samples, workers=workers, progress=progress)
    if not out:
        terminal.emit(table.lines(), None)
    elif samples:
        terminal.show(sample_table(table))
        terminal.tell(f"wrote {out} and {samples_path(out)}")
    if report:
        mcident.write_report(table, report)
        terminal.tell(f"wrote {report}")
    terminal.warn(table.warnings)
    fitted = table["status"].count("ok")
    terminal.tell(f"{fitted} fitted, {len(table.rows) - fitted} failed")
    if not fitted:
        raise ComputationError(f"nothing was fitted; the first failure: {table['message'][0]}")
