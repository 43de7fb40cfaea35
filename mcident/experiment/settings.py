"""How an experiment is sampled, read, solved and estimated."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from mcident._types import Array
from mcident.experiment.noise import NOISE_MODELS, NoiseModel
from mcident.experiment.table import (
    Bits,
    Bound,
    Instant,
    NonNegative,
    Number,
    Period,
    Positive,
    Table,
    Unit,
)

MAX_SAMPLES = 20_000_000
MAX_MODES = (64, 128, 2048)
MAX_STATES = 500_000


class Sampling(Table):
    """The times of simulated samples: every `interval` seconds, from 0 to `duration`."""

    interval: Period
    duration: Period

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if self.duration / self.interval > MAX_SAMPLES:
            raise ValueError(f"the limit is {MAX_SAMPLES:,} samples; lengthen the interval")
        return self

    def times(self) -> Array:
        """Return the sample times in seconds."""
        return self.interval * np.arange(int(self.duration / self.interval * (1 + 1e-12)) + 1)


class Noise(Table):
    """The noise model. `sigma` is that of Gaussian noise; a fit estimates it if it is None."""

    model: Literal["gaussian", "poisson", "particles"] = "gaussian"
    sigma: Positive | None = None

    @property
    def law(self) -> NoiseModel:
        """The noise model that `model` names."""
        return NOISE_MODELS[self.model]

    @model_validator(mode="after")
    def _sigma_is_gaussian(self) -> Self:
        if self.sigma is not None and self.law.counts:
            raise ValueError(f"'{self.model}' noise follows from the counts; remove sigma")
        return self


class FitSettings(Table):
    """What to estimate.

    `free` holds the numbers. A file also lists `<release>.tube` there, which is a choice among
    names, so such releases are held apart in `free_tubes`.
    """

    free: tuple[str, ...] = ()
    bounds: dict[str, tuple[Bound, Bound]] = {}
    per_recording: tuple[str, ...] = ()
    loss: Literal["squares", "robust"] = "squares"
    spikes: Literal["remove", "keep"] = "remove"
    free_tubes: tuple[str, ...] = Field(default=(), exclude=True)

    @model_validator(mode="before")
    @classmethod
    def _tubes_apart(cls, values: Any) -> Any:
        free = values.get("free") if isinstance(values, dict) else None
        if not isinstance(free, list | tuple):
            return values
        tubes = [name for name in free if str(name).endswith(".tube")]
        if not tubes:
            return values
        numbers = [name for name in free if name not in tubes]
        return {**values, "free": numbers, "free_tubes": [n.removesuffix(".tube") for n in tubes]}

    @model_serializer(mode="wrap")
    def _tubes_among_the_free(self, dump: SerializerFunctionWrapHandler) -> Any:
        document = dump(self)
        if self.free_tubes:
            document["free"] = (*(f"{name}.tube" for name in self.free_tubes), *self.free)
        return document


class TrackSettings(Table):
    """What a Kalman filter may assume: random walks, starting uncertainty, unplanned releases."""

    drift: dict[str, NonNegative] = {}
    prior: dict[str, Positive] = {}
    source_noise: Annotated[NonNegative, Unit("1/s^0.5")] = 0.0


class DetectSettings(Table):
    """The known leading symbols, and the number of symbols in all."""

    pilots: Bits
    count: Annotated[int, Field(gt=0, le=1_000_000)]

    @model_validator(mode="after")
    def _pilots_fit(self) -> Self:
        if len(self.pilots) > self.count:
            raise ValueError("count includes the pilots, so it cannot be below their number")
        if "1" not in self.pilots:
            raise ValueError("the pilots need at least one 1, or they show nothing of the channel")
        return self


class ReactorSettings(Table):
    """What a tracer test compares its curve with.

    `injected` stays as it was written, such as "5 mg", since its unit must suit that of the
    readings. `rate_constant` is that of a first-order reaction.
    """

    volume: Annotated[Positive, Unit("m^3")] | None = None
    injected: Annotated[str, Field(coerce_numbers_to_str=True)] | None = None
    rate_constant: Annotated[Positive, Unit("1/s")] | None = None


class SolverSettings(Table):
    """The error to meet, as a share of the peak, or a fixed truncation (N, M, L)."""

    tolerance: Annotated[Number, Field(ge=1e-7, le=0.1)] = 1e-3
    modes: tuple[int, int, int] | None = None

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if self.modes is not None:
            n, m, waves = self.modes
            if n < 0 or m < 1 or waves < 2:
                raise ValueError("modes = [N, M, L] needs N >= 0, M >= 1 and L >= 2")
            too_many = any(a > b for a, b in zip(self.modes, MAX_MODES, strict=True))
            if too_many or (n + 1) * m * waves > MAX_STATES:
                raise ValueError(
                    f"modes is limited to {list(MAX_MODES)} and to (N + 1) M L <= "
                    f"{MAX_STATES:,}; lower it, or remove it to have it chosen"
                )
        return self


class DataOptions(Table):
    """How to read a data file, where its content does not settle it. Positions count from 1."""

    sheet: str | int | None = None
    time: str | int | None = None
    columns: tuple[str | int, ...] | None = None
    time_unit: str | None = None
    clock: Literal["decimal", "milliseconds"] | None = None
    rate: Annotated[Positive, Unit("1/s")] | None = None
    flow_rate: Annotated[Positive, Unit("m^3/s")] | None = None
    layout: Literal["columns", "rows"] | None = None
    rows: tuple[Annotated[int, Field(ge=1)], Annotated[int, Field(ge=1)]] | None = None
    window: tuple[Instant, Instant] | None = None
    encoding: str | None = None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    missing: tuple[str | float, ...] = ()

    def merged(self, other: "DataOptions") -> "DataOptions":
        """Return these options, overridden by those that `other` sets."""
        return self.model_copy(update=other.model_dump(exclude_defaults=True))


class Run(Table):
    """One recording of a joint fit: where it is in the data, and the values that differ in it."""

    name: Annotated[str, Field(min_length=1)]
    data: DataOptions = DataOptions()
    set: dict[str, Number] = {}
    uncertainty: dict[str, NonNegative] = {}
    noise: Noise | None = None
    flow_given_as: Literal["flow_rate"] | None = None  # if the v0 in `set` was given as one
