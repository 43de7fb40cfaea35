"""The units that most files use, converted without pint, which takes a second to load."""

import math
import re
from collections import Counter

_PREFIXES = {"": 1.0, "k": 1e3, "c": 1e-2, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "n": 1e-9}
_PRESSURE = {"kg": 1, "m": -1, "s": -2}
# The size in SI, and the powers of the base units.
_PREFIXED = {
    "m": (1.0, {"m": 1}),
    "s": (1.0, {"s": 1}),
    "g": (1e-3, {"kg": 1}),
    "L": (1e-3, {"m": 3}),
    "Hz": (1.0, {"s": -1}),
    "Pa": (1.0, _PRESSURE),
    "bar": (1e5, _PRESSURE),
}
UNITS = {
    prefix + name: (factor * size, powers)
    for name, (size, powers) in _PREFIXED.items()
    for prefix, factor in _PREFIXES.items()
} | {
    "1": (1.0, {}),
    "min": (60.0, {"s": 1}),
    "h": (3600.0, {"s": 1}),
    "K": (1.0, {"K": 1}),
    "rad": (1.0, {"rad": 1}),
    "deg": (math.pi / 180, {"rad": 1}),
}


def _parsed(symbol: str) -> tuple[float, Counter[str]] | None:
    size = 1.0
    powers = Counter[str]()
    for factor in re.split(r"[ *]|(?=/)", symbol):
        found = re.fullmatch(r"(/?)(\w+)(?:\^(\d))?", factor)
        if not found or found[2] not in UNITS:
            return None
        (own, base) = UNITS[found[2]]
        power = int(found[3] or 1) * (-1 if found[1] else 1)
        size *= own**power
        powers.update({name: power * exponent for name, exponent in base.items()})
    return size, powers


def converted(number: float, symbol: str, unit: str) -> float | None:
    """In the SI `unit`. None leaves it to pint, also to say what is wrong."""
    if unit == "K" and symbol in ("degC", "°C"):
        return number + 273.15
    given = _parsed(symbol)
    wanted = _parsed(unit)
    return number * given[0] / wanted[0] if given and wanted and given[1] == wanted[1] else None
