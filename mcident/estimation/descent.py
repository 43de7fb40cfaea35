"""A few bounded Gauss-Newton steps, for the hundreds of short descents of searches and profiles.

These stop long before convergence, and setting up lmfit would cost more than their steps.
"""

import numpy as np

from mcident._types import Array
from mcident.estimation.objective import Objective

_DAMPINGS = np.concatenate([[0.0], np.logspace(-2, 4, 49)])


def _bounded_step(
    hessian: Array, gradient: Array, radius: float, low: Array, high: Array, active: Array
) -> Array:
    """The least damped step within `radius`, with those coordinates held that a limit stops."""
    step, free = np.zeros(len(gradient)), active.copy()
    while free.any():
        curvature, axes = np.linalg.eigh(hessian[np.ix_(free, free)])
        pull = axes.T @ (gradient + hessian @ (step * ~free))[free]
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


def descend(
    objective: Objective, x: Array, steps: int, enough: float, active: Array | None = None
) -> tuple[Array, float]:
    """A better point and its cost. It stops once less than `enough` seems left to gain."""
    active = np.ones(len(x), bool) if active is None else active
    x = np.clip(x, objective.low, objective.high)
    residuals, jacobian = objective.linearise(x, active)
    cost, radius = float(residuals @ residuals), 0.7
    for _ in range(steps):
        hessian, gradient = jacobian.T @ jacobian, jacobian.T @ residuals
        step = _bounded_step(
            hessian, gradient, radius, objective.low - x, objective.high - x, active
        )
        promise = -float(2 * gradient @ step + step @ hessian @ step)
        if promise < enough:
            break
        tried = objective.linearise(x + step, active)
        gain = cost - float(tried[0] @ tried[0])
        if gain > 0:
            x, cost, (residuals, jacobian) = x + step, cost - gain, tried
        if not gain > promise / 4:
            radius = float(np.linalg.norm(step)) / 3
        elif gain > promise * 0.75:
            radius = min(2 * radius, 1.5)
    return x, cost
