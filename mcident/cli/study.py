"""Commands that make many runs."""

from pathlib import Path
from typing import Annotated, Any

import typer

import mcident
from mcident.cli import terminal
from mcident.cli.options import (
    CsvOut,
    ExperimentFile,
    Jobs,
    Plot,
    Reading,
    Scheduler,
    Seed,
    load_with,
    reads_data,
    settings,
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


def design(
    experiment: ExperimentFile,
    vary: Annotated[
        list[str] | None,
        typer.Option(help="A setting and its range, as in rx.z=0.1mm:2mm; repeatable."),
    ] = None,
    target: Annotated[
        list[str] | None, typer.Option(help="A parameter to optimise for; repeatable.")
    ] = None,
    over: Annotated[
        list[str] | None,
        typer.Option(help="An unknown and its range, as in release.r=0um:80um; repeatable."),
    ] = None,
    worst: Annotated[
        bool, typer.Option("--worst", help="Judge by the worst error there, not the mean.")
    ] = False,
    points: Annotated[int, typer.Option(help="Values of each setting in the map.")] = 13,
    check: Annotated[int, typer.Option(help="Simulated fits that check the optimum.")] = 0,
    out: CsvOut = None,
    plot: Plot = None,
    seed: Seed = 0,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Predict how well the free parameters can be known, and find the best settings."""
    from mcident.report.tables import design_tables

    terminal.check_outputs([experiment], out, pictures=[plot])
    rig = mcident.load(experiment)
    ranges = settings(vary, ":", "rx.z=0.1mm:2mm")
    with shown_progress("designing") as progress:
        result = mcident.design(
            rig,
            ranges,
            targets=target,
            over=settings(over, ":", "release.r=0um:80um"),
            worst=worst,
            points=points,
            check=check,
            seed=seed,
            workers=mcident.Workers(jobs, scheduler),
            progress=progress,
        )
    terminal.show(*design_tables(result))
    if out:
        result.save(out)
    terminal.warn(result.warnings)
    terminal.draw(result, plot)


def error_rates(
    experiment: ExperimentFile,
    sweep: Annotated[
        list[str] | None,
        typer.Option(help="A setting and its values, as in release.amount=100,300; repeatable."),
    ] = None,
    detectors: Annotated[
        str | None,
        typer.Option(
            help="Any of threshold, mmse, dfe, viterbi, adaptive; by default those that suit."
        ),
    ] = None,
    knowledge: Annotated[
        str, typer.Option(help="Of the channel: true, estimated, or both with a comma.")
    ] = "true",
    symbols: Annotated[int, typer.Option(help="Symbols to send at each setting.")] = 10_000,
    out: CsvOut = None,
    plot: Plot = None,
    seed: Seed = 0,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
) -> None:
    """Compare the detectors' error rates by simulation."""
    from mcident.report.tables import error_rate_table

    terminal.check_outputs([experiment], out, pictures=[plot])
    rig = mcident.load(experiment)
    values = settings(sweep, ",", "release.amount=100,300")
    lists: dict[str, Any] = {
        "detectors": detectors and detectors.split(","),
        "knowledge": knowledge.split(","),
    }
    with shown_progress("sending") as progress:
        result = mcident.error_rates(
            rig,
            values,
            **lists,
            symbols=symbols,
            seed=seed,
            workers=mcident.Workers(jobs, scheduler),
            progress=progress,
        )
    terminal.show(error_rate_table(result))
    if out:
        result.save(out)
    terminal.draw(result, plot)
