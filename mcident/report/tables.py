"""The tables of fits, posteriors, designs and error rates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from mcident.estimation.result import Estimate, FitResult
from mcident.estimation.result_words import listed_estimates, titled
from mcident.experiment.display import shown_interval, shown_value
from mcident.experiment.parameters import Role, unit_of, with_role
from mcident.report.networks import place_tables
from mcident.report.text_table import TextTable, number
from mcident.studies.settings import setting_unit

if TYPE_CHECKING:  # a fit's table need not wait for these to load
    from mcident.estimation.posterior import Posterior
    from mcident.studies.design import Design
    from mcident.studies.error_rates import ErrorRates

_SCATTER = "repeatability"
_SOURCES = {"data": "the data", _SCATTER: "the repeatability"}
_LEAST_SHARE = 0.005  # of a variance; a smaller one would be shown as 0%
_MOST_COMPARED = 4  # parameters, in the table of the classical formulas

# What the residuals must do to pass each test.
_TESTS = {
    "scatter": "they scatter no more than the stated noise",
    "neighbours": "neighbouring samples are independent",
    "long stretches": "they have no slow wave",
    "short stretches": "they have no short bump",
    "skew and wings": "they show no skew or wings in the pulse",
    "baseline curve": "the baseline has no smooth curve",
    "baseline event": "the baseline has no stray peak or jump",
}
# For the regime in which a classical formula holds: the formula's name, and its range of alpha.
_FORMULAS = {
    "dispersive": ("Taylor-Aris", "above 1"),
    "flow-dominant": ("flow-dominant", "below 0.05"),
}


def _unless_empty(
    title: str, header: list[str], rows: list[list[str]], caption: str = ""
) -> list[TextTable]:
    return [TextTable(title, header, rows, caption)] if rows else []


def estimate_tables(estimates: Mapping[str, Estimate], title: str) -> list[TextTable]:
    """Return a table with each value, interval and verdict, or no table if there are none."""
    rows = [
        [name, e.summary(), shown_interval(*e.interval, e.unit), e.verdict]
        for name, e in estimates.items()
    ]
    return _unless_empty(title, ["parameter", "value", "95% interval", "verdict"], rows)


def _share_tables(estimates: Mapping[str, Estimate]) -> list[TextTable]:
    """Split each variance between the data, the injections' scatter and the values with a ±."""
    rows = []
    for name, estimate in estimates.items():
        shares = {} if "[" in name else estimate.shares  # a list would fill the table
        if estimate.stderr and (shares.get("data", 1) < 1 - _LEAST_SHARE or _SCATTER in shares):
            ranked = sorted(shares.items(), key=lambda pair: -pair[1])
            parts = (
                f"{share:.0%} from {_SOURCES.get(source, f'the ± of {source}')}"
                for source, share in ranked
                if share >= _LEAST_SHARE or source == _SCATTER
            )
            rows.append([name, ", ".join(parts)])
    return _unless_empty(
        "Where the errors come from", ["parameter", "shares of its variance"], rows
    )


def _recording_table(result: FitResult) -> TextTable:
    rows = [
        [
            result.title_of(source.name),
            str(source.samples),
            f"{source.residual:.2%}",
            source.regime.name,
            number(source.regime.alpha),
            number(source.regime.peclet),
            number(source.regime.reynolds, 2),
        ]
        for source in result.recordings
    ]
    caption = "The residual is the root mean square of data minus fit, divided by the data's range."
    transport = with_role(result.parameters, Role.DIFFUSION, Role.SPEED)
    if not all(result[name].identifiable for name in transport):
        caption += " The regime, alpha and Peclet rest on a value that is not identifiable."
    header = ["name", "samples", "residual", "regime", "alpha", "Peclet", "Reynolds"]
    return TextTable("Recordings", header, rows, caption)


def _test_tables(result: FitResult) -> list[TextTable]:
    rows = [
        [name, "failed" if name in result.failed_tests else "passed", _TESTS.get(name, "")]
        for name in result.tests
    ]
    return _unless_empty("Tests of the residuals", ["test", "result", "it passes if"], rows)


def _classical_tables(result: FitResult) -> list[TextTable]:
    transport = with_role(result.parameters, Role.DIFFUSION, Role.SPEED)
    names = [*transport, *with_role(result.parameters, Role.POSITION)][:_MOST_COMPARED]

    def cell(name: str, value: float | None) -> str:
        if value is None:
            return "-"
        shown = shown_value(value, result[name].unit)
        full = result[name].value
        return f"{shown} ({value / full - 1:+z.1%})" if full and name in transport else shown

    rows = []
    for form, classical in result.classical.items():
        formula, alphas = _FORMULAS[form]
        suits = all(source.regime.name == form for source in result.recordings)
        verdict = "yes" if suits else f"no, needs alpha {alphas}"
        if suits and any(one.code in ("coil", "secondary-flow") for one in result.warnings):
            verdict = "no, needs a straight tube"
        rows.append(
            [
                formula,
                verdict,
                *(cell(name, classical.values.get(name)) for name in names),
                f"{classical.residual:.2%}",
            ]
        )
    return _unless_empty(
        "For comparison only: the classical formulas",
        ["formula", "suits this rig", *(titled(result, name) for name in names), "residual"],
        rows,
        "In brackets is how far each formula is from the estimate above.",
    )


def fit_tables(result: FitResult) -> list[TextTable]:
    """Return the tables of a fit, of which the first holds the estimates."""
    estimates = listed_estimates(result)
    return [
        *estimate_tables(estimates, "Estimates"),
        *place_tables(result),
        *_share_tables(estimates),
        _recording_table(result),
        *_test_tables(result),
        *_classical_tables(result),
    ]


def posterior_table(posterior: Posterior) -> TextTable:
    """Return each parameter's median and interval, and how well its chains have mixed."""
    rows = []
    for name, samples in posterior.samples.items():
        low, median, high = np.quantile(samples, [0.025, 0.5, 0.975])
        size = posterior.effective_samples[name]
        r_hat = posterior.r_hat[name]
        values = (
            shown_value(median, unit_of(name), samples.std()),
            shown_interval(low, high, unit_of(name)),
        )
        rows.append([name, *values, f"{size:.0f}", f"{r_hat:.3f}"])
    title = (
        f"Posterior ({'converged' if posterior.converged else 'not converged'}, acceptance "
        f"{posterior.acceptance:.0%})"
    )
    return TextTable(
        title, ["parameter", "median", "95% interval", "effective samples", "R-hat"], rows
    )


def design_tables(design: Design) -> list[TextTable]:
    """Return the best settings, and the standard errors that a fit would have with them."""
    best = [[name, shown_value(value, setting_unit(name))] for name, value in design.best.items()]
    rows = []
    for name, error in design.stderr.items():
        cells = [error, design.observed.get(name)] if design.observed else [error]
        row = [
            name,
            *("not identifiable" if e is None else shown_value(e, unit_of(name)) for e in cells),
        ]
        if error and with_role([name], Role.DIFFUSION, Role.SPEED) and design.experiment[name]:
            row[1] += f" ({error / design.experiment[name]:.2%})"
        rows.append(row)
    header = ["parameter", "predicted"]
    if design.observed:
        header.append("in simulated fits")
    settings = _unless_empty("Best settings", ["setting", "value"], best)
    return [*settings, TextTable("Standard errors that a fit would have", header, rows)]


def error_rate_table(rates: ErrorRates) -> TextTable:
    """Return a row for each setting, detector and knowledge of the channel."""
    senders = ["release"] if "release" in rates.columns else []
    rows = [
        [
            *(row[name] for name in rates.compared),
            *(shown_value(row[name], setting_unit(name)) for name in rates.swept),
            *(row.get(name, "") for name in (*senders, "detector", "knowledge")),
            number(row["rate"], 2),
            f"{row['low']:.2g} to {row['high']:.2g}",
            number(row["analytic"], 2),
            number(row["bit_error_rate"], 2),
            number(row["information"]),
        ]
        for row in rates.rows
    ]
    header = [
        "detector",
        "channel",
        "symbols wrong",
        "95% interval",
        "analytic",
        "bits wrong",
        "bit/s",
    ]
    sent = set(rates["symbols"])
    count = f"at least {min(sent)}" if len(sent) > 1 else str(min(sent))
    title = f"Error rates over {count} symbols each"
    return TextTable(title, [*rates.compared, *rates.swept, *senders, *header], rows)
