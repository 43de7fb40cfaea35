"""What the data cannot show, and what it would do to D. It is said apart from the error bars."""

import numpy as np

from mcident._types import Array
from mcident.errors import Notice
from mcident.estimation.prepare.variables import having
from mcident.estimation.refine.optimum import Optimum
from mcident.experiment.display import shown_value
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, split_name

# Of the pulse's width at half height. The last holds half of a peak's variance.
_DEAD_TIMES = np.array([0.02, 0.04, 0.06, 0.08, 0.11, 0.14, 0.18, 0.23, 0.3])
_VISIBLE = 9.0  # in chi-square: three standard deviations
_WORTH_SAYING = 0.005  # of D


def _could_hide_a_lag(experiment: Experiment) -> bool:
    """Whether the flow or the timing would take up its delay, and no free parameter its shape."""
    fitted = any(split_name(name)[1] in ("lag", "volume") for name in experiment.fit.free)
    moves = experiment.frees(Role.SPEED, Role.VISCOSITY, Role.TIMING)
    return (
        moves and not fitted and experiment.channel.steady and not experiment.noise.law.correlated
    )


def _change_by_lag(optimum: Optimum, signal: Array, lag: float) -> Array:
    """Of the prediction. Its mean delay is put in to first order only, as the fit takes it out."""
    objective = optimum.objective
    data = objective.data
    readings = []
    for experiment, times in zip(objective.experiments(optimum.x), data.times, strict=True):
        lags = {
            receiver.parameter("lag"): np.hypot(receiver.lag, lag)
            for receiver in experiment.receivers
        }
        delay = lags[experiment.receivers[0].parameter("lag")] - experiment.receivers[0].lag
        later = objective.model.solve(experiment.with_values(lags), times + delay)
        around = [
            objective.model.solve(experiment, times + s * lag / 100).readings for s in (1, -1)
        ]
        slope = (around[0] - around[1]) / (lag / 50)
        readings.append(later.readings - experiment.baseline(times + delay) - delay * slope)
    return np.asarray(data.flatten(readings) - signal)


def unseen_notices(optimum: Optimum) -> tuple[Notice, ...]:
    """The longest dead time that fits as well as none, by least squares round the optimum."""
    objective = optimum.objective
    diffusion = np.flatnonzero(having(objective.variables, Role.DIFFUSION))
    if (
        optimum.mismatch
        or not len(diffusion)
        or not _could_hide_a_lag(objective.data.experiments[0])
    ):
        return ()
    prediction, jacobian = objective.slopes(optimum.x)
    noise, weights = objective.noise(prediction)
    design = np.vstack([jacobian * weights[:, None], objective.priors])
    signal = prediction - objective.baseline(optimum.x)
    width = objective.data.leaders[0].features.outline.width
    hidden = None
    for lag in width * _DEAD_TIMES:
        change = np.pad(_change_by_lag(optimum, signal, lag) * weights, (0, len(objective.priors)))
        taken_up = np.linalg.lstsq(design, change)[0]
        left = (change - design @ taken_up)[: len(noise)]
        if left @ left - 2 * left @ noise > _VISIBLE * optimum.spread.structure.variance:
            break
        hidden = lag, float(taken_up[diffusion[0]])
    if hidden is None or not _WORTH_SAYING < abs(hidden[1]) < 1:
        return ()
    lag, bias = hidden
    message = (
        f"a lag under {shown_value(float(f'{lag:.2g}'), 's')} from a slow sensor or a mixer would "
        f"leave no trace, and would have {'lowered' if bias < 0 else 'raised'} D by up to "
        f"{abs(bias):.1%}. This is not an error bar to quote, since your rig may have no lag. To "
        "find out, measure a standard of known D"
    )
    return (Notice("dead-time", message),)
