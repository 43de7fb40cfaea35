"""The first guess has the right orders of magnitude, from the rig and the data's outline."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from mcident._types import Array
from mcident.estimation.prepare.observations import Observations
from mcident.estimation.prepare.variables import Variable, having
from mcident.experiment.parameters import Role, kind_for, split_name

# The true symbol interval is sought within this share of a stated one.
_HINT_ERROR = 0.12
# Only this many of a train's first slots are compared with the signal.
_MAX_SLOTS = 600
# The signal is smoothed over this many samples, so that its derivative is not just noise.
_RISE_SMOOTHING = 1.5
# An interval of fewer samples than this cannot be resolved.
_SHORTEST_INTERVAL = 3
# Without a hint, the recording may be up to this many times as long as the train.
_MAX_IDLE = 10
# The train may also be up to this many times as long as the recording.
_MAX_OVERHANG = 1.5
# At least this many intervals are tried, which costs next to nothing.
_LEAST_TRIALS = 50
# At most this many are tried, which bounds the memory.
_MAX_TRIALS = 5000


def symbol_interval(times: Array, signal: Array, slots: Array, hint: float | None) -> float:
    """Estimate the symbol interval in seconds, from the autocorrelation of the signal's rises.

    The estimate is the interval at which this best matches the autocorrelation of `slots`, the
    indices of the slots that hold a pulse. If there is a `hint`, only intervals near it are tried.
    """
    span = float(np.ptp(times))
    step = span / len(times)
    even = np.interp(times[0] + step * np.arange(len(times)), times, signal)
    rises = np.maximum(ndimage.gaussian_filter1d(even, _RISE_SMOOTHING, order=1), 0)
    echo = fft.irfft(np.abs(fft.rfft(rises - rises.mean(), 2 * len(rises))) ** 2)[: len(rises)]
    pattern = np.bincount(slots - slots[0])[:_MAX_SLOTS]
    pairs = np.correlate(pattern, pattern, "full")[len(pattern) :]
    longest = span / max(slots[-1] - slots[0], 1)
    if hint:
        low, high = hint * (1 + _HINT_ERROR * np.array([-1, 1]))
    else:
        low = max(_SHORTEST_INTERVAL * step, longest / _MAX_IDLE)
        high = _MAX_OVERHANG * longest
    # Neighbouring trials move the last pulse by half a sample.
    trials = np.linspace(
        low, high, int(np.clip(2 * (high - low) * len(pairs) / step, _LEAST_TRIALS, _MAX_TRIALS))
    )
    lags = np.outer(trials / step, np.arange(1, len(pairs) + 1))
    scores = np.interp(lags, np.arange(len(echo)), echo, right=0.0) @ pairs
    return float(trials[scores.argmax()]) if np.ptp(scores) > 0 else hint or longest


def _start(data: Observations, name: str, trial: int, hinted: bool) -> float:
    """Return a parameter's starting value in one recording. If `hinted`, a stated value wins."""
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
    """Return a point that ignores the stated D and v0, and a point that uses them.

    The second is None if it would be the same as the first.
    """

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
