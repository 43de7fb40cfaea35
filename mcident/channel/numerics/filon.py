"""The inverse Laplace transform by Filon's method, for transforms that are dear to evaluate.

On the line s = damping + i w,

    f(t) = exp(damping t) / pi × Re ∫ F(s) exp(i w t) dw,    over w from 0 to infinity.

The frequencies are cut into panels. In each, F is a delay times a Legendre series, whose product
with exp(i w t) has a closed integral. So the nodes need only follow F, however fast exp(i w t)
turns, and a pulse with a sharp front and a long tail takes a few panels of growing width.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from mcident._types import Array
from mcident.channel.numerics.series import gauss


@lru_cache(maxsize=16)
def _to_series(count: int) -> Array:
    """Return the matrix from values at the Gauss nodes to Legendre coefficients."""
    return np.linalg.inv(legendre.legvander(2 * gauss(count)[0] - 1, count - 1))


@dataclass(frozen=True)
class Panel:
    """The frequencies from `low` to `high` with `count` nodes, where F has about this `delay`."""

    low: float
    high: float
    count: int
    delay: float = 0.0

    @property
    def width(self) -> float:
        return self.high - self.low

    @cached_property
    def frequencies(self) -> Array:
        return np.asarray(self.low + self.width * gauss(self.count)[0])

    @cached_property
    def _series(self) -> Array:
        """The matrix from F at the nodes to the Legendre series of F without its delay."""
        return np.asarray(_to_series(self.count) * np.exp(1j * self.frequencies * self.delay))

    def halves(self) -> tuple["Panel", "Panel"]:
        middle = (self.low + self.high) / 2
        return replace(self, high=middle), replace(self, low=middle)

    def following(self, values: Array) -> "Panel":
        """Return the panel with the delay that makes the series of these values fall fastest."""
        # The nodes cannot tell apart delays that turn F by more than about pi between them.
        delays = np.linspace(0, 2 * self.count, 4 * self.count) / self.width
        turned = values[:, None] * np.exp(1j * np.outer(self.frequencies, delays))
        tails = np.abs(_to_series(self.count)[self.count // 2 :] @ turned).sum(axis=0)
        return replace(self, delay=float(delays[tails.argmin()]))

    def size(self, values: Array) -> float:
        """Return a bound on what these values of F add to the damped f."""
        return float(gauss(self.count)[1] @ np.abs(values)) * self.width / np.pi

    def error(self, values: Array) -> float:
        """Return what the last two terms of the series add to the damped f, at most."""
        # No Legendre polynomial of degree n has a mean above 1 / (n + 1) against exp(i w t).
        tail = np.abs(self._series[-2:] @ values).sum() / self.count
        return float(tail) * self.width / np.pi

    def weights(self, times: Array) -> Array:
        """Return the matrix (times, nodes) whose product with F has the damped f as real part."""
        since = times[:, None] - self.delay
        degrees = np.arange(self.count)
        means = special.spherical_jn(degrees, np.abs(since) * self.width / 2)
        means = means * np.where(since < 0, -1j, 1j) ** degrees
        carrier = np.exp(0.5j * (self.low + self.high) * since) * self.width / np.pi
        return np.asarray(carrier * means @ self._series)
