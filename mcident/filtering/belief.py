"""A normal distribution over parameters and thousands of modes, held in a few directions.

The filter's vector is

    x = point + shift + w @ root,    w ~ N(0, I),

so its covariance is root.T @ root. The Kalman equations act on the whitened coordinates w, of which
there are tens. The channel's state itself is never reduced.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mcident._types import Array

_NEGLIGIBLE = 1e-14  # a share of the total variance that is lost in the rounding of a Gram matrix


def square_root(covariance: Array) -> Array:
    """Return the symmetric square root of a covariance, with negative variances taken as zero."""
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray(axes * np.sqrt(np.maximum(variances, 0)) @ axes.T)


def _complete_basis(columns: Array) -> Array:
    """Return an orthogonal matrix whose leading columns span these columns."""
    size, count = columns.shape
    square = np.zeros((size, size))
    square[:, :count] = columns
    reflectors, scales = lapack.dgeqrf(square)[:2]
    return np.asarray(lapack.dorgqr(reflectors, scales)[0])


@dataclass
class Belief:
    """The distribution of a vector that holds parameters, noise states and the plant's state.

    Attributes
    ----------
    head : int
        The number of leading entries that are parameters and noise states.
    point : Array
        Where the model is linearised.
    shift : Array
        The mean less the point. It is zero except while the point is held fixed.
    root : Array
        The square root of the covariance, with one row for each whitened coordinate.
    """

    head: int
    point: Array
    shift: Array
    root: Array

    @property
    def mean(self) -> Array:
        """The expected vector."""
        return self.point + self.shift

    def deviations(self, count: int) -> Array:
        """Return the standard deviations of the first `count` entries."""
        return np.asarray(np.hypot.reduce(self.root[:, :count], initial=0.0))

    def fold(self) -> None:
        """Move the point of linearisation to the mean."""
        self.point = self.point + self.shift
        self.shift = np.zeros(len(self.point))

    def widen(self, directions: Array) -> None:
        """Add independent noise along each row of `directions`."""
        self.root = np.concatenate([self.root, directions])

    def condition(self, mean: Array, factor: Array) -> None:
        """Adopt the distribution w = mean + factor @ w', and whiten it, so that w' becomes w."""
        self.shift = self.shift + mean @ self.root
        self.root = factor.T @ self.root

    def impose(self, mean: Array, covariance: Array) -> None:
        """Give the leading entries this distribution, and keep that of the others given them.

        Write the others as their regression on the leading entries plus an independent rest. The
        rest stays, and the regression carries the new mean and covariance over to them.
        """
        count = len(mean)
        scales = np.sqrt(np.diag(covariance)) + self.deviations(count) + 1e-300
        own = self.root[:, :count] / scales
        regression = np.linalg.lstsq(own, self.root, 1e-9)[0]
        rest = self.root - own @ regression
        regression[:, :count] = np.diag(scales)
        self.shift = self.shift + (mean - self.mean[:count]) / scales @ regression
        self.root = rest
        self.widen(square_root(covariance / np.outer(scales, scales)) @ regression)

    def compress(self, rank: int, slack: int = 0) -> Array | None:
        """Keep all of the head's covariance, and the `rank` largest other directions of the state.

        Nothing is done while there are at most `slack` directions too many.

        Returns
        -------
        Array or None
            The matrix T with orthonormal columns for which the new w is w @ T, if w has changed.
        """
        head = self.head
        if len(self.root) <= head + (rank + slack if slack else 0):
            return None
        basis = _complete_basis(self.root[:, :head] / (self.deviations(head) + 1e-300))
        state = self.root[:, head:]
        gram = state @ state.T
        others = basis[:, head:]
        variances, axes, _ = lapack.dsyev(others.T @ gram @ others)
        kept = min(rank, int(np.count_nonzero(variances > _NEGLIGIBLE * gram.trace())))
        turn = np.concatenate([basis[:, :head], others @ axes[:, len(axes) - kept :]], axis=1)
        self.root = turn.T @ self.root
        return turn
