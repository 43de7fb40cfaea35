"""The slight skew by which a true Taylor peak differs from the formula of Taylor and Aris.

It is also all that separates the two roots of D, and less than any real rig is exact to. So it is
no mismatch. But a small dead volume would skew the peak alike, so the error of D allows for one.
"""

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.channel.physics.regime import regime
from mcident.estimation.likelihood.objective import Objective

# The root sum of squares of a Gaussian's skew, once its centre is refitted: sqrt(3) / 12.
_PER_SKEWNESS = 0.144


def textbook_skew(
    objective: Objective, x: Array, residuals: Array, jacobian: Array
) -> tuple[Array, float] | None:
    """That part of the residuals, and the share of the peak's variance in a mixer of its skew."""
    experiments = objective.experiments(x)
    if not all(
        one.ideal and one.channel.steady and (regime(one).alpha or 0) > 1 for one in experiments
    ):
        return None
    exact = objective.predict(x)
    formula = objective.with_model(Model(objective.model.tolerance, form="dispersive")).predict(x)
    pattern = (formula - exact) / objective.sd
    pattern -= jacobian @ np.linalg.lstsq(jacobian, pattern)[0]
    size = float(np.linalg.norm(pattern)) + 1e-300
    found = float(np.clip(residuals @ pattern / size, 0, size + 3))
    signal = float(np.linalg.norm((exact - objective.baseline(experiments)) / objective.sd))
    # A lag with the share v of the variance has the skewness 2 v^1.5.
    return found * pattern / size, (found / signal / _PER_SKEWNESS / 2) ** (2 / 3)
