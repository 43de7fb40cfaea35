"""Commands that estimate from a recording."""

from contextlib import suppress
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
    KeepSpikes,
    Plot,
    Reading,
    Seed,
    load_with,
    reads_data,
)
from mcident.cli.progress import shown_progress
from mcident.errors import ComputationError, InputError
from mcident.io.files import write_text

DataFiles = Annotated[
    list[Path], typer.Argument(metavar="DATA...", help="Several are fitted jointly.")
]
Report = Annotated[Path | None, typer.Option(help="Write a self-contained HTML page.")]
TextOut = Annotated[Path | None, typer.Option("--out", help="Write the result to this JSON file.")]


def _emit_curves(found: "mcident.ResidenceTimes | mcident.TracerTest", out: Path | None) -> None:
    terminal.emit([("time", "E", "F"), *zip(found.time, found.E, found.F, strict=True)], out)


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
    classical: Annotated[bool, typer.Option(help="Fit the classical formulas too.")] = True,
    posterior: Annotated[bool, typer.Option("--posterior", help="Sample the posterior.")] = False,
    corner: Annotated[
        Path | None, typer.Option(help="Sample the posterior, and write its corner plot.")
    ] = None,
    steps: Annotated[int, typer.Option(help="The most steps for the posterior's chains.")] = 2000,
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
        _emit_curves(times, rtd)
    if json:
        print((sampled or result).to_json())
    else:
        from mcident.report.tables import fit_tables, posterior_table

        terminal.show(*fit_tables(result), *([posterior_table(sampled)] if sampled else []))
        if times:
            from mcident.report.residence import residence_table

            terminal.show(residence_table(times, tracer))
        for notice in result.unseen:
            print(f"What these data cannot show: {notice.message}.")
    terminal.warn(result.warnings + (sampled.warnings if sampled else ()))
    terminal.draw(result, plot)
    terminal.draw(sampled, corner)
    if report:
        with shown_progress("diagnosing") as progress:
            found = mcident.diagnose(rig, data, progress=progress) if diagnose else None
        mcident.write_report(sampled or result, report, diagnosis=found, tracer=tracer)
        terminal.tell(f"wrote {report}")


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


@reads_data
def tracer_test(
    experiment: ExperimentFile,
    data: DataFile,
    json: Json = False,
    out: Annotated[
        Path | None, typer.Option(help="Write the data's E(t) and F(t) to this CSV file.")
    ] = None,
    plot: Plot = None,
    *,
    reading: Reading,
) -> None:
    """Residence times from the data alone: moments, axial dispersion and tanks in series."""
    terminal.check_outputs([experiment, data], out, pictures=[plot])
    result = mcident.tracer_test(load_with(experiment, reading), data)
    if out:
        _emit_curves(result, out)
    if json:
        print(result.to_json())
    else:
        from mcident.report.residence import residence_table

        terminal.show(residence_table(None, result))
    terminal.warn(result.warnings)
    terminal.draw(result, plot)


@reads_data
def track(
    experiment: ExperimentFile,
    data: Annotated[
        Path, typer.Argument(metavar="DATA", help="A file, or - for rows from standard input.")
    ],
    out: CsvOut = None,
    plot: Plot = None,
    method: Annotated[
        Literal["ekf", "ukf"], typer.Option(help="Extended or unscented filter.")
    ] = "ekf",
    smooth: Annotated[bool, typer.Option("--smooth", help="Use later samples too.")] = False,
    state: Annotated[
        Path | None, typer.Option(help="Resume from this file if it exists, and save to it.")
    ] = None,
    *,
    reading: Reading,
) -> None:
    """Follow the free parameters sample by sample with a Kalman filter."""
    from mcident.cli.streaming import rows_of, stream

    terminal.check_outputs([experiment, data], out, state, pictures=[plot])
    rig = load_with(experiment, reading)
    terminal.warn_of_flow(rig)
    if str(data) == "-" or state:
        if smooth:
            raise InputError("--smooth needs a whole recording in one file, without --state")
        stream(rig, data, out, plot, method, state)
        return
    with shown_progress("tracking") as progress:
        result = mcident.track(rig, data, method=method, smooth=smooth, progress=progress)
    terminal.emit(rows_of(result), out)
    terminal.warn(result.warnings)
    terminal.draw(result, plot)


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
