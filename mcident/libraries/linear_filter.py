"""The channel at known parameters as a `filterpy.kalman.KalmanFilter`.

From one sample to the next, the state and the readings obey

    x' = F x + B u + planned + noise of the covariance Q,    z = H x' + noise of the covariance R,

where `planned` is what the experiment's own releases and baselines add. filterpy knows no planned
input and no missing reading, and some of its methods assume that the state is a column. Each method
here mends one of those and leaves the rest to filterpy.
"""

import copy
import math
import warnings
from typing import Any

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
from mcident.filtering.noise import source_noise
from mcident.filtering.pulses import single_pulse
from mcident.libraries.banks import calling_bank, mixed_with
from mcident.libraries.linear_model import LinearModel, linear_model
from mcident.libraries.readings import apart, as_matrix, as_readings, show_likelihood
from mcident.threads import single_threaded

_USUAL_NOISE = 0.01  # of the peak, where the experiment states none
_ROUND_SIZE = 32  # of the state, as a bank of filters needs them all of one size
_RANK = 1e-12  # of the largest variance, below which a direction is known exactly


class _Plan:
    """What the experiment's own releases and baselines add to the state."""

    def __init__(self, experiment: Experiment, model: LinearModel) -> None:
        self._experiment = experiment
        self._schedules = [Schedule(experiment.with_tables(release=r)) for r in experiment.releases]
        self._count = len(model.C)
        self.A = np.pad(model.A, (0, self._count))
        self._B = np.pad(model.B, ((0, self._count), (0, 0)))
        self._holds: LRUCache[float, tuple[Array, Array]] = LRUCache(20)

    def hold(self, duration: float) -> tuple[Array, Array]:
        """Return F and B for a step of this many seconds."""
        key = float(f"{duration:.12g}")
        if key not in self._holds:
            self._holds[key] = zero_order_hold(self.A, self._B, key)
        return self._holds[key]

    def baseline(self, time: float) -> Array:
        """Return the readings without any particles."""
        return np.asarray(self._experiment.baseline(np.array([time]))[0])

    def added(self, begin: float, end: float) -> Array:
        """Return what is added to the state after the time `begin`, up to and including `end`."""
        total = np.zeros(len(self.A))
        for i, schedule in enumerate(self._schedules):
            state = np.zeros(len(self.A))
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
    """filterpy's `KalmanFilter` of a rig whose parameters are known.

    `x` holds the channel's state, then the number of the step, and last the receivers' baselines.
    `B` has a column for each release: the effect of one more pulse per second, held over a step.
    `time` is in seconds.
    """

    def __init__(self, experiment: Experiment, model: LinearModel, peaks: Array) -> None:
        assert experiment.sampling
        count, size = model.C.shape
        super().__init__(size + count, count, len(experiment.releases))
        self.experiment = experiment
        self.time = 0.0
        self._steps = 0
        self._clock = size - 1  # the entry of x that tells a smoother which step a state is from
        self._inputs: dict[int, Array] = {}  # what the user's own inputs added, by step
        self._interval = experiment.sampling.interval
        self._plan = _Plan(experiment, model)
        self._gains = np.array([receiver.gain for receiver in experiment.receivers])
        self._peaks = np.abs(self._gains) * peaks
        self.F, self.B = self._plan.hold(self._interval)
        self.H = np.hstack([self._gains[:, None] * model.C, np.eye(count)])
        self.x = self._plan.added(-math.inf, 0.0)
        self.P = np.zeros_like(self.F)
        self.Q = self.B @ self.B.T * source_noise(experiment) ** 2 / self._interval
        self.R = self._noise = self._reading_noise()
        self.x_prior = self.x.copy()
        self.x_post = self.x.copy()
        self.y = np.zeros(count)
        self.z = np.full(count, np.nan)

    def _reading_noise(self) -> Array:
        """Return the R that the noise model gives at the present state."""
        noise = self.experiment.noise
        readings = self.H @ np.ravel(self.x)
        signals = np.abs(readings - self._plan.baseline(self.time))
        faint = FAINT * self._peaks
        sigma = noise.sigma or _USUAL_NOISE * self._peaks
        return np.diag(noise.law.variance(readings + faint, signals + faint, self._gains, sigma))

    def _planned(self, step: int) -> Array:
        """Return what the plan adds to the state on the way to this step."""
        return self._plan.added((step - 1) * self._interval, step * self._interval)

    def _input(self, u: Any, B: Any) -> Array:
        """Return B u, for the filter's own B unless another is given."""
        B = self.B if B is None else np.reshape(B, (self.dim_x, -1))
        if u is None or not np.any(u):
            return np.zeros(self.dim_x)
        if np.size(u) != B.shape[1]:
            raise InputError(f"u: give one rate for each of the {B.shape[1]} release(s)")
        return np.asarray(B @ np.ravel(u))

    def _finish_prediction(self, own: Array) -> None:
        """Count the step, and add the plan and what the user's `own` input gives."""
        self._steps += 1
        self.time = self._steps * self._interval
        if own.any():
            self._inputs[self._steps] = own
        self.x = self.x + (own + self._planned(self._steps)).reshape(self.x.shape)
        self.x[self._clock] = self._steps
        self.x_prior = self.x.copy()
        if self.experiment.noise.law.counts and self.R is self._noise:
            self.R = self._noise = self._reading_noise()

    def _shares_basis(self, other: Any) -> bool:
        """Return whether each entry of another filter's state means the same as in this one."""
        return isinstance(other, ChannelFilter) and np.array_equal(self._plan.A, other._plan.A)

    def predict(self, u: Any = None, B: Any = None, F: Any = None, Q: Any = None) -> None:
        """Advance by one step, with the planned releases. `R` follows the signal unless set."""
        for other in mixed_with(calling_bank()):
            if not self._shares_basis(other):
                raise InputError(
                    "an IMMEstimator mixes its filters' x, and those of different rigs are in "
                    'different bases; use an MMAEFilterBank, or method="ekf"'
                )
        own = self._input(u, B)
        super().predict(None, None, F, Q)
        self._finish_prediction(own)

    def predict_steadystate(self, u: Any = 0, B: Any = None) -> None:
        """Advance the state alone by one step, with the planned releases."""
        own = self._input(u, B)
        self.x = self.F @ self.x
        self.P_prior = self.P.copy()
        self._finish_prediction(own)

    def get_prediction(
        self, u: Any = None, B: Any = None, F: Any = None, Q: Any = None
    ) -> tuple[Array, Array]:
        """Return the x and P that `predict` would give, without changing the filter."""
        other = copy.copy(self)
        other._inputs = {}
        other.predict(u, B, F, Q)
        return other.x, other.P

    @staticmethod
    def _is_a_members(H: Any) -> bool:
        """Return whether a bank is calling, with the H that one of its filters has."""
        bank = calling_bank()
        return bool(bank) and any(np.array_equal(H, member.H) for member in bank.filters)

    def update(self, z: Any, R: Any = None, H: Any = None) -> None:
        """Take in readings. NaN or None is a missing one, and a scalar `R` holds for each."""
        # A bank hands the H of one filter to all, but each has a basis of its own.
        H = self.H if H is None or self._is_a_members(H) else np.reshape(H, (-1, self.dim_x))
        readings = as_readings(z, len(H))
        if R is None and len(H) != self.dim_z:
            raise InputError("R: an H with other rows than the filter's own needs its R; give it")
        R = as_matrix("R", self.R if R is None else R, len(H))
        seen = np.isfinite(readings)
        shaped = np.nan_to_num(readings).reshape(-1, *self.x.shape[1:])
        receivers = self.dim_z
        self.dim_z: int = len(H)  # filterpy 1.4.5 holds the readings to this, whatever the H
        try:
            super().update(shaped, apart(R, seen), np.where(seen[:, None], H, 0.0))
        finally:
            self.dim_z = receivers
        show_likelihood(self, seen)
        self.z = readings

    def update_sequential(self, start: int, z_i: Any, R_i: Any = None, H_i: Any = None) -> None:
        """Take in the readings of the receivers from the index `start` on."""
        rows = slice(start, start + np.size(z_i))
        readings = np.full(self.dim_z, np.nan)
        readings[rows] = as_readings(z_i, len(readings[rows]))
        H = self.H.copy()
        R = as_matrix("R", self.R, self.dim_z)
        if H_i is not None:
            H[rows] = H_i
        if R_i is not None:
            R[rows, rows] = as_matrix("R_i", R_i, np.size(z_i))
        self.update(readings, R, H)

    def _or_expected(self, z: Any) -> Array:
        """Return the readings, with those that are missing as the filter expects them."""
        readings = as_readings(z, self.dim_z)
        return np.where(np.isfinite(readings), readings, self.H @ np.ravel(self.x))

    def update_steadystate(self, z: Any) -> None:
        """Correct the state alone, with the present gain `K`."""
        super().update_steadystate(self._or_expected(z))

    def update_correlated(self, z: Any, R: Any = None, H: Any = None) -> None:
        """Take in readings whose noise is correlated with that of the process by `M`."""
        if z is not None and not np.isfinite(as_readings(z, self.dim_z)).all():
            raise InputError("update_correlated needs every reading; use update, which takes NaN")
        super().update_correlated(z if z is None else np.ravel(z), R, H)

    def get_update(self, z: Any = None) -> tuple[Array, Array]:
        """Return the x and P that `update` would give, without changing the filter."""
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
        """Run filterpy's batch, with an `R` that follows the signal."""
        return super().batch_filter(
            zs, Fs, Qs, Hs, [None] * len(zs) if Rs is None else Rs, *more, **kws
        )

    def rts_smoother(
        self, Xs: Any, Ps: Any, Fs: Any = None, Qs: Any = None, inv: Any = None
    ) -> Any:
        """Run filterpy's smoother on this filter's states from any stretch of consecutive steps.

        It smooths what the known inputs leave. `inv` is not used: `P` is singular, as the baselines
        and most of the state are known exactly.
        """
        steps = np.rint(np.reshape(Xs, (len(Xs), -1))[:, self._clock]).astype(int)
        if not len(steps) or np.any(np.diff(steps) != 1):
            raise InputError("rts_smoother: give this filter's states from consecutive steps")
        first = int(steps[0])
        known = np.zeros((len(Xs), self.dim_x))
        for k in range(1, len(Xs)):
            F = self.F if Fs is None else Fs[k]
            known[k] = (
                F @ known[k - 1] + self._planned(first + k) + self._inputs.get(first + k, 0.0)
            )
            known[k, self._clock] = k
        known = known.reshape(np.shape(Xs))
        smoothed, *rest = super().rts_smoother(
            np.asarray(Xs) - known, np.asarray(Ps), Fs, Qs, lambda P: np.linalg.pinv(P, _RANK, True)
        )
        return smoothed + known, *rest


def linear_filter(experiment: Experiment, states: int | None) -> ChannelFilter:
    """Return the linear filter of a rig, with this many `states` or a round number of them."""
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
    if experiment.tubes:
        raise InputError('[[tubes]]: a network has no matrix F; use method="ekf"')
    for receiver in experiment.receivers:
        if receiver.full_scale or receiver.binding:
            raise InputError(f'{receiver.name}: its sensor is not linear; use method="ekf"')
    for notice in coil_notices(experiment, "this filter"):
        warnings.warn(notice.message, stacklevel=3)
    with single_threaded():
        peaks = single_pulse(experiment, horizon_of(experiment)).peaks
        model = linear_model(experiment)
        needed = sum(model.C.shape) + 1
        states = states or _ROUND_SIZE * math.ceil(needed / _ROUND_SIZE)
        whole_number("states", states, needed, 5000)
        return ChannelFilter(experiment, model.padded(states - len(model.C)), peaks)
