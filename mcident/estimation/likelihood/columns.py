"""A matrix of weights on the samples, with a few dense columns and many sparse ones."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mcident._types import Array


@dataclass(frozen=True)
class Columns:
    """The matrix [slopes, patterns], each of whose columns weighs the samples for one sum.

    Attributes
    ----------
    slopes : ndarray, shape (samples, k)
        The dense columns, which are usually the model's derivatives.
    patterns : sparse array, shape (samples, m)
        The sparse columns, such as those that sum one stretch of a recording.
    """

    slopes: Array
    patterns: sparse.csr_array

    @staticmethod
    def of(slopes: Array, *patterns: sparse.csr_array) -> "Columns":
        """Return the slopes followed by any number of blocks of patterns."""
        none = sparse.csr_array((len(slopes), 0))
        return Columns(slopes, sparse.csr_array(sparse.hstack([none, *patterns], "csr")))

    @property
    def count(self) -> int:
        """The number of columns."""
        return int(self.slopes.shape[1] + self.patterns.shape[1])

    def within(self, span: slice) -> tuple[Array, "Columns"]:
        """Return the indices of the columns that are not zero on these samples, and that block."""
        slopes = self.slopes[span]
        patterns = self.patterns[span]
        own_slopes = np.flatnonzero(slopes.any(axis=0))
        own_patterns = np.flatnonzero(np.bincount(patterns.indices))
        used = np.append(own_slopes, slopes.shape[1] + own_patterns)
        return used, Columns(slopes[:, own_slopes], patterns[:, own_patterns])

    def dense(self) -> Array:
        """Return the whole matrix C, of shape (samples, count)."""
        return np.hstack([self.slopes, self.patterns.toarray()])

    def products(self) -> Array:
        """Return the Gram matrix CᵀC, of shape (count, count)."""
        mixed = self.patterns.T @ self.slopes
        among_patterns = (self.patterns.T @ self.patterns).toarray()
        return np.block([[self.slopes.T @ self.slopes, mixed.T], [mixed, among_patterns]])
