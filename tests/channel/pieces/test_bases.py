"""The radial and axial bases against Bessel functions, quadrature and finite volumes."""

import numpy as np
import pytest
from links import rings, samples
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats

from mcident.channel.numerics.series import gauss
from mcident.channel.physics.across import Disc, Flux, Point
from mcident.channel.physics.along import AxialProfile
from mcident.channel.physics.axial import Sines, Waves
from mcident.channel.physics.contour import contour, layers
from mcident.channel.physics.modes import Modes
from mcident.channel.physics.moments import CENTRES, TIMES, moments_at
from mcident.channel.physics.patch import Patch
from mcident.channel.physics.radial import radial_basis
from mcident.channel.physics.wall import Exchange

PATCHES = [Patch(), Patch(0.0, 0.5, 2), Patch(0.25, 0.75, 3), Patch(0.5, 1.0)]


@pytest.mark.parametrize("polynomial", [False, True])
@pytest.mark.parametrize("patch", PATCHES)
def test_radial_modes_are_orthonormal_and_have_the_matrices_of_their_integrals(patch, polynomial):
    basis = radial_basis(2, 7, False, polynomial, patch)
    x, weights = gauss(60)
    r = patch.low + patch.width * x
    area = 2 * r * weights * patch.width
    values = basis.values(r)
    slopes = basis.slopes(r)

    def integrals(functions, weight):
        return (functions * area * weight) @ functions.swapaxes(1, 2)

    assert_allclose(integrals(values, 1) - np.eye(7), 0, atol=1e-9)
    assert_allclose(basis.flow, integrals(values, 1 - r**2), atol=1e-9)
    orders = patch.fold * np.arange(3)[:, None, None]
    stiffness = integrals(slopes, 1) + orders**2 * integrals(values, r**-2)
    assert_allclose(stiffness, basis.k2[:, :, None] * np.eye(7), atol=1e-6)
    differences = (basis.values(r + 1e-6) - basis.values(r - 1e-6)) / 2e-6
    assert_allclose(slopes, differences, atol=1e-4)
    assert_allclose(basis.edge, basis.values(np.ones(1))[..., 0], atol=1e-9)
    assert polynomial or 0.8 < basis.waves / np.sqrt(basis.k2.max()) < 1.5


def test_the_eigenvalues_are_the_roots_of_the_slopes_of_bessel_functions():
    exact = special.jnp_zeros(1, 3) ** 2
    assert_allclose(radial_basis(1, 3).k2[1], exact)
    assert_allclose(radial_basis(1, 12, polynomial=True).k2[1, :3], exact)

    def both_walls(k):
        inner = 0.5 * k
        return special.jvp(2, k) * special.yvp(2, inner) - special.jvp(2, inner) * special.yvp(2, k)

    ring = radial_basis(1, 12, patch=Patch(0.5, 1.0, 2))
    assert ring.k2[1, 0] == pytest.approx(optimize.brentq(both_walls, 2, 4) ** 2, rel=1e-4)


def test_a_few_nodes_on_the_contour_give_the_response_of_many_rings():
    q = 3 + 150j
    time = 0.1
    centres, areas, laplacian = rings(150)
    speeds = 1 - centres**2 - 1 / (4 * 150**2)
    field = linalg.expm(time * (laplacian - q * np.diag(speeds))).sum(axis=1)
    path = contour(16, *layers(abs(q), 1.0, np.array([time])))
    state = linalg.expm(time * path.blocks(np.array([q]))[0]) @ path.project(Disc())[0]
    found = [path.project(one)[0] @ state for one in (Disc(), Flux(), Point())]
    exact = [areas @ field, (areas * speeds) @ field, field[0]]
    assert_allclose([*found, path.edge @ state], [*exact, field[-1]], atol=3e-4)


def test_crowded_nodes_follow_the_thin_layers_of_a_wave_that_diffusion_hardly_damps():
    q = 1e9j
    time = 3e-7
    path = contour(23, *layers(abs(q), 1.0, np.array([time])))
    flat = path.project(Disc())[0]
    found = flat @ linalg.expm(time * path.blocks(np.array([q]))[0]) @ flat
    # Without diffusion the speeds are uniform, and near the axis diffusion only turns the phase.
    on_axis = np.exp(-q * time + 2 * q * time**2)
    assert found == pytest.approx((1 - on_axis) / (q * time), abs=0.2 / abs(q * time))


def test_the_thinnest_layers_are_those_at_which_diffusion_balances_shear():
    times = np.geomspace(1e-9, 1, 400)
    # The layer at the wall is Airy's, of the width q^(-1/3), and that on the axis is a Gaussian.
    assert layers(1e6, 1.0, times) == pytest.approx(((4 / 1e6) ** (1 / 3), 2e-3), rel=0.03)
    assert layers(1e6, 1e-5, times[times < 2e-5]) == pytest.approx((0.05, 0.1), rel=0.06)


WALL = Exchange(retention=0.7, desorption=3.0, loss=0.4, decay=0.0)


def test_the_wall_in_time_has_the_admittance_of_its_equations():
    edge = np.array([1.0, -2.0])
    s = 0.5 + 2j
    matrix = WALL.matrix(edge)
    eliminated = matrix[:2, :2] + np.outer(matrix[:2, 2], matrix[2, :2]) / (s - matrix[2, 2])
    on_wall = 3.0 * 0.7 / (s + 3.0)  # from s w = desorption (retention c - w)
    assert WALL.admittance(np.array(s)) == pytest.approx(2 * 0.4 + s * on_wall)
    assert_allclose(-eliminated, (2 * 0.4 + s * on_wall) * np.outer(edge, edge))


def test_the_time_on_a_slow_wall_keeps_within_its_bounds():
    wall = Exchange(retention=2.0, desorption=0.05, loss=0.0, decay=0.0)
    stays = 2.0 * 0.05 * 600
    # A Poisson number of exponential stays has a non-central chi-square distribution.
    total = stats.ncx2(1e-9, 2 * stays, scale=1 / (2 * 0.05))
    for chance in (total.cdf(wall.delay(600, 6, -1)), total.sf(wall.delay(600, 6, 1))):
        assert np.exp(-6) / 30 < chance < np.exp(-6)
    assert Exchange(0.0, 1.0, 0.5, 0.0).delay(600, 6, 1) == 0


AXIAL = [Sines(6.0, 100, False), Sines(6.0, 140, True), Waves(1.0, 8.0, 90, 3.0)]


@pytest.mark.parametrize("axial", AXIAL)
def test_an_axial_basis_holds_a_gaussian_and_its_derivatives(axial):
    cloud = stats.norm(2.5, 0.3)
    z = np.linspace(0.5, 4.5, 401)
    state = 0.01 * cloud.pdf(z) @ axial.duals(z)
    at = np.array([2.0, 2.6, 3.1])
    slope = -(at - 2.5) / 0.3**2 * cloud.pdf(at)
    assert_allclose(axial.values(at) @ state, cloud.pdf(at), atol=1e-5)
    assert_allclose(axial.values(at, True) @ state, slope, atol=1e-4)
    assert_allclose(axial.values(at) @ axial.advect(state), -slope, atol=1e-4)
    curved = (axial.view(state) * axial.curvature).view(float)
    curvature = ((at - 2.5) ** 2 / 0.3**2 - 1) / 0.3**2 * cloud.pdf(at)
    assert_allclose(axial.values(at) @ curved, curvature, atol=1e-3)

    profile = AxialProfile(2.7, 0.5, True)
    places, weights = samples(profile, 2000)
    assert_allclose(axial.probe(profile), weights @ axial.values(places), atol=1e-5)
    assert_allclose(axial.source(profile), weights @ axial.duals(places), atol=1e-5)


def test_damped_sines_lose_only_their_highest_waves():
    sines = Sines(6.0, 41, True)
    assert sines.damping[-1] == pytest.approx(40 * np.pi / 6)
    assert sines.damping[9] < 1e-4 * sines.waves[9]
    assert not Sines(6.0, 41, False).damping.any()


@pytest.mark.parametrize("mirror", [None, 0.7])
def test_a_field_survives_its_expansion_in_modes(mirror):
    k = special.jnp_zeros(2, 1)[0]

    def field(r, phi, z):
        return stats.norm.pdf(z, 3, 0.4) * (1 + special.jv(2, k * r) * np.cos(2 * (phi - 0.7)))

    modes = Modes(2, 3, Sines(6.0, 30, False), False, False, mirror)
    state = modes.expand(field, AxialProfile(3.0, 5.0, False)) / np.pi
    point = np.array([[0.3, 0.8], [0.2, 2.0], [2.8, 3.5]])
    assert_allclose(modes.evaluate(state, *point), field(*point), atol=1e-6)
    for by, step in zip(("r", "phi", "z"), 1e-6 * np.eye(3)[:, :, None], strict=True):
        slope = (field(*point + step) - field(*point - step)) / 2e-6
        assert_allclose(modes.evaluate(state, *point, by), slope, atol=1e-5)


def test_the_moments_of_a_young_plume_are_those_of_a_brownian_bridge():
    index = 4
    time = TIMES[index]
    angles = np.array([0.0, 0.15])
    r = CENTRES[20]
    found = moments_at(Point(r), angles, plug=False)
    chord = 2 * r * np.sin(angles / 2)
    assert_allclose(found.density[index, 20], np.exp(-(chord**2) / (4 * time)) / (4 * time), 0.03)
    mean_square = r**2 - chord**2 / 6 + 2 * time / 3
    assert_allclose(found.speed[index, 20], 1 - mean_square, atol=3e-4)
    assert found.variance[index, 20, 0] == pytest.approx((2 * r) ** 2 * time / 6, rel=0.05)


def test_the_moments_of_a_mixed_cloud_are_those_of_taylor():
    found = moments_at(Flux(), np.zeros(1), plug=False)
    assert_allclose(found.density[-1], 0.5, rtol=1e-3)
    assert_allclose(found.speed[-1], 0.5, atol=0.01)
    assert_allclose(found.variance[-1], 2 / 192 / TIMES[-1], rtol=0.03)
