"""`detect`: every detector behind one interface."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.channel.numerics.pulse import Pulse
from mcident.detection.adaptive import Decoded, learn_and_decode
from mcident.detection.equalisers import by_feedback, by_mmse
from mcident.detection.pilots import TOLERANCE, Pilots, as_bits, fit_pilots, settings_of
from mcident.detection.reliability import doubts, unreliable
from mcident.detection.rows import MAX_PHASES, Cutter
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
    no error bars; `fit` is the way to measure them. `confidence` is the chance that each symbol is
    right, and `error_rate` the expected share of wrong ones after the pilots.
    """

    symbols: str
    start: float
    detector: str
    channel: Mapping[str, float]
    warnings: tuple[Notice, ...]
    error_rate: float = math.nan
    confidence: tuple[float, ...] = field(default=(), repr=False)

    def to_json(self) -> str:
        return to_json({"format": 1, **vars(self), "warnings": [vars(w) for w in self.warnings]})


class Decoder:
    """A known or estimated channel to the first receiver, and the noise `floor` + `shot` signal."""

    def __init__(self, experiment: Experiment, floor: float, shot: float) -> None:
        self.experiment = experiment
        self.floor = floor
        self.shot = shot
        self.interval = experiment["release.symbol_interval"]
        self.receiver = experiment.receivers[0]
        self.pulse: Pulse = Model(TOLERANCE / 10).pulse(experiment, 0, MAX_MEMORY * self.interval)

    @staticmethod
    def known(experiment: Experiment) -> "Decoder":
        receiver = experiment.receivers[0]
        noise = experiment.noise
        floor, at_one = (
            float(noise.law.variance(receiver.offset + s, s, receiver.gain, noise.sigma or 0.0))
            for s in (0.0, 1.0)
        )
        return Decoder(experiment, floor, at_one - floor)

    @staticmethod
    def from_pilots(pilots: Pilots) -> "Decoder":
        fitted, signal, misses, _ = pilots
        if fitted.noise.law.independent_counts:
            return Decoder.known(fitted)
        trend = np.column_stack([np.abs(signal), np.ones(len(signal))])
        shot = max(float(np.linalg.lstsq(trend, misses**2)[0][0]), 0.0)
        power = float(np.mean(misses**2))
        return Decoder(
            fitted, max(power - shot * float(np.mean(np.abs(signal))), 0.05 * power), shot
        )

    def _signal(self, times: Array, readings: Array) -> tuple[Array, Array]:
        """Times since the first release, and the readings above the baseline, turned upwards."""
        kept = np.isfinite(readings)
        receiver = self.receiver
        above = (readings - self.experiment.baseline(times)[:, 0]) * np.sign(receiver.gain)
        return times[kept] - self.experiment.release.time, above[kept]

    def taps(self, times: Array) -> tuple[Taps, Array]:
        """For a recording sampled at these times, and the ages of the first row's samples."""
        count = int(
            np.clip(round(self.interval * (len(times) - 1) / np.ptp(times)), 1, _MAX_PER_SYMBOL)
        )
        first, last = extent(self.pulse, self.interval, 1e-4)
        rising = extent(self.pulse, self.interval, 0.01)[0]
        step = self.interval / count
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

    def learn(self, times: Array, readings: Array, pilots: Array, count: int) -> Decoded:
        since, values = self._signal(times, readings)
        first, last = extent(self.pulse, self.interval, 1e-3)
        ages = np.linspace(first, min(last, first + 60 * self.interval), 3000)
        shape = self.pulse(ages)[:, 0]
        peak = shape.max() + 1e-300

        def pulse(symbols: Array) -> Array:
            return np.asarray(self.pulse(symbols * self.interval)[:, 0] / peak)

        # Rows begin where the pulse has clearly risen; what comes before belongs to the row before.
        onset = float(ages[np.argmax(shape > 0.15 * peak)]) / self.interval
        usual = float(np.trapezoid(shape, ages)) / self.interval / peak / 2 + 1e-3
        phases = int(np.clip(round(self.interval * len(since) / np.ptp(since)), 1, MAX_PHASES))
        cutter = Cutter(
            since / self.interval, values / (peak * abs(self.receiver.gain)), onset, usual, phases
        )
        return learn_and_decode(cutter, pulse, pilots, count)

    def decode(
        self, detector: str, times: Array, readings: Array, pilots: Array, count: int
    ) -> Array:
        if detector == "adaptive":
            return np.asarray(self.learn(times, readings, pilots, count).ones > 0.5)
        since, values = self._signal(times, readings)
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

    The start and the channel are fitted to the pilots. "adaptive" then learns the link from its own
    decisions, and gives each symbol's chance. The others take the fitted channel as fixed, and
    their symbols are judged by those chances.
    """
    choice("detector", detector, DETECTORS)
    settings = settings_of(experiment)
    trial = first_receiver(single(experiment, data, "detect"))
    times = trial.recording.time
    readings = trial.readings[:, 0]
    pilots = as_bits(settings.pilots)
    with single_threaded():
        decoder = Decoder.from_pilots(start := fit_pilots(trial))
        fitted = decoder.experiment
        warnings = list(trial.recording.warnings)
        arrival = fitted.release.time + extent(decoder.pulse, decoder.interval, 0.5)[0]
        held = math.floor((times[-1] - arrival) / decoder.interval) + 1
        decoded = decoder.learn(times, readings, pilots, settings.count)
        bits = decoded.ones > 0.5
        if detector != "adaptive" and start.found:
            bits = decoder.decode(detector, times, readings, pilots, settings.count)
    chances = np.where(bits, decoded.ones, 1 - decoded.ones)
    payload = slice(len(pilots), None)
    doubt = np.minimum(decoded.ones, 1 - decoded.ones)[len(pilots) : max(held, len(pilots) + 1)]
    reasons, least = doubts(decoded, pilots, float(doubt.mean()) if len(doubt) else 0.0)
    if not start.found:
        reasons = ["the pilots were not found in the recording"]
        least = 0.5
    if held < 0.95 * settings.count - 2 and start.found and abs(decoded.drift) < 0.02 and not least:
        raise InputError(
            f"{trial.label}: ends after about {held} of the {settings.count} symbols; "
            "lower detect.count"
        )
    chances[payload] = np.minimum(chances[payload], 1 - least)
    chances[max(held, len(pilots)) :] = 0.5
    if held < settings.count:
        message = f"the recording may end before the last {settings.count - held} symbol(s) arrive"
        warnings.append(Notice("cut-short", f"{message}; they are guesses"))
    warnings += [unreliable(reasons)] if reasons else []
    return Detection(
        "".join("1" if bit else "0" for bit in bits),
        fitted.release.time,
        detector,
        {name: fitted[name] for name in fitted.fit.free},
        tuple(warnings),
        float(np.mean(1 - chances[payload])) if settings.count > len(pilots) else 0.0,
        tuple(chances.tolist()),
    )
