"""What has come out for one sender of a stream, and how far it can be believed."""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from mcident.detection.clock import TOLERATED
from mcident.detection.reliability import LOST, Decoded, unreliable_notice
from mcident.detection.senders import Sender
from mcident.errors import Notice

_RECENT = 100  # symbols over which the expected share of errors is watched
_SURE = 0.99  # confidence from which a symbol that is later read otherwise counts as retracted
_LEAST_RETRACTED = 3  # fewer retracted symbols than this may be ordinary errors


@dataclass(frozen=True)
class Decision:
    """One symbol that a `LiveDecoder` has decided.

    Attributes
    ----------
    time : float
        The time of the sample with which it was decided, in seconds.
    release : str
        The name of the release that has sent it.
    index : int
        Its place in that release's message, from 0.
    symbol : int
        The place of its word in the release's alphabet, from 0.
    confidence : float
        The probability that it is right.

    Examples
    --------
    >>> mcident.Decision(time=52.0, release="release", index=0, symbol=1, confidence=0.99).symbol
    1
    """

    time: float
    release: str
    index: int
    symbol: int
    confidence: float


class Outbox:
    """Counts the `decided` symbols of a `sender`, and keeps the first `warning` about them."""

    def __init__(self, sender: Sender) -> None:
        self.sender = sender
        self.decided = 0
        self.warning: Notice | None = None
        self._recent: deque[Decision] = deque(maxlen=_RECENT)
        self._slipped = 0.0  # the probability that the count of the symbols has slipped in a gap

    @property
    def is_complete(self) -> bool:
        return self.decided == self.sender.length

    def note_gap(self, reaches: float) -> None:
        """Allow for a gap in the readings, whose length is given in reaches of the clock.

        The clock's error is about TOLERATED slots for each reach. Beyond half a slot, it locks on
        to the wrong slot.
        """
        if reaches:
            slip = math.erfc(0.5 / (math.sqrt(2) * TOLERATED * reaches))
            self._slipped += (1 - self._slipped) * slip

    def _with_slips(self, decoded: Decoded) -> Decoded:
        guessed = 1 - (1 - decoded.guessed) * (1 - self._slipped)
        fault = "a gap in the readings was too long for the clock to bridge"
        faults = (*decoded.faults, fault) if self._slipped > LOST else decoded.faults
        return replace(decoded, guessed=guessed, faults=faults)

    def _retracted(self, decoded: Decoded) -> int:
        """Return how many recent symbols came out as sure, and are now read otherwise."""
        words = dict(enumerate(decoded.probabilities.argmax(axis=1).tolist(), decoded.first))
        sure = (one for one in self._recent if one.confidence > _SURE)
        return sum(words.get(one.index, one.symbol) != one.symbol for one in sure)

    def _doubts(self, decoded: Decoded) -> list[str]:
        """Return the signs of a loss that the symbols' confidence does not already show."""
        misfit = decoded.misfit[: self.decided - decoded.first]
        doubts = replace(decoded, misfit=misfit, faults=()).doubts
        if (retracted := self._retracted(decoded)) >= _LEAST_RETRACTED:
            doubts.append(f"{retracted} symbols that came out as sure are now read otherwise")
        return doubts

    def take(self, decoded: Decoded, ripe: int, time: float) -> list[Decision]:
        """Decide those of the first `ripe` symbols of a decoding that have not come out yet."""
        decoded = self._with_slips(decoded)
        rows = enumerate(decoded.believed[self.decided - decoded.first : ripe], self.decided)
        name = self.sender.name
        decisions = [Decision(time, name, k, int(p.argmax()), float(p.max())) for k, p in rows]
        self.decided += len(decisions)
        self._recent.extend(decisions)
        if decisions and not self.warning:
            errors = float(np.sum([1 - one.confidence for one in self._recent]))
            doubts = self._doubts(decoded)
            if doubts or errors > LOST * min(_RECENT, self.sender.length):
                recent = f"the last {len(self._recent)} symbols at {time:g} s"
                expected = f"{errors:.1f} of {recent} are expected to be wrong"
                self.warning = unreliable_notice(name, [*decoded.faults, *doubts, expected])
        return decisions
