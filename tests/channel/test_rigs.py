"""Walls, mixtures, parts and steps against closed forms, conservation, particles and each other."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    BOX,
    OUTLET,
    POINT,
    PROBE,
    SECTION,
    UNIFORM,
    V0,
    R,
    capillary,
    curve,
    miss,
    rig,
)

import mcident
from mcident.channel.engines.laplace.engine import Laplace
from mcident.channel.engines.tabulated.engine import Tabulated
from mcident.channel.physics.path import path_of

STICKY = {"retention": 0.6, "desorption": 0.5, "loss": 2e-6}
MIXTURE = [{"name": "a", "D": 1.2e-9, "fraction": 0.7}, {"name": "b", "D": 3e-10}]
PARTS = [
    {"name": "valve", "kind": "mixer", "volume": 6e-13},
    {"name": "line", "kind": "tube", "radius": 2e-5, "length": 1e-3},
]
EXIT = {"shape": "outlet", "length": None, "gain": 1.0}


def everything(receiver=SECTION, release=UNIFORM, channel=None, **tables):
    tube = {"D": None, "decay": 0.02, **(channel or {})}
    return rig(0.3, release, receiver, tube, wall=STICKY, species=MIXTURE, parts=PARTS, **tables)


def moments(times, flux):
    total = np.trapezoid(flux, times)
    mean = np.trapezoid(times * flux, times) / total
    return total, mean, np.trapezoid((times - mean) ** 2 * flux, times) / total


@given(st.floats(-2, 0.7), st.floats(-1.3, 2))
def test_a_sticky_wall_keeps_every_particle_and_has_golays_plate_height(log_k, log_rate):
    k, rate, (U, radius, D, L) = 10**log_k, 10**log_rate, (2e-3, 25e-6, 1e-10, 0.5)
    experiment = capillary(receiver=EXIT, wall={"retention": k, "desorption": rate})
    times = np.linspace(0, 4000, 8001)
    total, mean, variance = moments(times, curve(experiment, times))
    shear = (1 + 6 * k + 11 * k**2) * radius**2 * U / (24 * (1 + k) ** 2 * D)
    height = 2 * D / U + shear + 2 * k * U / (1 + k) ** 2 / rate
    assert (total, mean) == pytest.approx((1, (1 + k) * L / U), rel=2e-3)
    assert L * variance / mean**2 == pytest.approx(height, rel=5e-3)


@pytest.mark.parametrize("alpha", [0.3, 1.0])
def test_a_perfect_sink_lets_through_what_graetz_says(alpha):
    """The series is for a uniform inlet concentration, which is a flow-weighted release."""
    tube = capillary(
        channel={"D": alpha * 2e-3 * 25e-6**2 / 0.5},
        release={"beta": 1.0},
        receiver=EXIT,
        wall={"loss": 10.0},
    )
    times = np.linspace(0, 1500, 3000)
    graetz = 0.81905 * np.exp(-3.6568 * alpha) + 0.09753 * np.exp(-22.305 * alpha)
    assert moments(times, curve(tube, times))[0] == pytest.approx(graetz, rel=3e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda: rig(0.3, wall={"loss": 1e-3}),
        lambda: rig(0.3, wall={"retention": 1.0, "desorption": 200.0}),
        lambda: rig(0.02, wall=STICKY, receiver={**OUTLET, "lag": 0.4}),
        lambda: rig(
            0.3, POINT, {**BOX, "side": 7e-5}, {"length": 4e-4, "decay": 0.05}, wall=STICKY
        ),
        lambda: rig(0.3, {**UNIFORM, "amount": 1, "rate": 500.0, "time": 1.0}, wall=STICKY),
        everything,
    ],
)
def test_particles_agree(make):
    walked = curve(make(), noise="particles", particle_count=60_000)
    assert miss(np.convolve(walked, np.ones(5)), np.convolve(curve(make()), np.ones(5))) < 0.045


def test_the_two_engines_agree_on_a_long_walled_tube():
    tube = capillary(
        channel={"decay": 0.002}, wall={"retention": 0.3, "desorption": 0.1, "loss": 2e-8}
    )
    engines = Tabulated(1e-4, False, False), Laplace(1e-4, None)
    path = path_of(tube, tube.release, tube.receivers[0], tube["D"])
    tabulated, laplace = (e.pulse(path, 500.0, False)(np.arange(500.0)) for e in engines)
    assert miss(laplace, tabulated) < 1e-4


@pytest.mark.parametrize("cut", [0.1, 0.3])
def test_a_long_tube_may_be_cut_in_two(cut):
    rest = {"name": "rest", "kind": "tube", "radius": 25e-6, "length": 0.5 - cut}
    entry, fast = {"beta": 1.0}, {"D": 8e-10}
    whole = capillary(channel=fast, release=entry, receiver=EXIT)
    halves = capillary(channel=fast, release=entry, receiver={**EXIT, "z": cut}, parts=[rest])
    assert miss(curve(halves), curve(whole)) < 1e-3


def test_a_short_part_that_flow_dominates_has_the_laminar_residence_times():

    slow = capillary(channel={"D": 1e-10, "v0": 0.4}, receiver={**EXIT, "z": 50.0})
    part = {"name": "line", "kind": "tube", "radius": 1e-3, "length": 1e-2}  # alpha = 0.008
    times, tau = np.arange(0, 500, 0.05), np.pi * 1e-8 / (0.2 * np.pi * 25e-6**2)
    passed = np.cumsum(curve(slow.replace(parts=[part]), times)) * 0.05
    laminar = 1 - (tau / 2 / np.maximum(times - 250, tau / 2)) ** 2
    assert np.abs(passed - laminar)[times > 330].max() < 0.035


def test_a_mixer_is_a_lag_and_a_step_is_the_integral():
    mixer = rig(parts=PARTS[:1])
    assert (
        miss(curve(mixer), curve(rig(receiver={**SECTION, "lag": 6e-13 / (np.pi * R**2 * V0 / 2)})))
        < 1e-6
    )
    fine, step = np.linspace(0, 16, 3201), {**UNIFORM, "amount": 1, "rate": 20_000.0}
    assert miss(curve(rig(release=step), fine), np.cumsum(curve(rig(), fine)) * fine[1]) < 1e-3


@pytest.mark.parametrize("receiver", [SECTION, {**OUTLET, "lag": 0.5}])
def test_the_stepped_state_agrees_with_the_composed_response(receiver):
    stepped = everything(
        receiver, channel={"steps": [{"time": 1e3, "v0": V0}]}, solver={"tolerance": 0.01}
    )
    assert miss(curve(stepped), curve(everything(receiver))) < 3e-3


def test_the_transfer_function_and_the_field_agree_with_the_response():
    times, s = np.linspace(0, 150, 1501), np.array([0.1, 0.1 + 0.5j])
    transform = np.trapezoid(curve(everything(), times) * np.exp(-np.outer(s, times)), times)
    assert miss(mcident.transfer_function(everything(), s).values[:, 0], transform) < 2e-3
    bare = everything(PROBE).replace(parts=[])
    field = mcident.concentration(bare, [2.0, 5.0, 9.0], 5e-5, 0, 3e-4).values
    assert miss(field * 8e-15, curve(bare, [2.0, 5.0, 9.0])) < 2e-3


def test_derivatives_by_the_additions_match_finite_differences():
    experiment = everything(solver={"tolerance": 1e-4})
    names = [
        "a.D",
        "b.D",
        "a.fraction",
        "wall.retention",
        "wall.loss",
        "valve.volume",
        "line.length",
        "radius",
    ]
    for rig_, tested in (
        (experiment, names),
        (experiment.replace(wall={}, parts=[]), [*names[:3], "v0"]),
    ):
        for name, slope in mcident.sensitivities(rig_, tested).items():
            above, below = (curve(rig_.replace({name: rig_[name] * k})) for k in (1.02, 0.98))
            assert miss(slope[:, 0] * 0.04 * rig_[name], above - below) < 0.03, name


def test_a_pressure_drop_gives_poiseuilles_flow_at_any_radius():
    pressure = {"v0": None, "viscosity": "2 mPa*s", "pressure": {"drop": "1 bar", "length": "2 m"}}
    experiment = rig(channel=pressure)
    assert experiment["v0"] == pytest.approx(1e5 * R**2 / (4 * 2e-3 * 2))
    assert experiment.replace({"radius": 2 * R})["v0"] == pytest.approx(4 * experiment["v0"])


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"species": MIXTURE}, "channel.D"),
        (
            {"channel": {"D": None}, "species": [MIXTURE[0], {**MIXTURE[1], "fraction": 0.6}]},
            "species.fraction",
        ),
        (
            {"channel": {"D": None}, "species": [{"name": f"s{i}", "D": 1e-9} for i in range(9)]},
            "limit is 8",
        ),
        ({"parts": [{**PARTS[0], "volume": -1.0}]}, r"parts\[1\].volume"),
        ({"parts": [{**PARTS[0], "length": 1.0}]}, "no key 'length'"),
        ({"parts": [{**PARTS[0], "name": "rx"}]}, "is taken"),
        ({"wall": {"retention": 0.1}}, "wall.desorption is missing"),
        ({"release": {**UNIFORM, "rate": 5.0}}, "remove amount"),
        ({"noise": {"sigma": "1 ± 0.1"}}, "noise.sigma: no error bar"),
        ({"channel": {"v0": None, "pressure": {"drop": 1.0, "length": 1.0}}}, "viscosity"),
    ],
)
def test_impossible_rigs_are_refused_by_their_key(tables, words):
    with pytest.raises(mcident.InputError, match=words):
        rig(**tables)
