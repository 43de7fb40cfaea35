"""Quantities such as "50 um/s", converted to SI by pint."""

import re
from functools import lru_cache
from typing import Any

from mcident.errors import InputError

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")
_FACTOR = r"\(?(?:1|[^\W\d¹²³]+|°[CF]?|%)(?:(?:\^|\*\*)\(?-?\d(?:\.\d+)?\)?|⁻?[¹²³]|-?\d)?\)?"
# pint evaluates arithmetic, so only plain products of powers reach it.
_UNIT = re.compile(rf"/?{_FACTOR}(?:(?:\s*[*/·]\s*|\s+){_FACTOR}){{0,5}}")


@lru_cache(maxsize=1)
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@lru_cache(maxsize=4096)
def to_si(text: str, unit: str) -> float:
    """The number of `unit` in a quantity. Without a unit of its own it is taken as SI."""
    if (word := text.strip().lower().split(" ")[0]) in ("inf", "+inf", "-inf"):
        return float(word)
    example = f'write it like "1.5 {unit}"' if unit else "write a plain number"
    match = _QUANTITY.fullmatch(text.replace("\N{MINUS SIGN}", "-")) if len(text) < 80 else None
    if not match or (match[2] and not _UNIT.fullmatch(match[2])):
        comma = ", with a decimal point" if "," in text else ""
        raise InputError(f"cannot read '{text[:80]}' as a number and a unit; {example}{comma}")
    number, symbol = float(match[1]), match[2]
    if symbol in ("", unit):
        return number
    registry, spelt = _registry(), re.sub(r"(?<=[^\W\d])(-?\d)", r"^\1", symbol)  # cm2 is cm^2
    try:
        given = registry.Quantity(number, "1" * symbol.startswith("/") + spelt)
        # Root units tell an angle from a pure number, which dimensions do not.
        if given.to_root_units().units == registry.Quantity(1, unit).to_root_units().units:
            return float(f"{given.to(unit).magnitude:.15g}")
    except Exception:  # pint raises many kinds, for logarithmic and offset units too
        raise InputError(f"'{symbol}' is not a known unit; {example}") from None
    raise InputError(f"'{text}' has the wrong dimension; {example}")
