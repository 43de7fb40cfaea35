"""The interface of an engine, and the conversion of its response to SI units."""

from typing import Protocol

import numpy as np

from mcident._types import Array
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.numerics.splines import Knots
from mcident.channel.physics.link import BY_PECLET, BY_PHI, BY_R, BY_Z, VALUE
from mcident.channel.physics.path import Path

# The derivatives that follow from a dimensionless response. z, r and phi are the release's.
EXACT_SLOPES = ("D", "v0", "z", "r", "phi", "decay")


class Engine(Protocol):
    """A method that computes the signal along one path."""

    def pulse(self, path: Path, until: float, slopes: bool) -> Pulse:
        """Return the signal after one release in steady flow, up to the age `until` in seconds.

        With `slopes`, the pulse also holds the derivatives that the engine has exactly, if any.
        """


def _si_slopes(path: Path, response: Array, grid: Knots) -> Array:
    """Return the value and the `EXACT_SLOPES`, from the columns of a dimensionless response."""
    value = response[:, VALUE]
    by_peclet = response[:, BY_PECLET]
    # At a fixed Peclet number the response depends on D t alone.
    by_clock = grid.points * grid.slopes(value)
    # The flux through an outlet is also in proportion to the speed itself.
    by_log_speed = by_peclet + value if path.is_flux else by_peclet
    columns = [
        value,
        (by_clock - by_peclet) / path.D,
        by_log_speed / path.v0,
        response[:, BY_Z] / path.radius,
        response[:, BY_R] / path.radius,
        response[:, BY_PHI],
        -grid.points * path.clock * value,
    ]
    return np.column_stack(columns)


def in_seconds(
    path: Path,
    times: Array,
    response: Array,
    grid: Knots | None = None,
    error: float = 0.0,
    slopes: bool = False,
) -> Pulse:
    """Return the pulse for a `response` of shape (times, columns), at `times` in units of R²/D.

    With `slopes` the columns are those that `physics.link` names, and `grid` must hold the times.
    `error` is the response's estimated error, as a share of its peak.
    """
    if slopes:
        assert grid
        response = _si_slopes(path, response, grid)
    link = path.link
    ages = times * path.clock
    values = response * path.size
    if path.decay and not link.wall:  # with a wall, the response already includes the decay
        values *= np.exp(-path.decay * ages)[:, None]
    return Pulse(
        ages,
        values,
        immediate=link.gap < 0 < link.span,
        grid=grid,
        by=EXACT_SLOPES if slopes else (),
        error=error,
    )
