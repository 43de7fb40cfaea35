"""`detect`: every detector behind one interface."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.channel.numerics.pulse import Pulse
from mcident.detection.adaptive import Learner, by_learning
from mcident.detection.equalisers import by_feedback, by_mmse
from mcident.detection.follower import Template
from mcident.detection.pilots import TOLERANCE, as_bits, fit_pilots, settings_of
from mcident.detection.taps import MAX_MEMORY, Taps, extent
from mcident.detection.threshold import by_threshold
from mcident.detection.trellis import by_viterbi
from mcident.errors import InputError, Notice
from mcident.experiment.experiment import Experiment
from mcident.experiment.table import choice
from mcident.io.files import to_json
from mcident.io.inputs import Trial, single
from mcident.threads import single_threaded

Detector = Literal["adaptive", "viterbi", "dfe", "mmse", "threshold"]
DETECTORS: tuple[Detector, ...] = get_args(Detector)

_FIXED: dict[str, Callable[[Taps, Array, Array, int], Array]] = {
    "viterbi": by_viterbi,
    "dfe": by_feedback,
    "mmse": by_mmse,
    "threshold": by_threshold,
}
_MAX_PER_SYMBOL = 64


@dataclass(frozen=True)
class Detection:
    """The symbols, pilots included, and the release time of the first.

    `channel` holds the values that describe the pilots' pulses. They serve for decoding and have
    no error bars; `fit` is the way to measure them.
    """

    symbols: str
    start: float
    detector: str
    channel: Mapping[str, float]
    warnings: tuple[Notice, ...]

    def to_json(self) -> str:
        return to_json({"format": 1, **vars(self), "warnings": [vars(w) for w in self.warnings]})


class Decoder:
    """A known or estimated channel to the first receiver, and the noise `floor` + `shot` signal."""

    def __init__(self, experiment: Experiment, floor: float, shot: float) -> None:
        self.experiment, self.floor, self.shot = experiment, floor, shot
        self.interval = experiment["release.symbol_interval"]
        self.receiver = experiment.receivers[0]
        self.pulse: Pulse = Model(TOLERANCE / 10).pulse(experiment, 0, MAX_MEMORY * self.interval)

    @staticmethod
    def known(experiment: Experiment) -> "Decoder":
        receiver, noise = experiment.receivers[0], experiment.noise
        floor, at_one = (
            float(noise.law.variance(receiver.offset + s, s, receiver.gain, noise.sigma or 0.0))
            for s in (0.0, 1.0)
        )
        return Decoder(experiment, floor, at_one - floor)

    @staticmethod
    def from_pilots(trial: Trial) -> "Decoder":
        fitted, signal, misses = fit_pilots(trial)
        if fitted.noise.law.independent_counts:
            return Decoder.known(fitted)
        shot = max(float(np.polyfit(np.abs(signal), misses**2, 1)[0]), 0.0)
        power = float(np.mean(misses**2))
        return Decoder(
            fitted, max(power - shot * float(np.mean(np.abs(signal))), 0.05 * power), shot
        )

    def _signal(self, times: Array, readings: Array) -> tuple[Array, Array]:
        """Times since the first release, and the readings above the baseline, turned upwards."""
        kept, receiver = np.isfinite(readings), self.receiver
        above = (readings - self.experiment.baseline(times)[:, 0]) * np.sign(receiver.gain)
        return times[kept] - self.experiment.release.time, above[kept]

    def taps(self, times: Array) -> tuple[Taps, Array]:
        """For a recording sampled at these times, and the ages of the first row's samples."""
        count = int(
            np.clip(round(self.interval * (len(times) - 1) / np.ptp(times)), 1, _MAX_PER_SYMBOL)
        )
        first, last = extent(self.pulse, self.interval, 1e-4)
        rising, step = extent(self.pulse, self.interval, 0.01)[0], self.interval / count
        # On the recording's own grid, so that even samples need no interpolation.
        origin = times[0] - self.experiment.release.time
        ages = origin + step * (math.ceil((rising - origin) / step) + np.arange(count))
        table = (
            ages
            + self.interval * np.arange(max(math.ceil((last - first) / self.interval), 1))[:, None]
        )
        pulse = abs(self.receiver.gain) * self.pulse(table)[:, :, 0]
        return Taps(
            pulse, self.floor, self.shot, self.experiment.noise.law.independent_counts
        ), ages

    def _learner(self, times: Array, values: Array) -> Learner:
        first, last = (
            extent(self.pulse, self.interval, share)[i] for i, share in enumerate((0.005, 0.002))
        )
        ages = np.arange(first, max(last, first + self.interval), self.interval / 48)
        shape = self.pulse(ages)[:, 0]
        peak = shape.max() * abs(self.receiver.gain)
        shape = np.concatenate([[0.0, 0.0], shape[2:-2] / shape.max(), [0.0, 0.0]])
        live = int(np.clip(np.flatnonzero(shape > 0.15)[-1] / 48 + 2, 3, 10))
        template = Template(first / self.interval, 1 / 48, shape[None], live)
        walk = self.experiment.track.drift.get("v0", 0.0) / (self.experiment["v0"] or 1.0)
        return Learner(times / self.interval, values / peak, template, walk * self.interval**0.5)

    def decode(
        self, detector: str, times: Array, readings: Array, pilots: Array, count: int
    ) -> Array:
        since, values = self._signal(times, readings)
        if detector == "adaptive":
            return by_learning(self._learner(since, values), pilots, count)
        taps, ages = self.taps(times)
        grid = ages + self.interval * np.arange(count + taps.delay)[:, None]
        rows = np.interp(grid, since, values, right=np.nan)
        bits = _FIXED[detector](taps, rows, pilots, count)
        return np.concatenate([pilots.astype(bool), bits[len(pilots) :]])


def first_receiver(trial: Trial) -> Trial:
    name = trial.experiment.receivers[0].name
    own = tuple(a for a in trial.experiment.artefacts if a.receiver in (None, name))
    experiment = trial.experiment.with_tables(
        receivers=trial.experiment.receivers[:1], artefacts=own
    )
    return Trial(trial.name, experiment, trial.recording.chosen({name: name}))


def detect(experiment: Experiment, data: Any, *, detector: Detector = "adaptive") -> Detection:
    """Decode the first receiver's signal, knowing only `experiment.detect` of the symbols.

    The start and the channel are fitted to the pilots. "adaptive" is a Viterbi detector whose paths
    each follow the channel's drift with a Kalman filter; the others take the channel as fixed.
    """
    choice("detector", detector, DETECTORS)
    settings, trial = settings_of(experiment), first_receiver(single(experiment, data, "detect"))
    times, pilots = trial.recording.time, as_bits(settings.pilots)
    with single_threaded():
        decoder = Decoder.from_pilots(trial)
        fitted = decoder.experiment
        arrival = fitted.release.time + extent(decoder.pulse, decoder.interval, 0.5)[0]
        held = math.floor((times[-1] - arrival) / decoder.interval) + 1
        if held < 0.95 * settings.count - 2:
            raise InputError(
                f"{trial.label}: ends after about {held} of the {settings.count} symbols; "
                "lower detect.count"
            )
        bits = decoder.decode(detector, times, trial.readings[:, 0], pilots, settings.count)
    warnings = list(trial.recording.warnings)
    if held < settings.count:
        message = (
            f"the recording may end before the last {settings.count - held} symbol(s) arrive; "
            "they are guesses"
        )
        warnings.append(Notice("cut-short", message))
    symbols = "".join("1" if bit else "0" for bit in bits)
    return Detection(
        symbols,
        fitted.release.time,
        detector,
        {n: fitted[n] for n in fitted.fit.free},
        tuple(warnings),
    )
