"""A recording as `inspect` shows it. This loads no more than the reader does, to be quick."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from mcident.experiment.recording import Recording
from mcident.io.files import to_json
from mcident.report.text_table import TextTable, number

_MAX_EVENTS = 12
_WIDTH = 72
_HEIGHT = 9


def _summaries(recording: Recording) -> Iterator[dict[str, Any]]:
    for name in recording.signals:
        time, values = recording.own(name)
        ends = (time[0], time[-1], values.min(), values.max()) if len(time) else [None] * 4
        facts = dict(zip(("start", "end", "min", "max"), ends, strict=True))
        yield {"name": name, "unit": recording.units.get(name, ""), "samples": len(time), **facts}


def recording_json(recording: Recording) -> str:
    """Return a summary of each signal, with the events, notes and warnings, as JSON."""
    events = [event._asdict() for event in recording.events]
    warnings = [asdict(notice) for notice in recording.warnings]
    signals = list(_summaries(recording))
    return to_json(
        {
            "format": 1,
            "signals": signals,
            "events": events,
            "notes": recording.notes,
            "warnings": warnings,
        }
    )


def recording_tables(recording: Recording) -> list[TextTable]:
    """Return a table of the signals, and one of the events if there are any."""
    time = recording.time
    rows = []
    for s in _summaries(recording):
        missing = "-" if recording.united else str(len(time) - s["samples"])
        ends = (number(s[key], 6) for key in ("start", "end", "min", "max"))
        rows.append([s["name"], s["unit"], str(s["samples"]), missing, *ends])
    title = f"{len(time)} samples from {time[0]:.6g} to {time[-1]:.6g} s"
    if len(time) > 1 and not recording.united:
        title += f", typically {np.median(np.diff(time)):.4g} s apart"
    header = ["signal", "unit", "readings", "missing", "from (s)", "to (s)", "lowest", "highest"]
    events = [[f"{event.time:.6g}", event.text[:80]] for event in recording.events[:_MAX_EVENTS]]
    listed = f"Events (the first {len(events)} of {len(recording.events)})"
    more = TextTable(
        listed if len(recording.events) > _MAX_EVENTS else "Events", ["time (s)", "text"], events
    )
    signals = TextTable(title, header, rows)
    return [signals, more] if events else [signals]


def sketch(recording: Recording) -> str:
    """Return a plot, in characters, of the first signal that has readings."""
    name, values = next((n, y) for n, y in recording.signals.items() if np.isfinite(y).any())
    time = recording.time[np.isfinite(values)]
    values = values[np.isfinite(values)]
    row, column = (
        ((x - x.min()) / (np.ptp(x) or 1.0) * (n - 1)).round().astype(int)
        for x, n in ((values, _HEIGHT), (time, _WIDTH))
    )
    canvas = np.full((_HEIGHT, _WIDTH), " ")
    canvas[row, column] = "*"
    lines = ["|" + "".join(line).rstrip() for line in canvas[::-1]]
    return "\n".join(
        [name, *lines, f"{time[0]:<{_WIDTH // 2}.4g}{time[-1]:>{_WIDTH // 2 - 1}.4g} s"]
    )
