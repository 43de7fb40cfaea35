"""The two values of D that give one Taylor peak, and the choice between them.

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
_BEYOND_LIMITS = 0.9  # e-folds, by which a root may lie outside its limits and still be tried
_HOPELESS = 0.1  # of the signal, that a root may miss more than the best does before any descent


class OtherRoot(NamedTuple):
    """The values that the variables `indices` have in it. If `tied`, it is no less plausible."""

    indices: list[int]
    x: Array
    tied: bool


class LinkScales(NamedTuple):
    """The mean speed, the tube's radius and the shortest way to a receiver, in SI units."""

    speed: float
    radius: float
    distance: float

    @property
    def mixing_D(self) -> float:
        """The D at which alpha is 1."""
        return self.speed * self.radius**2 / self.distance


def link_scales(experiment: Experiment) -> LinkScales:
    release = experiment.first_release
    routes = [experiment.route(release, receiver) for receiver in experiment.receivers]
    distance, radius = min(filter(None, routes), default=None) or experiment.typical_route(
        experiment.receivers[0]
    )
    speed = experiment["v0"] * experiment.channel.mean_ratio
    return LinkScales(speed, radius, max(distance, radius / 10))


def typical_D(experiment: Experiment) -> float:
    return float(np.exp(np.mean(np.log(experiment.diffusion))))


def alpha_of(experiment: Experiment) -> float:
    return typical_D(experiment) / (link_scales(experiment).mixing_D or 1e-300)


def _mirrored(objective: Objective, x: Array, indices: list[int]) -> Array | None:
    """With these D at their other root, if there is one within the limits."""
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
    """Whether no real rig could tell them apart, or at least not one with this misfit."""
    one = objective.predict(x)
    other = objective.predict(twin)
    for trace in objective.data.traces:
        misses = ndimage.uniform_filter1d((objective.target - one)[trace.span], 5)
        misfit = np.abs(misses).max() - 2 * trace.features.noise
        limit = max(_RESOLVED * trace.features.outline.height, trace.features.noise / 3, misfit)
        if np.abs(one - other)[trace.span].max() > limit:
            return False
    return True


def _fluids_with(D: float) -> list[str]:
    """Those in which this D is usual."""
    return [name for name, fluid in FLUIDS.items() if fluid.usual[0] <= D <= fluid.usual[1]]


def _plausibility(objective: Objective, x: Array, k: int) -> int:
    """Of the D at coordinate k. A hint for it says which fluid is meant, if none is stated."""
    stated = objective.data.experiments[0]
    hinted = _fluids_with(stated.get(objective.variables[k].parameter) or 0.0)
    meant = stated.channel.fluid or (hinted[0] if hinted else "liquid")
    usual = _fluids_with(math.exp(x[k]))
    return 2 if meant in usual else len(usual)


def is_unnatural_root(objective: Objective, x: Array, k: int) -> bool:
    """Whether the D at coordinate k is usual in no fluid, while its other root is.

    A tail from a lag or a wall looks like the skew of the fast root, which then fits far better.
    """
    twin = _mirrored(objective, x, [k])
    if twin is None or _fluids_with(math.exp(x[k])):
        return False
    return bool(_fluids_with(math.exp(twin[k])))


def other_root(basins: Basins, name: str) -> OtherRoot | None:
    """Descend from the other root of this D too. Where physics prefers one, keep to its side."""
    objective = basins.objective
    indices = [k for k, v in enumerate(objective.variables) if v.parameter == name]
    best = basins.best
    start = _mirrored(objective, best.x, indices)
    whole_signal = objective.cost_of(objective.baseline(best.x))
    if start is None or objective.cost(start) > 3 * best.cost + _HOPELESS**2 * whole_signal:
        return None
    twin = basins.settled(start)
    first = indices[0]
    apart = abs(twin.x[first] - best.x[first])
    if apart < 1 or not alike(objective, best.x, twin.x):
        return None

    def rank(x: Array) -> int:
        return _plausibility(objective, x, first)

    # Roots within a factor of ten lie in one valley, which no range of usual values can cut.
    if rank(best.x) == rank(twin.x) or apart < math.log(10):
        return OtherRoot(indices, best.x if twin.cost < best.cost else twin.x, True)
    other, kept = sorted([best.x, twin.x], key=rank)
    for k in indices:
        objective.confine(k, int(other[k] > kept[k]), (kept[k] + other[k]) / 2)
    basins.found = [one for one in basins.found if np.allclose(one.x, objective.clipped(one.x))]
    return OtherRoot(indices, other, False)
