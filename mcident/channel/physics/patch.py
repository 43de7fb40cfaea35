"""The part of the cross-section through which particles can get from a release to a receiver.

When flow dominates, they arrive before they have diffused far. Reflecting walls round that patch
then change nothing, and its own modes resolve a narrow release with far fewer terms than those of
the whole disc.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Patch:
    """The ring between the radii `low` and `high`, or one of `fold` equal sectors of it."""

    low: float = 0.0
    high: float = 1.0
    fold: int = 1

    @staticmethod
    def around(low: float, high: float, half_angle: float) -> "Patch":
        """Return a patch that holds these radii, and this angle to either side of its middle.

        It is rounded outwards, so that similar links share their modes.
        """
        step = 2.0 ** math.floor(math.log2((high - low) / 8))
        low = step * math.floor(low / step)
        high = min(step * math.ceil(high / step), 1.0)
        # A small hole saves nothing, and its rim is hard to resolve.
        if low <= high / 8:
            low = 0.0
        return Patch(low, high, max(int(math.pi / half_angle), 1))

    @property
    def width(self) -> float:
        """The radial width of the ring."""
        return self.high - self.low

    @property
    def area(self) -> float:
        """The area of the whole ring, as a share of that of the disc."""
        return self.high**2 - self.low**2

    def holds(self, low: float, high: float, half_angle: float) -> bool:
        """Return whether it holds these radii, and this angle to either side of its middle."""
        within = self.low <= max(low, 0.0) and min(high, 1.0) <= self.high
        return within and (self.fold == 1 or half_angle * self.fold <= math.pi)


WHOLE = Patch()
