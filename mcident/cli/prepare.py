"""Commands that make and look at inputs."""

from importlib import resources
from itertools import chain
from pathlib import Path
from typing import Annotated, Literal

import typer

import mcident
from mcident.cli import terminal
from mcident.cli.options import (
    CsvOut,
    DataFile,
    ExperimentFile,
    Json,
    Plot,
    Reading,
    Seed,
    reads_data,
)
from mcident.cli.progress import shown_progress
from mcident.errors import InputError
from mcident.io.files import write_text

_SAMPLE_NOISE = 0.005  # of the peak


def _emit(recording: "mcident.Recording", out: Path | None) -> None:
    rows = zip(recording.time, *recording.signals.values(), strict=True)
    terminal.emit(chain([["time", *recording.signals]], rows), out)


def _simulated_sample(rig: "mcident.Experiment") -> "mcident.Recording":
    """With the template's noise, or where it states none with that of an ordinary detector."""
    if not rig.noise.law.counts:
        peak = max(values.max() for values in mcident.simulate(rig).signals.values())
        rig = rig.replace(noise={"sigma": _SAMPLE_NOISE * peak})
    return mcident.simulate(rig, noise=True, seed=1)


def init(
    path: Annotated[Path, typer.Argument(help="The file to write.")] = Path("experiment.toml"),
    template: Annotated[
        Literal["general", "taylor", "residence", "link"],
        typer.Option(help="A Taylor capillary, a residence-time test, or a communication link."),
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


def simulate(
    experiment: ExperimentFile,
    out: CsvOut = None,
    noise: Annotated[bool, typer.Option("--noise", help="Add the experiment's noise.")] = False,
    particles: Annotated[
        bool, typer.Option("--particles", help="Walk Brownian particles.")
    ] = False,
    particle_count: Annotated[
        int | None, typer.Option(help="Walk this many for each release, scaled to its amount.")
    ] = None,
    form: Annotated[
        Literal["flow-dominant", "dispersive"] | None, typer.Option(help="Use this closed form.")
    ] = None,
    seed: Seed = 0,
    plot: Plot = None,
) -> None:
    """Compute the receivers' readings, free of noise unless it is asked for."""
    terminal.check_outputs([experiment], out, pictures=[plot])
    rig = mcident.load(experiment)
    with shown_progress("simulating") as progress:
        model: Literal["particles"] | bool = "particles" if particles else noise
        result = mcident.simulate(
            rig, noise=model, seed=seed, particle_count=particle_count, form=form, progress=progress
        )
    _emit(result, out)
    if result.error is not None:
        terminal.tell(f"estimated error: {result.error:.1g} of the peak")
    terminal.warn(result.warnings)
    terminal.draw(result, plot)


@reads_data
def inspect(
    data: DataFile, json: Json = False, out: CsvOut = None, plot: Plot = None, *, reading: Reading
) -> None:
    """Show how a data file is understood; --out writes it as a clean table."""
    from mcident.report.recordings import recording_json, recording_tables, sketch

    terminal.check_outputs([data], out, pictures=[plot])
    recording = mcident.read(data, **reading)
    if json:
        print(recording_json(recording))
    else:
        print(
            terminal.plain("\n".join([recording.source, *(f"- {n}" for n in recording.notes), ""]))
        )
        terminal.show(*recording_tables(recording))
        print(terminal.plain(sketch(recording)))
    if out:
        _emit(recording, out)
    terminal.warn(recording.warnings)
    terminal.draw(recording, plot)
