"""The coordinates in which estimators work: a step of one is a large change in any of them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from mcident._types import Array
from mcident.errors import InputError
from mcident.estimation.observations import Observations
from mcident.experiment.experiment import HEIGHTS, Experiment, split_name

MAX_VARIABLES = 2000
_POSITIVE = ("D", "v0", "amount", "volume", "side", "length", "r_width", "phi_width", "z_width")


@dataclass(frozen=True)
class Linear:
    scale: float
    origin: float = 0.0

    def value(self, x: float) -> float:
        return self.origin + self.scale * x

    def slope(self, x: float) -> float:
        return self.scale

    def coordinate(self, value: float) -> float:
        return (value - self.origin) / self.scale


@dataclass(frozen=True)
class Logarithm:
    sign: float = 1.0

    def value(self, x: float) -> float:
        return self.sign * math.exp(min(self.sign * x, 700))

    def slope(self, x: float) -> float:
        return abs(self.value(x))

    def coordinate(self, value: float) -> float:
        return self.sign * math.log(max(self.sign * value, 1e-300))


@dataclass(frozen=True)
class Distance:
    """Logarithmic far from `origin`, where speed and distance scale together, and
    linear near it.
    """

    scale: float
    origin: float

    def value(self, x: float) -> float:
        return self.origin + self.scale * math.sinh(min(max(x, -700), 700))

    def slope(self, x: float) -> float:
        return self.scale * math.cosh(x)

    def coordinate(self, value: float) -> float:
        return math.asinh((value - self.origin) / self.scale)


Transform = Linear | Logarithm | Distance
# Who set a limit: the user, physics, or the solver, whose range has to end somewhere.
Cause = Literal["bound", "physical", "range"]


@dataclass(frozen=True)
class Variable:
    """One unknown. An interval wider than `useful`, in its coordinate, tells nothing."""

    name: str
    parameter: str
    trials: tuple[int, ...]
    transform: Transform
    limits: tuple[float, float]
    causes: tuple[Cause, Cause]
    useful: float

    @property
    def key(self) -> str:
        return split_name(self.parameter)[1]

    def value(self, x: float) -> float:
        return self.transform.value(float(x))

    def coordinate(self, value: float) -> float:
        """Within the limits; an angle is first turned towards them."""
        x = self.transform.coordinate(value)
        if self.key == "phi" and not self.limits[0] <= x <= self.limits[1]:
            middle = sum(self.limits) / 2
            x = middle + math.remainder(x - middle, 2 * math.pi)
        return min(max(x, self.limits[0]), self.limits[1])


def narrowest(experiment: Experiment) -> float:
    """The length below which the distance between release and receiver hardly matters."""
    extents = [experiment.release.z_width or 0.0, *(r.window for r in experiment.receivers)]
    return max(*extents, experiment.channel.radius / 10) / 2


def _position(experiment: Experiment, owner: str) -> tuple[Transform, float, float]:
    known = [r.z for r in experiment.receivers if r.z is not None]
    origin = min(known, default=0.0) if owner == "release" else experiment.release.z or 0.0
    transform, length = Distance(narrowest(experiment), origin), experiment.channel.length
    if not length:
        return transform, -math.inf, math.inf
    widths = {r.name: r.window for r in experiment.receivers}
    half = widths.get(owner, experiment.release.z_width or 0.0) / 2
    return transform, half, length - half


def _kind(name: str, data: Observations, trial: int) -> tuple[Transform, float, float, float]:
    """The transform, the physical limits, and the useful width."""
    experiment, times, (owner, key) = data.experiments[trial], data.times[trial], split_name(name)
    own = [
        t
        for t in data.traces
        if t.trial == trial and experiment.receivers[t.receiver].name == owner
    ]
    seen = (own[0] if own else data.leaders[trial]).features
    width, height, inf = seen.outline.width, max(seen.outline.height, seen.noise), math.inf
    bounds = experiment.fit.bounds.get(name, (-inf, inf))
    if key == "gain":
        sign = 1.0 if bounds[0] >= 0 else -1.0 if bounds[1] <= 0 else seen.sign
        return Logarithm(sign), -inf, inf, math.log(10)
    if key in _POSITIVE:
        radius = experiment.channel.radius
        top = {"phi_width": 2 * math.pi, "r_width": 4 * radius, "side": 2 * radius}.get(key, inf)
        return Logarithm(), -inf, top, math.log(10)
    if key == "z":
        return *_position(experiment, owner), 1.5
    if key == "symbol_interval":
        hint = experiment.release.symbol_interval or 0.0
        return Linear(width / len(experiment.release.symbols or "1")), max(hint / 2, 1e-9), inf, 4.0
    age = max(seen.outline.onset - experiment.release.time, width)
    kinds: dict[str, tuple[Transform, float, float, float]] = {
        "r": (Linear(experiment.channel.radius / 4), 0.0, experiment.channel.radius, 2.4),
        "phi": (Linear(1.0), -inf, inf, math.pi),
        "beta": (Linear(1.0), 0.0, 100.0, 4.0),
        "time": (Linear(width, seen.outline.onset), -inf, inf, 4.0),
        "duration": (Linear(width / 2), 0.0, inf, 2.0),
        "lag": (Linear(width / 2), 0.0, inf, 2.0),
        "decay": (Linear(1 / age), 0.0, inf, 2.0),
        "offset": (Linear(height, seen.offset), -inf, inf, 1.0),
        "drift": (Linear(height / (times[-1] - times[0])), -inf, inf, 2.0),
        "heights": (Linear(1.0), -inf, inf, 2.0),
    }
    transform, low, high, useful = kinds[key]
    counted = key == "offset" and experiment.noise.model == "poisson"
    return transform, 0.0 if counted else low, high, useful


def _variable(label: str, name: str, data: Observations, trials: tuple[int, ...]) -> Variable:
    transform, *physical, useful = _kind(name, data, trials[0])
    wanted = data.experiments[0].fit.bounds.get(name, (-math.inf, math.inf))
    reach = {"D": (1e-18, 1e-2), "v0": (1e-12, 1e3)}.get(name, (-math.inf, math.inf))
    ends: list[tuple[float, Cause]] = []
    for side, pick in enumerate((max, min)):
        options: list[tuple[float, Cause]] = [
            (reach[side], "range"),
            (physical[side], "physical"),
            (wanted[side], "bound"),
        ]
        value, cause = pick(options, key=lambda option: option[0])
        ends.append((transform.coordinate(value) if math.isfinite(value) else value, cause))
    if not ends[0][0] < ends[1][0]:
        raise InputError(f"fit.bounds.{name}: leaves no possible value; widen it")
    return Variable(
        label, name, trials, transform, (ends[0][0], ends[1][0]), (ends[0][1], ends[1][1]), useful
    )


def variables_for(data: Observations) -> list[Variable]:
    """Shared ones keep their names; the others are `name@recording` and `release.heights[i]`."""
    settings, every = data.experiments[0].fit, tuple(range(len(data.names)))

    def labels(name: str) -> Iterator[tuple[str, tuple[int, ...]]]:
        apart = len(every) > 1 and (name in settings.per_recording or name == HEIGHTS)
        for trials in [(i,) for i in every] if apart else [every]:
            suffix = f"@{data.names[trials[0]]}" * apart
            pulses = len(data.experiments[trials[0]].release.slots())
            for index in [f"[{k + 1}]" for k in range(pulses)] if name == HEIGHTS else [""]:
                yield name + index + suffix, trials

    if not settings.free:
        raise InputError('nothing is to be estimated; list parameters as in fit.free = ["D", "v0"]')
    wanted = [(label, name, trials) for name in settings.free for label, trials in labels(name)]
    if len(wanted) > MAX_VARIABLES or len(wanted) * len(data.values) > 3e8:
        raise InputError(
            f"{len(wanted)} unknowns and {len(data.values)} samples are beyond the limits of "
            f"{MAX_VARIABLES} unknowns and 3e8 for their product; fit a shorter window"
        )
    if len(data.values) <= len(wanted) + 1:
        raise InputError(
            f"{len(data.values)} samples are too few for {len(wanted)} unknowns; free fewer"
        )
    return [_variable(label, name, data, trials) for label, name, trials in wanted]


def values_at(variables: Sequence[Variable], x: Array, trial: int) -> dict[str, Any]:
    """The parameter values of one recording."""
    values: dict[str, Any] = {}
    for variable, coordinate in zip(variables, x.tolist(), strict=True):
        if trial in variable.trials:
            value = variable.transform.value(coordinate)
            many = variable.parameter == HEIGHTS
            values[variable.parameter] = (*values.get(HEIGHTS, ()), value) if many else value
    return values


def separation(variables: Sequence[Variable], a: Array, b: Array) -> Array:
    """a - b, with angles taken the short way round."""
    turns = np.array([v.key == "phi" for v in variables])
    return np.where(turns, (a - b + np.pi) % (2 * np.pi) - np.pi, a - b)
