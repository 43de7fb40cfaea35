"""The experiment file: TOML with units, validated into an `Experiment`."""

import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError

from mcident.errors import InputError
from mcident.experiment.experiment import Experiment, unit_of
from mcident.experiment.rig import Channel
from mcident.experiment.settings import DataOptions
from mcident.experiment.table import Table, Unit, explain
from mcident.io.files import PathLike, decode, read_bytes
from mcident.io.units import to_si

_MAX_BYTES = 32 * 2**20
_SPEEDS = {"mean_velocity": "m/s", "flow_rate": "m^3/s"}


def _annotations(hint: Any) -> Iterator[Any]:
    yield hint
    for part in get_args(hint):
        yield from _annotations(part)


def _quantity(value: Any, unit: str, place: str) -> Any:
    if isinstance(value, list | tuple):
        return [_quantity(item, unit, place) for item in value]
    try:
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
        unit = _SPEEDS.get(name) or unit_of(name)
        unit = f"{unit or 1}/s^0.5" if key == "drift" else unit
        converted[name] = _quantity(value, unit, f"{place}.{name}")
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
                converted[key] = _quantity(values[key], hint.symbol, where)
            elif isinstance(hint, type) and issubclass(hint, Table):
                converted[key] = in_si(values[key], hint, where)
            elif getattr(hint, "__origin__", None) is dict and isinstance(values[key], dict):
                converted[key] = _by_parameter(values[key], key, where)
            else:
                continue
            break
    return converted


def _speeds_to_v0(document: dict[str, Any]) -> None:
    """A recording or a step may state its flow in any of the ways that the channel may."""
    channel, runs = document.get("channel"), document.get("recordings")
    if not isinstance(channel, dict):
        return
    tube = {key: channel[key] for key in ("radius", "profile") if key in channel}
    sets = [run.get("set") for run in runs if isinstance(run, dict)] if type(runs) is list else []
    steps = channel["steps"] if isinstance(channel.get("steps"), list) else []
    for values in (v for v in (*sets, *steps) if isinstance(v, dict)):
        for key in _SPEEDS.keys() & values.keys() if "v0" not in values else ():
            values["v0"] = Channel(
                **tube, **{key: _quantity(values.pop(key), _SPEEDS[key], key)}
            ).v0


def _read_inlet(document: dict[str, Any], folder: Path) -> None:
    from mcident.io.inputs import measured_inlet

    release = document.get("release")
    inlet = release.get("inlet") if isinstance(release, dict) else None
    if isinstance(inlet, dict) and "file" in inlet:
        path, options = folder / str(inlet.pop("file")), inlet.pop("data", {})
        if not isinstance(options, dict):
            raise InputError("release.inlet.data: must be a table of reading options")
        inlet.update(measured_inlet(path, DataOptions(**options), inlet.get("baseline")))


def from_document(document: dict[str, Any]) -> Experiment:
    """An experiment from nested dictionaries in SI units."""
    if isinstance(document.get("format"), int) and document["format"] > 1:
        raise InputError(f"format {document['format']} is newer than this mcident; upgrade it")
    if isinstance(document.get("receivers"), dict):
        raise InputError("receivers: is a list; write [[receivers]] with double brackets")
    try:
        return Experiment.model_validate(document)
    except ValidationError as error:
        raise explain(error) from None


def to_document(experiment: Experiment) -> dict[str, Any]:
    return {"format": 1, **experiment.model_dump(mode="json", exclude_defaults=True)}


def _from_written(document: dict[str, Any], folder: Path) -> Experiment:
    document = in_si(document, Experiment)
    _speeds_to_v0(document)
    _read_inlet(document, folder)
    return from_document(document)


def load(source: PathLike | Mapping[str, Any]) -> Experiment:
    """Read an experiment file, or nested dictionaries with the same keys and units."""
    if isinstance(source, Mapping):
        return _from_written(dict(source), Path())
    text = decode(read_bytes(source, _MAX_BYTES), source)
    try:
        return _from_written(tomllib.loads(text), Path(source).parent)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{source}: not valid TOML: {error}. A quantity needs straight quotes, as in "
            'radius = "100 um"; `mcident init` writes an example'
        ) from None
    except InputError as error:
        raise InputError(
            "\n".join(f"{source}: {line}" for line in str(error).split("\n"))
        ) from None
