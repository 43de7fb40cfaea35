"""`mcident detect` on rows as they come."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import astuple, fields
from pathlib import Path

from mcident.cli import terminal
from mcident.detection.live.decoder import LiveDecoder
from mcident.detection.live.outbox import Decision
from mcident.errors import Notice
from mcident.experiment.experiment import Experiment
from mcident.io.growing import GrowingTable, line_of
from mcident.io.stream import standard_input, stream_rows

_HEADER = [field.name for field in fields(Decision)]


class _Output:
    """Writes each decision and each new warning at once."""

    def __init__(self, out: Path | None) -> None:
        self.table = GrowingTable(out, _HEADER) if out else None
        self._warned: set[Notice] = set()
        if self.table:
            self.table.open()
        else:
            print(line_of(_HEADER), end="", flush=True)

    def write(self, decisions: Sequence[Decision], warnings: Sequence[Notice]) -> None:
        lines = [line_of(astuple(decision)) for decision in decisions]
        if self.table:
            self.table.add(lines)
        elif lines:
            sys.stdout.writelines(lines)
            sys.stdout.flush()
        if not self._warned.issuperset(warnings):
            terminal.warn(warning for warning in warnings if warning not in self._warned)
            self._warned = set(warnings)


def decode_stream(experiment: Experiment, out: Path | None) -> None:
    """Decode standard input until it ends or is interrupted, or until all messages are complete."""
    decoder = LiveDecoder(experiment)
    output = _Output(out)
    names = [receiver.name for receiver in experiment.receivers]
    lines = standard_input(experiment.data.encoding)
    try:
        # An interrupt may come in the middle of a step, so no symbol is decided after it.
        with suppress(KeyboardInterrupt):
            for time, readings in stream_rows(lines, experiment.data, names, terminal.warn):
                output.write(decoder.update(time, readings), decoder.warnings)
                if decoder.is_complete:
                    break
            output.write(decoder.finish(), decoder.warnings)
    finally:
        if output.table:
            output.table.close()
