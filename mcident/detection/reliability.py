"""What a decoder hands back, whether it can be believed, and how two decodings are combined."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from mcident._types import Array
from mcident.detection.clock import FASTEST_CLOCK, FREE, STEADY, Clock
from mcident.errors import Notice

PILOTS_NOT_FOUND = "its pilots were not found in the recording"
LOST = 0.05  # share of errors from which wrong decisions begin to teach the decoder wrongly
UNUSUAL = 8.0  # times the usual squared residual, above which the signal is not what was learnt
_STRETCH = 24  # symbols over which the residuals must stay unusual; one bubble lasts fewer
_SURE = 1e-3  # share of expected errors below which no second decoding is tried
_CLEARLY_FEWER = 0.7  # of the steady clock's expected errors, which the free clock must get below
# Log-odds for a free clock above which a steady one may have slipped, however sure its symbols are.
# The jitter of real pumps gives up to about 10, and slips that went unnoticed gave about 100.
_STRAINED = 20.0
_MOST_OVERCONFIDENCE = 5.0  # true over expected errors, about the most that real links have shown
# Errors that either decoder may make without expecting them. By the rule of three, an event that
# a recording has never shown may still come this often in the next one.
_UNFORESEEN = 3.0


@dataclass(frozen=True, eq=False)
class Decoded:
    """One sender's message as a decoder sees it: `probabilities` has shape (symbols, words).

    `misfit` is each symbol's squared residual over the usual one, and `drift` is the share by which
    the sender's clock is slow. `delays` are those of each slot, pilots included, in slots, and
    `strain` is the log-odds that they need a freer clock.

    `faults` are what the decoder's own checks have found. They imply that the share `guessed` of
    the symbols is no better than a guess, whatever `probabilities` says. The rows begin with the
    symbol `first` of the message, which is 0 except on a stream.
    """

    probabilities: Array
    misfit: Array
    drift: float
    delays: Array
    strain: float = 0.0
    faults: tuple[str, ...] = ()
    guessed: float = 0.0
    first: int = 0

    @property
    def believed(self) -> Array:
        """The probabilities, mixed with a blind guess by the share `guessed`."""
        words = self.probabilities.shape[1]
        return np.asarray((1 - self.guessed) * self.probabilities + self.guessed / words)

    @property
    def expected_errors(self) -> float:
        """The number of wrong symbols that `probabilities` leads one to expect."""
        return float(np.sum(1 - self.probabilities.max(axis=1)))

    @property
    def doubts(self) -> list[str]:
        """The reasons to think that the signal or the timing is lost, beside `probabilities`."""
        reasons = list(self.faults)
        if abs(self.drift) > FASTEST_CLOCK:
            reasons.append(f"the symbols come {self.drift:+.1%} from the symbol_interval")
        lasting = ndimage.median_filter(self.misfit, _STRETCH, mode="mirror") > UNUSUAL
        if lasting.any():
            reasons.append(
                f"round symbol {self.first + lasting.argmax() + 1} of the message the signal is "
                "not what was learnt, so the timing may have slipped"
            )
        return reasons


def unreliable_notice(name: str, reasons: Sequence[str]) -> Notice:
    """Return the warning that the message of the release with this name may be lost."""
    return Notice(
        "unreliable",
        f"{name}: the signal or the timing may be lost: {'; '.join(reasons)}. Check the pilots, "
        "the symbol_interval and the column",
    )


def are_sure(decodings: Sequence[Decoded]) -> bool:
    """Return whether these messages leave so little doubt that a second decoding is needless."""
    symbols = sum(len(one.probabilities) for one in decodings)
    errors = sum(one.expected_errors + one.guessed * len(one.probabilities) for one in decodings)
    return errors <= _SURE * symbols and all(one.strain < _STRAINED for one in decodings)


def clocks_differ(first: Decoded, second: Decoded) -> bool:
    """Return whether two decodings' clocks drift apart by more than half a slot."""
    return bool(np.ptp(first.delays - second.delays) > 0.5)


def _differing(first: Decoded, second: Decoded) -> int:
    """Return the number of symbols that two decodings decide differently."""
    return int(np.sum(first.probabilities.argmax(axis=1) != second.probabilities.argmax(axis=1)))


def _contradict(first: Decoded, second: Decoded) -> bool:
    """Return whether one of two decodings must have slipped.

    Two decodings cannot differ in more symbols than they have errors together. If they differ in
    far more than they expect, one of them has slipped without noticing.
    """
    explained = _MOST_OVERCONFIDENCE * (first.expected_errors + second.expected_errors)
    return _differing(first, second) > explained + LOST * len(first.probabilities)


def _unless_contradicted(chosen: Decoded, other: Decoded) -> Decoded:
    """Return the chosen decoding, with a fault if a sound second one contradicts it."""
    if other.doubts or not _contradict(chosen, other):
        return chosen
    fault = "two ways of decoding it contradict each other"
    guessed = max(chosen.guessed, _differing(chosen, other) / len(chosen.probabilities))
    return replace(chosen, faults=(*chosen.faults, fault), guessed=guessed)


def pooled(validated: Decoded, modelled: Decoded) -> Decoded:
    """Combine a decoding whose probabilities are cross-validated with one that rests on a model.

    The decoder that suits the link explains more of the signal, and so expects fewer errors. But a
    model that is wrong expects too few. The second decoding is therefore charged with all the
    disagreement between the two that the first one's own errors cannot account for.

    The probabilities are averaged with weights in proportion to 1 / errors², so a far poorer
    decoder adds next to no doubt. A decoding that has failed a check yields to one that has not.
    """
    if bool(validated.doubts) != bool(modelled.doubts):
        return modelled if validated.doubts else validated
    own_errors = validated.expected_errors
    model_errors = max(modelled.expected_errors, _differing(validated, modelled) - own_errors)
    share = 1 / (1 + ((model_errors + _UNFORESEEN) / (own_errors + _UNFORESEEN)) ** 2)
    probabilities = (1 - share) * validated.probabilities + share * modelled.probabilities
    better, poorer = (modelled, validated) if model_errors < own_errors else (validated, modelled)
    return replace(_unless_contradicted(better, poorer), probabilities=probabilities)


def _of_better_clock(steady: Decoded, free: Decoded) -> Decoded:
    """Return the steady clock's decoding, unless the free clock's is clearly better."""
    if steady.strain > 0 and _contradict(steady, free):
        return free
    clearly_fewer = free.expected_errors < _CLEARLY_FEWER * steady.expected_errors
    if not free.faults and (clearly_fewer or steady.faults):
        return _unless_contradicted(free, steady)
    if _differing(steady, free) < 2 * steady.expected_errors:
        return replace(steady, probabilities=(steady.probabilities + free.probabilities) / 2)
    return steady


def with_best_clock(decode: Callable[[Clock], list[Decoded]]) -> list[Decoded]:
    """Decode with a steady clock, and again with a free one if that leaves doubt.

    A clock that is free to drift can talk itself into a slip, so the steady one is preferred unless
    the readings strain it. Where both read alike, their probabilities are averaged.
    """
    steady = decode(STEADY)
    if are_sure(steady):
        return steady
    return list(map(_of_better_clock, steady, decode(FREE)))
