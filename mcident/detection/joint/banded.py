"""A normal distribution with a block-tridiagonal precision, as symbols overlap only neighbours."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from mcident._types import Array


class BandedNormal:
    """The precision has these `diagonal` blocks, and `below[k]` between blocks k + 1 and k.

    Its Cholesky factor is block bidiagonal, with L[k] on the diagonal and C[k] below:

        C[k] = below[k] @ inv(L[k]).T,    L[k + 1] @ L[k + 1].T = diagonal[k + 1] - C[k] @ C[k].T
    """

    def __init__(self, diagonal: Sequence[Array], below: Sequence[Array]) -> None:
        self._inverses: list[Array] = []  # inv(L[k])
        self._couplings: list[Array] = []  # C[k]
        for k, block in enumerate(diagonal):
            if k:
                self._couplings.append(below[k - 1] @ self._inverses[-1].T)
                block = block - self._couplings[-1] @ self._couplings[-1].T
            factor = lapack.dpotrf(block, lower=True)[0]
            self._inverses.append(lapack.dtrtri(factor, lower=True)[0])
        self._edges = np.cumsum([len(block) for block in diagonal])[:-1]

    def _back_substituted(self, vectors: Array) -> Array:
        parts = np.split(vectors, self._edges)
        for k in reversed(range(len(parts))):
            later = self._couplings[k].T @ parts[k + 1] if k < len(self._couplings) else 0.0
            parts[k] = self._inverses[k].T @ (parts[k] - later)
        return np.concatenate(parts)

    def solve(self, vector: Array) -> Array:
        """Return the covariance times this vector."""
        parts = np.split(vector, self._edges)
        for k in range(len(parts)):
            earlier = self._couplings[k - 1] @ parts[k - 1] if k else 0.0
            parts[k] = self._inverses[k] @ (parts[k] - earlier)
        return self._back_substituted(np.concatenate(parts))

    def deviations(self, normal: Array) -> Array:
        """Return draws round a mean of 0, from standard normal numbers of shape (size, draws)."""
        return self._back_substituted(normal)

    def covariances(self, size: int) -> Array:
        """Return the covariance within each run of `size` entries, shape (runs, size, size).

        Takahashi's recursion gives the diagonal blocks S[k] of the covariance, from the last one:

            S[k] = inv(L[k]).T @ (I + C[k].T @ S[k + 1] @ C[k]) @ inv(L[k])
        """
        found = []
        later = np.zeros((0, 0))
        for k, inverse in reversed(list(enumerate(self._inverses))):
            block = inverse.T @ inverse
            if k < len(self._couplings):
                coupled = self._couplings[k] @ inverse
                block += coupled.T @ later @ coupled
            later = block
            runs = len(block) // size
            found.append(np.einsum("iaib->iab", block.reshape(runs, size, runs, size)))
        return np.concatenate(found[::-1])
