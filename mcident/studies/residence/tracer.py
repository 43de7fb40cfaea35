"""`tracer_test`: the residence times that a recording shows by itself, for any kind of flow."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.errors import ComputationError, Notice
from mcident.estimation.result import Estimate
from mcident.experiment.recording import Recording
from mcident.experiment.table import choice
from mcident.io.cells.words import unit_in_name
from mcident.io.files import to_json
from mcident.io.inputs import single
from mcident.io.tabular import Tabular
from mcident.studies.residence.estimates import moment_estimates, withheld
from mcident.studies.residence.feed import Feed, feed_of
from mcident.studies.residence.grab_samples import (
    FEWEST_SAMPLES,
    MOST_GRAB_SAMPLES,
    measure_grab_samples,
)
from mcident.studies.residence.loading import ExperimentSource, load_for_tracer
from mcident.studies.residence.moments import Measurement, measure
from mcident.studies.residence.notices import experiment_notices, record_notices, result_notices
from mcident.studies.residence.passage import find_passage
from mcident.studies.residence.reactor import reactor_estimates, reactor_notices
from mcident.studies.residence.vessel_fit import fit_vessel
from mcident.studies.residence.vessels import VESSELS

MOMENTS = "moments"
REACTOR = "reactor"
# If more of the tracer than this is extrapolated, a tail's assumed shape would decide the results.
_MOST_UNRECORDED = 0.25
_BEFORE_RELEASE = "the tracer passes before its release; correct release.time"


@dataclass(frozen=True, eq=False, repr=False)
class TracerTest(Tabular):
    """The residence times of one recording.

    Attributes
    ----------
    time : ndarray
        The time of every sample since the release, in s.
    E, F : ndarray
        The data's own distribution in 1/s, and its integral. The inlet's width is still in them.
    estimates : dict of str to dict of str to Estimate
        For the methods "moments", "axial dispersion" and "tanks in series", those of `mean` (s),
        `variance` (s²), `bodenstein` and `tanks` that the method gives. Quote the moments.
    residuals : dict of str to float
        Each vessel's root mean square miss, as a share of the signal.
    curves : dict of str to ndarray
        Each fitted vessel's E at each `time`.
    warnings : tuple of Notice
    reactor : dict of str to Estimate
        As far as their inputs were stated: `space_time` (the volume over the flow rate, in s),
        `mean_ratio` (the mean over that), and the `recovery` and the `conversion` as fractions.
    readings, baseline : ndarray
        The record at each `time`, and the baseline that was taken off it.
    """

    time: Array
    E: Array
    F: Array
    estimates: Mapping[str, Mapping[str, Estimate]]
    residuals: Mapping[str, float]
    curves: Mapping[str, Array] = field(default_factory=dict)
    warnings: tuple[Notice, ...] = ()
    reactor: Mapping[str, Estimate] = field(default_factory=dict, kw_only=True)
    readings: Array = field(default_factory=lambda: np.zeros(0), kw_only=True)
    baseline: Array = field(default_factory=lambda: np.zeros(0), kw_only=True)

    def _records(self) -> list[dict[str, Any]]:
        return [
            {"method": method, "quantity": name, "value": e.value, "stderr": e.stderr}
            for method, found in {**self.estimates, REACTOR: self.reactor}.items()
            for name, e in found.items()
        ]

    def __repr__(self) -> str:
        shown = (f"{name} = {e.summary()}" for name, e in self.estimates[MOMENTS].items())
        return f"<TracerTest: {', '.join(shown)}>"

    def to_json(self) -> str:
        """Return strict JSON of everything but the curves."""

        def plain(found: Mapping[str, Estimate]) -> dict[str, Any]:
            return {name: asdict(estimate) for name, estimate in found.items()}

        document = {
            "format": 1,
            "estimates": {method: plain(found) for method, found in self.estimates.items()},
            REACTOR: plain(self.reactor),
            "residuals": self.residuals,
            "warnings": [asdict(notice) for notice in self.warnings],
        }
        return to_json(document)


def _measured(
    recording: Recording, name: str, feed: Feed, rate_constant: float, rng: np.random.Generator
) -> Measurement:
    """Integrate one signal. Readings at the same time are averaged."""
    times, values = recording.own(name)
    time, group, counts = np.unique(times, return_inverse=True, return_counts=True)
    if len(time) < FEWEST_SAMPLES:
        raise ComputationError(f"residence times need at least {FEWEST_SAMPLES} samples")
    if np.sum(time > feed.start) < FEWEST_SAMPLES - 1:
        raise ComputationError(f"the record ends at {time[-1]:g} s, so {_BEFORE_RELEASE}")
    readings = np.bincount(group, values) / counts
    if len(time) <= MOST_GRAB_SAMPLES:
        return measure_grab_samples(time, readings, feed.start, feed.step, rate_constant, rng)
    return measure(find_passage(time, readings, feed.start, feed.step), rate_constant, rng)


def _all_withheld(found: Mapping[str, Estimate]) -> dict[str, Estimate]:
    """Withhold every estimate that comes from the record."""
    return {n: e if n == "space_time" else withheld(e.unit, e.best) for n, e in found.items()}


def tracer_test(experiment: ExperimentSource, data: Any, receiver: str | None = None) -> TracerTest:
    """Find the residence-time distribution and its moments from a recording alone.

    The whole record is used. The error bars include the noise, the baseline and its drift, the
    unseen end of the tail, and any gap or clipped top. Two textbook vessels are fitted too.

    Parameters
    ----------
    experiment : Experiment, path or dict
        Only its release is needed: a pulse at `time`, a step (`rate`), or a measured `inlet`. So a
        file or dictionary may leave out everything else. Its flow rate and its table `reactor`
        give `TracerTest.reactor`.
    data : path, Recording, data frame or pair of arrays
        One recording.
    receiver : str, optional
        The receiver whose signal is used. The default is the first.

    Returns
    -------
    TracerTest

    Raises
    ------
    InputError
        If the data cannot be read, the release has several pulses, or a key of `reactor` cannot be
        used.
    ComputationError
        If the record shows no tracer after the release, or a step for a pulse, or the reverse.

    Examples
    --------
    >>> round(mcident.tracer_test(experiment, data).estimates["moments"]["mean"].value)
    250
    """
    trial = single(load_for_tracer(experiment), data, "a tracer test")
    rig, recording = trial.experiment, trial.recording
    name = receiver or rig.receivers[0].name
    choice("receiver", name, list(recording.signals))
    label = trial.labels[list(recording.signals).index(name)]
    unit = recording.units.get(name) or unit_in_name(label)

    rng = np.random.default_rng(0)
    rate_constant = rig.reactor.rate_constant or 0.0
    feed = feed_of(rig.release, rate_constant, rng)
    outlet = _measured(recording, name, feed, rate_constant, rng)
    mean = outlet.moments.mean - feed.moments.mean
    complete = abs(outlet.unrecorded) < _MOST_UNRECORDED
    if complete and mean[0] <= 0:
        raise ComputationError(_BEFORE_RELEASE)
    moments = moment_estimates(mean, outlet.moments.variance - feed.moments.variance)
    of_reactor = reactor_estimates(rig, name, unit, outlet.moments, feed, rng)
    if not complete:
        moments, of_reactor = _all_withheld(moments), _all_withheld(of_reactor)
    fits = {vessel.name: fit_vessel(vessel, outlet, feed, moments) for vessel in VESSELS}
    return TracerTest(
        time=outlet.time - feed.time,
        E=outlet.E,
        F=outlet.F,
        estimates={MOMENTS: moments} | {method: fit.estimates for method, fit in fits.items()},
        residuals={method: fit.residual for method, fit in fits.items()},
        curves={method: fit.E for method, fit in fits.items()},
        warnings=(
            *recording.warnings,
            *record_notices(outlet, feed),
            *experiment_notices(rig, name),
            *reactor_notices(of_reactor),
            *result_notices(moments, fits),
        ),
        reactor=of_reactor,
        readings=outlet.readings,
        baseline=outlet.baseline,
    )
