"""Plots of recordings, fits, profiles, posteriors and tracks."""

import math

import numpy as np
from matplotlib.figure import Figure

from mcident.errors import InputError
from mcident.estimation.posterior import Posterior
from mcident.estimation.result import FitResult
from mcident.experiment.parameters import Role, unit_of, with_role
from mcident.experiment.recording import Recording
from mcident.filtering.recorded import TrackResult
from mcident.report.figures import panels, text, thinned

_MAX_CURVES = 40


def recording_plot(recording: Recording) -> Figure:
    figure, [[axes]] = panels(1, size=(9, 4))
    shown = dict(list(recording.signals.items())[:_MAX_CURVES])
    lines = [
        axes.plot(recording.time[(k := thinned(y))], y[k], linewidth=0.9)[0] for y in shown.values()
    ]
    figure.legend(
        lines,
        [" " + text(name) for name in shown],
        loc="outside right upper",
        frameon=False,
        ncols=1 + len(lines) // 16,
    )
    axes.set(xlabel="time (s)", ylabel="reading")
    return figure


def fit_plot(result: FitResult) -> Figure:
    if not result.curves:
        raise InputError("this result was stored without its data; save it with --out to plot it")
    figure, [[top], [bottom]] = panels(2, size=(9, 2.3), sharex=True, height_ratios=[3, 1])
    curves, handles, labels = result.curves[:_MAX_CURVES], [], []
    for i, curve in enumerate(curves):
        k, colour = thinned(curve.data), f"C{i % 10}"
        dots = {
            "marker": ".",
            "linestyle": "",
            "markersize": 5 if len(k) < 400 else 2,
            "color": colour,
            "alpha": 0.6,
        }
        handles += top.plot(curve.time[k], curve.data[k], **dots)
        line = top.plot(curve.time[k], curve.model[k], color="black", linewidth=1.0, zorder=3)
        bottom.plot(curve.time[k], (curve.data - curve.model)[k], **dots)
        labels.append(
            " "
            + text(curve.recording + " " * (len(result.experiment.receivers) > 1))
            * (len(result.recordings) > 1)
        )
        labels[-1] += text(curve.receiver) * (
            len(result.recordings) == 1 or len(result.experiment.receivers) > 1
        )
    figure.legend(
        [*handles, *line],
        [*labels, " fit"],
        loc="outside right center",
        frameon=False,
        markerscale=2,
        fontsize="small",
    )
    roles = (Role.DIFFUSION, Role.SPEED, Role.RADIAL, Role.ANGLE, Role.POSITION)
    shown = with_role(result.parameters, *roles)[:6]
    facts = [
        text(f"{name} = {result[name].summary()}".replace("= not", "is not")) for name in shown
    ]
    if any(notice.code == "model-mismatch" for notice in result.warnings):
        facts.append("model mismatch: effective values")
    top.set_title(
        "\n".join(",   ".join(facts[i : i + 3]) for i in range(0, len(facts), 3)), fontsize=9.5
    )
    top.set_ylabel("reading")
    bottom.axhline(0, color="black", linewidth=0.8)
    bottom.set(xlabel="time (s)", ylabel="data - fit")
    return figure


def profile_plot(result: FitResult) -> Figure:
    profiled = [(name, e) for name, e in result.parameters.items() if e.profile][:12]
    columns = max(min(len(profiled), 3), 1)
    figure, axes = panels(
        max(math.ceil(len(profiled) / columns), 1), columns, (3, 2.1), sharey=True
    )
    for one, (name, estimate) in zip(axes.flat, profiled, strict=False):
        values, rises = np.array(estimate.profile).T
        one.plot(values, rises, ".-")
        one.axhline(1.96, color="grey", linestyle=":")
        one.locator_params(axis="x", nbins=3)
        one.set(
            xlabel=text(name, estimate.unit),
            ylim=(0, 4),
            xscale="log" if 0 < 20 * values[0] < values[-1] else "linear",
        )
    for one in axes.flat[len(profiled) :]:
        one.set_visible(False)
    figure.supylabel("fit worse by (standard deviations)", fontsize="small")
    return figure


def corner_plot(posterior: Posterior) -> Figure:
    import corner

    shown = dict(list(posterior.samples.items())[:8])
    powers = [
        10.0 ** math.floor(math.log10(np.abs(samples).max() + 1e-300)) for samples in shown.values()
    ]
    labels = [
        text(n, f"{p:g} {unit_of(n)}".removeprefix("1 ").strip())
        for n, p in zip(shown, powers, strict=True)
    ]
    figure = Figure(figsize=(1.9 * len(shown) + 1.5,) * 2)
    corner.corner(
        np.column_stack(list(shown.values())) / powers,
        labels=labels,
        fig=figure,
        quiet=True,
        smooth=1.0,
        max_n_ticks=3,
        quantiles=[0.025, 0.975],
    )
    return figure


def track_plot(result: TrackResult) -> Figure:
    figure, axes = panels(len(result.values), size=(9, 2.4), sharex=True)
    for one, (name, values) in zip(axes[:, 0], result.values.items(), strict=True):
        k, band = thinned(values), 1.96 * result.stderr[name]
        one.fill_between(
            result.time[k],
            (values - band)[k],
            (values + band)[k],
            alpha=0.3,
            linewidth=0,
            label="95% band",
        )
        one.plot(result.time[k], values[k], linewidth=1)
        if not result.consistent.all():
            where = ~result.consistent[k]
            one.fill_between(
                result.time[k],
                0,
                1,
                where,
                color="C3",
                alpha=0.15,
                transform=one.get_xaxis_transform(),
                label="diverged",
            )
        # The wide band before the first pulse would hide the rest.
        known = band <= 3 * np.median(band[len(band) // 2 :])
        low, high = np.min((values - band)[known]), np.max((values + band)[known])
        one.set(
            ylabel=text(name, unit_of(name)),
            ylim=(low - 0.3 * (high - low), high + 0.3 * (high - low)) if high > low else None,
        )
    axes[0, 0].legend(frameon=False, loc="upper right")
    axes[-1, 0].set_xlabel("time (s)")
    return figure
