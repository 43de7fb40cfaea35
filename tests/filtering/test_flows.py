"""Filters in a flow that is declared to change, and in one so fast that modes are many."""

import pytest
from support import UNIFORM, capillary, codes, noisy, rig

import mcident
from mcident.filtering.setup import prepare

FREE = ["D", "v0", "rx.gain"]
SLOWING = {"steps": [{"time": 80.0, "v0": 2.4e-3}]}
TRAIN = {"symbols": "1101", "symbol_interval": 125.0}


def assert_ends_at(result, truth):
    assert codes(result) == []
    for name in truth.fit.free:
        assert result.values[name][-1] == pytest.approx(
            truth[name], abs=4 * result.stderr[name][-1]
        )


@pytest.mark.parametrize(("flow", "release"), [(SLOWING, {}), ({"ramp": 80.0}, TRAIN)])
def test_a_narrow_peak_that_a_declared_flow_delays_is_awaited(flow, release):
    truth = capillary(FREE, flow, release, sampling={"interval": 2.5, "duration": 550.0})
    assert_ends_at(mcident.track(truth.replace({"D": 1.3e-10}), noisy(truth)), truth)


def test_constants_in_fast_flow_are_tracked_without_modes():
    truth = rig(0.002, {**UNIFORM, "z_width": 4e-6}, free=["v0"])
    assert prepare(truth).modes is None
    assert_ends_at(mcident.track(truth.replace({"v0": 4e-5}), noisy(truth)), truth)


def test_unplanned_releases_that_no_affordable_state_can_follow_are_refused(monkeypatch):
    monkeypatch.setattr("mcident.filtering.setup._WORK_FOR_A_PULSE", 1e8)
    sharp = rig(0.001, {**UNIFORM, "z_width": 2e-6}, free=["v0"], track={"source_noise": 0.1})
    with pytest.raises(mcident.ComputationError, match=r"source_noise.* widen the release"):
        mcident.Tracker(sharp)
