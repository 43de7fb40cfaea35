"""The candidate causes of a misfit. A new one is a class here, and an entry in `CAUSES`."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from mcident.diagnosis.artefacts import Misses
from mcident.estimation.problem import Optimum, Problem
from mcident.experiment.additions import MAX_PARTS
from mcident.experiment.artefacts import CURVE_KEYS
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, with_role
from mcident.experiment.release import MAX_RELEASES

Row = dict[str, Any]


@dataclass(frozen=True)
class Addition:
    """One way in which a cause changes an experiment.

    `rows` are appended to its lists of tables. `free` are the parameters that become free, and
    `per_recording` those that then differ between recordings. Each of `heirs` takes the place of D.
    """

    cause: "Cause"
    free: tuple[str, ...] = ()
    rows: dict[str, list[Row]] = field(default_factory=dict)
    per_recording: tuple[str, ...] = ()
    heirs: tuple[str, ...] = ()

    def applied(self, experiment: Experiment) -> Experiment:
        fit = experiment.fit
        free = tuple(dict.fromkeys([*fit.free, *self.free]))
        bounds = dict(fit.bounds)
        tables: dict[str, Any] = {
            key: [*getattr(experiment, key), *rows] for key, rows in self.rows.items()
        }
        if self.heirs:
            free = tuple(name for name in free if name != "D")
            if limits := bounds.pop("D", None):
                bounds |= dict.fromkeys(self.heirs, limits)
            tables |= {"channel": {**experiment.channel.model_dump(), "D": None}, "track": {}}
        own = tuple(dict.fromkeys([*fit.per_recording, *self.per_recording]))
        changed = {"free": free, "bounds": bounds, "per_recording": own}
        return experiment.replace(fit={**fit.model_dump(), **changed}, **tables)


@dataclass(frozen=True)
class Misfit:
    """An experiment whose best fit leaves structure."""

    experiment: Experiment
    problem: Problem
    optimum: Optimum

    def unused(self, name: str) -> str:
        """This name, numbered if the experiment has it already."""
        taken = {owner.casefold() for owner, _ in self.experiment.owners()}
        numbered = (f"{name}{number}" for number in itertools.count(2))
        return next(one for one in itertools.chain([name], numbered) if one not in taken)

    def frees(self, name: str) -> bool:
        return name in self.experiment.fit.free


class Cause:
    """`meaning` is for people, and `check` names the measurement that would show it apart."""

    code = ""
    meaning = ""
    check = ""
    warnings: tuple[str, ...] = ()  # those by which a plain fit tells of it

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        """The ways to put it into this experiment; none if it is there already, or cannot be."""
        return iter(())

    def is_imitation(self, fitted: Experiment, problem: Problem, rivals: set[str]) -> bool:
        """Whether its fitted values only mimic another cause. `rivals` explain the data too."""
        return False


class Nothing(Cause):
    code = "none"
    meaning = "the experiment as written explains the data"


class Noise(Cause):
    code = "noise"
    meaning = "the noise grows with the signal, is correlated, or is cut off"
    warnings = ("growing-noise", "floor", "saturated", "correlated-noise", "excess-noise")


class Spikes(Cause):
    code = "spikes"
    meaning = "a few samples are foreign, such as a bubble"
    warnings = ("spikes",)


class Mixer(Cause):
    code = "mixer"
    meaning = "a dead volume or a slow sensor"
    check = "Record a pure standard at a second distance: a mixer distorts it too, and no more so."

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        experiment = misfit.experiment
        lags = [receiver.parameter("lag") for receiver in experiment.receivers]
        lags += [f"{part.name}.volume" for part in experiment.parts]
        flowing = experiment.channel.v0 != 0 or misfit.frees("v0")
        if flowing and not any(map(misfit.frees, lags)) and len(experiment.parts) < MAX_PARTS:
            name = misfit.unused("dead_volume")
            yield Addition(self, (f"{name}.volume",), {"parts": [{"name": name, "kind": "mixer"}]})


class Wall(Cause):
    code = "wall"
    meaning = "adsorption on the wall"
    check = (
        "Record at a second distance, or coat the wall: a wall's effect grows with the distance."
    )

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        if not misfit.frees("wall.retention"):
            yield Addition(self, ("wall.retention", "wall.desorption"))


def _has_one_free_D(misfit: Misfit) -> bool:
    experiment = misfit.experiment
    own = "D" in (*experiment.fit.per_recording, *experiment.uncertainty)
    set_by_runs = any("D" in run.set for run in experiment.recordings)
    spread = experiment.channel.spread or misfit.frees("spread")
    return misfit.frees("D") and not (own or set_by_runs or spread)


class Species(Cause):
    code = "species"
    meaning = "a second species"
    check = "Record a pure standard: a mixture's wings are then gone."

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        if _has_one_free_D(misfit):
            fast = misfit.unused("fast")
            slow = misfit.unused("slow")
            heirs = (f"{fast}.D", f"{slow}.D")
            rows = {"species": [{"name": fast}, {"name": slow}]}
            yield Addition(self, (*heirs, f"{fast}.fraction"), rows, heirs=heirs)


class Spread(Cause):
    code = "spread"
    meaning = "a polydisperse sample, whose D is spread round its median"
    check = "Separate the sample, or record a pure standard: its wings are then gone."

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        if _has_one_free_D(misfit):
            yield Addition(self, ("spread",))


class Bend(Cause):
    code = "bend"
    meaning = "a sensor that bends at high readings"
    check = "Record a diluted sample: a bending sensor then gives another shape."

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        straight = (r for r in misfit.experiment.receivers if r.full_scale is None)
        names = tuple(
            r.parameter("full_scale")
            for r in straight
            if not misfit.frees(r.parameter("full_scale"))
        )
        if names and not misfit.experiment.noise.law.correlated:
            yield Addition(self, names)


class ExtraPeak(Cause):
    code = "extra-peak"
    meaning = "a peak that does not come from this release"
    check = "Record a blank injection: a foreign peak remains."

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        if len(misfit.problem.trials) == 1:  # it belongs to one recording
            name = misfit.unused("foreign")
            peak = {"name": name, **Misses(misfit.problem, misfit.optimum).peak()}
            yield Addition(
                self, (f"{name}.at", f"{name}.width", f"{name}.height"), {"artefacts": [peak]}
            )

    def is_imitation(self, fitted: Experiment, problem: Problem, rivals: set[str]) -> bool:
        """A broad one is a baseline, and one amid the pulse is a change of its shape."""
        peak = fitted.artefacts[-1]
        seen = problem.data.leaders[0].features.outline
        times = problem.data.times[0]
        broad = (peak.width or 0.0) > (times[-1] - times[0]) / 4
        central = abs(peak.at - seen.onset - seen.width / 2) < seen.width / 4
        return broad or (central and bool(rivals & {Species.code, Spread.code, Bend.code}))


class Baseline(Cause):
    code = "baseline"
    meaning = "a curved or jumping baseline"
    check = "Record without an injection, or for longer before and after the peak."

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        misses = Misses(misfit.problem, misfit.optimum)
        name = misfit.unused("baseline")
        several = len(misfit.problem.trials) > 1
        # A free drift is the first of the curve's terms already.
        keys = CURVE_KEYS[1:] if misfit.frees(f"{misses.receiver}.drift") else CURVE_KEYS
        terms = tuple(f"{name}.{key}" for key in keys)
        if not any(artefact.kind == "curve" for artefact in misfit.experiment.artefacts):
            curve = {"name": name, **misses.curve()}
            yield Addition(self, terms, {"artefacts": [curve]}, terms if several else ())
        if not several:
            yield Addition(
                self, (f"{name}.height",), {"artefacts": [{"name": name, **misses.step()}]}
            )


class Replicates(Cause):
    code = "replicates"
    meaning = "the recordings differ in flow, timing or height"
    check = "Fit each recording by itself: runs that only differ from each other then fit well."

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        fit = misfit.experiment.fit
        roles = (Role.SPEED, Role.VISCOSITY, Role.TIMING, Role.GAIN, Role.STRENGTH, Role.BASELINE)
        shared = tuple(
            name for name in with_role(fit.free, *roles) if name not in fit.per_recording
        )
        if shared and len(misfit.problem.trials) > 1:
            yield Addition(self, per_recording=shared)


class SecondSource(Cause):
    code = "second-source"
    meaning = "a second release, from another place"
    check = "Add a receiver at another angle: a second source shows there in other proportions."

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        experiment = misfit.experiment
        first = experiment.releases[0]
        sought = with_role(experiment.fit.free, Role.RADIAL, Role.ANGLE)
        if first.shape != "point" or not sought or len(experiment.releases) == MAX_RELEASES:
            return
        name = misfit.unused("second")
        keys = ["r", "phi", "z", first.strength_key]
        if misfit.frees(first.parameter("time")):
            keys.append("time")
        twin = {**first.model_dump(exclude_defaults=True), "name": name}
        # Whatever amount was stated, the two may share it.
        free = (*(f"{name}.{key}" for key in keys), first.parameter(first.strength_key))
        yield Addition(self, free, {"releases": [twin]})


CAUSES = {
    cause.code: cause()
    for cause in (
        Nothing,
        Noise,
        Spikes,
        Mixer,
        Wall,
        Species,
        ExtraPeak,
        Baseline,
        Spread,
        Bend,
        Replicates,
        SecondSource,
    )
}
