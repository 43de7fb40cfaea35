"""The text of a stream: standard input, or a file that a logger is still writing."""

import io
import sys
from collections.abc import Callable, Iterator
from typing import Any

from mcident.errors import InputError, Notice
from mcident.experiment.settings import DataOptions
from mcident.io.exports import File
from mcident.io.files import FileInMemory, PathLike, encoding_of, read_bytes
from mcident.io.formats import format_of

STANDARD_INPUT = "standard input"
_LONGEST_LINE = 2**20  # characters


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


def standard_input(
    encoding: str | None, before_waiting: Callable[[], None] = lambda: None
) -> Iterator[str]:
    """Yield the lines of standard input as they come, each with its end if it has one.

    Without an `encoding`, the first bytes decide it. `before_waiting` is called whenever the lines
    that have come are used up.
    """
    source = io.BufferedReader(_Input(before_waiting))
    try:
        text = io.TextIOWrapper(
            source, encoding or encoding_of(source.peek(), guess=False), "replace"
        )
    except LookupError:
        raise InputError(f"encoding: '{encoding}' is not known; use one such as utf-8") from None
    while line := text.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise InputError(f"{STANDARD_INPUT}: a line is longer than 1 MB; send rows of text")
        yield line


def unfinished_notice(source: object, line: str) -> Notice:
    return Notice(
        "resumed",
        f"{source}: the last line, '{line[:40]}', has no end yet and waits for the next run",
    )


def finished_lines(path: PathLike, options: DataOptions) -> tuple[FileInMemory, str]:
    """Split a table of text into its whole lines, and a last line that has no end."""
    content = read_bytes(path)
    whole = FileInMemory(str(path), content), ""
    instrument = format_of(File(str(path), content, options))
    if instrument and not getattr(instrument, "GROWS", False):
        return whole
    encoding = options.encoding or encoding_of(content[:4000], guess=False)
    try:
        text = content.decode(encoding, "ignore")
    except LookupError:
        return whole
    ends = [mark.encode(encoding)[len("".encode(encoding)) :] for mark in "\r\n"]
    last = text[max(text.rfind("\r"), text.rfind("\n")) + 1 :]
    if "\0" in text or not last.strip(" \t\x1a") or last == text:
        return whole
    stop = max(content.rfind(end) + len(end) for end in ends)
    return FileInMemory(str(path), content[:stop]), last
