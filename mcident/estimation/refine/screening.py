"""The residuals of a fit show which samples are spikes, and whether noise grows with signal."""

import numpy as np
from scipy import ndimage

from mcident._types import Array
from mcident.estimation.likelihood.gaussian import chance_of_even_noise
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.residuals import QUIET
from mcident.estimation.likelihood.traces import Gaussian
from mcident.estimation.prepare.blemishes import find_bubbles, find_spikes
from mcident.estimation.prepare.features import white_noise
from mcident.estimation.prepare.observations import Observations

# Where the model changes fast, a slight fault in it is abrupt too: by this share of its step.
_EDGE_ERROR = 0.03
# The solver's true error is at most about this share of its tolerance.
_SOLVER_ERROR = 0.2
# Samples above this share of the peak show the noise under the signal.
_LOUD = 0.3
_HUM_WINDOW = 41  # samples; a hum with a longer period makes no jumps
# Normal noise has a standard deviation of this many median absolute deviations.
_SD_PER_MAD = 1.4826
# The first of this many parts of a trace gives the level of its baseline.
_BASELINE_PARTS = 25
# This many samples under the signal are too few to show their noise.
_FEW_LOUD = 8


def _baseline_scatter(misses: Array, mean: Array, height: float) -> float:
    """Return a robust standard deviation of the baseline's residuals about their running median.

    Unlike an estimate from differences, it includes a periodic hum. It is 0 if the baseline is
    short.
    """
    quiet = np.abs(mean - np.median(mean[: max(len(mean) // _BASELINE_PARTS, 1)])) < QUIET * height
    if quiet.sum() < _HUM_WINDOW:
        return 0.0
    level = ndimage.median_filter(misses[quiet], _HUM_WINDOW, mode="mirror")
    return _SD_PER_MAD * float(np.median(np.abs(misses[quiet] - level)))


def spikes_in(whole: Observations, objective: Objective, x: Array) -> Array:
    """Return a mask of the spikes and bubbles among all samples, even those left out of the fit."""
    experiments = objective.experiments(x)
    found = np.zeros(len(whole.values), bool)
    if experiments[0].fit.spikes == "keep":
        return found
    solved = map(objective.model.solve, experiments, whole.times)
    prediction = whole.flatten([one.readings for one in solved])
    for trace, (fitted, likelihood) in zip(whole.traces, objective.traces(), strict=True):
        mean = prediction[trace.span]
        misses = np.where(whole.clipped[trace.span], 0.0, whole.values[trace.span] - mean)
        sd = likelihood.scatter(misses, np.interp(trace.rows, fitted.rows, likelihood.sd))
        sd = np.maximum(sd, _baseline_scatter(misses, mean, trace.features.outline.height))
        steep = ndimage.maximum_filter1d(np.abs(np.diff(mean, prepend=mean[0])), 3)
        blur = _SOLVER_ERROR * objective.model.tolerance * trace.features.outline.height
        sd = np.maximum(np.hypot(sd, _EDGE_ERROR * steep), blur)
        found[trace.span] = find_spikes(misses, sd)
        # A front that the model meets a little late leaves a bump as high as its steps.
        found[trace.span] |= find_bubbles(
            misses, np.hypot(sd, steep / 4), whole.pulse_samples(trace)
        )
    return found


def growing_traces(objective: Objective, x: Array, level: float) -> set[tuple[int, int]]:
    """Return the keys of the traces whose noise grows with the signal, at this significance."""
    prediction = objective.predict(x)
    signal = prediction - objective.baseline(x)
    misses = objective.noise(prediction)[0] * objective.sd
    found = set()
    for trace, likelihood in objective.traces():
        if not isinstance(likelihood, Gaussian):
            continue
        height = trace.features.outline.height
        loud = misses[trace.span][np.abs(signal[trace.span]) > _LOUD * height]
        # What the solver's error, rounding or the stated sigma explains is no growth.
        explained = max(
            _SOLVER_ERROR * objective.model.tolerance * height,
            likelihood.least,
            likelihood.step / 2,
        )
        if len(loud) <= _FEW_LOUD or white_noise(loud) <= explained:
            continue
        if chance_of_even_noise(misses[trace.span], signal[trace.span]) < level:
            found.add(trace.key)
    return found
