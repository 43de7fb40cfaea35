"""The filter's algebra, each piece against the textbook's dense formulas."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from support import miss

from mcident.filtering.belief import Belief, square_root
from mcident.filtering.consistency import InnovationTest, ShiftTest
from mcident.filtering.cycle import Step
from mcident.filtering.noise import Scatter
from mcident.filtering.startup import Startup
from mcident.filtering.update import SigmaPoints, linear_update


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def belief(rng):
    """Two parameters of very different scales, and a state of seven entries."""
    scales = np.array([1e-10, 1e3, *np.ones(7)])
    point, shift, *root = rng.standard_normal((8, 9)) * scales
    return Belief(2, point, shift, np.array(root))


def covariance(belief):
    return belief.root.T @ belief.root


def test_the_linear_and_the_unscented_update_are_filterpys(rng):
    H, z = rng.standard_normal((3, 5)), rng.standard_normal(3)
    kf = KalmanFilter(5, 3)
    kf.H = H
    kf.update(z)
    sigma = SigmaPoints(5)
    for update in (linear_update(z, H), sigma.update(z, sigma.points @ H.T)):
        assert miss(update.mean, kf.x.ravel()) < 1e-12
        assert miss(update.factor @ update.factor.T, kf.P) < 1e-12
        assert update.surprise == pytest.approx(z @ kf.SI @ z)
    assert miss(sigma.slopes(sigma.points @ H.T + 7), H.T) < 1e-12
    assert sigma.weights @ sigma.points[:, 0] ** 4 == pytest.approx(3)


def test_two_updates_in_turn_are_the_joint_one(rng):
    H, z = rng.standard_normal((2, 4)), rng.standard_normal(2)
    first = linear_update(z[:1], H[:1])
    both = first.then(linear_update(z[1:] - H[1:] @ first.mean, H[1:] @ first.factor))
    joint = np.linalg.inv(np.eye(4) + H.T @ H)
    assert miss(both.mean, joint @ H.T @ z) < 1e-12
    assert miss(both.factor @ both.factor.T, joint) < 1e-12


def test_imposing_a_posterior_of_the_parameters_is_an_update_by_a_measurement_of_them(belief):
    x, P = belief.mean, covariance(belief)
    gain = P[:, :2] @ np.linalg.inv(P[:2, :2] + np.diag([1e-20, 1e6]))
    x, P = x + gain @ [2e-10, -1e3], P - gain @ P[:2]
    belief.impose(x[:2], P[:2, :2])
    scales = np.sqrt(np.diag(P))
    assert miss(belief.mean / scales, x / scales) < 1e-9
    assert miss(covariance(belief) / np.outer(scales, scales), P / np.outer(scales, scales)) < 1e-9


def test_a_compression_keeps_the_parameters_and_the_largest_other_directions(belief):
    P = covariance(belief)
    explained = P[2:, :2] @ np.linalg.solve(P[:2, :2], P[:2, 2:])
    variances = np.linalg.eigvalsh(P[2:, 2:] - explained)
    assert belief.compress(2, slack=2) is None
    belief.compress(2, slack=1)
    assert len(belief.root) == 4
    assert covariance(belief)[:2] == pytest.approx(P[:2], abs=0, rel=1e-9)
    assert np.trace(covariance(belief)[2:, 2:] - explained) == pytest.approx(variances[-2:].sum())
    assert belief.deviations(2) == pytest.approx(np.sqrt(np.diag(P)[:2]), rel=1e-9, abs=0)


def test_a_square_root_ignores_negative_variances():
    assert miss(square_root(np.diag([4.0, -1.0])), np.diag([2.0, 0.0])) < 1e-12


def test_the_scatter_is_that_of_the_noise_despite_a_misfit_gaps_and_spikes(rng):
    scatter = Scatter.fresh(2)
    misses = (
        rng.standard_normal((1500, 2)) * [3.0, 0.5] + 20 * np.sin(np.arange(1500) / 50)[:, None]
    )
    misses[::7, 1] = np.nan
    misses[1400, 0] = 1e6
    for row in misses[:5]:
        scatter.add(row)
    assert np.isnan(scatter.variance()).all()
    for row in misses[5:]:
        scatter.add(row)
    assert scatter.variance()[0] == pytest.approx(9, rel=0.25)
    assert 0.2 < scatter.variance()[1] < 0.4


def test_a_young_scatter_errs_on_the_large_side():
    scatter = Scatter.fresh(1)
    for sign in [1.0, -1.0] * 5:
        scatter.add(np.array([sign]))
    assert 16 / 6 < scatter.variance()[0] < 2 * 16 / 6


def test_a_divergence_is_dated_and_widens_the_errors_until_the_filter_has_relearnt(rng):
    test = InnovationTest()
    surprises = rng.chisquare(2, 600)
    surprises[100] = 1e9
    surprises[300:360] = 18.0
    lost = []
    for time, surprise in enumerate(surprises):
        test.add(time, surprise, 2, renewal=0.1)
        lost.append(test.lost)
        if time == 359:
            assert test.widening == pytest.approx(3)
    assert not any(lost[:300])
    assert all(lost[312:430])
    assert (test.lost, test.widening) == (False, 1)
    assert test.lapses[0][0] == pytest.approx(300, abs=2)
    assert "had recovered by 43" in test.notices(False, "")[0].message
    assert "has not recovered" in test.notices(True, "")[0].message


@pytest.mark.parametrize(
    ("size", "count", "warned"), [(1.44, 400, 1), (1.44, 30, 0), (1.2, 4000, 0)]
)
def test_innovations_a_little_too_large_are_named_once_that_is_certain(size, count, warned):
    test = InnovationTest()
    for time in range(count):
        test.add(time, size, 1)
    assert ["1.2 times" in notice.message for notice in test.notices(False, "")] == [True] * warned


def test_a_small_shift_of_one_constant_is_noticed_and_noise_is_not(rng):
    test = ShiftTest.fresh(2)
    mean = np.zeros(2)
    for n, noise in enumerate(rng.standard_normal((1000, 2)), 1):
        moves = (noise + [0.0, 0.8 * (n > 700)] - mean) / (n + 1)  # of a running mean
        mean += moves
        before = np.full(2, 1 / n)
        test.add(float(n), Step(None, 2, 0.0, None, None, moves, before, before - 1 / (n + 1)))
    assert np.isnan(test.since[0])
    assert 700 < test.since[1] < 800


def test_the_kept_samples_are_bounded_and_keep_their_means():
    startup = Startup([1.0])
    for time in range(3000):
        startup.add(float(time), np.array([2.0 * time, np.nan if time % 2 else 5.0]), 1.0)
    times, readings, sizes = startup.samples()
    assert 500 < len(times) <= 1024
    assert miss(readings[:, 0], 2 * times) < 1e-12
    assert np.all(readings[:, 1] == 5)
    assert sizes.sum(axis=0).tolist() == [3000, 1500]
    assert startup.surprise == pytest.approx(1)


@pytest.mark.parametrize(
    ("deviation", "distance", "surprise", "searched", "due"),
    [
        (0.9, 1.0, 1.0, False, False),
        (0.2, 0.0, 1.0, False, True),
        (0.2, 0.0, 1.0, True, False),
        (0.5, 2.0, 1.0, True, True),
        (0.9, 0.0, 20.0, True, True),
    ],
)
def test_a_new_anchor_is_due_once_much_is_learnt_or_the_old_one_fails(
    deviation, distance, surprise, searched, due
):
    startup = Startup([1.0], searched=searched)
    arguments = np.array([deviation]), np.array([distance]), False
    for time in range(20):
        assert time > 7 or not startup.due(*arguments)
        startup.add(float(time), np.zeros(1), surprise)
    assert startup.due(*arguments) == due
    startup.since = 2
    assert not startup.due(*arguments)
