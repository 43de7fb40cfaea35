"""Plots of designs, and the axes of a study's settings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from mcident.errors import InputError
from mcident.experiment.display import axis_unit
from mcident.report.figures import panels, text
from mcident.report.symbols import setting_label
from mcident.studies.design import Design
from mcident.studies.settings import setting_unit

_MOST_PLAIN_RATIO = 300
_PERCENT = FuncFormatter(lambda share, _: f"{100 * share:.4g}%")


def handy(name: str, values: Sequence[float]) -> tuple[float, str]:
    """Return the size and the name of the unit in which an axis shows these values."""
    return axis_unit(float(np.median(np.abs(values))), setting_unit(name))


def setting_axis(axes: Any, which: str, name: str, values: list[float]) -> None:
    """Label the "x" or "y" axis for a setting, and make it logarithmic if its values need that."""
    axes.set(**{f"{which}label": setting_label(name, handy(name, values)[1])})
    if 0 < 8 * min(values) < max(values) and setting_unit(name) != "rad":
        _logarithmic(axes, which, max(values) / min(values))


def _logarithmic(axes: Any, which: str, ratio: float = 10.0) -> None:
    """Label it with plain numbers at 1, 2 and 5, unless its ends have too large a `ratio`."""
    axes.set(**{f"{which}scale": "log"})
    if ratio > _MOST_PLAIN_RATIO:
        return
    axis = getattr(axes, f"{which}axis")
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def design_plot(design: Design) -> Figure:
    if len(design.best) not in (1, 2):
        raise InputError(
            "a design can be plotted over one or two settings; choose them with --vary"
        )
    names = list(design.best)
    sizes = [handy(name, design[name])[0] for name in names]
    settings = [np.divide(design[name], size) for name, size in zip(names, sizes, strict=True)]
    best = np.divide(list(design.best.values()), sizes)
    figure, [[axes]] = panels(1, size=(7.5, 4))
    if len(names) == 2:
        dots = axes.scatter(*settings, c=design["score"], s=130, marker="s", norm=LogNorm())
        bar = figure.colorbar(dots, ax=axes, label="relative error", format=_PERCENT)
        bar.locator = LogLocator(subs=(1, 2, 5), numticks=12)
        bar.minorticks_off()
        axes.plot(*best, "r*", markersize=14)
        setting_axis(axes, "y", names[1], design[names[1]])
    else:
        for name in list(design.stderr)[:10]:
            errors = np.array(design[f"{name}_stderr"], dtype=float)
            scale = design.stderr[name]
            axes.plot(settings[0], errors / (scale or np.nan), ".-", label=" " + text(name))
        axes.axvline(best[0], color="grey", linestyle=":", label=" best")
        axes.set_ylabel("standard error over that at the best setting")
        _logarithmic(axes, "y")
        axes.legend(frameon=False)
    setting_axis(axes, "x", names[0], design[names[0]])
    return figure
