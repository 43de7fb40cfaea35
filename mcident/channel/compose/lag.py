"""A first-order lag, 1 / (1 + s lag)."""

from dataclasses import replace

import numpy as np
from scipy import linalg, special

from mcident.channel.numerics.pulse import Pulse
from mcident.channel.numerics.splines import DEGREE


def lagged(pulse: Pulse, lag: float, until: float) -> Pulse:
    """Return the pulse after a lag, integrated exactly over each piece of its spline."""
    if lag <= 0:
        return pulse
    knots = pulse.knots
    steps = np.diff(pulse.knots) / lag
    # Just inside each piece, whose break is the knot only to within rounding.
    gained = np.zeros_like(pulse.values)
    ends = knots[1:] - 1e-9 * lag * steps
    for k in range(DEGREE + 1):
        weight = (-lag) ** k * special.gammainc(k + 1, steps)
        gained[1:] += weight[:, None] * pulse.spline(ends, k)
    recursion = np.ones((2, len(knots)))
    recursion[1, :-1] = -np.exp(-steps)
    values = linalg.solve_banded((1, 0), recursion, gained, check_finite=False)
    if until > knots[-1] and steps[-1] < 4:  # further knots follow the decay for 18 lags
        widths = np.minimum(steps[-1] * 1.2 ** np.arange(1, 150), max(0.4, steps[-1]))
        tail = np.cumsum(widths)
        tail = tail[tail < 18]
        knots = np.concatenate([knots, knots[-1] + lag * tail])
        values = np.concatenate([values, np.outer(np.exp(-tail), values[-1])])
    grid = pulse.grid if knots is pulse.knots else None
    return replace(pulse, knots=knots, values=values, immediate=False, grid=grid)
