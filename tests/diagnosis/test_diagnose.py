"""Whole diagnoses of simulated recordings."""

import numpy as np
import pytest
from networks import FORK, network, outlet
from scipy import ndimage
from support import SECTION, UNIFORM, blind, capillary, codes, curve, noisy, rig

import mcident

FREE = ["D", "v0", "rx.gain", "rx.offset"]
TIMES = np.arange(501.0)
NOISE = np.random.default_rng(0).standard_normal(len(TIMES))
PLAN = blind(capillary(FREE))


def plausible(found):
    return [code for code, verdict in found.causes.items() if verdict]


def test_a_straight_drift_is_a_baseline_and_no_noise():
    found = mcident.diagnose(PLAN, (TIMES, curve(capillary()) + 0.002 * TIMES + 0.05 * NOISE))
    best = found.explanations[0]
    assert plausible(found) == ["baseline"]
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
    ripple = 1 + 0.006 * ndimage.gaussian_filter1d(NOISE[::-1], 1.5)
    readings = curve(capillary(receiver={"lag": 7.0})) * ripple + 0.005 * NOISE
    found = mcident.diagnose(PLAN, (TIMES, readings))
    low, high = found["D"].interval
    assert "unexplained" in codes(found)
    assert not any(found.causes.values())
    assert 0.8e-10 < low < 1e-10 < high < 1.3e-10


def test_a_buffer_mismatch_is_found_and_D_is_the_samples(tmp_path):
    readings = 1.1 * curve(capillary()) - 0.1 * curve(capillary(channel={"D": 1.5e-9}))
    data = TIMES, readings + 0.05 * NOISE
    found = mcident.diagnose(PLAN, data)
    assert plausible(found) == ["buffer"]
    assert found["D"].value == pytest.approx(1e-10, rel=0.01)
    salt = found.explanations[0].species[0]
    assert (salt.D, salt.fraction) == pytest.approx((1.5e-9, -0.1), rel=0.05)
    assert 'bounds."buffer.fraction" = [-10, 0]' in found.explanations[0].lines
    found.write_experiment(tmp_path / "better.toml")
    refitted = mcident.fit(mcident.load(tmp_path / "better.toml"), data)
    assert refitted["buffer.fraction"].value == pytest.approx(-0.1, rel=0.05)


def fork(*free):
    receivers = [outlet("rx", "drain", 5e-3), outlet("side", "long", 15e-3)]
    sampling = {"interval": 0.5, "duration": 80.0}
    return network(FORK, receivers, sampling=sampling, fit={"free": free})


def test_a_slow_sensor_is_found_in_a_network_which_cannot_pulsate():
    found = mcident.diagnose(fork("v0"), noisy(fork().replace({"rx.lag": 1.0}), 0.005))
    assert found.explanations[0].causes == ("mixer",)
    assert '"rx.lag"' in found.explanations[0].lines
    assert (found.causes["mixer"], found.causes["pulsation"]) == (True, None)


def test_a_second_source_is_found_in_another_tube():
    plan = fork("release.tube", "release.z", "release.amount")
    first = noisy(plan.replace({"release.tube": "long", "release.z": 3e-3}), 0.005)
    second = curve(plan.replace({"release.tube": "short", "release.z": 3e-3})) / 3
    data = {"time": first.time, "rx": first["rx"] + second, "side": first["side"]}
    found = mcident.diagnose(plan, data)
    assert plausible(found) == ["second-source"]
    assert '"release.tube", "second.tube"' in found.explanations[0].lines


def test_a_pulsating_pump_is_found_with_its_period(tmp_path):
    truth = rig(0.5, channel={"pulsation": {"amplitude": 0.4, "period": 2.0, "phase": 1.0}})
    data = noisy(truth, 0.003)
    found = mcident.diagnose(blind(rig(0.5, free=["D", "v0"])), data)
    assert plausible(found) == ["pulsation"]
    assert found["D"].value == pytest.approx(truth["D"], rel=0.02)
    assert "[channel.pulsation]\nperiod = " in found.explanations[0].lines
    found.write_experiment(tmp_path / "better.toml")
    refitted = mcident.fit(mcident.load(tmp_path / "better.toml"), data)
    assert refitted["pulsation.period"].value == pytest.approx(2.0, rel=0.01)


def test_a_pulsation_of_few_cycles_is_not_taken_for_its_sideband():
    truth = capillary(channel={"pulsation": {"amplitude": 0.13, "period": 24.0}})
    times = TIMES[200:300]
    found = mcident.diagnose(PLAN, (times, curve(truth, times) + 0.05 * NOISE[:100]))
    assert found.explanations[0].causes == ("pulsation",)
    assert found["D"].interval[0] < 1e-10 < found["D"].interval[1]


def test_a_lag_is_found_although_a_huge_D_imitates_it():
    release = {**UNIFORM, "z": 0.0, "z_width": 8e-5, "amount": 1e5}
    far = {**SECTION, "z": 4e-3, "length": 8e-5, "offset": 80.0}
    tables = {"noise": {"model": "poisson"}, "sampling": {"interval": 0.2, "duration": 110.0}}
    plan = rig(1, release, far, {"D": 1.5e-10, "v0": 1.9e-4}, FREE, **tables)
    found = mcident.diagnose(
        blind(plan), mcident.simulate(plan.replace({"rx.lag": 9.0}), noise=True)
    )
    assert found.fit["D"].best > 1e-8
    assert found.causes["mixer"]
    assert found["D"].interval[0] < 1.5e-10 < found["D"].interval[1]
