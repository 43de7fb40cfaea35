"""Finding spikes, steps and clipped readings. Each is known by its abrupt edges."""

import math

import numpy as np
from scipy import ndimage

from mcident._types import Array
from mcident.experiment.receiver import Receiver

_MOST_SPIKES = 0.15  # a larger share of the samples is the signal itself


def _jumps(values: Array, sd: Array | float) -> tuple[Array, Array]:
    """Each step beyond its neighbours' trend, and the least that is no noise."""
    steps = np.diff(values)
    trend = ndimage.median_filter(steps, 7, mode="mirror")
    spread = np.maximum(2**0.5 * sd, 1.5 * ndimage.median_filter(np.abs(steps - trend), 15))
    # The largest of n normal numbers is about sqrt(2 log n).
    return steps - trend, (math.sqrt(2 * math.log(len(values))) + 0.5) * spread


def find_spikes(values: Array, sd: Array) -> Array:
    """A mask of the short runs that leave the curve with a jump, and come back with one."""
    found = np.zeros(len(values) + 2, bool)
    if len(values) < 16:
        return found[1:-1]
    padded, sd = (
        np.concatenate([[np.median(values[:7])], values, [np.median(values[-7:])]]),
        np.pad(sd, 1, "edge"),
    )
    jumps, least = _jumps(padded, np.maximum(sd[1:], sd[:-1]))
    edges, longest = np.abs(jumps) > least, max(3, len(values) // 25)
    for first in np.flatnonzero(edges)[: len(values) // 2]:
        if found[first]:
            continue
        run = slice(first, first + longest + 1)
        away = np.sign(jumps[first]) * np.cumsum(jumps[run])
        back = np.flatnonzero(
            away < np.maximum(0.15 * np.maximum.accumulate(away), least[first] / 2)
        )
        if not len(back):
            continue
        # A smooth peak, however sharp, spreads its fall over several samples.
        falls = -np.diff(away[: back[0] + 1])
        if len(falls) and falls.max() > max(0.35 * away[: back[0]].max(), least[first] / 2):
            found[first + 1 : first + back[0] + 1] = True
    return np.asarray(found[1:-1] & (found.mean() < _MOST_SPIKES))


def find_step(values: Array, noise: float) -> tuple[int, float] | None:
    """The sample before the one jump that explains why they end on another level; its height."""
    if len(values) < 40:
        return None
    few = len(values) // 20
    change = np.median(values[-few:]) - np.median(values[:few])
    if abs(change) < 10 * noise:
        return None
    jumps, least = _jumps(values, noise)
    at = int(np.argmax(jumps * np.sign(change)))
    if abs(jumps[at]) < least[at] or abs(jumps[at] - change) > 0.3 * abs(change):
        return None
    return at, float(change)


def _ceiling(values: Array, counts: bool) -> Array:
    flat: Array = values == values.max()
    none = np.zeros(len(values), bool)
    if np.sum(flat[1:] & flat[:-1]) < (5 if counts else 2) or flat.all():
        return none
    # Rounding flattens a smooth peak too, but it leaves nearly as many samples on the next levels.
    below = np.unique(values[~flat], return_counts=True)[1][-3:]
    abrupt = np.abs(np.diff(values))[flat[1:] != flat[:-1]].max() > 1e-4 * np.ptp(values)
    return (
        none
        if flat.sum() < 3 * below.max() or not abrupt or (counts and values.max() < 10)
        else flat
    )


def _floor(values: Array) -> Array:
    """A clean or rounded baseline is flat too, but noise does not leave it in ever other steps, nor
    does a pulse end on it abruptly.
    """
    flat: Array = values == values.min()
    edges = np.diff(values)[flat[1:] != flat[:-1]]
    noisy = len(np.unique(np.abs(edges))) >= 6 and np.median(np.abs(edges)) > 1e-4 * np.ptp(values)
    cut = len(edges) >= 2 and min(edges.max(), -edges.min()) > 0.005 * np.ptp(values)
    rounded = flat.sum() < 3 * np.unique(values[~flat], return_counts=True)[1][:3].max(initial=0)
    fine = (
        len(np.unique(values)) > 10
        and np.diff(np.unique(values)).min() < np.abs(edges).min(initial=np.inf) / 2
    )
    return np.asarray(flat & (flat.sum() >= 8 and not rounded and (noisy or (cut and fine))))


def find_clipped(values: Array, receiver: Receiver, counts: bool) -> Array:
    """1 where the reading may really be higher, -1 where it may be lower, and 0 elsewhere."""
    if receiver.saturation is not None:
        side = 1.0 if receiver.saturation >= receiver.offset else -1.0
        top = receiver.is_clipped(values)
    else:
        middle = np.median(values[: max(len(values) // 25, 1)])
        side = 1.0 if values.max() - middle >= middle - values.min() else -1.0
        top = _ceiling(side * values, counts)
    return np.asarray(side * (1.0 * top - (_floor(side * values) & (not counts))))
