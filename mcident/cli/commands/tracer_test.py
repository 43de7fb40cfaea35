"""The command `mcident tracer-test`."""

from pathlib import Path
from typing import Annotated

import typer

import mcident
from mcident.cli import terminal
from mcident.cli.options import DataFile, ExperimentFile, Json, Plot, Reading, load_with, reads_data


def _show(result: "mcident.TracerTest") -> None:
    from mcident.report.residence import residence_table, tracer_summary

    terminal.show_summary(tracer_summary(result))
    terminal.show(residence_table(None, result))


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
    """Find residence times from the data alone. The experiment needs only release.time."""
    terminal.check_outputs([experiment, data], out, pictures=[plot])
    rig = load_with(experiment, reading, for_tracer=True)
    result = mcident.tracer_test(rig, data)
    if out:
        terminal.emit_curves(result, out)
    if json:
        print(result.to_json())
    else:
        _show(result)
    terminal.warn(result.warnings)
    terminal.draw(result, plot)
