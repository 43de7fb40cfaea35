"""The coordinates in which estimators work, scaled so that a step of 1 is a large change.

Each transform maps a coordinate x to a `value` in SI units, and a value back to its `coordinate`.
`slope` is d value / dx, and `formula` writes the map as an expression for lmfit.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Linear:
    """The map value = origin + scale x."""

    scale: float = 1.0
    origin: float = 0.0

    def value(self, x: float) -> float:
        return self.origin + self.scale * x

    def slope(self, x: float) -> float:
        return self.scale

    def coordinate(self, value: float) -> float:
        return (value - self.origin) / self.scale

    def formula(self, x: str) -> str:
        return f"{self.origin:.17g} + {self.scale:.17g} * {x}"


@dataclass(frozen=True)
class Logarithm:
    """The map value = sign exp(sign x), for a parameter that never changes its sign."""

    sign: float = 1.0

    def value(self, x: float) -> float:
        return self.sign * math.exp(min(self.sign * x, 700))

    def slope(self, x: float) -> float:
        return abs(self.value(x))

    def coordinate(self, value: float) -> float:
        return self.sign * math.log(max(self.sign * value, 1e-300))

    def formula(self, x: str) -> str:
        return f"exp({x})" if self.sign > 0 else f"-exp(-{x})"


@dataclass(frozen=True)
class Arcsinh:
    """The map value = origin + scale sinh(x): linear near the origin, logarithmic far from it."""

    scale: float
    origin: float = 0.0

    def value(self, x: float) -> float:
        return self.origin + self.scale * math.sinh(min(max(x, -700), 700))

    def slope(self, x: float) -> float:
        return self.scale * math.cosh(x)

    def coordinate(self, value: float) -> float:
        return math.asinh((value - self.origin) / self.scale)

    def formula(self, x: str) -> str:
        return f"{self.origin:.17g} + {self.scale:.17g} * sinh({x})"


Transform = Linear | Logarithm | Arcsinh
