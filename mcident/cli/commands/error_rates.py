"""The command `mcident error-rates`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import mcident
from mcident.cli import terminal
from mcident.cli.options import (
    CsvOut,
    Jobs,
    Plot,
    Scheduler,
    Seed,
    settings,
    workers_for,
)
from mcident.cli.progress import shown_progress
from mcident.errors import InputError


def _named(paths: list[Path]) -> dict[str, Path]:
    """Name each file by its stem, or by its whole path if stems repeat."""
    for names in ([path.stem for path in paths], list(map(str, paths))):
        if len(set(names)) == len(paths):
            return dict(zip(names, paths, strict=True))
    raise InputError("an experiment file is listed twice; list each once")


def error_rates(
    experiments: Annotated[
        list[Path],
        typer.Argument(metavar="EXPERIMENT...", help="The experiment file. Several are compared."),
    ],
    sweep: Annotated[
        list[str] | None,
        typer.Option(help="A setting and its values, as in release.amount=100,300; repeatable."),
    ] = None,
    each_receiver: Annotated[
        bool, typer.Option("--each-receiver", help="Compare the receivers, each alone in the tube.")
    ] = False,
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
    """Compare the error rates of detectors, receivers or rigs by simulation."""
    from mcident.report.tables import error_rate_table

    terminal.check_outputs(experiments, out, pictures=[plot])
    rigs = {name: mcident.load(path) for name, path in _named(experiments).items()}
    values = settings(sweep, ",", "release.amount=100,300")
    lists: dict[str, Any] = {
        "detectors": detectors and detectors.split(","),
        "knowledge": knowledge.split(","),
    }
    with shown_progress("sending") as progress:
        result = mcident.error_rates(
            rigs if len(rigs) > 1 else next(iter(rigs.values())),
            values,
            each_receiver=each_receiver,
            **lists,
            symbols=symbols,
            seed=seed,
            workers=workers_for(jobs, scheduler),
            progress=progress,
        )
    terminal.show(error_rate_table(result))
    terminal.warn(result.warnings)
    if out:
        result.save(out)
    terminal.draw(result, plot)
