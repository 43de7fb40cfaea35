"""Making recordings: from the solver, from a closed form, with synthetic noise, or by particles."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mcident._types import Array, Progress
from mcident.channel.engines.closed_forms import Form
from mcident.channel.model import Model, tolerance_notices, truncation_error
from mcident.channel.physics.regime import coil_notices
from mcident.errors import InputError, Notice
from mcident.experiment.experiment import Experiment
from mcident.experiment.noise import NOISE_MODELS
from mcident.experiment.recording import Recording, checked_times
from mcident.experiment.settings import MAX_SAMPLES
from mcident.experiment.table import choice, whole_number

NoiseName = Literal["gaussian", "poisson", "particles"]


def sample_times(experiment: Experiment, times: ArrayLike | None = None) -> Array:
    if times is None and experiment.sampling is None:
        raise InputError("the experiment has no [sampling]; add its interval and duration")
    chosen = experiment.sampling.times() if times is None and experiment.sampling else times
    checked = checked_times(chosen, "times")
    if len(checked) * len(experiment.receivers) > 5 * MAX_SAMPLES:
        raise InputError(f"the limit is {5 * MAX_SAMPLES:,} readings; use fewer samples")
    return checked


def simulate(
    experiment: Experiment,
    times: ArrayLike | None = None,
    *,
    noise: NoiseName | bool = False,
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
    choice("noise", model or "gaussian", NOISE_MODELS)
    law = NOISE_MODELS[str(model)] if model else None
    choice("form", form or "dispersive", ("flow-dominant", "dispersive"))
    whole_number("seed", seed, 0)
    error, warnings = None, tuple[Notice, ...]()
    if law and law.correlated:
        from mcident.particles.walker import Walker

        if particle_count is not None:
            whole_number("particle_count", particle_count, 1)
        signals = Walker(experiment, at, threads).signals(particle_count, seed, progress)
    else:
        solved = Model(experiment.solver.tolerance, form=form).solve(experiment, at)
        signals = solved.signals
        if not form:
            error = truncation_error(experiment, at, solved)
            warnings = tolerance_notices(error, experiment)
    readings = experiment.readings(signals, at)
    if law and not law.correlated:
        readings = law.draw(readings, experiment.noise.sigma, np.random.default_rng(seed))
    inlet_notices = experiment.release.inlet.warnings if experiment.release.inlet else ()
    columns = {r.name: r.clipped(y) for r, y in zip(experiment.receivers, readings.T, strict=True)}
    return Recording(
        at,
        columns,
        source="simulation",
        error=error,
        warnings=warnings + coil_notices(experiment) + inlet_notices,
    )


def sensitivities(
    experiment: Experiment, names: Sequence[str], times: ArrayLike | None = None
) -> dict[str, Array]:
    """The derivatives of the readings by these parameters, each with shape (times, receivers).

    In steady flow and at a free truncation, those by D, v0, decay, the release's position, time and
    amount, and by gain, offset and drift are exact. The others are finite differences.
    """
    experiment.require_values()
    for name in names:
        choice("names", name, experiment.parameter_names())
    model = Model(experiment.solver.tolerance, names)
    columns = model.solve(experiment, sample_times(experiment, times), names).slopes
    return {name: columns[:, :, i] for i, name in enumerate(names)}
