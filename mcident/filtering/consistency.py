"""Whether a filter's innovations are as large as it predicts them to be."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from mcident.errors import Notice

_WINDOW = 40
_FALSE_ALARM = 1e-7
_MAX_LAPSES = 20


@dataclass
class InnovationTest:
    """`recent` holds time, surprise and degrees of freedom; `lapses` hold a start and an end."""

    recent: list[list[float]] = field(default_factory=list)
    lapses: list[list[float]] = field(default_factory=list)
    lost: bool = False
    total: float = 0.0
    count: int = 0

    @property
    def excess(self) -> float:
        """The recent surprise for each reading, which should be 1."""
        return sum(row[1] for row in self.recent) / max(sum(row[2] for row in self.recent), 1)

    def add(self, time: float, surprise: float, used: int) -> None:
        if not used:
            return
        self.total, self.count = self.total + surprise, self.count + used
        # One spike is no divergence, so each sample's share is capped.
        self.recent = [*self.recent[1 - _WINDOW :], [time, min(surprise, 25.0 * used), used]]
        freedom, excess = sum(row[2] for row in self.recent), self.excess
        if (
            not self.lost
            and excess > 2.5
            and special.chdtrc(freedom, excess * freedom) < _FALSE_ALARM
        ):
            # It began where the surprises from then on most exceed what is expected of them.
            since = np.cumsum([row[1] - 3 * row[2] for row in reversed(self.recent)])
            began = self.recent[-1 - int(since.argmax())][0]
            self.lost, self.lapses = True, [*self.lapses[: _MAX_LAPSES - 1], [began, time]]
        elif self.lost:
            self.lost, self.lapses[-1][1] = excess > 1.5, time

    def notices(self) -> tuple[Notice, ...]:
        found = []
        for i, (began, ended) in enumerate(self.lapses):
            still = self.lost and i == len(self.lapses) - 1
            outcome = "and has not recovered" if still else f"and had recovered by {ended:.6g} s"
            message = (
                f"the filter diverged at {began:.6g} s {outcome}. Distrust the estimates there; "
                "allow more track.drift, or check the model and the noise"
            )
            found.append(Notice("filter-diverged", message))
        if (
            not found
            and self.total > 1.3 * self.count
            and special.chdtrc(self.count, self.total) < 1e-4
        ):
            message = (
                f"the innovations are {(self.total / self.count) ** 0.5:.2g} times as large as "
                "predicted, so the error bars are too small; check the noise model and track.drift"
            )
            found.append(Notice("filter-inconsistent", message))
        return tuple(found)
