"""A row for each sample, from the rows of its runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

Row = dict[str, Any]

SHAPE_COLUMNS = ("residual", "arrival_time", "peak_width")


def _mean_of(name: str, runs: Sequence[Row]) -> Row:
    """The plain mean of the runs that identified it, and its three kinds of error.

    `_scatter` is the deviation between runs. `_stderr` is the mean's error, from that scatter or
    from the runs' own noise, whichever is larger. `_shared` comes from stated uncertainties such as
    the bore's; it is the same in every run, so no number of them lowers it.
    """
    known = [run for run in runs if run.get(name) is not None]
    row: Row = dict.fromkeys([name, f"{name}_scatter", f"{name}_stderr", f"{name}_shared"])
    if not known:
        return row
    values, total, shared = (
        np.array([run.get(name + end) or 0.0 for run in known])
        for end in ("", "_stderr", "_shared")
    )
    variance = float(np.mean(np.maximum(total**2 - shared**2, 0.0)))
    if len(known) > 1:
        row[f"{name}_scatter"] = float(values.std(ddof=1))
        variance = max(variance, float(values.var(ddof=1)))
    row[name] = float(values.mean())
    row[f"{name}_stderr"] = float(np.sqrt(variance / len(known)))
    row[f"{name}_shared"] = float(shared.mean())
    return row


def _sample_row(runs: Sequence[Row], estimated: Sequence[str], listed: Sequence[str]) -> Row:
    fitted = [run for run in runs if run["status"] == "ok"]
    row: Row = {"sample": runs[0]["sample"], "runs": len(runs), "fitted": len(fitted)}
    row["warned"] = sum(bool(run["message"]) for run in fitted)
    for column in listed:
        agreed = all(run.get(column) == runs[0].get(column) for run in runs)
        row[column] = runs[0].get(column) if agreed else None
    for name in estimated:
        row |= _mean_of(name, fitted)
    for column in SHAPE_COLUMNS:
        values = [run[column] for run in fitted if run.get(column) is not None]
        row[column] = float(np.mean(values)) if values else None
    return row


def estimated_in(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """The names of the columns that hold estimates."""
    columns = dict.fromkeys(name for row in rows for name in row)
    return [name for name in columns if f"{name}_stderr" in columns]


def sample_rows(runs: Sequence[Row], listed: Sequence[str]) -> list[Row]:
    """`listed` are the sample sheet's own columns, which are kept where the runs agree."""
    groups: dict[str, list[Row]] = {}
    for run in runs:
        if run.get("sample"):
            groups.setdefault(run["sample"], []).append(run)
    return [_sample_row(group, estimated_in(runs), listed) for group in groups.values()]
