"""How the commands print: results on standard output, and warnings on standard error."""

from __future__ import annotations

import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence
from contextvars import ContextVar
from itertools import chain, zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mcident
from mcident.cli.plain_text import plain as plain
from mcident.cli.plain_text import unfiltered
from mcident.errors import ALARM, Notice
from mcident.io.files import check_output, write_csv, write_rows

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from mcident.estimation.result_words import Summary
    from mcident.experiment.experiment import Experiment
    from mcident.report.text_table import TextTable

_WIDTH_IN_A_PIPE = 120  # columns, for tables
_WIDTH_OF_PROSE = 100
_NARROWEST_PROSE = 20  # the room that a column of sentences needs in a table
_COLUMN_GAP = 3

# The width for print of the plots that the running command draws.
PLOT_WIDTH: ContextVar[str | None] = ContextVar("plot_width", default=None)


def tell(message: str) -> None:
    """Print a message on standard error."""
    print(plain(message), file=sys.stderr)


def warn(notices: Iterable[Notice]) -> None:
    """Print each warning on a line that begins with its level, the alarms first."""
    for notice in sorted(notices, key=lambda notice: notice.level != ALARM):
        tell(str(notice))


def warn_of_flow(experiment: Experiment) -> None:
    """Warn before any work if the flow that the experiment states is not laminar."""
    from mcident.channel.physics.regime import stated_flow_notices

    warn(stated_flow_notices(experiment))


def _width() -> int:
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else _WIDTH_IN_A_PIPE


def _console() -> Console:
    """Return a console for standard output. It does not filter, so give it only `_text`."""
    from rich.console import Console

    return Console(file=unfiltered(sys.stdout), width=_width(), highlight=False)


def _text(words: str, style: str = "") -> Text:
    """Return the words as they will be printed, so that rich measures their true width."""
    from rich.text import Text

    return Text(plain(words, sys.stdout.encoding), style=style)


def say(*paragraphs: str) -> None:
    """Print paragraphs on standard output, broken into lines that are easy to read."""
    width = min(_width(), _WIDTH_OF_PROSE)
    for paragraph in paragraphs:
        print(textwrap.fill(plain(paragraph, sys.stdout.encoding), width, break_on_hyphens=False))


def show_summary(summary: Summary) -> None:
    """Print what to quote from a fit."""
    _console().print(_text(summary.heading, "bold"))
    for value in summary.values:
        print(f"  {plain(value)}")
    say(*summary.remarks, "")


def _drawn(table: TextTable) -> Table:
    """Lay a table out. Only its sentences are broken into lines, unless it is too wide for that."""
    from rich import box
    from rich.table import Column, Table

    header = [_text(name) for name in table.header]
    rows = [[_text(cell) for cell in row] for row in table.rows]
    prose = table.prose_columns
    widths = [
        _NARROWEST_PROSE
        if i in prose
        else max(cell.cell_len for cell in column if cell is not None)
        for i, column in enumerate(zip_longest(header, *rows))
    ]
    fits = sum(widths) + _COLUMN_GAP * len(widths) <= _width()
    columns = (
        Column(name, overflow="fold", no_wrap=fits and i not in prose)
        for i, name in enumerate(header)
    )
    drawn = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False)
    for row in rows:
        drawn.add_row(*row)
    return drawn


def show(*tables: TextTable) -> None:
    """Print tables on standard output, each with its title and caption."""
    console = _console()
    for table in tables:
        console.print(_text(table.title, "bold"), _drawn(table), sep="\n")
        if table.caption:
            say(table.caption)
        print()


def check_outputs(
    inputs: Sequence[Path], *outputs: Path | None, pictures: Sequence[Path | None] = ()
) -> None:
    """Refuse output paths that cannot be written or would replace an input, before any work."""
    taken = list(inputs)
    for path in filter(None, [*outputs, *pictures]):
        check_output(path, taken)
        taken.append(path)
    for path in filter(None, pictures):
        from mcident.report.figures import picture_format

        picture_format(path)


def emit(rows: Iterable[Sequence[object]], out: Path | None) -> None:
    """Write rows as CSV to the file `out`, or else to standard output."""
    if out:
        write_csv(out, rows)
    else:
        write_rows(sys.stdout, rows)


def draw(result: Any, path: Path | None) -> None:
    """Save the plot of a result, if a path is given."""
    if path:
        from mcident.report.plots import plot

        plot(result, path, width=PLOT_WIDTH.get())
        tell(f"wrote {path}")


def emit_curves(found: mcident.ResidenceTimes | mcident.TracerTest, out: Path | None) -> None:
    """Write the residence-time density E and its integral F as a table."""
    emit([("time", "E", "F"), *zip(found.time, found.E, found.F, strict=True)], out)


def emit_recording(recording: mcident.Recording, out: Path | None) -> None:
    """Write a recording as a table with one column for each signal."""
    rows = zip(recording.time, *recording.signals.values(), strict=True)
    emit(chain([["time", *recording.signals]], rows), out)
