"""The least-squares fit itself. This is the only module that knows lmfit."""

import warnings
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.estimation.objective import Objective


def minimise(objective: Objective, start: Array) -> tuple[Array, float, bool]:
    """The nearest minimum, its cost, and whether the search converged."""
    import lmfit

    start = np.clip(start, objective.low, objective.high)
    # The first trust region is as large as the starting vector, so the origin is moved to suit.
    origin = start - 0.3 / np.sqrt(len(start))
    parameters = lmfit.Parameters()
    for i, (value, low, high) in enumerate(
        np.array([start, objective.low, objective.high]).T - origin[:, None]
    ):
        parameters.add(f"x{i}", value=value, min=low, max=high)
    last: dict[bytes, tuple[Array, Array]] = {}

    def evaluate(current: Any) -> tuple[Array, Array]:
        x = origin + np.array([parameter.value for parameter in current.values()])
        if x.tobytes() not in last:
            last.clear()
            last[x.tobytes()] = objective.linearise(x)
        return last[x.tobytes()]

    minimizer = lmfit.Minimizer(
        lambda p: evaluate(p)[0].copy(), parameters, scale_covar=False, calc_covar=False
    )
    size = max(float(np.sum(evaluate(parameters)[0] ** 2)), 1.0)
    with warnings.catch_warnings(
        action="ignore", category=RuntimeWarning
    ):  # from its own error bars
        result = minimizer.least_squares(
            jac=lambda p, **_: evaluate(p)[1].copy(),
            ftol=max(min(0.02 / size, 1e-3), 1e-10),
            xtol=1e-7,
            gtol=1e-9,
            max_nfev=150,
        )
    x = np.clip(
        origin + [parameter.value for parameter in result.params.values()],
        objective.low,
        objective.high,
    )
    # The method stays strictly inside the limits, even when the minimum lies on one.
    x = np.where(
        x - objective.low < 1e-5,
        objective.low,
        np.where(objective.high - x < 1e-5, objective.high, x),
    )
    return x, float(np.sum(evaluate(result.params)[0] ** 2)), bool(result.success)
