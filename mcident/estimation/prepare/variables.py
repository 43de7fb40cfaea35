"""Each unknown of a fit is a variable, which has a coordinate and limits."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from mcident._types import Array
from mcident.errors import InputError
from mcident.estimation.prepare.observations import Observations
from mcident.experiment.coordinates import Transform
from mcident.experiment.experiment import Experiment
from mcident.experiment.fluids import FLUID_UNITS, FLUIDS
from mcident.experiment.parameters import (
    ANY,
    Kind,
    Role,
    Scales,
    is_list,
    kind_for,
    split_name,
)

MAX_VARIABLES = 2000
MAX_JACOBIAN = 3e8  # unknowns times samples
_BEYOND_STATED = 10.0  # the factor by which a search may pass a value that the user expects

# Who set a limit: the user, physics, or the solver, whose range has to end somewhere.
Cause = Literal["bound", "physical", "range"]


@dataclass(frozen=True)
class Variable:
    """A variable is one unknown of a fit: a `parameter` in the recordings `trials`.

    The optimiser moves its coordinate, such as ln D, which `transform` maps to the value in SI
    units. `limits` bound the coordinate, and `causes` says who set each of them.
    """

    name: str
    parameter: str
    trials: tuple[int, ...]
    transform: Transform
    limits: tuple[float, float]
    causes: tuple[Cause, Cause]
    stated: tuple[float, float] | None = None  # the coordinate of a ± value, and its deviation
    reported: bool = True  # False if it varies only because of its ±

    @property
    def sought(self) -> bool:
        """Return whether the global search varies this variable.

        A value with a ± is left to the local descent, unless it can move the pulse's arrival.
        """
        return self.reported or self.role in (Role.SPEED, Role.TIMING)

    @property
    def owner(self) -> str:
        return split_name(self.parameter)[0]

    @property
    def kind(self) -> Kind:
        return kind_for(self.parameter)

    @property
    def role(self) -> Role:
        return self.kind.role

    @property
    def useful(self) -> float:
        """Return the width in the coordinate beyond which an interval tells nothing."""
        return self.kind.useful

    def value(self, x: float) -> float:
        """Return the value at the coordinate x, in SI units."""
        return self.transform.value(float(x))

    def coordinate(self, value: float) -> float:
        """Return the coordinate of a value, clipped to the limits.

        An angle is first shifted by whole turns, to lie as near to the limits as it can.
        """
        x = self.transform.coordinate(value)
        if self.kind.cyclic and not self.limits[0] <= x <= self.limits[1]:
            middle = sum(self.limits) / 2
            x = middle + math.remainder(x - middle, 2 * math.pi)
        return min(max(x, self.limits[0]), self.limits[1])


def _searched_range(name: str, experiment: Experiment) -> tuple[float, float]:
    """Return the range in which a parameter is sought, in SI units.

    A stated fluid limits D. Otherwise the range is only a default, so it gives way to the user's
    bounds and starting value.
    """
    kind = kind_for(name)
    channel = experiment.channel
    low, high = kind.reach
    if kind.role is Role.DIFFUSION and channel.molecular_fluid:
        return FLUIDS[channel.molecular_fluid].possible
    if kind.role is Role.DIFFUSION and channel.profile == "plug":
        high = math.inf  # an axial dispersion grows with the size of the vessel
    if kind.reach == ANY:
        return ANY
    stated = (*experiment.fit.bounds.get(name, ()), experiment.get(name) or 0.0)
    for value in (value for value in stated if 0 < value < math.inf):
        low = min(low, value / _BEYOND_STATED)
        high = max(high, value * _BEYOND_STATED)
    return low, high


def bounded(
    label: str,
    name: str,
    trials: tuple[int, ...],
    transform: Transform,
    scales: Scales,
    experiment: Experiment,
) -> Variable:
    """Return a variable within the solver's range, the physical limits and the user's bounds.

    An `InputError` is raised if these leave no value.
    """
    kind = kind_for(name)
    fluid = experiment.channel.molecular_fluid
    ranges: dict[Cause, tuple[float, float]] = {
        "range": _searched_range(name, experiment),
        "physical": kind.limits(scales),
        "bound": experiment.fit.bounds.get(name, ANY),
    }
    lower = max(ranges, key=lambda cause: ranges[cause][0])
    upper = min(ranges, key=lambda cause: ranges[cause][1])
    causes = lower, upper
    ends = ranges[lower][0], ranges[upper][1]
    low, high = (transform.coordinate(end) if math.isfinite(end) else end for end in ends)
    if not low < high:
        within = f" in a {fluid}" if fluid and "range" in causes else ""
        raise InputError(f"fit.bounds.{name}: leaves no possible value{within}; widen it")
    return Variable(label, name, trials, transform, (low, high), causes)


class _Wanted(NamedTuple):
    label: str
    parameter: str
    trials: tuple[int, ...]


def _free(data: Observations, name: str) -> Iterator[_Wanted]:
    """Yield the unknowns that one free parameter stands for.

    A shared one keeps its name. The others are labelled `name@recording` or `release.heights[i]`.
    """
    every = tuple(range(len(data.names)))
    apart = len(every) > 1 and (name in data.experiments[0].fit.per_recording or is_list(name))
    for trials in [(i,) for i in every] if apart else [every]:
        suffix = f"@{data.names[trials[0]]}" if apart else ""
        release = data.experiments[trials[0]].release_named(split_name(name)[0])
        if release and is_list(name):
            for pulse in range(len(release.slots())):
                yield _Wanted(f"{name}[{pulse + 1}]{suffix}", name, trials)
        else:
            yield _Wanted(name + suffix, name, trials)


def _uncertain(data: Observations) -> Iterator[_Wanted]:
    """Yield an unknown for each value that is stated with a ± and is not free.

    A value that a recording sets for itself varies for that recording alone.
    """
    names = dict.fromkeys(name for one in data.experiments for name in one.uncertainty)
    for name in names:
        if name in data.experiments[0].fit.free or name in FLUID_UNITS:
            continue
        if is_list(name):
            yield from _free(data, name)
            continue
        concerned = [i for i, one in enumerate(data.experiments) if one.uncertainty.get(name)]
        for i in concerned:
            if name in data.own[i]:
                yield _Wanted(f"{name}@{data.names[i]}", name, (i,))
        if shared := tuple(i for i in concerned if name not in data.own[i]):
            yield _Wanted(name, name, shared)


def variables_for(data: Observations) -> list[Variable]:
    """Return the variables of a fit: the free parameters in order, and then those with a ±.

    An `InputError` is raised if there are none, or too many for the samples or for memory.
    """
    settings = data.experiments[0].fit
    if not settings.free:
        raise InputError('nothing is to be estimated; list parameters as in fit.free = ["D", "v0"]')
    wanted = [one for name in settings.free for one in _free(data, name)]
    wanted += _uncertain(data)
    if len(wanted) > MAX_VARIABLES or len(wanted) * len(data.values) > MAX_JACOBIAN:
        raise InputError(
            f"{len(wanted)} unknowns and {len(data.values)} samples are beyond the limits of "
            f"{MAX_VARIABLES} unknowns and 3e8 for their product; fit a shorter window"
        )
    if len(data.values) <= len(wanted) + 1:
        raise InputError(
            f"{len(data.values)} samples are too few for {len(wanted)} unknowns; free fewer"
        )
    variables: list[Variable] = []
    for label, name, trials in wanted:
        scales = data.scales(name, trials[0])
        experiment = data.experiments[trials[0]]
        transform = kind_for(name).transform(scales)
        variable = bounded(label, name, trials, transform, scales, experiment)
        if sigma := experiment.uncertainty.get(name):
            earlier = sum((v.parameter, v.trials) == (name, trials) for v in variables)
            centre = transform.coordinate(experiment.values_of(name)[earlier])
            stated = centre, sigma / transform.slope(centre)
            variable = replace(variable, stated=stated, reported=name in settings.free)
        variables.append(variable)
    return variables


def values_at(variables: Sequence[Variable], x: Array, trial: int) -> dict[str, Any]:
    """Return the parameter values of one recording at the point x, in SI units."""
    values: dict[str, Any] = {}
    for variable, coordinate in zip(variables, x.tolist(), strict=True):
        if trial in variable.trials:
            value = variable.transform.value(coordinate)
            many = is_list(variable.parameter)
            values[variable.parameter] = (
                (*values.get(variable.parameter, ()), value) if many else value
            )
    return values


def lists_of(
    variables: Sequence[Variable], key: str
) -> dict[tuple[str, tuple[int, ...]], list[int]]:
    """Return the indices of the "times" or "heights" that are free, and have no ±.

    They are grouped by their parameter and recordings.
    """
    found: dict[tuple[str, tuple[int, ...]], list[int]] = {}
    for k, variable in enumerate(variables):
        if split_name(variable.parameter)[1] == key and not variable.stated:
            found.setdefault((variable.parameter, variable.trials), []).append(k)
    return found


def separation(variables: Sequence[Variable], a: Array, b: Array) -> Array:
    """Return a - b, with each difference of angles wrapped into [-π, π)."""
    turns = [variable.kind.cyclic for variable in variables]
    return np.where(turns, (a - b + np.pi) % (2 * np.pi) - np.pi, a - b)


def coordinates_of(variables: Sequence[Variable], experiment: Experiment) -> Array:
    """Return the point at an experiment's own values, even if it lies outside the limits."""
    stated = {v.parameter: itertools.cycle(experiment.values_of(v.parameter)) for v in variables}
    values = (next(stated[variable.parameter]) for variable in variables)
    return np.array([v.transform.coordinate(x) for v, x in zip(variables, values, strict=True)])


def having(variables: Sequence[Variable], *roles: Role) -> Array:
    """Return a mask of the variables that have any of these roles."""
    return np.array([variable.role in roles for variable in variables], bool)


def moved_to(variables: Sequence[Variable], x: Array, values: Mapping[str, float]) -> Array:
    """Return x with these parameters set in every recording, and clipped to their limits.

    Parameters that are not variables are ignored.
    """
    pairs = zip(variables, x, strict=True)
    return np.array(
        [v.coordinate(values[v.parameter]) if v.parameter in values else at for v, at in pairs]
    )


def direction(variables: Sequence[Variable], weights: Mapping[str, float]) -> Array:
    """Return the step that changes the coordinate of each of these parameters by its weight."""
    return np.array([weights.get(variable.parameter, 0.0) for variable in variables])
