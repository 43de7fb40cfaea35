"""The tests of a fit's residuals. Each gives a p-value for their being only noise."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse, special

from mcident._types import Array
from mcident.estimation.likelihood import drift
from mcident.estimation.likelihood.columns import Columns
from mcident.estimation.likelihood.correlation import Independent, Walked
from mcident.estimation.likelihood.objective import ERROR_SHARE
from mcident.estimation.likelihood.overlap import unshared
from mcident.estimation.likelihood.residuals import Residuals
from mcident.estimation.prepare.observations import Trace

# The significance level of each test. With four tests, one good fit in 130 raises a false alarm.
LEVEL = 0.002
_STRETCHES = {"long stretches": 10, "short stretches": 40}
_MANY_TRACES = 20  # beyond this, the short stretches' covariance is too large to be worth it
_VISIBLE = 0.05  # a test uses a pattern only if the fit leaves this share of its variance
_VISIBLE_SHAPE = 1e-3  # the same for a skew or wings, which a fit absorbs almost wholly
_LEAST_PATTERN = 0.01  # a pattern's variance counts as at least this share of white noise's
_WALK_ERROR = 0.1  # share by which a covariance from simulated particles may be too small
_LAGS = 4  # a hum of any period shows in the autocorrelation at one of this many lags
_COLOURED = 10 * LEVEL  # the p-value below which a baseline counts as coloured
_LEAST_VALUES = 12  # stretches of one length, from which their scatter is estimated
_SPARE_SAMPLES = 5  # a test needs this many degrees of freedom more than there are variables
_STRICTER = 4  # the scatter scales the error bars by itself, so its p-value is multiplied by this
_MAD_TO_SD = 1.4826  # the ratio of a normal number's standard deviation to its median size
_MAD_EFFICIENCY = 0.37  # the median size needs 1 / 0.37 times the values that the mean square does


@dataclass(frozen=True)
class Outcome:
    """A test's name and p-value, and by how much its chi-square exceeds that of noise."""

    name: str
    p: float
    excess: float = 0.0

    @property
    def passed(self) -> bool:
        """Whether noise may well have given this outcome."""
        return self.p >= LEVEL


def _normal_noise(fit: Residuals) -> Array:
    """Return the noise of those samples whose noise is nearly normal and independent."""
    normal = np.concatenate([one.normal_samples() for one in fit.objective.likelihoods])
    return np.asarray(fit.noise[normal & unshared(fit.objective.data)])


def scatter(fit: Residuals) -> tuple[Outcome, float]:
    """Test whether single samples scatter as stated, and give the factor on their variance."""
    noise = _normal_noise(fit)
    freedom = len(noise) - len(fit.x)
    if freedom <= len(fit.x) + _SPARE_SAMPLES:
        return Outcome("scatter", 1.0), 1.0
    p = float(special.chdtrc(freedom, noise @ noise))
    outcome = Outcome("scatter", min(_STRICTER * p, 1.0))
    return outcome, 1.0 if outcome.passed else float(noise @ noise) / freedom


def neighbours(fit: Residuals) -> Outcome:
    """Test whether neighbouring samples are independent, by their lag-1 autocorrelation."""
    noise = _normal_noise(fit)
    freedom = len(noise) - len(fit.x)
    if freedom <= len(fit.x) + _SPARE_SAMPLES or not noise.any():
        return Outcome("neighbours", 1.0)
    power = float(noise @ noise)
    if all(one.stated for one in fit.objective.likelihoods):
        power = max(power, freedom)  # a pattern far below the stated noise does no harm
    correlation = noise[1:] @ noise[:-1] / power
    return Outcome("neighbours", float(special.ndtr(-correlation * math.sqrt(len(noise)))))


def roughness(fit: Residuals) -> Outcome:
    """Test whether counts differ from their neighbours by as much as independent counts must."""
    steps = np.diff(_normal_noise(fit))
    # Neighbouring steps share a sample, so each counts as two thirds of a value.
    freedom = len(steps) / 1.5
    p = special.chdtr(freedom, freedom * np.mean(steps**2) / 2) if len(steps) else 1.0
    return Outcome("roughness", float(p))


def _of_unit_length(columns: sparse.csr_array) -> sparse.csr_array:
    """Scale the columns to unit length in place, and return them."""
    lengths = np.sqrt(np.bincount(columns.indices, columns.data**2, columns.shape[1]))
    columns.data /= lengths[columns.indices] + 1e-300
    return columns


def _patterns(fit: Residuals, account: Independent) -> dict[str, sparse.csr_array]:
    """Return the columns of each test of patterns by its name. Each column has unit length."""
    traces = fit.objective.data.traces
    walked = isinstance(account, Walked)
    found = {}
    for name, count in _STRETCHES.items():
        found[name] = sparse.block_diag([fit.stretches(trace, count) for trace in traces])
        if walked or len(traces) > _MANY_TRACES:
            break
    if not walked and len(_normal_noise(fit)) == len(fit.noise):
        found["skew and wings"] = fit.shapes()
    return {name: _of_unit_length(sparse.csr_array(columns)) for name, columns in found.items()}


def _solver_variance(fit: Residuals, columns: sparse.csr_array) -> Array:
    """Return the variance that the solver's error adds to the patterns' sums.

    Where the counts are nearly zero their noise is too, and that error would pass for a misfit.
    """
    objective = fit.objective
    highest = max(trace.features.outline.height for trace in objective.data.traces)
    errors = np.zeros(len(fit.noise))
    for trace, likelihood in objective.traces():
        if likelihood.counts:
            errors[trace.span] = ERROR_SHARE * objective.error * highest / likelihood.sd
    return np.asarray(np.diag((errors @ columns) ** 2))


def _f_test(name: str, total: float, count: int, freedom: float) -> Outcome:
    """Test a sum of `count` squares, whose variance is known with these degrees of freedom."""
    if not count:
        return Outcome(name, 1.0)
    p = special.fdtrc(count, min(freedom, 1e9), total / count)
    return Outcome(name, float(p), max(total - count, 0.0))


def patterns(
    fit: Residuals, account: Independent, variance: float, freedom: float
) -> tuple[list[Outcome], Array]:
    """Test whether the sums over stretches, a skew and wings are as small as noise makes them.

    For the columns P of one test, the fit leaves the sums Pᵀ(I - J F⁻¹ Jᵀ) e of the noise e. They
    are whitened by their covariance, and their squares are summed for an F test.

    Parameters
    ----------
    fit : Residuals
        The residuals to test.
    account : Independent
        The model of the noise's correlation.
    variance, freedom : float
        A factor on the noise's variance, and the degrees of freedom with which it is known.

    Returns
    -------
    outcomes : list of Outcome
        One for each test.
    score : ndarray, shape (variables, variables)
        The covariance of the score. It is computed here, since both need one walk of particles.
    """
    count = len(fit.x)
    found = _patterns(fit, account)
    joint = variance * account.covariance(Columns.of(fit.jacobian, *found.values()))
    outcomes = []
    first = count
    for name, columns in found.items():
        rows = np.r_[:count, first : first + columns.shape[1]]
        first += columns.shape[1]
        # The fit has taken up some of each pattern, and of the noise in it.
        left = np.hstack([-(columns.T @ fit.jacobian) @ fit.inverse, np.eye(columns.shape[1])])
        covariance = left @ joint[np.ix_(rows, rows)] @ left.T
        sizes = np.maximum(np.diag(joint)[rows[count:]], _LEAST_PATTERN * variance)
        if isinstance(account, Walked):
            covariance = (1 + _WALK_ERROR) * covariance + _WALK_ERROR**2 * np.diag(sizes)
        least = _VISIBLE_SHAPE
        if name in _STRETCHES:
            covariance += _solver_variance(fit, columns)
            least = _VISIBLE
        power, axes = np.linalg.eigh(covariance / np.sqrt(np.outer(sizes, sizes)))
        visible = power > least
        scores = (axes.T @ (fit.noise @ columns / np.sqrt(sizes)))[visible]
        total = float(np.sum(scores**2 / power[visible]))
        outcomes.append(_f_test(name, total, int(visible.sum()), freedom))
    return outcomes, joint[:count, :count]


def _chance_of_event(noise: Array, quiet: Array, least: float) -> float:
    """Return the p-value of the largest change between neighbouring stretches of the baseline.

    Stretches of 1, 2, 4, ... samples are compared with the usual change at their own length,
    which is taken to be at least `least`. Bonferroni's correction allows for their number.
    """
    sums = np.append(0.0, np.cumsum(noise))
    counts = np.append(0, np.cumsum(quiet))
    chances = []
    length = 1
    while quiet.sum() >= 2 * length * _LEAST_VALUES:
        changes = (sums[2 * length :] - 2 * sums[length:-length] + sums[: -2 * length]) / length
        changes = np.abs(changes[counts[2 * length :] - counts[: -2 * length] == 2 * length])
        values = len(changes) / length
        if values >= _LEAST_VALUES:
            usual = max(_MAD_TO_SD * float(np.median(changes)), least)
            one_sided = special.stdtr(_MAD_EFFICIENCY * values, -changes.max() / usual)
            chances.append(4 * values * one_sided)  # two signs, and overlapping stretches
        length *= 2
    return min(len(chances) * min(chances, default=1.0), 1.0) if chances else 1.0


def is_coloured(fit: Residuals, trace: Trace) -> bool:
    """Return whether a trace's quiet samples are plainly not white, as with a hum or a wander."""
    if trace.features.step > 2 * trace.features.noise:
        return True
    quiet = fit.quiet(trace)
    noise = fit.noise[trace.span]
    # Each stretch is taken from its own mean, as a misfit can shift the offset under a tail.
    labels = ndimage.label(quiet)[0][quiet] - 1
    noise = noise[quiet] - (np.bincount(labels, noise[quiet]) / np.bincount(labels))[labels]
    lags = range(1, _LAGS + 1)
    correlations = np.array([noise[k:] @ noise[:-k] for k in lags]) / (noise @ noise + 1e-300)
    return bool(special.chdtrc(_LAGS, len(noise) * correlations @ correlations) < _COLOURED)


def has_baseline(fit: Residuals, trace: Trace) -> bool:
    """Return whether a trace's quiet samples can stand for its noise.

    They can if there are as many as the pulse has, or if they are plainly coloured.
    """
    count = np.sum(fit.quiet(trace))
    if count < drift.FEWEST_SAMPLES:
        return False
    return bool(count >= fit.objective.data.pulse_samples(trace)) or is_coloured(fit, trace)


def baseline(fit: Residuals) -> list[Outcome]:
    """Test whether the quiet samples are noise, and hold no smooth curve, stray peak or jump."""
    curves = []
    events = []
    for trace, likelihood in fit.objective.traces():
        quiet = fit.quiet(trace)
        noise = fit.noise[trace.span]
        time = fit.objective.data.time_of(trace)
        curves.append(drift.chance_of_curve(time[quiet], noise[quiet]))
        least = max(trace.features.step / 2 / likelihood.sd.min(), 1e-300)
        events.append(_chance_of_event(noise, quiet, least))
    return [
        Outcome("baseline curve", min(len(curves) * min(curves), 1.0)),
        Outcome("baseline event", min(len(events) * min(events), 1.0)),
    ]


def drifting(fit: Residuals, otherwise_white: bool) -> tuple[str, ...]:
    """Return the `drift` parameters of the receivers whose quiet samples slope more than noise.

    If the residuals are `otherwise_white`, no wander can excuse a slope, and the test is sharper.
    """
    test = drift.chance_of_slope_in_white_noise if otherwise_white else drift.chance_of_slope
    data = fit.objective.data
    names = []
    for trace in data.traces:
        name = data.experiments[trace.trial].receivers[trace.receiver].parameter("drift")
        own = [v for v in fit.objective.variables if v.parameter == name]
        quiet = fit.quiet(trace)
        if any(v.trials == (trace.trial,) for v in own) or quiet.sum() < drift.FEWEST_SAMPLES:
            continue
        chance = test(data.time_of(trace)[quiet], fit.noise[trace.span][quiet])
        if chance * len(data.traces) < LEVEL:
            names.append(name)
    return tuple(dict.fromkeys(names))
