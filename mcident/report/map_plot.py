"""Where a release could be: across the tube, and along it."""

from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.figure import SubFigure
from matplotlib.patches import Circle, Rectangle
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from mcident._types import Array
from mcident.estimation.result import REGION_RISE, Estimate, FitResult, SourceMap
from mcident.experiment.display import axis_unit
from mcident.experiment.experiment import Experiment
from mcident.report.canvas import is_narrow
from mcident.report.figures import text

_REGION = "C3"
_SHADES = np.linspace(0, 4, 17)  # in standard deviations
_LONGEST_EDGE = 0.4  # in radii; a triangle with a longer one spans places that were not tried
_SMALL = 0.25  # of the radius, below which a region is also shown close up


def located(result: FitResult) -> list[str]:
    """Return the names of the first few releases whose position was fitted.

    A place along a tube of a network is shown in the network's own drawing.
    """
    along = () if result.experiment.tubes else result.parameters
    return [
        release.name
        for release in result.experiment.releases
        if release.name in result.maps or release.parameter("z") in along
    ][:4]


def _shade(axes: Any, found: SourceMap, radius: float, size: float) -> Any:
    """Shade each place by how much worse it fits, and outline the 95% region."""
    x = found.r * np.cos(found.phi) / size
    y = found.r * np.sin(found.phi) / size
    with suppress(ValueError, RuntimeError):  # the places lie on a line
        mesh = Triangulation(x, y)
        corners = (x + 1j * y)[mesh.triangles]
        edges = np.abs(corners - np.roll(corners, 1, axis=1))
        mesh.set_mask(edges.max(axis=1) > _LONGEST_EDGE * radius / size)
        rise = np.minimum(found.rise, 2 * _SHADES[-1])
        shades = axes.tricontourf(mesh, rise, _SHADES, cmap="Blues_r")
        axes.tricontour(mesh, rise, [REGION_RISE], colors=_REGION, linewidths=1.4)
        return shades
    return axes.scatter(x, y, c=found.rise, cmap="Blues_r", vmin=0, vmax=_SHADES[-1])


def _tube_of(rig: Experiment, name: str) -> str | None:
    return next(release.tube for release in rig.releases if release.name == name)


def _across(axes: Any, rig: Experiment, name: str, found: SourceMap, close: bool) -> Any:
    radius = rig.network[_tube_of(rig, name)].radius
    size, unit = axis_unit(radius, "m")
    shades = _shade(axes, found, radius, size)
    axes.add_patch(Circle((0, 0), radius / size, fill=False, color="black", linewidth=1.2))
    for receiver in rig.receivers[:12]:
        if receiver.r is not None and receiver.tube == _tube_of(rig, name):
            place = receiver.r * np.exp(1j * receiver.phi) / size
            axes.plot(place.real, place.imag, "v", color="black", markerfacecolor="white")
            label = {"textcoords": "offset points", "xytext": (5, 3), "fontsize": "x-small"}
            axes.annotate(text(receiver.name), (place.real, place.imag), **label)
    best = rig[f"{name}.r"] * np.exp(1j * rig[f"{name}.phi"]) / size
    axes.plot(best.real, best.imag, "+", color=_REGION)
    middle = best if close else 0j
    reach = (1.6 * _extent(found, best * size) if close else 1.08 * radius) / size
    axes.set(xlim=(middle.real - reach, middle.real + reach), xlabel=text("x", unit))
    axes.set(ylim=(middle.imag - reach, middle.imag + reach), ylabel=text("y", unit), aspect=1)
    axes.xaxis.set_major_locator(MaxNLocator(2 if is_narrow() else 4))
    axes.ticklabel_format(useOffset=False)
    axes.set_title("close up" if close else text(f"{name}, across the tube"), fontsize="medium")
    return shades


def _extent(found: SourceMap, best: complex) -> float:
    """How far the 95% region reaches from the best place, in metres."""
    distances = np.abs(found.r * np.exp(1j * found.phi) - best)
    return float(max(distances[found.region].max(initial=0.0), np.sort(distances)[:5].max()))


def _likelihood_along(estimate: Estimate) -> tuple[Array, Array]:
    """Return positions and their relative likelihood, from the profile or else the interval."""
    points = {estimate.best: 0.0, **dict.fromkeys(estimate.alternatives, 0.0)}
    for end in estimate.interval:
        if end is not None and len(estimate.profile) < 3:
            points |= {end: 1.96, 2 * end - estimate.best: 3.92}
    places, rises = np.array(sorted((dict(estimate.profile) | points).items())).T
    fine = np.union1d(places, np.linspace(places[0], places[-1], 200))
    return fine, np.exp(-(np.interp(fine, places, np.minimum(rises, 10)) ** 2) / 2)


def _along(panel: SubFigure, rig: Experiment, name: str, estimate: Estimate) -> None:
    """Plot the likelihood of z above a side view of the tube."""
    top, side = panel.subplots(2, height_ratios=[4, 1])
    receivers = [rig[receiver.parameter("z")] for receiver in rig.receivers]
    size, unit = axis_unit(max(np.abs([*receivers, estimate.best])), "m")
    places, likelihood = _likelihood_along(estimate)
    low = places[0] if estimate.interval[0] is None else estimate.interval[0]
    high = places[-1] if estimate.interval[1] is None else estimate.interval[1]
    top.plot(places / size, likelihood)
    top.axvspan(low / size, high / size, color=_REGION, alpha=0.15, linewidth=0)
    top.set(ylabel="likelihood", ylim=(0, 1.05), yticks=[0, 1])
    top.set_title(text(f"{name}, along the tube"), fontsize="medium")
    top.spines[["top", "right"]].set_visible(False)
    top.xaxis.set_major_locator(MaxNLocator(4))
    top.ticklabel_format(useOffset=False)
    side.add_patch(Rectangle((low / size, -1), (high - low) / size, 2, color=_REGION))
    side.plot(np.divide(receivers, size), np.zeros(len(receivers)), "kv", markerfacecolor="white")
    side.set(xlabel=text("z", unit), ylim=(-1, 1), yticks=[])
    side.spines[["left", "right"]].set_visible(False)


def draw_map(panel: SubFigure, result: FitResult, name: str) -> None:
    """Draw where a release could be. Red marks the 95% region, and triangles the receivers."""
    rig = result.fitted()
    found = result.maps.get(name)
    along = None if rig.tubes else result.parameters.get(f"{name}.z")
    if found and along:
        layout: Any = {"ncols": 2, "width_ratios": [2.2, 1]}
        if is_narrow():
            layout = {"nrows": 2, "height_ratios": [1.2, 1]}
        panel, right = panel.subfigures(squeeze=False, **layout).flat
        _along(right, rig, name, along)
    elif along:
        _along(panel, rig, name, along)
    if found:
        best = rig[f"{name}.r"] * np.exp(1j * rig[f"{name}.phi"])
        is_small = _extent(found, best) < _SMALL * rig.network[_tube_of(rig, name)].radius
        views = [False, True] if is_small else [False]
        row = panel.subplots(1, len(views), squeeze=False)[0]
        for axes, close in zip(row, views, strict=True):
            shades = _across(axes, rig, name, found, close)
        side = "bottom" if is_narrow() else "right"
        bar = panel.colorbar(shades, ax=row, shrink=0.8, ticks=range(5), location=side)
        bar.set_label("fit worse by (σ); red: 95% region", fontsize="small")
        (bar.ax.axvline if is_narrow() else bar.ax.axhline)(REGION_RISE, color=_REGION)
