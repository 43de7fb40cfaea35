"""A study can vary every parameter, the flow in any of its forms, the sampling and the noise."""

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
_FLUID = {"temperature": "K", "viscosity": "Pa*s", "pressure.drop": "Pa"}
_OTHERS = {
    "flow_rate": "m^3/s",
    "mean_velocity": "m/s",
    **_FLUID,
    "sampling.interval": "s",
    "sampling.duration": "s",
    "noise.sigma": "",
}


def setting_unit(name: str) -> str:
    """Return the SI unit of a setting."""
    return _OTHERS[name] if name in _OTHERS else unit_of(name)


def setting_names(experiment: Experiment) -> list[str]:
    """Return the names of all that a study can vary in this experiment."""
    return list(dict.fromkeys([*experiment.parameter_names(), *_OTHERS]))


def in_units(experiment: Experiment, name: str, values: Sequence[float | str]) -> list[float]:
    """Return the values of a setting in SI units. A text such as "50 um" states its own unit."""
    choice("setting", name, setting_names(experiment))
    try:
        return [to_si(v, setting_unit(name)) if isinstance(v, str) else float(v) for v in values]
    except (InputError, TypeError) as error:
        raise InputError(f"{name}: {error}") from None


def combinations(axes: Mapping[str, Sequence[float]]) -> list[dict[str, float]]:
    """Return every way of taking one value from each setting's list."""
    if not 0 < math.prod(map(len, axes.values())) <= MAX_POINTS:
        raise InputError(f"a study takes from 1 to {MAX_POINTS:,} combinations of settings")
    return [
        dict(zip(axes, map(float, values), strict=True))
        for values in itertools.product(*axes.values())
    ]


def _with_fluid(experiment: Experiment, settings: Mapping[str, float]) -> Experiment:
    """Return the experiment with a new fluid or pressure, and with the flow that this drives."""
    old = experiment.channel
    keys = {name.replace(".", "_"): settings[name] for name in _FLUID if name in settings}
    new = old.model_copy(update=keys)
    if keys and old.v0 and old.pressure_drop and old.known_viscosity:
        if not new.known_viscosity:
            raise InputError(
                "temperature: water is not liquid there; give its unit, or a viscosity"
            )
        pushed = (new.pressure_drop or 0.0) / old.pressure_drop
        new = new.model_copy(
            update={"v0": old.v0 * pushed * old.known_viscosity / new.known_viscosity}
        )
    elif "pressure.drop" in settings:
        raise InputError("pressure.drop: the experiment gives no pressure; add channel.pressure")
    return experiment.with_tables(channel=new)


def adjusted(experiment: Experiment, settings: Mapping[str, float]) -> Experiment:
    """Return the experiment with these settings, which are in SI units.

    A new `sampling.duration` spreads the same number of samples over it. A new radius keeps v0,
    unless the flow was given as a pressure.
    """
    values: dict[str, Any] = {n: value for n, value in settings.items() if n not in _OTHERS}
    if experiment.channel.flow_given_as != "pressure":
        values = {"v0": experiment.channel.v0, **values}
    changed = _with_fluid(experiment, settings).replace(values)
    tables = changed.model_dump()
    for name in (name for name in _OTHERS if name in settings and name not in _FLUID):
        table, _, key = name.rpartition(".")
        if table == "sampling" and not changed.sampling:
            raise InputError("the experiment has no [sampling]; add its interval and duration")
        if name == "sampling.duration" and "sampling.interval" not in settings:
            tables[table]["interval"] *= settings[name] / tables[table]["duration"]
        if name in ("flow_rate", "mean_velocity"):
            tables["channel"]["v0"] = None
        tables[table or "channel"][key] = settings[name]
    return Experiment(**tables)
