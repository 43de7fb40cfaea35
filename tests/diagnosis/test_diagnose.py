"""Whole diagnoses of simulated recordings."""

import numpy as np
from support import blind, capillary, codes, curve

import mcident

FREE = ["D", "v0", "rx.gain", "rx.offset"]
TIMES = np.arange(501.0)
NOISE = np.random.default_rng(0).standard_normal(len(TIMES))
PLAN = blind(capillary(FREE))


def test_a_straight_drift_is_a_baseline_and_no_noise():
    found = mcident.diagnose(PLAN, (TIMES, curve(capillary()) + 0.002 * TIMES + 0.05 * NOISE))
    best = found.explanations[0]
    assert [code for code, plausible in found.causes.items() if plausible] == ["baseline"]
    assert best.forms == {"baseline": "drift"}
    assert '"rx.drift"' in best.lines
    assert found["D"].interval[0] < 1e-10 < found["D"].interval[1]


def test_the_interval_allows_for_a_lag_that_passes_for_the_textbook_peak():
    lagged = curve(capillary(receiver={"lag": 2.5}))
    found = mcident.diagnose(PLAN, (TIMES, lagged + 0.05 * NOISE))
    assert codes(found) == ["slight-skew"]
    assert found.fit["D"].interval[1] < 0.95e-10
    assert 1e-10 < found["D"].interval[1] < 1.05e-10


def test_a_precise_recording_that_keeps_some_misfit_still_gets_an_interval():
    ripple = 1 + 0.004 * np.sin(TIMES / 2)
    readings = curve(capillary(receiver={"lag": 7.0})) * ripple + 0.005 * NOISE
    found = mcident.diagnose(PLAN, (TIMES, readings))
    low, high = found["D"].interval
    assert "unexplained" in codes(found)
    assert not any(found.causes.values())
    assert 0.8e-10 < low < 1e-10 < high < 1.3e-10
