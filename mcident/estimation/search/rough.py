"""A search works on a quick surrogate of the objective, with binned data and a coarse model."""

import numpy as np
from scipy import ndimage

from mcident._types import Array
from mcident.channel.model import Model
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.traces import Likelihood
from mcident.estimation.prepare.observations import Observations, Trace
from mcident.estimation.prepare.variables import Variable, having
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role
from mcident.experiment.settings import SolverSettings

ROUGH_TOLERANCE = 0.03  # enough to rank shapes, and far cheaper than the default
# The rough model is usually off by this share of a pulse's height.
_ROUGH_ERROR = ROUGH_TOLERANCE / 3
_CLOCK_POINTS = 4000
# A faint receiver is weighted as if its pulse were at least the clearest one's over this.
_FAINTEST = 3


def _freely_truncated(experiment: Experiment) -> Experiment:
    """Return the experiment without any stated sizes for the solver, which then chooses them."""
    return experiment.with_tables(solver=SolverSettings(tolerance=experiment.solver.tolerance))


def simplified(experiment: Experiment) -> Experiment:
    """Return the experiment in steady flow and without stated solver sizes, so tables serve it."""
    return _freely_truncated(experiment.steady())


def flow_clock(experiment: Experiment, times: Array) -> Array:
    """Return the times at which a steady flow would have covered the same distances.

    They are t0 + ∫ v(t) / v0 dt from the first release at t0. The times are returned unchanged if
    the flow is steady, or if t0 is free.
    """
    channel = experiment.channel
    unknown = experiment.frees(Role.TIMING) or (channel.steps and not channel.v0)
    if channel.steady or unknown or channel.v0 == 0:
        return times
    start = experiment.first_release.time
    grid = np.linspace(start, max(times.max(), start + 1), _CLOCK_POINTS + 1)
    planned = experiment.with_values({"v0": channel.v0 or 1.0})
    pace = planned.channel.speed((grid[1:] + grid[:-1]) / 2) / planned["v0"]
    carried = start + np.append(0.0, np.cumsum(pace * np.diff(grid)))
    return np.where(times < start, times, np.interp(times, grid, carried))


def _deviation(data: Observations, trace: Trace, sizes: Array, gains_free: bool) -> Array:
    """Return each bin's standard deviation, which is at least the rough model's error."""
    experiment = data.experiments[trace.trial]
    seen = trace.features
    gain = experiment.receivers[trace.receiver].gain
    variance = np.full(len(sizes), seen.noise**2)
    if experiment.noise.law.counts:
        level = ndimage.uniform_filter1d(data.values[trace.span], 3)
        variance = np.maximum(
            variance, experiment.noise.law.variance(level, level - seen.offset, gain, None)
        )
    height = seen.outline.height
    if not gains_free:  # receivers then share a scale, so one that sees little must not dominate
        leader = data.leaders[trace.trial]
        ratio = abs(gain / (experiment.receivers[leader.receiver].gain or 1.0))
        height = max(height, ratio * leader.features.outline.height / _FAINTEST)
    return np.asarray(np.maximum(np.sqrt(variance / sizes), _ROUGH_ERROR * height))


def with_rough_noise(objective: Objective, sizes: Array | None = None) -> Objective:
    """Set the objective's noise to what its data show before any fit, and return it.

    `sizes` holds the number of samples in each bin.
    """
    data = objective.data
    sizes = np.ones(len(data.values)) if sizes is None else sizes
    gains_free = bool(having(objective.variables, Role.GAIN).any())
    objective.likelihoods = [
        Likelihood(_deviation(data, trace, sizes[trace.span], gains_free)) for trace in data.traces
    ]
    return objective


def rough_objective(
    data: Observations, variables: list[Variable], model: Model | None = None
) -> Objective:
    """Return the objective for thinned data, with a coarse model and a free truncation."""
    thinned, sizes = data.binned()
    thinned = thinned.with_experiments(_freely_truncated)
    model = model or Model(ROUGH_TOLERANCE, [variable.parameter for variable in variables])
    return with_rough_noise(Objective(thinned, variables, model), sizes)
