"""The channel and the start of the first transmission, fitted to its pilots alone."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.channel.physics.driving import Flow
from mcident.detection.bins import Bins
from mcident.detection.senders import Sender
from mcident.errors import ComputationError
from mcident.estimation.problem import Memory, Problem, descend, simplified, white_noise
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, is_list, with_role
from mcident.io.inputs import Trial
from mcident.sampled.response import SampledModel, needs_particles

TOLERANCE = 0.01  # of the model's pulse, which is only a start for the decoders
_BINS_IN_A_SLOT = 4  # more do not improve the fit, and would show the first rise with more noise
BINS_IF_VARYING = 16  # in a slot, where the model must give the pulses since they cannot be learnt
_STEADY_ENOUGH = 0.01  # the misfit of a steady flow, below which a pulsation does not matter
_LEAST_SAMPLES = 20
_EARLY_END = 0.3  # slots by which the fit ends early, so that the message does not reach into it
_FOOT = 4  # slots before a rise in which the signal may already have begun to move
_DESCENT_STEPS = 6
_MOST_MISFIT = 0.7  # the largest misfit at which the pilots count as found
_DETECTION = 30.0  # the least chi-square that the pilots must explain

Unknowns = Callable[[Experiment], list[str]]  # names the free parameters of a fit to the pilots


class Pilots(NamedTuple):
    """The experiment with the fitted channel and start, and whether the pilots were `found`.

    `signals` and `residuals` hold an array for each receiver. `misfit` belongs to the `clearest`
    receiver: the variance of its residuals beyond the noise, over the variance of its signal.
    """

    experiment: Experiment
    signals: list[Array]
    residuals: list[Array]
    clearest: int
    misfit: float
    found: bool


class Rise(NamedTuple):
    """The `time` of a rise in seconds. `clarity` is the signal's height over its white noise.

    `unrest` is the standard deviation of the slower changes before the rise, over that height.
    """

    time: float
    clarity: float
    unrest: float


def channel_unknowns(experiment: Experiment) -> list[str]:
    """Return what the user has left free, or else D and v0, and the start of the transmission.

    The amount and the pulses' heights are left out, since the decoders learn the scale themselves.
    """
    known = experiment.parameter_names()
    free = [name for name in experiment.fit.free if name in known and not is_list(name)]
    transport = with_role(known, Role.DIFFUSION, Role.SPEED)
    stated = experiment.fit.free or needs_particles(experiment)  # a simulated pulse cannot vary
    free += [name for name in transport if not stated or experiment.get(name) is None]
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


def _thinned(trial: Trial, sender: Sender, count: int = _BINS_IN_A_SLOT) -> Trial:
    """Return the trial averaged over `count` bins a slot, if each has two samples or more."""
    recording = trial.recording
    step = sender.interval / count
    if len(recording.time) * step < 2 * np.ptp(recording.time):
        return trial
    bins = Bins.of(trial, step, recording.time[0], recording.time[-1])
    signals = dict(zip(recording.signals, bins.values, strict=True))
    return replace(trial, recording=replace(recording, time=bins.times, signals=signals))


def _sending_pilots(trial: Trial, sender: Sender, unknowns: Unknowns, steady: bool = True) -> Trial:
    """Return the trial with an experiment in which nothing but this sender's pilots is sent."""
    pilots = "".join(map(str, sender.pilots))
    alone = simplified(trial.experiment) if steady else trial.experiment
    alone = alone.with_tables(release=sender.release, uncertainty={})
    alone = alone.with_releases(symbols=pilots, heights=None)
    return replace(trial, experiment=alone.with_free(tuple(dict.fromkeys(unknowns(alone)))))


def can_be_fitted(trial: Trial, sender: Sender) -> bool:
    """Return whether a trial has twice as many readings as a fit to the pilots has unknowns."""
    alone = _sending_pilots(trial, sender, _link_unknowns)
    readings = np.isfinite(_thinned(alone, sender).readings).sum()
    return bool(readings >= 2 * len(alone.experiment.fit.free))


def first_rise(trial: Trial, sender: Sender, unknowns: Unknowns = _link_unknowns) -> Rise:
    """Return where the clearest signal first rises out of its noise."""
    alone = _sending_pilots(trial, sender, unknowns)
    # Even if the pilots hold a single release, the recording is a train of pulses.
    train = replace(alone, experiment=alone.experiment.with_releases(symbols="11"))
    thinned = _thinned(train, sender)
    data = Problem([thinned], False).data
    clearest = data.leaders[0]
    outline = clearest.features.outline
    before = thinned.recording.time[clearest.rows] < outline.onset - _FOOT * sender.interval
    resting = data.values[clearest.span][before]
    excess = np.var(resting) - white_noise(resting) ** 2 if len(resting) else 0.0
    return Rise(outline.onset, clearest.features.clarity, max(excess, 0.0) ** 0.5 / outline.height)


def _problem(trial: Trial) -> Problem:
    return Problem([trial], False, Memory(trial.experiment.fit.free, SampledModel))


def _judged(stretch: Trial) -> Pilots:
    """Compare the readings of the pilots with the experiment that was fitted to them."""
    problem = _problem(stretch)
    objective = problem.objective(TOLERANCE)
    signal = objective.signal(problem.point())
    residuals = problem.data.values - objective.predict(problem.point())
    clearest = problem.data.leaders[0]
    explained = np.var(signal[clearest.span]) + 1e-300
    unexplained = np.var(residuals[clearest.span])
    misfit = float((unexplained - clearest.features.noise**2) / explained)
    significant = len(clearest.rows) * explained > _DETECTION * unexplained
    spans = {trace.receiver: trace.span for trace in problem.data.traces}
    each = [spans.get(i, slice(0)) for i in range(len(stretch.experiment.receivers))]
    return Pilots(
        experiment=stretch.experiment,
        signals=[signal[span] for span in each],
        residuals=[residuals[span] for span in each],
        clearest=clearest.receiver,
        misfit=misfit,
        found=bool(significant and misfit < _MOST_MISFIT),
    )


def _fitted_in(trial: Trial, sender: Sender, unknowns: Unknowns, steady: bool) -> Pilots:
    """Fit the unknowns to the pilots of one sender, as if it were the only one."""
    duration = (sender.visible_pilots - _EARLY_END) * sender.interval
    if not steady:  # the first pulse may have been late, and the message's first one early
        duration = max(duration - 2 * Flow(trial.experiment.channel, 1.0).wander, duration / 2)
    end = first_rise(trial, sender, unknowns).time + duration
    end = max(end, trial.recording.time[:_LEAST_SAMPLES][-1])
    alone = _sending_pilots(trial, sender, unknowns, steady)
    stretch = replace(alone, recording=trial.recording.between(-np.inf, end))
    count = _BINS_IN_A_SLOT if steady else BINS_IF_VARYING
    problem = _problem(_thinned(stretch, sender, count))
    best = descend(problem.objective(TOLERANCE), problem.found.starts[0], _DESCENT_STEPS, 1.0).x
    return _judged(replace(stretch, experiment=alone.experiment.with_values(problem.values(best))))


def _fitted(trial: Trial, sender: Sender, unknowns: Unknowns) -> Pilots:
    """Fit one sender's pilots in steady flow, or in the stated pulsation if that fits better."""
    found = [_fitted_in(trial, sender, unknowns, steady=True)]
    if trial.experiment.channel.pulsates and found[0].misfit > _STEADY_ENOUGH:
        with suppress(ComputationError):
            found.append(_fitted_in(trial, sender, unknowns, steady=False))
    return min(found, key=lambda pilots: pilots.misfit)


def fit_pilots(trial: Trial, senders: list[Sender], unknowns: Unknowns = _link_unknowns) -> Pilots:
    """Fit the earliest sender's pilots. If the stated times do not tell which, each is tried."""
    earliest = min(sender.release.time for sender in senders)
    first, *others = (sender for sender in senders if sender.release.time == earliest)
    found = [_fitted(trial, first, unknowns)]
    for sender in others:
        with suppress(ComputationError):
            found.append(_fitted(trial, sender, unknowns))
    return min(found, key=lambda pilots: pilots.misfit)
