"""The start of a transmission and its channel, from the pilot symbols alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.errors import InputError
from mcident.estimation.problem import Problem, descend, simplified
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, with_role
from mcident.experiment.recording import Recording
from mcident.experiment.settings import DetectSettings
from mcident.io.inputs import Trial

TOLERANCE = 0.01


def as_bits(symbols: str) -> Array:
    return np.array([symbol == "1" for symbol in symbols], int)


def settings_of(experiment: Experiment) -> DetectSettings:
    if experiment.detect is None:
        raise InputError('the experiment has no [detect]; add pilots = "1011..." and count')
    if experiment.release.symbol_interval is None or experiment.release.inlet:
        raise InputError("decoding needs release.symbol_interval, and no release.inlet")
    return experiment.detect


def _unknowns(experiment: Experiment) -> tuple[str, ...]:
    """What the user left free, else D and v0; the start; and the instrument's scale."""
    name = experiment.receivers[0].name
    free = [
        n
        for n in experiment.fit.free
        if n != "release.heights" and n in experiment.parameter_names()
    ]
    transport = with_role(experiment.parameter_names(), Role.DIFFUSION, Role.SPEED)
    free += [n for n in transport if not experiment.fit.free or experiment.get(n) is None]
    free += ["release.time", f"{name}.gain"] + [f"{name}.offset"] * (
        not experiment.noise.law.counts
    )
    return tuple(n for n in dict.fromkeys(free) if n != "release.amount")


class Pilots(NamedTuple):
    """The fitted experiment, the pilots' signal and misses, and whether they were there at all."""

    experiment: Experiment
    signal: Array
    misses: Array
    found: bool


def _thinned(recording: Recording, step: float) -> Recording:
    """Averaged over steps, where it has several samples in each."""
    (name,) = recording.signals
    time, values = recording.own(name)
    if len(time) * step < 2 * np.ptp(recording.time):
        return recording
    bins = np.unique((time - time[0]) // step, return_inverse=True)[1]
    time, values = (np.bincount(bins, x) / np.bincount(bins) for x in (time, values))
    return replace(recording, time=time, signals={name: values})


def fit_pilots(trial: Trial) -> Pilots:
    """For a trial with one receiver."""
    experiment = simplified(trial.experiment)
    settings = settings_of(trial.experiment)
    fit = experiment.fit.model_copy(update={"free": _unknowns(experiment)})
    experiment = experiment.with_values(
        {"release.symbols": settings.pilots, "release.heights": None}
    )
    experiment = experiment.with_tables(fit=fit)
    # Whatever the pilots are, the whole recording is a train.
    as_train = replace(trial, experiment=experiment.with_values({"release.symbols": "11"}))
    onset = Problem([as_train], False).data.traces[0].features.outline.onset
    known = len(settings.pilots) - settings.pilots.index("1")
    end = onset + (known - 0.3) * experiment["release.symbol_interval"]
    recording = trial.recording.between(-np.inf, max(end, trial.recording.time[:20][-1]))
    # A few samples in each symbol are as good for the fit, and show its first rise with less noise.
    few = _thinned(recording, experiment["release.symbol_interval"] / 4)
    thin = Problem([Trial(trial.name, experiment, few)], False)
    x = descend(thin.objective(TOLERANCE), thin.found.starts[0], 6, 1.0).x
    fitted = experiment.with_values(thin.values(x))
    whole = Problem([Trial(trial.name, fitted, recording)], False)
    data = whole.data
    objective = whole.objective(TOLERANCE)
    prediction = objective.predict(whole.point())
    misses = data.values - prediction
    explained = np.var(misses) - data.traces[0].features.noise ** 2 < 0.7 * np.var(prediction)
    clear = len(prediction) * np.var(prediction) > 30 * np.var(misses)
    return Pilots(
        fitted, prediction - objective.baseline(whole.point()), misses, bool(explained and clear)
    )
