"""Each method of filterpy's linear filter gives the right answer, or refuses with the reason."""

import copy
import pickle

import numpy as np
import pytest
from filterpy import kalman
from filterpy.common import Saver
from scipy import stats
from support import SECTION, UNIFORM, miss, rig

import mcident

TWICE = {**UNIFORM, "symbols": "11", "symbol_interval": 6.0}
PAIR = [SECTION, {**SECTION, "name": "far", "z": 4e-4}]


@pytest.fixture(scope="module")
def case():
    """A linear filter, and noisy and exact readings from its first step on."""
    plan = rig(0.3, TWICE, PAIR, noise={"model": "poisson"}, track={"source_noise": 0.02})
    noisy, exact = (
        mcident.simulate(plan, noise=noise).matched(["rx", "far"]) for noise in (True, False)
    )
    return mcident.kalman_filter(plan), noisy[1:], exact[1:]


@pytest.fixture
def kf(case):
    return copy.deepcopy(case[0])


def stepped(kf, readings, update="update"):
    states = []
    for reading in readings:
        kf.predict()
        getattr(kf, update)(reading)
        states.append(kf.x.copy())
    return np.array(states)


def test_a_batch_is_the_loop_and_can_be_saved(case, kf):
    other = copy.deepcopy(kf)
    saver = Saver(kf)
    means = kf.batch_filter(case[1], saver=saver)[0]
    assert miss(means, stepped(other, case[1])) < 1e-9
    saver.to_array()
    assert saver.x.shape == means.shape


def test_the_smoother_beats_the_filter_across_a_second_release(case, kf):
    means, covariances, *_ = kf.batch_filter(case[1])
    smoothed = kf.rts_smoother(means, covariances)[0]
    errors = [np.std(states @ kf.H.T - case[2]) for states in (smoothed, means)]
    assert errors[0] < errors[1] < np.std(case[1] - case[2])


def test_a_prediction_knows_the_plan_and_an_input(kf):
    for _ in range(40):
        x, P = kf.get_prediction(u=0.5)
        kf.predict(u=0.5)
        assert (miss(x, kf.x), miss(P, kf.P)) < (1e-12, 1e-12)
    assert kf.x.ndim == 1


def test_sequential_updates_are_the_joint_one(case, kf):
    stepped(kf, case[1][:30])
    kf.predict()
    joint = kf.get_update(case[1][30])[0]
    by_rows = copy.deepcopy(kf)
    for i, reading in enumerate(case[1][30]):
        kf.update_sequential(i, reading)
        by_rows.update(reading, kf.R[i, i], kf.H[i])
    assert max(miss(kf.x, joint), miss(by_rows.x, joint)) < 1e-8
    assert np.isfinite([kf.log_likelihood, kf.mahalanobis, *kf.residual_of(case[1][30])]).all()


def test_steady_state_steps_follow_the_plan(case, kf):
    for reading in case[2][:50]:
        kf.predict_steadystate()
        kf.update_steadystate(reading)
    assert miss(kf.measurement_of_state(kf.x), case[2][49]) < 0.02


def test_one_number_does_not_feed_two_receivers(kf):
    with pytest.raises(mcident.InputError, match="2"):
        kf.update(5.0)


def test_a_part_of_a_run_is_smoothed_as_if_the_run_had_ended_there(case, kf):
    shorter = copy.deepcopy(kf)
    means, covariances, *_ = kf.batch_filter(case[1])
    expected = shorter.rts_smoother(*shorter.batch_filter(case[1][:50])[:2])[0][20:]
    found = kf.rts_smoother(means[20:50], covariances[20:50])[0]
    assert miss(found @ kf.H.T, expected @ kf.H.T) < 1e-4
    assert miss(found @ kf.H.T, case[2][20:50]) < 0.05
    with pytest.raises(mcident.InputError, match="consecutive"):
        kf.rts_smoother(means[::2], covariances[::2])


def test_a_missing_reading_counts_for_nothing_in_the_likelihood(case, kf):
    stepped(kf, case[1][:30])
    kf.predict()
    mean, variance = kf.H[0] @ kf.x, kf.H[0] @ kf.P @ kf.H[0] + kf.R[0, 0]
    kf.update([mean + 50, np.nan])
    assert kf.log_likelihood == pytest.approx(stats.norm.logpdf(50, scale=variance**0.5))
    assert kf.mahalanobis == pytest.approx(50 / variance**0.5)
    kf.update(None)
    assert (kf.log_likelihood, kf.likelihood) == (0, 1)


@pytest.fixture(scope="module")
def flows():
    """Filters for two flows, and readings of the second."""
    tables = {"noise": {"sigma": 100.0}, "track": {"source_noise": 1e-4}}
    plans = [rig(0.3, channel={"v0": v0}, **tables) for v0 in (4e-5, 5e-5)]
    readings = mcident.simulate(plans[1], noise=True)["rx"][1:40]
    return [mcident.kalman_filter(plan) for plan in plans], readings


@pytest.mark.parametrize("owner", [0, 1])
def test_an_unpickled_bank_picks_the_right_flow_whichever_h_it_has(flows, owner):
    filters, readings = flows
    bank = kalman.MMAEFilterBank(filters, [0.5, 0.5], filters[0].dim_x, filters[owner].H)
    bank = pickle.loads(pickle.dumps(bank))
    alone = copy.deepcopy(filters[1])
    stepped(alone, readings)
    for reading in readings:
        bank.predict()
        bank.update(reading)
    assert bank.p[1] > 0.99
    assert miss(bank.filters[1].x, alone.x) < 1e-9


def test_an_imm_mixes_filters_of_one_rig_and_refuses_different_ones(flows):
    filters, readings = copy.deepcopy(flows)
    switches = np.array([[0.9, 0.1], [0.1, 0.9]])
    with pytest.raises(mcident.InputError, match="different bases"):
        kalman.IMMEstimator(filters, np.ones(2) / 2, switches).predict()
    noisier = copy.deepcopy(filters[1])
    noisier.R = 100 * noisier.R
    imm = kalman.IMMEstimator([filters[1], noisier], np.ones(2) / 2, switches)
    for reading in readings:
        imm.predict()
        imm.update(reading)
    assert imm.mu[0] > 0.7
