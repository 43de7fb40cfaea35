"""Quantities such as "50 um/s", converted to SI by pint."""

import re
from functools import lru_cache
from typing import Any

from mcident.errors import InputError
from mcident.io.quantities.common_units import converted

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")
_FACTOR = r"\(?(?:1|[^\W\d¹²³]+|°[CF]?|%)(?:(?:\^|\*\*)\(?-?\d(?:\.\d+)?\)?|⁻?[¹²³]|-?\d)?\)?"
# pint evaluates arithmetic, so only plain products of powers reach it.
_UNIT = re.compile(rf"/?{_FACTOR}(?:(?:\s*[*/·]\s*|\s+){_FACTOR}){{0,5}}")
_POWER_OF_TEN = re.compile(r" ?[×x*·] ?10(?:\^([-+]?\d{1,3})|(⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]{1,3}))")
_PLAIN_DIGITS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
# What laboratories write, and what pint calls it. An sccm is taken as a volume at the tube's state.
_SPELLINGS = {
    r"Pa[.⋅]?s\b": "Pa s",
    r"(?<![^\W\d])cps?$": "cP",
    "℃": "°C",
    r"(?<![^\W\d])s?ccm$": "mL/min",
    r"(?<![^\W\d])([cm]m) ?H[2₂]O$": r"\1 water_column",
}


@lru_cache(maxsize=1)
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("water_column = 9806.65 Pa / m")
    return registry


@lru_cache(maxsize=4096)
def to_si(text: str, unit: str) -> float:
    """The number of `unit` in a quantity. Without a unit of its own it is taken as SI."""
    if (word := text.strip().lower().split(" ")[0]) in ("inf", "+inf", "-inf"):
        return float(word)
    text = " ".join(text.split())  # no-break spaces too
    if inches := re.fullmatch(
        r'(\d{1,3})/([1-9]\d{0,2}) ?(?:in|inch|")', text
    ):  # as tubing is sold
        text = f"{int(inches[1]) / int(inches[2])} inch"
    for spelling, meaning in _SPELLINGS.items():
        text = re.sub(spelling, meaning, text)
    example = f'write it like "1.5 {unit}"' if unit else "write a plain number"
    match = _QUANTITY.fullmatch(text.replace("\N{MINUS SIGN}", "-")) if len(text) < 80 else None
    if not match or (match[2] and not _UNIT.fullmatch(match[2])):
        comma = ", with a decimal point" if "," in text else ""
        raise InputError(f"cannot read '{text[:80]}' as a number and a unit; {example}{comma}")
    number = float(match[1])
    symbol = match[2]
    if symbol in ("", unit):
        return number
    if (value := converted(number, symbol, unit)) is not None:
        return float(f"{value:.15g}")
    registry = _registry()
    spelt = re.sub(r"(?<=[^\W\d])(-?\d)", r"^\1", symbol)  # cm2 is cm^2
    try:
        given = registry.Quantity(number, f"1{spelt}" if symbol.startswith("/") else spelt)
        # Root units tell an angle from a pure number, which dimensions do not.
        if given.to_root_units().units == registry.Quantity(1, unit).to_root_units().units:
            return float(f"{given.to(unit).magnitude:.15g}")
    except Exception:  # pint raises many kinds, for logarithmic and offset units too
        raise InputError(f"'{symbol}' is not a known unit; {example}") from None
    raise InputError(f"'{text}' has the wrong dimension; {example}")


class Measured(float):
    """A value that was written with its standard uncertainty."""

    sigma: float


def _with_plain_exponent(text: str) -> str:
    """Rewrite a power of ten as journals print it, "× 10⁻¹⁰" or "x 10^-10", as "e-10"."""

    def plain(found: re.Match[str]) -> str:
        return "e" + (found[1] or found[2]).translate(_PLAIN_DIGITS)

    return _POWER_OF_TEN.sub(plain, text.replace("\N{MINUS SIGN}", "-"), count=1)


def measured(text: str, unit: str) -> float:
    """Return a quantity in this SI unit, as a `Measured` if it is written with its uncertainty.

    The forms are "25 ± 1 um", "(25 ± 1) um", "(2.5 ± 0.1)e-5 m", "25 um ± 1 um" and "25 um ± 4%".
    """
    pieces = re.split(r"±|\+/-|\+-", _with_plain_exponent(text[:200]))
    if len(pieces) != 2:
        return to_si(_with_plain_exponent(text), unit)
    if pieces[0].lstrip().startswith("("):
        error, _, rest = pieces[1].partition(")")
        shared = re.match(r"\s*([eE][-+]?\d+)", rest)
        power = shared[1] if shared else ""
        rest = rest[shared.end() :] if shared else rest
        pieces = [pieces[0].replace("(", "", 1).strip() + power, f"{error.strip()}{power} {rest}"]
    first, second = map(_QUANTITY.fullmatch, pieces)
    if not (first and second) or float(second[1]) < 0:
        raise InputError(f"cannot read '{text[:80]}'; write it like \"25 ± 1 {unit}\"")
    relative = second[2] == "%" and (bool(first[2]) or bool(unit))
    symbol = first[2] if relative else first[2] or second[2]
    value = Measured(to_si(f"{first[1]} {symbol}", unit))
    if relative:
        value.sigma = abs(value) * float(second[1]) / 100
    else:  # as a difference, since a scale of temperature may have an offset
        own = second[2] or first[2]
        value.sigma = to_si(f"{second[1]} {own}", unit) - to_si(f"0 {own}", unit)
    return value
