"""The channel as an `lmfit.Model`."""

import copy
import inspect
import math
import operator
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import lmfit
import numpy as np
from numpy.typing import ArrayLike

from mcident._types import Array
from mcident.channel.model import Model
from mcident.errors import InputError
from mcident.estimation.problem import Problem, Variable, identifier
from mcident.experiment.coordinates import Linear
from mcident.experiment.experiment import Experiment
from mcident.experiment.noise import FAINT
from mcident.experiment.parameters import ANY, Role, kind_for, with_role
from mcident.experiment.recording import Recording, checked_times, in_unit
from mcident.io.inputs import Trial
from mcident.libraries.lmfit_result import GLOBAL_METHODS, ChannelResult
from mcident.threads import single_threaded

# lmfit maps bounds through a sine, and takes differences in proportion to its argument. That
# vanishes midway between the bounds, so they lie unevenly round the guess, in its coordinate.
_BELOW = 4.0
_ABOVE = 5.0
_CLOSEST_BOUNDS = 1e-12  # lmfit takes closer ones for equal
_FAR_BETTER = 2.0  # the factor on chi-square at which the guess replaces the user's start


class _Readings:
    """The model function, whose arguments are `t` and the keys of `names`."""

    __name__ = "channel"

    def __init__(self, experiment: Experiment, names: Mapping[str, str]) -> None:
        self._experiment = experiment
        self._names = names
        # Differences of the model are taken across changes of its plan, so it is solved finely.
        self._solver = Model(max(experiment.solver.tolerance / 10, 1e-7), experiment.fit.free)
        named = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(name, named) for name in ("t", *names)]
        )

    def __call__(self, t: ArrayLike, **values: float) -> Array:
        # An unbounded search may step to values that mean nothing; it is shown the nearest that do.
        usable = {
            name: np.clip(values[key], *kind_for(name).defined) for key, name in self._names.items()
        }
        times, where = np.unique(in_unit(t, "s"), return_inverse=True)
        with single_threaded():
            solved = self._solver.solve(
                self._experiment.with_values(usable), checked_times(times, "t")
            )
        readings = solved.readings[where]
        return np.asarray(readings if readings.shape[-1] > 1 else readings[..., 0])


def _start_and_bounds(variable: Variable, x: float) -> dict[str, float]:
    low, high = variable.limits
    inside = min(1e-3, (high - low) / 10)  # lmfit never leaves a bound that it starts on
    x = min(max(x, low + inside), high - inside)
    if not isinstance(variable.transform, Linear):
        low = max(low, x - _BELOW)
        high = min(high, x + _ABOVE)
    elif math.isfinite(low):
        high = min(high, x + 10 * _ABOVE)
    low, high = (variable.value(end) if math.isfinite(end) else end for end in (low, high))
    if high - low < _CLOSEST_BOUNDS:
        low, high = ANY
    return {"value": variable.value(x), "min": low, "max": high}


class _Fitting(lmfit.Model):  # type: ignore[misc]
    """What the channel and its composites share: tables of readings, and every method."""

    def _combined(self, other: Any, operation: Callable[[Any, Any], Any]) -> Any:
        return _Composite(self, other, operation)

    def __add__(self, other: Any) -> Any:
        return self._combined(other, operator.add)

    def __sub__(self, other: Any) -> Any:
        return self._combined(other, operator.sub)

    def __mul__(self, other: Any) -> Any:
        return self._combined(other, operator.mul)

    def __truediv__(self, other: Any) -> Any:
        return self._combined(other, operator.truediv)

    def _residual(self, params: Any, data: Any, weights: Any, **kws: Any) -> Array:
        """Flat, and without the readings that are missing."""
        residuals = super()._residual(params, data, weights, **kws)
        return np.asarray(residuals[np.isfinite(np.asarray(data, dtype=float))])

    def _by_leastsq(self, data: Any, params: Any, weights: Any, **kws: Any) -> ChannelResult:
        policy = self.nan_policy
        if np.ndim(data) > 1:  # lmfit would lay the table's mask on the times
            kws["nan_policy"] = "propagate"
        result = ChannelResult.like(lmfit.Model.fit(self, data, params, weights, **kws))
        self.nan_policy: str = policy
        return result

    def _first_fit(self, data: Any, params: Any, weights: Any, **kws: Any) -> ChannelResult:
        return self._by_leastsq(data, params, weights, **kws)

    def fit(
        self,
        data: Any,
        params: Any = None,
        weights: Any = None,
        method: str = "leastsq",
        *more: Any,
        **kws: Any,
    ) -> Any:
        """lmfit's fit. `t` may have a unit, and `data` a column for each receiver."""
        names = list(inspect.signature(lmfit.Model.fit).parameters)[5:]
        kws |= dict(zip(names, more, strict=False))
        if "t" not in kws:
            raise InputError("t: give the times of the data, as in model.fit(data, t=times)")
        kws["t"] = in_unit(kws["t"], "s")
        if method.lower().startswith("leasts"):
            return self._first_fit(data, params, weights, **kws)
        own = {key: kws.pop(key, None) for key in ("fit_kws", "iter_cb", "max_nfev")}
        result = self._first_fit(data, params, weights, **kws)
        result.kws = dict(own["fit_kws"] or {})
        result.reduce_fcn = result.kws.pop("reduce_fcn", None)
        result.iter_cb = own["iter_cb"]
        result.max_nfev = own["max_nfev"]
        start = result.init_params
        for name in result.var_names:  # the first fit has shown the scale of each
            start[name].stderr = result.params[name].stderr
        result.fit(params=start, method=method)
        return result


class _Composite(_Fitting, lmfit.CompositeModel):  # type: ignore[misc]
    pass


class ChannelModel(_Fitting):
    """The readings at times `t` in seconds, with shape (times,) or (times, receivers)."""

    def __init__(self, experiment: Experiment, prefix: str) -> None:
        self.experiment = experiment
        transport = with_role(experiment.parameter_names(), Role.DIFFUSION, Role.SPEED)
        if "viscosity" in experiment.fit.free:  # v0 then follows from it
            transport.remove("v0")
        self._names = {
            identifier(name): name for name in dict.fromkeys([*transport, *experiment.fit.free])
        }
        super().__init__(
            _Readings(experiment, self._names), ["t"], prefix=prefix, nan_policy="omit"
        )
        for key, name in self._names.items():
            stated = {} if experiment.get(name) is None else {"value": experiment[name]}
            self.set_param_hint(key, vary=name in experiment.fit.free, **stated)
        self._own_hints = copy.deepcopy(self.param_hints)
        self._guessed: tuple[object, dict[str, dict[str, float]]] = None, {}

    def _users_hints(self, key: str) -> dict[str, Any]:
        own = self._own_hints[key]
        return {
            item: value for item, value in self.param_hints[key].items() if own.get(item) != value
        }

    def _hinted(self) -> Experiment:
        """The experiment with the values, bounds and free parameters that the user has hinted."""
        values = {}
        free = []
        bounds = {}
        for key, name in self._names.items():
            hints = self.param_hints[key]
            if "value" in hints:
                values[name] = hints["value"]
            if hints.get("vary", True) or "value" not in hints:
                free.append(name)
                low, high = self.experiment.fit.bounds.get(name, ANY)
                bounds[name] = hints.get("min", low), hints.get("max", high)
        settings = self.experiment.fit.model_copy(update={"free": tuple(free), "bounds": bounds})
        return self.experiment.with_values(values).with_tables(fit=settings)

    def _search(self, data: ArrayLike, t: ArrayLike) -> dict[str, dict[str, float]]:
        """The start and the bounds for each free parameter. The last search is remembered."""
        times = in_unit(t, "s")
        table = np.asarray(data, dtype=float)
        names = [receiver.name for receiver in self.experiment.receivers]
        if table.size != len(times) * len(names) or len(table) != len(times):
            raise InputError(f"data: give one row for each time, and {len(names)} column(s)")
        key = times.tobytes(), table.tobytes(), repr(self.param_hints)
        if self._guessed[0] != key:
            order = np.argsort(times, kind="stable")
            signals = dict(zip(names, table.reshape(len(times), -1)[order].T, strict=True))
            with single_threaded():
                found = Problem(
                    [Trial("1", self._hinted(), Recording(times[order], signals))]
                ).found
            pairs = zip(found.variables, found.starts[0], strict=True)
            self._guessed = key, {identifier(v.name): _start_and_bounds(v, x) for v, x in pairs}
        return self._guessed[1]

    def guess(self, data: ArrayLike, t: ArrayLike, **values: float) -> Any:
        """Parameters with bounds, in SI, from mcident's own search. The user's hints stand."""
        found = self._search(data, t)
        params = self.make_params(
            **{
                key: one["value"]
                for key, one in found.items()
                if not self._users_hints(key).keys() & {"value", "expr"}
            }
        )
        for key, one in found.items():
            parameter = params[self.prefix + key]
            limits = {side: self._users_hints(key).get(side, one[side]) for side in ("min", "max")}
            if not parameter.expr:
                parameter.set(
                    min=min(limits["min"], parameter.value), max=max(limits["max"], parameter.value)
                )
        return lmfit.models.update_param_vals(params, self.prefix, **values)

    def _weights(self, guessed: Any, times: Array) -> Array | None:
        """By the experiment's noise, if that is known."""
        noise = self.experiment.noise
        if noise.law.correlated:
            warnings.warn(
                "lmfit takes samples as independent, so under particle noise its error bars are "
                "several times too small; mcident.fit has the true ones",
                stacklevel=4,
            )
        if noise.law.correlated or not (noise.sigma or noise.law.counts):
            return None
        mean = self.eval(guessed, t=times)
        return np.asarray(
            noise.law.variance(mean + FAINT * mean.max(), None, None, noise.sigma) ** -0.5
        )

    def _first_fit(self, data: Any, params: Any, weights: Any, **kws: Any) -> ChannelResult:
        """Weighted by the experiment's noise unless `weights` are given.

        A local search cannot find a pulse that its start misses. So if the guess fits far better
        than where it ends, it is run again from there.
        """
        guessed = self.guess(data, kws["t"])
        if weights is None and (weights := self._weights(guessed, kws["t"])) is not None:
            kws.setdefault("scale_covar", False)
        result = self._by_leastsq(data, guessed if params is None else params, weights, **kws)
        again = result.init_params.copy()
        for key, one in self._search(data, kws["t"]).items():
            if self.prefix + key in result.var_names:
                again[self.prefix + key].value = one["value"]
        misses = self._residual(again, np.asarray(data, dtype=float), weights, t=kws["t"])
        if _FAR_BETTER * misses @ misses < result.chisqr:
            return self._by_leastsq(data, again, weights, **kws)
        return result

    def fit(
        self,
        data: Any,
        params: Any = None,
        weights: Any = None,
        method: str = "leastsq",
        *more: Any,
        **kws: Any,
    ) -> Any:
        if method.lower() in GLOBAL_METHODS and "t" in kws:
            own = self.guess(data, kws["t"])
            varied = [p for p in (params or own).values() if p.vary and p.name in own]
            if any((p.min, p.max) == (own[p.name].min, own[p.name].max) for p in varied):
                raise InputError(
                    f"method '{method}' would search decades that `guess` has searched already; "
                    "use the default, or give every varied parameter close bounds of your own"
                )
        return super().fit(data, params, weights, method, *more, **kws)


def lmfit_model(experiment: Experiment, *, prefix: str = "") -> Any:
    """An `lmfit.Model` of the readings against `t`, with a `guess` that needs no starting values.

    Its parameters are D, v0 and `experiment.fit.free`, in SI units; a dot in a name becomes `_`.
    Those that are free vary, or D and v0 if none is.

    >>> result = mcident.lmfit_model(experiment).fit(data["rx"], t=data.time)
    >>> round(result.params["v0"].value, 6)
    0.004
    """
    names = experiment.fit.free or with_role(
        experiment.parameter_names(), Role.DIFFUSION, Role.SPEED
    )
    if with_role(names, Role.HEIGHT) or experiment.recordings:
        raise InputError(
            "an lmfit model has single numbers and one recording; remove free heights and "
            "recordings, or use mcident.fit"
        )
    if experiment.uncertainty:
        raise InputError(
            "lmfit has no priors, so its error bars would hide the ± values; remove them, or use "
            "mcident.fit"
        )
    if len({identifier(name) for name in names}) < len(names):
        raise InputError("two names are the same in lmfit's letters and digits; rename a receiver")
    return ChannelModel(experiment.with_free(tuple(names)), prefix)
