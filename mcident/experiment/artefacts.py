"""What a receiver shows that does not come from the release."""

from typing import Literal, Self

import numpy as np
from numpy.polynomial import legendre
from pydantic import model_validator

from mcident._types import Array
from mcident.experiment.additions import Name
from mcident.experiment.table import Instant, Number, Period, Table

MAX_ARTEFACTS = 32
CURVE_KEYS = ("c1", "c2", "c3", "c4", "c5")


class Artefact(Table):
    """Added to the readings of `receiver`, by default the first.

    A "peak" is a Gaussian of this `height` round the time `at`, with a standard deviation of
    `width`. A "step" adds `height` from `at` on. A "curve" is the sum of `c1` to `c5` times the
    Legendre polynomials over the times within `width` of `at`.
    """

    name: Name
    kind: Literal["peak", "step", "curve"]
    receiver: str | None = None
    at: Instant | None = None
    width: Period | None = None
    height: Number = 0.0
    c1: Number = 0.0
    c2: Number = 0.0
    c3: Number = 0.0
    c4: Number = 0.0
    c5: Number = 0.0

    @property
    def unused_keys(self) -> set[str]:
        """The time of a step and the span of a curve are stated, and never estimated."""
        if self.kind == "curve":
            return {"at", "width", "height"}
        return {*CURVE_KEYS, *(("at", "width") if self.kind == "step" else ())}

    @model_validator(mode="after")
    def _keys_suit_kind(self) -> Self:
        if self.kind != "peak" and self.at is None:
            raise ValueError(f"a {self.kind} needs the time 'at'; add it")
        if self.kind == "curve" and self.width is None:
            raise ValueError("a curve needs a width; add it")
        if self.kind == "step" and self.width is not None:
            raise ValueError("a step has no width; remove it")
        for key in ("height",) if self.kind == "curve" else CURVE_KEYS:
            if getattr(self, key):
                raise ValueError(f"a {self.kind} has no key '{key}'; remove it")
        return self

    def values(self, times: Array) -> Array:
        """Return what it adds to the readings. A peak adds nothing without `at` and `width`."""
        if self.at is None:
            return np.zeros(len(times))
        if self.kind == "step":
            return np.where(times >= self.at, self.height, 0.0)
        if self.width is None:
            return np.zeros(len(times))
        x = (times - self.at) / self.width
        if self.kind == "peak":
            return np.asarray(self.height * np.exp(-(x**2) / 2))
        return np.asarray(legendre.legval(x, [0.0, *(getattr(self, key) for key in CURVE_KEYS)]))
