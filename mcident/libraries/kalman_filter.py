"""`kalman_filter`: the channel as one of filterpy's three filters."""

from typing import Any

from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.table import choice
from mcident.filtering.running import Method


def kalman_filter(
    experiment: Experiment, method: Method | None = None, *, states: int | None = None
) -> Any:
    """A filter of filterpy that starts at time 0, and steps by `sampling.interval`.

    Without a `method` it is a linear `KalmanFilter` at known parameters: `H @ x` gives the
    readings, and `Q` allows for releases that were not planned. With "ekf" or "ukf" it is an
    `ExtendedKalmanFilter` or an `UnscentedKalmanFilter` that estimates `experiment.fit.free`, which
    it holds by name in `values` and `stderr`.

    The linear filter's size is rounded up to a multiple of 32, or to `states`, so that filters of
    different rigs can share a bank.

    >>> kf = mcident.kalman_filter(experiment, method="ekf")
    >>> for reading in data["rx"][1:]:
    ...     kf.predict()
    ...     kf.update(reading)
    >>> round(kf.values["v0"], 5)
    0.004
    """
    if experiment.sampling is None:
        raise InputError("the experiment has no [sampling]; add its interval and duration")
    if method is None:
        from mcident.libraries.linear_filter import linear_filter

        return linear_filter(experiment, states)
    from mcident.libraries.estimating_filters import ExtendedFilter, UnscentedFilter

    choice("method", method, ("ekf", "ukf"))
    return (ExtendedFilter if method == "ekf" else UnscentedFilter)(experiment)
