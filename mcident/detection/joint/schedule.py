"""The joint decoder's way through a whole recording.

It takes in the recording in stages: first the pilots, and then a little more at a time, so that the
link is always known well enough for the new symbols. At the end it goes over all symbols again.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mcident._types import Array
from mcident.detection.bins import Bins
from mcident.detection.joint.learner import Learner, symbol_misfits
from mcident.detection.joint.lock import pilots_show, settle_locks
from mcident.detection.reliability import LOST, PILOTS_NOT_FOUND, UNUSUAL, Decoded

SPAN = 3000  # slots in the longest window
_GROWTH = 0.3  # share of what a sender has sent so far that one stage adds
_LEAST_STAGE = 12  # slots
_FIRST_TURNS = 4  # turns on the pilots
_STAGE_TURNS = 2  # turns in each later stage
_LAST_TURNS = 6  # turns over the whole message; the probabilities are the mean over the last half
_OVERLAP = 0.2  # share of a window that it has in common with the next, in those turns
_PILOTS_MISFIT = 2 * UNUSUAL  # misfit of the pilots above which they count as not found
_LOCK_IN_DOUBT = "it fits about as well when it is shifted by a symbol or two, or inverted"


class Schedule:
    """Takes a `learner` through all the `bins`, and keeps the results of its checks."""

    def __init__(self, learner: Learner, bins: Bins) -> None:
        self._learner = learner
        self._bins = bins
        self._span = int(SPAN * learner.bins_per_slot)
        self._misfit = np.full(bins.size, np.nan)
        self._pilots_shown: dict[int, bool] = {}
        self._lock_doubts: dict[int, float] = {}

    def _look_at(self, end: int) -> None:
        window = slice(max(end - self._span, 0), end)
        self._learner.look_at(window, self._bins.values[:, window])

    def stage_ends(self) -> Iterator[int]:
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
        unchecked = [s for s in begun if s not in self._lock_doubts]
        self._lock_doubts |= settle_locks(self._learner, unchecked)

    def _take_in(self) -> None:
        """Learn the link stage by stage, and check each sender's pilots and lock on the way."""
        learner = self._learner
        for stage, end in enumerate(self.stage_ends()):
            if stage:
                # A lock is checked as late as possible, but while the window holds the pilots.
                self._check_locks(before=end - self._span)
            self._look_at(end)
            learner.reconsider()
            for turn in range(_STAGE_TURNS if stage else _FIRST_TURNS):
                # Until the new symbols are known, a large residual is no outlier.
                learner.turn(robust=turn > 0)
            self._misfit[learner.window] = learner.misfit
            for s, sent in enumerate(learner.transmissions):
                if s not in self._pilots_shown and end >= int(sent.pilots_end):
                    self._pilots_shown[s] = pilots_show(learner, s)
        self._check_locks(before=math.inf)

    def last_window_ends(self, last: int) -> list[int]:
        """Return the ends of overlapping windows that cover the bins up to `last`, backwards."""
        stride = round((1 - _OVERLAP) * self._span)
        return [*range(last, self._span, -stride), min(self._span, last)]

    def _settled_probabilities(self) -> Array:
        """Return the probabilities of all symbols, now that the link has been learnt."""
        learner = self._learner
        ends = self.last_window_ends(learner.window.stop)
        turns = []
        for _ in range(_LAST_TURNS):
            for end in ends:
                self._look_at(end)
                learner.turn(sampling=True)
                read = np.isfinite(learner.misfit)
                self._misfit[learner.window][read] = learner.misfit[read]
            turns.append(learner.symbols.probabilities.copy())
        return np.asarray(np.mean(turns[_LAST_TURNS // 2 :], axis=0))

    def _decoded(self, s: int) -> Decoded:
        """Return one sender's message, with what the checks of its pilots and its lock found."""
        sent = self._learner.transmissions[s]
        misfits = symbol_misfits(sent, self._misfit)
        probabilities = self._learner.symbols.probabilities_of(s)
        decoded = Decoded(probabilities, misfits[1:], sent.drift, sent.delays.copy())
        if not self._pilots_shown.get(s) or misfits[0] > _PILOTS_MISFIT:
            return replace(decoded, faults=(PILOTS_NOT_FOUND,), guessed=1.0)
        doubt = self._lock_doubts[s]
        return replace(decoded, faults=(_LOCK_IN_DOUBT,) if doubt > LOST else (), guessed=doubt)

    def run(self) -> list[Decoded]:
        """Decode the whole recording, and return each sender's message."""
        self._take_in()
        self._learner.symbols.probabilities = self._settled_probabilities()
        return [self._decoded(s) for s in range(len(self._learner.transmissions))]
