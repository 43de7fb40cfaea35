"""Fits find the truth without starting values, on every kind of rig."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import BOX, POINT, SECTION, UNIFORM, assert_recovers, blind, codes, noisy, rig

import mcident

BOTH = ["D", "v0"]


@given(st.floats(-2, 0.7), st.floats(0.6, 2), st.floats(-12, 3), st.sampled_from([1, -1]))
def test_any_regime_speed_magnitude_and_sign(log_alpha, speed, log_height, sign):
    gain = sign * 10**log_height / 4000
    receiver = {**SECTION, "gain": gain, "offset": 900 * gain, "drift": 20 * gain}
    free = [*BOTH, "rx.gain", "rx.offset", "rx.drift"]
    truth = rig(10**log_alpha, receiver=receiver, channel={"v0": 5e-5 * speed}, free=free)
    unknown = blind(truth).replace({"rx.gain": 1.0, "rx.offset": 0.0, "rx.drift": 0.0})
    assert_recovers(mcident.fit(unknown, noisy(truth, 0.003)), truth)


@pytest.mark.parametrize(
    ("free", "changes"),
    [
        (["D"], {}),
        (["v0"], {}),
        (["release.z", "release.amount"], {}),
        (["D", "rx.z"], {}),
        ([*BOTH, "release.time"], {"release.time": 3.0}),
        ([*BOTH, "rx.lag", "decay"], {"rx.lag": 0.8, "decay": 0.1}),
        ([*BOTH, "release.beta"], {"release.beta": 1.3}),
        ([*BOTH, "release.duration"], {"release.duration": 2.0}),
        (["D", "release.z_width"], {"release.z_width": 1.2e-4}),
        (["D"], {"v0": 0.0, "D": 3e-9}),
    ],
)
def test_any_subset_of_the_parameters(free, changes):
    truth = rig(0.05, free=free).replace(changes)
    wrong = {
        name: 0.0 for name in free if name.endswith(("time", "lag", "decay", "beta", "duration"))
    }
    wrong |= {
        name: 1.7 * truth[name] for name in free if name.endswith(("amount", "rx.z", "width"))
    }
    assert_recovers(mcident.fit(blind(truth).replace(wrong), noisy(truth, 0.002)), truth)


def test_a_point_release_from_three_receivers():
    boxes = [{**BOX, "name": f"rx{i}", "phi": phi} for i, phi in enumerate((0.0, 2.0, 4.0))]
    truth = rig(
        0.2, {**POINT, "phi": -2.9}, boxes, free=[*BOTH, "release.r", "release.phi", "release.z"]
    )
    assert_recovers(mcident.fit(blind(truth).replace({"release.phi": 0.0}), noisy(truth)), truth)


@pytest.mark.parametrize(
    "tables",
    [
        {"channel": {"length": 4e-4}},
        {"channel": {"steps": [{"time": 5.0, "v0": 7e-5}]}},
        {"channel": {"length": 6e-4}, "solver": {"modes": [0, 6, 50]}},
        {"release": {**UNIFORM, "inlet": {"times": [0, 2, 3, 6], "values": [0, 0, 1, 0]}}},
    ],
)
def test_other_tubes_flows_and_sources(tables):
    truth = rig(0.2, free=BOTH, **tables)
    assert_recovers(mcident.fit(blind(truth), noisy(truth)), truth)


def test_a_train_with_unknown_start_wrong_interval_and_uneven_heights():
    heights = [1.2, 0.8, 1.1, 0.9, 1.0]
    release = {
        **UNIFORM,
        "symbols": "11111",
        "symbol_interval": 20.6,
        "time": 11.0,
        "heights": heights,
    }
    free = [*BOTH, "release.time", "release.symbol_interval", "release.heights", "rx.gain"]
    truth = rig(0.1, release, free=free, sampling={"interval": 0.25, "duration": 125.0})
    guess = {"release.time": 0.0, "release.symbol_interval": 20.0, "release.heights": None}
    result = mcident.fit(blind(truth).replace(guess), noisy(truth))
    assert_recovers(result, truth, [*BOTH, "release.time", "release.symbol_interval"])
    assert [result[f"release.heights[{i}]"].value for i in range(1, 6)] == pytest.approx(
        heights, abs=0.02
    )


def test_saturated_samples_are_left_out():
    truth = rig(free=BOTH)
    data = noisy(truth)
    result = mcident.fit(blind(truth), (data.time, np.minimum(data["rx"], 0.7 * data["rx"].max())))
    assert codes(result) == ["saturated"]
    assert_recovers(result, truth)


def test_the_robust_loss_ignores_spikes():
    truth = rig(free=BOTH)
    data = noisy(truth)
    spiked = data["rx"] + 3 * data["rx"].max() * (np.arange(81) % 17 == 5)
    result = mcident.fit(
        blind(truth).replace(fit={"free": BOTH, "loss": "robust"}), (data.time, spiked)
    )
    assert_recovers(result, truth)
    assert result["D"].stderr < 1.3 * mcident.fit(truth, data)["D"].stderr
    assert codes(result) == ["spikes"]


def test_a_joint_fit_shares_some_parameters_and_not_others():
    settings = {"near": {"rx.z": 3e-4, "v0": 4e-5}, "far": {"rx.z": 5e-4, "v0": 9e-5}}
    truth = rig(free=BOTH)
    data = [
        noisy(truth.replace(values), share)
        for values, share in zip(settings.values(), (0.005, 0.03), strict=True)
    ]
    runs = [{"name": name, "set": {"rx.z": values["rx.z"]}} for name, values in settings.items()]
    result = mcident.fit(
        blind(truth).replace(recordings=runs, fit={"free": BOTH, "per_recording": ["v0"]}), data
    )
    assert_recovers(result, truth, ["D"])
    assert [result["v0@near"].value, result["v0@far"].value] == pytest.approx(
        [4e-5, 9e-5], rel=0.01
    )
    assert result["v0@near"].stderr < result["v0@far"].stderr / 4


def test_the_inlet_and_replicates_may_be_columns_of_one_table():
    times = np.arange(81) * 0.2
    inlet = np.exp(-((times - 3) ** 2) * 2)
    truth = rig(
        release={**UNIFORM, "inlet": {"times": times.tolist(), "values": inlet.tolist()}}, free=BOTH
    )
    table = {
        "time": times,
        "in": 7 + inlet,
        "a": noisy(truth)["rx"],
        "b": noisy(truth, seed=1)["rx"],
    }
    release = {**UNIFORM, "inlet": {"data": {"columns": ["in"]}}}
    result = mcident.fit(blind(truth).replace(release=release, data={"columns": ["a", "b"]}), table)
    assert_recovers(result, truth)
    assert [source.name for source in result.recordings] == ["a", "b"]


def test_noise_free_data_are_fitted_closely_and_without_alarm():
    truth = rig(free=BOTH)
    result = mcident.fit(blind(truth), mcident.simulate(truth))
    assert result["D"].value == pytest.approx(truth["D"], rel=1e-3)
    assert not codes(result)


@pytest.mark.parametrize("free", [BOTH, [*BOTH, "rx.gain", "rx.offset", "release.time"]])
@pytest.mark.parametrize("values", [np.random.default_rng(0).normal(size=81), np.full(81, 2.0)])
def test_no_signal_is_a_failure(free, values):
    with pytest.raises(mcident.ComputationError, match="no fit was found"):
        mcident.fit(blind(rig(free=free)), (np.arange(81) * 0.2, values))
