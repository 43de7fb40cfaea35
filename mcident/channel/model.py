"""The forward model as estimators see it: readings, and their derivatives by named parameters."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mcident._types import Array
from mcident.channel.closed_forms import Form, closed_impulse
from mcident.channel.open_tube import BY_PECLET, BY_PHI, BY_R, BY_Z, VALUE
from mcident.channel.plan import Plan, make_plan, shared_plan
from mcident.channel.pulse import Pulse
from mcident.channel.shapes import Link, link_to, receiver_size
from mcident.channel.truncated import Truncated
from mcident.errors import Notice
from mcident.experiment.experiment import HEIGHTS, Experiment, split_name, unit_of
from mcident.experiment.settings import SolverSettings

# The derivatives that a pulse carries, in its columns after the value.
CARRIED = ("D", "v0", "release.z", "release.r", "release.phi", "decay")
_SOURCE_SHAPE = {"release.r", "release.r_width", "release.phi_width", "release.beta"}
_KEPT_PLANS = 64


class Model:
    """Solves experiments that differ in their parameter values, reusing what it can.

    `free` names the parameters that will vary. With a `form`, that closed form replaces the
    solver. After each call `error` is the estimated error as a share of the peak.
    """

    def __init__(self, tolerance: float, free: Sequence[str] = (), form: Form | None = None):
        self.tolerance, self.form, self.error = tolerance, form, 0.0
        self._fitting, self._any_source = bool(free), not _SOURCE_SHAPE.isdisjoint(free)
        self._plans: list[Plan] = []
        self._truncated = Truncated(tolerance)

    def _plan(self, link: Link, horizon: float) -> Plan:
        if not self._fitting:
            return shared_plan(link, horizon, self.tolerance)
        # The plan used last comes first, so that the model is smooth while a fit converges.
        for i, plan in enumerate(self._plans):
            if plan.serves(link, horizon):
                self._plans.insert(0, self._plans.pop(i))
                return plan
        plan = make_plan(link, horizon, self.tolerance, self._any_source, self._plans)
        self._plans = [plan, *self._plans[:_KEPT_PLANS]]
        return plan

    def _tabulated(self, experiment: Experiment) -> bool:
        return not self.form and not experiment.solver.modes and experiment.channel.steady

    def pulse(self, experiment: Experiment, index: int, until: float, carry: bool = False) -> Pulse:
        """One receiver's response to one release up to the age `until`, in steady flow.

        With `carry` its columns also hold the derivatives by `CARRIED`.
        """
        channel, release, receiver = (
            experiment.channel,
            experiment.release,
            experiment.receivers[index],
        )
        link, radius, D, v0 = (
            link_to(experiment, receiver),
            channel.radius,
            experiment["D"],
            experiment["v0"],
        )
        clock = radius**2 / D
        if experiment.solver.modes and not self.form:
            pulse = self._truncated.pulse(experiment, index, until)
        else:
            if self.form:
                times, response = closed_impulse(self.form, link, until / clock)
                response = response[:, None]
            else:
                plan = self._plan(link, until / clock)
                times, response = plan.times, plan.response(link, carry)
                self.error = max(self.error, plan.error)
            knots, outlet = times * clock, receiver.shape == "outlet"
            if carry:
                value, by_peclet = response[:, VALUE], response[:, BY_PECLET]
                # At a fixed Peclet number the response depends on D t alone.
                by_clock = times * plan.grid.slopes(value)
                by_speed = (by_peclet + outlet * value) / max(v0, link.peclet * D / radius)
                by_place = response[:, [BY_Z, BY_R, BY_PHI]] / [radius, radius, 1.0]
                response = np.column_stack(
                    [value, (by_clock - by_peclet) / D, by_speed, by_place, -knots * value]
                )
            size = release.amount * receiver_size(experiment, receiver) * (v0 if outlet else 1.0)
            response = response * (size * np.exp(-channel.decay * knots))[:, None]
            grid = None if self.form else plan.grid
            pulse = Pulse(knots, response, link.gap < 0 < link.span, grid=grid)
        pulse = pulse.lagged(receiver.lag, until)
        return replace(pulse, duration=release.duration) if release.duration else pulse

    def _pulses(self, experiment: Experiment, times: Array, carry: bool) -> list[Pulse]:
        until, pulses, errors = experiment.release.age_at(times[-1]), [], []
        for i in range(len(experiment.receivers)):
            self.error = 0.0
            pulses.append(self.pulse(experiment, i, until, carry))
            errors.append(self.error)
        if self._fitting and len(pulses) > 1:
            # A receiver that sees next to nothing has as little say in a fit.
            pairs = zip(experiment.receivers, pulses, strict=True)
            peaks = np.array([abs(r.gain) * p.values[:, 0].max() for r, p in pairs]) + 1e-300
            errors = (errors * np.minimum(30 * peaks / peaks.max(), 1)).tolist()
        self.error = max(errors)
        return pulses

    def signals(self, experiment: Experiment, times: Array) -> Array:
        """The signals before gain and offset at sorted times, shape (times, receivers)."""
        if not experiment.channel.steady and not self.form:
            signals, self.error = self._truncated.signals(experiment, times)
            return signals
        pulses = self._pulses(experiment, times, False)
        return np.concatenate([pulse.course(times, experiment.release) for pulse in pulses], 1)

    def readings(self, experiment: Experiment, times: Array) -> Array:
        return experiment.readings(self.signals(experiment, times), times)

    def truncation_error(self, experiment: Experiment, times: Array, signals: Array) -> float:
        """The error of the `signals` just computed; a fixed truncation is measured against a free
        one.
        """
        if not experiment.solver.modes:
            return float(self.error)
        free = experiment.model_copy(update={"solver": SolverSettings()})
        converged = self.signals(free, times)
        peaks = np.abs(converged).max(axis=0) + 1e-300
        return float((np.abs(signals - converged) / peaks).max())

    def linearise(
        self, experiment: Experiment, times: Array, names: Sequence[str]
    ) -> tuple[Array, Array]:
        """The readings, and their derivatives with shape (times, receivers, parameters).

        `release.heights` takes one column for each pulse. The derivatives by D, v0, decay, the
        release's position, timing and amounts, gain, offset and drift are exact; the others are
        central differences.
        """
        release, receivers = experiment.release, experiment.receivers
        gains = np.array([receiver.gain for receiver in receivers])
        exact: dict[str, Array] = {}
        if self._tabulated(experiment):
            pulses = self._pulses(experiment, times, True)
            carried = np.stack([pulse.course(times, release) for pulse in pulses], 1)
            signals = carried[:, :, 0]
            exact = {name: carried[:, :, [i]] for i, name in enumerate(CARRIED, 1) if name in names}
            for name in {"release.time", "release.symbol_interval", HEIGHTS}.intersection(names):
                exact[name] = np.stack([p.first.by_timing(times, release, name) for p in pulses], 1)
        else:
            signals = self.signals(experiment, times)
        error, columns = self.error, [np.zeros((*signals.shape, 0))]
        for name in names:
            owner, key = split_name(name)
            if name in exact:
                column = exact[name] * gains[:, None]
            elif key == "amount":
                column = (signals * gains / release.amount)[:, :, None]
            elif key in ("gain", "offset", "drift"):
                own = np.array([receiver.name == owner for receiver in receivers])
                basis = {"gain": signals, "offset": np.ones_like(signals), "drift": times[:, None]}
                column = (basis[key] * own)[:, :, None]
            else:
                column = self._difference(experiment, times, name) * gains[:, None]
            columns.append(column)
        self.error = error
        return experiment.readings(signals, times), np.concatenate(columns, 2)

    def _difference(self, experiment: Experiment, times: Array, name: str) -> Array:
        if name == HEIGHTS:
            each = np.eye(len(experiment.release.slots()))
            alone = (self.signals(experiment._with({name: tuple(row)}), times) for row in each)
            return np.stack(list(alone), 2)
        value, unit = experiment[name], unit_of(name)
        spacing = (times[-1] - times[0]) / max(len(times), 100) or 1.0
        natural = {"m": experiment.channel.radius, "s": spacing, "1/s": 0.01 / spacing, "rad": 1.0}
        signed = split_name(name)[1] in ("z", "phi", "time")
        step = 1e-4 * (natural[unit] if signed else abs(value) or natural.get(unit, 1.0))
        if name == "release.symbol_interval":
            step /= len(experiment.release.symbols or "1")
        low = value - step if signed else max(value - step, 0.0)
        top = experiment.channel.radius if split_name(name)[1] == "r" else math.inf
        high = min(value + step, top)
        above, below = (self.signals(experiment._with({name: x}), times) for x in (high, low))
        return np.asarray((above - below) / (high - low))[:, :, None]


def tolerance_notices(error: float | None, experiment: Experiment) -> tuple[Notice, ...]:
    tolerance = experiment.solver.tolerance
    if error is None or error <= tolerance:
        return ()
    remedy = "remove solver.modes to have the truncation chosen"
    if not experiment.solver.modes:
        remedy = "the receiver may see next to nothing, or the release is too narrow to resolve"
    message = (
        f"the model's error may be {error:.1g} of its peak, above the tolerance of {tolerance:g}"
    )
    return (Notice("tolerance-not-met", f"{message}; {remedy}"),)
