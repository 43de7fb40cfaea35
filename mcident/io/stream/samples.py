"""The new samples of a stream, or of a file that has grown."""

import math
from collections.abc import Iterable, Iterator, Sequence

from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.settings import DataOptions
from mcident.io.files import PathLike
from mcident.io.inputs import Trial, single
from mcident.io.stream.layout import Row, Warn
from mcident.io.stream.position import Position, Sample
from mcident.io.stream.repeats import Repeats
from mcident.io.stream.rows import RowReader
from mcident.io.stream.source import STANDARD_INPUT, finished_lines, unfinished_notice
from mcident.io.stream.timeline import Timeline


def streamed_experiment(experiment: Experiment) -> Experiment:
    """Return the experiment as it holds for one stream, with what its one recording sets.

    Raises
    ------
    InputError
        If it lists several recordings, or needs something that only a whole recording can give.
    """
    if len(experiment.recordings) > 1:
        raise InputError("recordings: a stream is one recording; list only that one, or none")
    for run in experiment.recordings:
        own = experiment.for_recording(run)
        experiment = own.with_tables(data=own.data.merged(run.data))
    if (waveform := experiment.channel.waveform) and not waveform.times and waveform.data:
        raise InputError(
            "channel.waveform: cannot be a column of a stream; state its own file or its values"
        )
    for release in experiment.releases:
        if release.event:
            raise InputError(
                "release.event: a stream cannot wait for it; state release.time instead"
            )
        if release.inlet and not release.inlet.times:
            raise InputError(
                "release.inlet: cannot be a column of a stream; state its own file or its values"
            )
    return experiment


def _new_samples(
    rows: Iterable[Row],
    receivers: int,
    options: DataOptions,
    position: Position,
    source: str,
    warn: Warn,
) -> Iterator[Sample]:
    timeline = Timeline(position, source, warn, from_start=source != STANDARD_INPUT)
    samples = timeline.counted_on(timeline.samples(rows, receivers), options.rate)
    start, stop = options.window or (-math.inf, math.inf)
    within = (sample for sample in samples if start <= sample.time <= stop)
    yield from Repeats(position, source, warn).new(within)
    if options.window and not position.has_begun:
        raise InputError(
            f"{source}: no sample lies between {start:g} and {stop:g} s; change the window"
        )


def stream_rows(
    lines: Iterable[str],
    options: DataOptions,
    names: Sequence[str],
    warn: Warn,
    position: Position | None = None,
) -> Iterator[Sample]:
    """Yield each new sample of a stream of delimited text as soon as its row has come.

    Parameters
    ----------
    lines : iterable of str
        The lines with their ends, as `standard_input` gives them.
    options : DataOptions
        The reading options.
    names : sequence of str
        The receivers, whose columns or tags are read.
    warn : callable
        Takes a sequence of warnings, whenever there are any.
    position : Position, optional
        Makes the stream resumable. The caller must then pass each sample that it has used to
        `position.record` before it takes the next. A last line without its end is not read.

    Yields
    ------
    time : float
        In s.
    readings : ndarray
        One for each receiver, with NaN for a gap.

    Raises
    ------
    InputError
        If a row cannot be read, or if time runs backwards in a row that was not sent before.
    """
    own = position or Position()
    rows = RowReader(options, names, warn, own, resumable=position is not None).rows(lines)
    for sample in _new_samples(rows, len(names), options, own, STANDARD_INPUT, warn):
        if position is None:
            own.record(*sample)
        yield sample


def _rows_of(trial: Trial) -> Iterator[Row]:
    origin = trial.recording.origin
    if origin:
        yield Row(0, origin, {})  # time 0 may be that of another tag
    samples = zip(trial.recording.time.tolist(), trial.readings, strict=True)
    for number, (time, readings) in enumerate(samples, 1):
        stamp = origin._replace(seconds=origin.seconds + time) if origin else time
        yield Row(number, stamp, dict(enumerate(readings.tolist())))


def file_rows(
    experiment: Experiment, path: PathLike, verb: str, warn: Warn, position: Position
) -> Iterator[Sample]:
    """Yield a file's samples that are new to `position`, as `stream_rows` does for a stream."""
    options = experiment.data
    finished, unfinished = finished_lines(path, options)
    whole = experiment.with_tables(data=options.model_copy(update={"window": None}))
    trial = single(whole, finished, verb)
    recording = trial.recording
    warn([*recording.warnings, *([unfinished_notice(path, unfinished)] if unfinished else [])])
    rows = _rows_of(trial)
    yield from _new_samples(rows, len(recording.signals), options, position, str(path), warn)
