"""Ideal points, spheres and several releases, against closed forms and particles."""

import numpy as np
import pytest
from support import BOX, SECTION, UNIFORM, V0, R, codes, curve, miss, rig

import mcident

IDEAL = {"shape": "point", "r": 5e-5, "phi": 0.1, "z": 1e-4, "amount": 100_000}
SPHERE = {"name": "rx", "shape": "sphere", "r": 5e-5, "z": 3e-4, "radius": 2e-5}
PROBE = {"name": "rx", "shape": "point", "r": 5.1e-5, "phi": 0.12, "z": 3e-4, "volume": 1e-21}


def mehler(experiment, times):
    """Parabolic flow without a wall: each wave along the tube is an imaginary oscillator."""
    D = experiment["D"]
    start = experiment["release.r"] * np.exp(1j * experiment["release.phi"])
    end = experiment["rx.r"] * np.exp(1j * experiment["rx.phi"])
    found = []
    for t in times:
        k = (np.arange(4000) + 0.5) * (step := np.sqrt(30 / (D * t)) / 4000)
        w = 2 * np.sqrt(-1j * k * V0 * D) / R
        ends = (abs(start) ** 2 + abs(end) ** 2) * np.cosh(w * t) - 2 * (start * end.conj()).real
        across = w / (4 * np.pi * D * np.sinh(w * t)) * np.exp(-w * ends / (4 * D * np.sinh(w * t)))
        ahead = experiment["rx.z"] - experiment["release.z"] - V0 * t
        found.append((across * np.exp(1j * k * ahead - D * k**2 * t)).real.sum() * step / np.pi)
    return np.array(found) * experiment["release.amount"] * experiment["rx.volume"]


@pytest.mark.parametrize("alpha", [1e-4, 1e-3, 5e-3])
def test_the_modes_meet_the_closed_form_away_from_the_wall(alpha):
    experiment = rig(alpha, IDEAL, PROBE)
    times = np.linspace(4.6, 6.4, 91)
    found = mcident.simulate(experiment, times)
    assert miss(found["rx"], mehler(experiment, times)) < 1e-3
    assert not codes(found)


@pytest.mark.parametrize(
    ("alpha", "r", "tables"),
    [
        (0.002, 5e-5, {}),
        (0.3, 0.0, {}),
        (0.02, 9.5e-5, {}),
        (0.2, 7e-5, {"wall": {"retention": 0.3, "desorption": 1.0}}),
    ],
)
def test_a_sphere_sees_of_an_ideal_point_what_particles_show(alpha, r, tables):
    experiment = rig(alpha, {**IDEAL, "r": r}, {**SPHERE, "r": min(r, 8e-5)}, **tables)
    expected = curve(experiment)
    errors = (curve(experiment, noise="particles") - expected) / np.sqrt(np.maximum(expected, 10))
    assert np.abs(errors).max() < 4.5
    assert expected.max() > 300


def test_a_narrowing_release_tends_to_the_ideal_point():
    ideal = curve(rig(0.02, IDEAL, SPHERE))
    widths = {"r_width": 2e-5, "phi_width": 0.4, "z_width": 2e-5}
    wide, narrow = (
        miss(curve(rig(0.02, IDEAL | {k: s * w for k, w in widths.items()}, SPHERE)), ideal)
        for s in (1, 0.5)
    )
    assert wide / narrow == pytest.approx(4, rel=0.25)


def test_the_state_space_holds_an_ideal_point_and_a_sphere():
    experiment = rig(0.3, IDEAL, SPHERE)
    kf = mcident.kalman_filter(experiment)
    readings = []
    for _ in experiment.sampling.times():
        readings.append((kf.H @ kf.x)[0])
        kf.predict()
    assert miss(readings, curve(experiment)) < 0.01


@pytest.mark.parametrize("channel", [{}, {"ramp": 2.0}])
def test_the_signals_of_several_releases_add_up(channel):
    releases = [{**IDEAL, "name": "a"}, {**UNIFORM, "name": "b", "time": 3.0}]
    both = rig(0.3, receiver=BOX, channel=channel).replace(releases=releases)
    each = sum(curve(both.replace(releases=[one])) for one in releases)
    assert miss(curve(both), each) < 2e-3
    counted = curve(both, noise="particles")
    assert np.abs((counted - each) / np.sqrt(np.maximum(each, 10))).max() < 4.5


def test_too_many_releases_are_refused():
    with pytest.raises(mcident.InputError, match="limit is 16"):
        rig().replace(releases=[{**UNIFORM, "name": f"r{i}"} for i in range(17)])


@pytest.mark.parametrize("sensor", [{"delay": 1.1}, {"smoothing": 1.5, "lag": 0.4}])
def test_a_flow_that_steps_to_its_own_speed_is_steady_for_any_sensor(sensor):
    steady = rig(receiver={**SECTION, **sensor})
    stepping = rig(receiver={**SECTION, **sensor}, channel={"steps": [{"time": 5.03, "v0": V0}]})
    assert miss(curve(stepping), curve(steady)) < 1e-3


def test_an_unsteady_flow_beyond_the_budget_is_refused():
    wave = {"pulsation": {"amplitude": 0.2, "period": 1e-4}}
    with pytest.raises(mcident.ComputationError, match="the limit is"):
        curve(rig(1e-3, IDEAL, SPHERE, wave))


def test_a_long_train_is_the_same_on_and_off_the_grid_of_its_slots():
    symbols = "".join(map(str, np.random.default_rng(0).integers(0, 3, 90)))
    train = rig(release={**UNIFORM, "symbols": symbols, "symbol_interval": 1.5, "time": 0.37})
    times = np.arange(20, 150, 0.5)
    assert miss(curve(train, times), curve(train, np.append(times, 150.01))[:-1]) < 1e-9
