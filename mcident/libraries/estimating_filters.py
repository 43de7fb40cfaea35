"""filterpy's extended and unscented filters of the free parameters, with a `Tracker` inside.

The channel's state has thousands of entries, of which the tracker holds the uncertainty in a few
directions and lets filterpy update those. So `x` and `P` here show the parameters alone.
"""

from typing import Any, NoReturn

import numpy as np
from filterpy import kalman

from mcident._types import Array
from mcident.errors import InputError, Notice
from mcident.experiment.experiment import Experiment
from mcident.filtering.recorded import require_free
from mcident.filtering.running import Method
from mcident.filtering.tracker import Tracker, running_filter
from mcident.libraries.readings import as_readings

# What sets each of filterpy's matrices here.
_SET_BY = {
    "x": "the experiment's values",
    "P": "track.prior",
    "Q": "track.drift",
    "R": "[noise]",
    "F": "the channel",
    "B": "the releases",
    "fx": "the channel",
    "hx": "the receivers",
}


def _refuse(what: str, source: str) -> NoReturn:
    raise InputError(f"{what}: this filter takes it from {source}; set it there")


class _Estimating:
    """`values` and `stderr` hold the free parameters by name, and `x` and `P` in order, in SI.

    `trusted` says whether they can be believed, and `time` is in seconds.
    """

    _tracker: Tracker
    _waiting: bool  # whether the tracker has yet to hear of the present time

    def _begin(self, experiment: Experiment, method: Method) -> None:
        assert experiment.sampling
        self._interval = experiment.sampling.interval
        self._count = len(experiment.receivers)
        self.time = 0.0
        self.trusted = False
        self.values = {name: experiment.get(name) for name in experiment.fit.free}
        self.stderr = dict.fromkeys(self.values, np.nan)
        self.y = np.zeros(self._count)
        self.z = np.full(self._count, np.nan)
        self._waiting = False
        self._tracker = Tracker(experiment, method)
        self._show()
        self.stderr = dict(
            zip(self.values, np.sqrt(np.diag(vars(self)["P"])).tolist(), strict=True)
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SET_BY and hasattr(self, "_tracker"):
            _refuse(name, _SET_BY[name])
        super().__setattr__(name, value)

    def _show(self) -> None:
        """In arrays that cannot be changed, as a change would have no effect."""
        running = running_filter(self._tracker)
        x = np.array(list(self.values.values()), dtype=float)
        P = running.covariance() if running else np.full((len(x), len(x)), np.nan)
        x.flags.writeable = P.flags.writeable = False
        vars(self).update(x=x, P=P, x_post=x, P_post=P)

    @property
    def warnings(self) -> tuple[Notice, ...]:
        return self._tracker.warnings

    def _predict(self, interval: float) -> None:
        if self._waiting:
            self._update(None, None)
        self.time = float(f"{self.time + interval:.14g}")
        self._waiting = True
        vars(self).update(x_prior=vars(self)["x"], P_prior=vars(self)["P"])

    def _update(self, z: Any, R: Any) -> None:
        if R is not None and R is not vars(self)["R"]:
            _refuse("R", _SET_BY["R"])
        self.z = as_readings(z, self._count)
        point = self._tracker.update(self.time, self.z)
        self._waiting = False
        self.values = dict(point.values)
        self.stderr = dict(point.stderr)
        self.trusted = point.trusted
        self._show()
        running = running_filter(self._tracker)
        if running and (step := running.last_step):
            self._show_innovation(step.misses, step.spread)

    def _show_innovation(self, misses: Array, spread: Array) -> None:
        """A missing reading counts as one of unit variance that was predicted exactly."""
        seen = np.isfinite(misses + np.diag(spread))
        self.y = np.where(seen, misses, 0.0)
        self.S = np.where(np.outer(seen, seen), spread, np.eye(len(seen)))
        self.SI = np.linalg.inv(self.S)
        self._log_likelihood = self._likelihood = self._mahalanobis = None


class ExtendedFilter(_Estimating, kalman.ExtendedKalmanFilter):  # type: ignore[misc]
    __slots__ = ("_tracker",)  # out of `__dict__`, which filterpy's `Saver` copies at every step

    def __init__(self, experiment: Experiment) -> None:
        require_free(experiment)
        super().__init__(len(experiment.fit.free), len(experiment.receivers))
        self._begin(experiment, "ekf")

    def predict(self, u: Any = 0) -> None:
        if np.any(u):
            _refuse("u", _SET_BY["B"])
        self._predict(self._interval)

    def predict_x(self, u: Any = 0) -> NoReturn:
        raise InputError("predict_x: the state cannot move without its uncertainty; use predict")

    def update(
        self, z: Any, HJacobian: Any = None, Hx: Any = None, R: Any = None, **_: Any
    ) -> None:
        if HJacobian or Hx:
            _refuse("Hx", _SET_BY["hx"])
        self._update(z, R)

    def predict_update(self, z: Any, HJacobian: Any = None, Hx: Any = None, *, u: Any = 0) -> None:
        self.predict(u)
        self.update(z, HJacobian, Hx)


class UnscentedFilter(_Estimating, kalman.UnscentedKalmanFilter):  # type: ignore[misc]
    __slots__ = ("_tracker",)

    def __init__(self, experiment: Experiment) -> None:
        require_free(experiment)
        assert experiment.sampling
        size = len(experiment.fit.free)
        points = kalman.MerweScaledSigmaPoints(size, 1.0, 2.0, 0.0)
        super().__init__(
            size, len(experiment.receivers), experiment.sampling.interval, None, None, points
        )
        self._begin(experiment, "ukf")

    def predict(self, dt: float | None = None, UT: Any = None, fx: Any = None) -> None:
        if UT or fx:
            _refuse("fx", _SET_BY["fx"])
        self._predict(self._interval if dt is None else dt)

    def update(self, z: Any, R: Any = None, UT: Any = None, hx: Any = None) -> None:
        if UT or hx:
            _refuse("hx", _SET_BY["hx"])
        self._update(z, R)

    def compute_process_sigmas(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "compute_process_sigmas: the sigma points hold the channel too; use predict"
        )

    def rts_smoother(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "rts_smoother: x omits the channel's state; use mcident.track(..., smooth=True)"
        )
