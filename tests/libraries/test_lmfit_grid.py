"""Each of lmfit's methods gives the right answer, or refuses with the reason."""

import pickle

import lmfit
import numpy as np
import pint
import pytest
from lmfit.minimizer import SCALAR_METHODS
from matplotlib.figure import Figure
from support import SECTION, blind, capillary, miss, noisy, rig

import mcident

FREE = ["D", "v0", "rx.gain", "rx.offset"]
GLOBAL = ["brute", "differential_evolution", "basinhopping", "ampgo", "shgo", "dual_annealing"]
METHODS = sorted({"leastsq", "least_squares", *SCALAR_METHODS, *GLOBAL} - {"cobyqa"})


@pytest.fixture(scope="module")
def case():
    """A Taylor peak at D = 2e-11, at which SciPy's steps are far too long."""
    truth = capillary(FREE, {"D": 2e-11}, sampling={"interval": 4.0, "duration": 400.0})
    data = noisy(truth)
    return mcident.lmfit_model(blind(truth)), data.time, data["rx"], mcident.fit(truth, data)["D"]


@pytest.fixture(scope="module")
def fitted(case):
    model, t, y, _ = case
    return model.fit(y, t=t)


def assert_right(found, ours):
    assert abs(found.value - ours.value) < ours.stderr


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", METHODS)
def test_a_method_is_right_or_refuses(case, method):
    model, t, y, ours = case
    refusal = ""
    try:
        assert_right(model.fit(y, t=t, method=method).params["D"], ours)
    except (mcident.InputError, mcident.ComputationError) as error:
        refusal = str(error)
    assert not refusal or (f"method '{method}'" in refusal and not method.startswith("least"))


def test_least_squares_has_the_right_error_bars(case):
    model, t, y, ours = case
    found = model.fit(y, t=t, method="least_squares").params["D"]
    assert found.stderr == pytest.approx(ours.stderr, rel=0.1)


def test_confidence_intervals_are_those_of_the_profile(case, fitted):
    (_, low), _, (_, high) = fitted.conf_interval(p_names=["D"], sigmas=[0.95])["D"]
    assert (low, high) == pytest.approx(case[3].interval, abs=0.3 * case[3].stderr)
    assert "D" in fitted.ci_report()


def test_the_results_methods(case, fitted):
    _, t, y, _ = case
    assert miss(fitted.eval(t=t), fitted.best_fit) < 1e-4
    assert miss(fitted.eval_components(t=t)["channel"], fitted.best_fit) < 1e-4
    band = fitted.eval_uncertainty()
    # The variances of the fitted values sum to that of the noise, once for each parameter.
    assert np.sum(band**2) / fitted.redchi == pytest.approx(len(FREE), rel=0.1)
    assert "rx_gain" in fitted.fit_report()
    assert fitted.summary()["ndata"] == len(y)
    assert fitted.plot(fig=Figure()).axes


def test_a_refit_by_another_method_is_right(case):
    model, t, y, ours = case
    result = model.fit(y, t=t)
    result.fit(method="least_squares")
    assert_right(result.params["D"], ours)


def test_model_and_result_can_be_pickled(case, fitted):
    model, t, y, ours = case
    assert_right(pickle.loads(pickle.dumps(model)).fit(y, t=t).params["D"], ours)
    assert miss(pickle.loads(pickle.dumps(fitted)).eval(t=t), fitted.best_fit) < 1e-4


def test_times_may_have_units(case):
    model, t, y, ours = case
    for times in ((1000 * t).astype("timedelta64[ms]"), pint.Quantity(t / 60, "min")):
        assert_right(model.fit(y, t=times).params["D"], ours)


def test_hints_stand(case):
    _, t, y, _ = case
    model = mcident.lmfit_model(blind(capillary(FREE)))
    model.set_param_hint("D", min=3e-11, max=9e-11)
    model.set_param_hint("rx_offset", expr="0 * v0")
    params = model.fit(y, t=t).params
    assert (params["D"].value, params["rx_offset"].expr) == (pytest.approx(3e-11, 0.01), "0 * v0")


def test_a_composite_is_right_by_least_squares(case):
    model, t, y, ours = case
    ramp = lmfit.models.LinearModel()
    params = model.guess(y, t=t) + ramp.make_params(slope=0, intercept={"value": 0, "vary": False})
    found = (model + ramp).fit(y + 0.002 * t, params, t=t, x=t, method="least_squares").params
    assert_right(found["D"], ours)


def test_several_receivers_with_a_gap_are_fitted():
    truth = rig(receiver=[SECTION, {**SECTION, "name": "far", "z": 4e-4}], free=["v0", "release.z"])
    data = noisy(truth)
    table = np.column_stack([data["rx"], data["far"]])
    table[20, 1] = np.nan
    result = mcident.lmfit_model(blind(truth)).fit(table, t=data.time)
    assert result.params["release_z"].value == pytest.approx(1e-4, abs=3e-6)
    with pytest.raises(mcident.InputError, match="one curve"):
        result.plot_fit()
