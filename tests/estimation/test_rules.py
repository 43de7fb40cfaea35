"""Each of these fails without one rule of the fit or of `diagnose`."""

import tracemalloc

import numpy as np
import pytest
from scipy import signal
from support import SECTION, UNIFORM, assert_recovers, blind, capillary, codes, curve, noisy, rig

import mcident
from mcident.estimation.problem import Problem
from mcident.estimation.refine.optimum import refit

FREE = ["D", "v0", "rx.gain", "rx.offset"]
NEAR_ENDS = {"length": 3.5e-4}  # which the march cannot follow, so that a state is stepped


def with_noise(values, sigma, seed=0):
    return np.random.default_rng(seed).normal(values, sigma)


def test_a_floor_above_all_the_noise_is_known_by_the_flanks_that_it_cuts():
    truth = capillary(FREE)
    data = noisy(truth, 0.002)
    result = mcident.fit(blind(truth), (data.time, np.maximum(data["rx"], 8.0)))
    assert codes(result) == ["floor"]
    assert_recovers(result, truth, ["D"])


@pytest.mark.parametrize("kind", ["hum", "wander", "rounding"])
@pytest.mark.parametrize(
    "make", [capillary, lambda free: rig(0.1, free=free)], ids=["long", "short"]
)
def test_ordinary_noise_is_no_mismatch_after_a_long_or_a_short_baseline(make, kind):
    truth = make(FREE)
    times = np.linspace(0, truth.sampling.duration, 600)
    clean = curve(truth, times)
    sigma = 0.004 * clean.max()
    alarms = 0
    for seed in range(3):
        values = with_noise(clean, sigma, seed)
        if kind == "hum":
            values += 2.5 * sigma * np.sin(np.arange(600) / 2)
        if kind == "wander":
            values += signal.lfilter([1], [1, -0.9], with_noise(0 * clean, 0.7 * sigma, seed + 9))
        if kind == "rounding":
            values = 5 * sigma * np.round(values / (5 * sigma))
        result = mcident.fit(blind(truth), (times, values))
        alarms += bool(set(codes(result)) - {"correlated-noise"})
        assert_recovers(result, truth, ["D"])
    assert alarms <= 1  # a short baseline may by chance be calmer than the rest


def test_a_misfit_in_the_tail_does_not_pass_for_a_wandering_baseline():
    far = {**SECTION, "z": 4e-3, "length": 1e-4, "offset": 80.0}
    tables = {"noise": {"model": "poisson"}, "sampling": {"interval": 0.4, "duration": 330.0}}
    plan = rig(0.05, {**UNIFORM, "amount": 200_000}, far, free=FREE, **tables)
    data = mcident.simulate(plan.replace({"rx.lag": 30.0}), noise=True)
    assert "model-mismatch" in codes(mcident.fit(blind(plan), data))


def test_a_bending_sensor_is_warned_of_and_its_interval_holds():
    truth = capillary(FREE)
    result = mcident.fit(blind(truth), noisy(truth.replace({"rx.full_scale": 150.0}), 0.002))
    low, high = result["D"].interval
    assert "model-mismatch" in codes(result)
    assert abs((low + high) / 2 - 1e-10) < high - low


def test_a_peak_amid_the_pulse_only_imitates_a_second_species():
    species = [{"name": "a", "D": 2e-10, "fraction": 0.6}, {"name": "b", "D": 4e-11}]
    data = noisy(capillary(channel={"D": None}, species=species), 0.005)
    found = mcident.diagnose(blind(capillary(FREE)), data)
    assert (found.causes["species"], found.causes["extra-peak"]) == (True, False)


def test_two_causes_are_combined():
    truth = capillary(FREE, receiver={"lag": 7.0})
    data = noisy(truth, 0.003)
    found = mcident.diagnose(
        blind(capillary(FREE)), (data.time, data["rx"] + 4 * (data.time > 400))
    )
    low, high = found["D"].interval
    assert "baseline" in found.explanations[0].causes
    assert {"mixer", "wall"} & {*found.explanations[0].causes}
    assert low < 1e-10 < high


def test_a_front_that_is_stated_as_a_pulse_is_refused_with_the_remedy():
    front = noisy(capillary(release={"rate": 0.05}))
    with pytest.raises(mcident.ComputationError, match="release.rate"):
        mcident.fit(blind(capillary(FREE)), front)


@pytest.mark.parametrize("fault", ["begins at the top", "ends in a bubble"])
def test_a_pulse_is_not_taken_for_a_front(fault):
    truth = capillary(FREE)
    data = noisy(truth, 0.003)
    values = data["rx"].copy()
    if fault == "ends in a bubble":
        values[-14:-2] += 70
    first = 245 if fault == "begins at the top" else 0
    assert_recovers(mcident.fit(blind(truth), (data.time[first:], values[first:])), truth, ["D"])


def test_an_axial_dispersion_is_not_bound_by_the_fluid():
    plug = {"profile": "plug", "fluid": "liquid", "D": 3e-6}
    truth = capillary(["D"], plug).replace(fit={"free": ["D"]})
    assert_recovers(mcident.fit(blind(truth), noisy(truth)), truth)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (
            {"parts": [{"name": f"p{i}", "kind": "mixer", "volume": 1e-12} for i in range(9)]},
            "parts: the limit is 8",
        ),
        (
            {"species": [{"name": "a", "D": 1e-10}], "channel": {"D": None}, "free": ["D"]},
            'replace "D" by "a.D"',
        ),
    ],
)
def test_plain_messages(tables, words):
    with pytest.raises(mcident.InputError, match=words):
        rig(receiver=SECTION, **tables)


@pytest.mark.parametrize("method", ["ekf", "ukf"])
def test_a_filter_does_not_trust_noise_alone(method):
    plan = rig(free=["v0", "rx.gain"])
    times = plan.sampling.times()
    found = mcident.track(plan, (times, with_noise(0 * times, 1.0)), method=method)
    assert ("no-signal" in codes(found), found.trusted[-1]) == (True, False)


def test_starts_that_run_into_one_minimum_leave_no_rival_to_refit():
    truth = capillary(FREE)
    problem = Problem.of(truth, noisy(truth))
    starts = [problem.point({"D": D}) for D in (1e-10, 0.6e-10, 1.5e-10)]
    assert refit(problem.objective(), starts).rivals == []


def test_an_unsteady_fit_takes_more_work_rather_than_be_refused(monkeypatch):
    monkeypatch.setattr("mcident.channel.engines.stepped._WORK_IN_A_FIT", 1.0)
    truth = rig(0.1, channel={"steps": [{"time": 3.0, "v0": 4e-5}], **NEAR_ENDS}, free=["D"])
    assert_recovers(mcident.fit(truth, noisy(truth)), truth)


def test_an_unsteady_flow_past_the_limit_of_work_is_refused(monkeypatch):
    monkeypatch.setattr("mcident.channel.engines.stepped._WORK", 1.0)
    with pytest.raises(mcident.ComputationError, match="widen the release"):
        mcident.simulate(rig(0.1, channel={"steps": [{"time": 3.0, "v0": 4e-5}], **NEAR_ENDS}))


def test_a_lag_that_passes_for_a_huge_D_gets_no_interval():
    far = {**SECTION, "z": 4e-3, "length": 1e-4, "offset": 80.0}
    tables = {"noise": {"model": "poisson"}, "sampling": {"interval": 0.1, "duration": 60.0}}
    channel = {"D": 3e-10, "v0": 4.8e-4}
    plan = rig(0.5, {**UNIFORM, "amount": 100_000}, far, channel, FREE, **tables)
    result = mcident.fit(blind(plan), mcident.simulate(plan.replace({"rx.lag": 4.0}), noise=True))
    assert (result["D"].best > 1e-8, result["D"].interval) == (True, (None, None))
    assert "no usual fluid" in result["D"].verdict


def test_the_memory_of_a_fit_grows_in_proportion_to_its_receivers():
    def peak_bytes(count):
        receivers = [{**SECTION, "name": f"rx{i}", "z": 3e-4 + 2e-6 * i} for i in range(count)]
        truth = rig(receiver=receivers, free=["v0"], sampling={"interval": 4e-3, "duration": 16.0})
        data = noisy(truth)
        mcident.fit(truth, data)  # imports and tables
        tracemalloc.start()
        mcident.fit(truth, data)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(8) < 6 * peak_bytes(2)
