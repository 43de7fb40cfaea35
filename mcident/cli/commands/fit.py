"""The command `mcident fit`."""

from contextlib import suppress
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
    Seed,
    TextOut,
    load_with,
    reads_data,
    without_effect,
)
from mcident.cli.progress import shown_progress
from mcident.errors import ComputationError, InputError, further_warnings

_STEPS = 2000


def _show(
    result: "mcident.FitResult",
    sampled: "mcident.Posterior | None",
    times: "mcident.ResidenceTimes | None",
    tracer: "mcident.TracerTest | None",
) -> None:
    """Print what to quote, then the tables, and last what the data cannot show."""
    from mcident.estimation.result_words import summary_of
    from mcident.report.tables import fit_tables, posterior_table

    terminal.show_summary(summary_of(result))
    terminal.show(*fit_tables(result))
    if sampled:
        terminal.show(posterior_table(sampled))
    if times:
        from mcident.report.residence import residence_table

        terminal.show(residence_table(times, tracer))
    terminal.say(*(f"What these data cannot show: {notice.message}." for notice in result.unseen))


@reads_data
def fit(
    experiment: ExperimentFile,
    data: DataFiles,
    json: Json = False,
    out: TextOut = None,
    plot: Plot = None,
    report: Report = None,
    profile: Annotated[
        bool, typer.Option("--profile", help="Trace every profile likelihood finely.")
    ] = False,
    classical: Annotated[
        bool, typer.Option(help="Fit the classical formulas too, for comparison.")
    ] = True,
    posterior: Annotated[bool, typer.Option("--posterior", help="Sample the posterior.")] = False,
    corner: Annotated[
        Path | None, typer.Option(help="Sample the posterior, and write its corner plot.")
    ] = None,
    steps: Annotated[int, typer.Option(help="The most steps for the posterior's chains.")] = _STEPS,
    seed: Seed = 0,
    keep_spikes: KeepSpikes = False,
    rtd: Annotated[
        Path | None, typer.Option(help="Write the fitted rig's E(t) and F(t) to this CSV file.")
    ] = None,
    diagnose: Annotated[
        bool, typer.Option("--diagnose", help="Add a diagnosis to the report.")
    ] = False,
    *,
    reading: Reading,
) -> None:
    """Estimate the free parameters, with error bars and a verdict on each."""
    terminal.check_outputs([experiment, *data], out, report, rtd, pictures=[plot, corner])
    rig = load_with(experiment, reading, keep_spikes)
    terminal.warn_of_flow(rig)
    sampled = None
    if diagnose and not report:
        raise InputError("--diagnose adds to a report; give --report, or run `mcident diagnose`")
    if posterior or corner:
        with shown_progress("sampling") as progress:
            sampled = mcident.sample_posterior(
                rig,
                data,
                steps=steps,
                seed=seed,
                progress=progress,
                profile=profile,
                classical=classical,
            )
        result = sampled.fit
    else:
        terminal.warn(without_effect("--posterior", steps=steps != _STEPS, seed=seed))
        with shown_progress("fitting") as progress:
            result = mcident.fit(rig, data, profile=profile, classical=classical, progress=progress)
    if out:
        result.save(out)
    times = mcident.residence_times(result) if rtd else None
    tracer = None
    if times or (report and rig.receivers[0].is_flux):
        with suppress(InputError, ComputationError):  # the data are not of one pulse or step
            tracer = mcident.tracer_test(rig, data)
    if times:
        terminal.emit_curves(times, rtd)
    if json:
        print((sampled or result).to_json())
    else:
        _show(result, sampled, times, tracer)
    warnings = result.warnings + (sampled.warnings if sampled else ())
    if times and tracer and not json:  # the table of residence times shows its moments
        warnings += further_warnings(warnings, tracer.warnings, "the tracer test")
    terminal.warn(warnings)
    terminal.draw(result, plot)
    terminal.draw(sampled, corner)
    if report:
        with shown_progress("diagnosing") as progress:
            found = mcident.diagnose(rig, data, progress=progress) if diagnose else None
        mcident.write_report(sampled or result, report, diagnosis=found, tracer=tracer)
        terminal.tell(f"wrote {report}")
