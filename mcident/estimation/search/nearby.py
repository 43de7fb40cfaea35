"""A short search begins at an earlier fit, for an experiment that has gained parameters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mcident._types import Array
from mcident.errors import ComputationError
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.residuals import Residuals
from mcident.estimation.prepare.observations import Observations
from mcident.estimation.prepare.variables import Variable, having, moved_to, values_at
from mcident.estimation.search.basins import Basins
from mcident.estimation.search.dips import dip_starts
from mcident.estimation.search.guess import first_guess
from mcident.estimation.search.pulsation import pulsation_starts
from mcident.estimation.search.search import Found
from mcident.estimation.search.sweeps import Sweeps
from mcident.estimation.search.taylor import other_root
from mcident.experiment.parameters import Role, kind_for, with_role


def continued(
    data: Observations, variables: Sequence[Variable], earlier: Objective, fitted: Array
) -> tuple[Array, Array]:
    """Return the point that continues an earlier fit, and a mask of the variables that are new.

    New variables take their usual starting values. Species that replace a single D keep their
    ratio, and are centred on the fitted D.
    """
    experiments = earlier.experiments(fitted)
    known = {variable.parameter for variable in earlier.variables}
    new = np.array([variable.parameter not in known for variable in variables])
    x = first_guess(data, variables)[0]
    for k, variable in enumerate(variables):
        same = [j for j, other in enumerate(earlier.variables) if other.name == variable.name]
        if same:
            x[k] = variable.coordinate(earlier.variables[same[0]].value(fitted[same[0]]))
        elif not new[k]:  # it was shared, and now differs between the recordings
            x[k] = variable.coordinate(experiments[variable.trials[0]][variable.parameter])
    species = new & having(variables, Role.DIFFUSION)
    if species.any() and not experiments[0].species:
        # Their limits may have drawn the first guesses together.
        for k in np.flatnonzero(species).tolist():
            name = variables[k].parameter
            x[k] = np.log(kind_for(name).start(data.scales(name, 0)))
        mixture = data.experiments[0].with_values(values_at(variables, x, 0))
        x[species] += np.log(experiments[0].mean_D / mixture.mean_D)
    low, high = np.array([variable.limits for variable in variables]).T
    return np.clip(x, low, high), new


def search_nearby(objective: Objective, earlier: Objective, fitted: Array) -> Found:
    """Descend from an earlier fit, once for each basin that the new parameters may lie in."""
    variables = objective.variables
    x, new = continued(objective.data, variables, earlier, fitted)
    starts = dip_starts(objective, x) or [
        moved_to(variables, x, {name: value})
        for name in dict.fromkeys(variables[k].parameter for k in np.flatnonzero(new))
        for value in kind_for(name).basins(objective.data.scales(name, 0))
    ]
    if pulsates := (new & having(variables, Role.PULSATION)).any():
        starts += pulsation_starts(objective, x)
    sweeps = Sweeps(objective)
    sweeps.limit(x)
    basins = Basins(objective)
    for start, cost in sorted(map(sweeps.attempt, starts or [x]), key=lambda trial: trial.cost):
        if np.isfinite(cost):
            basins.descend(start)
    if not basins.found:
        raise ComputationError("the solver can follow no shape near the earlier fit")
    # In unsteady flow one solve at the other root of D can take as long as a whole fit at this one.
    steady = all(experiment.channel.steady for experiment in objective.data.experiments)
    names = with_role(sorted(sweeps.sought), Role.DIFFUSION) if steady else []
    roots = [other_root(basins, name) for name in names]
    # The rough noise is too coarse to reject the other periods, and each is slow to refine.
    contenders = basins.contenders()[: 1 if pulsates else None]
    return Found(contenders, variables, list(filter(None, roots)), objective.model)


def predicted_gain(objective: Objective, earlier: Objective, fitted: Array) -> float:
    """Return the fall in chi-square that the new parameters promise to first order.

    This is Rao's score test: the earlier residuals are regressed on the model's derivatives. Those
    by the new parameters are taken at their starting values, since many vanish where the parameter
    has no effect. The change that the starting values make is one more regressor.
    """
    x = continued(objective.data, objective.variables, earlier, fitted)[0]
    known = {variable.name for variable in earlier.variables}
    new = np.array([variable.name not in known for variable in objective.variables])
    same_samples = objective.on(replace(earlier.data, experiments=objective.data.experiments))
    before = earlier.with_model(objective.model).predict(fitted)
    fit = Residuals.at(earlier, fitted)
    gains = []
    for start in dip_starts(objective, x) or [x]:
        after, slopes = same_samples.slopes(start, new)
        added = np.column_stack([slopes[:, new], after - before]) / earlier.sd[:, None]
        gains.append(float(np.sum((fit.noise - fit.without(added).noise) ** 2)))
    return max(gains)
