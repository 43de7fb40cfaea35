"""Units as people type them into a spreadsheet, which heeds neither capitals nor degree signs."""

import re
from unicodedata import normalize

from mcident.errors import InputError
from mcident.io.quantities.common_units import converted
from mcident.io.quantities.units import to_si

_SYMBOLS = "nm um mm cm m nL uL mL L ms s min h Hz Pa hPa kPa mbar bar psi cP deg rad kg g"
_BY_LOWER_CASE = {symbol.lower(): symbol for symbol in _SYMBOLS.split()}
_BY_LOWER_CASE |= {"micron": "um", "microns": "um", "sec": "s", "hr": "h"}
_TEMPERATURE = re.compile(r"(?:°|o|\W|deg(?:rees?)?\.?)?[ _]*(c|f|k|celsius|fahrenheit|kelvin)")
_SCALES = {"c": "degC", "f": "degF", "k": "K"}
# The quantities that mostly describe a rig, with their units that `converted` does not know.
_OF_A_RIG = {
    "m": (),
    "m/s": (),
    "m^3/s": ("sccm",),
    "m^2/s": ("m2/s", "cm2/s", "um2/s"),
    "Pa": ("psi", "atm", "Torr", "mmHg", "MPa", "hPa"),
    "Pa*s": ("cP",),
    "K": ("degF",),
}


def respelt(symbol: str, unit: str) -> str:
    """Return a typed unit as the experiment file spells it, for a key with this SI `unit`.

    The key settles what is otherwise in doubt: "C" is no coulomb, and "ML" is no megalitre.
    """
    symbol = normalize("NFKC", symbol).replace("\N{GREEK SMALL LETTER MU}", "u").strip()
    if unit == "K" and (scale := _TEMPERATURE.fullmatch(symbol.lower())):
        return _SCALES[scale[1][0]]

    def word(found: re.Match[str]) -> str:
        if found[0].lower() == "mpa":  # only a pressure is ever given in megapascals
            return "MPa" if unit == "Pa" and found[0] != "mPa" else "mPa"
        if found[0] in ("mM", "uM", "nM"):  # concentrations
            return found[0]
        return _BY_LOWER_CASE.get(found[0].lower(), found[0])

    # In a name such as flow_uL_min, the underscore divides.
    symbol = re.sub(r"[ _]per[ _]" + ("" if unit == "Pa*s" else "|_"), "/", symbol)
    return re.sub("[A-Za-z]+", word, symbol.replace("_", " "))


def suits(symbol: str, unit: str) -> bool:
    """Return whether a typed unit has the dimension of this SI unit."""
    try:
        to_si(f"1 {respelt(symbol, unit)}", unit)
    except InputError:
        return False
    return True


def rig_unit_of(symbol: str) -> str | None:
    """Return the SI unit of a typed unit that measures a rig, such as a length or a pressure.

    Nanometres are left out, since they measure wavelengths and particles, and so is molar.
    """
    for unit, others in _OF_A_RIG.items():
        spelt = respelt(symbol, unit)
        if symbol != "M" and spelt != "nm" and (spelt in others or converted(1.0, spelt, unit)):
            return unit
    return None
