"""The channel as a `filterpy.kalman.KalmanFilter`."""

import math
from typing import Any

import numpy as np
from filterpy.kalman import KalmanFilter

from mcident._types import Array
from mcident.channel.analysis.reduction import impulse_error, leading_parts, snapshot_model
from mcident.channel.analysis.state_space import zero_order_hold
from mcident.channel.model import Model
from mcident.channel.system.basis import fixed_modes, horizon_of, modes_for
from mcident.channel.system.dynamics import Dynamics
from mcident.channel.system.schedule import Schedule
from mcident.errors import ComputationError, InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.noise import FAINT
from mcident.filtering.noise import single_pulse, source_noise
from mcident.threads import single_threaded

_TOLERANCE = 0.003  # of the peak
_SNAPSHOTS = 600  # enough for a pulse that is a two-hundredth of its travel time wide


class ChannelFilter(KalmanFilter):  # type: ignore[misc]
    """`x` holds the channel's state and, last, the receivers' baselines. `time` is in seconds.

    `B` is the effect of one release per second, held over a step.
    """

    def __init__(self, experiment: Experiment, A: Array, B: Array, C: Array, peaks: Array) -> None:
        assert experiment.sampling
        count, size = C.shape
        super().__init__(size + count, count, 1)
        self.experiment, self.time, self._steps = experiment, 0.0, 0
        self._interval, self._schedule = experiment.sampling.interval, Schedule(experiment)
        self._gains = np.array([receiver.gain for receiver in experiment.receivers])
        self._peaks = np.abs(self._gains) * peaks
        self._continuous = np.pad(A, (0, count)), np.pad(B, ((0, count), (0, 0)))
        self._holds: dict[float, tuple[Array, Array]] = {}
        self.F, self.B = self._hold(self._interval)
        self.H = np.hstack([self._gains[:, None] * C, np.eye(count)])
        self.x, self.P = self._planned(-math.inf, 0.0), np.zeros_like(self.F)
        self.x[size:] = self._baseline(0.0)
        self.Q = self.B @ self.B.T * source_noise(experiment) ** 2 / self._interval
        self.R = self._noise = self._reading_noise()

    def _hold(self, duration: float) -> tuple[Array, Array]:
        if (key := float(f"{duration:.12g}")) not in self._holds:
            kept = list(self._holds.items())[-20:]
            self._holds = dict([*kept, (key, zero_order_hold(*self._continuous, key))])
        return self._holds[key]

    def _baseline(self, time: float) -> Array:
        return np.asarray(self.experiment.baseline(np.array([time]))[0])

    def _planned(self, begin: float, end: float) -> Array:
        """What the experiment's own releases between these times leave in the state."""
        release = self._continuous[1][:, 0]
        state = np.zeros(len(release))
        for part in self._schedule.segments(begin, end):
            F, B = self._hold(part.duration)
            state = F @ state + part.rate * B[:, 0] + part.kick * release
        return state

    def _reading_noise(self) -> Array:
        noise, readings = self.experiment.noise, self.H @ np.ravel(self.x)
        signals, faint = readings - self._baseline(self.time), FAINT * self._peaks
        sigma = noise.sigma or 0.01 * self._peaks
        return np.diag(
            noise.law.variance(readings + faint, np.abs(signals) + faint, self._gains, sigma)
        )

    def predict(self, *args: Any, **kws: Any) -> None:
        """filterpy's step, plus the planned releases. `R` follows the signal unless it was set."""
        super().predict(*args, **kws)
        self._steps += 1
        before, self.time = self.time, self._steps * self._interval
        added = self._planned(before, self.time)
        added[-self.dim_z :] = self._baseline(self.time) - self._baseline(before)
        self.x = self.x + added.reshape(self.x.shape)
        self.x_prior = self.x.copy()
        if self.experiment.noise.law.counts and self.R is self._noise:
            self.R = self._noise = self._reading_noise()

    def update(self, z: Any, R: Any = None, H: Any = None) -> None:
        """filterpy's update. NaN is a missing reading, and a scalar `R` each one's variance."""
        if z is not None:
            z, R = np.ravel(np.asarray(z, dtype=float)), self.R if R is None else R
            R = R * np.eye(self.dim_z) if np.ndim(R) == 0 else R
            z, H = np.nan_to_num(z), (self.H if H is None else H) * np.isfinite(z)[:, None]
        super().update(z, R, H)


def kalman_filter(experiment: Experiment) -> Any:
    """A linear `filterpy.kalman.KalmanFilter` at known parameters, which steps by the sampling.

    It starts at time 0, and `H @ x` gives the readings. The closed loop is projected on as few
    states as follow `simulate`. `Q` allows for releases that were not planned.
    """
    experiment.require_values()
    if experiment.sampling is None:
        raise InputError("the experiment has no [sampling]; add its interval and duration")
    if experiment.uncertainty:
        raise InputError(
            "this filter takes every parameter as known; remove the ± values, or use "
            "mcident.Tracker"
        )
    if not experiment.channel.steady:
        raise InputError(
            "this filter has one matrix F, so it needs steady flow; mcident.Tracker follows steps "
            "and pulsation"
        )
    once, until = experiment.impulse(), horizon_of(experiment)
    (D, v0), mirror = (once.diffusion[0], once["v0"]), once.release.phi
    with single_threaded():
        until = min(until, 3 * single_pulse(once, until)[1][-1])
        modes = fixed_modes(once, until, mirror) or modes_for([once], until, _TOLERANCE, mirror)[0]
        ages = np.linspace(0, until, _SNAPSHOTS)
        early = np.geomspace(ages[1] / 100, ages[5], 20)  # while the cross-section mixes
        whole = snapshot_model(Dynamics(once, modes), (D, D), (v0, v0), np.union1d(ages, early))
        exact = Model(_TOLERANCE / 10).solve(once, ages).signals
        for model in leading_parts(whole):
            if impulse_error(model, D, v0, ages, exact) <= _TOLERANCE:
                break
        if (error := impulse_error(model, D, v0, ages, exact)) > 0.01:
            raise ComputationError(
                f"no dense model of at most {model.size} states follows the signal to 1% (it is "
                f"{error:.0%} off); mcident.Tracker needs no dense matrices"
            )
        peaks = np.abs(single_pulse(experiment, until)[2]).max(axis=0)
        return ChannelFilter(experiment, *model.matrices(D, v0), peaks)
