"""Poisson counts over windows of `integration` that overlap, and so share their particles."""

import math

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.settings import MAX_SAMPLES

_PARTS = 8  # of a sampling interval, within each of which the rate is taken as constant


def overlapping_counts(
    model: Model, experiment: Experiment, index: int, times: Array, rng: np.random.Generator
) -> Array:
    """Return one receiver's counts in the window before each time, drawn from one Poisson process.

    The counts between neighbouring edges of all windows are independent, and each window sums its
    own. The baseline is a background that is counted in the same way.
    """
    receiver = experiment.receivers[index]
    window = receiver.integration or 0.0
    part = float(np.median(np.diff(times))) / _PARTS
    steps = np.arange(-math.ceil(window / part), math.ceil(np.ptp(times) / part) + 1)
    if len(steps) > MAX_SAMPLES:
        raise InputError(
            f"{receiver.parameter('integration')}: the limit for windows that overlap is "
            f"{MAX_SAMPLES // _PARTS:,} sampling intervals; take fewer samples"
        )
    ends = times[0] + part * steps
    receivers = list(experiment.receivers)
    receivers[index] = receiver.model_copy(update={"integration": part})
    signal = model.solve(experiment.with_tables(receivers=tuple(receivers)), ends).signals[:, index]
    background = experiment.baseline(ends + (window - part) / 2)[:, index] * part / window
    expected = np.cumsum(np.maximum(receiver.gain * signal + background, 0.0))
    edges, where = np.unique([times - window, times], return_inverse=True)
    drawn = rng.poisson(np.maximum(np.diff(np.interp(edges, ends, expected)), 0.0))
    before, after = np.append(0.0, np.cumsum(drawn))[where.reshape(2, -1)]
    return np.asarray(after - before)
