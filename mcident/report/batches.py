"""A batch for people: a table of its samples, and a card for each run."""

import re
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from mcident._types import Array
from mcident.experiment.display import shown_value
from mcident.experiment.parameters import unit_of
from mcident.report.text_table import TextTable
from mcident.studies.batch.fitting import Batch
from mcident.studies.batch.samples import estimated_in

PICTURE = (300, 110)  # the width and the height of a run's plot, in its own units


def sample_table(batch: Batch) -> TextTable:
    names = _headline_names(batch)
    rows = []
    for row in batch.samples.rows:
        for name in names:
            unit = _unit(name)
            cells = ["not identifiable" if row["fitted"] else "no fit", "", ""]
            if row[name] is not None:
                errors = (row[f"{name}_{kind}"] for kind in ("scatter", "shared"))
                cells = [shown_value(row[name], unit, row[f"{name}_stderr"])]
                cells += [f"{error / abs(row[name]):.2%}" if error else "-" for error in errors]
            runs = f"{row['fitted']} of {row['runs']}"
            if row["warned"]:
                runs += f", {row['warned']} warned"
            rows.append([row["sample"], name, *cells, runs])
    header = ["sample", "of", "mean", "scatter of runs", "shared error", "runs fitted"]
    return TextTable("Samples; the error of a mean leaves out the shared error", header, rows)


def _headline_names(batch: Batch) -> list[str]:
    """What a batch was for: D and sizes, else the first of its estimates."""
    names = estimated_in(batch.rows)
    sizes = [n for n in names if _unit(n) == "m^2/s" or "hydrodynamic" in n]
    return (sizes or names)[:3]


def _unit(name: str) -> str:
    return "m" if "hydrodynamic" in name else unit_of(name)


@dataclass(frozen=True)
class Card:
    """`data` and `fit` are the points of two SVG lines, and `span` their first and last time."""

    title: str
    failed: bool
    facts: list[str]
    message: str
    data: str = ""
    fit: str = ""
    span: tuple[str, str] = ("", "")

    @property
    def codes(self) -> str:
        """Of the warnings in its message."""
        return ", ".join(dict.fromkeys(re.findall(r"(?:^|; )([a-z-]+): ", self.message)))


def _lines(sketch: Array) -> tuple[str, str, tuple[str, str]]:
    time = sketch[:, 0]
    curves = sketch[:, 1:]
    x = PICTURE[0] * (time - time[0]) / (np.ptp(time) or 1.0)
    heights = PICTURE[1] * (0.97 - 0.94 * (curves - curves.min()) / (np.ptp(curves) or 1.0))
    data, fit = (" ".join(map("{:.1f},{:.1f}".format, x, y)) for y in heights.T)
    return data, fit, (f"{time[0]:.4g} s", f"{time[-1]:.4g} s")


def cards(batch: Batch) -> list[Card]:
    names = _headline_names(batch)
    found = []
    for row, sketch in zip(batch.rows, batch.sketches, strict=True):
        title = PurePath(row["file"]).name
        facts = [f"sample {row['sample']}"] if row.get("sample") else []
        for name in names if row["status"] == "ok" else ():
            value = row.get(name)
            stderr = row.get(f"{name}_stderr")
            shown = "not identifiable" if value is None else shown_value(value, _unit(name), stderr)
            facts.append(f"{name}: {shown}")
        if row.get("residual") is not None:
            peak = f"peak at {row['arrival_time']:.4g} s, {row['peak_width']:.3g} s wide"
            facts += [peak, f"residual {row['residual']:.2%}"]
        lines = _lines(np.array(sketch)) if sketch else ("", "", ("", ""))
        found.append(Card(title, row["status"] != "ok", facts, row["message"], *lines))
    return found
