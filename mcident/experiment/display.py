"""Numbers as people write them: in a handy unit, and to the digits that their error supports."""

import math
from collections.abc import Sequence

# For each SI unit its multiples, smallest first. D stays in m²/s, as tables of it have.
_MULTIPLES = {
    "m": ((1e-9, "nm"), (1e-6, "µm"), (1e-3, "mm"), (1.0, "m")),
    "m/s": ((1e-9, "nm/s"), (1e-6, "µm/s"), (1e-3, "mm/s"), (1.0, "m/s")),
    "m^3": ((1e-18, "fL"), (1e-15, "pL"), (1e-12, "nL"), (1e-9, "µL"), (1e-6, "mL"), (1e-3, "L")),
    "m^3/s": (
        (1e-12 / 60, "nL/min"),
        (1e-9 / 60, "µL/min"),
        (1e-6 / 60, "mL/min"),
        (1e-3 / 60, "L/min"),
    ),
    "s": ((1e-3, "ms"), (1.0, "s")),
    "rad": ((math.pi / 180, "deg"),),
    "m^2/s": ((1.0, "m²/s"),),
}


def handy_unit(value: float, unit: str) -> tuple[float, str]:
    """Return the SI size and the name of the multiple in which a value is from 1 to 1000."""
    multiples = _MULTIPLES.get(unit, ((1.0, unit),))
    fitting = [pair for pair in multiples if pair[0] <= abs(value) * 1.0001]
    return fitting[-1] if fitting else multiples[0 if value else -1]


def axis_unit(value: float, unit: str) -> tuple[float, str]:
    """Return what `handy_unit` does, with a power of ten in the name if no multiple will do."""
    factor, name = handy_unit(value, unit)
    power = math.floor(math.log10(abs(value) / factor)) if value else 0
    return (
        (factor, name) if -2 <= power <= 3 else (factor * 10.0**power, f"1e{power} {name}".strip())
    )


def _written(values: Sequence[float], error: float, unit: str, joint: str) -> str:
    """Return the values with their unit, rounded as far as their error allows.

    That is to the error's first digit, or to its second if the first is below 3.
    """
    size = max(*map(abs, values), error)
    factor, name = handy_unit(size, unit)
    lead = max(abs(values[0]), size / 5)
    power = math.floor(math.log10(lead / factor * 1.0001)) if size else 0
    if -3 <= power <= 5:
        power = 0
    scale = factor * 10.0**power
    places = min(-math.floor(math.log10(max(error / scale, 1e-300) / 3)), 12)
    numbers = joint.join(
        f"{round(value / scale, places) + 0.0:.{max(places, 0)}f}" for value in values
    )
    if power:
        numbers = f"({numbers})e{power}" if len(values) > 1 else f"{numbers}e{power}"
    return f"{numbers} {name}".strip()


def shown_value(value: float, unit: str, error: float | None = None) -> str:
    """Return a value in SI units as text, such as "50.0 ± 0.2 µm/s"."""
    if error:
        return _written([value, error], error, unit, " ± ")
    factor, name = handy_unit(value, unit)
    return f"{float(f'{value / factor:.3g}'):g} {name}".strip()


def shown_interval(low: float | None, high: float | None, unit: str) -> str:
    """Return an interval as text. An end that is None is open."""
    if low is None or high is None:
        end = high if low is None else low
        return (
            "none"
            if end is None
            else f"{'below' if low is None else 'above'} {shown_value(end, unit)}"
        )
    if 0 < 5 * low < high or high == low:
        return f"{shown_value(low, unit)} to {shown_value(high, unit)}"
    return _written([low, high], (high - low) / 4, unit, " to ")
