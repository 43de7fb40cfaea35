"""Fits in unsteady flow, and the pieces of their search."""

from dataclasses import replace

import numpy as np
import pytest

import mcident
from mcident.estimation.problem import Problem
from mcident.estimation.search.flow_clock import FlowClock, in_steady_flow
from mcident.estimation.search.pulsation import pulsation_starts
from mcident.estimation.search.rough import with_rough_noise
from tests.support import (
    BOX,
    OUTLET,
    SECTION,
    UNIFORM,
    V0,
    assert_recovers,
    blind,
    curve,
    miss,
    noisy,
    rig,
)

PULSATION = {"amplitude": 0.3, "period": 1.7, "phase": 2.0}
WAVE = ["pulsation.amplitude", "pulsation.period", "pulsation.phase"]
UNKNOWN = {"pulsation.amplitude": None, "pulsation.period": None, "pulsation.phase": 0.0}
BEAT = {"times": [0, 1, 2, 3, 4], "values": [0, 5, 0, -2, 0], "periodic": True}
TIMES = np.linspace(0, 16, 81)


def test_the_clock_counts_distance_at_the_mean_speed():
    clock = FlowClock.of(rig(channel={"waveform": BEAT}), TIMES, 8.0)
    assert clock.pace == pytest.approx(0.75)
    assert clock.tau(np.array([2.0, 4.0, 6.0])) == pytest.approx([5 / 0.75, 4.0, 8 / 0.75])
    assert clock.true_value("release.time", 2.5 / 0.75) == pytest.approx(1.0, rel=1e-3)
    assert clock.true_value("v0", 0.75 * V0) == pytest.approx(V0)


def test_a_flow_without_a_mean_keeps_the_ordinary_clock():
    clock = FlowClock.of(rig(channel={"waveform": {**BEAT, "values": [0, 2, 0, -2, 0]}}), TIMES, 8)
    assert clock.rocks
    assert clock.tau(TIMES) == pytest.approx(TIMES)


@pytest.mark.parametrize("receiver", [SECTION, OUTLET])
def test_on_its_clock_a_pulsating_signal_is_the_steady_one(receiver):
    channel = {"pulsation": {**PULSATION, "amplitude": 0.6}}
    truth = rig(0.02, {**UNIFORM, "time": 0.5}, receiver, channel, ["D"])
    data = Problem.of(truth, mcident.simulate(truth)).data
    data = replace(data, cleaned=data.values)
    warped = in_steady_flow(data, [FlowClock.of(truth, data.times[0], 6.0)])
    steady = curve(warped.experiments[0], warped.time_of(warped.traces[0]))
    assert miss(warped.cleaned, steady) < 0.03
    assert miss(curve(truth), curve(truth.steady())) > 0.1


@pytest.mark.parametrize("receiver", [SECTION, {**OUTLET, "lag": 0.3}])
def test_the_misfit_of_a_steady_flow_suggests_the_pulsation(receiver):
    truth = rig(0.1, UNIFORM, receiver, {"pulsation": PULSATION}, ["v0", *WAVE])
    problem = Problem.of(truth.replace(UNKNOWN), mcident.simulate(truth))
    x = np.array([np.log(V0), 0.0, 0.0, 0.0])
    start = problem.values(pulsation_starts(with_rough_noise(problem.objective()), x)[0])
    assert start["pulsation.period"] == pytest.approx(1.7, rel=0.03)
    assert start["pulsation.amplitude"] == pytest.approx(0.3, rel=0.15)
    turns = 2 * np.pi * 5.0 * (1 / start["pulsation.period"] - 1 / 1.7)  # where the pulse passes
    assert start["pulsation.phase"] + turns == pytest.approx(2.0, abs=0.2)


def test_a_fit_finds_the_whole_pulsation():
    truth = rig(0.1, UNIFORM, OUTLET, {"pulsation": PULSATION}, ["D", "v0", *WAVE])
    assert_recovers(mcident.fit(blind(truth).replace(UNKNOWN), noisy(truth)), truth)


@pytest.mark.parametrize("values", [[0, 5, 0, -2, 0], [0, 3, 0, -3, 0]])
def test_a_fit_follows_a_flow_that_reverses(values):
    truth = rig(0.3, channel={"waveform": {**BEAT, "values": values}}, free=["D", "v0"])
    assert_recovers(mcident.fit(blind(truth), noisy(truth)), truth)


def test_a_fit_finds_the_place_and_time_of_a_release_in_pulsating_flow():
    release = {"shape": "point", "r": 6e-5, "z": 1e-4, "time": 1.2, "amount": 20_000}
    receivers = [BOX, {**BOX, "name": "far", "r": 2e-5, "z": 4e-4}]
    free = ["release.r", "release.z", "release.time"]
    truth = rig(0.1, release, receivers, {"pulsation": {**PULSATION, "amplitude": 0.7}}, free)
    assert_recovers(mcident.fit(blind(truth).replace({"release.time": 0.0}), noisy(truth)), truth)


def test_a_steady_flow_gets_no_period():
    stated = rig(0.1, channel={"pulsation": {}}, free=["v0", *WAVE])
    result = mcident.fit(stated, noisy(rig(0.1)))
    assert not result["pulsation.period"].identifiable
    assert abs(result["v0"].value - V0) < 4 * result["v0"].stderr
