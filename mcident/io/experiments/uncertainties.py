"""Gathering the ± of an experiment file's values into its table `uncertainty`."""

import math
from collections.abc import Iterator
from typing import Any

from mcident.errors import InputError
from mcident.experiment.channel import Channel
from mcident.experiment.fluids import FLUID_UNITS
from mcident.experiment.parameters import KINDS, is_list
from mcident.io.quantities.units import Measured

_OWNERS = {"channel": "", "release": "release.", "wall": "wall."}
_FLOW = ("flow_rate", "mean_velocity", "pressure")
_FIRST_FLOW = ("tubes", 0, "flow_rate")  # which is the channel's


def _leaves(value: Any, path: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], Measured]]:
    if isinstance(value, Measured):
        yield path, value
    elif isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(item, (*path, key))


def _name(document: dict[str, Any], path: tuple[Any, ...]) -> str | None:
    """Of the parameter at this place in the file."""
    if path[0] == "channel" and path[1] in FLUID_UNITS:
        return str(path[1])
    if path[0] in ("release", "releases") and path[-2] == "times" and "inlet" not in path:
        return _name(document, path[:-1])
    if path[-1] not in KINDS or path in (
        ("channel", "length"),
        ("channel", "flow_rate"),
        _FIRST_FLOW,
    ):
        return None
    if path[0] in _OWNERS and len(path) == 2:
        owner = document[path[0]].get("name")
        return f"{owner}.{path[1]}" if owner else str(_OWNERS[path[0]] + path[1])
    if path[:2] == ("channel", "pulsation"):
        return f"pulsation.{path[2]}"
    if path[0] in ("releases", "receivers", "species", "parts", "tubes"):
        owner = document[path[0]][path[1]].get("name")
        return ".".join([str(owner), *map(str, path[2:])])
    return None


def gather_uncertainties(document: dict[str, Any], channel: Any) -> None:
    """Whatever the flow is given by adds to the uncertainty of v0, which is that of `channel`."""
    of_flow = []
    for path, value in list(_leaves(document, ())):
        causes = (*_FLOW, "viscosity") if "pressure" in document.get("channel", ()) else _FLOW
        if flows := (path[0] == "channel" and path[1] in causes) or path == _FIRST_FLOW:
            of_flow.append(value.sigma / (value or 1.0))
        if path[0] == "recordings" and path[2:3] == ("set",):
            document["recordings"][path[1]].setdefault("uncertainty", {})[path[3]] = value.sigma
        elif name := _name(document, path):
            stated = document.setdefault("uncertainty", {})
            if is_list(name) and not math.isclose(stated.get(name, value.sigma), value.sigma):
                raise InputError(f"{name}: one ± holds for the whole list; make them the same")
            stated[name] = value.sigma
        elif not flows:
            place = ".".join(str(step) for step in path if isinstance(step, str))
            raise InputError(f"{place}: no error bar depends on its uncertainty; remove the ±")
    if of_flow:
        v0 = Channel(**channel).v0 or 0.0
        document.setdefault("uncertainty", {})["v0"] = v0 * math.hypot(*of_flow)
