"""From data to the best fit and its rivals."""

from dataclasses import dataclass

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.errors import ComputationError, InputError
from mcident.estimation.covariance import Spread, assess
from mcident.estimation.minimiser import minimise
from mcident.estimation.objective import Objective
from mcident.estimation.observations import Observations
from mcident.estimation.search import Search
from mcident.estimation.variables import variables_for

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


def settle(objective: Objective, x: Array) -> tuple[Array, float]:
    """Minimise, and adopt the noise of the fit, until the two agree."""
    objective.reweigh(x)
    for _ in range(12):
        x, _, converged = minimise(objective, x)
        if objective.reweigh(x) < 0.02 and converged:
            break
    if not converged:
        raise ComputationError("the fit did not converge; free fewer parameters, or set fit.bounds")
    return x, objective.cost(x)


def _harmless_error(objective: Objective, x: Array) -> float:
    """The solver's estimate of its error, about ten times the error, that the noise would hide."""
    signal = objective.predict(x) - objective.baseline(objective.experiments(x))
    return 3 / (float(np.linalg.norm(signal / objective.sd)) + 1e-300)


def _sharpen(objective: Objective, x: Array) -> bool:
    """Lower the solver's tolerance if its error could rival the noise."""
    harmless = _harmless_error(objective, x)
    if objective.error < harmless or objective.model.tolerance <= _FINEST_TOLERANCE:
        return False
    if objective.error > objective.model.tolerance or objective.data.experiments[0].solver.modes:
        return False
    tolerance = max(min(objective.model.tolerance / 10, harmless / 3), _FINEST_TOLERANCE)
    objective.model = Model(tolerance, objective.data.experiments[0].fit.free)
    return True


def require_variation(data: Observations) -> None:
    for leader in data.leaders:
        if not np.ptp(data.values[leader.span]):
            raise ComputationError(
                "no fit was found, as the readings never change; check the column"
            )


def _require_signal(objective: Objective, x: Array, cost: float, spread: Spread) -> None:
    experiments, data = objective.experiments(x), objective.data
    baseline = objective.baseline(experiments)
    for trace in data.traces:
        name = experiments[trace.trial].receivers[trace.receiver].name
        free = [f"{name}.{key}" in experiments[0].fit.free for key in ("offset", "drift")]
        if any(free):
            time = data.times[trace.trial][trace.rows]
            trend = np.column_stack(
                [np.ones(len(time)), (time - time.mean() * free[0]) / np.ptp(time)]
            )[:, free]
            baseline[trace.span] += (
                trend @ np.linalg.lstsq(trend, (objective.target - baseline)[trace.span])[0]
            )
    explained = objective.cost_of(baseline) - cost
    white = sum(np.sum((t.features.noise / objective.sd[t.span]) ** 2) for t in data.traces)
    structured = cost - white if spread.structure.kind else 0.0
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
    """The best of the minima near `starts` and the `known` ones, under the noise that
    it implies.
    """
    x, cost = settle(objective, known[0] if known else starts[0])
    others = [
        minimise(objective, start)[:2] for start in (starts if known else starts[1:]) + known[1:]
    ]
    ranked = sorted([(x, cost), *others], key=lambda pair: pair[1])
    if ranked[0][0] is not x:
        x, cost = settle(objective, ranked[0][0])
    spread = assess(objective, x)
    if spread.structure.excess < 4 or spread.structure.kind == "solver":
        while _sharpen(objective, x):
            x, cost = settle(objective, x)
            spread = assess(objective, x)
            ranked[1:] = [minimise(objective, other)[:2] for other, _ in ranked[1:]]
    return Optimum(
        objective, x, cost, spread, [(other, objective.cost(other)) for other, _ in ranked[1:]]
    )


def find_optimum(data: Observations) -> Optimum:
    variables, experiment = variables_for(data), data.experiments[0]
    for one in data.experiments:
        for name in one.parameter_names():
            if one.get(name) is None and name not in one.fit.free:
                raise InputError(f"{name} is missing; give its value or add it to fit.free")
        if not len(one.release.slots()):
            raise InputError("release.symbols holds no 1, so nothing is released; correct it")
    require_variation(data)
    search = Search(data, variables)
    starts = search.run()
    objective = Objective(data, variables, Model(experiment.solver.tolerance, experiment.fit.free))
    best = refit(objective, starts, [])
    if best.spread.structure.kind == "model-mismatch" and (more := search.widen(best.x)):
        best = refit(objective, more, [best.x, *(x for x, _ in best.rivals)])
    _require_signal(objective, best.x, best.cost, best.spread)
    return best
