"""The figure of a study of error rates.

Markers are simulated rates with their 95% intervals, and lines are calculated ones. A run without
any error shows as an arrow, which hangs from the upper limit of its interval.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.ticker import LogLocator, NullFormatter
from matplotlib.transforms import offset_copy

from mcident._types import Array
from mcident.errors import InputError
from mcident.report.canvas import is_narrow
from mcident.report.figures import panels, shared_legend, text
from mcident.report.study_plots import handy, setting_axis
from mcident.report.symbols import setting_value
from mcident.studies.error_rates import ErrorRates

Row = Mapping[str, Any]
Style = dict[str, Any]

# Okabe and Ito's colours, which readers who are colour-blind can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_MARKERS = "osD^PX*hp"
_GREY = "0.25"
_DETECTORS = {"mmse": "MMSE", "dfe": "DFE", "viterbi": "Viterbi"}
_MAX_PANELS = 12
_LOWEST_RATE = 1e-12  # below which a calculated rate is lost in rounding
_APART = 5.0  # points between the arrows that share a place
_ARROW_ROOM = 0.12  # of the axes' height, below the lowest arrow's top
_ARROW = Path(
    [(-0.22, 0), (0.22, 0), (0, 0), (0, -1), (-0.2, -0.6), (0, -1), (0.2, -0.6)],
    [Path.MOVETO, Path.LINETO] * 2 + [Path.MOVETO, Path.LINETO, Path.LINETO],
)
_CENTRED = Path(np.add(_ARROW.vertices, (0, 0.5)), _ARROW.codes)  # for the legend
_ARROW_STYLE: Style = {"markeredgewidth": 0.9, "fillstyle": "none", "linestyle": ""}
_ARROW_LENGTH = 9.0  # points
_POINT_STYLE: Style = {"markersize": 4, "markeredgewidth": 0.8, "linewidth": 0.8}


class _Curve(NamedTuple):
    """The rows that one curve shows: of one link or sender, with one detector and knowledge."""

    link: str
    detector: str
    knowledge: str


def _curve_of(rates: ErrorRates, row: Row) -> _Curve:
    names = (str(row[column]) for column in (*rates.compared, "release") if column in row)
    return _Curve(", ".join(names), row["detector"], row["knowledge"])


class _Styles:
    """Colours tell the links apart, and markers the detectors. If only one varies, it gets both."""

    def __init__(self, curves: Sequence[_Curve]) -> None:
        self.links, self.detectors, self.knowledge = (
            list(dict.fromkeys(column)) for column in zip(*curves, strict=True)
        )

    def of(self, curve: _Curve) -> Style:
        link = self.links.index(curve.link)
        detector = self.detectors.index(curve.detector)
        colour = _COLOURS[(link if self.links[1:] else detector) % len(_COLOURS)]
        marker = _MARKERS[(detector if self.detectors[1:] else link) % len(_MARKERS)]
        face = colour if curve.knowledge == "true" else "white"
        return {"color": colour, "marker": marker, "markerfacecolor": face, **_POINT_STYLE}

    def legend(self) -> list[tuple[str, Style]]:
        """Return each entry's label with the style of its sample."""
        first = _Curve(self.links[0], self.detectors[0], self.knowledge[0])
        grey = {"color": _GREY, "markerfacecolor": _GREY}
        entries = []
        for link in self.links if self.links[1:] else ():
            plain = {"marker": "", "linestyle": "-", "linewidth": 3} if self.detectors[1:] else {}
            entries.append((text(link), self.of(first._replace(link=link)) | plain))
        for detector in self.detectors if self.detectors[1:] or not entries else ():
            style = self.of(first._replace(detector=detector)) | (grey if self.links[1:] else {})
            entries.append((_DETECTORS.get(detector, detector), style))
        if "estimated" in self.knowledge:
            hollow = self.of(first) | grey | {"markerfacecolor": "white"}
            entries.append(("channel estimated", hollow))
        return [(label, {"linestyle": "", **style}) for label, style in entries]


def _column(rows: Sequence[Row], name: str) -> Array:
    return np.array([row[name] for row in rows], dtype=float)


def _draw_curve(axes: Any, x: Array, rows: Sequence[Row], style: Style) -> None:
    rate, low, high, exact = (_column(rows, name) for name in ("rate", "low", "high", "analytic"))
    calculated = np.isfinite(exact).any()
    if calculated:
        # Without a sweep there is one point, so its line is a dash.
        dash = {} if len(x) > 1 else {"marker": "_", "markersize": 14}
        axes.plot(x, np.maximum(exact, _LOWEST_RATE**2), color=style["color"], **dash)
    bars = np.maximum([rate - low, high - rate], 0)
    line = "" if calculated else ":"
    axes.errorbar(x, np.where(rate > 0, rate, np.nan), bars, linestyle=line, zorder=3, **style)


def _draw_limits(axes: Any, points: Sequence[tuple[float, Row, str]]) -> None:
    """Draw an arrow for each of the (x, row, colour) that has no errors.

    Those at one x stand side by side, and leave the middle to any marker that lies near them.
    """
    # matplotlib centres a marker on its point, so half of this one's size lies empty above it.
    style = {"marker": _ARROW, "markersize": 2 * _ARROW_LENGTH, **_ARROW_STYLE}
    for x, group in itertools.groupby(sorted(points, key=lambda one: one[0]), lambda one: one[0]):
        together = [(row, colour) for _, row, colour in group]
        limits = [(row["high"], colour) for row, colour in together if not row["errors"]]
        places = np.arange(len(limits)) - (len(limits) - 1) / 2
        highest = max((high for high, _ in limits), default=0.0)
        if any(row["errors"] and row["low"] < 2 * highest for row, _ in together):
            places = np.arange(float(len(limits))) - len(limits) // 2
            places += places >= 0
        for place, (high, colour) in zip(places, limits, strict=True):
            (arrow,) = axes.plot(x, high, color=colour, clip_on=False, zorder=4, **style)
            shifted = offset_copy(axes.transData, axes.figure, _APART * place, units="points")
            arrow.set_transform(shifted)


def _rate_range(rows: Sequence[Row]) -> tuple[float, float]:
    """Return limits that hold every rate, interval and arrow."""
    bounds = np.append(_column(rows, "low"), _column(rows, "high"))
    shown = np.append(bounds[bounds > 0], np.maximum(_column(rows, "analytic"), _LOWEST_RATE))
    top = min(2 * np.nanmax(shown), 1.0)
    bottom = max(np.nanmin(shown) / 1.5, _LOWEST_RATE)
    if limits := [row["high"] for row in rows if not row["errors"]]:
        bottom = min(bottom, min(limits) * (min(limits) / top) ** _ARROW_ROOM / 1.5)
    return min(bottom, top / 12), top


def _draw_panel(axes: Any, rates: ErrorRates, rows: Sequence[Row], styles: _Styles) -> None:
    curves: dict[_Curve, list[Row]] = {}
    for row in sorted(rows, key=lambda row: row[rates.swept[0]] if rates.swept else 0):
        curves.setdefault(_curve_of(rates, row), []).append(row)
    points = []
    for k, (curve, own) in enumerate(curves.items()):
        x = np.array([float(k)])
        if rates.swept:
            x = _column(own, rates.swept[0]) / handy(rates.swept[0], rates[rates.swept[0]])[0]
        style = styles.of(curve)
        _draw_curve(axes, x, own, style)
        points += [(at, row, style["color"]) for at, row in zip(x, own, strict=True)]
    _draw_limits(axes, points)
    axes.set(yscale="log", ylabel="Symbol error rate", ylim=_rate_range(rows))
    decades = math.log10(np.divide(*axes.get_ylim()[::-1]))
    axes.yaxis.set_major_locator(LogLocator(numticks=9))
    axes.yaxis.set_minor_locator(LogLocator(subs=range(2, 10) if decades < 7 else [1], numticks=20))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.grid(axis="y", color="0.9", linewidth=0.5)
    if not rates.swept:
        axes.set(xticks=[], xlim=(-0.7, len(curves) - 0.3))


def error_rate_plot(rates: ErrorRates) -> Figure:
    """Plot the rates against the first setting, with a panel for each combination of the others."""
    others = rates.swept[1:]
    groups: dict[tuple[float, ...], list[Row]] = {}
    for row in rates.rows:
        groups.setdefault(tuple(row[name] for name in others), []).append(row)
    if len(groups) > _MAX_PANELS:
        raise InputError(
            f"the plot would need {len(groups)} panels, and the limit is {_MAX_PANELS}; put the "
            "setting with the most values first, or sweep fewer"
        )
    figure, axes = panels(len(groups), size=(7.0, 4.2 if len(groups) == 1 else 3.0), sharex=True)
    styles = _Styles([_curve_of(rates, row) for row in rates.rows])
    for one, (values, rows) in zip(axes[:, 0], groups.items(), strict=True):
        _draw_panel(one, rates, rows, styles)
        if others:
            joint = "\n" if is_narrow() else ", "
            one.set_title(joint.join(map(setting_value, others, values)), fontsize="medium")
        if rates.swept:
            setting_axis(one, "x", rates.swept[0], rates[rates.swept[0]])
    for one in axes[:-1, 0]:
        if one.get_shared_x_axes().joined(one, axes[-1, 0]):
            one.set_xlabel("")
    entries = styles.legend()
    if any(row["analytic"] is not None for row in rates.rows):
        entries.append(("analytic", {"color": _GREY}))
    if not all(rates["errors"]):
        sample = {"marker": _CENTRED, "markersize": _ARROW_LENGTH, "color": _GREY, **_ARROW_STYLE}
        entries.append(("upper limit", sample))
    samples = [Line2D([], [], **style) for _, style in entries]
    shared_legend(figure, axes[0, 0], samples, [label for label, _ in entries])
    return figure
