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
from mcident.estimation.problem import ROUGH_TOLERANCE, Memory, flow_clock, having
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, is_list, split_name
from mcident.filtering.belief import Belief
from mcident.filtering.cycle import Cloud, Cycle, Step
from mcident.filtering.modal_plant import ModalPlant
from mcident.filtering.noise import Scatter
from mcident.filtering.plant import ExtraPulse, Plant
from mcident.filtering.pulses import Ages, ages_of, single_pulse
from mcident.filtering.response_plant import ResponsePlant
from mcident.filtering.setup import HEADROOM, Setup, slowest_flow, systematic_errors, tolerance_of
from mcident.filtering.startup import AnchorSearch, Startup
from mcident.filtering.trust import Trust
from mcident.filtering.unknowns import Unknowns

Method = Literal["ekf", "ukf"]

_LATE = 2.5  # times the age of the planned peak, by which a signal must have been seen
_MARGIN = 1.2  # on the age at which the first pulse is over
_PASSES = 4  # over the kept samples for one anchor, at most
_BLUR = 0.1  # of the model's estimated error, which counts as noise
_BEYOND_HEADROOM = 1.5  # the factor on the Peclet number at which a basis is no longer trusted


class Estimates(NamedTuple):
    """The estimates and their errors after one sample, in SI units, and the verdicts on them."""

    values: Array
    errors: Array
    consistent: bool
    trusted: bool


class RunningFilter:
    """An extended or unscented filter, which is an iterated one until the first pulse has passed.

    Parameters
    ----------
    experiment : Experiment
        With the starting values.
    method : {"ekf", "ukf"}
    rank : int
        The number of directions of the channel's state that the covariance keeps.
    setup : Setup
    searched : bool
        Whether the starting values came from a search of the data.

    Attributes
    ----------
    time : float
        The time of the belief, in seconds.
    anchor : Array
        Where the start-up last linearised the model.
    settled_at : float
        The time when the start-up ended.
    """

    def __init__(
        self,
        experiment: Experiment,
        method: Method,
        rank: int,
        setup: Setup,
        searched: bool = False,
    ) -> None:
        self.experiment = experiment
        self.method = method
        self.setup = setup
        self._known_ages: Ages | None = None
        self.unknowns = Unknowns(experiment, setup.peaks, setup.passage, self._ages)
        names = self.unknowns.names
        memory = Memory(experiment.fit.free)
        self.plant = self._plant(memory)
        self._search = AnchorSearch(self.unknowns, memory, setup.modes is not None)
        self.cycle = Cycle(
            self.plant,
            Scatter.fresh(len(experiment.receivers)),
            setup.peaks,
            max(_BLUR * setup.error, 1e-9),
            rank if setup.modes else self.plant.size,
        )
        self.anchor = self.unknowns.start
        self.time = -math.inf
        self.trust = Trust.fresh(len(names))
        self.belief = self.fresh()
        self._cloud: Cloud | None = None
        self._first_deviations = self._deviations()
        self._startup: Startup | None = None
        self.settled_at = -math.inf
        if names:
            deviations = self._first_deviations.tolist()
            self._startup = Startup(deviations, anchors=int(searched), searched=searched)
            self.settled_at = math.inf
        self._over_at = self._last_pulse(experiment) + _MARGIN * setup.passage
        self._slowest = 0.0
        self._slowest_until = math.inf
        self._by_speed = self.unknowns.unit("v0")
        self._by_diffusion = having(self.unknowns.variables, Role.DIFFUSION)
        self._systematic = systematic_errors(experiment) / self.unknowns.slopes(self.anchor)
        self.set_walk(self.unknowns.walk)

    def _ages(self) -> Ages:
        self._known_ages = self._known_ages or ages_of(self.experiment)
        return self._known_ages

    def _plant(self, memory: Memory) -> Plant:
        setup = self.setup
        if setup.modes is None:
            model = memory.model.at(tolerance_of(self.experiment))
            return ResponsePlant(self.unknowns, setup.memories, model, setup.passage, self._ages)
        return ModalPlant(self.unknowns, Dynamics(self.experiment, setup.modes), setup.memories)

    def fresh(self) -> Belief:
        """Return the belief before any sample, linearised at the anchor."""
        mean = np.where(self.unknowns.vague, self.anchor, self.unknowns.start)
        return self.plant.fresh(self.anchor, mean, self.unknowns.prior(self.anchor))

    @property
    def theta(self) -> Array:
        """The estimate, in the filter's coordinates."""
        return self.belief.point[: self.plant.count]

    def _deviations(self) -> Array:
        return self.belief.deviations(self.plant.count)

    def _estimated(self) -> Experiment:
        return self.experiment.with_values(self.unknowns.named(self.theta))

    # The start-up

    def _choose_tolerance(self, anchored: bool) -> None:
        """Spare the fine model until there is an anchor, before which no estimate counts."""
        if isinstance(self.plant, ResponsePlant):
            self.plant.set_tolerance(tolerance_of(self.experiment) if anchored else ROUGH_TOLERANCE)

    def _rerun(self, startup: Startup) -> None:
        """Run over the kept samples again, linearised at the anchor."""
        self.belief = self.fresh()
        self.trust.forget()
        before = -math.inf
        self.plant.foresee(startup.samples()[0])
        for time, readings, sizes, stated in startup:
            self.cycle.predict(self.belief, before, time, "held")
            step = self.cycle.update(self.belief, time, readings, "held", None, sizes, stated)
            self.trust.add(time, step, self.unknowns.drifting)
            before = time
        self.cycle.predict(self.belief, before, max(before, self.time), "held")
        self.cycle.release(self.belief)

    def _anchor_anew(self, startup: Startup) -> None:
        """Seek an anchor. Its model was a rough one, so Gauss-Newton passes refine it."""
        prior = self.unknowns.prior(self.anchor)
        until = self.plant.planned_until
        anchor = self._search(startup, prior, self.theta, self.cycle.scatter, until)
        startup.since = 0
        if anchor is None:
            return
        self._choose_tolerance(anchored=True)
        # Where the search knew the whole plan, what is left of a drifting parameter is its drift.
        knew_all = self.experiment.channel.steady and until > self.time
        settled = self.unknowns.drifting & knew_all
        for _ in range(_PASSES):
            self.anchor = anchor
            self._rerun(startup)
            anchor = np.where(settled, anchor, self.theta)
            if np.all(np.abs(anchor - self.anchor) <= self._deviations()):
                break
        if self._search.seeks_place:
            self.cycle.peaks = single_pulse(self._estimated(), 4 * self.setup.passage).peaks
        startup.deviations = self._deviations().tolist()
        startup.anchors += 1
        startup.surprise = 0.0

    def _steady_time(self) -> float:
        """Return when a steady flow would have carried the first pulse as far as it is now."""
        return float(flow_clock(self.experiment, np.array([self.time]))[0])

    def _last_pulse(self, experiment: Experiment) -> float:
        """Return when the last pulse leaves that the start-up must see.

        That is the first, unless later ones have times or heights of their own to be found.
        """
        owners = {split_name(name)[0] for name in experiment.fit.free if is_list(name)}
        lasts = [one.pulses()[0][-1] for one in experiment.releases if one.name in owners]
        return float(max(lasts, default=experiment.first_release.start))

    def _is_over(self, startup: Startup) -> bool:
        """Return whether the first pulse is over, both at the starting values and as estimated."""
        ready = startup.since > startup.stride and self._is_anchored()
        if not ready or self._steady_time() <= self._over_at:
            return False
        estimated = self._estimated()
        ages = single_pulse(estimated, 4 * self.setup.passage).times
        self._over_at = self._last_pulse(estimated) + _MARGIN * float(ages[-1])
        return self._steady_time() > self._over_at

    def _is_anchored(self) -> bool:
        """Return whether any sought place has been searched for, as a linearisation needs."""
        startup = self._startup
        return startup is None or bool(startup.anchors) or not self._search.seeks_place

    def _distances(self) -> Array:
        """Return how far each constant's estimate is from the anchor."""
        return np.where(self.unknowns.drifting, 0.0, np.abs(self.theta - self.anchor))

    def _is_linearised_well(self) -> bool:
        """Return whether the start-up is over, or has an anchor that still serves."""
        if self._startup is None:
            return True
        stale = self._startup.is_stale(self._deviations(), self._distances())
        return self._is_anchored() and not stale

    def _start_up(self, startup: Startup) -> None:
        over = self._is_over(startup)
        if over or startup.due(self._deviations(), self._distances(), not self._is_anchored()):
            self._anchor_anew(startup)
        if over:
            self._end_startup()

    def _end_startup(self) -> None:
        self._startup = None
        self.settled_at = min(self.settled_at, self.time)

    # The trust

    @cached_property
    def _signal_is_due(self) -> float:
        """The steady time by which the first pulse must have been seen."""
        _, ages, signals = single_pulse(self.experiment, self.setup.passage)
        earliest_peak = float(ages[np.abs(signals).argmax(axis=0)].min())
        return self.plant.start + min(_LATE * earliest_peak, _MARGIN * self.setup.passage)

    def _needs_signal(self) -> bool:
        """Return whether a signal is due, or the filter has learnt what only a signal can tell."""
        if self._steady_time() > self._signal_is_due:
            return bool(self.unknowns.names)
        narrowed = (self._deviations() < self._first_deviations / 2) & ~self.unknowns.vague
        return bool(narrowed.any()) and self.experiment.frees(Role.GAIN, Role.STRENGTH)

    def _is_too_slow(self) -> bool:
        """Return whether v0 / D has fallen below the range of the state's basis."""
        age = self.time - self.plant.start
        if age > self._slowest_until:
            self._slowest_until = 2 * age
            self._slowest = slowest_flow(self.experiment, self.setup.modes, 2 * age)
        if not self._slowest:
            return False
        moved = self.theta - self.unknowns.start
        diffusion = max([0.0, *moved[self._by_diffusion].tolist()])
        return bool(math.exp(moved @ self._by_speed - diffusion) < self._slowest)

    # One sample

    def advance(self, time: float) -> None:
        """Carry the belief on to this time. `update` does that too, if it has not been done."""
        if isinstance(self.plant, ResponsePlant):
            self.plant.held = self._startup is not None
            self._choose_tolerance(self._is_anchored())
        if self._startup is None and self.plant.extra:
            self.plant.forget_pulses(self.time)
        self._cloud = self.cycle.predict(self.belief, self.time, time, self.method)
        self.time = time

    def update(self, time: float, readings: Array, stated: Array | None = None) -> Estimates:
        """Take in one sample, with NaN for a reading that is missing.

        `stated` is the covariance of its noise, with NaN wherever the noise model is to hold.
        """
        if time > self.time or (self.method == "ukf" and not self._cloud):
            self.advance(time)
        step = self.cycle.update(self.belief, time, readings, self.method, self._cloud, 1.0, stated)
        self._cloud = None
        if not (self.experiment.noise.sigma or self.experiment.noise.law.counts):
            self.cycle.scatter.add(step.misses)
        self.trust.add(time, step, self.unknowns.drifting)
        if not self._is_anchored():  # what it has learnt so far means nothing
            self.belief = self.fresh()
        if (startup := self._startup) is not None:
            startup.add(time, readings, step.update.surprise / max(step.used, 1), stated)
            self._start_up(startup)
        elif self._is_too_slow():
            self.trust.outside_since = min(self.trust.outside_since, time)
        return self._judged(step if startup is None else None)

    def _judged(self, step: Step | None) -> Estimates:
        """Return the estimates with their verdicts. `step` is None during the start-up."""
        self.trust.needs_signal = not self.trust.has_seen and self._needs_signal()
        values, errors, beyond = self.reported()
        trusted = self.trust.judge(self.time, step, beyond, self.unknowns)
        trusted = trusted and self._is_linearised_well()
        return Estimates(values, errors, not self.trust.innovations.lost, trusted)

    # What is reported

    def further_deviations(self, theta: Array) -> Array:
        """Return the deviations of theta that the belief does not hold.

        They come from the values with a ±, and from the lag of an estimate behind a drift.
        """
        if self._lags is None:
            return self._systematic
        return np.asarray(np.hypot(self._systematic, self._lags / self.unknowns.slopes(theta)))

    def reported(self) -> tuple[Array, Array, Array]:
        """Return the values, their standard errors, and which lie beyond a bound.

        While the filter is lost, the errors grow by as much as the innovations have.
        """
        deviations = self._deviations() * self.trust.innovations.widening
        theta = self.theta
        return self.unknowns.reported(theta, np.hypot(deviations, self.further_deviations(theta)))

    def covariance(self) -> Array:
        """Return the covariance of the values in SI units, whose diagonal gives their errors."""
        root = self.belief.root[:, : self.plant.count] * self.trust.innovations.widening
        root = root * self.unknowns.slopes(self.theta)
        covariance = root.T @ root
        errors = self.reported()[1]
        shrink = np.minimum(errors / np.sqrt(covariance.diagonal() + 1e-300), 1.0)  # at a bound
        covariance *= np.outer(shrink, shrink)
        np.fill_diagonal(covariance, errors**2)
        return np.asarray(covariance)

    def notices(self) -> tuple[Notice, ...]:
        """Return the warnings about the samples so far."""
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
        outside = peclet > _BEYOND_HEADROOM * HEADROOM * resolved
        if self.setup.modes and outside and not start.solver.modes:
            message = (
                "v0 / D has left the range for which the model was resolved; start from "
                "closer values"
            )
            notices += (Notice("outside-range", message),)
        return notices

    # Changes from outside, for filterpy's objects

    def set_walk(self, walk: Array) -> None:
        """Let the parameters take a random walk whose covariance in one second is walk.T @ walk."""
        self.unknowns.set_walk(walk)
        transport = having(self.unknowns.variables, Role.DIFFUSION, Role.SPEED)
        self._slowest_until = 0.0 if (transport & self.unknowns.drifting).any() else math.inf
        self._lags: Array | None = None
        if isinstance(self.plant, ResponsePlant) and self.unknowns.drifting.any():
            self._lags = np.sqrt(self.plant.lag_variances())

    def set_prior(self, deviations: Array, meant: Array) -> None:
        """Replace the deviations of the starting values, in SI units, before the first sample.

        The starting values that are marked as `meant` count even for an instrument's scale.
        """
        assert self._startup is not None
        self.unknowns.stated_priors = deviations
        self.unknowns.vague = self.unknowns.vague & ~meant
        self.belief = self.fresh()
        self._first_deviations = self._deviations()
        self._startup.deviations = self._first_deviations.tolist()

    def impose(self, values: Array, covariance: Array) -> None:
        """Adopt these values and their covariance in SI units, as if from another measurement.

        That ends the start-up, whose next run over the kept samples would undo it.
        """
        theta = self.unknowns.nearest(values, self.theta)
        slopes = self.unknowns.slopes(theta)
        own = covariance / np.outer(slopes, slopes) - np.diag(self.further_deviations(theta) ** 2)
        np.fill_diagonal(own, np.maximum(own.diagonal(), 0.0))
        self.belief.impose(theta, own / self.trust.innovations.widening**2)
        self.cycle.release(self.belief)
        self._cloud = None
        self._end_startup()

    def transform(self, values: Array, jacobian: Array) -> None:
        """Let the parameters change to these values now, by a map with this Jacobian in SI units.

        The particles on their way stay where they are. This too ends the start-up.
        """
        theta = self.unknowns.nearest(values, self.theta)
        jacobian = (
            jacobian * self.unknowns.slopes(self.theta) / self.unknowns.slopes(theta)[:, None]
        )
        count = self.plant.count
        self.belief.root[:, :count] = self.belief.root[:, :count] @ jacobian.T
        self.belief.point[:count] = self.unknowns.within_reach(theta)
        self._end_startup()

    def add_pulse(self, time: float, sizes: Array) -> None:
        """Release these multiples of each release's amount, at a time that is still to come."""
        self.plant.add_pulse(ExtraPulse(time, sizes))

    # Storing

    def stored(self) -> dict[str, Any]:
        """Return all that the filter has learnt, as JSON."""
        self.belief.compress(self.cycle.rank)
        return {
            "setup": self.setup.stored(),
            "anchor": self.anchor,
            "point": self.belief.point,
            "root": self.belief.root,
            "peaks": self.cycle.peaks,
            "scatter": asdict(self.cycle.scatter),
            "plant": self.plant.stored(),
            **self.trust.stored(),
            "startup": None if self._startup is None else asdict(self._startup),
        }

    def restore(self, stored: dict[str, Any], time: float) -> None:
        """Go on from the result of `stored`, at this time."""
        self.time = time
        self.anchor = np.array(stored["anchor"], dtype=float)
        self.belief = self.fresh()
        self.belief.point = np.array(stored["point"], dtype=float).reshape(self.belief.point.shape)
        self.belief.root = np.array(stored["root"], dtype=float).reshape(-1, len(self.belief.point))
        self.belief.shift[:] = 0.0
        self.plant.restore(stored.get("plant", {}), self.belief)
        self.trust.restore(stored)
        self.cycle.peaks = np.array(stored.get("peaks", self.setup.peaks), dtype=float)
        self.cycle.scatter = Scatter(
            **{key: np.array(value, dtype=float) for key, value in stored["scatter"].items()}
        )
        self._startup = stored["startup"] and Startup(**stored["startup"])
