"""The bounds on where particles are, against cases in which they are known exactly."""

import numpy as np
import pytest
from links import by_finite_volumes, link, rings
from numpy.testing import assert_allclose

from mcident.channel.physics import reach
from mcident.channel.physics.across import Bump, Point
from mcident.channel.physics.along import AxialProfile
from mcident.channel.physics.wall import Exchange

DEPTH = 9.0


def at(z):
    return AxialProfile(z, 0.0, False)


def test_the_growth_rate_bounds_the_top_eigenvalue_closely():
    centres, _, laplacian = rings(120)
    tilts = np.array([-1e4, -300.0, -1.0, 0.005, 1.0, 300.0, 1e4])
    exact = [np.linalg.eigvals(laplacian + q * np.diag(1 - centres**2)).real.max() for q in tilts]
    assert_allclose(reach.tilted_growth(tilts, plug=False), exact, rtol=0.03)
    assert_allclose(reach.tilted_growth(tilts, plug=True), tilts)


@pytest.mark.parametrize("time", [100.0, 1e5])
def test_mean_speeds_narrow_as_taylor_says(time):
    slowest, fastest = reach.mean_speeds(time, DEPTH)
    assert (0.5 - slowest, fastest - 0.5) == pytest.approx(
        [2 * np.sqrt(DEPTH / 192 / time)] * 2, 0.03
    )


def test_in_plug_flow_the_support_ends_where_the_gaussian_has_fallen_by_the_depth():
    one = link(peclet=50.0, plug=True)
    first, last = reach.support(one, DEPTH)
    assert (one.gap - 50 * first) ** 2 / (4 * first) == pytest.approx(DEPTH, rel=0.03)
    assert (one.span - 50 * last) ** 2 / (4 * last) == pytest.approx(DEPTH, rel=0.03)


def test_the_support_upstream_is_measured_against_what_gets_there():
    first, last = reach.support(link(2.0, start=at(3.0), end=at(0.0), plug=True), DEPTH)
    assert 3**2 / (4 * first) == pytest.approx(DEPTH + 2 * 3, rel=0.15)
    assert (3 + 2 * last) ** 2 / (4 * last) == pytest.approx(DEPTH + 2 * 3, rel=0.15)


def test_the_support_holds_the_laminar_pulse_without_much_to_spare():
    one = link()
    times = 0.005 * np.arange(1, 201)
    curve = by_finite_volumes(one, 0.005, 200, count=12, period=32.0)
    visible = times[curve > np.exp(-5) * curve.max()]
    first, last = reach.support(one, 5.0)
    assert 0.6 * visible[0] < first < visible[0]
    assert visible[-1] < last < 1.6 * visible[-1]


def test_a_point_in_fast_flow_arrives_with_the_speeds_near_its_streamline():
    one = link(1e5, Bump(0.6), Point(0.6), at(0.0), at(2.0))
    first, last = reach.support(one, DEPTH)
    for time, side in ((first, -1), (last, 1)):
        stray = 2 * np.sqrt(DEPTH * time)
        on_time = 2 / (1e5 * 0.64)
        furthest = (2 + side * stray) / (1e5 * (1 - (0.6 + side * stray) ** 2))
        assert side * (time - on_time) > 0
        assert 0 < side * np.log(time / furthest) < 0.15


def test_a_wall_delays_both_ends_of_the_support_by_its_retention():
    far = {"start": at(0.0), "end": at(1e7)}
    sticky = link(wall=Exchange(retention=2.0, desorption=1.0, loss=0.0, decay=0.0), **far)
    assert reach.support(sticky, DEPTH) == pytest.approx([3 * 1e6] * 2, rel=0.01)
    assert sticky.held == pytest.approx(3e6)


def test_paths_cross_only_the_ring_that_diffusion_can_reach():
    one = link(source=Bump(0.5, 0.1, 0.2), probe=Point(0.6), angle=0.05)
    stray = 2 * np.sqrt(DEPTH * 1e-4)
    low, high, half_angle = reach.crossing(one, 1e-4, DEPTH)
    # A path may be longer than the shortest one, of 0.05, by what it strays.
    assert 0.6 - low == pytest.approx(0.05 + stray)
    assert (high - 0.55) + (high - 0.6) == pytest.approx(0.05 + stray)
    assert 2 * half_angle == pytest.approx(0.1 + stray / np.sqrt(0.45 * 0.6) + 0.05, rel=1e-3)
    there_and_back = reach.crossing(link(source=Bump(0.6), probe=Point(0.6)), 1e-4, DEPTH)
    assert there_and_back[:2] == pytest.approx((0.6 - stray / 2, 0.6 + stray / 2))
    assert reach.crossing(one, 1.0, DEPTH)[2] > np.pi / 2


def test_against_plug_flow_the_chance_falls_with_the_peclet_number():
    assert reach.upstream_rate(10.0, plug=True) == pytest.approx(10, rel=0.01)
    assert reach.upstream_reach(1e-6, True, 4.0, DEPTH) == pytest.approx(2 * np.sqrt(36), rel=0.01)
    start = AxialProfile(0.5, 0.2, False)
    closed = link(10.0, start=start, end=at(2.7), plug=True, length=3.0)
    returning = (np.exp(-4) - np.exp(-6)) / 2 + np.exp(-3)
    assert reach.end_effect(closed) == pytest.approx(returning, rel=0.01)
    assert reach.ends_matter(closed, 0.1)
    assert not reach.ends_matter(link(100.0, plug=True, length=4.0), 1e-5)


def test_a_period_holds_the_link_and_what_diffuses_upstream():
    slow = link(peclet=1e-6)
    assert reach.period_for(slow, 4.0, DEPTH) == pytest.approx(2.45 + 2 * np.sqrt(72), rel=0.01)
    assert reach.period_for(link(peclet=1e6), 1e-5, DEPTH) > 2 * 2.45
    assert 0.015 < np.exp(-reach.depth_for(1e-3)) / 1e-3 <= 0.05
