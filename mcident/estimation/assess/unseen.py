"""The longest lag that could hide in the data, and how it would bias D.

A short lag delays and widens a pulse, and a fit takes both up in the flow and in D. Only the
slight skew that is left can reveal it. The error bars do not allow for such a lag.
"""

import numpy as np

from mcident._types import Array
from mcident.errors import Notice
from mcident.estimation.prepare.variables import having
from mcident.estimation.refine.optimum import Optimum
from mcident.experiment.display import shown_value
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, split_name

# The lags that are tried, as shares of the pulse's width at half height. The longest would account
# for half of the pulse's variance.
_LAGS = np.array([0.02, 0.04, 0.06, 0.08, 0.11, 0.14, 0.18, 0.23, 0.3])
_VISIBLE = 9.0  # a lag shows if it raises chi-square by this much: three standard deviations
_WORTH_SAYING = 0.005  # a smaller relative bias of D is not reported


def _could_hide_a_lag(experiment: Experiment) -> bool:
    """Whether a free speed or time would absorb a lag's delay, and no lag or mixer is fitted."""
    fitted = any(split_name(name)[1] in ("lag", "volume") for name in experiment.fit.free)
    moves = experiment.frees(Role.SPEED, Role.VISCOSITY, Role.TIMING)
    return (
        moves and not fitted and experiment.channel.steady and not experiment.noise.law.correlated
    )


def _change_by_lag(optimum: Optimum, signal: Array, lag: float) -> Array:
    """Return how a further lag would change the predicted readings.

    The lag's mean delay enters only to first order, since the linearised fit removes it to that
    order, and the higher orders would pass for a visible misfit.
    """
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
    """Return a note on the longest lag that fits as well as none, by linear least squares."""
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
    for lag in width * _LAGS:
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
