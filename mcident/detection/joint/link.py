"""One receiver's side of a link as it is learnt: each sender's pulse, baseline and noise."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage, signal

from mcident._types import Array
from mcident.detection.joint.response import FIRST_SIZES, SHIFT, Terms

_FREEDOM = 8.0  # of Student's noise, so that one odd reading decides no symbol
_HELD = 3.0  # terms that the first size of each kind counts as, while its size is learnt
_BINS_FOR_A_LAG = 25  # from which each coefficient of the noise's autoregression is learnt
_EXACT = 1e-3  # of the pulse: no model is better, however small the noise
_QUIETEST = 0.1  # of the mean variance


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
        self._first = FIRST_SIZES * trust
        self._sizes = [self._first.copy() for _ in terms]
        highest = max(one.peak for one in terms)
        self._least = (_EXACT * highest) ** 2
        self._any_baseline = 1e4 * highest

    def signal(self, trains: Array) -> Array:
        each = (
            signal.oaconvolve(train, pulse)[: len(train)]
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
                signal.oaconvolve(trains[s], self.terms[s].model)[: len(readings)] for s in active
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
            [[self._any_baseline], *(self._sizes[s][self.terms[s].kinds] for s in active)]
        )
        factor = linalg.cholesky(
            gram * np.outer(sizes, sizes) + np.eye(len(sizes)), lower=True, check_finite=False
        )
        return (
            sizes * linalg.cho_solve((factor, True), sizes * pull, check_finite=False),
            factor,
            sizes,
        )

    def evidence(self, readings: Array, draws: Array, weights: Array) -> float:
        """The log-likelihood of these trains, integrated over all pulses, up to a constant."""
        active = np.flatnonzero(draws[0].any(axis=1)).tolist()
        gram, pull, power = self._normal_equations(readings, draws, weights, active)
        found, factor, _ = self._solved(gram, pull, active)
        return float((found @ pull - power) / 2 - np.log(np.diag(factor)).sum())

    def _learn_pulses(self, readings: Array, draws: Array, weights: Array) -> float:
        """Returns the number of terms that the data have determined."""
        active = np.flatnonzero(draws[0].any(axis=1)).tolist()
        gram, pull, _ = self._normal_equations(readings, draws, weights, active)
        found, factor, _ = self._solved(gram, pull, active)
        told = 1 - np.sum(linalg.lapack.dtrtri(factor, lower=True)[0] ** 2, axis=0)
        self.baseline = self._resting + float(found[0])
        first = 1
        for s in active:
            kinds = self.terms[s].kinds
            own = slice(first, first + len(kinds))
            first = own.stop
            self.pulses[s] = self.terms[s].pulse(found[own])
            # MacKay's update, from a first size that is held less firmly on the way down.
            squares = (
                np.bincount(kinds, found[own] ** 2)
                + _HELD * np.minimum(self._first, 0.8 * self._sizes[s]) ** 2
            )
            learnt = np.sqrt(squares / (np.bincount(kinds, told[own]) + _HELD))
            self._sizes[s][SHIFT + 1 :] = np.maximum(learnt, self._first / 30)[SHIFT + 1 :]
        return float(told.sum())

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
        """From several equally likely `draws` (draws, senders, bins) of the trains."""
        used = self._learn_pulses(readings, draws, weights)
        self._learn_noise(readings, draws, weights, used)
