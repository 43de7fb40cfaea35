"""The report of a fit: one HTML page that needs no other file."""

import base64
import io
from contextlib import suppress
from importlib import resources

import jinja2
import tomli_w
from matplotlib.figure import Figure

from mcident.diagnosis.result import Diagnosis
from mcident.errors import InputError
from mcident.estimation.posterior import Posterior
from mcident.estimation.result import FitResult
from mcident.io.experiments.loading import to_document
from mcident.io.files import PathLike, write_text
from mcident.report import signal_plots
from mcident.report.diagnoses import diagnosis_plot, diagnosis_tables, diagnosis_words
from mcident.report.figures import render
from mcident.report.tables import fit_tables, posterior_table, residence_table
from mcident.studies.residence import residence_times


def _embedded(figure: Figure) -> str:
    render(figure, picture := io.BytesIO(), "png")
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()


def write_report(
    result: FitResult | Posterior, path: PathLike, *, diagnosis: Diagnosis | None = None
) -> None:
    """Write estimates, verdicts, warnings, plots, and the inputs needed to repeat the fit."""
    fit = result.fit if isinstance(result, Posterior) else result
    tables = fit_tables(fit)
    warnings = fit.warnings
    figures = {"Data, fit and residuals": signal_plots.fit_plot(fit)} if fit.curves else {}
    if any(estimate.profile for estimate in fit.parameters.values()):
        figures["Profile likelihoods; the dotted line marks the 95% interval"] = (
            signal_plots.profile_plot(fit)
        )
    if isinstance(result, Posterior):
        tables = [*tables, posterior_table(result)]
        warnings = warnings + result.warnings
        figures["Posterior"] = signal_plots.corner_plot(result)
    if fit.experiment.receivers[0].is_flux:  # an outlet is what a residence-time test records
        with suppress(InputError):
            tables.append(residence_table(times := residence_times(fit)))
            figures["Residence times of the fitted rig"] = signal_plots.residence_plot(times)
    if diagnosis:
        tables = [tables[0], *diagnosis_tables(diagnosis), *tables[1:]]
        figures["Residuals under each explanation"] = diagnosis_plot(diagnosis)
    template = resources.files("mcident.report").joinpath("page.html").read_text("utf-8")
    page = (
        jinja2.Environment(autoescape=True)
        .from_string(template)
        .render(
            fit=fit,
            files=list(dict.fromkeys(source.file for source in fit.recordings)),
            estimates=zip(tables[0].rows, {**fit.parameters, **fit.derived}.values(), strict=True),
            tables=tables[1:],
            diagnosis=diagnosis_words(diagnosis) if diagnosis else [],
            warnings=warnings,
            pictures={title: _embedded(figure) for title, figure in figures.items()},
            experiment=tomli_w.dumps(to_document(fit.experiment)),
        )
    )
    write_text(path, page)
