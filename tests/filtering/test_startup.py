"""When a filter seeks its anchor, what it finds there, and how far ahead it solves."""

import numpy as np
import pytest
from support import BOX, POINT, SECTION, UNIFORM, V0, capillary, rig

import mcident
from mcident.channel.model import Model
from mcident.estimation.problem import Memory, Problem
from mcident.filtering.noise import Scatter
from mcident.filtering.pulses import horizon
from mcident.filtering.setup import prepare, tolerance_of
from mcident.filtering.startup import AnchorSearch, Startup, _has_reached_all
from mcident.filtering.tracker import running_filter
from mcident.filtering.trains import message_begins

NOISE = {"sigma": 0.2}


def anchor(truth, start, until=np.inf):
    """Return the anchor's values for the truth's readings up to a time, and their noise."""
    filter_ = running_filter(mcident.Tracker(start))
    data = mcident.simulate(truth, noise=True)
    readings = data.matched([receiver.name for receiver in truth.receivers])
    kept = Startup([])
    for time, row in zip(data.time[data.time <= until], readings, strict=False):
        kept.add(time, row, 1.0)
    unknowns, scatter = filter_.unknowns, Scatter.fresh(len(truth.receivers))
    search = AnchorSearch(unknowns, Memory(start.fit.free), modal=False)
    found = search(kept, unknowns.prior(unknowns.start), unknowns.start, scatter, np.inf)
    return found if found is None else unknowns.values(found), np.sqrt(scatter.power)


@pytest.mark.parametrize("factor", [0.55, 1.9])
def test_an_anchor_is_found_for_a_narrow_peak_that_the_start_misses(factor):
    truth = capillary(["v0"], noise=NOISE)
    values, noise = anchor(truth, truth.replace({"v0": factor * 4e-3}))
    assert values == pytest.approx([4e-3], rel=2e-3)
    assert noise == pytest.approx([0.2], rel=0.2)


@pytest.mark.parametrize("side", [-1, 1])
def test_an_anchor_stays_within_six_deviations_of_a_stated_prior(side):
    truth = rig(0.5, free=["v0"], noise={"sigma": 10.0})
    start = V0 * np.exp(0.2 * side)
    told = truth.replace({"v0": start}, track={"prior": {"v0": 0.02 * start}})
    assert anchor(truth, told)[0] == pytest.approx([start * np.exp(-0.12 * side)], rel=1e-3)


def test_no_place_is_sought_before_a_pulse_has_shown():
    truth = rig(0.1, POINT, BOX, free=["release.r"], noise={"sigma": 5.0})
    assert anchor(truth, truth, until=3.0)[0] is None


@pytest.mark.parametrize(
    ("gain", "until", "reached"),
    [(8e3, 300, False), (8e3, 375, False), (8e3, 420, True), (1, 380, False), (1, 420, True)],
)
def test_a_search_waits_for_a_later_receiver_but_not_for_ever(gain, until, reached):
    near = capillary().receivers[0].model_dump()
    far = {**near, "name": "far", "z": 0.75, "gain": gain}  # its peak is at 375 s
    truth = capillary(["v0"], noise=NOISE).replace(receivers=[near, far])
    times = np.arange(float(until))
    readings = mcident.simulate(truth, times, noise=True).matched(["rx", "far"])
    assert _has_reached_all(Problem.of_readings(truth, times, readings)) == reached


def test_the_model_follows_the_estimate_once_the_startup_is_over(monkeypatch):
    ends = []
    solve = Model.solve

    def recorded(model, experiment, times, names=()):
        ends.append(times[-1])
        return solve(model, experiment, times, names)

    release = {**UNIFORM, "time": 5000.0, "symbols": "1" * 8, "symbol_interval": 15.0}
    free = ["release.amount"]
    tables = {"noise": {"sigma": 10.0}, "track": {"drift": {free[0]: 1000.0}}}
    told = rig(2.0, release, {**SECTION, "full_scale": 1e3}, free=free, **tables)
    truth = told.replace({"release.heights": tuple(np.linspace(1, 2, 8))})
    data = mcident.simulate(truth, np.arange(5000.0, 5120.0), noise=True)
    monkeypatch.setattr(Model, "solve", recorded)
    result = mcident.track(told, data)
    assert result.values[free[0]][-1] == pytest.approx(40_000, rel=0.06)
    assert max(ends) < 5500


def test_a_networks_horizon_is_a_few_times_of_travel():
    tubes = [{"name": "a", "from": "in", "to": "out", "length": 1e-3}]
    network = rig(0.5, {**UNIFORM, "tube": "a"}, {**SECTION, "tube": "a"}, tubes=tubes)
    assert 3 * 8.0 < horizon(network) < 10 * 8.0


def test_a_message_begins_after_its_pilots():
    sender = {**UNIFORM, "time": 2.0, "symbol_interval": 4.0, "pilots": "110", "message_length": 5}
    assert message_begins(rig(release=sender)) == 14.0
    assert message_begins(rig(release={**sender, "symbols": "11011"})) == np.inf


@pytest.mark.parametrize(
    ("drift", "sigma", "fine"), [(0.0, 200.0, True), (1e-7, 1.0, True), (1e-7, 200.0, False)]
)
def test_a_basis_is_coarse_only_where_noise_and_drift_hide_that(drift, sigma, fine):
    experiment = rig(0.2, free=["v0"], noise={"sigma": sigma}, track={"drift": {"v0": drift}})
    share = prepare(experiment).error / tolerance_of(experiment)
    assert share <= 0.1 if fine else 0.1 < share <= 1


def test_uncertain_times_are_refused():
    experiment = rig(0.5, {**UNIFORM, "times": [0.0, 5.0]}, free=["v0"])
    with pytest.raises(mcident.InputError, match="release.times: .* remove their ±"):
        mcident.Tracker(experiment.with_tables(uncertainty={"release.times": 0.1}))


def test_the_startup_lasts_until_the_first_pulse_is_over_and_then_little_is_solved(monkeypatch):
    train = {"symbols": "11", "symbol_interval": 300.0}
    truth = capillary(["rx.delay"], release=train, receiver={"delay": 5.0}, noise=NOISE)
    data = mcident.simulate(truth, np.arange(0.0, 640.0, 2.0), noise=True)
    # At its starting values the pulse is over 50 s later than it really is.
    tracker = mcident.Tracker(truth.replace({"rx.delay": 55.0}))
    late = data.time > 400
    for time, reading in zip(data.time[~late], data["rx"][~late], strict=True):
        tracker.update(time, reading)
    assert 330 < running_filter(tracker).settled_at <= 400
    solves = []
    solve = Model.solve
    monkeypatch.setattr(Model, "solve", lambda *given: solves.append(1) or solve(*given))
    for time, reading in zip(data.time[late], data["rx"][late], strict=True):
        now = tracker.update(time, reading)
    assert 0 < len(solves) < late.sum() / 8
    assert now.values["rx.delay"] == pytest.approx(5, abs=4 * now.stderr["rx.delay"])
