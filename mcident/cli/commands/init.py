"""The command `mcident init`."""

from importlib import resources
from pathlib import Path
from typing import Annotated, Literal

import typer

import mcident
from mcident.cli import terminal
from mcident.errors import InputError
from mcident.io.files import write_text

_SAMPLE_NOISE = 0.005  # of the peak


def _simulated_sample(rig: "mcident.Experiment") -> "mcident.Recording":
    """With the template's noise, or where it states none with that of an ordinary detector."""
    if not rig.noise.law.counts:
        peak = max(values.max() for values in mcident.simulate(rig).signals.values())
        rig = rig.replace(noise={"sigma": _SAMPLE_NOISE * peak})
    return mcident.simulate(rig, noise=True, seed=1)


def init(
    path: Annotated[Path, typer.Argument(help="The file to write.")] = Path("experiment.toml"),
    template: Annotated[
        Literal["general", "taylor", "coil", "residence", "link", "loop"],
        typer.Option(
            help="A Taylor capillary, the classical coiled Taylor rig, a residence-time test, or a "
            "communication link in a straight tube or in a loop."
        ),
    ] = "general",
    sample: Annotated[
        Path | None, typer.Option(help="Also write a simulated recording to this CSV file.")
    ] = None,
) -> None:
    """Write a commented experiment file to start from."""
    terminal.check_outputs([], path, sample)
    for target in filter(None, [path, sample]):
        if target.exists():
            raise InputError(f"{target}: exists already; choose another name")
    text = resources.files("mcident.io").joinpath(f"templates/{template}.toml").read_text("utf-8")
    write_text(path, text)
    if sample:
        recording = _simulated_sample(mcident.load(path))
        rows = zip(recording.time, *recording.signals.values(), strict=True)
        terminal.emit([["# simulated by mcident"], ["time (s)", *recording.signals], *rows], sample)
        terminal.tell(f"wrote {path} and the simulated {sample}; try: mcident fit {path} {sample}")
    else:
        terminal.tell(f"wrote {path}; edit it to match your rig, then: mcident fit {path} DATA")
