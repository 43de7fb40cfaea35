"""The residuals of a fit, and the patterns in which a fault would show."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse

from mcident._types import Array
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.prepare.observations import Trace

QUIET = 0.03  # share of a trace's peak, below which its samples show the baseline
_FAINT = 0.3  # a signal below this share of the noise is too faint for its faults to show
_NOTHING = 1e-3  # a signal below this share of the peak is too, however small the noise
_FLAT = 10.0  # the vague prior's standard deviation, in the widest intervals that are of use
_COUNTS_IN_A_STRETCH = 12  # with fewer counts, their sum is far from normal
# The signal's derivatives are taken on an even grid, after smoothing over a few of its steps.
_POINTS_IN_A_PULSE = 12
_MOST_POINTS = 100_000
_SMOOTHING = 2.0


@dataclass(frozen=True, eq=False)
class Residuals:
    """The residuals of an objective at the point x.

    Attributes
    ----------
    noise : ndarray, shape (samples,)
        The readings minus the fit, in standard deviations of the noise.
    signal : ndarray, shape (samples,)
        The part of the fit that the particles cause, in the unit of the readings.
    jacobian : ndarray, shape (samples, variables)
        The fit's derivatives, weighted so that JᵀJ is the Fisher information.
    """

    objective: Objective
    x: Array
    noise: Array
    signal: Array
    jacobian: Array

    @staticmethod
    def at(objective: Objective, x: Array) -> "Residuals":
        """Return the residuals at the point x."""
        prediction, jacobian = objective.slopes(x)
        noise, weights = objective.noise(prediction)
        signal = prediction - objective.baseline(x)
        return Residuals(objective, x, noise, signal, jacobian * weights[:, None])

    @cached_property
    def vague_prior(self) -> Array:
        """The precision matrix of a very wide prior, which keeps the information invertible."""
        return np.diag([(_FLAT * v.useful) ** -2 for v in self.objective.variables])

    @cached_property
    def inverse(self) -> Array:
        """The inverse of the Fisher information, to which the priors are added."""
        priors = self.objective.priors
        information = self.jacobian.T @ self.jacobian + priors.T @ priors + self.vague_prior
        curvature, axes = np.linalg.eigh(information)
        return np.asarray((axes / np.maximum(curvature, np.diag(self.vague_prior).min())) @ axes.T)

    def loud(self, trace: Trace, share: float = QUIET) -> Array:
        """Mark the trace's samples at which the signal is above this share of its peak."""
        size = np.abs(self.signal[trace.span])
        return np.asarray(size > share * size.max())

    def quiet(self, trace: Trace) -> Array:
        """Mark the trace's samples at which the signal is too faint for its faults to show."""
        size = np.abs(self.signal[trace.span])
        faint = _FAINT * self.objective.sd[trace.span] / (size.max() + 1e-300)
        return np.asarray(size <= np.clip(faint, _NOTHING, QUIET) * size.max())

    def stretches(self, trace: Trace, count: int) -> sparse.csr_array:
        """Return columns (samples, stretches), each of which sums the misses in one stretch.

        The stretches are short where the signal is high. For counts, each holds as many particles.
        """
        size = np.abs(self.signal[trace.span])
        count = min(count, len(size) // 2)
        if trace.noise.counts:
            mass = size + 1e-300
            if trace.noise.independent_counts:
                count = min(count, int(size.sum() / _COUNTS_IN_A_STRETCH))
        else:
            mass = np.sqrt(size / (size.max() + 1e-300)) + 1e-9
            mass += mass.mean() / 4  # a fifth of the stretches watch the baseline
        share = (np.cumsum(mass) - mass / 2) / mass.sum()
        labels = (share * max(count, 1)).astype(int)
        places = np.arange(len(size)), np.unique(labels, return_inverse=True)[1]
        return sparse.csr_array((self.objective.sd[trace.span], places))

    def straight_lines(self) -> Array:
        """Return one column for each trace, which rises steadily through it and is 0 elsewhere."""
        data = self.objective.data
        lines = np.zeros((len(self.noise), len(data.traces)))
        for k, trace in enumerate(data.traces):
            time = data.time_of(trace)
            lines[trace.span, k] = (time - time.mean()) / np.ptp(time)
        return np.asarray(lines / self.objective.sd[:, None])

    def without(self, patterns: Array) -> "Residuals":
        """Return the residuals that would be left if these columns were fitted too."""
        regressors = np.column_stack([self.jacobian, patterns])
        explained = regressors @ np.linalg.lstsq(regressors, self.noise)[0]
        return replace(self, noise=self.noise - explained)

    def shapes(self) -> Array:
        """Return two columns for a skew and for wings: the signal's third and fourth derivatives.

        These are the first terms by which a lag, a wall, a mixture or a bending sensor changes a
        peak, beyond what its position and width can absorb.
        """
        data = self.objective.data
        patterns = np.zeros((len(self.signal), 2))
        for trace in data.traces:
            time = data.time_of(trace)
            step = max(
                trace.features.outline.width / _POINTS_IN_A_PULSE, np.ptp(time) / _MOST_POINTS
            )
            even = np.arange(time[0], time[-1], step)
            if len(even) <= 4 * _SMOOTHING:
                continue
            curve = np.interp(even, time, self.signal[trace.span])
            for column, order in enumerate((3, 4)):
                slope = ndimage.gaussian_filter1d(
                    curve, _SMOOTHING, order=order, mode="nearest", truncate=6
                )
                patterns[trace.span, column] = np.interp(time, even, slope)
        return np.asarray(patterns / self.objective.sd[:, None])
