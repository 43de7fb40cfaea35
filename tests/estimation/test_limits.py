"""The range that a fit searches gives way to the user's, and is named when the fit rests on it."""

import pytest
from support import assert_recovers, blind, capillary, noisy

import mcident
from mcident.estimation.problem import Problem


def pipe(channel, **fit):
    return mcident.load(
        {
            "channel": {"radius": 0.05, "v0": 1.0, **channel},
            "release": {"shape": "uniform", "z": 0.0, "z_width": 0.01},
            "receivers": [{"name": "rx", "shape": "section", "z": 30.0, "length": 0.01}],
            "sampling": {"interval": 1.0, "duration": 80.0},
            "fit": {"free": ["D"], **fit},
        }
    )


def test_an_axial_dispersion_has_no_upper_limit():
    truth = pipe({"profile": "plug", "D": 0.3}).replace(solver={"tolerance": 0.01})
    assert_recovers(mcident.fit(blind(truth), noisy(truth, 0.02)), truth, within=0.05)


@pytest.mark.parametrize(
    ("channel", "fit"), [({"D": 0.2}, {}), ({}, {"bounds": {"D": (0.1, 0.5)}})]
)
def test_a_hint_or_a_bound_extends_the_range(channel, fit):
    data = noisy(pipe({"profile": "plug", "D": 0.3}))
    (variable,) = Problem.of(pipe(channel, **fit), data).variables
    assert variable.value(variable.coordinate(0.3)) == pytest.approx(0.3)


def test_a_fit_that_rests_on_the_end_of_its_range_names_it():
    truth = capillary(channel={"D": 1.3e-7})
    liquid = capillary(channel={"fluid": "liquid"})
    above_the_slow_root = {"free": ["D"], "bounds": {"D": (1e-8, float("inf"))}}
    result = mcident.fit(liquid.replace(fit=above_the_slow_root), noisy(truth, 0.002))
    (notice,) = (warning for warning in result.warnings if warning.code == "at-bound")
    assert "1e-07" in notice.message
    assert "channel.fluid" in notice.message


def test_the_free_width_of_a_foreign_peak_needs_no_value():
    peak = {"name": "ghost", "kind": "peak", "at": 120.0, "height": 9.0, "width": 3.0}
    truth = capillary(["D", "ghost.width", "ghost.height"], artefacts=[peak])
    unknown = truth.replace(artefacts=[{"name": "ghost", "kind": "peak", "at": 120.0}])
    assert_recovers(mcident.fit(unknown, noisy(truth, 0.002)), truth)
