"""Each method of filterpy's three filters gives the right answer, or refuses with the reason."""

import copy

import numpy as np
import pytest
from filterpy import kalman
from filterpy.common import Saver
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


def test_a_bank_of_filters_picks_the_right_flow():
    tables = {"noise": {"sigma": 100.0}, "track": {"source_noise": 1e-4}}
    plans = [rig(channel={"v0": v0}, **tables) for v0 in (4e-5, 5e-5)]
    filters = [mcident.kalman_filter(plan) for plan in plans]
    bank = kalman.MMAEFilterBank(filters, [0.5, 0.5], filters[0].dim_x, filters[0].H)
    for reading in mcident.simulate(plans[1], noise=True)["rx"][1:40]:
        bank.predict()
        bank.update(reading)
    assert bank.p[1] > 0.99


@pytest.mark.parametrize(
    ("method", "kind"),
    [("ekf", kalman.ExtendedKalmanFilter), ("ukf", kalman.UnscentedKalmanFilter)],
)
def test_the_estimating_filters_are_filterpys_and_agree_with_track(method, kind):
    truth = rig(free=["D", "v0"], noise={"sigma": 40.0})
    plan = truth.replace({"D": 1.3 * truth["D"], "v0": 1.1 * truth["v0"]})
    data = mcident.simulate(truth, noise=True)
    kf = mcident.kalman_filter(plan, method=method)
    saver = Saver(kf)
    assert isinstance(kf, kind)
    if method == "ukf":
        kf.batch_filter(data["rx"][1:], saver=saver)
    for reading in data["rx"][1:] if method == "ekf" else ():
        kf.predict_update(reading)
        saver.save()
    tracked = mcident.track(plan, data, method=method)
    for i, name in enumerate(("D", "v0")):
        assert abs(kf.values[name] - truth[name]) < 4 * kf.stderr[name] < 0.1 * truth[name]
        assert abs(saver.x[-1][i] - tracked.values[name][-1]) < kf.stderr[name]
    assert np.isfinite(kf.log_likelihood)


@pytest.mark.parametrize(
    ("method", "call"),
    [
        ("ekf", lambda kf: setattr(kf, "Q", np.eye(2))),
        ("ekf", lambda kf: kf.update(1.0, R=3.0)),
        ("ekf", lambda kf: kf.update(1.0, np.ones, np.sum)),
        ("ekf", lambda kf: kf.predict(u=1.0)),
        ("ekf", lambda kf: kf.predict_x()),
        ("ukf", lambda kf: kf.predict(fx=np.sin)),
        ("ukf", lambda kf: kf.compute_process_sigmas(1.0)),
        ("ukf", lambda kf: kf.rts_smoother([], [])),
    ],
)
def test_what_would_have_no_effect_is_refused(method, call):
    kf = mcident.kalman_filter(rig(free=["D", "v0"], noise={"sigma": 40.0}), method=method)
    with pytest.raises(mcident.InputError, match="set it there|use "):
        call(kf)
