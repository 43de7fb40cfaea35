"""Fitting a textbook vessel to a tracer curve."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, signal

from mcident._types import Array
from mcident.estimation.result import Estimate
from mcident.studies.residence.estimates import Z95, normal
from mcident.studies.residence.feed import Feed
from mcident.studies.residence.moments import Measurement
from mcident.studies.residence.noise import correlation_time
from mcident.studies.residence.vessels import Vessel

_STEPS_IN_A_DEVIATION = 20
_GRID_SIZES = (2**10, 2**16)
_RANGE = 8.0  # of the logarithms, to either side of their starting values
_MOST_EVALUATIONS = 40
_DISAGREEMENT = 3.0  # standard errors between a vessel's mean and that of the moments
_NEGLIGIBLE = 0.01  # of the mean
_POOR = 0.05  # of the range of the readings: a residual beyond the noise that is a plain misfit


@dataclass(frozen=True, eq=False)
class VesselFit:
    """A fitted vessel.

    `residual` is the root mean square while the tracer passes, over the range of the readings. `E`
    is the vessel's curve at the record's times, on the scale of the data's E. `suits` says whether
    it follows the data, and has their mean.
    """

    estimates: dict[str, Estimate]
    residual: float
    E: Array
    suits: bool


class _LeastSquares:
    """The misses as a function of ln mean and ln number. The gain is solved for linearly."""

    def __init__(self, vessel: Vessel, outlet: Measurement, feed: Feed, width: float) -> None:
        self._vessel = vessel
        self._outlet = outlet
        duration = outlet.time[-1] - feed.start
        size = int(np.clip(_STEPS_IN_A_DEVIATION * duration / width, *_GRID_SIZES))
        step = duration / size
        self._ages = step * np.arange(size + 2)
        self._entered = feed.entered(feed.start + self._ages - step / 2)
        self._times = feed.start + self._ages[:-1] + step / 2
        self._start = feed.start
        above = outlet.readings - outlet.baseline
        self._above = above[outlet.usable] / np.ptp(above)

    def response(self, x: Array) -> Array:
        """Return the vessel's outlet at the record's times, with a height of 1."""
        leaving = np.diff(self._vessel.distribution(self._ages, *np.exp(x)))
        passing = signal.fftconvolve(self._entered, leaving)[: len(leaving)]
        time = self._outlet.time
        shape = np.interp(time, self._times, passing) * (time >= self._start)
        return np.asarray(shape / (np.abs(shape).max() or 1.0))

    def misses(self, x: Array) -> Array:
        shape = self.response(x)[self._outlet.usable]
        design = np.column_stack([shape, np.ones(len(shape))])
        return np.asarray(design @ np.linalg.lstsq(design, self._above)[0] - self._above)


def fit_vessel(
    vessel: Vessel, outlet: Measurement, feed: Feed, moments: dict[str, Estimate]
) -> VesselFit:
    """Fit a vessel's mean and its number to the signal above the baseline.

    The error bars count only as many samples as the residuals have independent ones. If the mean
    disagrees with that of the moments, its error bar is widened to reach that one.

    Parameters
    ----------
    vessel : Vessel
    outlet : Measurement
    feed : Feed
    moments : dict of str to Estimate
        The data's own `mean` and `variance`, from which the fit starts.

    Returns
    -------
    VesselFit
    """
    duration = outlet.time[-1] - feed.start
    mean = moments["mean"].best if 0 < moments["mean"].best < duration else duration / 2
    passage = np.ptp(outlet.time[outlet.passing])
    variance = float(np.clip(moments["variance"].best, (passage / 100) ** 2, duration**2))
    problem = _LeastSquares(vessel, outlet, feed, np.sqrt(variance))
    start = np.log([mean, max(vessel.narrow * mean**2 / variance, 0.5)])
    bounds = (start - _RANGE, start + _RANGE)
    found = optimize.least_squares(problem.misses, start, bounds=bounds, max_nfev=_MOST_EVALUATIONS)

    passing = np.zeros(len(outlet.time), bool)
    passing[outlet.passing] = True
    misses = found.fun[passing[outlet.usable]]
    residual = float(np.sqrt(np.mean(misses**2)))
    scatter = residual**2 * correlation_time(misses)
    curvature = found.jac.T @ found.jac + 1e-12 * scatter * np.eye(2)
    values = np.exp(found.x)
    errors = values * np.sqrt(scatter * np.abs(np.diag(np.linalg.pinv(curvature, 0.0))))

    noise = outlet.noise / np.ptp(outlet.readings - outlet.baseline)
    suits = residual**2 < noise**2 + _POOR**2
    if moments["mean"].value and moments["mean"].stderr:
        bias = abs(values[0] - moments["mean"].value)
        allowed = _DISAGREEMENT * np.hypot(errors[0], moments["mean"].stderr)
        if bias > max(allowed, _NEGLIGIBLE * values[0]):
            suits = False
            errors[0] = np.hypot(errors[0], bias / Z95 + moments["mean"].stderr)

    shape = problem.response(found.x)
    curve = outlet.F if feed.step else outlet.E
    shape *= np.linalg.lstsq(shape[outlet.usable, None], curve[outlet.usable])[0]
    estimates = {
        "mean": normal(float(values[0]), float(errors[0]), "s"),
        vessel.number: normal(float(values[1]), float(errors[1]), ""),
    }
    density = np.gradient(shape, outlet.time) if feed.step else shape
    return VesselFit(estimates, residual, density, bool(suits))
