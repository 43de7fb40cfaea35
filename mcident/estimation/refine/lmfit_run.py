"""The last descent of a fit, which is lmfit's own `least_squares` with the model's Jacobian."""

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

_ENOUGH = 0.002  # of chi-square: a twentieth of a standard error
_MAX_EVALUATIONS = 30
_REACH = 1.0  # in each coordinate; along a flat one SciPy would try values beyond any solver


def identifier(name: str) -> str:
    """A parameter's name as lmfit allows it: `rx.gain` is `rx_gain`."""
    plain = re.sub(r"\W", "_", name.removesuffix("]"), flags=re.ASCII)
    return f"_{plain}" if plain[0].isdigit() else plain


def _identifiers(variables: Sequence[Variable]) -> list[str]:
    """Names that differ only in what `identifier` drops get their number."""
    names = [identifier(variable.name) for variable in variables]
    return names if len(set(names)) == len(names) else [f"{n}_{i}" for i, n in enumerate(names, 1)]


def minimise(objective: Objective, start: Array) -> tuple[Array, Any]:
    """The nearest minimum, and lmfit's `MinimizerResult`.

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
    share = float(np.clip(_ENOUGH / (cost + 1e-300), 1e-12, 1e-3))
    with np.errstate(all="ignore"):  # of its covariance, which is replaced
        report = minimizer.least_squares(
            Dfun=lambda p: at(p)[1].copy(),
            method="dogbox",
            x_scale="jac",
            ftol=share,
            xtol=1e-6,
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
    """lmfit's result, with each parameter tied to its coordinate, and with the error bars."""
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
