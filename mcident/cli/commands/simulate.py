"""The command `mcident simulate`."""

from typing import Annotated, Literal

import typer

import mcident
from mcident.cli import terminal
from mcident.cli.options import (
    CsvOut,
    ExperimentFile,
    Plot,
    Seed,
    without_effect,
)
from mcident.cli.progress import shown_progress


def simulate(
    experiment: ExperimentFile,
    out: CsvOut = None,
    noise: Annotated[bool, typer.Option("--noise", help="Add the experiment's noise.")] = False,
    particles: Annotated[
        bool, typer.Option("--particles", help="Simulate single Brownian particles.")
    ] = False,
    particle_count: Annotated[
        int | None,
        typer.Option(help="Simulate this many particles for each release, scaled to its amount."),
    ] = None,
    form: Annotated[
        Literal["flow-dominant", "dispersive"] | None,
        typer.Option(help="Use this classical formula in place of the full model."),
    ] = None,
    seed: Seed = 0,
    plot: Plot = None,
) -> None:
    """Compute the receivers' readings, free of noise unless it is asked for."""
    terminal.check_outputs([experiment], out, pictures=[plot])
    rig = mcident.load(experiment)
    if not (noise or particles or particle_count):
        terminal.warn(without_effect("--noise or --particles", seed=seed))
    with shown_progress("simulating") as progress:
        model: Literal["particles"] | bool = "particles" if particles else noise
        result = mcident.simulate(
            rig, noise=model, seed=seed, particle_count=particle_count, form=form, progress=progress
        )
    terminal.emit_recording(result, out)
    if result.error is not None and not any(w.code == "sampling-error" for w in result.warnings):
        terminal.tell(f"the solver estimates its own error as {result.error:.1g} of the peak")
    terminal.warn(result.warnings)
    terminal.draw(result, plot)
