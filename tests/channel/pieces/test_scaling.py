"""Similarity laws: a problem that is only rescaled must get the same truncation and answer."""

from dataclasses import replace

import numpy as np
import pytest
from links import link, path
from numpy.testing import assert_allclose

import mcident
from mcident.channel.engines.closed_forms import ClosedForm
from mcident.channel.engines.laplace.engine import Laplace
from mcident.channel.engines.plume.engine import Plume
from mcident.channel.engines.plume.octave import octave_of
from mcident.channel.engines.tabulated import bands, plan
from mcident.channel.physics.across import Ball, Bump, Disc, Point
from mcident.channel.physics.along import AxialProfile
from mcident.channel.physics.wall import Exchange
from mcident.channel.system import basis
from mcident.channel.system.dynamics import Dynamics
from mcident.channel.system.stretches import steps_of

# Powers of two change no rounding. These are far from 1, so that a wrong dimension shows.
METRE = 2.0**13
SECOND = 2.0**-10


def in_units(metre, second, closed=False, **channel):
    return mcident.load(
        {
            "channel": {
                "radius": 1e-4 * metre,
                "D": 6e-10 * metre**2 / second,
                "v0": 5e-5 * metre / second,
                "decay": 0.05 / second,
                "length": 4e-4 * metre if closed else None,
                **channel,
            },
            "release": {"shape": "uniform", "z": 1e-4 * metre, "z_width": 8e-5 * metre},
            "receivers": [{"name": "rx", "shape": "outlet", "z": 3e-4 * metre, "lag": second}],
            "solver": {"tolerance": 0.02},
        }
    )


def results(metre, second, closed):
    """Return dimensionless results of each analysis, and the sizes that it chose."""
    rig = in_units(metre, second, closed)
    point = 4e-5 * metre, 0.0, 1.5e-4 * metre
    model = mcident.state_space(rig)
    flux = mcident.flux(rig, [2 * second], *point)
    green = mcident.greens_function(rig, [3 * second], *point, source=(0, 0, 1e-4 * metre))
    transfer = mcident.transfer_function(rig, [(0.2 + 0.3j) / second])
    budget = basis.Budget(4e6, steps=4)
    limited, error = basis.modes_for([rig], 30 * second, 1e-4, None, budget=budget)
    work = Dynamics(rig, limited).work(second, rig.diffusion, rig["v0"])
    stepped = in_units(metre, second, steps=[{"time": 3 * second, "v0": 1e-4 * metre / second}])
    return [
        *(*model.modes, model.error, model.eigenvalues()[0].real * second),
        *(flux.values[0, 2] * metre**2 * second, flux.error),
        *(green.values[0] * metre**3, green.error),
        *(abs(transfer.values[0, 0]), transfer.error),
        *(limited.roots, limited.axial.count, error, work),
        steps_of(stepped, second * np.arange(20.0)),
    ]


@pytest.mark.parametrize("closed", [False, True])
def test_the_analyses_do_not_depend_on_the_units(closed):
    assert_allclose(results(METRE, SECOND, closed), results(1.0, 1.0, closed), rtol=1e-4)


def stretched(one, length, speed):
    """Return the link with its lengths along the tube and its speed multiplied by these."""
    start, end = (replace(p, z=p.z * length, width=p.width * length) for p in (one.start, one.end))
    return replace(one, peclet=one.peclet * speed, start=start, end=end)


def long_link(alpha, source, probe, **more):
    """Return a link so long that diffusion along the tube plays no part."""
    start = AxialProfile(0.0, 3e4, True)
    end = AxialProfile(1e6, probe.size and 2e4, False)
    return link(2e6 / alpha, source, probe, start, end, **more)


def sizes(found):
    keys = [band.key for band in found]
    return [(key.orders, key.roots, key.waves, key.spacing, key.grid, key.patch) for key in keys]


@pytest.mark.parametrize(
    "one",
    [
        long_link(0.01, Disc(), Disc()),
        long_link(30.0, Disc(), Disc()),
        long_link(1e-3, Bump(0.5, 0.1, 0.2), Point(0.5)),
        long_link(0.3, Disc(), Disc(), wall=Exchange(1.0, 20.0, 0.1, 0.0)),
    ],
)
def test_the_bands_of_a_long_tube_depend_on_alpha_alone(one):
    longer = stretched(one, 64, 64)
    first = [bands.first_bands(each, 4 * one.transit, 1e-3, True) for each in (one, longer)]
    assert sizes(first[0]) == sizes(first[1])


@pytest.mark.parametrize("gap", [40.0, 0.0])
def test_the_bands_of_plug_flow_follow_the_scaling_of_diffusion(gap):
    one = link(80.0, start=AxialProfile(0, 0.2, True), end=AxialProfile(gap, 0.1, False), plug=True)
    shorter = stretched(one, 1 / 16, 16)
    found = bands.first_bands(one, 1.0, 1e-3, False)
    scaled = bands.first_bands(shorter, 2.0**-8, 1e-3, False)
    assert [band.key.waves for band in found] == [band.key.waves for band in scaled]
    assert_allclose([band.start for band in found], [band.start * 2**8 for band in scaled])


@pytest.mark.parametrize(
    "one",
    [
        long_link(1e-3, Bump(0.5), Point(0.5)),
        long_link(0.02, Bump(0.1), Point(0.0)),
        long_link(5.0, Bump(0.8), Disc()),
    ],
)
def test_the_plume_of_a_long_tube_depends_on_alpha_alone(one):
    longer = stretched(one, 64, 64)
    engine = Plume(3e-2, None)
    pulse, other = (engine.pulse(path(each), 3 * one.transit, False) for each in (one, longer))
    assert_allclose(pulse.knots, other.knots)
    assert_allclose(pulse.values, 64 * other.values, atol=1e-4 * pulse.values.max())
    number = int(np.log2(one.transit / 1.5) // 1)
    assert octave_of(one, number, 6.0).key == octave_of(longer, number, 6.0).key


@pytest.mark.parametrize(
    ("engine", "alpha"),
    [
        (Laplace(1e-3, None), 8.0),
        (ClosedForm("dispersive"), 8.0),
        (ClosedForm("flow-dominant"), 0.1),
    ],
)
def test_the_other_engines_of_a_long_tube_depend_on_alpha_alone(engine, alpha):
    one = long_link(alpha, Disc(), Disc())
    longer = stretched(one, 64, 64)
    pulse, other = (engine.pulse(path(each), 3 * one.transit, False) for each in (one, longer))
    assert_allclose(pulse.knots, other.knots, rtol=1e-4)
    assert_allclose(pulse.values, 64 * other.values, atol=1e-4 * pulse.values.max())
    assert pulse.error == pytest.approx(other.error, rel=1e-3)


def test_a_wall_counts_for_a_plan_by_its_rates_times_the_time_of_transit():
    def of_wall(speed, retention=3.0):
        wall = Exchange(retention, 10 * speed, 30 * speed, 0.0)
        return plan.plan_coordinates(link(49.0 * speed, wall=wall))[-3:]

    # A particle is held four times as long, and sticks and leaks three times each, on average.
    assert_allclose(of_wall(1.0), np.log2([4**2, 1 + 3, 1 + 3]))
    assert_allclose(of_wall(8.0), of_wall(1.0))


def test_a_plan_that_guides_its_own_link_in_other_units_leads_to_the_same_sizes():
    one = long_link(4e-3, Bump(0.5, 0.1, 0.2), Ball(0.5, 0.1))
    known = plan.make_plan(one, 2 * one.transit, 3e-2, False)
    guided = plan.make_plan(stretched(one, 2, 2), 2 * one.transit, 3e-2, False, [known])
    assert sizes(guided.bands) == sizes(known.bands)
