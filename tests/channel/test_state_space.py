"""The state-space, Green's and transfer-function forms against each other and dense algebra."""

import numpy as np
import pytest
from scipy import linalg, signal, special
from support import BOX, OUTLET, POINT, PROBE, SECTION, UNIFORM, V0, R, curve, miss, rig

import mcident

CLOSED = {"length": 6e-4}


def small(**more):
    return rig(0.3, POINT, {**BOX, **more}, CLOSED, solver={"modes": [2, 3, 12]})


def test_stepping_equals_the_matrix_exponential():
    model = mcident.state_space(small(lag=0.3))
    A, B, C = model.matrices()
    Ad, Bd, _ = model.discrete(0.7)
    state = np.random.default_rng(0).standard_normal(model.size)
    np.testing.assert_allclose(model.apply(state), A @ state, atol=1e-10)
    np.testing.assert_allclose(Ad, linalg.expm(0.7 * A), atol=1e-10)
    assert miss(model.step(state, 0.7, rate=2e-4), Ad @ state + 2e-4 * Bd[:, 0]) < 1e-8
    np.testing.assert_allclose(model.output(state), C @ state)


def test_the_closed_loop_is_the_open_loop_plus_feedback():
    experiment = small()
    model = mcident.state_space(experiment)
    uniform, parabolic = model.feedback()
    still = model.matrices(v0=0.0)[0]
    np.testing.assert_allclose(
        model.matrices()[0], still + V0 * (uniform - parabolic / R**2), atol=1e-10
    )
    np.testing.assert_allclose(uniform, -uniform.T, atol=1e-7)
    slowest = -experiment["D"] * np.array([(np.pi / 6e-4) ** 2, (2 * np.pi / 6e-4) ** 2])
    np.testing.assert_allclose(model.eigenvalues(closed=False)[:2], slowest)
    dense = np.linalg.eigvals(model.matrices()[0])
    assert np.abs(model.eigenvalues()[:, None] - dense).min(axis=1).max() < 1e-7


def test_fixed_modes_are_used_as_given():
    experiment, times = small(), np.linspace(0, 12, 7)
    A, B, C = mcident.state_space(experiment).matrices()
    assert (
        miss(curve(experiment, times), [(C @ linalg.expm(A * t) @ B).item() for t in times]) < 1e-6
    )


@pytest.mark.parametrize("channel", [None, CLOSED])
def test_discrete_form_and_transfer_function_agree_with_the_response(channel):
    experiment = rig(0.3, receiver={**OUTLET, "lag": 0.5}, channel=channel)
    model, times = mcident.state_space(experiment), np.arange(0, 60, 0.25)
    states = [model.initial_state()]
    for _ in times[1:]:
        states.append(model.step(states[-1], 0.25))
    response = curve(experiment, times)
    assert miss(model.output(states)[:, 0], response) < 1e-3
    s = np.array([0, 0.2, 0.5j, 0.1 + 1j])
    transform = np.trapezoid(response * np.exp(-np.outer(s, times)), times)
    assert miss(mcident.transfer_function(experiment, s).values[:, 0], transform) < 1e-3
    assert miss(model.transfer(s)[:, 0], transform) < 1e-3
    assert miss(mcident.frequency_response(experiment, 0.5 / 2 / np.pi).values, transform[2]) < 2e-3


def test_greens_function_is_the_response_to_a_tiny_release():
    tiny = {**POINT, "r_width": 2e-6, "phi_width": 0.02, "z_width": 2e-6, "amount": 1.0}
    experiment, times = rig(0.5, tiny, PROBE), np.linspace(1, 12, 12)
    green = mcident.greens_function(experiment, times, 5e-5, 0, 3e-4, source=(6e-5, 0.5, 1e-4))
    assert miss(green.values * 8e-15, curve(experiment, times)) < 2e-3


def test_greens_function_is_the_free_gaussian_before_the_wall_matters():
    experiment, r = rig(0.1, channel={"v0": 0.0}), np.linspace(0, 5e-5, 6)
    variance = 2 * experiment["D"] * 1.0
    exact = np.exp(-((r - 1e-5) ** 2) / 2 / variance) / (2 * np.pi * variance) ** 1.5
    assert (
        miss(
            mcident.greens_function(experiment, 1.0, r, 0, 0, source=(1e-5, 0, 0)).values[0], exact
        )
        < 2e-3
    )


def test_the_flux_conserves_particles():
    experiment, h = rig(0.5, POINT, BOX), 2e-6
    r, phi, z = (
        4e-5 + h * np.array([-1, 1, 0, 0, 0, 0]),
        0.05 * np.array([0, 0, -1, 1, 0, 0]),
        2e-4 + h * np.array([0, 0, 0, 0, -1, 1]),
    )
    j = mcident.flux(experiment, 1.5, r, phi, z).values[0]
    divergence = (
        np.diff(r[:2] * j[:2, 0]) / 8e-5 / h + np.diff(j[2:4, 1]) / 4e-6 + np.diff(j[4:, 2]) / 2 / h
    )
    growth = np.diff(mcident.concentration(experiment, [1.48, 1.52], 4e-5, 0, 2e-4).values) / 0.04
    assert growth == pytest.approx(-divergence, rel=0.02)
    assert mcident.flux(experiment, 1.5, R, 0.3, 2e-4).values[0, 0] == pytest.approx(
        0, abs=1e-6 * np.abs(j).max()
    )


def test_a_users_initial_distribution_decays_as_its_bessel_mode():
    experiment = rig(0.5, {**UNIFORM, "z_width": 8e-4}, channel={"v0": 0.0})
    k, D = special.jnp_zeros(1, 1)[0] / R, experiment["D"]

    def cloud(r, phi, z, time=0.0):
        variance = 6e-5**2 + 2 * D * time
        along = np.exp(-((z - 1e-4) ** 2) / 2 / variance) / np.sqrt(variance)
        return along * (1 + special.j1(k * r) * np.sin(phi) * np.exp(-D * k**2 * time))

    points = 7e-5, np.linspace(0, 6, 5), 1.3e-4
    found = mcident.concentration(experiment, [3.0], *points, initial=cloud)
    assert miss(found.values[0], cloud(*points, 3.0)) < 1e-3


def test_a_reduced_model_holds_over_its_range():
    experiment = rig(0.3, receiver={**SECTION, "lag": 0.3})
    reduced, times = mcident.reduce(experiment), np.linspace(0, 20, 101)
    assert reduced.size < 30
    D, v0 = 0.6 * experiment["D"], 1.2 * V0
    response = signal.impulse(reduced.to_scipy(D, v0), T=times)[1]
    assert miss(response, curve(experiment.replace({"D": D, "v0": v0}), times)) < 0.01
    with pytest.raises(mcident.InputError, match="outside the checked range"):
        reduced.matrices(D, 2 * V0)


def test_limits_are_refused_at_once():
    with pytest.raises(mcident.InputError, match="limited"):
        rig(solver={"modes": [60, 100, 2000]})
    with pytest.raises(mcident.InputError, match="dense"):
        mcident.state_space(rig(channel=CLOSED, solver={"modes": [5, 30, 200]})).matrices()
    with pytest.raises(mcident.InputError, match="within the tube"):
        mcident.concentration(rig(), 1.0, 2 * R, 0, 0)
