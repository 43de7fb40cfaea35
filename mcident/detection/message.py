"""One sender's message as the user gets it, with a confidence that allows for every doubt."""

from dataclasses import dataclass, field

import numpy as np

from mcident._types import Array
from mcident.detection.acquisition import Arrival
from mcident.detection.clock import FASTEST_CLOCK
from mcident.detection.reliability import LOST, Decoded, unreliable_notice
from mcident.detection.senders import Sender
from mcident.errors import Notice
from mcident.io.inputs import Trial


@dataclass(frozen=True)
class Message:
    """What one release has sent after its pilots.

    Attributes
    ----------
    message : str
        One digit for each symbol: the place of its word in the release's alphabet, from 0.
    confidence : tuple of float
        The probability that each symbol is right.
    error_rate : float
        The expected share of wrong symbols, which is the mean of 1 - `confidence`.
    start : float
        When the first pilot was released, in seconds.
    probabilities : tuple of tuple of float
        For each symbol, the probability of each word of the alphabet.

    Examples
    --------
    >>> sent = link.replace({"release.symbols": "110100" + "0110"})
    >>> found = mcident.detect(link, mcident.simulate(sent, noise=True)).releases["release"]
    >>> found.message, min(found.confidence) > 0.99
    ('0110', True)
    """

    message: str
    confidence: tuple[float, ...] = field(repr=False)
    error_rate: float
    start: float
    probabilities: tuple[tuple[float, ...], ...] = field(repr=False)


def _symbols_recorded(arrival: Arrival, decoded: Decoded, trial: Trial) -> int:
    """Return how many symbols arrive before the readings end, at the pace of the sender's clock."""
    read = trial.recording.time[np.isfinite(trial.readings).any(axis=1)]
    pace = 1 + float(np.clip(decoded.drift, -FASTEST_CLOCK, FASTEST_CLOCK))
    return arrival.sender.symbols_within((read[-1] - arrival.first_onset) / pace)


def _cut_short(sender: Sender, recorded: int, trial: Trial) -> Notice:
    key = "detect.count" if trial.experiment.detect else sender.release.parameter("message_length")
    return Notice(
        "cut-short",
        f"{sender.name}: the recording holds only about {recorded} of the {sender.length} symbols "
        f"of the message, and the rest are guesses. Record for longer, or lower {key}",
    )


def judged(
    sender: Sender, arrival: Arrival, decoded: Decoded, decided: Array, trial: Trial
) -> tuple[Message, list[Notice]]:
    """Return the message with these `decided` words, and its warnings.

    `sender` is as the user has stated it. The decoding may cover only the beginning of its message.
    """
    words = len(sender.words)
    recorded = _symbols_recorded(arrival, decoded, trial)
    probabilities = np.full((sender.length, words), 1 / words)
    probabilities[:recorded] = decoded.believed[:recorded]
    decided = np.pad(decided, (0, sender.length - len(decided)))
    confidence = probabilities[np.arange(sender.length), decided]
    message = Message(
        message="".join(map(str, decided.tolist())),
        confidence=tuple(confidence.tolist()),
        error_rate=float(np.mean(1 - confidence)) if sender.length else 0.0,
        start=arrival.start,
        probabilities=tuple(map(tuple, probabilities.tolist())),
    )
    warnings = []
    doubts = decoded.doubts if recorded else list(decoded.faults)
    if doubts or np.sum(1 - confidence[:recorded]) > LOST * recorded:
        expected = f"{message.error_rate:.2%} of its symbols are expected to be wrong"
        warnings.append(unreliable_notice(sender.name, [*doubts, expected]))
    if recorded < sender.length:
        warnings.append(_cut_short(sender, recorded, trial))
    return message, warnings
