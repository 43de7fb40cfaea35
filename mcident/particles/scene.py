"""An experiment as the particle walk sees it: starting points, tube and counting volumes."""

import math

import numpy as np

from mcident._types import Array
from mcident.errors import InputError
from mcident.experiment.additions import shares_of
from mcident.experiment.experiment import Experiment
from mcident.experiment.release import Release
from mcident.particles import kernel
from mcident.particles.absorbers import absorbers_of
from mcident.particles.tallies import is_summing

_RADIAL_STEP = 0.002  # D h / R²
_STEPS_PER_TRANSIT = 30
_USUAL_TOLERANCE = 1e-3  # for which those two hold. The error goes with the square of the step.
_STEP_FACTORS = (0.25, 4.0)  # the range by which another tolerance may change them
_SWIRL_STEP = 0.02  # radii that a coil's secondary flow may cover in a step


def _inverse(rng: np.random.Generator, grid: Array, density: Array, count: int) -> Array:
    """Draw from a finely tabulated density, by inverting its distribution function."""
    mass = np.concatenate([[0.0], np.cumsum((density[1:] + density[:-1]) * np.diff(grid))])
    return np.asarray(np.interp(rng.random(count) * mass[-1], mass, grid))


def _raised_cosine(rng: np.random.Generator, count: int) -> Array:
    """Draw from the density 2 cos²(pi x) on [-1/2, 1/2], where sin(pi x) has a semicircle law."""
    return np.asarray(
        np.arcsin(np.sqrt(rng.random(count)) * np.cos(np.pi * rng.random(count))) / np.pi
    )


def _delays(rng: np.random.Generator, release: Release, count: int, end: float) -> Array:
    """Draw how long after its pulse's start each particle is released."""
    if not release.inlet:
        return rng.random(count) * (release.age_at(end) if release.rate else release.duration)
    known = np.array(release.inlet.times)
    rates = release.inlet.rates()
    if np.trapezoid(np.minimum(rates, 0), known) < -0.02:
        raise InputError("release.inlet: particles cannot follow a negative rate; set its baseline")
    fine = np.interp(np.arange(8 * len(known) - 7) / 8, np.arange(len(known)), known)
    return _inverse(rng, fine, np.interp(fine, known, np.maximum(rates, 0)), count)


def _in_parts(rng: np.random.Generator, experiment: Experiment, D: Array, longest: float) -> Array:
    """Draw the time that each particle spends in the parts, in seconds.

    In steady flow their order does not matter, so that time may be spent before the release.
    """
    channel = experiment.channel
    total = np.zeros(len(D))
    shear = 0.0 if channel.profile == "plug" else 1.0
    for part in experiment.parts:
        if part.kind == "mixer":
            mean = (part.volume or 0.0) / (experiment["v0"] * channel.mean_area)
            total += rng.exponential(mean, len(D))
            continue
        radius = part.radius or 0.0
        speed = experiment["v0"] * channel.radius**2 / radius**3
        length = (part.length or 0.0) / radius
        r = np.sqrt(1 - rng.random(len(D)) ** (1 / (1 + shear)))  # in proportion to the flow
        steps = np.minimum(_RADIAL_STEP * radius**2 / D, length / speed / _STEPS_PER_TRANSIT)
        starts = np.column_stack([r, D / radius**2, steps])
        seed = rng.integers(2**64, dtype=np.uint64)
        total += kernel.passages(seed, starts, speed, shear, length, longest)
    return total


def _radii(rng: np.random.Generator, release: Release, radius: float, count: int) -> Array:
    """Draw the distances from the axis of a point release's particles, in radii."""
    centre = (release.r or 0.0) / radius
    width = (release.r_width or 0.0) / radius
    if not width:
        return np.full(count, centre)
    grid = np.linspace(max(centre - width / 2, 0), min(centre + width / 2, 1), 1001)
    return _inverse(rng, grid, grid * np.cos(np.pi * (grid - centre) / width) ** 2, count)


def lifetimes(rng: np.random.Generator, experiment: Experiment, count: int) -> Array:
    """Return the times until particles decay. With a wall, the walk itself sees to decay."""
    decay = experiment.channel.decay if experiment.wall.inert else 0.0
    return rng.standard_exponential(count) / max(decay, 1e-200)


def starting_points(
    rng: np.random.Generator, experiment: Experiment, births: Array, end: float
) -> Array:
    """Return rows of x, y, z, birth, death and D, for particles of pulses at these `births`."""
    release = experiment.release
    radius = experiment.channel.radius
    count = len(births)
    if release.shape == "point":
        r = _radii(rng, release, radius, count)
        phi = release.phi + (release.phi_width or 0.0) * _raised_cosine(rng, count)
    else:
        r = np.sqrt(1 - rng.random(count) ** (1 / (1 + release.beta)))
        phi = 2 * np.pi * rng.random(count)
    along = rng.random(count) - 0.5 if release.is_flat else _raised_cosine(rng, count)
    z = (release.z or 0.0) + experiment.width_of(release) * along
    births = births + _delays(rng, release, count, end)
    D = np.full(count, experiment.diffusion[0])
    if experiment.species:
        D = rng.choice(experiment.diffusion, count, p=shares_of(experiment.species))
    if experiment.channel.spread:
        D = D * rng.lognormal(0.0, experiment.channel.spread, count)
    births = births + _in_parts(rng, experiment, D, release.age_at(end))
    deaths = births + lifetimes(rng, experiment, count)
    return np.column_stack(
        [r * np.cos(phi), r * np.sin(phi), z / radius, births, deaths, D / radius**2]
    )


def _distance(experiment: Experiment, z: float | None) -> float:
    """Return the length in radii that the particles must cover to reach this z."""
    release = experiment.release
    gap = abs((z or 0.0) - (release.z or 0.0)) + experiment.width_of(release)
    return max(gap / experiment.channel.radius, 0.01)


def counting_volumes(experiment: Experiment, times: Array) -> Array:
    """Return a row for each receiver, with the columns that the kernel names.

    A point receiver counts in a cube of its volume, and an outlet in a thin slab.
    """
    radius = experiment.channel.radius
    rows = []
    per_sample = experiment["v0"] / radius * (times[-1] - times[0]) / max(len(times) - 1, 1)
    for receiver in experiment.receivers:
        edge = receiver.side or 2 * (receiver.radius or 0.0) or (receiver.volume or 0.0) ** (1 / 3)
        side = edge / radius
        slab = min(per_sample / 2 or math.inf, _distance(experiment, receiver.z) / 50)
        length = side or receiver.window / radius or slab
        place = (receiver.r or 0.0) / radius, math.cos(receiver.phi), math.sin(receiver.phi)
        kind = receiver.is_flux, receiver.shape == "sphere"
        sensor = receiver.lag, receiver.absorbs, is_summing(receiver)
        rows.append([(receiver.z or 0.0) / radius, length, *place, side, *kind, *sensor])
    return np.array(rows, dtype=float)


def _travel(experiment: Experiment, start: float, end: float) -> tuple[Array, Array]:
    """Return some times, and the distance in radii that the centre line has covered by each."""
    channel = experiment.channel
    if channel.steady:
        return np.zeros(2), np.zeros(2)
    count = 3 + int(128 * (end - start) / channel.cycle)
    if count > 2e7:
        raise InputError("channel: the limit is 150,000 periods of the flow; shorten the duration")
    changes = [step.time for step in channel.steps]
    if channel.ramp:
        changes += np.linspace(0, channel.ramp, 65).tolist()
    if channel.waveform:  # the distance is a parabola between its samples
        corners = np.union1d([start, end], channel.waveform.corners(start, end))
        changes += np.interp(
            np.arange(16 * len(corners)) / 16, range(len(corners)), corners
        ).tolist()
    marks = np.unique([*np.linspace(start, end + 1e-9, count), *changes])
    covered = channel.speed((marks[1:] + marks[:-1]) / 2) * np.diff(marks) / channel.radius
    return marks, np.concatenate([[0.0], np.cumsum(covered)])


def _swirl(experiment: Experiment) -> float:
    """Return the speed of a coil's secondary flow on the axis, in radii per second."""
    if not experiment.follows_coil:
        return 0.0
    bend = experiment.channel.radius / experiment["coil_radius"]
    return experiment["v0"] ** 2 * bend / (72 * experiment.kinematic_viscosity)


def tube_of(experiment: Experiment, times: Array, volumes: Array) -> kernel.Pipe:
    """Return the tube for the walk, with a time step that resolves all that happens in it."""
    channel = experiment.channel
    radius = experiment.channel.radius
    if experiment.parts and not channel.steady:
        raise InputError(
            "parts: particles pass them in steady flow only; make the flow steady, or use "
            "another noise model"
        )
    wall = experiment.wall
    D = max(experiment.diffusion) * math.exp(2 * channel.spread) / radius**2
    length = (channel.length or 0.0) / radius
    levels = [v / radius + 1e-200 for v in (experiment["v0"], *(s.v0 for s in channel.steps))]
    if channel.waveform:
        levels = [level * max(map(abs, channel.waveform.extremes)) for level in levels]
    nearest = min(_distance(experiment, receiver.z) for receiver in experiment.receivers)
    factor = np.clip(math.sqrt(experiment.solver.tolerance / _USUAL_TOLERANCE), *_STEP_FACTORS)
    limits = [factor * _RADIAL_STEP / D, factor * nearest / max(levels) / _STEPS_PER_TRANSIT]
    # Against the flow a particle gets no further than a few of these lengths.
    margin = 20 * (2 * D / min(levels) + 1 / math.sqrt(1 + min(levels) / D))
    if swirl := _swirl(experiment):
        limits.append(_SWIRL_STEP / swirl)
    if length:
        limits.append(length**2 / D / 200)
    if channel.pulsation:
        margin += 6 * math.sqrt(2 * D * (channel.pulsation.period or 0.0))
    if channel.waveform:  # it may stop, or bring any particle back
        margin = math.inf
    limits.append(channel.cycle / 16)
    for window in volumes[
        volumes[:, kernel.LAG] * (1 - volumes[:, kernel.TAKES]) > 0, kernel.LENGTH
    ]:
        limits.append(window / max(levels) / 2)
    start = times[-1] - experiment.release.age_at(times[-1])
    return kernel.Pipe(
        0.0 if channel.profile == "plug" else 1.0,
        length,
        float((volumes[:, kernel.Z] + volumes[:, kernel.LENGTH]).max() + margin),
        float(min(limits)),
        *_travel(experiment, start, times[-1]),
        channel.speed(times) / radius,
        (wall.retention or 0.0) * (wall.desorption or 0.0) / 2,
        wall.desorption or 1.0,
        (wall.loss or 0.0) / radius,
        channel.decay,
        absorbers_of(experiment),
        swirl=swirl,
    )
