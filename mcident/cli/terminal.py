"""Results to standard output; warnings to standard error."""

from __future__ import annotations

import shutil
import sys
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mcident
from mcident.errors import Notice
from mcident.io.files import check_output, write_csv, write_rows

if TYPE_CHECKING:
    from mcident.experiment.experiment import Experiment
    from mcident.report.text_table import TextTable


def plain(text: str) -> str:
    """Without the control characters that a file might hold."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def tell(message: str) -> None:
    print(plain(message), file=sys.stderr)


def warn(notices: Iterable[Notice]) -> None:
    for notice in notices:
        tell(f"warning [{notice.code}]: {notice.message}")


def warn_of_flow(experiment: Experiment) -> None:
    """Say before any work what the experiment itself shows."""
    from mcident.channel.physics.regime import stated_flow_notices

    warn(stated_flow_notices(experiment))


def show(*tables: TextTable) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 120
    console = Console(width=width, highlight=False)
    for table in tables:
        columns = (
            Column(Text(plain(name)), overflow="fold", no_wrap=name != "verdict" and width >= 100)
            for name in table.header
        )
        drawn = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False)
        for row in table.rows:
            drawn.add_row(*(Text(plain(cell)) for cell in row))
        console.print(Text(plain(table.title), style="bold"), drawn, "", sep="\n")


def check_outputs(
    inputs: Sequence[Path], *outputs: Path | None, pictures: Sequence[Path | None] = ()
) -> None:
    """Before the work, so that a mistyped name does not waste it."""
    taken = list(inputs)
    for path in filter(None, [*outputs, *pictures]):
        check_output(path, taken)
        taken.append(path)
    for path in filter(None, pictures):
        from mcident.report.figures import picture_format

        picture_format(path)


def emit(rows: Iterable[Sequence[object]], out: Path | None) -> None:
    if out:
        write_csv(out, rows)
    else:
        write_rows(sys.stdout, rows)


def draw(result: Any, path: Path | None) -> None:
    if path:
        from mcident.report.plots import plot

        plot(result, path)
        tell(f"wrote {path}")


def emit_curves(found: mcident.ResidenceTimes | mcident.TracerTest, out: Path | None) -> None:
    """Write the residence-time density E and its integral F as a table."""
    emit([("time", "E", "F"), *zip(found.time, found.E, found.F, strict=True)], out)


def emit_recording(recording: mcident.Recording, out: Path | None) -> None:
    """Write a recording as a table with one column for each signal."""
    rows = zip(recording.time, *recording.signals.values(), strict=True)
    emit(chain([["time", *recording.signals]], rows), out)
