"""The parameters that a filter estimates, in its coordinates, with what is assumed of them."""

import numpy as np

from mcident._types import Array
from mcident.errors import InputError
from mcident.estimation.problem import Variable, bounded, coordinates_of, expected_scales, having
from mcident.experiment.coordinates import Logarithm
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, Scales, kind_for, split_name

# A filter that has run this many e-folds from its start in D or v0 has lost the signal, and is
# held there: its basis and its steps are made for nothing else.
_REACH = 4.0


class Unknowns:
    """`peaks` are the receivers' highest signals, and `passage` the age when a pulse is over."""

    def __init__(self, experiment: Experiment, peaks: Array, passage: float) -> None:
        self.experiment = experiment
        self.names = experiment.fit.free
        self._peaks = peaks
        self._passage = passage
        # A filter held at a bound would believe its estimate and its error. So it runs without the
        # user's bounds, and only what it reports keeps to them.
        unbounded = experiment.with_tables(fit=experiment.fit.model_copy(update={"bounds": {}}))
        self.variables = self._variables(unbounded)
        stated = self._variables(experiment)
        self.bounds = np.array([variable.limits for variable in stated]).reshape(-1, 2).T
        self.logarithmic: Array = np.array(
            [isinstance(v.transform, Logarithm) for v in self.variables], bool
        )
        self.angles = having(self.variables, Role.ANGLE)
        self.start = coordinates_of(self.variables, experiment)
        self.drift = np.array([experiment.track.drift.get(name, 0.0) for name in self.names])
        low, high = np.array([v.limits for v in self.variables]).reshape(-1, 2).T
        reach = np.where(having(self.variables, Role.DIFFUSION, Role.SPEED), _REACH, np.inf)
        reach[having(self.variables, Role.STRENGTH)] = 100.0  # against overflow
        self.low = np.maximum(low, self.start - reach)
        self.high = np.minimum(high, self.start + reach)
        # The starting value of an instrument's scale says nothing.
        self.vague = np.array(
            [v.kind.linear and v.name not in experiment.track.prior for v in self.variables], bool
        )

    def _scales(self, experiment: Experiment, name: str) -> Scales:
        return expected_scales(experiment, name, self._peaks, self._passage)

    def _variables(self, rig: Experiment) -> list[Variable]:
        return [
            bounded(n, n, (0,), kind_for(n).tracked, self._scales(rig, n), rig) for n in self.names
        ]

    def within_reach(self, theta: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(theta, self.low), self.high))

    def values(self, theta: Array) -> Array:
        """In SI units, for coordinates in the last axis."""
        theta = self.within_reach(theta)
        return np.asarray(np.exp(theta, out=theta, where=self.logarithmic))

    def _wrapped(self, theta: Array) -> Array:
        """Return theta with each angle within pi of 0, or of the middle of its stated bounds."""
        theta = theta.copy()
        for i in np.flatnonzero(self.angles):
            middle = self.bounds[:, i].mean() if np.isfinite(self.bounds[:, i]).all() else 0.0
            theta[..., i] = middle + (theta[..., i] - middle + np.pi) % (2 * np.pi) - np.pi
        return theta

    def reported(self, theta: Array, deviations: Array) -> tuple[Array, Array, Array]:
        """Values within the bounds, their errors, and which lie clearly beyond a bound."""
        theta = self._wrapped(theta)
        inside = np.minimum(np.maximum(theta, self.bounds[0]), self.bounds[1])
        values = self.values(inside)
        beyond = np.abs(theta - inside)
        errors = np.hypot(deviations, beyond) * np.where(self.logarithmic, values, 1.0)
        return values, errors, beyond > 2 * deviations

    def named(self, theta: Array) -> dict[str, float]:
        return dict(zip(self.names, self.values(theta).tolist(), strict=True))

    def slopes(self, theta: Array) -> Array:
        return np.where(self.logarithmic, self.values(theta), 1.0)

    def unit(self, name: str) -> Array:
        """The row that picks a parameter; zero if it is not free."""
        return np.array([name == own for own in self.names], float)

    def deviations(self, theta: Array) -> Array:
        """Before any data."""
        experiment = self.experiment.with_values(self.named(theta))
        found = []
        for variable, slope in zip(self.variables, self.slopes(self.start), strict=True):
            assert variable.kind.prior
            usual = variable.kind.prior(self._scales(experiment, variable.name))
            stated = {**experiment.uncertainty, **experiment.track.prior}
            found.append(stated.get(variable.name, usual * slope) / slope)
        return np.array(found)


def require_trackable(experiment: Experiment) -> None:
    """A receiver's place is part of the filter's fixed output matrix."""

    def trackable(name: str) -> bool:
        kind = kind_for(name)
        placed = kind.role in (Role.POSITION, Role.RADIAL, Role.ANGLE)
        return kind.prior is not None and not (
            placed and not experiment.release_named(split_name(name)[0])
        )

    for name in experiment.fit.free:
        if not trackable(name):
            known = ", ".join(filter(trackable, experiment.parameter_names()))
            raise InputError(
                f"fit.free: a filter cannot estimate '{name}'; it takes {known}. Find the others "
                "with `mcident fit`"
            )
