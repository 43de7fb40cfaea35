"""An unsteady flow looks steady if time is measured by the distance that it has covered.

A flow v(t) carries particles as far by the time t as its mean would by the time

    tau(t) = t0 + integral from t0 to t of v / mean.

Against tau, the readings are those of a steady flow, except that diffusion has had a little more or
less time. That is close enough for a search, which can then use all that it knows of steady pulses.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mcident._types import Array
from mcident.channel.physics.driving import Flow
from mcident.estimation.prepare.features import describe
from mcident.estimation.prepare.observations import Observations
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, with_role

_POINTS = 3000  # at which the clock is tabulated, besides the times of the samples
# A flow mainly goes to and fro if its net distance is below this share of its whole motion.
_ROCKING = 0.2
# Below this share of the mean speed, an outlet's readings are too faint to be scaled up.
_SLOW = 0.25
_LEAST_PACE = 1e-3
_LEAST_SAMPLES = 8


@dataclass(frozen=True)
class FlowClock:
    """A flow clock tabulates one recording's tau at the sorted `times`, in seconds.

    The steady flow's speed is `pace` times the stated v0. A flow that `rocks` gets too little way
    for a steady one to resemble it.
    """

    times: Array
    taus: Array
    pace: float
    rocks: bool

    @staticmethod
    def of(experiment: Experiment, recorded: Array, arrival: float) -> "FlowClock":
        """Return the clock of a known flow. Its mean is taken up to the pulse's `arrival`."""
        stated = min(release.time for release in experiment.releases)
        begin = recorded[0] if experiment.frees(Role.TIMING) else min(stated, recorded[-1])
        train = any(len(release.slots()) > 1 for release in experiment.releases)
        end = recorded[-1] if train or arrival <= begin else arrival
        span = float(np.ptp(recorded))
        # A free release may lie before the first sample, and a sensor may look past the last.
        even = np.linspace(min(begin, recorded[0] - span), recorded[-1] + span, _POINTS)
        times = np.union1d(even, recorded)
        flow = Flow(experiment.channel, 1 / experiment["v0"])
        covered = flow.distances(times).sum(axis=1)
        travel = np.append(0.0, np.cumsum(covered))
        motion = np.append(0.0, np.cumsum(np.abs(covered)))
        net, whole = (
            float(np.diff(np.interp([begin, end], times, y))[0]) for y in (travel, motion)
        )
        rocks = net <= _ROCKING * whole
        pace = max(net / (end - begin or math.inf), _LEAST_PACE)
        if rocks or train:  # the pulses of a train would no longer be evenly spaced
            return FlowClock(times, times, pace, rocks)
        return FlowClock(
            times, begin + (travel - np.interp(begin, times, travel)) / pace, pace, False
        )

    def tau(self, time: Array | float) -> Array:
        """Return tau at these times. Beyond the table, it advances as time does."""
        return np.asarray(time + np.interp(time, self.times, self.taus - self.times))

    def steady_value(self, name: str, value: float) -> float:
        """Return the value that a parameter has in the steady flow."""
        if name.endswith(".time"):
            return float(self.tau(value))
        return value * self.pace ** {"v0": 1, "viscosity": -1}.get(name, 0)

    def true_value(self, name: str, value: float) -> float:
        """Return the value that `steady_value` maps to this one, or the earliest such time."""
        if name.endswith(".time"):
            reached = np.maximum.accumulate(self.taus)
            return float(value + np.interp(value, reached, self.times - reached))
        return value / self.steady_value(name, 1.0)

    def steady(self, experiment: Experiment) -> Experiment:
        """Return the experiment in the steady flow. A free ramp stays, as it is in no clock."""
        names = ["v0", *(release.parameter("time") for release in experiment.releases)]
        names += with_role(experiment.fit.free, Role.VISCOSITY)
        known = {name: value for name in names if (value := experiment.get(name)) is not None}
        plain = experiment.steady()
        bounds = {
            name: (self.steady_value(name, low), self.steady_value(name, high))
            for name, (low, high) in plain.fit.bounds.items()
        }
        stated = dict(plain.uncertainty)
        if "v0" in stated:
            stated["v0"] *= self.pace
        plain = plain.with_values({name: self.steady_value(name, v) for name, v in known.items()})
        fit = plain.fit.model_copy(update={"bounds": bounds})
        return plain.with_tables(fit=fit, uncertainty=stated)


def _outlet_paces(clock: FlowClock, experiment: Experiment, index: int, times: Array) -> Array:
    """Return the factor by which the speed modulates a receiver's signal, as its sensor sees it."""
    receiver = experiment.receivers[index]
    if not receiver.is_flux:
        return np.ones(len(times))
    reach = max(receiver.lag + receiver.smoothing / 2, float(np.median(np.diff(times))) / 2)
    seen = times - receiver.delay - receiver.lag
    return np.asarray((clock.tau(seen + reach) - clock.tau(seen - reach)) / (2 * reach))


def in_steady_flow(data: Observations, clocks: list[FlowClock]) -> Observations:
    """Return the data against each recording's tau, with the experiments in steady flow.

    Only those samples are kept at which the flow has gone further than ever before.
    """
    taus = [clock.tau(times) for clock, times in zip(clocks, data.times, strict=True)]
    reached = tuple(np.maximum.accumulate(tau) for tau in taus)
    experiments = tuple(c.steady(e) for c, e in zip(clocks, data.experiments, strict=True))
    cleaned = data.cleaned.copy()
    dropped = np.zeros(len(cleaned), bool)
    traces = []
    for trace in data.traces:
        i = trace.trial
        times = data.time_of(trace)
        paces = _outlet_paces(clocks[i], data.experiments[i], trace.receiver, times)
        new = np.diff(reached[i][trace.rows], prepend=-np.inf) > 0
        kept = new & (paces > _SLOW)
        if kept.sum() >= _LEAST_SAMPLES:
            dropped[trace.span] = ~kept
            baseline = trace.features.offset + trace.features.drift * times
            own = baseline + (cleaned[trace.span] - baseline) / np.maximum(paces, _SLOW)
            cleaned[trace.span] = own
            receiver = experiments[i].receivers[trace.receiver]
            seen = describe(reached[i][trace.rows][kept], own[kept], receiver, experiments[i])
            trace = replace(trace, features=replace(trace.features, outline=seen.outline))
        traces.append(trace)
    warped = replace(data, experiments=experiments, times=reached, traces=tuple(traces))
    return replace(warped, cleaned=cleaned).without(dropped)
