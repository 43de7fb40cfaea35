"""A signal cut into one row of a few mean values for each symbol. Times are in symbols."""

from dataclasses import dataclass

import numpy as np

from mcident._types import Array

MAX_PHASES = 5
HISTORY = 16  # the symbols over which earlier readings are summed up
MAX_AHEAD = 10
BEHIND = 3


@dataclass(frozen=True, eq=False)
class Rows:
    """`values` has shape (rows, phases).

    `past` is what is known before each row: a 1, the last row, and means of ever longer stretches.
    `level` is the last row's mean over that of random symbols, less 1.
    """

    values: Array
    past: Array
    level: Array

    def __getitem__(self, chosen: Array | slice) -> "Rows":
        return Rows(self.values[chosen], self.past[chosen], self.level[chosen])


class Cutter:
    """Row k begins `onset` after the release of symbol k. Random symbols give the level `usual`."""

    def __init__(
        self, times: Array, values: Array, onset: float, usual: float, phases: int
    ) -> None:
        self.onset = onset
        self.usual = usual
        self.phases = phases
        # The integral goes on at the level of the first and the last readings.
        self._knots = np.concatenate([[times[0] - 1e3], times, [times[-1] + 1e3]])
        held = np.pad(values, 1, "edge")
        self._integral = np.append(
            0.0, np.cumsum(np.diff(self._knots) * (held[1:] + held[:-1]) / 2)
        )

    def __call__(self, starts: Array) -> Rows:
        """For symbols released at these times."""
        fine = np.arange(-self.phases, self.phases + 1) / self.phases
        edges = np.concatenate([[-HISTORY, -4, -2], fine])
        totals = np.interp(self.onset + starts[:, None] + edges, self._knots, self._integral)
        means = np.diff(totals, axis=1) / np.diff(edges)
        past = np.column_stack([np.ones(len(starts)), means[:, : -self.phases]])
        level = past[:, -self.phases :].mean(axis=1) / self.usual - 1
        return Rows(means[:, -self.phases :], past, level)


def windows(bits: Array, first: int, stop: int, ahead: int, behind: int) -> Array:
    """The symbols round each row, latest first, less a half; shape (..., rows, window).

    `bits` begin at symbol 0, and nothing is sent before or after them.
    """
    index = np.arange(first, stop)[:, None] + np.arange(ahead, -behind - 1, -1)
    sent = (index >= 0) & (index < bits.shape[-1])
    return np.asarray(bits[..., np.clip(index, 0, bits.shape[-1] - 1)] * sent - 0.5)
