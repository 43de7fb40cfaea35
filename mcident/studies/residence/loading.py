"""Reading the experiment of a tracer test, which may leave out all that the test does not use."""

import copy
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.io.experiments.loading import load
from mcident.io.files import PathLike, decode, read_bytes

ExperimentSource = Experiment | PathLike | Mapping[str, Any]

# No tube has exactly this radius, so it marks one that was left out.
UNKNOWN_RADIUS = 0.0123456789
_ANY_D = 1e-9
_FLOWS = ("v0", "mean_velocity", "flow_rate", "pressure")


def _tables(document: dict[str, Any], key: str) -> list[dict[str, Any]]:
    """Return the tables under a key. Whatever else stands there is left for `load` to refuse."""
    found = document.get(key)
    listed = found if isinstance(found, list) else [found]
    return [table for table in listed if isinstance(table, dict)]


def _complete_channel(document: dict[str, Any]) -> None:
    document.setdefault("channel", {})
    for channel in _tables(document, "channel"):
        if "species" not in document:
            channel.setdefault("D", _ANY_D)
        if "diameter" not in channel:
            channel.setdefault("radius", UNKNOWN_RADIUS)
        if channel.keys() & set(_FLOWS):
            continue
        if not document.keys() & {"parts", "tubes"}:
            channel["v0"] = 0.0
            continue
        # Parts and networks need a flow, so it cannot be 0, but it may be unknown.
        document.setdefault("fit", {})
        for fit in _tables(document, "fit"):
            if isinstance(free := fit.get("free", []), list) and "v0" not in free:
                fit["free"] = [*free, "v0"]


def _completed(stated: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return the tables with values of no consequence for the keys that a fit would need.

    Without a receiver, the outlet is at the channel's length, or else at the release.
    """
    document = copy.deepcopy(dict(stated))
    _complete_channel(document)
    outlet = 0.0
    for release in _tables(document, "release") + _tables(document, "releases"):
        release.setdefault("shape", "point" if "r" in release else "uniform")
        outlet = release.setdefault("z", 0.0)
        if release["shape"] == "point":
            release.setdefault("r", 0.0)
        elif not release.keys() & {"injection", "volume"}:
            release.setdefault("z_width", 0.0)
        for inlet in _tables(release, "inlet"):
            if "file" in inlet:
                inlet["file"] = str(folder / str(inlet["file"]))
    for channel in _tables(document, "channel"):
        outlet = channel.get("length", outlet)
    document.setdefault("receivers", [{}])
    for receiver in _tables(document, "receivers"):
        for key, value in {"name": "outlet", "shape": "outlet", "z": outlet}.items():
            receiver.setdefault(key, value)
    return document


def load_for_tracer(source: ExperimentSource) -> Experiment:
    """Read an experiment that needs nothing but its `[release]`.

    Parameters
    ----------
    source : Experiment, path or dict
        An experiment, its file, or nested dictionaries with the file's keys.

    Returns
    -------
    Experiment

    Raises
    ------
    InputError
        If the file cannot be read, or what it does state is wrong.
    """
    if isinstance(source, Experiment):
        return source
    try:
        return load(source)
    except InputError as refusal:
        if isinstance(source, Mapping):
            return load(_completed(source, Path()))
        try:
            text = decode(read_bytes(source), source)
            document = tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))
        except (tomllib.TOMLDecodeError, RecursionError):
            raise refusal from None
    try:
        return load(_completed(document, Path(source).parent))
    except InputError as error:
        lines = str(error).splitlines()
        raise InputError("\n".join(f"{source}: {line}" for line in lines)) from None
