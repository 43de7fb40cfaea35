"""Species that the experiment does not tell apart are named in order of speed."""

from collections.abc import Sequence

import numpy as np

from mcident._types import Array
from mcident.estimation.prepare.variables import Variable, values_at
from mcident.experiment.additions import balancing, shares_of
from mcident.experiment.experiment import Experiment


def fastest_first(variables: Sequence[Variable], experiment: Experiment, x: Array) -> Array:
    """The same mixture, with those species sorted whose D and fraction are both unknown."""
    names, free = [one.name for one in experiment.species], experiment.fit.free
    rest = balancing(experiment.species, free)
    index = {variable.name: k for k, variable in enumerate(variables)}
    alike = [n for n in names if f"{n}.D" in index and (f"{n}.fraction" in index or n == rest)]
    if len(alike) < 2:
        return x
    values = {variable.name: variable.value(at) for variable, at in zip(variables, x, strict=True)}
    mixture = experiment.with_values(values_at(variables, x, 0))
    shares = dict(zip(names, shares_of(mixture.species), strict=True))
    ranked = sorted(alike, key=lambda name: -values[f"{name}.D"])
    moved: dict[str, float] = {}
    for name, source in zip(alike, ranked, strict=True):
        moved |= {f"{name}.D": values[f"{source}.D"], f"{name}.fraction": shares[source]}
    sorted_x = np.array(
        [
            v.transform.coordinate(moved[v.name]) if v.name in moved else at
            for v, at in zip(variables, x, strict=True)
        ]
    )
    # Bounds that differ do tell species apart.
    low, high = np.array([variable.limits for variable in variables]).T
    return sorted_x if np.all((low - 1e-9 <= sorted_x) & (sorted_x <= high + 1e-9)) else x
