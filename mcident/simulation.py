"""Making recordings: from the solver, from a closed form, with synthetic noise, or by particles."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mcident._types import Array, Progress
from mcident.channel.compose.binding import drawn
from mcident.channel.engines.closed_forms import Form
from mcident.channel.model import Model, tolerance_notices, truncation_error
from mcident.channel.physics.coil_effects import coil_notices
from mcident.channel.physics.regime import womersley_notices
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.network_checks import direction_notices
from mcident.experiment.noise import NOISE_MODELS, NoiseModel
from mcident.experiment.recording import Recording, checked_times
from mcident.experiment.settings import MAX_SAMPLES
from mcident.experiment.table import choice, whole_number
from mcident.sampled.response import SampledModel, needs_particles, sampling_notice
from mcident.sampled.windows import overlapping_counts
from mcident.threads import single_threaded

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

    The response of an absorbing sphere or patch is always estimated from particles. The result's
    `error` is then its standard error, which the note ``sampling-error`` states.

    >>> int(mcident.simulate(experiment)["rx"].argmax())  # one sample a second
    250
    """
    experiment.require_values()
    at = sample_times(experiment, times)
    model = experiment.noise.model if noise is True else noise or (particle_count and "particles")
    choice("noise", model or "gaussian", NOISE_MODELS)
    law = NOISE_MODELS[str(model)] if model else None
    choice("form", form or "dispersive", ("flow-dominant", "dispersive"))
    whole_number("seed", seed, 0)
    error = None
    warnings = coil_notices(experiment, "a closed form" if form else "")
    warnings += womersley_notices(experiment) + direction_notices(experiment)
    if law and law.correlated:
        from mcident.particles.counts import walked_signals

        if particle_count is not None:
            whole_number("particle_count", particle_count, 1)
        signals = walked_signals(experiment, at, particle_count, seed, threads, progress)
        readings = experiment.readings(signals, at)
    else:
        solver = SampledModel(experiment.solver.tolerance, form=form)
        with single_threaded():
            solved = solver.solve(experiment, at)
        if needs_particles(experiment):
            error = solved.error
            warnings = (sampling_notice(error), *warnings)
        elif not form:
            error = truncation_error(experiment, at, solved)
            warnings = tolerance_notices(error, experiment) + warnings
        readings = solved.readings
        if law:
            readings = _noisy(solver, experiment, at, solved.signals, law, seed)
    for release in experiment.releases:
        warnings += release.inlet.warnings if release.inlet else ()
    warnings += experiment.channel.waveform.warnings if experiment.channel.waveform else ()
    columns = {r.name: r.clipped(y) for r, y in zip(experiment.receivers, readings.T, strict=True)}
    return Recording(at, columns, source="simulation", error=error, warnings=warnings)


def _noisy(
    model: Model, experiment: Experiment, times: Array, signals: Array, law: NoiseModel, seed: int
) -> Array:
    """The readings with noise. Receptors bind at random, which is all the noise of their count."""
    rng = np.random.default_rng(seed)
    signals = signals.copy()
    binding = np.array([receiver.binding is not None for receiver in experiment.receivers])
    for i, receiver in enumerate(experiment.receivers):
        if receiver.binding:
            signals[:, i] = drawn(receiver.binding, times, signals[:, i], rng)
    readings = experiment.readings(signals, times)
    if binding.all() and not experiment.noise.sigma:
        return readings
    noisy = law.draw(readings, experiment.noise.sigma, rng)
    for i, receiver in enumerate(experiment.receivers):
        if law.counts and receiver.counts_twice(times):
            noisy[:, i] = overlapping_counts(model, experiment, i, times, rng)
    return np.where(binding, readings, noisy) if law.counts else noisy


def sensitivities(
    experiment: Experiment, names: Sequence[str], times: ArrayLike | None = None
) -> dict[str, Array]:
    """The derivatives of the readings by these parameters, each with shape (times, receivers).

    In steady flow and at a free truncation, those by D, v0, decay, the release's position, time and
    amount, and by gain, offset and drift are exact. The others are finite differences.

    >>> mcident.sensitivities(experiment, ["D"], times=[240, 250])["D"].shape
    (2, 1)
    """
    experiment.require_values()
    for name in names:
        choice("names", name, experiment.parameter_names())
    model = Model(experiment.solver.tolerance, names)
    columns = model.solve(experiment, sample_times(experiment, times), names).slopes
    return {name: columns[:, :, i] for i, name in enumerate(names)}
