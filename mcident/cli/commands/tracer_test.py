"""The command `mcident tracer-test`."""

from pathlib import Path
from typing import Annotated

import typer

import mcident
from mcident.cli import terminal
from mcident.cli.options import DataFile, ExperimentFile, Json, Plot, Reading, reads_data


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
    volume: Annotated[
        str | None, typer.Option(help="The reactor's volume, such as '2 L', to check the mean.")
    ] = None,
    injected: Annotated[
        str | None,
        typer.Option(help="The tracer in a pulse ('5 mg') or a step ('2 mg/L'), for the recovery."),
    ] = None,
    rate_constant: Annotated[
        str | None,
        typer.Option(help="Of a first-order reaction, such as '0.5 1/min', for its conversion."),
    ] = None,
    *,
    reading: Reading,
) -> None:
    """Find residence times from the data alone. The experiment needs only release.time."""
    from mcident.io.reader import data_options
    from mcident.studies.residence.loading import load_for_tracer

    terminal.check_outputs([experiment, data], out, pictures=[plot])
    rig = load_for_tracer(experiment)
    rig = rig.with_tables(data=rig.data.merged(data_options(**reading)))
    result = mcident.tracer_test(
        rig, data, volume=volume, injected=injected, rate_constant=rate_constant
    )
    if out:
        terminal.emit_curves(result, out)
    if json:
        print(result.to_json())
    else:
        _show(result)
    terminal.warn(result.warnings)
    terminal.draw(result, plot)
