"""How far a long job has come, on standard error: a bar on a terminal, and else a few lines."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING

from mcident.cli.plain_text import unfiltered
from mcident.cli.terminal import tell

if TYPE_CHECKING:
    from mcident._types import Progress

_FIRST_WORD = 10.0  # seconds, after which a job says that it is still at work


@contextmanager
def _as_a_bar(description: str) -> Iterator[Progress]:
    from rich import progress
    from rich.console import Console

    columns = *progress.Progress.get_default_columns(), progress.TimeElapsedColumn()
    console = Console(file=unfiltered(sys.stderr))
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextmanager
def _in_lines(description: str) -> Iterator[Progress]:
    """A line each time that the time taken has doubled."""
    start = time.monotonic()
    expected = 0.0  # seconds for the whole job, at its pace so far
    finished = threading.Event()

    def advance(done: int, total: int) -> None:
        nonlocal expected
        if done:
            expected = (time.monotonic() - start) * total / done

    def report() -> None:
        while not finished.wait(max(time.monotonic() - start, _FIRST_WORD)):
            taken = time.monotonic() - start
            outlook = f", of about {expected:.0f} s" if expected > taken else ""
            tell(f"{description}: {taken:.0f} s so far{outlook}")

    threading.Thread(target=report, daemon=True).start()
    try:
        yield advance
    finally:
        finished.set()


def shown_progress(description: str) -> AbstractContextManager[Progress]:
    """Its value is to be called with the parts that are done, and their total."""
    return _as_a_bar(description) if sys.stderr.isatty() else _in_lines(description)
