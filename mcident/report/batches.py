"""A batch for people: tables of its samples and its alarms, and a card for each run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.errors import ALARM, Notice
from mcident.experiment.display import shown_interval, shown_value
from mcident.report.text_table import TextTable
from mcident.studies.batch.columns import column_unit, headline_names
from mcident.studies.batch.result import Batch
from mcident.studies.batch.trend import Trend

PICTURE = (300, 110)  # the width and the height of a run's plot, in its own units
_MARGIN = 0.03  # the share of that height that stays free above and below the curves


def count_line(batch: Batch) -> str:
    """Return how many runs were fitted and how many failed, and how many have alarms or notes."""
    fitted = [row for row in batch.rows if row["status"] == "ok"]
    alarmed = sum(bool(row["alarm_codes"]) for row in fitted)
    noted = sum(bool(row["note_codes"]) and not row["alarm_codes"] for row in fitted)
    line = f"{len(fitted)} fitted, {len(batch.rows) - len(fitted)} failed"
    return f"{line}; {alarmed} with an alarm, {noted} with notes only" if alarmed or noted else line


def sheet_lines(batch: Batch) -> list[str]:
    """Return sentences that say which columns of the sheet were settings, and which were copied."""
    if not (batch.settings or batch.copied):
        return []
    settings = ", ".join(f"'{heading}' sets {key}" for heading, key in batch.settings.items())
    copied = ", ".join(f"'{heading}'" for heading in batch.copied)
    return [
        f"Settings in the sheet: {settings or 'none'}",
        f"Columns that set nothing: {copied or 'none'}",
    ]


def advice_lines(batch: Batch) -> list[str]:
    """Return what to do about samples that have no mean, because all their runs have alarms."""
    lost = [row["sample"] for row in batch.samples.rows if row["alarmed"] and not row["used"]]
    if not lost:
        return []
    return [
        f"{len(lost)} sample(s) have no mean because of alarms, such as {lost[0]}. If you have "
        "judged an alarm to be harmless, repeat the batch with --keep-alarm CODE."
    ]


def _mean_cells(sample: Mapping[str, Any], name: str) -> list[str]:
    """Return a sample's mean with its total error, the two parts of that error, and the scatter."""
    mean = sample[name]
    if mean is None:
        why = "not identifiable" if sample["used"] else "all left out"
        return [why if sample["fitted"] else "no fit", "", "", ""]
    errors = (sample[f"{name}_{kind}"] for kind in ("stderr", "shared", "scatter"))
    shares = [f"{error / abs(mean):.2%}" if error and mean else "-" for error in errors]
    return [shown_value(mean, column_unit(name), sample[f"{name}_total"]), *shares]


def sample_table(batch: Batch) -> TextTable:
    names = [name for name in headline_names(batch.rows) if name in batch.samples.columns]
    rows = [
        [row["sample"], name, *_mean_cells(row, name), f"{row[f'{name}_runs']} of {row['runs']}"]
        for row in batch.samples.rows
        for name in names
    ]
    header = ["sample", "of", "mean ± total error", "random", "shared", "scatter", "runs used"]
    caption = (
        "Quote the total error. Compare samples by the random error, since the shared error, such "
        "as the bore's, is the same for all. The scatter is the standard deviation between runs."
    )
    return TextTable("Samples", header, rows, caption)


def trouble_table(batch: Batch) -> TextTable:
    """Return the runs that have failed, have an alarm, or are left out of their sample's mean."""
    rows = [
        [
            PurePath(row["file"]).name,
            row.get("sample") or "-",
            row["left_out"] or f"kept in spite of {row['alarm_codes']}",
        ]
        for row in batch.rows
        if row["left_out"] or row["alarm_codes"]
    ]
    title = "Runs that are left out of the means" if batch.samples.rows else "Runs to check"
    return TextTable(title, ["run", "sample", "why"], rows)


def line_table(trend: Trend) -> TextTable:
    rows = [
        [name.replace("_", " "), value.summary(), shown_interval(*value.interval, value.unit)]
        for name, value in trend.line.items()
    ]
    title = f"Weighted line of {trend.result} against {trend.against}, from {trend.used.sum()} runs"
    return TextTable(title, ["", "value", "95% interval"], rows)


@dataclass(frozen=True)
class Card:
    """One run in the report.

    `failure` says why the run has no result. `data` and `fit` are the points of two SVG lines, and
    `span` holds their first and last time.
    """

    number: int
    title: str
    facts: list[str]
    failure: str
    alarms: list[Notice]
    notes: list[Notice]
    data: str
    fit: str
    span: tuple[str, str]


def _lines(sketch: Array) -> tuple[str, str, tuple[str, str]]:
    if not len(sketch):
        return "", "", ("", "")
    time = sketch[:, 0]
    curves = sketch[:, 1:]
    x = PICTURE[0] * (time - time[0]) / (np.ptp(time) or 1.0)
    low, high = np.nanmin(curves), np.nanmax(curves)
    heights = PICTURE[1] * (_MARGIN + (1 - 2 * _MARGIN) * (high - curves) / (high - low or 1.0))
    data, fit = (
        " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x, y, strict=True) if math.isfinite(b))
        for y in heights.T
    )
    return data, fit, (f"{time[0]:.4g} s", f"{time[-1]:.4g} s")


def _facts(row: Mapping[str, Any], names: list[str]) -> list[str]:
    facts = [f"sample {row['sample']}"] if row.get("sample") else []
    if row["status"] != "ok":
        return facts
    for name in names:
        if row[name] is None:
            facts.append(f"{name}: not identifiable")
        else:
            shown = shown_value(row[name], column_unit(name), row[f"{name}_stderr"])
            facts.append(f"{name}: {shown}")
    if row.get("residual") is not None:
        facts.append(f"peak at {row['arrival_time']:.4g} s, {row['peak_width']:.3g} s wide")
        facts.append(f"residual {row['residual']:.2%}")
    if row.get("sample") and row["left_out"]:
        facts.append(f"left out of the mean: {row['left_out']}")
    return facts


def cards(batch: Batch) -> list[Card]:
    names = headline_names(batch.rows)
    runs = zip(batch.rows, batch.sketches, batch.run_warnings, strict=True)
    return [
        Card(
            number,
            PurePath(row["file"]).name,
            _facts(row, names),
            "" if row["status"] == "ok" else row["message"],
            [warning for warning in warnings if warning.level == ALARM],
            [warning for warning in warnings if warning.level != ALARM],
            *_lines(np.array(sketch, dtype=float)),
        )
        for number, (row, sketch, warnings) in enumerate(runs, 1)
    ]


def page_content(batch: Batch, trend: Trend | None) -> dict[str, Any]:
    """Return what the template `batch.html` shows, apart from the overview's picture."""
    tables = [line_table(trend)] if trend and trend.line else []
    tables += [sample_table(batch), trouble_table(batch)] if batch.samples.rows else []
    return {
        "title": f"mcident batch of {len(batch.rows)} runs",
        "counts": count_line(batch),
        "sheet_alarms": [warning for warning in batch.warnings if warning.level == ALARM],
        "sheet_notes": [warning for warning in batch.warnings if warning.level != ALARM],
        "sheet_lines": sheet_lines(batch),
        "advice": advice_lines(batch),
        "tables": [table for table in tables if table.rows],
        "cards": cards(batch),
        "picture": PICTURE,
    }
