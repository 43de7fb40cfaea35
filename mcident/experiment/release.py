"""Where and when particles enter the tube, and what a transmitter may send.

A value of None is one that is not known yet; it must be free in a fit.
"""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mcident._types import Array
from mcident.errors import Notice
from mcident.experiment.additions import Name
from mcident.experiment.parameters import LIST_KEYS
from mcident.experiment.settings import DataOptions
from mcident.experiment.shapes import RELEASE_SHAPES, Shaped
from mcident.experiment.table import (
    Angle,
    Delay,
    Digits,
    Extent,
    Instant,
    NonNegative,
    Number,
    Period,
    Position,
    Positive,
    Table,
    Unit,
)

LONE_RELEASE = "release"  # the name of the one that a `[release]` table describes
MAX_RELEASES = 16
MAX_TIMES = 1000
MAX_WORDS = 10  # a message is written with one digit for each symbol


def digits_of(slots: str) -> Array:
    """Return a string of digits as numbers: the height of each slot, in units of `amount`."""
    return np.asarray(np.frombuffer(slots.encode(), np.uint8).astype(int) - ord("0"))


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
        """Return the values above the baseline, scaled to an area of 1."""
        values = np.array(self.values) - (self.baseline or 0.0)
        area = np.trapezoid(values, self.times)
        return np.asarray(values / area) if area else np.full(len(values), np.nan)


class Injection(Table):
    """A plug that this pressure `drop` pushes into the tube for this `time`."""

    drop: Annotated[Positive, Unit("Pa")]
    time: Period


class Release(Shaped):
    """One source of particles. Its parameters are named `<name>.<key>`."""

    shapes = RELEASE_SHAPES
    fixed_keys = LIST_KEYS

    name: Name = LONE_RELEASE
    tube: Name | None = None
    shape: Literal["uniform", "point"]
    r: Extent | None = None
    phi: Angle = 0.0
    z: Position | None = None
    r_width: Extent | None = None
    phi_width: Annotated[NonNegative, Field(le=2 * math.pi + 1e-9), Unit("rad")] | None = None
    z_width: Extent | None = None
    z_profile: Literal["cosine", "flat"] = "cosine"
    injection: Injection | None = None
    volume: Annotated[Positive, Unit("m^3")] | None = None
    beta: Annotated[NonNegative, Field(le=100)] = 0.0
    amount: Positive = 1.0
    rate: Annotated[Positive, Unit("1/s")] | None = None
    time: Instant = 0.0
    times: Annotated[tuple[Instant, ...], Field(min_length=1, max_length=MAX_TIMES)] | None = None
    event: Name | None = None  # a note in the data file, from which `time` counts
    duration: Delay = 0.0
    symbols: Digits | None = None
    symbol_interval: Period | None = None
    heights: tuple[Number, ...] | None = None
    height_spread: NonNegative = 0.0
    inlet: Inlet | None = None
    pilots: Digits | None = None
    alphabet: Annotated[tuple[Digits, ...], Field(min_length=2, max_length=MAX_WORDS)] = ("0", "1")
    message_length: Annotated[int, Field(gt=0, le=1_000_000)] | None = None

    @model_validator(mode="after")
    def _one_time_course(self) -> Self:
        pulses = len(self.slots())
        train = self.symbols or self.pilots
        link = train or self.symbol_interval or self.message_length
        if self.times and (link or self.inlet or self.rate):
            raise ValueError(
                "times lists every pulse; remove it, or else symbols, pilots, symbol_interval, "
                "message_length, inlet and rate"
            )
        if self.heights is not None and len(self.heights) != pulses:
            raise ValueError(f"heights needs one value for each of the {pulses} pulses")
        if self.inlet is not None and (train or self.duration or self.heights):
            raise ValueError("an inlet is the whole time course; remove symbols and duration")
        if self.rate and (self.amount != 1 or train or self.duration or self.inlet):
            raise ValueError(
                "rate is a step that never ends; remove amount, duration, symbols and inlet, or "
                "use those in its place"
            )
        if self.injection and (self.z_width is not None or self.shape != "uniform"):
            raise ValueError('an injection sets z_width, and needs shape = "uniform"; remove one')
        if self.volume and (self.z_width is not None or self.injection):
            raise ValueError("volume sets the plug's length; remove z_width and injection, or it")
        return self

    @model_validator(mode="after")
    def _words_can_be_told_apart(self) -> Self:
        if len({len(word) for word in self.alphabet}) > 1:
            raise ValueError("alphabet: every word needs the same number of slots")
        if len(set(self.alphabet)) < len(self.alphabet):
            raise ValueError("alphabet: a word is listed twice; remove one")
        if self.pilots and not digits_of(self.pilots).any():
            raise ValueError("the pilots are all 0, so they show nothing of the channel")
        return self

    @property
    def unused_keys(self) -> set[str]:
        unused = self.foreign_keys
        unused |= {"amount", "duration", "symbol_interval"} if self.rate else {"rate"}
        if self.inlet:
            unused.add("duration")
        if self.times:
            unused.add("symbol_interval")
        if self.injection or self.volume:
            unused.add("z_width")
        return unused

    @property
    def is_flat(self) -> bool:
        """Whether it is an even plug along the tube, and not a raised cosine."""
        return self.z_profile == "flat" or bool(self.injection or self.volume)

    def parameter(self, key: str) -> str:
        """Return the name by which an experiment knows one of its keys, such as "release.z"."""
        return f"{self.name}.{key}"

    @property
    def strength_key(self) -> str:
        """The key that says how many particles it releases."""
        return "rate" if self.rate else "amount"

    @property
    def strength(self) -> float:
        """The number of particles in one pulse, or in each second of a step."""
        return self.rate or self.amount

    @property
    def train(self) -> str:
        """The slots that it is known to send: its symbols, else its pilots, else its pulses."""
        return self.symbols or self.pilots or "1" * len(self.times or [self.time])

    def slots(self) -> Array:
        """Return the indices of the time slots in which it releases particles."""
        return np.flatnonzero(digits_of(self.train))

    def levels(self) -> Array:
        """Return the digit of each slot in which it releases particles."""
        digits = digits_of(self.train)
        return np.asarray(digits[digits > 0], float)

    def listed(self, key: str) -> Array:
        """Return its "heights", or its "times" in seconds from `time`: a value for each pulse."""
        slots = self.slots()
        implied = slots * (self.symbol_interval or 0.0) if key == "times" else np.ones(len(slots))
        return np.asarray(getattr(self, key) or implied, float)

    def pulses(self) -> tuple[Array, Array]:
        """Return the sorted start of every pulse in seconds, and its size in units of `amount`."""
        if self.train == "1" and not (self.times or self.heights):  # the usual case, made quick
            return np.array([self.time]), np.ones(1)
        starts = self.time + self.listed("times")
        order = np.argsort(starts, kind="stable")
        return starts[order], (self.levels() * self.listed("heights"))[order]

    @property
    def start(self) -> float:
        """The `time` in seconds, or the first of the `times`, which count from it."""
        return self.time + min(self.times or [0.0])

    def age_at(self, time: float) -> float:
        """Return the longest that a particle can have been in the tube at this time, or 1 ns."""
        first = self.start + (self.inlet.times[0] if self.inlet else 0.0)
        return max(float(time) - first, 1e-9)
