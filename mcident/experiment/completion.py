"""What the tables of an experiment imply for one another, filled in before they are validated."""

from typing import Any

from mcident.experiment.channel import ROUGH_RADIUS
from mcident.experiment.fluids import FLUIDS
from mcident.experiment.release import LONE_RELEASE
from mcident.experiment.tubes import with_tubes_completed


def _with_release_listed(tables: dict[str, Any]) -> dict[str, Any]:
    """Return the tables with a lone `release` as the one entry of `releases`."""
    if "release" in tables and "releases" in tables:
        raise ValueError("give either [release] or [[releases]], not both")
    if "releases" in tables:
        return tables
    if "release" not in tables:
        raise ValueError("release: is missing; add it")
    others = {key: table for key, table in tables.items() if key != "release"}
    return {**others, "releases": [tables["release"]]}


def _free_in(tables: dict[str, Any]) -> list[Any]:
    """Return the names in `fit.free`, before anything is validated."""
    fit = tables.get("fit")
    free = fit.get("free") if isinstance(fit, dict) else getattr(fit, "free", None)
    return list(free) if isinstance(free, list | tuple) else []


def _with_rough_values(tables: dict[str, Any], free: list[Any]) -> dict[str, Any]:
    """A free radius, viscosity or rate may be left out, but all else is measured by them."""

    def filled(table: Any, owner: str, rough: dict[str, float]) -> Any:
        if not isinstance(table, dict):
            return table
        lacking = [key for key in rough if owner + key in free and table.get(key) is None]
        return {**table, **{key: rough[key] for key in lacking}}

    tables = dict(tables)
    if "channel" in tables:
        rough = {"radius": ROUGH_RADIUS, "viscosity": FLUIDS["liquid"].viscosity}
        tables["channel"] = filled(tables["channel"], "", rough)
    if isinstance(tables["releases"], list | tuple):
        tables["releases"] = [
            filled(one, f"{one.get('name', LONE_RELEASE)}.", {"rate": 1.0})
            if isinstance(one, dict)
            else one
            for one in tables["releases"]
        ]
    return tables


def completed(tables: dict[str, Any]) -> dict[str, Any]:
    """Return the tables with all that they imply. Raises `ValueError` if they contradict."""
    tables = _with_release_listed(tables)
    free = _free_in(tables)
    return _with_rough_values(with_tubes_completed(tables, free), free)
