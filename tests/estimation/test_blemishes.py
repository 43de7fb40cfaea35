"""Recordings with a fault that the experiment does not declare."""

import json
import re

import numpy as np
import pytest
from scipy import ndimage, signal
from support import SECTION, UNIFORM, assert_recovers, capillary, codes, curve, rig

import mcident

FREE, T = ["D", "v0", "rx.gain", "rx.offset"], np.arange(501.0)
TRUTH, NOISE = capillary(FREE), np.random.default_rng(0).standard_normal(501)
# Nothing says which root is meant.
UNTOLD = TRUTH.replace({"D": None, "v0": None}, fit={"free": FREE})
MIXTURE = {
    "channel": {"D": None},
    "species": [{"name": "a", "D": 1e-10, "fraction": 0.6}, {"name": "b", "D": 1.5e-11}],
}


@pytest.fixture(scope="module")
def peak():
    return curve(TRUTH)


def blemished(cause, peak):
    made = {
        "none": lambda: peak,
        "spikes": lambda: peak + 90 * (np.abs(T - 120) < 2),
        "noise": lambda: peak * (1 + 0.04 * NOISE[::-1]),
        "mixer": lambda: curve(capillary(receiver={"lag": 7.0})),
        "wall": lambda: curve(capillary(wall={"retention": 0.05, "desorption": 0.03})),
        "species": lambda: curve(capillary(**MIXTURE)),
        "extra-peak": lambda: peak + 12 * np.exp(-((T - 205) ** 2) / 50),
        "baseline": lambda: peak + 4 * (T > 330),
    }
    return T, made[cause]() + 0.1 * NOISE


def test_the_textbook_peak_gives_the_liquids_root_and_names_the_other():
    spread = 1e-10 + (2e-3 * 25e-6) ** 2 / 48e-10
    y = 40 * np.exp(-((0.5 - 2e-3 * T[1:]) ** 2) / (4 * spread * T[1:])) * (250 / T[1:]) ** 0.5
    result = mcident.fit(UNTOLD, (T[1:], y + 0.05 * NOISE[1:]))
    assert result["D"].best == pytest.approx(1e-10, rel=0.02)
    assert "second-solution" in codes(result)
    assert "model-mismatch" not in codes(result)


def test_a_gas_gets_its_own_root():
    truth = capillary(channel={"D": 5.2e-7, "fluid": "gas"}).replace(fit={"free": FREE})
    assert_recovers(mcident.fit(truth.replace({"D": None}), (T, curve(truth) + 0.1 * NOISE)), truth)


def test_spikes_are_left_out_and_marked_unless_they_are_to_be_kept(peak):
    result = mcident.fit(UNTOLD, data := blemished("spikes", peak))
    assert result["D"].best == pytest.approx(1e-10, rel=0.01)
    assert result.curves[0].spikes[:, 0].tolist() == [119, 120, 121]
    kept = mcident.fit(UNTOLD.replace(fit={"free": FREE, "spikes": "keep"}), data)
    assert ("spikes" in codes(result), "spikes" in codes(kept)) == (True, False)


def test_a_peak_of_few_samples_is_no_spike(peak):
    result = mcident.fit(TRUTH, (T[::8], (peak + 0.1 * NOISE)[::8]))
    assert_recovers(result, TRUTH)
    assert "spikes" not in codes(result)


@pytest.mark.parametrize("code", ["floor", "growing-noise", "cropped"])
def test_what_is_no_mismatch_is_modelled(peak, code):
    t, y = blemished("noise" if code == "growing-noise" else "none", peak)
    kept = t > (243 if code == "cropped" else -1)
    result = mcident.fit(TRUTH, (t[kept], np.maximum(y, 0.03 if code == "floor" else -9)[kept]))
    assert_recovers(result, TRUTH)
    assert set(codes(result)) == {code} - {"cropped"}


@pytest.mark.parametrize(("wobble", "code"), [(0, "correlated-noise"), (0.1, "model-mismatch")])
def test_growing_noise_does_not_swallow_pulses_that_vary_in_shape(wobble, code):
    truth = capillary(FREE, release={"symbols": "11111111", "symbol_interval": 150.0})
    times = np.arange(100, 1500, 0.5)
    clean, white = curve(truth, times), np.random.default_rng(1).standard_normal((2, len(times)))
    noise = np.hypot(0.5, 0.03 * clean) * signal.lfilter([1], [1, -0.5], white[0])
    smooth = ndimage.gaussian_filter1d(white[1], 6)
    result = mcident.fit(truth, (times, clean * (1 + wobble * smooth / smooth.std()) + noise))
    assert code in codes(result)


def test_a_faint_mixture_is_not_taken_for_correlated_noise():
    species = [{"name": "a", "D": 1e-10, "fraction": 0.6}, {"name": "b", "D": 2e-11}]
    clean = curve(capillary(channel={"D": None}, species=species))
    for noise in np.random.default_rng(0).standard_normal((12, len(T))):
        assert "model-mismatch" in codes(mcident.fit(TRUTH, (T, clean + 0.6 * noise)))


def test_a_slight_dead_volume_is_said_apart_from_the_error_bar():
    result = mcident.fit(TRUTH, (T, curve(capillary(receiver={"lag": 2.5})) + 0.05 * NOISE))
    assert codes(result) == ["slight-skew"]
    assert result["D"].stderr < 0.003e-10
    (unseen,) = result.unseen
    time, share = map(
        float, re.search(r"under (.*) s .* lowered D by up to (.*)%", unseen.message).groups()
    )
    assert time > 2.5
    assert result["D"].value < 0.95e-10 < 1e-10 < result["D"].value / (1 - share / 100) < 1.2e-10


def test_a_misfit_does_not_average_out_over_replicates(peak):
    tailed = curve(capillary(wall={"retention": 0.05, "desorption": 0.03}))
    runs = [(T, tailed + 0.1 * np.roll(NOISE, 30 * k)) for k in range(16)]
    few, many = (mcident.fit(TRUTH, data)["v0"].stderr for data in (runs[:4], runs))
    assert many > 0.75 * few


@pytest.mark.parametrize("lag", [32.0, 40.0])
def test_diagnose_finds_a_dead_volume_as_large_as_the_peak_is_wide(lag):
    truth = capillary(channel={"D": 1e-11}, release={"z_width": 0.01}, receiver={"lag": lag})
    times = np.linspace(0, 650, len(T))
    assert mcident.diagnose(UNTOLD, (times, curve(truth, times) + 0.1 * NOISE)).causes["mixer"]


def test_diagnose_places_a_step_among_counts():
    release, far = {**UNIFORM, "amount": 1e5}, {**SECTION, "z": 8e-3, "length": 1.6e-4}
    tube, free = {"D": 4e-10, "v0": 2.5e-3}, ["D", "v0", "rx.gain", "rx.offset"]
    counted = rig(1, release, far, tube, free, noise={"model": "poisson"})
    times = np.linspace(0, 15, 450)
    counts = np.random.default_rng(0).poisson(curve(counted, times) + 40 + 350 * (times > 2.85))
    best = mcident.diagnose(counted, (times, counts)).explanations[0]
    assert (best.causes, best.plausible) == (("baseline",), True)


def test_a_stated_sigma_is_not_overruled_by_smoother_data(peak):
    stated = TRUTH.replace(noise={"sigma": 0.5})
    error = mcident.fit(stated, (T, peak + 0.01 * NOISE))["D"].stderr
    assert error == pytest.approx(mcident.design(stated).stderr["D"], rel=0.05)


def test_a_wrong_unit_is_implausible(peak):
    wrong = UNTOLD.replace({"radius": 25e-9, "release.z_width": 2e-3})
    wrong = wrong.replace(channel={**wrong.channel.model_dump(), "fluid": "liquid"})
    assert "implausible" in codes(mcident.fit(wrong, blemished("none", peak)))


@pytest.mark.parametrize(
    "cause", ["none", "spikes", "noise", "mixer", "wall", "species", "extra-peak", "baseline"]
)
def test_diagnose_finds_the_cause_and_writes_an_experiment_that_fits(peak, cause, tmp_path):
    found = mcident.diagnose(UNTOLD, data := blemished(cause, peak))
    named = {one["code"] for one in json.loads(found.to_json())["causes"] if one["plausible"]}
    assert {cause} <= named <= {cause, "wall" if cause == "mixer" else cause}
    assert bool(found.advice) == (len(named) > 1)
    low, high = found["D"].interval
    assert 0.7e-10 < low < 1.005e-10
    assert 0.995e-10 < high < 1.3e-10
    assert ("model-mismatch" in codes(found.fit)) == (cause not in ("none", "spikes", "noise"))
    found.write_experiment(tmp_path / "better.toml")
    assert "model-mismatch" not in codes(mcident.fit(mcident.load(tmp_path / "better.toml"), data))


def test_what_nothing_explains_gets_no_interval(peak):
    foreign = sum(8 * np.exp(-((T - at) ** 2) / 50) for at in (60, 150, 330, 420))
    found = mcident.diagnose(UNTOLD, (T, peak + foreign + 0.1 * NOISE))
    assert (found["D"].interval, found["D"].identifiable) == ((None, None), False)
    assert "unexplained" in codes(found)
