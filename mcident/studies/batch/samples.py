"""A row for each sample, from the rows of its runs."""

import math
from collections.abc import Sequence
from pathlib import PurePath

import numpy as np

from mcident._types import Array
from mcident.studies.batch.columns import estimated_in, is_direction
from mcident.studies.batch.outcome import SHAPE_COLUMNS, Row, random_error

COUNT_COLUMNS = ("runs", "fitted", "warned", "used", "alarmed")


def _unwrapped(angles: Array) -> Array:
    """Return the angles, each moved by whole turns to within half a turn of their circular mean."""
    centre = np.angle(np.exp(1j * angles).sum())
    return np.asarray(centre + np.angle(np.exp(1j * (angles - centre))))


def _mean_of(name: str, runs: Sequence[Row]) -> Row:
    """Return the plain mean of an estimate over these runs, and its errors.

    `_scatter` is the standard deviation between the runs. `_stderr` is the mean's error, from that
    scatter or from the runs' own noise, whichever is larger. `_shared` comes from stated
    uncertainties such as the bore's. It is the same in every run, so more runs do not lower it.
    """
    row: Row = dict.fromkeys([name, f"{name}_scatter", f"{name}_stderr", f"{name}_shared"])
    if not runs:
        return row
    values = np.array([run[name] for run in runs])
    if is_direction(name):
        values = _unwrapped(values)
    variance = float(np.mean([random_error(run, name) ** 2 for run in runs]))
    if len(runs) > 1:
        row[f"{name}_scatter"] = float(values.std(ddof=1))
        variance = max(variance, float(values.var(ddof=1)))
    mean = float(values.mean())
    row[name] = math.remainder(mean, math.tau) if is_direction(name) else mean
    row[f"{name}_stderr"] = math.sqrt(variance / len(runs))
    row[f"{name}_shared"] = float(np.mean([run.get(f"{name}_shared") or 0.0 for run in runs]))
    return row


def _sample_row(runs: Sequence[Row], estimated: Sequence[str], listed: Sequence[str]) -> Row:
    fitted = [run for run in runs if run["status"] == "ok"]
    used = [run for run in fitted if not run["left_out"]]
    row: Row = {"sample": runs[0]["sample"], "runs": len(runs), "fitted": len(fitted)}
    row["warned"] = sum(bool(run["message"]) for run in fitted)
    for column in listed:
        cells = {run.get(column) for run in used or runs}
        row[column] = cells.pop() if len(cells) == 1 else None
    knowing = {name: [run for run in used if run.get(name) is not None] for name in estimated}
    for name in estimated:
        row |= _mean_of(name, knowing[name])
    for column in SHAPE_COLUMNS:
        values = [run[column] for run in used if run.get(column) is not None]
        row[column] = float(np.mean(values)) if values else None

    row["used"] = len(used)
    row["alarmed"] = sum(bool(run["alarm_codes"]) for run in fitted)
    left_out = (run for run in runs if run["left_out"])
    row["left_out"] = "; ".join(f"{PurePath(r['file']).name} ({r['left_out']})" for r in left_out)
    for name in estimated:
        errors = (row[f"{name}_stderr"], row[f"{name}_shared"])
        row[f"{name}_total"] = math.hypot(*errors) if knowing[name] else None
        row[f"{name}_runs"] = len(knowing[name])
    return row


def sample_rows(runs: Sequence[Row], listed: Sequence[str]) -> list[Row]:
    """Return a row for each sample. The sheet's columns, `listed`, are kept where runs agree."""
    samples: dict[str, list[Row]] = {}
    for run in runs:
        if run.get("sample"):
            samples.setdefault(run["sample"], []).append(run)
    estimated = [name for name in estimated_in(runs) if name not in listed]
    return [_sample_row(sample, estimated, listed) for sample in samples.values()]
