"""The tube, its fluid and its flow.

A value of None is one that is not known yet; it must be free in a fit.
"""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mcident._types import Array
from mcident.experiment.flow import Pulsation, Waveform
from mcident.experiment.fluids import LIQUID_WATER, water_viscosity
from mcident.experiment.table import (
    Delay,
    Instant,
    NonNegative,
    Positive,
    Size,
    Speed,
    Table,
    Unit,
)


class FlowStep(Table):
    """A change of the flow: from `time` on, the centre-line speed is `v0`.

    `flow_given_as` remembers whether the speed or the flow rate stays fixed if the radius varies.
    """

    time: Instant
    v0: Speed
    flow_given_as: Literal["v0", "flow_rate"] = "v0"

    def in_wider_tube(self, ratio: float) -> "FlowStep":
        """Return the step as it is in a tube whose radius is `ratio` times as large."""
        return self.model_copy(update={"v0": self.v0 * ratio ** SPEED_POWERS[self.flow_given_as]})


class Pressure(Table):
    """The drop in pressure over a length of the tube."""

    drop: Annotated[NonNegative, Unit("Pa")]
    length: Size


# The power of the radius with which v0 goes, when the flow is held as it was given.
SPEED_POWERS = {"v0": 0, "flow_rate": -2, "pressure": 2}


# The deviation of ln D up to which a dozen species follow the distribution to 1e-3 of the peak.
MAX_SPREAD = 1.5
ROUGH_RADIUS = 1e-4  # m: stands in for a free radius that was left out, until a fit finds it


class Channel(Table):
    """The tube and its fluid. Give one of `v0`, `mean_velocity`, `flow_rate` and `pressure`.

    Each is turned into `v0`, and `flow_given_as` remembers what stays fixed if the radius varies.
    """

    fixed_keys = ("length", "flow_rate")
    optional_keys = ("ramp", "spread", "coil_radius")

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
    pressure_drop: Annotated[NonNegative, Unit("Pa")] | None = None  # kept from `pressure`
    decay: Annotated[NonNegative, Unit("1/s")] = 0.0
    profile: Literal["laminar", "plug"] = "laminar"
    steps: tuple[FlowStep, ...] = ()
    pulsation: Pulsation | None = None
    waveform: Waveform | None = None
    ramp: Delay = 0.0
    spread: Annotated[NonNegative, Field(le=MAX_SPREAD)] = 0.0
    temperature: Annotated[Positive, Unit("K")] | None = None
    viscosity: Annotated[Positive, Unit("Pa*s")] | None = None
    density: Annotated[Positive, Unit("kg/m^3")] | None = None
    fluid: Literal["liquid", "gas"] | None = None
    coil_radius: Size | None = None

    @model_validator(mode="after")
    def _one_speed(self) -> Self:
        """Turn whichever form of the flow was given into v0, and check the steps and the coil."""
        forms = (self.v0, self.mean_velocity, self.flow_rate, self.pressure)
        if sum(form is not None for form in forms) > 1:
            raise ValueError("give only one of v0, mean_velocity, flow_rate and pressure")
        mean = self.mean_velocity
        given_as = "v0"
        if self.flow_rate is not None:
            given_as = "flow_rate"
            mean = self.flow_rate / (math.pi * self.radius**2)
        if self.pressure is not None:
            if self.known_viscosity is None:
                raise ValueError("pressure needs the viscosity; add it, or water's temperature")
            given_as = "pressure"
            gradient = self.pressure.drop / self.pressure.length
            vars(self).update(pressure_drop=self.pressure.drop)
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
        """The stated viscosity in Pa s, or else that of water at the stated temperature."""
        watery = self.fluid != "gas" and LIQUID_WATER[0] < (self.temperature or 0) < LIQUID_WATER[1]
        return self.viscosity or (water_viscosity(self.temperature or 0) if watery else None)

    @property
    def molecular_fluid(self) -> str | None:
        """The fluid whose range binds D. In plug flow D is an axial dispersion, which none does."""
        return None if self.profile == "plug" else self.fluid

    @property
    def is_coiled(self) -> bool:
        """Whether a secondary flow stirs it. Plug flow has no profile that could drive one."""
        return self.coil_radius is not None and self.profile != "plug"

    @property
    def mean_area(self) -> float:
        """The flow rate divided by v0, in m²."""
        return self.mean_ratio * math.pi * self.radius**2

    @property
    def mean_ratio(self) -> float:
        """The mean speed divided by the centre-line speed."""
        return 1.0 if self.profile == "plug" else 0.5

    @property
    def steady(self) -> bool:
        """Whether the speed never changes."""
        return not (self.steps or self.pulsation or self.waveform or self.ramp)

    @property
    def pulsates(self) -> bool:
        """Whether a pulsation or a waveform drives the flow."""
        return bool(self.pulsation or self.waveform)

    @property
    def reverses(self) -> bool:
        """Whether the flow ever runs backwards."""
        return self.waveform is not None and min(self.waveform.values, default=0.0) < 0

    @property
    def cycle(self) -> float:
        """The shortest period in seconds of whatever repeats in the flow, or else infinity."""
        periods = [self.pulsation.period] if self.pulsation else []
        if self.waveform and self.waveform.periodic and self.waveform.times:
            periods.append(self.waveform.span)
        return min(filter(None, periods), default=math.inf)

    def level(self, times: Array) -> Array:
        """Return the centre-line speed that `v0` and the `steps` alone give at these times."""
        levels = np.array([self.v0, *(step.v0 for step in self.steps)], dtype=float)
        return np.asarray(levels[np.searchsorted([s.time for s in self.steps], times, "right")])

    def corners(self, begin: float, end: float) -> Array:
        """Return the sorted times from `begin` to `end` at which the speed is not smooth."""
        times = [step.time for step in self.steps] + ([0.0, self.ramp] if self.ramp else [])
        own = np.array([time for time in times if begin <= time <= end])
        return np.union1d(own, self.waveform.corners(begin, end) if self.waveform else [])

    def speed(self, times: Array) -> Array:
        """Return the centre-line speed at these times. It is negative while the flow reverses."""
        speed = self.level(times)
        if self.pulsation:
            speed = speed * self.pulsation.factor(times)
        if self.waveform:
            speed = speed * self.waveform.factor(times)
        if self.ramp:
            speed = speed * np.clip(np.asarray(times) / self.ramp, 0, 1)
        return speed
