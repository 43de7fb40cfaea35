"""A search keeps its local minima here, and compares their costs by two rules."""

from collections.abc import Callable, Iterable

import numpy as np

from mcident._types import Array
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.optimiser import descend
from mcident.estimation.prepare.variables import Variable, separation
from mcident.estimation.search.alignment import Candidate
from mcident.estimation.search.labels import in_stated_order

_SAME_BASIN = 0.15  # minima closer than this in every coordinate are one
# A descent is abandoned if it is not promising after this many steps.
_FIRST_STEPS = 4
_STEPS = 25
_MAX_CONTENDERS = 4
_MISSED_AREA = 0.03  # the share of a signal's area that counts as one deviation of its running sum
# Two minima are separate only if chi-square rises by this much midway between them.
_RIDGE = 2.0
# A promising point may have twice the best misfit, which is this many times its chi-square.
_PROMISING_FACTOR = 4
# It may also cost this much more, which noise alone could account for.
_PROMISING_MARGIN = 50
# The rough noise and model leave the ratio of two costs unsure by about this factor.
_AS_GOOD_FACTOR = 1.3
# A minimum is ruled out only by this further chi-square, which is five standard deviations.
_AS_GOOD_MARGIN = 25
# The pulses overlap once a step would lower the running sums' cost by less than this share.
_DRAWN_IN = 0.05
# A descent ends at a gain in chi-square below this, since the refinement finishes it.
_CONVERGED = 0.1
# This share of the cost is added to that gain, for fits with a large misfit.
_CONVERGED_SHARE = 1e-4
# The first steps only serve to judge a start, so they end at this larger gain.
_FIRST_CONVERGED = 0.5


def is_promising(cost: float, best: float) -> bool:
    """Return whether a rough point with this chi-square may yet descend to the best one."""
    return cost < _PROMISING_FACTOR * best + _PROMISING_MARGIN


def is_as_good(cost: float, best: float) -> bool:
    """Return whether a minimum may be the best one under the true noise and the exact model."""
    return cost < _AS_GOOD_FACTOR * best + _AS_GOOD_MARGIN


def cheapest(candidates: Iterable[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.cost)


def are_apart(
    variables: list[Variable], x: Array, others: Iterable[Array], distance: float = _SAME_BASIN
) -> bool:
    """Return whether x differs from each of the others by this distance in some coordinate."""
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
    """Return a function that gives the residuals' running sums and their Jacobian.

    Unlike the residuals, these sums still have a slope when the two pulses do not overlap.
    """

    def linearise(x: Array) -> tuple[Array, Array]:
        both = running_misses(objective, np.column_stack(objective.linearise(x, active)))
        return both[:, 0], both[:, 1:]

    return linearise


def drawn_in(objective: Objective, x: Array, steps: int, active: Array | None = None) -> Array:
    """Return the point after a short descent on the running sums, which pulls pulses together."""
    return descend(objective, x, steps, 0.0, active, cumulative(objective, active), _DRAWN_IN).x


class Basins:
    """This collects the local minima of an objective in `found`, the lowest first.

    `started` holds the points from which `descend` has been called.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.found: list[Candidate] = []
        self.started: list[Array] = []

    @property
    def best(self) -> Candidate:
        return self.found[0]

    @property
    def explained(self) -> bool:
        """Return whether the best minimum leaves little more than noise."""
        return bool(self.found) and is_as_good(self.best.cost, len(self.objective.target))

    def apart(self, x: Array, others: Iterable[Array], distance: float = _SAME_BASIN) -> bool:
        return are_apart(self.objective.variables, x, others, distance)

    def settled(self, x: Array) -> Candidate:
        """Return the local minimum below this point, and add it to those found."""
        x, cost, _ = descend(self.objective, x, _STEPS, _CONVERGED, relative=_CONVERGED_SHARE)
        x = in_stated_order(self.objective.variables, self.objective.data.experiments[0], x)
        self.found = sorted([*self.found, Candidate(x, cost)], key=lambda minimum: minimum.cost)
        return Candidate(x, cost)

    def descend(self, x: Array) -> None:
        """Descend from x, unless the first steps are unpromising or lead to a known minimum."""
        self.started.append(x)
        x, cost, _ = descend(self.objective, x, _FIRST_STEPS, _FIRST_CONVERGED)
        if self.found and not is_promising(cost, self.best.cost):
            return
        if self.apart(x, (known.x for known in self.found if known.cost <= cost)):
            self.settled(x)

    def contenders(self) -> list[Array]:
        """Return the separate minima that may be the best, the lowest first."""
        kept: list[Array] = []
        for x, cost in self.found:
            if not is_as_good(cost, self.best.cost) or not self.apart(x, kept):
                continue
            # Without a ridge between them two points share a valley, which the profiles will walk.
            middles = (other + separation(self.objective.variables, x, other) / 2 for other in kept)
            if all(self.objective.cost(middle) > cost + _RIDGE for middle in middles):
                kept.append(x)
        return kept[:_MAX_CONTENDERS]
