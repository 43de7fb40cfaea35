"""The start of a transmission and its channel, from the pilot symbols alone."""

from dataclasses import replace

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.errors import ComputationError, InputError
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.optimiser import descend
from mcident.estimation.prepare.observations import observe, require_variation
from mcident.estimation.prepare.variables import variables_for
from mcident.estimation.search.basins import Search, simplified
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import HEIGHTS, Role, with_role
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
    free = [n for n in experiment.fit.free if n != HEIGHTS and n in experiment.parameter_names()]
    transport = with_role(experiment.parameter_names(), Role.DIFFUSION, Role.SPEED)
    free += [n for n in transport if not experiment.fit.free or experiment.get(n) is None]
    free += ["release.time", f"{name}.gain"] + [f"{name}.offset"] * (
        not experiment.noise.law.counts
    )
    return tuple(n for n in dict.fromkeys(free) if n != "release.amount")


def fit_pilots(trial: Trial) -> tuple[Experiment, Array, Array]:
    """For a trial with one receiver: the fitted experiment, and the pilots' signal and misses."""
    experiment, settings = simplified(trial.experiment), settings_of(trial.experiment)
    fit = experiment.fit.model_copy(update={"free": _unknowns(experiment)})
    experiment = experiment.with_values({"release.symbols": settings.pilots, HEIGHTS: None})
    experiment = experiment.with_tables(fit=fit)
    # Whatever the pilots are, the whole recording is a train.
    whole = observe(
        [replace(trial, experiment=experiment.with_values({"release.symbols": "11"}))], False
    )
    known = len(settings.pilots) - settings.pilots.index("1")
    end = (
        whole.traces[0].features.outline.onset
        + (known - 0.3) * experiment["release.symbol_interval"]
    )
    data = observe([Trial(trial.name, experiment, trial.recording.between(-np.inf, end))], False)
    require_variation(data)
    variables = variables_for(data)
    starts = Search(data, variables).run()
    objective = Objective(data, variables, Model(TOLERANCE, fit.free))
    x = descend(objective, starts[0], 6, 1.0)[0]
    fitted, prediction = objective.experiments(x)[0], objective.predict(x)
    misses = data.values - prediction
    if np.var(misses) - data.traces[0].features.noise ** 2 > 0.7 * np.var(prediction) or np.sum(
        (prediction - prediction.mean()) ** 2
    ) < 30 * np.var(misses):
        raise ComputationError(
            f"{trial.label}: the pilots were not found in the recording; check detect.pilots, "
            "release.symbol_interval and the column"
        )
    return fitted, prediction - objective.baseline([fitted]), misses
