"""The moments of a recorded pulse or step, without a model of the vessel.

Every result is a ratio of integrals of the signal. Each integral is a sum over the samples of the
passage, plus the bridges over its gaps, plus the tail. The errors of these parts and of the
baseline are drawn at random, and the results' intervals are the quantiles of the draws.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import integrate, ndimage

from mcident._types import Array
from mcident.errors import ComputationError
from mcident.studies.residence.gaps import Bridge, bridges_of, clipped_samples
from mcident.studies.residence.noise import hidden_level, local_variance
from mcident.studies.residence.passage import Passage
from mcident.studies.residence.tail import FEWEST_ECHOES, Ends, draw_ends

DRAWS = 1000
_MARGIN = 0.25  # the sums go beyond the last visible tracer by this share of its fall
_STEP_SMOOTHING = 1 / 60  # of a step's passage, before its slope is taken


@dataclass(frozen=True, eq=False)
class Moments:
    """What a signal says of the times at which tracer passes, on the recording's clock.

    In each array the first entry is the best estimate, and the `DRAWS` others scatter by its error.

    Attributes
    ----------
    mean, variance : ndarray
        In s and s².
    size : ndarray
        The area of a pulse in readings × s, or the height of a step in readings.
    log_surviving : ndarray
        The logarithm of the mean of exp(-k t), for a rate constant k.
    """

    mean: Array
    variance: Array
    size: Array
    log_surviving: Array

    @staticmethod
    def from_integrals(integrals: Array, origin: float, rate_constant: float) -> "Moments":
        """Return the moments of a density, from its integrals with `kernels` about `origin`."""
        size = integrals[:, 0]
        mean, square, surviving = integrals[:, 1:].T / np.where(size > 0, size, np.nan)
        log_surviving = np.log(np.maximum(surviving, 1e-300)) - rate_constant * origin
        return Moments(origin + mean, square - mean**2, size, log_surviving)


@dataclass(frozen=True, eq=False)
class Measurement:
    """The moments of one record, its curves, and what was seen on the way to them.

    Attributes
    ----------
    time, readings, baseline : ndarray
        The whole record, and the baseline that was taken off.
    E, F : ndarray
        The density in 1/s and its integral, at each `time`.
    usable : ndarray of bool
        False for each sample that was clipped.
    passing : slice
        The samples in which tracer passes.
    noise : float
        The deviation of the readings.
    unrecorded : float
        The share of the tracer that had not passed when the record ended.
    has_lead : bool
        Whether the baseline was seen before the tracer.
    has_heavy_tail : bool
        Whether E falls as a power of time, so slowly that it has no variance.
    humps : tuple of float
        The time of each maximum of E. They are not looked for in grab samples.
    bridges : list of Bridge
    """

    moments: Moments
    time: Array
    readings: Array
    baseline: Array
    E: Array
    F: Array
    usable: Array
    passing: slice
    noise: float
    unrecorded: float
    has_lead: bool
    has_heavy_tail: bool = False
    humps: tuple[float, ...] = ()
    bridges: list[Bridge] = field(default_factory=list)


def kernels(age: Array, rate_constant: float, step: bool = False) -> Array:
    """Return 1, t, t² and exp(-k t) along a new first axis, or for a step their derivatives.

    A step shows 1 - F(t), and by parts the mean of g(t) is g(0) + ∫ g'(t) (1 - F(t)) dt.
    """
    decayed = np.exp(-rate_constant * age)
    if step:
        return np.array([np.zeros_like(age), np.ones_like(age), 2 * age, -rate_constant * decayed])
    return np.array([np.ones_like(age), age, age**2, decayed])


def trapezoid_weights(time: Array) -> Array:
    """Return the weight of each sample in the trapezoidal rule."""
    halves = np.diff(time) / 2
    return np.asarray(np.pad(halves, (0, 1)) + np.pad(halves, (1, 0)))


def scatter(deviations: Array, rng: np.random.Generator) -> Array:
    """Return `DRAWS` sums of independent normal errors, one of each size in the rows given."""
    factor = np.linalg.qr(deviations, mode="r")
    return np.asarray(rng.standard_normal((DRAWS, len(factor))) @ factor)


def _last_summed(passage: Passage) -> int:
    """Return the sample after which the fitted tail stands in for the readings."""
    humps = passage.humps
    margin = int(_MARGIN * max(passage.last - humps[-1], 0)) + 1
    if 1 < len(humps) < FEWEST_ECHOES:  # a third hump may hide in the noise
        margin += humps[-1] - humps[-2]
    remaining = len(passage.time) - 1 - passage.last
    return passage.last + min(margin, (3 * remaining + 3) // 4, remaining)


def _bridged(passage: Passage, samples: Array, bridges: list[Bridge]) -> tuple[Array, Array, Array]:
    """Return the times and values of these samples and of the bridges, and the sorting order."""
    provisional = passage.values - passage.above
    time = np.concatenate([passage.time[samples], *(bridge.time for bridge in bridges)])
    above = np.concatenate([passage.above[samples], *(bridge.above for bridge in bridges)])
    return time, above + np.interp(time, passage.time, provisional), np.argsort(time)


def _integrals(
    passage: Passage,
    ends: Ends,
    samples: Array,
    bridges: list[Bridge],
    rate_constant: float,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Return draws of the density's integrals with the `kernels`, and the origin of their time."""
    time, values, order = _bridged(passage, samples, bridges)
    widths = np.empty(len(time))
    widths[order] = trapezoid_weights(time[order])
    earliest = origin = float(time.min())
    if passage.lead == 0 or passage.time[passage.lead - 1] < passage.start:
        # A stirred tank jumps at the release, so its first reading stands for all the time since.
        origin = min(passage.start, earliest)
        widths[order[0]] += earliest - origin
    weights = (widths * kernels(time - origin, rate_constant, passage.step)).T
    direction = -1 if passage.step else 1

    lines = np.outer(ends.level, weights.sum(axis=0))
    lines += np.outer(ends.drift, (time - ends.begin) @ weights)
    integrals = direction * (values @ weights - lines)
    tail_times, tail_weights = ends.tail_from(float(time.max()))
    tail_kernels = kernels(tail_times - origin, rate_constant, passage.step)
    integrals += np.sum(tail_kernels * tail_weights, axis=2).T

    variance = np.maximum(local_variance(passage.time, passage.values)[samples], ends.noise**2)
    deviations = [np.sqrt(variance)[:, None] * weights[: len(samples)]]
    quiet = passage.values[(passage.last + len(passage.time)) // 2 :]
    deviations.append(hidden_level(quiet, passage.values) * weights.sum(axis=0, keepdims=True))
    position = len(samples)
    for bridge in bridges:
        deviations.append(bridge.doubts @ weights[position : position + len(bridge.time)])
        position += len(bridge.time)
    integrals += scatter(np.vstack(deviations), rng)
    if passage.step:
        integrals += np.outer(ends.rise, kernels(np.zeros(1), rate_constant))
    return integrals, origin


def _with_median(draws: Array) -> Array:
    """Put the median of the draws before them. It is NaN if most of them are."""
    median = np.median(np.where(np.isnan(draws), np.inf, draws))
    return np.concatenate([[median if np.isfinite(median) else np.nan], draws])


def _refuse_clipped_plateau(passage: Passage, usable: Array) -> None:
    """Raise if a step ends without any noise, though its baseline has some."""
    changes = np.diff(passage.values[: passage.lead])
    is_noisy = min(np.mean(changes > 0), np.mean(changes < 0)) > 0.25 if len(changes) else False
    if is_noisy and not usable[(passage.last + len(usable)) // 2 :].any():
        raise ComputationError(
            "the plateau of the step is clipped, so its height is not known; feed less tracer"
        )


def measure(passage: Passage, rate_constant: float, rng: np.random.Generator) -> Measurement:
    """Integrate a passage.

    Parameters
    ----------
    passage : Passage
    rate_constant : float
        The k of `Moments.log_surviving`, in 1/s.
    rng : numpy.random.Generator

    Returns
    -------
    Measurement

    Raises
    ------
    ComputationError
        If the plateau of a step is clipped.
    """
    time = passage.time
    usable = ~clipped_samples(passage.values)
    if passage.step:
        _refuse_clipped_plateau(passage, usable)
        usable[:] = True
    usable[[0, -1]] = True
    last = _last_summed(passage)
    bridges = bridges_of(passage, usable, last)
    first = min([passage.lead, *(int(np.searchsorted(time, bridge.begin)) for bridge in bridges)])
    last = max([last, *(int(np.searchsorted(time, bridge.end)) for bridge in bridges)])
    samples = first + np.flatnonzero(usable[first : last + 1])
    ends = draw_ends(passage, usable, DRAWS, rng)
    integrals, origin = _integrals(passage, ends, samples, bridges, rate_constant, rng)
    drawn = Moments.from_integrals(integrals, origin, rate_constant)
    # The n-th moment of a tail that falls as t ** (-1 / κ) exists only if κ (n + 1) < 1.
    curvature = ends.curvature / (1 + ends.curvature) if passage.step else ends.curvature
    drawn.mean[2 * curvature >= 1 - 1e-9] = np.nan
    drawn.variance[3 * curvature >= 1 - 1e-9] = np.nan
    moments = Moments(*map(_with_median, vars(drawn).values()))

    size = abs(moments.size[0]) or np.nan
    baseline = ends.line(time) - ends.rise.mean()
    if passage.step:
        F = (passage.values - baseline) / size
        smoothing = _STEP_SMOOTHING * (last - first)
        E = np.gradient(ndimage.gaussian_filter1d(F, smoothing, mode="nearest"), time)
    else:
        E = (passage.values - baseline) / size
        nodes, values, order = _bridged(passage, np.flatnonzero(usable), bridges)
        nodes, density = nodes[order], (values - ends.line(nodes))[order] / size
        passed = np.interp(time, nodes, integrate.cumulative_trapezoid(density, nodes, initial=0))
        F = passed - passed[first]
    end = float(time[-1])
    unrecorded = ends.tail_at(end) if passage.step else ends.tail_from(end)[1].sum(axis=1)
    return Measurement(
        moments=moments,
        time=time,
        readings=passage.sign * passage.values,
        baseline=passage.sign * baseline,
        E=E,
        F=F,
        usable=usable,
        passing=slice(first, last + 1),
        noise=passage.white,
        unrecorded=float(np.median(unrecorded) / size),
        has_lead=passage.lead > 0,
        has_heavy_tail=ends.is_heavy,
        humps=tuple(time[passage.humps].tolist()),
        bridges=bridges,
    )
