"""The local minima that a search has found, and the two rules by which it judges a cost."""

from collections.abc import Callable, Iterable

import numpy as np

from mcident._types import Array
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.optimiser import descend
from mcident.estimation.prepare.variables import Variable, separation
from mcident.estimation.search.alignment import Candidate
from mcident.estimation.search.labels import in_stated_order

_SAME_BASIN = 0.15  # minima closer than this in every coordinate are one
_FIRST_STEPS = 4  # after which a descent is judged
_STEPS = 25
_MAX_CONTENDERS = 4
_MISSED_AREA = 0.03  # the share of a signal's area that counts as one deviation of its running sum
_RIDGE = 2.0  # in chi-square, between two minima that are apart


def is_promising(cost: float, best: float) -> bool:
    """Whether a rough point may yet descend to the best.

    Costs are chi-squares. The factor allows for a misfit twice as large, and the sum for what noise
    alone could make.
    """
    return cost < 4 * best + 50


def is_as_good(cost: float, best: float) -> bool:
    """Whether a minimum may be the better one under the true noise and the exact model."""
    return cost < 1.3 * best + 25


def cheapest(candidates: Iterable[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.cost)


def are_apart(
    variables: list[Variable], x: Array, others: Iterable[Array], distance: float = _SAME_BASIN
) -> bool:
    """Whether x differs from each of the others by this distance in some coordinate."""
    return all(np.abs(separation(variables, x, other)).max() > distance for other in others)


def running_misses(objective: Objective, standardised: Array) -> Array:
    """Return each trace's running sums of these columns of residuals, or of their derivatives."""
    sd = objective.sd
    sums = standardised.copy()
    for trace in objective.data.traces:
        own = sd[trace.span]
        area = np.abs(objective.target[trace.span] - trace.features.offset).sum()
        # A receiver counts by the share of its area that is missed, down to its noise.
        scale = np.linalg.norm(own) + _MISSED_AREA * area
        sums[trace.span] = np.cumsum(sums[trace.span] * own[:, None], axis=0) / scale
    return sums


def cumulative(
    objective: Objective, active: Array | None = None
) -> Callable[[Array], tuple[Array, Array]]:
    """Residuals of each trace's running sum, which draw a pulse from further than its own width."""

    def linearise(x: Array) -> tuple[Array, Array]:
        both = running_misses(objective, np.column_stack(objective.linearise(x, active)))
        return both[:, 0], both[:, 1:]

    return linearise


def drawn_in(objective: Objective, x: Array, steps: int, active: Array | None = None) -> Array:
    """Return the point after a short descent on the running sums, which pulls pulses together."""
    return descend(objective, x, steps, 0.0, active, cumulative(objective, active), 0.05).x


class Basins:
    """`found` holds the minima, the lowest first."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.found: list[Candidate] = []
        self.started: list[Array] = []

    @property
    def best(self) -> Candidate:
        return self.found[0]

    @property
    def explained(self) -> bool:
        """Whether the best minimum leaves little more than noise."""
        return bool(self.found) and is_as_good(self.best.cost, len(self.objective.target))

    def apart(self, x: Array, others: Iterable[Array], distance: float = _SAME_BASIN) -> bool:
        return are_apart(self.objective.variables, x, others, distance)

    def settled(self, x: Array) -> Candidate:
        """The minimum below this point, which is added to those found."""
        x, cost, _ = descend(self.objective, x, _STEPS, 0.1, relative=1e-4)
        x = in_stated_order(self.objective.variables, self.objective.data.experiments[0], x)
        self.found = sorted([*self.found, Candidate(x, cost)], key=lambda minimum: minimum.cost)
        return Candidate(x, cost)

    def descend(self, x: Array) -> None:
        """It gives up on a start that is not promising, or that leads to a known minimum."""
        self.started.append(x)
        x, cost, _ = descend(self.objective, x, _FIRST_STEPS, 0.5)
        if self.found and not is_promising(cost, self.best.cost):
            return
        if self.apart(x, (known.x for known in self.found if known.cost <= cost)):
            self.settled(x)

    def contenders(self) -> list[Array]:
        """The minima that may be the best, the most promising first."""
        kept: list[Array] = []
        for x, cost in self.found:
            if not is_as_good(cost, self.best.cost) or not self.apart(x, kept):
                continue
            # Without a ridge between them two points share a valley, which the profiles will walk.
            middles = (other + separation(self.objective.variables, x, other) / 2 for other in kept)
            if all(self.objective.cost(middle) > cost + _RIDGE for middle in middles):
                kept.append(x)
        return kept[:_MAX_CONTENDERS]
