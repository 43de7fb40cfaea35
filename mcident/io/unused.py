"""Warnings for what a user or a file states about the data, and that the reading does not use."""

from collections.abc import Iterable

from mcident.errors import Notice
from mcident.experiment.settings import DataOptions

TEXT_OPTIONS = ("encoding", "delimiter")
AXIS_OPTIONS = ("time_unit", "clock", "flow_rate")

_HINTS = {"flow_rate": "; the flow in the tube is stated with channel.flow_rate"}


def unused_options(
    options: DataOptions, keys: Iterable[str], source: str, kind: str
) -> list[Notice]:
    """Return a warning for each of these options that is stated. None applies to this `kind`."""
    return [
        Notice(
            "option-unused",
            f"{source}: the option '{key}' does not apply to {kind}{_HINTS.get(key, '')}",
        )
        for key in keys
        if getattr(options, key)
    ]


def overridden_unit(options: DataOptions, source: str, stated: str) -> Notice:
    """Return the warning that `time_unit` has replaced another unit that the file states."""
    return Notice(
        "time-units-differ",
        f"{source}: the file gives its axis in {stated}, but it is read in {options.time_unit}, as "
        "--time-unit or data.time_unit says. Remove that option, or correct the file",
    )
