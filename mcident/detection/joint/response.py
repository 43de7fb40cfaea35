"""A sender's pulse at one receiver as it is learnt: the tube's model, and departures from it.

Real links depart from the model: pulses have other shapes, and a pump shows in the signal before
its particles arrive. Each kind of departure has a size of its own, which the data tell.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mcident._types import Array

AHEAD = 16  # slots before its onset, in which a release may show
MEMORY = 48  # slots after it; a longer tail passes as slow noise
_DETAILED = 10  # slots after the onset, up to which every bin may depart by itself
_SMOOTH = 2  # slots between the knots of the smooth departures, at the onset

# The kinds of terms, and the size that each is first expected to have, as a share of the pulse.
SCALE, SHIFT, SMOOTH, EARLY, ROUGH = range(5)
FIRST_SIZES = np.array([1.0, 0.5, 0.2, 0.03, 0.05])


@dataclass(frozen=True, eq=False)
class Terms:
    """The pulse is `model` plus a sum of terms, each of one of the `kinds`, at every bin's age.

    The first terms are the `shapes` (ages, shapes). Each of the rest is one bin, from the first on.
    """

    model: Array
    shapes: Array
    kinds: Array
    peak: float

    @staticmethod
    def around(model: Array, peak: float, phases: float) -> "Terms":
        """For a pulse that rises at bin `AHEAD` × `phases`, with that many bins in a slot."""
        slots = np.arange(len(model)) / phases - AHEAD
        knots = np.append(-_SMOOTH * np.arange(3, 0, -1), _SMOOTH * 5 * (1.2 ** np.arange(11) - 1))
        hats = np.array([np.interp(slots, knots, row) for row in np.eye(len(knots))[1:-1]]).T
        envelope = ndimage.maximum_filter1d(np.abs(model), int(3 * phases) + 1) + peak / 20
        shapes = np.column_stack([model, np.gradient(model) * phases, hats * envelope[:, None]])
        bins = np.where(slots[slots < _DETAILED] < -1, EARLY, ROUGH)
        kinds = np.concatenate([[SCALE, SHIFT], np.full(hats.shape[1], SMOOTH), bins])
        return Terms(model, shapes, kinds, peak)

    @property
    def detailed(self) -> int:
        return len(self.kinds) - int(self.shapes.shape[1])

    def columns(self, lagged: Array) -> Array:
        """Each term's signal, from the heights that lie each age back; shape (bins, terms)."""
        return np.hstack([lagged @ self.shapes, self.peak * lagged[:, : self.detailed]])

    def pulse(self, weights: Array) -> Array:
        count = self.shapes.shape[1]
        pulse = self.model + self.shapes @ weights[:count]
        pulse[: self.detailed] += self.peak * weights[count:]
        return np.asarray(pulse)
