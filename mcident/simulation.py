"""Making recordings: from the solver, from a closed form, with synthetic noise, or by particles."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mcident._types import Array, Progress
from mcident.channel.closed_forms import Form
from mcident.channel.model import Model, tolerance_notices
from mcident.errors import InputError, Notice
from mcident.experiment.experiment import Experiment
from mcident.experiment.recording import Recording, checked_times
from mcident.experiment.settings import MAX_SAMPLES
from mcident.experiment.table import choice, whole_number

NoiseModel = Literal["gaussian", "poisson", "particles"]


def sample_times(experiment: Experiment, times: ArrayLike | None = None) -> Array:
    if times is None and experiment.sampling is None:
        raise InputError("the experiment has no [sampling]; add its interval and duration")
    chosen = experiment.sampling.times() if times is None and experiment.sampling else times
    checked = checked_times(chosen, "times")
    if len(checked) * len(experiment.receivers) > 5 * MAX_SAMPLES:
        raise InputError(f"the limit is {5 * MAX_SAMPLES:,} readings; use fewer samples")
    return checked


def add_noise(
    experiment: Experiment, signals: Array, times: Array, model: str, rng: np.random.Generator
) -> Array:
    """Readings with Gaussian or Poisson noise, from noise-free signals (times, receivers)."""
    readings = experiment.readings(signals, times)
    if model == "gaussian":
        if experiment.noise.sigma is None:
            raise InputError("Gaussian noise needs its size; set noise.sigma in the experiment")
        return readings + experiment.noise.sigma * rng.standard_normal(readings.shape)
    if readings.min() < -0.01 * readings.max() or readings.max() > 1e18:
        raise InputError("Poisson noise needs readings that are counts; check gain and offset")
    return np.asarray(rng.poisson(np.maximum(readings, 0)), dtype=float)


def simulate(
    experiment: Experiment,
    times: ArrayLike | None = None,
    *,
    noise: NoiseModel | bool = False,
    seed: int = 0,
    particle_count: int | None = None,
    form: Form | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Recording:
    """The receivers' readings at `times`, by default those of the experiment's sampling.

    `noise` names a noise model, or is True for the experiment's own. With "particles", Brownian
    particles are walked on `threads` cores: the release's amount, or `particle_count` of them
    scaled to it. `form` replaces the solver by the "flow-dominant" or "dispersive" closed form.
    """
    experiment.require_values()
    at = sample_times(experiment, times)
    model = experiment.noise.model if noise is True else noise or (particle_count and "particles")
    choice("noise", model or "gaussian", ("gaussian", "poisson", "particles"))
    choice("form", form or "dispersive", ("flow-dominant", "dispersive"))
    whole_number("seed", seed, 0)
    error, warnings = None, tuple[Notice, ...]()
    if model == "particles":
        from mcident.particles.walker import Walker

        if particle_count is not None:
            whole_number("particle_count", particle_count, 1)
        signals = Walker(experiment, at, threads).signals(particle_count, seed, progress)
    else:
        solver = Model(experiment.solver.tolerance, form=form)
        signals = solver.signals(experiment, at)
        if not form:
            error = solver.truncation_error(experiment, at, signals)
            warnings = tolerance_notices(error, experiment)
    if model in ("gaussian", "poisson"):
        readings = add_noise(experiment, signals, at, str(model), np.random.default_rng(seed))
    else:
        readings = experiment.readings(signals, at)
    columns = {r.name: r.clipped(y) for r, y in zip(experiment.receivers, readings.T, strict=True)}
    return Recording(at, columns, source="simulation", error=error, warnings=warnings)


def sensitivities(
    experiment: Experiment, names: Sequence[str], times: ArrayLike | None = None
) -> dict[str, Array]:
    """The derivatives of the readings by these parameters, each with shape (times, receivers).

    In steady flow and at a free truncation, those by D, v0, decay, the release's position, time and
    amount, and by gain, offset and drift are exact. The others are central differences.
    """
    experiment.require_values()
    for name in names:
        choice("names", name, experiment.parameter_names())
    model = Model(experiment.solver.tolerance, names)
    columns = model.linearise(experiment, sample_times(experiment, times), names)[1]
    return {name: columns[:, :, i] for i, name in enumerate(names)}
