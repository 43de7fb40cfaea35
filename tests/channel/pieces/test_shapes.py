"""Releases and receivers against sums over fine grids, and against elementary geometry."""

import numpy as np
import pytest
from links import link, samples
from numpy.testing import assert_allclose
from scipy import special

from mcident.channel.physics.across import Ball, Bump, Disc, Flux, Point, Square, project
from mcident.channel.physics.along import AxialProfile, raised_cosine_spectrum
from mcident.channel.physics.link import order_weights
from mcident.channel.physics.patch import Patch
from mcident.channel.physics.radial import radial_basis

R = (np.arange(240) + 0.5) / 240
PHI = np.pi * (np.arange(300)[:, None] + 0.5) / 300
AREA = 2 * R / R.size / PHI.size
X, Y = R * np.cos(PHI), R * np.sin(PHI)


def hump(x, width):
    return np.cos(np.pi * np.clip(x / width, -0.5, 0.5)) ** 2


# Each shape, with its density on the grid in any unit. The wall or the axis cuts every second one.
SHAPES = [
    (Disc(beta=2.0), (1 - R**2) ** 2 + 0 * PHI),
    (Bump(0.5, 0.4, 0.8), hump(R - 0.5, 0.4) * hump(PHI, 0.8)),
    (Bump(0.9, 0.6, 1.5), hump(R - 0.9, 0.6) * hump(PHI, 1.5)),
    (Square(0.4, 0.5), (np.abs(X - 0.4) < 0.25) & (Y < 0.25)),
    (Square(0.8, 0.7), (np.abs(X - 0.8) < 0.35) & (Y < 0.35)),
    (Square(0.1, 1.7), (np.abs(X - 0.1) < 0.85) & (Y < 0.85)),
    (Ball(0.4, 0.6), np.sqrt(np.maximum(0.09 - (X - 0.4) ** 2 - Y**2, 0))),
    (Ball(0.8, 0.8), np.sqrt(np.maximum(0.16 - (X - 0.8) ** 2 - Y**2, 0))),
]


@pytest.mark.parametrize(("shape", "density"), SHAPES)
def test_a_shape_has_the_density_extent_and_modal_means_of_its_definition(shape, density):
    density = density / np.sum(density * AREA)
    assert np.sum(np.abs(shape.density(R, PHI) - density) * AREA) < 0.005
    covered = density > 1e-12
    radii = R[covered.any(axis=0)]
    assert shape.radii == pytest.approx((radii[0], radii[-1]), abs=0.02)
    if shape.radii[0] > 0:
        assert shape.half_angle == pytest.approx(PHI[covered.any(axis=1)].max(), abs=0.02)

    basis = radial_basis(3, 4)
    by_ring = np.cos(np.arange(4) * PHI).T @ (density * AREA)
    means = np.einsum("nmr,nr->nm", basis.values(R), by_ring)
    assert_allclose(project(shape, basis), means, atol=0.006)
    r, _, weights = shape.nodes(40)
    assert weights.sum() == pytest.approx(1)
    assert weights @ r == pytest.approx(np.sum(density * AREA * R), abs=0.003)


def test_volumes_within_the_tube():
    assert Square(0.3, 0.4).volume() == pytest.approx(0.4**3)
    assert Square(0.0, 3.0).volume() == pytest.approx(3 * np.pi, rel=1e-5)
    assert Ball(0.3, 0.4).volume() == pytest.approx(np.pi / 6 * 0.4**3)
    two_caps_and_a_cylinder = 4 / 3 * np.pi * (1.5**3 - (1.5**2 - 1) ** 1.5)
    assert Ball(0.0, 3.0).volume() == pytest.approx(two_caps_and_a_cylinder, rel=1e-3)


def test_an_outlet_weighs_each_mode_by_the_parabola():
    basis = radial_basis(0, 5, patch=Patch(0.25, 0.75))
    exact = basis.values(R)[0] @ (2 * R * (1 - R**2)) / R.size
    assert_allclose(project(Flux(), basis)[0], exact, atol=1e-4)
    assert_allclose(project(Disc(), basis)[0], basis.values(R)[0] @ (2 * R) / R.size, atol=1e-4)


@pytest.mark.parametrize(("r", "size"), [(0.5, 0.0), (0.5, 0.3), (0.95, 0.3)])
def test_the_slopes_of_a_point_release_are_its_finite_differences(r, size):
    basis = radial_basis(4, 5)
    above, below = (project(Bump(r + step, size, 0.7), basis) for step in (1e-5, -1e-5))
    assert_allclose(project(Bump(r, size, 0.7), basis, True), (above - below) / 2e-5, atol=1e-5)


def test_a_narrow_release_has_the_means_of_a_point():
    basis = radial_basis(4, 5, patch=Patch(0.25, 0.75, 3))
    point = project(Point(0.4), basis)
    assert_allclose(project(Bump(0.4), basis), point, atol=1e-12)
    arc = raised_cosine_spectrum(3 * np.arange(5) * 0.5 / (2 * np.pi))[:, None]
    assert_allclose(project(Bump(0.4, 0.0, 0.5), basis), point * arc, atol=1e-12)
    assert_allclose(project(Bump(0.4, 1e-4, 0.5), basis), point * arc, atol=1e-5)


@pytest.mark.parametrize("wave", [5.0, 40.0])
def test_the_slices_of_a_sphere_add_up_to_its_fourier_transform(wave):
    depth = 9.0
    slices = Ball(0.3, 0.6).slices(AxialProfile(2.0, 0.6, False), wave, depth)
    k = np.linspace(0.01, wave, 30)
    basis = radial_basis(0, 2)
    found = sum(project(across, basis)[0, 0] * along.cosine_mean(k) for across, along in slices)
    exact = 3 * special.spherical_jn(1, 0.3 * k) / (0.3 * k)
    assert np.max(np.abs(found - exact) * np.exp(-depth * (k / wave) ** 2)) < np.exp(-depth)
    assert len(slices) <= 2 + wave / 6


@pytest.mark.parametrize("smooth", [True, False])
def test_an_axial_profile_has_the_transforms_of_its_density(smooth):
    profile = AxialProfile(2.0, 0.5, smooth)
    z, weights = samples(profile, 2000)
    waves = np.array([0.0, 3.0, 4 * np.pi, -20.0])
    cosine = np.cos(np.outer(waves, z - 2)) @ weights
    assert_allclose(profile.cosine_mean(waves), cosine, atol=1e-6)
    rates = np.array([-0.3, -2 + 9j])
    waves = np.exp(np.outer(rates, z - 1.75))
    assert_allclose(profile.exponential_mean(rates), waves @ weights, atol=1e-6)
    exact = [waves @ weights, waves @ (weights * (z - 1.75))]
    assert_allclose(profile.transform(rates), exact, atol=1e-6)


@pytest.mark.parametrize("fold", [1, 3])
def test_the_weights_of_the_orders_sum_a_narrow_gaussian_round_the_tube(fold):
    angles = np.array([0.1, -0.3, 0.2 + 2 * np.pi, 2 * np.pi / 3])
    weights, by_release = order_weights(angles, 40, fold)
    spectrum = np.exp(-((0.15 * fold * np.arange(41)) ** 2) / 2)
    turn = np.angle(np.exp(1j * angles))
    gaussian = np.sqrt(2 * np.pi) / 0.15 * np.exp(-((turn / 0.15) ** 2) / 2)
    assert_allclose(weights @ spectrum, gaussian, atol=1e-5)
    assert_allclose(by_release @ spectrum, gaussian * turn / 0.15**2, atol=1e-4)


def test_a_link_measures_between_edges_and_centres():
    one = link(peclet=20.0)
    assert (one.distance, one.gap, one.span, one.extent) == pytest.approx((2, 1.55, 2.45, 2.45))
    assert one.transit == pytest.approx(2.45 / 10)
    assert link(peclet=1e-6).transit == pytest.approx(2.45**2, rel=0.05)


def test_the_width_of_a_mixed_cloud_is_that_of_taylor_and_aris():
    assert link(peclet=40.0).sharpness(9.0) ** 2 == pytest.approx(18 * (1 + 20**2 / 48), rel=1e-3)
    assert link(peclet=40.0, plug=True).sharpness(9.0) ** 2 == pytest.approx(18, rel=1e-3)
    # The release alone has the standard deviation 0.18 of its width, and fast flow keeps that.
    assert link(peclet=1e7).front == pytest.approx(0.18 * 0.4, rel=0.15)
    slow = link(peclet=40.0, end=AxialProfile(400.0, 0.0, False))
    assert slow.front**2 == pytest.approx(2 * 10 * (1 + 20**2 / 48), rel=0.15)


def test_a_patch_is_little_larger_than_what_it_is_drawn_around():
    patch = Patch.around(0.41, 0.58, 0.3)
    assert 0.38 < patch.low <= 0.41
    assert 0.58 <= patch.high < 0.61
    assert patch.fold == 10
    assert patch.area == pytest.approx(patch.width * (patch.low + patch.high))
    assert patch.holds(0.41, 0.58, 0.3)
    assert not any(patch.holds(*one) for one in [(0.3, 0.5, 0.3), (0.5, 0.7, 0.3), (0.5, 0.5, 0.4)])
    assert Patch.around(0.1, 1.2, 4.0) == Patch(0.0, 1.0, 1)
