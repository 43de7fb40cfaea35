"""The chances of symbols whose pulses overlap so much that neighbours are wrong together."""

import itertools

import numpy as np
import pytest
from scipy import linalg, special

from mcident.detection.joint.inference import Alphabets, Likelihood
from mcident.detection.joint.sampling import sample


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("words", "count"), [(2, 14), (4, 7), (3, 2)])
def test_chances_are_those_of_all_messages_counted_out(words, count, seed):
    rng = np.random.default_rng(seed)
    levels = np.arange(words) - (words - 1) / 2
    channel = 2 * linalg.convolution_matrix([0.6, 1.0, 0.7], count)
    readings = channel @ rng.choice(levels, count) + rng.standard_normal(len(channel))

    messages = np.array(list(itertools.product(range(words), repeat=count)))
    odds = special.softmax(-np.sum((levels[messages] @ channel.T - readings) ** 2, axis=1) / 2)
    exact = np.array([np.bincount(sent, odds) for sent in messages.T])

    precision = channel.T @ channel
    early, late = slice(count // 2), slice(count // 2, count)
    diagonal = [precision[early, early], precision[late, late]]
    likelihood = Likelihood(diagonal, [precision[late, early]], channel.T @ readings)
    points = np.tile(levels[:, None], (count, 1, 1))
    valid = np.ones((count, words), bool)
    found = sample(likelihood, Alphabets(points, valid), valid / words, rng)
    assert found.probabilities == pytest.approx(exact, abs=0.1)
