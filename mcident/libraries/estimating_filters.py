"""filterpy's extended and unscented filters, whose state x is the free parameters in SI units.

The channel's own state has thousands of entries, which a `Tracker` holds. Averaged over that state,
the readings are a linear regression on the parameters:

    z = expected + H (x - estimate) + noise,    H = Cov(z, x) P⁻¹,

where the noise has the covariance R plus what the channel's state adds. filterpy's own `update`
runs on that model, so `K`, `S`, `y` and the sigma points are the filter's true ones. The tracker
then takes in the same readings, and its estimate becomes `x` and `P`. It differs from filterpy's
only in that it updates a positive parameter in its logarithm, and iterates during its start-up.

Whatever the user or a bank writes to `x`, `P`, `Q` or `R` is handed to the tracker before its next
step. That is also how a measurement of the user's own reaches it.
"""

from collections.abc import Callable
from types import DynamicClassAttribute
from typing import Any, NamedTuple, NoReturn

import numpy as np
from filterpy import kalman

from mcident._types import Array
from mcident.errors import InputError, Notice
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import kind_for
from mcident.filtering.belief import square_root
from mcident.filtering.cycle import white_covariance
from mcident.filtering.recorded import require_free
from mcident.filtering.running import Method, RunningFilter
from mcident.filtering.tracker import Tracker, running_filter, update_with_noise, usable_readings
from mcident.filtering.unknowns import labels_of
from mcident.libraries.banks import calling_bank, mixed_with
from mcident.libraries.readings import apart, as_covariance, as_matrix, as_readings, show_likelihood
from mcident.threads import single_threaded

_ROUNDING = 1e-10  # the relative change that is no change, as when a bank averages equal filters
_SIGMA_SPREAD = 0.5  # van der Merwe's alpha, which keeps the points of a wide prior positive
_SMALLEST_PRIOR = 1e-9  # of the usual one, which stands for a variance of 0
_DIFFERENCE = 1e-3  # of a standard error, as the step of a central difference


class _Regression(NamedTuple):
    """The readings given the parameters. `own` is the part of the `noise` that is the sensors'."""

    expected: Array
    H: Array
    noise: Array
    own: Array


def _differs(given: Array, shown: Array) -> Array:
    return ~np.isclose(given, shown, _ROUNDING, 0, equal_nan=True)


def _scaled_root(covariance: Array) -> Array:
    """Return a matrix whose rows' outer products sum to a covariance, whatever its scales."""
    scales = np.sqrt(np.maximum(covariance.diagonal(), 0))
    inverses = np.divide(1, scales, out=np.zeros_like(scales), where=scales > 0)
    root = square_root(covariance * np.outer(inverses, inverses)) * scales
    return np.asarray(root * (scales > 0)[:, None])


class _Estimating:
    """What the two filters share.

    Attributes
    ----------
    values, stderr : dict
        The entries of `x`, and the roots of the diagonal of `P`, by the parameters' names.
    trusted : bool
        Whether they can be believed.
    time : float
        The time of the estimates, in seconds.
    """

    x: Array
    P: Array
    Q: Array
    R: Array
    K: Array
    _tracker: Tracker

    def _begin(self, experiment: Experiment, method: Method) -> None:
        assert experiment.sampling
        labels = labels_of(experiment)
        self._names = tuple(labels)
        self._method = method
        self._interval = experiment.sampling.interval
        self._count = len(experiment.receivers)
        self._begun = False  # whether the prior has been used
        self._pending = False  # whether the tracker has yet to hear of the present time
        self.time = 0.0
        self.trusted = False
        self.y = np.zeros(self._count)
        self.z = np.full(self._count, np.nan)
        self.K = np.zeros((len(labels), self._count))
        rates = np.array([experiment.track.drift.get(name, 0.0) for name in labels.values()])
        self.Q = np.diag(rates**2 * self._interval)
        self._known_Q = self.Q.copy()
        # R is one array that follows the noise model, but for the entries that the user has set.
        self.R = self._own_R = np.full((self._count, self._count), np.nan)
        self._shown_R = self.R.copy()
        self._stated_R = self.R.copy()
        self._tracker = Tracker(experiment, method)
        self._show()
        self._show_prior()
        self._show_posterior()

    @DynamicClassAttribute  # not a property, which filterpy's `Saver` would record at every step
    def warnings(self) -> tuple[Notice, ...]:
        """The warnings about the readings so far."""
        return self._tracker.warnings

    def _started(self, what: str) -> RunningFilter:
        """Return the filter inside, which something that the user does needs."""
        if not (running := running_filter(self._tracker)):
            raise InputError(
                f"{what}: the filter has no estimate until its first pulse has passed; state "
                "starting values for the free parameters in the experiment"
            )
        return running

    # From the tracker to filterpy's attributes

    def _show(self) -> None:
        """Set `x`, `P`, `values` and `stderr`. They are NaN while there are no starting values."""
        size = len(self._names)
        running = running_filter(self._tracker)
        self.x = running.reported()[0] if running else np.full(size, np.nan)
        self.P = running.covariance() if running else np.full((size, size), np.nan)
        self._shown_x = self.x.copy()
        self._shown_P = self.P.copy()
        self.values = dict(zip(self._names, self.x.tolist(), strict=True))
        self.stderr = dict(zip(self._names, np.sqrt(self.P.diagonal()).tolist(), strict=True))

    def _show_prior(self) -> None:
        self.x_prior = self.x.copy()
        self.P_prior = self.P.copy()
        self._show_noise(self._regression(self._stated_noise(None)))

    def _show_posterior(self) -> None:
        self.x_post = self.x.copy()
        self.P_post = self.P.copy()

    def _show_noise(self, regression: _Regression | None) -> None:
        modelled = regression.own if regression else np.diag(np.full(self._count, np.nan))
        self._own_R[:] = np.where(np.isnan(self._stated_R), modelled, self._stated_R)
        self._shown_R = self._own_R.copy()

    def _regression(self, stated: Array | None) -> _Regression | None:
        """Return the model of the readings at the present time, if there are starting values."""
        if not (running := running_filter(self._tracker)):
            return None
        with single_threaded():
            if running.time < self.time:
                running.advance(self.time)
            forecast = running.cycle.forecast(running.belief, self.time, 1.0, stated)
        root = running.belief.root[:, : len(self._names)] * running.unknowns.slopes(running.theta)
        scales = np.sqrt(self.P.diagonal()) + 1e-150
        inverse = np.linalg.pinv(self.P / np.outer(scales, scales), 1e-13, hermitian=True)
        H = forecast.slopes.T @ (root / scales) @ inverse / scales
        white = white_covariance(forecast.white, stated)
        noise = forecast.slopes.T @ forecast.slopes + white - H @ self.P @ H.T
        own = white + np.diag(forecast.correlated**2 - forecast.blurred)
        return _Regression(forecast.expected, H, noise, own)

    # From filterpy's attributes to the tracker

    def _stated_noise(self, R: Any) -> Array | None:
        """Return the covariance that the user has set or passed, with NaN for other entries."""
        if self.R is not self._own_R:
            self._stated_R = as_covariance("R", self.R, self._count, definite=True)
            self._own_R[:] = self._stated_R
            self.R = self._own_R
        elif (changed := _differs(self.R, self._shown_R)).any():
            known = ~np.isnan(self.R.diagonal()) | changed.diagonal()
            as_covariance("R", apart(self.R, known), self._count, definite=True)
            self._stated_R = np.where(changed, self.R, self._stated_R)
        self._shown_R = self.R.copy()
        if R is not None and R is not self._own_R:
            return as_covariance("R", R, self._count, definite=True)
        return None if np.isnan(self._stated_R).all() else self._stated_R

    def _given_values(self) -> Array:
        values = np.ravel(np.array(self.x, dtype=float))
        if len(values) != len(self._names):
            raise InputError(f"x: give one value for each of {', '.join(self._names)}")
        return values

    def _require_possible(self, values: Array, running: RunningFilter) -> None:
        pairs = zip(self._names, values, running.unknowns.logarithmic, strict=True)
        for name, value, logarithmic in pairs:
            low, high = kind_for(name).defined
            if not (np.isfinite(value) and low <= value <= high) or (logarithmic and value <= 0):
                raise InputError(f"x: {value:g} is not a possible value of {name}, in SI units")

    def _start_from(self, values: Array) -> None:
        """Make the tracker anew, so that it chooses its model for these values and for `Q`."""
        unknowns = self._started("x").unknowns
        rates = np.sqrt(self.Q.diagonal() / self._interval).tolist()
        drift = dict(zip((v.parameter for v in unknowns.variables), rates, strict=True))
        experiment = unknowns.experiment.with_values(unknowns.by_parameter(values))
        track = experiment.track.model_copy(update={"drift": drift})
        self._tracker = Tracker(experiment.with_tables(track=track), self._method)

    def _set_prior(self, covariance: Array) -> None:
        """Make these variances the prior, from which the start-up iterates."""
        running = self._started("x")
        further = running.further_deviations(running.theta) * running.unknowns.slopes(running.theta)
        usual = self._shown_P.diagonal()
        variances = np.maximum(covariance.diagonal() - further**2, _SMALLEST_PRIOR**2 * usual)
        running.set_prior(np.sqrt(variances), _differs(covariance.diagonal(), usual))

    def _adopt_changes(self) -> None:
        """Hand the tracker whatever has been written to `x`, `P` and `Q`."""
        size = len(self._names)
        values = self._given_values()
        self.Q = as_matrix("Q", self.Q, size)
        moved = _differs(values, self._shown_x).any()
        moved |= _differs(as_matrix("P", self.P, size), self._shown_P).any()
        if not (moved or _differs(self.Q, self._known_Q).any()):
            return
        running = self._started("x, P and Q")
        self._require_possible(values, running)
        covariance = as_covariance("P", self.P, size)
        self._known_Q = as_covariance("Q", self.Q, size)
        if not self._begun:
            self._start_from(values)
            if moved:
                self._set_prior(covariance)
            running = self._started("x")
            moved = np.count_nonzero(covariance) > np.count_nonzero(covariance.diagonal())
        running.set_walk(_scaled_root(self.Q / self._interval))
        if moved:
            running.impose(values, covariance)
        self._show()

    # The steps

    def _release(self, u: Any, time: float) -> None:
        """Release u more amounts at this time. A single number is for the only release."""
        releases = self._tracker.experiment.releases
        sizes = np.ravel(np.array(u, dtype=float))
        if len(sizes) != len(releases) or not np.all(np.isfinite(sizes) & (sizes >= 0)):
            raise InputError(
                f"u: give the number of amounts, 0 or more, for each of the {len(releases)} "
                "release(s)"
            )
        if time <= self.time:
            raise InputError("u: particles are released at the end of a step; give a dt above 0")
        for release, size in zip(releases, sizes, strict=True):
            if size and release.rate:
                raise InputError(f"u: {release.name} has a rate, and no amount to release")
        self._started("u").add_pulse(time, sizes)

    def _predict(self, interval: float, u: Any, move: Callable[[Array], Array] | None) -> None:
        """Advance by one step, in which the parameters `move` by the user's map, if any."""
        if not (np.isfinite(interval) and interval >= 0):
            raise InputError(f"dt: give a step of 0 or more seconds, not {interval}")
        for other in mixed_with(calling_bank()):
            if getattr(other, "_names", None) != self._names:
                raise InputError(
                    "an IMMEstimator mixes its filters' x, so all need the same fit.free in the "
                    "same order; an MMAEFilterBank can compare any rigs"
                )
        self._adopt_changes()
        if self._pending:
            self._tracker.update(self.time, None)
        time = float(f"{self.time + interval:.14g}")
        if u is not None and np.any(u):
            self._release(u, time)
        if move:
            self._move(move)
        self.time = time
        self._begun = self._pending = True
        if running := running_filter(self._tracker):
            with single_threaded():
                if running.time < 0:
                    running.advance(0.0)
                running.advance(time)
        self._show()
        self._show_prior()

    def _move(self, move: Callable[[Array], Array]) -> None:
        running = self._started("F and fx")
        steps = _DIFFERENCE * (np.sqrt(self.P.diagonal()) + _DIFFERENCE * np.abs(self.x)) + 1e-150
        above = np.array([np.ravel(move(x)) for x in self.x + np.diag(steps)])
        below = np.array([np.ravel(move(x)) for x in self.x - np.diag(steps)])
        values = np.ravel(move(self.x.copy()))
        self._require_possible(values, running)
        running.transform(values, (above - below).T / (2 * steps))

    def _update_by_filterpy(self, z: Array, expected: Array, H: Array, noise: Array) -> None:
        """Run filterpy's update for z = expected + H (x - estimate) + noise."""
        raise NotImplementedError

    def _update(self, z: Any, R: Any) -> None:
        """Take in the receivers' readings."""
        self._adopt_changes()
        stated = self._stated_noise(R)
        readings = as_readings(z, self._count)
        regression = self._regression(stated)
        seen = np.zeros(self._count, bool)
        if regression:
            expected, self.H, noise, _ = regression
            usable = usable_readings(self._tracker.experiment, readings)
            seen = np.isfinite(usable + noise.diagonal())
            filled = np.where(seen, usable, expected)
            self._update_by_filterpy(filled, expected, self.H * seen[:, None], apart(noise, seen))
            self._scale_gain_to_logarithms()
        show_likelihood(self, seen)
        self.z = readings
        self.trusted = update_with_noise(self._tracker, self.time, readings, stated).trusted
        self._begun = True
        self._pending = False
        self._show()
        self._show_posterior()

    def _scale_gain_to_logarithms(self) -> None:
        """Make K the gain that is applied, where K y = δ x moves a positive x to exp(δ) x."""
        logarithmic = self._started("K").unknowns.logarithmic
        change = np.divide(self.K @ self.y, self._shown_x, np.zeros(len(self.K)), where=logarithmic)
        change = np.minimum(change, 700)
        factors = np.divide(np.expm1(change), change, np.ones(len(change)), where=change != 0)
        self.K = self.K * factors[:, None]

    def _after_own_measurement(self) -> None:
        """Hand the tracker the result of filterpy's update by a measurement of the user's own."""
        self._begun = True
        self._adopt_changes()
        self._show_posterior()


class ExtendedFilter(_Estimating, kalman.ExtendedKalmanFilter):  # type: ignore[misc]
    """filterpy's `ExtendedKalmanFilter` of a rig's free parameters."""

    __slots__ = ("_tracker",)  # out of `__dict__`, which filterpy's `Saver` copies at every step

    def __init__(self, experiment: Experiment) -> None:
        require_free(experiment)
        size = len(labels_of(experiment))
        super().__init__(size, len(experiment.receivers), len(experiment.releases))
        self.H = np.zeros((self.dim_z, size))
        self._begin(experiment, "ekf")

    def predict(self, u: Any = 0) -> None:
        """Advance by the sampling interval, and release `u` more amounts at its end."""
        if np.any(self.B):
            raise InputError(
                "B: the input u releases particles, and does not act on x; leave B at 0"
            )
        F = as_matrix("F", self.F, self.dim_x)
        self._predict(self._interval, u, None if np.array_equal(F, np.eye(len(F))) else F.dot)

    def predict_x(self, u: Any = 0) -> NoReturn:
        """Raise an `InputError`, since the channel cannot advance without its covariance."""
        raise InputError("predict_x: the state cannot move without its uncertainty; use predict")

    def _update_by_filterpy(self, z: Array, expected: Array, H: Array, noise: Array) -> None:
        super().update(z, lambda _: H, lambda _: expected, noise)

    def update(
        self, z: Any, HJacobian: Any = None, Hx: Any = None, R: Any = None, *more: Any, **kws: Any
    ) -> None:
        """Take in the receivers' readings, with None or NaN for a missing one.

        With `HJacobian` and `Hx`, `z` is your own measurement of the parameters, as in filterpy.
        """
        if calling_bank() and not callable(Hx):  # a bank passes its R and its H in these places
            self._update(z, HJacobian)
        elif HJacobian is None and Hx is None:
            self._update(z, R)
        elif callable(HJacobian) and callable(Hx):
            self._adopt_changes()
            self._started("Hx")
            if z is not None:
                z = np.ravel(z)
                R = as_covariance("R", self.R if R is None else R, len(z), definite=True)
                super().update(z, HJacobian, Hx, R, *more, **kws)
                self._after_own_measurement()
        else:
            raise InputError(
                "HJacobian and Hx: give both functions, or neither; pass R by its name"
            )

    def predict_update(
        self,
        z: Any,
        HJacobian: Any = None,
        Hx: Any = None,
        args: Any = (),
        hx_args: Any = (),
        u: Any = 0,
    ) -> None:
        """Do `predict` and then `update`."""
        self.predict(u)
        self.update(z, HJacobian, Hx, None, args, hx_args)


class UnscentedFilter(_Estimating, kalman.UnscentedKalmanFilter):  # type: ignore[misc]
    """filterpy's `UnscentedKalmanFilter` of a rig's free parameters."""

    __slots__ = ("_tracker",)

    def __init__(self, experiment: Experiment) -> None:
        require_free(experiment)
        assert experiment.sampling
        size = len(labels_of(experiment))
        count = len(experiment.receivers)
        points = kalman.MerweScaledSigmaPoints(
            size, _SIGMA_SPREAD / size**0.5, 2.0, 0.0, _scaled_root
        )
        super().__init__(size, count, experiment.sampling.interval, None, None, points)
        del self.fx, self.hx  # so that the methods show, which a `Saver` does not copy
        self._begin(experiment, "ukf")

    def fx(self, x: Array, dt: float) -> Array:
        """Return the parameters after a step, in which they take only their random walk."""
        return x

    def hx(self, x: Array) -> Array:
        """Return the readings that are expected now, if the parameters are x."""
        self._started("hx")
        regression = self._regression(None)
        assert regression
        return np.asarray(regression.expected + regression.H @ (x - self._shown_x))

    def _draw_sigmas(self) -> None:
        known = np.isfinite(self.x).all()
        self.sigmas_f: Array = (
            self.points_fn.sigma_points(self.x, self.P) if known else self.sigmas_f * np.nan
        )

    def _show_prior(self) -> None:
        super()._show_prior()
        self._draw_sigmas()

    def predict(
        self, dt: Any = None, UT: Any = None, fx: Any = None, *, u: Any = None, **fx_args: Any
    ) -> None:
        """Advance by `dt` or the sampling interval, and release `u` more amounts at the end.

        `Q` is the covariance of one sampling interval, and grows in proportion to `dt`.
        """
        if calling_bank():  # which passes its input in the first place
            dt, u = None, dt
        if UT not in (None, kalman.unscented_transform):
            raise InputError("UT: the channel's own sigma points need the usual transform; omit it")
        interval = self._dt if dt is None else float(dt)
        own = fx or vars(self).get("fx")
        if fx_args and not own:
            raise InputError(f"{', '.join(fx_args)}: only an fx of your own takes arguments")
        self._predict(interval, u, own and (lambda x: own(x, interval, **fx_args)))

    def _update_by_filterpy(self, z: Array, expected: Array, H: Array, noise: Array) -> None:
        self._draw_sigmas()
        estimate = self.x.copy()
        super().update(z, noise, hx=lambda x: expected + H @ (x - estimate))

    def update(self, z: Any, R: Any = None, UT: Any = None, hx: Any = None, **hx_args: Any) -> None:
        """Take in the receivers' readings, with None or NaN for a missing one.

        With `hx`, `z` is your own measurement of the parameters, as in filterpy.
        """
        UT = None if calling_bank() else UT  # which passes its H in this place
        if own := hx or vars(self).get("hx"):
            self._adopt_changes()
            self._started("hx")
            if z is not None:
                R = as_covariance("R", self.R if R is None else R, np.size(z), definite=True)
                self._draw_sigmas()
                super().update(np.ravel(z), R, UT, own, **hx_args)
                self._after_own_measurement()
        elif hx_args or UT not in (None, kalman.unscented_transform):
            raise InputError(
                "UT and hx_args: they go with an hx of your own; give one, or omit them"
            )
        else:
            self._update(z, R)

    def rts_smoother(self, *_: Any, **__: Any) -> NoReturn:
        """Raise an `InputError`, since a smoother needs the channel's state too."""
        raise InputError(
            "rts_smoother: x omits the channel's state; use mcident.track(..., smooth=True)"
        )
