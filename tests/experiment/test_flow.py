"""A flow that is given by its cause keeps that cause when the radius changes."""

import math

import pytest
from support import SECTION, UNIFORM

import mcident
from mcident.io.inputs import gather

RATE = 6e-12


def pumped(channel=None, **tables):
    tube = {"radius": 25e-6, "D": 1e-10, "flow_rate": RATE, **(channel or {})}
    return mcident.load({"channel": tube, "release": UNIFORM, "receivers": [SECTION], **tables})


def flow_rate(experiment, time=0.0):
    channel = experiment.channel
    return float(channel.speed(time)) / 2 * math.pi * channel.radius**2


@pytest.mark.parametrize("change", ["replace", "with_values"])
def test_a_step_keeps_its_flow_rate_or_its_speed_as_it_was_given(change):
    steps = [{"time": 5, "flow_rate": RATE / 2}, {"time": 9, "mean_velocity": 1e-3}]
    wider = getattr(pumped({"steps": steps}), change)({"radius": 30e-6})
    assert flow_rate(wider, 0) == pytest.approx(RATE, rel=1e-12, abs=0)
    assert flow_rate(wider, 6) == pytest.approx(RATE / 2, rel=1e-12, abs=0)
    assert wider.channel.speed(10) == pytest.approx(2e-3)


def test_an_uncertain_flow_rate_follows_a_replaced_radius_with_its_error():
    wider = pumped({"flow_rate": "6e-12 ± 2%"}).replace({"radius": 50e-6})
    assert flow_rate(wider) == pytest.approx(RATE, rel=1e-12, abs=0)
    assert wider.uncertainty["v0"] == pytest.approx(0.02 * wider["v0"])


def test_a_recordings_flow_rate_holds_for_its_own_radius_and_for_a_fitted_one():
    runs = [{"name": "wide", "set": {"radius": 40e-6, "flow_rate": 2 * RATE}}]
    experiment = pumped({"flow_rate": None, "v0": 1e-3}, recordings=runs)
    (trial,) = gather(experiment, ([0.0, 1.0, 2.0], [0.0, 1.0, 0.0]))
    for own in (trial.experiment, trial.experiment.with_values({"radius": 45e-6})):
        assert flow_rate(own) == pytest.approx(2 * RATE, rel=1e-12, abs=0)


def test_a_step_with_two_speeds_is_refused():
    with pytest.raises(mcident.InputError, match="only one of v0 and flow_rate"):
        pumped({"steps": [{"time": 5, "v0": 1e-3, "flow_rate": RATE}]})
