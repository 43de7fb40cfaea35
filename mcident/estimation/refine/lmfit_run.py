"""The final descents, run by lmfit on named parameters."""

import copy
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcident._types import Array
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.optimiser import descend
from mcident.estimation.prepare.variables import Variable


class Minimum(NamedTuple):
    x: Array
    cost: float
    converged: bool
    report: Any  # an lmfit.MinimizerResult


def identifier(name: str) -> str:
    """A parameter's name as lmfit allows it: `rx.gain` is `rx_gain`."""
    plain = re.sub(r"\W", "_", name.removesuffix("]"), flags=re.ASCII)
    return "_" * plain[0].isdigit() + plain


def _identifiers(variables: Sequence[Variable]) -> list[str]:
    """Names that differ only in what `identifier` drops get their number."""
    names = [identifier(variable.name) for variable in variables]
    return names if len(set(names)) == len(names) else [f"{n}_{i}" for i, n in enumerate(names, 1)]


def minimise(objective: Objective, start: Array) -> Minimum:
    """The nearest minimum. lmfit varies the coordinates, such as `x_D` for the logarithm of D.

    Its method is `descend`, which holds the limits itself: lmfit's own way with them fails there.
    """
    import lmfit

    parameters, jacobians = lmfit.Parameters(), list[tuple[Array, Array]]()
    for name, value in zip(_identifiers(objective.variables), start.tolist(), strict=True):
        parameters.add(f"x_{name}", value)

    def residuals(current: Any) -> Array:
        values, jacobian = objective.linearise(np.array([p.value for p in current.values()]))
        jacobians[:] = [(values, jacobian)]
        return values

    def trust_region(penalty: Callable[[Array], float], x: Array, **_: Any) -> dict[str, Any]:
        def linearise(at: Array) -> tuple[Array, Array]:
            penalty(at)
            return jacobians[0]

        found = descend(objective, x, 150, 0.002, linearise=linearise, relative=1e-9)
        return {"x": found.x, "success": found.converged}

    minimizer = lmfit.Minimizer(residuals, parameters, scale_covar=False, calc_covar=False)
    report = minimizer.scalar_minimize(trust_region)
    report.method, report.call_kws = trust_region.__name__, {}
    return Minimum(report.x, float(report.residual @ report.residual), report.success, report)


def in_si_units(report: Any, variables: Sequence[Variable], covariance: Array) -> Any:
    """lmfit's result, with each parameter tied to its coordinate, and with the error bars."""
    report, names = copy.deepcopy(report), _identifiers(variables)
    report.covar, report.errorbars = covariance, True
    for name, variable, variance in zip(names, variables, np.diag(covariance), strict=True):
        varied = report.params[f"x_{name}"]
        varied.stderr = math.sqrt(variance)
        report.params.add(name, expr=variable.transform.formula(varied.name))
        report.params[name].stderr = varied.stderr * variable.transform.slope(varied.value)
    return report
