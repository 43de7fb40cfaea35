"""Point releases are located anywhere in the tube, by descents from an atlas' best matches."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mcident._types import Array
from mcident.channel.physics.moments import CENTRES
from mcident.errors import ComputationError
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.optimiser import descend
from mcident.estimation.prepare.features import describe
from mcident.estimation.prepare.variables import direction, having, moved_to
from mcident.estimation.search.alignment import Aligner, Candidate, faster
from mcident.estimation.search.atlas import ANGLES, Atlas
from mcident.estimation.search.basins import Basins, cheapest, drawn_in
from mcident.estimation.search.matching import Match, Matcher, Range, Sighting, sighting
from mcident.estimation.search.taylor import typical_D
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, with_role
from mcident.experiment.release import Release

# A match that costs this much more than the best is tried only while the data are unexplained.
_WORSE = 6.0
# At most this many matches of a single release get a descent.
_DESCENTS = 10
_DESCENTS_AMONG_SEVERAL = 3
# Once other releases are placed, D and v0 are known to within this factor.
_SHARED = 1.5
# Each of several releases is placed anew at most this many times.
_ROUNDS = 3
# This many steps on the running sums make the pulses overlap, which is all that is needed.
_DRAWING_STEPS = 5
# A descent among several releases only ranks their places, so it gets this few steps.
_PLACING_STEPS = 8
# That descent ends once a step would gain less than this share of the cost.
_PLACED_SHARE = 0.01
# Another round follows only if the last one cut the cost to this share.
_WORTH_A_ROUND = 0.9

Atlases = dict[bytes, Atlas]


def can_locate(experiment: Experiment, sought: set[str]) -> bool:
    """Return whether an atlas can serve this search.

    All releases must be pulses from points in one flowing tube, the r or phi of one must be sought,
    and the receivers' places must be known.
    """
    releases = experiment.releases
    pulses = all(
        r.shape == "point" and len(r.slots()) and not (r.rate or r.inlet) for r in releases
    )
    placed = with_role(sought, Role.RADIAL, Role.ANGLE, Role.POSITION)
    own = {release.parameter(key) for release in releases for key in ("r", "phi", "z")}
    flowing = bool(experiment.channel.v0 or faster(sought))
    return (
        pulses
        and flowing
        and not (experiment.tubes or experiment.absorbers)
        and bool(with_role(placed, Role.RADIAL, Role.ANGLE))
        and own >= set(placed)
    )


class Locator:
    """A locator places the point releases, and adds the minima that it finds to `basins`.

    `atlases` caches each atlas for later searches of the same rig.
    """

    def __init__(self, basins: Basins, atlases: Atlases) -> None:
        self._basins = basins
        self._objective = basins.objective
        self._variables = basins.objective.variables
        self._atlases = atlases
        self._sought = {variable.parameter for variable in self._variables if variable.sought}

    def _range(self, experiment: Experiment, name: str) -> Range:
        """Return a parameter's limits in SI units, or its value twice if it is not sought."""
        for k, variable in enumerate(self._variables):
            if variable.parameter == name and variable.sought:
                ends = (self._objective.low[k], self._objective.high[k])
                low, high = (variable.value(max(min(end, 1e9), -1e9)) for end in ends)
                return max(low, -1e30), min(high, 1e30)
        return experiment[name], experiment[name]

    def _ranges(self, experiment: Experiment, release: Release, alone: bool) -> dict[str, Range]:
        """Return the ranges for a `Matcher`. D and v0 stay near unless the release is `alone`."""
        ranges = {
            key: self._range(experiment, release.parameter(key)) for key in ("z", "time", "amount")
        }
        name = f"{experiment.species[0].name}.D" if experiment.species else "D"
        ranges["D"] = self._range(experiment, name)
        ranges["v0"] = (
            (1e-12, 1e3) if "viscosity" in self._sought else self._range(experiment, "v0")
        )
        if not alone:
            for key, value in (("D", typical_D(experiment)), ("v0", experiment["v0"])):
                ranges[key] = (
                    max(ranges[key][0], value / _SHARED),
                    min(ranges[key][1], value * _SHARED),
                )
        return ranges

    def _atlas(self, experiment: Experiment, release: Release) -> Atlas:
        radius = experiment.channel.radius
        radii = np.unique(
            np.clip(radius * CENTRES, *self._range(experiment, release.parameter("r")))
        )
        angles = np.array([release.phi])
        if release.parameter("phi") in self._sought and any(r.r for r in experiment.receivers):
            low, high = self._range(experiment, release.parameter("phi"))
            angles = ANGLES if high - low > 2 * np.pi else np.linspace(low, high, len(ANGLES) // 2)
        key = radii.tobytes() + angles.tobytes()
        if key not in self._atlases:
            self._atlases[key] = Atlas(experiment, radii / radius, angles)
        return self._atlases[key]

    def _with_releases(self, names: Sequence[str]) -> Objective:
        """Return the objective whose model has only these releases."""

        def chosen(experiment: Experiment) -> Experiment:
            return experiment.with_tables(
                releases=tuple(r for r in experiment.releases if r.name in names)
            )

        return self._objective.with_data(self._objective.data.with_experiments(chosen))

    def _sightings(self, x: Array, release: Release, others: Sequence[str]) -> list[Sighting]:
        """Return the pulses that the `others` leave unexplained in the first recording."""
        data = self._objective.data
        experiment = self._objective.experiments(x)[0].with_tables(release=release)
        left = data.values - self._with_releases(others).signal(x) if others else data.values
        found = []
        for trace in (trace for trace in data.traces if trace.trial == 0):
            receiver = experiment.receivers[trace.receiver]
            seen = describe(data.time_of(trace), left[trace.span], receiver, experiment)
            noise = self._objective.sd[trace.span]
            if experiment.noise.law.counts or others:
                seen = replace(seen, noise=float(noise.min() * noise.max()) ** 0.5)
            unknown = receiver.parameter("gain") in self._sought or receiver.binding is not None
            found.append(sighting(trace.receiver, receiver, release, seen, unknown))
        return found

    def _matches(self, x: Array, name: str, others: Sequence[str]) -> list[Match]:
        """Return the atlas' matches for the release of this name, the best first."""
        experiment = self._objective.experiments(x)[0]
        release = experiment.release_named(name)
        assert release
        sightings = self._sightings(x, release, others)
        ranges = self._ranges(experiment, release, not others)
        alone = experiment.with_tables(release=release)
        return Matcher(self._atlas(experiment, release), alone, sightings, ranges).matches()

    def _point(self, x: Array, name: str, match: Match, alone: bool) -> Array:
        """Return x with the named release, and if it is `alone` also D and v0, as in the match."""
        values = {f"{name}.{key}": value for key, value in match.values.items()}
        x = moved_to(self._variables, x, {k: v for k, v in values.items() if k in self._sought})
        experiment = self._objective.experiments(x)[0]
        if not alone:  # the others have set the flow, so the distance sets the arrival
            nearest = min(receiver.z or 0.0 for receiver in experiment.receivers)
            way = (nearest - match.values["z"]) * experiment["v0"] / match.values["v0"]
            return moved_to(self._variables, x, {f"{name}.z": nearest - way})
        diffusion = dict.fromkeys(with_role(self._sought, Role.DIFFUSION), 1.0)
        x = x + direction(self._variables, diffusion) * math.log(
            match.values["D"] / typical_D(experiment)
        )
        x = x + direction(self._variables, faster(self._sought)) * math.log(
            match.values["v0"] / experiment["v0"]
        )
        return self._objective.clipped(x)

    def _active(self, names: Sequence[str]) -> Array:
        """Return a mask of the variables that do not belong to any other release than these."""
        absent = {r.name for r in self._objective.data.experiments[0].releases} - set(names)
        return np.array([variable.owner not in absent for variable in self._variables])

    def _drawn_in(self, x: Array, names: Sequence[str]) -> Array:
        """Return x with the pulses of these releases pulled on to those of the data."""
        objective = self._with_releases(names)
        if len(names) == 1 and having(self._variables, Role.GAIN).any():
            gains = having(self._variables, Role.GAIN)
            x = np.where(gains, Aligner(objective).scaled(x), x)
        return drawn_in(objective, x, _DRAWING_STEPS, self._active(names))

    def _one(self, guess: Array, name: str) -> None:
        """Descend from the best matches of the only release."""
        matches = self._matches(guess, name, ())
        for match in matches[:_DESCENTS]:
            if self._basins.explained and match.cost > matches[0].cost + _WORSE:
                return
            with suppress(ComputationError):  # it lies beyond the solver
                self._basins.descend(self._drawn_in(self._point(guess, name, match, True), [name]))

    def _placed(self, x: Array, name: str, others: Sequence[str]) -> Candidate:
        """Return the best fit of the `others` and this release, which is sought everywhere."""
        names = [*others, name]
        objective = self._with_releases(names)
        found = [Candidate(x, math.inf)]
        for match in self._matches(x, name, others)[:_DESCENTS_AMONG_SEVERAL]:
            with suppress(ComputationError):
                start = self._drawn_in(self._point(x, name, match, not others), names)
                found.append(
                    Candidate(
                        *descend(
                            objective,
                            start,
                            _PLACING_STEPS,
                            1.0,
                            self._active(names),
                            relative=_PLACED_SHARE,
                        )[:2]
                    )
                )
        return cheapest(found)

    def _several(self, guess: Array, names: Sequence[str]) -> None:
        """Place the releases one by one, and then each anew in what the others leave.

        This is greedy placement followed by backfitting.
        """
        best = Candidate(guess, math.inf)
        for count, name in enumerate(names):
            best = self._placed(best.x, name, names[:count])
        self._basins.descend(best.x)
        for _ in range(_ROUNDS):
            before = best.cost
            for name in names:
                if self._basins.explained:
                    return
                found = self._placed(best.x, name, [other for other in names if other != name])
                self._basins.descend(found.x)
                best = cheapest([best, found])
            if best.cost > _WORTH_A_ROUND * before:
                return

    def run(self, guess: Array) -> None:
        """Locate all releases, starting from this guess for the other parameters."""
        releases = self._objective.data.experiments[0].releases
        names = [release.name for release in sorted(releases, key=lambda release: release.time)]
        if len(names) == 1:
            self._one(guess, names[0])
            return
        # What is placed first takes the clearest pulse, which may be any release's.
        for first in range(len(names)):
            if not self._basins.explained:
                self._several(guess, names[first:] + names[:first])
