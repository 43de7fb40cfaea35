"""A first point of the right orders of magnitude, from the rig and the outline of the data."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from mcident._types import Array
from mcident.estimation.prepare.observations import Observations
from mcident.estimation.prepare.variables import Variable, having
from mcident.experiment.parameters import Role, kind_for, split_name

_HINT_ERROR = 0.12  # of a stated interval, within which the true one is sought
_MAX_SLOTS = 600  # of a train, that are compared with the signal


def symbol_interval(times: Array, signal: Array, slots: Array, hint: float | None) -> float:
    """The interval in seconds at which the signal's rises repeat as these slots do."""
    span = float(np.ptp(times))
    step = span / len(times)
    even = np.interp(times[0] + step * np.arange(len(times)), times, signal)
    rises = np.maximum(ndimage.gaussian_filter1d(even, 1.5, order=1), 0)
    echo = fft.irfft(np.abs(fft.rfft(rises - rises.mean(), 2 * len(rises))) ** 2)[: len(rises)]
    pattern = np.bincount(slots - slots[0])[:_MAX_SLOTS]
    pairs = np.correlate(pattern, pattern, "full")[len(pattern) :]
    longest = span / max(slots[-1] - slots[0], 1)
    if hint:
        low, high = hint * (1 + _HINT_ERROR * np.array([-1, 1]))
    else:
        low = max(3 * step, longest / 10)
        high = 1.5 * longest
    # Neighbouring trials move the last pulse by half a sample.
    trials = np.linspace(low, high, int(np.clip(2 * (high - low) * len(pairs) / step, 50, 5000)))
    lags = np.outer(trials / step, np.arange(1, len(pairs) + 1))
    scores = np.interp(lags, np.arange(len(echo)), echo, right=0.0) @ pairs
    return float(trials[scores.argmax()]) if np.ptp(scores) > 0 else hint or longest


def _start(data: Observations, name: str, trial: int, hinted: bool) -> float:
    scales = data.scales(name, trial)
    kind = kind_for(name)
    experiment = data.experiments[trial]
    release = experiment.release_named(split_name(name)[0])
    several = len(experiment.releases) > 1
    if release and name == release.parameter("symbol_interval") and not (several and scales.hint):
        leader = data.leaders[trial]
        signal = leader.features.sign * data.values[leader.span]
        return symbol_interval(data.time_of(leader), signal, release.slots(), scales.hint)
    # The data's first pulse tells the time of one release only.
    stated = (Role.TIMING,) if several else ()
    if scales.hint is not None and (hinted or kind.role in stated):
        return scales.hint
    return kind.start(scales)


def first_guess(data: Observations, variables: Sequence[Variable]) -> tuple[Array, Array | None]:
    """A point that ignores hints for D and v0, and one that follows them if there are any."""

    def coordinate(variable: Variable, hinted: bool) -> float:
        if variable.stated:
            return variable.stated[0]
        starts = (_start(data, variable.parameter, trial, hinted) for trial in variable.trials)
        return float(np.median([variable.coordinate(start) for start in starts]))

    guess = np.array([coordinate(variable, False) for variable in variables])
    hinted = guess.copy()
    for k in np.flatnonzero(having(variables, Role.DIFFUSION, Role.SPEED)).tolist():
        hinted[k] = coordinate(variables[k], True)
    return guess, None if np.array_equal(guess, hinted) else hinted
