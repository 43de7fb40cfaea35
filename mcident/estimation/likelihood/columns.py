"""Columns that weigh the samples: the model's slopes, and many patterns that are mostly zero."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mcident._types import Array


@dataclass(frozen=True)
class Columns:
    """The `slopes` (samples, k), followed by the `patterns` (samples, m)."""

    slopes: Array
    patterns: sparse.csr_array

    @staticmethod
    def of(slopes: Array, *patterns: sparse.csr_array) -> "Columns":
        none = sparse.csr_array((len(slopes), 0))
        return Columns(slopes, sparse.csr_array(sparse.hstack([none, *patterns], "csr")))

    @property
    def count(self) -> int:
        return int(self.slopes.shape[1] + self.patterns.shape[1])

    def within(self, span: slice) -> tuple[Array, "Columns"]:
        """The indices of the columns that reach these samples, and their part there."""
        slopes = self.slopes[span]
        patterns = self.patterns[span]
        own_slopes = np.flatnonzero(slopes.any(axis=0))
        own_patterns = np.flatnonzero(np.bincount(patterns.indices))
        used = np.append(own_slopes, slopes.shape[1] + own_patterns)
        return used, Columns(slopes[:, own_slopes], patterns[:, own_patterns])

    def dense(self) -> Array:
        """Shape (samples, count)."""
        return np.hstack([self.slopes, self.patterns.toarray()])

    def products(self) -> Array:
        """Of each column with each, shape (count, count)."""
        mixed = self.patterns.T @ self.slopes
        among_patterns = (self.patterns.T @ self.patterns).toarray()
        return np.block([[self.slopes.T @ self.slopes, mixed.T], [mixed, among_patterns]])
