"""The chance of each symbol of every sender at once, by expectation propagation.

The readings are linear in the words' coordinates. Each symbol's choice among its words is replaced
by the normal distribution that has the same effect on its neighbours, and these are improved in
turn. So the cost grows with the cube of how many symbols overlap, not as a trellis does.
(Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz, IEEE Trans. Commun. 62, 2014.)
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mcident._types import Array
from mcident.detection.joint.banded import BandedNormal

_DAMPING = 0.35  # the share of each update that is taken
_LEAST_VARIANCE = 1e-4  # of the words' own, so that a decision can be taken back


@dataclass
class Sites:
    """The normal stand-in of each symbol: its `precision`, and that times its mean."""

    precision: Array  # (symbols, dimensions)
    pull: Array

    def __getitem__(self, chosen: Array) -> "Sites":
        return Sites(self.precision[chosen], self.pull[chosen])

    def __setitem__(self, chosen: Array, other: "Sites") -> None:
        self.precision[chosen] = other.precision
        self.pull[chosen] = other.pull


class Evidence(NamedTuple):
    """What the readings say of the coordinates u: exp(pull @ u - u @ precision @ u / 2).

    The precision is in blocks, as `BandedNormal` takes them.
    """

    diagonal: list[Array]
    below: list[Array]
    pull: Array


class Beliefs(NamedTuple):
    """`chances` (symbols, words), and `draws` (draws, symbols, dimensions) of all coordinates."""

    chances: Array
    draws: Array
    sites: Sites


def _joint(evidence: Evidence, sites: Sites) -> tuple[BandedNormal, Array]:
    own = np.split(sites.precision.ravel(), np.cumsum([len(b) for b in evidence.diagonal])[:-1])
    blocks = [block + np.diag(extra) for block, extra in zip(evidence.diagonal, own, strict=True)]
    normal = BandedNormal(blocks, evidence.below)
    return normal, normal.solve(evidence.pull + sites.pull.ravel()).reshape(sites.pull.shape)


def _chances(mean: Array, covariances: Array, sites: Sites, points: Array, valid: Array) -> Array:
    """From what all else says of each symbol: its marginal, without its own stand-in."""
    precision = np.linalg.inv(covariances)
    pull = np.einsum("sab,sb->sa", precision, mean) - sites.pull
    precision -= sites.precision[:, :, None] * np.eye(mean.shape[1])
    logs = (
        np.einsum("ska,sa->sk", points, pull)
        - np.einsum("ska,sab,skb->sk", points, precision, points) / 2
    )
    return np.asarray(special.softmax(np.where(valid, logs, -np.inf), axis=1))


def infer(
    evidence: Evidence, sites: Sites, points: Array, valid: Array, rounds: int, normal: Array
) -> Beliefs:
    """`points` (symbols, words, dimensions) are the words, of which the `valid` ones exist.

    `normal` holds standard normal numbers for the draws, with shape (coordinates, draws).
    """
    usual = np.maximum(np.mean(points**2, axis=1, where=valid[:, :, None]), 1e-9)
    for left in reversed(range(rounds)):
        joint, mean = _joint(evidence, sites)
        covariances = joint.covariances(mean.shape[1])
        chances = _chances(mean, covariances, sites, points, valid)
        if not left:
            break
        wanted = np.einsum("sk,ska->sa", chances, points)
        spread = np.maximum(
            np.einsum("sk,ska->sa", chances, points**2) - wanted**2, _LEAST_VARIANCE * usual
        )
        variance = np.einsum("saa->sa", covariances)
        # Damped in its moments, as a step in precision would make a symbol certain at once.
        others = 1 / variance - sites.precision
        others_pull = mean / variance - sites.pull
        spread = variance + _DAMPING * (spread - variance)
        wanted = mean + _DAMPING * (wanted - mean)
        precision = np.maximum(1 / spread - others, 0.2 / usual)
        sites = Sites(precision, wanted * (precision + others) - others_pull)
    draws = mean + joint.scatter(normal).T.reshape(-1, *mean.shape)
    return Beliefs(chances, draws, sites)
