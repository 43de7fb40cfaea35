"""The signal that the decided symbols would cause, with the pulses that fit them best.

This is what a plot shows of a detection. It is the same for every detector, since the pulses are
learnt again from the decisions, by the joint decoder's regression.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.detection.bins import Bins
from mcident.detection.clock import STEADY
from mcident.detection.decoder import Decoder
from mcident.detection.joint.learner import Learner
from mcident.detection.joint.schedule import FIRST_TURNS, SPAN
from mcident.io.inputs import Trial


class SenderReplay(NamedTuple):
    """One sender's `learnt` and `modelled` pulses (receivers, ages) at these `ages` after release.

    `first_onset` and `onsets` are the times at which its first pilot and its symbols arrive. All
    times are in seconds.
    """

    ages: Array
    learnt: Array
    modelled: Array
    first_onset: float
    onsets: Array


class Replay(NamedTuple):
    """The readings in `bins`, the `expected` ones (receivers, bins), and each sender's part."""

    bins: Bins
    expected: Array
    senders: list[SenderReplay]


@dataclass(frozen=True, eq=False)
class DecodedLink:
    """What `detect` has worked on, with each sender's slot `delays` and `decided` words."""

    trial: Trial
    decoder: Decoder
    delays: list[Array]
    decided: list[Array]

    def replay(self) -> Replay:
        """Learn the pulses from the beginning of the transmission, and apply them to all of it."""
        decoder = self.decoder
        bins = decoder.bins(self.trial)
        learner = Learner(bins, decoder.arrivals, decoder.trust, STEADY)
        sent = learner.transmissions
        for one, delays, decided in zip(sent, self.delays, self.decided, strict=True):
            one.delays = delays - delays[0]
            one.heights[:] = one.sender.heights(one.sender.points[decided])
        last_begun = max(one.onsets()[0] for one in sent)
        window = slice(0, min(int(last_begun + SPAN * learner.bins_per_slot), bins.size))
        learner.look_at(window, bins.values[:, window])
        for turn in range(FIRST_TURNS):
            learner.learn(robust=turn > 0)

        trains = np.array([one.train(one.heights[0], slice(0, bins.size)) for one in sent])
        expected = np.array([r.baseline + r.signal(trains) for r in learner.receivers])
        senders = [
            SenderReplay(
                ages=bins.time_of(one.times()[0] + np.arange(one.ages)) - arrival.start,
                learnt=np.array([receiver.pulses[s] for receiver in learner.receivers]),
                modelled=np.array([terms.model for terms in one.terms]),
                first_onset=arrival.first_onset,
                onsets=bins.time_of(one.symbol_onsets()),
            )
            for s, (one, arrival) in enumerate(zip(sent, decoder.arrivals, strict=True))
        ]
        return Replay(bins, expected, senders)
