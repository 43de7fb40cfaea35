"""The command `mcident batch`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import mcident
from mcident.cli import terminal
from mcident.cli.options import (
    CsvOut,
    ExperimentFile,
    Jobs,
    Plot,
    Reading,
    Scheduler,
    load_with,
    reads_data,
    workers_for,
)
from mcident.cli.progress import shown_progress
from mcident.errors import ComputationError, InputError


def _summarise(table: Any, out: Path | None) -> None:
    """Print the table of runs. If that has gone to a file, print what a reader wants to know."""
    from mcident.report import batches
    from mcident.studies.batch.fitting import samples_path

    if out:
        tables = [batches.sample_table(table), batches.trouble_table(table)]
        terminal.show(*(one for one in tables if one.rows))
    else:
        terminal.emit(table.lines(), None)
    for line in (*batches.sheet_lines(table), *batches.advice_lines(table)):
        terminal.tell(line)
    terminal.warn(table.warnings)
    if out and table.samples.rows:
        terminal.tell(f"wrote {out} and {samples_path(out)}")
    terminal.tell(batches.count_line(table))


def _show_line(trend: Any, out: Path | None) -> None:
    from mcident.report.batches import line_table

    table = line_table(trend)
    if out:
        terminal.show(table)
    else:  # the standard output holds the table of runs
        terminal.tell("\n".join([table.title, *(f"{row[0]}: {row[1]}" for row in table.rows)]))


@reads_data
def batch(
    experiment: ExperimentFile,
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Data files, or folders.")],
    out: CsvOut = None,
    samples: Annotated[
        Path | None,
        typer.Option(help="A sample sheet, with the columns file, sample, exclude and settings."),
    ] = None,
    report: Annotated[Path | None, typer.Option(help="Write an HTML page of all runs.")] = None,
    plot: Plot = None,
    result: Annotated[
        str | None, typer.Option(metavar="NAME", help="The result to plot; by default D.")
    ] = None,
    against: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The column to plot it against; by default sample."),
    ] = None,
    line: Annotated[bool, typer.Option("--line", help="Fit a weighted straight line.")] = False,
    keep_alarm: Annotated[
        list[str] | None,
        typer.Option(metavar="CODE", help="Let runs with this alarm into the means; repeatable."),
    ] = None,
    method: Annotated[
        str, typer.Option(help="What is done with each run: 'fit' or 'tracer-test'.")
    ] = "fit",
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    *,
    reading: Reading,
) -> None:
    """Fit many files into one table. With --out, an interrupted run resumes."""
    terminal.check_outputs(
        [experiment, *files, *filter(None, [samples])], out, report, pictures=[plot]
    )
    if line and not against:
        raise InputError("--line needs a column of numbers; name it with --against")
    if (result or against) and not (plot or report or line):
        raise InputError("--result and --against choose a plot; add --plot, --report or --line")
    rig = load_with(experiment, reading, for_tracer=method == "tracer-test")
    if method == "fit":  # a tracer test holds at any Reynolds number
        terminal.warn_of_flow(rig)
    with shown_progress("fitting") as progress:
        table = mcident.batch(
            rig,
            files,
            out,
            samples=samples,
            workers=workers_for(jobs, scheduler),
            progress=progress,
            keep_alarms=keep_alarm or (),
            method=method,
        )
    _summarise(table, out)
    is_fitted = "ok" in table["status"]
    trend = None
    try:
        if is_fitted and (plot or result or against):
            trend = table.trend(result, against, line=line)
    finally:  # a mistyped column must not cost the report
        if report:
            mcident.write_report(table, report, trend=trend)
            terminal.tell(f"wrote {report}")
    if not is_fitted:
        raise ComputationError(f"nothing was fitted; the first failure: {table['message'][0]}")
    if line:
        _show_line(trend, out)
    terminal.draw(trend, plot)
