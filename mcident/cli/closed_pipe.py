"""Finishing a command although the reader of its output has gone, as `| head` does."""

import io
import os
import stat
import sys
from typing import Any


class _Pipe(io.FileIO):
    """A pipe that discards what is written to it once its reader has closed it."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except BrokenPipeError:
            return len(data)


def outlive_the_reader() -> None:
    """Let a command write its files and its warnings even if its standard output is closed.

    A command that reads a stream, which "-" names, has no end of its own, so it still stops.
    """
    output = sys.__stdout__
    if output is None or sys.stdout is not output or "-" in sys.argv:
        return
    if stat.S_ISFIFO(os.fstat(output.fileno()).st_mode):
        pipe = io.BufferedWriter(_Pipe(output.fileno(), "w", closefd=False))
        sys.stdout = io.TextIOWrapper(pipe, output.encoding, output.errors)
