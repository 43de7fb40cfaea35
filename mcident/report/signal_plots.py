"""Plots of recordings, fits, profiles, posteriors and tracks."""

import math
import textwrap
import warnings
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from mcident.errors import ALARM, InputError
from mcident.estimation.posterior import Posterior
from mcident.estimation.result import Curve, FitResult
from mcident.experiment.display import axis_unit
from mcident.experiment.parameters import Role, unit_of, with_role
from mcident.experiment.recording import Recording
from mcident.filtering.recorded import TrackResult
from mcident.report.canvas import finished, given_axes, is_narrow, new_figure
from mcident.report.figures import panels, reading_label, side_legend, text, thinned
from mcident.report.map_plot import draw_map, located

_MAX_CURVES = 40


def recording_plot(recording: Recording) -> Figure:
    """Plot the readings against time, with a panel for each unit."""
    groups: dict[str, list[str]] = {}
    for name in list(recording.signals)[:_MAX_CURVES]:
        groups.setdefault(recording.units.get(name, ""), []).append(name)
    groups = dict(list(groups.items())[:6])
    figure, axes = panels(len(groups), size=(9, max(4 / len(groups), 1.7)), sharex=True)
    for one, (unit, names) in zip(axes[:, 0], groups.items(), strict=True):
        own = [
            recording.own(n) if recording.united else (recording.time, recording[n]) for n in names
        ]
        lines = [one.plot(time[(k := thinned(y))], y[k], linewidth=0.9)[0] for time, y in own]
        if len(names) > 1:
            side_legend(one, lines, list(map(text, names)))
        one.set_ylabel(textwrap.fill(reading_label(names[0] if len(names) == 1 else "", unit), 22))
        for event in recording.events[:_MAX_CURVES]:
            one.axvline(event.time, color="grey", linewidth=0.6, linestyle=":")
    for event in recording.events if len(recording.events) <= 8 else ():
        place = {
            "xycoords": axes[0, 0].get_xaxis_transform(),
            "rotation": 90,
            "va": "top",
            "ha": "right",
        }
        axes[0, 0].annotate(text(event.text[:24]), (event.time, 0.98), fontsize="small", **place)
    axes[-1, 0].set_xlabel("time (s)")
    return figure


def _curve_label(result: FitResult, curve: Curve) -> str:
    if len(result.recordings) == 1:
        return curve.receiver
    title = result.title_of(curve.recording)
    return title if len(result.experiment.receivers) == 1 else f"{title} {curve.receiver}"


def _headline(result: FitResult) -> str:
    roles = (Role.DIFFUSION, Role.SPEED, Role.RADIAL, Role.ANGLE, Role.POSITION)
    shown = with_role(result.parameters, *roles)[:6]
    facts = [text(f"{n} = {result[n].summary()}".replace("= not", "is not")) for n in shown]
    for name, tubes in result.tubes.items():
        tube, probability = next(iter(tubes.items()))
        facts.insert(0, text(f"{name}.tube = {tube} ({probability:.0%})"))
    each = 1 if is_narrow() else 3
    lines = [",   ".join(facts[i : i + each]) for i in range(0, len(facts), each)]
    if alarms := dict.fromkeys(w.code for w in result.warnings if w.level == ALARM):
        lines.append(f"alarm: {', '.join(alarms)}")
    return "\n".join(lines)


def _draw_fit(top: Any, bottom: Any, result: FitResult) -> None:
    curves = result.curves[:_MAX_CURVES]
    handles = []
    for i, curve in enumerate(curves):
        k = thinned(curve.data)
        size = 5 if len(k) < 400 else 2
        dots = {"marker": ".", "linestyle": "", "markersize": size, "color": f"C{i % 10}"}
        handles += top.plot(curve.time[k], curve.data[k], alpha=0.6, **dots)
        line = top.plot(curve.time[k], curve.model[k], color="black", linewidth=1.0, zorder=3)
        bottom.plot(curve.time[k], (curve.data - curve.model)[k], alpha=0.6, **dots)
    handles += line
    labels = [*(text(_curve_label(result, curve)) for curve in curves), "fit"]
    if len(spikes := np.concatenate([curve.spikes for curve in curves])):
        # At the edge of the plot if they lie beyond it, so that they do not flatten the rest.
        heights = np.clip(spikes[:, 1], *top.get_ylim())
        handles += top.plot(spikes[:, 0], heights, "x", color="C3", markersize=5)
        labels.append("spikes, left out")
    side_legend(top, handles, labels, markerscale=2)
    top.set_title(_headline(result), fontsize="medium")
    names = {curve.label for curve in curves}
    units = {curve.unit for curve in curves}
    unit = units.pop() if len(units) == 1 else ""
    top.set_ylabel(textwrap.fill(reading_label(names.pop() if len(names) == 1 else "", unit), 36))
    bottom.axhline(0, color="black", linewidth=0.8)
    bottom.set(xlabel="time (s)", ylabel=text("data - fit", unit))


def fit_plot(result: FitResult) -> Figure:
    """Plot data, fit and residuals. Below them are the releases' maps, and any network."""
    if not result.curves:
        raise InputError("this result was stored without its data; save it with --out to plot it")
    if given := given_axes(2):
        _draw_fit(given[0], given[1], result)
        return finished(given[0])
    names = located(result)
    heights = [4.4 if names else 5.2, *[6.5 if is_narrow() else 3.1] * len(names)]
    if result.experiment.tubes:
        from mcident.report import network_plot  # its graph library takes a while to load

        heights.append(network_plot.height_for(result.experiment))
    figure: Figure = new_figure(10 if names else 9, sum(heights), panels=2)
    rows = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    top, bottom = rows[0].subplots(2, sharex=True, height_ratios=[3, 1])
    _draw_fit(top, bottom, result)
    for axes in (top, bottom):
        axes.spines[["top", "right"]].set_visible(False)
    for row, name in zip(rows[1:], names, strict=False):
        draw_map(row, result, name)
    if result.experiment.tubes:
        network_plot.draw_network(rows[-1].subplots(), result.fitted(), result.places)
    return figure


def profile_plot(result: FitResult) -> Figure:
    profiled = [(name, e) for name, e in result.parameters.items() if e.profile][:12]
    columns = max(min(len(profiled), 3), 1)
    figure, axes = panels(
        max(math.ceil(len(profiled) / columns), 1), columns, (3, 2.1), sharey=True
    )
    for one, (name, estimate) in zip(axes.flat, profiled, strict=False):
        values, rises = np.array(estimate.profile).T
        one.axhline(1.96, color="grey", linestyle=":")
        wide = 0 < 20 * values[0] < values[-1]
        size, unit = axis_unit(estimate.best, estimate.unit)
        one.plot(values / size, rises, ".-")
        one.set(xlabel=text(name, unit), ylim=(0, 4), xscale="log" if wide else "linear")
        one.xaxis.set_major_locator(LogLocator(numticks=4) if wide else MaxNLocator(3))
        one.xaxis.set_minor_formatter(NullFormatter())
        one.tick_params(axis="x", labelsize="small")
        if not wide:
            one.ticklabel_format(axis="x", useOffset=False)
    for one in axes.flat[len(profiled) :]:
        one.set_visible(False)
    figure.supylabel("fit worse by (standard deviations)", fontsize="small")
    return figure


def corner_plot(posterior: Posterior) -> Figure:
    import corner

    shown = dict(list(posterior.samples.items())[:8])
    powers, units = zip(
        *(axis_unit(np.abs(s).max(), unit_of(n)) for n, s in shown.items()), strict=True
    )
    labels = list(map(text, shown, units))
    side = 1.9 * len(shown) + 1.5
    figure: Figure = new_figure(side, side, is_square=True)
    figure.subplots(len(shown), len(shown))
    with warnings.catch_warnings():  # corner's fixed margins give way to the figure's own layout
        warnings.filterwarnings("ignore", ".*subplots_adjust")
        corner.corner(
            np.column_stack(list(shown.values())) / powers,
            fig=figure,
            quiet=True,
            smooth=1.0,
            max_n_ticks=3,
            quantiles=[0.025, 0.975],
        )
    grid = np.reshape(np.array(figure.axes, dtype=object), (len(shown), len(shown)))
    for k, label in enumerate(labels):
        grid[-1, k].set_xlabel(label)
        grid[k, 0].set_ylabel(label if k else "")
    return figure


def track_plot(result: TrackResult) -> Figure:
    figure, axes = panels(len(result.values), size=(9, 2.4), sharex=True)
    for one, (name, values) in zip(axes[:, 0], result.values.items(), strict=True):
        size, unit = axis_unit(float(np.median(np.abs(values))), unit_of(name))
        k = thinned(values)
        values = values / size
        band = 1.96 * result.stderr[name] / size
        one.fill_between(
            result.time[k],
            (values - band)[k],
            (values + band)[k],
            alpha=0.3,
            linewidth=0,
            label="95% band",
        )
        one.plot(result.time[k], values[k], linewidth=1)
        if not result.trusted.all():
            where = ~result.trusted[k]
            one.fill_between(
                result.time[k],
                0,
                1,
                where,
                color="C3",
                alpha=0.15,
                transform=one.get_xaxis_transform(),
                label="not trusted",
            )
        # The wide band before the first pulse would hide the rest.
        known = band <= 3 * np.median(band[len(band) // 2 :])
        low = np.min((values - band)[known])
        high = np.max((values + band)[known])
        one.set(
            ylabel=text(name, unit),
            ylim=(low - 0.3 * (high - low), high + 0.3 * (high - low)) if high > low else None,
        )
    axes[0, 0].legend(frameon=False, loc="upper right")
    axes[-1, 0].set_xlabel("time (s)")
    return figure
