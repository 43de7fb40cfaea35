"""The pieces that refine a fit and sample its posterior, each against a known answer."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from support import POINT, capillary, rig

import mcident
from mcident.estimation import posterior
from mcident.estimation.problem import Problem
from mcident.estimation.refine import lmfit_run, optimum, screening
from mcident.estimation.refine.injections import Injections, _own_errors
from mcident.estimation.result import Estimate, SourceMap, _mean_speed
from mcident.experiment.parameters import Role

TIMES = np.arange(500.0)


def weighed(experiment, readings):
    """Return the problem of these readings, and its objective with the noise at the truth."""
    problem = Problem.of_readings(experiment, TIMES, readings[:, None])
    objective = problem.objective()
    objective.reweigh(problem.point())
    return problem, objective


@pytest.fixture(scope="module")
def pulse():
    return mcident.simulate(capillary(), TIMES)["rx"]


@pytest.fixture
def noise():
    return np.random.default_rng(0).normal(0, 0.2, len(TIMES))


def injections(logs, errors):
    return Injections("D", [], np.array(logs), np.array(errors), np.zeros(0))


def test_with_equal_errors_the_variance_between_injections_is_the_excess_over_the_noise():
    logs = [0.0, 0.1, 0.3, -0.2]
    found = injections([*logs, 5.0], [0.05] * 4 + [0.9])  # the last one tells nothing
    assert found.between == pytest.approx(np.var(logs, ddof=1) - 0.05**2)
    assert found.mean == pytest.approx(np.mean(logs))


def test_injections_that_agree_are_weighted_by_their_inverse_variances():
    found = injections([0.0, 0.05], [0.05, 0.1])
    assert (found.between, found.mean) == pytest.approx((0, 0.01))


def test_an_injections_error_allows_for_its_baseline():
    slope = 30 * np.array([1.0, 2.0, 4.0, 5.0])
    baseline = SimpleNamespace(parameter="rx.offset", role=Role.BASELINE)
    found = _own_errors(SimpleNamespace(variables=[baseline]), np.ones((4, 1)), slope[:, None])
    assert found == pytest.approx([1 / np.linalg.norm(slope - slope.mean())], rel=1e-3)


def test_lmfit_finds_the_gain_and_its_error_of_a_linear_regression(pulse, noise):
    experiment = capillary(["rx.gain"], noise={"sigma": 0.2})
    problem, objective = weighed(experiment, 1.3 * pulse + noise)
    unit = objective.predict(problem.point()) / 8e3
    objective.reweigh(problem.point({"rx.gain": 1.3 * 8e3}))
    x, report = lmfit_run.minimise(objective, problem.point())
    jacobian = objective.linearise(x)[1]
    report = lmfit_run.in_si_units(report, problem.variables, np.linalg.inv(jacobian.T @ jacobian))
    gain = report.params["rx_gain"]
    assert gain.value == pytest.approx(unit @ objective.target / (unit @ unit), rel=1e-4)
    assert gain.stderr == pytest.approx(0.2 / np.linalg.norm(unit), rel=0.1)


def test_names_for_lmfit_are_identifiers_and_distinct():
    assert lmfit_run.identifier("2nd.heights[3]") == "_2nd_heights_3"
    alike = [SimpleNamespace(name=name) for name in ("v0@a.b", "v0@a-b")]
    assert lmfit_run._identifiers(alike) == ["v0_a_b_1", "v0_a_b_2"]


def test_the_null_model_is_the_straight_line_of_least_squares(pulse, noise):
    readings = 3 + 0.01 * TIMES + pulse + noise
    experiment = capillary(["rx.offset", "rx.drift"], receiver={"offset": 2.0, "drift": 0.03})
    problem, objective = weighed(experiment, readings)
    line = np.polyval(np.polyfit(TIMES, readings, 1), TIMES)
    assert optimum._without_signal(objective, problem.point()) == pytest.approx(line)


@pytest.mark.parametrize(("factor", "expected"), [(1.0, False), (1.1, True)])
def test_noise_is_no_smooth_misfit_but_a_wrong_height_is(pulse, noise, factor, expected):
    problem, objective = weighed(capillary(["D"]), factor * pulse + noise)
    assert optimum._misses_by_far(objective, problem.point()) is expected


@pytest.mark.parametrize("inflation", [1.0, 9.0])
def test_the_coarse_tolerance_is_within_a_step_of_what_the_noise_hides(pulse, noise, inflation):
    problem, objective = weighed(capillary(["D"]), pulse + noise)
    hidden = 3 * 0.2 * math.sqrt(inflation) / np.linalg.norm(pulse)
    found = optimum._coarse_tolerance(objective, problem.point(), 1e-5, inflation)
    assert hidden / 3 < found < 1.5 * hidden


def test_the_baselines_scatter_includes_a_hum_and_ignores_the_pulse(pulse, noise):
    misses = noise + 0.3 * pulse + 5
    assert screening._baseline_scatter(misses, pulse + 9, 40) == pytest.approx(0.2, rel=0.2)
    assert screening._baseline_scatter(np.sin(TIMES / 2), pulse, 40) > math.sqrt(1 / 2)


@pytest.mark.parametrize(("growth", "expected"), [(0.0, set()), (0.4, {(0, 0)})])
def test_noise_that_grows_with_the_signal_is_noticed(pulse, noise, growth, expected):
    problem, objective = weighed(capillary(["D"]), pulse + noise * (1 + growth * pulse))
    assert screening.growing_traces(objective, problem.point(), 0.002) == expected


def test_the_residuals_show_a_spike_on_the_flank(pulse, noise):
    problem, objective = weighed(capillary(["D"]), pulse + noise + 6.0 * (TIMES == 240))
    found = screening.spikes_in(problem.data, objective, problem.point())
    assert found[240]
    assert np.abs(TIMES[found] - 240).max() <= 2


def test_split_r_hat_is_that_of_gelman_and_rubin():
    chain = np.random.default_rng(0).normal(size=(41, 3, 2)) + np.arange(41)[:, None, None] / 20
    halves = np.concatenate([chain[:20], chain[20:40]], axis=1)
    within = halves.var(axis=0, ddof=1).mean(axis=0)
    pooled = 19 / 20 * within + halves.mean(axis=0).var(axis=0, ddof=1)
    assert posterior._split_r_hat(chain) == pytest.approx(np.sqrt(pooled / within))


@pytest.fixture
def two_minima(pulse):
    """An optimum in ln D and an angle, with one rival that fits as well and one that does not."""
    experiment = rig(release=POINT, free=["D", "release.phi"])
    variables = Problem.of_readings(experiment, TIMES, pulse[:, None]).variables
    limits = {"low": np.array([-21.0, -np.inf]), "high": np.full(2, np.inf)}
    return SimpleNamespace(
        objective=SimpleNamespace(variables=variables, **limits),
        x=np.array([-21.0, 3.0]),
        cost=100.0,
        rivals=[(np.array([-20.0, -3.0]), 110.0), (np.array([-19.0, 0.0]), 200.0)],
        spread=SimpleNamespace(covariance=np.diag([0.01, 0.02]) ** 2),
    )


def test_the_prior_reaches_two_decades_of_D_and_one_turn(two_minima):
    low, high = posterior._box(two_minima)
    assert low == pytest.approx([-21, 3 - np.pi])
    assert high == pytest.approx([-19 + math.log(100), 3 + np.pi])


def test_walkers_start_round_each_good_minimum_and_are_reflected_at_a_limit(two_minima):
    start = posterior._walkers(two_minima, 2.0, 2000, np.random.default_rng(0))
    half_normal = 0.01 * math.sqrt(2 / np.pi)
    assert start[::2].mean(axis=0) == pytest.approx([-21 + half_normal, 3], abs=0.002)
    assert start[1::2].mean(axis=0) == pytest.approx([-20, 2 * np.pi - 3], abs=0.002)
    assert start[1::2].std(axis=0) == pytest.approx([0.01, 0.02], rel=0.1)


def test_the_mean_speed_is_half_of_v0_in_every_number():
    v0 = Estimate(4.0, 0.2, (3.6, None), "m/s", False, "", 4.2, alternatives=(8.0,))
    mean = _mean_speed(v0, 0.5)
    assert (mean.value, mean.stderr, mean.interval) == (2.0, 0.1, (1.8, None))
    assert (mean.best, mean.alternatives) == (2.1, (4.0,))


def test_the_region_of_a_gaussian_map_is_the_disc_with_95_percent():
    r, phi = np.reshape(np.meshgrid(np.linspace(0.1, 4, 20), np.arange(40) * np.pi / 20), (2, -1))
    centre = 2 * np.exp(1j)
    found = SourceMap(r, phi, 0 * r, np.abs(r * np.exp(1j * phi) - centre) / 0.4)
    edge = 0.4 * math.sqrt(-2 * math.log(0.05))
    for share in (0.9, 1.1):
        for place in centre + share * edge * 1j ** np.arange(4):
            assert found.holds(abs(place), np.angle(place)) is (share < 1)
