"""The concentration field, its flux (the paper's eq:7), and Green's function (its eq:58)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from mcident._types import Array
from mcident.channel.model import tolerance_notices
from mcident.channel.physics.coil_effects import coil_notices
from mcident.channel.physics.modes import Distribution, Modes
from mcident.channel.physics.path import clock_of
from mcident.channel.physics.tubes import branches, speeds_of
from mcident.channel.system.basis import (
    USELESS_ERROR,
    domain_for,
    fixed_modes,
    links_of,
    refine_basis,
)
from mcident.channel.system.dynamics import Dynamics, source_of
from mcident.channel.system.schedule import march
from mcident.errors import ComputationError, InputError, Notice
from mcident.experiment.experiment import Experiment
from mcident.experiment.recording import checked_times, in_unit
from mcident.experiment.release import Release

MAX_VALUES = 50_000_000
# Multiplications for the flux in a tube with absorbing ends, which take a few seconds. Near an end
# its error only halves when the modes are doubled, so a refinement without limit takes minutes.
_WORK_FOR_A_FLUX = 4e9
_CHECKED_POINTS = 4000  # the basis is refined on a random sample of at most so many points


@dataclass(frozen=True, eq=False)
class Solution:
    """Computed values with their accuracy.

    `error` is the estimated error of the `values` as a share of their peak. It is None if
    `solver.modes` fixes the truncation. `warnings` say where the values should not be trusted.
    """

    values: Array
    error: float | None
    warnings: tuple[Notice, ...] = ()


def solution_of(experiment: Experiment, values: Array, error: float | None) -> Solution:
    """Return the values with the warnings that their error and the experiment's coil call for."""
    left_out = coil_notices(experiment, "fields and transfer functions")
    return Solution(values, error, tolerance_notices(error, experiment) + left_out)


def checked_points(
    experiment: Experiment, r: ArrayLike, phi: ArrayLike, z: ArrayLike
) -> tuple[Array, ...]:
    """Return r, phi and z as arrays of one shape in SI units, or raise if any is outside."""
    try:
        points = np.broadcast_arrays(in_unit(r, "m"), in_unit(phi, "rad"), in_unit(z, "m"))
    except ValueError as error:
        raise InputError(f"r, phi and z must be numbers that broadcast: {error}") from None
    length = experiment.channel.length
    inside = (points[0] >= 0) & (points[0] <= experiment.channel.radius * (1 + 1e-9))
    if length:
        inside &= np.abs(points[2] - length / 2) <= length * 0.500001
    if not (inside.size and inside.all() and np.isfinite(points).all()):
        raise InputError("every point must lie within the tube; r, phi and z are in m, rad and m")
    return tuple(points)


def _solve(
    experiment: Experiment,
    times: ArrayLike,
    points: tuple[Array, ...],
    source: Callable[[Dynamics], Array],
    measure: Callable[..., Array],
    symmetric: bool,
    work: float = math.inf,
) -> Solution:
    """Return measure(dynamics, state, time, r, phi, z) at each time, in a basis refined for it.

    `source` gives the state that one release adds. If `symmetric`, that state is symmetric about
    the release's angle. The refinement stops before one pass through the times takes more
    multiplications than `work`.
    """
    experiment = experiment.with_tables(parts=())  # they lie beyond the field
    at = checked_times(np.atleast_1d(in_unit(times, "s")), "times")
    if len(at) * points[0].size > MAX_VALUES:
        raise InputError(f"the limit is {MAX_VALUES:,} values; ask for fewer times or points")
    until = experiment.release.age_at(at[-1])
    mirror = experiment.release.phi if symmetric else None

    def values(modes: Modes, where: tuple[Array, ...]) -> Array:
        dynamics = Dynamics(experiment, modes)
        states = march(dynamics, source(dynamics), at)
        return np.array([measure(dynamics, x, t, *where) for t, x in zip(at, states, strict=True)])

    def is_affordable(modes: Modes) -> bool:
        if work == math.inf:
            return True
        fastest = speeds_of(experiment)[-1]["v0"]
        step = Dynamics(experiment, modes).work(until / len(at), experiment.diffusion, fastest)
        return len(at) * step <= work

    modes = fixed_modes(experiment, until, mirror)
    error = None
    if modes is None:
        extremes = [points[2].min(), points[2].max()]
        links = [link for one in speeds_of(experiment) for link in links_of(one, extremes)]
        tolerance = experiment.solver.tolerance
        domain = domain_for(links, until / clock_of(experiment), tolerance, mirror)
        axisymmetric = symmetric and experiment.release.shape == "uniform"
        first = (0 if axisymmetric else 4, *domain.first[1:])
        domain = replace(domain, first=first, fits_budget=is_affordable)
        some = np.random.default_rng(0).permutation(points[0].size)[:_CHECKED_POINTS]
        sample = tuple(x.ravel()[some] for x in points)
        modes, _, error = refine_basis(
            domain, lambda m: values(m, sample).reshape(-1, 1), tolerance
        )
    return solution_of(experiment, values(modes, points), error)


def _concentration(
    dynamics: Dynamics, state: Array, _: float, r: Array, phi: Array, z: Array
) -> Array:
    return dynamics.field(state, r, phi, z)


def _flux(dynamics: Dynamics, state: Array, time: float, r: Array, phi: Array, z: Array) -> Array:
    """Return -D grad c + v c by Fick's law, with a last axis of its r, phi and z components."""
    channel = dynamics.experiment.channel
    D = dynamics.experiment["D"]
    r = np.maximum(r, 1e-7 * channel.radius)
    profile = np.ones_like(r) if channel.profile == "plug" else 1 - (r / channel.radius) ** 2
    by_r, by_phi, by_z = (dynamics.field(state, r, phi, z, by) for by in ("r", "phi", "z"))
    carried = channel.speed(np.array(time)) * profile * dynamics.field(state, r, phi, z)
    return np.stack([-D * by_r, -D * by_phi / r, carried - D * by_z], axis=-1)


def concentration(
    experiment: Experiment,
    times: ArrayLike,
    r: ArrayLike,
    phi: ArrayLike,
    z: ArrayLike,
    *,
    initial: Distribution | None = None,
) -> Solution:
    """Return the concentration in the tube at these times and points.

    Parameters
    ----------
    experiment
        A single tube with one release, and with a value for every parameter.
    times
        The times in seconds, in increasing order.
    r, phi, z
        The points in m, rad and m. The three arrays broadcast against each other.
    initial
        A function of r, phi and z that returns particles per m³. It replaces the release's shape
        and amount, and is taken as zero outside its `z_width`. The time course still applies.

    Returns
    -------
    Solution
        Its values are particles per m³, with the shape (times, *points).

    Raises
    ------
    InputError
        If a point lies outside the tube, or more than 50 million values are asked for.

    Examples
    --------
    >>> mcident.concentration(link, [1.0, 2.0], r=[0, 5e-5, 9e-5], phi=0, z=2e-4).values.shape
    (2, 3)
    """
    experiment.require_values()
    points = checked_points(experiment, r, phi, z)
    return _solve(
        experiment, times, points, lambda d: source_of(d, initial), _concentration, not initial
    )


def flux(
    experiment: Experiment,
    times: ArrayLike,
    r: ArrayLike,
    phi: ArrayLike,
    z: ArrayLike,
    *,
    initial: Distribution | None = None,
) -> Solution:
    """Return the flux of particles by diffusion and flow, at these times and points.

    Parameters
    ----------
    experiment
        A single tube with one release, and with a value for every parameter.
    times
        The times in seconds, in increasing order.
    r, phi, z
        The points in m, rad and m. The three arrays broadcast against each other.
    initial
        A function of r, phi and z that returns particles per m³. It replaces the release's shape
        and amount, and is taken as zero outside its `z_width`. The time course still applies.

    Returns
    -------
    Solution
        Its values are particles per m² and second, with the shape (times, *points, 3). The last
        axis holds the radial, the angular and the axial component.

    Raises
    ------
    InputError
        If a point lies outside the tube, or more than 50 million values are asked for.
    ComputationError
        If a point lies in the thin layer at an absorbing end, and that cannot be resolved.

    Examples
    --------
    >>> mcident.flux(link, [2.0], r=0, phi=0, z=2e-4).values.shape
    (1, 3)
    """
    experiment.require_values()
    points = checked_points(experiment, r, phi, z)
    if experiment.species:
        each = [
            (s, flux(tube, times, *points, initial=initial)) for s, tube, _ in branches(experiment)
        ]
        error = max((one.error for _, one in each if one.error is not None), default=None)
        values = np.sum([share * one.values for share, one in each], axis=0)
        return solution_of(experiment, values, error)
    work = _WORK_FOR_A_FLUX if experiment.channel.length else math.inf
    found = _solve(
        experiment, times, points, lambda d: source_of(d, initial), _flux, not initial, work
    )
    if work < math.inf and (found.error or 0.0) > USELESS_ERROR:
        raise ComputationError(
            "the flux changes within a thin layer at an absorbing end, which the solver cannot "
            f"resolve within its limit of {work:.0e} multiplications; ask for points further "
            'inside, or simulate a receiver with shape = "outlet" in a tube without channel.length'
        )
    return found


def greens_function(
    experiment: Experiment,
    times: ArrayLike,
    r: ArrayLike,
    phi: ArrayLike,
    z: ArrayLike,
    *,
    source: tuple[float, float, float],
) -> Solution:
    """Return the concentration that follows from one particle, released at a point at time 0.

    Parameters
    ----------
    experiment
        A single tube with one release, and with a value for every parameter.
    times
        The times in seconds, in increasing order.
    r, phi, z
        The points in m, rad and m. The three arrays broadcast against each other.
    source
        The r, phi and z at which the particle is released, in m, rad and m.

    Returns
    -------
    Solution
        Its values are probabilities per m³, with the shape (times, *points).

    Raises
    ------
    InputError
        If a time is not positive, a point lies outside the tube, or the values are too many.

    Examples
    --------
    >>> field = mcident.greens_function(link, [4.0], 0, 0, 2e-4, source=(5e-5, 0, 1e-4))
    >>> bool(field.values[0] > 0)
    True
    """
    r0, phi0, z0 = (np.atleast_1d(x) for x in checked_points(experiment, *source))
    if np.min(in_unit(times, "s"), initial=1.0) <= 0:
        raise InputError("times: Green's function is singular at time 0; ask for later times")
    radius = experiment.channel.radius
    # Its widths have no effect on the field. It only tells the solver where to look.
    at = Release(
        shape="point", r=r0[0], phi=phi0[0], z=z0[0], r_width=radius, phi_width=1, z_width=0
    )
    experiment = experiment.with_tables(release=at)

    def particle(dynamics: Dynamics) -> Array:
        modes = dynamics.modes
        across = modes.radial.values(r0 / radius)[modes.order] * modes.angular(phi0)[:, None]
        return dynamics.state(modes.padded(across[:, :, :1] * modes.axial.duals(z0 / radius)))

    return _solve(
        experiment, times, checked_points(experiment, r, phi, z), particle, _concentration, True
    )
