"""A first point of the right orders of magnitude, from the rig and the outline of the data."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from mcident._types import Array
from mcident.estimation.observations import Observations
from mcident.estimation.variables import Variable, narrowest
from mcident.experiment.experiment import HEIGHTS, split_name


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


def _blind(data: Observations, trial: int) -> dict[str, float]:
    """A value for every parameter that may be free."""
    experiment, leader = data.experiments[trial], data.leaders[trial]
    release, radius, seen = experiment.release, experiment.channel.radius, leader.features.outline
    free, small = experiment.fit.free, narrowest(experiment)
    nearest = min((r.z for r in experiment.receivers if r.z is not None), default=None)
    length = experiment.channel.length
    start = release.z
    if start is None:
        start = 0.0 if nearest is None or nearest > 2 * small else nearest - 10 * small
        start = max(start, (nearest or length) / 4) if length else start
    values = {"release.z": start, "release.r": radius / 2, "release.r_width": radius / 2}
    values |= {"release.phi_width": 1.0, "release.z_width": small, HEIGHTS: 1.0}
    for receiver in experiment.receivers:
        beyond = (start + length) / 2 if length else start + 20 * small
        own = {"z": receiver.z or beyond, "r": radius / 2, "side": radius / 4, "length": small}
        own |= {"volume": (radius / 10) ** 3, "lag": receiver.lag or seen.width / 8}
        values |= {f"{receiver.name}.{key}": value for key, value in own.items()}
    for trace in data.traces:
        if trace.trial == trial:
            name, found = experiment.receivers[trace.receiver].name, trace.features
            values |= {
                f"{name}.offset": found.offset,
                f"{name}.drift": found.drift,
                f"{name}.gain": found.sign,
            }
    distance = max(abs(values[f"{experiment.receivers[leader.receiver].name}.z"] - start), small)
    age = (
        2 * seen.width
        if "release.time" in free
        else max(seen.onset - release.time, seen.width / 10)
    )
    values["v0"] = 1.2 * distance / age
    values["D"] = (
        0.075
        * (experiment.channel.v0 if "v0" not in free and experiment.channel.v0 else values["v0"])
        * radius**2
        / distance
    )
    values["release.duration"] = release.duration or seen.width / 8
    if "release.time" in free:
        values["release.time"] = seen.onset - age
    if "release.symbol_interval" in free:
        signal = leader.features.sign * data.values[leader.span]
        values["release.symbol_interval"] = symbol_interval(
            data.times[trial][leader.rows], signal, release.slots(), release.symbol_interval
        )
    return values


def first_guess(data: Observations, variables: Sequence[Variable]) -> tuple[Array, Array | None]:
    """A point that ignores hints for D and v0, and one that follows them if there are any."""
    blind = [_blind(data, trial) for trial in range(len(data.names))]

    def point(ignored: set[str]) -> Array:
        x = []
        for variable in variables:
            name, coordinates = variable.parameter, []
            for i in variable.trials:
                hint = None if name == HEIGHTS else data.experiments[i].get(name)
                usable = hint is not None and (
                    split_name(name)[1] not in ignored or name not in blind[i]
                )
                coordinates.append(
                    variable.coordinate(hint if usable and hint is not None else blind[i][name])
                )
            x.append(np.median(coordinates))
        return np.array(x)

    measured = {"gain", "offset", "drift", "time", "lag", "duration", "symbol_interval"}
    guess, hinted = point(measured | {"D", "v0"}), point(measured)
    return guess, None if np.array_equal(guess, hinted) else hinted
