"""Decoding sample by sample."""

import pickle

import numpy as np
import pytest
from scipy import stats
from support import SECTION, UNIFORM, codes, rig

import mcident
from mcident.detection.live import follower
from mcident.detection.live.backlog import Backlog
from mcident.detection.live.outbox import Outbox
from mcident.detection.reliability import Decoded
from mcident.detection.senders import senders_of

PILOTS = "1011000111010010"
SLOT = 4.0


def release(length, seed=0, alphabet=("0", "1"), pilots=PILOTS, **keys):
    """Return a release's keys with its symbols, and its message."""
    message = np.random.default_rng(seed).integers(0, len(alphabet), length).tolist()
    symbols = pilots + "".join(alphabet[word] for word in message)
    sent = {"alphabet": alphabet, "pilots": pilots, "message_length": length, "symbols": symbols}
    return {
        **UNIFORM,
        "amount": 2000,
        "symbol_interval": SLOT,
        "time": 8.0,
        **sent,
        **keys,
    }, message


def link(*releases):
    end = max(one["time"] + one["symbol_interval"] * len(one["symbols"]) for one in releases)
    sampling = {"interval": 1.0, "duration": end + 40}
    return rig(0.2, noise={"model": "poisson"}, sampling=sampling).replace(releases=releases)


def samples(truth):
    data = mcident.simulate(truth, noise=True)
    return list(zip(data.time.tolist(), data["rx"].tolist(), strict=True))


def fed(decoder, rows):
    return [decision for row in rows for decision in decoder.update(*row)]


def symbols(decisions, name="release"):
    return [one.symbol for one in decisions if one.release == name]


def test_each_symbol_comes_within_the_delay_and_the_memory_stays_constant(monkeypatch):
    monkeypatch.setattr(follower, "_MESSAGE_SLOTS", 200)
    sent, message = release(130, alphabet=("100", "010", "001"))
    truth = link(sent)
    decoder = mcident.LiveDecoder(truth.replace(releases=[{**sent, "message_length": 1_000_000}]))
    rows = samples(truth)
    decisions = fed(decoder, rows[:1100])
    size = len(pickle.dumps(decoder))
    decisions += fed(decoder, rows[1100:1630])
    assert len(pickle.dumps(decoder)) < 1.02 * size
    assert [one.index for one in decisions] == list(range(len(decisions)))
    assert symbols(decisions) == message[: len(decisions)]
    assert min(one.confidence for one in decisions) > 0.99
    waited = [one.time - 8.0 - SLOT * (len(PILOTS) + 3 * one.index) for one in decisions]
    assert decoder.delay - SLOT * 3 - 2 < min(waited) <= max(waited) < decoder.delay + 2 < 65
    assert (codes(decoder), decoder.is_complete) == ([], False)


def test_the_pilots_are_awaited_through_a_long_silence_and_a_bubble():
    sent, message = release(12, time=700.0)
    truth = link(sent)
    rows = [(time, value + 500 * (150 < time < 156)) for time, value in samples(truth)]
    decoder = mcident.LiveDecoder(truth.replace({"release.time": 0.0, "D": None, "v0": None}))
    assert fed(decoder, rows[:650]) == []
    assert "rose at 150" in decoder.warnings[0].message
    assert (symbols(fed(decoder, rows[650:])), decoder.warnings) == (message, ())
    assert (decoder.is_complete, decoder.finish()) == (True, [])


def test_wrong_pilots_are_not_found_later_in_the_message():
    truth = link(sent := release(150)[0])
    decoder = mcident.LiveDecoder(link({**sent, "pilots": "1000000011111111"}))
    assert (fed(decoder, samples(truth)), decoder.finish()) == ([], [])
    assert codes(decoder) == ["no-signal"]


def test_two_senders_are_followed_although_one_starts_later():
    noise = "0110100111010001101100011101001000110101"
    a, first = release(30, 1, ("1100", "0011"), noise, name="a", symbol_interval=2.0)
    b, second = release(20, 2, ("1010", "0101"), noise[::-1], name="b", symbol_interval=2.0)
    truth = link(a, {**b, "time": 95.0, "z": 0.0})
    decoder = mcident.LiveDecoder(truth)
    rows = samples(truth)
    decisions = fed(decoder, rows[:280])
    assert codes(decoder) == []
    # The one is declared unreliable by force, to see that the other is then warned of too.
    decoder._follower.outboxes[0].warning = mcident.Notice("unreliable", "a")
    decisions += fed(decoder, rows[280:]) + decoder.finish()
    assert (symbols(decisions, "a"), symbols(decisions, "b")) == (first, second)
    assert "overlaps with a" in decoder.warnings[1].message


def test_symbols_in_a_gap_and_after_the_end_are_guesses():
    sent, message = release(60)
    truth = link(sent)
    rows = [(t, -9999 if t == 120 else y) for t, y in samples(truth)[:260] if not 150 < t < 190]
    decoder = mcident.LiveDecoder(truth)
    decisions = fed(decoder, rows) + decoder.finish()
    released = 8.0 + SLOT * (len(PILOTS) + np.arange(len(decisions)))
    assert 259 - SLOT <= released[-1] < 259 + 3 * SLOT
    sure = np.array([one.confidence > 0.99 for one in decisions])
    unseen = ((released > 150) & (released < 176)) | (released > 258)
    seen = (released < 140) | ((released > 196) & (released < 250))
    assert (sure[unseen].any(), sure[seen].all()) == (False, True)
    assert (np.equal(symbols(decisions), message[: len(decisions)]) | ~sure).all()
    assert codes(decoder) == ["no-reading", "unreliable", "cut-short"]
    with pytest.raises(mcident.InputError, match="has ended"):
        decoder.update(300.0, 1.0)


def test_bad_samples_are_refused_and_an_empty_stream_is_reported():
    decoder = mcident.LiveDecoder(link(sent := release(4)[0]))
    assert decoder.update(5.0, {"rx": None}) == []
    for time, readings, words in [
        (4, 1, "backwards"),
        (6, [1, 2], "each of rx"),
        (6, np.inf, "inf"),
    ]:
        with pytest.raises(mcident.InputError, match=words):
            decoder.update(time, readings)
    assert (decoder.warnings, decoder.finish(), codes(decoder)) == ((), [], ["no-signal"])
    with pytest.raises(mcident.InputError, match="release.event"):
        mcident.LiveDecoder(link({**sent, "event": "pulse"}))


def test_the_backlog_averages_readings_that_share_a_time():
    backlog = Backlog(rig(receiver=SECTION), SLOT)
    for time, reading in [(0, 9), (1, 1), (1, 3), (2, np.nan), (3, 5), (3, np.nan)]:
        backlog.add(time, np.array([reading]))
    assert backlog.whole
    backlog.forget(0.5)
    recording = backlog.trial()[0].recording
    np.testing.assert_equal([recording.time, recording["rx"]], [[1, 2, 3], [2, np.nan, 5]])
    assert not backlog.whole


def decoding(ones, first=0):
    ones = np.asarray(ones, float)
    return Decoded(np.column_stack([1 - ones, ones]), np.ones(len(ones)), 0.0, ones, first=first)


def test_a_gap_that_the_clock_cannot_bridge_lowers_all_later_confidence():
    outbox = Outbox(senders_of(link(release(40)[0]))[0])
    outbox.note_gap(2.0)
    outbox.note_gap(2.0)
    held = (1 - 2 * stats.norm.sf(0.5, scale=0.4)) ** 2
    decisions = outbox.take(decoding([1] * 20), 20, 0.0)
    assert decisions[-1].confidence == pytest.approx(held + (1 - held) / 2)
    assert "too long for the clock" in outbox.warning.message


def test_symbols_that_are_later_read_otherwise_raise_the_alarm():
    outbox = Outbox(senders_of(link(release(40)[0]))[0])
    outbox.take(decoding([1, 0, 1, 0, 1, 0]), 5, 0.0)
    (decision,) = outbox.take(decoding([0, 1, 0, 1, 0, 1], first=1), 5, 1.0)
    assert (decision.index, decision.symbol, outbox.warning) == (5, 0, None)
    (decision,) = outbox.take(decoding([0, 1, 0, 0, 1], first=2), 5, 2.0)
    assert decision.confidence == pytest.approx(1 - 3 / 20)
    assert "about 3 symbols that came out are now read" in outbox.warning.message
