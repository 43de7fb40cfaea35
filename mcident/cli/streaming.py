"""`mcident track` on rows as they come, or from a saved state."""

import signal
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from mcident.cli import terminal
from mcident.errors import InputError, Notice
from mcident.experiment.experiment import Experiment
from mcident.filtering.recorded import TrackResult, collected, require_free
from mcident.filtering.running import Method
from mcident.filtering.tracker import Tracker, TrackPoint, stored_state
from mcident.io.files import read_json, to_json, undamaged, write_text
from mcident.io.growing import GrowingTable, line_of, time_of
from mcident.io.stream import Position, file_rows, standard_input, stream_rows, streamed_experiment
from mcident.io.stream.position import Sample

_ROWS_BETWEEN_STATES = 100  # while the input does not pause
_KIND = "tracker state"


def _header(names: Iterable[str]) -> list[str]:
    return ["time", *(name + end for name in names for end in ("", "_stderr")), "trusted"]


def rows_of(result: TrackResult) -> Iterable[Sequence[object]]:
    """Return the estimates as a table with a header."""
    columns = (part[name] for name in result.values for part in (result.values, result.stderr))
    return chain(
        [_header(result.values)],
        zip(result.time, *columns, result.trusted.astype(int), strict=True),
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


def _physical(value: Any) -> Any:
    """Strip a dumped experiment of how its values were written and read, which a filter ignores."""
    if isinstance(value, dict):
        return {
            key: _physical(item)
            for key, item in value.items()
            if key not in ("data", "warnings") and not key.endswith("_given_as")
        }
    return [_physical(item) for item in value] if isinstance(value, list | tuple) else value


def _tracker(experiment: Experiment, method: Method, state: Path | None) -> Tracker:
    """Return the tracker that was saved in `state`, or a new one."""
    require_free(experiment)
    tracker = Tracker.load(state) if state and state.exists() else Tracker(experiment, method)
    saved_for = streamed_experiment(tracker.experiment)
    if _physical(saved_for.model_dump()) != _physical(experiment.model_dump()):
        raise InputError(
            f"{state}: was saved for another experiment; use that one, or another --state"
        )
    return tracker


class _Run:
    """A tracker with its outputs: the rows of estimates, and the state if there is one.

    The state is saved before the rows that lead up to it are written, and holds a copy of these.
    So after a kill at any moment the table is never ahead of the state, and is completed from it.
    """

    def __init__(self, tracker: Tracker, out: Path | None, state: Path | None) -> None:
        self.tracker = tracker
        self.position = Position()
        self._state = state
        header = _header(tracker.experiment.fit.free)
        self._table = GrowingTable(out, header) if out else None
        self._unprinted_header = line_of(header)
        self._unwritten: list[str] = []

    def resume(self, state: Path, method: Method) -> list[Notice]:
        """Take up the stream's position, and return what the user should know of it."""
        stored = read_json(state, _KIND, 1)
        with undamaged(state, _KIND):
            self.position = Position.restored(stored["time"], stored.get("stream"))
            promised = sorted(stored.get("rows", ()), key=time_of)
        time = self.position.time
        notices = []
        if stored["method"] != method:
            message = f"{state}: its filter is '{stored['method']}', which goes on being used"
            notices.append(Notice("option-unused", message))
        if self._table and (reached := self._table.resume(time, promised)) is not None:
            message = f"{state}: is older than the table, which goes on to {reached:.10g} s"
            notices.append(Notice("resumed", message, "alarm"))
        if self.position.has_begun:
            rate = self.position.rate
            sample = f", which is sample {round(time * rate) + 1}" if rate else ""
            message = f"{state}: goes on after {time:.10g} s{sample}; send the rows after that"
            notices.append(Notice("resumed", message))
        return notices

    def update(self, sample: Sample) -> TrackPoint:
        with _uninterrupted():  # so that the filter, the position and the rows always agree
            point = self.tracker.update(*sample)
            self.position.record(*sample)
            cells = [part[name] for name in point.values for part in (point.values, point.stderr)]
            self._unwritten.append(line_of([point.time, *cells, int(point.trusted)]))
        if not self._state or len(self._unwritten) >= _ROWS_BETWEEN_STATES:
            self.write()
        return point

    def _save(self, rows: Sequence[str]) -> None:
        if self._state and self.position.has_begun:
            document = stored_state(self.tracker) | {"stream": self.position.stored(), "rows": rows}
            write_text(self._state, to_json(document, None) + "\n")

    def write(self) -> None:
        """Save the state and write the new rows, if there are any."""
        if not self._unwritten:
            return
        with _uninterrupted():
            if self._table:
                self._table.open()
            self._save(self._unwritten if self._table else ())
            if self._table:
                self._table.add(self._unwritten)
            else:
                sys.stdout.write(self._unprinted_header + "".join(self._unwritten))
                sys.stdout.flush()
                self._unprinted_header = ""
            self._unwritten = []

    def close(self, complete: bool) -> None:
        """Write what is left. Unless the run is `complete`, the state changes only for new rows."""
        try:
            self.write()
            if complete:
                self._save(())
        finally:
            if self._table:
                self._table.close()


def _samples(experiment: Experiment, data: Path, run: _Run, resumable: bool) -> Iterator[Sample]:
    if str(data) != "-":
        return file_rows(experiment, data, "track", terminal.warn, run.position)
    lines = standard_input(experiment.data.encoding, before_waiting=run.write)
    names = [receiver.name for receiver in experiment.receivers]
    position = run.position if resumable else None
    return stream_rows(lines, experiment.data, names, terminal.warn, position)


def stream(
    experiment: Experiment,
    data: Path,
    out: Path | None,
    plot: Path | None,
    method: Method,
    state: Path | None,
) -> None:
    """Track the samples of `data`, which is a file or "-" for standard input.

    Rows and state are written whenever the input pauses, so both are kept whatever ends the
    command. A resumed run adds its rows to `out`.
    """
    experiment = streamed_experiment(experiment)
    tracker = _tracker(experiment, method, state)
    run = _Run(tracker, out, state)
    if state and state.exists():
        terminal.warn(run.resume(state, method))
    points: list[TrackPoint] = []
    warned: set[str] = set()
    complete = False
    try:
        for sample in _samples(experiment, data, run, resumable=state is not None):
            was_trusted = not points or points[-1].trusted
            point = run.update(sample)
            if plot is None:
                points.clear()
            points.append(point)
            if was_trusted and not point.trusted:
                terminal.warn(w for w in tracker.warnings if w.code not in warned)
                warned |= {warning.code for warning in tracker.warnings}
        complete = True
    except KeyboardInterrupt:
        complete = True
    finally:
        run.close(complete)
        if points:
            terminal.warn(tracker.warnings)
            terminal.draw(collected(points, ()), plot)
        elif plot and complete:
            terminal.tell(f"no new sample came, so {plot} is not written")
