"""A normal distribution whose precision is block tridiagonal, as symbols meet only neighbours."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from mcident._types import Array


class BandedNormal:
    """The precision has these `diagonal` blocks, and `below[k]` between blocks k + 1 and k."""

    def __init__(self, diagonal: Sequence[Array], below: Sequence[Array]) -> None:
        # Its Cholesky factor has the blocks inv(self._inverses[k]), and self._links[k] below them.
        self._inverses: list[Array] = []
        self._links: list[Array] = []
        for k, block in enumerate(diagonal):
            if k:
                self._links.append(below[k - 1] @ self._inverses[-1].T)
                block = block - self._links[-1] @ self._links[-1].T
            factor = lapack.dpotrf(block, lower=True)[0]
            self._inverses.append(lapack.dtrtri(factor, lower=True)[0])
        self._edges = np.cumsum([len(block) for block in diagonal])[:-1]

    def _backwards(self, vectors: Array) -> Array:
        parts = np.split(vectors, self._edges)
        for k in reversed(range(len(parts))):
            later = self._links[k].T @ parts[k + 1] if k < len(self._links) else 0.0
            parts[k] = self._inverses[k].T @ (parts[k] - later)
        return np.concatenate(parts)

    def solve(self, vector: Array) -> Array:
        """The covariance times this vector."""
        parts = np.split(vector, self._edges)
        for k in range(len(parts)):
            earlier = self._links[k - 1] @ parts[k - 1] if k else 0.0
            parts[k] = self._inverses[k] @ (parts[k] - earlier)
        return self._backwards(np.concatenate(parts))

    def scatter(self, normal: Array) -> Array:
        """Draws round a mean of 0, from standard normal numbers of shape (size, draws)."""
        return self._backwards(normal)

    def covariances(self, size: int) -> Array:
        """Of each run of this many entries, shape (runs, size, size), by Takahashi's recursion."""
        found = []
        later = np.zeros((0, 0))
        for k, inverse in reversed(list(enumerate(self._inverses))):
            block = inverse.T @ inverse
            if k < len(self._links):
                reach = self._links[k] @ inverse
                block += reach.T @ later @ reach
            later = block
            runs = len(block) // size
            found.append(np.einsum("iaib->iab", block.reshape(runs, size, runs, size)))
        return np.concatenate(found[::-1])
