"""Each engine by itself, against finite volumes, closed forms and its own finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from links import by_finite_volumes, link, path, samples
from numpy.testing import assert_allclose
from scipy import stats
from support import miss

import mcident
from mcident.channel.engines.closed_forms import ClosedForm
from mcident.channel.engines.engine import EXACT_SLOPES
from mcident.channel.engines.laplace import roots
from mcident.channel.engines.laplace.engine import Laplace
from mcident.channel.engines.plume.engine import Plume
from mcident.channel.engines.tabulated.engine import Tabulated
from mcident.channel.physics.across import Ball, Bump, Disc, Flux, Point, Square
from mcident.channel.physics.along import AxialProfile
from mcident.channel.physics.path import Path
from mcident.channel.physics.wall import Exchange


class HandedOn(Exception):
    pass


class Nobody:
    """Stands in for the next engine, so that a test knows which one answered."""

    def pulse(self, *_):
        raise HandedOn


def at(z):
    return AxialProfile(z, 0.0, False)


def curve(engine, one, times):
    return engine.pulse(path(one), times[-1], False)(times)[:, 0]


def gaussian(one, times, speed, spreading=1.0, mirror=None):
    """Return the response to a moving Gaussian, or to its image in an absorbing end."""
    (starts, sent), (ends, seen) = samples(one.start, 60), samples(one.end, 60)
    t = times[:, None, None]
    starts = starts[:, None]
    image = starts if mirror is None else 2 * mirror - starts
    density = stats.norm.pdf(ends, image + speed * t, np.sqrt(2 * spreading * t))
    return density * np.exp(speed * (image - starts) / 2) @ seen @ sent


def test_the_tables_agree_with_finite_volumes_and_know_their_error():
    one = link()
    times = 0.01 * np.arange(1, 61)
    coarse, fine = (by_finite_volumes(one, 0.01, 60, count) for count in (10, 20))
    pulse = Tabulated(1e-3).pulse(path(one), 0.6, False)
    assert miss(pulse(times)[:, 0], (4 * fine - coarse) / 3) < pulse.error < 1e-3


@pytest.mark.parametrize("end", [AxialProfile(z, 0.5, False) for z in (3.0, 1.1, 0.2)])
def test_the_tables_give_a_gaussian_downstream_within_and_upstream_of_the_release(end):
    one = link(3.0, end=end, plug=True)
    times = np.geomspace(1e-3, 3, 30)
    assert miss(curve(Tabulated(1e-3), one, times), gaussian(one, times, 3.0)) < 1e-3


def test_absorbing_ends_take_away_what_their_images_do():
    one = link(3.0, plug=True, length=3.5)
    times = np.linspace(0.02, 1.2, 30)
    images = sum(gaussian(one, times, 3.0, mirror=end) for end in (0.0, 3.5))
    twice = gaussian(replace(one, start=replace(one.start, z=8.0)), times, 3.0) * np.exp(10.5)
    twice += gaussian(replace(one, start=replace(one.start, z=-6.0)), times, 3.0) * np.exp(-10.5)
    exact = gaussian(one, times, 3.0) - images + twice
    assert miss(curve(Tabulated(1e-3), one, times), exact) < 1e-3


def free_plume(r, seen_at, angle, distance, peclet, times):
    """Return the response between two points in Poiseuille flow without a wall.

    Each axial wave obeys a harmonic oscillator, whose propagator is Mehler's kernel.
    """
    t = times[:, None]
    k = (np.arange(3000) + 0.5) * np.sqrt(20 / t) / 3000
    w = 2 * np.sqrt(-1j * k * peclet)
    ends = (r**2 + seen_at**2) * np.cosh(w * t) - 2 * r * seen_at * np.cos(angle)
    across = w / (4 * np.sinh(w * t)) * np.exp(-w * ends / (4 * np.sinh(w * t)))
    along = np.exp(1j * k * (distance - peclet * t) - k**2 * t)
    return (across * along).real.sum(axis=1) * 2 * k[:, 0] / np.pi


@pytest.mark.parametrize(
    ("r", "seen_at", "angle", "peclet"),
    [(0.5, 0.52, 0.05, 5e3), (0.0, 0.05, 0.0, 1e3), (0.7, 0.7, 0.005, 2e5), (0.3, 0.2, 0.4, 6e2)],
)
def test_a_plume_far_from_the_wall_is_mehlers(r, seen_at, angle, peclet):
    one = link(peclet, Bump(r), Point(seen_at), at(0.0), at(2.0), angle=angle)
    times = 2 / (peclet * (1 - r * seen_at)) * (1 + 6 / np.sqrt(peclet) * np.linspace(-1, 1, 15))
    pulse = Plume(1e-3, Nobody()).pulse(path(one), 2 * times[-1], False)
    exact = free_plume(r, seen_at, angle, 2.0, peclet, times)
    assert miss(pulse(times)[:, 0], exact) < pulse.error <= 1e-3


@pytest.mark.parametrize(
    "one",
    [
        link(20.0, Bump(0.8, 0.3, 0.8), Ball(0.5, 0.5), angle=0.5),
        link(200.0, Bump(0.3, 0.4, 0.8), Flux(), end=at(3.0)),
        link(100.0, Bump(0.6, 0.3, 0.6), Square(0.6, 0.4), angle=0.2, plug=True),
    ],
)
def test_the_plume_and_the_tables_agree_near_the_wall(one):
    times = np.linspace(0.1, 3, 60) * one.transit
    tables = curve(Tabulated(3e-3), one, times)
    assert miss(curve(Plume(3e-3, Nobody()), one, times), tables) < 2e-3


POINT_TO_BOX = link(6.0, Bump(0.6, 0.4, 0.9), Square(0.5, 0.4), angle=0.6)


@pytest.mark.parametrize(
    ("engine", "one"),
    [
        (Plume(1e-2, Nobody()), POINT_TO_BOX),
        (Tabulated(1e-2, fitting=True, any_source=True), POINT_TO_BOX),
        (Tabulated(3e-2, fitting=True, any_source=True), replace(POINT_TO_BOX, length=3.4)),
        (Tabulated(1e-3, fitting=True), link(probe=Flux(), end=at(3.0))),
    ],
)
def test_exact_derivatives_are_the_finite_differences_of_the_pulse(engine, one):
    radius = 2.0

    def pulse(D=0.5, v0=one.peclet / 4, z=2.0, r=radius * one.source.r, phi=0.0, decay=0.2):
        moved = replace(
            one,
            peclet=v0 * radius / D,
            source=replace(one.source, r=r / radius),
            angle=one.angle - phi,
            start=replace(one.start, z=z / radius),
        )
        size = 3.0 * v0 if isinstance(one.probe, Flux) else 3.0
        return engine.pulse(Path(moved, radius, D, size, decay), 8.0, True)

    times = np.linspace(0.2, 1.0, 9) * 8 * one.transit
    exact = pulse()(times)
    for column, (name, value) in enumerate(zip(EXACT_SLOPES, pulse.__defaults__, strict=True), 1):
        if name in ("r", "phi") and isinstance(one.source, Disc):
            continue
        difference = (pulse(**{name: value + 1e-5})(times)[:, 0] - exact[:, 0]) / 1e-5
        assert miss(exact[:, column], difference) < 5e-3, name


@pytest.mark.parametrize(
    "one",
    [
        link(),
        replace(POINT_TO_BOX, end=AxialProfile(1.2, 0.4, False)),
        replace(POINT_TO_BOX, length=3.4),
        replace(POINT_TO_BOX, wall=Exchange(1.0, 1.0, 0.0, 0.0)),
        replace(POINT_TO_BOX, end=at(1000.0)),
    ],
)
def test_the_plume_hands_on_what_it_cannot_serve(one):
    with pytest.raises(HandedOn):
        Plume(1e-2, Nobody()).pulse(path(one), 1e3, False)


def test_a_plume_ignores_a_wall_out_of_reach_and_still_decays():
    inert = link(5e3, Bump(0.5), Point(0.52), at(0.0), at(2.0), angle=0.05)
    walled = replace(inert, wall=Exchange(1.0, 1.0, 1.0, 900.0))
    times = np.linspace(5e-4, 6e-4, 5)
    engine = Plume(1e-2, Nobody())
    found = engine.pulse(path(walled, decay=900.0), times[-1], False)(times)[:, 0]
    assert miss(found, curve(engine, inert, times) * np.exp(-900 * times)) < 1e-4


def test_a_plume_that_passes_far_from_the_receiver_gives_silence():
    one = link(1e5, Bump(0.8), Point(0.1), at(0.0), at(2.0))
    pulse = Plume(1e-3, Nobody()).pulse(path(one), 1e-4, True)
    assert pulse.by == EXACT_SLOPES
    assert not pulse.values.any()


def test_a_fit_refuses_a_plume_too_thin_for_its_limits():
    one = link(1e9, Bump(0.5), Square(0.5, 0.9), at(0.0), at(2.0))
    with pytest.raises(mcident.ComputationError, match="streamline"):
        Plume(1e-6, Nobody(), fitting=True).pulse(path(one), 1e-8, False)


def test_all_roots_solve_their_equation_and_the_iteration_finds_the_slowest():
    one = link(30.0, wall=Exchange(0.5, 2.0, 0.1, 0.3))
    basis = one.basis(0, 4)
    s = np.array([0.1, 0.1 + 3j, 0.1 + 60j])
    fixed = roots.resistance(one, basis, s)[0]
    flow = 30 * basis.flow[0]
    mu, vectors = roots.all_roots(fixed, flow)
    shapes = vectors[:, :4]
    rates = mu[:, None]
    assert_allclose(fixed @ shapes + flow @ shapes * rates - shapes * rates**2, 0, atol=1e-9)
    assert_allclose(roots.slowest_root(fixed[:2], flow, 1e3)[0], mu[:2, 3], atol=1e-8)
    assert_allclose(roots.slowest_root(fixed, flow, np.inf)[0], mu[:, 3], atol=1e-8)


def test_a_long_tube_with_a_wall_is_the_same_by_one_root_and_by_the_tables():
    wall = Exchange(retention=0.5, desorption=4.0, loss=0.02, decay=0.05)
    one = link(20.0, probe=Ball(0.0, 1.5), end=AxialProfile(40.0, 1.5, False), wall=wall)
    times = np.linspace(1, 14, 40)
    pulse = Laplace(1e-3, Nobody()).pulse(path(one), 14.0, False)
    assert miss(pulse(times)[:, 0], curve(Tabulated(1e-3), one, times)) < 3e-4
    assert 0 < pulse.error < 2e-4
    for other in (link(wall=wall), replace(one, length=40.8)):
        with pytest.raises(HandedOn):
            Laplace(1e-3, Nobody()).pulse(path(other), 14.0, False)


@pytest.mark.parametrize(("plug", "probe"), [(False, Disc()), (False, Flux()), (True, Flux())])
def test_the_dispersive_form_is_the_gaussian_of_taylor_and_aris(plug, probe):
    one = link(40.0, probe=probe, start=AxialProfile(1.0, 9.0, True), plug=plug)
    one = replace(one, end=AxialProfile(60.0, 8.0, False))
    mean = 40.0 if plug else 20.0
    times = np.linspace(0.5, 6, 40)
    exact = gaussian(one, times, mean, 1.0 if plug else 1 + mean**2 / 48)
    exact *= mean / 40 if isinstance(probe, Flux) else 1
    assert miss(curve(ClosedForm("dispersive"), one, times), exact) < 1e-3


@pytest.mark.parametrize(
    "one",
    [
        link(source=Disc(beta=1.0), probe=Flux(), end=at(3.0)),
        link(source=Bump(0.5, 0.4, 1.0), probe=Square(0.5, 0.6), angle=0.4),
        link(probe=Point(0.5), end=AxialProfile(3.0, 0.2, False)),
        link(probe=Flux(), plug=True),
    ],
)
def test_the_flow_dominant_form_carries_each_place_along_its_streamline(one):
    r = (np.arange(300) + 0.5) / 300
    phi = np.linspace(-np.pi, np.pi, 400, endpoint=False)[:, None]
    if isinstance(one.probe, Point):
        r, overlap = np.array([0.5]), np.ones(1)
    else:
        seen = 1.0 if one.plug else one.probe.density(r, phi - one.angle)
        overlap = 2 * r / 300 * np.mean(one.source.density(r, phi) * seen + 0 * phi, axis=0)
    times = np.linspace(0.07, 0.3, 24)
    ends, weights = samples(one.end, 40)
    speeds = 20 * (1 - r**2 * (not one.plug))
    origins = (ends[:, None, None] - np.outer(times, speeds) - 1.0) / 0.4
    released = 2 / 0.4 * np.cos(np.pi * np.clip(origins, -0.5, 0.5)) ** 2
    exact = weights @ (released @ overlap)
    assert miss(curve(ClosedForm("flow-dominant"), one, times), exact) < 0.01


def test_the_closed_forms_refuse_a_wall_and_two_points():
    walled = link(wall=Exchange(1.0, 1.0, 0.0, 0.0))
    for one, words in ((walled, "inert wall"), (link(20.0, Bump(0.5), Point(0.5)), "widen")):
        with pytest.raises(mcident.InputError, match=words):
            ClosedForm("flow-dominant").pulse(path(one), 1.0, False)


def test_a_plume_is_handed_on_as_soon_as_a_path_can_touch_the_wall():
    wall = Exchange(1.0, 1.0, 1.0, 0.0)
    one = link(4e3, Bump(0.7), Point(0.8), at(0.0), at(2.0), wall=wall)
    touching = (0.3 + 0.2) ** 2 / (4 * 7.0)  # the time at which its chance is exp(-depth)
    engine = Plume(1e-2, Nobody())
    assert engine.pulse(path(replace(one, peclet=6e2)), 0.9 * touching, False).values.any()
    with pytest.raises(HandedOn):
        engine.pulse(path(replace(one, peclet=6e2)), 1.1 * touching, False)


@pytest.mark.parametrize("peclet", [3.0, 60.0])
def test_a_plume_is_followed_from_before_it_arrives_until_it_has_passed(peclet):
    one = link(peclet, Bump(0.5), Disc(), plug=True)
    pulse = Plume(1e-3, Nobody()).pulse(path(one), 30.0, False)
    times = np.geomspace(0.05, 12, 100) * one.transit
    assert miss(pulse(times)[:, 0], gaussian(one, times, peclet)) < 2e-4
    assert len(pulse.knots) < 150
