"""Signals from one stepped state: for a truncation fixed by the user, and for unsteady flow."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mcident._types import Array
from mcident.channel.dynamics import Dynamics
from mcident.channel.modes import Distribution, Modes
from mcident.channel.pulse import Pulse
from mcident.channel.shapes import link_to
from mcident.channel.stepping import marched_signals
from mcident.channel.truncation import MAX_WORK, domain_for, lifetime, links_of, refine, speeds_of
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment

_MAX_KNOTS = 2_000_000


def fixed_modes(experiment: Experiment, until: float, mirror: float | None) -> Modes | None:
    """The basis that `solver.modes` asks for, if it does."""
    if experiment.solver.modes is None:
        return None
    links = [link for one in speeds_of(experiment) for link in links_of(one)]
    horizon = until * experiment["D"] / experiment.channel.radius**2
    domain = domain_for(links, horizon, experiment.solver.tolerance, mirror, whole=True)
    return domain.modes(experiment.solver.modes, damped=False)


def modes_for(
    experiments: Sequence[Experiment],
    until: float,
    tolerance: float,
    mirror: float | None,
    work: float = MAX_WORK,
) -> tuple[Modes, float]:
    """A basis in which the receivers' responses meet the tolerance in each steady experiment."""
    radius = experiments[0].channel.radius
    links = [link for one in experiments for link in links_of(one)]
    horizon = until * max(one["D"] for one in experiments) / radius**2
    domain = replace(domain_for(links, horizon, tolerance, mirror), work=work)

    def responses(modes: Modes) -> Array:
        dynamics, curves = Dynamics(experiments[0], modes), []
        for one in experiments:
            clock = radius**2 / one["D"]
            ages = np.linspace(0, lifetime(links_of(one), until / clock) * clock, 160)
            rows = dynamics.probes(one["v0"])
            curves.append(dynamics.observe(dynamics.source(one), rows, ages, one["D"], one["v0"]))
        return np.stack(curves)

    modes, _, error = refine(domain, responses, tolerance)
    return modes, error


def source_of(dynamics: Dynamics, initial: Distribution | None) -> Array:
    """The state after one release, or that of a concentration initial(r, phi, z) in SI units."""
    experiment, radius = dynamics.experiment, dynamics.radius
    if initial is None:
        return dynamics.source(experiment)
    strip = link_to(experiment, experiment.receivers[0]).start
    if not strip.width:
        raise InputError("release.z_width must span the initial distribution; it is 0")
    coefficients = dynamics.modes.expand(
        lambda r, phi, z: initial(r * radius, phi, z * radius), strip
    )
    if not np.isfinite(coefficients).all():
        raise InputError("the initial distribution must be finite within release.z_width")
    return dynamics.state(coefficients * radius**3)


def _knots(decay: float, frequency: float, until: float) -> Array:
    """Ages that resolve the fast early decays and the highest frequency."""
    longest = min(0.3 / max(frequency, 1e-300), until / 8)
    if until / longest > _MAX_KNOTS:
        raise InputError("this duration is too long for a fixed truncation; remove solver.modes")
    shortest = min(0.2 / decay, longest)
    growing = shortest * 1.06 ** np.arange(math.log(longest / shortest) / math.log(1.06))
    steps = np.concatenate(
        [np.full(8, shortest), growing, np.full(int(until / longest) + 1, longest)]
    )
    knots = np.concatenate([[0.0], np.cumsum(steps)])
    return knots[: np.searchsorted(knots, until) + 1]


class Truncated:
    """Keeps its basis while the parameters stay close, so that a fit sees a smooth model."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self._anchor = np.full(3, np.inf)
        self._basis: tuple[Modes, float] | None = None
        self._last: tuple[Experiment, float, Array, Array] | None = None

    def pulse(self, experiment: Experiment, index: int, until: float) -> Pulse:
        if not self._last or self._last[0] is not experiment or self._last[1] != until:
            modes = fixed_modes(experiment, until, experiment.release.phi)
            assert modes is not None
            dynamics, D, v0 = Dynamics(experiment, modes), experiment["D"], experiment["v0"]
            ellipse = dynamics.ellipse(D, v0)
            knots = _knots(-2 * ellipse.centre, v0 * modes.axial.waves[-1] / dynamics.radius, until)
            source = dynamics.source(experiment)
            self._last = (
                experiment,
                until,
                knots,
                dynamics.observe(source, dynamics.probes(v0), knots, D, v0),
            )
        return Pulse(self._last[2], self._last[3][:, [index]])

    def signals(self, experiment: Experiment, times: Array) -> tuple[Array, float]:
        """The signals in unsteady flow, and their estimated error."""
        until = experiment.release.age_at(times[-1])
        modes, error = fixed_modes(experiment, until, None), 0.0
        if modes is None:
            links = links_of(experiment)
            place = np.log([experiment["D"], links[0].peclet + 1e-3, max(k.extent for k in links)])
            if self._basis is None or np.abs(place - self._anchor).max() > 0.2:
                self._anchor = place
                self._basis = modes_for(speeds_of(experiment), until, self.tolerance, None)
            modes, error = self._basis
        dynamics = Dynamics(experiment, modes)
        return marched_signals(dynamics, dynamics.source(experiment), times), error
