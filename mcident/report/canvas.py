"""Where a plot is drawn: on a new figure, at a width for print, or on the caller's own axes.

`drawing_on` sets that for the plots within it, which ask for their figure with `new_figure`.
"""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from mcident.errors import InputError
from mcident.experiment.recording import in_unit
from mcident.io.quantities.units import to_si

_INCH = 0.0254
NAMED_WIDTHS = {"column": 3.5, "page": 7.16}  # in inches, as in a journal of two columns
_WIDTH_RANGE = (0.06, 0.4)  # in metres
_NARROW = 5.0  # inches, below which a legend has no room beside its axes
_LEAST_SCALE = 0.62  # of a figure's height in print, as its text shrinks by about as much
_CHARACTER = 0.56  # the mean width of a character, over the font's size
_POINTS = 72  # in an inch
_PRINT_DPI = 300

_PRINT_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": "medium",
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.0,
    "lines.markersize": 4,
    "legend.handlelength": 1.5,
    "legend.handletextpad": 0.3,
    "legend.columnspacing": 1.2,
    "legend.labelspacing": 0.3,
    **{f"{axis}tick.major.width": 0.6 for axis in "xy"},
    **{f"{axis}tick.minor.width": 0.4 for axis in "xy"},
}


@dataclass(frozen=True)
class _Canvas:
    width: float | None = None  # in inches
    axes: Sequence[Axes] = ()


_CURRENT: ContextVar[_Canvas | None] = ContextVar("canvas", default=None)


def _current() -> _Canvas:
    return _CURRENT.get() or _Canvas()


def width_in_inches(width: Any) -> float:
    """Return a width that is given as "column", "page", a length with its unit, or in metres."""
    remedy = 'give "column", "page", or a length from 60 to 400 mm, such as "85 mm"'
    if isinstance(width, str) and width.strip().casefold() in NAMED_WIDTHS:
        return NAMED_WIDTHS[width.strip().casefold()]
    try:
        metres = to_si(width, "m") if isinstance(width, str) else float(in_unit(width, "m"))
    except (InputError, TypeError, ValueError):
        raise InputError(f"width: cannot read '{str(width)[:40]}'; {remedy}") from None
    if not _WIDTH_RANGE[0] <= round(metres, 9) <= _WIDTH_RANGE[1]:
        raise InputError(f"width: {metres:g} m does not suit a page; {remedy}")
    return metres / _INCH


@contextmanager
def drawing_on(width: Any = None, axes: Any = None) -> Iterator[None]:
    """Let the plots within be drawn at this width, or on these axes."""
    if width is not None and axes is not None:
        raise InputError("width: your axes have their own size; give either width or axes")
    given = [] if axes is None else list(np.ravel(np.asarray(axes, dtype=object)))
    if axes is not None and not (given and all(isinstance(one, Axes) for one in given)):
        raise InputError("axes: give one of matplotlib's Axes, or a list of them")
    token = _CURRENT.set(_Canvas(None if width is None else width_in_inches(width), given))
    try:
        with matplotlib.rc_context({} if width is None else _PRINT_STYLE):
            yield
    finally:
        _CURRENT.reset(token)


def is_narrow() -> bool:
    """Whether the plot is too narrow for anything to stand beside its axes."""
    canvas = _current()
    return (canvas.width or _NARROW) < _NARROW or bool(canvas.axes and _is_narrow(canvas.axes[0]))


def _is_narrow(axes: Axes) -> bool:
    # Axes that a subfigure has replaced belong to no figure, but their box still knows its size.
    dpi = axes.figure.dpi if axes.figure else matplotlib.rcParams["figure.dpi"]
    return bool(axes.bbox.width / dpi < _NARROW)


def given_axes(count: int) -> list[Axes] | None:
    """Return the caller's axes, if there is one for each of this many panels."""
    axes = _current().axes
    return list(axes) if len(axes) == count else None


def is_borrowed() -> bool:
    """Whether the plot goes on to the caller's own axes."""
    return bool(_current().axes)


def is_given(axes: Axes) -> bool:
    """Whether these axes are the caller's own."""
    return axes in _current().axes


def new_figure(width: float, height: float, panels: int = 0, is_square: bool = False) -> Any:
    """Return the figure for a plot that has this size in inches on a screen.

    If the caller gave one axes for a plot of several `panels`, a subfigure takes its place.
    """
    canvas = _current()
    if len(canvas.axes) > 1:
        several = f", or {panels}, one for each panel" if panels > 1 else ""
        raise InputError(f"axes: this plot cannot use {len(canvas.axes)}; give one{several}")
    if canvas.axes:
        (replaced,) = canvas.axes
        if (place := replaced.get_subplotspec()) is None:
            raise InputError("axes: this plot has several panels; give axes from `subplots`")
        subfigure = replaced.figure.add_subfigure(place)
        replaced.remove()
        return subfigure
    if canvas.width:
        size = canvas.width, height * max(canvas.width / width, 0.0 if is_square else _LEAST_SCALE)
        return Figure(figsize=size, dpi=_PRINT_DPI, layout="constrained")
    return Figure(figsize=(width, height), layout="constrained")


def _wrap(label: Text, inches: float) -> None:
    """Break a title or an axis label into lines that fit into this length."""
    columns = max(int(inches * _POINTS / (_CHARACTER * float(label.get_fontsize()))), 12)
    lines = label.get_text().split("\n")
    if "$" not in label.get_text():  # mathematics must stay on its line
        label.set_text("\n".join(textwrap.fill(line, columns) for line in lines))


def _fit_labels(axes: Any) -> None:
    """Wrap the labels of one axes. The layout is not settled yet, so its cell is the measure."""
    cell = axes.get_subplotspec()
    across, down = axes.figure.bbox.size / axes.figure.dpi
    if cell:
        grid = cell.get_gridspec()
        across *= np.take(grid.get_width_ratios(), cell.colspan).sum() / sum(
            grid.get_width_ratios()
        )
        down *= np.take(grid.get_height_ratios(), cell.rowspan).sum() / sum(
            grid.get_height_ratios()
        )
    # matplotlib names only the central one of the three titles, which share their transform.
    texts = (child for child in axes.get_children() if isinstance(child, Text))
    for title in (one for one in texts if one.get_transform() == axes.title.get_transform()):
        _wrap(title, 0.85 * across)
    _wrap(axes.xaxis.label, 0.85 * across)
    _wrap(axes.yaxis.label, down)


def finished(drawn: Any) -> Figure:
    """Return the whole figure of a plot. One for print gets its long labels broken into lines."""
    figure = drawn.figure
    while not isinstance(figure, Figure):
        figure = figure.figure
    if _current().width:
        for axes in figure.axes:
            _fit_labels(axes)
        figure.draw_without_rendering()  # ticks are made late, and must get the style for print
    return figure
