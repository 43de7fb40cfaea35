"""Plots of designs and error rates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from mcident.errors import InputError
from mcident.experiment.display import axis_unit, shown_value
from mcident.report.figures import panels, text
from mcident.studies.design import Design
from mcident.studies.error_rates import ErrorRates
from mcident.studies.settings import setting_unit

_PERCENT = FuncFormatter(lambda share, _: f"{100 * share:.4g}%")


def _handy(name: str, values: Sequence[float]) -> tuple[float, str]:
    return axis_unit(float(np.median(np.abs(values))), setting_unit(name))


def _setting_axis(axes: Any, which: str, name: str, values: list[float]) -> None:
    axes.set(**{f"{which}label": text(name, _handy(name, values)[1])})
    if 0 < 8 * min(values) < max(values) and setting_unit(name) != "rad":
        _logarithmic(axes, which)


def _logarithmic(axes: Any, which: str) -> None:
    """With plain numbers at 1, 2 and 5."""
    axes.set(**{f"{which}scale": "log"})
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
    sizes = [_handy(name, design[name])[0] for name in names]
    settings = [np.divide(design[name], size) for name, size in zip(names, sizes, strict=True)]
    best = np.divide(list(design.best.values()), sizes)
    figure, [[axes]] = panels(1, size=(7.5, 4))
    if len(names) == 2:
        dots = axes.scatter(*settings, c=design["score"], s=130, marker="s", norm=LogNorm())
        bar = figure.colorbar(dots, label="relative error", format=_PERCENT)
        bar.locator = LogLocator(subs=(1, 2, 5), numticks=12)
        bar.minorticks_off()
        axes.plot(*best, "r*", markersize=14)
        _setting_axis(axes, "y", names[1], design[names[1]])
    else:
        for name in list(design.stderr)[:10]:
            errors = np.array(design[f"{name}_stderr"], dtype=float)
            scale = design.stderr[name]
            axes.plot(settings[0], errors / (scale or np.nan), ".-", label=" " + text(name))
        axes.axvline(best[0], color="grey", linestyle=":", label=" best")
        axes.set_ylabel("standard error over that at the best setting")
        _logarithmic(axes, "y")
        axes.legend(frameon=False)
    _setting_axis(axes, "x", names[0], design[names[0]])
    return figure


def error_rate_plot(rates: ErrorRates) -> Figure:
    """Against the first setting, with a panel for each combination of the others."""
    first, *others = rates.swept or ("",)
    if "release" in rates.columns:
        others.append("release")
    groups = list(dict.fromkeys(tuple(row[name] for name in others) for row in rates.rows))[:9]
    figure, axes = panels(len(groups), size=(8, 3.8), sharex=True)
    detectors = list(dict.fromkeys(rates["detector"]))
    for one, group in zip(axes[:, 0], groups, strict=True):
        for detector, knowledge in dict.fromkeys(
            zip(rates["detector"], rates["knowledge"], strict=True)
        ):
            wanted = {
                "detector": detector,
                "knowledge": knowledge,
                **dict(zip(others, group, strict=True)),
            }
            rows = [row for row in rates.rows if wanted.items() <= row.items()]
            x = np.array([row.get(first, detectors.index(detector)) for row in rows])
            x = x / _handy(first, rates[first])[0] if first else x
            rate, low, high, exact = np.array(
                [[row[k] for k in ("rate", "low", "high", "analytic")] for row in rows], dtype=float
            ).T
            colour = f"C{detectors.index(detector)}"
            style = "o-" if knowledge == "true" else "s--"
            one.errorbar(
                x,
                np.where(rate > 0, rate, np.nan),
                [rate - low, high - rate],
                fmt=style,
                color=colour,
                markersize=4,
                label=f"{detector}, {knowledge} channel",
            )
            one.plot(x[rate == 0], high[rate == 0], "v", color=colour, fillstyle="none")
            if np.isfinite(exact).any():
                one.plot(x, exact, "kx", label="threshold, analytic", zorder=5)
        one.set(yscale="log", ylabel="symbol error rate", ylim=(min(rates["high"]) / 20, 0.7))
        one.set_title(
            ", ".join(
                text(v if n == "release" else f"{n} = {shown_value(v, setting_unit(n))}")
                for n, v in zip(others, group, strict=True)
            ),
            fontsize="medium",
        )
    axes[0, 0].plot([], [], "kv", fillstyle="none", label="no errors: upper limit")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(),
        loc="outside right center",
        frameon=False,
        fontsize="small",
    )
    if first:
        _setting_axis(axes[-1, 0], "x", first, rates[first])
    else:
        axes[-1, 0].set_xticks(range(len(detectors)), detectors)
    return figure
