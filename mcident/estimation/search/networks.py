"""The search in a network, whose signal has a hump for each route.

The sizes of the tubes decide both when each hump arrives and how high it is, so no sweep of one
parameter at a time can find them. Instead, trial points are scattered evenly over all likely sizes.
The best of them descend first on the signal's running sum, which draws a hump towards its place
from much further away than its own width.
"""

import math
from contextlib import suppress

import numpy as np

from mcident._types import Array
from mcident.errors import ComputationError
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.prepare.variables import Variable
from mcident.estimation.search.alignment import Candidate
from mcident.estimation.search.basins import Basins, drawn_in, running_misses
from mcident.estimation.search.sweeps import Sweeps
from mcident.estimation.search.taylor import alpha_of
from mcident.experiment.parameters import Role, split_name

# How far from the first guess a trial point may lie, in the coordinate of each key. A flow goes
# with the fourth power of a radius, so that needs the least.
_REACHES = {"radius": 0.6, "length": 1.5, "volume": 2.5, "flow_rate": 2.0, "decay": 1.0}
_ALPHAS = (0.05, 10.0)  # between which D is scattered
_TRIALS_FOR_EACH = 6  # trial points in a round, for each parameter that is scattered
_DESCENTS = 2  # in a round
_ROUNDS = 8  # while the data remain unexplained
_DRAWING_STEPS = 8
_OTHER_START = 0.3  # in some coordinate, between trial points that get a descent each


def evenly_scattered(first: int, count: int, dimensions: int) -> Array:
    """Return points of the unit cube from an additive recurrence, which leaves no large gaps.

    Its steps are the powers of the root of x^(dimensions + 1) = x + 1 (Roberts' R sequence).
    """
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (dimensions + 1))
    steps = root ** -np.arange(1.0, dimensions + 1)
    return np.asarray((0.5 + np.outer(np.arange(first + 1, first + count + 1), steps)) % 1)


def _likely_range(variable: Variable, guess: float) -> tuple[float, float]:
    """Return the coordinates between which trial points lie. Other parameters keep their value."""
    low, high = variable.limits
    if variable.role is Role.POSITION and math.isfinite(high - low):
        reach = math.inf
    else:
        reach = _REACHES.get(split_name(variable.parameter)[1], 0.0)
    if not variable.sought or variable.stated:
        reach = 0.0
    return max(guess - reach, low), min(guess + reach, high)


def _descend_from(basins: Basins, x: Array) -> None:
    with suppress(ComputationError):  # it lies beyond the solver
        basins.descend(drawn_in(basins.objective, x, _DRAWING_STEPS))


def _judged(sweeps: Sweeps, objective: Objective, x: Array) -> Candidate:
    """Return the point laid over the data, with the cost of its running sums."""
    with suppress(ComputationError):
        x = sweeps.align.laid_over(x)
        residuals = (objective.predict(x) - objective.target) / objective.sd
        misses = running_misses(objective, residuals[:, None])
        return Candidate(x, float(np.sum(misses**2)))
    return Candidate(x, math.inf)


def search_network(basins: Basins, sweeps: Sweeps, guess: Array, hinted: Array | None) -> None:
    """Add the minima of a network's cost to `basins`.

    One round of trial points is made even if the first guess explains the data, since another set
    of sizes may explain them as well.
    """
    objective = basins.objective
    if hinted is not None:
        _descend_from(basins, sweeps.attempt(hinted).x)
    start = sweeps.releases(sweeps.places(sweeps.diffusions(guess))).x
    sweeps.limit(start)
    _descend_from(basins, start)
    low, high = np.array(list(map(_likely_range, objective.variables, start))).T
    if (high > low).any() and not basins.explained:
        # The best D for the wrong sizes may be far from the true one, so it is scattered too.
        thin, mixed = (sweeps.at_alpha(start, alpha) for alpha in _ALPHAS)
        low, high = np.where(sweeps.diffusion != 0, [thin, mixed], [low, high])
    scattered = high > low
    count = _TRIALS_FOR_EACH * int(scattered.sum())
    started = [start]
    for number in range(_ROUNDS if count else 0):
        # What a descent has learnt of D, of the gains and of the baselines holds for other sizes.
        points = np.tile(basins.best.x if basins.explained else start, (count, 1))
        shares = evenly_scattered(number * count, count, int(scattered.sum()))
        points[:, scattered] = low[scattered] + shares * (high - low)[scattered]
        trials = sorted((_judged(sweeps, objective, x) for x in points), key=lambda one: one.cost)
        fresh = (one.x for one in trials if basins.apart(one.x, started, _OTHER_START))
        for _, x in zip(range(_DESCENTS), fresh, strict=False):
            started.append(x)
            _descend_from(basins, x)
        if basins.explained:
            break
    # Diffusion along the tubes widens a hump as Taylor dispersion does at a far smaller D.
    is_mixed = basins.found and alpha_of(objective.experiments(basins.best.x)[0]) > _ALPHAS[1]
    if is_mixed and sweeps.diffusion.any():
        _descend_from(basins, sweeps.at_alpha(basins.best.x, _ALPHAS[1]))
