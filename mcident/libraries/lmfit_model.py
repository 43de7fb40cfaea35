"""The channel as an `lmfit.Model`."""

import inspect
import math
import warnings
from collections.abc import Mapping
from typing import Any

import lmfit
import numpy as np
from numpy.typing import ArrayLike

from mcident._types import Array
from mcident.channel.model import Model
from mcident.errors import InputError
from mcident.estimation.fitting import prepare_fit
from mcident.estimation.refine.lmfit_run import identifier
from mcident.estimation.search.basins import Search
from mcident.experiment.coordinates import Linear
from mcident.experiment.experiment import Experiment
from mcident.experiment.noise import FAINT
from mcident.experiment.parameters import ANY, Role, kind_for, with_role
from mcident.experiment.recording import Recording, checked_times, in_unit
from mcident.io.inputs import Trial
from mcident.threads import single_threaded

# lmfit maps bounds through a sine, and takes differences in proportion to its argument. That
# vanishes midway between the bounds, so they lie unevenly round the guess, in its coordinate.
_BELOW, _ABOVE = 4.0, 5.0
_CLOSEST_BOUNDS = 1e-12  # lmfit takes closer ones for equal


class ChannelModel(lmfit.Model):  # type: ignore[misc]
    """The readings at times `t` in seconds, with shape (times,) or (times, receivers)."""

    def __init__(self, experiment: Experiment, prefix: str) -> None:
        self.experiment, free = experiment, experiment.fit.free
        transport = with_role(experiment.parameter_names(), Role.DIFFUSION, Role.SPEED)
        self._names = {identifier(name): name for name in dict.fromkeys([*transport, *free])}
        # Differences of the model are taken across changes of its plan, so it is solved finely.
        self._solver = Model(max(experiment.solver.tolerance / 10, 1e-7), free)

        def channel(t: ArrayLike, **values: float) -> Array:
            return self._readings(t, {name: values[key] for key, name in self._names.items()})

        named = inspect.Parameter.POSITIONAL_OR_KEYWORD
        arguments = [inspect.Parameter(name, named) for name in ("t", *self._names)]
        channel.__signature__ = inspect.Signature(arguments)  # type: ignore[attr-defined]
        super().__init__(channel, independent_vars=["t"], prefix=prefix, nan_policy="omit")
        for key, name in self._names.items():
            stated = {} if experiment.get(name) is None else {"value": experiment[name]}
            self.set_param_hint(key, vary=name in free, **stated)

    def _readings(self, t: ArrayLike, values: Mapping[str, float]) -> Array:
        # An unbounded search may step to values that mean nothing; it is shown the nearest that do.
        usable = {name: np.clip(value, *kind_for(name).defined) for name, value in values.items()}
        times, where = np.unique(in_unit(t, "s"), return_inverse=True)
        with single_threaded():
            solved = self._solver.solve(
                self.experiment.with_values(usable), checked_times(times, "t")
            )
        readings = solved.readings[where]
        return np.asarray(readings if readings.shape[-1] > 1 else readings[..., 0])

    def guess(self, data: ArrayLike, t: ArrayLike, **values: float) -> Any:
        """Parameters in SI units, with bounds, from mcident's own search of the data."""
        times, names = in_unit(t, "s"), [receiver.name for receiver in self.experiment.receivers]
        table, order = np.asarray(data, dtype=float), np.argsort(times, kind="stable")
        if table.size != len(times) * len(names):
            raise InputError(f"data: give one row for each time, and {len(names)} column(s)")
        signals = dict(zip(names, table.reshape(len(times), -1)[order].T, strict=True))
        with single_threaded():
            trial = Trial("1", self.experiment, Recording(times[order], signals))
            search = Search(*prepare_fit([trial]))
            start = search.run()[0]
        params = self.make_params()
        for variable, x in zip(search.variables, start, strict=True):
            low, high = variable.limits
            inside = min(1e-3, (high - low) / 10)  # lmfit never leaves a bound that it starts on
            x = min(max(x, low + inside), high - inside)
            if not isinstance(variable.transform, Linear):
                low, high = max(low, x - _BELOW), min(high, x + _ABOVE)
            elif math.isfinite(low):
                high = min(high, x + 10 * _ABOVE)
            low, high = (variable.value(end) if math.isfinite(end) else end for end in (low, high))
            if high - low < _CLOSEST_BOUNDS:
                low, high = ANY
            params[self.prefix + identifier(variable.name)].set(
                variable.value(x), min=low, max=high
            )
        return lmfit.models.update_param_vals(params, self.prefix, **values)

    def fit(
        self, data: Any, params: Any = None, weights: Any = None, *args: Any, **kws: Any
    ) -> Any:
        """lmfit's fit, weighted by the experiment's noise unless `weights` are given.

        A local search cannot find a pulse that its start misses. So if the guess fits far better
        than where it ends, it is run again from there.
        """
        noise, guessed = self.experiment.noise, self.guess(data, kws.get("t", ()))
        params = guessed if params is None else params
        if noise.law.correlated:
            warnings.warn(
                "lmfit takes samples as independent, so under particle noise its error bars are "
                "several times too small; mcident.fit has the true ones",
                stacklevel=2,
            )
        elif weights is None and (noise.sigma or noise.law.counts):
            mean = self.eval(guessed, t=kws["t"])
            weights = noise.law.variance(mean + FAINT * mean.max(), None, None, noise.sigma) ** -0.5
            kws.setdefault("scale_covar", False)
        result = super().fit(data, params, weights, *args, **kws)
        again = result.init_params.copy()
        for name in guessed.keys() & set(result.var_names):
            again[name].set(guessed[name].value)
        misses = (self.eval(again, t=kws["t"]) - data) * (1 if weights is None else weights)
        if 2 * np.nansum(misses**2) < result.chisqr:
            return super().fit(data, again, weights, *args, **kws)
        return result


def lmfit_model(experiment: Experiment, *, prefix: str = "") -> Any:
    """An `lmfit.Model` of the readings against `t`, with a `guess` that needs no starting values.

    Its parameters are D, v0 and `experiment.fit.free`, in SI units; a dot in a name becomes `_`.
    Those that are free vary, or D and v0 if none is.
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
    free = experiment.fit.model_copy(update={"free": tuple(names)})
    return ChannelModel(experiment.with_tables(fit=free), prefix)
