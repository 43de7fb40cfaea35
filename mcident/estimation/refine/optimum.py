"""From data to the best fit and its rivals."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.errors import ComputationError
from mcident.estimation.likelihood.covariance import Spread, spread_at
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.optimiser import descend
from mcident.estimation.prepare.observations import Observations
from mcident.estimation.refine.lmfit_run import Minimum, minimise
from mcident.estimation.refine.screening import growing_traces, spikes_in
from mcident.estimation.search.basins import ROUGH_TOLERANCE, Search
from mcident.estimation.search.labels import fastest_first

_FINEST_TOLERANCE = 1e-5
# The search tries many shapes and times, so noise alone can lower the cost by a good deal.
_DETECTION = 35.0


@dataclass
class Optimum:
    objective: Objective
    x: Array
    cost: float
    spread: Spread
    rivals: list[tuple[Array, float]]
    report: Any  # lmfit's

    @property
    def mismatch(self) -> bool:
        return self.spread.structure.kind == "model-mismatch"

    @property
    def points(self) -> list[Array]:
        return [self.x, *(x for x, _ in self.rivals)]


def _settle(objective: Objective, x: Array) -> Minimum:
    """Minimise, and adopt the noise of the fit, until the two agree."""
    objective.reweigh(x)
    for _ in range(12):
        found = minimise(objective, x)
        x = fastest_first(objective.variables, objective.data.experiments[0], found.x)
        if objective.reweigh(x) < 0.02 and found.converged and np.allclose(x, found.x):
            break
    if not found.converged:
        raise ComputationError("the fit did not converge; free fewer parameters, or set fit.bounds")
    return found._replace(cost=objective.cost(x))


def harmless_error(objective: Objective, x: Array) -> float:
    """The solver's estimate of its error, about ten times the error, that the noise would hide."""
    signal = objective.predict(x) - objective.baseline(objective.experiments(x))
    return 3 / (float(np.linalg.norm(signal / objective.sd)) + 1e-300)


def _coarse_tolerance(
    objective: Objective, x: Array, finest: float, inflation: float = 1.0
) -> float:
    wanted = harmless_error(objective, x) * inflation**0.5
    # Few distinct tolerances let the stages share their tables.
    tolerance = ROUGH_TOLERANCE / 3.0 ** max(
        math.ceil(math.log(ROUGH_TOLERANCE / wanted, 3) - 0.3), 0
    )
    return tolerance if tolerance > 3 * finest else finest


def coarser(objective: Objective, x: Array, inflation: float = 1.0) -> Objective:
    """With a quicker model for ranging widely, where the noise hides the difference."""
    model = objective.model.at(
        _coarse_tolerance(objective, x, objective.model.tolerance, inflation)
    )
    return objective if model is objective.model else objective.with_model(model)


def _sharpen(objective: Objective, x: Array) -> bool:
    """Lower the solver's tolerance if its error could rival the noise."""
    harmless = harmless_error(objective, x)
    if objective.error < harmless or objective.model.tolerance <= _FINEST_TOLERANCE:
        return False
    if objective.error > objective.model.tolerance or objective.data.experiments[0].solver.modes:
        return False
    tolerance = max(min(objective.model.tolerance / 10, harmless / 3), _FINEST_TOLERANCE)
    objective.model = objective.model.at(tolerance)
    return True


def _require_signal(objective: Objective, x: Array, cost: float, spread: Spread) -> None:
    experiments, data = objective.experiments(x), objective.data
    baseline = objective.baseline(experiments)
    for trace in data.traces:
        name = experiments[trace.trial].receivers[trace.receiver].name
        free = [f"{name}.{key}" in experiments[0].fit.free for key in ("offset", "drift")]
        if any(free):
            time = data.time_of(trace)
            trend = np.column_stack(
                [np.ones(len(time)), (time - time.mean() * free[0]) / np.ptp(time)]
            )[:, free]
            baseline[trace.span] += (
                trend @ np.linalg.lstsq(trend, (objective.target - baseline)[trace.span])[0]
            )
    explained = objective.cost_of(baseline) - cost
    white = sum(np.sum((t.features.noise / objective.sd[t.span]) ** 2) for t in data.traces)
    structured = cost - white if spread.structure.kind else 0.0
    # A clear pulse that is fitted is a fit, whatever else the baseline does.
    structured *= (
        min(leader.features.clarity for leader in data.leaders) < 30 or explained < cost / 10
    )
    noise = (
        spread.structure.excess
        if spread.structure.kind == "correlated-noise"
        else spread.structure.variance
    )
    if explained < _DETECTION * noise or explained < structured / 2:
        raise ComputationError(
            "no fit was found that explains the data clearly better than no signal at all; check "
            "the column, the units, the release time, and whether gain and offset should be free"
        )


def refit(objective: Objective, starts: list[Array], known: list[Array]) -> Optimum:
    """The best of the minima near the `known` ones and `starts`, under the noise it implies."""
    first, *others = [*known[:1], *starts, *known[1:]]
    best = _settle(objective, first)
    top, *rivals = sorted([best, *(minimise(objective, x) for x in others)], key=lambda m: m.cost)
    if top is not best:
        best = _settle(objective, top.x)
    spread = spread_at(objective, best.x)
    if spread.structure.excess < 4 or spread.structure.kind == "solver":
        while _sharpen(objective, best.x):
            best = _settle(objective, best.x)
            spread = spread_at(objective, best.x)
            rivals = [minimise(objective, rival.x) for rival in rivals]
    costs = [(rival.x, objective.cost(rival.x)) for rival in rivals]
    return Optimum(objective, best.x, best.cost, spread, costs, best.report)


def _screened(whole: Observations, best: Optimum) -> Optimum:
    """Refit with the noise that the residuals show, and without their spikes, until both hold."""
    dropped = whole.suspect
    for _ in range(3):
        objective = best.objective
        if not objective.growing and (growing := growing_traces(objective, best.x)):
            weighted = objective.on(objective.data)
            weighted.growing = growing
            # Under a mismatch such weights would only let the faint tails decide the fit.
            if not (tried := refit(weighted, [], best.points)).mismatch:
                best, objective = tried, weighted
        spikes = spikes_in(whole, objective, best.x)
        if np.array_equal(spikes, dropped):
            break
        best, dropped = refit(objective.on(whole.without(spikes)), [], best.points), spikes
    return best


def refine(search: Search, starts: list[Array], quick: bool = False) -> Optimum:
    """The search is widened if its first answer leaves structure in the residuals.

    If `quick`, it is not, and the model is only as exact as the noise and the misfit ask for.
    """
    whole, experiment = search.data, search.data.experiments[0]
    model = search.objective.model.at(experiment.solver.tolerance)
    dropped = whole.suspect & (experiment.fit.spikes == "remove")
    objective = Objective(whole.without(dropped), search.variables, model)
    rough = objective.with_model(search.objective.model)
    rough.reweigh(starts[0])
    if quick:
        starts = [descend(rough, x, 25, 0.1, relative=1e-3).x for x in starts]
        rough.reweigh(starts[0])
        # Counts and a stated sigma keep their noise, however large the misfit.
        misfit = max(rough.cost(starts[0]) / len(rough.target), 1.0)
        tolerance = _coarse_tolerance(rough, starts[0], model.tolerance, misfit)
        objective = objective.with_model(model.at(tolerance))
    elif rough.error > ROUGH_TOLERANCE:
        # The search's model was too sharp for it, and the exact one is dear to move far.
        between = objective.with_model(model.at(max(ROUGH_TOLERANCE / 3, model.tolerance)))
        between.reweigh(starts[0])
        starts = [descend(between, x, 25, 0.1, relative=1e-4).x for x in starts]
    best = refit(objective, starts, [])
    best = _screened(replace(whole, suspect=dropped), best)
    if not quick and best.mismatch and (more := search.widen(best.x)):
        best = refit(best.objective, more, best.points)
    _require_signal(best.objective, best.x, best.cost, best.spread)
    return best
