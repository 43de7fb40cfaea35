"""The shapes that a release or a receiver can have, and the keys that each of them takes."""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar, Self

from pydantic import model_validator

from mcident.experiment.table import Table


@dataclass(frozen=True)
class Shape:
    """The keys of one shape.

    `keys` need a value, or a place in `fit.free`. Those that are `optional` default to 0.
    """

    keys: tuple[str, ...]
    optional: tuple[str, ...] = ()

    @property
    def all_keys(self) -> tuple[str, ...]:
        return self.keys + self.optional


RELEASE_SHAPES = {
    "uniform": Shape(("z", "z_width", "beta"), optional=("volume",)),
    "point": Shape(("r", "phi", "z"), optional=("r_width", "phi_width", "z_width")),
}
RECEIVER_SHAPES = {
    "point": Shape(("r", "phi", "z", "volume")),
    "box": Shape(("r", "phi", "z", "side")),
    "sphere": Shape(("r", "phi", "z", "radius"), optional=("uptake",)),
    "section": Shape(("z", "length")),
    "outlet": Shape(("z",), optional=("uptake",)),
    "wall": Shape(("z", "length", "uptake"), optional=("phi", "phi_width")),
}


class Shaped(Table):
    """A table whose `shape` decides which of its geometric keys apply."""

    shapes: ClassVar[dict[str, Shape]]

    shape: str

    @classmethod
    @cache
    def _geometric_keys(cls) -> frozenset[str]:
        return frozenset(key for shape in cls.shapes.values() for key in shape.all_keys)

    @property
    def foreign_keys(self) -> set[str]:
        """The geometric keys that belong to other shapes only."""
        return set(self._geometric_keys()).difference(self.shapes[self.shape].all_keys)

    @property
    def unused_keys(self) -> set[str]:
        return self.foreign_keys

    @property
    def dormant_keys(self) -> set[str]:
        left_out = {key for key in self.shapes[self.shape].optional if getattr(self, key) is None}
        return super().dormant_keys | left_out

    @model_validator(mode="after")
    def _keys_suit_shape(self) -> Self:
        for key in sorted(self.foreign_keys):
            if getattr(self, key) != type(self).model_fields[key].default:
                keys = ", ".join(self.shapes[self.shape].all_keys)
                raise ValueError(f"shape '{self.shape}' has no key '{key}'; it takes {keys}")
        return self
