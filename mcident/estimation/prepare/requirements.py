"""These checks refuse a fit before any search, if the experiment or the readings rule it out."""

import numpy as np
from scipy import ndimage

from mcident.errors import ComputationError, InputError
from mcident.estimation.prepare.features import end_length, outline
from mcident.estimation.prepare.observations import Observations, Trace
from mcident.experiment.absorber_checks import require_apart
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role

# A front keeps this share of its height to the end.
_PLATEAU = 0.9
# A front stays up for this many rise times. Even a 1 / t tail has fallen far more by then.
_LASTS = 4
# A front rises by at least this many deviations of the noise.
_CLEAR = 10


def _require_values(experiment: Experiment) -> None:
    """Raise an `InputError` if a parameter is neither stated nor free, or nothing is released."""
    for name in experiment.parameter_names():
        if experiment.get(name) is None and name not in experiment.fit.free:
            raise InputError(f"{name} is missing; give its value or add it to fit.free")
    if not experiment.pulse_count:
        symbols = experiment.first_release.parameter("symbols")
        raise InputError(f"{symbols} holds no 1, so nothing is released; correct it")


def _passes_quickly(experiment: Experiment) -> bool:
    """Return whether the experiment states one short pulse, and nothing that could prolong it."""
    release = experiment.first_release
    lasting = release.rate or release.duration or release.inlet or experiment.pulse_count > 1
    slow_sensor = any(r.lag or r.binding or r.saturation is not None for r in experiment.receivers)
    mixing = experiment.parts or experiment.tubes
    held = mixing or experiment.artefacts or not experiment.channel.steady
    return not (lasting or slow_sensor or held or experiment.frees(Role.SHAPE))


def _is_front(data: Observations, trace: Trace) -> bool:
    """Return whether the readings rise once, and then stay up much longer than the rise took."""
    time = data.time_of(trace)
    values = data.values[trace.span]
    few = end_length(values)
    change = np.median(values[-few:]) - np.median(values[:few])
    if abs(change) < _CLEAR * trace.features.noise:
        return False
    risen = (ndimage.median_filter(values, 2 * (few // 4) + 1) - np.median(values[:few])) / change
    if np.ptp(risen) > 1 / _PLATEAU + 3 * trace.features.noise / abs(change):
        return False
    front = outline(time, risen, step=True)
    stays_up = risen[time > front.onset + front.width].min(initial=1.0) > 0.5
    # A pulse that was caught at its top falls like a front, but has no baseline before it.
    lead = 1 if time[0] <= data.experiments[trace.trial].first_release.time else _LASTS
    rested = front.onset - time[0] > lead * front.width
    return bool(stays_up and rested and time[-1] - front.onset > _LASTS * front.width)


def require_fittable(data: Observations) -> None:
    """Raise an error if a value is missing, or the readings are constant or an unstated step."""
    for experiment, leader in zip(data.experiments, data.leaders, strict=True):
        _require_values(experiment)
        require_apart(experiment)
        if not np.ptp(data.values[leader.span]):
            raise ComputationError(
                "no fit was found, as the readings never change; check the column"
            )
        if _passes_quickly(experiment) and _is_front(data, leader):
            rate = experiment.first_release.parameter("rate")
            raise ComputationError(
                "the readings rise and stay up, as after a step, but the experiment states one "
                f"pulse; give {rate} in place of the amount, or the release's duration"
            )
