"""The parameters that a filter estimates: their coordinates, limits, priors and random walks.

A filter holds a positive scale such as D as its logarithm, and any other parameter in SI units.
These coordinates are called theta.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.errors import InputError
from mcident.estimation.problem import Variable, bounded, coordinates_of, expected_scales, having
from mcident.experiment.channel import ROUGH_RADIUS
from mcident.experiment.coordinates import Linear, Logarithm, Transform
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Kind, Role, Scales, is_list, kind_for, split_name
from mcident.filtering.pulses import Ages

MAX_UNKNOWNS = 200
# A filter that has run this many e-folds from its start has lost the signal, and is held there.
_REACH = 4.0
_ANY_SIZE = 100.0  # e-folds of an amount, whose start says nothing; this only prevents overflow
_NEARLY_NONE = 1e-4  # of its prior deviation, the least size of a lag, a wall or a volume
_FACTOR_OF_TWO = 0.7  # the usual prior deviation of a logarithm
# A value of 0 is a likely start in these roles. In any other it only says that none was stated.
_MAY_START_AT_ZERO = (
    Role.POSITION, Role.RADIAL, Role.ANGLE, Role.TIMING, Role.FRACTION, Role.GAIN, Role.BASELINE,
)  # fmt: skip


def labels_of(experiment: Experiment) -> dict[str, str]:
    """Return the free parameter behind each estimate. A list has one for each pulse."""
    labels: dict[str, str] = {}
    for name in experiment.fit.free:
        release = experiment.release_named(split_name(name)[0])
        if release and is_list(name):
            labels |= {f"{name}[{pulse + 1}]": name for pulse in range(len(release.slots()))}
        else:
            labels[name] = name
    return labels


def without_start(experiment: Experiment) -> list[str]:
    """Return the free parameters for which the experiment has no value to start from."""

    def lacks_one(name: str) -> bool:
        kind = kind_for(name)
        value = experiment.get(name)
        if value == 0:
            return kind.role not in _MAY_START_AT_ZERO and not kind.cyclic
        return value is None or (name == "radius" and value == ROUGH_RADIUS)

    return [name for name in experiment.fit.free if not is_list(name) and lacks_one(name)]


def require_trackable(experiment: Experiment) -> None:
    """Raise an `InputError` if no filter can estimate what is free."""
    for release in experiment.fit.free_tubes:
        raise InputError(
            f"fit.free: '{release}.tube' is a choice among tubes, and a filter follows only "
            f"numbers; find the tube with `mcident fit`, and state it as {release}.tube"
        )
    if (count := len(labels_of(experiment))) > MAX_UNKNOWNS:
        raise InputError(
            f"fit.free: {count} unknowns are beyond a filter's limit of {MAX_UNKNOWNS}; for pulses "
            "of changing height, free the release's amount and give it a rate in [track.drift]"
        )


def _coordinate(kind: Kind, scales: Scales) -> Transform:
    """Return the registry's coordinate for a filter, or else the logarithm where a fit uses it."""
    if kind.prior:
        return kind.tracked
    return Logarithm() if kind.transform(scales) == Logarithm() else Linear()


def _usual_deviation(kind: Kind, scales: Scales) -> float:
    """Return the prior deviation in the filter's coordinate, if the user states none.

    Where the registry has none, it is a factor of two for a logarithm. For anything else it is one
    step of a fit's coordinate, which is a large change, or half the value if that is more.
    """
    if kind.prior:
        return kind.prior(scales)
    transform = kind.transform(scales)
    if transform == Logarithm():
        return _FACTOR_OF_TWO
    if kind.role in (Role.TIMING, Role.BASELINE):
        return transform.slope(0.0)
    value = scales.hint or 0.0
    return max(transform.slope(transform.coordinate(value)), abs(value) / 2)


class Unknowns:
    """The free parameters of an experiment that has their starting values.

    Parameters
    ----------
    experiment : Experiment
    peaks : Array
        The highest signal of each receiver.
    passage : float
        The time in seconds from the first release until its pulse is over.
    ages : callable
        Returns when a pulse shows. That takes a solve, which most parameters do not need.

    Attributes
    ----------
    names : tuple of str
        The label of each entry of theta.
    start : Array
        Theta at the starting values.
    low, high : Array
        The limits within which the model is solved.
    bounds : Array
        The limits within which estimates are reported, with shape (2, parameters).
    vague : Array
        Marks the scales of an instrument, whose starting values say nothing.
    walk : Array
        The random walk in SI units per √s, as a square root with a row for each of its directions.
    drift : Array
        The resulting rate of each parameter.
    stated_priors : Array
        The user's deviations of the starting values in SI units, and NaN where there is none.
    """

    def __init__(
        self, experiment: Experiment, peaks: Array, passage: float, ages: Callable[[], Ages]
    ) -> None:
        self.experiment = experiment
        self._labels = labels_of(experiment)
        self.names = tuple(self._labels)
        self._peaks = peaks
        self._passage = passage
        has_priors = all(kind_for(name).prior for name in experiment.fit.free)
        self._outline = (0.0, passage) if has_priors else (ages().onset, ages().width)
        # A filter held at a bound would believe its estimate and its error. So it runs without the
        # user's bounds, and only what it reports keeps to them.
        unbounded = experiment.with_tables(fit=experiment.fit.model_copy(update={"bounds": {}}))
        self.variables = self._variables(unbounded)
        self.bounds = np.array([v.limits for v in self._variables(experiment)]).reshape(-1, 2).T
        self.logarithmic = np.array([v.transform == Logarithm() for v in self.variables], bool)
        self._angles = [i for i, v in enumerate(self.variables) if v.kind.cyclic]
        self.start = coordinates_of(self.variables, experiment)
        low, high = np.array([v.limits for v in self.variables]).reshape(-1, 2).T
        reach = np.where(self.logarithmic, _REACH, np.inf)
        reach[having(self.variables, Role.STRENGTH)] = _ANY_SIZE
        self.low = np.maximum(low, self.start - reach)
        self.high = np.minimum(high, self.start + reach)
        stated = experiment.track.prior
        self.vague = np.array(
            [v.kind.linear and v.parameter not in stated for v in self.variables], bool
        )
        rates = np.array([experiment.track.drift.get(v.parameter, 0.0) for v in self.variables])
        self.set_walk(np.diag(rates))
        priors = {**experiment.uncertainty, **stated}
        self.stated_priors = np.array([priors.get(v.parameter, np.nan) for v in self.variables])
        # At exactly 0 a unit drops out of the model, whose derivative then means nothing.
        shaping = having(self.variables, Role.SHAPE, Role.WALL, Role.SPREAD, Role.PULSATION)
        vanishing = shaping & ~self.logarithmic & (self.low == 0)
        self.low = np.where(vanishing, _NEARLY_NONE * self.prior(self.start), self.low)

    def set_walk(self, walk: Array) -> None:
        """Let the parameters take the random walk that has this square root."""
        self.walk = walk[walk.any(axis=1)]
        self.drift: Array = np.linalg.norm(walk, axis=0)
        self.drifting: Array = self.drift > 0

    def _scales(self, experiment: Experiment, name: str) -> Scales:
        return expected_scales(experiment, name, self._peaks, self._passage, *self._outline)

    def _variables(self, rig: Experiment) -> list[Variable]:
        variables = []
        for label, name in self._labels.items():
            scales = self._scales(rig, name)
            transform = _coordinate(kind_for(name), scales)
            variables.append(bounded(label, name, (0,), transform, scales, rig))
        return variables

    def within_reach(self, theta: Array) -> Array:
        """Return the nearest coordinates at which the model can be solved."""
        return np.asarray(np.minimum(np.maximum(theta, self.low), self.high))

    def values(self, theta: Array) -> Array:
        """Return the values in SI units, for coordinates in the last axis."""
        theta = self.within_reach(theta)
        return np.asarray(np.exp(theta, out=theta, where=self.logarithmic))

    def nearest(self, values: Array, theta: Array) -> Array:
        """Return the coordinates of values in SI units, with each angle in the turn of theta's."""
        found = np.array(values, float)
        np.log(np.maximum(found, 1e-300), out=found, where=self.logarithmic)
        for i in self._angles:
            found[i] = theta[i] + math.remainder(found[i] - theta[i], 2 * math.pi)
        return found

    def slopes(self, theta: Array) -> Array:
        """Return the derivative of each value by its coordinate."""
        return np.asarray(np.exp(self.within_reach(theta) * self.logarithmic))

    def named(self, theta: Array) -> dict[str, Any]:
        """Return the values at theta by parameter, as `Experiment.with_values` takes them."""
        return self.by_parameter(self.values(theta))

    def by_parameter(self, values: Array) -> dict[str, Any]:
        """Return values in SI units by parameter, with each list of a release as one tuple."""
        named: dict[str, Any] = {}
        for name, value in zip(self._labels.values(), values.tolist(), strict=True):
            named[name] = (*named.get(name, ()), value) if is_list(name) else value
        return named

    def _wrapped(self, theta: Array) -> Array:
        """Return theta with each angle within pi of 0, or of the middle of its stated bounds."""
        theta = theta.copy()
        for i in self._angles:
            middle = self.bounds[:, i].mean() if np.isfinite(self.bounds[:, i]).all() else 0.0
            theta[..., i] = middle + (theta[..., i] - middle + np.pi) % (2 * np.pi) - np.pi
        return theta

    def reported(self, theta: Array, deviations: Array) -> tuple[Array, Array, Array]:
        """Return values within the bounds, their errors, and which lie clearly beyond a bound.

        The error of a value that is held at a bound reaches to the estimate.
        """
        theta = self._wrapped(theta) if self._angles else theta
        inside = np.minimum(np.maximum(theta, self.bounds[0]), self.bounds[1])
        values = self.values(inside)
        beyond = np.abs(theta - inside)
        errors = np.hypot(deviations, beyond)
        np.multiply(errors, values, out=errors, where=self.logarithmic)
        return values, errors, beyond > 2 * deviations

    def unit(self, name: str) -> Array:
        """Return the row that picks a parameter from theta. It is zero if that is not free."""
        return np.array([name == own for own in self.names], float)

    def prior(self, theta: Array) -> Array:
        """Return the deviations of the coordinates before any data, for a rig near theta."""
        experiment = self.experiment.with_values(self.named(theta))
        usual = [
            _usual_deviation(variable.kind, self._scales(experiment, variable.parameter))
            for variable in self.variables
        ]
        stated = self.stated_priors / self.slopes(self.start)
        return np.where(np.isnan(stated), usual, stated)
