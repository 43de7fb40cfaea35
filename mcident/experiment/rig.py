"""The physical rig: the tube, the release and the receivers.

A value of None is one that is not known yet; it must be free in a fit.
"""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mcident._types import Array
from mcident.errors import Notice
from mcident.experiment.additions import Name
from mcident.experiment.fluids import LIQUID_WATER, water_viscosity
from mcident.experiment.settings import DataOptions
from mcident.experiment.table import (
    Angle,
    Bits,
    Delay,
    Extent,
    Instant,
    NonNegative,
    Number,
    Period,
    Position,
    Positive,
    Size,
    Speed,
    Table,
    Unit,
)


class Pulsation(Table):
    """Multiplies the speed by 1 + amplitude * sin(2 pi t / period + phase)."""

    amplitude: Annotated[NonNegative, Field(le=1)]
    period: Period
    phase: Angle = 0.0


class FlowStep(Table):
    """From `time` on, the centre-line speed is `v0`."""

    time: Instant
    v0: Speed


class Pressure(Table):
    """The drop in pressure over a length of the tube."""

    drop: Annotated[NonNegative, Unit("Pa")]
    length: Size


# The power of the radius with which v0 goes, when the flow is held as it was given.
SPEED_POWERS = {"v0": 0, "flow_rate": -2, "pressure": 2}


class Channel(Table):
    """The tube and its fluid. Give one of `v0`, `mean_velocity`, `flow_rate` and `pressure`.

    Each is turned into `v0`, and `flow_given_as` remembers what stays fixed if the radius varies.
    """

    fixed_keys = ("length",)

    radius: Size
    length: Size | None = None
    D: Annotated[Positive, Unit("m^2/s")] | None = None
    v0: Speed | None = None
    mean_velocity: Speed | None = Field(default=None, exclude=True, repr=False)
    flow_rate: Annotated[NonNegative, Unit("m^3/s")] | None = Field(
        default=None, exclude=True, repr=False
    )
    pressure: Pressure | None = Field(default=None, exclude=True, repr=False)
    flow_given_as: Literal["v0", "flow_rate", "pressure"] = "v0"
    decay: Annotated[NonNegative, Unit("1/s")] = 0.0
    profile: Literal["laminar", "plug"] = "laminar"
    steps: tuple[FlowStep, ...] = ()
    pulsation: Pulsation | None = None
    temperature: Annotated[Positive, Unit("K")] | None = None
    viscosity: Annotated[Positive, Unit("Pa*s")] | None = None
    density: Annotated[Positive, Unit("kg/m^3")] | None = None
    fluid: Literal["liquid", "gas"] | None = None
    coil_radius: Size | None = None

    @model_validator(mode="after")
    def _one_speed(self) -> Self:
        forms = (self.v0, self.mean_velocity, self.flow_rate, self.pressure)
        if sum(form is not None for form in forms) > 1:
            raise ValueError("give only one of v0, mean_velocity, flow_rate and pressure")
        mean, given_as = self.mean_velocity, "v0"
        if self.flow_rate is not None:
            mean, given_as = self.flow_rate / (math.pi * self.radius**2), "flow_rate"
        if self.pressure is not None:
            if self.known_viscosity is None:
                raise ValueError("pressure needs the viscosity; add it, or water's temperature")
            gradient, given_as = self.pressure.drop / self.pressure.length, "pressure"
            mean = gradient * self.radius**2 / (8 * self.known_viscosity)  # Poiseuille
        if mean is not None:
            vars(self).update(dict.fromkeys(("mean_velocity", "flow_rate", "pressure")))
            vars(self).update(v0=mean / self.mean_ratio, flow_given_as=given_as)
        if any(a.time >= b.time for a, b in zip(self.steps, self.steps[1:], strict=False)):
            raise ValueError("list the steps in order of time")
        if self.coil_radius is not None and self.coil_radius <= self.radius:
            raise ValueError("coil_radius is that of the coil, so it must exceed the tube's radius")
        return self

    @property
    def known_viscosity(self) -> float | None:
        """As stated, or water's at the stated temperature unless the fluid is a gas."""
        watery = self.fluid != "gas" and LIQUID_WATER[0] < (self.temperature or 0) < LIQUID_WATER[1]
        return self.viscosity or (water_viscosity(self.temperature or 0) if watery else None)

    @property
    def mean_area(self) -> float:
        """The flow rate over v0."""
        return self.mean_ratio * math.pi * self.radius**2

    @property
    def mean_ratio(self) -> float:
        """The mean speed over the centre-line speed."""
        return 1.0 if self.profile == "plug" else 0.5

    @property
    def steady(self) -> bool:
        return not self.steps and self.pulsation is None

    def speed(self, times: Array) -> Array:
        """The centre-line speed at these times."""
        levels = np.array([self.v0, *(step.v0 for step in self.steps)], dtype=float)
        speed: Array = levels[np.searchsorted([s.time for s in self.steps], times, side="right")]
        if wave := self.pulsation:
            angle = 2 * np.pi * np.asarray(times) / wave.period + wave.phase
            speed = speed * (1 + wave.amplitude * np.sin(angle))
        return speed


class Inlet(Table):
    """The time course of a release, linear between its samples and normalised to `amount`.

    Give `times` and `values`, or `data`: where the signal is in the recording that is fitted.
    """

    times: tuple[Instant, ...] = Field(default=(), repr=False)
    values: tuple[Number, ...] = Field(default=(), repr=False)
    data: DataOptions | None = None
    baseline: Number | None = None
    warnings: tuple[Notice, ...] = ()  # from reading its file

    @model_validator(mode="after")
    def _aligned(self) -> Self:
        if self.data is not None and not self.times:
            return self
        if not 2 <= len(self.times) == len(self.values) or np.any(np.diff(self.times) <= 0):
            raise ValueError("needs a file, data, or increasing times with one value for each")
        if not np.isfinite(self.rates()).all():
            raise ValueError("the signal has no area above its baseline; check it, or set baseline")
        return self

    def rates(self) -> Array:
        """The values above the baseline, scaled to unit area."""
        values = np.array(self.values) - (self.baseline or 0.0)
        area = np.trapezoid(values, self.times)
        return np.asarray(values / area) if area else np.full(len(values), np.nan)


_SHAPE_KEYS = {
    ("Release", "uniform"): ("z", "z_width", "beta"),
    ("Release", "point"): ("r", "phi", "z", "r_width", "phi_width", "z_width"),
    ("Receiver", "point"): ("r", "phi", "z", "volume"),
    ("Receiver", "box"): ("r", "phi", "z", "side"),
    ("Receiver", "section"): ("z", "length"),
    ("Receiver", "outlet"): ("z",),
}

_GEOMETRIC = {key for keys in _SHAPE_KEYS.values() for key in keys}


class _Shaped(Table):
    shape: str

    @property
    def shape_keys(self) -> tuple[str, ...]:
        """The geometric keys that this shape uses."""
        return _SHAPE_KEYS[type(self).__name__, self.shape]

    @property
    def foreign_keys(self) -> set[str]:
        """The geometric keys that belong to other shapes only."""
        return (_GEOMETRIC & vars(self).keys()).difference(self.shape_keys)

    @property
    def unused_keys(self) -> set[str]:
        return self.foreign_keys

    @model_validator(mode="after")
    def _keys_suit_shape(self) -> Self:
        for key in sorted(self.foreign_keys):
            if getattr(self, key) != type(self).model_fields[key].default:
                keys = ", ".join(self.shape_keys)
                raise ValueError(f"shape '{self.shape}' has no key '{key}'; it takes {keys}")
        return self


class Release(_Shaped):
    """Where and when particles enter the tube."""

    fixed_keys = ("heights",)

    shape: Literal["uniform", "point"]
    r: Extent | None = None
    phi: Angle = 0.0
    z: Position | None = None
    r_width: Size | None = None
    phi_width: Annotated[Positive, Field(le=2 * math.pi + 1e-9), Unit("rad")] | None = None
    z_width: Extent | None = None
    beta: Annotated[NonNegative, Field(le=100)] = 0.0
    amount: Positive = 1.0
    rate: Annotated[Positive, Unit("1/s")] | None = None
    time: Instant = 0.0
    event: Name | None = None  # a note in the data file, from which `time` counts
    duration: Delay = 0.0
    symbols: Bits | None = None
    symbol_interval: Period | None = None
    heights: tuple[Number, ...] | None = None
    height_spread: NonNegative = 0.0
    inlet: Inlet | None = None

    @model_validator(mode="after")
    def _one_time_course(self) -> Self:
        pulses = (self.symbols or "1").count("1")
        if self.heights is not None and len(self.heights) != pulses:
            raise ValueError(f"heights needs one value for each of the {pulses} pulses")
        if self.inlet is not None and (self.symbols or self.duration or self.heights):
            raise ValueError("an inlet is the whole time course; remove symbols and duration")
        if self.rate and (self.amount != 1 or self.symbols or self.duration or self.inlet):
            raise ValueError(
                "rate is a step that never ends; remove amount, duration, symbols and inlet, or "
                "use those in its place"
            )
        return self

    @property
    def unused_keys(self) -> set[str]:
        timed = {"amount", "duration", "symbol_interval"} if self.rate else {"rate"}
        return self.foreign_keys | timed | ({"duration"} if self.inlet else set())

    @property
    def strength(self) -> float:
        """The particles in one release, or in each second of a step."""
        return self.rate or self.amount

    def slots(self) -> Array:
        """The indices of the symbols that release particles."""
        return np.flatnonzero(np.frombuffer((self.symbols or "1").encode(), np.uint8) == ord("1"))

    def pulses(self) -> tuple[Array, Array]:
        """The start and the relative height of every pulse."""
        starts = self.time + self.slots() * (self.symbol_interval or 0.0)
        return starts, np.ones(len(starts)) if self.heights is None else np.array(self.heights)

    def age_at(self, time: float) -> float:
        """The longest that a particle can have been in the tube at this time; never quite 0."""
        return max(float(time) - self.time - (self.inlet.times[0] if self.inlet else 0.0), 1e-9)


class Receiver(_Shaped):
    """A sensor: reading = offset + drift * t + gain * (signal through a first-order lag)."""

    name: Name
    shape: Literal["point", "box", "section", "outlet"]
    r: Extent | None = None
    phi: Angle = 0.0
    z: Position | None = None
    volume: Annotated[Positive, Unit("m^3")] | None = None
    side: Size | None = None
    length: Size | None = None
    gain: Number = 1.0
    offset: Number = 0.0
    drift: Annotated[Number, Unit("1/s")] = 0.0
    lag: Delay = 0.0
    saturation: Number | None = None

    @property
    def window(self) -> float:
        """The extent along the tube."""
        return self.side or self.length or 0.0

    @property
    def is_flux(self) -> bool:
        """Whether its signal is carried by the flow, and so in proportion to the speed."""
        return self.shape == "outlet"

    def clipped(self, readings: Array) -> Array:
        """As the sensor shows them. A level below the offset is that of negative peaks."""
        if self.saturation is None:
            return readings
        limit = np.maximum if self.saturation < self.offset else np.minimum
        return np.asarray(limit(readings, self.saturation))

    def is_clipped(self, readings: Array) -> Array:
        if self.saturation is None:
            return np.zeros(np.shape(readings), bool)
        return np.asarray(self.clipped(readings) == self.saturation)
