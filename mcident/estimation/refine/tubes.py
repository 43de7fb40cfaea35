"""From the search's placements in a network to the best fit, and its rivals in other tubes."""

from contextlib import suppress
from dataclasses import replace

from mcident.errors import ComputationError
from mcident.estimation.likelihood.optimiser import descend
from mcident.estimation.prepare.observations import Observations
from mcident.estimation.refine.optimum import Optimum, coarser, refine
from mcident.estimation.search.search import Found
from mcident.estimation.search.tubes import Placement, Placements, in_tubes, moved, restated

_MOVES = 2  # to a better tube, at most
_WORTH_A_MOVE = 0.5  # in chi-square
# A tube's probability rests on the cost's curvature, which a coarser model's jumps would spoil.
_COARSEST = 3e-3
_FIRST_STEPS = 2  # after which a rival is judged
_HOPELESS = 200.0  # in chi-square; two steps later a rival's probability is still nothing


def _exact(optimum: Optimum, best: Placement, others: list[Placement]) -> list[Placement]:
    """Return the minima in these tubes under the optimum's noise, that of `best` first."""
    exact = coarser(optimum)
    if exact.model.tolerance > _COARSEST:
        exact = exact.with_model(exact.model.at(max(_COARSEST, optimum.objective.model.tolerance)))
    margin = _HOPELESS * float(optimum.spread.inflation.max())
    x, cost, _ = descend(exact, optimum.x, 5, 0.02)
    found = [Placement(best.tubes, exact, x, cost)]
    for other in others:
        objective = moved(exact, optimum.x, other.tubes)[0]
        with suppress(ComputationError):  # it lies beyond the solver
            start = restated(other.objective, other.x, objective)
            x, cost, done = descend(objective, start, _FIRST_STEPS, 0.02)
            if not done and cost < found[0].cost + margin:
                x, cost, _ = descend(objective, x, 20, 0.02)
            found.append(Placement(other.tubes, objective, x, cost))
    return found


def refine_in_tubes(whole: Observations, found: Found, quick: bool) -> tuple[Optimum, Placements]:
    """Return the best fit in the best tubes, and the exact minima in those that rival them."""
    assert found.placements
    best, rivals, complete = found.placements
    for moves_left in reversed(range(_MOVES + 1)):
        optimum = refine(in_tubes(whole, best.tubes), found, quick)
        best, *rivals = _exact(optimum, best, rivals)
        lowest = min(rivals, key=lambda one: one.cost, default=best)
        if not moves_left or lowest.cost > best.cost - _WORTH_A_MOVE:
            break
        rivals = [best, *(one for one in rivals if one is not lowest)]
        best = lowest
        found = replace(found, starts=[best.x], variables=best.objective.variables)
    return optimum, Placements(best, rivals, complete)
