"""The usable samples of all recordings and receivers are joined into one vector."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mcident._types import Array
from mcident.errors import InputError, Notice
from mcident.estimation.prepare.blemishes import find_clipped, find_spikes, find_step
from mcident.estimation.prepare.features import (
    Features,
    describe,
    end_length,
    rounding_step,
    white_noise,
)
from mcident.estimation.prepare.scales import scales_for
from mcident.experiment.additions import deficits
from mcident.experiment.experiment import Experiment
from mcident.experiment.noise import NoiseModel
from mcident.experiment.parameters import Scales
from mcident.io.inputs import Trial

# This many symbols suffice for a search, and a slightly wrong interval has not slipped by then.
_FIRST_SYMBOLS = 60
# Recordings of up to this many samples are searched without binning.
_FEW_SAMPLES = 300
_BINS_IN_A_PULSE = 16
_MAX_BINS = 20_000
# A receiver that counted nothing still has this noise, in particles, as it might have caught one.
_LEAST_COUNT_NOISE = 0.3
# What is left without the spikes is signal if it exceeds this many deviations of the noise.
_CLEAR_OF_NOISE = 4
# This many samples on each side of a spike may be the flanks of a sharp pulse.
_FLANK_SAMPLES = 3
# The usual level of counts is the median of this many samples, which a spike does not move.
_LEVEL_WINDOW = 15
# A constant trace is given this share of the recording's largest reading as its noise.
_CONSTANT_NOISE = 0.01
# A trace needs this many samples, since its noise is estimated from second differences.
_LEAST_SAMPLES = 3


@dataclass(frozen=True, eq=False)
class Trace:
    """A trace is what one receiver read in one recording.

    `rows` index the recording's times, and `span` is the trace's part of the joined vector.
    """

    trial: int
    receiver: int
    rows: Array
    span: slice
    noise: NoiseModel
    features: Features

    @property
    def key(self) -> tuple[int, int]:
        return self.trial, self.receiver


@dataclass(frozen=True, eq=False)
class Observations:
    """The observations hold the samples of all traces, joined end to end.

    `cleaned` holds the `values` without spikes and baseline steps, for the search. `clipped` is as
    in `find_clipped`, and `suspect` marks what looks like a spike before any fit.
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
        """Return the trace with the highest signal-to-noise ratio in each recording."""
        own = ([t for t in self.traces if t.trial == i] for i in range(len(self.names)))
        return [max(traces, key=lambda t: t.features.clarity) for traces in own]

    def scales(self, name: str, trial: int) -> Scales:
        """Return the typical sizes by which a parameter is measured in one recording."""
        experiment = self.experiments[trial]
        times = self.times[trial]
        own = (trace for trace in self.traces if trace.trial == trial)
        seen = {experiment.receivers[t.receiver].name: t.features for t in own}
        return scales_for(experiment, name, seen, float(times[-1] - times[0]))

    def time_of(self, trace: Trace) -> Array:
        """Return the times of a trace's samples, in seconds."""
        return np.asarray(self.times[trace.trial][trace.rows])

    def pulse_samples(self, trace: Trace) -> float:
        """Return the width of a trace's pulse as a number of samples."""
        time = self.time_of(trace)
        return float(trace.features.outline.width * len(time) / np.ptp(time))

    def with_experiments(self, change: Callable[[Experiment], Experiment]) -> "Observations":
        """Return a copy in which `change` has been applied to each recording's experiment."""
        return replace(self, experiments=tuple(map(change, self.experiments)))

    def flatten(self, readings: Sequence[Array]) -> Array:
        """Return the joined vector, given an array (times, receivers) for each recording."""
        return np.concatenate([readings[t.trial][t.rows, t.receiver] for t in self.traces])

    def without(self, dropped: Array) -> "Observations":
        """Return a copy that lacks the samples of this mask."""
        if not dropped.any():
            return self
        kept = ~dropped
        edges = np.append(0, np.cumsum(kept))
        traces = []
        for trace in self.traces:
            span = slice(edges[trace.span.start], edges[trace.span.stop])
            traces.append(replace(trace, rows=trace.rows[kept[trace.span]], span=span))
        vectors = {name: getattr(self, name)[kept] for name in _Samples._fields}
        return replace(self, traces=tuple(traces), **vectors)

    def _bins(self, trial: int) -> Array:
        """Return the index of the bin for each of a recording's times that is kept."""
        seen = [t.features.outline for t in self.traces if t.trial == trial]
        time = self.times[trial]
        releases = self.experiments[trial].releases
        if all(r.symbol_interval and len(r.train) > _FIRST_SYMBOLS for r in releases):
            first = min(release.time for release in releases)
            lasts = (r.time - first + _FIRST_SYMBOLS * (r.symbol_interval or 0.0) for r in releases)
            time = time[time < max(outline.onset for outline in seen) + max(lasts)]
        if len(time) <= _FEW_SAMPLES:
            return np.arange(len(time))
        narrowest = min(outline.width for outline in seen)
        step = max(narrowest / _BINS_IN_A_PULSE, np.ptp(time) / _MAX_BINS)
        return np.unique((time - time[0]) // step, return_inverse=True)[1]

    def binned(self) -> tuple["Observations", Array]:
        """Return the cleaned data averaged in bins, and the number of samples in each bin.

        The bins are just fine enough to resolve the narrowest pulse. Saturated samples are left
        out, and so is all but the beginning of a long train.
        """
        bins = [self._bins(trial) for trial in range(len(self.names))]
        pairs = zip(bins, self.times, strict=True)
        times = tuple(np.bincount(b, time[: len(b)]) / np.bincount(b) for b, time in pairs)
        traces = []
        means = []
        sizes = []
        start = 0
        for trace in self.traces:
            saturated = self.clipped[trace.span] == trace.features.sign
            kept = (trace.rows < len(bins[trace.trial])) & ~saturated
            if not kept.any():
                continue
            own = bins[trace.trial][trace.rows[kept]]
            rows, where, size = np.unique(own, return_inverse=True, return_counts=True)
            means.append(np.bincount(where, self.cleaned[trace.span][kept]) / size)
            sizes.append(size)
            span = slice(start, start + len(rows))
            traces.append(replace(trace, rows=rows, span=span, noise=NoiseModel()))
            start = span.stop
        values = np.concatenate(means)
        none = np.zeros(len(values), bool)
        vectors = _Samples(values, values, none, none)._asdict()
        return replace(self, times=times, traces=tuple(traces), **vectors), np.concatenate(sizes)


class _Samples(NamedTuple):
    """This holds one trace's part of each vector of `Observations`."""

    values: Array
    cleaned: Array
    clipped: Array
    suspect: Array


def _clipping(values: Array, clipped: Array, where: str, counts: bool) -> Iterator[Notice]:
    """Yield a warning for each side on which the readings are cut off."""
    resting = np.median(values[: end_length(values)])
    for side in np.unique(clipped[clipped != 0]):
        cut = values[clipped == side]
        fate = "left out" if counts else f"taken to be at {'least' if side > 0 else 'most'} that"
        far = abs(cut[0] - resting) > np.ptp(values) / 2
        message = f"{where}: {len(cut)} samples are cut off near {cut[0]:.4g}, and are {fate}"
        yield Notice("saturated" if far else "floor", message)


def _were_the_signal(values: Array, cleaned: Array, suspect: Array, noise: float) -> bool:
    """Return whether the suspected spikes are really the pulse.

    They are if removing them leaves only noise, or only the flanks of a very sharp pulse.
    """
    if np.ptp(ndimage.uniform_filter1d(cleaned, 5)) < max(
        _CLEAR_OF_NOISE * noise, 1e-3 * np.ptp(values)
    ):
        return True
    size = np.abs(cleaned - np.median(cleaned))
    beside = ndimage.binary_dilation(suspect, iterations=_FLANK_SAMPLES)
    return bool(size[~beside].max(initial=0.0) < max(size.max() / 2, _CLEAR_OF_NOISE * noise))


def _in_a_dip(values: Array, cleaned: Array) -> Array:
    """Mark the samples that fall back from the pulse's upper half, as a buffer's dip does."""
    pulse = cleaned - np.median(cleaned)
    return np.asarray((np.abs(pulse) > np.abs(pulse).max() / 2) & ((values - cleaned) * pulse < 0))


def _screened(
    times: Array, values: Array, experiment: Experiment, gain: float
) -> tuple[Array, Array]:
    """Return a mask of the suspected spikes, and the values without them or a baseline step."""
    noise = max(white_noise(values), rounding_step(values) / 2)
    law = experiment.noise.law
    suspect = np.zeros(len(values), bool)
    if experiment.fit.spikes == "remove" or experiment.fit.loss == "robust":
        # Counts are judged by the noise at the usual level, plus that of one particle.
        level = np.maximum(ndimage.median_filter(values, _LEVEL_WINDOW), 1)
        above = np.abs(level - np.median(values)) + abs(gain)
        stated = law.variance(level, above, gain, experiment.noise.sigma or 0.0)
        suspect = find_spikes(values, np.maximum(np.sqrt(stated), noise))
    cleaned = values.copy()
    cleaned[suspect] = np.interp(times[suspect], times[~suspect], values[~suspect])
    if suspect.any() and _were_the_signal(values, cleaned, suspect, noise):
        return np.zeros_like(suspect), values
    if deficits(experiment.species, experiment.fit.bounds):
        suspect &= ~_in_a_dip(values, cleaned)
    may_jump = experiment.ends and not (experiment.artefacts or law.counts)
    if may_jump and (step := find_step(cleaned, noise)):
        cleaned[step[0] + 1 :] -= step[1]
    return suspect, cleaned


def _features(trial: Trial, index: int, rows: Array, values: Array) -> Features:
    """Return the features of one receiver's readings, less the stated artefacts."""
    experiment = trial.experiment
    receiver = experiment.receivers[index]
    times = trial.recording.time[rows]
    found = describe(
        times, values - experiment.artefact_readings(times)[:, index], receiver, experiment
    )
    # A receiver that sees nothing shows no noise, but its readings are not exact.
    least = 0.0
    if experiment.noise.law.counts:
        one_particle = abs(receiver.gain) if experiment.noise.law.correlated else 1.0
        least = _LEAST_COUNT_NOISE * min(one_particle, np.ptp(values) or one_particle)
    elif not np.ptp(values):
        least = _CONSTANT_NOISE * np.nanmax(np.abs(trial.readings))
    return replace(found, noise=max(found.noise, float(least)))


def _usable(trial: Trial, index: int, screen: bool) -> tuple[Array, _Samples | None, list[Notice]]:
    """Return the rows in which a receiver has usable readings, these samples, and warnings.

    The samples are None if there are too few.
    """
    receiver = trial.experiment.receivers[index]
    law = trial.experiment.noise.law
    where = f"{trial.label}, '{receiver.name}'"
    rows = np.flatnonzero(np.isfinite(trial.recording[receiver.name]))
    values = cleaned = trial.recording[receiver.name][rows]
    suspect = np.zeros(len(rows), bool)
    clipped = np.zeros(len(rows))
    warnings: list[Notice] = []
    if screen and len(rows) >= _LEAST_SAMPLES:
        suspect, cleaned = _screened(
            trial.recording.time[rows], values, trial.experiment, receiver.gain
        )
    if len(rows) and (screen or receiver.saturation is not None):
        clipped[~suspect] = find_clipped(values[~suspect], receiver, law.counts)
        warnings += _clipping(values, clipped, where, law.counts)
    if np.sum(clipped == 0) < _LEAST_SAMPLES:
        return (
            rows,
            None,
            [*warnings, Notice("no-samples", f"{where}: too few samples; it is left out")],
        )
    if law.independent_counts and values.min() < 0:
        raise InputError(f'{where}: counts cannot be negative; set noise.model = "gaussian"')
    kept = clipped == 0 if law.counts else slice(None)
    return rows[kept], _Samples(values[kept], cleaned[kept], clipped[kept], suspect[kept]), warnings


def observe(trials: Sequence[Trial], screen: bool = True) -> Observations:
    """Return the usable samples of these recordings, with the features of each trace.

    If `screen` is true, spikes, baseline steps and clipping are looked for. An `InputError` is
    raised if a recording has too few samples, or has negative counts.
    """
    traces: list[Trace] = []
    vectors: list[_Samples] = []
    warnings: list[Notice] = []
    for i, trial in enumerate(trials):
        warnings += [notice for notice in trial.recording.warnings if notice not in warnings]
        for j in range(len(trial.experiment.receivers)):
            rows, samples, notices = _usable(trial, j, screen)
            warnings += notices
            if samples is None:
                continue
            start = traces[-1].span.stop if traces else 0
            features = _features(trial, j, rows, samples.cleaned)
            span = slice(start, start + len(rows))
            traces.append(Trace(i, j, rows, span, trial.experiment.noise.law, features))
            vectors.append(samples)
        if not traces or traces[-1].trial != i or not np.ptp(trial.recording.time):
            raise InputError(
                f"{trial.label}: too few usable samples; check the columns and the window"
            )
    joined = _Samples(*map(np.concatenate, zip(*vectors, strict=True)))
    return Observations(
        names=tuple(trial.name for trial in trials),
        experiments=tuple(trial.experiment for trial in trials),
        own=tuple(trial.own for trial in trials),
        times=tuple(trial.recording.time for trial in trials),
        traces=tuple(traces),
        warnings=tuple(warnings),
        **joined._asdict(),
    )
