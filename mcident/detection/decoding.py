"""`detect`: the messages in a recording, and how sure each symbol is."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.detection.acquisition import Arrival
from mcident.detection.decoder import DETECTORS, Decoder, Detector, require_suitable
from mcident.detection.evidence import usable
from mcident.detection.pilots import fit_pilots
from mcident.detection.reliability import FASTEST_CLOCK, Decoded, doubts, unreliable
from mcident.detection.senders import senders_of
from mcident.errors import InputError, Notice
from mcident.experiment.experiment import Experiment
from mcident.experiment.table import choice
from mcident.io.files import to_json
from mcident.io.inputs import Trial, single
from mcident.threads import single_threaded

_CUT_SHORT = 0.95  # of a transmission, below which the stated length must be wrong


@dataclass(frozen=True)
class Message:
    """What one release sent after its pilots, as places in its alphabet, and when it began.

    `confidence` is the chance that each symbol is right, and `error_rate` the expected share of
    wrong ones. `probabilities` holds each symbol's chance of being each word.
    """

    message: str
    confidence: tuple[float, ...] = field(repr=False)
    error_rate: float
    start: float
    probabilities: tuple[tuple[float, ...], ...] = field(repr=False)


@dataclass(frozen=True)
class Detection:
    """`releases` holds each one's `Message`, and `error_rate` is their mean.

    `symbols`, `start` and `confidence` are those of the first release, slot by slot with its
    pilots. `channel` holds the values that describe the pilots' pulses. They serve for decoding and
    have no error bars; `fit` is the way to measure them.
    """

    symbols: str
    start: float
    detector: str
    channel: Mapping[str, float]
    warnings: tuple[Notice, ...]
    error_rate: float = math.nan
    confidence: tuple[float, ...] = field(default=(), repr=False)
    releases: Mapping[str, Message] = field(default_factory=dict, repr=False)

    def to_json(self) -> str:
        releases = {name: vars(message) for name, message in self.releases.items()}
        warnings = [vars(warning) for warning in self.warnings]
        return to_json({"format": 1, **vars(self), "warnings": warnings, "releases": releases})


def _slots_recorded(arrival: Arrival, trial: Trial) -> int:
    recorded = float(trial.recording.time[-1]) - arrival.start - arrival.onset
    return math.floor(recorded / arrival.sender.interval) + 1


def _require_whole(arrival: Arrival, decoded: Decoded, trial: Trial) -> None:
    sender = arrival.sender
    held = _slots_recorded(arrival, trial)
    if (
        held < _CUT_SHORT * sender.slots - 2
        and abs(decoded.drift) < FASTEST_CLOCK
        and not decoded.least
    ):
        key = (
            "detect.count"
            if trial.experiment.detect
            else sender.release.parameter("message_length")
        )
        raise InputError(
            f"{trial.label}: ends after about {held} of the {sender.slots} slots; lower {key}"
        )


def _judged(
    arrival: Arrival, decoded: Decoded, decided: Array, trial: Trial
) -> tuple[Message, list[Notice]]:
    """The decided message, with chances that allow for all that speaks against it."""
    sender = arrival.sender
    words, slots = sender.words.shape
    held = int(
        np.clip((_slots_recorded(arrival, trial) - len(sender.pilots)) // slots, 0, sender.length)
    )
    own = decoded.chances[np.arange(sender.length), decided]
    reasons = doubts(decoded, float(np.mean(1 - own[:held])) if held else 0.0)
    guessed = np.where(np.arange(sender.length) < held, 2 * decoded.least, 1.0)[:, None]
    chances = (1 - guessed) * decoded.chances + guessed / words
    confidence = chances[np.arange(sender.length), decided]
    notices = [unreliable(sender.name, reasons)] if reasons else []
    if held < sender.length:
        text = f"the recording may end before the last {sender.length - held} symbol(s) arrive"
        notices.append(Notice("cut-short", f"{sender.name}: {text}; they are guesses"))
    message = Message(
        message="".join(map(str, decided)),
        confidence=tuple(confidence.tolist()),
        error_rate=float(np.mean(1 - confidence)) if sender.length else 0.0,
        start=arrival.start,
        probabilities=tuple(map(tuple, chances.tolist())),
    )
    return message, notices


def _messages(
    decoder: Decoder, trial: Trial, detector: str, found: bool
) -> Iterator[tuple[Message, list[Notice]]]:
    """`found` says whether the first sender's pilots were."""
    for arrival, decoded in zip(decoder.arrivals, decoder.beliefs(trial), strict=True):
        if not found and len(decoder.arrivals) == 1:
            decoded = replace(
                decoded, faults=("its pilots were not found in the recording",), least=0.5
            )
        _require_whole(arrival, decoded, trial)
        decided = decoded.chances.argmax(axis=1)
        if detector != "adaptive" and found:
            decided = decoder.fixed(detector, trial)
        yield _judged(arrival, decoded, decided, trial)


def detect(experiment: Experiment, data: Any, *, detector: Detector = "adaptive") -> Detection:
    """Decode what each release has sent, from all receivers, knowing only its pilots and alphabet.

    The start and the channel are fitted to the pilots. "adaptive" then learns the link from its own
    beliefs, and gives each symbol's chance. The others take the fitted channel as fixed, and their
    symbols are judged by those chances.

    >>> sent = link.replace({"release.symbols": "110100" + "0110"})
    >>> received = mcident.simulate(sent, noise=True)
    >>> mcident.detect(link, received).releases["release"].message
    '0110'
    """
    choice("detector", detector, DETECTORS)
    senders = senders_of(experiment)
    require_suitable(detector, senders)
    trial, left_out = usable(single(experiment, data, "detect"), min(s.interval for s in senders))
    senders = senders_of(trial.experiment)  # with any event turned into a time
    with single_threaded():
        pilots = fit_pilots(trial, senders)
        decoder = Decoder.from_pilots(pilots, senders, trial)
        messages, notices = zip(*_messages(decoder, trial, detector, pilots.found), strict=True)
    first = messages[0]
    slots = np.repeat(first.confidence, senders[0].words.shape[1])
    return Detection(
        symbols=senders[0].train(np.array(list(first.message), int)),
        start=first.start,
        detector=detector,
        channel={name: pilots.experiment[name] for name in pilots.experiment.fit.free},
        warnings=(*trial.recording.warnings, *left_out, *(n for each in notices for n in each)),
        error_rate=float(np.mean([message.error_rate for message in messages])),
        confidence=(1.0,) * len(senders[0].pilots) + tuple(slots.tolist()),
        releases={sender.name: message for sender, message in zip(senders, messages, strict=True)},
    )
