"""A laboratory's ordinary runs, each starting from the shipped template."""

import tomllib

import numpy as np
import pytest
from scipy import stats
from support import ROOT, codes, noisy

import mcident

D = 1e-10


def template(name="taylor", **changes):
    """With some keys of its tables changed, or removed by None."""
    tables = tomllib.loads((ROOT / f"mcident/io/templates/{name}.toml").read_text("utf-8"))
    tables["channel"]["diameter"] = tables["channel"]["diameter"].replace(" ± 1", "")
    for table, keys in changes.items():
        tables[table] = {k: v for k, v in (tables[table] | keys).items() if v is not None}
    return mcident.load(tables)


def taylor_aris(experiment, plug=0.0):
    """Times, and the peak of a flat plug at the window by Taylor's own formula."""
    times = np.arange(0.5, 300, 0.5)
    speed = experiment["v0"] / 2
    spread = np.sqrt(2 * (D + (speed * experiment["radius"]) ** 2 / (48 * D)) * times)
    edges = (stats.norm.cdf((0.5 - speed * times + side * plug / 2) / spread) for side in (1, -1))
    peak = np.subtract(*edges)
    return times, peak / peak.max() + np.random.default_rng(0).normal(0, 0.002, len(times))


def assert_right(estimate, truth, within):
    assert abs(estimate.value - truth) < 3.5 * estimate.stderr < within * truth


@pytest.mark.parametrize("plug", [0.025, 0.06])
def test_a_long_plug(plug):
    rig = template(release={"z_width": plug})
    result = mcident.fit(rig, taylor_aris(rig, plug))
    assert_right(result["D"], D, 0.02)
    assert "model-mismatch" not in codes(result)


def test_an_injection_is_the_plug_that_it_pushes_in():
    injected = template(release={"z_width": None, "injection": {"drop": "50 mbar", "time": "20 s"}})
    plug = template(release={"z_width": injected["v0"] / 2 * 50 / 200 * 20})
    assert mcident.simulate(injected)["uv"] == pytest.approx(mcident.simulate(plug)["uv"], abs=1e-6)


@pytest.fixture(scope="module")
def triplicate():
    rig = template()
    return [noisy(rig.replace({"v0": rig["v0"] * (1 + i / 100)}), 0.003, i + 1) for i in (-1, 0, 1)]


def test_replicates_may_differ_in_flow(triplicate):
    result = mcident.fit(template(), triplicate)
    assert_right(result["D"], D, 0.01)
    assert codes(result) == ["viscosity-assumed"]


def test_replicates_that_must_agree_are_diagnosed(triplicate):
    found = mcident.diagnose(template(fit={"per_recording": None}), triplicate)
    assert found.explanations[0].causes == ("replicates",)
    assert any("per_recording" in warning.message for warning in found.fit.warnings)


def test_a_viscous_buffer():
    data = noisy(template(channel={"viscosity": "1.8 mPa s"}, sampling={"duration": 500}), 0.003)
    assert "flow-disagrees" in codes(mcident.fit(template(), data))
    free = {"free": ["D", "viscosity", "uv.gain"], "per_recording": None}
    result = mcident.fit(template(fit=free), data)
    stokes = 1.380649e-23 * 298.15 / (6 * np.pi * 1.8e-3 * D)
    assert_right(result["hydrodynamic_radius"], stokes, 0.02)


def test_a_ramp_and_its_steps_agree():
    v0 = template()["v0"]
    steps = [{"time": i, "v0": v0 * min(i + 0.5, 15) / 15} for i in range(1, 16)]
    stepped = template(channel={"pressure": None, "v0": v0 / 30, "steps": steps})
    data = noisy(stepped, 0.003)
    assert_right(mcident.fit(template(channel={"ramp": "15 s"}), data)["D"], D, 0.02)
    stated = stepped.replace(fit={"free": ["D", "uv.gain"]})
    assert_right(mcident.fit(stated, data)["D"], D, 0.02)


def test_a_polydisperse_sample(tmp_path):
    rig = template()
    quantiles = np.exp(0.5 * stats.norm.ppf((np.arange(60) + 0.5) / 60))
    peak = np.mean([mcident.simulate(rig.replace({"D": D * q}))["uv"] for q in quantiles], axis=0)
    data = rig.sampling.times(), np.random.default_rng(0).normal(peak, 0.002 * peak.max())
    found = mcident.diagnose(rig, data)
    assert (found.causes["spread"], found.causes["extra-peak"]) == (True, False)
    found.write_experiment(tmp_path / "new.toml", like=ROOT / "mcident/io/templates/taylor.toml")
    assert '"200 mbar"' in (text := (tmp_path / "new.toml").read_text("utf-8"))
    assert "# from the inlet to the window" in text
    result = mcident.fit(template(fit={"free": [*rig.fit.free, "spread"]}), data)
    assert result["D"].value == pytest.approx(D, rel=0.01)
    assert result["polydispersity"].value == pytest.approx(np.expm1(0.25), rel=0.1)


def test_a_textbook_peak_has_a_narrow_interval_and_says_what_it_cannot_show():
    rig = template()
    result = mcident.fit(rig, taylor_aris(rig, 0.002))
    assert result["D"].value == pytest.approx(D, rel=0.015)
    assert result["D"].stderr < 0.01 * D
    assert "slight-skew" in codes(result)
    assert [notice.code for notice in mcident.fit(rig, noisy(rig, 0.005)).unseen] == ["dead-time"]


def test_a_coil_that_the_laminar_model_cannot_follow_keeps_its_tail():
    """Like a real one: Re is 850, the mean 125 s and the variance 125 s²."""
    rig = template("residence", channel={"diameter": "0.375 in", "flow_rate": "380 mL/min"})
    rig = rig.replace({"outlet.z": 10.88})
    times = np.arange(250.0)
    pulse = stats.gamma.pdf(times, 3, 105.6, np.sqrt(125 / 3))
    data = times, np.random.default_rng(0).normal(pulse, 1e-5)
    result = mcident.fit(rig, data)
    assert not result["D"].identifiable
    assert "spikes" not in codes(result)
    assert any("tracer-test" in warning.message for warning in result.warnings)
    moments = mcident.tracer_test(rig, data).estimates["moments"]
    assert (moments["mean"].value, moments["variance"].value) == pytest.approx((125, 125), rel=0.02)
