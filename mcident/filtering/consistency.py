"""Whether a filter's innovations are as large as it predicts them to be."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from mcident._types import Array
from mcident.errors import Notice
from mcident.filtering.cycle import Step

_WINDOW = 40
_FALSE_ALARM = 1e-7  # for each sample
_MAX_LAPSES = 20
# A lost filter has recovered once the estimate that it had then keeps a weight of only e^-4, or 2%.
_RENEWED = 4.0
_KEPT = 1 - 1 / np.array([[10.0], [40.0], [160.0], [640.0], [2560.0]])  # of a sum, in each sample


@dataclass
class InnovationTest:
    """`recent` holds time, surprise and degrees of freedom; `lapses` hold a start and an end."""

    recent: list[list[float]] = field(default_factory=list)
    lapses: list[list[float]] = field(default_factory=list)
    lost: bool = False
    total: float = 0.0
    count: int = 0
    renewal: float = 0.0

    @property
    def excess(self) -> float:
        """The recent surprise for each reading, which should be 1."""
        return sum(row[1] for row in self.recent) / max(sum(row[2] for row in self.recent), 1)

    def add(self, time: float, surprise: float, used: int, renewal: float = math.inf) -> None:
        """Take in one sample. `renewal` is the logarithm by which it narrowed the variances.

        Small innovations alone do not show a recovery, since a filter that is far off also predicts
        the silence between pulses. It must have learnt its parameters anew while they were small.
        """
        if not used:
            return
        self.total = self.total + surprise
        self.count = self.count + used
        # One spike is no divergence, so each sample's share is capped.
        self.recent = [*self.recent[1 - _WINDOW :], [time, min(surprise, 25.0 * used), used]]
        _, surprises, counts = zip(*self.recent, strict=True)
        excess = sum(surprises) / (freedom := sum(counts))
        if (
            not self.lost
            and excess > 2.5
            and special.chdtrc(freedom, excess * freedom) < _FALSE_ALARM
        ):
            # It began where the surprises from then on most exceed what is expected of them.
            since = np.cumsum([row[1] - 3 * row[2] for row in reversed(self.recent)])
            began = self.recent[-1 - int(since.argmax())][0]
            self.lost = True
            self.renewal = 0.0
            self.lapses = [*self.lapses[: _MAX_LAPSES - 1], [began, time]]
        elif self.lost:
            if excess > 2.5:
                self.renewal = 0.0
            elif excess < 1.5:
                self.renewal = min(self.renewal + renewal, _RENEWED)
            self.lost = self.renewal < _RENEWED
            self.lapses[-1][1] = time

    def notices(self, lasting: bool, remedy: str) -> tuple[Notice, ...]:
        """If the harm is `lasting`, the estimates do not recover when the innovations do."""
        found = []
        for i, (began, ended) in enumerate(self.lapses[: 1 if lasting else None]):
            still = lasting or (self.lost and i == len(self.lapses) - 1)
            outcome = "and has not recovered" if still else f"and had recovered by {ended:.6g} s"
            message = f"the filter diverged at {began:.6g} s {outcome}; {remedy}"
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


@dataclass
class ShiftTest:
    """Whether the readings keep pulling a parameter one way.

    If a filter is right its updates are independent, so their sum over any stretch has a known
    variance. This sees a change that is far too small for the size of the innovations to show.
    `since` holds the time at which each parameter was first found to have moved, or NaN.
    """

    pulls: Array  # (stretches, parameters)
    variances: Array
    since: Array
    count: int = 0

    @staticmethod
    def fresh(parameters: int) -> "ShiftTest":
        pulls = np.zeros((len(_KEPT), parameters))
        return ShiftTest(pulls, pulls.copy(), np.full(parameters, np.nan))

    def add(self, time: float, step: Step) -> Array:
        """Which parameters are moving now."""
        weights = 1 / (step.variances + 1e-300)
        # One spike is no shift, so each sample's pull is capped at five deviations.
        spread = np.sqrt(np.maximum(step.learnt, 0)) * weights
        pull = np.minimum(np.maximum(step.moves * weights, -5 * spread), 5 * spread)
        self.pulls = _KEPT * self.pulls + pull
        self.variances = _KEPT**2 * self.variances + spread**2
        self.count += 1
        # The largest of n squared normal numbers is about 2 log n.
        moving: Array = (
            self.pulls**2 > (2 * math.log(self.count + 1000) + 10) * self.variances
        ).any(axis=0)
        if moving.any():
            self.since = np.where(moving & np.isnan(self.since), time, self.since)
        return moving
