"""The units that reshape a pulse, each against its closed form."""

import numpy as np
import pytest
from scipy import integrate, special, stats
from support import miss

from mcident.channel.compose.binding import bound, drawn
from mcident.channel.compose.lag import lagged
from mcident.channel.compose.series import averaged, mixed
from mcident.channel.compose.sources import by_timing, course
from mcident.channel.compose.superposition import Solved, Stirred, convolved, superposed
from mcident.channel.compose.units import sensor_units
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.numerics.signal_flow import signal_flow
from mcident.channel.numerics.transforms import Window, area, transform_at, transform_on
from mcident.experiment.receiver import Binding, Receiver
from mcident.experiment.release import Release

AGES = np.linspace(0, 60, 1201)
RECEPTORS = Binding(on=0.4, off=0.5, receptors=200.0)


def gaussian(mean, deviation):
    knots = mean + deviation * np.linspace(-7, 7, 141)
    return Pulse(knots, stats.norm.pdf(knots, mean, deviation)[:, None])


def test_a_lag_makes_an_exponentially_modified_gaussian():
    found = lagged(gaussian(10, 1), 3.0, 60.0)(AGES)[:, 0]
    assert miss(found, stats.exponnorm.pdf(AGES, 3, 10, 1)) < 1e-5


def test_a_moving_average_is_a_difference_of_error_functions():
    expected = (special.ndtr(AGES - 8.5) - special.ndtr(AGES - 11.5)) / 3
    assert miss(averaged(gaussian(10, 1), 3.0)(AGES)[:, 0], expected) < 1e-5


def test_a_mixture_resolves_its_sharpest_pulse():
    found = mixed([gaussian(10, 0.2), gaussian(30, 4)], [0.1, 0.9])(AGES)[:, 0]
    assert (
        miss(found, 0.1 * stats.norm.pdf(AGES, 10, 0.2) + 0.9 * stats.norm.pdf(AGES, 30, 4)) < 1e-4
    )


def test_a_sensors_units_have_the_transfer_functions_of_what_they_do_to_a_pulse():
    sensor = Receiver(name="rx", shape="outlet", z=1.0, lag=2.0, delay=3.0, smoothing=1.5)
    s = np.array([0.1, 0.05 + 0.8j])
    pulse = gaussian(10, 1)
    expected = np.exp(-10 * s + s**2 / 2)
    for unit in sensor_units(sensor):
        pulse = unit.passed(pulse, 100.0, None)
        expected = expected * unit.transfer(s, None)
        assert transform_at(pulse, s) == pytest.approx(expected, abs=1e-5)
    assert expected == pytest.approx(
        np.exp(-13 * s + s**2 / 2) / (1 + 2 * s) * np.sinh(0.75 * s) / (0.75 * s)
    )


@pytest.mark.parametrize("deviation", [0.01, 1.0])
def test_a_windows_transform_is_right_however_sharp_the_pulse(deviation):
    window = Window(begin=2.0, span=30.0, steps=128, depth=8.0)
    s = window.s[: len(window.s) // 3]
    found = transform_on(gaussian(10, deviation), window)[: len(s)]
    assert miss(found, np.exp(-10 * s + (deviation * s) ** 2 / 2)) < 1e-4
    assert area(gaussian(10, deviation)) == pytest.approx(1)


def test_a_window_inverts_a_transform_and_knows_when_it_is_too_coarse():
    window = Window(begin=2.0, span=30.0, steps=128, depth=12.0)
    values, errors, _ = window.inverse(np.exp(-12 * window.s + window.s**2 / 2))
    assert miss(values, stats.norm.pdf(window.ages, 12, 1)) < 1e-5
    assert errors.max() < 1e-4
    values, errors, _ = window.inverse(np.exp(-12 * window.s + (0.2 * window.s) ** 2 / 2))
    assert errors.max() > np.abs(values - stats.norm.pdf(window.ages, 12, 0.2)).max() > 1e-3


def test_a_convolution_adds_means_and_variances():
    found = convolved(gaussian(10, 0.6), gaussian(20, 0.8), 60.0, 1e-4)
    assert miss(found(AGES)[:, 0], stats.norm.pdf(AGES, 30, 1)) < 1e-4


def test_a_loop_sums_its_laps():
    graph = signal_flow(((0, 1), (1, 2), (2, 1), (2, 3)), (0,), (3,), (1,))
    edges = [Stirred(2.0), Solved(gaussian(8, 0.5)), Stirred(0.7), Stirred(0.3)]
    (found,) = superposed(graph, edges, 60.0, 1e-4)
    laps = (0.7 ** (n - 1) * stats.norm.pdf(AGES, 8 * n, 0.5 * n**0.5) for n in range(1, 12))
    assert miss(found(AGES)[:, 0], 0.6 * sum(laps)) < 2e-4
    assert found.error < 2e-4


def test_a_sharp_front_and_a_slow_tail_are_both_resolved():
    graph = signal_flow(((0, 1), (1, 2)), (0,), (2,))
    (found,) = superposed(graph, [Solved(gaussian(1, 0.01)), Stirred(1.0, 100.0)], 600.0, 1e-4)
    ages = np.append(np.linspace(0.9, 1.1, 200), np.geomspace(1.1, 600, 400))
    assert miss(found(ages)[:, 0], stats.exponnorm.pdf(ages, 1e4, 1, 0.01)) < 3e-4


def test_receptors_follow_their_rate_equation_and_so_do_their_slopes():
    times = AGES[:601]
    signal = 10 * stats.norm.pdf(times, 10, 2)

    def exact(scale):
        def rate(t, B):
            return 0.4 * scale * 10 * stats.norm.pdf(t, 10, 2) * (200 - B) - 0.5 * B

        return integrate.odeint(rate, 0.0, times, tfirst=True, hmax=0.5, rtol=1e-10)[:, 0]

    taken, slopes = bound(RECEPTORS, times, signal, signal[:, None])
    assert miss(taken, exact(1)) < 3e-4
    assert miss(slopes[:, 0], (exact(1.001) - exact(0.999)) / 0.002) < 1e-3


def test_bound_receptors_are_binomial_and_forget_at_the_sum_of_their_rates():
    """With half of them bound, the rates of binding and of unbinding are both 0.5 per second."""
    times = 0.5 * np.arange(8000)
    counts = drawn(RECEPTORS, times, np.full(len(times), 100.0), np.random.default_rng(0))
    assert [counts.mean(), counts.var()] == pytest.approx([100, 50], rel=0.07)
    assert np.corrcoef(counts[1:], counts[:-1])[0, 1] == pytest.approx(np.exp(-0.5), abs=0.03)


@pytest.mark.parametrize(("count", "interval"), [(1, 1.0), (4, 3.3), (40, 1.0), (40, 1.013)])
def test_a_train_is_the_sum_of_its_pulses_and_has_their_slopes(count, interval):
    heights = np.random.default_rng(0).uniform(0.5, 2, count)
    train = {"symbols": "2" * count, "symbol_interval": interval, "heights": tuple(heights)}
    release = Release(shape="uniform", time=-3.0, **train)
    ages = AGES[:, None] + 3 - interval * np.arange(count)
    each = 2 * stats.norm.pdf(ages, 10, 1)
    later = each * (ages - 10) * heights
    pulse = gaussian(10, 1)
    assert miss(course(pulse, AGES, release)[:, 0], each @ heights) < 1e-6
    assert miss(by_timing(pulse, AGES, release, "heights"), each) < 1e-6
    assert miss(by_timing(pulse, AGES, release, "times"), later) < 1e-5
    assert miss(by_timing(pulse, AGES, release, "time")[:, 0], later.sum(axis=1)) < 1e-5
    by_interval = by_timing(pulse, AGES, release, "symbol_interval")[:, 0]
    assert by_interval == pytest.approx(later @ np.arange(count), abs=1e-4)


def test_a_step_gives_the_pulses_integral():
    found = course(gaussian(10, 1), AGES, Release(shape="uniform", rate=1.0, time=2.0))
    assert miss(found[:, 0], special.ndtr(AGES - 12)) < 1e-6


@pytest.mark.parametrize("times", [(1.0, 3.0, 5.0, 7.0), (1.0, 1.7, 5.0, 7.0)])
def test_an_inlet_is_convolved_with_the_pulse(times):
    values = (2.0, 3.0, 1.0, 0.0)
    release = Release(shape="uniform", time=2.0, inlet={"times": times, "values": values})
    fine = np.linspace(1, 7, 601)
    rate = np.interp(fine, times, values)
    expected = np.trapezoid(rate * stats.norm.pdf(AGES[:, None] - 2 - fine, 10, 1), fine)
    found = course(gaussian(10, 1), AGES, release)[:, 0]
    assert miss(found, expected / np.trapezoid(rate, fine)) < 2e-4
