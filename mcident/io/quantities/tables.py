"""Converting the quantities in a table of keys to SI, by the units that its fields declare."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, get_args, get_origin

from mcident.errors import InputError
from mcident.experiment.fluids import FLUID_UNITS
from mcident.experiment.parameters import unit_of
from mcident.experiment.recording import in_unit
from mcident.experiment.table import Table, Unit
from mcident.io.quantities.units import Measured, measured

SPEEDS = {"mean_velocity": "m/s", "flow_rate": "m^3/s"}


def _annotations(hint: Any) -> Iterator[Any]:
    yield hint
    for part in get_args(hint):
        yield from _annotations(part)


def converted_value(value: Any, unit: str, place: str) -> Any:
    if isinstance(value, list | tuple):
        return [converted_value(item, unit, place) for item in value]
    try:
        if hasattr(value, "m_as"):
            return in_unit(value, unit).tolist()
        return measured(value, unit) if isinstance(value, str) else value
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _flattened(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads the key release.z as nested tables, unless it is quoted."""
    for key, value in values.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _by_parameter(values: dict[str, Any], key: str, place: str) -> dict[str, Any]:
    converted = {}
    for name, value in _flattened(values):
        unit = SPEEDS.get(name) or FLUID_UNITS.get(name) or unit_of(name)
        unit = f"{unit or 1}/s^0.5" if key == "drift" else unit
        converted[name] = converted_value(value, unit, f"{place}.{name}")
    return converted


def _as_meant(value: Any, hints: Sequence[Any], place: str) -> Any:
    """A word in other capitals, or a plain number in quotes."""
    words = [word for hint in hints if get_origin(hint) is Literal for word in get_args(hint)]
    if isinstance(value, list | tuple):
        return [_as_meant(item, hints, place) for item in value]
    if not isinstance(value, str) or str in hints:
        return value
    if words:
        return next((w for w in words if str(w) == value.strip().casefold()), value)
    if int in hints and value.strip().isdecimal():
        return int(value[:30])
    return converted_value(value, "", place) if float in hints else value


def _converted(value: Any, key: str, hints: Sequence[Any], place: str) -> Any:
    for hint in hints:
        if isinstance(hint, Unit):
            is_word = isinstance(value, str) and value.strip().casefold() == hint.word
            return value if is_word else converted_value(value, hint.symbol, place)
        if isinstance(hint, type) and issubclass(hint, Table):
            return in_si(value, hint, place)
        if get_origin(hint) is dict and isinstance(value, dict):
            return _by_parameter(value, key, place)
    return _as_meant(value, hints, place)


def in_si(values: Any, table: type[Table], place: str = "") -> Any:
    """The keys of a table, and of the tables in it, with every quantity converted."""
    if isinstance(values, list | tuple):
        return [in_si(item, table, f"{place}[{i}]") for i, item in enumerate(values, 1)]
    if not isinstance(values, dict):
        return values
    converted = dict(values)
    if "diameter" in values and "radius" in table.model_fields:  # as tubing is sold
        if "radius" in values:
            raise InputError(f"{place}: give only one of radius and diameter")
        converted["radius"] = _halved(
            converted_value(converted.pop("diameter"), "m", f"{place}.diameter")
        )
    for key in (key for key in values if key in table.model_fields):
        field = table.model_fields[key]
        hints = [*field.metadata, *_annotations(field.annotation)]
        converted[key] = _converted(values[key], key, hints, f"{place}.{key}".lstrip("."))
    return converted


def _halved(value: Any) -> Any:
    if not isinstance(value, Measured):
        return value / 2 if isinstance(value, int | float) else value
    half = Measured(value / 2)
    half.sigma = value.sigma / 2
    return half
