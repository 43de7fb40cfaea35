"""The candidate causes of a misfit.

To add one, write a subclass of `Cause` whose `additions` say how it changes an experiment, and list
it in `CAUSES`. Its new parameters start where `experiment/parameters.py` says: at each of their
`basins`, or else at their `start`. Fitting, ranking and reporting need no change.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mcident.channel.physics.regime import regime
from mcident.diagnosis.artefacts import Artefacts
from mcident.estimation.problem import Optimum, Problem
from mcident.experiment.additions import MAX_PARTS
from mcident.experiment.artefacts import CURVE_KEYS
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, with_role
from mcident.experiment.release import MAX_RELEASES

Row = dict[str, Any]

# Below an alpha of 1, a wall makes the solver build new tables for every species at every step. A
# fit of a wall and a mixture together would then take minutes, so it is not tried.
_DISPERSIVE_ALPHA = 1.0
_SLOWER = 10.0  # the factor by which a mixture's slow species is expected to lie below its mean D


@dataclass(frozen=True)
class Addition:
    """One way in which a cause changes an experiment.

    Attributes
    ----------
    cause : Cause
        The cause that proposes the change.
    free : tuple of str
        The parameters that become free.
    rows : dict
        The tables to append to the experiment's lists, such as "parts" or "artefacts".
    per_recording : tuple of str
        The parameters that then differ between recordings.
    heirs : tuple of str
        The parameters that take the place of D, and inherit its bounds.
    form : str
        A word that tells this addition from the others of its cause, if there are any.
    """

    cause: "Cause"
    free: tuple[str, ...] = ()
    rows: dict[str, list[Row]] = field(default_factory=dict)
    per_recording: tuple[str, ...] = ()
    heirs: tuple[str, ...] = ()
    form: str = ""

    def applied(self, experiment: Experiment) -> Experiment:
        """Return the experiment with this change made."""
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

    def is_far_fetched(self, fitted: Experiment, problem: Problem) -> bool:
        """Return whether its fitted values are ones that its cause would rarely have."""
        return self.cause.is_far_fetched(self, fitted, problem)


@dataclass(frozen=True, eq=False)
class Misfit:
    """An experiment and its best fit, from whose residuals the causes propose their additions."""

    experiment: Experiment
    problem: Problem
    optimum: Optimum

    @cached_property
    def values(self) -> Experiment:
        """The experiment of the first recording, with the fitted values."""
        return self.optimum.objective.experiments(self.optimum.x)[0]

    @property
    def alpha(self) -> float:
        """The fitted dispersion factor of the slowest species. It is infinite without flow."""
        slowest = min(component.D for component in self.values.components())
        return (regime(self.values).alpha or math.inf) * slowest / self.values.diffusion[0]

    @cached_property
    def artefacts(self) -> Artefacts:
        """The step, peak and curve that suit the residuals best."""
        return Artefacts(self.problem, self.optimum)

    def unused(self, name: str) -> str:
        """Return this name, with a number if the experiment has it already."""
        taken = {owner.casefold() for owner, _ in self.experiment.owners()}
        numbered = (f"{name}{number}" for number in itertools.count(2))
        return next(one for one in itertools.chain([name], numbered) if one not in taken)

    def frees(self, name: str) -> bool:
        """Return whether this parameter is free already."""
        return name in self.experiment.fit.free


class Cause:
    """Something that a rig may have and its experiment file may lack.

    Attributes
    ----------
    code : str
        Its stable name in results.
    meaning : str
        What it is, for people to read.
    check : str
        The measurement that would tell it from other causes.
    warnings : tuple of str
        For a cause that every fit allows for: the codes of the warnings that reveal it.
    needs_search : bool
        Whether its fit must search afresh. Otherwise it starts from the fit that lacks the cause.
    """

    code = ""
    meaning = ""
    check = ""
    warnings: tuple[str, ...] = ()
    needs_search = False

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        """Yield each way to add the cause. There is none if it is there already, or cannot be."""
        return iter(())

    def is_far_fetched(self, addition: Addition, fitted: Experiment, problem: Problem) -> bool:
        """Return whether the fitted values suggest that it only imitates another cause."""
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
        mixture = len(misfit.values.components()) > 1
        affordable = not mixture or misfit.alpha > _DISPERSIVE_ALPHA
        if affordable and not misfit.frees("wall.retention"):
            yield Addition(self, ("wall.retention", "wall.desorption"))


def _may_be_a_mixture(misfit: Misfit) -> bool:
    """Return whether a single free D serves all recordings, and can be split at a bearable cost."""
    experiment = misfit.experiment
    own = "D" in (*experiment.fit.per_recording, *experiment.uncertainty)
    set_by_runs = any("D" in run.set for run in experiment.recordings)
    spread = experiment.channel.spread or misfit.frees("spread")
    affordable = misfit.values.wall.inert or misfit.alpha > _SLOWER * _DISPERSIVE_ALPHA
    return misfit.frees("D") and affordable and not (own or set_by_runs or spread)


class Species(Cause):
    code = "species"
    meaning = "a second species"
    check = "Record a pure standard: a mixture's wings are then gone."
    needs_search = True

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        if _may_be_a_mixture(misfit):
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
        if _may_be_a_mixture(misfit):
            yield Addition(self, ("spread",))


class Bend(Cause):
    code = "bend"
    meaning = "a sensor that bends at high readings"
    check = "Record a diluted sample: a bending sensor then gives another shape."

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        straight = (r for r in misfit.experiment.receivers if r.full_scale is None)
        scales = (receiver.parameter("full_scale") for receiver in straight)
        names = tuple(name for name in scales if not misfit.frees(name))
        if names and not misfit.experiment.noise.law.correlated:
            yield Addition(self, names)


class ExtraPeak(Cause):
    code = "extra-peak"
    meaning = "a peak that does not come from this release"
    check = "Record a blank injection: a foreign peak remains."

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        if len(misfit.problem.trials) == 1:  # it belongs to one recording
            name = misfit.unused("foreign")
            peak = {"name": name, **misfit.artefacts.peak()}
            yield Addition(
                self, (f"{name}.at", f"{name}.width", f"{name}.height"), {"artefacts": [peak]}
            )

    def is_far_fetched(self, addition: Addition, fitted: Experiment, problem: Problem) -> bool:
        """A very broad peak imitates a baseline, and one amid the pulse imitates its shape."""
        name = addition.rows["artefacts"][0]["name"]
        pulse = problem.data.leaders[0].features.outline
        times = problem.data.times[0]
        broad = fitted[f"{name}.width"] > (times[-1] - times[0]) / 4
        central = abs(fitted[f"{name}.at"] - pulse.onset - pulse.width / 2) < pulse.width / 4
        return bool(broad or central)


class Baseline(Cause):
    code = "baseline"
    meaning = "a baseline that drifts, curves or jumps"
    check = "Record without an injection, or for longer before and after the peak."

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        name = misfit.unused("baseline")
        several = len(misfit.problem.trials) > 1
        if drifts := misfit.optimum.spread.structure.drifting:
            yield Addition(self, drifts, per_recording=drifts if several else (), form="drift")
        if not any(artefact.kind == "curve" for artefact in misfit.experiment.artefacts):
            # A free drift is the first of the curve's terms already.
            has_drift = misfit.frees(f"{misfit.artefacts.receiver}.drift")
            terms = tuple(f"{name}.{key}" for key in (CURVE_KEYS[1:] if has_drift else CURVE_KEYS))
            curve = {"name": name, **misfit.artefacts.curve()}
            yield Addition(
                self, terms, {"artefacts": [curve]}, terms if several else (), form="curve"
            )
        if not several:
            step = {"name": name, **misfit.artefacts.step()}
            yield Addition(self, (f"{name}.height",), {"artefacts": [step]}, form="step")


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
    needs_search = True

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
