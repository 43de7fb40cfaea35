"""The command `mcident detect`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

import mcident
from mcident.cli import terminal
from mcident.cli.options import (
    ExperimentFile,
    Json,
    Plot,
    Reading,
    load_with,
    reads_data,
)
from mcident.cli.progress import shown_progress
from mcident.errors import InputError
from mcident.io.files import write_text


@reads_data
def detect(
    experiment: ExperimentFile,
    data: Annotated[
        Path, typer.Argument(metavar="DATA", help="A file, or - for rows from standard input.")
    ],
    json: Json = False,
    out: Annotated[
        Path | None, typer.Option(help="Write the result to this JSON file, or a stream's to CSV.")
    ] = None,
    detector: Annotated[
        Literal["adaptive", "viterbi", "dfe", "mmse", "threshold"],
        typer.Option(help="Only 'adaptive' follows drift."),
    ] = "adaptive",
    plot: Plot = None,
    *,
    reading: Reading,
) -> None:
    """Decode each release's message from its pilots alone."""
    terminal.check_outputs([experiment, data], out, pictures=[plot])
    if str(data) == "-":
        from mcident.cli.live_decoding import decode_stream

        given = {"--json": json, "--plot": plot, "--detector": detector != "adaptive"}
        if unsuited := [option for option, value in given.items() if value]:
            raise InputError(f"{unsuited[0]} needs a whole recording; give a file in place of -")
        decode_stream(load_with(experiment, reading), out)
        return
    with shown_progress("decoding"):
        rig = load_with(experiment, reading)
        result = mcident.detect(rig, data, detector=detector)
    if out:
        write_text(out, result.to_json() + "\n")
    if json or rig.detect:
        print(result.to_json() if json else result.symbols)
    for name, found in result.releases.items():
        label = f"{name}: " if len(result.releases) > 1 else ""
        if not (json or rig.detect):
            print(terminal.plain(label + found.message))
        terminal.tell(f"{label}expected share of wrong symbols: {found.error_rate:.2%}")
    terminal.warn(result.warnings)
    terminal.draw(result, plot)
