"""A reactor of four tanks of 250 mL, fed with 200 mL/min, against its balances. It is simulated."""

import re
import tomllib
from importlib import resources

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import codes

import mcident
from mcident.cli import app

TIMES = np.arange(-60, 1500, 2.0)
TANKS = stats.gamma(4, scale=75)
PULSE = 5 / (0.2 / 60) * TANKS.pdf(TIMES)  # 5 mg, in mg/L


def write(path, values, heading="dye (mg/L)"):
    noisy = np.random.default_rng(0).normal(values, 0.002 * values.max())
    np.savetxt(path, np.c_[TIMES, noisy], delimiter=",", header=f"time (s),{heading}", comments="")
    return path


@pytest.fixture
def pulse(tmp_path):
    return write(tmp_path / "pulse.csv", PULSE)


def rig(flow_rate="200 mL/min", release=None, **reactor):
    channel = {"flow_rate": flow_rate} if flow_rate else {}
    return {"channel": channel, "release": {"time": 0.0, **(release or {})}, "reactor": reactor}


@pytest.mark.parametrize(("volume", "ratio"), [("1 L", 1.0), ("1.25 L", 0.8), ("0.8 L", 1.25)])
def test_the_mean_is_checked_against_the_volume_over_the_flow(pulse, volume, ratio):
    found = mcident.tracer_test(rig(volume=volume), pulse)
    assert found.reactor["space_time"].value == pytest.approx(300 / ratio)
    assert found.reactor["mean_ratio"].value == pytest.approx(ratio, rel=0.005)
    remarks = " ".join(w.message for w in found.warnings if w.code == "volume-differs")
    assert ("stagnant" in remarks, "fittings" in remarks) == (ratio < 1, ratio > 1)


def test_a_tube_and_its_parts_state_the_volume_with_its_error(pulse):
    tables = {
        "channel": {"diameter": "20 ± 0.2 mm", "flow_rate": "200 mL/min"},
        "receivers": [{"z": "2 m"}],
        "parts": [{"name": "cell", "kind": "mixer", "volume": "400 mL"}],
    }
    found = mcident.tracer_test(rig() | tables, pulse).reactor
    tube = 200 * np.pi * 0.3  # s, from 200 π mL
    assert found["space_time"].value == pytest.approx(tube + 120)
    assert found["space_time"].stderr == pytest.approx(0.02 * tube, rel=0.02)
    assert found["mean_ratio"].stderr == pytest.approx(0.02 * tube * 300 / (tube + 120) ** 2, 0.15)


def test_a_network_states_its_volume_unless_tracer_can_leave_elsewhere(pulse):
    tubes = [
        {"name": "feed", "from": "in", "to": "a", "length": "1 m"},
        {"name": "tank", "from": "a", "to": "b", "volume": "500 mL"},
        {"name": "back", "from": "b", "to": "a", "volume": "100 mL", "flow_rate": "1 L/min"},
        {"name": "drain", "from": "b", "to": "out", "length": "1 m"},
    ]
    network = rig(release={"tube": "feed", "z": "20 cm"}) | {"tubes": tubes}
    network["channel"]["radius"] = "1 cm"
    network["receivers"] = [{"tube": "drain", "shape": "section", "length": "1 cm", "z": "50 cm"}]
    found = mcident.tracer_test(network, pulse).reactor
    assert found["space_time"].value == pytest.approx(0.3 * (600 + np.pi * (80 + 50)))
    tubes.append({"name": "leak", "from": "a", "to": "floor", "length": "1 m"})
    assert mcident.tracer_test(network, pulse).reactor == {}


@pytest.mark.parametrize(("injected", "share"), [("5 mg", 1), ("0.01 g", 0.5), (5e-3, 1)])
def test_the_recovery_of_a_pulse(pulse, injected, share):
    found = mcident.tracer_test(rig(injected=injected), pulse)
    assert found.reactor["recovery"].value == pytest.approx(share, rel=0.005)
    assert ("recovery" in codes(found)) == (share < 1)


def test_the_recovery_has_the_errors_of_the_flow_and_the_syringe(pulse):
    found = mcident.tracer_test(rig("200 ± 6 mL/min", injected="5 ± 0.2 mg"), pulse)
    assert found.reactor["recovery"].stderr == pytest.approx(0.05, rel=0.1)
    assert found.reactor["recovery"].shares["data"] < 0.01


@pytest.mark.parametrize(
    ("values", "release"),
    [
        (PULSE, {}),
        (TANKS.cdf(TIMES), {"rate": 1.0}),
        (TANKS.cdf(TIMES) - TANKS.cdf(TIMES - 100), {"duration": 100.0}),
    ],
)
def test_the_conversion_is_that_of_four_tanks(values, release, tmp_path):
    data = write(tmp_path / "run.csv", values)
    found = mcident.tracer_test(rig(None, release, rate_constant="0.4 1/min"), data)
    assert found.reactor["conversion"].value == pytest.approx(1 - 1.5**-4, abs=0.002)


def test_the_recovery_of_a_step_needs_no_flow_rate(tmp_path):
    data = write(tmp_path / "run.csv", 1.9 * TANKS.cdf(TIMES), "salt (mM)")
    found = mcident.tracer_test(rig(None, {"rate": 1.0}, injected="0.002 mol/L"), data)
    assert found.reactor["recovery"].value == pytest.approx(0.95, rel=0.005)


@pytest.mark.parametrize(
    ("stated", "heading", "message"),
    [
        (rig(None, volume="1 L"), "dye", "reactor.volume: it needs a steady flow"),
        (rig(None, injected="5 mg"), "dye (mg/L)", "reactor.injected: it needs a steady flow"),
        (rig(injected="5 mg"), "dye (V)", "reactor.injected: the readings have no unit"),
        (rig(injected="5 mmol"), "dye (mg/L)", "reactor.injected: "),
        (rig(injected="-5 mg"), "dye (mg/L)", "reactor.injected: must be above 0"),
    ],
)
def test_what_is_stated_but_cannot_be_used_is_refused(stated, heading, message, tmp_path):
    with pytest.raises(mcident.InputError, match=message):
        mcident.tracer_test(stated, write(tmp_path / "run.csv", PULSE, heading))


def test_a_batch_takes_each_runs_flow_and_tracer_from_its_sheet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("a.csv", PULSE)
    write("b.csv", 2 / (0.4 / 60) * stats.gamma.pdf(TIMES, 4, scale=37.5))
    sheet = "file,flow (mL/min),reactor.injected (mg)\na.csv,200,5\nb.csv,400,2\n"
    (tmp_path / "sheet.csv").write_text(sheet)
    (tmp_path / "rig.toml").write_text('[release]\ntime = 0\n[reactor]\nvolume = "1 L"\n')
    command = (
        "batch rig.toml a.csv b.csv --samples sheet.csv --method tracer-test --jobs 1 --out t.csv"
    )
    app(command.split(), standalone_mode=False)
    table = pd.read_csv("t.csv")
    assert [*table["mean_ratio"], *table["recovery"]] == pytest.approx([1] * 4, rel=0.01)


@pytest.mark.parametrize("kind", ["bypass", "recycle", "stagnant"])
def test_each_network_of_the_template_holds_the_fluid_for_its_space_time(kind):
    """The template's own instructions are followed."""
    text = resources.files("mcident.io").joinpath("templates/residence.toml").read_text("utf-8")
    single, commented = text.split("# NETWORKS")
    document = tomllib.loads(single)
    del document["parts"]
    tubes = tomllib.loads("\n".join(re.findall(r"^# (\[\[.*|\w+ = .*)", commented, re.MULTILINE)))
    document["tubes"] = tubes["tubes"][:3] + [t for t in tubes["tubes"] if t["name"] == kind]
    document["release"] |= {"tube": "feed", "z": "5 cm"}
    document["receivers"][0] |= {"tube": "drain", "z": "10 cm"}
    document["fit"]["free"] = ["v0", f"{kind}.flow_rate", "outlet.gain", "outlet.offset"]
    network = mcident.load(document)
    found = mcident.tracer_test(network, mcident.simulate(network, np.arange(0, 6000, 3.0)))
    assert found.reactor["mean_ratio"].value == pytest.approx(1, abs=0.01)
