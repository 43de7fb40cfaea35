"""One receiver's side of a link as it is learnt: each sender's pulse, baseline and noise."""

import copy
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage, signal

from mcident._types import Array
from mcident.detection.joint.response import SHIFT, Terms

_FREEDOM = 8.0  # degrees of freedom of Student's noise, so that one odd reading decides no symbol
_PRIOR_WEIGHT = 3.0  # weight of a group's prior size, in pseudo-observations
_SMALLEST_SIZE = 1 / 30  # of a group's prior size, from which it can still grow back
_SIZE_UPDATES = 6  # of the groups' sizes, when a pulse is learnt afresh
_BINS_FOR_A_LAG = 25  # bins needed for each coefficient of the noise's autoregression
_EXACT = 1e-3  # least noise, as a share of the pulse, since no model is better than that
_QUIETEST = 0.1  # least variance without a signal, as a share of the mean variance


def _delayed(values: Array, coefficients: Array) -> Array:
    """Filtered along the last axis, as if 0 had gone before."""
    return np.asarray(signal.lfilter(coefficients, 1.0, values))


class Link:
    """For the readings of some bins, which `trains` (senders, bins) hold the heights of.

    The noise is an autoregression: `whitening` makes it white, and its variance is then `floor` +
    `shot` × signal. `weights` are the inverse of that in each bin, and 0 where nothing was read.
    """

    def __init__(
        self, terms: Sequence[Terms], baseline: float, noise: float, order: int, trust: float
    ) -> None:
        self.terms = terms
        self.pulses = [one.model for one in terms]
        self.baseline = baseline
        self._resting = baseline
        self.whitening = np.ones(1)
        self.floor = noise**2
        self.shot = 0.0
        self._order = order
        self._trust = trust
        self._sizes = [trust * one.prior_sizes for one in terms]
        highest = max(one.peak for one in terms)
        self._least = (_EXACT * highest) ** 2
        self._any_baseline = 1e4 * highest

    def alone(self, s: int) -> "Link":
        """Return a copy that holds only sender `s`, with the same baseline and noise."""
        link = copy.copy(self)
        link.terms = [self.terms[s]]
        link.pulses = [self.pulses[s]]
        link._sizes = [self._sizes[s].copy()]
        return link

    def adopt(self, s: int, alone: "Link") -> None:
        """Take over the pulse of sender `s` from a link that holds that sender alone."""
        (self.pulses[s],) = alone.pulses
        (self._sizes[s],) = alone._sizes

    def signal(self, trains: Array) -> Array:
        """Return the signal above the baseline that these trains cause."""
        each = (
            np.convolve(train, pulse)[: len(train)]
            for train, pulse in zip(trains, self.pulses, strict=True)
        )
        return np.asarray(sum(each))

    def whitened(self, values: Array) -> Array:
        """0 where a reading that it needs is missing."""
        return np.where(self._usable(values), _delayed(np.nan_to_num(values), self.whitening), 0.0)

    def innovations(self, readings: Array, trains: Array) -> Array:
        """The white noise that these trains leave."""
        return self.whitened(readings - self.baseline - self.signal(trains))

    def _usable(self, values: Array) -> Array:
        missing = _delayed(np.isnan(values).astype(float), np.ones(len(self.whitening)))
        return np.asarray((missing == 0) & (np.arange(len(values)) >= len(self.whitening) - 1))

    def weights(self, readings: Array, draws: Array, robust: bool = True) -> Array:
        """Of the whitened bins. If `robust`, those that miss by far count less."""
        trains = draws.mean(axis=0)
        variance = self.floor + self.shot * np.abs(self.signal(trains))
        misses = self.innovations(readings, trains) ** 2 if robust else 0.0
        excess = np.maximum(misses / variance - _FREEDOM, 0) / _FREEDOM
        return np.where(self._usable(readings), 1 / variance / (1 + excess), 0.0)

    def _design(self, trains: Array, active: Sequence[int]) -> Array:
        columns = [np.full((trains.shape[1], 1), self.whitening.sum())]
        for s in active:
            ages = len(self.terms[s].model)
            padded = np.pad(_delayed(trains[s], self.whitening), (ages - 1, 0))
            columns.append(self.terms[s].columns(sliding_window_view(padded, ages)[:, ::-1]))
        return np.hstack(columns)

    def _normal_equations(
        self, readings: Array, draws: Array, weights: Array, active: Sequence[int]
    ) -> tuple[Array, Array, float]:
        gram: Array | float = 0.0
        pull: Array | float = 0.0
        power = 0.0
        roots = np.sqrt(weights / len(draws))
        for trains in draws:
            design = self._design(trains, active) * roots[:, None]
            modelled = sum(
                np.convolve(trains[s], self.terms[s].model)[: len(readings)] for s in active
            )
            left = self.whitened(readings - self._resting - modelled) * roots
            gram += design.T @ design
            pull += design.T @ left
            power += left @ left
        return np.asarray(gram), np.asarray(pull), power

    def _solved(
        self, gram: Array, pull: Array, active: Sequence[int]
    ) -> tuple[Array, Array, Array]:
        """The terms' weights, the Cholesky factor of their precision, and their priors."""
        sizes = np.concatenate(
            [[self._any_baseline], *(self._sizes[s][self.terms[s].groups] for s in active)]
        )
        factor = linalg.cholesky(
            gram * np.outer(sizes, sizes) + np.eye(len(sizes)), lower=True, check_finite=False
        )
        return (
            sizes * linalg.cho_solve((factor, True), sizes * pull, check_finite=False),
            factor,
            sizes,
        )

    def _log_evidence(self, gram: Array, pull: Array, power: float, active: Sequence[int]) -> float:
        found, factor, _ = self._solved(gram, pull, active)
        return float((found @ pull - power) / 2 - np.log(np.diag(factor)).sum())

    def evidence(self, readings: Array, draws: Array, weights: Array) -> float:
        """Return the log-likelihood of these trains with the pulses integrated out."""
        active = np.flatnonzero(draws[0].any(axis=1)).tolist()
        return self._log_evidence(*self._normal_equations(readings, draws, weights, active), active)

    def _update_pulses(self, gram: Array, pull: Array, active: Sequence[int]) -> float:
        """Solve for the pulses and renew the groups' sizes. Return how many terms the data fix.

        The update is MacKay's: size² = sum of w² / sum of gamma over a group, where gamma is the
        share of a weight's prior variance that the data have removed.
        """
        found, factor, _ = self._solved(gram, pull, active)
        gamma = 1 - np.sum(linalg.lapack.dtrtri(factor, lower=True)[0] ** 2, axis=0)
        self.baseline = self._resting + float(found[0])
        first = 1
        for s in active:
            groups = self.terms[s].groups
            own = slice(first, first + len(groups))
            first = own.stop
            self.pulses[s] = self.terms[s].pulse(found[own])
            prior = self._trust * self.terms[s].prior_sizes
            # The prior follows a shrinking size down, so that needless terms vanish. It never
            # leads: a pump's disturbance may hardly show in the pilots, and yet carry the message.
            expected = np.minimum(prior, self._sizes[s])
            squares = np.bincount(groups, found[own] ** 2) + _PRIOR_WEIGHT * expected**2
            learnt = np.sqrt(squares / (np.bincount(groups, gamma[own]) + _PRIOR_WEIGHT))
            self._sizes[s][SHIFT + 1 :] = np.maximum(learnt, _SMALLEST_SIZE * prior)[SHIFT + 1 :]
        return float(gamma.sum())

    def learn_afresh(self, readings: Array, trains: Array, weights: Array) -> float:
        """Forget the pulses and learn them from these trains. Return the trains' `evidence`."""
        everyone = range(len(self.terms))
        self._sizes = [self._trust * one.prior_sizes for one in self.terms]
        gram, pull, power = self._normal_equations(readings, trains[None], weights, everyone)
        for _ in range(_SIZE_UPDATES):
            self._update_pulses(gram, pull, everyone)
        return self._log_evidence(gram, pull, power, everyone)

    def _learn_noise(self, readings: Array, draws: Array, weights: Array, used: float) -> None:
        signals = np.array([self.signal(trains) for trains in draws])
        misses = readings - self.baseline - signals
        count = int(np.isfinite(readings).sum())
        order = min(self._order, count // _BINS_FOR_A_LAG)
        rows = sliding_window_view(misses, order + 1, axis=1)[..., ::-1]
        kept = np.isfinite(rows[0]).all(axis=1) & (weights[order:] > 0)
        if kept.sum() < 2 * order + 4:
            return
        rows = rows[:, kept]
        roots = np.sqrt(weights[order:][kept])[:, None]
        flat = (rows * roots).reshape(-1, order + 1)
        self.whitening = np.append(1.0, -np.linalg.lstsq(flat[:, 1:], flat[:, 0], 1e-6)[0])
        squares = np.mean((rows @ self.whitening) ** 2, axis=0)
        usual = ndimage.median_filter(squares, 51, mode="mirror") + np.median(squares)
        squares = np.minimum(squares, 8 * _FREEDOM * usual)
        # New readings miss by more than these, by as much as the pulses are uncertain.
        squares *= (count + used) / max(count - used - order, count / 4)
        level = np.abs(signals.mean(axis=0))[order:][kept]
        mean = max(float(squares.mean()), self._least)
        slope = np.mean((level - level.mean()) * squares) / (level.var() + 1e-300)
        self.shot = float(np.clip(slope, 0, (1 - _QUIETEST) * mean / (level.mean() + 1e-300)))
        self.floor = mean - self.shot * float(level.mean())

    def learn(self, readings: Array, draws: Array, weights: Array) -> None:
        """Renew the pulses and the noise from equally likely `draws` (draws, senders, bins)."""
        active = np.flatnonzero(draws[0].any(axis=1)).tolist()
        gram, pull, _ = self._normal_equations(readings, draws, weights, active)
        used = self._update_pulses(gram, pull, active)
        self._learn_noise(readings, draws, weights, used)
