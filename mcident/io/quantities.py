"""Converting the quantities in a table of keys to SI, by the units that its fields declare."""

from collections.abc import Iterator
from typing import Any, get_args

from mcident.errors import InputError
from mcident.experiment.parameters import unit_of
from mcident.experiment.recording import in_unit
from mcident.experiment.table import Table, Unit
from mcident.io.units import to_si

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
        return to_si(value, unit) if isinstance(value, str) else value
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
        unit = SPEEDS.get(name) or unit_of(name)
        unit = f"{unit or 1}/s^0.5" if key == "drift" else unit
        converted[name] = converted_value(value, unit, f"{place}.{name}")
    return converted


def in_si(values: Any, table: type[Table], place: str = "") -> Any:
    """The keys of a table, and of the tables in it, with every quantity converted."""
    if isinstance(values, list | tuple):
        return [in_si(item, table, f"{place}[{i}]") for i, item in enumerate(values, 1)]
    if not isinstance(values, dict):
        return values
    converted = dict(values)
    for key in (key for key in values if key in table.model_fields):
        field, where = table.model_fields[key], f"{place}.{key}".lstrip(".")
        for hint in (*field.metadata, *_annotations(field.annotation)):
            if isinstance(hint, Unit):
                converted[key] = converted_value(values[key], hint.symbol, where)
            elif isinstance(hint, type) and issubclass(hint, Table):
                converted[key] = in_si(values[key], hint, where)
            elif getattr(hint, "__origin__", None) is dict and isinstance(values[key], dict):
                converted[key] = _by_parameter(values[key], key, where)
            else:
                continue
            break
    return converted
