"""Dean's secondary flow, against tabulated dispersions, Brownian particles and finite volumes."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import POINT, assert_recovers, blind, codes, curve, miss, noisy

import mcident
from mcident.channel.physics import coil, coil_effects

RADIUS, D, V0, KINEMATIC = 2.5e-4, 1e-10, 0.02, 1e-6
# De² Sc, and the dispersion over that of a straight tube, from a solver that shares no code.
FACTORS = {20: 0.999, 50: 0.994, 100: 0.977, 200: 0.918, 500: 0.694, 1e3: 0.484, 3e3: 0.313}
FACTORS |= {1e4: 0.249, 1e5: 0.215}


def coiled(stirring, alpha, receiver=None, free=(), channel=None, **tables):
    length = alpha * V0 / 2 * RADIUS**2 / D
    transit = 2 * length / V0
    coil_radius = V0**2 * RADIUS**3 / (KINEMATIC * D * stirring)
    fluid = {"viscosity": 1e-3, "density": 1e3, "coil_radius": coil_radius}
    return mcident.load(
        {
            "channel": {"radius": RADIUS, "D": D, "v0": V0, **fluid, **(channel or {})},
            "release": {"shape": "uniform", "z": 0.0, "z_width": length / 200},
            "receivers": [{"name": "rx", "z": length, **(receiver or {"shape": "outlet"})}],
            "sampling": {"interval": transit / 200, "duration": 2 * transit},
            "fit": {"free": free},
            **tables,
        }
    )


def straight(experiment):
    return experiment.replace({"coil_radius": None})


def moments(experiment):
    times = experiment.sampling.times()
    signal = curve(experiment)
    mean = np.average(times, weights=signal)
    return mean, np.average((times - mean) ** 2, weights=signal)


def notice(result, code):
    (found,) = (warning for warning in result.warnings if warning.code == code)
    return found


def percentage(warning):
    return float(re.findall(r"([\d.]+)%", warning.message)[-1]) / 100


@pytest.mark.parametrize(("stirring", "factor"), FACTORS.items())
def test_the_dispersion_in_a_long_coil(stirring, factor):
    assert coil.dispersion_factor(stirring) == pytest.approx(factor, abs=1e-3 + 2e-8 * stirring)


@pytest.mark.parametrize("stirring", [200, 3e3])
def test_a_peak_has_that_dispersion(stirring):
    alpha = 30
    experiment = coiled(stirring, alpha, {"shape": "section", "length": 1e-3})
    mean, variance = moments(experiment)
    assert mean == pytest.approx(alpha * RADIUS**2 / D, rel=3e-3)
    assert variance / mean**2 == pytest.approx(FACTORS[stirring] / (24 * alpha), rel=0.01)


def test_the_slope_of_the_dispersion_is_that_of_the_table():
    tabulated = math.log(FACTORS[1e3] / FACTORS[500]) / math.log(2)
    assert coil.dispersion_slope(700) == pytest.approx(tabulated, abs=0.02)


@pytest.mark.parametrize("wall", [{}, {"retention": 0.3, "desorption": 0.2}])
def test_particles_agree(wall):
    experiment = coiled(600, 0.5, {"shape": "section", "length": 0.6}, wall=wall)
    times = experiment.sampling.times()[::8]
    walked = curve(experiment, times, particle_count=30_000, threads=1)
    assert miss(walked, curve(experiment, times)) < 0.04
    assert miss(walked, curve(straight(experiment), times)) > 0.1


def test_the_fast_fluid_arrives_at_the_outside_of_the_bend_first():
    """The vortices carry it from the axis outwards. Particles tell by how much it leads."""
    box = {"shape": "box", "r": 1.5e-5, "z": 1e-3, "side": 2e-5}
    experiment = mcident.load(
        {
            "channel": {"radius": 2.5e-5, "D": 1e-10, "v0": 1e-3, "coil_radius": 1e-4}
            | {"viscosity": 5e-6, "density": 1e3},
            "release": {"shape": "uniform", "z": 0.0, "z_width": 2e-4},
            "receivers": [{**box, "name": "rx"}, {**box, "name": "inside", "phi": math.pi}],
            "sampling": {"interval": 0.02, "duration": 5.0},
            "solver": {"tolerance": 0.01},
        }
    )

    def lead(recording):
        inside, outside = (
            np.average(recording.time, weights=recording[n]) for n in ("inside", "rx")
        )
        return inside - outside

    solved = lead(mcident.simulate(experiment))
    assert solved > 0.2
    walked = lead(mcident.simulate(experiment, particle_count=40_000, threads=1))
    assert walked == pytest.approx(solved, rel=0.15)


def test_the_neglected_skew_of_the_flow_disperses_as_finite_volumes_say():
    """Without stirring, the skew w(r) cos(phi) solves Dean's equation, and then Taylor's."""
    cells = 400
    r = (np.arange(cells) + 0.5) / cells
    faces = np.arange(1, cells) * cells
    closed = sparse.diags(
        [faces, -np.pad(faces, (0, 1)) - np.pad(faces, (1, 0)), faces], [-1, 0, 1], dtype=float
    )
    laplacian = (sparse.diags(1 / r) @ closed - sparse.diags(r**-2)).tocsr()
    no_slip = laplacian - sparse.diags((r == r[-1]) * 2.0 * cells**2 / r)
    skew = spsolve(no_slip, (1 - r**2) ** 2 * (4 - r**2) * -2 * r)
    dispersion = -192 * (skew * r / cells) @ spsolve(laplacian, skew)
    assert coil.neglected_share(288**0.5, 1e-3) == pytest.approx(dispersion + 0.0612, rel=1e-3)


def test_a_fit_finds_D_and_says_what_the_coil_did():
    truth = coiled(500, 5, free=["D", "v0", "rx.gain"])
    data = replace(noisy(truth, 0.005), warnings=())
    result = mcident.fit(blind(truth), data)
    assert_recovers(result, truth, within=0.01)
    assert codes(result) == ["coil"]
    too_high = mcident.fit(straight(blind(truth)), data)["D"].value / D - 1
    assert percentage(notice(result, "coil")) == pytest.approx(too_high, abs=0.02)


@pytest.mark.parametrize(("stirring", "level"), [(50, "note"), (200, "alarm"), (1e3, "alarm")])
@pytest.mark.parametrize("is_fitted", [False, True])
def test_a_tool_that_leaves_the_coil_out_gives_the_size_of_its_bias(stirring, level, is_fitted):
    experiment = coiled(stirring, 5, channel={"ramp": 2.0}, free=["D"] if is_fitted else [])
    if is_fitted:
        experiment = experiment.replace({"D": D / FACTORS[stirring]})
    (warning,) = coil_effects.coil_notices(experiment)
    assert (warning.code, warning.level) == ("secondary-flow", level)
    assert "unsteady flow" in warning.message
    assert percentage(warning) == pytest.approx(1 / FACTORS[stirring] - 1, rel=0.01, abs=1e-3)


def test_whatever_takes_the_tube_as_straight_says_so():
    experiment = coiled(500, 2, solver={"tolerance": 0.03})
    assert "secondary-flow" in codes(mcident.transfer_function(experiment, [1e-3]))
    assert "secondary-flow" in codes(mcident.simulate(experiment, form="dispersive"))
    with pytest.warns(UserWarning, match="secondary flow"):
        mcident.state_space(experiment)
    (warning,) = coil_effects.coil_notices(coiled(50, 2).replace(release=POINT))
    assert warning.level == "alarm"


@pytest.mark.parametrize(
    ("changes", "code", "level", "words"),
    [
        ({"v0": 1.0, "coil_radius": 0.02}, "secondary-flow", "alarm", "Dean number is 28"),
        ({"v0": 0.4, "coil_radius": 0.02}, "secondary-flow", "note", "Dean number is 11.2"),
        ({"rx.z": 0.3}, "secondary-flow", "alarm", "0.38 turns"),
    ],
)
def test_the_limits_of_the_model_are_named(changes, code, level, words):
    warnings = coil_effects.coil_notices(coiled(500, 5).replace(changes))
    (warning,) = (one for one in warnings if one.code == code)
    assert warning.level == level
    assert words in warning.message


def test_an_assumed_viscosity_is_an_alarm_where_it_matters():
    def levels(stirring):
        experiment = coiled(stirring, 5, channel={"viscosity": None})
        return [w.level for w in coil_effects.coil_notices(experiment) if "viscosity" in w.code]

    assert (levels(30), levels(700)) == ([], ["alarm"])


def test_a_gentle_coil_changes_nothing():
    experiment = coiled(3, 0.3)
    assert codes(mcident.simulate(experiment)) == []
    np.testing.assert_array_equal(curve(experiment), curve(straight(experiment)))


def test_a_filter_follows_the_coil():
    truth = coiled(500, 5, free=["D"], solver={"tolerance": 0.01})
    sigma = float(0.005 * curve(truth).max())
    truth = truth.replace(noise={"sigma": sigma})
    data = mcident.simulate(truth, truth.sampling.times()[120:280:4], noise=True)
    followed = mcident.track(truth.replace({"D": 1.2 * D}), data)
    assert followed.values["D"][-1] == pytest.approx(D, 0.05, 0)
