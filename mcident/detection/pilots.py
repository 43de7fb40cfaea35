"""The channel and the start of the first transmission, from its pilots alone."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.detection.evidence import Grid
from mcident.detection.senders import Sender
from mcident.errors import ComputationError
from mcident.estimation.problem import Problem, descend, simplified
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, is_heights, with_role
from mcident.io.inputs import Trial

TOLERANCE = 0.01
_BINS_IN_A_SLOT = 4  # are as good for the fit as more, and show the first rise with less noise
_LEAST_SAMPLES = 20
_MOST_MISFIT = 0.7  # of the pilots' own variance, beyond their noise
_DETECTION = 30.0  # the least chi-square that they must explain

Unknowns = Callable[[Experiment], list[str]]  # names the free parameters of a fit to the pilots


class Pilots(NamedTuple):
    """The experiment with the fitted channel and start, and whether the pilots were there at all.

    `signals` and `misses` hold an array for each receiver. `misfit` is their ratio in variance
    at the `clearest` one.
    """

    experiment: Experiment
    signals: list[Array]
    misses: list[Array]
    clearest: int
    misfit: float
    found: bool


def channel_unknowns(experiment: Experiment) -> list[str]:
    """Return what the user has left free, or else D and v0, and the start of the transmission.

    The amount and the pulses' heights are left out, since the decoders learn the scale themselves.
    """
    known = experiment.parameter_names()
    free = [name for name in experiment.fit.free if name in known and not is_heights(name)]
    transport = with_role(known, Role.DIFFUSION, Role.SPEED)
    free += [name for name in transport if not experiment.fit.free or experiment.get(name) is None]
    free.append(experiment.release.parameter("time"))
    return [name for name in free if name not in with_role(free, Role.STRENGTH)]


def _link_unknowns(experiment: Experiment) -> list[str]:
    """Return the channel's unknowns, and the gain and offset of each linear sensor."""
    names = channel_unknowns(experiment)
    for receiver in experiment.receivers:
        names.append(receiver.parameter("gain"))
        if not experiment.noise.law.counts:
            names.append(receiver.parameter("offset"))
    return names


def _thinned(trial: Trial, step: float) -> Trial:
    """Averaged over steps, where it has several samples in each."""
    recording = trial.recording
    if len(recording.time) * step < 2 * np.ptp(recording.time):
        return trial
    grid = Grid.of(trial, step, recording.time[0], recording.time[-1])
    time = grid.origin + step * np.arange(grid.size)
    signals = dict(zip(recording.signals, grid.values, strict=True))
    return replace(trial, recording=replace(recording, time=time, signals=signals))


def _stretch_of_pilots(trial: Trial, sender: Sender) -> Trial:
    """The recording up to where the pilots end, counted from the first rise."""
    # Whatever the pilots are, the whole recording is a train.
    train = trial.experiment.with_releases(symbols="11")
    few = _thinned(replace(trial, experiment=train), sender.interval / _BINS_IN_A_SLOT)
    onset = Problem([few], False).data.leaders[0].features.outline.onset
    slots = len(sender.pilots) - np.flatnonzero(sender.pilots)[0]
    end = max(onset + (slots - 0.3) * sender.interval, trial.recording.time[:_LEAST_SAMPLES][-1])
    return replace(trial, recording=trial.recording.between(-np.inf, end))


def _fitted(trial: Trial, sender: Sender, unknowns: Unknowns) -> Pilots:
    """Fit the unknowns to the pilots of one sender, as if it were the only one."""
    pilots = "".join(map(str, sender.pilots))
    alone = simplified(trial.experiment).with_tables(release=sender.release, uncertainty={})
    alone = alone.with_releases(symbols=pilots, heights=None)
    alone = alone.with_free(tuple(dict.fromkeys(unknowns(alone))))
    stretch = _stretch_of_pilots(replace(trial, experiment=alone), sender)
    thin = Problem([_thinned(stretch, sender.interval / _BINS_IN_A_SLOT)], False)
    x = descend(thin.objective(TOLERANCE), thin.found.starts[0], 6, 1.0).x
    fitted = alone.with_values(thin.values(x))
    whole = Problem([replace(stretch, experiment=fitted)], False)
    objective = whole.objective(TOLERANCE)
    signal = objective.signal(whole.point())
    misses = whole.data.values - objective.predict(whole.point())
    best = whole.data.leaders[0]
    power = np.var(signal[best.span]) + 1e-300
    misfit = float((np.var(misses[best.span]) - best.features.noise**2) / power)
    found = misfit < _MOST_MISFIT and len(best.rows) * power > _DETECTION * np.var(
        misses[best.span]
    )
    spans = {trace.receiver: trace.span for trace in whole.data.traces}
    each = [spans.get(i, slice(0)) for i in range(len(fitted.receivers))]
    return Pilots(
        fitted,
        [signal[s] for s in each],
        [misses[s] for s in each],
        best.receiver,
        misfit,
        bool(found),
    )


def fit_pilots(trial: Trial, senders: list[Sender], unknowns: Unknowns = _link_unknowns) -> Pilots:
    """Fit the earliest sender's pilots. If the stated times do not tell which, each is tried."""
    earliest = min(sender.release.time for sender in senders)
    first, *others = (sender for sender in senders if sender.release.time == earliest)
    found = [_fitted(trial, first, unknowns)]
    for sender in others:
        with suppress(ComputationError):
            found.append(_fitted(trial, sender, unknowns))
    return min(found, key=lambda pilots: pilots.misfit)
