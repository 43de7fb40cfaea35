"""What a decoder hands back, and whether it can be believed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from mcident._types import Array
from mcident.detection.clock import CLOCKS, Clock
from mcident.errors import Notice

_LOST = 0.05  # from about this share of errors on, wrong decisions teach the decoder wrongly
FASTEST_CLOCK = 0.02  # no transmitter's is off by more
_STRETCH = 24  # symbols
UNUSUAL = 8.0  # times the usual squared miss
_SURE = 1e-3  # the share of errors below which no other clock is tried
_CLEARLY_FEWER = 0.7  # of the expected errors


@dataclass(frozen=True, eq=False)
class Decoded:
    """One sender's `chances` (symbols, words).

    `misfit` is each symbol's squared miss over the usual one, and `drift` that of the clock.
    `faults` are what the decoder's own checks have found, and they imply at least the share `least`
    of errors.
    """

    chances: Array
    misfit: Array
    drift: float
    faults: tuple[str, ...] = ()
    least: float = 0.0

    @property
    def expected_errors(self) -> float:
        return float(np.sum(1 - self.chances.max(axis=1)))


def _merged(steady: Decoded, free: Decoded) -> Decoded:
    if free.expected_errors < _CLEARLY_FEWER * steady.expected_errors and not free.faults:
        return free
    differing = np.sum(free.chances.argmax(axis=1) != steady.chances.argmax(axis=1))
    if differing < 2 * steady.expected_errors:
        return replace(steady, chances=(steady.chances + free.chances) / 2)
    return steady


def with_best_clock(decode: Callable[[Clock], list[Decoded]]) -> list[Decoded]:
    """A clock that is free to drift can talk itself into a slip. So the steady one is tried first.

    It stands unless the free one leaves clearly less doubt. Where both read alike, they are
    averaged.
    """
    steady = decode(CLOCKS[0])
    symbols = sum(len(one.chances) for one in steady)
    if sum(one.expected_errors for one in steady) <= _SURE * symbols:
        return steady
    return list(map(_merged, steady, decode(CLOCKS[1])))


def doubts(decoded: Decoded, error_rate: float) -> list[str]:
    """The reasons to distrust a message of which this share is expected to be wrong."""
    reasons = list(decoded.faults)
    if error_rate > _LOST:
        reasons.append(
            f"about {error_rate:.0%} of the symbols are wrong by the decoder's own estimate"
        )
    if abs(decoded.drift) > FASTEST_CLOCK:
        reasons.append(f"the symbols come {decoded.drift:+.1%} from the symbol_interval")
    # A median, since one bubble loses no timing.
    lasting = ndimage.median_filter(decoded.misfit, _STRETCH, mode="mirror") > UNUSUAL
    if lasting.any():
        reasons.append(
            f"round symbol {lasting.argmax() + 1} of the message the signal is not what was "
            "learnt, so the timing may have slipped"
        )
    return reasons


def unreliable(name: str, reasons: Sequence[str]) -> Notice:
    return Notice(
        "unreliable",
        f"{name}: the signal or the timing is lost: {'; '.join(reasons)}. Check the pilots, the "
        "symbol_interval and the column",
    )
