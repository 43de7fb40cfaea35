"""Decoding in a flow that shifts the pulses by more than a slot."""

import numpy as np
import pytest

import mcident
from mcident.channel.physics.driving import Flow
from mcident.detection.bins import Bins
from mcident.detection.decoder import Decoder
from mcident.detection.senders import senders_of
from mcident.detection.varying import decode_varying, slot_matrix
from tests.support import SECTION, UNIFORM, curve, miss, rig

PILOTS = "1011001110001010"
PULSATION = {"pulsation": {"amplitude": 0.9, "period": 13.0, "phase": 0.7}}
WEAK = {"pulsation": {"amplitude": 0.3, "period": 3.1}}  # whose pulses are tabulated by phase
STOPPING = {"waveform": {"times": [10, 11, 16, 17], "values": [1, 0, 0, 1.5]}}


def link(flow, length, pilots=PILOTS, **release):
    """Return a link, a random message, and the experiment that sends it."""
    keys = {**UNIFORM, "symbol_interval": 2.0, "pilots": pilots, "message_length": length}
    channel = {"profile": "plug", **flow}
    noise = {"model": "poisson"}
    stated = rig(0.02, {**keys, **release}, {**SECTION, "offset": 20.0}, channel, noise=noise)
    (sender,) = senders_of(stated)
    message = np.random.default_rng(0).integers(0, len(sender.words), length)
    return stated, message, stated.replace({"release.symbols": sender.train(message)})


def bins_of(sent, end, noise):
    times = np.arange(0, end, 0.25)
    return Bins(0.0, 0.25, curve(sent, times, noise=noise)[None] - 20.0)


def test_a_sinusoid_wanders_by_its_amplitude_times_its_period_over_pi():
    flow = Flow(rig(channel=PULSATION).channel, 1.0)
    assert flow.wander == pytest.approx(0.9 * 13 / np.pi, rel=0.01)


@pytest.mark.parametrize(("flow", "length"), [(WEAK, 30), (PULSATION, 8), (STOPPING, 8)])
def test_the_slots_pulses_add_up_to_the_whole_train(flow, length):
    stated, message, sent = link(flow, length, "1011", time=0.3)
    (arrival,) = Decoder.known(stated, senders_of(stated)).arrivals
    bins = bins_of(sent, 34, False)
    heights = np.concatenate([arrival.sender.pilots, message])
    assert miss(slot_matrix(stated, arrival, bins) @ heights, bins.values[0]) < 0.015


def test_words_of_several_slots_are_read_and_a_wrong_flow_is_not_confirmed():
    stated, message, sent = link(PULSATION, 30, alphabet=["100", "010", "001"])
    bins = bins_of(sent, 225, True)

    def decoded(experiment):
        decoder = Decoder.known(experiment, senders_of(experiment))
        return decode_varying(experiment, decoder.arrivals, bins, decoder.noise)

    (right,), confirmed = decoded(stated)
    assert confirmed
    assert right.probabilities.argmax(axis=1).tolist() == message.tolist()
    (wrong,), confirmed = decoded(stated.replace({"pulsation.period": 12.0}))
    assert not confirmed
    assert wrong.doubts


def test_detect_finds_the_start_and_the_message_in_a_strong_pulsation():
    stated, message, sent = link(PULSATION, 60, time=5.3)
    data = mcident.simulate(sent, np.arange(0, 170, 0.25), noise=True)
    found = mcident.detect(stated.replace({"release.time": 0.0}), data)
    assert found.releases["release"].message == "".join(map(str, message))
    assert found.start == pytest.approx(5.3, abs=0.1)
