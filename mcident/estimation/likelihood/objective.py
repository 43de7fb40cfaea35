"""The objective of a fit: residuals whose squares sum to the deviance, -2 ln L plus a constant."""

import copy
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.estimation.likelihood.traces import Gaussian, Likelihood, TraceFit, likelihood_of
from mcident.estimation.prepare.observations import Observations, Trace
from mcident.estimation.prepare.variables import Variable, having, values_at
from mcident.experiment.channel import SPEED_POWERS
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, kind_for

_SPIKE = 3.0  # the robust loss is quadratic up to this many standard deviations, then logarithmic
ERROR_SHARE = 0.1  # the solver's true error is usually this share of its own estimate
_LEAST_ERROR = 1e-7  # share of the peak, to within which the engines are smooth
_FRACTION_SLACK = 1e-4  # fractions that sum to this much over 1 cost a chi-square of 1
_HELD_MEAN = 0.1  # the heights' mean is held to this share of the noise-to-peak ratio
_CLEAREST = 1e3  # peak-to-noise ratio, beyond which it is held no tighter


class Objective:
    """A model, the data, and a likelihood for each trace.

    A point x holds one coordinate for each variable. Predictions and residuals have one entry for
    each sample of `data`. The noise is re-estimated from the current fit by `reweigh`.

    Attributes
    ----------
    data : Observations
        The samples of all recordings and receivers, end to end.
    variables : list of Variable
        The unknowns. `low` and `high` hold the limits of their coordinates.
    model : Model
        The solver.
    target : ndarray, shape (samples,)
        What the model is compared with: the data, with spikes drawn in if the loss is robust.
    likelihoods : list of Likelihood
        One for each trace of `data`.
    error : float
        The solver's estimate of its error in the last prediction, as a share of the peak.
    priors, centres : ndarray, shapes (priors, variables) and (priors,)
        Gaussian priors, as the further residuals priors @ x - centres. The first rows belong to the
        values that have a ±, in the order of the variables.
    absent : collection of str
        The releases that have variables, but are left out of the experiments for the moment.
    """

    def __init__(self, data: Observations, variables: Sequence[Variable], model: Model) -> None:
        self.data = data
        self.variables = list(variables)
        self.model = model
        self.low, self.high = np.array([v.limits for v in variables]).reshape(-1, 2).T
        self.absent: Collection[str] = ()
        self.target = data.values
        self.likelihoods = [likelihood_of(data, trace) for trace in data.traces]
        self.error = 0.0
        self.priors = np.zeros((0, len(variables)))
        self.centres = np.zeros(0)
        for k, variable in enumerate(variables):
            if variable.stated:
                self._add_stated(k, *variable.stated)
        self._hold_mean_heights()
        self._fractions = having(variables, Role.FRACTION)

    def _add_stated(self, k: int, centre: float, deviation: float) -> None:
        """Add the prior of variable k, which has a ±.

        If the flow was stated as a flow rate or a pressure, the ± belongs to that. The prior is
        then on ln v0 - p ln R, where v0 goes as the radius R to the power p.
        """
        weights = np.eye(len(self.variables))[k]
        own = self.variables[k]
        channel = self.data.experiments[own.trials[0]].channel
        for j, other in enumerate(self.variables if own.parameter == "v0" else ()):
            if other.parameter == "radius" and own.trials[0] in other.trials:
                weights[j] = -SPEED_POWERS[channel.flow_given_as]
                centre += weights[j] * math.log(channel.radius)
        self.add_prior(weights, centre, deviation)

    def _hold_mean_heights(self) -> None:
        """Hold the mean of the pulse heights at 1, if a free gain or amount makes them relative."""
        if not having(self.variables, Role.GAIN, Role.STRENGTH).any():
            return
        clarity = min(max(trace.features.clarity for trace in self.data.traces), _CLEAREST)
        trains = [(v.parameter, v.trials) for v in self.variables]
        for train in sorted({train for train in trains if kind_for(train[0]).role is Role.HEIGHT}):
            member = np.array([other == train for other in trains])
            self.add_prior(member / member.sum(), 1.0, _HELD_MEAN / clarity)

    def _beside_the_data(self, x: Array) -> tuple[Array, Array]:
        """Return the residuals of the priors and of fractions over 1, with their Jacobian."""
        residuals = self.priors @ x - self.centres
        jacobian = self.priors
        for trial in range(len(self.data.names) if self._fractions.any() else 0):
            species = self.experiments(x)[trial].species
            excess = sum(one.fraction or 0.0 for one in species) - 1
            own = self._fractions & [trial in v.trials for v in self.variables]
            slopes = [v.transform.slope(at) for v, at in zip(self.variables, x, strict=True)]
            residuals = np.append(residuals, max(excess, 0.0) / _FRACTION_SLACK)
            row = np.where(own & (excess > 0), slopes, 0.0) / _FRACTION_SLACK
            jacobian = np.vstack([jacobian, row])
        return residuals, jacobian

    def add_prior(self, weights: Array, centre: float, deviation: float) -> None:
        """Add the prior that weights @ x is normal, with this centre and standard deviation."""
        self.priors = np.vstack([self.priors, weights / deviation])
        self.centres = np.append(self.centres, centre / deviation)

    def traces(self) -> Iterator[tuple[Trace, Likelihood]]:
        """Iterate over the traces, each with its likelihood."""
        return zip(self.data.traces, self.likelihoods, strict=True)

    @property
    def sd(self) -> Array:
        """The standard deviation of each sample's noise, in the unit of the readings."""
        return np.concatenate([likelihood.sd for likelihood in self.likelihoods])

    @property
    def growing(self) -> set[tuple[int, int]]:
        """The keys of the traces whose noise grows with the signal."""
        return {t.key for t, one in self.traces() if isinstance(one, Gaussian) and one.growing}

    def with_model(self, model: Model) -> "Objective":
        """Return a copy that uses another solver."""
        other = copy.copy(self)
        other.model = model
        return other

    def with_data(self, data: Observations) -> "Objective":
        """Return a copy for the same samples, with other readings or experiments."""
        other = copy.copy(self)
        other.data = data
        other.target = data.values
        return other

    def on(self, data: Observations, growing: Collection[tuple[int, int]] = ()) -> "Objective":
        """Return an objective for other samples of the same recordings. Its noise awaits `reweigh`.

        The noise grows with the signal where it does here, and in the traces that `growing` names.
        """
        other = Objective(data, self.variables, self.model)
        keys = self.growing.union(growing)
        other.likelihoods = [
            replace(one, growing=trace.key in keys) if isinstance(one, Gaussian) else one
            for trace, one in other.traces()
        ]
        return other

    def confine(self, k: int, side: int, limit: float) -> None:
        """Move the lower (side 0) or upper (side 1) end of the range searched for variable k."""
        variable = self.variables[k]
        limits = list(variable.limits)
        causes = list(variable.causes)
        limits[side] = limit
        causes[side] = "range"
        self.variables[k] = replace(
            variable, limits=(limits[0], limits[1]), causes=(causes[0], causes[1])
        )
        (self.low, self.high)[side][k] = limit

    def clipped(self, x: Array) -> Array:
        """Return the nearest point within the limits."""
        return np.asarray(np.clip(x, self.low, self.high))

    def experiments(self, x: Array) -> list[Experiment]:
        """Return each recording's experiment with the values of the point x."""
        return [
            experiment.with_values(values_at(self.variables, x, i))
            for i, experiment in enumerate(self.data.experiments)
        ]

    def predict(self, x: Array) -> Array:
        """Return the predicted reading of each sample."""
        solved = list(map(self.model.solve, self.experiments(x), self.data.times))
        self.error = max(one.error for one in solved)
        return self.data.flatten([one.readings for one in solved])

    def baseline(self, x: Array) -> Array:
        """Return the readings that are predicted without any particles."""
        pairs = zip(self.experiments(x), self.data.times, strict=True)
        return self.data.flatten([experiment.baseline(times) for experiment, times in pairs])

    def signal(self, x: Array) -> Array:
        """Return the part of the prediction that the particles cause."""
        return np.asarray(self.predict(x) - self.baseline(x))

    def slopes(self, x: Array, active: Array | None = None) -> tuple[Array, Array]:
        """Return the prediction, and its Jacobian of shape (samples, variables).

        If the mask `active` is given, the columns of the other variables are left at zero.
        """
        prediction = np.empty(len(self.target))
        jacobian = np.zeros((len(self.target), len(x)))
        moving = np.array([variable.owner not in self.absent for variable in self.variables], bool)
        if active is not None:
            moving &= active
        for i, experiment in enumerate(self.experiments(x)):
            here = [k for k, variable in enumerate(self.variables) if i in variable.trials]
            names = list(dict.fromkeys(self.variables[k].parameter for k in here if moving[k]))
            own = [k for k in here if self.variables[k].parameter in names]  # a list comes whole
            _, readings, columns, _ = self.model.solve(experiment, self.data.times[i], names)
            columns *= [self.variables[k].transform.slope(x[k]) * moving[k] for k in own]
            for trace in self.data.traces:
                if trace.trial == i:
                    prediction[trace.span] = readings[trace.rows, trace.receiver]
                    jacobian[trace.span, own] = columns[trace.rows, trace.receiver]
        return prediction, jacobian

    def _standardised(self, prediction: Array, target: Array) -> Array:
        """Return two rows: the deviance residuals, and their derivatives by the prediction."""
        each = [one.residuals(prediction[t.span], target[t.span]) for t, one in self.traces()]
        return np.concatenate(each, axis=1)

    def noise(self, prediction: Array) -> Array:
        """Return two rows: the noise in standard deviations, and the root of its information."""
        each = [one.noise(prediction[t.span], self.target[t.span]) for t, one in self.traces()]
        return np.concatenate(each, axis=1)

    def cost_of(self, prediction: Array) -> float:
        """Return the deviance of this prediction, without the priors."""
        return float(np.sum(self._standardised(prediction, self.target)[0] ** 2))

    def cost(self, x: Array) -> float:
        """Return the deviance at the point x, with the priors."""
        return self.cost_of(self.predict(x)) + float(np.sum(self._beside_the_data(x)[0] ** 2))

    def linearise(self, x: Array, active: Array | None = None) -> tuple[Array, Array]:
        """Return the residuals, with those of the priors last, and their Jacobian."""
        prediction, jacobian = self.slopes(x, active)
        residuals, slope = self._standardised(prediction, self.target)
        jacobian *= slope[:, None]
        further, their_slopes = self._beside_the_data(x)
        if not len(further):
            return residuals, jacobian
        return np.append(residuals, further), np.vstack([jacobian, their_slopes])

    def _trace_fits(self, x: Array, prediction: Array) -> Iterator[TraceFit]:
        experiments = self.experiments(x)
        signal = prediction - self.baseline(x)
        freedom = 1 - len(self.variables) / len(self.target)
        for trace in self.data.traces:
            own = signal[trace.span]
            peak = max(float(np.abs(own).max()), trace.features.outline.height, 1e-100)
            blur = max(ERROR_SHARE * self.error, _LEAST_ERROR) * peak
            gain = experiments[trace.trial].receivers[trace.receiver].gain
            values = self.data.values[trace.span]
            yield TraceFit(values, prediction[trace.span], own, gain, blur, freedom)

    def reweigh(self, x: Array) -> float:
        """Re-estimate the noise from the fit at x, and return the size of the change.

        The size is the root mean square change of ln sd, as far as that can move the estimates.
        """
        prediction = self.predict(x)
        sd_before = self.sd
        target_before = self.target
        fits = zip(self.likelihoods, self._trace_fits(x, prediction), strict=True)
        self.likelihoods = [likelihood.adapted(fit) for likelihood, fit in fits]
        if self.data.experiments[0].fit.loss == "robust":
            size = np.abs(self._standardised(prediction, self.data.values)[0])
            kept = (_SPIKE / np.maximum(size, _SPIKE)) ** 2
            self.target = prediction + kept * (self.data.values - prediction)
        change = np.log(self.sd / sd_before)
        # A common factor on the noise moves no estimate, but for censored readings and priors.
        if not (self.data.clipped.any() or len(self.priors)):
            change -= change.mean()
        drawn_in = float(np.linalg.norm((self.target - target_before) / self.sd))
        return max(float(np.sqrt(np.mean(change**2))), drawn_in / 4)
