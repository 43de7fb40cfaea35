"""Many signals with their own times, held in memory in proportion to their samples."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from mcident._types import Array


@dataclass(frozen=True, eq=False)
class SparseSignals(Mapping[str, Array]):
    """A mapping from names to signals, which fills in a signal's gaps only when it is looked up.

    `length` is the number of common times. `samples` holds for each signal the indices of its own
    times among these, and its values there.
    """

    length: int
    samples: Mapping[str, tuple[Array, Array]]

    def __getitem__(self, name: str) -> Array:
        indices, values = self.samples[name]
        signal = np.full(self.length, np.nan)
        signal[indices] = values
        return signal

    def __contains__(self, name: object) -> bool:
        return name in self.samples

    def __iter__(self) -> Iterator[str]:
        return iter(self.samples)

    def __len__(self) -> int:
        return len(self.samples)


def at_times(signals: Mapping[str, Array], keep: Array) -> Mapping[str, Array]:
    """Return the signals at the common times that the mask `keep` selects."""
    if not isinstance(signals, SparseSignals):
        return {name: values[keep] for name, values in signals.items()}
    new_index = np.cumsum(keep) - 1
    samples = {
        name: (new_index[indices[keep[indices]]], values[keep[indices]])
        for name, (indices, values) in signals.samples.items()
    }
    return SparseSignals(int(keep.sum()), samples)
