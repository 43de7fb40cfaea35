"""The usable samples of all recordings and receivers, as one vector."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from mcident._types import Array
from mcident.errors import ComputationError, InputError, Notice
from mcident.estimation.prepare.blemishes import find_clipped, find_spikes, find_step
from mcident.estimation.prepare.features import Features, describe, white_noise
from mcident.estimation.prepare.scales import scales_for
from mcident.experiment.experiment import Experiment
from mcident.experiment.noise import NoiseModel
from mcident.experiment.parameters import Scales
from mcident.experiment.recording import Recording
from mcident.io.inputs import Trial

_FIRST_SYMBOLS = 60  # are enough for a search, and a slightly wrong interval has not slipped yet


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
    """`cleaned` are the `values` without their blemishes, for a search.

    `clipped` is as in `find_clipped`, and `suspect` marks what looks like a spike before any fit.
    """

    names: tuple[str, ...]
    experiments: tuple[Experiment, ...]
    own: tuple[frozenset[str], ...]  # the parameters that each recording sets for itself
    times: tuple[Array, ...]
    traces: tuple[Trace, ...]
    values: Array
    cleaned: Array
    clipped: Array
    suspect: Array
    warnings: tuple[Notice, ...]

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

    def time_of(self, trace: Trace) -> Array:
        return np.asarray(self.times[trace.trial][trace.rows])

    def flatten(self, readings: Sequence[Array]) -> Array:
        """From one array (times, receivers) for each recording."""
        return np.concatenate([readings[t.trial][t.rows, t.receiver] for t in self.traces])

    def without(self, dropped: Array) -> "Observations":
        if not dropped.any():
            return self
        edges, kept = np.append(0, np.cumsum(~dropped)), ~dropped
        traces = tuple(
            replace(
                t, rows=t.rows[kept[t.span]], span=slice(edges[t.span.start], edges[t.span.stop])
            )
            for t in self.traces
        )
        vectors = {k: getattr(self, k)[kept] for k in ("values", "cleaned", "clipped", "suspect")}
        return replace(self, traces=traces, **vectors)

    def _bins(self, trial: int) -> Array:
        """The number of the bin for each time that is kept."""
        seen = [t.features.outline for t in self.traces if t.trial == trial]
        release, time = self.experiments[trial].release, self.times[trial]
        if release.symbol_interval and len(release.symbols or "") > _FIRST_SYMBOLS:
            time = time[
                time < max(o.onset for o in seen) + _FIRST_SYMBOLS * release.symbol_interval
            ]
        if len(time) <= 300:
            return np.arange(len(time))
        step = max(min(outline.width for outline in seen) / 16, (time[-1] - time[0]) / 20_000)
        return np.unique((time - time[0]) // step, return_inverse=True)[1]

    def binned(self) -> tuple["Observations", Array]:
        """Cleaned, and averaged down to what the pulses' widths need; and the size of each bin.

        Of a long train only the beginning is kept.
        """
        bins = [self._bins(trial) for trial in range(len(self.names))]
        pairs = zip(bins, self.times, strict=True)
        times = tuple(np.bincount(b, time[: len(b)]) / np.bincount(b) for b, time in pairs)
        traces, means, sizes, start = [], [], [], 0
        for trace in self.traces:
            saturated = self.clipped[trace.span] == trace.features.sign
            kept = (trace.rows < len(bins[trace.trial])) & ~saturated
            if not kept.any():
                continue
            own = bins[trace.trial][trace.rows[kept]]
            rows, where, size = np.unique(own, return_inverse=True, return_counts=True)
            means.append(np.bincount(where, self.cleaned[trace.span][kept]) / size)
            sizes.append(size)
            span, start = slice(start, start + len(rows)), start + len(rows)
            traces.append(replace(trace, rows=rows, span=span, noise=NoiseModel()))
        values, none = np.concatenate(means), np.zeros(start, bool)
        vectors = {"values": values, "cleaned": values, "clipped": none, "suspect": none}
        return replace(self, times=times, traces=tuple(traces), **vectors), np.concatenate(sizes)  # type: ignore[arg-type]


def of_readings(experiment: Experiment, times: Array, readings: Array) -> Observations:
    """From an array (times, receivers), which is taken to have no blemishes."""
    signals = dict(zip((r.name for r in experiment.receivers), readings.T, strict=True))
    return observe([Trial("1", experiment, Recording(times, signals))], screen=False)


def _clipping(values: Array, clipped: Array, where: str, counts: bool) -> Iterator[Notice]:
    middle = np.median(values[: max(len(values) // 25, 1)])
    for side in np.unique(clipped[clipped != 0]):
        level, count = values[clipped == side][0], np.sum(clipped == side)
        fate = "left out" if counts else f"taken to be at {'least' if side > 0 else 'most'} that"
        far = abs(level - middle) > np.ptp(values) / 2
        message = f"{where}: {count} samples are cut off near {level:.4g}, and are {fate}"
        yield Notice("saturated" if far else "floor", message)


def _screened(
    times: Array, values: Array, experiment: Experiment, gain: float
) -> tuple[Array, Array]:
    """The samples that look like spikes, and the values without them or a step in the baseline."""
    noise, law = white_noise(values), experiment.noise.law
    suspect = np.zeros(len(values), bool)
    if experiment.fit.spikes == "remove" or experiment.fit.loss == "robust":
        above = np.abs(values - np.median(values)) + abs(gain)
        own = law.variance(np.maximum(values, 1), above, gain, experiment.noise.sigma or 0.0)
        suspect = find_spikes(values, np.maximum(np.sqrt(own), noise))
    cleaned = np.interp(times, times[~suspect], values[~suspect]) if suspect.any() else values
    # If little else is left, they were the signal.
    if np.ptp(ndimage.uniform_filter1d(cleaned, 5)) < max(4 * noise, 1e-3 * np.ptp(values)):
        suspect, cleaned = suspect & False, values
    cleaned = np.where(suspect, cleaned, values)
    single = not (experiment.release.rate or experiment.artefacts or law.counts)
    if single and (step := find_step(cleaned, noise)):
        cleaned[step[0] + 1 :] -= step[1]
    return suspect, cleaned


def _features(trial: Trial, index: int, rows: Array, values: Array) -> Features:
    experiment, times = trial.experiment, trial.recording.time[rows]
    receiver, law = experiment.receivers[index], experiment.noise.law
    free = {k for k in ("gain", "offset", "drift") if f"{receiver.name}.{k}" in experiment.fit.free}
    timing = {"time"} if "release.time" in experiment.fit.free else set()
    values = values - experiment.artefact_readings(times)[:, index]
    found = describe(times, values, receiver, free | timing, experiment.release)
    # A receiver that sees nothing shows no noise, but its readings are not exact.
    least = 0.3 * abs(receiver.gain) ** bool(law.correlated) * (law.counts and not free)
    if not np.ptp(values):
        least = max(least, 0.01 * np.nanmax(np.abs(trial.readings)))
    return replace(found, noise=max(found.noise, float(least)))


def observe(trials: Sequence[Trial], screen: bool = True) -> Observations:
    """Leave out what is missing, and describe the rest. With `screen`, look for blemishes."""
    traces: list[Trace] = []
    vectors, warnings, start = [], list[Notice](), 0
    for i, trial in enumerate(trials):
        experiment, time, law = trial.experiment, trial.recording.time, trial.experiment.noise.law
        warnings += [notice for notice in trial.recording.warnings if notice not in warnings]
        for j, receiver in enumerate(experiment.receivers):
            column, where = trial.recording[receiver.name], f"{trial.label}, '{receiver.name}'"
            rows = np.flatnonzero(np.isfinite(column))
            values, cleaned, suspect = column[rows], column[rows], np.zeros(len(rows), bool)
            clipped = np.zeros(len(rows))
            if screen and len(rows) >= 3:
                suspect, cleaned = _screened(time[rows], values, experiment, receiver.gain)
            if len(rows) and (screen or receiver.saturation is not None):
                clipped[~suspect] = find_clipped(values[~suspect], receiver, law.counts)
                warnings += _clipping(values, clipped, where, law.counts)
            kept = (clipped == 0) | (not law.counts)
            if np.sum(clipped == 0) < 3:
                warnings.append(Notice("no-samples", f"{where}: too few samples; it is left out"))
                continue
            if law.independent_counts and values.min() < 0:
                raise InputError(
                    f'{where}: counts cannot be negative; set noise.model = "gaussian"'
                )
            features = _features(trial, j, rows[kept], cleaned[kept])
            span, start = slice(start, start + kept.sum()), start + int(kept.sum())
            traces.append(Trace(i, j, rows[kept], span, law, features))
            vectors.append([vector[kept] for vector in (values, cleaned, clipped, suspect)])
        if not traces or traces[-1].trial != i or time[-1] == time[0]:
            raise InputError(
                f"{trial.label}: too few usable samples; check the columns and the window"
            )
    values, cleaned, clipped, suspect = map(np.concatenate, zip(*vectors, strict=True))
    names, experiments, own, times = zip(
        *((t.name, t.experiment, t.own, t.recording.time) for t in trials), strict=True
    )
    return Observations(
        names,
        experiments,
        own,
        times,
        tuple(traces),
        values,
        cleaned,
        clipped,
        suspect,
        tuple(warnings),
    )


def require_variation(data: Observations) -> None:
    for leader in data.leaders:
        if not np.ptp(data.values[leader.span]):
            raise ComputationError(
                "no fit was found, as the readings never change; check the column"
            )
