"""The command `mcident diagnose`."""

from pathlib import Path
from typing import Annotated

import typer

import mcident
from mcident.cli import terminal
from mcident.cli.options import (
    DataFiles,
    ExperimentFile,
    Json,
    KeepSpikes,
    Plot,
    Reading,
    Report,
    TextOut,
    load_with,
    reads_data,
)
from mcident.cli.progress import shown_progress
from mcident.io.files import write_text


@reads_data
def diagnose(
    experiment: ExperimentFile,
    data: DataFiles,
    json: Json = False,
    out: TextOut = None,
    plot: Plot = None,
    report: Report = None,
    write: Annotated[
        Path | None, typer.Option(help="Write the experiment file with the best explanation.")
    ] = None,
    keep_spikes: KeepSpikes = False,
    *,
    reading: Reading,
) -> None:
    """Find what could explain a misfit, and D under every plausible explanation."""
    terminal.check_outputs([experiment, *data], out, report, write, pictures=[plot])
    rig = load_with(experiment, reading, keep_spikes)
    terminal.warn_of_flow(rig)
    with shown_progress("diagnosing") as progress:
        result = mcident.diagnose(rig, data, progress=progress)
    if out:
        write_text(out, result.to_json() + "\n")
    if json:
        print(result.to_json())
    else:
        from mcident.report.diagnoses import diagnosis_tables, diagnosis_words

        terminal.show(*diagnosis_tables(result))
        print(terminal.plain("\n\n".join(diagnosis_words(result))))
    terminal.warn(result.warnings)
    terminal.draw(result, plot)
    if report:
        mcident.write_report(result.fit, report, diagnosis=result)
        terminal.tell(f"wrote {report}")
    if write:
        result.write_experiment(write, like=experiment)
        terminal.tell(f"wrote {write}")
