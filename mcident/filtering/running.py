"""A filter that has its starting values: its belief, its start-up, and the trust in it."""

import math
from dataclasses import asdict
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from mcident._types import Array
from mcident.channel.physics.coil_effects import coil_notices
from mcident.channel.physics.regime import womersley_notices
from mcident.channel.system.dynamics import Dynamics
from mcident.errors import Notice
from mcident.estimation.problem import Memory, flow_clock, having
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role
from mcident.filtering.belief import Belief
from mcident.filtering.cycle import Cycle, Step
from mcident.filtering.modal_plant import ModalPlant
from mcident.filtering.noise import Scatter, single_pulse
from mcident.filtering.plant import Plant
from mcident.filtering.response_plant import ResponsePlant
from mcident.filtering.setup import (
    HEADROOM,
    Setup,
    drifts_in_transport,
    slowest_flow,
    systematic_errors,
    tolerance_of,
)
from mcident.filtering.startup import Startup, most_probable, most_probable_place
from mcident.filtering.trust import Trust
from mcident.filtering.unknowns import Unknowns

Method = Literal["ekf", "ukf"]

_LATE = 2.5  # times the age of the planned peak, by which a signal must have been seen
_MARGIN = 1.2  # on the age at which the first pulse is over
_PASSES = 4  # over the kept samples, at most, where the anchor's model was not the filter's own


class Estimates(NamedTuple):
    """After one sample, in SI units and in the order of `fit.free`."""

    values: Array
    errors: Array
    consistent: bool
    trusted: bool


class RunningFilter:
    """`anchor` is where the start-up last linearised, and `settled_at` the time when it ended."""

    def __init__(self, experiment: Experiment, method: Method, rank: int, setup: Setup) -> None:
        self.experiment = experiment
        self.method = method
        self.setup = setup
        self.unknowns = Unknowns(experiment, setup.peaks, setup.passage)
        names = self.unknowns.names
        self._memory = Memory(names)
        self.plant = self._plant()
        count = len(experiment.receivers)
        scatter = Scatter(np.full((2, count), np.nan), np.zeros(count), np.zeros(count))
        self.cycle = Cycle(self.plant, scatter, setup.peaks, max(setup.error / 10, 1e-9), rank)
        self.anchor = self.unknowns.start
        self.time = -math.inf
        self.trust = Trust.fresh(len(names))
        self.belief = self.fresh()
        self.last_step: Step | None = None
        self.settled_at = math.inf if names else -math.inf
        self._first_deviations = self._deviations()
        self._startup = Startup(self._first_deviations.tolist()) if names else None
        self._seeks_place = setup.modes is None and experiment.frees(Role.RADIAL, Role.ANGLE)
        self._slowest = 0.0
        self._slowest_until = 0.0 if drifts_in_transport(experiment) else math.inf
        self._by_speed = self.unknowns.unit("v0")
        self._by_diffusion = having(self.unknowns.variables, Role.DIFFUSION)
        self.systematic = systematic_errors(experiment) / self.unknowns.slopes(self.anchor)

    def _plant(self) -> Plant:
        setup = self.setup
        if setup.modes is None:
            model = self._memory.model.at(tolerance_of(self.experiment))
            return ResponsePlant(self.unknowns, setup.memories, model, setup.passage)
        return ModalPlant(self.unknowns, Dynamics(self.experiment, setup.modes), setup.memories)

    def _prior(self) -> Array:
        return self.unknowns.deviations(self.anchor)

    def fresh(self) -> Belief:
        """Before any sample, linearised at the anchor."""
        mean = np.where(self.unknowns.vague, self.anchor, self.unknowns.start)
        return self.plant.fresh(self.anchor, mean, self._prior())

    @property
    def theta(self) -> Array:
        return self.belief.point[: self.plant.count]

    def _deviations(self) -> Array:
        return np.asarray(np.linalg.norm(self.belief.root[:, : self.plant.count], axis=0))

    def _estimated(self) -> Experiment:
        return self.experiment.with_values(self.unknowns.named(self.theta))

    def _rerun(self, startup: Startup) -> None:
        """Over the kept samples, linearised at the anchor."""
        self.belief = self.fresh()
        self.trust.forget()
        before = -math.inf
        samples = startup.samples()
        self.plant.foresee(samples[0])
        for time, readings, sizes in zip(*samples, strict=True):
            step = self.cycle(self.belief, before, time, readings, "held", sizes)
            self.trust.add(time, step, self.unknowns.drift > 0)
            before = time
        self.cycle(self.belief, before, max(before, self.time), np.nan * self.setup.peaks, "held")
        self.cycle.release(self.belief)

    def _restart(self, startup: Startup) -> None:
        find = most_probable_place if self._seeks_place else most_probable
        anchor = find(
            startup, self.unknowns, self._memory, self._prior(), self.theta, self.cycle.scatter
        )
        startup.since = 0
        if anchor is None:
            return
        # The anchor was found in steady flow. Each pass is a step of Gauss and Newton from there.
        for _ in range(1 if self.experiment.channel.steady else _PASSES):
            self.anchor = anchor
            self._rerun(startup)
            anchor = self.theta.copy()
            if np.all(np.abs(anchor - self.anchor) < self._deviations()):
                break
        if isinstance(self.plant, ResponsePlant) and self._seeks_place:
            self.cycle.peaks = self._passing()[1] + 1e-300
        startup.deviations = self._deviations().tolist()
        startup.anchors += 1
        startup.surprise = 0.0

    def _passing(self) -> tuple[float, Array]:
        """At the estimate: when the first pulse is over, and each receiver's highest signal."""
        estimated = self._estimated()
        _, ages, signals = single_pulse(estimated, 4 * self.setup.passage)
        return estimated.first_release.time + _MARGIN * ages[-1], np.abs(signals).max(axis=0)

    @property
    def _steady_time(self) -> float:
        """When a steady flow would have carried the first pulse as far as it is now."""
        return float(flow_clock(self.experiment, np.array([self.time]))[0])

    def _is_due(self) -> bool:
        """Whether the first pulse is over at the starting values."""
        return self._steady_time - self.plant.start > _MARGIN * self.setup.passage

    def _start_up(self, startup: Startup) -> None:
        """The first pulse is over once it is so both at the starting values and at the estimate."""
        over = self._is_due() and startup.since > startup.stride and self._is_anchored(startup)
        over = over and self._steady_time > self._passing()[0]
        if over or startup.due(self._deviations(), not self._is_anchored(startup)):
            self._restart(startup)
        if over:
            self._startup = None
            self.settled_at = self.time

    def _is_anchored(self, startup: Startup | None) -> bool:
        """Whether a sought place has been searched for. Before that, no linearisation holds."""
        return startup is None or bool(startup.anchors) or not self._seeks_place

    @cached_property
    def _peak_age(self) -> float:
        """Of the earliest receiver's pulse, at the starting values."""
        _, ages, signals = single_pulse(self.experiment, self.setup.passage)
        return float(ages[np.abs(signals).argmax(axis=0)].min())

    def _needs_signal(self) -> bool:
        """Whether it should have seen one by now, or has learnt what only a signal can tell."""
        if self._is_due() or self._steady_time - self.plant.start > _LATE * self._peak_age:
            return bool(self.unknowns.names)
        scaled = self.experiment.frees(Role.GAIN, Role.STRENGTH)
        return scaled and bool(
            np.any((self._deviations() < self._first_deviations / 2) & ~self.unknowns.vague)
        )

    def _is_too_slow(self) -> bool:
        """Return whether v0 / D has fallen below the range of the state's basis."""
        age = self.time - self.plant.start
        if age > self._slowest_until:
            self._slowest_until = 2 * age
            self._slowest = slowest_flow(self.experiment, self.setup.modes, 2 * age)
        if not self._slowest:
            return False
        moved = self.theta - self.unknowns.start
        diffusion = moved[self._by_diffusion].max(initial=0.0)
        return bool(math.exp(moved @ self._by_speed - diffusion) < self._slowest)

    def update(self, time: float, readings: Array) -> Estimates:
        """Take in one sample, with NaN for a reading that is missing."""
        startup = self._startup
        if isinstance(self.plant, ResponsePlant):
            self.plant.held = startup is not None
        anchored = self._is_anchored(startup)
        step = self.cycle(self.belief, self.time, time, readings, self.method)
        self.time = time
        self.last_step = step
        if not (self.experiment.noise.sigma or self.experiment.noise.law.counts):
            self.cycle.scatter.add(step.misses)
        self.trust.add(time, step, self.unknowns.drift > 0)
        if not anchored:  # what it has learnt so far means nothing
            self.belief = self.fresh()
        if startup:
            startup.add(time, readings, step.surprise / max(step.used, 1))
            self._start_up(startup)
        self.trust.needs_signal = not self.trust.has_seen and self._needs_signal()
        if startup is None and self._is_too_slow():
            self.trust.outside_since = min(self.trust.outside_since, time)
        innovations = self.trust.innovations
        widening = math.sqrt(max(innovations.excess, 1.0)) if innovations.lost else 1.0
        deviations = np.hypot(self._deviations() * widening, self.systematic)
        values, errors, beyond = self.unknowns.reported(self.theta, deviations)
        trusted = self.trust.judge(time, None if startup else step, beyond, self.unknowns)
        return Estimates(
            values, errors, not innovations.lost, trusted and self._is_anchored(self._startup)
        )

    def covariance(self) -> Array:
        """Of the parameters, in SI units."""
        root = self.belief.root[:, : self.plant.count] * self.unknowns.slopes(self.theta)
        return np.asarray(
            root.T @ root + np.diag((self.systematic * self.unknowns.slopes(self.theta)) ** 2)
        )

    def notices(self) -> tuple[Notice, ...]:
        start = self.experiment
        now = self._estimated()
        stepped = "a filter that steps the state" if isinstance(self.plant, ModalPlant) else ""
        notices = self.trust.notices(self.unknowns) + coil_notices(now, stepped)
        notices += womersley_notices(now)
        if self.setup.error > 2 * tolerance_of(start):
            message = (
                f"the filter's model may be off by up to {self.setup.error:.1g} of the peak, at "
                "its limit of size"
            )
            notices += (Notice("tolerance-not-met", message),)
        peclet, resolved = (one["v0"] / min(one.diffusion) for one in (now, start))
        if self.setup.modes and peclet > 1.5 * HEADROOM * resolved and not start.solver.modes:
            message = (
                "v0 / D has left the range for which the model was resolved; start from "
                "closer values"
            )
            notices += (Notice("outside-range", message),)
        return notices

    def stored(self) -> dict[str, Any]:
        self.belief.compress(self.cycle.rank)
        return {
            "setup": self.setup.stored(),
            "anchor": self.anchor,
            "point": self.belief.point,
            "root": self.belief.root,
            "peaks": self.cycle.peaks,
            "scatter": asdict(self.cycle.scatter),
            **self.trust.stored(),
            "startup": self._startup and asdict(self._startup),
        }

    def restore(self, stored: dict[str, Any], time: float) -> None:
        self.time = time
        self.anchor = np.array(stored["anchor"], dtype=float)
        self.belief = self.fresh()
        self.belief.point = np.array(stored["point"], dtype=float).reshape(self.belief.point.shape)
        self.belief.root = np.array(stored["root"], dtype=float).reshape(-1, len(self.belief.point))
        self.belief.shift[:] = 0.0
        self.trust.restore(stored)
        self.cycle.peaks = np.array(stored.get("peaks", self.setup.peaks), dtype=float)
        self.cycle.scatter = Scatter(
            **{k: np.array(v, dtype=float) for k, v in stored["scatter"].items()}
        )
        self._startup = stored["startup"] and Startup(**stored["startup"])
