"""Alphabets, several senders and receivers, receptors, and missing evidence."""

import numpy as np
import pytest
from scipy import special
from support import ROOT, SECTION, UNIFORM, codes, curve, miss, rig, script

import mcident

HERE = mcident.Workers(1)
LENGTH = 80


def sender(seed=0, alphabet=("0", "1"), **keys):
    """A release's keys, with its symbols, and the message in them."""
    rng = np.random.default_rng(seed)
    pilots = "".join(rng.choice(alphabet, 40))
    message = "".join(map(str, rng.integers(0, len(alphabet), LENGTH)))
    symbols = pilots + "".join(alphabet[int(digit)] for digit in message)
    sent = {"alphabet": alphabet, "pilots": pilots, "message_length": LENGTH, "symbols": symbols}
    return {**UNIFORM, "amount": 2000, "symbol_interval": 4.0, "time": 5.0, **sent, **keys}, message


def link(*releases, receivers=SECTION):
    end = max(one["time"] + one["symbol_interval"] * len(one["symbols"]) for one in releases)
    sampling = {"interval": 0.5, "duration": end + 30}
    plain = rig(0.2, receiver=receivers, noise={"model": "poisson"}, sampling=sampling)
    return plain.replace(releases=releases)


def decoded(truth, data=None, **options):
    """Without the symbols, D and v0."""
    releases = [{**one.model_dump(), "symbols": None} for one in truth.releases]
    known = truth.replace({"D": None, "v0": None}, releases=releases)
    return mcident.detect(known, data or mcident.simulate(truth, noise=True), **options)


def wrong(found, message):
    return np.array(list(found.message)) != list(message)


@pytest.mark.parametrize(
    "alphabet", [("0", "1", "2", "3"), ("10", "01"), ("1000", "0100", "0010", "0001")]
)
def test_any_alphabet_is_decoded_with_a_chance_for_each_word(alphabet):
    release, message = sender(alphabet=alphabet)
    found = decoded(link(release)).releases["release"]
    assert found.message == message
    assert np.sum(found.probabilities, axis=1) == pytest.approx(np.ones(LENGTH))


def test_levels_that_overlap_heavily_are_mostly_read_and_as_often_as_claimed():
    release, message = sender(4, ("0", "1", "2", "3"), symbol_interval=2.0, amount=300)
    found = decoded(link(release)).releases["release"]
    assert found.error_rate / 3 < wrong(found, message).mean() < min(3 * found.error_rate, 0.2)


def test_two_senders_are_told_apart_and_a_silent_one_is_unreliable():
    a, first = sender(1, ("1100", "0011"), name="a", symbol_interval=2.0)
    b, second = sender(2, ("1010", "0101"), name="b", symbol_interval=2.0, time=61.0, z=0.0)
    found = decoded(link(a, b))
    assert [found.releases[name].message for name in "ab"] == [first, second]
    assert "unreliable" not in codes(found)
    alone = decoded(link(a, b), mcident.simulate(link(a, {**b, "amount": 1e-6}), noise=True))
    assert [w.message[0] for w in alone.warnings if w.code == "unreliable"] == ["b"]
    assert (alone.releases["a"].message, alone.releases["b"].error_rate > 0.2) == (first, True)


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return script("benchmarks/confidence.py")


def test_a_pump_that_jolts_the_sensor_does_not_lock_a_symbol_off(study):
    claimed, is_wrong, warned = study.one_run("wrong start, pumps", 1007)
    assert (is_wrong.sum(), warned.any(), claimed.mean() < 0.01) == (0, False, True)


@pytest.mark.parametrize("detector", ["adaptive", "viterbi"])
def test_a_tiny_receiver_that_is_listed_first_does_no_harm(detector):
    release, message = sender(amount=500)
    tiny = {**SECTION, "name": "tiny", "length": 1e-7}
    found = decoded(link(release, receivers=[tiny, SECTION]), detector=detector)
    assert found.releases["release"].message == message


@pytest.mark.parametrize("fault", ["gap", "stuck", "code"])
def test_missing_evidence_lowers_confidence_there_and_nowhere_else(fault):
    release, message = sender()
    data = mcident.simulate(truth := link(release), noise=True)
    values = data["rx"].copy()
    values[(data.time > 300) & (data.time < 380)] = {"gap": np.nan, "stuck": 217, "code": -9999}[
        fault
    ]
    found = decoded(truth, (data.time, values)).releases["release"]
    doubted = np.array(found.confidence) < 0.9
    assert 14 <= doubted.sum() <= 24
    assert not wrong(found, message)[~doubted].any()


def test_a_fixed_detector_is_refused_for_other_alphabets():
    with pytest.raises(mcident.InputError, match="use 'adaptive'"):
        decoded(link(sender(alphabet=("10", "01"))[0]), detector="dfe")


RECEPTORS = {**SECTION, "binding": {"on": 2e-3, "off": 1.5, "receptors": 2000}}


def test_receptors_reach_their_equilibrium_with_binomial_noise():
    steady = rig(0.5, {**UNIFORM, "amount": 1, "rate": 200.0}, noise={"model": "poisson"})
    times = np.arange(100, 4100, 4.0)
    share = 1 / (1 + 1.5 / (2e-3 * curve(steady, times[:1])[0]))
    bound = curve(steady.replace(receivers=[RECEPTORS]), times, noise=True)
    assert bound.mean() == pytest.approx(2000 * share, rel=0.01)
    assert bound.var() == pytest.approx(2000 * share * (1 - share), rel=0.15)


def test_receptors_are_fitted_and_decoded():
    once = rig(0.2, {**UNIFORM, "amount": 4000}, RECEPTORS, free=["v0", "rx.binding.off"])
    result = mcident.fit(
        once, (once.sampling.times(), np.random.default_rng(0).normal(curve(once), 5))
    )
    assert miss(result["rx.binding.off"].value, 1.5) < 0.02
    release, message = sender()
    assert decoded(link(release, receivers=RECEPTORS)).releases["release"].message == message


def test_the_free_gain_and_offset_of_receptors_are_estimated():
    release, message = sender(alphabet=("0", "1", "2", "3"), symbol_interval=6.0)
    truth = link(release, receivers=RECEPTORS)
    counts = mcident.simulate(truth, noise=True)
    stated = truth.replace(noise={}, fit={"free": ["D", "v0", "rx.gain", "rx.offset"]})
    found = decoded(stated, (counts.time, 4 * counts["rx"] + 3000))
    assert found.releases["release"].message == message
    assert found.channel["rx.gain"] == pytest.approx(4, rel=0.25)
    assert found.channel["rx.offset"] == pytest.approx(3000, abs=200)


def test_four_levels_without_interference_meet_the_closed_form():
    release = {**UNIFORM, "amount": 1, "alphabet": list("0123"), "symbol_interval": 4.0}
    plain = rig(
        1e-3, release, channel={"profile": "plug"}, sampling={"interval": 1.0, "duration": 9.0}
    )
    distance = np.linalg.norm(curve(plain))
    noisy = plain.replace(noise={"sigma": float(distance / 3)})
    (row,) = mcident.error_rates(noisy, symbols=1000, workers=HERE).rows
    exact = 1.5 * special.ndtr(-1.5)
    assert abs(row["rate"] - exact) < row["high"] - row["low"]
    assert row["bit_error_rate"] == pytest.approx(row["rate"] / 2, rel=0.02)
    assert 1.3 / 4 < row["information"] < 1.6 / 4
