"""Narrow releases in fast flow, which the solver treats on a patch of the cross-section."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from support import BOX, POINT, SECTION, R, codes, curve, miss, rig

import mcident
from mcident.channel.engines.tabulated import plan
from mcident.channel.engines.tabulated.engine import Tabulated
from mcident.channel.numerics.exponentials import Grid, evolve
from mcident.channel.physics.patch import Patch
from mcident.channel.physics.path import path_of

NARROW = {**POINT, "r": 5e-5, "phi": 0.05, "r_width": 1e-5, "phi_width": 0.2, "z_width": 2e-5}
SMALL = {**BOX, "side": 1e-5}
TIMES = np.linspace(3, 9, 61)


@pytest.mark.parametrize(("alpha", "r"), [(1e-5, 5e-5), (3e-4, 3e-5), (1e-3, 6e-5)])
def test_the_tolerance_is_met_and_particles_agree(alpha, r):
    experiment = rig(alpha, {**NARROW, "r": r}, {**SMALL, "r": r + 2e-6})
    found = mcident.simulate(experiment, TIMES)
    assert found.error <= 1e-3
    assert not codes(found)
    counted = curve(experiment, TIMES, noise="particles")
    assert np.abs((counted - found["rx"]) / np.sqrt(np.maximum(found["rx"], 10))).max() < 4.5
    assert counted.max() > 1000


@pytest.mark.parametrize(("r", "receiver"), [(5e-5, SMALL), (1e-5, SECTION)])
def test_the_plume_and_the_tables_give_the_same_curve(r, receiver):
    wider = {**NARROW, "r": r, "r_width": 2e-5, "phi_width": 0.5, "z_width": 4e-5}
    experiment = rig(1e-3, wider, receiver)
    path = path_of(experiment, experiment.release, experiment.receivers[0], experiment["D"])
    tabulated = Tabulated(1e-3, False, False).pulse(path, TIMES[-1], False)(TIMES)[:, 0]
    assert 0 < miss(curve(experiment, TIMES), tabulated) < 2e-3


def test_derivatives_by_the_position_match_finite_differences():
    experiment, steps = rig(3e-4, NARROW, SMALL), {"release.r": 2e-3 * R, "release.phi": 4e-3}
    exact = mcident.sensitivities(experiment, list(steps), TIMES)
    for name, step in steps.items():
        above, below = (
            curve(experiment.replace({name: experiment[name] + s}), TIMES) for s in (step, -step)
        )
        assert miss(exact[name][:, 0], (above - below) / (2 * step)) < 0.02, name


def test_a_plan_is_not_reused_for_a_release_outside_its_patch():
    def moved(r):
        return curve(rig(1e-4, {**NARROW, "r": r}, SECTION), TIMES)

    plan.forget()
    alone = moved(6.5e-5)
    plan.forget()
    moved(5e-5)
    assert miss(moved(6.5e-5), alone) < 2e-3


@given(st.floats(-0.2, 0.95), st.floats(0.01, 1), st.floats(0.01, 4))
def test_a_patch_holds_what_it_is_drawn_around(low, width, half_angle):
    high = max(low, 0) + width
    patch = Patch.around(low, high, half_angle)
    assert patch.holds(low, high, half_angle)
    assert 0 <= patch.low < patch.high <= 1


@pytest.mark.parametrize("start", [0.3, 0.5, 0.97])
def test_evolving_by_doubling_matches_scipy(start):
    rng = np.random.default_rng(0)
    blocks = rng.standard_normal((3, 5, 5)) + 1j * rng.standard_normal((3, 5, 5)) - 4 * np.eye(5)
    rows, columns = rng.standard_normal((2, 3, 5))
    grid = Grid.covering(start, 2.7, 16)
    exact = np.array(
        [
            [row @ linalg.expm(A * t) for t in grid.times]
            for A, row in zip(blocks, rows, strict=True)
        ]
    )
    assert miss(evolve(blocks, rows, grid), exact) < 1e-6
    assert miss(evolve(blocks, rows, grid, columns), exact @ columns[:, :, None]) < 1e-6
