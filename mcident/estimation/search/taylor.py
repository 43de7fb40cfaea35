"""Two values of D give the same Taylor peak, and this module chooses between them.

A peak spreads by D + (mean speed R)² / (48 D). Its two roots give curves that differ by less than
the imperfections of any real rig, so it is not for the likelihood to choose.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mcident._types import Array
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.search.basins import Basins
from mcident.experiment.experiment import Experiment
from mcident.experiment.fluids import FLUIDS

# A difference below this share of the peak is what a fitting or a flow cell makes unnoticed.
_RESOLVED = 0.03
_MIXED = 0.02  # below this alpha the slow root is no Taylor peak at all
# A root is still tried if it lies at most this many e-folds outside its limits.
_BEYOND_LIMITS = 0.9
# A root gets no descent if it misses by this share of the signal more than the best fit does.
_HOPELESS = 0.1
# Residuals are averaged over this many samples, so that their largest is misfit and not noise.
_MISFIT_WINDOW = 5
# Before its descent, the other root may also cost this many times as much as the best fit.
_UNDESCENDED = 3
# Roots within this factor lie in one valley, which no range of usual values can cut.
_ONE_VALLEY = 10


class OtherRoot(NamedTuple):
    """This holds the point `x` at which the values of D at `indices` take their other root.

    If `tied` is true, that root is no less plausible than the fitted one.
    """

    indices: list[int]
    x: Array
    tied: bool


class LinkScales(NamedTuple):
    """This holds the mean speed, the radius and the shortest way to a receiver, in SI units."""

    speed: float
    radius: float
    distance: float

    @property
    def mixing_D(self) -> float:
        """Return the D at which alpha, the transit time over the radial diffusion time, is 1."""
        return self.speed * self.radius**2 / self.distance


def link_scales(experiment: Experiment) -> LinkScales:
    """Return the scales of the shortest way from the first release to a receiver."""
    release = experiment.first_release
    routes = [experiment.route(release, receiver) for receiver in experiment.receivers]
    distance, radius = min(filter(None, routes), default=None) or experiment.typical_route(
        experiment.receivers[0]
    )
    speed = experiment["v0"] * experiment.channel.mean_ratio
    return LinkScales(speed, radius, max(distance, radius / 10))


def typical_D(experiment: Experiment) -> float:
    """Return the geometric mean of the species' diffusion coefficients."""
    return float(np.exp(np.mean(np.log(experiment.diffusion))))


def alpha_of(experiment: Experiment) -> float:
    """Return alpha = D L / (mean speed R²), for the shortest way L to a receiver."""
    return typical_D(experiment) / (link_scales(experiment).mixing_D or 1e-300)


def _mirrored(objective: Objective, x: Array, indices: list[int]) -> Array | None:
    """Return x with these D at their other root, or None if there is none within the limits.

    The product of the two roots is (mean speed R)² / 48.
    """
    twin = x.copy()
    experiments = objective.experiments(x)
    for k in indices:
        experiment = experiments[objective.variables[k].trials[0]]
        link = link_scales(experiment)
        if not link.speed or experiment.channel.profile == "plug":
            return None
        # In a network this is only near the other root, and a descent does the rest.
        twin[k] = math.log((link.speed * link.radius) ** 2 / 48) - x[k]
        if math.exp(min(x[k], twin[k])) < _MIXED * link.mixing_D:
            return None
    within = objective.clipped(twin)
    return within if np.allclose(twin, within, 0, _BEYOND_LIMITS) else None


def alike(objective: Objective, x: Array, twin: Array) -> bool:
    """Return whether two points' curves differ by less than a rig's flaws or the present misfit."""
    one = objective.predict(x)
    other = objective.predict(twin)
    for trace in objective.data.traces:
        misses = ndimage.uniform_filter1d((objective.target - one)[trace.span], _MISFIT_WINDOW)
        misfit = np.abs(misses).max() - 2 * trace.features.noise
        limit = max(_RESOLVED * trace.features.outline.height, trace.features.noise / 3, misfit)
        if np.abs(one - other)[trace.span].max() > limit:
            return False
    return True


def _fluids_with(D: float) -> list[str]:
    """Return the names of the fluids in which this D is usual."""
    return [name for name, fluid in FLUIDS.items() if fluid.usual[0] <= D <= fluid.usual[1]]


def _plausibility(objective: Objective, x: Array, k: int) -> int:
    """Return a rank for the D at coordinate k, which is highest if it suits the intended fluid.

    If no fluid is stated, a starting value for D says which is meant. The default is a liquid.
    """
    stated = objective.data.experiments[0]
    hinted = _fluids_with(stated.get(objective.variables[k].parameter) or 0.0)
    meant = stated.channel.fluid or (hinted[0] if hinted else "liquid")
    usual = _fluids_with(math.exp(x[k]))
    return 2 if meant in usual else len(usual)


def is_unnatural_root(objective: Objective, x: Array, k: int) -> bool:
    """Return whether the D at coordinate k is usual in no fluid, while its other root is.

    A tail from a lag or a wall looks like the skew of the fast root, which then fits far better.
    """
    twin = _mirrored(objective, x, [k])
    if twin is None or _fluids_with(math.exp(x[k])):
        return False
    return bool(_fluids_with(math.exp(twin[k])))


def other_root(basins: Basins, name: str) -> OtherRoot | None:
    """Descend from the other root of this D, and return the root that is not preferred.

    If one root is more plausible, the objective is confined to its side. The result is None if
    there is no second root, or if the data tell the two apart.
    """
    objective = basins.objective
    indices = [k for k, v in enumerate(objective.variables) if v.parameter == name]
    best = basins.best
    start = _mirrored(objective, best.x, indices)
    whole_signal = objective.cost_of(objective.baseline(best.x))
    if (
        start is None
        or objective.cost(start) > _UNDESCENDED * best.cost + _HOPELESS**2 * whole_signal
    ):
        return None
    twin = basins.settled(start)
    first = indices[0]
    apart = abs(twin.x[first] - best.x[first])
    if apart < 1 or not alike(objective, best.x, twin.x):
        return None

    def rank(x: Array) -> int:
        return _plausibility(objective, x, first)

    if rank(best.x) == rank(twin.x) or apart < math.log(_ONE_VALLEY):
        return OtherRoot(indices, best.x if twin.cost < best.cost else twin.x, True)
    other, kept = sorted([best.x, twin.x], key=rank)
    for k in indices:
        objective.confine(k, int(other[k] > kept[k]), (kept[k] + other[k]) / 2)
    basins.found = [one for one in basins.found if np.allclose(one.x, objective.clipped(one.x))]
    return OtherRoot(indices, other, False)
