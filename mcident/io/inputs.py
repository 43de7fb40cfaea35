"""Pairing an experiment with its data, whatever form the data come in."""

import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.errors import InputError, Notice
from mcident.experiment.experiment import Experiment
from mcident.experiment.flow import Waveform
from mcident.experiment.recording import Recording, match_columns
from mcident.experiment.release import Inlet, Release
from mcident.experiment.settings import DataOptions, Run
from mcident.experiment.table import suggest
from mcident.io.cells.words import folded
from mcident.io.reader import read_with
from mcident.io.table.arrays import is_pair
from mcident.io.time_axis.axes import VolumeAxis
from mcident.io.unused import unused_options


@dataclass(frozen=True, eq=False)
class Trial:
    """One recording, with signals named after the receivers, and the experiment behind it."""

    name: str
    experiment: Experiment
    recording: Recording
    labels: tuple[str, ...] = field(default=(), kw_only=True)  # the signals' names in their file
    own: frozenset[str] = frozenset()  # the parameters that this recording sets for itself

    @property
    def label(self) -> str:
        """The name of the recording in messages."""
        source = self.recording.source
        return source if self.name == "1" else f"{source} ({self.name})"

    @property
    def readings(self) -> Array:
        """The signals as an array of shape (samples, receivers)."""
        return np.column_stack(list(self.recording.signals.values()))


def _recording(source: Any, options: DataOptions) -> Recording:
    if not isinstance(source, Recording):
        return read_with(source, options)
    # It has been read already, so only a choice among its signals, and the window, still apply.
    by_key = {folded(name): name for name in source.signals}
    keys = map(str, options.columns or ())
    names = [key if key in source.signals else by_key.get(folded(key), key) for key in keys]
    chosen = source
    if names and all(name in source.signals for name in names):
        chosen = source.chosen(dict(zip(names, names, strict=True)))
    elif len(source.signals) > len(names):  # else the columns may have been chosen and renamed
        kind = "a recording that has no signals of these names"
        unused = unused_options(options, ["columns"], source.source, kind)
        chosen = replace(source, warnings=(*source.warnings, *unused)) if unused else source
    return chosen.between(*options.window) if options.window else chosen


def _measured(source: Any, options: DataOptions, place: str) -> tuple[Recording, Array, Array]:
    """Read the signal for the table at `place`: the recording, its times, and the columns' mean."""
    recording = _recording(source, options)
    if len(recording.signals) > 1 and len(options.columns or ()) != len(recording.signals):
        raise InputError(
            f"{recording.source}: choose the {place.rpartition('.')[2]}'s signal with "
            f"{place}.data.columns from " + ", ".join(map(repr, list(recording.signals)[:24]))
        )
    time = np.unique(recording.time)
    columns = map(recording.own, recording.signals)
    return recording, time, np.mean([np.interp(time, t, y) for t, y in columns if len(t)], axis=0)


def measured_waveform(source: Any, options: DataOptions, normalise: bool) -> dict[str, Any]:
    """Return the keys of a `Waveform`, from the mean of the chosen columns."""
    recording, time, values = _measured(source, options, "channel.waveform")
    units = {recording.units.get(name) for name in recording.signals} - {None, "", "-", "1"}
    if units and not normalise:
        raise InputError(
            f"{recording.source}: the waveform is in {units.pop()}, but must be a plain factor on "
            "the speed; set channel.waveform.normalise = true, and state the mean flow"
        )
    return {"times": time.tolist(), "values": values.tolist(), "warnings": recording.warnings}


def measured_inlet(source: Any, options: DataOptions, baseline: float | None) -> dict[str, Any]:
    """Return the keys of an `Inlet`: the mean of the chosen columns, and its baseline."""
    recording, time, values = _measured(source, options, "release.inlet")
    warnings = list(recording.warnings)
    if baseline is None:
        departed = np.abs(values - values[0]) > 0.1 * np.ptp(values)
        quiet = int(departed.argmax())
        baseline = float(np.median(values[: quiet // 2 + 1])) if quiet >= 4 else 0.0
        if quiet < 4 and np.abs(values[[0, -1]]).min() > 0.1 * np.ptp(values) > 0:
            message = (
                f"{recording.source}: the inlet has too few readings before the tracer, and its "
                "baseline is taken as 0. State it with release.inlet.baseline"
            )
            warnings.append(Notice("baseline-assumed", message))
    return {
        "times": time.tolist(),
        "values": values.tolist(),
        "baseline": baseline,
        "warnings": warnings,
    }


def _with_inlet(release: Release, source: Any, options: DataOptions) -> Release:
    """Return the release with its inlet read, if that is a column of the recording."""
    inlet = release.inlet
    if inlet is None or inlet.times or inlet.data is None:
        return release
    options = options.model_copy(update={"window": None, "columns": None}).merged(inlet.data)
    measured = Inlet(**measured_inlet(source, options, inlet.baseline))
    return release.model_copy(update={"inlet": measured})


def _with_waveform(experiment: Experiment, source: Any, options: DataOptions) -> Experiment:
    """With its flow's waveform read, if that is a column of the recording."""
    stated = experiment.channel.waveform
    if stated is None or stated.times or stated.data is None:
        return experiment
    options = options.model_copy(update={"window": None, "columns": None}).merged(stated.data)
    keys = measured_waveform(source, options, stated.normalise)
    measured = Waveform(**keys, periodic=stated.periodic, normalise=stated.normalise)
    return experiment.replace(channel=experiment.with_values({"waveform": measured}).channel)


def _from_event(release: Release, recording: Recording) -> Release:
    """Return the release with its time counted from time 0, not from its `event`."""
    if release.event is None:
        return release
    found = [e.time for e in recording.events if folded(e.text) == folded(release.event)]
    if len(found) == 1:
        return release.model_copy(update={"time": found[0] + release.time, "event": None})
    if found:
        remedy = "choose one with --window or data.window"
    elif recording.events:
        remedy = suggest(release.event, [event.text for event in recording.events])
    else:
        remedy = "it has none"
    raise InputError(
        f"{recording.source}: {release.parameter('event')} '{release.event}' occurs {len(found)} "
        f"times; {remedy}"
    )


def _read_run(experiment: Experiment, run: Run, source: Any) -> tuple[Recording, DataOptions]:
    """Return a run's recording, and the options with which it was read.

    A flow rate that the experiment knows serves to convert an axis of volume.
    """
    options = experiment.data.merged(run.data)
    channel = experiment.channel
    try:
        return _recording(source, options), options
    except VolumeAxis:
        if "v0" in experiment.fit.free or not (channel.v0 and channel.steady):
            raise
    options = options.model_copy(update={"flow_rate": channel.v0 * channel.mean_area})
    return _recording(source, options), options


def _is_source(item: Any) -> bool:
    """Whether it is a recording by itself, unlike a row or a column of one."""
    return (
        isinstance(item, str | os.PathLike | Recording | dict)
        or hasattr(item, "columns")
        or is_pair(item)
    )


def _sources(data: Any) -> list[Any]:
    several = isinstance(data, list | tuple) and len(data) > 0 and all(map(_is_source, data))
    return list(data) if several else [data]


def gather(experiment: Experiment, data: Any) -> list[Trial]:
    """Return the recordings that `data` holds for this experiment.

    Several sources, or several chosen columns for one receiver, are replicates, unless the
    experiment lists its recordings.
    """
    sources = _sources(data)
    runs = experiment.recordings
    if runs and len(sources) not in (1, len(runs)):
        raise InputError(
            f"the experiment lists {len(runs)} recordings, but {len(sources)} data files are "
            "given; give one file for each, or one for all"
        )
    runs = runs or tuple(Run(name=str(i + 1)) for i in range(len(sources)))
    names = [receiver.name for receiver in experiment.receivers]
    trials = []
    for run, source in zip(runs, sources * (len(runs) // len(sources)), strict=True):
        own = experiment.for_recording(run)
        recording, options = _read_run(own, run, source)
        own = _with_waveform(own, source, options)
        releases = [_from_event(_with_inlet(r, source, options), recording) for r in own.releases]
        own = own.with_tables(releases=tuple(releases))
        of_inlets = [w for release in releases if release.inlet for w in release.inlet.warnings]
        of_flow = own.channel.waveform.warnings if own.channel.waveform else ()
        warnings = dict.fromkeys([*recording.warnings, *of_inlets, *of_flow])
        recording = replace(recording, warnings=tuple(warnings))
        columns = list(recording.signals)
        chosen = len(options.columns or ()) == len(columns)
        if chosen and len(names) == 1 and len(columns) > 1:
            prefix = f"{run.name} " if len(runs) > 1 else ""
            groups = {prefix + column: [column] for column in columns}
        else:
            groups = {
                run.name: [
                    columns[i] for i in match_columns(columns, names, recording.source, chosen)
                ]
            }
        for label, group in groups.items():
            signals = recording.chosen(dict(zip(names, group, strict=True)))
            trials.append(Trial(label, own, signals, frozenset(run.set), labels=tuple(group)))
    return trials


def single(experiment: Experiment, data: Any, verb: str) -> Trial:
    """Return the one recording in `data`. `verb` names the command in the error."""
    trials = gather(experiment, data)
    if len(trials) > 1:
        raise InputError(
            f"{verb} takes one recording, not {len(trials)}; choose one file and column"
        )
    return trials[0]
