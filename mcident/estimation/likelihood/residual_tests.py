"""The named tests of a fit's residuals. Each gives the chance of so much by noise alone."""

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

# For each of about four tests, so that about one good fit in 130 raises a false alarm.
LEVEL = 0.002
_STRETCHES = {"long stretches": 10, "short stretches": 40}
_MANY_TRACES = 20  # beyond this, the short stretches' covariance is too large to be worth it
_VISIBLE = 0.05  # of a pattern's variance, that the fit must leave of it for a test to use it
_VISIBLE_SHAPE = 1e-3  # the same for a skew or wings, which a fit takes up nearly whole
_WALK_ERROR = 0.1  # by which a covariance from simulated particles may be too small
_LAGS = 4  # at which a hum of any period shows in the correlation
_LEAST_VALUES = 12  # from which the scatter at one scale is estimated


@dataclass(frozen=True)
class Outcome:
    """Of one test. `excess` is by how much its chi-square exceeds what noise would give."""

    name: str
    p: float
    excess: float = 0.0

    @property
    def passed(self) -> bool:
        return self.p >= LEVEL


def _normal_noise(fit: Residuals) -> Array:
    normal = np.concatenate([one.normal_samples() for one in fit.objective.likelihoods])
    return np.asarray(fit.noise[normal & unshared(fit.objective.data)])


def scatter(fit: Residuals) -> tuple[Outcome, float]:
    """Whether single samples scatter as stated, and the factor on their variance if not."""
    noise = _normal_noise(fit)
    freedom = len(noise) - len(fit.x)
    if freedom <= len(fit.x) + 5:
        return Outcome("scatter", 1.0), 1.0
    # It changes the error bars by itself, so it is held to a stricter level.
    outcome = Outcome("scatter", min(4 * float(special.chdtrc(freedom, noise @ noise)), 1.0))
    return outcome, 1.0 if outcome.passed else float(noise @ noise) / freedom


def neighbours(fit: Residuals) -> Outcome:
    """Whether neighbouring samples are independent."""
    noise = _normal_noise(fit)
    freedom = len(noise) - len(fit.x)
    if freedom <= len(fit.x) + 5 or not noise.any():
        return Outcome("neighbours", 1.0)
    power = float(noise @ noise)
    if all(one.stated for one in fit.objective.likelihoods):
        power = max(power, freedom)  # a pattern far below the stated noise does no harm
    correlation = noise[1:] @ noise[:-1] / power
    return Outcome("neighbours", float(special.ndtr(-correlation * math.sqrt(len(noise)))))


def roughness(fit: Residuals) -> Outcome:
    """Whether counts differ from their neighbours by as much as independent ones must."""
    steps = np.diff(_normal_noise(fit))
    # Neighbouring steps share a sample, so each counts as two thirds of a value.
    freedom = len(steps) / 1.5
    p = special.chdtr(freedom, freedom * np.mean(steps**2) / 2) if len(steps) else 1.0
    return Outcome("roughness", float(p))


def _of_unit_length(columns: sparse.csr_array) -> sparse.csr_array:
    lengths = np.sqrt(np.bincount(columns.indices, columns.data**2, columns.shape[1]))
    columns.data /= lengths[columns.indices] + 1e-300
    return columns


def _patterns(fit: Residuals, account: Independent) -> dict[str, sparse.csr_array]:
    """For each test of patterns its columns, of shape (samples, k) and of unit length."""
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
    """Where counts are all but zero, the solver's own error would pass for a misfit."""
    objective = fit.objective
    highest = max(trace.features.outline.height for trace in objective.data.traces)
    errors = np.zeros(len(fit.noise))
    for trace, likelihood in objective.traces():
        if likelihood.counts:
            errors[trace.span] = ERROR_SHARE * objective.error * highest / likelihood.sd
    return np.asarray(np.diag((errors @ columns) ** 2))


def _f_test(name: str, total: float, count: int, freedom: float) -> Outcome:
    if not count:
        return Outcome(name, 1.0)
    p = special.fdtrc(count, min(freedom, 1e9), total / count)
    return Outcome(name, float(p), max(total - count, 0.0))


def patterns(
    fit: Residuals, account: Independent, variance: float, freedom: float
) -> tuple[list[Outcome], Array]:
    """Whether sums over stretches, and a skew and wings, are as small as this account says.

    Its covariance is scaled by `variance`, and known from `freedom` values. The covariance of the
    score comes back too, as both need the same walk of particles.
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
        sizes = np.maximum(np.diag(joint)[rows[count:]], 0.01 * variance)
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
    """Of the largest change between neighbouring stretches, beside their usual change."""
    sums = np.append(0.0, np.cumsum(noise))
    counts = np.append(0, np.cumsum(quiet))
    chances = []
    length = 1
    while quiet.sum() >= 2 * length * _LEAST_VALUES:
        changes = (sums[2 * length :] - 2 * sums[length:-length] + sums[: -2 * length]) / length
        changes = np.abs(changes[counts[2 * length :] - counts[: -2 * length] == 2 * length])
        values = len(changes) / length
        if values >= _LEAST_VALUES:
            usual = max(1.4826 * float(np.median(changes)), least)
            # A median has about a third of the mean square's efficiency.
            chances.append(4 * values * special.stdtr(values / 2.7, -changes.max() / usual))
        length *= 2
    return min(len(chances) * min(chances, default=1.0), 1.0) if chances else 1.0


def is_coloured(fit: Residuals, trace: Trace) -> bool:
    """Whether its quiet samples are plainly not white: by a hum, a wander or rounding."""
    if trace.features.step > 2 * trace.features.noise:
        return True
    quiet = fit.quiet(trace)
    noise = fit.noise[trace.span]
    # Each stretch is taken from its own mean, as a misfit can shift the offset under a tail.
    labels = ndimage.label(quiet)[0][quiet] - 1
    noise = noise[quiet] - (np.bincount(labels, noise[quiet]) / np.bincount(labels))[labels]
    lags = range(1, _LAGS + 1)
    correlations = np.array([noise[k:] @ noise[:-k] for k in lags]) / (noise @ noise + 1e-300)
    return bool(special.chdtrc(_LAGS, len(noise) * correlations @ correlations) < 10 * LEVEL)


def has_baseline(fit: Residuals, trace: Trace) -> bool:
    """Whether its quiet samples can stand for its noise: as many as the pulse has, or coloured."""
    count = np.sum(fit.quiet(trace))
    if count < drift.FEWEST_SAMPLES:
        return False
    return bool(count >= fit.objective.data.pulse_samples(trace)) or is_coloured(fit, trace)


def baseline(fit: Residuals) -> list[Outcome]:
    """Whether the quiet samples are noise, and neither a smooth curve nor one peak or jump."""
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
