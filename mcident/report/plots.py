"""`plot`: the picture that suits each kind of result."""

from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from mcident.detection.decoding import Detection
from mcident.diagnosis.result import Diagnosis
from mcident.errors import InputError
from mcident.estimation.posterior import Posterior
from mcident.estimation.result import FitResult
from mcident.experiment.experiment import Experiment
from mcident.experiment.recording import Recording
from mcident.filtering.recorded import TrackResult
from mcident.io.files import PathLike
from mcident.report import residence, signal_plots, study_plots, trends
from mcident.report.canvas import drawing_on, finished
from mcident.report.detection_plot import detection_plot
from mcident.report.diagnoses import diagnosis_plot
from mcident.report.error_rate_plot import error_rate_plot
from mcident.report.figures import saved
from mcident.studies.batch.result import Batch
from mcident.studies.batch.trend import Trend
from mcident.studies.design import Design
from mcident.studies.error_rates import ErrorRates
from mcident.studies.residence.of_model import ResidenceTimes
from mcident.studies.residence.tracer import TracerTest


def _network_plot(experiment: Experiment) -> Figure:
    from mcident.report.network_plot import network_plot  # its graph library takes a while to load

    return network_plot(experiment)


_PLOTS: dict[type, Callable[[Any], Figure]] = {
    Experiment: _network_plot,
    Recording: signal_plots.recording_plot,
    FitResult: signal_plots.fit_plot,
    Posterior: signal_plots.corner_plot,
    TrackResult: signal_plots.track_plot,
    Diagnosis: diagnosis_plot,
    Detection: detection_plot,
    ResidenceTimes: residence.residence_plot,
    TracerTest: residence.tracer_plot,
    Design: study_plots.design_plot,
    ErrorRates: error_rate_plot,
    Batch: trends.batch_plot,
    Trend: trends.trend_plot,
}


def plot(
    result: Experiment
    | Recording
    | FitResult
    | Posterior
    | TrackResult
    | Diagnosis
    | Detection
    | ResidenceTimes
    | TracerTest
    | Design
    | ErrorRates
    | Batch
    | Trend,
    path: PathLike | None = None,
    *,
    width: str | float | None = None,
    axes: Any = None,
) -> Figure:
    """Draw the picture that suits a recording or a result.

    Parameters
    ----------
    result : Recording or a result
        A `Recording`, `FitResult`, `Posterior`, `TrackResult`, `Diagnosis`, `Detection`,
        `ResidenceTimes`, `TracerTest`, `Design`, `ErrorRates`, `Batch` or `Trend`. An `Experiment`
        with `tubes` is drawn as a network.
    path : str or path, optional
        A .png, .svg or .pdf file in which to save the figure.
    width : str or float, optional
        Draws it for print, with text of 8 points, at exactly this width: "column" (3.5 in), "page"
        (7.16 in), a length such as "85 mm", or a number in metres.
    axes : matplotlib.axes.Axes or a list of them, optional
        Your own axes to draw on, one for each panel. A plot of several panels takes the place of a
        single one.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, which you may change and save again.

    Raises
    ------
    InputError
        If this kind of result has no picture, the width or the axes do not suit it, or the file
        cannot be written.

    Examples
    --------
    >>> len(mcident.plot(data).axes)
    1
    """
    if type(result) not in _PLOTS:
        raise InputError(
            f"a {type(result).__name__} has no plot; pass one of "
            f"{', '.join(t.__name__ for t in _PLOTS)}"
        )
    with drawing_on(width, axes):
        return saved(finished(_PLOTS[type(result)](result)), path)
