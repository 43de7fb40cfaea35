"""The pieces of a tracer test, each against its own closed form."""

import numpy as np
import pytest
from scipy import signal, stats

from mcident.studies.residence.gaps import bridges_of, clipped_samples
from mcident.studies.residence.noise import correlation_time, white_deviation
from mcident.studies.residence.passage import find_passage
from mcident.studies.residence.tail import draw_ends
from mcident.studies.residence.vessels import VESSELS, bodenstein_of

TIMES = np.arange(-100, 600, 0.5)


def noise(size):
    return np.random.default_rng(0).normal(0, size, len(TIMES))


@pytest.mark.parametrize("bodenstein", [0.5, 8, 300])
def test_the_dispersion_model_has_the_closed_vessels_moments(bodenstein):
    times = np.linspace(0, 16, 8001)
    waiting = 1 - VESSELS[0].distribution(times, 1.0, bodenstein)
    mean, square = np.trapezoid([waiting, 2 * times * waiting], times)
    variance = 2 / bodenstein + 2 * np.expm1(-bodenstein) / bodenstein**2
    assert (mean, square - mean**2) == pytest.approx((1, variance), rel=2e-3)
    assert bodenstein_of(variance) == pytest.approx(bodenstein)


def test_nothing_leaves_a_long_vessel_at_once():
    assert VESSELS[0].distribution(np.linspace(0, 4, 1000), 1.0, 70)[:50] == pytest.approx(
        0, abs=1e-6
    )


def test_the_noise_is_found_under_a_curve_at_uneven_times():
    times = np.sort(np.random.default_rng(1).uniform(0, 30, len(TIMES)))
    assert white_deviation(times, 50 * np.sin(times) + noise(0.1)) == pytest.approx(0.1, rel=0.1)


def test_the_correlation_time_of_an_autoregression():
    series = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=50_000))
    assert correlation_time(series) == pytest.approx((1 + 0.6) / (1 - 0.6), rel=0.1)


def test_the_ends_are_the_line_and_the_tail_that_were_recorded():
    """The record ends while 5% of an exponential is still to come."""
    values = 2 + 1e-4 * TIMES + 200 * stats.expon.pdf(TIMES, scale=200) + noise(1e-4)
    passage = find_passage(TIMES, values, 0.0, step=False)
    ends = draw_ends(passage, np.ones(len(TIMES), bool), 500, np.random.default_rng(0))
    areas = ends.tail_from(600.0)[1].sum(axis=1)
    for draws, truth in ((ends.drift, 1e-4), (areas, 200 * np.exp(-3))):
        assert abs(np.median(draws) - truth) < 3 * draws.std() < truth


def test_a_bridge_follows_a_gaussian_top():
    def gaussian(times):
        return np.exp(-(((times - 200) / 40) ** 2) / 2)

    values = np.minimum(gaussian(TIMES) + noise(1e-4), 0.85)
    usable = ~clipped_samples(values)
    [bridge] = bridges_of(find_passage(TIMES, values, 0.0, step=False), usable, len(TIMES))
    assert bridge.clipped
    assert bridge.above == pytest.approx(gaussian(bridge.time), abs=0.02)


def test_a_smooth_top_that_is_rounded_is_not_clipped():
    assert not clipped_samples(np.round(50.4 * np.exp(-(((TIMES - 200) / 60) ** 2)))).any()
