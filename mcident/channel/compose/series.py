"""Pulses in series and side by side."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft

from mcident._types import Array
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.numerics.splines import even_knots

_MAX_STEPS = 2**17
_LEAST_KNOTS = 16


def convolved(first: Pulse, second: Pulse, until: float, tolerance: float) -> Pulse:
    """One pulse after the other, without derivatives.

    Each is averaged over triangles, which is exact however sharp it is, on a grid that resolves the
    smoother of the two. The triangles' own spectrum is then divided out.
    """
    start = first.knots[0] + second.knots[0]
    span = min(first.knots[-1] + second.knots[-1], max(until, 1.1 * start)) - start
    wanted = min(max(first.time_scale, second.time_scale) * tolerance**0.2 / 1.5, span / 16)
    step = max(wanted, span / _MAX_STEPS)
    count = 16 * math.ceil(span / step / 16 + 0.01)
    # A margin keeps the cut ends, which dividing spreads a little, out of what is used.
    ages = step * np.arange(-1, count + 20)
    size = fft.next_fast_len(2 * count + 64, real=True)
    spectrum = np.sinc(fft.rfftfreq(size)) ** -4 / step**3
    for pulse in (first, second):
        twice = pulse.instant(pulse.knots[0] + ages, -2)[:, 0]
        spectrum = spectrum * fft.rfft(np.diff(twice, 2), size)
    values = fft.irfft(spectrum, size)[:count, None]
    error = first.error + second.error
    if step > wanted:
        error += tolerance * (step / wanted) ** 2
    return Pulse(start + ages[1 : count + 1], values, grid=even_knots(count), error=min(error, 1.0))


def _densest(knots: Sequence[Array]) -> Array:
    """Knots that are as dense at each age as the densest of these."""
    edges = np.unique(np.concatenate(knots))
    middles = (edges[1:] + edges[:-1]) / 2
    density = np.full(len(middles), _LEAST_KNOTS / np.ptp(edges))
    for own in knots:
        inverse_steps = np.concatenate([[0.0], 1 / np.diff(own), [0.0]])
        density = np.maximum(density, inverse_steps[np.searchsorted(own, middles)])
    counted = np.append(0.0, np.cumsum(density * np.diff(edges)))
    return np.asarray(np.interp(np.linspace(0, counted[-1], int(counted[-1]) + 2), counted, edges))


def averaged(pulse: Pulse, width: float) -> Pulse:
    """Its moving average over a window of this width, centred on each age."""
    knots = _densest([pulse.knots - width / 2, pulse.knots + width / 2])
    area = pulse.instant(knots + width / 2, -1) - pulse.instant(knots - width / 2, -1)
    return replace(pulse, knots=knots, values=area / width, immediate=False, grid=None)


def mixed(pulses: Sequence[Pulse], shares: Sequence[float]) -> Pulse:
    """Their weighted sum, without derivatives."""
    if len(pulses) == 1:
        return pulses[0]
    knots = _densest([pulse.knots for pulse in pulses])
    values = sum(s * p.instant(knots, 0)[:, :1] for p, s in zip(pulses, shares, strict=True))
    error = max(pulse.error for pulse in pulses)
    return Pulse(knots, np.asarray(values), pulses[0].immediate, pulses[0].duration, error=error)
