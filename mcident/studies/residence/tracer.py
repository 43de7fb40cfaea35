"""`tracer_test`: what a recording itself says of residence times, at any Reynolds number."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from scipy import optimize, signal

from mcident._types import Array
from mcident.errors import ComputationError, InputError, Notice
from mcident.estimation.result import Estimate
from mcident.experiment.experiment import Experiment
from mcident.experiment.release import Release
from mcident.experiment.table import choice
from mcident.io.files import to_json
from mcident.io.inputs import single
from mcident.io.tabular import Tabular
from mcident.studies.residence.moments import Passage, correlation_time
from mcident.studies.residence.vessels import VESSELS, Vessel, bodenstein_of

MOMENTS = "moments"
_STEPS_IN_A_DEVIATION = 20
_GRID_SIZES = (2**10, 2**16)
_UNITS = {"mean": "s", "variance": "s²", "bodenstein": "", "tanks": ""}


@dataclass(frozen=True, eq=False, repr=False)
class TracerTest(Tabular):
    """`estimates[method][quantity]`, by "moments", "axial dispersion" and "tanks in series".

    The quantities are `mean`, `variance`, `bodenstein` and `tanks`, where a method gives them.
    `E` and `F` are the data's own at each `time` since the release, with the inlet's width in them.
    `curves` holds each fitted vessel's E there, and `residuals` its miss as a share of the signal.
    """

    time: Array
    E: Array
    F: Array
    estimates: Mapping[str, Mapping[str, Estimate]]
    residuals: Mapping[str, float]
    curves: Mapping[str, Array] = field(default_factory=dict)
    warnings: tuple[Notice, ...] = ()

    def _records(self) -> list[dict[str, Any]]:
        return [
            {"method": method, "quantity": name, "value": e.value, "stderr": e.stderr}
            for method, found in self.estimates.items()
            for name, e in found.items()
        ]

    def __repr__(self) -> str:
        shown = (f"{name} = {e.summary()}" for name, e in self.estimates[MOMENTS].items())
        return f"<TracerTest: {', '.join(shown)}>"

    def to_json(self) -> str:
        """Strict JSON of everything but the curves."""
        estimates = {
            method: {name: asdict(estimate) for name, estimate in found.items()}
            for method, found in self.estimates.items()
        }
        warnings = [asdict(notice) for notice in self.warnings]
        return to_json(
            {"format": 1, "estimates": estimates, "residuals": self.residuals, "warnings": warnings}
        )


def _estimate(name: str, value: float | None, stderr: float) -> Estimate:
    """Of a positive quantity, which is not identifiable if its interval reaches 0."""
    if value is None or not 2 * stderr < value:
        verdict = "not identifiable"
        return Estimate(None, None, (None, None), _UNITS[name], False, verdict, value or 0.0)
    interval = (value - 1.96 * stderr, value + 1.96 * stderr)
    return Estimate(value, stderr, interval, _UNITS[name], True, "identifiable", value)


def _inlet(release: Release) -> Passage | None:
    """The measured one, in the recording's time."""
    if not release.inlet:
        return None
    return Passage.of(release.time + np.array(release.inlet.times), np.array(release.inlet.values))


def _by_moments(outlet: Passage, release: Release) -> dict[str, Estimate]:
    """Means and variances add along a series, so the inlet's are taken off."""
    rng = np.random.default_rng(0)
    rows = np.vstack([outlet.moments, outlet.draws(rng)])
    if inlet := _inlet(release):
        rows -= np.vstack([inlet.moments, inlet.draws(rng)])
    else:
        rows -= [release.time + release.duration / 2, release.duration**2 / 12]
    mean, variance = rows[0].tolist()
    if mean <= 0:
        raise ComputationError("the tracer passes before its release; correct release.time")
    spreads = rows[:, 1] / rows[:, 0] ** 2
    relative = float(spreads.std() / spreads[0]) if variance > 0 else np.inf
    bodenstein = bodenstein_of(spreads[0])
    nearby = bodenstein_of(0.99 * spreads[0])
    steepness = (nearby - bodenstein) / 0.01 if nearby and bodenstein else np.inf
    return {
        "mean": _estimate("mean", mean, float(rows[:, 0].std())),
        "variance": _estimate("variance", variance, float(rows[:, 1].std())),
        "bodenstein": _estimate("bodenstein", bodenstein, steepness * relative),
        "tanks": _estimate("tanks", float(1 / spreads[0]), float(relative / spreads[0])),
    }


def _entered(release: Release, edges: Array) -> Array:
    """The tracer that enters between these times, on any scale."""
    if release.inlet:
        middles = (edges[1:] + edges[:-1]) / 2 - release.time
        return np.asarray(np.interp(middles, release.inlet.times, release.inlet.rates(), left=0.0))
    if release.rate:
        return np.diff(np.maximum(edges, release.time))
    return np.diff(np.clip((edges - release.time) / (release.duration or 1e-300), 0, 1))


class _VesselFit:
    """Least squares over ln mean and ln number; the gain and the offset follow linearly."""

    def __init__(self, vessel: Vessel, outlet: Passage, release: Release, guess: Array) -> None:
        self._vessel = vessel
        self._outlet = outlet
        begin = release.time + (release.inlet.times[0] if release.inlet else 0.0)
        duration = outlet.time[-1] - begin
        size = int(np.clip(_STEPS_IN_A_DEVIATION * duration / np.sqrt(guess[1]), *_GRID_SIZES))
        step = duration / size
        self._ages = step * np.arange(size + 2)
        self._entered = _entered(release, begin + self._ages - step / 2)
        self._times = begin + self._ages[:-1] + step / 2
        start = np.log([guess[0], max(vessel.narrow * guess[0] ** 2 / guess[1], 0.5)])
        self.found = optimize.least_squares(self._misses, start, bounds=(start - 8, start + 8))

    def response(self, x: Array, times: Array) -> Array:
        leaving = np.diff(self._vessel.distribution(self._ages, *np.exp(x)))
        passing = signal.fftconvolve(self._entered, leaving)[: len(leaving)]
        return np.asarray(np.interp(times, self._times, passing, left=0.0))

    def _misses(self, x: Array) -> Array:
        shape = self.response(x, self._outlet.time)
        design = np.column_stack([shape / (np.abs(shape).max() or 1.0), np.ones(len(shape))])
        values = self._outlet.values / np.ptp(self._outlet.values)
        return np.asarray(design @ np.linalg.lstsq(design, values)[0] - values)

    @property
    def residual(self) -> float:
        """The root mean square while the tracer passes, over the range of the readings."""
        return float(np.sqrt(np.mean(self.found.fun[self._outlet.first : self._outlet.last] ** 2)))

    def estimates(self) -> dict[str, Estimate]:
        """Error bars count only as many samples as the residuals have independent ones."""
        misses = self.found.fun[self._outlet.first : self._outlet.last]
        variance = self.residual**2 * correlation_time(misses)
        curvature = self.found.jac.T @ self.found.jac + 1e-12 * variance * np.eye(2)
        deviations = np.sqrt(variance * np.diag(np.linalg.pinv(curvature, 0.0)))
        rows = zip(("mean", self._vessel.number), np.exp(self.found.x), deviations, strict=True)
        return {name: _estimate(name, float(v), float(v * sd)) for name, v, sd in rows}


def _doubts(experiment: Experiment, outlet: Passage) -> list[Notice]:
    notices = []
    if not outlet.settled:
        message = "the signal has not settled at its end, so its moments are too low; record longer"
        notices.append(Notice("cut-short", message))
    if experiment.release.parameter("time") in experiment.fit.free and not experiment.release.inlet:
        message = (
            f"the times count from {experiment.release.time:g} s, as release.time is not known"
        )
        notices.append(Notice("not-identifiable", message))
    return notices


def tracer_test(experiment: Experiment, data: Any, receiver: str | None = None) -> TracerTest:
    """The data's own E(t) and moments, and the two textbook vessels fitted to them.

    Of the experiment it uses only the release's time course: a pulse, a step or a measured inlet.
    No reading is left out as a spike. The receiver is by default the first.

    >>> round(mcident.tracer_test(experiment, data).estimates["moments"]["mean"].value)
    250
    """
    trial = single(experiment, data, "a tracer test")
    release = trial.experiment.release
    name = receiver or experiment.receivers[0].name
    choice("receiver", name, list(trial.recording.signals))
    if len(release.slots()) > 1:
        raise InputError("a tracer test takes one pulse or step; remove release.symbols")
    time, values = trial.recording.own(name)
    time, firsts = np.unique(time, return_index=True)
    inlet = _inlet(release)
    outlet = Passage.of(time, values[firsts], inlet.step if inlet else bool(release.rate))
    estimates = {MOMENTS: _by_moments(outlet, release)}
    mean, variance = (estimates[MOMENTS][key].best for key in ("mean", "variance"))
    guess = np.array([mean, max(variance, 1e-3 * abs(outlet.moments[1]), 1e-8 * mean**2)])
    fits = {vessel.name: _VesselFit(vessel, outlet, release, guess) for vessel in VESSELS}
    window, E, F = outlet.curves()
    curves = {}
    for method, fit in fits.items():
        shape = fit.response(fit.found.x, window)
        shape = np.gradient(shape, window) if outlet.step else shape
        curves[method] = shape / (np.trapezoid(shape, window) or 1.0)
    return TracerTest(
        time=window - release.time,
        E=E,
        F=F,
        estimates=estimates | {method: fit.estimates() for method, fit in fits.items()},
        residuals={method: fit.residual for method, fit in fits.items()},
        curves=curves,
        warnings=(*trial.recording.warnings, *_doubts(trial.experiment, outlet)),
    )
