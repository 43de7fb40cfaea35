"""The covariance of a fit's estimates, chosen by the tests of its residuals.

Three models of the noise are tried in turn: the declared one, correlated particle counts, and
noise with the baseline's spectrum. The first under which all tests pass is adopted. The covariance
is then the sandwich estimator

    F⁻¹ Cov(Jᵀe) F⁻¹,

where J is the weighted Jacobian, F = JᵀJ is the Fisher information, and e is the noise. If no model
of the noise passes, the rig's model misses something. The covariance of the score Jᵀe is then
enlarged, to allow for the part of the fault that the fit has absorbed into its parameters.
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
HOPELESS_MISFIT = 0.3  # share of the signal, beyond which the model describes something else
_STRONG = 0.2  # share of the peak, above which samples tell the size of a growing noise
_LEAST_FREEDOM_IF_GROWING = 5.0
_LEAST_FREEDOM_IF_MISMATCH = 8.0
_FEWEST_QUIET = 20  # samples, from which the baseline's own smoothness is estimated
_SOLVER_ERROR = 0.2  # share of its tolerance, by which the solver may be off unnoticed
_LEAST_VARIANCE = 1e-3  # share of the variance that the Fisher information gives
# A short baseline tells little of slow noise. That should widen the error bars, but not excuse a
# misfit, least of all if the baseline looks white. So the tests assume these degrees of freedom.
_FREEDOM_IF_COLOURED = 10.0
_FREEDOM_IF_WHITE = 60.0


class Finding(Enum):
    """What a fit's residuals are found to be."""

    DECLARED = "noise as declared"
    SOLVER = "the solver's own error"
    PARTICLES = "counts of particles that stay in view"
    CORRELATED = "noise like that of the baseline"
    MISMATCH = "a fault of the model"


@dataclass(frozen=True)
class Structure:
    """The verdict on a fit's residuals.

    Attributes
    ----------
    finding : Finding
        What they are.
    outcomes : tuple of Outcome
        The tests under the adopted model of the noise. For a mismatch, under the declared one.
    score : ndarray, shape (variables, variables)
        The covariance of the score.
    variance : float
        The factor by which the variance of single samples exceeds the stated one.
    freedom : float
        The degrees of freedom on which the error bars rest.
    size : float
        The root mean square of a mismatch, as a share of that of the signal.
    rough : bool
        Whether the covariance comes from too few simulated particles to be exact.
    skewed : bool
        Whether the tests pass only if the pulse has the skew of the Taylor-Aris formula.
    drifting : tuple of str
        The `drift` parameters of the receivers whose baseline slopes.
    """

    finding: Finding
    outcomes: tuple[Outcome, ...]
    score: Array
    variance: float = 1.0
    freedom: float = math.inf
    size: float = 0.0
    rough: bool = False
    skewed: bool = False
    drifting: tuple[str, ...] = ()

    @property
    def mismatch(self) -> bool:
        """Whether the residuals show a fault of the model."""
        return self.finding is Finding.MISMATCH

    @property
    def passed(self) -> bool:
        """Whether all tests pass but that of the scatter, which only scales the error bars."""
        return all(outcome.passed or outcome.name == "scatter" for outcome in self.outcomes)


@dataclass(frozen=True)
class Spread:
    """The uncertainty of a fit, in the coordinates of its objective.

    Attributes
    ----------
    covariance : ndarray, shape (variables, variables)
        The covariance of the estimates, with the uncertainty of the values that have a ±.
    curvature_inverse : ndarray, shape (variables, variables)
        The inverse of the Fisher information.
    structure : Structure
        The verdict on the residuals.
    stated : ndarray, shape (variables, values with a ±)
        The shift of the estimates for one standard deviation of each such value.
    noise_inflation : float
        The least factor by which the noise's correlation, or a mismatch, enlarges any variance.
    """

    covariance: Array
    curvature_inverse: Array
    structure: Structure
    stated: Array
    noise_inflation: float

    @property
    def inflation(self) -> Array:
        """The ratio of each variance to the one that the Fisher information gives."""
        return np.asarray(np.diag(self.covariance) / np.diag(self.curvature_inverse))

    def largest_inflation(self, coordinates: list[int]) -> float:
        """Return the largest such ratio in any direction among these coordinates."""
        block = np.ix_(coordinates, coordinates)
        ratio = np.linalg.solve(self.curvature_inverse[block], self.covariance[block])
        return float(np.linalg.eigvals(ratio).real.max())

    def quantile(self, normal: float) -> float:
        """Return the quantile of Student's t that has the same probability as this normal one."""
        return float(special.stdtrit(min(self.structure.freedom, 1e6), special.ndtr(normal)))


def _noise_freedom(fit: Residuals, variance: float) -> float:
    """Return the degrees of freedom with which the size of the noise is known."""
    objective = fit.objective
    if objective.growing:  # second differences share samples, so each is half a value
        strong = sum(fit.loud(trace, _STRONG).sum() for trace in objective.data.traces)
        return max(float(strong) / 2, _LEAST_FREEDOM_IF_GROWING)
    if variance == 1 and all(likelihood.stated for likelihood in objective.likelihoods):
        return math.inf
    fresh = len(fit.noise) - sum(likelihood.repeated for likelihood in objective.likelihoods)
    return max(fresh - len(fit.x), 1)


def _as_declared(fit: Residuals) -> Structure:
    """Test the residuals under the noise that the experiment declares."""
    account = declared(fit)
    size, variance = tests.scatter(fit)
    freedom = _noise_freedom(fit, variance)
    outcomes, score = tests.patterns(fit, account, variance, freedom)
    found = (size, tests.neighbours(fit), *outcomes)
    return Structure(Finding.DECLARED, found, score, variance, freedom, rough=account.rough)


def _under(
    fit: Residuals, finding: Finding, account: Independent, *more: Outcome, least_freedom: float = 0
) -> Structure:
    """Test the residuals under another model of the noise. `more` are its own further tests."""
    outcomes, score = tests.patterns(fit, account, 1.0, max(account.freedom, least_freedom))
    return Structure(finding, (*more, *outcomes), score, 1.0, account.freedom, rough=account.rough)


def _is_solver_error(fit: Residuals) -> bool:
    """Return whether no residual is larger than the solver's own error may be."""
    objective = fit.objective
    error = max(objective.error, objective.data.experiments[0].solver.tolerance * _SOLVER_ERROR)
    misses = np.abs(fit.noise * objective.sd)
    traces = objective.data.traces
    return all(misses[t.span].max() <= error * t.features.outline.height for t in traces)


def _accounts(fit: Residuals, first: Structure) -> Iterator[Structure]:
    """Yield the verdict under each model of the noise that may apply, the declared one first."""
    yield first
    traces = fit.objective.data.traces
    if any(trace.noise.correlated for trace in traces):
        return
    if all(trace.noise.counts for trace in traces) and not tests.roughness(fit).passed:
        with suppress(InputError):  # the particle walk refuses some sensors
            yield _under(fit, Finding.PARTICLES, Walked(fit, all_counts=True))
    if all(tests.has_baseline(fit, trace) for trace in traces):
        quiet = tests.baseline(fit)
        if all(outcome.passed for outcome in quiet):
            coloured = any(tests.is_coloured(fit, trace) for trace in traces)
            least = _FREEDOM_IF_COLOURED if coloured else _FREEDOM_IF_WHITE
            yield _under(fit, Finding.CORRELATED, Stationary(fit), *quiet, least_freedom=least)


def _smooth_misfit(fit: Residuals) -> float:
    """Return the part of chi-square that is smooth, under the signal, and not in the baseline.

    The products of neighbouring residuals sum to that part, as independent noise cancels in them.
    """
    total = 0.0
    count = 0
    for trace in fit.objective.data.traces:
        noise = fit.noise[trace.span]
        loud = fit.loud(trace)
        total += np.sum((noise[1:] * noise[:-1])[loud[1:]])
        count += loud.sum()
        if np.sum(~loud) > _FEWEST_QUIET:
            quiet = noise[~loud] - noise[~loud].mean()
            total -= loud.sum() * np.median(quiet[1:] * quiet[:-1])
    return max(total - 3 * math.sqrt(count), 0.0)


def _mismatch(fit: Residuals, first: Structure) -> Structure:
    """Return the verdict that the model misses, with the score's covariance enlarged for that.

    All of the residuals count as noise, in addition to the declared noise. A visible misfit of
    chi-square V may hide a bias of 4 √V standard errors, which counts as two standard deviations.
    """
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
        freedom=max(first.freedom, _LEAST_FREEDOM_IF_MISMATCH),
        size=math.sqrt(max(smooth, 0.0) / (fit.signal @ fit.signal + 1e-300)),
    )


def _explained(fit: Residuals, first: Structure) -> Structure | None:
    """Return the first verdict under which the residuals are noise, or None if there is none."""
    if not first.passed and _is_solver_error(fit):
        return replace(first, finding=Finding.SOLVER)
    return next((account for account in _accounts(fit, first) if account.passed), None)


def _is_plain(fit: Residuals, found: Structure) -> bool:
    """Return whether this model of the noise is beyond doubt, and not merely more forgiving."""
    if found.finding is Finding.CORRELATED:
        return all(tests.is_coloured(fit, trace) for trace in fit.objective.data.traces)
    return found.finding in (Finding.DECLARED, Finding.SOLVER)


def _accounted(fit: Residuals) -> Structure:
    """Return the verdict on the residuals, which may lack the skew of a true Taylor peak."""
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
    """Test a fit's residuals, and return the verdict on them."""
    found = _accounted(fit)
    if found.finding not in (Finding.CORRELATED, Finding.MISMATCH):
        return found
    if any(trace.noise.correlated for trace in fit.objective.data.traces):
        return replace(found, drifting=tests.drifting(fit, otherwise_white=False))
    levelled = fit.without(fit.straight_lines())
    return replace(found, drifting=tests.drifting(fit, _as_declared(levelled).passed))


def _sandwich(fit: Residuals, score: Array) -> Array:
    """Return the covariance of the estimates for this covariance of the score."""
    return np.asarray(fit.inverse @ (score + fit.vague_prior) @ fit.inverse)


def _stated_shifts(fit: Residuals) -> Array:
    """Return the shift of the estimates for one standard deviation of each value with a ±."""
    count = sum(variable.stated is not None for variable in fit.objective.variables)
    return np.asarray(fit.inverse @ fit.objective.priors[:count].T)


def predicted_covariance(objective: Objective, x: Array) -> Array:
    """Return the covariance of a fit at x whose noise is as declared.

    For independent noise, this is the Cramér-Rao bound.
    """
    fit = Residuals.at(objective, x)
    priors = objective.priors
    return _sandwich(fit, declared(fit).covariance(Columns.of(fit.jacobian)) + priors.T @ priors)


def spread_at(objective: Objective, x: Array) -> Spread:
    """Test the residuals at the minimum x, and return the uncertainty that follows."""
    fit = Residuals.at(objective, x)
    structure = examine(fit)
    covariance = _sandwich(fit, structure.score)
    plain = np.diag(_sandwich(fit, fit.jacobian.T @ fit.jacobian))
    if structure.mismatch or any(one.noise.sigma for one in objective.data.experiments):
        # Neither a misfit nor data smoother than a stated sigma may narrow the plain error bars.
        widening = np.sqrt(np.maximum(plain / np.diag(covariance), 1.0))
        covariance *= np.outer(widening, widening)
    inflation = float(np.min(np.diag(covariance) / plain))
    stated = _stated_shifts(fit)
    covariance += stated @ stated.T
    # A parameter that only the prior on the heights' mean determines would have no variance.
    least = _LEAST_VARIANCE * np.diag(fit.inverse)
    covariance[np.diag_indices(len(x))] = np.maximum(np.diag(covariance), least)
    return Spread(covariance, fit.inverse, structure, stated, inflation)
