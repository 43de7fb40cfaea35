"""The link as the trellis decoder learns it, by robust Bayesian linear regression.

Each row is linear in the earlier readings and in the bits round it:

    row = past @ A + bits @ B + (level / 2) × bits @ C + noise

The earlier readings carry the long tail, the pulses' uneven heights and the correlated noise. Later
bits count too, since a pump disturbs the whole tube, or the sensor, as it releases. C lets a bit's
effect grow with the level, as when it pushes on what is in the tube.

The noise follows Student's distribution, so that one odd row decides no bit. With the whitened
residual r, its density is in proportion to (freedom + r @ r) ** -POWER.
"""

from dataclasses import dataclass

import numpy as np

from mcident._types import Array
from mcident.detection.on_off.rows import MAX_AHEAD, Rows

_POWER = 6  # half of the degrees of freedom and the phases together
_MODEL_ROWS = 5.0  # weight of the tube's model in the prior, in rows
# Prior precisions, in units of the noise's precision.
_BIT_PRECISION = 0.5
_PAST_PRECISION = 0.02
_BASELINE_PRECISION = 1e-3  # which leaves the baseline free
_MODEL_RIDGE = 0.1  # keeps the regression of the simulated rows well posed
_REWEIGHTINGS = 2  # rounds of iteratively reweighted least squares
_LEAST_FREEDOM = 3  # degrees of freedom that the residuals always count as having
_LEAST_SCATTER = 1e-5  # in squared peaks of the pulse
_EVIDENCE = 4.0  # log-odds above which a bit is believed to act early


def design(rows: Rows, bits: Array) -> Array:
    """Return the regressors for `bits` of shape (paths, rows, window), one path after another."""
    past = np.broadcast_to(rows.past, (len(bits), *rows.past.shape))
    whole = np.concatenate([past, bits, bits * rows.level[:, None] / 2], axis=2)
    return whole.reshape(-1, whole.shape[2])


@dataclass(frozen=True, eq=False)
class Response:
    """`weights` (regressors, phases) stack A, B and C. `whitening` makes a row's noise white."""

    weights: Array
    whitening: Array

    @property
    def freedom(self) -> int:
        """The degrees of freedom of Student's distribution."""
        return 2 * _POWER - len(self.whitening)

    def residuals(self, rows: Rows, bits: Array) -> Array:
        """Return the whitened residuals, shape (paths, rows, phases)."""
        expected = (design(rows, bits) @ self.weights).reshape(len(bits), *rows.values.shape)
        return np.asarray((rows.values - expected) @ self.whitening)

    def row_weights(self, residuals: Array) -> Array:
        """Return the weight that Student's distribution gives each row in least squares."""
        return np.asarray(2 * _POWER / (self.freedom + (residuals**2).sum(axis=-1)))

    def _squares(self, rows: Rows, states: Array) -> Array:
        """Return the squared whitened residual of each row in each state.

        The residual is e - b - g × c, where e and g belong to the row, and b and c to the state.
        Its square is expanded into six products, which one matrix product then sums.
        """
        past = rows.past.shape[1]
        of_bits, of_level = np.split(self.weights[past:] @ self.whitening, 2)
        e = (rows.values - rows.past @ self.weights[:past]) @ self.whitening
        g = rows.level[:, None] / 2
        b = states @ of_bits
        c = states @ of_level
        products = [
            ((e * e).sum(axis=1), np.ones(len(states))),
            (e, -2 * b),
            (e * g, -2 * c),
            (np.ones(len(g)), (b * b).sum(axis=1)),
            (g, (2 * b * c).sum(axis=1)),
            (g * g, (c * c).sum(axis=1)),
        ]
        of_rows, of_states = map(np.column_stack, zip(*products, strict=True))
        return np.asarray(np.maximum(of_rows @ of_states.T, 0.0))

    def likelihoods(self, rows: Rows, states: Array) -> Array:
        """Return each row's likelihood in each state (rows, states), up to a factor for the row."""
        base = (self.freedom + self._squares(rows, states)).astype(np.float32)
        ratio = base.min(axis=1, keepdims=True) / base
        cube = ratio * ratio * ratio  # products are several times faster than ratio ** _POWER
        return np.asarray(cube * cube + np.float32(1e-20))


@dataclass(frozen=True, eq=False)
class Prior:
    """A normal prior of the weights: their `mean`, and their `precision` over that of the noise.

    The first `past` regressors are the earlier readings.
    """

    mean: Array
    precision: Array
    past: int

    @staticmethod
    def from_model(rows: Rows, bits: Array) -> "Prior":
        """Return the prior from rows that the tube's model has simulated, in the widest window."""
        regressors = design(rows, bits[None])
        past = rows.past.shape[1]
        gram = regressors.T @ regressors
        mean = np.zeros((len(gram), rows.values.shape[1]))
        # The model knows nothing of bits that are more than one slot ahead, or of the level.
        modelled = np.r_[:past, past + MAX_AHEAD - 1 : past + bits.shape[1]]
        ridged = gram[np.ix_(modelled, modelled)] + _MODEL_RIDGE * np.eye(len(modelled))
        mean[modelled] = np.linalg.solve(ridged, regressors[:, modelled].T @ rows.values)
        precision = gram * _MODEL_ROWS / len(regressors)
        precision += np.diag(np.where(np.arange(len(gram)) < past, _PAST_PRECISION, _BIT_PRECISION))
        precision[0, :] = precision[:, 0] = 0.0
        precision[0, 0] = _BASELINE_PRECISION
        return Prior(mean, precision, past)

    def narrowed(self, ahead: int) -> "Prior":
        """Return the prior for a window that reaches only this many bits ahead."""
        window = (len(self.mean) - self.past) // 2
        in_window = np.arange(window) >= MAX_AHEAD - ahead
        kept = np.concatenate([np.ones(self.past, bool), in_window, in_window])
        return Prior(self.mean[kept], self.precision[np.ix_(kept, kept)], self.past)

    def _posterior(self, rows: Rows, bits: Array, chosen: Array) -> tuple[Response, Array]:
        """Return the most probable response, and its weights' covariance over that of the noise."""
        paths = len(bits)
        regressors = design(rows, bits)
        values = np.tile(rows.values, (paths, 1))
        shares = np.tile(chosen, paths) / paths
        count = shares.sum() + 1e-9
        row_weights = shares
        for _ in range(_REWEIGHTINGS):
            weighted = regressors.T * row_weights
            gram = weighted @ regressors
            covariance = np.linalg.inv(gram + self.precision)
            weights = covariance @ (weighted @ values + self.precision @ self.mean)
            residuals = values - regressors @ weights
            scatter = residuals.T * row_weights @ residuals
            # One more row of white noise keeps the scatter positive definite.
            scatter += np.eye(len(scatter)) * (np.diag(scatter).mean() / count + _LEAST_SCATTER)
            # Akaike's final prediction error: new rows miss by more than the fitted ones do.
            parameters = float(np.sum(covariance * gram))
            scatter *= (1 + parameters / count) / max(count - parameters, _LEAST_FREEDOM)
            response = Response(weights, np.linalg.inv(np.linalg.cholesky(scatter)).T)
            row_weights = shares * response.row_weights(residuals @ response.whitening)
        return response, covariance

    def learn(self, rows: Rows, bits: Array, chosen: Array | None = None) -> Response:
        """Learn the response from several equally likely paths, in the `chosen` rows or in all."""
        return self._posterior(rows, bits, np.ones(len(rows.level)) if chosen is None else chosen)[
            0
        ]

    def furthest(self, rows: Rows, bits: Array) -> int:
        """Return by how many slots a bit clearly acts before its own row, and at least 1.

        The odds of an effect are the Savage-Dickey ratio, which is the prior density of its weights
        at 0 over their posterior density there.
        """
        response, covariance = self._posterior(rows, bits, np.ones(len(rows.level)))
        for ahead in range(MAX_AHEAD, 1, -1):
            own = self.past + MAX_AHEAD - ahead + np.array([0, bits.shape[2]])
            effect = response.weights[own] @ response.whitening
            spread = covariance[np.ix_(own, own)]
            chi_square = np.sum(effect * np.linalg.solve(spread, effect))
            log_narrowing = np.linalg.slogdet(spread @ self.precision[np.ix_(own, own)])[1]
            if (chi_square + log_narrowing * effect.shape[1]) / 2 > _EVIDENCE:
                return ahead
        return 1
