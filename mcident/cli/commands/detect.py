"""The command `mcident detect`."""

from typing import Annotated, Literal

import typer

import mcident
from mcident.cli import terminal
from mcident.cli.options import (
    DataFile,
    ExperimentFile,
    Json,
    Reading,
    TextOut,
    load_with,
    reads_data,
)
from mcident.cli.progress import shown_progress
from mcident.io.files import write_text


@reads_data
def detect(
    experiment: ExperimentFile,
    data: DataFile,
    json: Json = False,
    out: TextOut = None,
    detector: Annotated[
        Literal["adaptive", "viterbi", "dfe", "mmse", "threshold"],
        typer.Option(help="Only 'adaptive' follows drift."),
    ] = "adaptive",
    *,
    reading: Reading,
) -> None:
    """Decode each release's message from its pilots alone."""
    terminal.check_outputs([experiment, data], out)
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
