"""The forward model as estimators see it: readings, and their derivatives by named parameters."""

import math
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache

from mcident._types import Array
from mcident.channel.compose.lag import lagged
from mcident.channel.compose.series import convolved, mixed
from mcident.channel.compose.sources import by_timing, course
from mcident.channel.engines.closed_forms import ClosedForm, Form
from mcident.channel.engines.engine import Engine
from mcident.channel.engines.laplace.engine import Laplace
from mcident.channel.engines.stepped import Stepped
from mcident.channel.engines.tabulated.engine import Tabulated
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.physics.tubes import branches, part_tube, residence
from mcident.errors import Notice
from mcident.experiment.additions import shares_of
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import HEIGHTS, Role, kind_for, with_role
from mcident.experiment.settings import SolverSettings

# Relative steps of forward differences. The engines are smooth to 1e-7 of the peak at worst, so
# what acts weakly needs the long one, and what shifts a narrow peak the short one.
_STEP, _LONG_STEP = 2e-5, 1e-3
# The keys of release and receiver that act on a pulse once it is made.
_LATER = {
    "time",
    "event",
    "symbols",
    "symbol_interval",
    "heights",
    "inlet",
    "gain",
    "offset",
    "drift",
}


class Solved(NamedTuple):
    """`signals` come before gain and baseline. `error` is a share of their peak."""

    signals: Array  # (times, receivers)
    readings: Array
    slopes: Array  # (times, receivers, parameters), with one column for each of several heights
    error: float


class Model:
    """Solves experiments that differ in their parameter values, reusing what it can.

    `free` names the parameters that will vary. A closed `form` replaces the solver.
    """

    def __init__(self, tolerance: float, free: Sequence[str] = (), form: Form | None = None):
        self.tolerance, self._form, self._fitting = tolerance, form, bool(free)
        self._stepped, self._tabulated = Stepped(tolerance), Tabulated(tolerance, free)
        self._free, self._siblings = free, {tolerance: self}
        self._laplace = Laplace(tolerance, self._tabulated)
        self._recent: LRUCache[Hashable, Pulse] = LRUCache(32)

    def at(self, tolerance: float) -> "Model":
        """The model for this tolerance, which keeps what it has made for whoever asks next."""
        if tolerance not in self._siblings:
            self._siblings[tolerance] = Model(tolerance, self._free, self._form)
            self._siblings[tolerance]._siblings = self._siblings
        return self._siblings[tolerance]

    def _engine(self, tube: Experiment) -> Engine:
        if self._form:
            return ClosedForm(self._form)
        if tube.solver.modes:
            return self._stepped
        return self._tabulated if tube.wall.inert else self._laplace

    def _through(self, tube: Experiment, index: int, until: float, names: Collection[str]) -> Pulse:
        """Replicates, and differences by what comes after the pulse, ask for the same one."""
        if tube.ideal:  # quicker to compute than to look up
            return self._computed(tube, index, until, names)
        until = 2 ** (math.ceil(4 * math.log2(until)) / 4)
        ends = (*vars(tube.release).items(), *vars(tube.receivers[index]).items())
        places = tuple(value for name, value in ends if name not in _LATER)
        key = tube.channel, tube.wall, tube.parts, tube.solver, places, until, tuple(names)
        if key not in self._recent:
            self._recent[key] = self._computed(tube, index, until, names)
        return self._recent[key]

    def _computed(
        self, tube: Experiment, index: int, until: float, names: Collection[str]
    ) -> Pulse:
        """One species' pulse, through the channel, the parts and the receiver's lag.

        It carries those derivatives by `names` that its engine has and that the parts leave alone.
        """
        receiver, names = tube.receivers[index], () if tube.parts else names
        pulse = self._engine(tube).pulse(tube, receiver, until, bool(names)).only(names)
        for part in (part for part in tube.parts if part.kind == "tube"):
            further = part_tube(tube, part, self.tolerance)
            passage = self._engine(further).pulse(further, further.receivers[0], until, False)
            pulse = convolved(pulse, passage, until, self.tolerance)
        mixers = (residence(tube, part) for part in tube.parts if part.kind == "mixer")
        for lag in (*mixers, receiver.lag):
            pulse = lagged(pulse, lag, until)
        return replace(pulse, duration=tube.release.duration) if tube.release.duration else pulse

    def pulse(self, experiment: Experiment, index: int, until: float) -> Pulse:
        """One receiver's response to one release up to the age `until`, in steady flow."""
        shares, tubes, _ = zip(*branches(experiment), strict=True)
        return mixed([self._through(tube, index, until, ()) for tube in tubes], shares)

    def _of_species(
        self, tube: Experiment, times: Array, names: Collection[str]
    ) -> tuple[Array, dict[str, Array], float]:
        release, receivers = tube.release, tube.receivers
        until = release.age_at(times[-1])
        pulses = [self._through(tube, i, until, names) for i in range(len(receivers))]
        carried = np.stack([course(pulse, times, release) for pulse in pulses], 1)
        exact = {name: carried[:, :, [i]] for i, name in enumerate(pulses[0].by, 1)}
        for name in with_role(names, Role.TIMING, Role.HEIGHT):
            exact[name] = np.stack([by_timing(p.only(), times, release, name) for p in pulses], 1)
        errors = np.array([pulse.error for pulse in pulses])
        if self._fitting and len(pulses) > 1:
            # A receiver that sees next to nothing has as little say in a fit.
            peaks = np.abs([r.gain for r in receivers]) * [p.values[:, 0].max() for p in pulses]
            errors *= np.minimum(30 * (peaks + 1e-300) / (peaks.max() + 1e-300), 1)
        return carried[:, :, 0], exact, float(errors.max())

    def _signals(
        self, experiment: Experiment, times: Array, names: Sequence[str] = ()
    ) -> tuple[Array, dict[str, Array], float]:
        """With the derivatives that come exactly, and the error."""
        if not experiment.channel.steady and not self._form:
            signals, error = self._stepped.signals(experiment, times)
            return signals, {}, error
        if not experiment.species:
            return self._of_species(experiment, times, names)
        each, exact, error = [], dict[str, Array](), 0.0
        for share, tube, D in branches(experiment):
            own, slopes, miss = self._of_species(tube, times, [*names, *["D"] * (D in names)])
            for name, slope in slopes.items():
                label = D if name == "D" else name
                exact[label] = exact.get(label, 0.0) + share * slope
            each.append(own)
            error = max(error, miss)
        shares = np.array(shares_of(experiment.species))
        for name in with_role(names, Role.FRACTION):
            moved = experiment.with_values({name: (experiment.get(name) or 0.0) - _STEP})
            change = (shares - shares_of(moved.species)) / _STEP
            exact[name] = np.tensordot(change, each, 1)[:, :, None]
        return np.tensordot(shares, each, 1), exact, error

    def solve(self, experiment: Experiment, times: Array, names: Sequence[str] = ()) -> Solved:
        """At sorted times. Derivatives that no engine has exactly are forward differences."""
        signals, exact, error = self._signals(experiment, times, names)
        readings, columns = experiment.readings(signals, times), [np.zeros((*signals.shape, 0))]
        for name in names:
            role, gains = kind_for(name).role, [[r.gain] for r in experiment.receivers]
            if name in exact:
                columns.append(exact[name] * gains)
            elif role is Role.STRENGTH:
                columns.append(signals[:, :, None] * gains / experiment[name])
            elif role in (Role.GAIN, Role.BASELINE):
                columns.append(experiment.reading_slopes(signals, times, name)[:, :, None])
            else:
                columns.append(self._difference(experiment, times, name, signals) * gains)
        return Solved(signals, readings, np.concatenate(columns, 2), error)

    def _difference(self, experiment: Experiment, times: Array, name: str, base: Array) -> Array:
        def moved(value: object) -> Array:
            return self._signals(experiment.with_values({name: value}), times)[0]

        if name == HEIGHTS:
            each = np.eye(len(experiment.release.slots()))
            return np.stack([moved(tuple(row)) for row in each], 2)
        value, kind, radius = experiment[name], kind_for(name), experiment.channel.radius
        spacing = (times[-1] - times[0]) / max(len(times), 100) or 1.0
        natural = {"m": radius, "s": spacing, "1/s": 0.01 / spacing, "m/s": radius / spacing / 100}
        natural["m^3"] = spacing * experiment["v0"] * experiment.channel.mean_area
        relative = kind.role not in (Role.POSITION, Role.RADIAL, Role.ANGLE, Role.TIMING)
        scale = natural.get(kind.unit, float(not value))
        step = _STEP * (max(abs(value), scale / 100) if relative else scale or 1.0)
        if kind.role in (Role.DIFFUSION, Role.WALL):
            step *= _LONG_STEP / _STEP
        if kind.role is Role.RADIAL and value > radius / 2:  # away from the wall
            step = -step
        return np.asarray((moved(value + step) - base) / step)[:, :, None]


def truncation_error(experiment: Experiment, times: Array, solved: Solved) -> float:
    """The solver's own estimate; a fixed truncation is measured against a free one."""
    if not experiment.solver.modes:
        return solved.error
    free = experiment.with_tables(solver=SolverSettings())
    converged = Model(experiment.solver.tolerance).solve(free, times).signals
    peaks = np.abs(converged).max(axis=0) + 1e-300
    return float((np.abs(solved.signals - converged) / peaks).max())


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
