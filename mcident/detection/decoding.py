"""`detect`: the messages in a recording, and how sure each symbol is."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mcident.detection.decoder import DETECTORS, Decoder, Detector, require_suitable
from mcident.detection.message import Message, judged
from mcident.detection.pilots import fit_pilots
from mcident.detection.reliability import PILOTS_NOT_FOUND
from mcident.detection.replay import DecodedLink
from mcident.detection.screening import screened
from mcident.detection.senders import Sender, senders_of
from mcident.detection.sensors import calibrated, free_sensor_values, linearised
from mcident.displayed import Displayed
from mcident.errors import Notice
from mcident.experiment.experiment import Experiment
from mcident.experiment.table import choice
from mcident.io.files import to_json
from mcident.io.inputs import Trial, single
from mcident.sampled.response import needs_particles, sampling_notice
from mcident.threads import single_threaded


@dataclass(frozen=True)
class Detection(Displayed):
    """The messages that `detect` has read from a recording. `plot` draws them.

    Attributes
    ----------
    releases : mapping of str to Message
        The message of each release, by the release's name.
    error_rate : float
        The expected share of wrong symbols, as a mean over the releases.
    warnings : tuple of Notice
        What is doubtful. The code ``unreliable`` says that a message may be lost.
    symbols : str
        All that the first release has sent, with its pilots, as one digit for each slot.
    confidence : tuple of float
        The probability that each digit of `symbols` is right.
    start : float
        When the first release began to send, in seconds.
    detector : str
        The detector that decided the symbols.
    channel : mapping of str to float
        The values that were fitted to the pilots, in SI units. They serve for decoding and have
        no error bars. Use `fit` to measure them.

    Examples
    --------
    >>> sent = link.replace({"release.symbols": "110100" + "0110"})
    >>> found = mcident.detect(link, mcident.simulate(sent, noise=True))
    >>> found.symbols, found.error_rate < 0.01
    ('1101000110', True)
    """

    symbols: str
    start: float
    detector: str
    channel: Mapping[str, float]
    warnings: tuple[Notice, ...]
    error_rate: float = math.nan
    confidence: tuple[float, ...] = field(default=(), repr=False)
    releases: Mapping[str, Message] = field(default_factory=dict, repr=False)
    _link: DecodedLink | None = field(default=None, repr=False, compare=False)  # for `plot`

    def to_json(self) -> str:
        """Return the detection as the JSON text that ``mcident detect --json`` prints.

        Returns
        -------
        str
            An object with a key for each attribute, and the key ``format``.
        """
        releases = {name: vars(message) for name, message in self.releases.items()}
        warnings = [vars(warning) for warning in self.warnings]
        public = {key: value for key, value in vars(self).items() if key != "_link"}
        return to_json({"format": 1, **public, "warnings": warnings, "releases": releases})


def _messages(
    decoder: Decoder, senders: list[Sender], trial: Trial, detector: str, pilots_found: bool
) -> tuple[dict[str, Message], list[Notice], DecodedLink]:
    """Return the messages, the warnings and the link. `pilots_found` is about the first sender."""
    messages = {}
    warnings = []
    decisions = []
    decodings = decoder.adaptive(trial)
    for sender, arrival, decoded in zip(senders, decoder.arrivals, decodings, strict=True):
        # With several senders, the others may have hidden the pilots from their fit.
        if not pilots_found and len(senders) == 1:
            decoded = replace(decoded, faults=(PILOTS_NOT_FOUND,), guessed=1.0)
        decided = decoded.probabilities.argmax(axis=1)
        if detector != "adaptive" and pilots_found:
            decided = decoder.fixed(detector, trial)
        messages[sender.name], own = judged(sender, arrival, decoded, decided, trial)
        warnings += own
        decisions.append(decided)
    if needs_particles(decoder.experiment):
        warnings.append(sampling_notice(max(p.error for a in decoder.arrivals for p in a.pulses)))
    delays = [decoded.delays for decoded in decodings]
    return messages, warnings, DecodedLink(trial, decoder, delays, decisions)


def detect(experiment: Experiment, data: Any, *, detector: Detector = "adaptive") -> Detection:
    """Decode the message that each release has sent, knowing only its pilots and its alphabet.

    The start and the channel are fitted to the pilots, which are the known slots at the beginning
    of a transmission. All receivers are used, each weighted by its noise.

    Parameters
    ----------
    experiment : Experiment
        The rig. Each release needs `symbol_interval`, `pilots` and `message_length`. The
        parameters in `fit.free`, by default D and v0, are fitted to the pilots.
    data : path, Recording, table or (times, readings)
        One recording, in any form that `fit` takes. Times are in seconds.
    detector : {"adaptive", "viterbi", "dfe", "mmse", "threshold"}
        "adaptive" goes on learning the link from its own decisions. The others take the fitted
        channel as fixed, and are for on-off keying from one sender. The confidence in their
        symbols is that which "adaptive" gives them.

    Returns
    -------
    Detection
        The messages, the probability that each symbol is right, and any warnings. Symbols that
        arrive after the recording has ended are guesses, with the warning ``cut-short``.

    Raises
    ------
    InputError
        If the experiment does not say what is sent, the detector does not suit it, or the data
        cannot be read.
    ComputationError
        If no channel can be fitted to the pilots.

    Examples
    --------
    >>> sent = link.replace({"release.symbols": "110100" + "0110"})
    >>> received = mcident.simulate(sent, noise=True)
    >>> mcident.detect(link, received).releases["release"].message
    '0110'
    """
    choice("detector", detector, DETECTORS)
    senders = senders_of(experiment)
    require_suitable(detector, senders)
    shortest_slot = min(sender.interval for sender in senders)
    trial, left_out = screened(single(experiment, data, "detect"), shortest_slot)
    senders = senders_of(trial.experiment)  # with any event turned into a time
    recorded = [sender.cut_to(float(np.ptp(trial.recording.time))) for sender in senders]
    with single_threaded():
        trial = calibrated(trial, recorded)
        sensors = {name: trial.experiment[name] for name in free_sensor_values(trial.experiment)}
        trial = linearised(trial)
        pilots = fit_pilots(trial, recorded)
        decoder = Decoder.from_pilots(pilots, recorded, trial)
        messages, warnings, link = _messages(decoder, senders, trial, detector, pilots.found)
    channel = {name: pilots.experiment[name] for name in pilots.experiment.fit.free}
    first = messages[senders[0].name]
    of_slots = np.repeat(first.confidence, senders[0].words.shape[1])
    return Detection(
        symbols=senders[0].train(np.array(list(first.message), int)),
        start=first.start,
        detector=detector,
        channel=channel | sensors,
        warnings=(*trial.recording.warnings, *left_out.values(), *warnings),
        error_rate=float(np.mean([message.error_rate for message in messages.values()])),
        confidence=(1.0,) * len(senders[0].pilots) + tuple(of_slots.tolist()),
        releases=messages,
        _link=link,
    )
