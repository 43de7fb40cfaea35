"""The last descent of a fit is lmfit's own `least_squares`, with the model's Jacobian."""

import copy
import math
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.prepare.variables import Variable

# A gain in chi-square this small is a step of a twentieth of a standard error.
_ENOUGH = 0.002
_MAX_EVALUATIONS = 30
# No coordinate moves further than this. Along a flat one, SciPy would go beyond any solver.
_REACH = 1.0
# SciPy's tolerance is a share of the cost, and rounding errors swamp one below this.
_FINEST_FTOL = 1e-12
# A nearly exact fit would otherwise stop at once, so the share is at most this.
_COARSEST_FTOL = 1e-3
# A relative step this small changes no digit that is reported.
_XTOL = 1e-6


def identifier(name: str) -> str:
    """Return a parameter's name in a form that lmfit allows, so `rx.gain` becomes `rx_gain`."""
    plain = re.sub(r"\W", "_", name.removesuffix("]"), flags=re.ASCII)
    return f"_{plain}" if plain[0].isdigit() else plain


def _identifiers(variables: Sequence[Variable]) -> list[str]:
    """Return a distinct lmfit name for each variable, numbering them all if any would collide."""
    names = [identifier(variable.name) for variable in variables]
    return names if len(set(names)) == len(names) else [f"{n}_{i}" for i, n in enumerate(names, 1)]


def minimise(objective: Objective, start: Array) -> tuple[Array, Any]:
    """Return the nearest minimum, and lmfit's `MinimizerResult`.

    lmfit varies the coordinates, such as `x_D` for the logarithm of D. SciPy's "dogbox" is the one
    method there that rests exactly on a limit.
    """
    import lmfit

    parameters = lmfit.Parameters()
    rows = zip(_identifiers(objective.variables), start, objective.low, objective.high, strict=True)
    for name, value, low, high in rows:
        near = max(low, value - _REACH), min(high, value + _REACH)
        parameters.add(f"x_{name}", float(value), min=near[0], max=near[1])

    @lru_cache(maxsize=2)
    def linearised(*x: float) -> tuple[Array, Array]:
        return objective.linearise(np.array(x))

    def at(current: Any) -> tuple[Array, Array]:
        return linearised(*(parameter.value for parameter in current.values()))

    cost = float(np.sum(at(parameters)[0] ** 2))
    minimizer = lmfit.Minimizer(lambda p: at(p)[0], parameters, scale_covar=False, calc_covar=False)
    share = float(np.clip(_ENOUGH / (cost + 1e-300), _FINEST_FTOL, _COARSEST_FTOL))
    with np.errstate(all="ignore"):  # of its covariance, which is replaced
        report = minimizer.least_squares(
            Dfun=lambda p: at(p)[1].copy(),
            method="dogbox",
            x_scale="jac",
            ftol=share,
            xtol=_XTOL,
            max_nfev=_MAX_EVALUATIONS,
        )
    report.call_kws = {"method": "dogbox"}  # without the functions, which cannot be pickled
    for varied, low, high in zip(
        report.params.values(), objective.low, objective.high, strict=True
    ):
        varied.min, varied.max = low, high
    x = np.array([parameter.value for parameter in report.params.values()])
    return (x if np.sum(linearised(*x.tolist())[0] ** 2) <= cost else start), report


def in_si_units(report: Any, variables: Sequence[Variable], covariance: Array) -> Any:
    """Return a copy of lmfit's result that also holds each value and its error in SI units.

    `covariance` is that of the coordinates, and the delta method carries it over to the values.
    """
    report = copy.deepcopy(report)
    names = _identifiers(variables)
    report.covar = covariance
    report.errorbars = True
    for name, variable, variance in zip(names, variables, np.diag(covariance), strict=True):
        varied = report.params[f"x_{name}"]
        varied.stderr = math.sqrt(variance)
        report.params.add(name, expr=variable.transform.formula(varied.name))
        report.params[name].stderr = varied.stderr * variable.transform.slope(varied.value)
    return report
