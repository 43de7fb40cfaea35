"""Tracer tests against the closed forms of their vessels."""

import numpy as np
import pytest
from scipy import stats
from support import OUTLET, UNIFORM, codes, rig

import mcident
from mcident.studies.residence.vessels import VESSELS

TIMES = np.arange(0, 400, 0.5)
PLAIN = {**UNIFORM, "amount": 1}


def traced(values, release=None, seed=0, times=TIMES):
    noisy = 3 + np.random.default_rng(seed).normal(values, 0.005 * np.ptp(values))
    return mcident.tracer_test(
        rig(release=PLAIN | (release or {}), receiver=OUTLET), (times, noisy)
    )


def tanks(count):
    return stats.gamma(count, scale=10)


INLET = {"inlet": {"times": TIMES.tolist(), "values": tanks(4).pdf(TIMES).tolist()}}


@pytest.mark.parametrize(
    ("values", "release"),
    [
        (tanks(8).pdf(TIMES), {}),
        (-tanks(8).pdf(TIMES - 20), {"time": 20.0}),
        (tanks(8).cdf(TIMES), {"rate": 1.0}),
        (tanks(8).cdf(TIMES) - tanks(8).cdf(TIMES - 30), {"duration": 30.0}),
        (tanks(12).pdf(TIMES), INLET),
    ],
)
def test_eight_tanks_are_found_after_any_input(values, release):
    found = traced(values, release)
    for method in ("moments", "tanks in series"):
        for name, truth in (("mean", 80), ("tanks", 8)):
            estimate = found.estimates[method][name]
            assert abs(estimate.value - truth) < 4 * estimate.stderr < 0.4 * truth, (method, name)
    assert found.residuals["tanks in series"] < found.residuals["axial dispersion"]
    assert np.trapezoid(found.E, found.time) == pytest.approx(1, abs=0.02)


def test_the_error_bars_of_moments_are_their_scatter():
    found = [
        traced(tanks(8).pdf(TIMES), seed=s).estimates["moments"]["variance"] for s in range(20)
    ]
    misses = [(estimate.value - 800) / estimate.stderr for estimate in found]
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 1.6


@pytest.mark.parametrize("bodenstein", [0.5, 8, 300])
def test_the_dispersion_model_has_the_closed_vessels_moments(bodenstein):
    times = np.linspace(0, 16, 8001)
    waiting = 1 - VESSELS[0].distribution(times, 1.0, bodenstein)
    mean, square = np.trapezoid([waiting, 2 * times * waiting], times)
    variance = 2 / bodenstein + 2 * np.expm1(-bodenstein) / bodenstein**2
    assert (mean, square - mean**2) == pytest.approx((1, variance), rel=2e-3)


def test_a_tail_that_is_cut_off_is_warned_of():
    assert "cut-short" in codes(traced(tanks(8).pdf(TIMES[:260]), times=TIMES[:260]))


def test_noise_alone_is_refused():
    with pytest.raises(mcident.ComputationError, match="no tracer"):
        mcident.tracer_test(rig(), (TIMES, np.random.default_rng(0).normal(size=len(TIMES))))
