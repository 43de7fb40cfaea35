"""A signal cut into one row of a few means for each slot. Times are in slots."""

from dataclasses import dataclass

import numpy as np

from mcident._types import Array

MAX_PHASES = 5  # means in a row
MAX_AHEAD = 10  # slots by which a bit may act before its own row
BEHIND = 3  # slots for which it acts afterwards; from then on the earlier readings stand for it
_HISTORY = (-16, -4, -2)  # edges of the stretches before the last row whose means are regressors
_HELD = 1e3  # slots for which the first and the last reading are taken to go on


@dataclass(frozen=True, eq=False)
class Rows:
    """`values` (rows, phases) are the means of the signal in each part of a slot.

    `past` is what is known before each row: a 1, the means of three earlier stretches, and the
    last row. `level` is the last row's mean over that of random bits, less 1.
    """

    values: Array
    past: Array
    level: Array

    def __getitem__(self, chosen: Array | slice) -> "Rows":
        return Rows(self.values[chosen], self.past[chosen], self.level[chosen])


class Cutter:
    """Cuts rows of `phases` means out of a signal that is linear between its samples.

    A row begins `onset` after its bit's release. Random bits give the mean level `usual`.
    """

    def __init__(
        self, times: Array, values: Array, onset: float, usual: float, phases: int
    ) -> None:
        self.onset = onset
        self.usual = usual
        self.phases = phases
        self._knots = np.concatenate([[times[0] - _HELD], times, [times[-1] + _HELD]])
        held = np.pad(values, 1, "edge")
        areas = np.diff(self._knots) * (held[1:] + held[:-1]) / 2
        self._integral = np.append(0.0, np.cumsum(areas))

    def __call__(self, releases: Array) -> Rows:
        """Return the rows of the bits that are released at these times."""
        phases = self.phases
        edges = np.concatenate([_HISTORY, np.arange(-phases, phases + 1) / phases])
        totals = np.interp(self.onset + releases[:, None] + edges, self._knots, self._integral)
        means = np.diff(totals, axis=1) / np.diff(edges)
        past = np.column_stack([np.ones(len(releases)), means[:, :-phases]])
        level = past[:, -phases:].mean(axis=1) / self.usual - 1
        return Rows(means[:, -phases:], past, level)


def windows(bits: Array, first: int, stop: int, ahead: int, behind: int) -> Array:
    """Return the bits round the rows from `first` to `stop`, shape (..., rows, window).

    The latest bit comes first, and a bit is -1/2 or 1/2. Nothing is sent before or after `bits`.
    """
    index = np.arange(first, stop)[:, None] + np.arange(ahead, -behind - 1, -1)
    sent = (index >= 0) & (index < bits.shape[-1])
    return np.asarray(bits[..., np.clip(index, 0, bits.shape[-1] - 1)] * sent - 0.5)
