"""The transfer function from the release to each receiver (the paper's eq:60a)."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mcident._types import Array
from mcident.channel.analysis.fields import Solution
from mcident.channel.analysis.state_space import StateSpace, state_space
from mcident.channel.compose.lag import lag_gain
from mcident.channel.engines.laplace import ends
from mcident.channel.model import tolerance_notices
from mcident.channel.physics import reach
from mcident.channel.physics.link import clock_of, signal_size
from mcident.channel.physics.modes import Modes
from mcident.channel.physics.tubes import branches, part_tube, residence
from mcident.channel.system.basis import domain_for, links_of, refine_basis
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.recording import in_unit


def _composed(experiment: Experiment, s: Array) -> Solution:
    """The sum over the species of the product over the parts."""
    total, errors = np.zeros((len(s), len(experiment.receivers)), complex), [0.0]
    for share, tube, _ in branches(experiment):
        tubes = [part_tube(tube, p, tube.solver.tolerance) for p in tube.parts if p.kind == "tube"]
        factors = [transfer_function(one, s) for one in (tube.with_tables(parts=()), *tubes)]
        mixers = [lag_gain(s[:, None], residence(tube, p)) for p in tube.parts if p.kind == "mixer"]
        total += share * math.prod([*(factor.values for factor in factors), *mixers])
        errors += [factor.error or 0.0 for factor in factors]
    error = None if experiment.solver.modes else max(errors)
    return Solution(total, error, tolerance_notices(error, experiment))


def transfer_function(experiment: Experiment, s: ArrayLike) -> Solution:
    """The Laplace transform of each receiver's signal after one instantaneous release.

    `s` is complex, in 1/s, with a real part that is not negative. The shape is (len(s), receivers).
    """
    experiment.require_values()
    points = np.atleast_1d(in_unit(s, "1/s", complex))
    if points.ndim > 1 or not points.size or not np.all(np.isfinite(points) & (points.real >= 0)):
        raise InputError("s: give a list of finite values whose real part is not negative")
    if not experiment.channel.steady:
        raise InputError("a transfer function needs steady flow; remove steps and pulsation")
    if experiment.species or experiment.parts:
        return _composed(experiment, points)
    if experiment.solver.modes:
        return Solution(state_space(experiment).transfer(points), None)
    links = links_of(experiment)
    tolerance = experiment.solver.tolerance
    clock = clock_of(experiment)
    scaled = (points + experiment.channel.decay * experiment.wall.inert) * clock
    if not experiment["v0"] and not scaled.all():
        raise InputError("s: without flow or decay the transfer function needs s other than 0")
    endless = [replace(link, length=None) for link in links]
    domain = domain_for(
        endless, 12 / max(np.abs(scaled).min(), 1e-99), tolerance, experiment.release.phi
    )

    def values(modes: Modes) -> Array:
        total = StateSpace(experiment, modes, None).transfer(points)
        for i, (link, receiver) in enumerate(zip(links, experiment.receivers, strict=True)):
            if reach.ends_matter(link, tolerance):
                nudge = 1e-8 / link.transit  # at s = 0 one axial mode neither grows nor decays
                taken = ends.transfer(link, modes.orders, modes.roots, scaled + nudge, False)[0]
                size = signal_size(experiment, receiver) * clock * lag_gain(points, receiver.lag)
                total[:, i] += link.angular_weights(modes.orders)[0] @ taken * size
        return total

    _, found, error = refine_basis(domain, values, tolerance)
    return Solution(found, error, tolerance_notices(error, experiment))


def frequency_response(experiment: Experiment, frequencies: ArrayLike) -> Solution:
    """The transfer function at s = 2 pi i f, for frequencies f in Hz."""
    return transfer_function(experiment, 2j * np.pi * in_unit(frequencies, "Hz"))
