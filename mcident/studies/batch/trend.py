"""One result of a batch against another of its columns, and a straight line through it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize, special

from mcident._types import Array
from mcident.errors import InputError
from mcident.estimation.result import Estimate
from mcident.experiment.table import choice
from mcident.io.quantities.units import measured
from mcident.io.tabular import Tabular
from mcident.studies.batch.columns import column_unit, estimated_in
from mcident.studies.batch.outcome import SHAPE_COLUMNS, random_error
from mcident.studies.batch.screening import OTHER_CONDITIONS

_FEWEST_FOR_A_LINE = 3  # two runs would leave nothing by which to judge their scatter


@dataclass(frozen=True, eq=False, repr=False)
class Trend(Tabular):
    """One result of a batch against another column, as `Batch.trend` returns it.

    `mcident.plot` draws it.

    Attributes
    ----------
    result, against : str
        The names of the two columns.
    x : list
        For each run that has both, a number in `x_unit`, or a text if the column holds words.
    x_unit : str
        The unit of the column's heading or cells, or SI for a column of results.
    y, error : array
        Each run's result in SI units, and its standard error without the shared error.
    used : array of bool
        False for a run that is left out of the line, as it has an alarm or is excluded.
    files : list of str
        The name of each run.
    line : dict of str to Estimate
        The `intercept`, the `slope` and the `relative_slope`, which is their ratio: kD in
        D = D0 (1 + kD c). Their errors include the shared error. Empty without a line.
    """

    result: str
    against: str
    x: Sequence[Any]
    x_unit: str
    y: Array
    error: Array
    used: Array
    files: Sequence[str]
    line: Mapping[str, Estimate] = field(default_factory=dict)

    def _records(self) -> list[dict[str, Any]]:
        names = ("file", self.against, self.result, "error", "used")
        rows = zip(self.files, self.x, self.y, self.error, self.used, strict=True)
        return [dict(zip(names, row, strict=True)) for row in rows]

    def __repr__(self) -> str:
        line = "".join(f", {name} = {value.summary()}" for name, value in self.line.items())
        return f"<Trend: {self.result} against {self.against} in {len(self.x)} runs{line}>"


def _weighted(design: Array, y: Array, variances: Array) -> tuple[Array, float]:
    """Return the matrix that maps y to the weighted least-squares coefficients, and chi-square."""
    weights = variances**-0.5
    solver = np.linalg.pinv(design * weights[:, None]) * weights
    return solver, float(np.sum((y - design @ solver @ y) ** 2 / variances))


def weighted_line(x: Array, y: Array, error: Array, shared: Array) -> tuple[Array, Array]:
    """Return the intercept and slope of a line, and their covariance.

    Runs mostly scatter by more than their noise. So one extra variance is added to every run's
    own, of the size that makes chi-square equal its degrees of freedom (Paule and Mandel, J. Res.
    NBS 87, 377, 1982). The `shared` errors move all points together: they add to the covariance,
    and do not change the weights.
    """
    span = np.ptp(x)
    design = np.column_stack([np.ones(len(x)), (x - x.mean()) / span])
    scale = np.abs(y).max() or 1.0
    own = np.maximum(error / scale, np.finfo(float).eps ** 0.5) ** 2

    def excess(extra_scatter: float) -> float:
        return _weighted(design, y / scale, own + extra_scatter**2)[1] - (len(x) - 2)

    # The scaled values are within ±1, so a scatter of 2 is more than any line leaves.
    extra = optimize.brentq(excess, 0.0, 2.0) if excess(0.0) > 0 else 0.0
    variances = (own + extra**2) * scale**2
    uncentre = np.array([[1, -x.mean() / span], [0, 1 / span]])
    solver = uncentre @ _weighted(design, y, variances)[0]
    shift = solver @ shared
    return solver @ y, (solver * variances) @ solver.T + np.outer(shift, shift)


def _line_estimates(
    coefficients: Array, covariance: Array, runs: int, unit: str, x_unit: str
) -> dict[str, Estimate]:
    reach = float(special.stdtrit(runs - 2, 0.975))

    def estimate(value: float, gradient: Sequence[float], unit: str) -> Estimate:
        error = float(np.sqrt(max(gradient @ covariance @ np.array(gradient), 0.0)))
        interval = (value - reach * error, value + reach * error)
        return Estimate(value, error, interval, unit.strip(), True, "From the line.", value)

    intercept, slope = coefficients.tolist()
    per = f"per {x_unit}" if x_unit else ""
    found = {
        "intercept": estimate(intercept, [1, 0], unit),
        "slope": estimate(slope, [0, 1], f"{unit.replace('^2', '²')} {per}"),
    }
    if abs(intercept) > reach * np.sqrt(covariance[0, 0]):  # else the ratio has no bounds
        ratio = slope / intercept
        found["relative_slope"] = estimate(ratio, [-ratio / intercept, 1 / intercept], per)
    return found


def _in_one_unit(cells: list[Any], heading: str) -> tuple[list[Any], str]:
    """Return a sheet's cells as numbers with their unit, or as texts if some are no quantities."""
    bracket = re.search(r"[(\[](.+)[)\]]\s*$", heading)
    own = (re.fullmatch(r"[-+\d(][-+\d.eE ±()]*(\D.*)", c) for c in cells if isinstance(c, str))
    unit = bracket[1] if bracket else next((found[1] for found in own if found), "")
    try:
        return [float(measured(c, unit) if isinstance(c, str) else c) for c in cells], unit
    except InputError:
        return [cell if isinstance(cell, str) else f"{cell:g}" for cell in cells], ""


def _column_named(name: str, columns: Sequence[str], argument: str) -> str:
    """Return the column with this name, which may leave out the capitals and the unit."""
    short = [c for c in columns if re.split(r"\s*[(\[]", c)[0].casefold() == name.casefold()]
    if name not in columns and len(short) == 1:
        return short[0]
    choice(argument, name, columns)
    return name


def trend_of(rows: Sequence[Mapping[str, Any]], result: str, against: str, line: bool) -> Trend:
    """Return the trend of these rows of runs; see `Batch.trend`."""
    columns = list(dict.fromkeys(name for row in rows for name in row))
    results = [*estimated_in(rows), *(name for name in SHAPE_COLUMNS if name in columns)]
    result = _column_named(result, results, "result")
    against = _column_named(against, columns, "against")
    rows = [row for row in rows if row.get(result) is not None and row.get(against) is not None]
    if not rows:
        raise InputError(f"no run has both '{result}' and '{against}'; choose other columns")
    x = [row[against] for row in rows]
    x_unit = column_unit(against) if against in results else ""
    if against not in (*results, "file", "sample"):
        x, x_unit = _in_one_unit(x, against)
    y = np.array([row[result] for row in rows], dtype=float)
    error = np.array([random_error(row, result) for row in rows])
    # A run at another temperature is sound, and the trend may well be over temperature.
    used = np.array([row["left_out"] in ("", OTHER_CONDITIONS) for row in rows])
    estimates = {}
    if line:
        if isinstance(x[0], str):
            raise InputError(f"a line needs numbers, but '{against}' holds words; choose another")
        places = np.array(x)[used]
        if len(places) < _FEWEST_FOR_A_LINE or not np.ptp(places):
            raise InputError(
                f"a line needs {_FEWEST_FOR_A_LINE} runs that are not left out, at two or more "
                f"values of '{against}'; add runs, or plot without the line"
            )
        shared = np.array([row.get(f"{result}_shared") or 0.0 for row in rows])
        fitted = weighted_line(places, y[used], error[used], shared[used])
        estimates = _line_estimates(*fitted, len(places), column_unit(result), x_unit)
    files = [row["file"] for row in rows]
    return Trend(result, against, x, x_unit, y, error, used, files, estimates)
