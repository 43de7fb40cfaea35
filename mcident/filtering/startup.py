"""The start of a filter, when the estimate is too far off for any linearisation to hold.

Until the first pulse has passed, a bounded summary of the samples is kept. Whenever much has been
learnt, the most probable constant parameters are found for it, and the filter is run over it
again, linearised there. That makes it an iterated filter at first, and an ordinary one afterwards.
"""

from dataclasses import dataclass, field

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.errors import InputError
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.optimiser import descend
from mcident.estimation.prepare.features import white_noise
from mcident.estimation.prepare.observations import of_readings
from mcident.estimation.prepare.variables import Variable, coordinates_of, variables_for
from mcident.estimation.search.alignment import Aligner
from mcident.estimation.search.basins import simplified
from mcident.filtering.noise import Scatter
from mcident.filtering.unknowns import Unknowns

_MAX_KEPT = 1024
_MAX_ANCHORS = 16


@dataclass
class Startup:
    """A row holds a number of samples, their summed time, and each receiver's count and sum."""

    deviations: list[float]  # of the parameters at the last anchor
    rows: list[list[float]] = field(default_factory=list)
    stride: int = 1
    anchors: int = 0
    since: int = 0
    surprise: float = 0.0

    def add(self, time: float, readings: Array, surprise: float) -> None:
        row = np.array([1.0, time, *np.isfinite(readings), *np.nan_to_num(readings)])
        if self.rows and self.rows[-1][0] < self.stride:
            row += self.rows.pop()
        self.rows.append(row.tolist())
        if len(self.rows) >= _MAX_KEPT:
            self.rows = np.reshape(self.rows, (-1, 2, len(row))).sum(axis=1).tolist()
            self.stride = 2 * self.stride
        self.since += 1
        self.surprise = 0.8 * self.surprise + 0.2 * surprise

    def samples(self) -> tuple[Array, Array, Array]:
        """Times, mean readings, and the number of samples in each mean."""
        rows = np.array(self.rows)
        counts, sums = np.split(rows[:, 2:], 2, axis=1)
        return (
            rows[:, 1] / rows[:, 0],
            sums / np.where(counts > 0, counts, np.nan),
            np.maximum(counts, 1),
        )

    def due(self, deviations: Array) -> bool:
        waited = self.since >= self.stride * max(3, len(self.rows) / 60) * 1.15**self.anchors
        changed = self.surprise > 6 or bool(np.any(deviations < np.array(self.deviations) / 2.5))
        return (
            waited
            and changed
            and len(self.rows) > len(deviations) + 6
            and self.anchors < _MAX_ANCHORS
        )


def most_probable(
    startup: Startup,
    unknowns: Unknowns,
    model: Model,
    prior: Array,
    current: Array,
    scatter: Scatter,
) -> Array:
    """The constant parameters that best explain the kept samples; `prior` holds deviations."""
    times, readings, _ = startup.samples()
    experiment = simplified(unknowns.experiment).with_tables(uncertainty={})
    try:
        data = of_readings(experiment, times, readings)
        variables = variables_for(data)
    except InputError:  # too few samples so far
        return current
    objective = Objective(data, variables, model)

    def point(theta: Array) -> Array:
        return np.array(list(map(Variable.coordinate, variables, unknowns.values(theta))))

    start = point(unknowns.start)
    for k, variable in enumerate(variables):
        if not unknowns.vague[k]:
            deviation = (
                prior[k] * unknowns.slopes(unknowns.start)[k] / variable.transform.slope(start[k])
            )
            objective.add_prior(np.arange(len(start)) == k, start[k], deviation)
            objective.low[k] = max(objective.low[k], start[k] - 6 * deviation)
            objective.high[k] = min(objective.high[k], start[k] + 6 * deviation)
    starts = [point(current), start]
    if max(trace.features.clarity for trace in data.traces) > 4:
        starts.append(Aligner(objective)(start)[0])
    starts = [np.clip(x, objective.low, objective.high) for x in starts]
    if "v0" in unknowns.names:  # no pulse yet may mean that it is late
        starts += [
            np.clip(start - late * unknowns.unit("v0"), objective.low, None) for late in (0.2, 0.5)
        ]
    ranked = sorted(starts, key=objective.cost)[:2]
    best = min((descend(objective, x, 12, 0.5) for x in ranked), key=lambda found: found[1])[0]
    objective.reweigh(best)
    best = descend(objective, best, 12, 0.05)[0]
    misses = data.values - objective.predict(best)
    for trace in data.traces:  # the filter's own early misses overstate the noise
        scatter.power[trace.receiver] = white_noise(misses[trace.span]) ** 2 * startup.stride
    return coordinates_of(unknowns.variables, objective.experiments(best)[0])
