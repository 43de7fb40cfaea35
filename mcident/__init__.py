"""D, v0 and the release position from a signal in a laminar tube flow.

The names here are the public interface; the modules below them are not. Each is imported when it
is first used, since the numerical stack takes a second to load.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from mcident._version import __version__

if TYPE_CHECKING:
    from mcident.channel.closed_forms import Regime, regime
    from mcident.channel.fields import (
        Solution,
        concentration,
        flux,
        frequency_response,
        greens_function,
        transfer_function,
    )
    from mcident.channel.reduction import ReducedModel, reduce
    from mcident.channel.state_space import StateSpace, state_space
    from mcident.detection.decoding import Detection, detect
    from mcident.errors import ComputationError, InputError, Notice
    from mcident.estimation.fitting import fit
    from mcident.estimation.posterior import Posterior, sample_posterior
    from mcident.estimation.result import Estimate, FitResult, load_result
    from mcident.experiment.experiment import Experiment
    from mcident.experiment.recording import Recording
    from mcident.filtering.recorded import Reconstruction, TrackResult, reconstruct, track
    from mcident.filtering.tracker import Tracker, TrackPoint
    from mcident.io.experiment_file import load
    from mcident.io.reader import read
    from mcident.report.page import write_report
    from mcident.report.plots import plot
    from mcident.report.slices import animate, plot_slices
    from mcident.simulation import sensitivities, simulate
    from mcident.studies.batch import batch
    from mcident.studies.design import Design, design
    from mcident.studies.error_rates import ErrorRates, error_rates
    from mcident.studies.parallel import Workers
    from mcident.studies.table import ResultTable

_HOMES = {
    "channel.closed_forms": "Regime regime",
    "channel.fields": (
        "Solution concentration flux frequency_response greens_function transfer_function"
    ),
    "channel.reduction": "ReducedModel reduce",
    "channel.state_space": "StateSpace state_space",
    "detection.decoding": "Detection detect",
    "errors": "ComputationError InputError Notice",
    "estimation.fitting": "fit",
    "estimation.posterior": "Posterior sample_posterior",
    "estimation.result": "Estimate FitResult load_result",
    "experiment.experiment": "Experiment",
    "experiment.recording": "Recording",
    "filtering.recorded": "Reconstruction TrackResult reconstruct track",
    "filtering.tracker": "Tracker TrackPoint",
    "io.experiment_file": "load",
    "io.reader": "read",
    "report.page": "write_report",
    "report.plots": "plot",
    "report.slices": "animate plot_slices",
    "simulation": "sensitivities simulate",
    "studies.batch": "batch",
    "studies.design": "Design design",
    "studies.error_rates": "ErrorRates error_rates",
    "studies.parallel": "Workers",
    "studies.table": "ResultTable",
}

__all__ = [
    "ComputationError", "Design", "Detection", "ErrorRates", "Estimate", "Experiment", "FitResult",
    "InputError", "Notice", "Posterior", "Reconstruction", "Recording", "ReducedModel", "Regime",
    "ResultTable", "Solution", "StateSpace", "TrackPoint", "TrackResult", "Tracker", "Workers",
    "animate", "batch", "concentration", "design", "detect", "error_rates", "fit", "flux",
    "frequency_response", "greens_function", "load", "load_result", "plot", "plot_slices", "read",
    "reconstruct", "reduce", "regime", "sample_posterior", "sensitivities", "simulate",
    "state_space", "track", "transfer_function", "write_report", "__version__",
]  # fmt: skip

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names.split():
                return getattr(import_module(f"mcident.{home}"), name)
        raise AttributeError(f"module 'mcident' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
