"""Results as rows of text, for the terminal and the HTML page alike."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from mcident.estimation.result import Estimate, FitResult
from mcident.experiment.display import shown_interval, shown_value
from mcident.experiment.parameters import Role, unit_of, with_role
from mcident.report.text_table import TextTable, number
from mcident.studies.settings import setting_unit

if TYPE_CHECKING:  # a fit's table need not wait for these to load
    from mcident.estimation.posterior import Posterior
    from mcident.studies.design import Design
    from mcident.studies.error_rates import ErrorRates

_LEAST_SHARE = 0.005


def _unless_empty(title: str, header: list[str], rows: list[list[str]]) -> list[TextTable]:
    return [TextTable(title, header, rows)] if rows else []


def estimate_tables(estimates: Mapping[str, Estimate], title: str) -> list[TextTable]:
    rows = [
        [name, e.summary(), shown_interval(*e.interval, e.unit), e.verdict]
        for name, e in estimates.items()
    ]
    return _unless_empty(title, ["parameter", "value", "95% interval", "verdict"], rows)


def _titled(result: FitResult, name: str) -> str:
    """A parameter's name, with its recording called as people call it."""
    parameter, _, recording = name.partition("@")
    known = any(source.name == recording for source in result.recordings)
    return f"{parameter}@{result.title_of(recording)}" if known else name


def _share_tables(estimates: Mapping[str, Estimate]) -> list[TextTable]:
    rows = []
    for name, estimate in estimates.items():
        if estimate.stderr and estimate.shares.get("data", 1) < 1 - _LEAST_SHARE:
            ranked = sorted(estimate.shares.items(), key=lambda pair: -pair[1])
            shares = (f"{source} {share:.0%}" for source, share in ranked if share >= _LEAST_SHARE)
            rows.append([name, ", ".join(shares)])
    return _unless_empty("Where the variance comes from", ["parameter", "shares"], rows)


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
    title = "Recordings"
    transport = with_role(result.parameters, Role.DIFFUSION, Role.SPEED)
    if not all(result[name].identifiable for name in transport):
        title += " (alpha and Peclet rest on a value that is not identifiable)"
    header = ["name", "samples", "residual", "regime", "alpha", "Peclet", "Reynolds"]
    return TextTable(title, header, rows)


def _classical_tables(result: FitResult) -> list[TextTable]:
    transport = with_role(result.parameters, Role.DIFFUSION, Role.SPEED)
    names = [*transport, *with_role(result.parameters, Role.POSITION)][:4]

    def cell(name: str, value: float | None) -> str:
        if value is None:
            return "-"
        shown = shown_value(value, result[name].unit)
        full = result[name].value
        return f"{shown} ({value / full - 1:+z.1%})" if full and name in transport else shown

    rows = [
        [
            "Taylor-Aris" if form == "dispersive" else form,
            *(cell(name, shortcut.values.get(name)) for name in names),
            f"{shortcut.residual:.2%}",
        ]
        for form, shortcut in result.classical.items()
    ]
    header = ["formula", *(_titled(result, name) for name in names), "residual"]
    return _unless_empty("What the classical formulas would give", header, rows)


def fit_tables(result: FitResult) -> list[TextTable]:
    """The first holds the estimates."""
    estimates = {_titled(result, n): e for n, e in {**result.parameters, **result.derived}.items()}
    chances = [[f"{p:.2g}" if p > 1e-9 else "under 1e-9" for p in result.tests.values()]]
    return [
        *estimate_tables(estimates, "Estimates"),
        *_share_tables(estimates),
        _recording_table(result),
        *_unless_empty(
            "Tests of the residuals (p-values)", list(result.tests), chances if result.tests else []
        ),
        *_classical_tables(result),
    ]


def posterior_table(posterior: Posterior) -> TextTable:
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
    return [*settings, TextTable("Standard errors", header, rows)]


def error_rate_table(rates: ErrorRates) -> TextTable:
    senders = ["release"] if "release" in rates.columns else []
    rows = [
        [
            *(shown_value(row[name], setting_unit(name)) for name in rates.swept),
            *(row[name] for name in (*senders, "detector", "knowledge")),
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
    title = f"Error rates over {rates.rows[0]['symbols']} symbols each"
    return TextTable(title, [*rates.swept, *senders, *header], rows)
