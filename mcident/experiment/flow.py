"""The tables that make a flow vary in time: a sinusoidal pulsation, and a measured waveform.

Each is a factor on the channel's stated speed. A value of None is one that is not known yet; it
must be free in a fit.
"""

import math
from functools import lru_cache
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from mcident._types import Array
from mcident.errors import InputError, Notice
from mcident.experiment.settings import DataOptions
from mcident.experiment.table import Angle, Instant, NonNegative, Number, Period, Table

PULSATION = "pulsation"  # the owner in the names of a pulsation's parameters
MAX_CORNERS = 5_000_000  # of a waveform, over all of its periods in one recording
_OVERSAMPLING = 8  # even samples for each of a waveform's own, from which its spectrum is taken


class Pulsation(Table):
    """Multiplies the speed by 1 + amplitude * sin(2 pi t / period + phase)."""

    amplitude: Annotated[NonNegative, Field(le=1)] | None = None
    period: Period | None = None
    phase: Angle = 0.0

    def factor(self, times: Array) -> Array:
        """Return the factor on the speed at these times, in seconds."""
        angle = 2 * np.pi * np.asarray(times) / (self.period or math.inf) + self.phase
        return np.asarray(1 + (self.amplitude or 0.0) * np.sin(angle))


class Waveform(Table):
    """A factor on the speed that is linear between its samples, and may be zero or negative.

    Give `times` and `values`, or `data`: where the signal is in the recording that is fitted.
    If it is `periodic`, it repeats after its last time. Otherwise its first and last values hold
    before and after. With `normalise` the values are divided by their mean over time, so they may
    be in any unit and the stated speed is the mean.
    """

    times: tuple[Instant, ...] = Field(default=(), repr=False)
    values: tuple[Number, ...] = Field(default=(), repr=False)
    periodic: bool = False
    normalise: bool = False
    data: DataOptions | None = None
    warnings: tuple[Notice, ...] = ()  # from reading its file

    @model_validator(mode="after")
    def _aligned(self) -> Self:
        if self.data is not None and not self.times:
            return self
        if not 2 <= len(self.times) == len(self.values) or np.any(np.diff(self.times) <= 0):
            raise ValueError("needs a file, data, or increasing times with one value for each")
        if not any(self.values):
            raise ValueError("is zero throughout; for a tube without flow, write v0 = 0")
        if self.normalise and np.trapezoid(self.values, self.times) <= 0:
            raise ValueError("has no positive mean to be divided by; remove normalise")
        return self

    @property
    def span(self) -> float:
        """The seconds from its first sample to its last, which is its period if it repeats."""
        return self.times[-1] - self.times[0]

    @property
    def mean(self) -> float:
        """The factor's mean over that span."""
        times, factors = _samples(self)
        return float(np.trapezoid(factors, times) / self.span)

    @property
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest factor."""
        factors = _samples(self)[1]
        return float(factors.min()), float(factors.max())

    @property
    def main_period(self) -> float:
        """The period in seconds that splits the factor's variance in halves, by its spectrum.

        Noise in a measured waveform hardly moves it. It is infinite if the factor is constant.
        """
        count = _OVERSAMPLING * len(self.times)
        factors = self.factor(self.times[0] + self.span * np.arange(count) / count)
        if not np.ptp(factors):
            return math.inf
        power = np.cumsum(np.abs(np.fft.rfft(factors)[1:]) ** 2)
        return self.span / (1 + int(np.searchsorted(power, power[-1] / 2)))

    def factor(self, times: Array) -> Array:
        """Return the factor on the speed at these times, in seconds."""
        known, factors = _samples(self)
        if self.periodic:
            times = known[0] + (np.asarray(times) - known[0]) % self.span
        return np.asarray(np.interp(times, known, factors))

    def corners(self, begin: float, end: float) -> Array:
        """Return the times of its samples, with their repetitions, from `begin` to `end`."""
        known = _samples(self)[0]
        if self.periodic:
            first, last = (math.floor((time - known[0]) / self.span) for time in (begin, end))
            if (last - first + 1) * len(known) > MAX_CORNERS:
                raise InputError(
                    f"channel.waveform: the limit is {MAX_CORNERS:,} samples over all periods; "
                    "give it fewer samples, or shorten the duration"
                )
            known = (known[:-1] + self.span * np.arange(first, last + 1)[:, None]).ravel()
        return np.asarray(known[(begin <= known) & (known <= end)])


@lru_cache(maxsize=8)
def _samples(waveform: Waveform) -> tuple[Array, Array]:
    """Return a waveform's times and factors as arrays."""
    times = np.array(waveform.times)
    values = np.array(waveform.values)
    if waveform.normalise:
        values *= waveform.span / np.trapezoid(values, times)
    return times, values
