"""The report of a fit or a batch: one HTML page that needs no other file."""

from contextlib import suppress

from mcident._version import __version__
from mcident.diagnosis.result import Diagnosis
from mcident.errors import InputError, further_warnings
from mcident.estimation.posterior import Posterior
from mcident.estimation.result import FitResult
from mcident.estimation.result_words import listed_estimates, summary_of
from mcident.io.files import PathLike, write_text
from mcident.report import batches, signal_plots
from mcident.report.diagnoses import diagnosis_plot, diagnosis_tables, diagnosis_words
from mcident.report.residence import residence_plot, residence_table
from mcident.report.tables import fit_tables, posterior_table
from mcident.report.templates import as_toml, embedded, filled
from mcident.report.trends import overview_of, trend_plot
from mcident.studies.batch.result import Batch
from mcident.studies.batch.trend import Trend
from mcident.studies.residence.of_model import residence_times
from mcident.studies.residence.tracer import TracerTest


def _batch_page(batch: Batch, trend: Trend | None) -> str:
    trend = trend or overview_of(batch)
    return filled(
        "batch.html",
        experiment=as_toml(batch.experiment),
        version=__version__,
        overview=embedded(trend_plot(trend)) if trend else None,
        **batches.page_content(batch, trend),
    )


def _fit_page(
    result: FitResult | Posterior, diagnosis: Diagnosis | None, tracer: TracerTest | None
) -> str:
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
        warnings += result.warnings
        figures["Posterior"] = signal_plots.corner_plot(result)
    model = None
    if tracer or fit.experiment.receivers[0].is_flux:  # as in a residence-time test
        with suppress(InputError):
            model = residence_times(fit)
    if model or tracer:
        tables.append(residence_table(model, tracer))
        figures["Residence times"] = residence_plot(model, tracer)
    if tracer:
        warnings += further_warnings(fit.warnings, tracer.warnings, "the tracer test")
    if diagnosis:
        warnings += further_warnings(fit.warnings, diagnosis.warnings, "the diagnosis")
        tables = [tables[0], *diagnosis_tables(diagnosis), *tables[1:]]
        figures["Residuals under each explanation"] = diagnosis_plot(diagnosis)
    files = list(dict.fromkeys(source.file for source in fit.recordings))
    return filled(
        "fit.html",
        experiment=as_toml(fit.experiment),
        summary=summary_of(fit),
        title=f"mcident fit of {files[0]}",
        fit=fit,
        files=files,
        estimates=zip(tables[0].rows, listed_estimates(fit).values(), strict=True),
        tables=tables[1:],
        diagnosis=diagnosis_words(diagnosis) if diagnosis else [],
        warnings=warnings,
        pictures={title: embedded(figure) for title, figure in figures.items()},
    )


def write_report(
    result: FitResult | Posterior | Batch,
    path: PathLike,
    *,
    diagnosis: Diagnosis | None = None,
    tracer: TracerTest | None = None,
    trend: Trend | None = None,
) -> None:
    """Write a result as one HTML page, with its plots and the inputs needed to repeat the work.

    Parameters
    ----------
    result : FitResult, Posterior or Batch
        What to report.
    path : str or path
        The HTML file to write. It needs no other file, and no network.
    diagnosis : Diagnosis, optional
        A diagnosis of the same data, to show in a fit's report.
    tracer : TracerTest, optional
        A tracer test of the same data, to show in a fit's report.
    trend : Trend, optional
        The overview with which a batch's report opens. The default is D for each sample.

    Raises
    ------
    InputError
        If the file cannot be written.

    Examples
    --------
    >>> mcident.write_report(mcident.fit(experiment, data), "report.html")
    """
    if isinstance(result, Batch):
        write_text(path, _batch_page(result, trend))
    else:
        write_text(path, _fit_page(result, diagnosis, tracer))
