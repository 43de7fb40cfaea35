"""Noise and baselines that are no fault of the model, in whole fits."""

import numpy as np
import pytest
from scipy import signal
from support import assert_recovers, blind, capillary, codes, curve

import mcident

FREE = ["D", "v0", "rx.gain", "rx.offset"]
TIMES = np.arange(1.0, 501.0)
TRUTH = capillary(FREE)


def white(seed):
    return np.random.default_rng(seed).standard_normal(len(TIMES))


def filtered(seed):
    """Noise of unit variance behind a first-order filter."""
    return signal.lfilter([0.8], [1, -0.6], white(seed))


def textbook_peak():
    """The Taylor-Aris formula for the rig of `capillary`."""
    dispersion = 1e-10 + (2e-3 * 25e-6) ** 2 / 48e-10
    exponent = -((0.5 - 2e-3 * TIMES) ** 2) / (4 * dispersion * TIMES)
    return 40 * np.exp(exponent) * np.sqrt(250 / TIMES)


def logged(values, deadband):
    """What a logger writes that repeats its reading until the signal has moved by the deadband."""
    written = [values[0]]
    for value in values[1:]:
        written.append(value if abs(value - written[-1]) > deadband else written[-1])
    return np.array(written)


def alarms(result):
    return [warning.code for warning in result.warnings if warning.level == "alarm"]


@pytest.mark.parametrize("deadband", [2.0, 3.0, 5.0])
def test_a_logger_with_a_deadband_raises_no_alarm(deadband):
    for seed in range(2):
        readings = logged(curve(TRUTH, TIMES) + 0.05 * white(seed), 0.05 * deadband)
        result = mcident.fit(blind(TRUTH), (TIMES, readings))
        assert alarms(result) == []
        assert "repeated-readings" in codes(result)
        assert_recovers(result, TRUTH, ["D"], within=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_a_textbook_peak_with_filtered_noise_raises_no_alarm(seed):
    result = mcident.fit(blind(TRUTH), (TIMES, textbook_peak() + 0.03 * filtered(seed)))
    assert alarms(result) == []
    assert result["D"].value == pytest.approx(1e-10, rel=0.01)


@pytest.mark.parametrize("noise", [white, filtered])
def test_a_straight_drift_is_named_with_its_remedy(noise):
    data = TIMES, curve(TRUTH, TIMES) + 0.002 * TIMES + 0.05 * noise(0)
    warnings = {one.code: one.message for one in mcident.fit(blind(TRUTH), data).warnings}
    assert '"rx.drift"' in warnings["baseline-drift"]
    assert "correlated-noise" not in warnings
    mended = mcident.fit(blind(capillary([*FREE, "rx.drift"])), data)
    assert "baseline-drift" not in codes(mended)
    assert mended["rx.drift"].value == pytest.approx(0.002, rel=0.05)


@pytest.mark.parametrize("hints", [{"at": 200.0}, {}], ids=["its time", "nothing"])
def test_a_foreign_peak_needs_no_value_for_what_is_free(hints):
    free = [*FREE, "ghost.at", "ghost.width", "ghost.height"]
    plan = capillary(free, artefacts=[{"name": "ghost", "kind": "peak", **hints}])
    ghost = 6 * np.exp(-((TIMES - 203) ** 2) / (2 * 5.0**2))
    result = mcident.fit(blind(plan), (TIMES, curve(TRUTH, TIMES) + ghost + 0.05 * white(0)))
    found = [result[f"ghost.{key}"].value for key in ("at", "width", "height")]
    assert found == pytest.approx([203, 5, 6], rel=0.02)


def test_a_foreign_peak_that_is_not_free_needs_its_time():
    with pytest.raises(mcident.InputError, match="ghost.at"):
        curve(capillary(artefacts=[{"name": "ghost", "kind": "peak", "width": 5.0, "height": 1}]))
