"""The pulses of a long train that matter at one time, among them those of unknown symbols.

An unknown symbol is one of the alphabet's words. Shortly before its first pulse can arrive, the
word is *opened*: its heights become

    heights = mean word + c @ axes,

and the coordinates c join the filter's vector with the prior N(0, I), which has the mean and the
covariance of the alphabet. The readings then inform c as they inform the parameters. Once the
pulse has peaked, the word at the coordinates p has the log-likelihood

    -(p - m)ᵀ C⁻¹ (p - m) / 2 + pᵀ p / 2,

where m and C are the posterior mean and covariance of c, and the last term takes the normal prior
out again. When one word is clearly the best, the belief is conditioned on it and the word is
*closed*. A word that stays in doubt is closed at its estimated heights once its pulse is over.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.release import Release, digits_of
from mcident.filtering.belief import Belief
from mcident.filtering.pulses import Ages
from mcident.filtering.update import Update, linear_update

_LONG_TRAIN = 64  # pulses, from which on only those near the present are solved for
_BLOCK = 16  # slots by which the window moves, so that the solver can reuse its work
_MAX_OPEN = 64  # coordinates of one sender's open words
_FASTER = 2.0  # the factor by which pulses may come earlier than at the starting values
_ARRIVED = 0.2  # the share of the largest change of the readings that shows a first pulse
_EARLIER = 0.7  # the share of that pulse's age before which not even its foot has arrived
_DECISIVE = 10.0  # the log-odds against the next best word at which the best is accepted
_PLAUSIBLE = 25.0  # the chi-square above which the heights are not those of any word
_EXACTLY = 1e-4  # the deviation that is left to the coordinates of an accepted word
_NOTHING = 1e-9  # the height of the one pulse that stands for a window without any


def message_of(experiment: Experiment, release: Release) -> tuple[str, int]:
    """Return the slots that a release is known to send, and the number of unknown words after."""
    if release.symbols is None and (detect := experiment.detect):
        return detect.pilots, detect.count - len(detect.pilots)
    if release.symbols is None and release.message_length:
        return release.pilots or "", release.message_length
    return release.train, 0


def with_pilots(experiment: Experiment) -> Experiment:
    """Return the experiment with the pilots of a `[detect]` table stated in its release."""
    if not experiment.detect or experiment.release.symbols:
        return experiment
    return experiment.with_releases(pilots=experiment.detect.pilots)


def planned_rows(experiment: Experiment, times: Array, readings: Array, until: float) -> Array:
    """Return which samples came before a pulse that was released at the time `until` could arrive.

    The time of travel is that of the first pulse, by when the readings first left their baseline.
    """
    if math.isinf(until):
        return np.ones(len(times), bool)
    firsts = [column[np.isfinite(column).argmax()] for column in readings.T]
    changes = np.nan_to_num(np.abs(readings - firsts)).max(axis=1)
    arrival = times[np.argmax(changes >= _ARRIVED * changes.max())]
    return np.asarray(times <= until + _EARLIER * max(arrival - experiment.first_release.start, 0))


def message_begins(experiment: Experiment) -> float:
    """Return the time in seconds of the first unknown symbol, or infinity if none is sent."""
    times = [math.inf]
    for release in experiment.releases:
        known, length = message_of(experiment, release)
        if length:
            times.append(release.time + len(known) * (release.symbol_interval or 0.0))
    return min(times)


def is_train(experiment: Experiment, release: Release) -> bool:
    """Return whether a release sends unknown symbols, or too many pulses to solve for them all.

    Raises
    ------
    InputError
        If it sends unknown symbols in a way that a filter cannot follow.
    """
    free_heights = release.parameter("heights") in experiment.fit.free
    if not message_of(experiment, release)[1]:
        listed = free_heights or release.times or release.parameter("times") in experiment.fit.free
        return len(release.slots()) > _LONG_TRAIN and not listed
    if free_heights or release.inlet or release.rate:
        raise InputError(
            f"{release.name}: unknown symbols are pulses of the alphabet's heights; remove its "
            "inlet, its rate and its free heights, or state its symbols"
        )
    return True


class Train:
    """One release's slots, of which the known and the closed ones have fixed heights.

    Parameters
    ----------
    experiment : Experiment
    release : Release
    ages : Ages
        When a pulse shows.
    first_column : int
        Where the coordinates of its open words begin in the filter's vector. They take `size`
        entries, which the words use in turn.
    """

    def __init__(
        self, experiment: Experiment, release: Release, ages: Ages, first_column: int
    ) -> None:
        known, self._length = message_of(experiment, release)
        self._known = digits_of(known).astype(float)
        if known and release.heights:
            self._known[release.slots()] *= release.heights
        self._words = np.array([digits_of(word) for word in release.alphabet], float)
        self._word_slots: int = self._words.shape[1]
        self._mean = self._words.mean(axis=0)
        points, sizes, axes = np.linalg.svd(self._words - self._mean, full_matrices=False)
        spanned = sizes > 1e-9
        self._points = points[:, spanned] * math.sqrt(len(self._words))
        self._axes = sizes[spanned, None] * axes[spanned] / math.sqrt(len(self._words))
        self._ages = ages
        self._first_column = first_column
        duration = self._word_slots * experiment[release.parameter("symbol_interval")]
        visible = math.ceil((ages.end - ages.onset / _FASTER) / duration) + 2
        self._capacity = min(visible, max(_MAX_OPEN // len(self._axes), 2), self._length)
        self.size = self._capacity * len(self._axes)
        self.reset()

    def reset(self) -> None:
        """Go back to the time before the first word."""
        self._open = range(0)
        self._closed: list[float] = []  # the heights of the latest slots before the open words

    def _columns(self, word: int) -> slice:
        begin = self._first_column + word % self._capacity * len(self._axes)
        return slice(begin, begin + len(self._axes))

    def _slot(self, word: int) -> int:
        return len(self._known) + word * self._word_slots

    def _age(self, release: Release, slot: int, time: float) -> float:
        return time - release.time - slot * (release.symbol_interval or 0.0)

    def _close(self, belief: Belief, heights: Array) -> None:
        """Fix the heights of the oldest open word, and free its entries of the vector."""
        columns = self._columns(self._open.start)
        belief.point[columns] = belief.shift[columns] = belief.root[:, columns] = 0.0
        self._closed += heights.tolist()
        self._open = self._open[1:]

    def _estimated_heights(self, word: int, vector: Array) -> Array:
        return np.asarray(self._mean + vector[self._columns(word)] @ self._axes)

    def open_words(self, belief: Belief, release: Release, time: float) -> bool:
        """Open the words whose pulses may have arrived by this time. Return whether any were."""
        before = self._open
        while (word := self._open.stop) < self._length:
            if self._age(release, self._slot(word), time) < self._ages.onset / _FASTER:
                break
            if len(self._open) == self._capacity:
                self._close(belief, self._estimated_heights(self._open.start, belief.mean))
            directions = np.zeros((len(self._axes), len(belief.point)))
            directions[:, self._columns(word)] = np.eye(len(self._axes))
            belief.widen(directions)
            self._open = range(self._open.start, word + 1)
        return self._open.stop != before.stop

    def _clear_word(self, mean: Array, root: Array) -> int | None:
        """Return the place in the alphabet of the word that these coordinates clearly show."""
        misses = self._points - mean
        covariance = root.T @ root + _EXACTLY**2 * np.eye(len(mean))
        squares = np.sum(misses * np.linalg.solve(covariance, misses.T).T, axis=1)
        likelihoods = (np.sum(self._points**2, axis=1) - squares) / 2
        second, best = np.argsort(likelihoods)[-2:]
        clear = likelihoods[best] - likelihoods[second] > _DECISIVE and squares[best] < _PLAUSIBLE
        return int(best) if clear else None

    def close_words(self, belief: Belief, release: Release, time: float) -> Iterator[Update | None]:
        """Close the words that are clear or over, and yield for each the update, if it took one."""
        while self._open:
            word = self._open.start
            age = self._age(release, self._slot(word + 1) - 1, time)
            if age < self._ages.peak:
                return
            mean = belief.mean[self._columns(word)]
            root = belief.root[:, self._columns(word)]
            if (best := self._clear_word(mean, root)) is not None:
                update = linear_update((self._points[best] - mean) / _EXACTLY, root.T / _EXACTLY)
                belief.condition(update.mean, update.factor)
                self._close(belief, self._words[best])
                yield update
            elif age > self._ages.end:
                self._close(belief, self._estimated_heights(word, belief.mean))
                yield None
            else:
                return

    def window(self, release: Release, begin: float, end: float) -> range:
        """Return whole blocks of slots that hold all that was sent from `begin` to `end`."""
        interval = (release.symbol_interval or 0.0) * _BLOCK
        first = max(math.floor((begin - release.time) / interval), 0) * _BLOCK
        stop = (math.floor((end - release.time) / interval) + 1) * _BLOCK
        fixed = self._slot(self._open.start)
        return range(min(first, fixed), max(min(stop, fixed), 0))

    def fixed_part(self, release: Release, window: range) -> Release:
        """Return a release of the slots in the window, and forget the closed slots before it."""
        forgotten = self._slot(self._open.start) - len(self._closed)
        del self._closed[: max(window.start - forgotten - _BLOCK, 0)]
        first_closed = self._slot(self._open.start) - len(self._closed)
        heights = np.zeros(max(len(window), 1))
        for first, values in ((0, self._known), (first_closed, self._closed)):
            low = max(first, window.start)
            high = min(first + len(values), window.stop)
            if low < high:
                heights[low - window.start : high - window.start] = values[
                    low - first : high - first
                ]
        if not heights.any():
            heights[0] = _NOTHING
        return _with_slots(release, window.start, heights != 0, heights)

    def open_part(
        self, release: Release, window: range, vector: Array
    ) -> tuple[Release, Array] | None:
        """Return a release of the open words, with the heights that the vector holds, if any.

        The second result holds the derivatives of its heights by the vector's entries.
        """
        if not self._open:
            return None
        heights = np.concatenate([self._estimated_heights(word, vector) for word in self._open])
        slopes = np.zeros((len(self._open), self._word_slots, len(vector)))
        for place, word in enumerate(self._open):
            slopes[place, :, self._columns(word)] = self._axes.T
        silent = self._slot(self._open.start) - window.start
        sent = np.arange(silent + len(heights)) >= silent
        part = _with_slots(release, window.start, sent, np.pad(heights, (silent, 0)))
        return part, slopes.reshape(len(heights), -1)

    def stored(self) -> dict[str, Any]:
        """Return which words are open, and the heights before them, as JSON."""
        return {"open": [self._open.start, self._open.stop], "closed": list(self._closed)}

    def restore(self, stored: dict[str, Any]) -> None:
        """Go on from the result of `stored`."""
        self._open = range(*stored["open"])
        self._closed = [float(height) for height in stored["closed"]]


def _with_slots(release: Release, first: int, sent: Array, heights: Array) -> Release:
    """Return a release that begins at the slot `first`, and sends these heights where `sent`."""
    changes = {
        "time": release.time + first * (release.symbol_interval or 0.0),
        "symbols": "".join("01"[one] for one in sent.tolist()),
        "heights": tuple(heights[sent].tolist()),
    }
    return release.model_copy(update=changes)
