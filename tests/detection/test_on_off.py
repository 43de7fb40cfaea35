"""The pieces of the trellis decoder."""

import itertools

import numpy as np
import pytest
from scipy import stats
from support import UNIFORM, rig

from mcident.detection.acquisition import modelled
from mcident.detection.on_off import suits
from mcident.detection.on_off.learner import checked_by_pilots, explained_slopes
from mcident.detection.on_off.response import Prior, Response, design
from mcident.detection.on_off.rows import BEHIND, MAX_AHEAD, Cutter, Rows, windows
from mcident.detection.on_off.trellis import UNKNOWN, forward_backward
from mcident.detection.reliability import Decoded
from mcident.detection.senders import senders_of


def test_the_trellis_gives_the_probabilities_of_all_sequences_counted_out():
    rng = np.random.default_rng(0)
    likelihoods = rng.random((6, 8)) ** 2
    known = np.array([UNKNOWN, 1, UNKNOWN, UNKNOWN, 0, UNKNOWN])
    sequences = np.array(list(itertools.product((0, 1), repeat=8)))
    states = 4 * sequences[:, :-2] + 2 * sequences[:, 1:-1] + sequences[:, 2:]
    bits = sequences[:, 2:]
    odds = likelihoods[np.arange(6), states].prod(axis=1) * (bits[:, 1] == 1) * (bits[:, 4] == 0)
    odds /= odds.sum()
    ones, drawn = forward_backward(likelihoods, known, 20_000, rng)
    assert ones == pytest.approx(odds @ bits, abs=1e-12)
    assert drawn.T.astype(float) @ drawn / 20_000 == pytest.approx(bits.T * odds @ bits, abs=0.02)


def test_rows_hold_the_means_of_a_ramp():
    times = np.arange(-30, 30, 0.25)
    rows = Cutter(times, times, onset=1.0, usual=2.0, phases=2)(np.array([4.0]))
    assert rows.values[0] == pytest.approx([5.25, 5.75])
    assert rows.past[0] == pytest.approx([1, -5, 2, 3.5, 4.25, 4.75])
    assert rows.level == pytest.approx([4.5 / 2 - 1])


def test_windows_hold_the_latest_bit_first_and_zeros_outside():
    found = windows(np.array([1, 0, 1]), 0, 3, ahead=1, behind=1) + 0.5
    assert found.tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


def random_rows(rng, count):
    past = np.column_stack([np.ones(count), rng.normal(size=(count, 2))])
    return Rows(rng.normal(size=(count, 2)), past, rng.normal(size=count))


def test_a_rows_likelihood_is_students_density():
    rng = np.random.default_rng(0)
    rows = random_rows(rng, 3)
    states = np.array(list(itertools.product((-0.5, 0.5), repeat=2)))
    response = Response(rng.normal(size=(7, 2)), np.array([[1.0, 0.4], [0.0, 0.7]]))
    past, plain, growing = np.split(response.weights, [3, 5])
    student = stats.multivariate_t(
        shape=np.linalg.inv(response.whitening @ response.whitening.T), df=10
    )
    found = response.likelihoods(rows, states)
    for k in range(3):
        means = rows.past[k] @ past + states @ (plain + rows.level[k] / 2 * growing)
        density = student.pdf(rows.values[k] - means)
        assert found[k] == pytest.approx(density / density.max(), rel=1e-4)
    assert response.row_weights(np.array([[1.0, 2.0]])) == pytest.approx([12 / 15])


@pytest.mark.parametrize("ahead", [1, 6])
def test_a_response_is_learnt_despite_outliers_and_shows_how_early_a_bit_acts(ahead):
    rng = np.random.default_rng(ahead)
    window = MAX_AHEAD + 1 + BEHIND
    rows = random_rows(rng, 1500)
    bits = rng.integers(0, 2, (1, 1500, window)) - 0.5
    weights = np.zeros((3 + 2 * window, 2))
    weights[:3] = rng.normal(size=(3, 2))
    weights[3 + MAX_AHEAD - np.array([0, ahead])] = [[1.0, 2.0], [0.1, 0.1]]
    clean = design(rows, bits) @ weights
    noise = 0.1 * rng.standard_t(10, (1500, 2))
    noise[::100] = 1.0
    prior = Prior.from_model(Rows(clean / 2, rows.past, rows.level), bits[0])
    assert prior.mean[:3] == pytest.approx(weights[:3] / 2, abs=0.01)
    rows = Rows(clean + noise, rows.past, rows.level)
    response = prior.learn(rows, np.tile(bits, (2, 1, 1)))
    assert response.weights == pytest.approx(weights, abs=0.04)
    assert np.diag(response.whitening) == pytest.approx([9.5, 9.5], rel=0.12)
    assert prior.furthest(rows, bits) == ahead
    narrow = prior.narrowed(ahead).learn(rows, bits[..., MAX_AHEAD - ahead :])
    assert narrow.weights[[3, 3 + ahead], 1] == pytest.approx([0.1, 2.0], abs=0.03)


def test_only_the_slopes_that_the_bits_cause_are_kept():
    rng = np.random.default_rng(0)
    bits = rng.integers(0, 2, (1, 60, 3)) - 0.5
    centred = bits[0] - bits[0].mean(axis=0)
    slopes = centred @ [[1.0], [-2.0], [0.5]] + rng.normal(size=(60, 1))
    left_out = np.array(
        [
            centred[k] @ np.linalg.lstsq(np.delete(centred, k, 0), np.delete(slopes, k, 0))[0]
            for k in range(60)
        ]
    )
    shrinkage = np.linalg.lstsq(left_out, slopes)[0]
    assert explained_slopes(bits, slopes[None])[0] == pytest.approx(shrinkage * left_out)


@pytest.mark.parametrize(
    ("doubt", "wrong", "guessed"), [(0.01, 2, 0.0), (0.01, 4, 0.2), (0.2, 28, 0.0), (0.2, 31, 1.0)]
)
def test_pilots_may_be_misread_only_about_as_often_as_is_claimed(doubt, wrong, guessed):
    pilots = np.arange(40) % 2
    read = pilots ^ (np.arange(40) < wrong)
    decoded = Decoded(np.full((1, 2), 0.5), np.ones(1), 0.0, np.zeros(1))
    checked = checked_by_pilots(decoded, np.where(read, 1 - doubt, doubt), pilots)
    assert (checked.guessed, len(checked.faults)) == (guessed, guessed > 0)


@pytest.mark.parametrize(
    ("spacing", "missing", "suited"),
    [(0.5, 4, True), (0.5, 40, False), (8, 1, True), (8, 4, False)],
)
def test_the_trellis_suits_only_a_link_where_no_pulse_can_hide_in_a_gap(spacing, missing, suited):
    link = rig(0.2, {**UNIFORM, "symbol_interval": 8.0, "pilots": "1011", "message_length": 9})
    signal = np.ones(100)
    signal[20 : 20 + missing] = np.nan
    arrival = modelled(link, senders_of(link)[0], 0.0)
    assert suits([arrival], spacing * np.arange(100), signal) == suited
