"""The settings that a study can vary: every parameter, the flow in any form, sampling and noise."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import unit_of
from mcident.experiment.table import choice
from mcident.io.quantities.units import to_si

MAX_POINTS = 10_000
_OTHERS = {
    "flow_rate": "m^3/s",
    "mean_velocity": "m/s",
    "sampling.interval": "s",
    "sampling.duration": "s",
    "noise.sigma": "",
}


def setting_unit(name: str) -> str:
    return _OTHERS[name] if name in _OTHERS else unit_of(name)


def in_units(experiment: Experiment, name: str, values: Sequence[float | str]) -> list[float]:
    choice("setting", name, [*experiment.parameter_names(), *_OTHERS])
    try:
        return [to_si(v, setting_unit(name)) if isinstance(v, str) else float(v) for v in values]
    except (InputError, TypeError) as error:
        raise InputError(f"{name}: {error}") from None


def combinations(axes: Mapping[str, Sequence[float]]) -> list[dict[str, float]]:
    if not 0 < math.prod(map(len, axes.values())) <= MAX_POINTS:
        raise InputError(f"a study takes from 1 to {MAX_POINTS:,} combinations of settings")
    return [
        dict(zip(axes, map(float, values), strict=True))
        for values in itertools.product(*axes.values())
    ]


def adjusted(experiment: Experiment, settings: Mapping[str, float]) -> Experiment:
    """A new `sampling.duration` spreads the same number of samples over it."""
    values: dict[str, Any] = {
        name: value for name, value in settings.items() if name not in _OTHERS
    }
    if experiment.channel.flow_given_as != "pressure":  # a new radius keeps v0
        values = {"v0": experiment.channel.v0, **values}
    changed = experiment.with_values(values)
    tables = changed.model_dump()
    for name in (name for name in _OTHERS if name in settings):
        table, _, key = name.rpartition(".")
        if table == "sampling" and not changed.sampling:
            raise InputError("the experiment has no [sampling]; add its interval and duration")
        if name == "sampling.duration" and "sampling.interval" not in settings:
            tables[table]["interval"] *= settings[name] / tables[table]["duration"]
        if name in ("flow_rate", "mean_velocity"):
            tables["channel"]["v0"] = None
        tables[table or "channel"][key] = settings[name]
    return Experiment(**tables)
