"""The command `mcident error-rates`."""

from typing import Annotated, Any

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
    workers_for,
)
from mcident.cli.progress import shown_progress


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
            workers=workers_for(jobs, scheduler),
            progress=progress,
        )
    terminal.show(error_rate_table(result))
    if out:
        result.save(out)
    terminal.draw(result, plot)
