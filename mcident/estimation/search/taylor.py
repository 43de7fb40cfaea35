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
from mcident.experiment.experiment import Experiment
from mcident.experiment.fluids import FLUIDS

# A difference below this share of the peak is what a fitting or a flow cell makes unnoticed.
_RESOLVED = 0.03
_MIXED = 0.02  # below this alpha the slow root is no Taylor peak at all


class OtherRoot(NamedTuple):
    """The values that the variables `indices` have in it. If `tied`, it is no less plausible."""

    indices: list[int]
    x: Array
    tied: bool


def link_scales(experiment: Experiment) -> tuple[float, float, float]:
    """The mean speed, the radius, and the distance to the nearest receiver."""
    distance = min(abs((r.z or 0.0) - experiment["release.z"]) for r in experiment.receivers)
    radius = experiment.channel.radius
    return experiment["v0"] * experiment.channel.mean_ratio, radius, max(distance, radius / 10)


def mirrored(objective: Objective, x: Array, indices: list[int]) -> Array | None:
    """With these D at their other root, if that lies within the limits."""
    twin, experiments = x.copy(), objective.experiments(x)
    for k in indices:
        speed, radius, distance = link_scales(experiments[objective.variables[k].trials[0]])
        if not speed:
            return None
        twin[k] = math.log((speed * radius) ** 2 / 48) - x[k]
        if math.exp(min(x[k], twin[k])) * distance / (speed * radius**2) < _MIXED:
            return None
    within = np.clip(twin, objective.low, objective.high)
    return within if np.allclose(twin, within, 0, 0.9) else None


def alike(objective: Objective, x: Array, twin: Array) -> bool:
    """Whether no real rig could tell them apart, or at least not one with this misfit."""
    one, other = objective.predict(x), objective.predict(twin)
    for trace in objective.data.traces:
        misses = ndimage.uniform_filter1d((objective.target - one)[trace.span], 5)
        misfit = np.abs(misses).max() - 2 * trace.features.noise
        limit = max(_RESOLVED * trace.features.outline.height, trace.features.noise / 3, misfit)
        if np.abs(one - other)[trace.span].max() > limit:
            return False
    return True


def plausibility(D: float, fluid: str | None, hint: float | None) -> int:
    """Higher for the likelier root. A hint for D says which fluid is meant, if none is stated."""
    meant = fluid or next(
        (n for n, f in FLUIDS.items() if f.usual[0] <= (hint or 0) <= f.usual[1]), "liquid"
    )
    usual = [name for name, known in FLUIDS.items() if known.usual[0] <= D <= known.usual[1]]
    return 2 if meant in usual else len(usual)
