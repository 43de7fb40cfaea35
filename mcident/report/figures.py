"""What all plots share: a figure, labels that stay text, and saving."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mcident._types import Array
from mcident.errors import InputError
from mcident.io.files import PathLike, replacing

FORMATS = ("png", "svg", "pdf")
_MAX_POINTS = 6000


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
    """Return a figure and a two-dimensional array of axes, each of this size in inches."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.6), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for one in axes.flat:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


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
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(file, format=kind, dpi=110)


def saved(figure: Figure, path: PathLike | None) -> Figure:
    if path is not None:
        kind = picture_format(path)
        with replacing(path) as file:
            render(figure, file, kind)
    return figure
