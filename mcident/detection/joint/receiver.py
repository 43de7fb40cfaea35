"""What is learnt of one receiver: each sender's pulse, the baseline and the noise.

Given the symbols, the readings are linear in the weights w of the pulses' terms (see `response`).
So the weights follow by Bayesian linear regression, with X for the terms' signals, W for the bins'
weights and S for the diagonal of the prior sizes:

    w = S @ inv(S @ X.T @ W @ X @ S + I) @ S @ X.T @ W @ y

The noise is an autoregression, fitted by least squares. Its `whitening` filter leaves innovations
of the variance floor + shot × signal.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage

from mcident._types import Array
from mcident.detection.joint.response import SMOOTH, Terms

_OUTLIER = 8.0  # variances beyond which an innovation loses weight, so that it decides no symbol
_PRIOR_WEIGHT = 3.0  # weight of a group's prior size, in pseudo-observations
_SMALLEST_SIZE = 1 / 30  # share of a group's prior size from which it can still grow back
_SIZE_UPDATES = 6  # updates of the groups' sizes when a pulse is learnt afresh
_ANY_BASELINE = 1e4  # prior size of the baseline in pulse heights, which leaves it free
_BINS_FOR_A_LAG = 25  # bins needed for each coefficient of the noise's autoregression
_LEAST_BINS = 4  # bins needed to learn any noise
_LOCAL_BINS = 51  # bins over which the usual squared innovation is taken
_MOST_SQUARE = 64.0  # a squared innovation counts as this many usual ones at most
_LEAST_FREEDOM = 0.25  # share of the bins that always count as degrees of freedom
_LEAST_NOISE = 1e-3  # share of the pulse, since no model is better than that
_QUIETEST = 0.1  # least variance without a signal, as a share of the mean variance


def _filtered(values: Array, coefficients: Array) -> Array:
    """Return the values after a causal filter, as if 0 had gone before them."""
    return np.convolve(values, coefficients)[: len(values)]


def _active(draws: Array) -> list[int]:
    """Return the senders that release anything in these draws (draws, senders, bins)."""
    return list(np.flatnonzero(draws[0].any(axis=1)))


class _Regression(NamedTuple):
    """X.T @ W @ X, X.T @ W @ y and y @ W @ y, for the baseline and the `senders`' terms."""

    gram: Array
    information: Array
    squares: float
    senders: Sequence[int]


class LearntReceiver:
    """One receiver's `pulses`, `baseline` and noise, as far as they have been learnt.

    Its methods take the `readings` of some bins. `trains` (senders, bins) hold what was sent in
    those bins, and `draws` (draws, senders, bins) hold several equally likely trains. `weights` are
    the inverse variances of the innovations, and 0 where nothing was read.

    `order` is that of the autoregression, and `trust` scales the prior sizes of the pulses' terms.
    """

    def __init__(
        self, terms: Sequence[Terms], baseline: float, noise: float, order: int, trust: float
    ) -> None:
        self.terms = terms
        self.pulses = [one.model for one in terms]
        self.baseline = baseline
        self.whitening = np.ones(1)
        self.floor = noise**2
        self.shot = 0.0
        self._prior_baseline = baseline
        self._order = order
        self._trust = trust
        self._sizes = [self._prior_sizes(s) for s in range(len(terms))]
        self._peak = max(one.peak for one in terms)

    def _prior_sizes(self, s: int) -> Array:
        return self._trust * self.terms[s].prior_sizes

    def alone(self, s: int) -> "LearntReceiver":
        """Return a copy that holds only sender `s`, with the same baseline and noise."""
        alone = copy.copy(self)
        alone.terms = [self.terms[s]]
        alone.pulses = [self.pulses[s]]
        alone._sizes = [self._sizes[s].copy()]
        return alone

    def adopt(self, s: int, alone: "LearntReceiver") -> None:
        """Take over the pulse of sender `s` from a copy that holds that sender alone."""
        (self.pulses[s],) = alone.pulses
        (self._sizes[s],) = alone._sizes

    def signal(self, trains: Array) -> Array:
        """Return the signal above the baseline that these trains cause."""
        return np.asarray(sum(map(_filtered, trains, self.pulses)))

    def _usable(self, values: Array) -> Array:
        """Return a mask of the bins for which the whitening filter has all its values."""
        before = len(self.whitening) - 1
        read = np.pad(np.isfinite(values), (before, 0))
        return np.asarray(np.convolve(~read, np.ones(len(self.whitening)), "valid") == 0)

    def whitened(self, values: Array) -> Array:
        """Return the values after the whitening filter, and 0 where it lacks one that it needs."""
        return np.where(self._usable(values), _filtered(np.nan_to_num(values), self.whitening), 0.0)

    def innovations(self, readings: Array, trains: Array) -> Array:
        """Return the white noise that these trains leave of the readings."""
        return self.whitened(readings - self.baseline - self.signal(trains))

    def weights(self, readings: Array, draws: Array, robust: bool = True) -> Array:
        """Return each bin's weight. If `robust`, an outlier's variance is raised to match it."""
        trains = draws.mean(axis=0)
        variance = self.floor + self.shot * np.abs(self.signal(trains))
        if robust:
            variance = np.maximum(variance, self.innovations(readings, trains) ** 2 / _OUTLIER)
        return np.where(self._usable(readings), 1 / variance, 0.0)

    def _design(self, trains: Array, senders: Sequence[int]) -> Array:
        """Return X: the whitened signals of the baseline and of these senders' terms."""
        columns = [np.full((trains.shape[1], 1), self.whitening.sum())]
        for s in senders:
            ages = len(self.terms[s].model)
            padded = np.pad(_filtered(trains[s], self.whitening), (ages - 1, 0))
            columns.append(self.terms[s].columns(sliding_window_view(padded, ages)[:, ::-1]))
        return np.hstack(columns)

    def _regression(
        self, readings: Array, draws: Array, weights: Array, senders: Sequence[int]
    ) -> _Regression:
        """Return the sums of the regression, as means over the draws."""
        roots = np.sqrt(weights / len(draws))
        sums = []
        for trains in draws:
            design = self._design(trains, senders) * roots[:, None]
            modelled = sum(_filtered(trains[s], self.terms[s].model) for s in senders)
            target = self.whitened(readings - self._prior_baseline - modelled) * roots
            sums.append((design.T @ design, design.T @ target, target @ target))
        gram, information, squares = (np.sum(each, axis=0) for each in zip(*sums, strict=True))
        return _Regression(gram, information, squares, senders)

    def _solved(self, regression: _Regression) -> tuple[Array, Array]:
        """Return the weights w, and the Cholesky factor of S @ X.T @ W @ X @ S + I."""
        of_terms = (self._sizes[s][self.terms[s].groups] for s in regression.senders)
        sizes = np.concatenate([[_ANY_BASELINE * self._peak], *of_terms])
        precision = regression.gram * np.outer(sizes, sizes) + np.eye(len(sizes))
        factor = linalg.cholesky(precision, lower=True, check_finite=False)
        scaled = linalg.cho_solve((factor, True), sizes * regression.information, False, False)
        return sizes * scaled, factor

    def _log_evidence(self, regression: _Regression) -> float:
        found, factor = self._solved(regression)
        misfit = regression.squares - found @ regression.information
        return float(-misfit / 2 - np.log(np.diag(factor)).sum())

    def log_evidence(self, readings: Array, draws: Array, weights: Array) -> float:
        """Return the draws' log-likelihood with the pulses integrated out, less a constant."""
        return self._log_evidence(self._regression(readings, draws, weights, _active(draws)))

    def _update_sizes(self, s: int, weights: Array, determined: Array) -> None:
        """Renew the sizes of one sender's groups of terms by MacKay's rule.

        size² = sum of w² / sum of gamma over a group, where gamma (`determined`) is the share of a
        weight's prior variance that the data have removed.
        """
        groups = self.terms[s].groups
        prior = self._prior_sizes(s)
        # The prior follows a shrinking size down, so that needless terms vanish. It never leads:
        # a pump's disturbance may hardly show in the pilots, and yet carry most of the message.
        expected = np.minimum(prior, self._sizes[s])
        squares = np.bincount(groups, weights**2) + _PRIOR_WEIGHT * expected**2
        learnt = np.sqrt(squares / (np.bincount(groups, determined) + _PRIOR_WEIGHT))
        self._sizes[s][SMOOTH:] = np.maximum(learnt, _SMALLEST_SIZE * prior)[SMOOTH:]

    def _update_pulses(self, regression: _Regression) -> float:
        """Solve for the pulses and the baseline. Return the effective number of parameters."""
        found, factor = self._solved(regression)
        determined = 1 - np.sum(linalg.lapack.dtrtri(factor, lower=True)[0] ** 2, axis=0)
        self.baseline = self._prior_baseline + float(found[0])
        first = 1
        for s in regression.senders:
            own = slice(first, first + len(self.terms[s].groups))
            self.pulses[s] = self.terms[s].pulse(found[own])
            self._update_sizes(s, found[own], determined[own])
            first = own.stop
        return float(determined.sum())

    def learn_afresh(self, readings: Array, trains: Array, weights: Array) -> float:
        """Forget the pulses and learn them from these trains. Return their `log_evidence`."""
        everyone = range(len(self.terms))
        self._sizes = [self._prior_sizes(s) for s in everyone]
        regression = self._regression(readings, trains[None], weights, everyone)
        for _ in range(_SIZE_UPDATES):
            self._update_pulses(regression)
        return self._log_evidence(regression)

    def _learn_variance(self, squares: Array, level: Array) -> None:
        """Fit floor + shot × level to the squared innovations, with both parts positive."""
        mean = max(float(squares.mean()), (_LEAST_NOISE * self._peak) ** 2)
        slope = np.mean((level - level.mean()) * squares) / (level.var() + 1e-300)
        steepest = (1 - _QUIETEST) * mean / (level.mean() + 1e-300)
        self.shot = float(np.clip(slope, 0, steepest))
        self.floor = mean - self.shot * float(level.mean())

    def _learn_noise(
        self, readings: Array, draws: Array, weights: Array, parameters: float
    ) -> None:
        """Fit the noise to the residuals of pulses that have this many effective `parameters`."""
        signals = np.array([self.signal(trains) for trains in draws])
        residuals = readings - self.baseline - signals
        count = int(np.isfinite(readings).sum())
        order = min(self._order, count // _BINS_FOR_A_LAG)
        lagged = sliding_window_view(residuals, order + 1, axis=1)[..., ::-1]
        kept = np.isfinite(lagged[0]).all(axis=1) & (weights[order:] > 0)
        if kept.sum() < 2 * order + _LEAST_BINS:
            return
        lagged = lagged[:, kept]
        rows = (lagged * np.sqrt(weights[order:][kept])[:, None]).reshape(-1, order + 1)
        self.whitening = np.append(1.0, -np.linalg.lstsq(rows[:, 1:], rows[:, 0], 1e-6)[0])

        squares = np.mean((lagged @ self.whitening) ** 2, axis=0)
        usual = ndimage.median_filter(squares, _LOCAL_BINS, mode="mirror") + np.median(squares)
        squares = np.minimum(squares, _MOST_SQUARE * usual)
        # Akaike's final prediction error: new readings miss by more than the fitted ones do.
        squares *= (count + parameters) / max(count - parameters - order, _LEAST_FREEDOM * count)
        self._learn_variance(squares, np.abs(signals.mean(axis=0))[order:][kept])

    def learn(self, readings: Array, draws: Array, weights: Array) -> None:
        """Renew the pulses, the baseline and the noise from these draws."""
        regression = self._regression(readings, draws, weights, _active(draws))
        self._learn_noise(readings, draws, weights, self._update_pulses(regression))
