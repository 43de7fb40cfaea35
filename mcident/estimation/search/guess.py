"""A first point of the right orders of magnitude, from the rig and the outline of the data."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from mcident._types import Array
from mcident.estimation.prepare.observations import Observations
from mcident.estimation.prepare.variables import Variable, having
from mcident.experiment.parameters import Role, kind_for


def symbol_interval(times: Array, signal: Array, slots: Array, hint: float | None) -> float:
    """The interval at which the signal's rises repeat as these symbols do."""
    step = float(times[-1] - times[0]) / len(times)
    even = np.interp(times[0] + step * np.arange(len(times)), times, signal)
    rises = np.maximum(ndimage.gaussian_filter1d(even, 1.5, order=1), 0)
    echo = fft.irfft(np.abs(fft.rfft(rises - rises.mean(), 2 * len(rises))) ** 2)[: len(rises)]
    pattern = np.bincount(slots - slots[0])[:600]
    pairs = np.correlate(pattern, pattern, "full")[len(pattern) :]
    longest = (times[-1] - times[0]) / max(slots[-1] - slots[0], 1)
    low, high = (0.88 * hint, 1.12 * hint) if hint else (max(3 * step, longest / 10), 1.5 * longest)
    trials = np.linspace(low, high, int(np.clip(2 * (high - low) * len(pairs) / step, 50, 5000)))
    lags = np.outer(trials / step, np.arange(1, len(pairs) + 1))
    scores = np.interp(lags, np.arange(len(echo)), echo, right=0.0) @ pairs
    return float(trials[scores.argmax()]) if np.ptp(scores) > 0 else hint or longest


def _start(data: Observations, name: str, trial: int, hinted: bool) -> float:
    scales, kind, leader = data.scales(name, trial), kind_for(name), data.leaders[trial]
    if name == "release.symbol_interval":
        signal = leader.features.sign * data.values[leader.span]
        slots = data.experiments[trial].release.slots()
        return symbol_interval(data.times[trial][leader.rows], signal, slots, scales.hint)
    if hinted and scales.hint is not None and kind.role in (Role.DIFFUSION, Role.SPEED):
        return scales.hint
    return kind.start(scales)


def first_guess(data: Observations, variables: Sequence[Variable]) -> tuple[Array, Array | None]:
    """A point that ignores hints for D and v0, and one that follows them if there are any."""

    def coordinate(v: Variable, hinted: bool) -> float:
        if v.stated:
            return v.stated[0]
        return float(
            np.median([v.coordinate(_start(data, v.parameter, i, hinted)) for i in v.trials])
        )

    guess = np.array([coordinate(variable, False) for variable in variables])
    hinted = guess.copy()
    for k in np.flatnonzero(having(variables, Role.DIFFUSION, Role.SPEED)).tolist():
        hinted[k] = coordinate(variables[k], True)
    return guess, None if np.array_equal(guess, hinted) else hinted
