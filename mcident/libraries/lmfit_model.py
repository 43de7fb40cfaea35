"""The channel as an `lmfit.Model`, alone or combined with other models."""

import copy
import inspect
import math
import operator
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partialmethod, wraps
from typing import Any

import lmfit
import numpy as np
from numpy.typing import ArrayLike

from mcident._types import Array
from mcident.errors import ComputationError, InputError
from mcident.estimation.problem import Problem, Variable, identifier
from mcident.experiment.coordinates import Linear
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import ANY, Role, is_list, with_role
from mcident.experiment.recording import Recording
from mcident.experiment.table import choice
from mcident.io.inputs import Trial
from mcident.libraries.lmfit_function import ChannelFunction
from mcident.libraries.lmfit_result import GLOBAL_METHODS, ChannelResult
from mcident.libraries.lmfit_samples import Samples
from mcident.threads import single_threaded

# lmfit maps a bounded parameter through a sine, and takes differences in proportion to the sine's
# argument. That is 0 midway between the bounds, so they are put unevenly round the guess.
_BELOW = 4.0
_ABOVE = 5.0
_CLOSEST_BOUNDS = 1e-12  # lmfit takes closer bounds for equal ones
_FAR_BETTER = 2.0  # the factor on chi-square at which the guess replaces the user's start
_MAX_REWEIGHINGS = 10
_SAME_WEIGHTS = 0.02  # the relative change below which the weights have converged


def _start_and_bounds(variable: Variable, x: float) -> dict[str, float]:
    """Return lmfit's `value`, `min` and `max` in SI units, for a guess at the coordinate x."""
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
    """The fit that the channel and every composite with a channel in it share."""

    def _combined(self, operation: Callable[[Any, Any], Any], other: Any) -> Any:
        return _Composite(self, other, operation)

    def _reflected(self, operation: Callable[[Any, Any], Any], other: Any) -> Any:
        return _Composite(other, self, operation)

    __add__ = partialmethod(_combined, operator.add)
    __sub__ = partialmethod(_combined, operator.sub)
    __mul__ = partialmethod(_combined, operator.mul)
    __truediv__ = partialmethod(_combined, operator.truediv)
    __radd__ = partialmethod(_reflected, operator.add)
    __rsub__ = partialmethod(_reflected, operator.sub)
    __rmul__ = partialmethod(_reflected, operator.mul)
    __rtruediv__ = partialmethod(_reflected, operator.truediv)

    @property
    def _channels(self) -> list["ChannelModel"]:
        return [part for part in self.components if isinstance(part, ChannelModel)]

    def _residual(self, params: Any, data: Any, weights: Any, **kws: Any) -> Array:
        """Return the flat residuals of those readings that are present and have a weight."""
        residuals = super()._residual(params, data, weights, **kws)
        weighted = True if weights is None else np.asarray(weights) != 0
        return np.asarray(residuals[np.isfinite(np.asarray(data, dtype=float)) & weighted])

    def _samples(self, data: Any, t: Any, weights: Any, nan_policy: str | None) -> Samples:
        first, *others = (channel.experiment for channel in self._channels)
        for other in others:
            if (other.fit.loss, other.data.window) != (first.fit.loss, first.data.window):
                raise InputError("the channels differ in fit.loss or data.window; make them agree")
            if weights is None and other.noise != first.noise:
                raise InputError("the channels differ in [noise]; make them agree, or give weights")
        if weights is None and first.noise.law.correlated:
            warnings.warn(
                "lmfit takes samples as independent, so under particle noise its error bars are "
                "several times too small; mcident.fit has the true ones",
                stacklevel=3,
            )
        return Samples.of(first, data, t, weights, nan_policy or self.nan_policy)

    def _by_leastsq(self, data: Array, params: Any, weights: Array, **kws: Any) -> ChannelResult:
        policy = self.nan_policy
        # lmfit omits a NaN by laying the data's mask on the times, which fails for a table.
        kws["nan_policy"] = "propagate" if data.ndim > 1 else "omit"
        needed = None if np.all(weights == 1) else weights
        try:
            return ChannelResult.like(lmfit.Model.fit(self, data, params, needed, **kws))
        finally:
            self.nan_policy: str = policy

    def _with_guesses(self, params: Any, samples: Samples) -> Any:
        """Return a copy of the parameters in which the channel's varied ones are as guessed."""
        params = params.copy()
        for channel in self._channels[:1]:
            # The other parts of a composite can make the data unlike any signal of a channel.
            with suppress(*(() if channel is self else (InputError, ComputationError))):
                for name, guessed in channel.guess(samples.used, samples.times).items():
                    if params[name].vary and guessed.vary:
                        params[name].value = guessed.value
        return params

    def _least_squares_fit(self, samples: Samples, params: Any, **kws: Any) -> ChannelResult:
        """Fit by `leastsq`, until the weights are those of the fitted curve.

        A local search cannot find a pulse that its start misses. So if the guess fits far better
        than the end of the search, the search is run again from the guess.
        """
        data = samples.data
        weights = samples.weights_for(None)
        result = self._by_leastsq(data, params, weights, **kws)
        start = result.init_params
        independent = {name: kws[name] for name in self.independent_vars if name in kws}
        guessed = self._with_guesses(start, samples)
        misses = self._residual(guessed, data, weights, **independent)
        if _FAR_BETTER * misses @ misses < result.chisqr:
            start = guessed
            result = self._by_leastsq(data, start, weights, **kws)
        for _ in range(_MAX_REWEIGHINGS if samples.weights_follow_fit else 0):
            previous = weights
            weights = samples.weights_for(self.eval(result.params, **independent))
            if result.aborted or np.allclose(weights, previous, _SAME_WEIGHTS, 0):
                break
            result = self._by_leastsq(data, start, weights, **kws)
        return result

    def _refuse_global_search(self, method: str, params: Any, samples: Samples) -> None:
        """Refuse to let a global method search between the wide bounds that `guess` sets."""
        own = self.guess(samples.used, samples.times)
        varied = [p for p in params.values() if p.vary and p.name in own]
        if any((p.min, p.max) == (own[p.name].min, own[p.name].max) for p in varied):
            raise InputError(
                f"method '{method}' would search decades that `guess` has searched already; "
                "use the default, or give every varied parameter close bounds of your own"
            )

    def fit(
        self,
        data: Any,
        params: Any = None,
        weights: Any = None,
        method: str = "leastsq",
        *more: Any,
        **kws: Any,
    ) -> Any:
        """Fit the model to data, as `lmfit.Model.fit` does.

        Parameters
        ----------
        data : array_like
            Shape (times,) or (times, receivers). NaN and masked readings are left out, as are
            clipped ones and those outside the experiment's `data.window`.
        params : lmfit.Parameters, optional
            By default the channel's come from `guess`.
        weights : float or array_like, optional
            By default they follow from the experiment's noise, if that is known.
        method : str
            One of lmfit's methods.
        *more, **kws
            lmfit's other arguments, and the times `t`, in seconds or with a unit.

        Returns
        -------
        lmfit.model.ModelResult

        Raises
        ------
        InputError
            If the data do not match the times, or the method does not suit this model.
        ComputationError
            If the method stops short of the minimum.
        """
        names = list(inspect.signature(lmfit.Model.fit).parameters)[5:]
        kws |= dict(zip(names, more, strict=False))
        if "t" not in kws:
            raise InputError("t: give the times of the data, as in model.fit(data, t=times)")
        samples = self._samples(data, kws["t"], weights, kws.pop("nan_policy", None))
        kws["t"] = samples.times
        if samples.by_noise:
            kws.setdefault("scale_covar", False)
        if params is None:
            params = self.make_params()
            for channel in self._channels:
                params.update(channel.guess(samples.used, samples.times))
        if method.lower().startswith("leasts"):
            return self._least_squares_fit(samples, params, **kws)
        if method.lower() in GLOBAL_METHODS and isinstance(self, ChannelModel):
            self._refuse_global_search(method, params, samples)
        own = {key: kws.pop(key, None) for key in ("fit_kws", "iter_cb", "max_nfev")}
        result = self._least_squares_fit(samples, params, **kws)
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
    """Two models joined by an operator, of which at least one holds a channel."""

    def __init__(self, left: Any, right: Any, operation: Callable[[Any, Any], Any]) -> None:
        with_channel = left if isinstance(left, _Fitting) else right
        super().__init__(left, right, operation, nan_policy=with_channel.nan_policy)
        self.func = operation  # in place of lmfit's unused local function, which pickle refuses


def _yielding_to_channels(own: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Wrap an operator of `lmfit.Model` so that a channel on its right builds the composite."""

    @wraps(own)
    def combine(left: Any, right: Any) -> Any:
        return NotImplemented if isinstance(right, _Fitting) else own(left, right)

    return combine


# lmfit's operators never ask their right operand, so `line + channel` would be a plain composite
# without weights or scaling. Expressions that hold no channel are not affected.
for _name in ("__add__", "__sub__", "__mul__", "__truediv__"):
    setattr(lmfit.Model, _name, _yielding_to_channels(getattr(lmfit.Model, _name)))


class ChannelModel(_Fitting):
    """The readings at the times `t` in seconds, with shape (times,) or (times, receivers)."""

    def __init__(self, experiment: Experiment, prefix: str) -> None:
        self.experiment = experiment
        transport = with_role(experiment.parameter_names(), Role.DIFFUSION, Role.SPEED)
        if "viscosity" in experiment.fit.free:  # v0 then follows from it
            transport.remove("v0")
        self._names = {
            identifier(name): name for name in dict.fromkeys([*transport, *experiment.fit.free])
        }
        super().__init__(
            ChannelFunction(experiment, self._names), ["t"], prefix=prefix, nan_policy="omit"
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
        """Return the experiment with the user's hints for values, bounds and free parameters."""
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

    def _search(self, samples: Samples) -> dict[str, dict[str, float]]:
        """Return the start and the bounds of each free parameter. The last search is remembered."""
        times = samples.times
        table = samples.used.reshape(len(times), -1)
        key = times.tobytes(), table.tobytes(), repr(self.param_hints)
        if self._guessed[0] != key:
            order = np.argsort(times, kind="stable")
            order = order[np.isfinite(table[order]).any(axis=1)]
            names = [receiver.name for receiver in self.experiment.receivers]
            recording = Recording(times[order], dict(zip(names, table[order].T, strict=True)))
            with single_threaded():
                found = Problem([Trial("1", self._hinted(), recording)]).found
            pairs = zip(found.variables, found.starts[0], strict=True)
            self._guessed = key, {identifier(v.name): _start_and_bounds(v, x) for v, x in pairs}
        return self._guessed[1]

    def guess(
        self,
        data: ArrayLike,
        t: ArrayLike | None = None,
        *,
        x: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        **values: float,
    ) -> Any:
        """Return starting values and bounds from mcident's own search. The user's hints stand.

        Parameters
        ----------
        data : array_like
            The readings, as for `fit`.
        t, x : array_like
            The times, in seconds or with a unit. lmfit's own models call them `x`.
        weights : array_like, optional
            Readings with a weight of 0 are left out.
        **values : float
            Values that replace the guessed ones, in SI units.

        Returns
        -------
        lmfit.Parameters

        Raises
        ------
        InputError
            If the data do not match the times, or a name is not a parameter's.
        ComputationError
            If the data hold no signal to search.
        """
        if t is None and x is None:
            raise InputError("t: give the times of the data, as in model.guess(data, t=times)")
        for key in values:
            choice("guess", key, list(self._names))
        found = self._search(Samples.of(self.experiment, data, x if t is None else t, weights))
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


def lmfit_model(experiment: Experiment, *, prefix: str = "") -> Any:
    """Return the rig as an `lmfit.Model` of its readings against the time `t`.

    The model's `guess` needs no starting values. Its parameters are D, v0 and those in `fit.free`,
    in SI units, with `_` for the dot in a name. The free ones vary, or D and v0 if none is free.

    Parameters
    ----------
    experiment : Experiment
        The rig. Its noise, `fit.loss` and `data.window` set the weights of a fit.
    prefix : str
        Put before the name of each parameter, as for any lmfit model.

    Returns
    -------
    lmfit.Model

    Raises
    ------
    InputError
        If the experiment has something that lmfit cannot hold: a value with a ±, free lists, a
        free tube, several recordings, or a release that is timed by a note in the data file.

    Examples
    --------
    >>> result = mcident.lmfit_model(experiment).fit(data["rx"], t=data.time)
    >>> round(result.params["v0"].value, 6)
    0.004
    """
    for name in experiment.fit.free_tubes:
        raise InputError(
            f"fit.free: '{name}.tube' is a choice among tubes, and lmfit varies only numbers; find "
            f"the tube with mcident.fit, and state it as {name}.tube"
        )
    names = experiment.fit.free or with_role(
        experiment.parameter_names(), Role.DIFFUSION, Role.SPEED
    )
    if any(map(is_list, names)) or experiment.recordings:
        raise InputError(
            "an lmfit model has single numbers and one recording; remove free heights, times and "
            "recordings, or use mcident.fit"
        )
    if experiment.uncertainty:
        raise InputError(
            "lmfit has no priors, so its error bars would hide the ± values; remove them, or use "
            "mcident.fit"
        )
    for release in experiment.releases:
        if release.event:
            raise InputError(
                f"{release.parameter('event')}: lmfit's data hold no notes; state "
                f"{release.parameter('time')} instead"
            )
    if len({identifier(name) for name in names}) < len(names):
        raise InputError("two names are the same in lmfit's letters and digits; rename a receiver")
    return ChannelModel(experiment.with_free(tuple(names)), prefix)
