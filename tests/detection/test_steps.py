"""The steps before and after the decoders: bins, screening, sensors, the clock and the doubts."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import SECTION, UNIFORM, curve, rig

import mcident
from mcident.detection import reliability
from mcident.detection.bins import Bins, means_between
from mcident.detection.clock import FREE, STEADY, Clock, smoothed
from mcident.detection.decoder import Decoder
from mcident.detection.pilots import first_rise, fit_pilots
from mcident.detection.reliability import Decoded
from mcident.detection.screening import screened
from mcident.detection.senders import senders_of
from mcident.detection.sensors import signal_seen
from mcident.io.inputs import single

SENDER = {**UNIFORM, "symbol_interval": 4.0, "pilots": "0011010011", "message_length": 20}


def trial_of(times, values, experiment=None):
    return single(experiment or rig(), (times, values), "detect")


def test_bins_are_means_over_time_and_are_missing_in_gaps():
    times = np.array([0, 1, 2, 2.5, 3, 4, 5, 20, 21, 22.0])
    values = np.array([1, 2, 3, 7, np.nan, 5, 5, 9, 9, 9])
    means = means_between(times, values, np.array([-1.5, -0.5, 0.5, 1.5, 2.5, 3.5, 4.5, 5.5, 6.5]))
    np.testing.assert_allclose(means, [np.nan, 1, 2, 4, 6.5, 5, np.nan, np.nan])
    bins = Bins.of(trial_of(np.arange(10.0, 30), np.arange(10.0, 30)), 2.0, 14.0, 19.0)
    assert bins.times.tolist() == bins.values[0].tolist() == [14.5, 16.5, 18.5]
    assert bins.bin_of(17.5) == 1.5


def test_error_codes_and_a_stuck_sensor_are_left_out_but_chance_repeats_are_not():
    times = np.arange(400.0)
    values = 100 + np.random.default_rng(0).normal(size=400)
    values[[7, 300]] = -999, 999
    values[100:120] = values[200:205] = 100.0
    values[350] = 110.0
    trial, notices = screened(trial_of(times, values), slot=4.0)
    assert np.flatnonzero(np.isnan(trial.readings)).tolist() == [7, *range(100, 120), 300]
    assert list(notices) == ["rx: error codes", "rx: stuck"]
    rounded = np.round(100 + np.random.default_rng(0).normal(0, 0.25, 400))
    assert np.isfinite(screened(trial_of(times, rounded), slot=4.0)[0].readings).all()


def test_a_sensor_that_binds_and_drifts_is_inverted():
    binding = {"on": 1e-3, "off": 1.5, "receptors": 2000}
    bound = rig(receiver={**SECTION, "binding": binding, "gain": 3.0, "offset": 50, "drift": 2.0})
    times = np.arange(0, 16, 0.05)
    seen = signal_seen(bound.receivers[0], times, curve(bound, times))
    assert seen == pytest.approx(3 * curve(rig(), times), abs=0.005 * seen.max())


def test_a_senders_words_are_points_and_its_message_is_cut_to_the_time():
    (sender,) = senders_of(rig(release={**SENDER, "alphabet": ["100", "010", "001"]}))
    message = np.arange(20) % 3
    assert sender.points.shape == (3, 2)
    heights = sender.heights(sender.points[message])
    assert heights == pytest.approx(list(map(int, sender.train(message))), abs=1e-12)
    assert (sender.slots, sender.visible_pilots) == (70, 8)
    assert [sender.symbols_within(time) for time in (47.9, 48.0, 60.0, 1e3)] == [0, 1, 2, 20]
    assert [sender.cut_to(time).length for time in (0.0, 58.0, 59.0, 1e3)] == [1, 2, 3, 20]


def dense_clock(clock, walk, observed, curvature):
    """Return the log evidence, the delays and the drift, by Gaussian process regression."""
    slots = np.arange(len(observed))
    prior = (
        0.01 + walk**2 * np.minimum.outer(slots, slots) + clock.drift**2 * np.outer(slots, slots)
    )
    total = prior + np.diag(1 / curvature)
    weights = np.linalg.solve(total, observed)
    evidence = stats.multivariate_normal(cov=total).logpdf(observed)
    return evidence, prior @ weights, clock.drift**2 * slots @ weights


@pytest.mark.parametrize("walk", [0.002, 0.03])
def test_the_clock_is_a_gaussian_process_with_the_likeliest_walk(walk):
    rng = np.random.default_rng(0)
    curvature = rng.uniform(200, 800, 80)
    observed = np.cumsum(rng.normal(0.005, walk, 80)) + rng.normal(size=80) / curvature**0.5
    start = 0.3 + 0.002 * np.arange(80)
    gradient = curvature * (start - 0.3 - observed)
    each = (dense_clock(FREE, one, observed, curvature) for one in FREE.walks)
    evidence, delays, drift = max(each, key=lambda found: found[0])
    timing = smoothed(FREE, start, gradient, curvature)
    assert (timing.delays, timing.drift) == (pytest.approx(0.3 + delays), pytest.approx(drift))
    assert timing.extrapolated(2) == pytest.approx(0.3 + delays[-1] + drift * np.array([1, 2]))
    steady = dense_clock(STEADY, *STEADY.walks, observed, curvature)[0]
    assert smoothed(STEADY, start, gradient, curvature).strain == pytest.approx(evidence - steady)


def test_without_readings_a_clock_reaches_as_far_as_its_prior():
    nothing = np.zeros((3, 30))
    assert smoothed(Clock(0.0099, (1e-3,)), *nothing).reach == 20
    assert smoothed(Clock(1e-4, (0.0199,)), *nothing).reach == 101


def decoding(wrong=0, doubt=1e-4, **fields):
    """Return a decoding of 200 zeros, of which the first `wrong` are read as ones."""
    ones = np.where(np.arange(200) < wrong, 1 - doubt, doubt)
    plain = Decoded(np.column_stack([1 - ones, ones]), np.ones(200), 0.0, np.zeros(200))
    return replace(plain, **fields)


def test_a_lasting_misfit_and_a_wrong_pace_are_doubts_but_a_bubble_is_none():
    symbols = np.arange(200)
    assert decoding(misfit=np.where(abs(symbols - 50) < 5, 99, 1), drift=0.015).doubts == []
    pace, misfit = decoding(misfit=np.where(symbols >= 50, 9, 1), drift=-0.03, first=100).doubts
    assert ("-3.0%" in pace, "round symbol 151 " in misfit) == (True, True)
    assert decoding(guessed=0.5, doubt=0.1).believed[0] == pytest.approx([0.7, 0.3])


def test_only_a_decoding_without_any_doubt_is_sure():
    cases = [decoding(), decoding(doubt=2e-3), decoding(guessed=2e-3), decoding(strain=50.0)]
    assert [reliability.are_sure([one]) for one in cases] == [True, False, False, False]


def test_pooling_trusts_the_decoder_with_fewer_errors_and_charges_the_model_with_differences():
    validated = decoding(doubt=0.045)  # 9 errors
    share = 12**2 / (12**2 + 4**2)
    agreeing = reliability.pooled(validated, decoding(doubt=0.005))
    assert agreeing.expected_errors == pytest.approx(share * 1 + (1 - share) * 9)
    share = 12**2 / (12**2 + 24**2)
    differing = reliability.pooled(validated, decoding(30, 0.0))
    assert differing.probabilities[0, 1] == pytest.approx(share + (1 - share) * 0.045)
    assert differing.faults == ()
    assert reliability.pooled(validated, decoding(60, 0.0)).guessed == 0.3
    assert reliability.pooled(validated, decoding(faults=("lost",))) is validated


@pytest.mark.parametrize(
    ("steady", "free", "errors", "guessed"),
    [
        (decoding(), None, 0.02, 0.0),
        (decoding(doubt=0.02), decoding(doubt=0.01), 2.0, 0.0),
        (decoding(doubt=0.02), decoding(doubt=0.03), 5.0, 0.0),
        (decoding(doubt=0.02), decoding(9, 0.02), 4.0, 0.0),
        (decoding(doubt=0.02), decoding(doubt=0.01, faults=("lost",)), 3.0, 0.0),
        (decoding(80, 0.02), decoding(doubt=0.01), 2.0, 0.4),
        (decoding(80, strain=100.0), decoding(doubt=0.01), 2.0, 0.0),
    ],
)
def test_the_free_clock_wins_only_if_it_is_clearly_better(steady, free, errors, guessed):
    (found,) = reliability.with_best_clock(lambda clock: [{STEADY: steady, FREE: free}[clock]])
    assert (found.expected_errors, found.guessed) == (pytest.approx(errors), guessed)


@pytest.fixture(scope="module")
def counted():
    """A link that counts particles on a background, and a recording of it."""
    sent = {**SENDER, "amount": 2000, "time": 60.0, "symbols": SENDER["pilots"] + "0110" * 5}
    sampling = {"interval": 0.1, "duration": 200.0}
    truth = rig(
        0.2, sent, {**SECTION, "offset": 100.0}, noise={"model": "poisson"}, sampling=sampling
    )
    return truth, mcident.simulate(truth, noise=True)


def test_the_pilots_give_the_start_the_speed_and_the_noise(counted):
    truth, data = counted
    stated = truth.replace({"release.time": 0.0, "v0": None}, noise={}, fit={"free": ["v0"]})
    trial = single(stated, data, "detect")
    senders = senders_of(stated)
    rise = first_rise(trial, senders[0])
    assert (rise.time, rise.unrest < 0.01) == (pytest.approx(68 + 4.0, abs=1.0), True)
    pilots = fit_pilots(trial, senders)
    assert (pilots.found, pilots.misfit) == (True, pytest.approx(0, abs=0.002))
    assert pilots.experiment["release.time"] == pytest.approx(60, abs=0.2)
    assert pilots.experiment["v0"] == pytest.approx(truth["v0"], rel=0.05)
    assert Decoder.from_pilots(pilots, senders, trial).noise[0] == pytest.approx([100, 1], rel=0.25)


def test_a_fixed_detectors_taps_are_samples_of_the_pulse(counted):
    truth, data = counted
    taps, (ages,) = Decoder.known(truth, senders_of(truth)).taps(data.time, np.zeros(1))
    one = truth.replace({"release.symbols": "1"})
    exact = curve(one, 60 + np.append(ages, ages + 4.0)) - 100
    assert taps.pulse[:2].ravel() == pytest.approx(exact, abs=1.0)
    assert (exact[0] < 0.02 * exact.max() < exact[8], len(ages)) == (True, 40)
    assert (taps.floor[0], taps.shot[0], taps.counts) == (100, 1, True)


def test_a_detection_is_plotted_with_its_pulse_and_its_decisions(counted):
    truth, data = counted
    found = mcident.detect(truth, data)
    doubts, signal, decisions, pulses, _ = mcident.plot(found).axes
    times, expected = signal.lines[1].get_data()
    assert expected == pytest.approx(curve(truth, times), abs=40)
    ages, learnt = pulses.lines[0].get_data()
    one = truth.replace({"release.symbols": "1"})
    assert learnt == pytest.approx(curve(one, 60 + ages) - 100, abs=0.1 * learnt.max())
    onsets, symbols = decisions.lines[0].get_data()
    assert symbols.tolist() == [0, 1, 1, 0] * 5
    assert onsets == pytest.approx(103.5 + 4 * np.arange(20), abs=1.5)
    assert doubts.lines[0].get_ydata().max() < 1e-3
    assert "_link" not in json.loads(found.to_json())
    with pytest.raises(mcident.InputError, match="no readings"):
        mcident.plot(replace(found, _link=None))
