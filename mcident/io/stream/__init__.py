"""Data that are read a row at a time as they arrive, and that may be resumed in a later run.

    source (lines) -> rows (by their `layout`) -> timeline (samples that are new)

A `Position` holds all that a later run needs to know of the earlier ones.
"""

from mcident.io.stream.position import Position
from mcident.io.stream.samples import file_rows, stream_rows, streamed_experiment
from mcident.io.stream.source import standard_input

__all__ = ["Position", "file_rows", "standard_input", "stream_rows", "streamed_experiment"]
