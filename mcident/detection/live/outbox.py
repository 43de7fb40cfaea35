"""What has come out for one sender of a stream, and how far it can be believed."""

import math
from collections import deque
from dataclasses import dataclass, replace

from mcident.detection.clock import TOLERATED
from mcident.detection.reliability import LOST, Decoded, unreliable_notice
from mcident.detection.senders import Sender
from mcident.errors import Notice

_RECENT = 100  # symbols over which the expected share of errors is watched
_LEAST_RECENT = 20  # a share is taken over at least this many symbols
_MOST_UNFORESEEN = 2.5  # one or two errors that were not expected may be bad luck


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

    def _unforeseen(self, decoded: Decoded) -> float:
        """Return how many more of the recent decisions look wrong in hindsight than they claimed.

        A decoder whose model is wrong, or which has settled on a wrong reading, claims too few
        errors. But it changes its mind about them as more readings come. One standard deviation of
        the claimed number of errors is allowed to chance.
        """
        now = decoded.probabilities
        held = [one for one in self._recent if one.index >= decoded.first]
        variance = sum(one.confidence * max(1 - one.confidence, 0.0) for one in held)
        lost = sum(one.confidence - now[one.index - decoded.first, one.symbol] for one in held)
        return max(float(lost) - math.sqrt(variance), 0.0)

    def _discounted(self, decoded: Decoded, unforeseen: float) -> Decoded:
        """Return the decoding with the doubts that only the history of the stream shows."""
        by_chance = 1 - 1 / len(self.sender.words)
        unsteady = min(unforeseen / by_chance / max(len(self._recent), _LEAST_RECENT), 1.0)
        guessed = 1 - (1 - decoded.guessed) * (1 - self._slipped) * (1 - unsteady)
        fault = "a gap in the readings was too long for the clock to bridge"
        faults = (*decoded.faults, fault) if self._slipped > LOST else decoded.faults
        return replace(decoded, guessed=guessed, faults=faults)

    def _judge(self, decoded: Decoded, unforeseen: float, time: float) -> Notice | None:
        """Return a warning if the message may be lost.

        A fault of the decoding is no reason by itself, since it may pass, and the confidence
        already allows for it.
        """
        misfit = decoded.misfit[: self.decided - decoded.first]
        doubts = replace(decoded, misfit=misfit, faults=()).doubts
        if unforeseen > _MOST_UNFORESEEN:
            doubts.append(f"about {unforeseen:.0f} symbols that came out are now read otherwise")
        errors = unforeseen + sum(1 - one.confidence for one in self._recent)
        if not doubts and errors <= LOST * min(_RECENT, self.sender.length):
            return None
        recent = f"the last {len(self._recent)} symbols at {time:g} s"
        expected = f"{errors:.1f} of {recent} are expected to be wrong"
        return unreliable_notice(self.sender.name, [*decoded.faults, *doubts, expected])

    def take(self, decoded: Decoded, ripe: int, time: float) -> list[Decision]:
        """Decide those of the first `ripe` symbols of a decoding that have not come out yet."""
        unforeseen = self._unforeseen(decoded)
        decoded = self._discounted(decoded, unforeseen)
        rows = enumerate(decoded.believed[self.decided - decoded.first : ripe], self.decided)
        name = self.sender.name
        decisions = [Decision(time, name, k, int(p.argmax()), float(p.max())) for k, p in rows]
        self.decided += len(decisions)
        self._recent.extend(decisions)
        if decisions and not self.warning:
            self.warning = self._judge(decoded, unforeseen, time)
        return decisions
