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
    from mcident.studies.residence import ResidenceTimes


def estimate_tables(estimates: Mapping[str, Estimate], title: str) -> list[TextTable]:
    rows = [
        [n, e.summary(), shown_interval(*e.interval, e.unit), e.verdict]
        for n, e in estimates.items()
    ]
    return [TextTable(title, ["parameter", "value", "95% interval", "verdict"], rows)] * bool(rows)


def _shares(estimate: Estimate) -> str:
    ranked = sorted(estimate.shares.items(), key=lambda pair: -pair[1])
    return ", ".join(f"{source} {share:.0%}" for source, share in ranked if share >= 0.005)


def fit_tables(result: FitResult) -> list[TextTable]:
    estimates = {**result.parameters, **result.derived}
    transport = with_role(result.parameters, Role.DIFFUSION, Role.SPEED)
    tables = estimate_tables(estimates, "Estimates")
    rows = [
        [
            s.name,
            str(s.samples),
            f"{s.residual:.2%}",
            s.regime.name,
            number(s.regime.alpha),
            number(s.regime.peclet),
            number(s.regime.reynolds, 2),
        ]
        for s in result.recordings
    ]
    mixed = {n: e for n, e in estimates.items() if e.stderr and e.shares.get("data", 1) < 0.995}
    if shares := [[name, _shares(e)] for name, e in mixed.items()]:
        tables.append(TextTable("Where the variance comes from", ["parameter", "shares"], shares))
    rests = any(not e.identifiable for n, e in result.parameters.items() if n in transport)
    title = "Recordings" + " (alpha and Peclet rest on a value that is not identifiable)" * rests
    tables.append(
        TextTable(
            title, ["name", "samples", "residual", "regime", "alpha", "Peclet", "Reynolds"], rows
        )
    )
    names = [*transport, *with_role(result.parameters, Role.POSITION)][:4]
    rows = []
    for form, shortcut in result.classical.items():
        cells = []
        for name in names:
            value = shortcut.values.get(name)
            full = result[name].value
            cells.append(
                ("-" if value is None else shown_value(value, result[name].unit))
                + (f" ({value / full - 1:+z.1%})" if value and full and name in transport else "")
            )
        rows.append(
            ["Taylor-Aris" if form == "dispersive" else form, *cells, f"{shortcut.residual:.2%}"]
        )
    return tables + [
        TextTable("What the classical formulas would give", ["formula", *names, "residual"], rows)
    ] * bool(rows)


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
        cells = [error, *[design.observed.get(name)] * bool(design.observed)]
        row = [
            name,
            *("not identifiable" if e is None else shown_value(e, unit_of(name)) for e in cells),
        ]
        if error and with_role([name], Role.DIFFUSION, Role.SPEED) and design.experiment[name]:
            row[1] += f" ({error / design.experiment[name]:.2%})"
        rows.append(row)
    header = ["parameter", "predicted", *["in simulated fits"] * bool(design.observed)]
    settings = [TextTable("Best settings", ["setting", "value"], best)] * bool(best)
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


def residence_table(found: ResidenceTimes) -> TextTable:
    rows = [
        ["mean", f"{found.mean:.4g} s"],
        ["variance", f"{found.variance:.4g} s²"],
        ["Bodenstein number", number(found.bodenstein)],
        ["tanks in series", number(found.tanks)],
        *[["share that leaves", f"{found.recovered:.1%}"]] * (found.recovered < 0.995),
    ]
    return TextTable(
        "Residence times" + "".join(f" ({w.message})" for w in found.warnings),
        ["quantity", "value"],
        rows,
    )
