"""What each sender transmits: its pilots, and then words of an alphabet, slot by slot."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcident._types import Array
from mcident.detection.clock import FASTEST_CLOCK
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.release import Release, digits_of


@dataclass(frozen=True, eq=False)
class Sender:
    """A release that sends a message of `length` symbols, in slots of `interval` seconds.

    `pilots` (slots,) and `words` (alphabet, slots) hold the height of each slot, in units of the
    release's amount. The decoders see a word as a point in signal space, with as few dimensions as
    the alphabet needs: word = mean word + point @ axes.
    """

    release: Release
    pilots: Array
    words: Array
    length: int
    interval: float

    @property
    def name(self) -> str:
        return self.release.name

    @property
    def word_slots(self) -> int:
        """The number of slots that one symbol takes."""
        return int(self.words.shape[1])

    @property
    def slots(self) -> int:
        """The number of slots in the whole transmission."""
        return len(self.pilots) + self.length * self.word_slots

    @property
    def visible_pilots(self) -> int:
        """The number of pilots from the first one that releases anything."""
        return len(np.trim_zeros(self.pilots, "f"))

    @property
    def is_on_off(self) -> bool:
        return self.words.tolist() == [[0], [1]] and int(self.pilots.max()) == 1

    @cached_property
    def axes(self) -> Array:
        """Orthonormal rows (dimensions, slots) that span the differences between the words."""
        _, sizes, axes = np.linalg.svd(self.words - self.words.mean(axis=0), full_matrices=False)
        return np.asarray(axes[sizes > 1e-9])

    @cached_property
    def points(self) -> Array:
        """Each word's coordinates from the mean word, shape (alphabet, dimensions)."""
        return np.asarray((self.words - self.words.mean(axis=0)) @ self.axes.T)

    def symbols_within(self, seconds: float) -> int:
        """Return how many symbols of the message have begun their last slot after this time."""
        slots = math.floor(seconds / self.interval) + 1 - len(self.pilots)
        return int(np.clip(slots // self.word_slots, 0, self.length))

    def cut_to(self, seconds: float) -> "Sender":
        """Return the sender without the symbols that cannot have begun after this time.

        A fast clock is allowed for, and the message keeps at least one symbol.
        """
        begun = self.symbols_within(seconds * (1 + FASTEST_CLOCK)) + 1
        return replace(self, length=min(begun, self.length))

    def heights(self, coordinates: Array) -> Array:
        """Return all slots' heights for a message with these coordinates (length, dimensions)."""
        message = self.words.mean(axis=0) + coordinates[:, : len(self.axes)] @ self.axes
        return np.concatenate([self.pilots, message.ravel()])

    def expected_heights(self) -> Array:
        """Return all slots' heights, with the mean word for each unknown symbol."""
        return self.heights(np.zeros((self.length, len(self.axes))))

    def train(self, message: Array) -> str:
        """Return all slots as digits, for a message of places in the alphabet."""
        return "".join(map(str, np.concatenate([self.pilots, self.words[message].ravel()])))


def _sender(release: Release, pilots: str | None, length: int | None) -> Sender:
    if pilots is None or length is None:
        raise InputError(
            f"{release.name}: decoding needs its pilots and its message_length; add them, or for "
            'on-off keying add [detect] with pilots = "1011..." and count'
        )
    if release.symbol_interval is None or release.inlet or release.rate:
        raise InputError(
            f"decoding needs {release.parameter('symbol_interval')}, and no inlet and no rate"
        )
    words = np.array([digits_of(word) for word in release.alphabet])
    return Sender(release, digits_of(pilots), words, length, release.symbol_interval)


def senders_of(experiment: Experiment) -> list[Sender]:
    """Return a sender for each release, or raise InputError if one does not say what it sends."""
    if settings := experiment.detect:
        return [_sender(experiment.release, settings.pilots, settings.count - len(settings.pilots))]
    return [_sender(r, r.pilots, r.message_length) for r in experiment.releases]
