"""`kalman_filter`: the channel as one of filterpy's three filters."""

from typing import Any

from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.table import choice
from mcident.filtering.running import Method


def kalman_filter(
    experiment: Experiment, method: Method | None = None, *, states: int | None = None
) -> Any:
    """Return the rig as one of filterpy's Kalman filters.

    The filter starts at time 0, and each `predict` advances it by `sampling.interval`.

    Parameters
    ----------
    experiment : Experiment
        The rig, with its sampling and its noise.
    method : {"ekf", "ukf"}, optional
        An extended or an unscented filter, which estimates the parameters in `fit.free`. Without
        a method the filter is linear, and takes all parameters as known.
    states : int, optional
        The size of the linear filter's state, for filters of different rigs that share a bank. By
        default the size is rounded up to a multiple of 32.

    Returns
    -------
    KalmanFilter, ExtendedKalmanFilter or UnscentedKalmanFilter
        In the linear filter, `H @ x` gives the readings, and `Q` allows for releases that were
        not planned. The other two hold their estimates by name in `values` and `stderr`, in SI
        units.

    Raises
    ------
    InputError
        If the sampling or a needed value is missing, or the rig has something that this kind of
        filter cannot hold.
    ComputationError
        If no state of a workable size follows the rig closely enough.

    Examples
    --------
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
