"""The plot of a detection: the signal, the learnt pulses, the decisions and their confidence."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mcident._types import Array
from mcident.detection.decoding import Detection
from mcident.detection.message import Message
from mcident.detection.replay import Replay, SenderReplay
from mcident.errors import InputError
from mcident.report.canvas import is_narrow, new_figure
from mcident.report.figures import reading_label, text, thinned

_SURE = 0.99  # a symbol with a lower confidence is marked
_LEAST_DOUBT = 1e-6  # a lower probability of error is drawn at this one
_FAINT = 0.03  # share of its peak below which a pulse's ends are cut off
_MOST_VECTOR_POINTS = 5000  # more markers are drawn as pixels, to keep a vector file small
_SIGNAL_HEIGHT, _DECISION_HEIGHT, _DOUBT_HEIGHT = 2.3, 0.8, 1.4  # inches


def _draw_signal(axes: Axes, replay: Replay, r: int) -> None:
    times = replay.bins.times
    readings = replay.bins.values[r]
    read = np.flatnonzero(np.isfinite(readings))
    expected = replay.expected[r]
    shown = thinned(readings)
    axes.plot(times[shown], readings[shown], color="0.6", linewidth=1.6, label="readings")
    shown = thinned(expected)
    axes.plot(times[shown], expected[shown], "k", linewidth=0.6, label="from the decisions")
    if len(read) > 1:
        axes.set_xlim(*times[read[[0, -1]]])


def _draw_pulses(axes: Axes, replay: Replay, r: int) -> None:
    for s, sender in enumerate(replay.senders):
        size = np.maximum(np.abs(sender.learnt[r]), np.abs(sender.modelled[r]))
        clear = size >= _FAINT * size.max()
        first = min(clear.argmax(), np.searchsorted(sender.ages, 0))
        # A far tail is left out, since it may only stand for a slow change of the baseline.
        faded = size.argmax() + np.append(clear[size.argmax() :], False).argmin()
        shown = slice(max(first - 1, 0), faded + 2)
        ages = sender.ages[shown]
        labels = ("learnt", "the tube's model") if s == 0 else (None, None)
        axes.plot(ages, sender.learnt[r, shown], f"C{s}", linewidth=1.2, label=labels[0])
        axes.plot(ages, sender.modelled[r, shown], f"C{s}:", linewidth=1, label=labels[1])
    axes.set(xlabel="time since the release (s)", ylabel="one pulse")


def _dots(axes: Axes, times: Array, values: Array, colour: str) -> None:
    many = len(times) > _MOST_VECTOR_POINTS
    axes.plot(times, values, ".", color=colour, markersize=4, rasterized=many)


def _draw_message(
    axes: Axes, doubt_axes: Axes, sender: SenderReplay, found: Message, colour: str
) -> None:
    times = sender.onsets
    symbols = np.array(list(found.message[: len(times)]), int)
    confidence = np.array(found.confidence[: len(times)])
    doubted = confidence < _SURE
    axes.axvspan(sender.first_onset, times[0], color=colour, alpha=0.12, linewidth=0)
    middle = (sender.first_onset + times[0]) / 2
    across = axes.get_xaxis_transform()
    axes.text(middle, 0.5, "pilots", fontsize="small", ha="center", va="center", transform=across)
    _dots(axes, times, symbols, colour)
    label = f"confidence under {_SURE:.0%}"
    axes.plot(times[doubted], symbols[doubted], "ko", fillstyle="none", mew=0.7, label=label)
    axes.set_ylim(-0.5, len(found.probabilities[0]) - 0.5)
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    _dots(doubt_axes, times, np.maximum(1 - confidence, _LEAST_DOUBT), colour)


def _summary(detection: Detection) -> str:
    lines = [f"{detection.error_rate:.2%} of the symbols\nare expected to be wrong."]
    if codes := dict.fromkeys(warning.code for warning in detection.warnings):
        lines.append("Warnings:\n" + "\n".join(codes))
    return "\n".join(lines)


def _layout(heights: list[float], receivers: int) -> tuple[Figure, Any, list[Any], Any]:
    """Return the figure, its grid, the cells of the pulses, and the cell of the notes.

    The panels that share the time come first. The others stand beside them, or below if they must.
    """
    if is_narrow():
        heights = [*heights, _DECISION_HEIGHT, *[_SIGNAL_HEIGHT] * receivers]
        figure = new_figure(10, sum(heights) + 1.2)
        grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
        return figure, grid, [grid[k - receivers] for k in range(receivers)], grid[-receivers - 1]
    figure = new_figure(10, sum(heights) + 0.6)
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights, width_ratios=[3, 1])
    return figure, grid, [grid[k, 1] for k in range(receivers)], grid[receivers:, 1]


def detection_plot(detection: Detection) -> Figure:
    """Plot each receiver's signal and pulses, and below them each sender's decisions."""
    if detection._link is None:
        raise InputError("this Detection holds no readings to plot; take one from mcident.detect")
    replay = detection._link.replay()
    recording = detection._link.trial.recording
    heights = [_SIGNAL_HEIGHT] * len(recording.signals)
    heights += [_DECISION_HEIGHT] * len(replay.senders) + [_DOUBT_HEIGHT]
    figure, grid, pulse_cells, notes_cell = _layout(heights, len(recording.signals))
    doubt_axes = figure.add_subplot(grid[len(heights) - 1, 0])
    above = [figure.add_subplot(grid[k, 0], sharex=doubt_axes) for k in range(len(heights) - 1)]
    legend: dict[str, Any] = {
        "frameon": False,
        "fontsize": "small",
        "ncols": 2,
        "columnspacing": 1.0,
    }

    for r, name in enumerate(recording.signals):
        pulse_axes = figure.add_subplot(pulse_cells[r])
        _draw_signal(above[r], replay, r)
        _draw_pulses(pulse_axes, replay, r)
        above[r].set_ylabel(reading_label(name, recording.units.get(name, "")))
        for axes in (above[r], pulse_axes) if r == 0 else ():
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1), borderpad=0, **legend)
    rows = zip(above[len(recording.signals) :], replay.senders, detection.releases, strict=True)
    for s, (axes, sender, name) in enumerate(rows):
        _draw_message(axes, doubt_axes, sender, detection.releases[name], f"C{s}")
        axes.set_ylabel(text(name[:12]) if len(replay.senders) > 1 else "symbol")
    doubt_axes.set(yscale="log", ylim=(_LEAST_DOUBT / 3, 1), ylabel="probability\nof error")
    doubt_axes.set_yticks([_LEAST_DOUBT, 1e-4, 1e-2, 1], ["≤ 10⁻⁶", "10⁻⁴", "10⁻²", "1"])
    doubt_axes.set_xlabel("time (s)")

    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    for axes in above:
        axes.tick_params(labelbottom=False)
    notes = figure.add_subplot(notes_cell)
    notes.set_axis_off()
    notes.legend(*above[-1].get_legend_handles_labels(), loc="upper left", **legend)
    notes.text(0.55 if is_narrow() else 0.04, 0, _summary(detection), fontsize="small", va="bottom")
    return figure
