"""The joint decoder as a fixed-lag smoother, on a window that slides along a stream.

Each step moves the window on by a symbol or two. The link is learnt again from the whole window,
so it follows slow changes. Only the symbols whose pulses still show at the window's end are
inferred again. A symbol is decided once its pulse has peaked and a few more slots have been seen.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mcident.detection.acquisition import Arrival
from mcident.detection.bins import Bins
from mcident.detection.clock import FREE
from mcident.detection.decoder import Decoder
from mcident.detection.joint.checks import Checks
from mcident.detection.joint.learner import Learner
from mcident.detection.joint.lock import LEAST_SYMBOLS
from mcident.detection.joint.schedule import FIRST_TURNS
from mcident.detection.live.outbox import Decision, Outbox
from mcident.detection.reliability import unreliable_notice
from mcident.detection.senders import Sender
from mcident.detection.sensors import linearised
from mcident.io.inputs import Trial

# After a symbol's last pulse has peaked, the decoder waits for this many slots or symbols, or as
# long as the pulse took to rise, whichever is longest.
_LATER_SLOTS = 4
_LATER_SYMBOLS = 2
_LEAST_STEP = 2  # slots by which the window moves
# The window holds all pilots, and then this many slots or symbols, whichever is longer.
_MESSAGE_SLOTS = 320
_MESSAGE_SYMBOLS = 48


def _wait(arrival: Arrival) -> float:
    """Return the seconds from the onset of a symbol's first pulse until it may be decided."""
    sender = arrival.sender
    last_peak = (sender.word_slots - 1) * sender.interval + arrival.rise_time
    later = max(_LATER_SLOTS, _LATER_SYMBOLS * sender.word_slots) * sender.interval
    return last_peak + max(later, arrival.rise_time)


class Follower:
    """Decodes the `senders`' messages from a stream whose pilots have given this `decoder`.

    `trial` holds the samples so far, and the values of any sensor that has been calibrated.
    `outboxes` hold what has come out for each sender.
    """

    def __init__(self, senders: list[Sender], decoder: Decoder, trial: Trial) -> None:
        self._experiment = trial.experiment
        self._arrivals = decoder.arrivals
        self._axis = decoder.bins(linearised(trial))
        self._learner = learner = Learner(self._axis, decoder.arrivals, decoder.trust, FREE)
        self._checks = Checks(learner)
        self.outboxes = [Outbox(sender) for sender in senders]
        sent = learner.transmissions
        symbol_bins = max(one.symbol_bins for one in sent)
        self._step = math.ceil(max(_LEAST_STEP * learner.bins_per_slot, symbol_bins))
        message = max(_MESSAGE_SLOTS * learner.bins_per_slot, _MESSAGE_SYMBOLS * symbol_bins)
        self._span = int(max(one.pilots_end for one in sent) + message)
        self._waits = [_wait(arrival) for arrival in decoder.arrivals]
        self._reviewed = [0] * len(senders)  # each sender's symbols at the last review
        self._last_read = int(min(one.pilots_end for one in sent))  # the bin after the last reading

        self._look_at(self._last_read, trial)
        for turn in range(FIRST_TURNS):
            learner.turn(robust=turn > 0)
        self._checks.check_pilots()
        while len(self._checks.pilots_shown) < len(sent) and self.due <= trial.recording.time[-1]:
            self._advance(trial)

    @property
    def has_pilots(self) -> bool:
        """Whether any sender's pilots have shown."""
        return any(self._checks.pilots_shown.values())

    @property
    def is_complete(self) -> bool:
        return all(outbox.is_complete for outbox in self.outboxes)

    @property
    def due(self) -> float:
        """The time in seconds up to which the next step needs samples."""
        return float(self._axis.time_of(self._learner.window.stop + self._step - 0.5))

    @property
    def oldest_needed(self) -> float:
        """The time in seconds before which no sample is needed any more."""
        return float(self._axis.time_of(self._learner.window.start - 1))

    @property
    def delay(self) -> float:
        """The longest time in seconds from a symbol's release until it is decided."""
        pairs = zip(self._arrivals, self._waits, strict=True)
        return max(arrival.onset + wait for arrival, wait in pairs) + self._step * self._axis.step

    def _slide(self, window: slice) -> None:
        """Drop the slots that lie before the window, and add the symbols that reach into it."""
        learner = self._learner
        dropped = []
        for sent, outbox in zip(learner.transmissions, self.outboxes, strict=True):
            before = sent.dropped_symbols
            sent.drop_before(window.start)
            sent.extend_to(window.stop + self._step, outbox.sender.length)
            dropped.append(sent.dropped_symbols - before)
        learner.symbols = learner.symbols.renewed(dropped)

    def _look_at(self, end: int, trial: Trial) -> None:
        window = slice(max(end - self._span, 0), end)
        self._slide(window)
        linear = linearised(replace(trial, experiment=self._experiment))
        origin = float(self._axis.time_of(window.start))
        self._learner.look_at(
            window, Bins.at(linear, origin, self._axis.step, end - window.start).values
        )

    def _review(self) -> None:
        """Infer all symbols again and check the locks, whenever a message has doubled in length.

        A lock is judged by the pilots, so this ends when they leave the window.
        """
        learner = self._learner
        end = learner.window.stop
        counts = [int(np.sum(one.symbol_onsets() < end)) for one in learner.transmissions]
        doubled = [
            s for s, count in enumerate(counts) if count > max(LEAST_SYMBOLS, 2 * self._reviewed[s])
        ]
        if learner.window.start or not doubled:
            return
        learner.open_from = 0
        learner.reconsider()
        learner.turn(sampling=True)
        self._checks.check_locks(doubled)
        learner.turn(sampling=True)
        for s in doubled:
            self._reviewed[s] = counts[s]

    def _note_readings(self) -> bool:
        """Return whether the last step holds readings, and tell the outboxes of any gap before."""
        learner = self._learner
        new = np.isfinite(learner.readings[:, -self._step :]).any(axis=0)
        read = learner.window.stop - self._step + np.flatnonzero(new)
        if not len(read):
            return False
        for outbox in self.outboxes:
            outbox.note_gap((read[0] - self._last_read) / max(learner.reach, 1))
        self._last_read = int(read[-1]) + 1
        return True

    def _advance(self, trial: Trial) -> None:
        """Move the window on by one step, and renew the link and the recent symbols."""
        learner = self._learner
        self._look_at(learner.window.stop + self._step, trial)
        if not self._note_readings():
            return
        recent = learner.window.stop - learner.memory - self._step
        learner.open_from = recent
        learner.reconsider()
        # Until the new symbols are known, a large residual is no outlier.
        learner.infer(robust=False)
        # The link is learnt from sampled words. The Gaussian draws of expectation propagation
        # would take up any change in the pulses' height, and leave too little noise.
        learner.turn(sampling=True)
        self._checks.check_pilots()
        self._review()

    def _decisions(self, time: float, until: float) -> Iterator[Decision]:
        """Yield each symbol that has waited long enough by the time `until`."""
        learner = self._learner
        for s, outbox in enumerate(self.outboxes):
            if s not in self._checks.pilots_shown and until <= time:
                continue
            sent = learner.transmissions[s]
            onsets = self._axis.time_of(sent.symbol_onsets())
            ripe = int(np.sum(onsets + self._waits[s] <= until))
            decoded = self._checks.decoded(s, learner.misfit, learner.misfit_from)
            # A pulse that rises after the last reading has shown only by chance, if at all.
            unseen = sent.symbol_onsets()[:, None] > self._last_read
            guesses = np.where(unseen, 1 / len(sent.sender.words), decoded.probabilities)
            decoded = replace(decoded, probabilities=guesses, first=sent.dropped_symbols)
            yield from outbox.take(decoded, ripe, time)

    def _share_warnings(self) -> None:
        """Warn of every sender that overlaps with one whose signal is there but is misread.

        The wrong symbols of the one are made up for by wrong symbols of the others, and a decoder
        that cannot look far ahead may be sure of those.
        """
        sending = [(s, box) for s, box in enumerate(self.outboxes) if not box.is_complete]
        misread = [box for s, box in sending if box.warning and self._checks.pilots_shown.get(s)]
        for _, outbox in sending if misread else ():
            reason = f"it overlaps with {misread[0].sender.name}, which is unreliable"
            outbox.warning = outbox.warning or unreliable_notice(outbox.sender.name, [reason])

    def step(self, trial: Trial, time: float) -> list[Decision]:
        """Take the step that is `due`, and return its decisions, stamped with this time."""
        until = self.due
        self._advance(trial)
        decisions = list(self._decisions(time, until))
        self._share_warnings()
        return decisions

    def finish(self, trial: Trial, time: float) -> list[Decision]:
        """Decide all symbols that were released before the stream ended at this time."""
        self._advance(trial)
        # The time of a release is less certain than that of its arrival, hence the extra step.
        return list(self._decisions(time, time + self.delay))
