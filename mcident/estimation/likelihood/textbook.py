"""The slight skew by which a true Taylor peak differs from the formula of Taylor and Aris.

It is also all that separates the two roots of D, and less than any real rig is exact to. So a peak
that lacks it is no mismatch.
"""

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.channel.physics.regime import regime
from mcident.estimation.likelihood.residuals import Residuals
from mcident.experiment.experiment import Experiment

# The root sum of squares of a Gaussian's skew, once its centre is refitted: sqrt(3) / 12.
_PER_SKEWNESS = 0.144
# A lag with 30% of the peak's variance has this skewness. So much is a mismatch, whatever its
# cause.
_SLIGHT = 2 * 0.3**1.5
_MOST = 1.15  # times the pattern, as textbooks differ in how they treat the plug


def _is_taylor_peak(experiment: Experiment) -> bool:
    return experiment.ideal and experiment.channel.steady and (regime(experiment).alpha or 0) > 1


def textbook_skew(fit: Residuals) -> Array | None:
    """That part of the residuals, in deviations; None for a peak that the formula is not for."""
    objective = fit.objective
    if not all(map(_is_taylor_peak, objective.experiments(fit.x))):
        return None
    formula = objective.with_model(Model(objective.model.tolerance, form="dispersive"))
    pattern = (formula.signal(fit.x) - fit.signal) / objective.sd
    pattern -= fit.jacobian @ np.linalg.lstsq(fit.jacobian, pattern)[0]
    size = float(np.linalg.norm(pattern)) + 1e-300
    found = float(np.clip(fit.noise @ pattern / size, 0, _MOST * size))
    skewness = found / float(np.linalg.norm(fit.signal / objective.sd)) / _PER_SKEWNESS
    return np.asarray(found * pattern / size) if skewness < _SLIGHT else None
