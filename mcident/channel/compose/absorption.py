"""The pulse of a path among absorbing receivers, put together from the parts that are solved."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from mcident.channel.compose.series import mixed
from mcident.channel.engines.absorbing.engine import Absorbing
from mcident.channel.engines.engine import Engine
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.physics.path import Path


def _whole(parts: list[Pulse]) -> Pulse:
    if len(parts) == 1:
        return parts[0]
    base, correction = parts
    whole = mixed(parts, [1.0, 1.0])
    # Both errors are shares of the peak without the absorbers.
    ratio = (np.abs(base.values).max() + 1e-300) / (np.abs(whole.values).max() + 1e-300)
    return replace(whole, error=min(float(np.hypot(base.error, correction.error) * ratio), 1.0))


@dataclass(frozen=True)
class Absorption:
    """The engine of such a path. It has no exact derivatives.

    `transparent` gives the engine of a path without absorbers. While `fitting`, nearby paths share
    their plans. Otherwise each is solved by itself, so that no answer depends on an earlier one.
    """

    tolerance: float
    transparent: Callable[[Path], Engine] = field(compare=False)
    fitting: bool = False

    @cached_property
    def _planning(self) -> Absorbing:
        return Absorbing(self.tolerance, self.transparent)

    def pulse(self, path: Path, until: float, slopes: bool) -> Pulse:
        if self.fitting:
            return _whole(self._planning.parts(path, until))
        unit = _by_itself(self, replace(path, size=1.0), until)
        return replace(unit, values=path.size * unit.values)


@lru_cache(maxsize=256)
def _by_itself(engine: Absorption, path: Path, until: float) -> Pulse:
    """A study asks for the same pulse in every frame, and at every amount."""
    return _whole(Absorbing(engine.tolerance, engine.transparent).parts(path, until))
