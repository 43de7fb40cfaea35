"""The spectrum, the tests for a drift, the matched filter and the minimiser, on plain arrays."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg, optimize, signal, sparse, stats

from mcident.errors import ComputationError
from mcident.estimation.likelihood import drift
from mcident.estimation.likelihood.columns import Columns
from mcident.estimation.likelihood.matched_filter import MatchedFilter
from mcident.estimation.likelihood.optimiser import descend
from mcident.estimation.likelihood.spectrum import filtered_covariance, spectrum_of


def white(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def test_columns_act_as_their_dense_matrix():
    whole = white(6, 5) * (np.arange(6)[:, None] >= [0, 3, 4, 0, 1])
    columns = Columns.of(
        whole[:, :2], sparse.csr_array(whole[:, 2:3]), sparse.csr_array(whole[:, 3:])
    )
    assert columns.count == 5
    assert columns.products() == pytest.approx(whole.T @ whole)
    used, block = columns.within(slice(0, 3))
    assert used.tolist() == [0, 3, 4]
    assert block.dense() == pytest.approx(whole[:3, used])


def test_a_spectrum_gives_the_covariance_of_its_autocorrelation():
    columns = white(50, 3)
    spectrum = 1 / np.abs(1 - 0.6 * np.exp(1j * np.linspace(0, np.pi, 51))) ** 2
    noise = linalg.toeplitz(0.6 ** np.arange(50)) / (1 - 0.6**2)
    assert filtered_covariance(columns, spectrum) == pytest.approx(columns.T @ noise @ columns)


def test_the_spectrum_of_filtered_noise_is_found_beside_a_pulse():
    noise = signal.lfilter([1], [1, -0.6], white(20_000))
    chosen = np.abs(np.arange(20_000) - 9000) > 1000
    found = spectrum_of(np.where(chosen, noise + 5, 100.0), chosen)
    exact = 1 / np.abs(1 - 0.6 * np.exp(1j * np.linspace(0, np.pi, len(found)))) ** 2
    assert found[2000:18_000:4000] == pytest.approx(exact[2000:18_000:4000], 0.2)


def test_a_hum_keeps_its_power_at_its_own_frequency():
    found = spectrum_of(white(4000) + 2 * np.sin(np.arange(4000) * np.pi / 2), np.ones(4000, bool))
    assert found.argmax() / (len(found) - 1) == pytest.approx(0.5, 0.01)
    assert found.mean() == pytest.approx(1 + 2**2 / 2, 0.06)
    assert found[500] == pytest.approx(1, 0.2)


TIME = np.linspace(3, 50, 120)
WHITE = white(300, 120)
WALKS = np.cumsum(WHITE, axis=1)


def test_a_slope_in_white_noise_has_the_p_value_of_a_regression():
    slope = np.polyfit(TIME, WHITE[0], 1)[0]
    exact = 2 * stats.norm.sf(abs(slope) * np.linalg.norm(TIME - TIME.mean()))
    assert drift.chance_of_slope_in_white_noise(TIME, WHITE[0]) == pytest.approx(exact)


@pytest.mark.parametrize(("noise", "most"), [(WHITE, 0.02), (WALKS, 0.08)], ids=["white", "walk"])
def test_noise_that_wanders_is_seldom_called_a_slope_or_a_curve(noise, most):
    for test in (drift.chance_of_slope, drift.chance_of_curve):
        assert np.mean([test(TIME, one) < 0.01 for one in noise]) < most


def test_a_slope_and_a_curve_stand_out_from_white_noise():
    assert drift.chance_of_slope(TIME, WHITE[0] + 0.15 * TIME) < 1e-3
    assert drift.chance_of_curve(TIME, WHITE[0] + 0.2 * (TIME - 25) ** 2) < 1e-3


@pytest.mark.parametrize("kind", ["step", "peak"])
def test_a_match_has_the_gain_and_the_height_of_a_regression(kind):
    time = 0.5 * np.arange(200.0)
    sd = 1 + time / 100
    own = np.column_stack([np.ones(200), time])

    def pattern(at, width):
        return 1.0 * (time > at) if kind == "step" else np.exp(-((time - at) ** 2) / (2 * width**2))

    readings = 30 * pattern(40.25, 3.0) + sd * white(200)
    misses = readings - own @ np.linalg.lstsq(own / sd[:, None], readings / sd)[0]
    matched = MatchedFilter(time, misses, sd, own)
    match = matched.step() if kind == "step" else matched.peak(12.0)
    assert match.at == pytest.approx(40.25, abs=0.0 if kind == "step" else 0.3)
    assert match.width == pytest.approx(0.0 if kind == "step" else 3.0)
    design = np.column_stack([own, pattern(match.at, match.width)]) / sd[:, None]
    sizes, (left,), *_ = np.linalg.lstsq(design, misses / sd)
    assert match.height == pytest.approx(sizes[-1], 1e-3)
    assert match.gain == pytest.approx(np.sum((misses / sd) ** 2) - left, 1e-3)


def problem(linearise, low=-np.inf, high=np.inf):
    return SimpleNamespace(
        low=low + np.zeros(2),
        high=high + np.zeros(2),
        clipped=lambda x: np.clip(x, low, high),
        linearise=lambda x, active: linearise(x),
    )


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), np.array([[-20 * x[0], 10], [-1, 0]])


def test_a_descent_follows_a_curved_valley_and_says_whether_it_got_there():
    start = np.array([-1.2, 1.0])
    found = descend(problem(rosenbrock), start, 40, 1e-14)
    assert found.converged
    assert found.x == pytest.approx([1, 1])
    early = descend(problem(rosenbrock), start, 3, 1e-14)
    assert not early.converged
    assert early.cost == pytest.approx(np.sum(rosenbrock(early.x)[0] ** 2))


def test_a_descent_lands_on_a_limit_and_holds_what_is_not_active():
    matrix = np.array([[2.0, 1.0], [1.0, 3.0], [0.5, 0.0]])
    data = matrix @ [0.5, -0.1]
    linear = problem(lambda x: (matrix @ x - data, matrix), high=0.3)
    exact = optimize.lsq_linear(matrix, data, (-np.inf, 0.3), "bvls").x
    assert descend(linear, np.zeros(2), 1, 0.0).x == pytest.approx(exact)
    alone = descend(linear, np.zeros(2), 5, 1e-12, np.array([False, True])).x
    assert alone == pytest.approx([0, matrix[:, 1] @ data / 10])


def test_a_descent_steps_back_from_where_the_solver_fails():
    def fragile(x):
        if x[0] > 0.5:
            raise ComputationError("beyond the solver")
        return x - [2.0, 0.0], np.eye(2)

    assert descend(problem(fragile), np.zeros(2), 30, 0.0).x == pytest.approx([0.5, 0], abs=1e-3)


def test_the_trust_region_grows_while_steps_keep_their_promise():
    far = problem(lambda x: (x - [12.0, 0.0], np.eye(2)))
    assert descend(far, np.zeros(2), 1, 0.0).x[0] < 1
    assert descend(far, np.zeros(2), 12, 1e-9).converged
