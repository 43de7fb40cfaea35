"""The whole experiment, and access to its numbers by name (`D`, `release.z`, `rx.gain`)."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mcident._types import Array
from mcident.errors import InputError
from mcident.experiment.additions import (
    MAX_PARTS,
    MAX_SPECIES,
    Part,
    Species,
    Wall,
    balancing,
    check_fractions,
)
from mcident.experiment.artefacts import MAX_ARTEFACTS, Artefact
from mcident.experiment.parameters import HEIGHTS, Role, split_name, unit_of, with_role
from mcident.experiment.recording import in_unit
from mcident.experiment.rig import SPEED_POWERS, Channel, Receiver, Release
from mcident.experiment.settings import (
    DataOptions,
    DetectSettings,
    FitSettings,
    Noise,
    Run,
    Sampling,
    SolverSettings,
    TrackSettings,
)
from mcident.experiment.table import NonNegative, Table, suggest

_NAMED = ("receivers", "species", "parts", "artefacts")
# Of what may be uncertain, these are no parameters: they act on the hydrodynamic radius.
FLUID_UNITS = {"temperature": "K", "viscosity": "Pa*s"}


class Experiment(Table):
    """Everything that an experiment file holds, in SI units.

    `experiment["release.z"]` reads a parameter, and `experiment.replace({"D": 1e-10})` gives a
    copy with other values.
    """

    format: Literal[1] = 1
    channel: Channel
    release: Release
    receivers: tuple[Receiver, ...] = Field(min_length=1, max_length=1000)
    wall: Wall = Wall()
    species: tuple[Species, ...] = Field(default=(), max_length=MAX_SPECIES)
    parts: tuple[Part, ...] = Field(default=(), max_length=MAX_PARTS)
    artefacts: tuple[Artefact, ...] = Field(default=(), max_length=MAX_ARTEFACTS)
    uncertainty: dict[str, NonNegative] = {}  # standard, by parameter
    sampling: Sampling | None = None
    noise: Noise = Noise()
    fit: FitSettings = FitSettings()
    track: TrackSettings = TrackSettings()
    detect: DetectSettings | None = None
    solver: SolverSettings = SolverSettings()
    data: DataOptions = DataOptions()
    recordings: tuple[Run, ...] = ()

    def owners(self) -> list[tuple[str, Table]]:
        """The tables that hold parameters, with the first part of their names."""
        named = (table for key in _NAMED for table in getattr(self, key))
        fixed = [("", self.channel), ("release", self.release), ("wall", self.wall)]
        return [*fixed, *((table.name, table) for table in named)]

    def parameter_names(self) -> list[str]:
        """Every number that has an effect on the model, and can be set or estimated."""
        return list(self._values())

    def _values(self) -> dict[str, float | None]:
        free, wall = self.fit.free, self.wall
        sticky = wall.retention != 0 or "wall.retention" in free
        idle = {
            "D": bool(self.species),
            "release.symbol_interval": len(self.release.symbols or "") < 2 and not self.detect,
            "wall.retention": not sticky,
            "wall.desorption": not sticky,
            "wall.loss": wall.loss == 0 and "wall.loss" not in free,
            f"{balancing(self.species, free)}.fraction": True,
        }
        values = {}
        for owner, table in self.owners():
            unused, prefix = table.unused_keys, owner and f"{owner}."
            for key in table.parameter_keys():
                if key not in unused and not idle.get(prefix + key):
                    values[prefix + key] = getattr(table, key)
        return values

    def get(self, name: str) -> float | None:
        """A parameter's value, or None if it is not known."""
        owner, key = split_name(name)
        for other, table in self.owners() if owner else [("", self.channel)]:
            if other == owner and key in table.parameter_keys():
                value: float | None = getattr(table, key)
                return value
        raise InputError(f"no parameter '{name}'; {suggest(name, self.parameter_names())}")

    @property
    def diffusion(self) -> list[float]:
        """The D of each species."""
        return [self[f"{one.name}.D"] for one in self.species] or [self["D"]]

    @property
    def ideal(self) -> bool:
        """Whether it is one species in one inert tube."""
        return self.wall.inert and not self.species and not self.parts

    def __getitem__(self, name: str) -> float:
        value = self.get(name)
        if value is None:
            raise InputError(f"'{name}' has no value; give it one in the experiment")
        return value

    def replace(self, values: Mapping[str, Any] | None = None, **tables: Any) -> "Experiment":
        """A validated copy with some parameters, or whole tables, replaced."""
        for name in values or {}:
            if name not in (HEIGHTS, "release.symbols"):
                self.get(name)
        plain = {
            name: in_unit(value, unit_of(name)).tolist() if hasattr(value, "m_as") else value
            for name, value in (values or {}).items()
        }
        return Experiment(**{**self.with_values(plain).model_dump(), **tables})

    def with_values(self, values: Mapping[str, Any]) -> "Experiment":
        """Like `replace`, without validation: for the inner loops of estimators."""
        changes: dict[str, dict[str, Any]] = {}
        for name, value in {**self._following(values), **values}.items():
            owner, key = split_name(name)
            changes.setdefault(owner, {})[key] = value

        def changed(owner: str, table: Table) -> Table:
            # A receiver may be named "wall" too, so each table takes only its own keys.
            own = {k: v for k, v in changes.get(owner, {}).items() if k in vars(table)}
            return table.model_copy(update=own) if own else table

        tables: dict[str, Any] = {
            key: changed(owner, getattr(self, key))
            for key, owner in (("channel", ""), ("release", "release"), ("wall", "wall"))
            if owner in changes
        }
        if changes.keys() - {"", "release"}:
            tables |= {key: tuple(changed(t.name, t) for t in getattr(self, key)) for key in _NAMED}
        return self.model_copy(update=tables)

    def _following(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """What changes with these values: the last fraction, and a flow given by its cause."""
        channel, follow = self.channel, dict[str, Any]()
        if self.species and any(name.endswith(".fraction") for name in values):
            follow[f"{balancing(self.species, {*values, *self.fit.free})}.fraction"] = None
        if values.get("radius") and channel.v0 and "v0" not in (*self.fit.free, *self.uncertainty):
            factor = (values["radius"] / channel.radius) ** SPEED_POWERS[channel.flow_given_as]
            follow["v0"] = channel.v0 * factor
        return follow

    def with_tables(self, **tables: Any) -> "Experiment":
        """With these tables in place of its own, which are not validated."""
        return self.model_copy(update=tables)

    def steady(self) -> "Experiment":
        """At the first speed throughout."""
        return self.with_values({"steps": (), "pulsation": None})

    def single_pulse(self) -> "Experiment":
        """With one release at time 0, in steady flow."""
        once = {"release.symbols": None, HEIGHTS: None, "release.time": 0.0}
        return self.steady().with_values(once)

    def impulse(self) -> "Experiment":
        """With one instantaneous release at time 0, in steady flow."""
        instant = {"release.inlet": None, "release.duration": 0.0, "release.rate": None}
        return self.single_pulse().with_values({**instant, "release.amount": self.release.strength})

    def artefact_readings(self, times: Array) -> Array:
        """Shape (times, receivers)."""
        names, total = [r.name for r in self.receivers], np.zeros((len(times), len(self.receivers)))
        for artefact in self.artefacts:
            total[:, names.index(artefact.receiver or names[0])] += artefact.values(times)
        return total

    def baseline(self, times: Array) -> Array:
        """The readings without any particles, shape (times, receivers)."""
        offset, drift = np.array([(r.offset, r.drift) for r in self.receivers]).T
        line: Array = offset + drift * times[:, None]
        return line + self.artefact_readings(times) if self.artefacts else line

    def readings(self, signals: Array, times: Array) -> Array:
        """Apply each receiver's gain and baseline to signals (times, receivers)."""
        return np.asarray(signals * [r.gain for r in self.receivers] + self.baseline(times))

    def reading_slopes(self, signals: Array, times: Array, name: str) -> Array:
        """The derivative of `readings` by a gain or by a parameter of the baseline."""
        owner, key = split_name(name)
        terms = {"gain": signals, "offset": np.ones_like(signals), "drift": times[:, None]}
        if key in terms:
            return np.asarray(terms[key] * [receiver.name == owner for receiver in self.receivers])
        timed = unit_of(name) == "s"
        step = 1e-4 * self[f"{owner}.width"] if timed else 1 + abs(self[name])
        moved = (self.with_values({name: self[name] + change}) for change in (step, -step))
        return np.asarray(
            np.subtract(*(one.artefact_readings(times) for one in moved)) / (2 * step)
        )

    def require_values(self) -> None:
        """Raise unless the model can be evaluated as it stands."""
        for name, value in self._values().items():
            if value is None:
                self[name]
        if self.release.inlet and not self.release.inlet.times:
            raise InputError("release.inlet lies in a data file; name one with release.inlet.file")

    @model_validator(mode="before")
    @classmethod
    def _rough_values(cls, tables: Any) -> Any:
        """A free radius or rate may be left out, but all else is measured by them."""
        fit = tables.get("fit") if isinstance(tables, dict) else None
        free = fit.get("free") if isinstance(fit, dict) else getattr(fit, "free", None)
        for name, table, rough in (("radius", "channel", 1e-4), ("release.rate", "release", 1.0)):
            if isinstance(free, list | tuple) and name in free and type(tables.get(table)) is dict:
                key = split_name(name)[1]
                if tables[table].get(key) is None:
                    tables = {**tables, table: {**tables[table], key: rough}}
        return tables

    @model_validator(mode="after")
    def _additions_are_possible(self) -> Self:
        if self.species and (self.channel.D is not None or "D" in self.fit.free):
            raise ValueError("channel.D: each of the species has its own D; remove it")
        check_fractions(self.species, self.fit.free)
        if self.parts and self.channel.v0 == 0 and "v0" not in self.fit.free:
            raise ValueError("parts: nothing passes through them without flow; give v0")
        if "wall.desorption" in self.fit.free and "wall.desorption" not in self.parameter_names():
            raise ValueError("wall.retention: desorption needs it; give it, or add it to fit.free")
        if self.release.rate and self.detect:
            raise ValueError("detect: a step carries no symbols; replace release.rate by amount")
        for artefact in self.artefacts:
            if artefact.receiver not in (None, *(known := [r.name for r in self.receivers])):
                raise ValueError(
                    f"artefacts: no receiver '{artefact.receiver}'; "
                    f"{suggest(artefact.receiver or '', known)}"
                )
        taken = {"time", "release", *(receiver.name.casefold() for receiver in self.receivers)}
        for key in _NAMED[1:]:
            for table in getattr(self, key):
                if table.name.casefold() in {*taken, "wall"}:
                    raise ValueError(f"{key}: the name '{table.name}' is taken; choose another")
                taken.add(table.name.casefold())
        return self

    @model_validator(mode="after")
    def _names_are_known(self) -> Self:
        for kind, items in (("receivers", self.receivers), ("recordings", self.recordings)):
            names = [item.name.casefold() for item in items]
            if len(set(names)) < len(names) or {"time", "release"} & set(names):
                raise ValueError(f"{kind}: names must differ, and not be 'time' or 'release'")
        known, free = self.parameter_names(), self.fit.free
        if len(set(free)) < len(free):
            raise ValueError("fit.free: a name is listed twice; remove one")
        uses = [
            ("fit.free", free, [*known, HEIGHTS]),
            ("uncertainty", self.uncertainty, [*known, *FLUID_UNITS]),
            *(
                (f"recordings '{r.name}'.uncertainty", r.uncertainty, [*r.set])
                for r in self.recordings
            ),
            *((f"recordings '{run.name}'.set", run.set, known) for run in self.recordings),
        ]
        for place, used, allowed in uses:
            for name in used:
                if name not in allowed:
                    raise ValueError(f"{place}: no parameter '{name}'; {suggest(name, allowed)}")
        for place, used in (
            ("fit.bounds", self.fit.bounds),
            ("fit.per_recording", self.fit.per_recording),
            ("track.drift", self.track.drift),
            ("track.prior", self.track.prior),
        ):
            for name in used:
                if name not in free:
                    raise ValueError(f"{place}: '{name}' is not free; add it to fit.free")
        for name, (low, high) in self.fit.bounds.items():
            if not low < high:
                raise ValueError(f"fit.bounds.{name}: write [low, high] with low below high")
        # Decoding estimates D and v0 from the pilots, so they may be left out there.
        supplied = {*free, *(with_role(known, Role.DIFFUSION, Role.SPEED) if self.detect else ())}
        for name in known:
            in_every_run = self.recordings and all(name in run.set for run in self.recordings)
            if (
                self.get(name) is None
                and name not in supplied - {*self.uncertainty}
                and not in_every_run
            ):
                raise ValueError(f"{name} is missing; give its value or add it to fit.free")
        return self

    @model_validator(mode="after")
    def _inside_the_tube(self) -> Self:
        radius, length = self.channel.radius, self.channel.length
        parts = [("release", self.release.r, self.release.z, self.release.z_width or 0.0)]
        parts += [(r.name, r.r, r.z, r.window) for r in self.receivers]
        for name, r, z, extent in parts:
            if r is not None and r > radius * (1 + 1e-9):
                raise ValueError(f"{name}.r lies outside the tube; keep it within {radius:g} m")
            if length and z is not None and abs(z - length / 2) + extent / 2 > length * 0.500001:
                raise ValueError(
                    f"{name}.z: with its width it reaches outside the tube (0 to {length:g} m); "
                    "move it, or remove channel.length for an open tube"
                )
        return self
