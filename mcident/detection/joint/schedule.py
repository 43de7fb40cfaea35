"""The joint decoder's way through a whole recording.

It takes in the recording in stages: first the pilots, and then a little more at a time, so that the
link is always known well enough for the new symbols. At the end it goes over all symbols again.
"""

import math
from collections.abc import Iterator

import numpy as np

from mcident._types import Array
from mcident.detection.bins import Bins
from mcident.detection.joint.checks import Checks
from mcident.detection.joint.learner import Learner
from mcident.detection.reliability import Decoded

SPAN = 3000  # slots in the longest window
_GROWTH = 0.3  # share of what a sender has sent so far that one stage adds
_LEAST_STAGE = 12  # slots
FIRST_TURNS = 4  # turns on the pilots
_STAGE_TURNS = 2  # turns in each later stage
_LAST_TURNS = 6  # turns over the whole message; the probabilities are the mean over the last half
# In those turns, neighbouring windows overlap by this many lengths of a pulse. A window knows too
# little of the symbols in its first two lengths, and of those in its last one.
_OVERLAP = 3


class Schedule:
    """Takes a `learner` through all the `bins`, and checks each sender on the way."""

    def __init__(self, learner: Learner, bins: Bins) -> None:
        self._learner = learner
        self._bins = bins
        self._span = int(SPAN * learner.bins_per_slot)
        self._misfit = np.full(bins.size, np.nan)
        self._checks = Checks(learner)

    def _look_at(self, end: int) -> None:
        window = slice(max(end - self._span, 0), end)
        self._learner.look_at(window, self._bins.values[:, window])

    def _stage_ends(self) -> Iterator[int]:
        """Yield the bin at which each stage ends. A sender that has just begun slows the pace."""
        learner = self._learner
        sent = learner.transmissions
        end = min(one.pilots_end for one in sent)
        last = min(max(one.end for one in sent), self._bins.size)
        while end < last:
            yield int(end)
            begun = (one for one in sent if one.onsets()[0] < end)
            shortest = min(max(end - one.onsets()[0], one.pilot_bins) for one in begun)
            step = min(_GROWTH * shortest, learner.reach, self._span / 2)
            end += max(step, _LEAST_STAGE * learner.bins_per_slot)
        yield int(last)

    def _check_locks(self, before: float) -> None:
        """Check the lock of each sender that began before this bin, unless that has been done."""
        begun = (s for s, one in enumerate(self._learner.transmissions) if one.times()[0] < before)
        self._checks.check_locks([s for s in begun if s not in self._checks.lock_doubts])

    def _take_in(self) -> None:
        """Learn the link stage by stage, and check each sender's pilots and lock on the way."""
        learner = self._learner
        for stage, end in enumerate(self._stage_ends()):
            if stage:
                # A lock is checked as late as possible, but while the window holds the pilots.
                self._check_locks(before=end - self._span)
            self._look_at(end)
            learner.reconsider()
            for turn in range(_STAGE_TURNS if stage else FIRST_TURNS):
                # Until the new symbols are known, a large residual is no outlier.
                # The later turns sample words, since Gaussian draws would hide a clock's error.
                learner.turn(robust=turn > 0, sampling=turn > 0)
            self._misfit[learner.window] = learner.misfit
            self._checks.check_pilots()
        self._check_locks(before=math.inf)

    def _last_window_ends(self, last: int) -> list[int]:
        """Return the ends of overlapping windows that cover the bins up to `last`."""
        stride = max(self._span - _OVERLAP * self._learner.memory, self._learner.memory)
        return [min(self._span, last), *reversed(range(last, self._span, -stride))]

    def _settled_probabilities(self) -> Array:
        """Return the probabilities of all symbols, now that the link has been learnt."""
        learner = self._learner
        ends = self._last_window_ends(learner.window.stop)
        turns = []
        for _ in range(_LAST_TURNS):
            for end in ends:
                self._look_at(end)
                learner.turn(sampling=True)
                read = np.isfinite(learner.misfit)
                self._misfit[learner.window][read] = learner.misfit[read]
            turns.append(learner.symbols.probabilities.copy())
        return np.asarray(np.mean(turns[_LAST_TURNS // 2 :], axis=0))

    def run(self) -> list[Decoded]:
        """Decode the whole recording, and return each sender's message."""
        self._take_in()
        self._learner.symbols.probabilities = self._settled_probabilities()
        senders = range(len(self._learner.transmissions))
        return [self._checks.decoded(s, self._misfit) for s in senders]
