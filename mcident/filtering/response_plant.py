"""The plant that has no state of the channel, and asks the forward model for its readings.

For constant parameters the channel's state is a function of the parameters and the time, so

    z(t) = h(origin, t) + J(t) (x - origin)

needs only the forward model h and its Jacobian J. The origin follows the estimate. This serves
every rig and every parameter that a fit can. Beside the parameters, x holds only the coordinates of
unknown symbols.

A parameter that drifts is taken to have had its present value for as long as the particles in view
have been on their way. Its estimate is thus a mean over that time, and `lag_variances` gives the
variance by which the present value differs from that mean.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, split_name
from mcident.experiment.release import Release
from mcident.filtering.belief import Belief
from mcident.filtering.noise import require_fresh_counts
from mcident.filtering.plant import ExtraPulse, Plant, Prediction
from mcident.filtering.pulses import Ages, lifetime
from mcident.filtering.trains import Train, is_train, message_begins
from mcident.filtering.unknowns import Unknowns
from mcident.filtering.update import Update

_RELINEARISE = 1.0  # deviations that a parameter may move before the model is solved again
_SYMBOL_MOVED = 0.15  # and the same for a symbol's coordinate, whose prior deviation is 1
_LOOK_AHEAD = 32  # evenly spaced samples, for which one solve costs little more than for one
_SLOWER = 2.0  # the factor by which pulses may last longer than at the starting values
_HORIZON = 4  # passages of a pulse that the first solve covers
_SPEED_STEP = 1e-5  # relative, of a forward difference
_TIME_DIGITS = 9  # decimals of a second, in which a foreseen time must agree with the real one
# The keys of a release that its extra pulses do not share.
_TIME_COURSE = ("time", "times", "symbol_interval", "heights", "duration")


class _Rig(NamedTuple):
    """An experiment for the forward model, and the chain rule from its slopes to the filter's.

    `chain` holds, for each parameter of the experiment, its derivatives by the filter's vector,
    with one row for each of its values.
    """

    experiment: Experiment
    chain: dict[str, Array]


class ResponsePlant(Plant):
    """The forward model, linearised round an origin that follows the estimate unless it is `held`.

    Parameters
    ----------
    unknowns, memories
        As for every plant.
    model : Model
        The forward model.
    passage : float
        The time in seconds from the first release until its pulse is over.
    ages : callable
        Returns when a pulse shows.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        memories: Array,
        model: Model,
        passage: float,
        ages: Callable[[], Ages],
    ) -> None:
        experiment = unknowns.experiment
        super().__init__(unknowns, memories, 0, experiment.first_release.start)
        self._model = model
        self._passage = passage
        self._ages = ages
        self._lifetime: float | None = None
        self._trains: dict[str, Train] = {}
        for release in experiment.releases:
            if is_train(experiment, release):
                train = Train(experiment, release, ages(), self.head + self.size)
                self._trains[release.name] = train
                self.size += train.size
        self.held = True
        self._solved: dict[float, tuple[Prediction, Array]] = {}
        self._foreseen = np.zeros(0)
        self._recent = [-math.inf] * 3  # the latest sample times
        self._move_to(np.pad(unknowns.start, (0, len(memories) + self.size)))

    @property
    def lifetime(self) -> float:
        """The age in seconds at which a pulse of a train is left out."""
        if self._lifetime is None:
            self._lifetime = _SLOWER * lifetime(self.experiment, self._ages())
        return self._lifetime

    @property
    def planned_until(self) -> float:
        return min(super().planned_until, message_begins(self.experiment))

    def set_tolerance(self, tolerance: float) -> None:
        """Solve to this share of the peak from now on."""
        if tolerance != self._model.tolerance:
            self._model = self._model.at(tolerance)
            self._solved = {}

    def lag_variances(self) -> Array:
        """Return the variance, in SI units, between each parameter and the mean that is estimated.

        Over a time T, a random walk with the rate q ends with the variance q² T from its start, and
        q² T / 3 from its mean. The first holds for a release, which acted on the particles when
        they set out, and the second for the way. A sensor's scale and baseline act at once.
        """
        if not self.unknowns.drifting.any():
            return np.zeros(self.count)
        shares = [
            0.0
            if variable.role in (Role.GAIN, Role.BEND, Role.BASELINE)
            else (1.0 if self.experiment.release_named(variable.owner) else 1 / 3)
            for variable in self.unknowns.variables
        ]
        return np.asarray(self.unknowns.drift**2 * shares * self._ages().mean)

    def _experiment_at(self, theta: Array) -> Experiment:
        """Return the experiment with these parameters. An estimated v0 scales any planned steps."""
        rig = self.experiment.with_values(self.unknowns.named(theta))
        if not self._scales_steps:
            return rig
        factor = rig["v0"] / self.experiment["v0"]
        steps = [step.model_copy(update={"v0": step.v0 * factor}) for step in rig.channel.steps]
        return rig.with_values({"steps": tuple(steps)})

    @property
    def _scales_steps(self) -> bool:
        return bool(self.experiment.channel.steps) and "v0" in self.unknowns.names

    def _move_to(self, vector: Array) -> None:
        self._origin = vector.copy()
        self._origin[: self.count] = self.unknowns.within_reach(vector[: self.count])
        self._at_origin = self._experiment_at(self._origin[: self.count])
        self._solved = {}

    def fresh(self, point: Array, mean: Array, deviations: Array) -> Belief:
        belief = super().fresh(point, mean, deviations)
        for train in self._trains.values():
            train.reset()
        if self.size or not np.array_equal(belief.point, self._origin):
            self._move_to(belief.point)
        return belief

    def _senders(self) -> Iterator[tuple[Train, Release]]:
        for release in self._at_origin.releases:
            if train := self._trains.get(release.name):
                yield train, release

    def _follow_symbols(self, belief: Belief) -> None:
        """Solve again at the symbols' present estimates, on which the parameters' slopes depend."""
        self._origin[self.head :] = belief.mean[self.head :]
        self._solved = {}

    def approach(self, belief: Belief, time: float) -> None:
        if time != self._recent[-1]:
            self._recent = [*self._recent[1:], time]
        moved = np.abs(belief.mean - self._origin)
        allowed = _RELINEARISE * belief.deviations(self.count)
        if not self.held and (moved[: self.count] > allowed).any():
            self._move_to(belief.mean)
        if self.size:
            opened = [train.open_words(belief, release, time) for train, release in self._senders()]
            if any(opened) or moved[self.head :].max() > _SYMBOL_MOVED:
                self._follow_symbols(belief)

    def decide(self, belief: Belief, time: float) -> Iterator[Update]:
        for train, release in self._senders() if self.size else ():
            for update in train.close_words(belief, release, time):
                self._follow_symbols(belief)
                if update:
                    yield update

    def add_pulse(self, pulse: ExtraPulse) -> None:
        super().add_pulse(pulse)
        self._solved = {}

    def forget_pulses(self, before: float) -> None:
        super().forget_pulses(before - self.lifetime)

    def _extra_part(self, index: int, release: Release) -> Release | None:
        """Return the extra pulses of one release as a release of their own, if it has any."""
        pulses = [(one.time, float(one.sizes[index])) for one in self.extra if one.sizes[index]]
        if not pulses:
            return None
        times, heights = zip(*pulses, strict=True)
        unplanned = dict.fromkeys(("symbols", "pilots", "inlet"))
        course = {"time": 0.0, "times": times, "heights": heights, "duration": 0.0}
        return release.model_copy(update=unplanned | course)

    def _rig(self, at: Experiment, begin: float, end: float) -> _Rig:
        """Return the rig for the readings from `begin` to `end`, with each release in its parts.

        The parts are the fixed slots of its window, its open words, and its extra pulses. They
        have names of their own, and all depend on the release's parameters.
        """
        rows = np.eye(self.count, len(self._origin))
        rows *= self.unknowns.slopes(self._origin[: self.count])[:, None]
        owners = np.array([variable.parameter for variable in self.unknowns.variables])
        chain = {name: rows[owners == name] for name in self.experiment.fit.free}
        releases = []
        for index, release in enumerate(at.releases):
            own = {
                split_name(name)[1]: chain.pop(name)
                for name in self.experiment.fit.free
                if split_name(name)[0] == release.name
            }
            parts = [(release, own)]
            if train := self._trains.get(release.name):
                window = train.window(release, begin - self.lifetime, end)
                shifted = dict(own)
                if "symbol_interval" in own:  # the window's start moves with it
                    shifted["time"] = own.get("time", 0) + window.start * own["symbol_interval"]
                parts = [(train.fixed_part(release, window), shifted)]
                if opened := train.open_part(release, window, self._origin):
                    parts.append((opened[0], {**shifted, "heights": opened[1]}))
            if extra := self._extra_part(index, release):
                parts.append((extra, {key: own[key] for key in own if key not in _TIME_COURSE}))
            for number, (part, keys) in enumerate(parts):
                part = part.model_copy(update={"name": f"{part.name}~{number}"}) if number else part
                releases.append(part)
                chain |= {part.parameter(key): slopes for key, slopes in keys.items()}
        return _Rig(at.with_tables(releases=tuple(releases)), chain)

    def _horizon(self, rig: Experiment, end: float) -> float:
        """Return a time after `end` that seldom changes, so that solves share their pulses."""
        start = rig.first_release.start
        span = self._passage * (_HORIZON if rig.channel.steady else 1)
        return start + math.ldexp(span, math.ceil(math.log2(max(end - start, span) / span)))

    def _solve(self, times: Array) -> None:
        """Solve for the readings at these times and their derivatives, at the origin."""
        rig, chain = self._rig(self._at_origin, times[0], times[-1])
        by_speed = chain.pop("v0") if self._scales_steps else None
        grid = np.append(times, self._horizon(rig, times[-1]))
        solved = self._model.solve(rig, grid, list(chain))
        slopes = solved.slopes @ np.concatenate([np.zeros((0, len(self._origin))), *chain.values()])
        if by_speed is not None:
            faster = self._origin[: self.count] + _SPEED_STEP * self.unknowns.unit("v0")
            moved = self._rig(self._experiment_at(faster), times[0], times[-1]).experiment
            change = self._model.solve(moved, grid).readings - solved.readings
            slopes += np.where(by_speed[0] != 0, change[:, :, None] / _SPEED_STEP, 0.0)
        gains = np.array([receiver.gain for receiver in rig.receivers])
        self._solved = {
            key: (Prediction(solved.readings[i], solved.signals[i], gains), slopes[i])
            for i, key in enumerate(round(time, _TIME_DIGITS) for time in times.tolist())
        }

    def foresee(self, times: Array) -> None:
        self._foreseen = times

    def _likely_times(self, time: float) -> Array:
        """Return this time, and those that are known or likely to follow it."""
        index = np.searchsorted(self._foreseen, time)
        if index < len(self._foreseen) and self._foreseen[index] == time:
            lasting = self.held and not self._trains  # nothing will call for another solve
            return self._foreseen[index : None if lasting else index + _LOOK_AHEAD]
        earlier, last, _ = self._recent
        even = time > last and abs((time - last) - (last - earlier)) < 10.0**-_TIME_DIGITS
        return time + (time - last) * np.arange(_LOOK_AHEAD) if even else np.array([time])

    def _at(self, time: float) -> tuple[Prediction, Array]:
        key = round(float(time), _TIME_DIGITS)
        if key not in self._solved:
            times = self._likely_times(time)
            require_fresh_counts(self.experiment, times)
            self._solve(times)
        return self._solved[key]

    def read(self, vectors: Array, time: float) -> Prediction:
        (readings, signals, gains), slopes = self._at(time)
        return Prediction(readings + (vectors - self._origin) @ slopes.T, signals, gains)

    def read_slopes(
        self, point: Array, directions: Array, time: float, prediction: Prediction
    ) -> Array:
        return np.asarray(directions @ self._at(time)[1].T)

    def stored(self) -> dict[str, Any]:
        trains = {name: train.stored() for name, train in self._trains.items()}
        return {"origin": self._origin, "trains": trains}

    def restore(self, stored: dict[str, Any], belief: Belief) -> None:
        for name, train in stored.get("trains", {}).items():
            self._trains[name].restore(train)
        if "origin" in stored:
            self._move_to(np.array(stored["origin"], dtype=float).reshape(belief.point.shape))
