"""Several injections, or bursts, in one recording: their times, and the D of each."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import BOX, POINT, assert_recovers, capillary, codes, curve, miss, noisy, rig

import mcident
from mcident.channel.model import Model
from mcident.estimation.assess import budget
from mcident.estimation.refine.injections import Injections

TIMES = (0.0, 60.0, 125.0, 180.0)
D = 1e-10


def injected(free=(), times=TIMES, **release):
    return capillary(free, release={"times": times, **release})


def one_by_one(factors, times=TIMES, heights=(1, 1, 1, 1), seed=0):
    """The sum of single injections, each with its own D, and noise of 0.1% of a peak."""
    singles = (
        capillary(channel={"D": factor * D}, release={"time": time, "amount": float(height)})
        for factor, time, height in zip(factors, times, heights, strict=True)
    )
    signal = sum(map(curve, singles))
    noise = np.random.default_rng(seed).normal(0, 0.04, len(signal))
    return mcident.Recording(capillary().sampling.times(), {"rx": signal + noise})


@pytest.mark.parametrize("tables", [{}, {"channel": {"steps": [{"time": 2.0, "v0": 7e-5}]}}])
def test_times_add_up_single_releases_in_any_order(tables):
    times, heights = (3.0, -1.0, 3.0), (1.0, 2.0, 0.5)
    single = rig(**tables)
    parts = [
        h * curve(single.replace({"release.time": t})) for t, h in zip(times, heights, strict=True)
    ]
    together = single.replace({"release.times": times, "release.heights": heights})
    assert miss(curve(together), sum(parts)) < 2e-3


@pytest.mark.parametrize("tables", [{}, {"channel": {"steps": [{"time": 2.0, "v0": 7e-5}]}}])
def test_each_time_has_its_own_derivative(tables):
    experiment = rig(**tables).replace({"release.times": (3.0, 0.0), "release.heights": (2.0, 1.0)})
    slopes = Model(1e-3).solve(experiment, experiment.sampling.times(), ["release.times"]).slopes
    later, sooner = (curve(experiment.replace({"release.times": (t, 0.0)})) for t in (3.02, 2.98))
    assert miss(slopes[:, 0, 0], (later - sooner) / 0.04) < 0.03


def test_a_volume_is_a_flat_plug():
    plug = capillary(release={"z_width": 0.05, "z_profile": "flat"})
    loop = capillary(release={"z_width": None, "volume": 0.05 * math.pi * 25e-6**2})
    assert miss(curve(loop), curve(plug)) < 1e-6
    narrower = loop.replace({"radius": 12.5e-6})
    assert narrower.width_of(narrower.release) == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("release", "free", "words"),
    [
        ({"times": [1, 2], "symbols": "11"}, [], "times lists every pulse"),
        ({"times": [1, 2], "heights": [1]}, [], "each of the 2 pulses"),
        ({"times": []}, [], "release.times"),
        ({}, ["release.times"], "list a rough time"),
        ({"times": [1, 2]}, ["release.times", "release.time"], "release.time: "),
        ({"times": ["1 ± 1 s", "5 ± 2 s"]}, [], "one ± holds"),
        ({"volume": "1 nL"}, [], "volume sets the plug's length"),
    ],
)
def test_contradictions_are_refused(release, free, words):
    with pytest.raises(mcident.InputError, match=words):
        capillary(free, release=release)


def test_lmfit_refuses_free_times():
    with pytest.raises(mcident.InputError, match="times"):
        mcident.lmfit_model(injected(["release.times"]).replace(noise={"sigma": 1.0}))


@pytest.mark.parametrize("times", [TIMES, (10.0, 24.0, 100.0, 200.0)], ids=["apart", "merged"])
def test_times_and_heights_are_found_from_no_hints(times):
    heights = (1.3, 0.8, 0.4, 1.5)
    stated = injected(["D", "release.times", "release.heights"], (0.0,) * 4, amount=0.02)
    result = mcident.fit(stated, one_by_one([1] * 4, times, heights))
    fitted = result.fitted().release
    assert fitted.times == pytest.approx(times, abs=0.1)
    assert np.array(fitted.heights) * 0.02 == pytest.approx(heights, abs=0.01)
    assert result["D"].value == pytest.approx(D, rel=0.01, abs=0)
    assert codes(result) == []


def test_a_point_source_is_located_from_bursts_at_unknown_times():
    boxes = [{**BOX, "name": f"rx{i}", "phi": 2.0 * i} for i in range(3)]
    point = {"shape": "point", "r": 6e-5, "phi": 0.5, "z": 0.0, "amount": POINT["amount"]}
    free = ["release.r", "release.phi", "release.z", "release.times", "release.heights"]
    bursts = {"times": (1.0, 7.5, 20.0), "heights": (1.0, 0.5, 1.5)}
    sampling = {"interval": 0.4, "duration": 40.0}
    truth = rig(0.1, point | bursts, boxes, free=free, sampling=sampling)
    unknown = {"release.r": None, "release.z": None, "release.phi": 0.0, "release.heights": None}
    result = mcident.fit(truth.replace(unknown | {"release.times": (0, 0, 0)}), noisy(truth))
    assert_recovers(result, truth, free[:3])
    for i, time in enumerate(bursts["times"], 1):
        estimate = result[f"release.times[{i}]"]
        assert abs(estimate.value - time) < 4 * estimate.stderr < 0.5


@pytest.fixture(scope="module")
def scattered():
    factors = np.array([1.06, 0.97, 1.0, 0.94])
    data = one_by_one(factors, TIMES + np.array([0.3, -0.4, 0.0, 0.5]))
    stated = injected(["D", "v0", "release.heights", "rx.gain"])
    stated = stated.replace(uncertainty={"release.times": 0.5})
    return factors, data, mcident.fit(stated, data)


def test_each_injection_has_its_own_D_and_their_scatter_is_no_misfit(scattered):
    factors, data, result = scattered
    each = [result[f"D[{i}]"] for i in range(1, 5)]
    ratios = np.array([one.value for one in each]) / D / factors
    assert ratios / ratios.mean() == pytest.approx(1, abs=3 * each[0].stderr / D)
    assert ratios.mean() == pytest.approx(1, abs=0.004)
    assert result["repeatability"].value == pytest.approx(np.log(factors).std(ddof=1), abs=0.002)
    assert codes(result) == []
    (shown,) = result.curves
    assert shown.data == pytest.approx(data["rx"])
    assert np.std(shown.data - shown.model) == pytest.approx(0.04, rel=0.1)


def test_the_interval_of_the_mean_is_students(scattered):
    factors, _, result = scattered
    logs = np.log(factors * D)
    interval = np.exp(stats.t.interval(0.95, 3, logs.mean(), stats.sem(logs)))
    assert result["D"].interval == pytest.approx(interval, rel=0.006, abs=0)
    assert result["D"].shares["repeatability"] > 0.95
    assert sum(result["D"].shares.values()) == pytest.approx(1)


def test_an_injections_error_is_that_of_a_fit_of_it_alone(scattered):
    alone = mcident.fit(capillary(["D", "release.time", "rx.gain"]), one_by_one([1], [0.0], [1]))
    assert scattered[2]["D[3]"].stderr == pytest.approx(alone["D"].stderr, rel=0.15, abs=0)


def test_times_may_be_those_of_a_clock_that_has_long_been_running():
    data = one_by_one([1] * 4)
    stated = injected(["D", "v0"]).replace({"v0": None, "release.times": np.add(TIMES, 1e5)})
    result = mcident.fit(stated, (data.time + 1e5, data["rx"]))
    assert_recovers(result, injected(["D", "v0"]))


def test_a_missed_injection_has_no_D_and_no_say():
    stated = injected(["D", "release.heights"])
    result = mcident.fit(stated, one_by_one([1] * 4, heights=(1, 1, 1e-9, 1)))
    assert not result["D[3]"].identifiable
    assert "3 injections" in result["repeatability"].verdict
    assert result["D"].value == pytest.approx(D, rel=0.005, abs=0)


def test_the_variance_between_injections_is_what_the_noise_leaves():
    logs = np.array([0.0, 0.03, -0.05, 0.04])
    found = Injections("D", [], logs, np.full(4, 0.02), np.zeros(0))
    assert found.between == pytest.approx(logs.var(ddof=1) - 0.02**2)
    assert replace(found, errors=np.full(4, 0.05)).between == 0
    assert budget._by_scatter(replace(found, errors=np.full(4, 0.05)), 0.025) == 0


def test_a_coil_passes_the_viscositys_error_on_to_D_and_to_the_size():
    fluid = {"viscosity": 1e-3, "density": 1e3, "temperature": 293.0}
    truth = capillary(["D"], {"radius": 1e-4, "v0": 0.04, "coil_radius": 0.025, **fluid})
    truth = truth.replace({"rx.z": 10.0}, sampling={"interval": 5.0, "duration": 700.0})
    data = noisy(truth, 1e-3)
    result = mcident.fit(truth.replace(uncertainty={"viscosity": 2e-5}), data)
    thicker = mcident.fit(
        truth.replace(channel={**truth.channel.model_dump(), "viscosity": 1.02e-3}), data
    )
    for name in ("D", "hydrodynamic_radius"):
        moved = abs(thicker[name].value - result[name].value)
        assert result[name].stderr == pytest.approx(moved, rel=0.1, abs=0)
        assert result[name].shares["viscosity"] > 0.95
