"""The usable samples of all recordings and receivers, as one vector."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcident._types import Array
from mcident.errors import ComputationError, InputError, Notice
from mcident.estimation.prepare.features import Features, describe, despiked, saturated
from mcident.estimation.prepare.scales import scales_for
from mcident.experiment.experiment import Experiment
from mcident.experiment.noise import NoiseModel
from mcident.experiment.parameters import Scales
from mcident.experiment.recording import Recording
from mcident.io.inputs import Trial

_FIRST_SYMBOLS = 60


@dataclass(frozen=True, eq=False)
class Trace:
    """One receiver in one recording. `rows` index the recording's times, `span` the vector."""

    trial: int
    receiver: int
    rows: Array
    span: slice
    noise: NoiseModel
    features: Features


@dataclass(frozen=True, eq=False)
class Observations:
    names: tuple[str, ...]
    experiments: tuple[Experiment, ...]
    times: tuple[Array, ...]
    traces: tuple[Trace, ...]
    values: Array
    warnings: tuple[Notice, ...]
    own: tuple[frozenset[str], ...]  # the parameters that each recording sets for itself

    @cached_property
    def leaders(self) -> list[Trace]:
        """The clearest trace of each recording."""
        own = ([t for t in self.traces if t.trial == i] for i in range(len(self.names)))
        return [max(traces, key=lambda t: t.features.clarity) for traces in own]

    def scales(self, name: str, trial: int) -> Scales:
        experiment, times = self.experiments[trial], self.times[trial]
        own = (trace for trace in self.traces if trace.trial == trial)
        seen = {experiment.receivers[t.receiver].name: t.features for t in own}
        return scales_for(experiment, name, seen, float(times[-1] - times[0]))

    def flatten(self, readings: Sequence[Array]) -> Array:
        """From one array (times, receivers) for each recording."""
        return np.concatenate([readings[t.trial][t.rows, t.receiver] for t in self.traces])

    def binned(self) -> tuple["Observations", Array]:
        """Averaged down to what the pulses' widths need, and the number of samples in each mean.

        Of a long train only the beginning is kept.
        """
        times, groups = [], []
        for i, whole in enumerate(self.times):
            seen = [t.features.outline for t in self.traces if t.trial == i]
            release, time = self.experiments[i].release, whole
            if release.symbol_interval and len(release.symbols or "") > _FIRST_SYMBOLS:
                time = whole[
                    whole < max(o.onset for o in seen) + _FIRST_SYMBOLS * release.symbol_interval
                ]
            width = min(outline.width for outline in seen)
            step = max(width / 16, (time[-1] - time[0]) / 20_000) if len(time) > 300 else 0.0
            group = (
                np.unique((time - time[0]) // step, return_inverse=True)[1]
                if step
                else np.arange(len(time))
            )
            groups.append(group)
            times.append(np.bincount(group, time) / np.bincount(group))
        traces, values, sizes, start = [], [], [], 0
        for trace in self.traces:
            kept = trace.rows < len(groups[trace.trial])
            if not kept.any():
                continue
            rows, where, size = np.unique(
                groups[trace.trial][trace.rows[kept]], return_inverse=True, return_counts=True
            )
            values.append(np.bincount(where, self.cleaned(trace)[kept]) / size)
            sizes.append(size)
            traces.append(
                replace(trace, rows=rows, span=slice(start, start + len(rows)), noise=NoiseModel())
            )
            start += len(rows)
        thinned = replace(
            self, times=tuple(times), traces=tuple(traces), values=np.concatenate(values)
        )
        return thinned, np.concatenate(sizes)

    def cleaned(self, trace: Trace) -> Array:
        """A trace's values, without their spikes if the loss is robust."""
        return _cleaned(self.values[trace.span], self.experiments[trace.trial])


def _cleaned(values: Array, experiment: Experiment) -> Array:
    return despiked(values) if experiment.fit.loss == "robust" and len(values) > 7 else values


def of_readings(experiment: Experiment, times: Array, readings: Array) -> Observations:
    """From an array (times, receivers), in which nothing is taken for saturated."""
    signals = dict(zip((r.name for r in experiment.receivers), readings.T, strict=True))
    return observe([Trial("1", experiment, Recording(times, signals))], detect_saturation=False)


def observe(trials: Sequence[Trial], detect_saturation: bool = True) -> Observations:
    """Leave out what is missing or saturated, and describe the rest."""
    traces, values, warnings, start = [], [], [], 0
    for i, trial in enumerate(trials):
        experiment, time = trial.experiment, trial.recording.time
        model, release = experiment.noise.law, experiment.release
        warnings += [notice for notice in trial.recording.warnings if notice not in warnings]
        for j, receiver in enumerate(experiment.receivers):
            column, where = trial.recording[receiver.name], f"{trial.label}, '{receiver.name}'"
            rows = np.flatnonzero(np.isfinite(column))
            clips = len(rows) and (detect_saturation or receiver.saturation is not None)
            if clips and (clipped := saturated(column[rows], receiver, model.counts)).any():
                message = (
                    f"{clipped.sum()} saturated samples near {column[rows][clipped][0]:.4g} are "
                    "left out"
                )
                warnings.append(Notice("saturated", f"{where}: {message}"))
                rows = rows[~clipped]
            if len(rows) < 3:
                warnings.append(Notice("no-samples", f"{where}: too few samples; it is left out"))
                continue
            if model.independent_counts and column[rows].min() < 0:
                raise InputError(
                    f'{where}: counts cannot be negative; set noise.model = "gaussian"'
                )
            free = {
                k
                for k in ("gain", "offset", "drift")
                if f"{receiver.name}.{k}" in experiment.fit.free
            }
            found = describe(
                time[rows], _cleaned(column[rows], experiment), receiver, free, release
            )
            # A receiver that sees nothing shows no noise, but its readings are not exact.
            least = 0.3 * abs(receiver.gain) ** bool(model.correlated) * (model.counts and not free)
            if not np.ptp(column[rows]):
                least = max(least, 0.01 * np.nanmax(np.abs(trial.readings)))
            found = replace(found, noise=max(found.noise, float(least)))
            traces.append(Trace(i, j, rows, slice(start, start + len(rows)), model, found))
            values.append(column[rows])
            start += len(rows)
        if not traces or traces[-1].trial != i or time[-1] == time[0]:
            raise InputError(
                f"{trial.label}: too few usable samples; check the columns and the window"
            )
    return Observations(
        tuple(trial.name for trial in trials),
        tuple(trial.experiment for trial in trials),
        tuple(trial.recording.time for trial in trials),
        tuple(traces),
        np.concatenate(values),
        tuple(warnings),
        tuple(trial.own for trial in trials),
    )


def require_variation(data: Observations) -> None:
    for leader in data.leaders:
        if not np.ptp(data.values[leader.span]):
            raise ComputationError(
                "no fit was found, as the readings never change; check the column"
            )
