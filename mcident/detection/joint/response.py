"""A sender's pulse at one receiver, written as the tube's model plus a weighted sum of terms.

    pulse = model + sum over j of w_j × term_j,    with the prior    w_j ~ Normal(0, size_j²)

Real links depart from the model: pulses have other shapes, and a pump disturbs the sensor before
its particles arrive. The terms come in groups that share a size, and the sizes are learnt from the
data (automatic relevance determination).
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mcident._types import Array

MEMORY = 48  # slots after the onset that a pulse lasts; a longer tail passes as slow noise
_DETAILED = 10  # slots after the onset, up to which each bin has a term of its own
# The knots of the smooth terms, in slots after the onset. They are 2 apart there, and ever wider.
_KNOTS = np.append([-6, -4, -2], 10 * (1.2 ** np.arange(11) - 1))
_ENVELOPE_SLOTS = 3  # a smooth term is as high as the model gets within this many slots
_LEAST_ENVELOPE = 0.05  # share of the peak that is added to that height
_EARLY_GROUP = 4  # slots before the onset that share a size, since a pump's disturbance is brief

# The groups of terms. The sizes of the first two are fixed. EARLY is the first of several groups.
SCALE, SHIFT, SMOOTH, ROUGH, EARLY = range(5)
# The size that each group is expected to have before any data, as a share of the pulse.
_PRIOR_SIZES = np.array([1.0, 0.5, 0.2, 0.05, 0.03])


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms that may be added to the `model` pulse, which is given at the age of each bin.

    The first terms are the columns of `shapes` (ages, shapes). Each of the rest is one bin of
    height `peak`, from the first bin on. `groups` holds the group of each term.
    """

    model: Array
    shapes: Array
    groups: Array
    peak: float

    @staticmethod
    def around(model: Array, bins_per_slot: float, lead: float) -> "Terms":
        """Return the terms for a pulse that rises after `lead` slots.

        They are the model itself, its slope, hat functions that follow its height, and single bins.
        """
        peak = float(np.abs(model).max()) + 1e-300
        slots = np.arange(len(model)) / bins_per_slot - lead
        hats = np.array([np.interp(slots, _KNOTS, row) for row in np.eye(len(_KNOTS))[1:-1]]).T
        nearby = ndimage.maximum_filter1d(np.abs(model), int(_ENVELOPE_SLOTS * bins_per_slot) + 1)
        envelope = nearby + _LEAST_ENVELOPE * peak
        slope = np.gradient(model) * bins_per_slot
        shapes = np.column_stack([model, slope, hats * envelope[:, None]])
        earliness = -1 - slots[slots < _DETAILED]
        of_bins = np.where(earliness > 0, EARLY + earliness // _EARLY_GROUP, ROUGH).astype(int)
        groups = np.concatenate([[SCALE, SHIFT], np.full(hats.shape[1], SMOOTH), of_bins])
        return Terms(model, shapes, groups, peak)

    @property
    def prior_sizes(self) -> Array:
        """The size of each group before any data, as a share of the pulse."""
        return np.asarray(_PRIOR_SIZES[np.minimum(np.arange(self.groups.max() + 1), EARLY)])

    @property
    def detailed(self) -> int:
        """The number of bins that have a term of their own."""
        return len(self.groups) - int(self.shapes.shape[1])

    def columns(self, lagged: Array) -> Array:
        """Return each term's signal (bins, terms), from the heights that lie each age back."""
        return np.hstack([lagged @ self.shapes, self.peak * lagged[:, : self.detailed]])

    def pulse(self, weights: Array) -> Array:
        """Return the pulse that has these weights of the terms."""
        count = self.shapes.shape[1]
        pulse = self.model + self.shapes @ weights[:count]
        pulse[: self.detailed] += self.peak * weights[count:]
        return np.asarray(pulse)
