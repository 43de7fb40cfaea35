"""The pieces of the joint decoder, each against dense linear algebra or a known link."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, signal, special, stats
from support import UNIFORM, rig

import mcident
from mcident.detection.acquisition import acquired, modelled
from mcident.detection.bins import Bins
from mcident.detection.clock import FREE, STEADY
from mcident.detection.joint import schedule
from mcident.detection.joint.banded import BandedNormal
from mcident.detection.joint.checks import Checks, symbol_misfits
from mcident.detection.joint.inference import Alphabets, Likelihood, Sites, propagate
from mcident.detection.joint.learner import Learner
from mcident.detection.joint.lock import pilots_show, settle_locks
from mcident.detection.joint.receiver import LearntReceiver
from mcident.detection.joint.response import Terms
from mcident.detection.joint.symbols import Symbols
from mcident.detection.joint.transmission import Transmission, lead_of
from mcident.detection.senders import senders_of

PILOTS = "1011000111010010"
SLOT, STEP, START = 4.0, 2.0, 100.0


def sending(length, alphabet=("0", "1"), **keys):
    """Return an experiment with a random message, the arrival that it models, and the message."""
    message = np.random.default_rng(3).integers(0, len(alphabet), length)
    release = {**UNIFORM, "amount": 5, "symbol_interval": SLOT, "time": START, **keys}
    release |= {"pilots": PILOTS, "message_length": length, "alphabet": alphabet}
    release["symbols"] = PILOTS + "".join(alphabet[word] for word in message)
    experiment = rig(0.2, release)
    return experiment, modelled(experiment, senders_of(experiment)[0], release["time"]), message


def received(experiment, size, noise=0.02):
    """Return bins of the experiment's signal, whose pulses are about 1 high."""
    values = mcident.simulate(experiment, STEP * np.arange(size))["rx"]
    return Bins(0.0, STEP, values[None] + np.random.default_rng(0).normal(0, noise, size))


def blocks_of(matrix, size):
    cuts = [slice(first, first + size) for first in range(0, len(matrix), size)]
    return [matrix[c, c] for c in cuts], [matrix[b, a] for a, b in itertools.pairwise(cuts)]


def test_the_banded_normal_is_the_dense_one():
    rng = np.random.default_rng(0)
    root = np.triu(np.tril(rng.normal(size=(10, 10))), -3)
    precision = root.T @ root + np.eye(10)
    covariance = np.linalg.inv(precision)
    normal = BandedNormal(*blocks_of(precision, 4))
    vector = rng.normal(size=10)
    assert normal.solve(vector) == pytest.approx(covariance @ vector)
    deviations = normal.deviations(np.eye(10))
    assert deviations @ deviations.T == pytest.approx(covariance, abs=1e-12)
    assert normal.covariances(2) == pytest.approx(np.array(blocks_of(covariance, 2)[0]))


def test_expectation_propagation_comes_close_to_counting_all_messages():
    rng = np.random.default_rng(1)
    levels = np.array([-1.0, 0.0, 1.0])
    channel = 1.6 * linalg.convolution_matrix([1.0, 0.4], 6)
    readings = channel @ rng.choice(levels, 6) + rng.standard_normal(7)
    messages = np.array(list(itertools.product(range(3), repeat=6)))
    odds = special.softmax(-np.sum((levels[messages] @ channel.T - readings) ** 2, axis=1) / 2)
    exact = np.array([np.bincount(words, odds) for words in messages.T])

    likelihood = Likelihood(*blocks_of(channel.T @ channel, 3), channel.T @ readings)
    alphabets = Alphabets(np.tile(levels[:, None], (6, 1, 1)), np.ones((6, 3), bool))
    sites = Sites(np.full((6, 1), 1.5), np.zeros((6, 1)))
    beliefs, _ = propagate(likelihood, sites, alphabets, 25, rng.standard_normal((6, 4000)))
    assert beliefs.probabilities == pytest.approx(exact, abs=0.01)
    mean = exact @ levels
    assert beliefs.draws.mean(axis=0)[:, 0] == pytest.approx(mean, abs=0.04)
    assert beliefs.draws.var(axis=0)[:, 0] == pytest.approx(exact @ levels**2 - mean**2, abs=0.04)


def test_a_transmissions_train_and_pulse_give_the_simulated_signal():
    experiment, arrival, message = sending(10, ("10", "01", "11"))
    bins = received(experiment, 160, noise=0.0)
    sent = Transmission(arrival, bins)
    heights = sent.sender.heights(sent.sender.points[message])
    train = sent.train(heights, slice(0, 160))
    assert np.convolve(train, sent.terms[0].model)[:160] == pytest.approx(bins.values[0], abs=0.08)
    assert bins.time_of(sent.onsets()[0]) == pytest.approx(arrival.first_onset, abs=STEP / 2)
    assert sent.pilots_end == sent.symbol_onsets()[0] == sent.symbol_onsets()[1] - sent.symbol_bins
    assert sent.end == sent.onsets()[-1] + 48 * SLOT / STEP


def test_a_pulse_is_learnt_from_just_before_its_stated_release():
    arrival = sending(10)[1]
    later = [
        replace(arrival, start=START + slots * SLOT - arrival.onset) for slots in (1, 19.5, 60)
    ]
    assert list(map(lead_of, later)) == [16, 24, 16]
    assert lead_of(sending(10, ("1" * 14, "0" * 14))[1]) == 3 * 14


def test_a_sliding_transmission_keeps_the_times_and_beliefs_of_its_symbols():
    sent = Transmission(sending(10, ("10", "01"))[1], Bins(0.0, STEP, np.zeros((1, 9))))
    sent.drift = 0.01
    sent.delays = sent.drift * np.arange(sent.sender.slots)
    before = sent.symbol_times()
    symbols = Symbols([sent])
    symbols.probabilities[:, 0] = np.arange(10) / 10
    sent.drop_before(int(before[3]))
    sent.extend_to(int(before[-1] + 3.3 * sent.symbol_bins), 100)
    assert sent.symbol_times() == pytest.approx(before[0] + 4.04 * np.arange(3, 13))
    assert symbols.renewed([3]).probabilities[:, 0].tolist() == [
        *np.arange(3, 10) / 10,
        *[0.5] * 3,
    ]
    sent.extend_to(10_000, 20)
    assert (sent.dropped_symbols, sent.sender.length, sent.heights.shape[1]) == (3, 17, 34)


def test_the_symbols_likelihood_is_that_of_their_trains():
    rng = np.random.default_rng(0)
    sent = Transmission(sending(60, ("10", "01", "11"))[1], Bins(0.0, STEP, np.zeros((1, 9))))
    sent.delays += 0.15
    window = slice(10, 330)
    pulse = rng.normal(size=7)
    readings, weights = rng.random((2, 1, 320))
    mean = sent.sender.expected_heights()
    units = np.eye(120).reshape(120, 60, 2)
    trains = [sent.train(sent.sender.heights(unit) - mean, window) for unit in units]
    columns = np.array([np.convolve(train, pulse)[:320] for train in trains]).T
    symbols = Symbols([sent])
    chosen = symbols.within(window)
    found = symbols.likelihood(chosen, window, [[sent.signatures(pulse)]], readings, weights)
    diagonal, below = blocks_of(columns.T * weights @ columns, len(found.diagonal[0]))
    for own, dense in zip(found.diagonal + found.below, diagonal + below, strict=True):
        assert own == pytest.approx(dense, abs=1e-9)
    assert found.information == pytest.approx(columns.T @ (weights * readings)[0], abs=1e-9)


def test_forgetting_moves_a_sites_moments_towards_the_prior():
    symbols = Symbols([Transmission(sending(2)[1], Bins(0.0, STEP, np.zeros((1, 9))))])
    symbols.sites = Sites(np.full((2, 1), 20.0), np.full((2, 1), 10.0))
    symbols.forget(np.array([1]), 0.25)
    variance = 1 / symbols.sites.precision[:, 0]
    assert variance == pytest.approx([0.05, 0.75 * 0.05 + 0.25 * 0.25])
    assert symbols.sites.information[:, 0] * variance == pytest.approx([0.5, 0.375])


def gamma_pulse(lead=16, shape=3.0):
    """Return a pulse with two bins in a slot, which rises after `lead` slots."""
    return 4 * stats.gamma.pdf(np.arange(2 * (lead + 48)) - 2 * lead, shape)


def test_the_terms_columns_are_the_signals_of_their_pulses():
    rng = np.random.default_rng(0)
    terms = Terms.around(gamma_pulse(), 2, 16)
    weights = rng.normal(size=len(terms.groups))
    lagged = rng.normal(size=(5, len(terms.model)))
    assert terms.columns(lagged) @ weights == pytest.approx(
        lagged @ (terms.pulse(weights) - terms.model)
    )
    assert terms.detailed == 2 * (16 + 10)
    assert terms.shapes[:, 1] == pytest.approx(2 * np.gradient(terms.model))
    # The smooth terms begin six slots before the onset, and follow the pulse's height.
    smooth = terms.shapes[:, 2:].sum(axis=1)
    assert (smooth[:21].any(), smooth[60]) == (False, pytest.approx(0.05 * terms.peak, rel=0.01))
    assert smooth[34] == pytest.approx(1.05 * terms.peak)


def test_a_receiver_learns_its_pulse_baseline_and_noise():
    rng = np.random.default_rng(0)
    trains = np.zeros((1, 1, 4000))
    trains[..., ::2] = rng.integers(0, 2, 2000)
    truth = 1.3 * gamma_pulse(shape=3.5)
    truth[20] = 0.3  # a pump's jolt, long before the particles
    clean = np.convolve(trains[0, 0], truth)[:4000]
    innovations = np.sqrt(1e-3 + 2e-3 * clean) * rng.standard_normal(4000)
    readings = 5 + clean + signal.lfilter([1], [1, -0.6], innovations)
    readings[1000] = np.nan
    receiver = LearntReceiver([Terms.around(gamma_pulse(), 2, 16)], 4.0, 0.3, 2, 1.0)
    for _ in range(5):
        receiver.learn(readings, trains, receiver.weights(readings, trains))
    assert receiver.pulses[0] == pytest.approx(truth, abs=0.02)
    assert receiver.baseline == pytest.approx(5, abs=0.06)
    assert receiver.whitening == pytest.approx([1, -0.6, 0], abs=0.05)
    assert (receiver.floor, receiver.shot) == pytest.approx((1e-3, 2e-3), rel=0.35)

    readings[2000] += 100
    weights = receiver.weights(readings, trains)
    assert np.flatnonzero(weights == 0).tolist() == [0, 1, 1000, 1001, 1002]
    assert weights[2000] == pytest.approx(8 / 100**2, rel=0.01)


def test_a_receivers_evidence_is_the_marginal_normal_density():
    rng = np.random.default_rng(0)
    terms = Terms.around(gamma_pulse(), 2, 16)
    receiver = LearntReceiver([terms], 0.5, 0.3, 0, 0.7)
    readings = rng.normal(size=150)
    weights = 1 + rng.random(150)
    own = []
    dense = []
    for train in rng.integers(0, 2, (2, 150)).astype(float):
        lagged = linalg.convolution_matrix(train, len(terms.model))[:150]
        columns = terms.columns(lagged) * 0.7 * terms.prior_sizes[terms.groups]
        covariance = columns @ columns.T + np.diag(1 / weights) + 1e4
        dense.append(
            stats.multivariate_normal(0.5 + lagged @ terms.model, covariance).logpdf(readings)
        )
        own.append(receiver.log_evidence(readings, train[None, None], weights))
    assert np.diff(own) == pytest.approx(np.diff(dense), abs=0.01)


def learnt(experiment, arrival, size, clock=STEADY):
    bins = received(experiment, size)
    learner = Learner(bins, [arrival], 1.0, clock)
    learner.look_at(slice(0, size), bins.values)
    for _ in range(4):
        learner.turn(sampling=True)
    return learner


def decided(learner):
    return learner.symbols.probabilities.argmax(axis=1).tolist()


@pytest.mark.parametrize(("shift", "sign"), [(1, 1), (-2, 1), (1, -1)])
def test_a_message_that_has_slipped_is_moved_back(shift, sign):
    experiment, arrival, message = sending(40, ("1100", "0011"))
    learner = learnt(experiment, arrival, 480)
    assert (decided(learner), pilots_show(learner, 0)) == (message.tolist(), True)
    learner.symbols.probabilities = np.roll(learner.symbols.probabilities, shift, 0)[:, ::sign]
    learner.turn = lambda: None  # so that only the check of the lock can mend the message
    settle_locks(learner, [0])
    (sent,) = learner.transmissions
    assert sent.heights[0] == pytest.approx(list(map(int, experiment.release.symbols)), abs=1e-9)


def test_a_right_lock_is_not_doubted_and_wrong_pilots_do_not_show():
    experiment, arrival, _ = sending(40)
    checks = Checks(learner := learnt(experiment, arrival, 200))
    checks.check_pilots()
    checks.check_locks([0])
    decoded = checks.decoded(0, learner.misfit)
    assert (decoded.faults, decoded.guessed < 1e-3) == ((), True)
    assert np.median(decoded.misfit) == pytest.approx(0.8, rel=0.6)
    checks.lock_doubts[0] = 0.3
    assert "shifted" in checks.decoded(0, learner.misfit).faults[0]
    silent = experiment.replace({"release.symbols": "0" * 16 + experiment.release.symbols[16:]})
    assert not pilots_show(learnt(silent, arrival, 200), 0)


def test_misfits_are_means_over_the_pilots_and_over_each_symbol():
    sent = Transmission(sending(3)[1], Bins(0.0, STEP, np.zeros((1, 9))))
    misfit = np.full(200, 0.5)
    second = int(sent.symbol_onsets()[1])
    misfit[second : second + 2] = 7.0, np.nan
    assert symbol_misfits(sent, misfit[20:], 20) == pytest.approx([0.5, 0.5, 7, 0.5])


def test_a_long_message_from_a_slow_clock_is_decoded_window_by_window(monkeypatch):
    monkeypatch.setattr(schedule, "SPAN", 370)
    monkeypatch.setattr(schedule, "_LAST_TURNS", 2)
    experiment, arrival, message = sending(340)
    bins = received(experiment.replace({"release.symbol_interval": 1.004 * SLOT}), 810)
    (decoded,) = schedule.Schedule(Learner(bins, [arrival], 1.0, FREE), bins).run()
    assert decoded.probabilities.argmax(axis=1).tolist() == message.tolist()
    assert (decoded.drift, decoded.doubts) == (pytest.approx(0.004, rel=0.1), [])
    assert decoded.delays - 0.004 * np.arange(356) == pytest.approx(np.zeros(356), abs=0.2)


def test_the_matched_filter_finds_each_start_and_how_far_a_pulse_is_stretched():
    first, arrival, _ = sending(30)
    other = {**first.release.model_dump(), "name": "b", "time": 190.0, "pilots": PILOTS[::-1] * 3}
    other["symbols"] = other["pilots"] + first.release.symbols[16:]
    both = first.replace(releases=[first.release.model_dump(), other])
    second = modelled(both, senders_of(both)[1], 0.0)
    found = acquired(received(both, 320), 0, [replace(arrival, start=0.0), second])
    onsets = [one.first_onset - arrival.onset for one in found]
    assert onsets == pytest.approx([START, 190.0], abs=STEP)
    stretched = replace(arrival, stretch=2.0)
    ages = np.arange(0.0, 30.0)
    assert 2 * stretched.sampled(2 * ages, 2.0) == pytest.approx(arrival.sampled(ages, 1.0))
    assert (stretched.onset, stretched.rise_time) == (2 * arrival.onset, 2 * arrival.rise_time)
