"""However a fit reaches the channel's model, it uses what the user stated or says why it cannot."""

import operator
import pickle

import lmfit
import numpy as np
import pytest
from lmfit.model import load_model, save_model
from support import SECTION, capillary, curve, noisy, rig

import mcident
from mcident.libraries.lmfit_samples import Samples

D = 2e-11
SIGMA = 0.1
TRUTH = capillary(
    ["D", "v0", "rx.gain"],
    {"D": D},
    sampling={"interval": 4.0, "duration": 400.0},
    noise={"sigma": SIGMA},
)
T = TRUTH.sampling.times()
LINE = lmfit.models.LinearModel()


@pytest.fixture(scope="module")
def y():
    return mcident.simulate(TRUTH, noise=True)["rx"]


@pytest.fixture(scope="module")
def channel():
    return mcident.lmfit_model(TRUTH)


@pytest.fixture
def start(channel, y):
    params = channel.guess(y, x=T)
    params["D"].value *= 1.3
    return params


def assert_right(result):
    assert result.params["D"].value == pytest.approx(D, rel=0.02, abs=0)


def test_a_channel_on_the_right_of_a_composite_is_scaled_weighted_and_pickled(channel, y, start):
    params = LINE.make_params(slope=0, intercept=0) + start
    result = (LINE + channel).fit(y + 0.002 * T, params, t=T, x=T, method="least_squares")
    assert_right(result)
    assert result.weights == pytest.approx(1 / SIGMA)
    assert not result.scale_covar
    assert pickle.loads(pickle.dumps(result)).eval() == pytest.approx(result.best_fit, abs=0.01)


@pytest.mark.parametrize("join", [operator.add, operator.sub, operator.mul, operator.truediv])
def test_composites_keep_the_order_of_their_operands(channel, join):
    params = LINE.make_params(slope=0, intercept=2.0) + channel.make_params()
    alone = channel.eval(params, t=T[62:64])
    assert join(LINE, channel).eval(params, t=T[62:64], x=T[62:64]) == pytest.approx(join(2, alone))
    assert join(channel, LINE).eval(params, t=T[62:64], x=T[62:64]) == pytest.approx(join(alone, 2))
    assert type(join(LINE, lmfit.models.GaussianModel())) is lmfit.CompositeModel


def test_a_composite_of_counts_is_weighted_by_its_own_mean():
    truth = rig(free=["v0"], noise={"model": "poisson"})
    data = mcident.simulate(truth.replace({"rx.offset": 400.0}), noise=True)
    model = mcident.lmfit_model(truth) + LINE
    result = model.fit(data["rx"], t=data.time, x=data.time)
    assert result.weights**-2 == pytest.approx(curve(truth) + 400, rel=0.05)


def test_differences_longer_than_the_parameter_are_refused(channel, y, start, tmp_path):
    save_model(channel, tmp_path / "model")
    routes = [
        lambda how: load_model(tmp_path / "model").fit(y, start, t=T, method=how),
        lambda how: lmfit.minimize(lambda p: channel.eval(p, t=T) - y, start, how),
    ]
    for route in routes:
        with pytest.raises(mcident.InputError, match="derivative by D"):
            route("least_squares")
        assert_right(route("leastsq"))


@pytest.mark.parametrize("way", ["weights", "mask", "window"])
def test_samples_that_are_left_out_reach_neither_the_guess_nor_the_fit(channel, y, way):
    spoilt = y + 300 * np.exp(-(((T - 60) / 10) ** 2))
    if way == "weights":
        result = channel.fit(spoilt, t=T, weights=[float(t >= 120) for t in T])
    elif way == "mask":
        result = channel.fit(np.ma.array(spoilt, mask=T < 120), t=T, nan_policy="raise")
    else:
        result = mcident.lmfit_model(TRUTH.replace(data={"window": (120, 400)})).fit(spoilt, t=T)
    assert_right(result)
    assert result.ndata == np.sum(T >= 120)


def test_a_robust_loss_gives_spikes_no_say(y):
    robust = TRUTH.replace(fit={"free": TRUTH.fit.free, "loss": "robust"})
    assert_right(mcident.lmfit_model(robust).fit(y + 8.0 * np.isin(T, [212, 288]), t=T))


def test_a_nan_raises_if_the_policy_says_so(channel, y):
    with pytest.raises(ValueError, match="nan_policy"):
        channel.fit(np.where(T == 40, np.nan, y), t=T, nan_policy="raise")


def test_weights_are_spread_over_a_table_and_clipped_readings_get_none():
    pair = rig(receiver=[SECTION, {**SECTION, "name": "far", "saturation": 5.0}])
    table = [[1.0, 2.0], [9.0, 5.0], [3.0, 4.0]]
    assert Samples.of(pair, table, [0, 1, 2], 2).weights.tolist() == [[2, 2], [2, 0], [2, 2]]
    assert Samples.of(pair, table, [0, 1, 2], [1, 2, 3]).weights[:, 0].tolist() == [1, 2, 3]
    with pytest.raises(mcident.InputError, match="weights"):
        Samples.of(pair, table, [0, 1, 2], [1, 2, 3, 4])


def test_a_guess_lies_well_inside_its_bounds():
    truth = rig(0.5, free=["D", "v0"])
    data = noisy(truth)
    params = mcident.lmfit_model(truth).guess(data["rx"], t=data.time)
    for name in ("D", "v0"):
        assert 0 < 10 * params[name].min < truth[name] < params[name].max / 10 < np.inf


def test_a_rescaled_method_gives_the_covariance_in_si_units():
    truth = rig(0.5, free=["D", "v0"], noise={"sigma": 30.0})
    data = mcident.simulate(truth, noise=True)
    result = mcident.lmfit_model(truth).fit(data["rx"], t=data.time, method="least_squares")
    expected = [mcident.design(truth).stderr[name] for name in result.var_names]
    assert np.sqrt(np.diag(result.covar)) == pytest.approx(expected, rel=0.1, abs=0)
