"""How the engines choose their sizes: large enough for the tolerance, and not much larger."""

from dataclasses import replace

import numpy as np
import pytest
from links import link, path
from scipy import interpolate, linalg
from support import miss

from mcident.channel.engines.plume.octave import octave_of
from mcident.channel.engines.plume.sizing import cell_of, frequencies_for, reach_of
from mcident.channel.engines.plume.table import OctaveKey, table
from mcident.channel.engines.tabulated import bands, engine, open_tube, plan
from mcident.channel.engines.tabulated.engine import Tabulated
from mcident.channel.numerics.exponentials import Grid
from mcident.channel.physics import reach
from mcident.channel.physics.across import Bump, Point, Square, project
from mcident.channel.physics.along import AxialProfile
from mcident.channel.physics.link import order_weights
from mcident.channel.physics.wall import Exchange

POINT_TO_BOX = link(6.0, Bump(0.6, 0.4, 0.9), Square(0.5, 0.4), angle=0.6)
NARROW = AxialProfile(1.0, 0.02, True)
FAR = AxialProfile(2000.0, 0.5, False)
LINKS = [link(), link(1e5, start=NARROW), link(20.0, end=FAR), POINT_TO_BOX, link(0.05)]


def test_the_estimated_error_of_a_spline_is_within_a_few_times_the_true_one():
    grid = Grid.covering(1.0, 8.0, 16)
    x = np.linspace(2, 6, 500)
    spline = interpolate.make_interp_spline(grid.times, np.sin(4 * grid.times), 5)
    true = np.abs(spline(x) - np.sin(4 * x)).max()
    assert true < bands.interpolation_error(grid, np.sin(4 * grid.times)) < 200 * true


@pytest.mark.parametrize("one", LINKS)
def test_bands_adjoin_and_cover_the_pulse_of_links_that_are_a_little_faster_or_slower(one):
    horizon = 30 * one.transit
    found = bands.first_bands(one, horizon, 1e-3, False)
    first, last = reach.support(one, 12.0)
    assert 1.3 <= first / found[0].start < 1.6
    assert 1.3 <= found[-1].end / min(last, horizon) < 1.6
    for before, after in zip(found, found[1:], strict=False):
        assert before.key.grid.times[-1] == after.key.grid.times[0]
    for band in found:
        assert 1 < band.end / band.start <= 2**7
        period = 2 * np.pi * one.peclet / band.key.spacing
        assert 1.3 <= period / reach.period_for(one, band.end, 10.0) < 1.65


@pytest.mark.parametrize("one", LINKS)
def test_a_plan_meets_its_tolerance_in_few_rounds_and_without_much_to_spare(one, monkeypatch):
    diagnosed = []
    diagnose = bands.Band.diagnose
    monkeypatch.setattr(bands.Band, "diagnose", lambda *of: diagnosed.append(1) or diagnose(*of))
    found = plan.make_plan(one, 3 * one.transit, 1e-3, False)
    assert len(diagnosed) <= 6 * len(found.bands)
    assert 1e-4 < found.error < 1e-3
    finer = found.bands
    for size in ("waves", "roots", *(() if one.axisymmetric else ("orders",))):
        finer = [band.grown(size) for band in finer]
    exact = replace(found, bands=tuple(finer)).response(one, False)
    assert miss(found.response(one, False), exact) < found.error


def test_a_truncation_reports_what_its_highest_orders_add():
    one = replace(POINT_TO_BOX, angle=0.0)
    key = bands.first_bands(one, 0.3, 1e-3, False)[0].key
    found = open_tube.diagnose(one, key, 1)
    with_fewer = open_tube.response(one, replace(key, orders=1))[:, 0]
    assert miss(found.curve - found.top_orders, with_fewer) < 1e-9


def test_a_band_is_refused_by_each_of_its_limits():
    band = bands.first_bands(replace(POINT_TO_BOX, length=3.4), 1.0, 1e-3, True)[0]
    assert band.affordable(1e8)
    assert not band.affordable(1e5)
    for sizes in ({"roots": 181}, {"orders": 91}, {"waves": 2048, "roots": 64}):
        assert not band.with_key(**sizes).affordable(np.inf)
    open_tube = replace(band, end_sizes=None).with_key(orders=9, roots=100, waves=100)
    assert [open_tube.affordable(work) for work in (1e9, 1.1e9)] == [False, True]


def test_a_plan_serves_only_links_close_to_its_own():
    own = link(
        20.0, length=30.0, start=AxialProfile(9.0, 0.4, True), end=AxialProfile(11, 0.5, False)
    )
    found = plan.make_plan(own, 1.0, 1e-2, False)
    assert found.serves(replace(own, peclet=22.0), 1.0)
    assert found.distance(replace(own, peclet=20 * 1.3**2)) == pytest.approx(2)
    near_the_inlet = {"start": replace(own.start, z=0.21), "end": replace(own.end, z=2.21)}
    for changes in ({"peclet": 30.0}, {"plug": True}, {"probe": Point()}, near_the_inlet):
        assert not found.serves(replace(own, **changes), 1.0)
    short = plan.make_plan(link(2000.0), 0.003, 1e-2, False)
    assert short.serves(link(2100.0), 0.003)
    assert not short.serves(link(2100.0), 0.03)


def test_a_fit_keeps_its_plan_for_nearby_links_and_gets_their_own_responses(monkeypatch):
    made = []
    monkeypatch.setattr(engine, "make_plan", lambda *of: made.append(1) or plan.make_plan(*of))
    fitting = Tabulated(3e-3, fitting=True)
    wall = Exchange(0.5, 20.0, 0.3, 0.0)
    own = link(probe=Point(0.5), wall=wall)
    times = np.linspace(0.05, 0.8, 20)
    moved = replace(own, peclet=21.0, probe=Point(0.55), wall=replace(wall, loss=0.6))
    for one in (own, moved, link(), link(21.0), own):
        exact = Tabulated(3e-3).pulse(path(one), 0.8, False)(times)
        assert miss(fitting.pulse(path(one), 0.8, False)(times), exact) < 3e-3
    assert len(made) == 2


def test_a_similar_plan_saves_rounds_of_refinement(monkeypatch):
    known = plan.make_plan(link(3e3, start=NARROW), 3e-3, 1e-3, False)
    diagnosed = []
    diagnose = bands.Band.diagnose
    monkeypatch.setattr(bands.Band, "diagnose", lambda *of: diagnosed.append(1) or diagnose(*of))
    alone = plan.make_plan(link(6e3, start=NARROW), 1.5e-3, 1e-3, False)
    rounds = len(diagnosed)
    guided = plan.make_plan(link(6e3, start=NARROW), 1.5e-3, 1e-3, False, [known])
    assert len(diagnosed) - rounds < rounds
    for one, other in zip(guided.bands, alone.bands, strict=True):
        assert one.key.waves <= 1.5 * other.key.waves
        assert one.key.roots <= 1.5 * other.key.roots


def test_a_cell_holds_its_radii_and_is_about_as_wide_as_a_plume():
    assert cell_of((0.51, 0.51), -12) == (0.5, 0.53125)
    assert cell_of((1.0, 1.0), -12) == (0.96875, 1.0)
    assert cell_of((0.5, 0.5), -12) == (0.5, 0.53125)
    assert cell_of((0.5, 0.6), -3) == (0.0, 1.0)


@pytest.mark.parametrize("octave", [-18, -14])
def test_a_plumes_basis_has_the_same_size_at_every_age_and_holds_brownian_bridges(octave):
    depth = 7.0
    found = reach_of((0.5, 0.5), 0.0, Point(0.5), octave, depth, False)
    time = 2.0 ** (octave + 1)
    # A bridge strays by x from its ends with the chance exp(-x² / t).
    stray = np.sqrt(depth * time)
    assert stray <= 0.5 - found.patch.low < 1.4 * stray
    assert stray <= found.patch.high - 0.5 < 1.4 * stray
    assert np.pi / found.patch.fold == pytest.approx(2 * stray / 0.5, rel=0.05)
    # The mean of a bridge has the variance t / 6, and the speed changes by 1 for each radius.
    deviation = np.sqrt(time / 6)
    for reach_in_speed in (0.75 - found.speeds[0], found.speeds[1] - 0.75):
        assert np.sqrt(2 * depth) < reach_in_speed / deviation < 3 * np.sqrt(2 * depth)
    wave = np.sqrt(depth / (time / 2))  # diffusion damps this wave by the depth
    assert 1 < found.orders * found.patch.fold / 0.5 / wave < 1.4
    assert 1.7 < found.roots * np.pi / found.patch.width / wave < 2.5
    assert reach_of((0.5, 0.5), 0.0, Point(0.5 + 2.1 * stray), octave, depth, False) is None

    spacing, count = frequencies_for(found, 1e12, 0.0, 1.0, 0.0)
    assert 1 <= 2 * np.pi / spacing / np.ptp(found.speeds) < 1.3
    gaussian_limit = np.sqrt(2 * depth) / np.sqrt(time / 2 / 6)
    assert 1.1 < spacing * count / gaussian_limit < 2.3


def test_in_plug_flow_the_frequencies_end_where_axial_diffusion_has_damped_them():
    found = reach_of((0.5, 0.5), 0.0, Point(0.5), -8, 7.0, True)
    spacing, count = frequencies_for(found, 500.0, 4.0, 1.0, 0.0)
    travel = 500 * 2.0**-8
    assert 1 <= 2 * np.pi / spacing * travel / 8.0 < 1.3
    assert 1.1 < spacing * count / (2 * travel) / np.sqrt(7.0 / 2.0**-7) < 2


def test_an_octave_holds_only_the_times_at_which_its_speeds_arrive():
    point = AxialProfile(0.0, 0.0, False)
    one = link(1e4, Bump(0.5), Point(0.5), point, replace(point, z=3.5), plug=True)
    found = octave_of(one, -12, 9.0)
    stray = 2 * np.sqrt(9.0 * 2.0**-11)
    assert (found.first, found.last) == pytest.approx(((3.5 - stray) / 1e4, (3.5 + stray) / 1e4))
    assert octave_of(one, -11, 9.0) is None
    knots_in_a_deviation = found.density * np.sqrt(2 * 3.5e-4) / 1e4 / 2.0**-12
    assert 2 < knots_in_a_deviation < 6


@pytest.mark.parametrize("horizon", [3e-3, 0.02])
def test_a_shared_plan_reaches_a_little_beyond_the_horizon_and_serves_its_neighbours(horizon):
    found = plan.shared_plan(link(4000.0), horizon, 1e-2)
    assert 1.3 <= found.bands[-1].end / horizon < 1.3 * 2**0.75
    assert found.link.peclet == pytest.approx(4000, rel=0.15)
    assert plan.shared_plan(link(4020.0), 1.001 * horizon, 1e-2) is found


def test_a_release_within_its_receiver_is_followed_from_before_their_overlap_changes():
    window = AxialProfile(1.0, 0.02, False)
    for peclet, changing in ((1e-3, 0.02**2 / 10), (1e5, 0.02 / 1e5)):
        first, _ = bands.time_range(link(peclet, start=NARROW, end=window), 1.0, 10.0)
        assert 1e-4 < first / changing < 1e-3


def test_the_tail_of_a_sharp_pulse_begins_with_far_fewer_waves_than_its_front():
    one = link(1e5, start=NARROW, end=AxialProfile(3.0, 0.0, False))
    front, *_, tail = bands.first_bands(one, 30 * one.transit, 1e-3, False)
    shortest_wave = 2 * np.pi * one.peclet / (front.key.spacing * front.key.waves)
    assert 0.3 < shortest_wave / NARROW.width < 1.5
    assert front.key.grid.density >= 2.0 / NARROW.width
    assert tail.key.waves < front.key.waves / 5


def spectrum_of(r, octave, depth):
    """Return the size of a point's spectrum at its own place, as a share of its lowest term."""
    found = reach_of((r, r), 0.0, Point(r), octave, depth, False)
    key = OctaveKey(found, (Point(r),), *frequencies_for(found, 1e12, 0.0, 1.0, 0.0))
    weights = order_weights(np.array(0.0), found.orders, found.patch.fold)[0]
    release = project(Point(r), key.basis) * weights[:, None]
    spectra = np.abs(np.tensordot(release, table(key), 2)[:, 0])
    return (spectra / spectra[:, :1]).max(axis=0)


@pytest.mark.parametrize(("r", "octave"), [(0.0, -10), (0.1, -9), (0.5, -6), (0.5, 2)])
def test_the_frequencies_end_soon_after_shear_has_damped_the_spectrum(r, octave):
    shares = spectrum_of(r, octave, 6.0)
    needed = np.flatnonzero(shares > np.exp(-6.0))[-1] + 1
    assert 1.1 < len(shares) / needed < 2.6


@pytest.mark.parametrize(("r", "octave"), [(1.0, -12), (0.97, -9)])
def test_in_the_layer_at_the_wall_the_last_frequency_is_damped_by_about_the_depth(r, octave):
    assert -np.log(spectrum_of(r, octave, 6.0)[-1]) == pytest.approx(6.0, rel=0.25)


def test_a_smooth_release_and_a_front_that_has_passed_need_fewer_frequencies():
    found = reach_of((0.0, 0.0), 0.0, Point(0.0), -12, 7.0, False)

    def highest(fastest=1.0, smooth_width=0.0):
        return np.prod(frequencies_for(found, 1e12, 0.0, fastest, smooth_width))

    # A raised cosine's spectrum has fallen by the depth after exp(depth / 2) cycles in its width.
    share_of_travel = 0.02
    by_width = 2 * np.pi * np.exp(3.5) / share_of_travel
    assert 0.8 < highest(smooth_width=share_of_travel * 1e12 * 2.0**-11) / by_width < 1.8
    assert highest(0.9) < highest(0.99) / 4 < highest() / 16


def test_the_steps_of_a_table_are_enough_for_its_depth_and_few_more():
    for r, octave, most_steps in ((0.5, -10, 10), (0.0, -8, 250), (0.8, 0, 70)):
        found = reach_of((r, r), 0.0, Point(r), octave, 7.0, False)
        key = OctaveKey(found, (Point(r),), *frequencies_for(found, 1e12, 0.0, 1.0, 0.0))
        basis = key.basis
        probe = project(Point(r), basis)[0]
        time = 2.0 ** (octave + 1)
        blocks = -time * np.diag(basis.k2[0]) - 1j * key.frequencies[:, None, None] * basis.flow[0]
        exact = linalg.expm(blocks) @ probe @ probe
        kept = slice(key.count // 2)
        assert miss((probe @ table(key)[0, :, -1, 0])[kept], exact[kept]) < 2 * np.exp(-7.0)
        assert key.steps < most_steps
        assert key.entries == table(key).size
