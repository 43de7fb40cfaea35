"""A species with a negative fraction makes a dip in the peak, and needs its own starts.

Such a species is nearly always a salt, which diffuses several times as fast as the sample. A
descent finds the dip only from about the right width, so several ratios of D are tried.
"""

from mcident._types import Array
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.prepare.variables import moved_to
from mcident.experiment.additions import deficits

# The salt's D is tried at these multiples of the sample's.
_RATIOS = (4.0, 12.0, 36.0)
# The dip's depth as a share of the peak. A Taylor peak's height goes as the square root of D.
_DEPTH = 0.2


def dip_starts(objective: Objective, x: Array) -> list[Array]:
    """Return points like x with dips of several widths. There are none without such a species."""
    stated = objective.data.experiments[0]
    sought = {variable.parameter for variable in objective.variables if variable.sought}
    lacking = deficits(stated.species, stated.fit.bounds)
    fitted = objective.experiments(x)[0]
    present = [one.D for one in fitted.species if one.name not in lacking and one.D]
    starts = []
    for name in lacking if present else ():
        for ratio in _RATIOS if f"{name}.D" in sought else ():
            values = {f"{name}.D": ratio * min(present), f"{name}.fraction": -_DEPTH / ratio**0.5}
            starts.append(moved_to(objective.variables, x, values))
    return starts
