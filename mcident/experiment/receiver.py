"""A receiver: where it counts particles, and how its sensor turns that signal into a reading.

The sensor acts in this order: delay, smoothing and lag; binding; gain; `full_scale`; offset and
drift; clipping. The steps with a memory are in `channel/compose`, and the rest are here.
"""

from typing import Annotated, Literal

import numpy as np

from mcident._types import Array
from mcident.experiment.additions import Name
from mcident.experiment.shapes import RECEIVER_SHAPES, Shaped
from mcident.experiment.table import (
    Angle,
    Delay,
    Extent,
    Number,
    Position,
    Positive,
    Size,
    Table,
    Unit,
)


class Binding(Table):
    """The bound receptors B follow dB/dt = on × signal × (receptors - B) - off × B."""

    on: Annotated[Positive, Unit("1/s")] | None = None
    off: Annotated[Positive, Unit("1/s")] | None = None
    receptors: Positive | None = None


class Receiver(Shaped):
    """One sensor. Its parameters are named `<name>.<key>`."""

    shapes = RECEIVER_SHAPES
    optional_keys = ("delay", "smoothing", "full_scale")

    name: Name
    tube: Name | None = None
    shape: Literal["point", "box", "sphere", "section", "outlet"]
    r: Extent | None = None
    phi: Angle = 0.0
    z: Position | None = None
    volume: Annotated[Positive, Unit("m^3")] | None = None
    side: Size | None = None
    radius: Size | None = None
    length: Size | None = None
    gain: Number = 1.0
    offset: Number = 0.0
    drift: Annotated[Number, Unit("1/s")] = 0.0
    lag: Delay = 0.0
    delay: Delay = 0.0
    smoothing: Delay = 0.0
    binding: Binding | None = None
    full_scale: Positive | None = None
    saturation: Number | None = None

    def parameter(self, key: str) -> str:
        """The name by which an experiment knows one of its keys."""
        return f"{self.name}.{key}"

    @property
    def window(self) -> float:
        """The extent along the tube."""
        return self.side or self.length or 2 * (self.radius or 0.0)

    @property
    def is_flux(self) -> bool:
        """Whether its signal is carried by the flow, and so in proportion to the speed."""
        return self.shape == "outlet"

    def _compression(self, signal: Array) -> Array | float:
        """The share of gain × signal that a bending sensor shows."""
        if self.full_scale is None:
            return 1.0
        return np.asarray(1 / (1 + np.abs(self.gain * signal) / self.full_scale))

    def shown(self, signal: Array) -> Array:
        """The reading above the baseline, before any clipping."""
        return np.asarray(self.gain * signal * self._compression(signal))

    def shown_slope(self, signal: Array, by: str = "signal") -> Array | float:
        """The derivative of `shown` by the "signal", the "gain" or the "full_scale"."""
        if by == "full_scale":
            return np.asarray(np.sign(self.gain) * (self.shown(signal) / self.full_scale) ** 2)
        factor = signal if by == "gain" else self.gain
        return factor * self._compression(signal) ** 2

    def signal_behind(self, shown: Array) -> Array:
        """The inverse of `shown`; NaN for a reading that the sensor cannot reach."""
        room = 1 - np.abs(shown) / (self.full_scale or np.inf)
        return np.asarray(shown / self.gain / np.where(room > 0, room, np.nan))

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
