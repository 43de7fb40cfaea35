"""One sender's transmission in bins: when each of its slots shows, and how high it is."""

import math
from dataclasses import replace

import numpy as np

from mcident._types import Array
from mcident.detection.acquisition import Arrival
from mcident.detection.bins import Bins
from mcident.detection.clock import Clock, smoothed
from mcident.detection.joint.response import MEMORY, Terms

DRAWS = 2  # draws of the message from which a link is learnt; more gain nothing on real links
MAX_SLIP = 2  # symbols by which a lock is suspected to be early or late
_LEAST_LEAD = 16  # slots before its onset in which a pulse is always learnt
_MOST_LEAD = 48  # slots; the cost of learning grows with the square of the pulse's length
_RELEASE_MARGIN = 4  # slots by which a pump may act before its stated time
_LEAST_TIMED = 24  # slots that must have been seen before the clock is estimated


def lead_of(arrival: Arrival) -> int:
    """Return the number of slots before its onset in which a sender's pulse is learnt.

    A pump disturbs the sensor as it releases. If the pulse did not reach back to that moment, the
    decoder could explain the disturbance only by an earlier symbol, and would lock on to that one.
    """
    sender = arrival.sender
    since_stated = (arrival.first_onset - sender.release.time) / sender.interval
    to_release = math.ceil(since_stated) + _RELEASE_MARGIN
    for_slips = min((MAX_SLIP + 1) * sender.word_slots, _MOST_LEAD)
    # A stated time that lies further back is no more than a rough hint, or was never stated.
    return max(_LEAST_LEAD, for_slips, to_release if to_release <= _MOST_LEAD else 0)


def _in_bins(times: Array, heights: Array, size: int) -> Array:
    """Return `size` bins, in which each height is shared between the two nearest to its time."""
    whole, fraction = np.divmod(times, 1)
    before = whole.astype(int)
    early = np.bincount(before, heights * (1 - fraction), size)
    return np.asarray(early + np.bincount(before + 1, heights * fraction, size))


class Transmission:
    """One sender's slots. Times are in bins, and a slot lasts `bins_per_slot` of them.

    A slot's pulse is `ages` bins long, and begins `lead` bins before its onset. `terms` describes
    it for each receiver. `delays` are those of each slot against the stated interval, in slots,
    and `drift` and `strain` are those of their `Timing`.
    `heights` (draws, slots) holds equally likely draws of what was sent. On a stream, `sender`
    holds only a stretch of the message, which begins after `dropped_symbols`.
    """

    def __init__(self, arrival: Arrival, bins: Bins) -> None:
        self.sender = arrival.sender
        self.bins_per_slot = self.sender.interval / bins.step
        lead = lead_of(arrival)
        self.lead = lead * self.bins_per_slot
        self.ages = round((lead + MEMORY) * self.bins_per_slot)
        self._first: float = round(bins.bin_of(arrival.first_onset) - self.lead)
        ages = bins.time_of(self._first + np.arange(self.ages)) - arrival.start
        pulses = arrival.sampled(ages, bins.step)
        self.terms = [Terms.around(pulse, self.bins_per_slot, lead) for pulse in pulses]
        self.delays = np.zeros(self.sender.slots)
        self.drift = 0.0
        self.strain = 0.0
        self.dropped_symbols = 0
        self._timed_until = 0  # the end of the latest window so far
        self.heights = np.tile(self.sender.expected_heights(), (DRAWS, 1))

    def times(self) -> Array:
        """Return the bin at which each slot's pulse begins."""
        slots = np.arange(self.sender.slots) + self.delays
        return np.asarray(self._first + self.bins_per_slot * slots)

    def symbol_times(self) -> Array:
        """Return the bin at which the first pulse of each symbol of the message begins."""
        return self.times()[len(self.sender.pilots) :: self.sender.word_slots]

    def onsets(self) -> Array:
        """Return the bin at which each slot's pulse rises."""
        return self.times() + self.lead

    def symbol_onsets(self) -> Array:
        """Return the bin at which the first pulse of each symbol of the message rises."""
        return self.symbol_times() + self.lead

    @property
    def symbol_bins(self) -> float:
        """The number of bins from one symbol to the next."""
        return self.bins_per_slot * self.sender.word_slots

    @property
    def pilot_bins(self) -> float:
        """The number of bins that the pilots take."""
        return self.bins_per_slot * len(self.sender.pilots)

    @property
    def pilots_end(self) -> float:
        """The bin at which the first pulse after the pilots would rise."""
        return float(self.onsets()[0] + self.pilot_bins)

    @property
    def end(self) -> float:
        """The bin at which the last pulse has faded."""
        return float(self.times()[-1] + self.ages)

    def train(self, heights: Array, window: slice) -> Array:
        """Return these heights of the slots as a train of impulses in the window's bins."""
        times = self.times() - window.start
        size = window.stop - window.start
        inside = (times >= 0) & (times < size - 1)
        return _in_bins(times[inside], heights[inside], size)

    def signatures(self, pulse: Array) -> Array:
        """Return one symbol's signal along each axis of its alphabet, shape (bins, dimensions)."""
        times = self.bins_per_slot * np.arange(self.sender.word_slots)
        trains = (_in_bins(times, axis, int(times[-1]) + 2) for axis in self.sender.axes)
        return np.column_stack([np.convolve(train, pulse) for train in trains])

    def retime(self, clock: Clock, window: slice, gradient: Array, curvature: Array) -> float:
        """Improve the delays, given each bin's share in the gradient and curvature of their cost.

        A bin counts for the slot whose pulse has risen last. Beyond the latest window, the delays
        go on at their drift. Returns the number of bins for which that can be trusted.
        """
        onsets = self.onsets() - window.start
        seen = np.flatnonzero((onsets >= 0) & (onsets < len(gradient)))
        if len(seen) < _LEAST_TIMED:
            return math.inf
        slot_of_bin = np.searchsorted(onsets[seen[1:]], np.arange(len(gradient)))
        by_slot = (np.bincount(slot_of_bin, shares, len(seen)) for shares in (gradient, curvature))
        timing = smoothed(clock, self.delays[seen], *by_slot)
        self.delays[seen] = timing.delays
        if window.stop < self._timed_until:
            return math.inf
        self._timed_until = window.stop
        unseen = self.delays[seen[-1] + 1 :]
        unseen[:] = timing.extrapolated(len(unseen))
        self.drift = timing.drift
        self.strain = timing.strain
        return timing.reach * self.bins_per_slot if len(unseen) else math.inf

    def drop_before(self, first_bin: int) -> None:
        """Forget the pilots and the symbols that begin before this bin, but for the last symbol."""
        sender = self.sender
        early = int(np.sum(self.times() < first_bin))
        pilots = min(early, len(sender.pilots))
        symbols = min((early - pilots) // sender.word_slots, sender.length - 1)
        slots = pilots + symbols * sender.word_slots
        self.sender = replace(sender, pilots=sender.pilots[pilots:], length=sender.length - symbols)
        self.dropped_symbols += symbols
        self.heights = self.heights[:, slots:]
        self.delays = self.delays[slots:]
        self._first += slots * self.bins_per_slot

    def extend_to(self, last_bin: int, length: int) -> None:
        """Add the unknown symbols that begin before this bin, in a message of `length` in all."""
        sender = self.sender
        wanted = math.ceil((last_bin - self.times()[-1]) / self.symbol_bins)
        added = int(np.clip(wanted, 0, length - self.dropped_symbols - sender.length))
        self.sender = replace(sender, length=sender.length + added)
        heights = np.tile(sender.words.mean(axis=0), (DRAWS, added))
        self.heights = np.hstack([self.heights, heights])
        later = np.arange(1, heights.shape[1] + 1)
        self.delays = np.append(self.delays, self.delays[-1] + self.drift * later)
