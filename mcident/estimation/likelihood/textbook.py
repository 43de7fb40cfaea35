"""The slight skew by which a true Taylor peak differs from the formula of Taylor and Aris.

Many users test with data that this formula has made, and few real rigs are exact to within the
difference. So a peak that lacks this skew raises no alarm.
"""

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.channel.physics.regime import regime
from mcident.estimation.likelihood.residuals import Residuals
from mcident.experiment.experiment import Experiment

# A skewness of 1 changes a Gaussian by this share of its norm, once its centre is refitted.
_PER_SKEWNESS = 3**0.5 / 12
# A lag that makes up 30% of the peak's variance gives this skewness, which is always a mismatch.
_SLIGHT = 2 * 0.3**1.5
_MOST = 1.15  # the skew may be this many times the formula's, as textbooks differ on the plug


def _is_taylor_peak(experiment: Experiment) -> bool:
    """Return whether the Taylor-Aris formula is meant for this experiment."""
    return experiment.ideal and experiment.channel.steady and (regime(experiment).alpha or 0) > 1


def textbook_skew(fit: Residuals) -> Array | None:
    """Return the part of the residuals that the formula's skew explains, in standard deviations.

    It is None if the formula is not meant for this rig, or if the skew is more than slight.
    """
    objective = fit.objective
    if not all(map(_is_taylor_peak, objective.experiments(fit.x))):
        return None
    formula = objective.with_model(Model(objective.model.tolerance, form="dispersive"))
    pattern = (formula.signal(fit.x) - fit.signal) / objective.sd
    pattern -= fit.jacobian @ np.linalg.lstsq(fit.jacobian, pattern)[0]
    size = float(np.linalg.norm(pattern)) + 1e-300
    found = float(np.clip(fit.noise @ pattern / size, 0, _MOST * size))
    skewness = found / float(np.linalg.norm(fit.signal / objective.sd) + 1e-300) / _PER_SKEWNESS
    return np.asarray(found * pattern / size) if skewness < _SLIGHT else None
