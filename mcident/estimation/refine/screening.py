"""What the residuals show of the samples: which are spikes, and whether the noise grows."""

import numpy as np
from scipy import ndimage

from mcident._types import Array
from mcident.estimation.likelihood.gaussian import grows
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.prepare.blemishes import find_spikes
from mcident.estimation.prepare.features import white_noise
from mcident.estimation.prepare.observations import Observations


def spikes_in(whole: Observations, objective: Objective, x: Array) -> Array:
    """Among all samples, also those that the fit has left out."""
    experiments, found = objective.experiments(x), np.zeros(len(whole.values), bool)
    if experiments[0].fit.spikes == "keep":
        return found
    solved = map(objective.model.solve, experiments, whole.times)
    prediction = whole.flatten([one.readings for one in solved])
    for trace, fitted in zip(whole.traces, objective.data.traces, strict=True):
        values, mean = whole.values[trace.span], prediction[trace.span]
        misses = np.where(whole.clipped[trace.span], 0.0, values - mean)
        sd = np.interp(trace.rows, fitted.rows, objective.sd[fitted.span])
        if trace.noise.counts:  # few counts are far from normal, so each is judged by its own size
            gain = experiments[trace.trial].receivers[trace.receiver].gain
            sd = np.sqrt(sd**2 + trace.noise.variance(np.abs(misses), misses, gain, None))
        elif (trace.trial, trace.receiver) not in objective.growing:  # a misfit inflates it
            sd[:] = max(white_noise(misses), experiments[trace.trial].noise.sigma or 0.0)
        # Where the model changes fast, a slight fault in it is abrupt too.
        steep = ndimage.maximum_filter1d(np.abs(np.diff(mean, prepend=mean[0])), 3)
        blur = objective.model.tolerance * trace.features.outline.height
        found[trace.span] = find_spikes(misses, np.maximum(np.hypot(sd, 0.03 * steep), blur / 5))
    return found


def growing_traces(objective: Objective, x: Array) -> frozenset[tuple[int, int]]:
    prediction, data, found = objective.predict(x), objective.data, set()
    signal = prediction - objective.baseline(objective.experiments(x))
    misses = objective.scatter(prediction)[0] * objective.sd
    for trace in (trace for trace in data.traces if not trace.noise.counts):
        own, height = misses[trace.span], trace.features.outline.height
        # What the solver's error or the stated sigma explains is no growth.
        least = max(
            objective.model.tolerance / 5 * height, data.experiments[trace.trial].noise.sigma or 0
        )
        loud = own[np.abs(signal[trace.span]) > 0.3 * height]
        if len(loud) > 8 and white_noise(loud) > least and grows(own, signal[trace.span]):
            found.add((trace.trial, trace.receiver))
    return frozenset(found)
