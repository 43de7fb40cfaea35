"""A link whose channel is known or fitted, with every detector behind one interface."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from mcident._types import Array
from mcident.detection.acquisition import Arrival, acquired, modelled
from mcident.detection.evidence import GAP, Grid, means_between
from mcident.detection.fixed.equalisers import by_feedback, by_mmse
from mcident.detection.fixed.taps import Taps, extent
from mcident.detection.fixed.threshold import by_threshold
from mcident.detection.fixed.viterbi import by_viterbi
from mcident.detection.joint.learner import Learner
from mcident.detection.joint.response import MEMORY
from mcident.detection.joint.transmission import lead_of
from mcident.detection.on_off.learner import learn_and_decode
from mcident.detection.on_off.rows import MAX_PHASES, Cutter
from mcident.detection.pilots import Pilots
from mcident.detection.reliability import Decoded, are_sure, pooled, with_best_clock
from mcident.detection.senders import Sender
from mcident.errors import InputError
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
_MAX_PER_SYMBOL = 64  # samples that a fixed detector takes of each receiver
_BINS_IN_A_SLOT = (4, 2)  # for one sender, and for several, whose pulses cost that much more
_TRUST_IF_KNOWN = 0.03  # the factor on how far a pulse may depart from a channel that is known
_RISEN = 0.15  # of its peak; what comes before belongs to the row before
_LEAST_FLOOR = 0.05  # of the mean variance


def require_suitable(detector: str, senders: list[Sender]) -> None:
    if detector != "adaptive" and not (len(senders) == 1 and senders[0].is_on_off):
        raise InputError(
            f"the detector '{detector}' is for on-off keying from one sender; use 'adaptive'"
        )


def _noise_of_pilots(signal: Array, misses: Array) -> tuple[float, float]:
    """The variance without a signal, and its rise with the signal."""
    if not len(signal):
        return math.inf, 0.0
    trend = np.column_stack([np.abs(signal), np.ones(len(signal))])
    shot = max(float(np.linalg.lstsq(trend, misses**2)[0][0]), 0.0)
    power = float(np.mean(misses**2))
    return max(power - shot * float(np.mean(np.abs(signal))), _LEAST_FLOOR * power), shot


def _stated_noise(experiment: Experiment) -> Array:
    noise = experiment.noise
    rows = []
    for receiver in experiment.receivers:
        signal = np.array([0.0, 1.0])
        floor, at_one = noise.law.variance(
            receiver.offset + signal, signal, receiver.gain, noise.sigma or 0.0
        )
        rows.append((floor, at_one - floor))
    return np.array(rows)


@dataclass(frozen=True, eq=False)
class Decoder:
    """`noise` (receivers, 2) holds the variance without a signal, and its rise with the signal.

    The experiment's sensors are linear. `trust` scales how far pulses may depart from its model.
    """

    experiment: Experiment
    arrivals: list[Arrival]
    noise: Array
    trust: float

    @staticmethod
    def known(experiment: Experiment, senders: list[Sender]) -> "Decoder":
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
            noise = np.array(list(map(_noise_of_pilots, pilots.signals, pilots.misses)))
        arrivals = [modelled(fitted, sender, fitted.release.time) for sender in senders]
        times = trial.recording.time
        if len(senders) > 1:
            step = max(min(s.interval for s in senders) / 2, float(np.median(np.diff(times))))
            grid = Grid.of(trial, step, times[0], times[-1])
            arrivals = acquired(grid, pilots.clearest, arrivals)
        recorded = [
            replace(a, sender=a.sender.cut_to(times[-1] - a.start - a.onset)) for a in arrivals
        ]
        return Decoder(fitted, recorded, noise, 1.0)

    def _above_baseline(self, trial: Trial) -> Array:
        """Shape (receivers, samples), with the pulses turned upwards."""
        above = trial.readings - self.experiment.baseline(trial.recording.time)
        return np.asarray(above * np.sign(self.arrivals[0].gains)).T

    def _grid(self, trial: Trial) -> Grid:
        times = trial.recording.time
        slot = min(arrival.sender.interval for arrival in self.arrivals)
        most = _BINS_IN_A_SLOT[min(len(self.arrivals), 2) - 1]
        bins = int(np.clip(round(slot * (len(times) - 1) / np.ptp(times)), 1, most))
        onsets = [(a.start + a.onset, a.sender) for a in self.arrivals]
        begin = min(a.start + a.onset - (lead_of(a) + 8) * a.sender.interval for a in self.arrivals)
        end = max(
            onset + (1.02 * sender.slots + MEMORY) * sender.interval for onset, sender in onsets
        )
        return Grid.of(trial, slot / bins, begin, end)

    def _suits_trellis(self, trial: Trial) -> bool:
        """For on-off keying from one sender to one receiver, if no pulse can hide in a gap.

        The trellis also learns how a real link bends, but it bridges gaps by straight lines.
        """
        arrival, *other_senders = self.arrivals
        pulse, *other_receivers = arrival.pulses
        if other_senders or other_receivers or not arrival.sender.is_on_off:
            return False
        times = trial.recording.time
        read = times[np.isfinite(trial.readings[:, 0])]
        width = np.ptp(extent(pulse, arrival.sender.interval, 0.5))
        longest = np.diff(read, prepend=times[0], append=times[-1]).max()
        return bool(longest <= max(width, GAP * np.median(np.diff(times))))

    def _by_trellis(self, trial: Trial) -> Decoded:
        (arrival,) = self.arrivals
        (pulse,) = arrival.pulses
        interval = arrival.sender.interval
        values = self._above_baseline(trial)[0]
        since = (trial.recording.time - arrival.start)[np.isfinite(values)] / interval
        first, last = extent(pulse, interval, 1e-3)
        ages = np.linspace(first, min(last, first + 60 * interval), 3000)
        shape = pulse(ages)[:, 0]
        peak = shape.max() + 1e-300
        onset = float(ages[np.argmax(shape > _RISEN * peak)]) / interval
        usual = float(np.trapezoid(shape, ages)) / interval / peak / 2 + 1e-3
        phases = int(np.clip(round(len(since) / np.ptp(since)), 1, MAX_PHASES))
        scaled = values[np.isfinite(values)] / (peak * abs(arrival.gains[0]))
        return learn_and_decode(
            Cutter(since, scaled, onset, usual, phases),
            lambda symbols: pulse(symbols * interval)[:, 0] / peak,
            arrival.sender.pilots,
            arrival.sender.slots,
        )

    def beliefs(self, trial: Trial) -> list[Decoded]:
        """Return the chances of each sender's symbols, from a link that is learnt.

        Where both adaptive decoders apply, neither is the better on every link. The trellis follows
        a link that bends, and the joint decoder keeps the whole of a long pulse. So both are run,
        unless the first is already sure, and the data decide between them.
        """
        grid = self._grid(trial)
        read = np.isfinite(grid.values)
        if not read.any():
            raise InputError(
                f"{trial.label}: has no reading where the symbols arrive; check the times"
            )
        if not self._suits_trellis(trial):
            return self._jointly(grid)
        by_trellis = self._by_trellis(trial)
        if are_sure([by_trellis]):
            return [by_trellis]
        (jointly,) = self._jointly(grid)
        return [pooled(by_trellis, jointly)]

    def _jointly(self, grid: Grid) -> list[Decoded]:
        return with_best_clock(lambda clock: Learner(grid, self.arrivals, self.trust, clock).run())

    def taps(self, times: Array, white: Array) -> tuple[Taps, Array]:
        """For samples at these times, and the ages of the first row's samples at each receiver.

        `white` is each receiver's variance, where the experiment and the pilots tell none.
        """
        (arrival,) = self.arrivals
        interval = arrival.sender.interval
        count = int(np.clip(round(interval * (len(times) - 1) / np.ptp(times)), 1, _MAX_PER_SYMBOL))
        step = interval / count
        # On the recording's own grid, so that even samples need no interpolation.
        origin = times[0] - arrival.start
        rising = np.array([extent(pulse, interval, 0.01)[0] for pulse in arrival.pulses])
        ages = origin + step * (np.ceil((rising[:, None] - origin) / step) + np.arange(count))
        longest = max(np.ptp(extent(pulse, interval, 1e-4)) for pulse in arrival.pulses)
        later = interval * np.arange(max(math.ceil(longest / interval), 1))[:, None]
        rows = zip(np.abs(arrival.gains), arrival.pulses, ages, strict=True)
        table = np.hstack([gain * pulse(own + later)[:, :, 0] for gain, pulse, own in rows])
        floor = np.where(self.noise.any(axis=1), self.noise[:, 0], white)
        counts = self.experiment.noise.law.independent_counts
        return Taps(table, floor.repeat(count), self.noise[:, 1].repeat(count), counts), ages

    def fixed(self, detector: str, trial: Trial) -> Array:
        """The message by one of the detectors that take the channel as it is."""
        (arrival,) = self.arrivals
        sender = arrival.sender
        times = trial.recording.time
        signals = self._above_baseline(trial)
        white = np.array([white_noise(values[np.isfinite(values)]) ** 2 for values in signals])
        taps, ages = self.taps(times, white)
        step = sender.interval / ages.shape[1]
        steps = step * (np.arange((sender.slots + taps.delay) * ages.shape[1] + 1) - 0.5)
        each = [
            means_between(times, y, arrival.start + own[0] + steps)
            for y, own in zip(signals, ages, strict=True)
        ]
        rows = np.hstack([means.reshape(-1, ages.shape[1]) for means in each])
        bits = _FIXED[detector](taps, rows, sender.pilots, sender.slots)
        return np.asarray(bits[len(sender.pilots) :], int)
