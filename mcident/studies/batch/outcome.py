"""The work on one run, and what is kept of it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mcident._types import Array
from mcident.errors import ComputationError, InputError, Notice
from mcident.estimation.fitting import fit
from mcident.estimation.problem import outline
from mcident.estimation.result import Estimate, FitResult
from mcident.experiment.experiment import Experiment
from mcident.experiment.recording import Recording
from mcident.io.files import FileInMemory
from mcident.studies.residence.tracer import MOMENTS, tracer_test

Row = dict[str, Any]
Data = FileInMemory | Recording

SHAPE_COLUMNS = ("residual", "arrival_time", "peak_width")
_SKETCH_SAMPLES = 240


class Outcome(NamedTuple):
    """One run's row of the table, a few (time, reading, fit) for its picture, and its warnings."""

    row: Row
    sketch: list[list[float]]
    warnings: tuple[Notice, ...] = ()


def failed(message: str) -> Outcome:
    return Outcome({"status": "failed", "message": " ".join(message.split())}, [])


def message_of(warnings: tuple[Notice, ...]) -> str:
    """Return the warnings of a run as its cell in the column `message`."""
    return "; ".join(f"{warning.code}: {warning.message}" for warning in warnings)


def random_error(row: Mapping[str, Any], name: str) -> float:
    """Return the standard error of a run's estimate, without the part that all runs share."""
    total = row.get(f"{name}_stderr") or 0.0
    shared = row.get(f"{name}_shared") or 0.0
    return float(np.sqrt(max(total**2 - shared**2, 0.0)))


def _estimate_cells(estimates: Mapping[str, Estimate]) -> Row:
    cells: Row = {}
    shared: Row = {}
    for name, estimate in estimates.items():
        cells |= {name: estimate.value, f"{name}_stderr": estimate.stderr}
        if estimate.stderr and "data" in estimate.shares:
            shared[f"{name}_shared"] = estimate.stderr * max(1 - estimate.shares["data"], 0) ** 0.5
    return cells | shared


def _shape_cells(result: FitResult) -> Row:
    """Return the residual, and the middle and width at half height of the first curve's peak."""
    curve = result.curves[0]
    fitted = result.fitted()
    above = np.abs(curve.model - fitted.baseline(curve.time)[:, 0])
    peak = outline(curve.time, above, step=not fitted.ends)
    arrival = peak.onset + peak.width / 2 if fitted.ends else peak.onset
    residual = max(source.residual for source in result.recordings)
    return dict(zip(SHAPE_COLUMNS, (residual, arrival, peak.width), strict=True))


def _succeeded(cells: Row, curves: list[Array], warnings: tuple[Notice, ...]) -> Outcome:
    points = np.column_stack(curves)
    sketch = points[:: len(points) // _SKETCH_SAMPLES + 1].tolist()
    return Outcome({"status": "ok", "message": message_of(warnings), **cells}, sketch, warnings)


def _by_fit(experiment: Experiment, data: Data) -> Outcome:
    result = fit(experiment, data)
    cells = _estimate_cells({**result.parameters, **result.derived}) | _shape_cells(result)
    curve = result.curves[0]
    return _succeeded(cells, [curve.time, curve.data, curve.model], result.warnings)


def _by_tracer_test(experiment: Experiment, data: Data) -> Outcome:
    """Return the data's own moments. The picture shows E(t), with the vessel that fits it best."""
    test = tracer_test(experiment, data)
    vessels = sorted(test.curves, key=lambda vessel: test.residuals[vessel])
    curves = [test.time, test.E, test.curves[vessels[0]] if vessels else test.E * np.nan]
    measured = {name: found for name, found in test.reactor.items() if name != "space_time"}
    return _succeeded(
        _estimate_cells({**test.estimates[MOMENTS], **measured}), curves, test.warnings
    )


METHODS: dict[str, Callable[[Experiment, Data], Outcome]] = {
    "fit": _by_fit,
    "tracer-test": _by_tracer_test,
}


def outcome_of(method: str, experiment: Experiment, data: Data) -> Outcome:
    """Evaluate one run by one of `METHODS`. Any error becomes a failed outcome."""
    try:
        return METHODS[method](experiment, data)
    except (InputError, ComputationError) as error:
        return failed(str(error))
    except Exception as error:  # one file must not end a night's work
        return failed(f"unexpected {type(error).__name__}: {error}")
