"""The probabilities of all senders' symbols at once, by expectation propagation.

The readings are linear in the symbols' coordinates u, so their likelihood is Gaussian. The prior is
not, since each symbol is one of a few words. It is replaced by a Gaussian *site* for each symbol,
which makes the posterior Gaussian. Each round then improves all the sites:

1. A symbol's *cavity* is its marginal posterior divided by its own site.
2. The probability of each word is in proportion to the cavity's density at that word.
3. The new site is the one with which the marginal has the mean and variance of those probabilities.

The cost grows with the cube of the number of symbols that overlap, where that of a trellis grows
exponentially. (Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz, IEEE Trans. Commun. 62, 2014.)

A Gaussian is held as its precision and its information, which is the precision times the mean.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mcident._types import Array
from mcident.detection.joint.banded import BandedNormal

_DAMPING = 0.35  # share of each update that is taken
_LEAST_VARIANCE = 1e-4  # share of the prior variance that stays, so a decision can be taken back
_LEAST_PRECISION = 0.2  # share of the prior precision that a site keeps, so that it stays proper


@dataclass
class Sites:
    """The Gaussians that stand for the symbols' priors. Shapes are (symbols, dimensions)."""

    precision: Array
    information: Array

    def __getitem__(self, chosen: Array) -> "Sites":
        return Sites(self.precision[chosen], self.information[chosen])

    def __setitem__(self, chosen: Array, other: "Sites") -> None:
        self.precision[chosen] = other.precision
        self.information[chosen] = other.information


class Likelihood(NamedTuple):
    """The likelihood of the coordinates u: exp(information @ u - u @ precision @ u / 2).

    The precision is in blocks, as `BandedNormal` takes them.
    """

    diagonal: list[Array]
    below: list[Array]
    information: Array


class Alphabets(NamedTuple):
    """Each symbol's words as `points` (symbols, words, dimensions).

    Smaller alphabets are padded, and `valid` (symbols, words) marks the words that exist.
    """

    points: Array
    valid: Array

    def of(self, chosen: Array) -> "Alphabets":
        return Alphabets(self.points[chosen], self.valid[chosen])

    def mean(self, probabilities: Array, power: int = 1) -> Array:
        """Return the mean of each coordinate to this power, shape (symbols, dimensions)."""
        return np.asarray(np.einsum("sk,ska->sa", probabilities, self.points**power))

    def prior(self) -> Array:
        """Return equal probabilities for the words of each symbol."""
        return np.asarray(self.valid / self.valid.sum(axis=1, keepdims=True))

    def prior_variance(self) -> Array:
        """Return each coordinate's variance. That of a padded dimension is tiny, but not 0."""
        return np.maximum(self.mean(self.prior(), 2), 1e-9)


class Beliefs(NamedTuple):
    """`probabilities` (symbols, words), and `draws` (draws, symbols, dimensions) of the message."""

    probabilities: Array
    draws: Array


def _posterior(likelihood: Likelihood, sites: Sites) -> tuple[BandedNormal, Array]:
    """Return the product of the likelihood and the sites, and its mean (symbols, dimensions)."""
    edges = np.cumsum([len(block) for block in likelihood.diagonal])[:-1]
    pairs = zip(likelihood.diagonal, np.split(sites.precision.ravel(), edges), strict=True)
    normal = BandedNormal([block + np.diag(own) for block, own in pairs], likelihood.below)
    mean = normal.solve(likelihood.information + sites.information.ravel())
    return normal, mean.reshape(sites.information.shape)


def _word_probabilities(
    mean: Array, covariances: Array, sites: Sites, alphabets: Alphabets
) -> Array:
    """Return the probability of each word under its symbol's cavity."""
    marginal = np.linalg.inv(covariances)
    information = np.einsum("sab,sb->sa", marginal, mean) - sites.information
    precision = marginal - sites.precision[:, :, None] * np.eye(mean.shape[1])
    points = alphabets.points
    linear = np.einsum("ska,sa->sk", points, information)
    quadratic = np.einsum("ska,sab,skb->sk", points, precision, points)
    logs = np.where(alphabets.valid, linear - quadratic / 2, -np.inf)
    return np.asarray(special.softmax(logs, axis=1))


def _matched(
    sites: Sites, mean: Array, variance: Array, probabilities: Array, alphabets: Alphabets
) -> Sites:
    """Return the sites that move each marginal towards the moments of its `probabilities`."""
    prior_variance = alphabets.prior_variance()
    wanted_mean = alphabets.mean(probabilities)
    wanted_variance = alphabets.mean(probabilities, 2) - wanted_mean**2
    wanted_variance = np.maximum(wanted_variance, _LEAST_VARIANCE * prior_variance)
    cavity = Sites(1 / variance - sites.precision, mean / variance - sites.information)
    # The moments are damped, since even a small step in precision would make a symbol certain.
    new_variance = variance + _DAMPING * (wanted_variance - variance)
    new_mean = mean + _DAMPING * (wanted_mean - mean)
    precision = np.maximum(1 / new_variance - cavity.precision, _LEAST_PRECISION / prior_variance)
    return Sites(precision, new_mean * (precision + cavity.precision) - cavity.information)


def propagate(
    likelihood: Likelihood, sites: Sites, alphabets: Alphabets, updates: int, normal: Array
) -> tuple[Beliefs, Sites]:
    """Update the sites this many times. Return the beliefs that they give, and the sites.

    `normal` holds standard normal numbers for the draws, with shape (coordinates, draws).
    """
    for done in range(updates + 1):
        posterior, mean = _posterior(likelihood, sites)
        covariances = posterior.covariances(mean.shape[1])
        probabilities = _word_probabilities(mean, covariances, sites, alphabets)
        if done < updates:
            variance = np.einsum("saa->sa", covariances)
            sites = _matched(sites, mean, variance, probabilities, alphabets)
    draws = mean + posterior.deviations(normal).T.reshape(-1, *mean.shape)
    return Beliefs(probabilities, draws), sites
