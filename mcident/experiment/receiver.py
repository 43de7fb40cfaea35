"""A receiver: where it counts particles, and how its sensor turns that signal into a reading.

The sensor acts in this order: delay, smoothing, lag and integration; binding; gain; `full_scale`;
offset and drift; clipping. The steps with a memory are in `channel/compose`, and the rest are here.
"""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainSerializer, model_validator

from mcident._types import Array
from mcident.experiment.additions import Name
from mcident.experiment.shapes import RECEIVER_SHAPES, Shaped
from mcident.experiment.table import (
    Angle,
    Delay,
    Extent,
    Number,
    Period,
    Position,
    Positive,
    Size,
    Table,
    Unit,
)

PERFECT = "perfect"
_ROUNDED_TIMES = 1.01  # windows overlap only if they exceed the sampling interval by this factor


def _speed_of_uptake(value: Any) -> Any:
    return math.inf if isinstance(value, str) and value.strip().casefold() == PERFECT else value


# The uptake of a surface that takes all that touch it is held as infinity, and written as a word.
Uptake = Annotated[
    float,
    Field(gt=0, strict=True, allow_inf_nan=True),
    BeforeValidator(_speed_of_uptake),
    PlainSerializer(lambda speed: PERFECT if speed == math.inf else speed),
    Unit("m/s", PERFECT),
]


class Binding(Table):
    """The bound receptors B follow dB/dt = on × signal × (receptors - B) - off × B."""

    on: Annotated[Positive, Unit("1/s")] | None = None
    off: Annotated[Positive, Unit("1/s")] | None = None
    receptors: Positive | None = None


class Receiver(Shaped):
    """One sensor. Its parameters are named `<name>.<key>`."""

    shapes = RECEIVER_SHAPES
    optional_keys = ("delay", "smoothing", "integration", "full_scale")

    name: Name
    tube: Name | None = None
    shape: Literal["point", "box", "sphere", "section", "outlet", "wall"]
    r: Extent | None = None
    phi: Angle = 0.0
    z: Position | None = None
    volume: Annotated[Positive, Unit("m^3")] | None = None
    side: Size | None = None
    radius: Size | None = None
    length: Size | None = None
    phi_width: Annotated[Angle, Field(gt=0, le=math.tau * (1 + 1e-3))] | None = None
    uptake: Uptake | None = None
    gain: Number = 1.0
    offset: Number = 0.0
    drift: Annotated[Number, Unit("1/s")] = 0.0
    lag: Delay = 0.0
    delay: Delay = 0.0
    smoothing: Delay = 0.0
    integration: Period | None = None
    binding: Binding | None = None
    full_scale: Positive | None = None
    saturation: Number | None = None

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        if self.shape == "outlet" and self.uptake not in (None, math.inf):
            raise ValueError(
                f'uptake: an outlet takes all or nothing; write "{PERFECT}", or use shape = "wall"'
            )
        if self.shape == "wall" and self.phi and not self.phi_width:
            raise ValueError("phi: a ring has no angle; remove it, or add phi_width for a patch")
        if self.binding and (self.integration or self.absorbs):
            key = "integration" if self.integration else "uptake"
            raise ValueError(f"{key}: receptors count what is bound at each moment; remove one")
        return self

    @property
    def unused_keys(self) -> set[str]:
        is_ring = self.shape == "wall" and not self.phi_width
        return super().unused_keys | ({"phi", "phi_width"} if is_ring else set())

    @property
    def dormant_keys(self) -> set[str]:
        return super().dormant_keys | ({"uptake"} if self.uptake == math.inf else set())

    @property
    def absorbs(self) -> bool:
        """Whether it takes particles out. Its signal is then the number taken per second."""
        return self.shape == "wall" or self.uptake is not None

    @property
    def needs_particles(self) -> bool:
        """Whether it absorbs without being the same all round, which only particles can follow."""
        return self.absorbs and (self.shape == "sphere" or (self.phi_width or math.tau) < math.tau)

    def parameter(self, key: str) -> str:
        """Return the name by which an experiment knows one of its keys, such as "rx.gain"."""
        return f"{self.name}.{key}"

    @property
    def window(self) -> float:
        """Its extent along the tube, in metres."""
        return self.side or self.length or 2 * (self.radius or 0.0)

    @property
    def is_flux(self) -> bool:
        """Whether its signal is carried by the flow, and so in proportion to the speed."""
        return self.shape == "outlet"

    def counts_twice(self, times: Array) -> bool:
        """Whether its windows of `integration` overlap at these times, and so share counts."""
        shortest = np.diff(times).min(initial=math.inf)
        return bool((self.integration or 0.0) > _ROUNDED_TIMES * shortest and not self.full_scale)

    def _compression(self, signal: Array) -> Array | float:
        """Return the share of gain × signal that a sensor with a `full_scale` shows."""
        if self.full_scale is None:
            return 1.0
        return np.asarray(1 / (1 + np.abs(self.gain * signal) / self.full_scale))

    def shown(self, signal: Array) -> Array:
        """Return the reading above the baseline, before any clipping."""
        return np.asarray(self.gain * signal * self._compression(signal))

    def shown_slope(self, signal: Array, by: str = "signal") -> Array | float:
        """Return the derivative of `shown` by the "signal", the "gain" or the "full_scale"."""
        if by == "full_scale":
            return np.asarray(np.sign(self.gain) * (self.shown(signal) / self.full_scale) ** 2)
        factor = signal if by == "gain" else self.gain
        return factor * self._compression(signal) ** 2

    def signal_behind(self, shown: Array) -> Array:
        """Return the signal that gives this reading, or NaN if the sensor cannot reach it."""
        room = 1 - np.abs(shown) / (self.full_scale or np.inf)
        return np.asarray(shown / self.gain / np.where(room > 0, room, np.nan))

    def clipped(self, readings: Array) -> Array:
        """Return the readings after saturation. A level below the offset clips negative peaks."""
        if self.saturation is None:
            return readings
        limit = np.maximum if self.saturation < self.offset else np.minimum
        return np.asarray(limit(readings, self.saturation))

    def is_clipped(self, readings: Array) -> Array:
        """Return whether each reading has reached the level of saturation."""
        if self.saturation is None:
            return np.zeros(np.shape(readings), bool)
        return np.asarray(self.clipped(readings) == self.saturation)
