"""The textbook detectors, against enumeration and closed forms."""

import itertools

import numpy as np
import pytest
from scipy import linalg, stats

from mcident.detection.fixed.equalisers import by_feedback, by_mmse
from mcident.detection.fixed.taps import Taps
from mcident.detection.fixed.threshold import best_threshold, by_threshold
from mcident.detection.fixed.viterbi import by_viterbi

PULSE = np.array([[0.3, 0.8], [1.0, 0.6], [0.5, 0.4]])
NO_PILOTS = np.zeros(0, int)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("counts", [False, True])
def test_viterbi_finds_the_most_likely_sequence(counts, seed):
    rng = np.random.default_rng(seed)
    taps = Taps(2 * PULSE, 0.3, 1.0, counts)
    sequences = np.array([(1, *bits) for bits in itertools.product((0, 1), repeat=6)])
    means = np.array([taps.mean(bits) for bits in sequences])
    noise = stats.poisson(means + 0.3) if counts else stats.norm(means + 0.3, (means + 0.3) ** 0.5)
    rows = noise.rvs(random_state=rng)[rng.integers(64)]
    logs = noise.logpmf(rows) if counts else noise.logpdf(rows)
    best = sequences[logs.sum(axis=(1, 2)).argmax()]
    assert by_viterbi(taps, rows - 0.3, np.array([1]), 7).tolist() == best.tolist()


def test_the_linear_equaliser_decides_like_the_dense_wiener_filter():
    rng = np.random.default_rng(0)
    taps = Taps(PULSE, 0.3, 0.4)
    rows = taps.mean(rng.integers(0, 2, 200)) + rng.normal(0, 0.8, (202, 2))
    channel = np.stack([linalg.convolution_matrix(tap, 200) for tap in PULSE.T], 1).reshape(-1, 200)
    noise = np.tile(0.3 + 0.4 * PULSE.sum(axis=0) / 2, 202)
    centred = rows.ravel() - channel.sum(axis=1) / 2
    exact = []
    for k in range(10, 198):
        seen = slice(2 * (k - 10), 2 * (k + taps.delay + 1))
        covariance = channel[seen] @ channel[seen].T / 4 + np.diag(noise[seen])
        exact.append(channel[seen, k] @ np.linalg.solve(covariance, centred[seen]) > 0)
    assert by_mmse(taps, rows, NO_PILOTS, 200)[10:198].tolist() == exact


def test_decision_feedback_cancels_a_tail_that_outweighs_the_pulse():
    bits = np.append(np.ones(4, int), np.random.default_rng(0).integers(0, 2, 100))
    taps = Taps(np.array([[1.0], [0.9], [0.8], [0.7], [0.6]]), 1e-4, 0.0)
    assert by_feedback(taps, taps.mean(bits), bits[:4], 104).tolist() == bits.tolist()


@pytest.mark.parametrize("counts", [False, True])
def test_the_best_threshold_is_that_of_a_full_search(counts):
    pulse = np.array([[4.0, 14.0], [20.0, 9.0], [5.0, 3.0], [0.004, 1.0]])
    taps = Taps(pulse, 2.0, 1.0, counts)
    sequences = np.array(list(itertools.product((0, 1), repeat=4)))
    means = sequences @ pulse[:, 0] + 2.0
    levels = np.arange(0, 35, 0.02)[:, None]
    below = (stats.poisson(means) if counts else stats.norm(means, means**0.5)).cdf(levels)
    rates = np.where(sequences[:, 1], below, 1 - below).mean(axis=1)
    found = best_threshold(taps)
    assert (found.sample, found.error_rate) == (2, pytest.approx(rates.min(), rel=0.01))
    assert found.level + 2.0 == pytest.approx(levels[rates.argmin(), 0], abs=1.0 if counts else 0.1)
    assert by_threshold(taps, taps.mean([1, 0, 0, 1, 1]), NO_PILOTS, 5).tolist() == [1, 0, 0, 1, 1]
