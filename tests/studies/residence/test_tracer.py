"""Tracer tests against the closed forms of their vessels. All records are simulated."""

import json

import numpy as np
import pytest
from scipy import signal, stats
from support import codes

import mcident

TIMES = np.arange(-40, 400, 0.5)


def tanks(count):
    """Each tank holds fluid for 10 s, so the mean is 10 × count and the variance 100 × count."""
    return stats.gamma(count, scale=10)


EIGHT = tanks(8).pdf(TIMES)


def read(values, noise=0.005, seed=0):
    """Return the readings of a sensor with a baseline of 3, on which the signal is 1 high."""
    return 3 + np.random.default_rng(seed).normal(values / np.ptp(values), noise)


def traced(readings, times=TIMES, **release):
    return mcident.tracer_test({"release": {"time": 0.0, **release}}, (times, readings))


def assert_moments(found, mean, variance, errors=(0.02, 0.1)):
    """Assert that each is within three standard errors, which are at most these shares of it."""
    for name, truth, most in zip(("mean", "variance"), (mean, variance), errors, strict=True):
        estimate = found.estimates["moments"][name]
        assert abs(estimate.value - truth) < 3 * estimate.stderr < 3 * most * truth, name


def mixture(*paths):
    """Return the density, the mean and the variance of parallel paths, each with its share."""
    mean = sum(share * path.mean() for share, path in paths)
    square = sum(share * path.moment(2) for share, path in paths)
    return sum(share * path.pdf(TIMES) for share, path in paths), mean, square - mean**2


INLET = {"times": TIMES[80:].tolist(), "values": tanks(4).pdf(TIMES[80:]).tolist()}


@pytest.mark.parametrize(
    ("values", "release"),
    [
        (EIGHT, {}),
        (-tanks(8).pdf(TIMES - 20), {"time": 20.0}),
        (tanks(8).cdf(TIMES), {"rate": 1.0}),
        (tanks(8).sf(TIMES), {"rate": 1.0}),
        (tanks(8).cdf(TIMES) - tanks(8).cdf(TIMES - 30), {"duration": 30.0}),
        (tanks(12).pdf(TIMES), {"inlet": INLET}),
        (tanks(8).pdf(TIMES - 45), {"symbols": "0001", "symbol_interval": 15.0}),
    ],
    ids=["pulse", "dip", "step", "washout", "long pulse", "measured inlet", "late slot"],
)
def test_eight_tanks_are_found_after_any_input(values, release):
    found = traced(read(values), **release)
    assert_moments(found, 80, 800)
    for method in ("moments", "tanks in series"):
        for name, truth in (("mean", 80), ("tanks", 8)):
            estimate = found.estimates[method][name]
            assert abs(estimate.value - truth) < 4 * estimate.stderr < 0.4 * truth, (method, name)
    assert found.residuals["tanks in series"] < found.residuals["axial dispersion"]
    assert np.trapezoid(found.E, found.time) == pytest.approx(1, abs=0.03)
    assert found.F[-20:].mean() == pytest.approx(1, abs=0.03)


def test_the_error_bars_of_a_long_noisy_tail_are_their_scatter():
    values, _, variance = mixture((1, stats.exponnorm(5, 40, 6)))
    found = [
        traced(read(values, 0.02, seed)).estimates["moments"]["variance"] for seed in range(10)
    ]
    misses = np.array([(estimate.value - variance) / estimate.stderr for estimate in found])
    assert 0.5 < np.sqrt(np.mean(misses**2)) < 1.5
    assert np.mean([estimate.value for estimate in found]) == pytest.approx(variance, rel=0.1)


BYPASS = [(0.15, stats.gamma(16, scale=0.4)), (0.85, tanks(8))]
RECYCLE = [(0.6 * 0.4 ** (n - 1), stats.gamma(40 * n)) for n in range(1, 30)]


@pytest.mark.parametrize("paths", [BYPASS, RECYCLE], ids=["bypass", "recycle"])
def test_every_hump_counts_and_is_plotted(paths):
    values, mean, variance = mixture(*paths)
    found = traced(read(values, 0.002))
    assert_moments(found, mean, variance)
    assert "several-humps" in codes(found)
    for axes in mcident.plot(found).axes:
        assert axes.get_xlim()[1] >= TIMES[-1]


def test_a_vessel_that_misses_the_mean_is_named_and_its_error_bar_widened():
    values, mean, _ = mixture((0.7, stats.norm(50, 4)), (0.3, stats.exponnorm(10, 50, 4)))
    found = traced(read(values, 0.001))
    assert "vessel-misfit" in codes(found)
    for vessel in found.curves:
        estimate = found.estimates[vessel]["mean"]
        assert estimate.value < 0.9 * mean < mean < estimate.interval[1]


@pytest.mark.parametrize("lead", [0, 2])
@pytest.mark.parametrize("seed", range(3))
def test_a_stirred_tank_takes_its_baseline_from_the_end(lead, seed):
    times = np.arange(-lead, 500, 0.25)
    found = traced(read(stats.expon.pdf(times, scale=50), 0.02, seed), times)
    assert_moments(found, 50, 2500, errors=(0.15, 0.8))
    assert found.estimates["moments"]["mean"].value == pytest.approx(50, rel=0.1)
    assert "cut-short" not in codes(found)
    assert ("baseline-assumed" in codes(found)) == (lead == 0)


def test_a_tank_that_is_sampled_ever_more_slowly_is_no_step():
    times = np.geomspace(1, 500, 60)
    assert_moments(traced(read(np.exp(-times / 50), 0.001), times), 50, 2500, errors=(0.1, 0.3))


@pytest.mark.parametrize("gap", [(55, 80), (100, 140), (30, 50)])
def test_a_gap_is_bridged_within_the_error_bar(gap):
    kept = (gap[0] > TIMES) | (gap[1] < TIMES)
    found = traced(read(EIGHT)[kept], TIMES[kept])
    assert_moments(found, 80, 800, errors=(0.05, 0.2))
    assert "gap" in codes(found)


def test_a_clipped_top_is_bridged_within_the_error_bar():
    found = traced(np.minimum(read(EIGHT), 3.6))
    assert_moments(found, 80, 800, errors=(0.05, 0.3))
    assert "saturated" in codes(found)


@pytest.mark.parametrize("drift", [0.2, -0.2])
def test_a_drifting_baseline_is_not_taken_for_a_tail(drift):
    found = traced(read(EIGHT) + drift * TIMES / TIMES[-1])
    assert_moments(found, 80, 800)
    assert found.baseline == pytest.approx(3 + drift * TIMES / TIMES[-1], abs=0.003)
    assert "cut-short" not in codes(found)


@pytest.mark.parametrize(
    "readings",
    [np.round(30 * read(EIGHT, 0.002)), np.maximum(read(EIGHT, 0.04), 3)],
    ids=["rounded", "floor"],
)
def test_a_baseline_that_the_sensor_hides_widens_the_error_bars(readings):
    assert_moments(traced(readings), 80, 800, errors=(0.03, 0.25))


def test_correlated_noise_widens_the_error_bars():
    white = np.random.default_rng(0).normal(0, 0.005, len(TIMES))
    correlated = signal.lfilter(
        [0.6], [1, -0.8], white
    )  # as large, but its sums are three times so
    plain, wide = (traced(read(EIGHT, 0) + noise) for noise in (white, correlated))
    errors = [found.estimates["moments"]["mean"].stderr for found in (plain, wide)]
    assert 2 < errors[1] / errors[0] < 5


def test_a_tail_that_is_cut_off_is_extrapolated_and_warned_of():
    kept = TIMES < 130
    found = traced(read(EIGHT)[kept], TIMES[kept])
    assert_moments(found, 80, 800, errors=(0.1, 0.6))
    assert "cut-short" in codes(found)


def test_nothing_is_given_if_much_of_the_tracer_is_still_to_come():
    kept = TIMES < 90
    found = traced(read(EIGHT)[kept], TIMES[kept])
    assert [estimate.value for estimate in found.estimates["moments"].values()] == [None] * 4
    assert json.loads(found.to_json())["estimates"]["moments"]["mean"]["value"] is None


@pytest.mark.parametrize("step", [False, True])
def test_laminar_flow_has_a_mean_but_no_variance(step):
    """Without diffusion, E = τ² / (2 t³) from τ / 2 on, which is a Pareto distribution."""
    laminar = stats.pareto(2, scale=20)
    values = laminar.cdf(TIMES) if step else laminar.cdf(TIMES + 0.25) - laminar.cdf(TIMES - 0.25)
    found = traced(read(values, 0.002), **({"rate": 1.0} if step else {}))
    low, high = found.estimates["moments"]["mean"].interval
    assert 33 < low < 40 < high < 50
    assert not found.estimates["moments"]["variance"].identifiable
    assert "heavy-tail" in codes(found)


def test_grab_samples_get_the_textbooks_sums():
    times = np.arange(9) * 300.0
    values = np.array([0, 2, 6, 7, 5, 3, 1.5, 0.5, 0])
    mean = np.average(times, weights=values)
    moments = traced(values, times).estimates["moments"]
    assert moments["mean"].value == pytest.approx(mean)
    assert moments["variance"].value == pytest.approx(
        np.average((times - mean) ** 2, weights=values)
    )


@pytest.mark.parametrize("background", [0, 2])
def test_grab_samples_of_a_tank_allow_for_the_coarse_sum(background):
    times = np.arange(0, 400, 25.0)
    assert_moments(traced(background + np.exp(-times / 50), times), 50, 2500, errors=(0.06, 0.2))


def test_grab_samples_of_a_step():
    times = np.arange(0, 260, 20.0)
    assert_moments(traced(tanks(8).cdf(times), times, rate=1.0), 80, 800, errors=(0.03, 0.2))


def test_an_inlet_of_three_points_is_a_triangle():
    triangle = stats.triang(1 / 3, scale=60)
    spread = 0.5 * signal.convolve(EIGHT, triangle.pdf(TIMES[80:]))[: len(TIMES)]
    assert_moments(traced(read(spread), inlet={"times": [0, 20, 60], "values": [0, 1, 0]}), 80, 800)


def test_a_file_needs_only_the_time_of_the_release(tmp_path):
    (file := tmp_path / "rig.toml").write_text('[release]\ntime = "1 min"\n')
    found = mcident.tracer_test(file, (TIMES + 60, read(EIGHT)))
    assert_moments(found, 80, 800)
    assert found.reactor == {}
    file.write_text("[release]\ntme = 60\n")
    with pytest.raises(mcident.InputError, match=r"rig\.toml: .*did you mean 'time'"):
        mcident.tracer_test(file, (TIMES, read(EIGHT)))


def test_a_sensors_lag_is_named_since_it_stays_in_the_moments():
    rig = {"release": {"time": 0.0}, "receivers": [{"name": "uv", "lag": 3.0}]}
    warnings = mcident.tracer_test(rig, (TIMES, read(EIGHT))).warnings
    assert any("uv.lag" in warning.message for warning in warnings)


def test_tracer_before_its_release_is_an_alarm():
    assert "time-origin-assumed" in codes(traced(read(EIGHT), time=55.0))


@pytest.mark.parametrize(
    ("readings", "release", "message"),
    [
        (np.random.default_rng(0).normal(size=len(TIMES)), {}, "no tracer"),
        (read(EIGHT), {"rate": 1.0}, r"remove release\.rate"),
        (read(tanks(8).cdf(TIMES)), {}, r"add release\.rate"),
        (read(EIGHT), {"time": 300.0}, "before its release"),
        (np.minimum(read(tanks(8).cdf(TIMES)), 3.8), {"rate": 1.0}, "clipped"),
    ],
)
def test_a_record_that_contradicts_its_release_is_refused(readings, release, message):
    with pytest.raises(mcident.ComputationError, match=message):
        traced(readings, **release)
