"""The global search finds a starting point in every basin that may hold the best fit.

It is a multistart method: trial points are ranked on a rough model, and short local descents begin
at the best of them and at the points that symmetry makes look alike.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.errors import ComputationError
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.prepare.variables import Variable, direction, lists_of, moved_to
from mcident.estimation.search.alignment import Candidate, faster
from mcident.estimation.search.basins import Basins, cheapest, is_as_good, is_promising
from mcident.estimation.search.bursts import find_bursts
from mcident.estimation.search.dips import dip_starts
from mcident.estimation.search.foreign_peaks import place_foreign_peaks
from mcident.estimation.search.guess import first_guess
from mcident.estimation.search.networks import search_network
from mcident.estimation.search.places import Atlases, Locator, can_locate
from mcident.estimation.search.sweeps import Sweeps
from mcident.estimation.search.taylor import OtherRoot, alpha_of, other_root
from mcident.estimation.search.timing import has_times_to_find, placed_in_time
from mcident.estimation.search.tubes import Placements, place_releases
from mcident.estimation.search.twins import twins
from mcident.experiment.parameters import Role, kind_for, with_role

# This many of the best trial shapes get a descent.
_DESCENTS = 3
# Two trial shapes each get a descent only if they differ by this much in some coordinate.
_OTHER_SHAPE = 1.5
# This smaller difference is enough for a value that its parameter lists as a separate basin.
_OTHER_BASIN = 0.6
# A mirror solution may cost this many times more, since it has not been aligned yet.
_UNALIGNED = 3.0
# A trial shape with this many times the best cost was in another regime.
_FAR_OFF = 10.0
# E-folds of time. The steps are half the relative width of a Taylor peak at alpha = 10.
_STRETCHES = np.linspace(-1.6, 1.6, 41)
# Above this alpha the release's place hardly shows, and the atlas ends.
_MIXED_ALPHA = 0.5


@dataclass(frozen=True)
class Found:
    """This holds the outcome of a search, whose `starts` are the best minima in order of cost.

    `variables` have the limits that the search has narrowed, and `model` is the one that it used.
    If a release's tube is free, `placements` says in which tubes it may be.
    """

    starts: list[Array]
    variables: list[Variable]
    other_roots: list[OtherRoot]
    model: Model
    placements: Placements | None = None


def _from_shapes(sweeps: Sweeps, basins: Basins) -> None:
    """Descend from the few cheapest trial shapes that differ clearly from each other."""
    least = cheapest(sweeps.tried).cost
    left = _DESCENTS
    for x, cost in sorted(sweeps.tried, key=lambda candidate: candidate.cost):
        if left and is_promising(cost, least) and basins.apart(x, basins.started, _OTHER_SHAPE):
            basins.descend(x)
            left -= 1


def _from_named_basins(sweeps: Sweeps, basins: Basins, x: Array) -> None:
    """Descend from each value that a parameter lists as a separate basin.

    Speed and D can make up for a wrong radius or wall, so each such value needs its own descent.
    """
    for name in sorted(sweeps.sought):
        for value in kind_for(name).basins(basins.objective.data.scales(name, 0)):
            trial = sweeps.attempt(moved_to(sweeps.variables, x, {name: value}))
            start = sweeps.walk(trial, sweeps.diffusion)
            if start.cost < float("inf") and basins.apart(start.x, basins.started, _OTHER_BASIN):
                basins.descend(start.x)


def _from_other_times(sweeps: Sweeps, basins: Basins) -> None:
    """Place several releases in time anew, now that a descent has found the pulses' shape.

    A release whose time is known may have been laid on another one's pulse, so the flow is also
    tried faster and slower.
    """
    objective = basins.objective
    if not has_times_to_find(objective.data.experiments[0], sweeps.sought):
        return
    # A Taylor peak that arrives e times as soon keeps its width if D is e times as small.
    pace = direction(objective.variables, faster(sweeps.sought))
    pace -= sweeps.diffusion * pace.any()
    for _release in objective.data.experiments[0].releases:
        before = basins.best
        if basins.explained:
            return
        trials = []
        for stretch in _STRETCHES if pace.any() else [0.0]:
            with suppress(ComputationError):  # it lies beyond the solver
                x = objective.clipped(before.x + stretch * pace)
                x = placed_in_time(objective, x, sweeps.sought)
                trials.append(Candidate(x, sweeps.align.remaining_cost(x)))
        started: list[Array] = []
        for x, _ in sorted(trials, key=lambda trial: trial.cost):
            if len(started) < _DESCENTS and basins.apart(x, started, _OTHER_SHAPE):
                started.append(x)
                basins.descend(x)
                basins.descend(sweeps.diffusions(x).x)
        if is_as_good(before.cost, basins.best.cost):
            return


def _from_twins(basins: Basins, sought: set[str]) -> None:
    """Descend from each promising mirror solution of the best minimum."""
    objective = basins.objective
    x = basins.best.x
    experiment = objective.experiments(x)[0]
    clearest = experiment.receivers[objective.data.leaders[0].receiver]
    for values in twins(experiment, sought, clearest):
        twin = moved_to(objective.variables, x, values)
        if is_promising(objective.cost(twin) / _UNALIGNED, basins.best.cost):
            basins.descend(twin)


def _is_located(basins: Basins) -> bool:
    """Return whether the data are explained at an alpha so low that the release's place shows."""
    return (
        basins.explained and alpha_of(basins.objective.experiments(basins.best.x)[0]) < _MIXED_ALPHA
    )


def search(objective: Objective, atlases: Atlases) -> Found:
    """Return the minima of a rough objective that may be the best, without starting values.

    Point releases are looked up in an atlas of pulses, and networks get scattered trials. For all
    else the parameters that shape the pulse are swept. `atlases` is a cache, which this fills.
    """
    placements = None
    if objective.data.experiments[0].fit.free_tubes:
        placements = place_releases(objective)
        objective = placements.best.objective
    basins = Basins(objective)
    sweeps = Sweeps(objective)
    guess, hinted = first_guess(objective.data, objective.variables)
    has_bursts = bool(lists_of(objective.variables, "times"))
    if has_bursts:
        find_bursts(basins, guess, lambda pattern: search(pattern, atlases))
    elif can_locate(objective.data.experiments[0], sweeps.sought):
        Locator(basins, atlases).run(guess)
    if placements:
        basins.settled(placements.best.x)
    if placements and basins.explained or has_bursts and basins.found:
        sweeps.limit(basins.best.x)
    elif objective.data.experiments[0].tubes:
        search_network(basins, sweeps, guess, hinted)
    elif _is_located(basins):
        sweeps.limit(basins.best.x)
    else:
        if hinted is not None:
            sweeps.attempt(hinted)
        if basins.found and alpha_of(objective.experiments(basins.best.x)[0]) < _MIXED_ALPHA:
            shaped = sweeps.shapes(sweeps.attempt(basins.best.x))
        else:
            shaped = sweeps.run(guess)
        sweeps.limit(cheapest(sweeps.tried).x)
        _from_shapes(sweeps, basins)
        # Where a descent has gained much, the trial shapes were in another regime.
        far_off = basins.found and not is_promising(shaped.cost, _FAR_OFF * basins.best.cost)
        _from_named_basins(sweeps, basins, basins.best.x if far_off else shaped.x)
    if not basins.found:
        raise ComputationError("the solver can follow no shape of this rig; check its sizes")
    for start in dip_starts(objective, basins.best.x):
        basins.descend(sweeps.attempt(start).x)
    place_foreign_peaks(basins)
    _from_other_times(sweeps, basins)
    _from_twins(basins, sweeps.sought)
    roots = [other_root(basins, name) for name in with_role(sorted(sweeps.sought), Role.DIFFUSION)]
    other_roots = list(filter(None, roots))
    return Found(basins.contenders(), objective.variables, other_roots, objective.model, placements)
