"""Agilent ChemStation and OpenLab `.ch` files, read by rainbow.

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

from mcident.errors import InputError
from mcident.io.exports import File
from mcident.io.signals import Export, Signal

_READ = ("30", "130", "179", "181")
_HEADER = 0x1800


def _version(file: File) -> str:
    found = re.match(rb"\x01\d|\x02\d\d|\x03\d\d\d", file.content)
    return found[0][1:].decode() if found and file.content[4:6] == b"\0\0" else ""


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
    stated = int.from_bytes(content[0x116:0x11A])  # not every writer fills it in
    cut = stated > count and _is_round(span, stated)
    return not cut and (_version(file) == "181" or (len(content) - _HEADER) % 8 == 0)


def read(file: File) -> Export:
    if (version := _version(file)) not in _READ:
        raise InputError(
            f"{file.source}: ChemStation version {version} is not read; export it as AIA or CSV"
        )
    try:
        parsed = _parsed(file.content)
    except ImportError:
        raise InputError(
            f"{file.source}: ChemStation files need rainbow-api; install mcident with its extra "
            "'chemstation', or run: pip install rainbow-api"
        ) from None
    if parsed is None or len(parsed.data) < 2:
        raise file.damaged("its samples cannot be decoded")
    values = np.asarray(parsed.data, dtype=float)[:, 0]
    first, last = (
        ms / 1000
        for ms in struct.unpack_from(
            ">ii" if version in ("30", "130") else ">ff", file.content, 0x11A
        )
    )
    if not (first < last < 1e9 and _whole(file, last - first, len(values))):
        raise file.damaged("its samples end before its time does")
    name = parsed.metadata.get("signal") or "signal"
    unit = parsed.metadata.get("unit", "")
    signal = Signal(name.strip(), unit.strip(), np.linspace(first, last, len(values)), values)
    return Export([signal], [f"ChemStation, version {version}"])
