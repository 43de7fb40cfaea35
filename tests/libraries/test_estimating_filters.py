"""filterpy's extended and unscented filters hold true values, and heed what is set in them."""

import copy
import pickle

import numpy as np
import pytest
from filterpy import kalman
from filterpy.common import Saver
from scipy import stats
from support import SECTION, UNIFORM, V0, blind, rig

import mcident

SIGMA, STEP, RATE = 40.0, 0.5, 2e-7
TABLES = {"noise": {"sigma": SIGMA}, "sampling": {"interval": STEP, "duration": 24.0}}
TRUTH = rig(0.5, free=["D", "v0"], **TABLES)
READINGS = mcident.simulate(TRUTH, noise=True)["rx"][1:]
WALKING = TRUTH.replace(track={"drift": {"v0": RATE}})
both = pytest.mark.parametrize("method", ["ekf", "ukf"])


def run(kf, readings, **options):
    for reading in readings:
        kf.predict()
        kf.update(reading, **options)
    return kf


def close(found, expected, within=1e-6):
    return np.allclose(found, expected, rtol=within, atol=0)


@pytest.fixture(scope="module", params=["ekf", "ukf"])
def settled(request):
    """A filter past its start-up, on the rise of a second pulse, and that pulse's next reading."""
    twice = WALKING.replace({"release.symbols": "11", "release.symbol_interval": 21.0})
    readings = mcident.simulate(twice, np.arange(1, 51) * STEP, noise=True)["rx"]
    return run(mcident.kalman_filter(twice, request.param), readings[:-1]), readings[-1]


@pytest.fixture
def kf(settled):
    return copy.deepcopy(settled[0])


@pytest.mark.parametrize(
    ("method", "kind"),
    [("ekf", kalman.ExtendedKalmanFilter), ("ukf", kalman.UnscentedKalmanFilter)],
)
def test_they_are_filterpys_and_agree_with_track(method, kind):
    plan = TRUTH.replace({"D": 1.3 * TRUTH["D"], "v0": 1.1 * V0})
    kf = mcident.kalman_filter(plan, method=method)
    saver = Saver(kf)
    assert isinstance(kf, kind)
    if method == "ukf":
        kf.batch_filter(READINGS, saver=saver)
    for reading in READINGS if method == "ekf" else ():
        kf.predict_update(reading)
        saver.save()
    saver.to_array()
    tracked = mcident.track(plan, (np.ravel(saver.time), READINGS), method=method)
    assert kf.trusted
    assert np.ravel(saver.R) == pytest.approx(SIGMA**2)
    for i, name in enumerate(("D", "v0")):
        assert abs(kf.values[name] - TRUTH[name]) < 4 * kf.stderr[name] < 0.2 * TRUTH[name]
        assert abs(saver.x[-1][i] - tracked.values[name][-1]) < 0.05 * kf.stderr[name]


def test_the_attributes_obey_the_kalman_equations(kf, settled):
    before = kf.P.copy()
    kf.predict()
    assert close(kf.Q, np.diag([0, RATE**2 * STEP]))
    assert close(kf.P_prior, before + kf.Q, 1e-3)
    kf.update(settled[1])
    assert close(kf.x_post - kf.x_prior, kf.K @ kf.y, 0.02)
    assert close(kf.P_post, kf.P_prior - kf.K @ kf.S @ kf.K.T, 0.05)
    assert kf.P_post[1, 1] < 0.95 * kf.P_prior[1, 1]
    assert close(np.sqrt(np.diag(kf.P)), list(kf.stderr.values()))
    assert kf.log_likelihood == pytest.approx(stats.norm.logpdf(kf.y[0], scale=kf.S[0, 0] ** 0.5))
    if hasattr(kf, "sigmas_h"):
        assert close(kf.Wm @ kf.sigmas_f, kf.x_prior)
        assert close(kf.Wm @ kf.sigmas_h, settled[1] - kf.y)


def test_p_and_stderr_agree_while_the_filter_is_lost(kf):
    before = kf.stderr["D"] / kf.values["D"]
    run(kf, 1000.0 * (-1) ** np.arange(12))
    assert not kf.trusted
    assert close(np.sqrt(np.diag(kf.P)), list(kf.stderr.values()))
    assert kf.stderr["D"] / kf.values["D"] > 1.5 * before


@both
@pytest.mark.parametrize("way", ["entry", "attribute", "argument"])
def test_a_set_r_acts_like_the_experiments_noise(method, way):
    kf = mcident.kalman_filter(TRUTH, method)
    if way == "entry":
        kf.R[0, 0] = 9 * SIGMA**2
    if way == "attribute":
        kf.R = 9 * SIGMA**2
    run(kf, READINGS[:24], **({"R": 9 * SIGMA**2} if way == "argument" else {}))
    told = mcident.track(
        TRUTH.replace(noise={"sigma": 3 * SIGMA}), (np.arange(1, 25) * STEP, READINGS[:24])
    )
    assert kf.stderr["v0"] == pytest.approx(told.stderr["v0"][-1], rel=0.03)
    assert kf.R[0, 0] == pytest.approx(SIGMA**2 * (1 if way == "argument" else 9))


def test_r_follows_the_counts_and_a_correlated_one_is_used():
    twins = [SECTION, {**SECTION, "name": "twin"}]
    plan = rig(0.5, receiver=twins, free=["v0"], **{**TABLES, "noise": {"model": "poisson"}})
    exact = mcident.simulate(plan).matched(["rx", "twin"])[1:13]
    kf = run(mcident.kalman_filter(plan, "ekf"), exact)
    assert np.diag(kf.R) == pytest.approx(exact[-1], rel=0.02)
    errors = []
    for correlation in (0.0, 0.8):
        R = SIGMA**2 * np.array([[1, correlation], [correlation, 1]])
        errors.append(run(mcident.kalman_filter(plan, "ekf"), exact, R=R).stderr["v0"])
    assert errors[1] / errors[0] == pytest.approx(1.8**0.5, rel=0.01)


def test_a_set_prior_and_q_act_like_the_experiments():
    kf = mcident.kalman_filter(TRUTH, "ekf")
    kf.x[1] = 1.1 * V0
    kf.P = np.diag([1e-10, 2e-6]) ** 2
    kf.Q[1, 1] = RATE**2 * STEP
    track = {"drift": {"v0": RATE}, "prior": {"D": 1e-10, "v0": 2e-6}}
    told = mcident.kalman_filter(TRUTH.replace({"v0": 1.1 * V0}, track=track), "ekf")
    assert close(run(kf, READINGS[:16]).x, run(told, READINGS[:16]).x, 1e-4)
    assert close(kf.P, told.P, 1e-3)


def test_x_p_and_q_can_be_set_on_the_way(kf):
    x, P, Q = 1.02 * kf.x, 4 * kf.P, kf.P / 2
    kf.x, kf.P, kf.Q = x, P, Q
    kf.predict()
    assert close(kf.x, x, 1e-4)
    assert close(kf.P, P + Q, 1e-3)


def test_a_map_of_the_users_own_moves_the_parameters(kf):
    F = np.diag([1.0, 1.05])
    x, P = F @ kf.x, F @ kf.P @ F.T + kf.Q
    if isinstance(kf, kalman.ExtendedKalmanFilter):
        kf.F = F
    else:
        kf.fx = lambda x, dt: F @ x
    kf.predict()
    assert close(kf.x, x, 1e-4)
    assert close(kf.P, P, 1e-3)


def test_a_flow_meter_is_weighed_against_the_estimate(kf):
    x, variance = kf.x[1], kf.P[1, 1]
    reading = x + variance**0.5
    if isinstance(kf, kalman.ExtendedKalmanFilter):
        kf.update(reading, lambda x: np.array([[0.0, 1.0]]), lambda x: x[1:], R=variance)
    else:
        kf.update(reading, R=variance, hx=lambda x: x[1:])
    kf.update(None)
    assert kf.values["v0"] == pytest.approx((x + reading) / 2, rel=1e-6)
    assert kf.stderr["v0"] ** 2 == pytest.approx(variance / 2, rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("method", "receiver"),
    [("ekf", SECTION), ("ukf", SECTION), ("ekf", {**SECTION, "delay": 0.3})],
)
def test_an_input_releases_particles_at_the_end_of_its_step(method, receiver):
    plan = rig(0.5, UNIFORM, receiver, free=["v0"], **TABLES)
    planned = {"symbols": "1001", "symbol_interval": 2.0, "heights": (1.0, 0.7)}
    truth = plan.replace({f"release.{key}": value for key, value in planned.items()})
    data = mcident.simulate(truth, noise=True)
    kf = mcident.kalman_filter(plan.replace({"v0": 1.1 * V0}), method)
    for time, reading in zip(data.time[1:], data["rx"][1:], strict=True):
        kf.predict(u=0.7 * (time == 6.0))
        kf.update(reading)
    told = mcident.track(truth, data)
    assert kf.trusted
    assert kf.values["v0"] == pytest.approx(told.values["v0"][-1], abs=0.3 * kf.stderr["v0"])
    assert kf.stderr["v0"] == pytest.approx(told.stderr["v0"][-1], rel=0.03)


@both
def test_an_unpickled_bank_finds_the_right_rig_despite_missing_readings(method):
    plans = [rig(alpha, free=["v0"], **TABLES) for alpha in (0.25, 0.5)]
    filters = [mcident.kalman_filter(plan, method) for plan in plans]
    filters[1].R = 4 * SIGMA**2  # which would lose at every gap, if gaps counted
    bank = pickle.loads(pickle.dumps(kalman.MMAEFilterBank(filters, [0.5, 0.5], 1)))
    for reading in [*READINGS[:16], *[np.nan] * 3]:
        before = bank.p.copy()
        bank.predict()
        bank.update(reading)
    assert bank.p[1] > 0.99
    assert close(bank.p, before)
    assert bank.filters[1].time == 19 * STEP
    assert bank.x[0] == pytest.approx(V0, rel=0.03)


@both
def test_an_imm_turns_to_its_agile_filter_at_a_step_of_the_flow(method):
    train = {**UNIFORM, "symbols": "1111", "symbol_interval": 6.0}
    step = {"steps": [{"time": 12.0, "v0": 1.2 * V0}]}
    readings = mcident.simulate(rig(0.5, train, channel=step, **TABLES), noise=True)["rx"][1:]
    plans = [rig(0.5, train, free=["v0"], track={"drift": {"v0": q}}, **TABLES) for q in (0, 3e-6)]
    filters = [mcident.kalman_filter(plan, method) for plan in plans]
    imm = kalman.IMMEstimator(filters, np.ones(2) / 2, np.array([[0.98, 0.02], [0.1, 0.9]]))
    agile = [run(imm, [reading]).mu[1] for reading in readings]
    assert np.median(agile[8:24]) < 0.5 < 0.9 < max(agile[24:36])
    assert abs(imm.x[0] - 1.2 * V0) < min(3 * imm.P[0, 0] ** 0.5, 0.1 * V0)


def test_an_imm_of_different_parameters_is_refused():
    filters = [mcident.kalman_filter(TRUTH.with_free((name,)), "ekf") for name in ("D", "v0")]
    with pytest.raises(mcident.InputError, match="same fit.free"):
        kalman.IMMEstimator(filters, np.ones(2) / 2, np.eye(2)).predict()


@pytest.mark.parametrize(
    ("method", "key", "value", "call", "words"),
    [
        ("ekf", "Q", np.eye(3), lambda kf: kf.predict(), "2 × 2"),
        ("ekf", "P", -np.eye(2), lambda kf: kf.predict(), "P: a covariance"),
        ("ekf", "R", 0.0, lambda kf: kf.update(1.0), "positive variances"),
        ("ekf", "x", [1e-9], lambda kf: kf.predict(), "each of D, v0"),
        ("ekf", "x", [-1e-9, V0], lambda kf: kf.predict(), "possible value of D"),
        ("ekf", "B", np.ones((2, 1)), lambda kf: kf.predict(), "B: "),
        ("ekf", "z", None, lambda kf: kf.predict(u=[1, 2]), "each of the 1 release"),
        ("ekf", "z", None, lambda kf: kf.update(1.0, 3.0), "pass R by its name"),
        ("ekf", "z", None, lambda kf: kf.predict_x(), "use predict"),
        ("ukf", "z", None, lambda kf: kf.predict(-1.0), "dt: "),
        ("ukf", "z", None, lambda kf: kf.predict(0.0, u=1.0), "dt above 0"),
        ("ukf", "z", None, lambda kf: kf.predict(UT=np.sum), "UT: "),
        ("ukf", "z", None, lambda kf: kf.predict(speed=1), "speed: "),
        ("ukf", "z", None, lambda kf: kf.update(1.0, place=1), "hx of your own"),
        ("ukf", "z", None, lambda kf: kf.rts_smoother([], []), "smooth=True"),
    ],
)
def test_what_cannot_be_meant_is_refused(method, key, value, call, words):
    kf = mcident.kalman_filter(TRUTH, method)
    setattr(kf, key, value)
    with pytest.raises(mcident.InputError, match=words):
        call(kf)


@both
def test_without_starting_values_it_waits_for_a_pulse(method):
    kf = mcident.kalman_filter(blind(TRUTH), method)
    assert np.isnan(run(kf, READINGS[:3]).x).all()
    with pytest.raises(mcident.InputError, match="state starting values"):
        copy.deepcopy(kf).predict(u=1.0)
    assert run(kf, READINGS[3:]).values["v0"] == pytest.approx(V0, abs=4 * kf.stderr["v0"])
