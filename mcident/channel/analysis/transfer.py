"""The transfer function from the release to each receiver (the paper's eq:60a)."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from mcident._types import Array
from mcident.channel.analysis.fields import Solution, solution_of
from mcident.channel.analysis.state_space import StateSpace, state_space
from mcident.channel.compose.units import part_units, sensor_units
from mcident.channel.engines.absorbing.engine import transfer_of
from mcident.channel.engines.laplace import ends
from mcident.channel.engines.stepped import without_sensors
from mcident.channel.model import Model
from mcident.channel.physics import reach
from mcident.channel.physics.absorbers import require_solvable
from mcident.channel.physics.modes import Modes
from mcident.channel.physics.path import Path, clock_of, path_of
from mcident.channel.physics.tubes import as_experiment, branches
from mcident.channel.system.basis import domain_for, links_of, refine_basis
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.recording import in_unit

_MEMORY = 12  # the transform at s depends on the signal up to the time _MEMORY / |s|


def _composed(experiment: Experiment, s: Array) -> Solution:
    """Return the sum over the species of the product over the tube, its parts and the sensor."""
    errors = [0.0]

    def of_channel(tube: Experiment) -> Array:
        found = transfer_function(without_sensors(tube).with_tables(parts=()), s)
        errors.append(found.error or 0.0)
        return found.values

    @cache
    def of_part(path: Path) -> Array:
        return of_channel(as_experiment(path, experiment))[:, 0]

    total = np.zeros((len(s), len(experiment.receivers)), complex)
    for share, tube, _ in branches(experiment):
        values = of_channel(tube)
        for i, receiver in enumerate(tube.receivers):
            path = path_of(tube, tube.release, receiver, tube["D"])
            units = part_units(tube, path, tube.solver.tolerance) + sensor_units(receiver)
            factors = [unit.transfer(s, lambda part, _: of_part(part)) for unit in units]
            total[:, i] += share * math.prod([values[:, i], *factors])
    error = None if experiment.solver.modes else max(errors)
    return solution_of(experiment, total, error)


def _of_network(experiment: Experiment, s: Array) -> Solution:
    """Return the solution of a network's signal-flow graph, times the sensors' factors."""
    network = experiment.network
    traps = network.is_closed and not (experiment.channel.decay or experiment.wall.loss)
    if traps and not s.all():
        raise InputError("s: nothing ever leaves this closed loop, so it needs s other than 0")
    values, error = Model(experiment.solver.tolerance).network_transfer(experiment, s)
    for i, receiver in enumerate(experiment.receivers):
        for unit in sensor_units(receiver):
            values[:, i] *= unit.transfer(s, lambda path, at: at)
    return solution_of(experiment, values, error)


def _among_absorbers(experiment: Experiment, s: Array) -> Solution:
    """Return the transfer functions of a tube in which some receivers absorb."""
    require_solvable(experiment)
    tolerance = experiment.solver.tolerance
    paths = (
        path_of(experiment, experiment.release, r, experiment["D"]) for r in experiment.receivers
    )
    columns, errors = zip(*(transfer_of(path, s, tolerance) for path in paths), strict=True)
    return solution_of(experiment, np.column_stack(columns), max(errors))


def _of_single_tube(experiment: Experiment, s: Array) -> Solution:
    """Return that of the open tube from its state-space form, plus the correction for its ends."""
    links = links_of(experiment)
    tolerance = experiment.solver.tolerance
    clock = clock_of(experiment)
    # Decay shifts s. With a wall, it is among the wall's own terms instead.
    scaled = (s + experiment.channel.decay * experiment.wall.inert) * clock
    if not experiment["v0"] and not scaled.all():
        raise InputError("s: without flow or decay the transfer function needs s other than 0")
    open_links = [replace(link, length=None) for link in links]
    longest = _MEMORY / max(np.abs(scaled).min(), 1e-99)
    domain = domain_for(open_links, longest, tolerance, experiment.release.phi)

    def values(modes: Modes) -> Array:
        total = StateSpace(experiment, modes, None).transfer(s)
        for i, (link, receiver) in enumerate(zip(links, experiment.receivers, strict=True)):
            if reach.ends_matter(link, tolerance):
                nudge = 1e-8 / link.transit  # at s = 0 one axial mode neither grows nor decays
                size = path_of(experiment, experiment.release, receiver, experiment["D"]).size
                weights = link.angular_weights(modes.orders)[0] * size * clock
                for one in link.slices(modes.axial.waves[-1], reach.depth_for(tolerance)):
                    taken = ends.transfer(one, modes.orders, modes.roots, scaled + nudge, False)
                    total[:, i] += weights @ taken[0]
        return total

    _, found, error = refine_basis(domain, values, tolerance)
    return solution_of(experiment, found, error)


def transfer_function(experiment: Experiment, s: ArrayLike) -> Solution:
    """Return the Laplace transform of each receiver's signal after one instantaneous release.

    Parameters
    ----------
    experiment
        A rig in steady flow, with a value for every parameter.
    s
        Complex values of the Laplace variable in 1/s, whose real parts are not negative.

    Returns
    -------
    Solution
        Its values are complex, in the signal's unit times seconds, with the shape
        (len(s), receivers).

    Raises
    ------
    InputError
        If the flow is unsteady, a receiver binds particles, or a value is missing or out of range.

    Examples
    --------
    >>> mcident.transfer_function(link, [0.1, 0.1 + 1j]).values.shape
    (2, 1)
    """
    experiment.require_values()
    points = np.atleast_1d(in_unit(s, "1/s", complex))
    if points.ndim > 1 or not points.size or not np.all(np.isfinite(points) & (points.real >= 0)):
        raise InputError("s: give a list of finite values whose real part is not negative")
    if not experiment.channel.steady:
        raise InputError(
            "a transfer function needs steady flow; remove steps, ramp, pulsation and waveform"
        )
    if any(receiver.binding for receiver in experiment.receivers):
        raise InputError("binding is not linear, so it has no transfer function; remove it")
    if experiment.tubes:
        return _of_network(experiment, points)
    mixture = experiment.species or experiment.channel.spread
    if mixture or experiment.parts or any(map(sensor_units, experiment.receivers)):
        return _composed(experiment, points)
    if experiment.absorbers:
        return _among_absorbers(experiment, points)
    if experiment.solver.modes:
        return solution_of(experiment, state_space(experiment).transfer(points), None)
    return _of_single_tube(experiment, points)


def frequency_response(experiment: Experiment, frequencies: ArrayLike) -> Solution:
    """Return the transfer function at s = 2 pi i f, for each frequency f.

    Parameters
    ----------
    experiment
        A rig in steady flow, with a value for every parameter.
    frequencies
        The frequencies in Hz.

    Returns
    -------
    Solution
        Its values are complex, in the signal's unit times seconds, with the shape
        (len(frequencies), receivers).

    Raises
    ------
    InputError
        If the flow is unsteady, a receiver binds particles, or a value is missing or out of range.

    Examples
    --------
    >>> slow, fast = abs(mcident.frequency_response(link, [0.01, 0.3]).values[:, 0])
    >>> bool(fast < slow)
    True
    """
    return transfer_function(experiment, 2j * np.pi * in_unit(frequencies, "Hz"))
