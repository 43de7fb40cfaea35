"""The forward model as estimators see it: readings, and their derivatives by named parameters.

A signal is a sum over paths, from each release, for each species, to its receiver. An engine gives
a path's pulse, the units in series reshape it, and the release's time course repeats it.
"""

import math
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache

from mcident._types import Array
from mcident.channel.compose.absorption import Absorption
from mcident.channel.compose.binding import bound
from mcident.channel.compose.network import NetworkSolver
from mcident.channel.compose.rig import Rig
from mcident.channel.compose.series import mixed
from mcident.channel.compose.sources import by_timing, course
from mcident.channel.compose.units import Unit, part_units, sensor_units
from mcident.channel.compose.unsteady import UNSTEADY_SLOPES, UnsteadyRig
from mcident.channel.engines.closed_forms import ClosedForm, Form
from mcident.channel.engines.engine import Engine
from mcident.channel.engines.laplace.engine import Laplace
from mcident.channel.engines.passages import Passages
from mcident.channel.engines.plume.engine import Plume
from mcident.channel.engines.stepped import Stepped
from mcident.channel.engines.tabulated.engine import Tabulated
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.physics.absorbers import require_solvable
from mcident.channel.physics.path import Path, path_of
from mcident.channel.physics.tubes import branches
from mcident.errors import InputError, Notice
from mcident.experiment.additions import Component
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, is_list, kind_for, split_name, with_role
from mcident.experiment.release import Release
from mcident.experiment.settings import MAX_SAMPLES, SolverSettings

# Relative steps of forward differences. The engines are smooth to 1e-7 of the peak at worst, so
# what acts weakly needs the long one, and what shifts a narrow peak the short one.
_STEP = 2e-5
_LONG_STEP = 1e-3
# A network's tubes change their plans at fixed values, where its signal jumps by a share of the
# tolerance. A step this many times as long keeps such a jump out of the derivative.
_IN_A_NETWORK = 10
_WEAK = (Role.DIFFUSION, Role.WALL, Role.SPREAD)
# A receiver whose signal is below this share of the largest is solved to a share of that instead.
_FAINT_RECEIVER = 1 / 30
_KEPT_PULSES = 128


class Solved(NamedTuple):
    """The model's answer at some times.

    `signals` are what the receivers see, and `readings` what their sensors show after gain and
    baseline. `slopes` are the readings' derivatives. `error` is a share of the peak.
    """

    signals: Array  # (times, receivers)
    readings: Array
    slopes: Array  # (times, receivers, parameters), with one column for each pulse of a list
    error: float


@dataclass
class _Sum:
    """Signals (times, receivers) as they are added up, path by path.

    `slopes` holds those derivatives that come exactly, each with shape (times, receivers, columns).
    `peaks` are the highest pulses at each receiver, and `misses` their errors.
    """

    signals: Array
    peaks: Array
    misses: Array
    slopes: dict[str, Array] = field(default_factory=dict)
    time_scale: float = math.inf  # of the sharpest pulse

    @staticmethod
    def empty(times: int, receivers: int) -> "_Sum":
        return _Sum(np.zeros((times, receivers)), np.zeros(receivers), np.zeros(receivers))

    def add_slope(self, name: str, receiver: int, columns: Array) -> None:
        if name not in self.slopes:
            self.slopes[name] = np.zeros((*self.signals.shape, columns.shape[1]))
        self.slopes[name][:, receiver] += columns

    def error(self, gains: Array) -> float:
        """Return the largest share of its peak by which a reading may be off."""
        peaks = self.peaks * gains
        scales = np.maximum(peaks, _FAINT_RECEIVER * peaks.max()) + 1e-300
        return float((self.misses * gains / scales).max())


def _rounded_up(until: float) -> float:
    """Return an age on a lattice of quarter octaves, so that neighbouring requests share pulses."""
    return float(2 ** (math.ceil(4 * math.log2(until)) / 4))


def _exact_slopes(
    experiment: Experiment, release: Release, component: Component, names: Collection[str]
) -> dict[str, dict[str, float]]:
    """Return the chain rule from a pulse's derivatives to the parameters of these names.

    For each derivative that an engine gives exactly, it holds the factor of each parameter.
    """
    if not names:
        return {}
    if experiment.parts or experiment.tubes or experiment.solver.modes or experiment.follows_coil:
        return {}
    chain = {
        "D": component.slopes,
        "decay": {"decay": 1.0},
        **{key: {release.parameter(key): 1.0} for key in ("z", "r", "phi")},
    }
    if not any(one.injection for one in experiment.releases):  # whose length goes with v0
        chain["v0"] = {"v0": 1.0}
        if "viscosity" in names:
            chain["v0"]["viscosity"] = -experiment["v0"] / experiment["viscosity"]
    wanted = {key: {n: f for n, f in own.items() if n in names} for key, own in chain.items()}
    return {key: factors for key, factors in wanted.items() if factors}


class Model:
    """Solves experiments that differ in their parameter values, reusing what it can.

    `free` names the parameters that will vary. A closed `form` replaces the solver.
    """

    def __init__(self, tolerance: float, free: Sequence[str] = (), form: Form | None = None):
        self.tolerance = tolerance
        self._free = free
        self._form = form
        moved = with_role(free, Role.RADIAL, Role.ACROSS)
        tables = Tabulated(tolerance, fitting=bool(free), any_source=bool(moved))
        self._inert = Plume(tolerance, tables, bool(free))
        self._walled = Plume(tolerance, Laplace(tolerance, tables), bool(free))
        self._passages = Passages(tolerance)
        self._absorbing = Absorption(tolerance, self._finer_engine, bool(free))
        self._network = NetworkSolver(tolerance, self._engine)
        self._stepped: dict[Hashable, Stepped] = {}
        self._marched = UnsteadyRig(tolerance, bool(free))
        self._siblings = {tolerance: self}
        self._recent: LRUCache[object, Pulse] = LRUCache(_KEPT_PULSES)

    def at(self, tolerance: float) -> "Model":
        """Return the model for this tolerance. It is kept, with all that it has solved."""
        if tolerance not in self._siblings:
            self._siblings[tolerance] = type(self)(tolerance, self._free, self._form)
            self._siblings[tolerance]._siblings = self._siblings
        return self._siblings[tolerance]

    def _engine(self, path: Path, passage: bool = False) -> Engine:
        """Choose the engine of a path. A `passage` leads through a whole tube of a network."""
        if self._form and path.absorbers:
            raise InputError("form: the closed forms have no absorbing receiver; remove the form")
        if self._form:
            return ClosedForm(self._form)
        if path.absorbers:
            return self._absorbing
        if passage:
            return self._passages
        return self._walled if path.link.wall else self._inert

    def _finer_engine(self, path: Path) -> Engine:
        """Return the engine of a path at a tighter tolerance."""
        return self.at(self.tolerance / 2)._engine(path)

    def _stepper(self, *owner: Hashable) -> Stepped:
        return self._stepped.setdefault(owner, Stepped(self.tolerance, bool(self._free)))

    def _after(self, pulse: Pulse, units: Sequence[Unit], until: float) -> Pulse:
        """Return the pulse after these units in series."""
        for unit in units:
            pulse = unit.passed(pulse, until, ClosedForm(self._form) if self._form else self._inert)
        return pulse

    def _pulse(
        self,
        experiment: Experiment,
        release: Release,
        index: int,
        D: float,
        until: float,
        columns: tuple[str, ...] = (),
    ) -> Pulse:
        """Return a path's pulse after its units, with the derivative `columns` its engine has.

        Replicates, and differences by what comes after the pulse, ask for the same one.
        """
        require_solvable(experiment)
        receiver = experiment.receivers[index]
        until = _rounded_up(until + receiver.smoothing)
        if experiment.tubes:
            arriving = self._network.pulse(experiment, release, index, D, until)
            sensed = self._after(arriving, sensor_units(receiver), until)
            return replace(sensed, duration=release.duration) if release.duration else sensed
        path = path_of(experiment, release, receiver, D)
        units = part_units(experiment, path, self.tolerance) if experiment.parts else ()
        units += sensor_units(receiver)
        key = path, units, experiment.solver.modes, until, columns
        if (pulse := self._recent.get(key)) is None:
            if experiment.solver.modes and not self._form:
                tube = experiment.with_tables(release=release, species=())
                tube = tube.with_values({"D": D, "spread": 0.0})
                pulse = self._stepper(release.name).pulse(tube, index, until)
            else:
                pulse = self._engine(path).pulse(path, until, bool(columns)).only(columns)
            self._recent[key] = pulse = self._after(pulse, units, until)
        return replace(pulse, duration=release.duration) if release.duration else pulse

    def pulse(
        self, experiment: Experiment, index: int, until: float, release: Release | None = None
    ) -> Pulse:
        """Return a receiver's response to one pulse up to the age `until`, in steady flow."""
        release = release or experiment.release
        components = experiment.components()
        pulses = [self._pulse(experiment, release, index, one.D, until) for one in components]
        return mixed(pulses, [one.share for one in components])

    def pulses_from_everywhere(
        self, experiment: Experiment, until: float, finest: float
    ) -> list[Pulse]:
        """Return each receiver's response to one particle that sets out anywhere in a network.

        A pulse has a column for the entry of each vessel, and then one for each junction. A mixture
        counts as one species of its mean D. Details shorter than the time `finest` may be lost.
        """
        D = experiment.mean_D
        until = _rounded_up(until)
        circuit = Rig(experiment, D, self.tolerance).circuit_from_everywhere(finest)
        pairs = zip(self._network.pulses(circuit, until), experiment.receivers, strict=True)
        return [self._after(pulse, sensor_units(receiver), until) for pulse, receiver in pairs]

    def network_transfer(self, experiment: Experiment, s: Array) -> tuple[Array, float]:
        """Return a network's transfer functions up to its sensors, shape (s, receivers).

        The second result is their error, as a share of the peak in time.
        """
        components = experiment.components()
        each = [self._network.transfer(experiment, one.D, s) for one in components]
        total = np.tensordot([one.share for one in components], [values for values, _ in each], 1)
        return total, max(error for _, error in each)

    def _add_path(
        self,
        total: _Sum,
        experiment: Experiment,
        release: Release,
        component: Component,
        times: Array,
        names: Collection[str],
    ) -> Array:
        """Add one species of one release to the total, and return its signals for a share of 1."""
        chain = _exact_slopes(experiment, release, component, names)
        own = [key for owner, key in map(split_name, names) if owner == release.name]
        until = release.age_at(times[-1])
        signals = np.empty_like(total.signals)
        for i in range(len(experiment.receivers)):
            pulse = self._pulse(experiment, release, i, component.D, until, tuple(chain))
            columns = course(pulse, times, release)
            signals[:, i] = columns[:, 0]
            columns = component.share * columns
            for k, key in enumerate(pulse.by, 1):
                for name, factor in chain[key].items():
                    total.add_slope(name, i, factor * columns[:, [k]])
            for key in own:
                name = release.parameter(key)
                if kind_for(key).role is Role.STRENGTH:
                    total.add_slope(name, i, columns[:, :1] / release.strength)
                elif kind_for(key).role in (Role.TIMING, Role.HEIGHT):
                    slope = by_timing(pulse.only(), times, release, key)
                    total.add_slope(name, i, component.share * slope)
            peak = abs(component.share) * float(pulse.values[:, 0].max())
            total.peaks[i] = max(total.peaks[i], peak)
            total.misses[i] = max(total.misses[i], peak * pulse.error)
            if experiment.receivers[i].binding:
                total.time_scale = min(total.time_scale, pulse.time_scale)
        total.signals += component.share * signals
        return signals

    def _steady(self, experiment: Experiment, times: Array, names: Collection[str]) -> _Sum:
        """Return the signals in steady flow, as a sum over the releases and the species."""
        total = _Sum.empty(len(times), len(experiment.receivers))
        components = experiment.components()
        each = np.zeros((len(components), *total.signals.shape))
        for release in experiment.releases:
            for k, component in enumerate(components):
                each[k] += self._add_path(total, experiment, release, component, times, names)
        shares = np.array([one.share for one in components])
        for name in with_role(names, Role.FRACTION):
            moved = experiment.with_values({name: (experiment.get(name) or 0.0) - _STEP})
            change = (shares - [one.share for one in moved.components()]) / _STEP
            total.slopes[name] = np.tensordot(change, each, 1)[:, :, None]
        if not experiment.wall.inert:  # only some paths then have exact slopes
            roles = (Role.STRENGTH, Role.TIMING, Role.HEIGHT, Role.FRACTION)
            total.slopes = {name: total.slopes[name] for name in with_role(total.slopes, *roles)}
        return total

    def _unsteady(self, experiment: Experiment, times: Array, names: Collection[str]) -> _Sum:
        """Return the signals in unsteady flow, where each release's course is marched in time."""
        require_solvable(experiment)
        total = _Sum.empty(len(times), len(experiment.receivers))
        if any(receiver.binding for receiver in experiment.receivers):
            names = ()  # receptors are followed at other times than the slopes are wanted at
        for release in experiment.releases:
            tubes = branches(experiment.with_tables(release=release))
            served = all(self._marched.serves(one.tube, times[-1]) for one in tubes)
            exact = UNSTEADY_SLOPES if served and release.shape == "point" else ()
            keys = tuple(k for k in exact if release.parameter(k) in names and not experiment.parts)
            for k, (share, tube, _) in enumerate(tubes):
                if served:
                    signals, peaks, misses = self._marched.signals(tube, times, keys)
                else:
                    signals, peaks, misses = self._stepper(release.name, k).signals(tube, times)
                total.signals += share * signals[:, :, 0]
                total.peaks = np.maximum(total.peaks, abs(share) * peaks)
                total.misses = np.maximum(total.misses, abs(share) * misses)
                signals[:, :, 0] /= release.strength
                for j, name in enumerate(map(release.parameter, (release.strength_key, *keys))):
                    if name in names:
                        total.slopes[name] = total.slopes.get(name, 0) + share * signals[:, :, [j]]
        return total

    def _linear(self, experiment: Experiment, times: Array, names: Collection[str]) -> _Sum:
        """Return the signals before any receptors bind them."""
        if experiment.channel.steady or self._form:
            return self._steady(experiment, times, names)
        return self._unsteady(experiment, times, names)

    def _binding_times(self, experiment: Experiment, times: Array, time_scale: float) -> Array:
        """Return these times, and enough others from the first release on to follow the signal."""
        begin = min(times[-1] - experiment.age_at(times[-1]), times[0])
        span = times[-1] - begin
        # The integration errs with the square of its step. Whole octaves keep a fit smooth.
        wanted = min(time_scale, span / 50) * math.sqrt(self.tolerance)
        step = 2.0 ** math.floor(math.log2(wanted))
        if span / step > MAX_SAMPLES:
            raise InputError("binding: the recording is too long for pulses this sharp; shorten it")
        even = begin + step * np.arange(math.ceil(span / step) + 1)
        # An unsteady flow is solved far more quickly at even times, between which B is smooth.
        return np.union1d(even[:-1], times) if experiment.channel.steady else even

    def _signals(self, experiment: Experiment, times: Array, names: Collection[str] = ()) -> _Sum:
        """Return the signals, which are the bound receptors where a receiver has any."""
        total = self._linear(experiment, times, names)
        if not any(receiver.binding for receiver in experiment.receivers):
            return total
        fine = self._binding_times(experiment, times, total.time_scale)
        total = self._linear(experiment, fine, names)
        for i, receiver in enumerate(experiment.receivers):
            if not receiver.binding:
                continue
            signal = total.signals[:, i].copy()
            total.signals[:, i] = bound(receiver.binding, fine, signal, np.zeros(0))[0]
            for slopes in total.slopes.values():
                slopes[:, i] = bound(receiver.binding, fine, signal, slopes[:, i])[1]
        signals = np.column_stack([np.interp(times, fine, column) for column in total.signals.T])
        rows = np.searchsorted(fine, times)  # only a steady flow has slopes, and it has these times
        slopes_there = {name: slopes[rows] for name, slopes in total.slopes.items()}
        return replace(total, signals=signals, slopes=slopes_there)

    def solve(self, experiment: Experiment, times: Array, names: Sequence[str] = ()) -> Solved:
        """Return the readings at sorted times, and their derivatives by the parameters `names`.

        A derivative that no engine has exactly is a forward difference.
        """
        total = self._signals(experiment, times, names)
        signals = total.signals
        receivers = experiment.receivers
        by_signal = np.empty((*signals.shape, 1))
        for i, receiver in enumerate(receivers):
            by_signal[:, i, 0] = receiver.shown_slope(signals[:, i])
        columns = [np.zeros((*signals.shape, 0))]
        for name in names:
            if name in total.slopes:
                columns.append(total.slopes[name] * by_signal)
            elif kind_for(name).role in (Role.GAIN, Role.BEND, Role.BASELINE):
                columns.append(experiment.reading_slopes(signals, times, name)[:, :, None])
            else:
                columns.append(self._difference(experiment, times, name, signals) * by_signal)
        # In a fit, a receiver has as much say as its readings are large.
        gains = np.abs([r.gain for r in receivers]) if self._free else np.ones(len(receivers))
        readings = experiment.readings(signals, times)
        return Solved(signals, readings, np.concatenate(columns, 2), total.error(gains))

    def _difference(self, experiment: Experiment, times: Array, name: str, base: Array) -> Array:
        """Return the forward difference of the signals `base` by one parameter."""

        def moved(value: object) -> Array:
            return self._signals(experiment.with_values({name: value}), times).signals

        if is_list(name):
            values = experiment.values_of(name)
            step = _step_for_list(times, name)
            each = values + step * np.eye(len(values))
            return np.stack([(moved(tuple(row)) - base) / step for row in each], 2)
        step = _step_for(experiment, times, name)
        return np.asarray((moved(experiment[name] + step) - base) / step)[:, :, None]


def _step_for_list(times: Array, name: str) -> float:
    """Return the step of a forward difference by one pulse's height, or its time in seconds."""
    is_time = kind_for(name).role is Role.TIMING
    return _LONG_STEP * ((float(np.ptp(times)) / len(times) or 1.0) if is_time else 1.0)


def _step_for(experiment: Experiment, times: Array, name: str) -> float:
    """Return the step of a forward difference in SI units. For r it leads away from the wall."""
    value = experiment[name]
    kind = kind_for(name)
    radius = experiment.channel.radius
    spacing = (times[-1] - times[0]) / max(len(times), 100) or 1.0
    natural_sizes = {
        "m": radius,
        "s": spacing,
        "1/s": 0.01 / spacing,
        "m/s": radius / spacing / 100,
        "m^3": spacing * experiment["v0"] * experiment.channel.mean_area,
    }
    natural = natural_sizes.get(kind.unit, 0.0 if value else 1.0)
    if kind.unit == "m^3/s":
        natural = experiment["v0"] * experiment.channel.mean_area
    if kind.role in (Role.POSITION, Role.RADIAL, Role.ANGLE, Role.TIMING):
        size = natural or 1.0
    elif kind.role is Role.PULSATION:  # a period's step turns the last phase as a phase's does
        size = value / max(np.abs(times).max() / value, 1.0) if kind.unit == "s" else 1.0
    else:
        size = max(abs(value), natural / 100)
    step = size * (_LONG_STEP if kind.role in _WEAK else _STEP)
    if experiment.tubes:
        step *= _IN_A_NETWORK
    return float(-step if kind.role is Role.RADIAL and value > radius / 2 else step)


def truncation_error(experiment: Experiment, times: Array, solved: Solved) -> float:
    """Return the solver's error as a share of the peak.

    For a fixed truncation, it is the difference from a solve with a free one.
    """
    if not experiment.solver.modes:
        return solved.error
    free = experiment.with_tables(solver=SolverSettings())
    converged = Model(experiment.solver.tolerance).solve(free, times).signals
    peaks = np.abs(converged).max(axis=0) + 1e-300
    return float((np.abs(solved.signals - converged) / peaks).max())


def tolerance_notices(error: float | None, experiment: Experiment) -> tuple[Notice, ...]:
    """Return an alarm if the solver has missed its tolerance."""
    tolerance = experiment.solver.tolerance
    if error is None or error <= tolerance:
        return ()
    remedy = "remove solver.modes to have the truncation chosen"
    if not experiment.solver.modes:
        remedy = "the receiver may see next to nothing, or the release is too narrow to resolve"
    if experiment.follows_coil:
        remedy = "a coil with an alpha below about 0.1 gives a pulse too sharp to resolve"
    message = (
        f"the model's error may be {error:.1g} of its peak, above the tolerance of {tolerance:g}"
    )
    return (Notice("tolerance-not-met", f"{message}; {remedy}"),)
