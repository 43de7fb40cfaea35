"""Agilent ChemStation and OpenLab `.ch` files, read by rainbow but for versions 81 and 181.

Their times follow from the first, the last and the number of samples. So a file that is read in
part gives a stretched signal, and rainbow does not check for that.
"""

import math
import re
import struct
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.errors import InputError
from mcident.io.exports import File
from mcident.io.recording.signals import Export, Signal

UNUSED_OPTIONS = ("missing", "encoding", "decimal")

_READ = ("30", "81", "130", "179", "181")
_HEADER = 0x1800
_COUNT_AT = 0x116
_TIMES_AT = 0x11A
# Versions that hold second differences: where the samples begin, and where their factor stands.
_DIFFERENCED = {"81": (0x400, 0x284), "181": (_HEADER, 0x127C)}
_RESTART = 0x7FFF  # in place of a difference; the whole value follows in six bytes


def _version(file: File) -> str:
    found = re.match(rb"\x01\d|\x02\d\d|\x03\d\d\d", file.content)
    titled = re.match(rb"\0\0|\x0c[LG]C DATA FILE", file.content[4:20])
    return found[0][1:].decode() if found and titled else ""


def recognises(file: File) -> bool:
    return bool(_version(file))


def _parsed(content: bytes) -> Any:
    """None if it cannot be parsed. rainbow reads from a path only."""
    from rainbow.agilent.chemstation import parse_ch

    with tempfile.TemporaryDirectory() as folder, suppress(Exception), np.errstate(all="ignore"):
        (path := Path(folder) / "signal.ch").write_bytes(content)
        return parse_ch(str(path))
    return None


def _is_round(span: float, count: int) -> bool:
    """Whether the sampling is at a rate or an interval that an instrument would offer."""
    interval = span / max(count - 1, 1)
    return interval > 0 and any(
        math.isclose(float(f"{x:.3g}"), x, rel_tol=3e-6) for x in (interval, 1 / interval)
    )


def _whole(file: File, span: float, count: int) -> bool:
    content = file.content
    if _version(file) in ("30", "130"):
        if not content.endswith(b"\0\0"):
            return False
        # The last sample again, in place of the end mark, is read only if all before it was.
        longer = _parsed(content[:-2] + b"\x10\x01\0\0\0\0")
        if longer and len(longer.data) == count + 1:
            return bool(longer.data[-1] == longer.data[-2])
        return content.endswith(bytes(6)) and _is_round(span, count)  # padded after the mark
    return (len(content) - _HEADER) % 8 == 0


def _by_rainbow(file: File, span: float) -> tuple[Array, str, str]:
    """The values, and the signal's name and unit."""
    try:
        parsed = _parsed(file.content)
    except ImportError:
        raise InputError(
            f"{file.source}: ChemStation files need rainbow-api; install mcident with its extra "
            "'chemstation', or run: pip install rainbow-api"
        ) from None
    if parsed is None or len(parsed.data) < 2:
        raise file.damaged("its samples cannot be decoded")
    if not _whole(file, span, len(parsed.data)):
        raise file.damaged("its samples end before its time does")
    values = np.asarray(parsed.data, dtype=float)[:, 0]
    return values, parsed.metadata.get("signal") or "signal", parsed.metadata.get("unit", "")


def _from_differences(file: File, span: float) -> tuple[Array, str, str]:
    """Like `_by_rainbow`, which wraps counts from 2³¹ up and takes the end mark for a sample."""
    at, factor_at = _DIFFERENCED[_version(file)]
    content = file.content
    counts = []
    count = slope = change = 0
    while at + 2 <= len(content):
        change = int.from_bytes(content[at : at + 2], signed=True)
        at += 2
        if change == _RESTART:
            count = int.from_bytes(content[at : at + 6], signed=True)
            slope = 0
            at += 6
        else:
            slope += change
            count += slope
        counts.append(count)
    if at != len(content) or len(counts) < 3:
        raise file.damaged("its samples cannot be decoded")
    is_sample = _is_round(span, len(counts)) and not _is_round(span, len(counts) - 1)
    if change == 0 and not is_sample:  # the end mark
        counts.pop()
    (factor,) = struct.unpack_from(">d", content, factor_at)
    if _version(file) == "81":
        unit = content[0x245 : 0x245 + content[0x244]].decode("latin-1")
    else:
        unit = content[0x104D : 0x104D + 2 * content[0x104C]].decode("utf-16-le", "replace")
    with np.errstate(all="ignore"):
        return factor * np.array(counts, float), "signal", unit


def read(file: File) -> Export:
    if (version := _version(file)) not in _READ:
        raise InputError(
            f"{file.source}: ChemStation version {version} is not read; export it as AIA or CSV"
        )
    if len(file.content) < _TIMES_AT + 8:
        raise file.damaged("its header is incomplete")
    in_whole_numbers = version in ("30", "130")
    milliseconds = struct.unpack_from(">ii" if in_whole_numbers else ">ff", file.content, _TIMES_AT)
    first, last = (time / 1000 for time in milliseconds)
    if not -1e9 < first < last < 1e9:
        raise file.damaged("its times are out of order")
    decode = _from_differences if version in _DIFFERENCED else _by_rainbow
    values, name, unit = decode(file, last - first)
    stated = int.from_bytes(file.content[_COUNT_AT:_TIMES_AT])  # not every writer fills it in
    if not in_whole_numbers and stated > len(values) and _is_round(last - first, stated):
        raise file.damaged("its samples end before its time does")
    signal = Signal(name.strip(), unit.strip(), np.linspace(first, last, len(values)), values)
    return Export([signal], [f"ChemStation, version {version}"])
