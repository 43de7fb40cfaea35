"""Which samples an lmfit fit uses, and with what weights.

lmfit multiplies each residual by its weight, so the weight for noise of deviation sigma is
1 / sigma. A weight of 0 leaves a sample out.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from mcident._types import Array
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.noise import FAINT
from mcident.experiment.recording import in_unit

# The robust loss is quadratic up to this many deviations and logarithmic beyond, as in `fit`.
_SPIKE = 3.0


class _MissingReadingError(InputError, ValueError):
    """It is a ValueError too, since that is what lmfit raises for a NaN."""


def _own_weights(weights: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    """Return the user's weights, one for each reading."""
    stated = 1.0 if weights is None else weights
    given: Array = np.ma.filled(np.ma.asarray(stated, dtype=float), 0.0)
    if given.shape == shape[:1]:
        given = given.reshape(-1, *[1] * (len(shape) - 1))
    try:
        return np.array(np.broadcast_to(given, shape))
    except ValueError:
        raise InputError(
            f"weights: give one number, or one for each reading, not the shape {given.shape}"
        ) from None


@dataclass(frozen=True)
class Samples:
    """The data of one fit.

    Attributes
    ----------
    experiment : Experiment
        It states the noise and the loss.
    times : ndarray
        In seconds.
    data : ndarray
        Shape (times,) or (times, receivers), with NaN for a reading that is missing or masked.
    weights : ndarray
        The user's weights, or ones. They are 0 outside `data.window` and where a sensor clipped.
    by_noise : bool
        Whether the experiment's noise is known and is to weigh the samples.
    """

    experiment: Experiment
    times: Array
    data: Array
    weights: Array
    by_noise: bool

    @staticmethod
    def of(
        experiment: Experiment, data: Any, t: Any, weights: Any, nan_policy: str = "omit"
    ) -> "Samples":
        """Check and combine the arguments of `fit` or `guess`."""
        times = in_unit(t, "s")
        masked: np.ma.MaskedArray[Any, Any] = np.ma.asarray(data, dtype=float)
        receivers = experiment.receivers
        if masked.size != times.size * len(receivers) or masked.shape[:1] != times.shape:
            raise InputError(f"data: give one row for each time, and {len(receivers)} column(s)")
        if nan_policy != "omit" and np.isnan(masked.compressed()).any():
            raise _MissingReadingError(
                f"data: a reading is NaN, and nan_policy is '{nan_policy}'; use 'omit' to fit "
                "the other readings"
            )
        table = np.ma.filled(masked, np.nan).reshape(len(times), -1)
        unused = np.column_stack([r.is_clipped(y) for r, y in zip(receivers, table.T, strict=True)])
        if window := experiment.data.window:
            unused[(times < window[0]) | (times > window[1])] = True
        own = _own_weights(weights, masked.shape).reshape(table.shape)
        own[unused] = 0.0
        if not own[np.isfinite(table)].any():
            raise InputError("data: no reading is left to fit; check the weights and data.window")
        noise = experiment.noise
        by_noise = weights is None and bool(noise.sigma or noise.law.independent_counts)
        shape = table.shape if len(receivers) > 1 else times.shape
        return Samples(experiment, times, table.reshape(shape), own.reshape(shape), by_noise)

    @property
    def used(self) -> Array:
        """The data, with NaN also for each reading that has no weight."""
        return np.where(self.weights != 0, self.data, np.nan)

    @property
    def weights_follow_fit(self) -> bool:
        """Whether the weights depend on the fitted curve, so that the fit must be repeated."""
        counts = self.by_noise and self.experiment.noise.law.counts
        return counts or self.experiment.fit.loss == "robust"

    def weights_for(self, curve: Array | None) -> Array:
        """Return the weights if `curve` is the mean of the readings, or those for a first fit."""
        weights = self.weights
        if self.by_noise:
            noise = self.experiment.noise
            mean = np.maximum(np.nan_to_num(self.used), 1.0) if curve is None else curve
            floored = np.maximum(mean, FAINT * mean.max())
            weights = weights / np.sqrt(noise.law.variance(floored, None, None, noise.sigma))
        if curve is None or self.experiment.fit.loss != "robust":
            return weights
        misses = (self.used - curve) * weights
        scatter = stats.median_abs_deviation(misses, scale="normal", nan_policy="omit")
        excess = np.nan_to_num(np.abs(misses) / (_SPIKE * scatter + 1e-300))
        return np.asarray(weights / np.maximum(excess, 1.0))
