"""The whole experiment, and access to its numbers by name (`D`, `release.z`, `rx.gain`)."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mcident._types import Array
from mcident.errors import InputError
from mcident.experiment.rig import Channel, Receiver, Release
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
from mcident.experiment.table import Table, suggest

CHANNEL_UNITS = {"D": "m^2/s", "v0": "m/s", "decay": "1/s"}
RELEASE_UNITS = {
    **dict.fromkeys(("r", "z", "r_width", "z_width"), "m"),
    **dict.fromkeys(("phi", "phi_width"), "rad"),
    **dict.fromkeys(("time", "duration", "symbol_interval"), "s"),
    **dict.fromkeys(("beta", "amount"), ""),
}
RECEIVER_UNITS = {
    **dict.fromkeys(("r", "z", "side", "length"), "m"),
    "phi": "rad",
    "volume": "m^3",
    "gain": "",
    "offset": "",
    "drift": "1/s",
    "lag": "s",
}
HEIGHTS = "release.heights"


def split_name(name: str) -> tuple[str, str]:
    """The owner ('' for the channel, 'release', or a receiver's name) and the key."""
    owner, _, key = name.rpartition(".")
    return owner, key


def unit_of(name: str) -> str:
    """The SI unit of a parameter; empty for a pure number or an instrument's own unit."""
    owner, key = split_name(name)
    return {"": CHANNEL_UNITS, "release": RELEASE_UNITS}.get(owner, RECEIVER_UNITS).get(key, "")


class Experiment(Table):
    """Everything that an experiment file holds, in SI units.

    `experiment["release.z"]` reads a parameter, and `experiment.replace({"D": 1e-10})` gives a
    copy with other values.
    """

    format: Literal[1] = 1
    channel: Channel
    release: Release
    receivers: tuple[Receiver, ...] = Field(min_length=1, max_length=1000)
    sampling: Sampling | None = None
    noise: Noise = Noise()
    fit: FitSettings = FitSettings()
    track: TrackSettings = TrackSettings()
    detect: DetectSettings | None = None
    solver: SolverSettings = SolverSettings()
    data: DataOptions = DataOptions()
    recordings: tuple[Run, ...] = ()

    def parameter_names(self) -> list[str]:
        """Every number of the model that can be set or estimated."""
        unused = self.release.foreign_keys
        if len(self.release.symbols or "") < 2 and self.detect is None:
            unused.add("symbol_interval")
        if self.release.inlet is not None:
            unused.add("duration")
        names = [*CHANNEL_UNITS, *(f"release.{k}" for k in RELEASE_UNITS if k not in unused)]
        for receiver in self.receivers:
            foreign = receiver.foreign_keys
            names += [f"{receiver.name}.{k}" for k in RECEIVER_UNITS if k not in foreign]
        return names

    def get(self, name: str) -> float | None:
        """A parameter's value, or None if it is not known."""
        owner, key = split_name(name)
        parts: list[Table] = []
        if not owner and key in CHANNEL_UNITS:
            parts = [self.channel]
        elif owner == "release" and key in RELEASE_UNITS:
            parts = [self.release]
        elif key in RECEIVER_UNITS:
            parts = [receiver for receiver in self.receivers if receiver.name == owner]
        if not parts:
            raise InputError(f"no parameter '{name}'; {suggest(name, self.parameter_names())}")
        value: float | None = getattr(parts[0], key)
        return value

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
        return Experiment(**{**self._with(values or {}).model_dump(), **tables})

    def _with(self, values: Mapping[str, Any]) -> "Experiment":
        """Like `replace`, without validation: for the inner loops of estimators."""
        changes: dict[str, dict[str, Any]] = {}
        for name, value in values.items():
            owner, key = split_name(name)
            changes.setdefault(owner, {})[key] = value
        receivers = tuple(
            r.model_copy(update=changes[r.name]) if r.name in changes else r for r in self.receivers
        )
        channel = self.channel.model_copy(update=changes.get(""))
        release = self.release.model_copy(update=changes.get("release"))
        return self.model_copy(
            update={"channel": channel, "release": release, "receivers": receivers}
        )

    def readings(self, signals: Array, times: Array) -> Array:
        """Apply each receiver's gain, offset and drift to signals (times, receivers)."""
        gain, offset, drift = np.array([(r.gain, r.offset, r.drift) for r in self.receivers]).T
        return np.asarray(gain * signals + (offset + drift * times[:, None]))

    def require_values(self) -> None:
        """Raise unless the model can be evaluated as it stands."""
        for name in self.parameter_names():
            self[name]
        if self.release.inlet and not self.release.inlet.times:
            raise InputError("release.inlet lies in a data file; name one with release.inlet.file")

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
        supplied = {*free, *(("D", "v0") if self.detect else ())}
        for name in known:
            in_every_run = self.recordings and all(name in run.set for run in self.recordings)
            if self.get(name) is None and name not in supplied and not in_every_run:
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
