"""The check of a sender's lock: does its message fit better when it is shifted or inverted?

A decoder that learns its pulse cannot tell from the middle of a message where the symbols belong.
The message one symbol later, with the pulse one symbol earlier, gives the same signal. So does the
inverted message with the inverted pulse. Only the pilots and the two ends of the message differ.

Each rival lock is therefore given the same chance as the present one. Its pulse is learnt afresh,
the symbols at the ends of its message are decided afresh, and the locks are compared by the
marginal likelihood of the readings.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mcident._types import Array
from mcident.detection.joint.link import Link
from mcident.detection.joint.transmission import MAX_SLIP, Transmission

# The log-likelihoods are divided by this before they count as probabilities. The present lock has
# an advantage, since the symbols and the clock were fitted to it, and real noise is not Gaussian.
# Wrong locks have led by about 11 on simulated links, and right ones lead by over 50 on real links.
_TEMPERATURE = 5.0


class View(NamedTuple):
    """What one receiver sees of one sender: the readings without the other senders' signals.

    `link` holds that sender alone, and `weights` are those of the whitened bins.
    """

    link: Link
    readings: Array
    weights: Array


class Lock(NamedTuple):
    """A message as `coordinates` (symbols, dimensions), with each receiver's link as learnt for it.

    `moved` is false for the lock that the decoder already has.
    """

    log_likelihood: float
    coordinates: Array
    links: list[Link]
    moved: bool


def _shifted(coordinates: Array, shift: int) -> Array:
    """Return the message `shift` symbols later. The symbols that enter it are the mean word."""
    padded = np.pad(coordinates, ((MAX_SLIP, MAX_SLIP), (0, 0)))
    return np.asarray(padded[MAX_SLIP - shift :][: len(coordinates)])


def _rivals(coordinates: Array, points: Array) -> Iterator[Array]:
    """Yield the message under each other lock. It is inverted only if that leaves valid words."""
    invertible = all(np.isclose(-point, points).all(axis=1).any() for point in points)
    furthest = min(MAX_SLIP, len(coordinates) - 1)
    for shift in range(-furthest, furthest + 1):
        if shift:
            yield _shifted(coordinates, shift)
        if invertible:
            yield -_shifted(coordinates, shift)


def _judged(
    sent: Transmission, window: slice, views: Sequence[View], coordinates: Array, moved: bool
) -> Lock:
    """Learn the pulses for this message, decide its end symbols, and return the resulting lock."""
    sender = sent.sender
    links = [view.link.alone(0) for view in views]

    def train_of(message: Array) -> Array:
        return sent.train(sender.heights(message), window)[None]

    def misfit(message: Array) -> float:
        trains = train_of(message)
        return sum(
            float(link.innovations(view.readings, trains) ** 2 @ view.weights)
            for link, view in zip(links, views, strict=True)
        )

    # A lock that has slipped claims a symbol at one end where nothing was sent. The decoder hides
    # that by leaving the symbol undecided, so here each end symbol must be one of the words.
    places = np.arange(sender.length)
    ends = places[(places < MAX_SLIP) | (places >= sender.length - MAX_SLIP)]
    message = coordinates.copy()
    log_likelihood = sum(
        link.learn_afresh(view.readings, train_of(message), view.weights)
        for link, view in zip(links, views, strict=True)
    )
    undecided = misfit(message)
    for place in ends:
        misfits = []
        for point in sender.points:
            message[place] = point
            misfits.append(misfit(message))
        message[place] = sender.points[np.argmin(misfits)]
    return Lock(log_likelihood + (undecided - misfit(message)) / 2, message, links, moved)


def best_lock(
    sent: Transmission, window: slice, views: Sequence[View], coordinates: Array
) -> tuple[Lock, float]:
    """Return the likeliest lock of a decoded message, and the probability that it is wrong."""
    locks = [_judged(sent, window, views, coordinates, moved=False)]
    for rival in _rivals(coordinates, sent.sender.points):
        locks.append(_judged(sent, window, views, rival, moved=True))
    chances = special.softmax([lock.log_likelihood / _TEMPERATURE for lock in locks])
    return locks[chances.argmax()], float(1 - chances.max())
