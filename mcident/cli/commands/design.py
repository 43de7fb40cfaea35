"""The command `mcident design`."""

from typing import Annotated

import typer

import mcident
from mcident.cli import terminal
from mcident.cli.options import (
    CsvOut,
    ExperimentFile,
    Jobs,
    Plot,
    Scheduler,
    Seed,
    settings,
    without_effect,
    workers_for,
)
from mcident.cli.progress import shown_progress


def design(
    experiment: ExperimentFile,
    vary: Annotated[
        list[str] | None,
        typer.Option(help="A setting and its range, as in rx.z=0.1mm:2mm; repeatable."),
    ] = None,
    target: Annotated[
        list[str] | None,
        typer.Option(help="A parameter whose error is to be minimised; repeatable."),
    ] = None,
    over: Annotated[
        list[str] | None,
        typer.Option(help="An unknown and its range, as in release.r=0um:80um; repeatable."),
    ] = None,
    worst: Annotated[
        bool,
        typer.Option("--worst", help="Minimise the largest error within --over, not the mean."),
    ] = False,
    points: Annotated[int, typer.Option(help="How many values of each setting to try.")] = 13,
    check: Annotated[
        int, typer.Option(help="How many simulated fits check the best settings.")
    ] = 0,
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
    terminal.warn(without_effect("--over", worst=worst and not over))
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
            workers=workers_for(jobs, scheduler),
            progress=progress,
        )
    terminal.show(*design_tables(result))
    if out:
        result.save(out)
    terminal.warn(result.warnings)
    terminal.draw(result, plot)
