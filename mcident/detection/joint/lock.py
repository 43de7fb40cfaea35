"""Checks of a sender's lock: do its pilots show, and does its message fit better when shifted?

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
from mcident.detection.joint.learner import Learner
from mcident.detection.joint.receiver import LearntReceiver
from mcident.detection.joint.transmission import MAX_SLIP, Transmission

_FOUND = 10.0  # log-odds above which a sender's pilots count as found
_RELOCKS = 4  # checks of the locks at most, since one sender's move changes the others' odds
_TURNS_AFTER_RELOCK = 3
_RESTLESS = 0.5  # the doubt about a lock that has moved even in the last check
LEAST_SYMBOLS = 4 * MAX_SLIP  # so few symbols cannot pull a pulse away from its pilots
# The log-likelihoods are divided by this before they count as probabilities. The present lock has
# an advantage, since the symbols and the clock were fitted to it, and real noise is not Gaussian.
# Wrong locks have led by about 11 on simulated links, and right ones lead by over 50 on real links.
_TEMPERATURE = 5.0


def pilots_show(learner: Learner, s: int) -> bool:
    """Return whether a sender's pilots explain the readings far better than their mean would."""
    sent = learner.transmissions[s]
    pilots = sent.sender.pilots
    heights = sent.heights.mean(axis=0)
    without_pilots = heights.copy()
    # Pilots that are all alike show by their beginning alone.
    without_pilots[: len(pilots)] = pilots.mean() if np.ptp(pilots) else 0.0
    draws = learner.draws()
    rows = list(zip(learner.receivers, learner.readings, learner.weights(draws), strict=True))

    def log_evidence(heights: Array) -> float:
        trains = draws.mean(axis=0, keepdims=True)
        trains[0, s] = sent.train(heights, learner.window)
        return sum(receiver.log_evidence(y, trains, weights) for receiver, y, weights in rows)

    return log_evidence(heights) - log_evidence(without_pilots) > _FOUND


class _View(NamedTuple):
    """What one receiver sees of one sender: the readings without the other senders' signals."""

    receiver: LearntReceiver
    readings: Array
    weights: Array


class _Lock(NamedTuple):
    """A message as `coordinates` (symbols, dimensions), with the receivers as learnt for it."""

    log_likelihood: float
    coordinates: Array
    receivers: list[LearntReceiver]


def _views(learner: Learner, s: int) -> list[_View]:
    draws = learner.draws()
    others = draws.mean(axis=0)
    others[s] = 0.0
    # Robust weights would discount the very residuals by which a wrong lock shows.
    weights = learner.weights(draws, robust=False)
    rows = zip(learner.receivers, learner.readings, weights, strict=True)
    return [_View(receiver.alone(s), y - receiver.signal(others), w) for receiver, y, w in rows]


def _shifted(coordinates: Array, shift: int) -> Array:
    """Return the message `shift` symbols later. The symbols that enter it are the mean word."""
    padded = np.pad(coordinates, ((MAX_SLIP, MAX_SLIP), (0, 0)))
    return np.asarray(padded[MAX_SLIP - shift :][: len(coordinates)])


def _rivals(coordinates: Array, points: Array) -> Iterator[Array]:
    """Yield the message under each other lock. It is inverted only if that leaves valid words."""
    invertible = all(np.isclose(-point, points).all(axis=1).any() for point in points)
    for shift in range(-MAX_SLIP, MAX_SLIP + 1):
        if shift:
            yield _shifted(coordinates, shift)
        if invertible:
            yield -_shifted(coordinates, shift)


def _judged(sent: Transmission, window: slice, views: Sequence[_View], coordinates: Array) -> _Lock:
    """Learn the pulses for this message, decide its end symbols, and return the resulting lock."""
    sender = sent.sender
    views = [view._replace(receiver=view.receiver.alone(0)) for view in views]
    message = coordinates.copy()

    def trains() -> Array:
        return sent.train(sender.heights(message), window)[None]

    def chi_square() -> float:
        return sum(receiver.innovations(y, trains()) ** 2 @ w for receiver, y, w in views)

    log_evidence = sum(receiver.learn_afresh(y, trains(), w) for receiver, y, w in views)
    undecided = chi_square()
    # A lock that has slipped claims a symbol at one end where nothing was sent. The decoder hides
    # that by leaving the symbol undecided, so here each end symbol must be one of the words.
    for place in (*range(MAX_SLIP), *range(-MAX_SLIP, 0)):
        squares = []
        for point in sender.points:
            message[place] = point
            squares.append(chi_square())
        message[place] = sender.points[np.argmin(squares)]
    log_likelihood = log_evidence + (undecided - chi_square()) / 2
    return _Lock(log_likelihood, message, [view.receiver for view in views])


def _disagreement(points: Array, first: Array, second: Array) -> float:
    """Return how far two messages differ: 0 if they are alike, and 1 if they are unrelated."""
    first_words, second_words = (
        np.linalg.norm(coordinates[:, None] - points, axis=2).argmin(axis=1)
        for coordinates in (first, second)
    )
    by_chance = 1 - 1 / len(points)
    return min(float(np.mean(first_words != second_words)) / by_chance, 1.0)


def _relock(learner: Learner, s: int) -> tuple[bool, float]:
    """Move a sender to its likeliest lock. Return whether it has moved, and the doubt about it.

    The doubt is the expected share of the message that a wrong lock has turned into guesses. A
    rival that reads the same message, as for one that is all zeros, adds nothing to it.
    """
    sent = learner.transmissions[s]
    points = sent.sender.points
    arrived = sent.symbol_onsets() < learner.window.stop
    if arrived.sum() <= LEAST_SYMBOLS:
        return False, 0.0
    views = _views(learner, s)
    present = learner.symbols.probabilities_of(s) @ points
    messages = (present, *_rivals(present, points))
    locks = [_judged(sent, learner.window, views, message) for message in messages]
    probabilities = special.softmax([lock.log_likelihood / _TEMPERATURE for lock in locks])
    best = locks[probabilities.argmax()]
    differences = [
        _disagreement(points, best.coordinates[arrived], lock.coordinates[arrived])
        for lock in locks
    ]
    moved = differences[0] > 0
    if moved:
        sent.heights[:] = sent.sender.heights(best.coordinates)
        for receiver, alone in zip(learner.receivers, best.receivers, strict=True):
            receiver.adopt(s, alone)
        learner.symbols.forget(learner.symbols.of(s))
    return moved, float(probabilities @ differences)


def settle_locks(learner: Learner, senders: Sequence[int]) -> dict[int, float]:
    """Relock these senders until none moves, and return the doubt about each one's lock."""
    for _ in range(_RELOCKS):
        checks = {s: _relock(learner, s) for s in senders}
        if not any(moved for moved, _ in checks.values()):
            break
        learner.learn(robust=False)
        for _ in range(_TURNS_AFTER_RELOCK):
            learner.turn()
    return {s: max(doubt, _RESTLESS) if moved else doubt for s, (moved, doubt) in checks.items()}
