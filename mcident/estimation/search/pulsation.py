"""The residuals of a fit without a pulsation suggest starting values for one.

A pulsation moves the particles to and fro round their steady path. To first order, that adds the
signal's own slope to it, modulated by a sinusoid:

    residual(t) = (a cos wt + b sin wt) dy/dt + (c cos wt + d sin wt) y.

The second term is the modulation of the flux through an outlet. Regression at each frequency w
gives a periodogram, whose peaks are the periods to try.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from mcident._types import Array
from mcident.errors import ComputationError
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.prepare.variables import having, moved_to
from mcident.experiment.parameters import Role

AMPLITUDE, PERIOD, PHASE = "pulsation.amplitude", "pulsation.period", "pulsation.phase"
QUARTER_TURNS = np.pi / 2 * np.arange(4)

_PROBE = 0.2  # the amplitude by which the model's response to a pulsation is measured
# A starting amplitude is at most this, so that the flow does not stop.
_LARGEST_START = 0.9
# At most this many peaks of the periodogram are tried.
_PEAKS = 3
# A peak with less than this share of the highest one's power is not tried.
_RIVAL_PEAK = 0.3
# The periodogram has this many frequencies within the width of one peak.
_OVERSAMPLING = 4
# A sample enters the periodogram if its signal exceeds this share of the trace's highest.
_VISIBLE = 0.02
# The periodogram takes at most this many samples, which bounds its time.
_MAX_SAMPLES = 4000
# This many frequencies are regressed at once, which bounds the memory.
_BLOCK = 64
# An open lower limit of ln period is replaced by this, so that the period is not 0.
_LOWEST_LOG = -600.0


class Ripple(NamedTuple):
    """A ripple is a peak of the periodogram, with its fall in chi-square and its period in s."""

    gain: float
    period: float


def _setting(objective: Objective, x: Array, values: dict[str, float]) -> Array:
    """Return the prediction with these values of the pulsation, whether they are free or not."""
    pairs = zip(objective.experiments(x), objective.data.times, strict=True)
    solved = [objective.model.solve(one.with_values(values), times) for one, times in pairs]
    return objective.data.flatten([one.readings for one in solved])


class _Regression:
    """This regresses the residuals at x, without any pulsation, on a pulsation's effect.

    What the other parameters could explain is projected out first.
    """

    def __init__(self, objective: Objective, x: Array) -> None:
        self._objective = objective
        self._x = x
        data = objective.data
        self._sd = objective.sd
        self._calm = _setting(objective, x, {AMPLITUDE: 0.0})
        others = ~having(objective.variables, Role.PULSATION)
        slopes = objective.slopes(x, others)[1][:, others] / self._sd[:, None]
        sizes = np.linalg.norm(slopes, axis=0) + 1e-300
        self._mended = linalg.orth(slopes / sizes) if others.any() else slopes
        self._times = np.concatenate([data.time_of(trace) for trace in data.traces])
        self._signal = self._calm - objective.baseline(x)
        self._rise = np.zeros(len(self._times))
        self._visible = np.zeros(len(self._times), bool)
        for trace in (trace for trace in data.traces if trace.trial == 0):
            own = self._signal[trace.span]
            times = self._times[trace.span]
            self._rise[trace.span] = np.gradient(own) / np.maximum(np.gradient(times), 1e-300)
            self._visible[trace.span] = np.abs(own) >= _VISIBLE * np.abs(own).max()

    def _left(self, columns: Array) -> Array:
        """Return these columns with the other parameters' derivatives projected out."""
        return np.asarray(columns - self._mended @ (self._mended.T @ columns))

    @property
    def centre(self) -> float:
        """Return the mean time of the pulse's flanks, on which a pulsation shows, in seconds."""
        return float(np.average(self._times, weights=(self._rise / self._sd) ** 2 + 1e-300))

    @property
    def passage(self) -> float:
        """Return the number of seconds for which the signal is visible at some receiver."""
        interval = np.median(np.diff(np.unique(self._times)))
        return float(interval * len(np.unique(self._times[self._visible])))

    def peaks(self, shortest: float, longest: float) -> list[Ripple]:
        """Return the periodogram's highest peaks between these periods, the highest first."""
        rows = np.flatnonzero(self._visible)
        rows = rows[np.argsort(self._times[rows])][:_MAX_SAMPLES]
        times = self._times[rows]
        step = 1 / (_OVERSAMPLING * (float(np.ptp(times)) or 1.0))
        nyquist = len(np.unique(times)) * _OVERSAMPLING * step / 2
        lowest = max(1 / longest, step)
        frequencies = np.arange(lowest, max(min(1 / shortest, nyquist), lowest) + step, step)
        misfit = self._left((self._objective.target - self._calm) / self._sd)[rows]
        carriers = np.column_stack([self._rise, self._signal])[rows] / self._sd[rows, None]
        carriers /= np.linalg.norm(carriers, axis=0) + 1e-300
        powers = []
        for block in np.array_split(frequencies, math.ceil(len(frequencies) / _BLOCK)):
            waves = np.exp(2j * np.pi * block[:, None, None] * times[:, None]) * carriers
            design = waves.view(float)  # (frequencies, samples, 4)
            taken = self._mended[rows].T @ design
            gram = design.mT @ design - taken.mT @ taken + 1e-6 * np.eye(4)
            overlap = (misfit @ design)[:, :, None]
            powers.append(np.sum(overlap * np.linalg.solve(gram, overlap), axis=(1, 2)))
        power = np.concatenate(powers)
        peaks = signal.find_peaks(np.pad(power, 1), _RIVAL_PEAK * power.max())[0] - 1
        highest = peaks[np.argsort(-power[peaks])][:_PEAKS]
        return [Ripple(float(power[k]), float(1 / frequencies[k])) for k in highest]

    def wave(self, period: float) -> complex:
        """Return amplitude * exp(i phase) of the pulsation with this period that fits best."""
        each = [
            _setting(self._objective, self._x, {AMPLITUDE: _PROBE, PERIOD: period, PHASE: phase})
            for phase in QUARTER_TURNS
        ]
        design = np.column_stack([each[0] - each[2], each[1] - each[3]]) / (2 * _PROBE)
        misfit = self._left((self._objective.target - self._calm) / self._sd)
        return complex(*np.linalg.lstsq(self._left(design / self._sd[:, None]), misfit)[0])


def strongest_ripple(objective: Objective, x: Array, cycles: float) -> tuple[Ripple | None, float]:
    """Return the ripple that would explain most of the misfit at x, and the longest period tried.

    The ripple must make at least this many `cycles` while the signal passes.
    """
    regression = _Regression(objective, x)
    longest = regression.passage / cycles
    return max(regression.peaks(longest / _MAX_SAMPLES, longest), default=None), longest


def pulsation_starts(objective: Objective, x: Array) -> list[Array]:
    """Return points like x, with the sought values of the pulsation that its misfit suggests."""
    variables = objective.variables
    sought = {variable.parameter: variable for variable in variables if variable.sought}
    fitted = objective.experiments(x)[0]
    regression = _Regression(objective, x)
    periods = [fitted[PERIOD]]
    if variable := sought.get(PERIOD):
        stated = objective.data.experiments[0].get(PERIOD)
        ends = (variable.value(max(end, _LOWEST_LOG)) for end in variable.limits)
        periods = [
            *filter(None, [stated]),
            *(one.period for one in regression.peaks(*ends)),
        ] or periods
    starts = []
    for period in periods:
        with suppress(ComputationError):  # it lies beyond the solver
            wave = regression.wave(period)
            values = {AMPLITUDE: min(abs(wave), _LARGEST_START), PHASE: float(np.angle(wave))}
            values[PERIOD] = period
            if PHASE not in sought:  # then the period must bring the phase about, where it shows
                lead = math.remainder(values[PHASE] - fitted[PHASE], 2 * math.pi) / (2 * math.pi)
                cycles = regression.centre / period
                values[PERIOD] *= cycles / (cycles + lead) if abs(cycles) > 1 else 1.0
            starts.append(moved_to(variables, x, {k: v for k, v in values.items() if k in sought}))
    return starts
