"""The pulse of a path among absorbing receivers, put together from the parts that are solved."""

from dataclasses import replace

import numpy as np

from mcident.channel.compose.series import mixed
from mcident.channel.engines.absorbing.engine import Absorbing
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.physics.path import Path


class Absorption(Absorbing):
    """The engine of such a path. It has no exact derivatives."""

    def pulse(self, path: Path, until: float, slopes: bool) -> Pulse:
        parts = self.parts(path, until)
        if len(parts) == 1:
            return parts[0]
        base, correction = parts
        whole = mixed(parts, [1.0, 1.0])
        # Both errors are shares of the peak without the absorbers.
        ratio = (np.abs(base.values).max() + 1e-300) / (np.abs(whole.values).max() + 1e-300)
        return replace(whole, error=min(float(np.hypot(base.error, correction.error) * ratio), 1.0))
