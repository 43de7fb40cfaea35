import numpy as np
import pytest
from support import BOX, POINT, UNIFORM, V0, codes, noisy, rig

import mcident
from mcident.filtering.tracker import running_filter

TRAIN = {**UNIFORM, "symbols": "1101" * 6, "symbol_interval": 4.0}
LONG, WALK = {"interval": 0.4, "duration": 96.0}, {"drift": {"v0": 5e-7}}
NOISE = {"sigma": 200.0}
SETTINGS = {
    "well set": ({"track": WALK}, ""),
    "no drift": ({}, "track.drift"),
    "bounded": (
        {"track": WALK, "fit": {"free": ["v0"], "bounds": {"v0": [1e-5, 5.4e-5]}}},
        "widen",
    ),
}


@pytest.mark.parametrize("setting", SETTINGS)
def test_trusted_rows_are_right_and_the_warning_says_what_to_change(setting):
    (tables, remedy), steps = SETTINGS[setting], [{"time": 48.0, "v0": 1.2 * V0}]
    data = noisy(rig(0.1, TRAIN, channel={"steps": steps}, sampling=LONG))
    result = mcident.track(rig(0.1, TRAIN, free=["v0"], **tables), data)
    off = np.abs(result.values["v0"] - V0 * (1 + 0.2 * (data.time >= 48))) > 5 * result.stderr["v0"]
    assert np.all(np.abs(data.time[off & result.trusted] - 50) < 3)  # until the step shows
    assert result.trusted[data.time < 48].mean() > 0.95
    late = result.trusted[data.time > 70].mean()
    assert late == (setting == "well set")
    assert not remedy or any(remedy in warning.message for warning in result.warnings)
    assert ("at-bound" in codes(result)) == (setting == "bounded")
    assert setting == "no drift" or not off[data.time > 70].any()


def test_silence_after_a_divergence_is_no_recovery():
    once = {**UNIFORM, "symbols": "11", "symbol_interval": 20.0}
    faster = {"steps": [{"time": 19.0, "v0": 6 * V0}]}
    data = noisy(rig(0.2, once, channel=faster, sampling={"interval": 0.6, "duration": 60.0}))
    result = mcident.track(rig(0.2, once, free=["v0"], track=WALK), data)
    assert result.values["v0"][-1] < 4 * V0
    assert "has not recovered" in result.warnings[0].message
    assert not result.trusted[data.time > 25].any()


@pytest.mark.parametrize("start", [0.0, -1000.0])
def test_a_flow_too_slow_for_the_state_is_not_trusted(start):
    tables = {"track": {"drift": {"v0": 1e-9}}, "noise": NOISE}
    tracker = mcident.Tracker(rig(0.2, {**UNIFORM, "time": start}, free=["v0"], **tables))
    data = noisy(rig(0.2, sampling={"interval": 1.0, "duration": 50.0}))
    samples = zip(start + data.time, data["rx"], strict=True)
    assert [tracker.update(*sample) for sample in samples][-1].trusted
    running_filter(tracker).belief.point[0] -= np.log(8)
    assert not tracker.update(start + 51.0, None).trusted
    assert codes(tracker) == ["outside-range"]


@pytest.mark.parametrize(("bounds", "turns"), [({}, -1), ({"release.phi": [5.0, 8.0]}, 0)])
def test_an_angle_is_reported_within_one_turn(bounds, turns):
    fit = {"free": ["release.phi"], "bounds": bounds}
    tracker = mcident.Tracker(rig(0.3, {**POINT, "phi": 6.9}, BOX, fit=fit))
    assert tracker.update(0.0, None).values["release.phi"] == pytest.approx(6.9 + 2 * np.pi * turns)
