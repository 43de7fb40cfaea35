"""Text that any terminal can show: without control characters, and within its encoding.

Names come from users' files. A control character in one, such as ESC, would be a command to the
terminal. So every command writes through a `PlainStream`.
"""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO, cast

from mcident.cli.encodings import spell_out_missing_characters, spelled_out

# The C0 and C1 controls but for tab and newline, and the marks that reverse the direction of text.
_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def plain(text: str, encoding: str | None = None) -> str:
    """Return the text with blanks for control characters, and ASCII for what `encoding` lacks."""
    return spelled_out(_CONTROLS.sub(" ", text), encoding or "utf-8")


class PlainStream:
    """A text stream that makes all that is written to it `plain`."""

    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        self.stream.write(plain(text, self.stream.encoding))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        if name == "buffer":  # typer would write to it directly, past this filter
            raise AttributeError(name)
        return getattr(self.stream, name)


def unfiltered(stream: TextIO) -> TextIO:
    """Return the stream behind a `PlainStream`, for mcident's own bold type and progress bars."""
    return stream.stream if isinstance(stream, PlainStream) else stream


@contextmanager
def plain_output() -> Iterator[None]:
    """Make standard output and standard error plain within this context."""
    spell_out_missing_characters()  # for what is written `unfiltered`
    output, errors = (cast(TextIO, PlainStream(stream)) for stream in (sys.stdout, sys.stderr))
    with redirect_stdout(output), redirect_stderr(errors):
        yield
