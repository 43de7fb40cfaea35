"""Instruments' own exports. A format is one module here, and is found by being here.

It has `recognises(file) -> bool`, which looks at the content, and `read(file) -> Export`.
"""

import pkgutil
from importlib import import_module

from mcident.io.exports import File
from mcident.io.signals import Export


def read_export(file: File) -> Export | None:
    """None if the file is in none of these formats."""
    for found in pkgutil.iter_modules(__path__):
        module = import_module(f"{__name__}.{found.name}")
        if module.recognises(file):
            export: Export = module.read(file)
            return export
    return None
