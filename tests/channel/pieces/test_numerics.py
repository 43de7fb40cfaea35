"""Series, splines and matrix exponentials against SciPy and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, linalg, special

import mcident
from mcident.channel.numerics import faber
from mcident.channel.numerics.exponentials import Grid, batch_expm, evolve
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.numerics.series import cosines, gauss, lagrange, next_size, taper
from mcident.channel.numerics.splines import Knots


def test_gauss_quadrature_integrates_polynomials_exactly():
    nodes, weights = gauss(4)
    assert_allclose([weights @ nodes**n for n in range(8)], 1 / np.arange(1, 9))


def test_sizes_grow_by_half_octaves():
    assert [next_size(1, steps) for steps in range(9)] == [1, 2, 3, 4, 6, 8, 11, 16, 23]
    assert (next_size(17), next_size(16, -1), next_size(1, -3)) == (16, 11, 1)


@pytest.mark.parametrize("points", [5, 300])
def test_cosines_are_chebyshev_polynomials(points):
    x = np.linspace(-1, 1, points)
    assert_allclose(cosines(x, 6), special.eval_chebyt(np.arange(6)[:, None], x), atol=1e-13)


def test_lagrange_weights_reproduce_a_cubic_and_its_slope():
    nodes = np.array([0.0, 0.3, 0.6, 1.0])
    x = np.array([[0.1, 0.5], [0.8, 0.95]])
    assert_allclose(lagrange(nodes, x) @ nodes**3, x**3)
    assert_allclose(lagrange(nodes, x, slope=True) @ nodes**3, 3 * x**2)


@pytest.mark.parametrize(("count", "share"), [(64, 1.0), (128, 0.5)])
def test_a_tapered_series_of_a_square_wave_does_not_ring_far_from_its_edges(count, share):
    k = np.arange(count)
    coefficients = np.sinc(k / 2)
    values = np.cos(np.outer([0.0, 0.3, 2.8, np.pi], k)) @ (coefficients * taper(count, share))
    assert_allclose(values, [1, 1, 0, 0], atol=1e-5)
    assert taper(count, share)[63] < 1e-4


@pytest.mark.parametrize("degree", [5, 7])
def test_a_spline_on_moved_knots_is_scipys(degree):
    points = np.geomspace(1, 9, 20)
    moved = 3 + 2 * points
    values = np.column_stack([np.sin(points), np.log(points)])
    x = np.linspace(moved[0], moved[-1], 50)
    exact = interpolate.make_interp_spline(moved, values, degree)(x)
    assert_allclose(Knots(points, degree).spline(values, moved)(x), exact, atol=1e-11)


def test_slopes_are_exact_for_a_polynomial_of_degree_seven():
    points = np.geomspace(1, 2, 20)
    assert_allclose(Knots(points).slopes(points**7), 7 * points**6, rtol=1e-10)


def parabola(**more):
    ages = np.linspace(1, 3, 11)
    return Pulse(ages, np.column_stack([ages**2, ages, -ages]), by=("a", "b"), **more)


def test_a_pulse_has_the_slope_and_integrals_of_its_curve_and_is_zero_outside():
    ages = np.array([0.5, 2.0, 5.0])
    exact = {
        1: [0, 4, 0],
        0: [0, 4, 0],
        -1: [0, 7 / 3, 26 / 3],
        -2: [0, 15 / 12 - 1 / 3, 6 + 2 * 26 / 3],
    }
    for order, values in exact.items():
        assert_allclose(parabola().instant(ages, order)[:, 0], values, atol=1e-12)
    assert parabola(immediate=True)(ages)[0, 0] == pytest.approx(1)
    assert parabola().time_scale == pytest.approx(9 / 5.8)
    assert_allclose(parabola().only(["b"])(ages)[1], [4, -2])


def test_a_release_that_lasts_averages_the_pulse():
    pulse = parabola(duration=0.5)
    assert pulse(np.array([2.5]))[0, 0] == pytest.approx((2.5**3 - 2**3) / 3 / 0.5)
    assert pulse(np.array([2.5]), 1)[0, 0] == pytest.approx((2.5**2 - 2**2) / 0.5)
    assert pulse.support == (1, 3.5)


def test_a_grid_is_the_shortest_that_covers_its_range():
    assert_allclose(Grid.covering(0.8, 2.2, 4).times, [0.75, 0.875, 1, 1.25, 1.5, 1.75, 2, 2.5])


def stable_blocks():
    real, imaginary = np.random.default_rng(0).standard_normal((2, 3, 4, 4))
    return real + 1j * imaginary - 4 * np.eye(4)


@pytest.mark.parametrize("scale", [1e-3, 5.0])
def test_batched_exponentials_are_scipys(scale):
    blocks = scale * stable_blocks()
    assert_allclose(batch_expm(blocks), linalg.expm(blocks), rtol=1e-8, atol=1e-16)


@pytest.mark.parametrize(("start", "end"), [(0.25, 0.3), (0.11, 1.7)])
def test_evolving_on_a_grid_is_scipys_exponential_at_each_time(start, end):
    blocks = stable_blocks()
    rows, columns = blocks[:, 0], blocks[:, 1]
    grid = Grid.covering(start, end, 8)
    exact = np.einsum("bi,tbij->btj", rows, linalg.expm(grid.times[:, None, None, None] * blocks))
    assert_allclose(evolve(blocks, rows, grid), exact, atol=1e-7)
    assert_allclose(evolve(blocks, rows, grid, columns), exact @ columns[..., None], atol=1e-6)


def ellipse_radius(ellipse, z):
    """Return 1 for points on the ellipse, and less for those inside."""
    real = (z.real - ellipse.centre) / (ellipse.size * (1 + ellipse.squash))
    return np.hypot(real, z.imag / (ellipse.size * (1 - ellipse.squash)))


def test_an_ellipse_passes_through_the_corners_of_the_spectrum():
    ellipse = faber.Ellipse.around(decay=128.0, frequency=8.0, opening=1e30)
    assert_allclose(ellipse_radius(ellipse, np.array([8j, -128 + 8j])), 1)


def test_an_ellipse_is_flatter_round_a_parabola_and_still_holds_it():
    ellipse = faber.Ellipse.around(decay=128.0, frequency=64.0, opening=0.25)
    decay = np.linspace(0, 128, 100)
    radii = ellipse_radius(ellipse, -decay + 1j * np.sqrt(0.25 * decay))
    assert radii.max() == pytest.approx(1, abs=0.03)
    assert ellipse.size * (1 - ellipse.squash) < 2 * np.sqrt(0.25 * 128)


def test_a_faber_series_gives_the_exponential_in_about_the_predicted_number_of_products():
    A = linalg.block_diag([[-0.1, 30], [-30, -0.1]], [[-200, 5], [0, -1]])
    ellipse = faber.Ellipse.around(200, 30, 1e30)
    calls = []

    def operator(x):
        calls.append(1)
        return (A @ x - ellipse.centre * x) / ellipse.size

    x = np.arange(1.0, 5)
    assert_allclose(faber.advance(operator, ellipse, x, 3.0), linalg.expm(3 * A) @ x, atol=1e-7)
    assert 0.6 < len(calls) / ellipse.products(3.0) < 1.6
    times = np.linspace(0, 3, 7)
    exact = (linalg.expm(times[:, None, None] * A) @ x)[:, :3]
    assert_allclose(faber.outputs(operator, ellipse, x, np.eye(3, 4), times), exact, atol=1e-6)
    assert faber.advance(operator, ellipse, x, 0.0) is x
    with pytest.raises(mcident.ComputationError, match="too long"):
        faber.advance(operator, ellipse, x, 1e9)
