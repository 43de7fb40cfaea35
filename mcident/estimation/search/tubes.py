"""Which tube of a network a release is in.

A scan ranks all tubes roughly. The promising ones then get a descent of their own on the model.
Several releases are placed one after the other, and then each anew in what the others leave.
"""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.errors import ComputationError
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.optimiser import descend
from mcident.estimation.prepare.observations import Observations
from mcident.estimation.prepare.variables import direction, having, moved_to, variables_for
from mcident.estimation.search.alignment import Aligner
from mcident.estimation.search.basins import drawn_in, is_as_good, is_promising
from mcident.estimation.search.guess import first_guess
from mcident.estimation.search.tube_scan import Sighting, TubeScan
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role

MAX_DESCENTS = 64  # tubes that one scan hands on
_LEAST_DESCENTS = 3
_WHILE_UNEXPLAINED = 12  # descents that are made although their scans are not promising
_PLACES_BESIDE_A_RECEIVER = 12  # in its own tube, where the scan's blend does not hold
_SCANS = 3  # for each release, at most
_DRAWING_STEPS = 3
_STEPS = 12


class Placement(NamedTuple):
    """A minimum of the `objective`, with the name of each release's tube in `tubes`."""

    tubes: Mapping[str, str]
    objective: Objective
    x: Array
    cost: float


class Placements(NamedTuple):
    """The `best` placement, and its rivals, each of which differs from it in one release's tube.

    It is `complete` unless more tubes looked promising than could be tried.
    """

    best: Placement
    rivals: list[Placement]
    complete: bool


def in_tubes(data: Observations, tubes: Mapping[str, str]) -> Observations:
    """Return the data with their releases put into these tubes."""
    values = {f"{release}.tube": tube for release, tube in tubes.items()}
    return data.with_experiments(lambda one: one.with_values(values)) if values else data


def first_tubes(experiment: Experiment) -> dict[str, str]:
    """Return a tube for each release that has none yet, to take first scales from."""
    unplaced = [name for name in experiment.fit.free_tubes if not _tube_of(experiment, name)]
    bores = [vessel for vessel in experiment.network.vessels if vessel.flow_rate and vessel.radius]
    if unplaced and not bores:
        raise ComputationError("a release is sought in tubes, but this network has only tanks")
    return dict.fromkeys(unplaced, bores[0].name) if unplaced else {}


def _tube_of(experiment: Experiment, name: str) -> str | None:
    return next(release.tube for release in experiment.releases if release.name == name)


def moved(objective: Objective, x: Array, tubes: Mapping[str, str]) -> tuple[Objective, Array]:
    """Return the objective for releases in these tubes, with its noise kept, and the same point."""
    data = in_tubes(objective.data, tubes)
    other = Objective(data, variables_for(data), objective.model)
    other.likelihoods = objective.likelihoods
    other.target = objective.target
    return other, restated(objective, x, other)


def restated(objective: Objective, x: Array, other: Objective) -> Array:
    """Return the values of a point in the coordinates of another objective."""
    pairs = zip(objective.variables, other.variables, x, strict=True)
    return np.array([new.coordinate(old.value(at)) for old, new, at in pairs])


def _without(objective: Objective, absent: Sequence[str]) -> Objective:
    """Return the objective of a rig that lacks the releases of these names."""

    def rest(experiment: Experiment) -> Experiment:
        kept = tuple(release for release in experiment.releases if release.name not in absent)
        return experiment.with_tables(releases=kept)

    fewer = copy.copy(objective)
    fewer.data = objective.data.with_experiments(rest)
    fewer.absent = absent
    return fewer


class _Placer:
    """Tries one release in the tubes of a network, while the releases `absent` are left out."""

    def __init__(self, now: Placement, name: str, absent: Sequence[str]) -> None:
        self._now = now
        self._name = name
        self._absent = absent
        self._experiment = now.objective.experiments(now.x)[0]
        self._release = next(one for one in self._experiment.releases if one.name == name)
        self._active = np.array([one.owner not in absent for one in now.objective.variables])
        self.complete = True

    def _scan(self) -> TubeScan:
        objective, x = self._now.objective, self._now.x
        left = objective.target - objective.baseline(x)
        if len(self._experiment.releases) > 1 + len(self._absent):
            left = left - _without(objective, [self._name, *self._absent]).signal(x)
        return TubeScan(objective, x, self._release, left)

    def _start(self, objective: Objective, x: Array, sighting: Sighting) -> Array:
        release = self._release
        values = {
            release.parameter("z"): sighting.z,
            release.parameter("time"): sighting.time,
            release.parameter(release.strength_key): release.strength * (sighting.strength or 1.0),
        }
        aligner = Aligner(objective)
        x = moved_to(objective.variables, x, values)
        x = x + math.log(sighting.pace) * direction(objective.variables, aligner.pace)
        x = objective.clipped(x)
        return np.where(having(objective.variables, Role.GAIN), aligner.scaled(x), x)

    def _along(self, objective: Objective, x: Array, tube: str) -> Array:
        """Return the best of evenly spaced places in a tube."""
        aligner = Aligner(objective)
        length = self._experiment.network[tube].length
        places = length * (np.arange(_PLACES_BESIDE_A_RECEIVER) + 0.5) / _PLACES_BESIDE_A_RECEIVER
        name = self._release.parameter("z")
        points = [moved_to(objective.variables, x, {name: z}) for z in places]
        if len(self._experiment.releases) == 1:
            points = [aligner.laid_over(point) for point in points]
        return min(points, key=aligner.remaining_cost)

    def _descent(self, sighting: Sighting, holds_a_receiver: bool) -> Iterator[Placement]:
        """Yield the minimum in the sighting's tube, unless that lies beyond the solver."""
        tubes = {**self._now.tubes, self._name: sighting.tube}
        whole, x = moved(self._now.objective, self._now.x, tubes)
        objective = _without(whole, self._absent)
        with suppress(ComputationError):
            if holds_a_receiver:
                x = self._along(objective, x, sighting.tube)
            else:
                x = self._start(objective, x, sighting)
            starts = [x]
            if not self._absent:  # the running sums would also count what is left out
                starts.append(drawn_in(objective, x, _DRAWING_STEPS, self._active))
            x = min(starts, key=objective.cost)
            x, cost, _ = descend(objective, x, _STEPS, 0.3, self._active, relative=1e-2)
            yield Placement(tubes, whole, x, cost)

    def placements(self) -> list[Placement]:
        """Return the minima in the tubes that may hold the release."""
        scan = self._scan()
        sightings = scan.sightings()
        watched = {receiver.tube for receiver in self._experiment.receivers}
        samples = len(self._now.objective.target)
        found = [one for s in sightings if s.tube in watched for one in self._descent(s, True)]
        for tried, sighting in enumerate(one for one in sightings if one.tube not in watched):
            if found and tried >= _LEAST_DESCENTS:
                lowest = min(one.cost for one in found)
                settled = is_as_good(lowest, samples) or tried >= _WHILE_UNEXPLAINED
                if settled and not scan.may_rival(sighting, min(lowest, sightings[0].cost)):
                    break
            if tried == MAX_DESCENTS:
                self.complete = False
                break
            found += self._descent(sighting, False)
        if not found:
            raise ComputationError(f"{self._name}: the solver can follow it in none of the tubes")
        return found


def place_releases(objective: Objective) -> Placements:
    """Search the whole network for each release whose tube is free."""
    experiment = objective.data.experiments[0]
    names = experiment.fit.free_tubes
    guess, hinted = first_guess(objective.data, objective.variables)
    tubes = {name: str(_tube_of(experiment, name)) for name in names}
    best = Placement(tubes, objective, guess if hinted is None else hinted, math.inf)
    # A scan takes the flow and the other releases as known, so it is repeated once they are.
    own = ("z", "amount", "rate", "time", "gain", "offset", "drift")
    scans_agree = len(experiment.releases) == 1 and all(
        variable.parameter.rpartition(".")[2] in own for variable in objective.variables
    )
    rivals: dict[str, list[Placement]] = {}
    complete = True
    for scan in range(1 if scans_agree else _SCANS):
        before = best
        for k, name in enumerate(names):
            placer = _Placer(best, name, () if scan else names[k + 1 :])
            found = placer.placements()
            if scan:  # for a lone release, what an earlier scan has found is still a minimum
                found += [best, *(rivals[name] if len(names) == 1 else ())]
            best, *rivals[name] = _lowest_in_each_tube(found, name)
            complete = placer.complete if k == 0 else complete and placer.complete
        if scan and best.tubes == before.tubes:
            break
    close = [one for found in rivals.values() for one in found if is_promising(one.cost, best.cost)]
    return Placements(best, close, complete)


def _lowest_in_each_tube(found: Sequence[Placement], name: str) -> list[Placement]:
    """Return one placement for each tube of this release, the lowest first."""
    lowest: dict[str, Placement] = {}
    for placement in sorted(found, key=lambda one: one.cost):
        lowest.setdefault(placement.tubes[name], placement)
    return list(lowest.values())
