"""A normal distribution over parameters and thousands of modes, held in a few directions.

The whole vector is `point + shift + w @ root` with w standard normal. A filter then works on w,
which has tens of entries, and the channel's state is never reduced.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mcident._types import Array


@dataclass
class Belief:
    """The first `head` entries are parameters and noise states, the rest is the channel's state.

    The model is linearised at `point`. `shift` is zero except while that point is held fixed.
    """

    head: int
    point: Array
    shift: Array
    root: Array

    @property
    def mean(self) -> Array:
        return np.asarray(self.point + self.shift)

    def fold(self) -> None:
        self.point = self.mean
        self.shift = np.zeros_like(self.shift)

    def condition(self, mean: Array, covariance: Array) -> Array:
        """Adopt a new distribution of w. Returns the factor F in w = mean + F @ (the new w)."""
        factor: Array
        factor, failed = lapack.dpotrf(covariance, lower=True) if len(mean) else (covariance, 0)
        if failed:  # some direction is known exactly
            power, axes = np.linalg.eigh(covariance)
            factor = axes * np.sqrt(np.maximum(power, 0))
        self.shift = self.shift + mean @ self.root
        self.root = factor.T @ self.root
        return factor

    def compress(self, rank: int, slack: int = 0) -> Array:
        """Keep all of the head's covariance, and the `rank` largest directions of the state.

        Nothing is done while there are at most `slack` more than that. Returns the matrix T with
        orthonormal columns for which the new w is w @ T.
        """
        allowed = rank + slack if slack else 0
        if len(self.root) <= self.head + allowed:
            return np.eye(len(self.root))
        head = self.root[:, : self.head]
        turn = np.linalg.qr(head / (np.linalg.norm(head, axis=0) + 1e-300), mode="complete")[0]
        rest = turn[:, self.head :].T @ self.root[:, self.head :]
        power, axes = np.linalg.eigh(rest @ rest.T)
        largest = np.flatnonzero(power > 1e-16 * np.sum(self.root[:, self.head :] ** 2))[::-1][
            :rank
        ]
        turn = np.hstack([turn[:, : self.head], turn[:, self.head :] @ axes[:, largest]])
        self.root = turn.T @ self.root
        return np.asarray(turn)
