"""The response to one pulse at the starting values, from which a filter takes its scales."""

import itertools
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.channel.system.basis import horizon_of
from mcident.estimation.problem import ROUGH_TOLERANCE
from mcident.experiment.experiment import Experiment
from mcident.experiment.noise import FAINT

_ALIVE = 0.02  # of its peak, above which a pulse is not over
_GONE = 3e-4  # of its peak, below which a pulse adds nothing to a train
_POINTS = 300
_TRANSITS = 6  # of the quickest route through a network, which leaves time for slower ones
_LONGEST_TAIL = 16  # times the age at which a pulse is over
_UNBINDING = 8.0  # lifetimes of a bond, after which receptors have forgotten a pulse


class Pulses(NamedTuple):
    """An `experiment` with one pulse of each release, and its `signals` (times, receivers).

    The first release is at time 0, and the `times` span all that is above 2% of a peak.
    """

    experiment: Experiment
    times: Array
    signals: Array

    @property
    def peaks(self) -> Array:
        """The highest signal of each receiver, which is never quite 0."""
        return np.asarray(np.abs(self.signals).max(axis=0) + 1e-300)


class Ages(NamedTuple):
    """The ages in seconds at which a pulse shows.

    It reaches the first receiver at `onset`, peaks there at `peak`, and has left the last one at
    `end`. The particles that are seen have the `mean` age, and the strongest signal is above half
    its height for the time `width`.
    """

    onset: float
    peak: float
    mean: float
    end: float
    width: float


def horizon(experiment: Experiment) -> float:
    """Return an age in seconds by which a pulse has passed every receiver."""
    if not experiment.tubes:
        return horizon_of(experiment)
    distance = max(experiment.typical_route(one).distance for one in experiment.receivers)
    return _TRANSITS * distance / (experiment["v0"] * experiment.channel.mean_ratio)


def single_pulse(experiment: Experiment, until: float) -> Pulses:
    """Return the response to one pulse of each release in steady flow, up to the age `until`."""
    begin = experiment.first_release.start
    times = {release.parameter("time"): release.start - begin for release in experiment.releases}
    experiment = experiment.single_pulse().with_values(times)
    model = Model(ROUGH_TOLERANCE)
    spans = []
    for release, receiver in itertools.product(
        experiment.releases, range(len(experiment.receivers))
    ):
        pulse = model.pulse(experiment, receiver, until, release)
        sizes = np.abs(pulse.values[:, 0])
        alive = pulse.knots[sizes >= _ALIVE * sizes.max()]
        course = release.inlet.times if release.inlet else (0.0, pulse.duration)
        first, last = release.time + alive[[0, -1]] + (course[0], course[-1])
        spans.append((sizes.max(), first, last))
    highest = max(height for height, _, _ in spans)
    _, firsts, lasts = zip(*(span for span in spans if span[0] >= FAINT * highest), strict=True)
    ages = np.linspace(min(firsts), max(lasts), _POINTS)
    return Pulses(experiment, ages, model.solve(experiment, ages).signals)


def ages_of(experiment: Experiment) -> Ages:
    """Return the ages at which the pulses of all releases show, each counted from its release."""
    _, times, signals = single_pulse(experiment.single_pulse(), horizon(experiment))
    sizes = np.abs(signals) + 1e-300
    strongest = sizes[:, sizes.max(axis=0).argmax()]
    return Ages(
        onset=float(times[0]),
        peak=float(times[sizes.argmax(axis=0)].min()),
        mean=float(np.average(times, weights=sizes.sum(axis=1))),
        end=float(times[-1]),
        width=float(np.mean(strongest >= strongest.max() / 2) * (times[-1] - times[0])),
    )


def lifetime(experiment: Experiment, ages: Ages) -> float:
    """Return the age in seconds after which even a pulse's tail no longer matters."""
    steady = experiment.single_pulse()
    model = Model(ROUGH_TOLERANCE)
    last = ages.end
    for release, (index, receiver) in itertools.product(
        steady.releases, enumerate(steady.receivers)
    ):
        pulse = model.pulse(steady, index, _LONGEST_TAIL * ages.end, release)
        sizes = np.abs(pulse.values[:, 0])
        gone = pulse.knots[sizes >= _GONE * sizes.max()][-1] + pulse.duration
        bound = (
            _UNBINDING / receiver.binding.off if receiver.binding and receiver.binding.off else 0
        )
        last = max(last, min(gone, _LONGEST_TAIL * ages.end) + bound)
    return last
