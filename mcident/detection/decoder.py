"""A link whose channel is known or fitted, with every detector behind one interface."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from mcident._types import Array
from mcident.detection import on_off
from mcident.detection.acquisition import Arrival, acquired, modelled
from mcident.detection.bins import Bins, means_between
from mcident.detection.clock import FASTEST_CLOCK, Clock
from mcident.detection.fixed.equalisers import by_feedback, by_mmse
from mcident.detection.fixed.taps import Taps, extent
from mcident.detection.fixed.threshold import by_threshold
from mcident.detection.fixed.viterbi import by_viterbi
from mcident.detection.joint.learner import Learner
from mcident.detection.joint.response import MEMORY
from mcident.detection.joint.schedule import Schedule
from mcident.detection.joint.transmission import lead_of
from mcident.detection.pilots import BINS_IF_VARYING, Pilots
from mcident.detection.reliability import Decoded, are_sure, clocks_differ, pooled, with_best_clock
from mcident.detection.senders import Sender
from mcident.detection.varying import decode_varying
from mcident.errors import ComputationError, InputError
from mcident.estimation.problem import white_noise
from mcident.experiment.experiment import Experiment
from mcident.io.inputs import Trial

Detector = Literal["adaptive", "viterbi", "dfe", "mmse", "threshold"]
DETECTORS: tuple[Detector, ...] = get_args(Detector)

_FIXED: dict[str, Callable[[Taps, Array, Array, int], Array]] = {
    "viterbi": by_viterbi,
    "dfe": by_feedback,
    "mmse": by_mmse,
    "threshold": by_threshold,
}
_MOST_SAMPLES = 64  # samples that a fixed detector takes of each receiver in one slot
_FIRST_TAP = 0.01  # share of its peak at which a pulse begins for a fixed detector
_LAST_TAP = 1e-4  # share of its peak at which it ends
_BINS_FOR_ONE = 4  # bins in a slot for one sender
_BINS_FOR_SEVERAL = 2  # bins in a slot for several senders, whose pulses cost more to learn
_QUIET_SLOTS = 8  # slots before the first pulse, which show the baseline
_TRUST_IF_KNOWN = 0.03  # factor on how far a pulse may depart from a channel that is known
_LEAST_FLOOR = 0.05  # least variance without a signal, as a share of the mean variance


def require_suitable(detector: str, senders: list[Sender]) -> None:
    """Raise InputError if this detector cannot decode these senders."""
    if detector != "adaptive" and not (len(senders) == 1 and senders[0].is_on_off):
        raise InputError(
            f"the detector '{detector}' is for on-off keying from one sender; use 'adaptive'"
        )


def _noise_of_pilots(signal: Array, residuals: Array) -> tuple[float, float]:
    """Fit the variance floor + shot × |signal| to the residuals, and return (floor, shot)."""
    if not len(signal):
        return math.inf, 0.0
    level = np.abs(signal)
    design = np.column_stack([level, np.ones(len(level))])
    shot = max(float(np.linalg.lstsq(design, residuals**2)[0][0]), 0.0)
    variance = float(np.mean(residuals**2))
    return max(variance - shot * float(level.mean()), _LEAST_FLOOR * variance), shot


def _stated_noise(experiment: Experiment) -> Array:
    """Return (floor, shot) for each receiver, as the experiment's noise model gives them."""
    noise = experiment.noise
    signal = np.array([0.0, 1.0])
    rows = []
    for receiver in experiment.receivers:
        readings = receiver.offset + signal
        floor, at_one = noise.law.variance(readings, signal, receiver.gain, noise.sigma or 0.0)
        rows.append((floor, at_one - floor))
    return np.array(rows)


def _samples_per_slot(times: Array, slot: float, most: int) -> int:
    """Return the mean number of samples in a slot, as a whole number from 1 to `most`."""
    return int(np.clip(round(slot * (len(times) - 1) / np.ptp(times)), 1, most))


@dataclass(frozen=True, eq=False)
class Decoder:
    """The senders' `arrivals` at the receivers of an `experiment` whose sensors are linear.

    `noise` holds (floor, shot) for each receiver, whose variance is floor + shot × signal. `trust`
    scales by how much the pulses may depart from the experiment's model.
    """

    experiment: Experiment
    arrivals: list[Arrival]
    noise: Array
    trust: float

    @staticmethod
    def known(experiment: Experiment, senders: list[Sender]) -> "Decoder":
        """Return the decoder that takes the experiment's values and times as true."""
        arrivals = [modelled(experiment, sender, sender.release.time) for sender in senders]
        return Decoder(experiment, arrivals, _stated_noise(experiment), _TRUST_IF_KNOWN)

    @staticmethod
    def from_pilots(pilots: Pilots, senders: list[Sender], trial: Trial) -> "Decoder":
        """Return the decoder for a channel that the first sender's pilots have given.

        The other senders are sought with that channel. Each message is cut to what the recording
        can hold, so the cost of decoding does not depend on the stated length.
        """
        fitted = pilots.experiment
        noise = _stated_noise(fitted)
        if not fitted.noise.law.independent_counts:
            noise = np.array(list(map(_noise_of_pilots, pilots.signals, pilots.residuals)))
        arrivals = [modelled(fitted, sender, fitted.release.time) for sender in senders]
        times = trial.recording.time
        if len(senders) > 1:
            slot = min(sender.interval for sender in senders)
            step = max(slot / _BINS_FOR_SEVERAL, float(np.median(np.diff(times))))
            bins = Bins.of(trial, step, times[0], times[-1])
            arrivals = acquired(bins, pilots.clearest, arrivals)
        cut = [replace(a, sender=a.sender.cut_to(times[-1] - a.first_onset)) for a in arrivals]
        return Decoder(fitted, cut, noise, 1.0)

    def _above_baseline(self, trial: Trial) -> Array:
        """Return the readings less their baseline, with upward pulses: (receivers, samples)."""
        above = trial.readings - self.experiment.baseline(trial.recording.time)
        return np.asarray(above * np.sign(self.arrivals[0].gains)).T

    def bins(self, trial: Trial) -> Bins:
        """Return the readings in the joint decoder's bins, from the first pulse to the last."""
        slot = min(arrival.sender.interval for arrival in self.arrivals)
        most = _BINS_FOR_ONE if len(self.arrivals) == 1 else _BINS_FOR_SEVERAL
        begins = []
        ends = []
        for arrival in self.arrivals:
            before = lead_of(arrival) + _QUIET_SLOTS
            after = (1 + FASTEST_CLOCK) * arrival.sender.slots + MEMORY
            begins.append(arrival.first_onset - before * arrival.sender.interval)
            ends.append(arrival.first_onset + after * arrival.sender.interval)
        step = slot / _samples_per_slot(trial.recording.time, slot, most)
        return Bins.of(trial, step, min(begins), max(ends))

    def _in_known_flow(self, trial: Trial) -> tuple[list[Decoded], bool]:
        """Return what `decode_varying` makes of the readings, in bins of whole samples."""
        coarse = self.bins(trial)
        slot = min(arrival.sender.interval for arrival in self.arrivals)
        spacing = float(np.median(np.diff(trial.recording.time)))
        count = math.ceil(slot / BINS_IF_VARYING / spacing)
        bins = Bins.of(trial, count * spacing, coarse.times[0], coarse.times[-1])
        bins = bins.above(self.experiment.baseline(bins.times))
        return decode_varying(self.experiment, self.arrivals, bins, self.noise / count)

    def adaptive(self, trial: Trial) -> list[Decoded]:
        """Return the probabilities of each sender's symbols.

        In a flow that pulsates, the model's pulse for each slot is tried first. Unless the readings
        confirm it, it is pooled with one pulse for all slots that is learnt from them.
        """
        if not self.experiment.channel.pulsates:
            return self._learnt(trial)
        try:
            by_model, confirmed = self._in_known_flow(trial)
        except ComputationError:  # the flow is beyond the solver
            return self._learnt(trial)
        return by_model if confirmed else list(map(pooled, self._learnt(trial), by_model))

    def _learnt(self, trial: Trial) -> list[Decoded]:
        """Return the probabilities of each sender's symbols, from a link that is learnt.

        Where both adaptive decoders apply, neither is the better on every link. The trellis follows
        a link that bends, and the joint decoder keeps the whole of a long pulse. So both are run,
        unless the first is already sure, and the data decide between them.
        """
        bins = self.bins(trial)
        if not np.isfinite(bins.values).any():
            raise InputError(
                f"{trial.label}: has no reading where the symbols arrive; check the times"
            )

        def jointly(clock: Clock) -> list[Decoded]:
            return Schedule(Learner(bins, self.arrivals, self.trust, clock), bins).run()

        times = trial.recording.time
        signal = self._above_baseline(trial)[0]
        if not on_off.suits(self.arrivals, times, signal):
            return with_best_clock(jointly)
        by_trellis = on_off.decode(self.arrivals[0], times, signal)
        if are_sure([by_trellis]):
            return [by_trellis]
        (by_joint,) = with_best_clock(jointly)
        if clocks_differ(by_trellis, by_joint):
            # One clock has slipped. The trellis's cross-validated errors tell which.
            retimed = on_off.decode_on_clock(self.arrivals[0], times, signal, by_joint)
            by_trellis = min(by_trellis, retimed, key=lambda one: one.expected_errors)
        return [pooled(by_trellis, by_joint)]

    def taps(self, times: Array, white: Array) -> tuple[Taps, Array]:
        """Return the taps for samples at these times, and the ages of the first row's samples.

        The ages are in seconds, with the shape (receivers, samples in a slot). `white` is each
        receiver's variance, which is used where the experiment and the pilots tell none.
        """
        (arrival,) = self.arrivals
        interval = arrival.sender.interval
        count = _samples_per_slot(times, interval, _MOST_SAMPLES)
        step = interval / count
        # The ages lie on the recording's own grid, so that even samples need no interpolation.
        origin = times[0] - arrival.start
        rising = np.array([extent(pulse, interval, _FIRST_TAP)[0] for pulse in arrival.pulses])
        ages = origin + step * (np.ceil((rising[:, None] - origin) / step) + np.arange(count))
        longest = max(np.ptp(extent(pulse, interval, _LAST_TAP)) for pulse in arrival.pulses)
        later = interval * np.arange(max(math.ceil(longest / interval), 1))[:, None]
        rows = zip(np.abs(arrival.gains), arrival.pulses, ages, strict=True)
        table = np.hstack([gain * pulse(own + later)[:, :, 0] for gain, pulse, own in rows])
        floor = np.where(self.noise.any(axis=1), self.noise[:, 0], white)
        counts = self.experiment.noise.law.independent_counts
        return Taps(table, floor.repeat(count), self.noise[:, 1].repeat(count), counts), ages

    def fixed(self, detector: str, trial: Trial) -> Array:
        """Return the message as read by one of the detectors that take the channel as it is."""
        (arrival,) = self.arrivals
        sender = arrival.sender
        times = trial.recording.time
        signals = self._above_baseline(trial)
        white = np.array([white_noise(values[np.isfinite(values)]) ** 2 for values in signals])
        taps, ages = self.taps(times, white)
        count = ages.shape[1]
        edges = sender.interval / count * (np.arange((sender.slots + taps.delay) * count + 1) - 0.5)
        each = [
            means_between(times, signal, arrival.start + own[0] + edges)
            for signal, own in zip(signals, ages, strict=True)
        ]
        rows = np.hstack([means.reshape(-1, count) for means in each])
        bits = _FIXED[detector](taps, rows, sender.pilots, sender.slots)
        return np.asarray(bits[len(sender.pilots) :], int)
