"""Each of a release's `times` gets its own D, and the fit reports their mean.

Replicate injections scatter by more than their noise, so one D for all of them would leave a
misfit. Each is therefore given its own. What that changes in the model is taken out of the data,
and the fit with one D is repeated on the rest. Its D is then the mean of the injections, and its
residuals show only the faults that they share.

The mean is that of a random-effects model. Each ln D has the variance of its own noise, and one
that is the same for all injections, which is estimated as by Paule and Mandel.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from mcident._types import Array
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.refine.optimum import Optimum, refit
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, is_list

# If the standard error of its ln D exceeds this, an injection tells too little to be compared.
MAX_ERROR = 0.2
_MAX_INJECTIONS = 100
# This weak prior deviation of ln D only steadies an injection that hardly shows.
_PRIOR_SCATTER = 1.0
_STEPS = 8
# The steps end once each is below this share of a standard error.
_SETTLED = 0.1


@dataclass(frozen=True)
class Injections:
    """This holds each injection's estimate of the diffusion coefficient `name`, under `labels`.

    `logs` holds each ln D, and `errors` their standard errors from the noise alone. `differences`
    is what the injections' own D add to the prediction of each sample.
    """

    name: str
    labels: list[str]
    logs: Array
    errors: Array
    differences: Array

    @property
    def is_known(self) -> Array:
        """Return a mask of the injections whose D is precise enough to be compared."""
        return np.asarray(self.errors < MAX_ERROR)

    def weights(self, between: float) -> Array:
        """Return the inverse variance of each ln D, if they scatter by this variance."""
        return np.asarray(self.is_known / (self.errors**2 + between))

    @property
    def between(self) -> float:
        """Return the Paule-Mandel estimate of the variance of ln D between injections."""

        def excess(between: float) -> float:
            weights = self.weights(between)
            squares = weights @ (self.logs - np.average(self.logs, weights=weights)) ** 2
            return float(squares - (self.is_known.sum() - 1))

        most = 2 * float(np.var(self.logs[self.is_known], ddof=1))
        return float(optimize.brentq(excess, 0.0, most)) if excess(0.0) > 0 else 0.0

    @property
    def mean(self) -> float:
        """Return the random-effects mean of ln D."""
        return float(np.average(self.logs, weights=self.weights(self.between)))


class _Apart(NamedTuple):
    """This holds the prediction with a D for each injection, and its derivative by each ln D."""

    prediction: Array
    slopes: Array


def _alone(experiment: Experiment, index: int) -> Experiment:
    """Return the experiment with only one of its injections."""
    release = experiment.release
    kept = {key: (float(release.listed(key)[index]),) for key in ("times", "heights")}
    return experiment.with_releases(**kept)


def _injections_of(objective: Objective) -> list[tuple[int, int]]:
    """Return the recording and the index of each injection."""
    experiments = enumerate(objective.data.experiments)
    return [(i, k) for i, one in experiments for k in range(len(one.release.times or ()))]


def _bends(experiment: Experiment, signals: Array) -> Array:
    """Return the slope of each sensor at these signals, over that of a linear one."""
    bends = np.ones_like(signals)
    for i, receiver in enumerate(experiment.receivers):
        bends[:, i] = receiver.shown_slope(signals[:, i]) / (receiver.gain or 1.0)
    return bends


def _apart(objective: Objective, x: Array, name: str, logs: Array) -> _Apart:
    """Return the prediction and its derivatives if the injections have these values of ln D."""
    data = objective.data
    experiments = objective.experiments(x)
    pairs = list(zip(experiments, data.times, strict=True))
    silence = [np.zeros((len(times), len(one.receivers))) for one, times in pairs]
    signals = [one.copy() for one in silence]
    by_log = []
    for (trial, index), D in zip(_injections_of(objective), np.exp(logs), strict=True):
        alone = _alone(experiments[trial], index).with_values({name: D})
        # Its sensors are made linear here, as they bend only the sum of all injections.
        linear = tuple(r.model_copy(update={"full_scale": None}) for r in alone.receivers)
        solved = objective.model.solve(
            alone.with_tables(receivers=linear), data.times[trial], [name]
        )
        signals[trial] += solved.signals
        own = [*silence[:trial], D * solved.slopes[:, :, 0], *silence[trial + 1 :]]
        by_log.append(data.flatten(own))
    readings = [one.readings(s, times) for (one, times), s in zip(pairs, signals, strict=True)]
    bends = list(map(_bends, experiments, signals))
    return _Apart(data.flatten(readings), np.column_stack(by_log) * data.flatten(bends)[:, None])


def _compared_variable(optimum: Optimum) -> int | None:
    """Return the index of the D that is estimated for each injection, if there is one."""
    objective = optimum.objective
    experiments = objective.data.experiments
    if len(experiments[0].releases) > 1 or any(r.binding for r in experiments[0].receivers):
        return None
    if experiments[0].release.shape != "uniform":  # the bursts of a point are no replicates
        return None
    count = len(_injections_of(objective))
    if not 2 <= count <= _MAX_INJECTIONS or not all(one.release.times for one in experiments):
        return None
    for k, variable in enumerate(objective.variables):
        is_shared = len(variable.trials) == len(experiments)
        if variable.role is Role.DIFFUSION and variable.reported and is_shared:
            return k
    return None


def _own_errors(objective: Objective, jacobian: Array, by_logs: Array) -> Array:
    """Return the standard error of each ln D, from the derivatives of the standardised samples.

    The baseline and each injection's time and height are unknown. The other parameters move every
    injection's D alike, so they are taken as known.
    """
    is_own = [is_list(v.parameter) or v.role is Role.BASELINE for v in objective.variables]
    nuisances = jacobian[:, is_own] / (np.linalg.norm(jacobian[:, is_own], axis=0) + 1e-300)
    left = by_logs - nuisances @ np.linalg.lstsq(nuisances, by_logs)[0]
    information = left.T @ left + np.eye(left.shape[1]) / _PRIOR_SCATTER**2
    return np.asarray(np.sqrt(np.diag(np.linalg.inv(information))))


def _fitted_apart(optimum: Optimum, k: int) -> tuple[Array, Array, Array]:
    """Return the point, each injection's ln D, and the standard errors of these from the noise.

    It takes Gauss-Newton steps in the point and in contrasts between the injections.
    """
    objective = optimum.objective
    name = objective.variables[k].parameter
    contrasts = linalg.null_space(np.ones((1, len(_injections_of(objective)))))
    samples, count = len(objective.target), contrasts.shape[1]
    x = optimum.x
    sizes = np.zeros(count)
    # Each ln D is this linear function of the unknowns.
    to_logs = np.hstack([np.outer(np.ones(count + 1), np.arange(len(x)) == k), contrasts])
    is_inside = (objective.low < x) & (x < objective.high)
    for _ in range(_STEPS):
        apart = _apart(objective, x, name, x[k] + contrasts @ sizes)
        evened = _without(objective, apart.prediction - objective.predict(x))
        residuals, jacobian = evened.linearise(x, is_inside)
        design = linalg.block_diag(jacobian, np.eye(count) / _PRIOR_SCATTER)
        design[:samples, len(x) :] = apart.slopes @ contrasts / objective.sd[:, None]
        misses = np.append(residuals, sizes / _PRIOR_SCATTER)
        norms = np.linalg.norm(design, axis=0) + 1e-300
        step = -np.linalg.lstsq(design / norms, misses)[0] / norms
        x = objective.clipped(x + step[: len(x)])
        sizes = sizes + step[len(x) :]
        errors = _own_errors(objective, jacobian[:samples], apart.slopes / objective.sd[:, None])
        if np.all(np.abs(to_logs @ step) < _SETTLED * errors) or np.median(errors) > MAX_ERROR:
            break
    return x, x[k] + contrasts @ sizes, errors


def _without(objective: Objective, differences: Array) -> Objective:
    """Return the objective whose data lack these differences."""
    evened = objective.with_data(
        replace(objective.data, values=objective.data.values - differences)
    )
    evened.target = objective.target - differences
    return evened


def refine_injections(optimum: Optimum) -> tuple[Optimum, Injections | None]:
    """Return the fit of the injections' mean, and each one's D.

    The optimum is returned as it is, unless at least two injections tell their D.
    """
    k = _compared_variable(optimum)
    if k is None:
        return optimum, None
    objective = optimum.objective
    name = objective.variables[k].parameter
    x, logs, errors = _fitted_apart(optimum, k)
    names = objective.data.names
    suffixes = [f"@{one}" if len(names) > 1 else "" for one in names]
    labels = [f"{name}[{index + 1}]{suffixes[i]}" for i, index in _injections_of(objective)]
    found = Injections(name, labels, logs, errors, np.zeros(0))
    if found.is_known.sum() < 2:
        return optimum, None
    prediction = _apart(objective, x, name, logs).prediction
    x[k] = found.mean
    differences = prediction - objective.predict(x)
    without = _without(objective, differences)
    if without.cost(x) > optimum.cost + len(logs):  # the steps did not converge
        return optimum, None
    evened = refit(without, [x, *optimum.points[1:]])
    # The noise was overestimated while the injections' scatter counted as part of it.
    noise = np.median(evened.objective.sd / objective.sd) * evened.spread.noise_inflation**0.5
    logs = logs + evened.x[k] - found.mean
    found = replace(found, logs=logs, errors=errors * noise, differences=differences)
    return (evened, found) if found.is_known.sum() >= 2 else (optimum, None)
