"""The search's starting points are refined to the best fit and its rival minima.

The method is iteratively reweighted least squares: descents alternate with estimates of the noise.
"""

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
# Above this signal-to-noise ratio there is a signal, whatever the fit says.
_CLEAR_SIGNAL = 15.0
# A change this small in the logarithm of the noise moves no estimate.
_SETTLED = 0.02
# Descents and estimates of the noise alternate at most this many times.
_ROUNDS = 12
_SCREENINGS = 4
_GROWTH_AS_EXCUSE = 0.1  # the p-value at which growing noise is tried before a mismatch is declared
# A descent stops after this many steps, and the next round goes on from there.
_MAX_STEPS = 60
# A gain in chi-square this small is a step of a twentieth of a standard error.
_CONVERGED = 0.002
# This share of the cost is added to that gain, for fits with a large misfit.
_CONVERGED_SHARE = 1e-7
# The rough model only has to come near the minimum, so it gets this many steps.
_APPROACH_STEPS = 25
# A gain in chi-square below this moves an estimate by under a third of its standard error.
_NEGLIGIBLE = 0.1
# A gain below this share of the cost is negligible too.
_NEGLIGIBLE_SHARE = 1e-3
# The solver's estimate of its error may reach this many deviations of the noise, summed in
# quadrature over the samples. The true error is about a tenth of that estimate.
_HIDDEN_ERROR = 3
# A tolerance may exceed the wanted one by this share of a step, which saves a finer table.
_RUNG_SLACK = 0.3


@dataclass(frozen=True)
class Optimum:
    """An optimum holds the best point `x`, its cost, its covariance and the rival minima.

    `report` is lmfit's result of the last descent.
    """

    objective: Objective
    x: Array
    cost: float
    spread: Spread
    rivals: list[Candidate]
    report: Any

    @property
    def mismatch(self) -> bool:
        """Return whether the residuals show that the model does not fit."""
        return self.spread.structure.mismatch

    @property
    def points(self) -> list[Array]:
        """Return the best point, followed by its rivals."""
        return [self.x, *(rival.x for rival in self.rivals)]


def _minimum(objective: Objective, x: Array) -> Descent:
    """Return the local minimum below x, to within a twentieth of a standard error.

    Under a large misfit the standard errors are larger, and so the tolerance grows with the cost.
    """
    return descend(objective, x, _MAX_STEPS, _CONVERGED, relative=_CONVERGED_SHARE)


def _settle(objective: Objective, x: Array) -> Array:
    """Return the minimum after alternating descents and noise estimates until they agree."""
    objective.reweigh(x)
    for _ in range(_ROUNDS):
        before = objective.cost(x)
        found = _minimum(objective, x)
        x = in_stated_order(objective.variables, objective.data.experiments[0], found.x)
        # Along a flat valley a descent creeps on, but that changes nothing that is reported.
        resting = (
            found.converged or before - found.cost < _NEGLIGIBLE + _NEGLIGIBLE_SHARE * found.cost
        )
        if objective.reweigh(x) < _SETTLED and resting:
            return x
    if not resting:
        raise ComputationError("the fit did not converge; free fewer parameters, or set fit.bounds")
    return x


def _harmless_error(objective: Objective, x: Array) -> float:
    """Return the largest solver tolerance whose error the noise would hide."""
    return _HIDDEN_ERROR / (float(np.linalg.norm(objective.signal(x) / objective.sd)) + 1e-300)


def _coarse_tolerance(objective: Objective, x: Array, finest: float, inflation: float) -> float:
    """Return the coarsest tolerance that noise with `inflation` times the variance would hide."""
    wanted = _harmless_error(objective, x) * inflation**0.5
    # Few distinct tolerances let the stages share their tables.
    thirds = max(math.ceil(math.log(ROUGH_TOLERANCE / wanted, 3) - _RUNG_SLACK), 0)
    tolerance = ROUGH_TOLERANCE / 3.0**thirds
    return tolerance if tolerance > 3 * finest else finest


def coarser(optimum: Optimum) -> Objective:
    """Return the objective with the quickest model whose error the noise still hides."""
    objective = optimum.objective
    inflation = optimum.spread.noise_inflation
    tolerance = _coarse_tolerance(objective, optimum.x, objective.model.tolerance, inflation)
    return objective.with_model(objective.model.at(tolerance))


def _finer_tolerance(objective: Objective, x: Array, spread: Spread) -> float | None:
    """Return a finer tolerance if the solver's error rivals the noise and can be cut, or None."""
    tolerance = objective.model.tolerance
    if spread.structure.mismatch and spread.structure.size > tolerance:
        return None  # the solver is not what misses
    harmless = _harmless_error(objective, x)
    fixed = objective.error > tolerance or objective.data.experiments[0].solver.modes
    if fixed or objective.error < harmless or tolerance <= _FINEST_TOLERANCE:
        return None
    return max(min(tolerance / 10, harmless / 3), _FINEST_TOLERANCE)


def _distinct(objective: Objective, minima: list[Candidate]) -> list[Candidate]:
    """Return the minima in order of cost, without those that coincide with a lower one."""
    kept: list[Candidate] = []
    for minimum in sorted(minima, key=lambda minimum: minimum.cost):
        if are_apart(objective.variables, minimum.x, (lower.x for lower in kept)):
            kept.append(minimum)
    return kept


def refit(objective: Objective, starts: list[Array]) -> Optimum:
    """Return the best of the minima near these starts, under the noise that its residuals imply."""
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
    """Return a refit with heteroscedastic noise if the residuals call for it, or else `best`."""
    objective = best.objective
    growing = growing_traces(objective, best.x, _GROWTH_AS_EXCUSE if best.mismatch else LEVEL)
    if growing <= objective.growing:
        return best
    weighted = refit(objective.on(objective.data, growing), best.points)
    # Under a mismatch such weights would only let the faint tails decide the fit.
    return best if weighted.mismatch else weighted


def _screened(whole: Observations, best: Optimum) -> Optimum:
    """Return the fit after reweighting it and removing spikes, until the spikes stay the same."""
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
    """Return the prediction of the null model, which fits only the free offsets and drifts."""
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
    """Raise an error unless a likelihood-ratio test prefers the fit to a bare baseline.

    A clear signal that the model cannot follow passes, since it is reported as a mismatch.
    """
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
    """Return each start after a loose descent on the rough model."""
    objective.reweigh(starts[0])
    return [
        descend(objective, x, _APPROACH_STEPS, _NEGLIGIBLE, relative=_NEGLIGIBLE_SHARE).x
        for x in starts
    ]


def _misses_by_far(rough: Objective, x: Array) -> bool:
    """Return whether the smooth part of the misfit exceeds even the rough model's error.

    The residuals' autocovariance at lag 1 measures that part, since white noise adds nothing to it.
    """
    misses = rough.target - rough.predict(x)
    return bool(misses[1:] @ misses[:-1] > ROUGH_TOLERANCE**2 * np.sum(rough.signal(x) ** 2))


def _is_beyond_the_solver(best: Optimum) -> bool:
    """Return whether the fit misses by more than a finer model could mend."""
    objective = best.objective
    error = max(objective.model.tolerance, objective.error / 3)
    return best.mismatch and best.spread.structure.size > error


def refine(whole: Observations, found: Found, quick: bool = False) -> Optimum:
    """Return the best fit to the observations, starting from what the search has found.

    If `quick` is true, or the model is far from the data, the model is solved only as exactly as
    the noise and the misfit require. A `ComputationError` is raised if the fit does not converge,
    or is no better than a bare baseline.
    """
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
