"""A link as it is learnt: each row is linear in the earlier readings and in the symbols round it.

The earlier readings carry the long tail, the pulses' uneven heights and the correlated noise. Later
symbols count too, since a pump disturbs the whole tube, or the sensor, as it releases. Each
symbol's effect may grow with the level, as when it pushes on what is in the tube.
"""

from dataclasses import dataclass

import numpy as np

from mcident._types import Array
from mcident.detection.on_off.rows import MAX_AHEAD, Rows

# The noise is Student's, so that one odd row decides no symbol. This is half its degrees of freedom
# and phases together; a whole number spares the logarithms.
_POWER = 6
# The model's own pulse counts as this many rows, and no symbol is expected to act by more than
# the root of one over _RIDGE deviations of the noise.
_MODEL_ROWS = 5.0
_RIDGE = 0.5
_EVIDENCE = 4.0  # for a symbol so far ahead to be kept, as the logarithm of the odds


def design(rows: Rows, symbols: Array) -> Array:
    """The regressors, for `symbols` of shape (paths, rows, window); paths follow one another."""
    past = np.broadcast_to(rows.past, (len(symbols), *rows.past.shape))
    whole = np.concatenate([past, symbols, symbols * rows.level[:, None] / 2], axis=2)
    return whole.reshape(-1, whole.shape[2])


@dataclass(frozen=True, eq=False)
class Response:
    """`weights` (regressors, phases), and the matrix that makes the noise of a row white."""

    weights: Array
    whitening: Array

    @property
    def freedom(self) -> int:
        return 2 * _POWER - len(self.whitening)

    def misses(self, rows: Rows, symbols: Array) -> Array:
        """Shape (paths, rows, phases), in deviations."""
        expected = (design(rows, symbols) @ self.weights).reshape(len(symbols), *rows.values.shape)
        return np.asarray((rows.values - expected) @ self.whitening)

    def trust(self, misses: Array) -> Array:
        """The weight that Student's noise gives a row with these misses."""
        return np.asarray(2 * _POWER / (self.freedom + (misses**2).sum(axis=-1)))

    def likelihoods(self, rows: Rows, states: Array) -> Array:
        """Of each row under each window of symbols, up to a factor; shape (rows, states)."""
        known = rows.past.shape[1]
        window = states.shape[1]
        left = (rows.values - rows.past @ self.weights[:known]) @ self.whitening
        effects = self.weights[known:] @ self.whitening
        plain = states @ effects[:window]
        growing = states @ effects[window:]
        level = rows.level[:, None] / 2
        # The squared miss, as one product of what belongs to the row and what to the state.
        of_row = [
            (left**2).sum(axis=1, keepdims=True) + self.freedom,
            left,
            left * level,
            level**0,
            level,
            level**2,
        ]
        of_state = [np.ones(len(states)), -2 * plain, -2 * growing]
        of_state += [
            (a * b).sum(axis=1)
            for a, b in ((plain, plain), (2 * plain, growing), (growing, growing))
        ]
        squares = np.maximum(np.hstack(of_row) @ np.column_stack(of_state).T, self.freedom).astype(
            np.float32
        )
        ratio = squares.min(axis=1, keepdims=True) / squares
        cube = ratio * ratio * ratio
        return np.asarray(cube * cube + np.float32(1e-20))


@dataclass(frozen=True, eq=False)
class Prior:
    """What the fitted channel says of the weights: their mean, and their precision in rows."""

    mean: Array
    precision: Array
    known: int  # regressors before the symbols

    @staticmethod
    def from_model(rows: Rows, symbols: Array) -> "Prior":
        """From rows that the model has simulated, in the widest window."""
        regressors = design(rows, symbols[None])
        known = rows.past.shape[1]
        window = symbols.shape[1]
        gram = regressors.T @ regressors
        mean = np.zeros((regressors.shape[1], rows.values.shape[1]))
        # The model knows nothing of symbols far ahead, or of the level.
        own = np.r_[:known, known + MAX_AHEAD - 1 : known + window]
        mean[own] = np.linalg.solve(
            gram[np.ix_(own, own)] + 0.1 * np.eye(len(own)), regressors[:, own].T @ rows.values
        )
        precision = gram * _MODEL_ROWS / len(regressors)
        precision += np.diag(np.where(np.arange(len(gram)) < known, _RIDGE / 25, _RIDGE))
        precision[0], precision[:, 0], precision[0, 0] = 0.0, 0.0, 1e-3  # the baseline is free
        return Prior(mean, precision, known)

    def narrowed(self, ahead: int) -> "Prior":
        window = (len(self.mean) - self.known) // 2
        kept = np.r_[
            : self.known,
            self.known + MAX_AHEAD - ahead : self.known + window,
            self.known + window + MAX_AHEAD - ahead : len(self.mean),
        ]
        return Prior(self.mean[kept], self.precision[np.ix_(kept, kept)], self.known)

    def _solved(self, regressors: Array, values: Array, shares: Array) -> tuple[Response, Array]:
        trust = np.ones(len(values))
        for _ in range(2):
            weighted = (regressors * (shares * trust)[:, None]).T
            gram = weighted @ regressors
            inverse = np.linalg.inv(gram + self.precision)
            weights = inverse @ (weighted @ values + self.precision @ self.mean)
            misses = values - regressors @ weights
            count = shares.sum() + 1e-9
            used = float(np.sum(inverse * gram))
            scatter = (misses * (shares * trust)[:, None]).T @ misses
            scatter += np.eye(len(scatter)) * (np.trace(scatter) / len(scatter) / count + 1e-5)
            # New rows miss by more than these, by as much as the weights are uncertain.
            scatter *= (1 + used / count) / max(count - used, 3)
            found = Response(weights, np.linalg.inv(np.linalg.cholesky(scatter)).T)
            trust = found.trust(misses @ found.whitening)
        return found, inverse

    def learn(self, rows: Rows, symbols: Array, chosen: Array | None = None) -> Response:
        """From several equally likely paths, in the `chosen` rows."""
        shares = np.ones(len(rows.level)) if chosen is None else chosen
        paths = len(symbols)
        return self._solved(
            design(rows, symbols), np.tile(rows.values, (paths, 1)), np.tile(shares, paths) / paths
        )[0]

    def furthest(self, rows: Rows, symbols: Array) -> int:
        """How many symbols ahead one clearly acts, by the ratio of Savage and Dickey."""
        paths = len(symbols)
        shares = np.full(paths * len(rows.level), 1 / paths)
        found, inverse = self._solved(
            design(rows, symbols), np.tile(rows.values, (paths, 1)), shares
        )
        for ahead in range(MAX_AHEAD, 1, -1):
            own = self.known + MAX_AHEAD - ahead + np.array([0, symbols.shape[2]])
            effect = found.weights[own] @ found.whitening
            spread = inverse[np.ix_(own, own)]
            narrowing = np.linalg.slogdet(spread @ self.precision[np.ix_(own, own)])[1]
            odds = np.sum(effect * np.linalg.solve(spread, effect)) + narrowing * effect.shape[1]
            if odds / 2 > _EVIDENCE:
                return ahead
        return 1
