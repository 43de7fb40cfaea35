"""What all plots share: a figure, labels that stay text, and saving."""

import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from mcident._types import Array
from mcident.errors import InputError
from mcident.io.files import PathLike, replacing
from mcident.report.canvas import given_axes, is_given, is_narrow, new_figure

FORMATS = ("png", "svg", "pdf")
_MAX_POINTS = 6000
_SCREEN_DPI = 110
_NARROW_CHARACTERS = 56  # of a legend, across a journal's column
_SAMPLE_CHARACTERS = 5  # that the sample beside a label takes


def text(label: str, unit: str = "") -> str:
    """Return a label with its unit, escaped so that matplotlib does not read it as mathematics."""
    printable = "".join(c if c.isprintable() else " " for c in label[:80])
    return (f"{printable} ({unit[:20]})" if unit else printable).replace("$", r"\$")


def reading_label(name: str, unit: str) -> str:
    """Return a signal's axis label, with its unit unless the name holds that already."""
    plain = "reading" if re.fullmatch(r"column \d+|", name) else name
    return (
        text(plain)
        if not unit or f"({unit})" in name or f"[{unit}]" in name
        else text(f"{plain} ({unit})")
    )


def panels(
    rows: int, columns: int = 1, size: tuple[float, float] = (8, 2.6), **options: Any
) -> tuple[Figure, Any]:
    """Return a figure and a two-dimensional array of axes, each of this size in inches.

    They are the caller's own axes, if there are as many of those.
    """
    if given := given_axes(rows * columns):
        own: Any = given[0].figure
        return own, np.array(given, dtype=object).reshape(rows, columns)
    figure = new_figure(size[0] * columns, size[1] * rows + 0.6, rows * columns)
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for one in axes.flat:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _columns_for(labels: Sequence[str]) -> int:
    """Return how many columns of these labels fit across a narrow figure."""
    return max(_NARROW_CHARACTERS // (max(map(len, labels)) + _SAMPLE_CHARACTERS), 1)


def side_legend(axes: Any, handles: Sequence[Any], labels: Sequence[str], **style: Any) -> None:
    """Put a legend beside the axes, or within them if there is no room there."""
    # The blank keeps matplotlib from hiding a name that begins with an underscore.
    labels = [" " + label for label in labels]
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": 1 + len(labels) // 16}
    if is_narrow() or is_given(axes):
        place = {"loc": "best", "ncols": min(1 + len(labels) // 6, _columns_for(labels))}
    axes.legend(handles, labels, frameon=False, fontsize="small", **place, **style)


def shared_legend(figure: Any, first: Any, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Put one legend above all panels. Among the caller's own axes, it goes into the `first`."""
    labels = [" " + label for label in labels]
    if is_given(first):
        first.legend(handles, labels, frameon=False, fontsize="small")
        return
    most = _columns_for(labels) * (1 if is_narrow() else 3 / 2)
    rows = math.ceil(len(labels) / int(most))
    columns = math.ceil(len(labels) / rows)
    # matplotlib fills a legend column by column, but it is read row by row.
    order = sorted(range(len(labels)), key=lambda k: k % columns)
    entries = [handles[k] for k in order], [labels[k] for k in order]
    figure.legend(*entries, loc="outside upper center", ncols=columns, frameon=False)


def shared_ylabel(figure: Any, axes: Any, label: str) -> None:
    """Label the vertical axis of all panels once, without touching a figure of the caller's."""
    if is_given(axes[0, 0]):
        axes[len(axes) // 2, 0].set_ylabel(label)
    else:
        figure.supylabel(label, fontsize="medium")


def thinned(values: Array) -> Array:
    """Return the indices to draw of a long curve: each stretch's extremes, so that spikes show."""
    size = len(values) // (_MAX_POINTS // 2)
    if size < 2:
        return np.arange(len(values))
    stretches = np.nan_to_num(
        values[: len(values) // size * size], nan=np.nanmedian(values)
    ).reshape(-1, size)
    starts = size * np.arange(len(stretches))
    return np.unique(
        [*starts + stretches.argmin(axis=1), *starts + stretches.argmax(axis=1), len(values) - 1]
    )


def picture_format(path: PathLike) -> str:
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise InputError(f"{path}: a plot's name must end in .png, .svg or .pdf")
    return kind


def render(figure: Figure, file: Any, kind: str) -> None:
    # Publishers refuse the Type 3 fonts that matplotlib would put into a PDF file.
    with warnings.catch_warnings(), matplotlib.rc_context({"pdf.fonttype": 42}):
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(file, format=kind, dpi=max(figure.dpi, _SCREEN_DPI))


def saved(figure: Figure, path: PathLike | None) -> Figure:
    if path is not None:
        kind = picture_format(path)
        with replacing(path) as file:
            render(figure, file, kind)
    return figure
