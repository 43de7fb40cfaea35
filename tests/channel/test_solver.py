"""The responses against closed forms, conservation, and their own refinement."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, signal, special
from support import BOX, GAP, OUTLET, POINT, PROBE, SECTION, UNIFORM, V0, R, codes, curve, miss, rig

import mcident
from mcident.channel.physics import radial

SHARP = {**UNIFORM, "z_width": 0.0, "amount": 1.0}
TIMES = np.linspace(0.2, 16, 80)


def share_in_section(centre, spread):
    edges = (np.array([[-2.5e-5], [2.5e-5]]) + 3e-4 - centre) / spread
    return np.diff(special.ndtr(edges), axis=0)[0]


@pytest.mark.parametrize("order", [0, 1, 7])
def test_flow_matrix_matches_quadrature(order):
    r, weights = special.roots_legendre(200)
    r, weights = (r + 1) / 2, weights * (r + 1) / 2
    modes = radial.radial_basis(order, 9).values(r)[order]
    np.testing.assert_allclose((modes * weights) @ modes.T, np.eye(9), atol=1e-10)
    np.testing.assert_allclose(
        (modes * weights * r**2) @ modes.T, radial.parabola(order, 9), atol=1e-10
    )


@pytest.mark.parametrize("v0", [0.0, V0])
def test_plug_flow_and_pure_diffusion_give_a_gaussian(v0):
    experiment = rig(1.0, SHARP, channel={"v0": v0, "profile": "plug"})
    exact = share_in_section(1e-4 + v0 * TIMES, np.sqrt(2 * experiment["D"] * TIMES))
    assert miss(curve(experiment, TIMES), exact) < 1e-3


def test_absorbing_ends_match_the_method_of_images():
    length = 4e-4
    experiment = rig(2.0, SHARP, channel={"v0": 0.0, "length": length})
    spread = np.sqrt(2 * experiment["D"] * TIMES)
    images = [(sign, 2 * k * length + sign * 1e-4) for k in range(-4, 5) for sign in (1, -1)]
    exact = sum(sign * share_in_section(z, spread) for sign, z in images)
    assert miss(curve(experiment, TIMES), exact) < 1e-3


@pytest.mark.parametrize("receiver", [SECTION, OUTLET, {**PROBE, "r": 0.0}])
def test_small_alpha_tends_to_the_flow_dominant_form(receiver):
    misses = [
        miss(
            curve(rig(alpha, receiver=receiver)),
            curve(rig(alpha, receiver=receiver), form="flow-dominant"),
        )
        for alpha in (1e-3, 1e-5)
    ]
    assert misses[1] < min(0.02, misses[0] / 3)


def test_large_alpha_tends_to_taylor_dispersion_in_a_very_long_tube():
    misses = []
    for alpha in (10, 1000):
        experiment = rig(
            alpha * GAP / 10, {**SHARP, "z_width": 0.02}, {**SECTION, "z": 10.0, "length": 0.01}
        )
        times = 2 * 10 / V0 * (1 + np.linspace(-1, 1, 200) / np.sqrt(alpha))
        misses.append(miss(curve(experiment, times), curve(experiment, times, form="dispersive")))
    assert misses[1] < min(0.005, misses[0] / 3)
    assert mcident.regime(experiment).name == "dispersive"
    assert mcident.regime(experiment).alpha == pytest.approx(1000, rel=1e-3)


@given(st.floats(-1.3, 0.5), st.floats(0, 3))
def test_every_particle_passes_the_outlet_once(log_alpha, beta):
    experiment = rig(10**log_alpha / 20, {**UNIFORM, "beta": beta}, {**OUTLET, "z": 41e-4})
    times = np.geomspace(10, 2e4, 3000)
    assert np.trapezoid(curve(experiment, times), times) == pytest.approx(20_000, rel=2e-3)


@given(
    st.floats(-2, 2),
    st.sampled_from([UNIFORM, POINT]),
    st.sampled_from([SECTION, OUTLET, BOX, PROBE]),
    st.sampled_from([None, 4e-4]),
)
def test_the_tolerance_is_met(log_alpha, release, receiver, length):
    rough = rig(10**log_alpha, release, receiver, {"length": length}, solver={"tolerance": 0.02})
    times = np.geomspace(0.01, 30, 200)
    found = mcident.simulate(rough, times)
    assert miss(found["rx"], curve(rough.replace(solver={}), times)) <= found.error <= 0.02


def test_a_fixed_truncation_rings_and_says_so_while_the_default_does_not():
    experiment = rig(1e-4, receiver={**PROBE, "r": 0.0}, channel={"length": 1e-3})
    fixed = mcident.simulate(experiment.replace(solver={"modes": [0, 12, 100]}))
    assert fixed["rx"].min() < -0.01 * fixed["rx"].max()
    assert codes(fixed) == ["tolerance-not-met"]
    assert curve(experiment).min() > -1e-3 * fixed["rx"].max()


def test_nothing_returns_after_the_outlet():
    late = curve(rig(0.05, channel={"length": 4e-4}), np.linspace(0, 400, 2000))
    assert np.abs(late[1000:]).max() < 1e-4 * late.max()


def test_trains_duration_lag_and_decay_compose():
    fine = np.linspace(0, 30, 6001)
    impulse = curve(rig(), fine) * np.exp(-0.05 * fine)
    rate = sum((fine >= start) & (fine < start + 0.5) for start in (1, 7, 10)) / 0.5
    driven = signal.fftconvolve(impulse, rate)[: len(fine)] * fine[1]
    exact = 3 + 0.1 * fine - 2 * signal.lsim(([1], [0.4, 1]), driven, fine)[1]
    release = {**UNIFORM, "time": 1.0, "duration": 0.5, "symbols": "1011", "symbol_interval": 3.0}
    receiver = {**SECTION, "lag": 0.4, "gain": -2.0, "offset": 3.0, "drift": 0.1}
    assert miss(curve(rig(0.1, release, receiver, {"decay": 0.05}), fine), exact) < 3e-3


def test_an_inlet_is_convolved_with_the_response():
    inlet = {"times": [0.0, 1.0, 3.0], "values": [2.0, 4.0, 0.0]}
    ages = np.linspace(0, 3, 601)
    rate = np.interp(ages, inlet["times"], inlet["values"]) / 7
    fine = np.linspace(0, 16, 3201)
    impulse = curve(rig(), fine)
    exact = [
        integrate.trapezoid(rate * np.interp(t - ages, fine, impulse, left=0), ages) for t in TIMES
    ]
    assert miss(curve(rig(release={**UNIFORM, "inlet": inlet}), TIMES), exact) < 1e-3


@pytest.mark.parametrize(("receiver", "length"), [({**BOX, "lag": 0.3}, None), (OUTLET, 4e-4)])
def test_derivatives_match_finite_differences(receiver, length):
    experiment = rig(
        0.3, POINT, receiver, {"length": length, "decay": 0.02}, solver={"tolerance": 1e-4}
    )
    steps = {
        "D": 0.01 * experiment["D"],
        "v0": 0.005 * V0,
        "release.z": 0.01 * R,
        "release.r": 0.01 * R,
    }
    steps |= {"release.phi": 0.01, "decay": 0.001, "release.time": 0.01, "rx.z": 0.01 * R}
    exact, peak = mcident.sensitivities(experiment, list(steps)), curve(experiment).max()
    for name, step in steps.items():
        above, below = (
            curve(experiment.replace({name: experiment[name] + s})) for s in (step, -step)
        )
        change = (above - below) / 2
        assert (
            np.abs(exact[name][:, 0] * step - change).max()
            < 0.004 * np.abs(change).max() + 2e-6 * peak
        ), name


def test_unsteady_plug_flow_only_moves_the_gaussian():
    flow = {"steps": [{"time": 2.0, "v0": 2e-5}], "pulsation": {"amplitude": 0.5, "period": 3.0}}
    experiment = rig(0.3, {**SHARP, "z_width": 1e-6}, channel={"profile": "plug", **flow})
    fine = np.linspace(0, 16, 160_001)
    speed = np.where(fine < 2, V0, 2e-5) * (1 + 0.5 * np.sin(2 * np.pi * fine / 3))
    travel = np.interp(TIMES, fine, integrate.cumulative_trapezoid(speed, fine, initial=0))
    exact = share_in_section(1e-4 + travel, np.sqrt(2 * experiment["D"] * TIMES))
    assert miss(curve(experiment, TIMES), exact) < 1e-3


def test_a_stepped_inlet_agrees_with_the_convolution():
    release = {**UNIFORM, "time": 0.5, "inlet": {"times": [0, 1, 2, 3], "values": [1, 4, 1, 0]}}
    stepped = rig(0.3, release, channel={"steps": [{"time": 3.0, "v0": V0}]})
    assert miss(curve(stepped), curve(rig(0.3, release))) < 3e-3


def test_a_sensor_clips_at_its_saturation_on_either_side():
    for gain in (1.0, -1.0):
        clipped = curve(rig(receiver={**SECTION, "gain": gain, "saturation": 900 * gain}))
        assert gain * clipped == pytest.approx(np.minimum(curve(rig()), 900))


@pytest.mark.parametrize("speed", [2.5e-4, 2.6e-4, 3.4e-4, 5e-4])
def test_a_sharp_front_is_resolved_wherever_it_falls_on_the_grid(speed):
    release = {**SHARP, "z": 0.0, "z_width": 3e-4, "beta": 1.0}
    tube = {"radius": 1e-3, "D": 1e-10, "v0": speed}
    flux = curve(rig(0.1, release, {**OUTLET, "z": 1e-2}, tube), np.arange(0, 2000, 0.05))
    assert 0.05 * flux.sum() == pytest.approx(1, abs=1e-3)
