"""The candidate causes of a misfit.

To add one, write a subclass of `Cause` that says when it `applies` and what its `additions` are,
and list it in `CAUSES`. Its new parameters start where `experiment/parameters.py` says: at each of
their `basins`, or else at their `start`. Fitting, ranking and reporting need no change.
"""

import math
from collections.abc import Iterator

from mcident.diagnosis.cause import Addition, Cause, Misfit
from mcident.estimation.problem import strongest_ripple
from mcident.experiment.additions import MAX_DEFICIT, MAX_PARTS, MAX_SPECIES, deficits
from mcident.experiment.artefacts import CURVE_KEYS
from mcident.experiment.flow import PULSATION
from mcident.experiment.parameters import Role, with_role
from mcident.experiment.release import MAX_RELEASES

# Below an alpha of 1, a wall makes the solver build new tables for every species at every step. A
# fit of a wall and a mixture together would then take minutes, so it is not tried.
_DISPERSIVE_ALPHA = 1.0
_SLOWER = 10.0  # the factor by which a mixture's slow species is expected to lie below its mean D
# A salt diffuses at least this many times as fast as a sample whose peak it dents. A species that
# is nearly as slow as the sample only flattens the peak's top, as a bending sensor does.
_SALT_IS_FASTER = 2.0
# An unsteady flow is slow to fit. It must promise to remove this share of the misfit's chi-square.
_WORTH_AN_UNSTEADY_FIT = 0.5
# With fewer cycles while the signal passes, a pulsation imitates any skew, and any change of D.
_FEWEST_CYCLES = 1.5
_STIFF_ALPHA = 1e3  # beyond this, each solve of an unsteady flow takes seconds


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
    """Adds a stirred volume. A network has no single place for one, so each receiver gets a lag."""

    code = "mixer"
    meaning = "a dead volume or a slow sensor"
    check = "Record a pure standard at a second distance: a mixer distorts it too, and no more so."

    def applies(self, misfit: Misfit) -> bool:
        experiment = misfit.experiment
        lags = [receiver.parameter("lag") for receiver in experiment.receivers]
        lags += [f"{part.name}.volume" for part in experiment.parts]
        flowing = experiment.channel.v0 != 0 or misfit.frees("v0")
        return flowing and not any(map(misfit.frees, lags)) and len(experiment.parts) < MAX_PARTS

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        if misfit.experiment.tubes:
            yield Addition(self, tuple(one.parameter("lag") for one in misfit.experiment.receivers))
        else:
            name = misfit.unused("dead_volume")
            yield Addition(self, (f"{name}.volume",), {"parts": [{"name": name, "kind": "mixer"}]})


class Wall(Cause):
    code = "wall"
    meaning = "adsorption on the wall"
    check = (
        "Record at a second distance, or coat the wall: a wall's effect grows with the distance."
    )

    def applies(self, misfit: Misfit) -> bool:
        mixture = len(misfit.values.components()) > 1
        affordable = not mixture or misfit.alpha > _DISPERSIVE_ALPHA
        return affordable and not misfit.frees("wall.retention")

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        yield Addition(self, ("wall.retention", "wall.desorption"))


def _can_split_D(misfit: Misfit) -> bool:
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

    def applies(self, misfit: Misfit) -> bool:
        return _can_split_D(misfit)

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        fast = misfit.unused("fast")
        slow = misfit.unused("slow")
        heirs = (f"{fast}.D", f"{slow}.D")
        rows = {"species": [{"name": fast}, {"name": slow}]}
        yield Addition(self, (*heirs, f"{fast}.fraction"), rows, heirs=heirs)


class Spread(Cause):
    code = "spread"
    meaning = "a polydisperse sample, whose D is spread round its median"
    check = "Separate the sample, or record a pure standard: its wings are then gone."

    def applies(self, misfit: Misfit) -> bool:
        return _can_split_D(misfit)

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        yield Addition(self, ("spread",))


class Buffer(Cause):
    """Adds a fast species with a negative fraction, which all receivers see in the same share."""

    code = "buffer"
    meaning = "a buffer mismatch: the sample lacks something that the carrier liquid holds"
    check = "Inject the sample's own buffer without the sample: the dip of a mismatch remains."

    def applies(self, misfit: Misfit) -> bool:
        experiment = misfit.experiment
        species = experiment.species
        if experiment.noise.law.counts or deficits(species, experiment.fit.bounds):
            return False
        one_takes_the_rest = any(
            one.fraction is None and not misfit.frees(f"{one.name}.fraction") for one in species
        )
        may_join = one_takes_the_rest and len(species) < MAX_SPECIES and misfit.values.wall.inert
        return may_join or _can_split_D(misfit)

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        salt = misfit.unused("buffer")
        rows = [{"name": salt}]
        heirs: tuple[str, ...] = ()
        if not misfit.experiment.species:
            rows.append({"name": misfit.unused("sample")})
            heirs = (f"{rows[1]['name']}.D",)
        free = (*heirs, f"{salt}.D", f"{salt}.fraction")
        bounds = {f"{salt}.fraction": (-MAX_DEFICIT, 0.0)}
        yield Addition(self, free, {"species": rows}, heirs=heirs, bounds=bounds)

    def is_far_fetched(self, addition: Addition, fitted: Misfit) -> bool:
        salt = addition.rows["species"][0]["name"]
        slowest = min(one.D or 0.0 for one in fitted.values.species if one.name != salt)
        return fitted.values[f"{salt}.D"] < _SALT_IS_FASTER * slowest


class Bend(Cause):
    code = "bend"
    meaning = "a sensor that bends at high readings"
    check = "Record a diluted sample: a bending sensor then gives another shape."

    def _scales(self, misfit: Misfit) -> tuple[str, ...]:
        straight = (one for one in misfit.experiment.receivers if one.full_scale is None)
        scales = (receiver.parameter("full_scale") for receiver in straight)
        return tuple(name for name in scales if not misfit.frees(name))

    def applies(self, misfit: Misfit) -> bool:
        return bool(self._scales(misfit)) and not misfit.experiment.noise.law.correlated

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        yield Addition(self, self._scales(misfit))


class Pulsation(Cause):
    """Adds a sinusoid to the speed. Its phase belongs to one recording."""

    code = "pulsation"
    meaning = "a pump whose flow pulsates"
    check = "Fit a pulse damper, or drive the flow by pressure: a pump's ripple is then gone."

    def applies(self, misfit: Misfit) -> bool:
        experiment = misfit.experiment
        flowing = misfit.values.channel.v0 != 0
        solvable = not (experiment.tubes or experiment.noise.law.correlated)
        lacking = misfit.is_one_recording and not experiment.channel.pulsation
        return lacking and flowing and solvable and misfit.alpha < _STIFF_ALPHA

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        optimum = misfit.optimum
        ripple, longest = strongest_ripple(optimum.objective, optimum.x, _FEWEST_CYCLES)
        if not ripple or math.isclose(ripple.period, longest):  # the misfit is smoother than any
            return
        if ripple.gain > _WORTH_AN_UNSTEADY_FIT * misfit.excess():
            yield Addition(
                self,
                tuple(f"{PULSATION}.{key}" for key in ("amplitude", "period", "phase")),
                bounds={f"{PULSATION}.period": (ripple.period / 4, longest)},
                channel={PULSATION: {"period": ripple.period}},
                gain=ripple.gain,
            )

    def is_far_fetched(self, addition: Addition, fitted: Misfit) -> bool:
        """A pulsation that would rather be slower than it may is imitating a skew."""
        name = f"{PULSATION}.period"
        return math.isclose(fitted.values[name], addition.bounds[name][1], rel_tol=0.01)


class ExtraPeak(Cause):
    """Adds a Gaussian peak, which belongs to one recording."""

    code = "extra-peak"
    meaning = "a peak that does not come from this release"
    check = "Record a blank injection: a foreign peak remains."

    def applies(self, misfit: Misfit) -> bool:
        return misfit.is_one_recording

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        name = misfit.unused("foreign")
        free = (f"{name}.at", f"{name}.width", f"{name}.height")
        yield Addition(self, free, {"artefacts": [{"name": name, **misfit.artefacts.peak()}]})

    def is_far_fetched(self, addition: Addition, fitted: Misfit) -> bool:
        """A very broad peak imitates a baseline, and one amid the pulse imitates its shape."""
        name = addition.rows["artefacts"][0]["name"]
        data = fitted.problem.data
        pulse = data.leaders[0].features.outline
        centre = pulse.onset + pulse.width / 2
        broad = fitted.values[f"{name}.width"] > (data.times[0][-1] - data.times[0][0]) / 4
        central = abs(fitted.values[f"{name}.at"] - centre) < pulse.width / 4
        return bool(broad or central)


class Baseline(Cause):
    """Adds a drift, a polynomial or a step. A step belongs to one recording."""

    code = "baseline"
    meaning = "a baseline that drifts, curves or jumps"
    check = "Record without an injection, or for longer before and after the peak."

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        name = misfit.unused("baseline")
        several = not misfit.is_one_recording
        if drifts := misfit.optimum.spread.structure.drifting:
            yield Addition(self, drifts, per_recording=drifts if several else (), form="drift")
        if not any(artefact.kind == "curve" for artefact in misfit.experiment.artefacts):
            # A free drift is the first of the curve's terms already.
            has_drift = misfit.frees(f"{misfit.artefacts.receiver}.drift")
            terms = tuple(f"{name}.{key}" for key in (CURVE_KEYS[1:] if has_drift else CURVE_KEYS))
            rows = {"artefacts": [{"name": name, **misfit.artefacts.curve()}]}
            yield Addition(self, terms, rows, terms if several else (), form="curve")
        if not several:
            rows = {"artefacts": [{"name": name, **misfit.artefacts.step()}]}
            yield Addition(self, (f"{name}.height",), rows, form="step")


class Replicates(Cause):
    code = "replicates"
    meaning = "the recordings differ in flow, timing or height"
    check = "Fit each recording by itself: runs that only differ from each other then fit well."

    def _shared(self, misfit: Misfit) -> tuple[str, ...]:
        fit = misfit.experiment.fit
        roles = (Role.SPEED, Role.VISCOSITY, Role.TIMING, Role.GAIN, Role.STRENGTH, Role.BASELINE)
        return tuple(name for name in with_role(fit.free, *roles) if name not in fit.per_recording)

    def applies(self, misfit: Misfit) -> bool:
        return bool(self._shared(misfit)) and not misfit.is_one_recording

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        yield Addition(self, per_recording=self._shared(misfit))


class SecondSource(Cause):
    """Adds a copy of the first release, if that is sought across the tube or among the tubes."""

    code = "second-source"
    meaning = "a second release, from another place"
    check = "Add a receiver at another place: a second source shows there in other proportions."
    needs_search = True

    def _unknown_place(self, misfit: Misfit) -> list[str]:
        """Return the keys, beside z, that the second release's place would have free."""
        fit = misfit.experiment.fit
        first = misfit.experiment.releases[0]
        across = first.shape == "point" and with_role(fit.free, Role.RADIAL, Role.ANGLE)
        keys = ["r", "phi"] if across else []
        return [*keys, "tube"] if first.name in fit.free_tubes else keys

    def applies(self, misfit: Misfit) -> bool:
        return bool(self._unknown_place(misfit)) and len(misfit.experiment.releases) < MAX_RELEASES

    def additions(self, misfit: Misfit) -> Iterator[Addition]:
        first = misfit.experiment.releases[0]
        name = misfit.unused("second")
        keys = [*self._unknown_place(misfit), "z", first.strength_key]
        if misfit.frees(first.parameter("time")):
            keys.append("time")
        copy = {**first.model_dump(exclude_defaults=True), "name": name}
        # Whatever amount was stated, the two may share it.
        free = (*(f"{name}.{key}" for key in keys), first.parameter(first.strength_key))
        # Only a search can place it, and from the right place it may explain any misfit.
        yield Addition(self, free, {"releases": [copy]}, gain=misfit.excess())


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
        Buffer,
        Bend,
        Pulsation,
        Replicates,
        SecondSource,
    )
}
