"""lmfit's fits at SI sizes, at which most of its methods stall and still report success.

`leastsq` scales itself. Every other method, and `conf_interval`, is run on the parameters in units
of their own standard errors, and its answer is checked against that of `leastsq`.
"""

import copy
from typing import Any, NoReturn

import lmfit
import numpy as np

from mcident._types import Array
from mcident.errors import ComputationError, InputError

GLOBAL_METHODS = (
    "brute",
    "differential_evolution",
    "dual_annealing",
    "shgo",
    "ampgo",
    "basinhopping",
)
_NEED_DERIVATIVES = ("newton", "dogleg", "trust-ncg", "trust-exact", "trust-krylov")
_ORIGIN = (
    100.0  # where a scaled parameter starts: simplexes and differences are in proportion to it
)
_NUDGE = 1e-4  # of a value, or of its range if it is 0


class _Rescaled:
    """A fit whose varied parameters are `_ORIGIN` + (value - start) / `scales`."""

    def __init__(self, fit: "ChannelResult", params: Any, bounded: bool) -> None:
        self._fit = fit
        self.params = copy.deepcopy(params)
        self.names = [name for name, p in params.items() if p.vary and not p.expr]
        self._start = np.array([params[name].value for name in self.names])
        self.scales = np.array([self._error_alone(k) for k in range(len(self.names))])
        self.scaled = lmfit.Parameters()
        for name, start, scale in zip(self.names, self._start, self.scales, strict=True):
            ends = np.array([params[name].min, params[name].max] if bounded else [-np.inf, np.inf])
            low, high = _ORIGIN + (ends - start) / scale
            self.scaled.add(name, _ORIGIN, min=low, max=high)

    def _at(self, values: Array) -> Array:
        for name, value in zip(self.names, values.tolist(), strict=True):
            self.params[name].value = value
        self.params.update_constraints()
        return np.asarray(self._fit.userfcn(self.params, *self._fit.userargs, **self._fit.userkws))

    def _error_alone(self, k: int) -> float:
        """The standard error of one parameter while the others are held."""
        parameter = self.params[self.names[k]]
        size = parameter.stderr or _NUDGE * (
            abs(parameter.value) or min(parameter.max - parameter.min, 1.0)
        )
        step = size * np.eye(len(self._start))[k]
        change = np.linalg.norm(self._at(self._start + step) - self._at(self._start - step)) / (
            2 * size
        )
        residuals = self._at(self._start)
        noise = np.sqrt(np.mean(residuals**2)) if self._fit.scale_covar else 1.0
        return float(noise / change) if change and noise else float(size)

    def values(self, scaled: Any) -> Array:
        return np.asarray(
            self._start + (np.array([scaled[n].value for n in self.names]) - _ORIGIN) * self.scales
        )

    def value(self, name: str, scaled: float) -> float:
        k = self.names.index(name)
        return float(self._start[k] + (scaled - _ORIGIN) * self.scales[k])

    def residuals(self, scaled: Any) -> Array:
        return self._at(self.values(scaled))

    def minimizer(self) -> Any:
        fit = self._fit

        def callback(_: Any, *progress: Any) -> Any:
            return fit.iter_cb(self.params, *progress, *fit.userargs, **fit.userkws)

        return lmfit.Minimizer(
            self.residuals,
            self.scaled,
            iter_cb=fit.iter_cb and callback,
            scale_covar=fit.scale_covar,
            reduce_fcn=fit.reduce_fcn,
            calc_covar=fit.calc_covar,
            max_nfev=fit.max_nfev,
            **fit.kws,
        )

    def in_si_units(self, found: Any) -> Any:
        """The result of a scaled fit, changed in place."""
        self.residuals(found.params)
        for name, scale in zip(self.names, self.scales, strict=True):
            own = found.params[name]
            self.params[name].stderr = own.stderr and own.stderr * scale
            self.params[name].correl = own.correl
        found.params = self.params
        found.init_vals = self._start.tolist()
        found.call_kws = {}
        if getattr(found, "covar", None) is not None:
            found.covar = found.covar * np.outer(self.scales, self.scales)
        return found


class ChannelResult(lmfit.model.ModelResult):  # type: ignore[misc]
    """lmfit's result, whose refits and intervals are right at SI sizes too."""

    @staticmethod
    def like(result: Any) -> "ChannelResult":
        same = ChannelResult.__new__(ChannelResult)
        same.__dict__ = dict(vars(result))
        return same

    def _require_minimum(self, found: Any, method: str) -> None:
        """Unless the user's own loss or limit has ended it elsewhere."""
        if self.kws or callable(self.reduce_fcn) or found.aborted or method in GLOBAL_METHODS:
            return
        check = lmfit.minimize(self.userfcn, found.params, args=self.userargs, kws=self.userkws)
        if found.chisqr - check.chisqr > (check.redchi if self.scale_covar else 1.0):
            raise ComputationError(
                f"method '{method}' stopped over a standard error short of the minimum; use "
                "'leastsq' or 'least_squares', which suit sums of squares"
            )

    def minimize(self, method: str = "leastsq", params: Any = None, **kws: Any) -> Any:
        method = method.lower()
        if method.startswith("leasts") or method == "emcee":
            return super().minimize(method, params, **kws)
        if method in _NEED_DERIVATIVES and not {"jac", "Dfun"} & {*self.kws, *kws}:
            raise InputError(
                f"method '{method}' needs derivatives from its caller; use 'least_squares'"
            )
        # Other methods keep to bounds through a sine, which would undo the scaling.
        rescaled = _Rescaled(
            self, params or self.params, method in (*GLOBAL_METHODS, "least_squares")
        )
        found = rescaled.in_si_units(rescaled.minimizer().minimize(method, **kws))
        self._require_minimum(found, method)
        return found

    def conf_interval(self, **kws: Any) -> Any:
        rescaled = _Rescaled(self, self.params, False)
        minimizer = rescaled.minimizer()
        minimizer.kws = {}
        if kws.get("trace"):
            raise InputError(
                "conf_interval: for the profiles themselves, use mcident.fit(profile=True)"
            )
        found = lmfit.conf_interval(minimizer, minimizer.leastsq(), **kws)
        self.ci_out = {
            name: [(chance, rescaled.value(name, at)) for chance, at in levels]
            for name, levels in found.items()
        }
        return self.ci_out

    def _refuse_plot(self) -> NoReturn:
        raise InputError("lmfit plots one curve; plot the columns of best_fit, or use mcident.plot")

    def plot_fit(self, *args: Any, **kws: Any) -> Any:
        return super().plot_fit(*args, **kws) if np.ndim(self.data) == 1 else self._refuse_plot()

    def plot_residuals(self, *args: Any, **kws: Any) -> Any:
        return (
            super().plot_residuals(*args, **kws) if np.ndim(self.data) == 1 else self._refuse_plot()
        )
