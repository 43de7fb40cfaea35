"""The channel at known parameters as a `filterpy.kalman.KalmanFilter`.

filterpy knows no planned input and no missing reading, and some of its methods assume that the
state is a column. Each method here mends one of those and leaves the rest to filterpy.
"""

import copy
import math
import warnings
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from cachetools import LRUCache
from filterpy.kalman import KalmanFilter

from mcident._types import Array
from mcident.channel.analysis.state_space import zero_order_hold
from mcident.channel.physics.coil_effects import coil_notices
from mcident.channel.system.basis import horizon_of
from mcident.channel.system.schedule import Schedule
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.noise import FAINT
from mcident.experiment.table import whole_number
from mcident.filtering.noise import single_pulse, source_noise
from mcident.libraries.linear_model import LinearModel, linear_model
from mcident.libraries.readings import as_readings
from mcident.threads import single_threaded

_USUAL_NOISE = 0.01  # of the peak, where the experiment states none
_ROUND_SIZE = 32  # of the state, as a bank of filters needs them all of one size
_RANK = 1e-12  # of the largest variance, below which a direction is known exactly
# The H of every filter. A bank hands one H to all of them, but each has a basis of its own.
_FILTERS_ROWS: WeakValueDictionary[bytes, Array] = WeakValueDictionary()


class _Plan:
    """What the experiment's own releases and baselines add to the state."""

    def __init__(self, experiment: Experiment, model: LinearModel) -> None:
        self._experiment = experiment
        self._schedules = [Schedule(experiment.with_tables(release=r)) for r in experiment.releases]
        self._count = len(model.C)
        self._A = np.pad(model.A, (0, self._count))
        self._B = np.pad(model.B, ((0, self._count), (0, 0)))
        self._holds: LRUCache[float, tuple[Array, Array]] = LRUCache(20)

    def hold(self, duration: float) -> tuple[Array, Array]:
        """F and B for a step of this length."""
        key = float(f"{duration:.12g}")
        if key not in self._holds:
            self._holds[key] = zero_order_hold(self._A, self._B, key)
        return self._holds[key]

    def baseline(self, time: float) -> Array:
        return np.asarray(self._experiment.baseline(np.array([time]))[0])

    def added(self, begin: float, end: float) -> Array:
        total = np.zeros(len(self._A))
        for i, schedule in enumerate(self._schedules):
            state = np.zeros(len(self._A))
            for part in schedule.segments(begin, end):
                F, B = self.hold(part.duration)
                state = F @ state + part.rate * B[:, i] + part.kick * self._B[:, i]
            total += state
        total[-self._count :] = self.baseline(end)
        if math.isfinite(begin):
            total[-self._count :] -= self.baseline(begin)
        return total


class _Unsaved:
    """These stay out of `__dict__`, of which filterpy's `Saver` makes arrays."""

    __slots__ = ("_inputs", "_plan", "experiment")


class ChannelFilter(KalmanFilter, _Unsaved):  # type: ignore[misc]
    """`x` holds the channel's state and, last, the receivers' baselines. `time` is in seconds.

    `B` has a column for each release: the effect of one more pulse per second, held over a step.
    """

    def __init__(self, experiment: Experiment, model: LinearModel, peaks: Array) -> None:
        assert experiment.sampling
        count, size = model.C.shape
        super().__init__(size + count, count, len(experiment.releases))
        self.experiment = experiment
        self.time = 0.0
        self._steps = 0
        self._updated = 0  # the step of the last update
        self._inputs: dict[int, Array] = {}  # what the user's own inputs added, by step
        self._interval = experiment.sampling.interval
        self._plan = _Plan(experiment, model)
        self._gains = np.array([receiver.gain for receiver in experiment.receivers])
        self._peaks = np.abs(self._gains) * peaks
        self.F, self.B = self._plan.hold(self._interval)
        self.H = np.hstack([self._gains[:, None] * model.C, np.eye(count)])
        _FILTERS_ROWS[self.H.tobytes()] = self.H
        self.x = self._plan.added(-math.inf, 0.0)
        self.P = np.zeros_like(self.F)
        self.Q = self.B @ self.B.T * source_noise(experiment) ** 2 / self._interval
        self.R = self._noise = self._reading_noise()
        self.x_prior = self.x.copy()
        self.x_post = self.x.copy()
        self.y = np.zeros(count)
        self.z = np.full(count, np.nan)

    def _reading_noise(self) -> Array:
        noise = self.experiment.noise
        readings = self.H @ np.ravel(self.x)
        signals = np.abs(readings - self._plan.baseline(self.time))
        faint = FAINT * self._peaks
        sigma = noise.sigma or _USUAL_NOISE * self._peaks
        return np.diag(noise.law.variance(readings + faint, signals + faint, self._gains, sigma))

    def _planned(self, step: int) -> Array:
        """What is added to the state on the way to this step."""
        return self._plan.added((step - 1) * self._interval, step * self._interval)

    def _input(self, u: Any, B: Any) -> Array:
        B = self.B if B is None else np.reshape(B, (self.dim_x, -1))
        if u is None or not np.any(u):
            return np.zeros(self.dim_x)
        if np.size(u) != B.shape[1]:
            raise InputError(f"u: give one rate for each of the {B.shape[1]} release(s)")
        return np.asarray(B @ np.ravel(u))

    def _finish_prediction(self, own: Array) -> None:
        self._steps += 1
        self.time = self._steps * self._interval
        if own.any():
            self._inputs[self._steps] = own
        self.x = self.x + (own + self._planned(self._steps)).reshape(self.x.shape)
        self.x_prior = self.x.copy()
        if self.experiment.noise.law.counts and self.R is self._noise:
            self.R = self._noise = self._reading_noise()

    def predict(self, u: Any = None, B: Any = None, F: Any = None, Q: Any = None) -> None:
        """filterpy's step, plus the planned releases. `R` follows the signal unless it was set."""
        own = self._input(u, B)
        super().predict(None, None, F, Q)
        self._finish_prediction(own)

    def predict_steadystate(self, u: Any = 0, B: Any = None) -> None:
        own = self._input(u, B)
        self.x = self.F @ self.x
        self.P_prior = self.P.copy()
        self._finish_prediction(own)

    def get_prediction(
        self, u: Any = None, B: Any = None, F: Any = None, Q: Any = None
    ) -> tuple[Array, Array]:
        x, P = super().get_prediction(None, None, F, Q)
        return x + (self._input(u, B) + self._planned(self._steps + 1)).reshape(x.shape), P

    def update(self, z: Any, R: Any = None, H: Any = None) -> None:
        """filterpy's update. NaN or None is a missing reading; a scalar `R` holds for each."""
        is_a_filters = H is None or np.asarray(H).tobytes() in _FILTERS_ROWS
        H = self.H if is_a_filters else np.reshape(H, (-1, self.dim_x))
        readings = as_readings(z, len(H))
        if R is None and len(H) != self.dim_z:
            raise InputError("R: an H with other rows than the filter's own needs its R; give it")
        R = self.R if R is None else R
        R = R * np.eye(len(H)) if np.ndim(R) == 0 else R
        seen = np.isfinite(readings)
        shaped = np.nan_to_num(readings).reshape(-1, *self.x.shape[1:])
        super().update(shaped, R, np.where(seen[:, None], H, 0.0))
        self.z = readings
        self._updated = self._steps

    def update_sequential(self, start: int, z_i: Any, R_i: Any = None, H_i: Any = None) -> None:
        rows = slice(start, start + np.size(z_i))
        readings = np.full(self.dim_z, np.nan)
        readings[rows] = as_readings(z_i, len(readings[rows]))
        H = self.H.copy()
        R = self.R * np.eye(self.dim_z) if np.ndim(self.R) == 0 else np.array(self.R, dtype=float)
        if H_i is not None:
            H[rows] = H_i
        if R_i is not None:
            R[rows, rows] = R_i * np.eye(np.size(z_i)) if np.ndim(R_i) == 0 else R_i
        self.update(readings, R, H)

    def _or_expected(self, z: Any) -> Array:
        """The readings, with those that are missing as the filter expects them."""
        readings = as_readings(z, self.dim_z)
        return np.where(np.isfinite(readings), readings, self.H @ np.ravel(self.x))

    def update_steadystate(self, z: Any) -> None:
        super().update_steadystate(self._or_expected(z))
        self._updated = self._steps

    def update_correlated(self, z: Any, R: Any = None, H: Any = None) -> None:
        if z is not None and not np.isfinite(as_readings(z, self.dim_z)).all():
            raise InputError("update_correlated needs every reading; use update, which takes NaN")
        super().update_correlated(z if z is None else np.ravel(z), R, H)
        self._updated = self._steps

    def get_update(self, z: Any = None) -> tuple[Array, Array]:
        other = copy.copy(self)
        other.update(z)
        return other.x, other.P

    def batch_filter(
        self,
        zs: Any,
        Fs: Any = None,
        Qs: Any = None,
        Hs: Any = None,
        Rs: Any = None,
        *more: Any,
        **kws: Any,
    ) -> Any:
        """filterpy's, with an `R` that follows the signal."""
        return super().batch_filter(
            zs, Fs, Qs, Hs, [None] * len(zs) if Rs is None else Rs, *more, **kws
        )

    def rts_smoother(
        self, Xs: Any, Ps: Any, Fs: Any = None, Qs: Any = None, inv: Any = None
    ) -> Any:
        """filterpy's, for the states up to this filter's last update, one for each step.

        It smooths what the known inputs leave. `inv` is not used: `P` is singular, as the baselines
        and most of the state are known exactly.
        """
        first = self._updated - len(Xs) + 1
        if first < 0:
            raise InputError("rts_smoother: give the states of this filter's own last updates")
        known = np.zeros((len(Xs), self.dim_x))
        for k in range(1, len(Xs)):
            F = self.F if Fs is None else Fs[k]
            known[k] = (
                F @ known[k - 1] + self._planned(first + k) + self._inputs.get(first + k, 0.0)
            )
        known = known.reshape(np.shape(Xs))
        smoothed, *rest = super().rts_smoother(
            np.asarray(Xs) - known, np.asarray(Ps), Fs, Qs, lambda P: np.linalg.pinv(P, _RANK, True)
        )
        return smoothed + known, *rest


def linear_filter(experiment: Experiment, states: int | None) -> ChannelFilter:
    experiment.require_values()
    if experiment.uncertainty:
        raise InputError(
            'this filter takes every parameter as known; remove the ± values, or use method="ekf"'
        )
    if not experiment.channel.steady:
        raise InputError(
            'this filter has one matrix F, so it needs steady flow; method="ekf" follows steps and '
            "pulsation"
        )
    for receiver in experiment.receivers:
        if receiver.full_scale or receiver.binding:
            raise InputError(f'{receiver.name}: its sensor is not linear; use method="ekf"')
    for notice in coil_notices(experiment, "this filter"):
        warnings.warn(notice.message, stacklevel=3)
    with single_threaded():
        peaks = np.abs(single_pulse(experiment, horizon_of(experiment))[2]).max(axis=0)
        model = linear_model(experiment)
        needed = sum(model.C.shape)
        states = states or _ROUND_SIZE * math.ceil(needed / _ROUND_SIZE)
        whole_number("states", states, needed, 5000)
        return ChannelFilter(experiment, model.padded(states - len(model.C)), peaks)
