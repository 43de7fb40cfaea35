"""The arguments and options that several commands share."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import mcident
from mcident.cli import terminal
from mcident.errors import InputError, Notice

if TYPE_CHECKING:
    from mcident.experiment.experiment import Experiment
    from mcident.studies.parallel import Workers

ExperimentFile = Annotated[
    Path, typer.Argument(metavar="EXPERIMENT", help="The experiment file (TOML).")
]
DataFile = Annotated[
    Path,
    typer.Argument(metavar="DATA", help="Text, workbook, npz, mat, or an instrument's export."),
]
CsvOut = Annotated[Path | None, typer.Option("--out", help="Write the result to this CSV file.")]
Plot = Annotated[
    Path | None, typer.Option("--plot", help="Write a plot to this png, svg or pdf file.")
]
DataFiles = Annotated[
    list[Path], typer.Argument(metavar="DATA...", help="Several are fitted jointly.")
]
Report = Annotated[Path | None, typer.Option(help="Write a self-contained HTML page.")]
TextOut = Annotated[Path | None, typer.Option("--out", help="Write the result to this JSON file.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Seed = Annotated[int, typer.Option(min=0, help="The seed of the random numbers.")]
Jobs = Annotated[
    int | None, typer.Option(min=1, help="Local processes; by default one for each core.")
]
Scheduler = Annotated[str | None, typer.Option(help="Run on the Dask cluster at this address.")]
KeepSpikes = Annotated[bool, typer.Option("--keep-spikes", help="Leave no spike out of the fit.")]
Reading = dict[str, Any]

_READING = {
    "sheet": (str, "The sheet or variable, by name or number."),
    "column": (list[str], "A signal column, by name or number; repeat it for several."),
    "time": (str, "The time column, by name or number."),
    "time_unit": (str, "The unit of the time column: us, ms, s, min, h or d."),
    "clock": (str, "Whether a clock's fraction is 'decimal' or unpadded 'milliseconds'."),
    "rate": (str, "The sampling rate, such as '10 Hz', if there is no time column."),
    "flow_rate": (str, "The flow rate, such as '1 mL/min', if the axis is a volume."),
    "layout": (str, "Whether runs are 'columns' or 'rows'."),
    "rows": (tuple[int, int], "The first and last row to read."),
    "window": (tuple[str, str], "The first and last time to use, such as 10s 2min."),
    "encoding": (str, "The text encoding."),
    "delimiter": (str, "The character between cells; \\t for a tab."),
    "decimal": (str, "The decimal mark."),
    "missing": (list[str], "A text or number that marks a gap; repeat it for several."),
}


def reads_data(command: Callable[..., None]) -> Callable[..., None]:
    """Add the reading options to a command, which receives those given as `reading`."""
    own = [p for p in inspect.signature(command).parameters.values() if p.name != "reading"]
    added = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=typer.Option(None, help=text),
            annotation=kind | None,
        )
        for name, (kind, text) in _READING.items()
    ]

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        given = {name: arguments.pop(name) or None for name in _READING}
        given["columns"] = given.pop("column")
        given["delimiter"] = "\t" if given["delimiter"] == "\\t" else given["delimiter"]
        command(**arguments, reading=given)

    run.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in (*own, *added)}
    return run


def with_plot_width(command: Callable[..., None]) -> Callable[..., None]:
    """Add --plot-width to a command that has --plot. `terminal.draw` then draws at that width."""
    own = list(inspect.signature(command, eval_str=True).parameters.values())
    if not any(parameter.name == "plot" for parameter in own):
        return command
    text = "Draw the plot for print: 'column', 'page', or a width such as 85mm."
    added = inspect.Parameter(
        "plot_width",
        inspect.Parameter.KEYWORD_ONLY,
        default=typer.Option(None, help=text),
        annotation=str | None,
    )

    @functools.wraps(command)
    def run(plot_width: str | None = None, **arguments: Any) -> None:
        if not (arguments["plot"] or arguments.get("corner")):
            terminal.warn(without_effect("--plot", **{"plot-width": plot_width}))
        elif plot_width is not None:
            from mcident.report.canvas import width_in_inches

            width_in_inches(plot_width)  # a wrong one is refused before any work
        terminal.PLOT_WIDTH.set(plot_width)
        command(**arguments)

    run.__signature__ = inspect.Signature([*own, added])  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in (*own, added)}
    return run


def load_with(
    path: Path, reading: Reading, keep_spikes: bool = False, for_tracer: bool = False
) -> Experiment:
    """The experiment, with the command line's reading options in place of its own."""
    from mcident.io.experiments.loading import load
    from mcident.io.reader import data_options

    if for_tracer:
        from mcident.studies.residence.loading import load_for_tracer

        experiment = load_for_tracer(path)
    else:
        experiment = load(path)
    if keep_spikes:
        experiment = experiment.with_tables(
            fit=experiment.fit.model_copy(update={"spikes": "keep"})
        )
    return experiment.with_tables(data=experiment.data.merged(data_options(**reading)))


def settings(pairs: list[str] | None, separator: str, example: str) -> dict[str, list[str]]:
    """Parse NAME=VALUES."""
    found: dict[str, list[str]] = {}
    for pair in pairs or ():
        if "=" not in pair:
            raise InputError(f"cannot read '{pair}'; write it like {example}")
        name, _, values = pair.rpartition("=")
        if name.strip() in found:
            raise InputError(f"{name.strip()}: is given twice; give it once, like {example}")
        found[name.strip()] = values.split(separator)
    return found


def without_effect(needed: str, **given: object) -> list[Notice]:
    """Return a warning for each of these flags that is set. They need the flag `needed`."""
    return [
        Notice("option-unused", f"--{name} has no effect without {needed}")
        for name, is_set in given.items()
        if is_set
    ]


def workers_for(jobs: int | None, scheduler: str | None) -> Workers:
    """Return the workers that --jobs and --scheduler ask for."""
    if jobs and scheduler:
        terminal.warn([Notice("option-unused", "--jobs has no effect with --scheduler")])
    return mcident.Workers(jobs, scheduler)
