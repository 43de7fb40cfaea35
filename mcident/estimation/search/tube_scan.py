"""A quick look at every place in a network, for a release whose tube is not known.

One solve of the transposed network gives each receiver's response to particles that set out from
the entry of every tube, and from every junction. A release within a tube looks like a blend of the
two at its ends, each shifted to the same arrival. That is rough, but it costs no further solve.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.channel.compose.sources import course
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.prepare.features import outline
from mcident.estimation.prepare.observations import Trace
from mcident.estimation.search.alignment import faster
from mcident.experiment.network import Vessel
from mcident.experiment.release import Release

_PLACES = (5, 200)  # the fewest and the most that are tried in one tube
_PLACES_IN_A_WIDTH = 8  # of the recorded pulse
_LONGER = 3.0  # times the recording, over which a response is needed if its pace is unknown
_AGES = (400, 4000)  # the fewest and the most at which the responses are held
_BLEND_ERROR = 0.2  # of a signal's norm; a blend is furthest off where flow dominates its tube
_SHIFTS = (0.4, 1.2)  # of a tube's mean time; a front takes half of it at the least


class Sighting(NamedTuple):
    """The place in one tube that suits the data best, and its chi-square.

    The release happens at `time`, its amount is `strength` times as large as assumed, and the
    flow `pace` times as fast.
    """

    cost: float
    tube: str
    z: float
    time: float
    pace: float
    strength: float


def _arrivals(ages: Array, curves: Array, share: float) -> Array:
    """Return two measures of when each column arrives, with shape (2, columns).

    The first is the age at which it reaches this share of its height. That is precise, but it
    jumps between the humps of two routes. The second is that by which a quarter of it has passed.
    """
    passed = np.cumsum(curves * np.gradient(ages)[:, None], axis=0)
    risen = np.argmax(curves >= share * curves.max(axis=0), axis=0)
    return np.asarray(ages[[risen, np.argmax(passed >= passed[-1] / 4, axis=0)]])


class TubeScan:
    """Compares places with `left`, which is the part of the signal that this release must explain.

    The flow and all else are as at the point x. Only the first recording is used.
    """

    def __init__(self, objective: Objective, x: Array, release: Release, left: Array) -> None:
        data = objective.data
        experiment = objective.experiments(x)[0]
        self._objective = objective
        self._experiment = experiment
        self._release = release
        self._left = left
        self._sought = {variable.parameter for variable in objective.variables if variable.sought}
        self._traces = [trace for trace in data.traces if trace.trial == 0]
        self._leader = max(
            self._traces, key=lambda one: np.abs(left / objective.sd)[one.span].max()
        )
        recorded = data.time_of(self._leader)
        signal = self._leader.features.sign * left[self._leader.span]
        self._seen = outline(recorded, signal, self._leader.features.outline.share)
        seen_arrivals = _arrivals(recorded, signal[:, None], self._seen.share)[:, 0]
        self._seen_arrivals = self._seen.onset, seen_arrivals[1]  # the outline is the less noisy
        self._time_is_free = release.parameter("time") in self._sought
        self._pace_is_free = bool(faster(self._sought)) and not self._time_is_free
        until = max(release.age_at(recorded[-1]), float(np.ptp(recorded)))
        until *= _LONGER if self._time_is_free or self._pace_is_free else 1.0
        step = self._seen.width / _PLACES_IN_A_WIDTH
        self._ages = np.linspace(0, until, int(np.clip(2 * until / step, *_AGES)))
        pulses = objective.model.pulses_from_everywhere(experiment, until, step)
        at_zero = release.model_copy(update={"time": 0.0})
        self._curves = {}
        for trace in self._traces:
            pulse = replace(pulses[trace.receiver], duration=release.duration)
            self._curves[trace.receiver] = release.strength * course(pulse, self._ages, at_zero)
        self._arrivals = {
            i: _arrivals(self._ages, curves, self._seen.share) for i, curves in self._curves.items()
        }

    def _blend(self, trace: Trace, vessel: Vessel, entry: int, shares: Array, ages: Array) -> Array:
        """Return the signals from these shares of the way along a vessel, shape (places, ages)."""
        ends = [entry, len(self._experiment.tubes) + vessel.outlet]
        upstream, downstream = self._curves[trace.receiver][:, ends].T
        later, sooner = self._arrivals[trace.receiver][0, ends]
        held = vessel.mean_time * (1 + (self._experiment.wall.retention or 0.0))
        shift = np.clip(later - sooner, *(held * np.array(_SHIFTS)))
        way = shares[:, None]
        from_entry = np.interp(ages + way * shift, self._ages, upstream, left=0.0)
        from_outlet = np.interp(ages - (1 - way) * shift, self._ages, downstream, left=0.0)
        return np.asarray((1 - way) * from_entry + way * from_outlet)

    def _costs(self, signals: list[Array]) -> tuple[Array, Array]:
        """Return the chi-square at each place with the best scale, and that scale of the amount."""
        amount_is_free = self._release.parameter(self._release.strength_key) in self._sought
        costs = np.zeros(len(signals[0]))
        overlap = np.zeros(len(costs))
        energy = np.zeros(len(costs))
        for trace, signal in zip(self._traces, signals, strict=True):
            receiver = self._experiment.receivers[trace.receiver]
            sd = self._objective.sd[trace.span]
            model = receiver.gain * signal / sd
            seen = self._left[trace.span] / sd
            costs += seen @ seen
            own_energy = np.sum(model**2, axis=1)
            if receiver.parameter("gain") in self._sought or receiver.binding:
                costs -= np.maximum(model @ seen, 0) ** 2 / (own_energy + 1e-300)
            else:
                overlap += model @ seen
                energy += own_energy
        scale = np.ones(len(costs))
        if amount_is_free:
            scale = np.where(
                overlap > 0, overlap / (energy + 1e-300), np.where(energy == 0, 1.0, 0.0)
            )
        return costs - 2 * scale * overlap + scale**2 * energy, scale

    def _best_in(self, vessel: Vessel, entry: int, measure: int) -> Sighting:
        """Return the best place in a vessel, with the arrivals aligned by one of their measures."""
        wanted = _PLACES_IN_A_WIDTH * vessel.mean_time / self._seen.width
        count = int(np.clip(wanted, *_PLACES))
        shares = (np.arange(count) + 0.5) / count
        ends = [entry, len(self._experiment.tubes) + vessel.outlet]
        onsets = np.interp(shares, [0, 1], self._arrivals[self._leader.receiver][measure, ends])
        seen = self._seen_arrivals[measure]
        times = np.full(count, self._release.time)
        paces = np.ones(count)
        if self._time_is_free:
            times = seen - onsets
        if self._pace_is_free:
            seen_age = max(seen - self._release.time, self._seen.width / 10)
            paces = np.maximum(onsets, self._ages[1]) / seen_age
        signals = []
        for trace in self._traces:
            ages = (self._objective.data.time_of(trace) - times[:, None]) * paces[:, None]
            signals.append(self._blend(trace, vessel, entry, shares, ages))
        costs, scales = self._costs(signals)
        k = int(costs.argmin())
        z = vessel.downstream(shares[k] * vessel.length)
        return Sighting(float(costs[k]), vessel.name, z, times[k], paces[k], scales[k])

    def sightings(self) -> list[Sighting]:
        """Return the best place in each tube that carries a flow, the best tube first."""
        vessels = enumerate(self._experiment.network.vessels)
        measures = (0, 1) if self._time_is_free or self._pace_is_free else (0,)
        return sorted(
            min(self._best_in(vessel, k, measure) for measure in measures)
            for k, vessel in vessels
            if vessel.flow_rate and vessel.radius
        )

    def may_rival(self, sighting: Sighting, cost: float) -> bool:
        """Whether the exact response from a sighting's tube could have a chi-square this low.

        This is the triangle inequality between the data, the blend and the exact response.
        """
        signal = np.linalg.norm(self._left / self._objective.sd)
        return bool(max(sighting.cost, 0) ** 0.5 < max(cost, 0) ** 0.5 + _BLEND_ERROR * signal)
