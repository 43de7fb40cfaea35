"""Two tests of whether a filter's innovations are what it predicts them to be.

If a filter is right, its innovations y are independent and have the predicted covariance S. The
*surprise* yᵀ S⁻¹ y of a sample is then chi-square, with a degree of freedom for each reading.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from mcident._types import Array
from mcident.compiled import compiled
from mcident.errors import Notice
from mcident.filtering.cycle import Step

_WINDOW = 40  # samples
_FALSE_ALARM = 1e-7  # for each sample
_SPIKE = 5.0  # deviations, at which one sample's share in a test is capped
FAR_OFF = 2.5  # the mean surprise of a reading above which a filter may be lost
_CLOSE = 1.5  # and that below which it is following again
_ONSET = 3.0  # the surprise of a reading from which it counts towards the start of a lapse
_SLIGHTLY_OFF = 1.3  # the mean surprise over a whole run that is worth a warning
_SLIGHT_ALARM = 1e-4
_MAX_LAPSES = 20
# A lost filter has recovered once the estimate that it had then keeps a weight of only e^-4, or 2%.
_RENEWED = 4.0
# The share of a sum that is kept from one sample to the next, for five lengths of memory.
_KEPT = 1 - 1 / np.array([10.0, 40.0, 160.0, 640.0, 2560.0])


@dataclass
class InnovationTest:
    """The chi-square test of the last 40 samples, and of all.

    Attributes
    ----------
    recent : list
        The time, the surprise and the number of readings of each sample in the window.
    lapses : list
        The times at which each divergence began and ended.
    lost : bool
        Whether the last divergence is still going on.
    total, count
        The surprise and the number of all readings.
    renewal : float
        The logarithm of the factor by which a lost filter has since narrowed its variances.
    """

    recent: list[list[float]] = field(default_factory=list)
    lapses: list[list[float]] = field(default_factory=list)
    lost: bool = False
    total: float = 0.0
    count: int = 0
    renewal: float = 0.0

    def __post_init__(self) -> None:
        self._surprise = sum(row[1] for row in self.recent)
        self._freedom = sum(row[2] for row in self.recent)

    @property
    def excess(self) -> float:
        """The recent surprise for each reading, which should be 1."""
        return self._surprise / max(self._freedom, 1)

    @property
    def widening(self) -> float:
        """The factor on the error bars, which is that of the innovations while it is lost."""
        return math.sqrt(max(self.excess, 1.0)) if self.lost else 1.0

    def add(self, time: float, surprise: float, used: int, renewal: float = math.inf) -> None:
        """Take in one sample. `renewal` is the logarithm by which it narrowed the variances.

        Small innovations alone do not show a recovery, since a filter that is far off also predicts
        the silence between pulses. It must have learnt its parameters anew while they were small.
        """
        if not used:
            return
        self.total += surprise
        self.count += used
        newest = [time, min(surprise, _SPIKE**2 * used), used]
        self.recent.append(newest)
        oldest = self.recent.pop(0) if len(self.recent) > _WINDOW else [time, 0.0, 0]
        self._surprise += newest[1] - oldest[1]
        self._freedom += newest[2] - oldest[2]
        excess = self.excess
        if self.lost:
            if excess > FAR_OFF:
                self.renewal = 0.0
            elif excess < _CLOSE:
                self.renewal = min(self.renewal + renewal, _RENEWED)
            self.lost = self.renewal < _RENEWED
            self.lapses[-1][1] = time
        elif (
            excess > FAR_OFF
            and special.chdtrc(self._freedom, excess * self._freedom) < _FALSE_ALARM
        ):
            # It began where the surprises from then on most exceed what is expected of them.
            since = np.cumsum([row[1] - _ONSET * row[2] for row in reversed(self.recent)])
            began = self.recent[-1 - int(since.argmax())][0]
            self.lost = True
            self.renewal = 0.0
            self.lapses = [*self.lapses[: _MAX_LAPSES - 1], [began, time]]

    def notices(self, lasting: bool, remedy: str) -> tuple[Notice, ...]:
        """Return the warnings. If the harm is `lasting`, small innovations are no recovery."""
        found = []
        for i, (began, ended) in enumerate(self.lapses[: 1 if lasting else None]):
            still = lasting or (self.lost and i == len(self.lapses) - 1)
            outcome = "and has not recovered" if still else f"and had recovered by {ended:.6g} s"
            message = f"the filter diverged at {began:.6g} s {outcome}; {remedy}"
            found.append(Notice("filter-diverged", message))
        too_large = self.total > _SLIGHTLY_OFF * self.count
        if not found and too_large and special.chdtrc(self.count, self.total) < _SLIGHT_ALARM:
            message = (
                f"the innovations are {(self.total / self.count) ** 0.5:.2g} times as large as "
                "predicted, so the error bars are too small; check the noise model and track.drift"
            )
            found.append(Notice("filter-inconsistent", message))
        return tuple(found)


@dataclass
class ShiftTest:
    """The test of whether the readings keep pulling a parameter one way.

    A sample's *pull* is the change of the estimate over its variance. If a filter is right, the
    pulls are independent, and their sum over any stretch has a known variance. This sees a change
    that is far too small for the size of the innovations to show.

    Attributes
    ----------
    pulls, variances : Array
        The fading sums of the pulls and their variances, with shape (memories, parameters).
    since : Array
        The time at which each parameter was first found to have moved, or NaN.
    count : int
        The number of samples.
    """

    pulls: Array
    variances: Array
    since: Array
    count: int = 0

    @staticmethod
    def fresh(parameters: int) -> "ShiftTest":
        """Return the test before any sample."""
        pulls = np.zeros((len(_KEPT), parameters))
        return ShiftTest(pulls, pulls.copy(), np.full(parameters, np.nan))

    def add(self, time: float, step: Step) -> bool:
        """Take in one sample, and return whether any parameter is moving now."""
        self.count += 1
        # The largest of n squared normal numbers is about 2 log n.
        limit = 2 * math.log(self.count + 1000) + 10
        sums = self.pulls, self.variances, self.since
        return _add_pulls(*sums, step.moves, step.variances, step.learnt, time, limit)


@compiled()
def _add_pulls(
    pulls: Array,
    variances: Array,
    since: Array,
    moves: Array,
    before: Array,
    learnt: Array,
    time: float,
    limit: float,
) -> bool:
    """Update a `ShiftTest`'s arrays in place. Return whether a squared sum is above the limit."""
    moving = False
    for k in range(len(moves)):
        deviation = math.sqrt(max(learnt[k], 0.0)) / (before[k] + 1e-300)
        pull = min(max(moves[k] / (before[k] + 1e-300), -_SPIKE * deviation), _SPIKE * deviation)
        for i, kept in enumerate(_KEPT):
            pulls[i, k] = kept * pulls[i, k] + pull
            variances[i, k] = kept**2 * variances[i, k] + deviation**2
            if pulls[i, k] ** 2 > limit * variances[i, k]:
                moving = True
                since[k] = time if math.isnan(since[k]) else since[k]
    return moving
