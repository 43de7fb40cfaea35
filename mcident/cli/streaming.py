"""`mcident track` on rows as they come, or from a saved state."""

import io
import signal
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from mcident._types import Array
from mcident.cli import terminal
from mcident.errors import ComputationError, InputError
from mcident.experiment.experiment import Experiment
from mcident.filtering.recorded import TrackResult, collected, require_free
from mcident.filtering.running import Method
from mcident.filtering.tracker import Tracker, TrackPoint
from mcident.io.inputs import single
from mcident.io.stream import stream_rows


def _header(names: Iterable[str]) -> list[str]:
    return ["time", *(name + end for name in names for end in ("", "_stderr")), "trusted"]


def rows_of(result: TrackResult) -> Iterable[Sequence[object]]:
    columns = (part[name] for name in result.values for part in (result.values, result.stderr))
    return chain(
        [_header(result.values)], zip(result.time, *columns, result.trusted * 1, strict=True)
    )


def _samples(experiment: Experiment, data: Path) -> Iterable[tuple[float, Array]]:
    if str(data) != "-":
        trial = single(experiment, data, "track")
        terminal.warn(trial.recording.warnings)
        return zip(trial.recording.time.tolist(), trial.readings, strict=True)
    lines = io.TextIOWrapper(sys.stdin.buffer, experiment.data.encoding or "utf-8", "replace")
    return stream_rows(
        lines, experiment.data, [receiver.name for receiver in experiment.receivers], terminal.warn
    )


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


def stream(
    experiment: Experiment,
    data: Path,
    out: Path | None,
    plot: Path | None,
    method: Method,
    state: Path | None,
) -> None:
    """Each row is written at once.

    Whatever ends the input, the rows so far and the state are kept.
    """
    require_free(experiment)
    if any(release.event for release in experiment.releases):
        raise InputError("release.event: a stream cannot wait for it; state release.time instead")
    tracker = Tracker.load(state) if state and state.exists() else Tracker(experiment, method)
    idle: Any = {"data": True, "channel": {"flow_given_as"}}  # a filter uses neither
    if tracker.experiment.model_dump(exclude=idle) != experiment.model_dump(exclude=idle):
        raise InputError(
            f"{state}: was saved for another experiment; use that one, or another --state"
        )
    points: list[TrackPoint] = []
    faults: list[Exception] = []

    def rows() -> Iterator[Sequence[object]]:
        warned: set[str] = set()
        trusted = True
        try:
            for i, (time, readings) in enumerate(_samples(experiment, data)):
                with _uninterrupted():  # so that the rows and the state always agree
                    point = tracker.update(time, readings)
                    if i == 0:
                        yield _header(point.values)
                    parts = (point.values, point.stderr)
                    yield [
                        time,
                        *(part[name] for name in point.values for part in parts),
                        int(point.trusted),
                    ]
                sys.stdout.flush()
                points[0 if plot is None else len(points) :] = [point]
                if trusted and not point.trusted:
                    terminal.warn(fresh := [w for w in tracker.warnings if w.code not in warned])
                    warned |= {warning.code for warning in fresh}
                trusted = point.trusted
        except KeyboardInterrupt:
            return
        except (InputError, ComputationError) as error:
            if not points:
                raise
            faults.append(error)

    terminal.emit(rows(), out)
    if state:
        tracker.save(state)
    terminal.warn(tracker.warnings)
    if points:
        terminal.draw(collected(points, ()), plot)
    if faults:
        raise faults[0]
