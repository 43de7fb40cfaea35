"""Finding spikes, steps, clipped readings and repeated ones, before or beside a fit."""

import math

import numpy as np
from scipy import ndimage

from mcident._types import Array
from mcident.estimation.prepare.features import end_length, rounding_step
from mcident.experiment.receiver import Receiver

MOST_SPIKES = 0.15  # a larger share of the samples is the signal itself
_RETURNED = 0.15  # of its height, at which a spike is over
_ABRUPT = 0.35  # of its height, by which a spike falls in one sample and a smooth peak does not
_NARROW = 5  # a bubble passes at least this many times faster than the pulse
_STANDS_OUT = 8.0  # deviations: beyond what even heavy-tailed noise reaches
_LOWER_QUARTILE = 0.32  # of the size of a standard normal number
_FINE = 1e-4  # of the range: a step this small is that of a curve that levels off
_PILED_UP = 3  # a cut holds this many times more readings than any level next to it
_LEAST_CHANGES = 10  # of the reading, from which to tell how a logger repeats its values
# A smooth top that a deadband has flattened is entered and left by steps of a few deadbands.
_DEADBANDS_AT_A_CUT = 4


def find_deadband(values: Array, adjacent: Array | None = None) -> float:
    """Return the change below which the logger repeats its last reading, or 0 if it never does.

    A logger with a deadband makes no step smaller than that, and many that are little larger.
    Rounding does the same, but then no two levels are closer than a step either. For a logger that
    repeats every reading equally often, whatever the signal does, the deadband is infinite.

    `adjacent` marks the pairs of neighbouring values that have no missing sample between them.
    """
    steps = np.abs(np.diff(values))
    changes = np.flatnonzero(steps)
    inner = (values > values.min()) & (values < values.max())  # a floor or a ceiling repeats too
    if len(changes) < _LEAST_CHANGES or not np.any(inner[1:] & (steps == 0)):
        return 0.0
    repeats = np.diff(changes, prepend=-1) - 1  # those before each change
    fewest, most = np.quantile(repeats, [0.1, 0.9])
    if fewest >= 1 and most <= fewest + 1:
        return math.inf
    # Many loggers also write a new reading after a fixed wait, however little it has changed.
    trusted = repeats < repeats.max()
    if adjacent is not None:
        trusted &= adjacent[changes]
    sizes = steps[changes[trusted]]
    if len(sizes) < _LEAST_CHANGES:
        return 0.0
    deadband = float(sizes.min())
    closest_levels = float(np.diff(np.unique(values)).min())
    is_an_edge = np.quantile(sizes, 0.1) < 3 * deadband
    is_no_rounding = deadband > max(1.5 * closest_levels, _FINE * np.ptp(values))
    return deadband if is_an_edge and is_no_rounding else 0.0


def _finite_deadband(values: Array) -> float:
    deadband = find_deadband(values)
    return deadband if math.isfinite(deadband) else 0.0


def _jumps(values: Array, sd: Array | float) -> tuple[Array, Array]:
    """Each step beyond its neighbours' trend, and the least such step that is no noise."""
    steps = np.diff(values)
    jumps = steps - ndimage.median_filter(steps, 7, mode="mirror")
    spread = np.maximum(2**0.5 * sd, 1.5 * ndimage.median_filter(np.abs(jumps), 15))
    # The largest of n normal numbers is about sqrt(2 log n).
    return jumps, (math.sqrt(2 * math.log(len(values))) + 0.5) * spread


def find_spikes(values: Array, sd: Array) -> Array:
    """A mask of the short runs that leave the curve with a jump, and come back with one."""
    if len(values) < 16:
        return np.zeros(len(values), bool)
    padded = np.concatenate([[np.median(values[:7])], values, [np.median(values[-7:])]])
    sd = np.pad(np.maximum(sd, _finite_deadband(values) / 2), 1, "edge")
    jumps, least = _jumps(padded, np.maximum(sd[1:], sd[:-1]))
    longest = max(3, len(values) // 25)
    found = np.zeros(len(padded), bool)
    for first in np.flatnonzero(np.abs(jumps) > least)[: len(values) // 2]:
        if found[first]:
            continue
        away = np.sign(jumps[first]) * np.cumsum(jumps[first : first + longest + 1])
        near = np.maximum(_RETURNED * np.maximum.accumulate(away), least[first] / 2)
        length = int(np.argmax(away < near))
        if not length:
            continue
        height = away[:length].max()
        fall = -np.diff(away[: length + 1]).min()
        if fall > max(_ABRUPT * height, least[first] / 2) and height > _STANDS_OUT * sd[first]:
            found[first + 1 : first + length + 1] = True
    return np.asarray(found[1:-1] & (found.mean() < MOST_SPIKES))


def find_bubbles(misses: Array, sd: Array, pulse_samples: float) -> Array:
    """A mask of the rounded bumps in a fit's `misses` that are far shorter than the pulse.

    They are measured from a running median, against the scatter round it, and at least `sd`.
    """
    found = np.zeros(len(misses), bool)
    longest = int(pulse_samples / _NARROW)
    if longest < 2:
        return found
    window = 2 * min(2 * longest, 100) + 1
    bumps = misses - ndimage.median_filter(misses, window, mode="mirror")
    size = np.abs(bumps)
    local = ndimage.percentile_filter(size, 25, window, mode="mirror") / _LOWER_QUARTILE
    scatter = np.maximum(np.maximum(local, 1.5 * np.median(size)), sd)
    for side in (1, -1):
        standing_out = side * bumps >= _STANDS_OUT * scatter
        runs = ndimage.binary_propagation(standing_out, mask=side * bumps > scatter)
        for (run,) in ndimage.find_objects(ndimage.label(runs)[0]):
            if np.sum(size[run] > size[run].max() / 2) <= longest:
                found[run] = True
    return found


def find_step(values: Array, noise: float) -> tuple[int, float] | None:
    """The sample before the one jump that explains why they end on another level; its height."""
    if len(values) < 40:
        return None
    noise = max(noise, _finite_deadband(values) / 2)
    few = len(values) // 20
    change = np.median(values[-few:]) - np.median(values[:few])
    if abs(change) < 10 * noise:
        return None
    jumps, least = _jumps(values, noise)
    at = int(np.argmax(jumps * np.sign(change)))
    if abs(jumps[at]) < least[at] or abs(jumps[at] - change) > 0.3 * abs(change):
        return None
    return at, float(change)


def _piles_up(values: Array, flat: Array) -> bool:
    """Whether the highest level, `flat`, holds more readings than rounding would put there."""
    next_levels = np.unique(values[~flat], return_counts=True)[1][-3:]
    return bool(flat.sum() >= _PILED_UP * next_levels.max(initial=0))


def _edges(values: Array, flat: Array) -> Array:
    """The steps by which the readings enter and leave the level `flat`."""
    return np.asarray(np.diff(values)[flat[1:] != flat[:-1]])


def _has_ceiling(values: Array, counts: bool) -> bool:
    flat = values == values.max()
    in_a_row = np.sum(flat[1:] & flat[:-1])
    if flat.all() or in_a_row < (5 if counts else 2) or (counts and values.max() < 10):
        return False
    # A smooth top that is rounded is entered by single steps, and holds few more than the next.
    gentle = max(_FINE * np.ptp(values), 1.5 * rounding_step(values))
    next_level = np.sum(values == values[~flat].max())
    abrupt = np.abs(_edges(values, flat)).max() > gentle or flat.sum() > 4 * _PILED_UP * next_level
    return bool(abrupt and _piles_up(values, flat))


def _has_floor(values: Array) -> bool:
    """A clean or rounded baseline is flat too, but it is left only by small or equal steps."""
    flat = values == values.min()
    edges = _edges(values, flat)
    if flat.sum() < 8 or len(edges) < 2 or not _piles_up(-values, flat):
        return False
    sizes = np.abs(edges)
    span = np.ptp(values)
    cuts_noise = len(np.unique(sizes)) >= 6 and np.median(sizes) > _FINE * span
    # The first sample beyond a cut may lie just above it by chance, so the next one is looked at.
    flanks = _edges(values, ndimage.binary_dilation(flat))
    least = min(flanks.max(initial=0.0), -flanks.min(initial=0.0))
    levels = np.unique(values)
    finely_read = len(levels) > 10 and np.diff(levels).min() < least / 2
    cuts_both_flanks = least > 0.01 * span and sizes.max() > 0.005 * span
    return bool(cuts_noise or (cuts_both_flanks and finely_read))


def _is_merely_held(values: Array) -> bool:
    """Whether the highest level is flat only because the logger repeats its readings."""
    edges = np.abs(_edges(values, values == values.max()))
    return bool(edges.max(initial=0.0) < _DEADBANDS_AT_A_CUT * find_deadband(values))


def find_clipped(values: Array, receiver: Receiver, counts: bool) -> Array:
    """1 where the reading may really be higher, -1 where it may be lower, and 0 elsewhere."""
    clipped = np.zeros(len(values))
    if receiver.saturation is not None:
        side = 1.0 if receiver.saturation >= receiver.offset else -1.0
        clipped[receiver.is_clipped(values)] = side
    else:
        resting = np.median(values[: end_length(values)])
        side = 1.0 if values.max() - resting >= resting - values.min() else -1.0
        if _has_ceiling(side * values, counts) and not _is_merely_held(side * values):
            clipped[side * values == np.max(side * values)] = side
    if not counts and _has_floor(side * values) and not _is_merely_held(-side * values):
        clipped[side * values == np.min(side * values)] -= side
    return clipped
