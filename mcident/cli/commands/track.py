"""The command `mcident track`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

import mcident
from mcident.cli import terminal
from mcident.cli.options import (
    CsvOut,
    ExperimentFile,
    Plot,
    Reading,
    load_with,
    reads_data,
)
from mcident.cli.progress import shown_progress
from mcident.errors import InputError


@reads_data
def track(
    experiment: ExperimentFile,
    data: Annotated[
        Path, typer.Argument(metavar="DATA", help="A file, or - for rows from standard input.")
    ],
    out: CsvOut = None,
    plot: Plot = None,
    method: Annotated[
        Literal["ekf", "ukf"], typer.Option(help="Extended or unscented filter.")
    ] = "ekf",
    smooth: Annotated[bool, typer.Option("--smooth", help="Use later samples too.")] = False,
    state: Annotated[
        Path | None, typer.Option(help="Resume from this file if it exists, and save to it.")
    ] = None,
    *,
    reading: Reading,
) -> None:
    """Follow the free parameters sample by sample with a Kalman filter."""
    from mcident.cli.streaming import rows_of, stream

    terminal.check_outputs([experiment, data], out, state, pictures=[plot])
    rig = load_with(experiment, reading)
    terminal.warn_of_flow(rig)
    if str(data) == "-" or state:
        if smooth:
            raise InputError("--smooth needs a whole recording in one file, without --state")
        stream(rig, data, out, plot, method, state)
        return
    with shown_progress("tracking") as progress:
        result = mcident.track(rig, data, method=method, smooth=smooth, progress=progress)
    terminal.emit(rows_of(result), out)
    terminal.warn(result.warnings)
    terminal.draw(result, plot)
