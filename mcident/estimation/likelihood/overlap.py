"""The noise of counts whose windows of `integration` overlap, and so share particles."""

import numpy as np

from mcident._types import Array
from mcident.estimation.prepare.observations import Observations, Trace


def overlapping_window(data: Observations, trace: Trace) -> float:
    """Return the window in seconds if a trace's Poisson counts share particles, and else 0."""
    receiver = data.experiments[trace.trial].receivers[trace.receiver]
    shared = trace.noise.independent_counts and receiver.counts_twice(data.time_of(trace))
    return receiver.integration or 0.0 if shared else 0.0


def unshared(data: Observations) -> Array:
    """Return a mask of samples of which no two share a particle."""
    kept = np.ones(len(data.values), bool)
    for trace in data.traces:
        if window := overlapping_window(data, trace):
            stride = int(np.ceil(window / np.median(np.diff(data.time_of(trace))) - 1e-6))
            kept[trace.span] = np.arange(len(trace.rows)) % stride == 0
    return kept


def shared_covariance(columns: Array, times: Array, window: float) -> Array:
    """Return the covariance of `columns`.T @ noise, for counts over a `window` before each time.

    Two counts are correlated by the share of the window that they have in common. The time between
    two neighbouring edges adds its own independent noise to all the counts that are open then.
    """
    edges = np.concatenate([times - window, times])
    order = np.argsort(edges, kind="stable")
    open_columns = np.cumsum(np.concatenate([columns, -columns])[order], axis=0)[:-1]
    return np.asarray(open_columns.T * (np.diff(edges[order]) / window) @ open_columns)
