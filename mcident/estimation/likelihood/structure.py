"""Tests for structure in the residuals of a fit."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, special

from mcident._types import Array
from mcident.estimation.likelihood.autoregression import correlated_score
from mcident.estimation.likelihood.gaussian import growing_variance
from mcident.estimation.likelihood.objective import Objective

# For each of up to four tests, so that about one good fit in 130 raises a false alarm.
_LEVEL = 0.002
# A misfit is taken to be spread over this many patterns, and to hide as much in each parameter.
_PATTERNS = 12


@dataclass(frozen=True)
class Structure:
    """`kind` is "", "correlated-noise" or "model-mismatch".

    `excess` is the power of the residuals' slow patterns over that of the stated noise, `variance`
    the same for single samples, and `freedom` the number of values that the error bars rest on.
    """

    kind: str
    excess: float
    variance: float
    freedom: float
    size: float = 0.0  # of a mismatch, as a share of the signal, both as root sums of squares


def block_labels(objective: Objective, signal: Array, count: int) -> Array:
    """Cut each trace into stretches, most of them where the signal is."""
    labels, first = np.empty(len(signal), int), 0
    for trace in objective.data.traces:
        size = np.abs(signal[trace.span])
        mass = np.sqrt(size / (size.max() + 1e-300)) + 1e-9
        blocks = min(count, len(size) // 2)
        if trace.noise.counts:
            # Sums of few counts are far from normal.
            mass = size + 1e-300
            blocks = min(blocks, blocks if trace.noise.correlated else int(size.sum() / 12))
        else:
            mass += 0.25 * mass.mean()
        share = (np.cumsum(mass) - mass / 2) / mass.sum()
        labels[trace.span] = (
            first + np.unique((share * max(blocks, 1)).astype(int), return_inverse=True)[1]
        )
        first = labels[trace.span][-1] + 1
    return labels


def _block_test(
    objective: Objective,
    residuals: Array,
    jacobian: Array,
    inverse: Array,
    labels: Array,
    joint: Array | None,
) -> tuple[float, int]:
    """The chi-square of the stretches' sums, allowing for what the fit has absorbed of them."""
    sd, count = objective.sd, jacobian.shape[1]
    sums, own = np.bincount(labels, residuals * sd), np.bincount(labels, sd**2)
    crossed = np.add.reduceat(jacobian * sd[:, None], np.searchsorted(labels, np.arange(len(sums))))
    if joint is None:
        covariance = np.diag(own) - crossed @ inverse @ crossed.T
    else:
        residual_map = np.hstack([-crossed @ inverse, np.eye(len(sums))])
        own = np.maximum(np.diag(joint)[count:], 0.01 * own)
        covariance = 1.1 * residual_map @ joint @ residual_map.T + 0.01 * np.diag(own)
    # Where counts are all but zero, the solver's own error would pass for a misfit.
    counted = np.concatenate([np.full(len(t.rows), t.noise.counts) for t in objective.data.traces])
    covariance += np.diag(
        (np.bincount(labels, counted) * 0.1 * objective.error * objective.highest) ** 2
    )
    power, axes = np.linalg.eigh(covariance / np.sqrt(np.outer(own, own)))
    left = power > 0.05
    return float(np.sum((axes.T @ (sums / np.sqrt(own)))[left] ** 2 / power[left])), int(left.sum())


def _shapes(objective: Objective, signal: Array, jacobian: Array) -> Array:
    """A skew and wings as orthonormal columns, without what the fit can absorb of them.

    Lags, walls and mixtures begin with these: the signal's third and fourth derivatives.
    """
    patterns = np.zeros((len(signal), 2))
    for trace in objective.data.traces:
        time, width = objective.data.time_of(trace), trace.features.outline.width
        even = np.arange(time[0], time[-1], max(width / 12, np.ptp(time) / 1e5))
        if len(even) > 8:
            curve = np.interp(even, time, signal[trace.span])
            for k, order in enumerate((3, 4)):
                smooth = ndimage.gaussian_filter1d(
                    curve, 2.0, order=order, mode="nearest", truncate=6
                )
                patterns[trace.span, k] = np.interp(time, even, smooth) / objective.sd[trace.span]
    patterns /= np.linalg.norm(patterns, axis=0) + 1e-300
    shapes, sizes = np.linalg.qr(patterns - jacobian @ np.linalg.lstsq(jacobian, patterns)[0])
    return np.asarray(shapes * (np.diag(sizes) ** 2 > 1e-3))


def _stands_out(objective: Objective, residuals: Array, shapes: Array, freedom: float) -> bool:
    """Whether the residuals hold more of these shapes than their own correlation would give."""
    scores = residuals @ shapes
    covariance = correlated_score(objective, residuals - shapes @ scores, shapes)
    ratio = scores @ np.linalg.pinv(covariance) @ scores / len(scores)
    return bool(special.fdtrc(len(scores), freedom, ratio) < _LEVEL)


def _stationary(objective: Objective, residuals: Array) -> bool:
    """Noise is spread over frequencies, unlike a curve or a step, and over time, unlike a peak."""
    slow, peaked = [], []
    for trace in objective.data.traces:
        time, own = objective.data.time_of(trace), residuals[trace.span]
        length = max(int(trace.features.outline.width * len(time) / np.ptp(time) / 5), 3)
        smooth = ndimage.uniform_filter1d(own - own.mean(), length)
        power = np.abs(fft.rfft(smooth)) ** 2 + 1e-300
        values = 2 * power.sum() ** 2 / np.sum(power**2)  # the number of independent ones
        # Under a dozen values show nothing of how they are spread.
        slow.append(power[:4].sum() / power.sum() if values > 12 else 1.0)
        kurtosis = np.mean(smooth**4) / (np.mean(smooth**2) ** 2 + 1e-300)
        peaked.append((kurtosis - 3) / math.sqrt(24 / values))
    return bool(np.mean(slow) < 0.5 and max(peaked) < 4)


def _active(signal: Array, share: float = 0.03) -> Array:
    return np.asarray(np.abs(signal) > share * np.abs(signal).max())


def _rough(residuals: Array, signal: Array, excess: float, steps: int) -> bool:
    """Whether the baseline by itself is correlated, between neighbours or between stretches."""
    own = residuals[~_active(signal)]
    between = own[1:] @ own[:-1] > 2 * (own @ own) / math.sqrt(len(own))
    return bool(between or special.chdtrc(steps / 1.5, excess * steps / 1.5) < 0.02)


def _evened(objective: Objective, residuals: Array, signal: Array) -> Array:
    """In units of the scatter from sample to sample. A growing noise's size takes in any misfit."""
    evened = residuals.copy()
    for trace in objective.data.traces:
        if (trace.trial, trace.receiver) in objective.growing:
            misses = (residuals * objective.sd)[trace.span]
            bends = np.pad(np.diff(misses, 2), 1, "edge") ** 2 / 6
            evened[trace.span] = misses / np.sqrt(growing_variance(bends, signal[trace.span]))
    return evened


def _quiet_too(objective: Objective, residuals: Array, signal: Array) -> bool:
    """Whether the baseline wanders as much as the residuals under the signal do."""
    loud, quiet = [], []
    for trace in objective.data.traces:
        time = objective.data.times[trace.trial][trace.rows]
        length = max(int(trace.features.outline.width * len(time) / np.ptp(time) / 5), 1)
        cut = len(time) // length * length
        steps = np.diff(residuals[trace.span][:cut].reshape(-1, length).sum(axis=1)) ** 2 / length
        strong, faint = (
            np.asarray(_active(signal[trace.span], share)[:cut].reshape(-1, length).any(axis=1))
            for share in (0.5, 0.03)
        )
        loud += steps[strong[1:] | strong[:-1]].tolist()
        quiet += steps[~(faint[1:] | faint[:-1])].tolist()
    white = np.mean(np.diff(residuals) ** 2) + 1e-300  # what white noise gives these steps
    if (
        len(quiet) < 6
        or not loud
        or not _rough(residuals, signal, np.mean(quiet) / white, len(quiet))
    ):
        return False
    # Neighbouring steps share a stretch, so each counts as two thirds of a value.
    allowed = np.clip(special.fdtri(len(loud) / 1.5, len(quiet) / 1.5, 0.99), 2, 5)
    return bool(np.mean(loud) < allowed * np.mean(quiet))


def _misfit(objective: Objective, residuals: Array, signal: Array) -> float:
    """The part of the cost that is smooth, under the signal, and not in the baseline too."""
    total, count = 0.0, 0
    for trace in objective.data.traces:
        own, active = residuals[trace.span], _active(signal[trace.span])
        quiet = own[~active] - own[~active].mean() if np.sum(~active) > 20 else np.zeros(2)
        total += np.sum((own[1:] * own[:-1])[active[1:]]) - active.sum() * np.mean(
            quiet[1:] * quiet[:-1]
        )
        count += active.sum()
    return float(total - 3 * np.sqrt(count))


def examine(
    objective: Objective,
    residuals: Array,
    signal: Array,
    jacobian: Array,
    inverse: Array,
    labels: Array,
    joint: Array | None,
) -> Structure:
    """`joint` is the covariance of the score and the stretches' sums under particle noise."""
    data, freedom = objective.data, len(residuals) - jacobian.shape[1]
    stated = all(e.noise.sigma or e.noise.law.counts for e in data.experiments)
    # Single residuals are near enough to normal unless they are of few counts.
    plain = np.concatenate(
        [(objective.sd[t.span] ** 2 > 3) | (not t.noise.counts) for t in data.traces]
    ) & (joint is None)
    kept, variance, chances = residuals[plain], 1.0, []
    if len(kept) > 2 * jacobian.shape[1] + 5 and kept.any():
        left = len(kept) - jacobian.shape[1]
        if special.chdtrc(left, kept @ kept) < _LEVEL / 4:
            variance = float(kept @ kept) / left
        lagged = kept[1:] @ kept[:-1] / max(kept @ kept, stated * left)
        chances.append(special.ndtr(-lagged * np.sqrt(len(kept))))
    tests = [_block_test(objective, residuals, jacobian, inverse, labels, joint)]
    if joint is None and len(data.traces) <= 20:
        tests.append(
            _block_test(
                objective, residuals, jacobian, inverse, block_labels(objective, signal, 40), None
            )
        )
    shapes = _shapes(objective, signal, jacobian) * plain.all()
    shape = float(np.sum((residuals @ shapes) ** 2)), int(shapes.any(axis=0).sum())
    chances += [special.chdtrc(left, total / variance) for total, left in (*tests, shape) if left]

    peaks = np.concatenate([np.full(len(t.rows), t.features.outline.height) for t in data.traces])
    within_solver = np.all(
        np.abs(residuals * objective.sd)
        <= max(objective.error, data.experiments[0].solver.tolerance / 5) * peaks
    )
    if objective.growing:  # its size is known from the samples under the signal alone
        stated, freedom = False, max(int(_active(signal, 0.2).sum()) - jacobian.shape[1], 5)
    if min(chances, default=1.0) >= _LEVEL:
        return Structure("", variance, variance, 1e6 if stated and variance == 1 else freedom)
    excess = max(variance, *(total / max(left, 1) for total, left in tests))
    if within_solver:
        return Structure("solver", excess, variance, freedom)
    evened, values = _evened(objective, residuals, signal), max(len(residuals) / excess, 8.0)
    if (
        joint is None
        and _quiet_too(objective, evened, signal)
        and _stationary(objective, evened)
        and not _stands_out(objective, residuals, shapes, values)
    ):
        return Structure("correlated-noise", excess, variance, values)
    if joint is None:
        # What the model misses is the same in every pulse and replicate, so it does not average
        # out.
        excess = max(excess, _misfit(objective, residuals, signal) / _PATTERNS)
    misses = residuals * objective.sd
    smooth = float(misses[1:] @ misses[:-1] - (joint is not None) * np.sum(objective.sd**2))
    size = math.sqrt(max(smooth, 0.0)) / math.sqrt(signal @ signal + 1e-300)
    return Structure("model-mismatch", excess, variance, max(tests[0][1], 8.0), size)
