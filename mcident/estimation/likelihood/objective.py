"""Residuals whose sum of squares is, up to a constant, minus twice the log-likelihood."""

import copy
import math
from collections.abc import Sequence

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.estimation.likelihood.gaussian import (
    censored,
    growing_variance,
    imputed,
    information,
    squares_with,
)
from mcident.estimation.prepare.observations import Observations, Trace
from mcident.estimation.prepare.variables import Variable, having, values_at
from mcident.experiment.channel import SPEED_POWERS
from mcident.experiment.experiment import Experiment
from mcident.experiment.noise import FAINT
from mcident.experiment.parameters import Role, is_heights

_SPIKE = 3.0  # the robust loss is quadratic up to this many standard deviations, then logarithmic


class Objective:
    """A model, data and the noise in them.

    `sd` is the standard deviation of each sample, and `target` is what the model is compared to:
    the data, with spikes drawn in if the loss is robust. Both follow a fit through `reweigh`.
    """

    def __init__(self, data: Observations, variables: Sequence[Variable], model: Model) -> None:
        self.data, self.variables, self.model = data, list(variables), model
        self.low, self.high = np.array([v.limits for v in variables]).reshape(-1, 2).T
        self.target, self._cut = data.values, np.flatnonzero(data.clipped)
        self.growing: frozenset[tuple[int, int]] = frozenset()  # by recording and receiver
        self.sd = np.empty(len(self.target))
        for trace in data.traces:
            seen = trace.features
            self.sd[trace.span] = max(seen.noise, 0.01 * seen.outline.height)
        # The traces of counts, each with the least count that matters, once `reweigh` knows it.
        self._counted: dict[Trace, float] = {}
        self.error = 0.0
        self.highest = max(trace.features.outline.height for trace in data.traces)
        # Rows of further residuals, priors @ x - centres, for what is known beforehand.
        # The first belong to the ± values, in their order.
        self.priors, self.centres = np.zeros((0, len(variables))), np.zeros(0)
        for k, variable in enumerate(variables):
            if variable.stated:
                self._add_stated(k, *variable.stated)
        if having(variables, Role.GAIN, Role.STRENGTH).any():
            stiffness = 10 * min(max(trace.features.clarity for trace in data.traces), 1e3)
            for trials in sorted({v.trials for v in variables if is_heights(v.parameter)}):
                # The heights are then relative, so their mean is held at 1.
                member = np.array(
                    [is_heights(v.parameter) and v.trials == trials for v in variables]
                )
                self.add_prior(member / member.sum(), 1.0, 1 / stiffness)

    def _add_stated(self, k: int, centre: float, deviation: float) -> None:
        """A flow that is given by its cause is known for whatever the radius is."""
        weights, own = 1.0 * (np.arange(len(self.variables)) == k), self.variables[k]
        experiment = self.data.experiments[own.trials[0]]
        for j, other in enumerate(self.variables):
            if (own.parameter, other.parameter) == ("v0", "radius") and own.trials[
                0
            ] in other.trials:
                weights[j] = -SPEED_POWERS[experiment.channel.flow_given_as]
                centre += weights[j] * math.log(experiment.channel.radius)
        self.add_prior(weights, centre, deviation)

    def with_model(self, model: Model) -> "Objective":
        other = copy.copy(self)
        other.model = model
        return other

    def on(self, data: Observations) -> "Objective":
        """For other samples of the same recordings, with their noise still to be adopted."""
        other = Objective(data, self.variables, self.model)
        other.growing = self.growing
        return other

    def add_prior(self, weights: Array, centre: float, deviation: float) -> None:
        """State that weights @ x is normally distributed."""
        self.priors = np.vstack([self.priors, weights / deviation])
        self.centres = np.append(self.centres, centre / deviation)

    def experiments(self, x: Array) -> list[Experiment]:
        return [
            e.with_values(values_at(self.variables, x, i))
            for i, e in enumerate(self.data.experiments)
        ]

    def predict(self, x: Array) -> Array:
        solved = list(map(self.model.solve, self.experiments(x), self.data.times))
        self.error = max(one.error for one in solved)
        return self.data.flatten([one.readings for one in solved])

    def slopes(self, x: Array, active: Array | None = None) -> tuple[Array, Array]:
        """The prediction and its derivatives by the coordinates; zero for those not `active`."""
        prediction, jacobian = np.empty(len(self.target)), np.zeros((len(self.target), len(x)))
        for i, experiment in enumerate(self.experiments(x)):
            own = [
                k
                for k, v in enumerate(self.variables)
                if i in v.trials and (active is None or active[k])
            ]
            names = list(dict.fromkeys(self.variables[k].parameter for k in own))
            _, readings, columns, _ = self.model.solve(experiment, self.data.times[i], names)
            columns *= [self.variables[k].transform.slope(x[k]) for k in own]
            for trace in self.data.traces:
                if trace.trial == i:
                    prediction[trace.span] = readings[trace.rows, trace.receiver]
                    jacobian[trace.span, own] = columns[trace.rows, trace.receiver]
        return prediction, jacobian

    def _standardise(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        """Residuals and their derivative by the prediction; for counts, those of the deviance."""
        residuals, slope = (prediction - target) / self.sd, 1 / self.sd
        for trace, least in self._counted.items():
            at = trace.span
            residuals[at], slope[at] = trace.noise.standardise(
                prediction[at], target[at], self.sd[at], least
            )
        if len(cut := self._cut):
            side = self.data.clipped[cut]
            residuals[cut], rate = censored(side * residuals[cut])
            slope[cut] *= side * rate
        return residuals, slope

    def scatter(self, prediction: Array) -> tuple[Array, Array]:
        """Each sample's noise in deviations, and the root of its information on the prediction."""
        noise, weights = (self.target - prediction) / self.sd, 1 / self.sd
        side = self.data.clipped[self._cut]
        beyond = -side * noise[self._cut]
        noise[self._cut] = side * imputed(beyond)
        weights[self._cut] *= np.sqrt(information(beyond))
        return noise, weights

    def _with_priors(self, residuals: Array, x: Array) -> Array:
        return (
            np.append(residuals, self.priors @ x - self.centres) if len(self.priors) else residuals
        )

    def residuals(self, x: Array) -> Array:
        return self._with_priors(self._standardise(self.predict(x), self.target)[0], x)

    def cost(self, x: Array) -> float:
        return float(np.sum(self.residuals(x) ** 2))

    def cost_of(self, prediction: Array) -> float:
        return float(np.sum(self._standardise(prediction, self.target)[0] ** 2))

    def linearise(self, x: Array, active: Array | None = None) -> tuple[Array, Array]:
        prediction, jacobian = self.slopes(x, active)
        residuals, slope = self._standardise(prediction, self.target)
        jacobian *= slope[:, None]
        if len(self.priors):
            jacobian = np.vstack([jacobian, self.priors])
        return self._with_priors(residuals, x), jacobian

    def baseline(self, experiments: Sequence[Experiment]) -> Array:
        """The readings without any particles."""
        pairs = zip(experiments, self.data.times, strict=True)
        return self.data.flatten([experiment.baseline(times) for experiment, times in pairs])

    def _deviation(
        self, trace: Trace, experiment: Experiment, prediction: Array, signal: Array
    ) -> Array | float:
        span, peak = trace.span, float(np.abs(signal).max())
        peak = peak or 1e-100
        # The solver's own error bounds how well any sample can be known.
        blur = max(0.1 * self.error, 1e-7) * max(peak, trace.features.outline.height)
        if trace.noise.counts:
            gain = abs(experiment.receivers[trace.receiver].gain)
            variance = trace.noise.variance(prediction, signal, gain, None)
            if trace.noise.independent_counts:
                least = self._counted[trace] = 1e-3 + 3 * blur
            else:
                least = gain * FAINT * max(peak, min(30 * gain, self.highest)) + blur**2
            return np.asarray(np.sqrt(variance + least))
        misses, side, sd = (
            self.data.values[span] - prediction,
            self.data.clipped[span],
            self.sd[span],
        )
        least, growing = (
            max(blur, experiment.noise.sigma or 1e-300),
            (trace.trial, trace.receiver) in self.growing,
        )
        if experiment.noise.sigma and not growing:
            return least
        freedom = 1 - len(self.variables) / len(self.target)
        for _ in range(8 if side.any() else 1):
            squares = squares_with(misses, side, sd) / freedom
            if experiment.fit.loss == "robust" and not growing:
                squares = squares[squares <= 25 * np.median(squares)]
            variance = growing_variance(squares, signal) if growing else np.mean(squares)
            sd = np.maximum(np.sqrt(variance), np.full(len(misses), least))
        return sd

    def reweigh(self, x: Array) -> float:
        """Adopt the noise that the fit at x implies, and return by how much that changed things."""
        prediction, experiments = self.predict(x), self.experiments(x)
        signal = prediction - self.baseline(experiments)
        before = self.sd.copy()
        target = self.target
        for trace in self.data.traces:
            self.sd[trace.span] = self._deviation(
                trace, experiments[trace.trial], prediction[trace.span], signal[trace.span]
            )
        if experiments[0].fit.loss == "robust":
            size = np.abs(self._standardise(prediction, self.data.values)[0])
            kept = (_SPIKE / np.maximum(size, _SPIKE)) ** 2
            self.target = prediction + kept * (self.data.values - prediction)
        change = np.log(self.sd / before)
        # One factor on all deviations moves nothing, unless readings are cut off or values stated.
        change -= 0.0 if len(self._cut) or len(self.priors) else change.mean()
        return max(
            float(np.sqrt(np.mean(change**2))),
            float(np.linalg.norm((self.target - target) / self.sd)) / 4,
        )
