"""The whole experiment, and access to its numbers by name (`D`, `release.z`, `rx.gain`)."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from mcident._types import Array
from mcident.displayed import Displayed
from mcident.errors import InputError
from mcident.experiment import checks
from mcident.experiment.absorber_checks import require_apart
from mcident.experiment.additions import (
    MAX_PARTS,
    MAX_SPECIES,
    Component,
    Part,
    Species,
    Wall,
    balancing,
    log_normal,
    shares_of,
)
from mcident.experiment.artefacts import MAX_ARTEFACTS, Artefact
from mcident.experiment.channel import SPEED_POWERS, Channel
from mcident.experiment.completion import completed
from mcident.experiment.flow import PULSATION
from mcident.experiment.fluids import FLUID_UNITS, FLUIDS
from mcident.experiment.network import Network, Route, Site, network_of
from mcident.experiment.parameters import LIST_KEYS, Role, split_name, unit_of, with_role
from mcident.experiment.receiver import Receiver
from mcident.experiment.recording import in_unit
from mcident.experiment.release import LONE_RELEASE, MAX_RELEASES, Release
from mcident.experiment.settings import (
    DataOptions,
    DetectSettings,
    FitSettings,
    Noise,
    ReactorSettings,
    Run,
    Sampling,
    SolverSettings,
    TrackSettings,
)
from mcident.experiment.table import NonNegative, Table, suggest
from mcident.experiment.tubes import MAX_TUBES, Tube, lead_of

# The lists of tables that own parameters under their own names.
NAMED_LISTS = ("releases", "receivers", "species", "parts", "artefacts", "tubes")


class Experiment(Displayed, Table):
    """Everything that an experiment file holds, in SI units.

    `experiment["release.z"]` reads a parameter, and `experiment.replace({"D": 1e-10})` gives a
    copy with other values. A `[release]` table is the one entry of `releases`, named "release".
    """

    format: Literal[1] = 1
    channel: Channel
    releases: tuple[Release, ...] = Field(min_length=1, max_length=MAX_RELEASES)
    receivers: tuple[Receiver, ...] = Field(min_length=1, max_length=1000)
    wall: Wall = Wall()
    species: tuple[Species, ...] = Field(default=(), max_length=MAX_SPECIES)
    parts: tuple[Part, ...] = Field(default=(), max_length=MAX_PARTS)
    tubes: tuple[Tube, ...] = Field(default=(), max_length=MAX_TUBES)
    artefacts: tuple[Artefact, ...] = Field(default=(), max_length=MAX_ARTEFACTS)
    uncertainty: dict[str, NonNegative] = {}  # standard, by parameter
    sampling: Sampling | None = None
    noise: Noise = Noise()
    fit: FitSettings = FitSettings()
    track: TrackSettings = TrackSettings()
    detect: DetectSettings | None = None
    reactor: ReactorSettings = ReactorSettings()
    solver: SolverSettings = SolverSettings()
    data: DataOptions = DataOptions()
    recordings: tuple[Run, ...] = ()

    @property
    def release(self) -> Release:
        """The only release. It raises `InputError` if there are several."""
        if len(self.releases) > 1:
            raise InputError(
                f"this takes one release, not {len(self.releases)}; keep one of [[releases]]. "
                "Their signals add up"
            )
        return self.releases[0]

    @property
    def first_release(self) -> Release:
        """The release that begins first."""
        return min(self.releases, key=lambda release: release.start)

    @property
    def sites(self) -> tuple[Release | Receiver, ...]:
        """Everything that has a place in the rig: the releases, and then the receivers."""
        return (*self.releases, *self.receivers)

    @property
    def absorbers(self) -> tuple[Receiver, ...]:
        """The receivers that take particles out of the tube."""
        return tuple(receiver for receiver in self.receivers if receiver.absorbs)

    def release_named(self, name: str) -> Release | None:
        """Return the release of this name, or None."""
        return next((release for release in self.releases if release.name == name), None)

    @property
    def pulse_count(self) -> int:
        """The number of pulses of all releases. A step or a measured inlet counts as one."""
        return sum(len(release.slots()) for release in self.releases)

    @property
    def ends(self) -> bool:
        """Whether the signal returns to its baseline, as it does unless a release is a step."""
        return not any(release.rate for release in self.releases)

    def frees(self, *roles: Role) -> bool:
        """Return whether a parameter in one of these roles is in `fit.free`."""
        return bool(with_role(self.fit.free, *roles))

    @property
    def network(self) -> Network:
        """The vessels with their flows. Without `tubes`, it is the channel's single tube."""
        channel = self.channel
        return network_of(self.tubes, channel.radius, channel.v0, channel.mean_ratio)

    def route(self, release: Release, receiver: Receiver) -> Route | None:
        """Return the quickest route between them, or None if the flow does not join them."""
        return self.network.route(Site(release.tube, release.z), Site(receiver.tube, receiver.z))

    def typical_route(self, receiver: Receiver) -> Route:
        """Return the route to a receiver from the earliest release that reaches it.

        If none does, as at a trial point of a search, it is the passage of the receiver's tube.
        """
        releases = sorted(self.releases, key=lambda release: release.time)
        routes = (self.route(release, receiver) for release in releases)
        vessel = self.network[receiver.tube]
        radius = vessel.radius or self.channel.radius
        return next((route for route in routes if route is not None), Route(vessel.length, radius))

    def owners(self) -> Iterator[tuple[str, Table]]:
        """Yield the tables that hold parameters, each with the first part of their names."""
        yield "", self.channel
        yield from ((release.name, release) for release in self.releases)
        yield "wall", self.wall
        for key in NAMED_LISTS[1:]:
            yield from ((table.name, table) for table in getattr(self, key))
        yield from ((r.parameter("binding"), r.binding) for r in self.receivers if r.binding)
        if self.channel.pulsation:
            yield PULSATION, self.channel.pulsation

    def parameter_names(self) -> list[str]:
        """Return the name of every number that affects the model, and can be set or estimated."""
        return list(self.values())

    def _idle(self) -> set[str | None]:
        """Return the parameters that other tables leave without effect."""
        free = self.fit.free
        idle: set[str | None] = {f"{balancing(self.species, free)}.fraction"}
        if self.species:
            idle.add("D")
        if "viscosity" not in free:  # a stated one has gone into v0 already
            idle.add("viscosity")
        if self.wall.retention == 0 and "wall.retention" not in free:
            idle |= {"wall.retention", "wall.desorption"}
        if self.wall.loss == 0 and "wall.loss" not in free:
            idle.add("wall.loss")
        for release in self.releases:
            if len(release.train) < 2 and not (self.detect or release.message_length):
                idle.add(release.parameter("symbol_interval"))
        if self.tubes:
            idle |= self._idle_in_a_network()
        return idle

    def _idle_in_a_network(self) -> set[str]:
        lead = lead_of(self.tubes)
        idle = {"radius"} if lead is None or lead.radius else set()
        tanks = {tube.name for tube in self.tubes if tube.is_tank}
        for site in self.sites:
            if site.tube in tanks:
                idle |= {f"{site.name}.{key}" for key in ("z", "z_width", "beta")}
        return idle

    def values(self) -> dict[str, float | None]:
        """Return the value of every parameter by its name, or None where it is not known."""
        idle = self._idle()
        values = {}
        for owner, table in self.owners():
            unused = table.unused_keys
            dormant = table.dormant_keys
            for key in table.parameter_keys():
                name = f"{owner}.{key}" if owner else key
                asleep = key in dormant and name not in self.fit.free
                if not (asleep or key in unused or name in idle):
                    values[name] = getattr(table, key)
        return values

    def get(self, name: str) -> float | None:
        """Return a parameter's value in SI units, or None if it is not known."""
        owner, key = split_name(name)
        for other, table in self.owners():
            if other == owner and key in table.parameter_keys():
                value: float | None = getattr(table, key)
                return value
        raise InputError(f"no parameter '{name}'; {suggest(name, self.parameter_names())}")

    def __getitem__(self, name: str) -> float:
        value = self.get(name)
        if value is None:
            raise InputError(f"'{name}' has no value; give it one in the experiment")
        return value

    def values_of(self, name: str) -> Array:
        """Return a parameter's values: one for each pulse if it is a list, or else only one."""
        owner, key = split_name(name)
        release = self.release_named(owner)
        return release.listed(key) if release and key in LIST_KEYS else np.array([self[name]])

    @property
    def diffusion(self) -> list[float]:
        """The D of each species."""
        return [self[f"{one.name}.D"] for one in self.species] or [self["D"]]

    def components(self) -> list[Component]:
        """Return the species that the model sums over. A `spread` turns each into several."""
        names = [f"{one.name}.D" for one in self.species] or ["D"]
        found = []
        for name, share in zip(names, shares_of(self.species) or [1.0], strict=True):
            if self.channel.spread:
                each = log_normal(self[name], self.channel.spread, name)
                found += [one._replace(share=share * one.share) for one in each]
            else:
                found.append(Component(share, self[name], {name: 1.0}))
        return found

    @property
    def mean_D(self) -> float:
        """The geometric mean of D, in m²/s. Each species counts by the size of its share."""
        shares, values, _ = zip(*self.components(), strict=True)
        return float(np.exp(np.average(np.log(values), weights=np.abs(shares))))

    @property
    def ideal(self) -> bool:
        """Whether it is one species in one inert tube, from which no receiver takes any."""
        return self.wall.inert and not (
            self.species or self.parts or self.tubes or self.channel.spread or self.absorbers
        )

    @property
    def kinematic_viscosity(self) -> float:
        """The viscosity over the density in m²/s. What is not stated is water's, or air's."""
        channel = self.channel
        name = self.channel.fluid or "liquid"
        # A fitted D may be far off, so only one that the user states can mark a gas.
        stated = not with_role(self.fit.free, Role.DIFFUSION)
        known = [one.D for one in self.species or [channel] if one.D and stated]
        molecular = channel.profile != "plug"
        if not channel.fluid and molecular and min(known, default=0.0) > FLUIDS["gas"].possible[0]:
            name = "gas"
        viscosity = channel.known_viscosity if name == "liquid" else channel.viscosity
        return (viscosity or FLUIDS[name].viscosity) / (channel.density or FLUIDS[name].density)

    @property
    def against_coil(self) -> str:
        """What keeps the solvers from following a coil's secondary flow; empty if nothing does."""
        obstacles = {
            "a point release": any(release.shape != "uniform" for release in self.releases),
            "a network": bool(self.tubes),
            "an absorbing receiver": bool(self.absorbers),
            "unsteady flow": not self.channel.steady or "ramp" in self.fit.free,
            "solver.modes": bool(self.solver.modes),
        }
        return next((name for name, applies in obstacles.items() if applies), "")

    @property
    def follows_coil(self) -> bool:
        """Whether the tube is coiled, and simulations and fits include its secondary flow."""
        return self.channel.is_coiled and not self.against_coil

    def width_of(self, release: Release) -> float:
        """Return a release's extent along the tube. That of an injection goes with the flow."""
        if release.volume:
            radius = self.network[release.tube].radius if self.tubes else self.channel.radius
            return release.volume / (np.pi * radius**2) if radius else 0.0
        if release.injection is None:
            return release.z_width or 0.0
        mean_speed = self.network[release.tube].v0 * self.channel.mean_ratio
        slower = release.injection.drop / (self.channel.pressure_drop or np.inf)
        return mean_speed * slower * release.injection.time

    def age_at(self, time: float) -> float:
        """Return the longest that any particle can have been in the rig at this time."""
        return max(release.age_at(time) for release in self.releases)

    def replace(self, values: Mapping[str, Any] | None = None, **tables: Any) -> "Experiment":
        """Return a validated copy with some parameters, or whole tables, replaced."""
        trains = {r.parameter(key) for r in self.releases for key in (*LIST_KEYS, "symbols")}
        trains |= {f"{site.name}.tube" for site in self.sites}
        plain = {}
        for name, value in (values or {}).items():
            if name not in trains:
                self.get(name)
            has_unit = hasattr(value, "m_as")
            plain[name] = in_unit(value, unit_of(name)).tolist() if has_unit else value
            if name in trains and isinstance(plain[name], list | np.ndarray):
                plain[name] = tuple(np.asarray(plain[name]).tolist())
        following = self._flow_following(plain)
        document = self._changed({**following, **plain}).model_dump()
        if "v0" in following.keys() & self.uncertainty.keys() - plain.keys():
            # The error of a flow rate or a pressure is the same share of any speed that it gives.
            document["uncertainty"]["v0"] *= following["v0"] / self["v0"]
        if tables.keys() & {"release", "releases"}:
            document.pop("release", None)
            document.pop("releases", None)
        return Experiment(**{**document, **tables})

    def for_recording(self, run: Run) -> "Experiment":
        """Return the experiment as it was in one of its `recordings`."""
        shared = {name: sigma for name, sigma in self.uncertainty.items() if name not in run.set}
        own = self.with_tables(
            recordings=(), noise=run.noise or self.noise, uncertainty=shared | run.uncertainty
        )
        if run.flow_given_as:
            own = own.with_values({"flow_given_as": run.flow_given_as})
        return own.replace(run.set) if run.set else own

    def with_values(self, values: Mapping[str, Any]) -> "Experiment":
        """Return a copy as `replace` does, but unvalidated, for the inner loops of estimators."""
        following = self._flow_following(values)
        if "v0" in (*self.fit.free, *self.uncertainty):  # the estimator moves it by itself
            following.pop("v0", None)
        return self._changed({**following, **values})

    def _changed(self, values: Mapping[str, Any]) -> "Experiment":
        """Return an unvalidated copy with these values, and with fractions that still sum to 1."""
        if self.species and any(name.endswith(".fraction") for name in values):
            rest = balancing(self.species, {*values, *self.fit.free})
            values = {f"{rest}.fraction": None, **values}
        changes: dict[str, dict[str, Any]] = {}
        for name, value in values.items():
            owner, key = split_name(name)
            changes.setdefault(owner, {})[key] = value

        def changed(owner: str, table: Table) -> Table:
            # A receiver may be named "wall" too, so each table takes only its own keys.
            own = {k: v for k, v in changes.get(owner, {}).items() if k in vars(table)}
            if isinstance(table, Receiver) and table.binding:
                own["binding"] = changed(table.parameter("binding"), table.binding)
            if isinstance(table, Channel) and (wave := own.get(PULSATION, table.pulsation)):
                own[PULSATION] = changed(PULSATION, wave)
            return table.model_copy(update=own) if own else table

        tables: dict[str, Any] = {"channel": changed("", self.channel)}
        if owners := {owner.removesuffix(".binding") for owner in changes} - {""}:
            tables["wall"] = changed("wall", self.wall)
            for key in NAMED_LISTS:
                listed = getattr(self, key)
                tables[key] = tuple(changed(t.name, t) if t.name in owners else t for t in listed)
        return self.model_copy(update=tables)

    def _lead_radius(self, values: Mapping[str, Any]) -> str:
        """Return the name of the radius to which the channel's speed refers."""
        lead = lead_of(self.tubes)
        if lead is None or not (lead.radius or f"{lead.name}.radius" in values):
            return "radius"
        if "radius" in values or not lead.radius:
            raise InputError(
                f"radius: either the channel or its first tube '{lead.name}' states it; change "
                f"""{f"'{lead.name}.radius'" if lead.radius else "'radius'"} alone"""
            )
        return f"{lead.name}.radius"

    def _flow_following(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the speeds that change with these values, as their flow was given by its cause."""
        channel = self.channel
        following: dict[str, Any] = {}
        factor = 1.0
        if radius := values.get(self._lead_radius(values)):
            following["radius"] = radius
            ratio = radius / channel.radius
            factor *= ratio ** SPEED_POWERS[channel.flow_given_as]
            following["steps"] = tuple(step.in_wider_tube(ratio) for step in channel.steps)
        if values.get("viscosity") and channel.flow_given_as == "pressure":
            factor *= (channel.known_viscosity or values["viscosity"]) / values["viscosity"]
        if channel.v0 and factor != 1:
            following["v0"] = channel.v0 * factor
        return following

    def with_tables(self, **tables: Any) -> "Experiment":
        """Return an unvalidated copy with these tables in place of its own."""
        if "release" in tables:
            tables["releases"] = (tables.pop("release"),)
        return self.model_copy(update=tables)

    def with_releases(self, **keys: Any) -> "Experiment":
        """Return an unvalidated copy with these keys set in every release."""
        return self.with_tables(releases=tuple(r.model_copy(update=keys) for r in self.releases))

    def with_free(self, names: tuple[str, ...]) -> "Experiment":
        """Return an unvalidated copy with these names in `fit.free`."""
        return self.with_tables(fit=self.fit.model_copy(update={"free": names}))

    def steady(self) -> "Experiment":
        """Return a copy whose flow keeps its first speed, and so has no pulsation to estimate."""
        plain = self.with_values({"steps": (), PULSATION: None, "waveform": None, "ramp": 0.0})
        if not self.channel.steady:  # it stands in for a model that leaves the coil out
            plain = plain.with_values({"coil_radius": None})
        if not self.channel.pulsation:
            return plain
        gone = with_role([*self.fit.free, *self.uncertainty.keys() - FLUID_UNITS], Role.PULSATION)
        stated = {name: sigma for name, sigma in self.uncertainty.items() if name not in gone}
        free = tuple(name for name in self.fit.free if name not in gone)
        return plain.with_free(free).with_tables(uncertainty=stated)

    def single_pulse(self) -> "Experiment":
        """Return a copy with one pulse of each release at time 0, in steady flow."""
        lists = dict.fromkeys((*LIST_KEYS, "symbols", "pilots"))
        return self.steady().with_releases(**lists, time=0.0)

    def impulse(self) -> "Experiment":
        """Return a copy with one instantaneous pulse of each release at time 0, in steady flow."""
        amounts = {release.parameter("amount"): release.strength for release in self.releases}
        instant = self.single_pulse().with_releases(inlet=None, duration=0.0, rate=None)
        return instant.with_values(amounts)

    def artefact_readings(self, times: Array) -> Array:
        """Return what the artefacts add to the readings, with shape (times, receivers)."""
        names = [receiver.name for receiver in self.receivers]
        total = np.zeros((len(times), len(names)))
        for artefact in self.artefacts:
            total[:, names.index(artefact.receiver or names[0])] += artefact.values(times)
        return total

    def baseline(self, times: Array) -> Array:
        """Return the readings without any particles, with shape (times, receivers)."""
        offset, drift = np.array([(r.offset, r.drift) for r in self.receivers]).T
        line: Array = offset + drift * times[:, None]
        return line + self.artefact_readings(times) if self.artefacts else line

    def readings(self, signals: Array, times: Array) -> Array:
        """Return what the sensors show of signals (times, receivers), before any clipping."""
        shown = [r.shown(signal) for r, signal in zip(self.receivers, signals.T, strict=True)]
        return np.asarray(np.column_stack(shown) + self.baseline(times))

    def reading_slopes(self, signals: Array, times: Array, name: str) -> Array:
        """Return the derivative of `readings` by a parameter of a sensor's scale or baseline."""
        owner, key = split_name(name)
        slopes = np.zeros_like(signals)
        for i, receiver in enumerate(self.receivers):
            if receiver.name != owner:
                continue
            if key in ("offset", "drift"):
                slopes[:, i] = times if key == "drift" else 1.0
            else:
                slopes[:, i] = receiver.shown_slope(signals[:, i], key)
            return slopes
        # An artefact is linear in all but its times.
        step = 1e-4 * self[f"{owner}.width"] if unit_of(name) == "s" else 1 + abs(self[name])
        above = self.with_values({name: self[name] + step}).artefact_readings(times)
        below = self.with_values({name: self[name] - step}).artefact_readings(times)
        return np.asarray((above - below) / (2 * step))

    def require_values(self) -> None:
        """Raise `InputError` unless every value that the model needs is known."""
        require_apart(self)
        for name, value in self.values().items():
            if value is None:
                self[name]
        for release in self.releases:
            if self.tubes and release.tube is None:
                raise InputError(f"{release.parameter('tube')} has no value; name one of the tubes")
            if release.inlet and not release.inlet.times:
                place = release.parameter("inlet")
                raise InputError(f"{place} lies in a data file; name one with {place}.file")
        if self.channel.waveform and not self.channel.waveform.times:
            raise InputError("channel.waveform lies in a data file; name one with its key file")

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        """Beside its fields, an experiment takes one `release` in place of the list."""
        if not isinstance(values, dict):
            return values
        tables = completed(values)
        for key in tables:
            if key not in cls.model_fields:
                known = [*cls.model_fields, "release"]
                raise ValueError(f"unknown key '{key}'; {suggest(str(key), known)}")
        return tables

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        checks.check(self)
        return self

    @model_serializer(mode="wrap")
    def _with_lone_release(self, dump: SerializerFunctionWrapHandler) -> Any:
        """One release without a name of its own is written as the table `release`."""
        document = dump(self)
        if [release.name for release in self.releases] != [LONE_RELEASE]:
            return document
        written = {}
        for key, table in document.items():
            if key == "releases":
                written["release"] = {k: v for k, v in table[0].items() if k != "name"}
            else:
                written[key] = table
        return written
