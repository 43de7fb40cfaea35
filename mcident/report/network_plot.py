"""The drawing of a network: its flows, its releases and receivers, and where a source could be."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mcident._types import Array
from mcident.estimation.result import Place
from mcident.experiment.display import shown_value
from mcident.experiment.experiment import Experiment
from mcident.experiment.network import Vessel
from mcident.report.canvas import is_narrow
from mcident.report.figures import panels, text
from mcident.report.network_layout import curves_of
from mcident.report.networks import has_flows, require_network

_MOST_NAMED = 40  # tubes; more names would hide the network
_MOST_WITH_FLOW = 12
_MOST_ARROWS = 150
_SHOWN = 0.01  # the least probability for which a tube is shaded
_FLOW = "#6f9fc8"
_DARK = "#24527a"
_SOURCE = "#d62728"
_ARROW = "-|>,head_length=0.8,head_width=0.22"
_RELEASE = {"marker": "*", "markersize": 13, "color": _SOURCE, "markeredgecolor": "white"}
_RECEIVER = {"marker": "v", "markersize": 8, "color": "black", "markerfacecolor": "white"}
_TANK = {"marker": "s", "markersize": 15, "color": "#dce9f4", "markeredgecolor": _FLOW}
_PUMP = {"marker": "o", "markersize": 8, "color": "white", "markeredgecolor": _DARK}

Places = Mapping[str, Mapping[str, Place]]


def _at(curve: Array, shares: Array | float) -> Array:
    """Return x and y of the points at these shares of the way along a curve."""
    along = np.linspace(0, 1, len(curve))
    return np.array([np.interp(shares, along, column) for column in curve.T])


def _share(vessel: Vessel, z: float | None) -> float:
    return 0.5 if vessel.is_tank else vessel.downstream(z) / vessel.length


class _Drawing:
    """Draws the parts of one network on its axes, and collects their legend."""

    def __init__(self, axes: Any, experiment: Experiment) -> None:
        self._axes = axes
        self._experiment = experiment
        self._network = experiment.network
        self._curves = curves_of(self._network)
        self.legend: dict[str, Line2D] = {}

    def _mark(self, kind: str, point: Array, style: Mapping[str, Any], layer: int) -> None:
        self.legend[kind] = self._axes.plot(*point, linestyle="", zorder=layer, **style)[0]

    def _label(self, words: str, point: Array, rise: float, **style: Any) -> None:
        place = {"xytext": (0, rise), "textcoords": "offset points", "ha": "center"}
        self._axes.annotate(words, point, va="bottom" if rise > 0 else "top", **place, **style)

    def tubes(self) -> None:
        """Draw each tube with a width that grows with its flow rate."""
        vessels = self._network.vessels
        flows = np.array([vessel.flow_rate for vessel in vessels])
        widths = 0.4 + 4 * np.sqrt(flows / flows.max())
        colours = [_FLOW if flow else "grey" for flow in flows]
        lines = LineCollection(list(self._curves.values()), linewidths=widths, colors=colours)
        lines.set_capstyle("round")
        self._axes.add_collection(lines)
        ends = np.concatenate([curve[[0, -1]] for curve in self._curves.values()])
        self._axes.plot(*ends.T, ".", color=_DARK, markersize=min(6, 60 / len(vessels) ** 0.5))
        self.legend["tube; wider for more flow"] = Line2D([], [], color=_FLOW, linewidth=3)
        with_flow = len(vessels) <= _MOST_WITH_FLOW and has_flows(self._experiment)
        nodes = {}
        for vessel, tube in zip(vessels, self._experiment.tubes, strict=True):
            curve = self._curves[vessel.name]
            if vessel.is_tank:
                self._mark("stirred tank", _at(curve, 0.5), _TANK, 3)
            if tube.pumped or vessel is vessels[0]:
                self._mark("pump", _at(curve, 0.3), _PUMP, 3)
            if vessel.flow_rate and len(vessels) <= _MOST_ARROWS:
                arrow = {"arrowstyle": _ARROW, "color": _DARK, "shrinkA": 0, "shrinkB": 0}
                self._axes.annotate("", _at(curve, 0.8), _at(curve, 0.79), arrowprops=arrow)
            if len(vessels) <= _MOST_NAMED:
                self._name(vessel, with_flow)
        for vessel in vessels if len(vessels) <= _MOST_WITH_FLOW else ():
            for node, end in ((vessel.inlet, 0), (vessel.outlet, -1)):
                nodes[self._network.nodes[node]] = self._curves[vessel.name][end]
        for name, point in nodes.items():
            self._label(text(name[:20]), point, -6, fontsize=7, color=_DARK)

    def _name(self, vessel: Vessel, with_flow: bool) -> None:
        name = text(vessel.name[:20])
        if with_flow:
            name += "\n" + (
                shown_value(vessel.flow_rate, "m^3/s") if vessel.flow_rate else "no flow"
            )
        middle = _at(self._curves[vessel.name], 0.5)
        size = "x-small" if is_narrow() or not with_flow else "small"
        self._label(name, middle, 10 if with_flow else 3, fontsize=size)

    def sites(self, sought: Places) -> None:
        """Mark each receiver, and each release whose place is known."""
        names: dict[tuple[float, float], list[str]] = {}
        for site in self._experiment.sites:
            vessel = self._network[site.tube]
            if site.tube is None or (site.z is None and not vessel.is_tank) or site.name in sought:
                continue
            point = _at(self._curves[vessel.name], _share(vessel, site.z))
            is_release = self._experiment.release_named(site.name) is site
            kind, style = ("release", _RELEASE) if is_release else ("receiver", _RECEIVER)
            self._mark(kind, point, style, 5)
            names.setdefault((point[0], point[1]), []).append(site.name[:20])
        for place, together in names.items():
            words = text(", ".join(together))
            self._label(words, np.array(place), -15, fontsize="small", fontstyle="italic")

    def shading(self, sought: Places) -> None:
        """Shade the 95% interval in each tube that a release may be in, by its probability."""
        for name, places in sought.items():
            for tube, place in places.items():
                if place.probability < _SHOWN:
                    continue
                vessel = self._network[tube]
                low, high = (_share(vessel, z) for z in place.interval)
                shares = np.linspace(low, high, 13)
                points = _at(self._curves[tube], shares)
                shade = {"color": _SOURCE, "alpha": 0.2 + 0.6 * place.probability, "linewidth": 11}
                # A stroke of no length would not show, so its middle gets a dot as well.
                dot = {"marker": "o", "markersize": 11, "markevery": [6], "markeredgewidth": 0}
                self._axes.plot(*points, solid_capstyle="round", zorder=4, **shade, **dot)
                words = f"{place.probability:.0%}"
                if len(self._network.vessels) > _MOST_NAMED:
                    words = f"{text(tube[:20])}: {words}"
                if len(sought) > 1:
                    words = f"{text(name[:20])} {words}"
                self._label(words, points[:, 6], -8, fontsize="small", color=_SOURCE)
                patch = Line2D([], [], color=_SOURCE, alpha=0.6, linewidth=7)
                self.legend["where the release may be"] = patch


def draw_network(axes: Any, experiment: Experiment, sought: Places | None = None) -> None:
    """Draw a network, not to scale. `sought` holds the places of the releases that a fit found."""
    drawing = _Drawing(axes, experiment)
    drawing.tubes()
    drawing.sites(sought or {})
    drawing.shading(sought or {})
    axes.margins(0.05, 0.16)
    axes.set_axis_off()
    handles, labels = list(drawing.legend.values()), list(drawing.legend)
    style = {"frameon": False, "fontsize": "small", "markerscale": 0.8, "ncols": 3}
    axes.legend(handles, labels, loc="upper center", bbox_to_anchor=(0.5, 0), **style)


def height_for(experiment: Experiment) -> float:
    """Return the height in inches that the drawing of a network needs."""
    return min(2.2 + 0.4 * len(experiment.tubes) ** 0.5, 8.0) * (1.6 if is_narrow() else 1.0)


def network_plot(experiment: Experiment) -> Figure:
    """Plot a network with its flows, releases and receivers."""
    require_network(experiment)
    figure, axes = panels(1, size=(9, height_for(experiment)))
    draw_network(axes[0, 0], experiment)
    return figure
