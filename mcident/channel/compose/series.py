"""Averages of pulses: over a moving window, and over pulses that run side by side."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mcident._types import Array
from mcident.channel.numerics.pulse import Pulse

_LEAST_KNOTS = 16


def _densest(knots: Sequence[Array]) -> Array:
    """Return knots that are as dense at each age as the densest of these sets."""
    edges = np.unique(np.concatenate(knots))
    middles = (edges[1:] + edges[:-1]) / 2
    density = np.full(len(middles), _LEAST_KNOTS / np.ptp(edges))
    for own in knots:
        inverse_steps = np.concatenate([[0.0], 1 / np.diff(own), [0.0]])
        density = np.maximum(density, inverse_steps[np.searchsorted(own, middles)])
    counted = np.append(0.0, np.cumsum(density * np.diff(edges)))
    return np.asarray(np.interp(np.linspace(0, counted[-1], int(counted[-1]) + 2), counted, edges))


def averaged(pulse: Pulse, width: float) -> Pulse:
    """Return a pulse's moving average over a window of this width, centred on each age."""
    knots = _densest([pulse.knots - width / 2, pulse.knots + width / 2])
    area = pulse.instant(knots + width / 2, -1) - pulse.instant(knots - width / 2, -1)
    return replace(pulse, knots=knots, values=area / width, immediate=False, grid=None)


def mixed(pulses: Sequence[Pulse], shares: Sequence[float]) -> Pulse:
    """Return the sum of these pulses, weighted by their shares, without derivatives."""
    if len(pulses) == 1:
        return pulses[0]
    knots = _densest([pulse.knots for pulse in pulses])
    values = sum(s * p.instant(knots, 0)[:, :1] for p, s in zip(pulses, shares, strict=True))
    error = max(pulse.error for pulse in pulses)
    return Pulse(knots, np.asarray(values), pulses[0].immediate, pulses[0].duration, error=error)
