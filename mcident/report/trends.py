"""The plot of one result of a batch against another of its columns."""

from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mcident._types import Array
from mcident.experiment.display import axis_unit
from mcident.report.figures import panels, shared_legend, text
from mcident.studies.batch.columns import column_unit, headline_names
from mcident.studies.batch.result import Batch
from mcident.studies.batch.trend import Trend

_MOST_LABELS = 30
_LABEL_LENGTH = 20
_GROUP_WIDTH = 0.4  # of the distance between two names, over which the runs of one name spread


def _named_axis(axes: Any, trend: Trend) -> Array:
    """Label the axis with the column's words, and return the place of each run along it."""
    words = {word: i for i, word in enumerate(dict.fromkeys(trend.x))}
    places = np.array([words[word] for word in trend.x], dtype=float)
    for centre in words.values():
        runs = np.flatnonzero(places == centre)
        places[runs] += _GROUP_WIDTH * ((np.arange(len(runs)) + 0.5) / len(runs) - 0.5)
    shown = list(words)[:: -(-len(words) // _MOST_LABELS)]
    names = [PurePath(word).name if trend.against == "file" else word for word in shown]
    slant = {"rotation": 45, "ha": "right"} if sum(map(len, names)) > 3 * _LABEL_LENGTH else {}
    axes.set_xticks([words[w] for w in shown], [text(n[-_LABEL_LENGTH:]) for n in names], **slant)
    axes.set(xlabel=text(trend.against), xlim=(-0.5, len(words) - 0.5))
    return places


def _keep_runs_in_view(axes: Any, x: Array, y: Array, used: Array) -> None:
    """Draw wild runs as arrowheads at the edge, so that they do not flatten the others."""
    if not used.any():
        return
    reach = max(np.ptp(y[used]), np.abs(y[used]).max())
    low, high = y[used].min() - reach, y[used].max() + reach
    near = y[(low <= y) & (y <= high)]
    if len(near) == len(y):
        return
    margin = 0.1 * (np.ptp(near) or reach)
    bottom, top = near.min() - margin, near.max() + margin
    axes.set_ylim(bottom, top)
    for beyond, edge, marker in ((y > high, top, "^"), (y < low, bottom, "v")):
        axes.plot(x[beyond], np.full(beyond.sum(), edge), marker, color="C3", clip_on=False)


def trend_plot(trend: Trend) -> Figure:
    """Draw each run with its random error, and the line if there is one."""
    figure, [[axes]] = panels(1, size=(8, 3.6))
    if isinstance(trend.x[0], str):
        x = _named_axis(axes, trend)
    else:
        x = np.array(trend.x, dtype=float)
        axes.set_xlabel(text(trend.against, "" if trend.x_unit in trend.against else trend.x_unit))
    size, unit = axis_unit(float(np.median(np.abs(trend.y))), column_unit(trend.result))
    y = trend.y / size
    styles = (
        (trend.used, {"fmt": "o", "color": "C0", "label": "run ± random error"}),
        (~trend.used, {"fmt": "x", "color": "C3", "label": "left out"}),
    )
    for runs, style in styles:
        if runs.any():
            axes.errorbar(x[runs], y[runs], trend.error[runs] / size, markersize=5, **style)
    if trend.line:
        ends = np.array([x.min(), x.max()])
        heights = trend.line["intercept"].best + trend.line["slope"].best * ends
        axes.plot(ends, heights / size, "k", linewidth=1, label="weighted line")
        numbers = (f"{name} {trend.line[name].summary()}" for name in ("intercept", "slope"))
        axes.set_title("\n".join(map(text, numbers)), fontsize="small", loc="left")
    _keep_runs_in_view(axes, x, y, trend.used)
    axes.set_ylabel(text(trend.result, unit))
    axes.ticklabel_format(axis="y", useOffset=False)
    shared_legend(figure, axes, *axes.get_legend_handles_labels())
    return figure


def batch_plot(batch: Batch) -> Figure:
    """Draw the batch's main result for each sample, or for each run if there is no sheet."""
    return trend_plot(batch.trend())


def overview_of(batch: Batch) -> Trend | None:
    """Return the trend that a report opens with, or None if no run has a result."""
    known = [name for name in headline_names(batch.rows) if any(batch[name])]
    return batch.trend(known[0]) if known else None
