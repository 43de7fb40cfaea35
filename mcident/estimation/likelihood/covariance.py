"""How far an estimate scatters. One rule leads from the tests of the residuals to the error bars.

The first account of the noise under which all tests pass is adopted: the declared one, then
particles in place of independent counts, then the spectrum of the baseline. The covariance is a
sandwich: the inverse curvature on either side of the covariance of the score under that account.
If none passes, the model misses something, and the error bars allow for what the fit has taken up
of that fault.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
from scipy import special

from mcident._types import Array
from mcident.errors import InputError
from mcident.estimation.likelihood import residual_tests as tests
from mcident.estimation.likelihood.columns import Columns
from mcident.estimation.likelihood.correlation import Independent, Stationary, Walked, declared
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.residual_tests import Outcome
from mcident.estimation.likelihood.residuals import Residuals
from mcident.estimation.likelihood.textbook import textbook_skew

# A lag, a wall, a mixture or a bend of the sensor changes a peak's width about four times as much
# as its shape, by the Hermite series of a Gaussian. The 95% interval holds that much.
_TAKEN_UP = 4.0
HOPELESS_MISFIT = 0.3  # of the signal: the model then describes something else
_STRONG = 0.2  # of the peak: the samples above it tell the size of a growing noise
_LEAST_FREEDOM = 8.0
# A short baseline tells little of slow noise. That widens error bars, but must excuse no misfit,
# least of all if it looks white. So its spectrum is tested as if it rested on this many values.
_FREEDOM_IF_COLOURED = 10.0
_FREEDOM_IF_WHITE = 60.0


class Finding(Enum):
    """What the residuals are."""

    DECLARED = "noise as declared"
    SOLVER = "the solver's own error"
    PARTICLES = "counts of particles that stay in view"
    CORRELATED = "noise like that of the baseline"
    MISMATCH = "a fault of the model"


@dataclass(frozen=True)
class Structure:
    """`outcomes` are the tests under the adopted account; for a mismatch, under the declared one.

    `variance` is the factor on single samples' stated variance, and `freedom` the number of values
    that the error bars rest on. `size` is a mismatch as a share of the signal.
    """

    finding: Finding
    outcomes: tuple[Outcome, ...]
    score: Array  # its covariance
    variance: float = 1.0
    freedom: float = math.inf
    size: float = 0.0
    rough: bool = False
    skewed: bool = False  # whether the tests pass only without the textbook's skew
    drifting: tuple[str, ...] = ()  # the `drift` parameters of receivers whose baseline slopes

    @property
    def mismatch(self) -> bool:
        return self.finding is Finding.MISMATCH

    @property
    def passed(self) -> bool:
        """A scatter above the stated one only scales the error bars."""
        return all(outcome.passed or outcome.name == "scatter" for outcome in self.outcomes)


@dataclass(frozen=True)
class Spread:
    """In the objective's coordinates. `stated` holds the shifts for one deviation of each ±."""

    covariance: Array
    curvature_inverse: Array
    structure: Structure
    stated: Array
    noise_inflation: float  # the least factor on any variance from the noise alone

    @property
    def inflation(self) -> Array:
        """Each variance over what curvature alone says."""
        return np.asarray(np.diag(self.covariance) / np.diag(self.curvature_inverse))

    def largest_inflation(self, coordinates: list[int]) -> float:
        """The same for the worst direction among these coordinates, such as across a valley."""
        block = np.ix_(coordinates, coordinates)
        ratio = np.linalg.solve(self.curvature_inverse[block], self.covariance[block])
        return float(np.linalg.eigvals(ratio).real.max())

    def quantile(self, normal: float) -> float:
        """Student's counterpart of a normal quantile."""
        return float(special.stdtrit(min(self.structure.freedom, 1e6), special.ndtr(normal)))


def _noise_freedom(fit: Residuals, variance: float) -> float:
    """The number of values from which the size of the noise is known."""
    objective = fit.objective
    if objective.growing:  # by second differences under the signal alone
        strong = sum(fit.loud(trace, _STRONG).sum() for trace in objective.data.traces)
        return max(float(strong) / 2, 5.0)
    if variance == 1 and all(likelihood.stated for likelihood in objective.likelihoods):
        return math.inf
    fresh = len(fit.noise) - sum(likelihood.repeated for likelihood in objective.likelihoods)
    return max(fresh - len(fit.x), 1)


def _as_declared(fit: Residuals) -> Structure:
    account = declared(fit)
    size, variance = tests.scatter(fit)
    freedom = _noise_freedom(fit, variance)
    outcomes, score = tests.patterns(fit, account, variance, freedom)
    found = (size, tests.neighbours(fit), *outcomes)
    return Structure(Finding.DECLARED, found, score, variance, freedom, rough=account.rough)


def _under(
    fit: Residuals, finding: Finding, account: Independent, *more: Outcome, least_freedom: float = 0
) -> Structure:
    outcomes, score = tests.patterns(fit, account, 1.0, max(account.freedom, least_freedom))
    return Structure(finding, (*more, *outcomes), score, 1.0, account.freedom, rough=account.rough)


def _is_solver_error(fit: Residuals) -> bool:
    objective = fit.objective
    error = max(objective.error, objective.data.experiments[0].solver.tolerance / 5)
    misses = np.abs(fit.noise * objective.sd)
    traces = objective.data.traces
    return all(misses[t.span].max() <= error * t.features.outline.height for t in traces)


def _accounts(fit: Residuals, first: Structure) -> Iterator[Structure]:
    """In the order in which they are preferred, beginning with the declared one."""
    yield first
    traces = fit.objective.data.traces
    if any(trace.noise.correlated for trace in traces):
        return
    if all(trace.noise.counts for trace in traces) and not tests.roughness(fit).passed:
        with suppress(InputError):  # the walk knows not every sensor
            yield _under(fit, Finding.PARTICLES, Walked(fit, all_counts=True))
    if all(tests.has_baseline(fit, trace) for trace in traces):
        quiet = tests.baseline(fit)
        if all(outcome.passed for outcome in quiet):
            coloured = any(tests.is_coloured(fit, trace) for trace in traces)
            least = _FREEDOM_IF_COLOURED if coloured else _FREEDOM_IF_WHITE
            yield _under(fit, Finding.CORRELATED, Stationary(fit), *quiet, least_freedom=least)


def _smooth_misfit(fit: Residuals) -> float:
    """The chi-square that is smooth, lies under the signal, and is not in the baseline too."""
    total = 0.0
    count = 0
    for trace in fit.objective.data.traces:
        noise = fit.noise[trace.span]
        loud = fit.loud(trace)
        total += np.sum((noise[1:] * noise[:-1])[loud[1:]])
        count += loud.sum()
        if np.sum(~loud) > 20:
            quiet = noise[~loud] - noise[~loud].mean()
            total -= loud.sum() * np.median(quiet[1:] * quiet[:-1])
    return max(total - 3 * math.sqrt(count), 0.0)


def _mismatch(fit: Residuals, first: Structure) -> Structure:
    """The noise is taken to be all that the residuals hold, and never less than was declared."""
    objective = fit.objective
    misses = fit.noise * objective.sd
    smooth = float(misses[1:] @ misses[:-1])
    excess = {outcome.name: outcome.excess for outcome in first.outcomes}
    if any(trace.noise.correlated for trace in objective.data.traces):
        smooth -= float(np.sum(objective.sd**2))
        noise = first.score
        visible = max(excess.values())
    else:
        noise = first.score + Stationary(fit, whole=True).covariance(Columns.of(fit.jacobian))
        visible = max(_smooth_misfit(fit) / first.variance, excess.get("skew and wings", 0.0))
    return replace(
        first,
        finding=Finding.MISMATCH,
        score=noise + (_TAKEN_UP / 2) ** 2 * visible * first.score,
        freedom=max(first.freedom, _LEAST_FREEDOM),
        size=math.sqrt(max(smooth, 0.0) / (fit.signal @ fit.signal + 1e-300)),
    )


def _explained(fit: Residuals, first: Structure) -> Structure | None:
    if not first.passed and _is_solver_error(fit):
        return replace(first, finding=Finding.SOLVER)
    return next((account for account in _accounts(fit, first) if account.passed), None)


def _is_plain(fit: Residuals, found: Structure) -> bool:
    """Whether this account of the noise is beyond doubt, and not merely one that forgives more."""
    if found.finding is Finding.CORRELATED:
        return all(tests.is_coloured(fit, trace) for trace in fit.objective.data.traces)
    return found.finding in (Finding.DECLARED, Finding.SOLVER)


def _accounted(fit: Residuals) -> Structure:
    first = _as_declared(fit)
    if found := _explained(fit, first):
        return found
    if (skew := textbook_skew(fit)) is not None:
        rest = replace(fit, noise=fit.noise - skew)
        found = _explained(rest, _as_declared(rest))
        if found and _is_plain(rest, found):
            return replace(found, skewed=True)
    return _mismatch(fit, first)


def examine(fit: Residuals) -> Structure:
    """Test a fit's residuals, and return what they are."""
    found = _accounted(fit)
    if found.finding not in (Finding.CORRELATED, Finding.MISMATCH):
        return found
    if any(trace.noise.correlated for trace in fit.objective.data.traces):
        return replace(found, drifting=tests.drifting(fit, otherwise_white=False))
    levelled = fit.without(fit.straight_lines())
    return replace(found, drifting=tests.drifting(fit, _as_declared(levelled).passed))


def _sandwich(fit: Residuals, score: Array) -> Array:
    return np.asarray(fit.inverse @ (score + fit.vague_prior) @ fit.inverse)


def _stated_shifts(fit: Residuals) -> Array:
    count = sum(variable.stated is not None for variable in fit.objective.variables)
    return np.asarray(fit.inverse @ fit.objective.priors[:count].T)


def predicted_covariance(objective: Objective, x: Array) -> Array:
    """That of a fit whose noise is as declared: for independent noise, the Cramér-Rao bound."""
    fit = Residuals.at(objective, x)
    priors = objective.priors
    return _sandwich(fit, declared(fit).covariance(Columns.of(fit.jacobian)) + priors.T @ priors)


def spread_at(objective: Objective, x: Array) -> Spread:
    fit = Residuals.at(objective, x)
    structure = examine(fit)
    covariance = _sandwich(fit, structure.score)
    plain = np.diag(_sandwich(fit, fit.jacobian.T @ fit.jacobian))
    if structure.mismatch or any(one.noise.sigma for one in objective.data.experiments):
        # Neither a misfit, nor data that are smoother than a stated sigma, beat the plain bound.
        widening = np.sqrt(np.maximum(plain / np.diag(covariance), 1.0))
        covariance *= np.outer(widening, widening)
    inflation = float(np.min(np.diag(covariance) / plain))
    stated = _stated_shifts(fit)
    covariance += stated @ stated.T
    least = 1e-3 * np.diag(fit.inverse)  # for what only a held mean of heights determines
    covariance[np.diag_indices(len(x))] = np.maximum(np.diag(covariance), least)
    return Spread(covariance, fit.inverse, structure, stated, inflation)
