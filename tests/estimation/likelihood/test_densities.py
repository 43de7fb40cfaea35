"""Each trace's likelihood, against SciPy's distributions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from mcident.estimation.likelihood import deadband, gaussian
from mcident.estimation.likelihood.traces import Gaussian, Held, Particles, Poisson, TraceFit

Z = np.array([-4.0, -1.2, 0.3, 2.5])
STEP = 1e-4
COUNT = 4000
PULSE = 10 * np.exp(-(np.linspace(-5, 5, COUNT) ** 2) / 2)
WHITE = np.random.default_rng(0).standard_normal(COUNT)


def instrument(sd, clipped=0.0, **settings):
    keys = {"sigma": None, "step": 0.0, "robust": False, **settings}
    return Gaussian(sd, clipped + np.zeros(len(sd)), **keys)


def beside(values, prediction=PULSE, **keys):
    return TraceFit(values, prediction, prediction, 1.0, 0.0, 1.0)._replace(**keys)


def held(sd, mask, band):
    return Held(sd, np.zeros(len(sd)), None, 0.0, False, held=mask, band=band)


def settled(likelihood, fit):
    for _ in range(3):
        likelihood = likelihood.adapted(fit)
    return likelihood


SD = np.full(4, 0.5)
EVERY = np.ones(4, bool)
DENSITIES = {
    "normal": (instrument(SD), lambda mean: stats.norm.logpdf(3, mean, 0.5)),
    "ceiling": (instrument(SD, 1), lambda mean: stats.norm.logsf(3, mean, 0.5)),
    "floor": (instrument(SD, -1), lambda mean: stats.norm.logcdf(3, mean, 0.5)),
    "held": (
        held(SD, EVERY, 0.8),
        lambda mean: np.log(stats.norm.cdf(3.8, mean, 0.5) - stats.norm.cdf(2.2, mean, 0.5)),
    ),
    "counts": (Poisson(SD, 1e-12), lambda mean: stats.poisson.logpmf(3, mean)),
}
MEANS = 3 + Z / 2
READINGS = np.full(4, 3.0)


@pytest.mark.parametrize("kind", DENSITIES)
@pytest.mark.parametrize("means", [MEANS, 3 + 1e-6 * Z], ids=["far", "near"])
def test_squared_residuals_are_the_deviance_and_have_their_slopes(kind, means):
    likelihood, log_density = DENSITIES[kind]
    residuals, slopes = likelihood.residuals(means, READINGS)
    best = 0.0 if kind in ("ceiling", "floor") else log_density(3.0)
    assert residuals**2 == pytest.approx(2 * (best - log_density(means)), 1e-6, 1e-9)
    higher, lower = (likelihood.residuals(means + s * 1e-3, READINGS)[0] for s in (1, -1))
    assert slopes == pytest.approx((higher - lower) / 2e-3, 1e-4)


@pytest.mark.parametrize("kind", ["normal", "ceiling", "floor", "held"])
def test_a_samples_information_is_the_curvature_of_its_log_likelihood(kind):
    likelihood, log_density = DENSITIES[kind]
    bend = log_density(MEANS + STEP) - 2 * log_density(MEANS) + log_density(MEANS - STEP)
    assert likelihood.noise(MEANS, READINGS)[1] ** 2 == pytest.approx(-bend / STEP**2, 1e-3, 1e-5)


@pytest.mark.parametrize("kind", ["normal", "held"])
def test_the_normalisation_is_that_of_a_perfect_fit(kind):
    likelihood, log_density = DENSITIES[kind]
    # A density is per unit, which is 2 here, and its constant of 2 pi is left out.
    density_only = np.log(2 * np.pi * 2**2) if kind == "normal" else 0.0
    assert likelihood.normalisation(2.0) == pytest.approx(4 * (-2 * log_density(3) - density_only))


@pytest.mark.parametrize(
    ("likelihood", "low", "high"),
    [
        (instrument(np.ones(COUNT), 1), -0.7, np.inf),
        (instrument(np.ones(COUNT), -1), -np.inf, -0.7),
        (held(np.ones(COUNT), np.ones(COUNT, bool), 1.5), -2.2, 0.8),
    ],
)
def test_hidden_noise_is_drawn_from_the_truncated_normal(likelihood, low, high):
    noise = likelihood.noise(np.full(COUNT, 0.7), np.zeros(COUNT))[0]
    assert stats.kstest(noise, stats.truncnorm(low, high).cdf).pvalue > 0.01


def test_the_moments_of_hidden_noise_are_those_of_the_truncated_normal():
    inside = stats.truncnorm(-1.5 - Z, 1.5 - Z)
    mean, square = deadband.moments(Z, np.full(4, 1.5))
    assert mean == pytest.approx(inside.mean())
    assert square == pytest.approx(inside.var() + inside.mean() ** 2)
    above = stats.truncnorm(Z, np.inf, scale=0.5)
    squares = gaussian.squares_with(Z / 2, np.ones(4), SD)
    assert squares == pytest.approx(above.var() + above.mean() ** 2)


def test_the_noise_is_the_unbiased_scatter():
    found = instrument(np.ones(COUNT)).adapted(beside(PULSE + 0.3 * WHITE, freedom=0.8))
    assert found.sd == pytest.approx(0.3 * np.sqrt(np.mean(WHITE**2) / 0.8))


@pytest.mark.parametrize(
    ("settings", "blur", "sd"),
    [({"sigma": 0.1}, 0.0, 0.1), ({"step": 12**0.5}, 0.0, 1.0), ({}, 2.0, 2.0)],
)
def test_a_stated_sigma_holds_and_rounding_and_the_solver_set_a_least_noise(settings, blur, sd):
    found = instrument(np.ones(COUNT), **settings).adapted(beside(PULSE + 0.3 * WHITE, blur=blur))
    assert found.sd == pytest.approx(sd)


def test_the_noise_is_found_through_a_floor_a_deadband_and_spikes():
    values = PULSE + 0.3 * WHITE
    floored = instrument(np.ones(COUNT), -1.0 * (values < 0.2))
    assert settled(floored, beside(np.maximum(values, 0.2))).sd == pytest.approx(0.3, 0.04)
    written = values.copy()
    for k in range(1, COUNT):
        if abs(values[k] - written[k - 1]) < 0.6:
            written[k] = written[k - 1]
    logger = held(np.ones(COUNT), np.diff(written, prepend=np.nan) == 0, 0.6)
    assert logger.adapted(beside(written)).sd == pytest.approx(0.3, 0.04)
    values[::100] += 50
    robust = instrument(np.ones(COUNT), robust=True)
    assert robust.adapted(beside(values)).sd == pytest.approx(0.3, 0.04)


def test_a_growing_noise_is_found_and_tested_for():
    sd = np.hypot(0.1, 0.05 * PULSE)
    found = instrument(np.ones(COUNT), growing=True).adapted(beside(PULSE + sd * WHITE))
    assert found.sd == pytest.approx(sd, 0.1)
    assert gaussian.chance_of_even_noise(sd * WHITE, PULSE) < 1e-9
    assert gaussian.chance_of_even_noise(WHITE + 5 * np.sin(PULSE), PULSE) > 0.1


def test_second_differences_give_the_variance_of_white_noise():
    assert gaussian.bends(0.3 * WHITE + PULSE).mean() == pytest.approx(0.09, 0.06)


def test_the_variance_of_counts_is_their_mean_times_the_gain():
    counts = Poisson(np.ones(COUNT)).adapted(beside(PULSE))
    assert counts.sd**2 == pytest.approx(PULSE, abs=0.002)
    assert counts.normal_samples()[[0, COUNT // 2]].tolist() == [False, True]
    walked = Particles(np.ones(COUNT), 1.0, 10.0).adapted(beside(PULSE, gain=-4.0))
    assert np.ptp(walked.sd**2) == pytest.approx(4 * np.ptp(PULSE))
    assert 0 < walked.sd.min() ** 2 < 4 * 0.1 * PULSE.max()


def test_spikes_are_judged_by_the_white_noise_and_not_by_the_misfit():
    likelihood = instrument(np.ones(COUNT))
    misses = PULSE + 0.3 * WHITE
    assert likelihood.scatter(misses, likelihood.sd) == pytest.approx(0.3, 0.08)
    assert replace(likelihood, growing=True).scatter(misses, likelihood.sd) == pytest.approx(1.0)


def test_even_noise_is_seldom_called_growing():
    noises = np.random.default_rng(1).standard_normal((1000, 40))
    level = np.repeat([0.0, 1.0], [12, 28])
    chances = np.array([gaussian.chance_of_even_noise(noise, level) for noise in noises])
    assert 0.02 < np.mean(chances < 0.05) < 0.09


def test_a_logger_resolves_no_noise_far_below_its_deadband():
    logger = held(np.ones(COUNT), np.arange(COUNT) % 2 == 1, 0.6)
    assert logger.adapted(beside(PULSE)).sd == pytest.approx(0.06)
