"""Thermo Chromeleon ASCII: a long header, then the time, the step and the value."""

from mcident.io.cells.words import unit_in_name
from mcident.io.exports import File, header_fields
from mcident.io.recording.signals import Export, Signal


def _table(file: File) -> int | None:
    marks = (
        i for i, line in enumerate(file.head) if line.strip() in ("Chromatogram Data:", "Raw Data:")
    )
    return next(marks, None)


def recognises(file: File) -> bool:
    sections = (
        "Injection Information:",
        "Chromatogram Data Information:",
        "Raw Data Information:",
        "Sample Information:",
    )
    return any(line.strip() in sections for line in file.head) and (
        _table(file) is not None
        or any(line.startswith(("Data Vault\t", "Datasource\t")) for line in file.head)
    )


def read(file: File) -> Export:
    top = _table(file)
    if top is None or top + 2 >= len(file.lines):
        raise file.damaged("it has no data")
    header = header_fields(file.lines[:top])
    names = [name.strip() for name in file.lines[top + 1].rstrip().split("\t")]
    cells = file.columns(top + 2, len(file.lines), "\t", len(names))
    if stated := header.get("data points"):
        file.require_count(stated[0], len(cells[0]), "it")
    kept = [i for i, name in enumerate(names) if not name.startswith("Step")]
    time, *values = file.numbers({f"{names[i]}": cells[i] for i in kept or [0]}, top + 2)
    time = time * file.axis_seconds(unit_in_name(names[0]), "min")
    signals = [
        Signal(names[i], unit_in_name(names[i]), time, y, i + 1)
        for i, y in zip(kept[1:], values, strict=False)
    ]
    return Export(
        signals,
        ["Chromeleon ASCII export" + "".join(f" of {c}" for c in header.get("channel", [])[:1])],
    )
