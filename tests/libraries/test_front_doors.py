"""The channel inside lmfit and filterpy."""

import pickle

import lmfit
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from support import BOX, OUTLET, POINT, SECTION, UNIFORM, blind, capillary, curve, miss, noisy, rig

import mcident

FREE = ["D", "v0", "rx.gain", "rx.offset"]


@pytest.mark.parametrize("off", [{"D": 1.5}, {"D": 1 / 1.5, "v0": 1.5, "rx_gain": 1.5}])
@pytest.mark.parametrize("make", [lambda: rig(free=FREE), lambda: capillary(free=FREE)])
def test_lmfits_default_method_finds_the_fit_and_its_error(make, off):
    truth = make()
    data = noisy(truth)
    ours, model = mcident.fit(truth, data), mcident.lmfit_model(blind(truth))
    params = model.guess(data["rx"], t=data.time)
    for name, factor in off.items():
        params[name].value *= factor
    found = model.fit(data["rx"], params, t=data.time).params
    assert isinstance(model, lmfit.Model)
    for name in ("D", "v0"):
        assert abs(found[name].value - ours[name].value) < 0.2 * ours[name].stderr
        assert found[name].stderr / ours[name].stderr == pytest.approx(1, abs=0.1)


def test_a_stated_sigma_is_not_scaled_away_and_tiny_values_are_fitted():
    slow = {"D": 3e-14, "v0": 6e-9}
    truth = rig(channel=slow, free=["D", "v0"], sampling={"interval": 2e3, "duration": 2e5})
    truth, data = truth.replace(noise={"sigma": 300.0}), noisy(truth, 0.002)
    found = mcident.lmfit_model(blind(truth)).fit(data["rx"], t=data.time).params["D"]
    assert found.stderr / mcident.design(truth).stderr["D"] == pytest.approx(1, abs=0.05)
    assert abs(found.value - 3e-14) < found.stderr


def test_times_may_be_unsorted_and_receivers_many():
    truth = rig(receiver=[SECTION, {**SECTION, "name": "far end", "z": 4e-4}])
    model, exact = mcident.lmfit_model(truth, prefix="a_"), mcident.simulate(truth)
    found = model.eval(model.make_params(), t=exact.time[::-1])
    assert miss(found[::-1, 1], exact["far end"]) < 1e-3


def test_a_fit_gives_lmfits_own_result_in_si_units():
    truth = rig(free=FREE)
    result = pickle.loads(pickle.dumps(mcident.fit(truth, noisy(truth))))
    assert isinstance(result.lmfit, lmfit.minimizer.MinimizerResult)
    for name in FREE:
        theirs = result.lmfit.params[name.replace(".", "_")]
        assert theirs.value == pytest.approx(result[name].value, rel=1e-9, abs=0)
        assert theirs.stderr == pytest.approx(result[name].stderr, rel=0.1, abs=0)
    assert "rx_gain" in lmfit.fit_report(result.lmfit)


def predicted(experiment):
    kf, readings = mcident.kalman_filter(experiment), []
    assert isinstance(kf, KalmanFilter)
    for _ in experiment.sampling.times():
        readings.append(kf.H @ kf.x)
        kf.predict()
    return np.array(readings)[:, 0]


TRAIN = {**UNIFORM, "time": 0.93, "symbols": "101", "symbol_interval": 2.1, "duration": 0.5}


@pytest.mark.parametrize(
    "make",
    [
        lambda: rig(0.01),
        lambda: rig(0.5, POINT, BOX, {"length": 5e-4}),
        lambda: rig(0.3, TRAIN, {**OUTLET, "lag": 0.5, "gain": -2.0, "offset": 90.0, "drift": 9.0}),
        lambda: rig(0.3, channel={"length": 6e-4}, solver={"modes": [0, 3, 12]}),
        capillary,
        lambda: rig(
            release={**UNIFORM, "amount": 1, "rate": 9.0},
            channel={"D": None},
            species=[{"name": "a", "D": 1e-9, "fraction": 0.5}, {"name": "b", "D": 3e-10}],
            wall={"retention": 0.3, "desorption": 0.5},
            parts=[{"name": "m", "kind": "mixer", "volume": 5e-13}],
        ),
    ],
)
def test_the_filters_prediction_follows_simulate(make):
    assert miss(predicted(make()), curve(make())) < 0.01


def test_a_missing_reading_does_not_poison_the_filter():
    kf = mcident.kalman_filter(rig(receiver=[SECTION, {**SECTION, "name": "far", "z": 4e-4}]))
    for _ in range(30):
        kf.predict()
    before = kf.H @ kf.x
    kf.update([before[0] + 100, np.nan], R=1.0)
    assert (kf.H @ kf.x)[0] == pytest.approx(before[0] + 100, abs=0.1)
