"""The command `mcident tracer-test`."""

from pathlib import Path
from typing import Annotated

import typer

import mcident
from mcident.cli import terminal
from mcident.cli.options import (
    DataFile,
    ExperimentFile,
    Json,
    Plot,
    Reading,
    load_with,
    reads_data,
)


@reads_data
def tracer_test(
    experiment: ExperimentFile,
    data: DataFile,
    json: Json = False,
    out: Annotated[
        Path | None, typer.Option(help="Write the data's E(t) and F(t) to this CSV file.")
    ] = None,
    plot: Plot = None,
    *,
    reading: Reading,
) -> None:
    """Residence times from the data alone: moments, axial dispersion and tanks in series."""
    terminal.check_outputs([experiment, data], out, pictures=[plot])
    result = mcident.tracer_test(load_with(experiment, reading), data)
    if out:
        terminal.emit_curves(result, out)
    if json:
        print(result.to_json())
    else:
        from mcident.report.residence import residence_table

        terminal.show(residence_table(None, result))
    terminal.warn(result.warnings)
    terminal.draw(result, plot)
