"""Where and when particles start, and single steps of their walk, against exact distributions."""

import numpy as np
import pytest
from scipy.stats import qmc
from support import V0, R, rig

from mcident.particles import kernel, scene

COUNT = 40_000
POINT = {"shape": "point", "r": 0.5 * R, "phi": 1.0, "z": 3e-5}
COSINE_VARIANCE = 1 / 12 - 1 / (2 * np.pi**2)  # of a raised cosine of width 1


def started(experiment):
    rng = np.random.default_rng(0)
    return scene.starting_points(rng, experiment, np.full(COUNT, 2.0), 50.0).T


@pytest.mark.parametrize(("beta", "mean_square"), [(0.0, 1 / 2), (1.0, 1 / 3), (4.0, 1 / 6)])
def test_a_uniform_release_follows_its_power_of_the_flow_profile(beta, mean_square):
    release = {"shape": "uniform", "z": 3e-5, "z_width": R, "z_profile": "flat", "beta": beta}
    x, y, z, *_ = started(rig(release=release))
    assert [x.mean(), y.mean(), np.mean(x * x + y * y)] == pytest.approx(
        [0, 0, mean_square], abs=0.01
    )
    assert [z.mean(), z.var()] == pytest.approx([3e-5 / R, 1 / 12], rel=0.02)


def test_a_point_release_is_a_raised_cosine_in_each_coordinate():
    widths = {"r_width": 0.4 * R, "phi_width": 0.8, "z_width": 2 * R}
    x, y, z, *_ = started(rig(release=POINT | widths))
    r, phi = np.hypot(x, y), np.arctan2(y, x)
    # The area grows with r, which shifts the mean outwards by the variance over the centre.
    assert r.mean() == pytest.approx(0.5 + 0.4**2 * COSINE_VARIANCE / 0.5, abs=1.5e-3)
    assert phi.mean() == pytest.approx(1, abs=3e-3)
    assert [phi.var(), z.var()] == pytest.approx(np.square([0.8, 2]) * COSINE_VARIANCE, rel=0.03)


def test_births_deaths_and_species_have_their_stated_means():
    mixer = {"name": "cell", "kind": "mixer", "volume": 3 * V0 * np.pi * R**2 / 2}
    species = [{"name": "a", "D": 1e-10, "fraction": 0.25}, {"name": "b", "D": 5e-10}]
    channel = {"D": None, "decay": 0.2, "spread": 0.3}
    release = POINT | {"duration": 4.0}
    *_, births, deaths, D = started(
        rig(0.1, release, channel=channel, parts=[mixer], species=species)
    )
    assert [births.mean(), births.var()] == pytest.approx([2 + 2 + 3, 16 / 12 + 9], rel=0.04)
    assert np.mean(deaths - births) == pytest.approx(5, rel=0.02)
    assert D.mean() * R**2 / 4e-10 == pytest.approx(np.exp(0.3**2 / 2), rel=0.015)


def test_births_follow_a_measured_inlet():
    inlet = {"times": [0, 3, 6, 9], "values": [0, 1, 0.5, 0]}
    births = started(rig(release=POINT | {"inlet": inlet}))[3]
    assert [births.mean(), births.var()] == pytest.approx([2 + 4, 3.5], rel=0.02)


def test_a_tube_part_holds_particles_for_its_volume_over_the_flow_rate():
    part = {"name": "line", "kind": "tube", "radius": R / 2, "length": 40 * R}
    rng = np.random.default_rng(0)
    experiment = rig(1.0, POINT, parts=[part])
    births = scene.starting_points(rng, experiment, np.zeros(400), 1e4)[:, 3]
    assert births.mean() == pytest.approx(10 * R / (V0 / 2), rel=0.05)


def test_the_centre_lines_travel_is_the_integral_of_its_speed():
    experiment = rig(channel={"pulsation": {"amplitude": 0.5, "period": 4.0}})
    times = np.linspace(0, 10, 21)
    pipe = scene.tube_of(experiment, times, scene.counting_volumes(experiment, times))
    exact = V0 / R * (pipe.marks + (1 - np.cos(np.pi * pipe.marks / 2)) / np.pi)
    assert pipe.travel == pytest.approx(exact, abs=1e-3)
    assert pipe.step <= 4 / 16


def test_a_step_bounces_off_the_wall_like_a_billiard_ball():
    assert kernel._reflect(0.9, 0.0, 1.2, 0.0) == pytest.approx((0.8, 0))
    # It meets the wall at (0.6, 0.8), whose normal is that same vector, with 0.1 of its way left.
    assert kernel._reflect(0.6, 0.5, 0.6, 0.9) == pytest.approx((0.6 - 0.096, 0.9 - 0.128))


@pytest.mark.parametrize(
    ("shape", "volume"),
    [({"shape": "box", "side": 0.4 * R}, 0.4**3), ({"shape": "sphere", "radius": 0.2 * R}, 0.0335)],
)
def test_a_receiver_counts_in_its_own_volume_round_its_own_place(shape, volume):
    experiment = rig(receiver={"name": "rx", "r": 0.5 * R, "phi": 2.0, "z": 3 * R, **shape})
    rows = scene.counting_volumes(experiment, np.arange(3.0))
    centre = np.array([0.5 * np.cos(2), 0.5 * np.sin(2), 3])
    places = centre + 0.6 * qmc.Halton(3, scramble=False).random(4000) - 0.3
    seen = np.array([kernel._seen(rows, 0, tuple(place), 1.0) for place in places])
    assert 0.6**3 * seen.mean() == pytest.approx(volume, rel=0.06)
    assert seen @ places / seen.sum() == pytest.approx(centre, abs=0.01)
