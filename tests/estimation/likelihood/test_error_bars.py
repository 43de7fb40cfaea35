"""The objective, the tests of its residuals and the covariance, for a rig with linear unknowns."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, signal, stats
from support import capillary, curve, rig

from mcident.estimation.likelihood import residual_tests as tests
from mcident.estimation.likelihood.columns import Columns
from mcident.estimation.likelihood.correlation import Independent, Stationary, declared
from mcident.estimation.likelihood.covariance import Finding, predicted_covariance, spread_at
from mcident.estimation.likelihood.optimiser import descend
from mcident.estimation.likelihood.residuals import Residuals
from mcident.estimation.likelihood.textbook import textbook_skew
from mcident.estimation.problem import Problem

LINEAR = ["rx.gain", "rx.offset"]
TIMES = np.arange(500.0)
PEAK = curve(capillary(), TIMES)
SIGMA = 0.2
NOISES = SIGMA * np.random.default_rng(0).standard_normal((200, len(TIMES)))


def fitted(readings, free=LINEAR, times=TIMES, rig=None, **tables):
    """The objective with its noise adopted, and its minimum."""
    rig = rig or capillary(free, **tables)
    problem = Problem.of_readings(rig, times, readings[:, None])
    objective = problem.objective(rig.solver.tolerance)
    x = problem.point()
    for _ in range(3):
        objective.reweigh(x)
        x = descend(objective, x, 10, 1e-9).x
    return objective, x


def in_si_units(objective, x, covariance):
    slopes = [v.transform.slope(at) for v, at in zip(objective.variables, x, strict=True)]
    return covariance * np.outer(slopes, slopes)


def design(peak=PEAK):
    return np.column_stack([peak / 8e3, np.ones(len(peak))])


@pytest.fixture(scope="module")
def fit():
    return Residuals.at(*fitted(PEAK + NOISES[0], noise={"sigma": SIGMA}))


def left_of(fit, noise):
    """The residuals that a fit to this noise would leave."""
    return replace(fit, noise=noise / SIGMA).without(np.zeros((len(noise), 0)))


def p_values(fit):
    patterns = tests.patterns(fit, Independent(fit), 1.0, np.inf)[0]
    outcomes = [tests.scatter(fit)[0], tests.neighbours(fit), tests.roughness(fit), *patterns]
    return {outcome.name: outcome.p for outcome in [*outcomes, *tests.baseline(fit)]}


def test_under_white_noise_the_p_values_are_uniform_or_cautious(fit):
    found = [p_values(left_of(fit, noise)) for noise in NOISES[:100]]
    for name in found[0]:
        values = np.array([one[name] for one in found])
        assert np.mean(values < 0.05) < 0.12, name
        if name not in ("scatter", "baseline curve", "baseline event"):
            assert stats.kstest(values, "uniform").pvalue > 0.002, name


FAULTS = {
    "scatter": 0.7 * NOISES[1],
    "neighbours": np.roll(NOISES[0], 1) / 2,
    "roughness": (np.roll(NOISES[0], 1) - NOISES[0]) / 2,
    "long stretches": 0.03 * PEAK * np.sin(TIMES / 9),
    "short stretches": 1.0 * (np.abs(TIMES - 240) < 2),
    "skew and wings": 8 * np.gradient(np.gradient(np.gradient(PEAK))),
    "baseline curve": 4 * (TIMES / 250 - 1) ** 2,
    "baseline event": 1.0 * (np.abs(TIMES - 100) < 4),
}


@pytest.mark.parametrize("name", FAULTS)
def test_each_test_notices_its_own_fault(fit, name):
    assert p_values(left_of(fit, NOISES[0] + FAULTS[name]))[name] < tests.LEVEL


def test_only_filtered_noise_is_coloured_and_only_a_slope_drifts(fit):
    (trace,) = fit.objective.data.traces
    assert not tests.is_coloured(fit, trace)
    assert tests.is_coloured(left_of(fit, NOISES[0] + FAULTS["neighbours"]), trace)
    assert tests.drifting(fit, True) == ()
    assert tests.drifting(left_of(fit, NOISES[0] + TIMES / 2000), True) == ("rx.drift",)


@pytest.mark.parametrize("stated", [None, SIGMA / 2], ids=["unstated", "understated"])
def test_white_noise_gives_the_covariance_of_least_squares(stated):
    objective, x = fitted(PEAK + NOISES[0], noise={"sigma": stated})
    spread = spread_at(objective, x)
    variance = np.linalg.lstsq(design(), NOISES[0])[1][0] / 498
    exact = variance * np.linalg.inv(design().T @ design())
    assert in_si_units(objective, x, spread.covariance) == pytest.approx(exact, 0.005)
    assert spread.structure.finding is Finding.DECLARED
    assert spread.quantile(2.0) == pytest.approx(stats.t.isf(stats.norm.sf(2), 498))
    assert spread.largest_inflation([0, 1]) == pytest.approx(spread.structure.variance, 0.005)


def test_counts_have_the_cramer_rao_bound():
    mean = 5 * PEAK + 20
    tables = {"noise": {"model": "poisson"}, "receiver": {"gain": 4e4, "offset": 20.0}}
    objective, x = fitted(mean, **tables)
    exact = np.linalg.inv(design().T / mean @ design())
    assert in_si_units(objective, x, predicted_covariance(objective, x)) == pytest.approx(
        exact, 0.01
    )


def test_filtered_noise_gives_the_sandwich_of_its_autocorrelation():
    times = np.arange(4000.0)
    peak = np.pad(PEAK, (0, 3500))
    noise = signal.lfilter([0.8], [1, -0.6], NOISES[:8].ravel())
    objective, x = fitted(peak + noise, times=times)
    spread = spread_at(objective, x)
    weights = np.linalg.pinv(design(peak))[0]
    exact = SIGMA**2 * weights @ linalg.matmul_toeplitz(0.6**times, weights)
    assert spread.structure.finding is Finding.CORRELATED
    assert in_si_units(objective, x, spread.covariance)[0, 0] == pytest.approx(exact, 0.2)


def test_a_mismatch_allows_for_a_bias_of_four_times_its_size():
    misfit = 0.03 * PEAK * np.sin(TIMES / 3)
    misfit -= design() @ np.linalg.lstsq(design(), misfit)[0]
    spread = spread_at(*fitted(PEAK + misfit + NOISES[0] / 10, noise={"sigma": SIGMA / 10}))
    assert spread.structure.finding is Finding.MISMATCH
    assert spread.structure.size == pytest.approx(np.linalg.norm(misfit) / linalg.norm(PEAK), 0.05)
    half_width = 2 * np.sqrt(spread.inflation[0])  # in the standard errors of a good fit
    assert half_width == pytest.approx(4 * np.linalg.norm(misfit) / (SIGMA / 10), 0.1)


def test_readings_on_one_level_of_rounding_share_their_error():
    fit = Residuals.at(*fitted(np.round(PEAK / 2) * 2, noise={"sigma": 1e-3}))
    baseline = Columns.of(1.0 * (TIMES[:, None] < 100))
    assert Independent(fit).covariance(baseline)[0, 0] == pytest.approx(100 + 100**2, 0.01)


def test_a_stated_error_is_passed_on_in_full():
    rig = capillary(["rx.gain"]).replace(uncertainty={"release.amount": 0.05})
    spread = spread_at(*fitted(PEAK + NOISES[0], rig=rig))
    assert spread.stated[:, 0] == pytest.approx([-0.05, 0.05], 0.01)
    assert np.sqrt(spread.covariance[0, 0]) == pytest.approx(0.05, 0.01)


def test_the_jacobian_holds_the_priors_and_the_penalty_on_fractions():
    species = [
        {"name": n, "D": 1e-10, "fraction": f} for n, f in {"a": 0.5, "b": 0.3, "c": None}.items()
    ]
    rig = capillary(["a.fraction", "b.fraction", "rx.gain"], {"D": None}, species=species)
    objective, x = fitted(PEAK + NOISES[0], rig=rig.replace(uncertainty={"rx.gain": 400.0}))
    x = np.array([0.7 / 0.25, 0.301 / 0.25, np.log(8e3) + 0.1])
    residuals, jacobian = objective.linearise(x)
    assert residuals[-2:] == pytest.approx([0.1 / 0.05, 0.001 / 1e-4])
    assert objective.cost(x) == pytest.approx(residuals @ residuals)
    for k, step in enumerate(1e-6 * np.eye(3)):
        change = (objective.linearise(x + step)[0] - residuals) / 1e-6
        assert jacobian[:, k] == pytest.approx(change, abs=0.01)


def test_a_robust_loss_gives_a_spike_almost_no_weight():
    readings = PEAK + NOISES[0] + 30 * SIGMA * (TIMES == 100)
    objective, _ = fitted(readings, fit={"free": LINEAR, "loss": "robust"})
    assert objective.target[100] == pytest.approx(3**2 / 30 * SIGMA, 0.3)
    assert objective.target[:50] == pytest.approx(readings[:50])


def test_the_pulse_heights_have_a_mean_of_one_beside_a_free_gain():
    train = {"symbols": "11", "symbol_interval": 100.0}
    readings = curve(capillary(release={**train, "heights": [3.0, 1.0]}), TIMES) + NOISES[0]
    objective, x = fitted(readings, ["release.heights", "rx.gain"], release=train)
    found = objective.experiments(x)[0]
    assert found.release.heights == pytest.approx([1.5, 0.5], 0.01)


def test_quiet_samples_are_those_whose_signal_is_lost_in_the_noise(fit):
    (trace,) = fit.objective.data.traces
    assert np.array_equal(fit.quiet(trace), fit.signal < 0.3 * SIGMA)
    assert np.array_equal(fit.loud(trace, 0.5), PEAK.max() / 2 < PEAK)


def test_a_straight_line_is_centred_and_rises_by_one_reading(fit):
    assert fit.straight_lines()[:, 0] * SIGMA == pytest.approx(np.linspace(-0.5, 0.5, 500))


def test_each_stretch_of_counts_holds_a_dozen_particles():
    tables = {"noise": {"model": "poisson"}, "receiver": {"gain": 8e3 * 66 / PEAK.sum()}}
    fit = Residuals.at(*fitted(66 * np.abs(PEAK) / PEAK.sum(), ["rx.gain"], **tables))
    members = fit.stretches(fit.objective.data.traces[0], 40).toarray() > 0
    assert fit.signal @ members[:, :5] == pytest.approx([66 / 5] * 5, abs=3.5)


def test_reweighing_says_how_much_the_noise_has_changed():
    rig = capillary(LINEAR).replace(uncertainty={"rx.gain": 400.0})
    objective, x = fitted(PEAK + NOISES[0], rig=rig)
    assert objective.reweigh(x) == pytest.approx(0, abs=1e-6)
    louder = objective.with_data(replace(objective.data, values=PEAK + 3 * NOISES[0]))
    assert louder.reweigh(x) == pytest.approx(np.log(3), 0.01)


def test_repeated_readings_are_no_degrees_of_freedom():
    spread = spread_at(*fitted(np.repeat((PEAK + NOISES[0])[::2], 2)))
    assert spread.structure.freedom == 250 - 2


def test_the_baselines_spectrum_has_three_degrees_of_freedom_for_each_pulse_width(fit):
    (trace,) = fit.objective.data.traces
    widths = fit.quiet(trace).sum() / np.sum(PEAK.max() / 2 < PEAK)
    assert Stationary(fit).freedom == pytest.approx(3 * widths, 0.1)


@pytest.mark.parametrize(("share", "finding"), [(1e-4, Finding.SOLVER), (1e-2, Finding.MISMATCH)])
def test_a_misfit_within_the_solvers_tolerance_is_no_mismatch(share, finding):
    readings = PEAK * (1 + share * np.sin(TIMES / 3)) + NOISES[0] / 1e4
    assert spread_at(*fitted(readings)).structure.finding is finding


@pytest.mark.parametrize(("times_the_skew", "excused"), [(0.5, 0.5), (-1, 0), (3, 1.15)])
def test_the_textbooks_skew_is_excused_only_in_its_own_direction_and_size(times_the_skew, excused):
    dispersion = 1e-10 + (2e-3 * 25e-6) ** 2 / 48e-10
    ages = np.maximum(TIMES, 1)
    formula = np.exp(-((0.5 - 2e-3 * ages) ** 2) / (4 * dispersion * ages)) / np.sqrt(ages)
    fit = Residuals.at(*fitted(PEAK, ["D", "v0", *LINEAR], noise={"sigma": SIGMA}))
    skew = left_of(fit, formula * PEAK.sum() / formula.sum() - PEAK).noise
    found = textbook_skew(replace(fit, noise=times_the_skew * skew))
    assert found == pytest.approx(excused * skew, abs=0.05 * np.abs(skew).max())


def test_the_walk_gives_the_variance_of_a_count_and_correlates_its_neighbours():
    counted = rig(free=["rx.gain"], noise={"model": "particles"})
    times = counted.sampling.times()
    mean = curve(counted)
    fit = Residuals.at(*fitted(mean, times=times, rig=counted))
    top = mean.argmax()
    samples = np.eye(len(times))[:, [top, top + 1]] * fit.objective.sd[:, None]
    covariance = declared(fit).covariance(Columns.of(samples))
    binomial = mean[top] * (1 - mean[top] / 20_000)
    assert covariance[0, 0] == pytest.approx(binomial, 0.25)
    assert 0.5 < covariance[0, 1] / covariance[0, 0] < 1
