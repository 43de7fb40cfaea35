"""Sensors that bend or bind, turned into linear ones.

The decoders need readings that are a sum of pulses. So the response of such a sensor is inverted,
which gives the signal that it saw. Whatever the inversion needs and the user has left free is
first fitted to the pilots.
"""

from dataclasses import replace

import numpy as np

from mcident._types import Array
from mcident.detection.pilots import channel_unknowns, fit_pilots
from mcident.detection.senders import Sender
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.receiver import Receiver
from mcident.io.inputs import Trial

_MOST_BOUND = 0.98  # share of the receptors beyond which their count says nothing of the signal
# The keys of a receiver on which the inverse of its response depends.
_SENSOR_KEYS = (
    "gain", "offset", "drift", "full_scale", "binding.on", "binding.off", "binding.receptors",
)  # fmt: skip


def _is_nonlinear(receiver: Receiver) -> bool:
    return bool(receiver.binding or receiver.full_scale)


def free_sensor_values(experiment: Experiment) -> list[str]:
    """Return the names in `fit.free` that belong to a sensor which bends or binds."""
    free = experiment.fit.free
    return [
        name
        for receiver in experiment.receivers
        if _is_nonlinear(receiver) or receiver.parameter("full_scale") in free
        for name in map(receiver.parameter, _SENSOR_KEYS)
        if name in free
    ]


def _calibration_unknowns(experiment: Experiment) -> list[str]:
    """Return the channel's unknowns, and one that scales the signal on its way to each sensor.

    A decoder never relies on the stated amount. Receptors come before the gain, so for them it is
    the amount that must be free, unless their rate of binding already is.
    """
    names = channel_unknowns(experiment)
    for receiver in experiment.receivers:
        if not receiver.binding:
            names.append(receiver.parameter("gain"))
        elif receiver.parameter("binding.on") not in names:
            names.append(experiment.release.parameter("amount"))
        if not (_is_nonlinear(receiver) or experiment.noise.law.counts):
            names.append(receiver.parameter("offset"))
    return names


def calibrated(trial: Trial, senders: list[Sender]) -> Trial:
    """Return the trial with the free values of its nonlinear sensors fitted to the pilots."""
    names = free_sensor_values(trial.experiment)
    if not names:
        return trial
    fitted = fit_pilots(trial, senders, _calibration_unknowns).experiment
    values = {name: fitted[name] for name in names}
    return replace(trial, experiment=trial.experiment.with_values(values))


def signal_seen(receiver: Receiver, times: Array, readings: Array) -> Array:
    """Return the signal that a sensor has seen, times its gain.

    The bound share b of the receptors follows db/dt = on × signal × (1 - b) - off × b, so
    signal = (-d ln(1 - b)/dt + off × b / (1 - b)) / on.
    """
    signal = receiver.signal_behind(readings - receiver.offset - receiver.drift * times)
    if binding := receiver.binding:
        if not (binding.on and binding.off and binding.receptors):
            raise InputError(
                f"{receiver.name}.binding: decoding needs on, off and receptors; state each of "
                "them, or add it to fit.free"
            )
        bound = np.minimum(signal / binding.receptors, _MOST_BOUND)
        filling = np.gradient(-np.log1p(-bound), times)
        signal = (filling + binding.off * bound / (1 - bound)) / binding.on
    return np.asarray(receiver.gain * signal)


def as_linear(experiment: Experiment) -> Experiment:
    """Return the experiment with the sensors that would give the readings of `linearised`."""
    inverted = {"binding": None, "full_scale": None, "offset": 0.0, "drift": 0.0}
    receivers = tuple(
        r.model_copy(update={"saturation": None, **(inverted if _is_nonlinear(r) else {})})
        for r in experiment.receivers
    )
    linear = experiment.with_tables(receivers=receivers)
    if not any(map(_is_nonlinear, experiment.receivers)):
        return linear
    used = free_sensor_values(experiment)
    still_free = tuple(name for name in experiment.fit.free if name not in used)
    # The stated noise is that of the readings, and the inversion changes it.
    return linear.with_free(still_free).with_tables(noise=type(experiment.noise)())


def linearised(trial: Trial) -> Trial:
    """Return the trial as linear sensors would have recorded it."""
    recording = trial.recording
    signals = {
        r.name: signal_seen(r, recording.time, recording[r.name])
        for r in trial.experiment.receivers
        if _is_nonlinear(r)
    }
    inverted = replace(recording, signals={**recording.signals, **signals})
    return replace(trial, experiment=as_linear(trial.experiment), recording=inverted)
