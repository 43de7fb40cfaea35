"""How the tracer enters the vessel: as a pulse, as a step, or as measured at the inlet."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from mcident._types import Array
from mcident.channel.numerics.series import gauss
from mcident.errors import ComputationError, InputError
from mcident.experiment.release import Inlet, Release
from mcident.studies.residence.grab_samples import MOST_GRAB_SAMPLES
from mcident.studies.residence.moments import Moments, kernels, measure
from mcident.studies.residence.noise import roughness
from mcident.studies.residence.passage import ends_on_a_plateau, find_passage


@dataclass(frozen=True, eq=False)
class Feed:
    """The tracer's time course at the inlet, on the recording's clock.

    Attributes
    ----------
    time : float
        The time of the release, from which the curves count.
    start : float
        The time at which tracer may first enter.
    step : bool
        Whether it is fed from then on.
    moments : Moments
        Those of the feed. Means and variances add along a series, so these are taken off the
        outlet's.
    entered : callable
        It returns the tracer that enters between successive times, on any scale.
    """

    time: float
    start: float
    step: bool
    moments: Moments
    entered: Callable[[Array], Array]


def _polyline_moments(time: Array, above: Array, step: bool, rate_constant: float) -> Moments:
    """Return the exact moments of an inlet that is linear between its points."""
    nodes, weights = gauss(4)
    lengths = np.diff(time)[:, None]
    ages = time[:-1, None] - time[0] + lengths * nodes
    density = np.diff(above)[:, None] / lengths if step else np.interp(ages, time - time[0], above)
    integrals = np.sum(kernels(ages, rate_constant) * density * lengths * weights, axis=(1, 2))
    return Moments.from_integrals(integrals[None], float(time[0]), rate_constant)


def _measured(inlet: Inlet, shift: float, rate_constant: float, rng: np.random.Generator) -> Feed:
    time = shift + np.array(inlet.times)
    rates = inlet.rates()
    start = float(time[0])
    if len(time) <= MOST_GRAB_SAMPLES:
        step = bool(rates[-1] > rates.max() / 2 > rates[0])
        moments = _polyline_moments(time, rates, step, rate_constant)
    else:
        step = ends_on_a_plateau(rates)
        try:
            moments = measure(find_passage(time, rates, start, step), rate_constant, rng).moments
        except ComputationError as error:
            if np.median(np.abs(roughness(time, rates))) > 1e-9 * rates.max():
                raise ComputationError(f"release.inlet: {error}") from None
            # It has no noise, so it was drawn by hand and needs no baseline.
            moments = _polyline_moments(time, rates, step, rate_constant)

    def entered(edges: Array) -> Array:
        middles = (edges[1:] + edges[:-1]) / 2
        return np.asarray(np.interp(middles, time, rates, 0.0, rates[-1] if step else 0.0))

    return Feed(shift, start, step, moments, entered)


def feed_of(release: Release, rate_constant: float, rng: np.random.Generator) -> Feed:
    """Return the time course of a release.

    Parameters
    ----------
    release : Release
    rate_constant : float
        The k of `Moments.log_surviving`, in 1/s.
    rng : numpy.random.Generator

    Returns
    -------
    Feed

    Raises
    ------
    InputError
        If the release sends several pulses, or none.
    ComputationError
        If a measured inlet shows no tracer.
    """
    if release.inlet:
        return _measured(release.inlet, release.time, rate_constant, rng)
    starts, _ = release.pulses()
    if len(starts) != 1:
        raise InputError(
            f"a tracer test takes one pulse or step, but the release has {len(starts)}; state "
            "release.time alone, and choose that pulse's data with --window"
        )
    start = float(starts[0])
    duration = release.duration
    log_surviving = np.log(special.exprel(-rate_constant * duration)) - rate_constant * start
    known = (start + duration / 2, duration**2 / 12, 1.0, log_surviving)

    def entered(edges: Array) -> Array:
        if release.rate:
            return np.diff(np.maximum(edges, start))
        if not duration:
            return np.diff(np.where(edges > start, 1.0, 0.0))
        return np.diff(np.clip(edges - start, 0, duration))

    return Feed(start, start, bool(release.rate), Moments(*np.array(known)[:, None]), entered)
