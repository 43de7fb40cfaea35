"""Instruments' own exports. A format is one module here, and is found by being here.

It has `recognises(file) -> bool`, which looks at the content, and `read(file) -> Export`. A format
of text that states multipliers also has `factors(file, lines) -> Array`, which gives the one for
each of these lines when a user reads the file as a plain table. `UNUSED_OPTIONS` lists the reading
options that do not apply to a format, but for those of the axis, which `File` keeps track of.
`TAKES_RATE` says that `read` itself uses a stated rate.
`GROWS` says that a logger adds rows to the file, so that its last line may be unfinished.
"""

import pkgutil
from importlib import import_module
from types import ModuleType

from mcident.io.exports import File


def format_of(file: File) -> ModuleType | None:
    """None if the file is in none of these formats."""
    modules = (import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__))
    return next((module for module in modules if module.recognises(file)), None)
