"""From the search's starts to the best fit and its rivals."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.errors import ComputationError
from mcident.estimation.likelihood.covariance import HOPELESS_MISFIT, Finding, Spread, spread_at
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.optimiser import Descent, descend
from mcident.estimation.likelihood.residual_tests import LEVEL
from mcident.estimation.prepare.observations import Observations
from mcident.estimation.refine.lmfit_run import minimise
from mcident.estimation.refine.screening import growing_traces, spikes_in
from mcident.estimation.search.alignment import Candidate
from mcident.estimation.search.basins import are_apart
from mcident.estimation.search.labels import in_stated_order
from mcident.estimation.search.rough import ROUGH_TOLERANCE
from mcident.estimation.search.search import Found

_FINEST_TOLERANCE = 1e-5
# The search tries many shapes and times, so noise alone can lower the cost by this much.
_DETECTION = 35.0
_CLEAR_SIGNAL = 15.0  # deviations of the noise, at which there is a signal whatever the fit says
_SETTLED = 0.02  # the change of the noise's logarithm that moves no estimate
_ROUNDS = 12  # of descending and adopting the noise, at most
_SCREENINGS = 4
_GROWTH_AS_EXCUSE = 0.1  # the p-value at which growing noise is tried before a mismatch is declared


@dataclass(frozen=True)
class Optimum:
    """`report` is lmfit's result of the last descent."""

    objective: Objective
    x: Array
    cost: float
    spread: Spread
    rivals: list[Candidate]
    report: Any

    @property
    def mismatch(self) -> bool:
        return self.spread.structure.mismatch

    @property
    def points(self) -> list[Array]:
        return [self.x, *(rival.x for rival in self.rivals)]


def _minimum(objective: Objective, x: Array) -> Descent:
    """To a twentieth of a standard error. Under a large misfit, errors are large in proportion."""
    return descend(objective, x, 60, 0.002, relative=1e-7)


def _settle(objective: Objective, x: Array) -> Array:
    """Descend, and adopt the noise of the fit, until the two agree."""
    objective.reweigh(x)
    for _ in range(_ROUNDS):
        before = objective.cost(x)
        found = _minimum(objective, x)
        x = in_stated_order(objective.variables, objective.data.experiments[0], found.x)
        # Along a flat valley a descent creeps on, but that changes nothing that is reported.
        resting = found.converged or before - found.cost < 0.1 + 1e-3 * found.cost
        if objective.reweigh(x) < _SETTLED and resting:
            return x
    if not resting:
        raise ComputationError("the fit did not converge; free fewer parameters, or set fit.bounds")
    return x


def _harmless_error(objective: Objective, x: Array) -> float:
    """The solver's estimate of its error, about ten times the error, that the noise would hide."""
    return 3 / (float(np.linalg.norm(objective.signal(x) / objective.sd)) + 1e-300)


def _coarse_tolerance(objective: Objective, x: Array, finest: float, inflation: float) -> float:
    wanted = _harmless_error(objective, x) * inflation**0.5
    # Few distinct tolerances let the stages share their tables.
    thirds = max(math.ceil(math.log(ROUGH_TOLERANCE / wanted, 3) - 0.3), 0)
    tolerance = ROUGH_TOLERANCE / 3.0**thirds
    return tolerance if tolerance > 3 * finest else finest


def coarser(optimum: Optimum) -> Objective:
    """With a quicker model for ranging widely, where the noise hides the difference."""
    objective = optimum.objective
    inflation = optimum.spread.noise_inflation
    tolerance = _coarse_tolerance(objective, optimum.x, objective.model.tolerance, inflation)
    return objective.with_model(objective.model.at(tolerance))


def _finer_tolerance(objective: Objective, x: Array, spread: Spread) -> float | None:
    """If the solver's error could rival the noise, and the solver can do better."""
    tolerance = objective.model.tolerance
    if spread.structure.mismatch and spread.structure.size > tolerance:
        return None  # the solver is not what misses
    harmless = _harmless_error(objective, x)
    fixed = objective.error > tolerance or objective.data.experiments[0].solver.modes
    if fixed or objective.error < harmless or tolerance <= _FINEST_TOLERANCE:
        return None
    return max(min(tolerance / 10, harmless / 3), _FINEST_TOLERANCE)


def _distinct(objective: Objective, minima: list[Candidate]) -> list[Candidate]:
    """The lowest first, without those that have run into a lower one."""
    kept: list[Candidate] = []
    for minimum in sorted(minima, key=lambda minimum: minimum.cost):
        if are_apart(objective.variables, minimum.x, (lower.x for lower in kept)):
            kept.append(minimum)
    return kept


def refit(objective: Objective, starts: list[Array]) -> Optimum:
    """The best of the minima near these starts, under the noise that it implies."""
    x = _settle(objective, starts[0])
    rivals = []
    for start in starts[1:]:
        with suppress(ComputationError):  # it lies beyond the solver
            rivals.append(Candidate(*_minimum(objective, start)[:2]))
    best = Candidate(x, objective.cost(x))
    top, *rivals = _distinct(objective, [best, *rivals])
    if top is not best:
        x = _settle(objective, top.x)
    x, report = minimise(objective, x)
    spread = spread_at(objective, x)
    if tolerance := _finer_tolerance(objective, x, spread):
        finer = objective.with_model(objective.model.at(tolerance))
        return refit(finer, [x, *(rival.x for rival in rivals)])
    rivals = [Candidate(rival.x, objective.cost(rival.x)) for rival in rivals]
    return Optimum(objective, x, objective.cost(x), spread, rivals, report)


def _with_growing_noise(best: Optimum) -> Optimum:
    objective = best.objective
    growing = growing_traces(objective, best.x, _GROWTH_AS_EXCUSE if best.mismatch else LEVEL)
    if growing <= objective.growing:
        return best
    weighted = refit(objective.on(objective.data, growing), best.points)
    # Under a mismatch such weights would only let the faint tails decide the fit.
    return best if weighted.mismatch else weighted


def _screened(whole: Observations, best: Optimum) -> Optimum:
    """Refit with the noise that the residuals show, and without their spikes, until both hold."""
    dropped = whole.suspect
    for _ in range(_SCREENINGS):
        best = _with_growing_noise(best)
        spikes = spikes_in(whole, best.objective, best.x)
        if np.array_equal(spikes, dropped):
            break
        best = refit(best.objective.on(whole.without(spikes)), best.points)
        dropped = spikes
    if dropped.any() and best.spread.structure.size > HOPELESS_MISFIT:
        # Beside such a model, real signal would pass for spikes.
        return refit(best.objective.on(whole), best.points)
    return best


def _without_signal(objective: Objective, x: Array) -> Array:
    """The baseline that fits best by itself."""
    experiments = objective.experiments(x)
    baseline = objective.baseline(x)
    for trace in objective.data.traces:
        receiver = experiments[trace.trial].receivers[trace.receiver]
        free = [receiver.parameter(key) in experiments[0].fit.free for key in ("offset", "drift")]
        time = objective.data.time_of(trace)
        origin = time.mean() if free[0] else 0.0
        trend = np.column_stack([np.ones(len(time)), (time - origin) / np.ptp(time)])[:, free]
        if any(free):
            misses = (objective.target - baseline)[trace.span]
            baseline[trace.span] += trend @ np.linalg.lstsq(trend, misses)[0]
    return baseline


def _require_signal(best: Optimum) -> None:
    """A clear signal that the model cannot follow is a mismatch, and is reported as that."""
    objective = best.objective
    structure = best.spread.structure
    if (
        structure.mismatch
        and max(t.features.clarity for t in objective.data.leaders) > _CLEAR_SIGNAL
    ):
        return
    explained = objective.cost_of(_without_signal(objective, best.x)) - best.cost
    noise = (
        structure.variance if structure.finding is Finding.DECLARED else best.spread.noise_inflation
    )
    if explained < _DETECTION * max(noise, 1.0):
        raise ComputationError(
            "no fit was found that explains the data clearly better than no signal at all; check "
            "the column, the units, the release time, and whether gain and offset should be free"
        )


def _approached(objective: Objective, starts: list[Array]) -> list[Array]:
    objective.reweigh(starts[0])
    return [descend(objective, x, 25, 0.1, relative=1e-3).x for x in starts]


def _misses_by_far(rough: Objective, x: Array) -> bool:
    """Whether the smooth part of the misfit is more than even the rough model's error."""
    misses = rough.target - rough.predict(x)
    return bool(misses[1:] @ misses[:-1] > ROUGH_TOLERANCE**2 * np.sum(rough.signal(x) ** 2))


def _is_beyond_the_solver(best: Optimum) -> bool:
    """Whether it misses by more than a finer model could mend."""
    objective = best.objective
    error = max(objective.model.tolerance, objective.error / 3)
    return best.mismatch and best.spread.structure.size > error


def refine(whole: Observations, found: Found, quick: bool = False) -> Optimum:
    """If `quick`, or far from the data, the model is only as exact as noise and misfit ask for."""
    experiment = whole.experiments[0]
    tolerance = experiment.solver.tolerance
    dropped = whole.suspect & (experiment.fit.spikes == "remove")
    rough = Objective(whole.without(dropped), found.variables, found.model)
    starts = _approached(rough, found.starts)  # the exact model is dear to move far
    rough.reweigh(starts[0])
    best = None
    if quick or _misses_by_far(rough, starts[0]):
        # Counts and a stated sigma keep their noise, however large the misfit.
        misfit = max(rough.cost(starts[0]) / len(rough.target), 1.0)
        coarse = _coarse_tolerance(rough, starts[0], tolerance, misfit)
        best = refit(rough.with_model(found.model.at(coarse)), starts)
        starts = best.points
    if not (best and (quick or _is_beyond_the_solver(best))):
        best = refit(rough.with_model(found.model.at(tolerance)), starts)
    best = _screened(replace(whole, suspect=dropped), best)
    _require_signal(best)
    return best
