"""An experiment as it would be if some keys of its file were edited.

An `Experiment` holds every flow as a speed. So the file is first written out again with its flow
rates and pressures, then edited, and then read by the one reader of experiment files. A flow thus
follows a new bore, temperature or viscosity exactly as it would in the file.
"""

import copy
import math
from collections.abc import Mapping
from typing import Any

from mcident.errors import InputError
from mcident.experiment.additions import balancing
from mcident.experiment.experiment import Experiment
from mcident.experiment.release import LONE_RELEASE
from mcident.io.experiments.loading import load, to_document
from mcident.studies.batch.sheet.keys import ANY_SPEED, Key, Path, alternatives_to


def _as_written(experiment: Experiment) -> dict[str, Any]:
    """Return the tables of the experiment's file, with each flow in the form that it was given."""
    document = to_document(experiment)
    if "release" in document:
        document["releases"] = [{"name": LONE_RELEASE, **document.pop("release")}]
    channel = experiment.channel
    written = document["channel"]
    holders = [(table, table) for table in (written, *written.get("steps", ()))]
    holders += [(run, run.get("set", {})) for run in document.get("recordings", ())]
    for table, values in holders:
        if table.get("flow_given_as") == "flow_rate" and values.get("v0") is not None:
            widening = values.get("radius", channel.radius) / channel.radius
            values["flow_rate"] = values.pop("v0") * channel.mean_area * widening**2
            del table["flow_given_as"]
    drop = channel.pressure_drop
    if channel.flow_given_as == "pressure" and drop and channel.v0 and channel.known_viscosity:
        mean_speed = written.pop("v0") * channel.mean_ratio
        length = drop * channel.radius**2 / (8 * channel.known_viscosity * mean_speed)  # Poiseuille
        written["pressure"] = {"drop": drop, "length": length}
        del written["flow_given_as"]
    return document


def _put(document: dict[str, Any], path: Path, value: Any) -> None:
    """Set a key, and remove those that state the same thing in another way."""
    table: Any = document
    for depth, step in enumerate(path[:-1], 1):
        for other in alternatives_to(path[:depth]):
            table.pop(other, None)
        table = table[step] if isinstance(step, int) else table.setdefault(step, {})
    for other in alternatives_to(path):
        table.pop(other, None)
    if path[-2:] == ("inlet", "file"):  # the samples of the former file must not stay
        for stale in ("times", "values", "warnings"):
            table.pop(stale, None)
    table[path[-1]] = copy.deepcopy(value)


def _rebalance(document: dict[str, Any], experiment: Experiment, names: set[str]) -> None:
    """Let one species take the rest, if the fraction of another is among these names."""
    if not any(f"{species.name}.fraction" in names for species in experiment.species):
        return
    rest = balancing(experiment.species, names)
    for species in document["species"]:
        if species["name"] == rest:
            species.pop("fraction", None)


def _check_profile(experiment: Experiment, edited: Experiment, keys: list[Key]) -> None:
    """Refuse a new profile where it is not known whether v0 or the mean speed is to stay."""
    if edited.channel.profile == experiment.channel.profile or "v0" in edited.fit.free:
        return
    if edited.channel.flow_given_as == "v0" and not any(map(ANY_SPEED.clashes_with, keys)):
        raise InputError(
            "profile: it changes the ratio of v0 to the mean speed; add a column for one of them"
        )


def _with_flow_error(edited: Experiment, share: float) -> Experiment:
    """Return the experiment with this relative error of its flow rate or pressure.

    A ± in the sheet replaces the error of a flow rate. It adds to that of a flow driven by a
    pressure, which has several sources.
    """
    stated = edited.uncertainty.get("v0", 0.0)
    if stated and edited.channel.flow_given_as != "pressure":
        return edited
    error = math.hypot(stated, share * (edited.channel.v0 or 0.0))
    return edited.replace(uncertainty={**edited.uncertainty, "v0": error})


def edited(experiment: Experiment, values: Mapping[Key, Any]) -> Experiment:
    """Return the experiment with these values, which are written as in its file.

    A value without a ± keeps the uncertainty that the experiment states for that key.
    """
    if not values:
        return experiment
    document = _as_written(experiment)
    channel = experiment.channel
    share = 0.0
    if channel.flow_given_as != "v0" and channel.v0:
        share = document.get("uncertainty", {}).pop("v0", 0.0) / channel.v0
    for key, value in values.items():
        _put(document, key.path, value)
    _rebalance(document, experiment, {key.name for key in values})
    if [release["name"] for release in document["releases"]] == [LONE_RELEASE]:
        document["release"] = document.pop("releases")[0]
    result = load(document)
    _check_profile(experiment, result, list(values))
    return _with_flow_error(result, share) if share else result


def stated_value(experiment: Experiment, key: Key) -> float | None:
    """Return the number that the experiment itself has for a key, or None."""
    found: Any = _as_written(experiment)
    try:
        for step in key.path[:-1]:
            found = found[step]
        value = 2 * found["radius"] if key.path[-1] == "diameter" else found[key.path[-1]]
    except KeyError:
        speeds = {"v0": 1.0, "mean_velocity": experiment.channel.mean_ratio}
        speeds["flow_rate"] = experiment.channel.mean_area
        value = (experiment.channel.v0 or 0.0) * speeds.get(key.name, 0.0) or None
    return value if isinstance(value, float) else None
