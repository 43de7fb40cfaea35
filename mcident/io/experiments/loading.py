"""The experiment file: TOML with units, validated into an `Experiment`."""

import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from mcident.errors import InputError
from mcident.experiment.channel import ROUGH_RADIUS, Channel
from mcident.experiment.completion import completed
from mcident.experiment.experiment import NAMED_LISTS, Experiment
from mcident.experiment.release import Release
from mcident.experiment.settings import DataOptions
from mcident.experiment.table import explain
from mcident.io.experiments.tube_files import tubes_from_file
from mcident.io.experiments.uncertainties import gather_uncertainties
from mcident.io.files import PathLike, decode, read_bytes
from mcident.io.inputs import measured_inlet, measured_waveform
from mcident.io.quantities.tables import SPEEDS, converted_value, in_si
from mcident.io.quantities.units import Measured

_MAX_BYTES = 32 * 2**20


def _speed_to_v0(values: dict[str, Any], channel: dict[str, Any], place: str) -> str | None:
    """Turn a mean speed or a flow rate among these values into v0, and return the key it had."""
    forms = [key for key in ("v0", *SPEEDS) if key in values]
    if len(forms) > 1:
        raise InputError(f"{place}: give only one of {' and '.join(forms)}")
    if not forms or (key := forms[0]) == "v0":
        return None
    tube = {name: channel[name] for name in ("radius", "profile") if name in channel}
    tube["radius"] = values.get("radius", tube.get("radius", ROUGH_RADIUS))
    given = converted_value(values.pop(key), SPEEDS[key], key)
    values["v0"] = v0 = Channel(**tube, **{key: given}).v0 or 0.0
    if isinstance(given, Measured):
        values["v0"] = Measured(v0)
        values["v0"].sigma = v0 * given.sigma / (given or 1.0)
    return key


def _tables_in(document: dict[str, Any], key: str) -> list[dict[str, Any]]:
    """Return the tables of a list. Whatever else stands there is left for validation to refuse."""
    listed = document.get(key)
    return [one for one in listed if isinstance(one, dict)] if isinstance(listed, list) else []


def _channel_of(document: dict[str, Any]) -> Any:
    """Return the channel's table, with the radius and the flow of a network's first tube."""
    try:
        return completed(document).get("channel")
    except ValueError as error:
        raise InputError(str(error)) from None


def _speeds_to_v0(document: dict[str, Any], channel: Any) -> None:
    """A recording or a step may state its flow in any of the ways that the channel may."""
    if not isinstance(channel, dict):
        return
    for step in _tables_in(channel, "steps"):
        if _speed_to_v0(step, channel, "channel.steps") == "flow_rate":
            step["flow_given_as"] = "flow_rate"
    for run in _tables_in(document, "recordings"):
        own = run.get("set")
        if isinstance(own, dict) and _speed_to_v0(own, channel, "recordings.set") == "flow_rate":
            run["flow_given_as"] = "flow_rate"


def _releases(document: dict[str, Any]) -> list[Any]:
    listed = document.get("releases")
    return listed if isinstance(listed, list) else [document.get("release")]


def _read_inlet(release: Any, folder: Path) -> None:
    inlet = release.get("inlet") if isinstance(release, dict) else None
    if isinstance(inlet, dict) and "file" in inlet:
        path = folder / str(inlet.pop("file"))
        options = inlet.pop("data", {})
        if not isinstance(options, dict):
            raise InputError("release.inlet.data: must be a table of reading options")
        inlet.update(measured_inlet(path, DataOptions(**options), inlet.get("baseline")))


def _read_waveform(channel: Any, folder: Path) -> None:
    waveform = channel.get("waveform") if isinstance(channel, dict) else None
    if not isinstance(waveform, dict) or "file" not in waveform:
        return
    if waveform.keys() & {"times", "values"}:
        raise InputError("channel.waveform: give either a file, or times and values")
    path = folder / str(waveform.pop("file"))
    options = waveform.pop("data", {})
    if not isinstance(options, dict):
        raise InputError("channel.waveform.data: must be a table of reading options")
    normalise = bool(waveform.get("normalise"))
    waveform.update(measured_waveform(path, DataOptions(**options), normalise))


def from_document(document: dict[str, Any]) -> Experiment:
    """An experiment from nested dictionaries in SI units."""
    if isinstance(document.get("format"), int) and document["format"] > 1:
        raise InputError(f"format {document['format']} is newer than this mcident; upgrade it")
    for key in NAMED_LISTS:
        if isinstance(document.get(key), dict):
            raise InputError(f"{key}: is a list; write [[{key}]] with double brackets")
    try:
        return Experiment.model_validate(document)
    except ValidationError as error:
        message = str(explain(error))
        if "release" in document:
            message = message.replace("releases[1]", "release")
        raise InputError(message) from None


def to_document(experiment: Experiment) -> dict[str, Any]:
    """Strict JSON has no infinity, so an open bound is written as a word."""
    text = experiment.model_dump_json(exclude_defaults=True)
    return {"format": 1, **json.loads(text, parse_constant=lambda word: word.lower()[:-5])}


def _from_written(document: dict[str, Any], folder: Path) -> Experiment:
    document = in_si(document, Experiment)
    if "release" in document:
        document["release"] = in_si(document["release"], Release, "release")
    _read_waveform(document.get("channel"), folder)
    tubes = document.get("tubes")
    if isinstance(tubes, dict) and "file" in tubes:
        document["tubes"] = tubes_from_file(tubes, folder)
    channel = _channel_of(document) if tubes else document.get("channel")
    _speeds_to_v0(document, channel)
    gather_uncertainties(document, channel)
    for release in _releases(document):
        _read_inlet(release, folder)
    return from_document(document)


def _parsed(text: str) -> dict[str, Any]:
    """Text from a web page or a word processor has no-break spaces, which TOML does not allow."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(re.sub("[\u00a0\u202f\u2009]", " ", text))


def load(source: PathLike | Mapping[str, Any]) -> Experiment:
    """Read an experiment file, or nested dictionaries with the same keys and units.

    >>> rig = mcident.load({
    ...     "channel": {"radius": "100 um", "D": 1e-10, "v0": "50 um/s"},
    ...     "release": {"shape": "point", "r": 0, "z": 0},
    ...     "receivers": [{"name": "rx", "shape": "outlet", "z": "2 mm"}],
    ... })
    >>> rig["rx.z"]
    0.002
    """
    if isinstance(source, Mapping):
        return _from_written(dict(source), Path())
    text = decode(read_bytes(source, _MAX_BYTES), source)
    try:
        return _from_written(_parsed(text), Path(source).parent)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{source}: not valid TOML: {error}. A quantity needs straight quotes, as in "
            'radius = "100 um"; `mcident init` writes an example'
        ) from None
    except InputError as error:
        raise InputError(
            "\n".join(f"{source}: {line}" for line in str(error).split("\n"))
        ) from None
