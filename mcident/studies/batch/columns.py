"""What the columns of a batch's tables hold."""

from collections.abc import Mapping, Sequence
from typing import Any

from mcident.experiment.parameters import bare, unit_of

_OWN_UNITS = {"arrival_time": "s", "peak_width": "s", "mean": "s", "variance": "s²"}


def estimated_in(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return the names of the columns that hold estimates."""
    columns = dict.fromkeys(name for row in rows for name in row)
    return [name for name in columns if f"{name}_stderr" in columns]


def column_unit(name: str) -> str:
    """Return the SI unit of a column of results."""
    return "m" if "hydrodynamic" in name else _OWN_UNITS.get(name) or unit_of(bare(name))


def is_diffusion(name: str) -> bool:
    """Return whether a column holds the D of a whole run, and not that of one injection."""
    return column_unit(name) == "m^2/s" and "[" not in name


def is_direction(name: str) -> bool:
    """Return whether a column holds an angle that repeats after a full turn."""
    return column_unit(name) == "rad" and not bare(name).endswith("width")


def headline_names(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return up to three estimates that a batch was probably for: D and sizes, or the first."""
    names = estimated_in(rows)
    sizes = [name for name in names if is_diffusion(name) or "hydrodynamic" in name]
    return (sizes or names)[:3]
