"""The minimiser of searches and profiles: bounded Levenberg-Marquardt steps in a trust region.

Those stages make hundreds of descents of two or three steps each, which must land exactly on the
limits. SciPy's minimisers are slower at that; `benchmarks/libraries.py` compares them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.errors import ComputationError
from mcident.estimation.likelihood.objective import Objective

# The dampings that are tried, as multiples of a lower bound on the one that is needed.
_DAMPINGS = np.concatenate([[0.0], np.logspace(-2, 4, 49)])
# The trust region's radius. A step of 1 is a large change in any coordinate.
_FIRST_RADIUS = 0.7
_MAX_RADIUS = 1.5


def _bounded_step(
    hessian: Array, gradient: Array, radius: float, low: Array, high: Array, active: Array
) -> Array:
    """Return the least damped step within the trust region's `radius` and the limits.

    The step is -(H + λ I)⁻¹ g. A coordinate that runs into a limit is held there, and the step of
    the others is solved again.
    """
    step = np.zeros(len(gradient))
    free = active.copy()
    while free.any():
        curvature, axes = np.linalg.eigh(hessian[np.ix_(free, free)])
        pull = axes.T @ (gradient + hessian @ np.where(free, 0.0, step))[free]
        curvature = np.maximum(curvature, 1e-14 * curvature[-1] + 1e-12)
        least = max(np.max(np.abs(pull) / radius - curvature), 0.01 * curvature[0])
        trials = -pull / (curvature + least * _DAMPINGS[:, None])
        short = np.einsum("ij,ij->i", trials, trials) <= radius**2
        step[free] = axes @ trials[short.argmax() if short.any() else -1]
        beyond = free & ((step < low) | (step > high))
        step = np.clip(step, low, high)
        if not beyond.any():
            break
        free &= ~beyond
    return step


class Descent(NamedTuple):
    """The point at which a descent ended, its cost, and whether it had converged."""

    x: Array
    cost: float
    converged: bool


def descend(
    objective: Objective,
    x: Array,
    steps: int,
    enough: float,
    active: Array | None = None,
    linearise: Callable[[Array], tuple[Array, Array]] | None = None,
    relative: float = 0.0,
) -> Descent:
    """Minimise a sum of squares from the point x.

    Parameters
    ----------
    objective : Objective
        It gives the limits, and by default the residuals.
    x : ndarray, shape (variables,)
        The start.
    steps : int
        The most steps to try.
    enough, relative : float
        It has converged once a step promises less than `enough` plus `relative` times the cost.
    active : ndarray of bool, optional
        The variables that may move. By default, all.
    linearise : callable, optional
        Returns other residuals at a point, and their Jacobian.
    """
    moving = np.ones(len(x), bool) if active is None else active
    linearise = linearise or (lambda at: objective.linearise(at, moving))
    x = objective.clipped(x)
    residuals, jacobian = linearise(x)
    cost = float(residuals @ residuals)
    radius = _FIRST_RADIUS
    for _ in range(steps):
        hessian = jacobian.T @ jacobian
        gradient = jacobian.T @ residuals
        step = _bounded_step(
            hessian, gradient, radius, objective.low - x, objective.high - x, moving
        )
        promise = -float(2 * gradient @ step + step @ hessian @ step)
        if promise < enough + relative * cost:
            return Descent(x, cost, True)
        try:
            tried = linearise(x + step)
            gain = cost - float(tried[0] @ tried[0])
        except ComputationError:  # the step leads beyond the solver
            gain = -np.inf
        if gain > 0:
            x = x + step
            cost -= gain
            residuals, jacobian = tried
        if not gain > promise / 4:
            radius = float(np.linalg.norm(step)) / 3
        elif gain > promise * 3 / 4:
            radius = min(2 * radius, _MAX_RADIUS)
    return Descent(x, cost, False)
