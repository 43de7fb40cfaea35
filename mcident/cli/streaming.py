"""`mcident track` on rows as they come, or from a saved state."""

import io
import signal
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from mcident._types import Array
from mcident.cli import terminal
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.filtering.recorded import TrackResult, collected, require_free
from mcident.filtering.running import Method
from mcident.filtering.tracker import Tracker, TrackPoint
from mcident.io.files import write_rows
from mcident.io.growing import GrowingTable
from mcident.io.inputs import single
from mcident.io.stream import stream_rows

_ROWS_BETWEEN_STATES = 1000  # of a file, which never pauses


def _header(names: Iterable[str]) -> list[str]:
    return ["time", *(name + end for name in names for end in ("", "_stderr")), "trusted"]


def rows_of(result: TrackResult) -> Iterable[Sequence[object]]:
    columns = (part[name] for name in result.values for part in (result.values, result.stderr))
    return chain(
        [_header(result.values)],
        zip(result.time, *columns, result.trusted.astype(int), strict=True),
    )


class _Input(io.RawIOBase):
    """Standard input, which calls `before_waiting` each time that all it has given is used up."""

    def __init__(self, before_waiting: Callable[[], None]) -> None:
        self._before_waiting = before_waiting

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._before_waiting()
        source: Any = sys.stdin.buffer
        return int(source.readinto1(buffer))


def _samples(
    experiment: Experiment, data: Path, keep_state: Callable[[], None]
) -> Iterator[tuple[float, Array]]:
    if str(data) == "-":
        source = io.BufferedReader(_Input(keep_state))
        lines = io.TextIOWrapper(source, experiment.data.encoding or "utf-8", "replace")
        names = [receiver.name for receiver in experiment.receivers]
        yield from stream_rows(lines, experiment.data, names, terminal.warn)
        return
    trial = single(experiment, data, "track")
    terminal.warn(trial.recording.warnings)
    for row, sample in enumerate(zip(trial.recording.time.tolist(), trial.readings, strict=True)):
        if row % _ROWS_BETWEEN_STATES == 0:
            keep_state()
        yield sample


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off the signals that would interrupt, until the block is over."""
    came: list[int] = []
    numbers = (getattr(signal, name, signal.SIGINT) for name in ("SIGINT", "SIGTERM", "SIGHUP"))
    handled = {n for n in numbers if signal.getsignal(n) is signal.default_int_handler}
    for number in handled:
        signal.signal(number, lambda number, _: came.append(number))
    try:
        yield
    finally:
        for number in handled:
            signal.signal(number, signal.default_int_handler)
    if came:
        raise KeyboardInterrupt


def _tracker(experiment: Experiment, method: Method, state: Path | None) -> Tracker:
    """The one that was saved in `state`, or a new one."""
    require_free(experiment)
    if any(release.event for release in experiment.releases):
        raise InputError("release.event: a stream cannot wait for it; state release.time instead")
    tracker = Tracker.load(state) if state and state.exists() else Tracker(experiment, method)
    idle: Any = {"data": True, "channel": {"flow_given_as"}}  # a filter uses neither
    if tracker.experiment.model_dump(exclude=idle) != experiment.model_dump(exclude=idle):
        raise InputError(
            f"{state}: was saved for another experiment; use that one, or another --state"
        )
    return tracker


def _write(point: TrackPoint, table: GrowingTable | None, first: bool) -> None:
    cells = [part[name] for name in point.values for part in (point.values, point.stderr)]
    cells.append(int(point.trusted))
    if table:
        table.add(_header(point.values), point.time, cells)
        return
    if first:
        write_rows(sys.stdout, [_header(point.values)])
    write_rows(sys.stdout, [[point.time, *cells]])
    sys.stdout.flush()


def stream(
    experiment: Experiment,
    data: Path,
    out: Path | None,
    plot: Path | None,
    method: Method,
    state: Path | None,
) -> None:
    """Each row is written at once, and the state whenever the input pauses.

    So whatever ends the command, both are kept. A resumed run adds its rows to `out`.
    """
    tracker = _tracker(experiment, method, state)
    table = GrowingTable(out, resumed=bool(state and state.exists())) if out else None
    points: list[TrackPoint] = []
    warned: set[str] = set()

    def keep_state() -> None:
        if state and points:
            tracker.save(state)

    try:
        for time, readings in _samples(experiment, data, keep_state):
            with _uninterrupted():  # so that the rows and the state always agree
                point = tracker.update(time, readings)
                _write(point, table, first=not points)
                was_trusted = not points or points[-1].trusted
                if plot is None:
                    points.clear()
                points.append(point)
            if was_trusted and not point.trusted:
                terminal.warn(w for w in tracker.warnings if w.code not in warned)
                warned |= {warning.code for warning in tracker.warnings}
    except KeyboardInterrupt:
        pass
    finally:
        if table:
            table.close()
        keep_state()
        if points:
            terminal.warn(tracker.warnings)
            terminal.draw(collected(points, ()), plot)
