"""The hook through which a notebook displays an object."""

from importlib import import_module


class Displayed:
    """A base for the classes that `mcident.report.notebook` can render as HTML."""

    def _repr_html_(self) -> str:
        # `report` lies above these classes in the layers, so it is loaded by its name, and only
        # when a notebook asks. Nothing else in a lower layer may use it.
        return str(import_module("mcident.report.notebook").as_html(self))
