"""The wait for a transmission, which may begin at any time of a stream."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mcident.detection.acquisition import HINT_SLOTS
from mcident.detection.decoder import Decoder
from mcident.detection.joint.transmission import MAX_SLIP
from mcident.detection.live.follower import Follower
from mcident.detection.pilots import can_be_fitted, first_rise, fit_pilots
from mcident.detection.senders import Sender
from mcident.detection.sensors import as_linear, calibrated, linearised
from mcident.errors import ComputationError
from mcident.io.inputs import Trial

# Slots of quiet that must go before a rise. Some stretch of a long message always resembles the
# pilots, but a message is hardly ever silent for this long.
_QUIET_SLOTS = 24
_MOST_UNREST = 0.08  # share of the rise's height by which that quiet may vary
_CLEAR = 8.0  # a rise of this many deviations of the noise is no chance


def _pilots_duration(senders: list[Sender]) -> float:
    """Return the seconds from the first rise until every sender's pilots should have arrived."""
    if len(senders) == 1:
        return senders[0].visible_pilots * senders[0].interval
    ends = np.array([s.release.time + len(s.pilots) * s.interval for s in senders])
    rises = ends - [s.visible_pilots * s.interval for s in senders]
    # The senders' distances differ, and their stated times are only hints.
    margin = max((HINT_SLOTS + MAX_SLIP * s.word_slots) * s.interval for s in senders)
    return float(ends.max() - rises.min() + margin)


class Watch:
    """Tries the pilots once on each rise of the signal, as soon as they could all have arrived.

    It needs the last `memory` seconds of the stream. `unmatched` is the time of the last clear rise
    that was not the pilots, or None.
    """

    def __init__(self, senders: list[Sender]) -> None:
        self._senders = senders
        self._first = min(senders, key=lambda sender: sender.release.time)
        self._duration = _pilots_duration(senders)
        self._quiet = _QUIET_SLOTS * self._first.interval
        self._tried = -math.inf
        self.memory = self._duration + 2 * self._quiet
        self.unmatched: float | None = None

    def _follower(self, trial: Trial) -> Follower | None:
        """Return a follower that has taken in the pilots, or None if these samples hold none."""
        senders = [sender.cut_to(self.memory) for sender in self._senders]
        trial = calibrated(trial, senders)
        linear = linearised(trial)
        pilots = fit_pilots(linear, senders)
        # With several senders, the others may have hidden the pilots from their fit.
        if not pilots.found and len(senders) == 1:
            return None
        decoder = Decoder.from_pilots(pilots, senders, linear)
        follower = Follower(self._senders, decoder, trial)
        return follower if follower.has_pilots else None

    def look(self, trial: Trial, from_start: bool, last: bool = False) -> Follower | None:
        """Return a follower if the pilots have come.

        `from_start` says that the trial holds the whole stream so far, which may then rise at once.
        `last` says that no more samples will come.
        """
        times = trial.recording.time
        has_jumped = times[-1] - times[0] > 2 * self.memory
        if has_jumped or not can_be_fitted(trial, self._first):
            return None
        with suppress(ComputationError):
            # The readings may still need a calibration, which does not move their rise.
            rise = first_rise(replace(trial, experiment=as_linear(trial.experiment)), self._first)
            is_new = rise.time > self._tried + self._first.interval
            after_quiet = rise.time - times[0] >= self._quiet and rise.unrest < _MOST_UNREST
            has_arrived = last or times[-1] - rise.time >= self._duration
            if is_new and (after_quiet or from_start) and has_arrived:
                self._tried = rise.time
                if rise.clarity > _CLEAR:
                    self.unmatched = rise.time
                return self._follower(trial)
        return None
