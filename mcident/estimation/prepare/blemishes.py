"""These functions find spikes, baseline steps, clipped readings and repeated readings."""

import math

import numpy as np
from scipy import ndimage

from mcident._types import Array
from mcident.estimation.prepare.features import end_length, rounding_step
from mcident.experiment.receiver import Receiver

# If more than this share of the samples look like spikes, they are the signal itself.
MOST_SPIKES = 0.15
# A spike is over once it has fallen to this share of its height.
_RETURNED = 0.15
# A spike falls by this share of its height in one sample, and a smooth peak does not.
_ABRUPT = 0.35
_NARROW = 5  # a bubble passes at least this many times faster than the pulse
# Even heavy-tailed noise does not reach this many standard deviations.
_STANDS_OUT = 8.0
# This is the lower quartile of |z| for a standard normal z.
_LOWER_QUARTILE = 0.32
# A step below this share of the range belongs to a curve that levels off.
_FINE = 1e-4
_PILED_UP = 3  # a cut holds this many times more readings than any level next to it
# The reading must change this often to show how a logger repeats its values.
_LEAST_CHANGES = 10
# A smooth top that a deadband has flattened is entered and left by steps of a few deadbands.
_DEADBANDS_AT_A_CUT = 4
# With a deadband, at least a tenth of the steps lie within this factor of the smallest.
_EDGE_WIDTH = 3
# A running median of this many steps follows the curve, but not a spike's two jumps.
_TREND_WINDOW = 7
# The local scatter of the steps is the median size of this many.
_SCATTER_WINDOW = 15
# Normal noise has a standard deviation of about this many median absolute deviations.
_SD_PER_MAD = 1.5
# A shorter recording does not fill the window of the local scatter.
_LEAST_FOR_SPIKES = 16
# A run is too long for a spike if fewer than this many would fill the recording.
_SPIKES_IN_A_RECORDING = 25
# The running median reaches at most this many samples to each side, which keeps it quick.
_MAX_HALF_WINDOW = 100
# The levels before and after a step are read from the first and last of this many parts.
_STEP_END_PARTS = 20
# A shorter recording has fewer than two samples in each of those parts.
_LEAST_FOR_A_STEP = 40
# Those levels must differ by this many deviations of the noise, which chance never gives.
_CLEAR_STEP = 10
# The jump may differ from the change of level by this share, which leaves room for drift.
_STEP_MISMATCH = 0.3
# Counts below this repeat their highest value by chance.
_LEAST_CEILING_COUNT = 10
# Fewer equal lowest readings than this may be chance.
_LEAST_AT_A_FLOOR = 8
# Noise leaves a floor by steps of at least this many sizes, and rounding by only a few.
_VARIED_EDGES = 6
# A cut flank leaves the floor by more than this share of the range in a sample.
_STEEP_FLANK = 0.01
# At least one step off the floor itself must exceed this share of the range.
_STEEP_EDGE = 0.005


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
    is_an_edge = np.quantile(sizes, 0.1) < _EDGE_WIDTH * deadband
    is_no_rounding = deadband > max(1.5 * closest_levels, _FINE * np.ptp(values))
    return deadband if is_an_edge and is_no_rounding else 0.0


def _finite_deadband(values: Array) -> float:
    """Return the logger's deadband, or 0 if it repeats every reading equally often."""
    deadband = find_deadband(values)
    return deadband if math.isfinite(deadband) else 0.0


def _jumps(values: Array, sd: Array | float) -> tuple[Array, Array]:
    """Return each first difference less its running median, and the threshold for a jump.

    The threshold lies just above the largest value that noise of deviation `sd` is likely to give.
    """
    steps = np.diff(values)
    jumps = steps - ndimage.median_filter(steps, _TREND_WINDOW, mode="mirror")
    spread = np.maximum(
        2**0.5 * sd, _SD_PER_MAD * ndimage.median_filter(np.abs(jumps), _SCATTER_WINDOW)
    )
    # The largest of n normal numbers is about sqrt(2 log n).
    return jumps, (math.sqrt(2 * math.log(len(values))) + 0.5) * spread


def find_spikes(values: Array, sd: Array) -> Array:
    """Return a mask of the short runs that leave the curve with a jump and return with one.

    `sd` is the standard deviation of each sample's noise.
    """
    if len(values) < _LEAST_FOR_SPIKES:
        return np.zeros(len(values), bool)
    padded = np.concatenate([[np.median(values[:7])], values, [np.median(values[-7:])]])
    sd = np.pad(np.maximum(sd, _finite_deadband(values) / 2), 1, "edge")
    jumps, least = _jumps(padded, np.maximum(sd[1:], sd[:-1]))
    longest = max(3, len(values) // _SPIKES_IN_A_RECORDING)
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
    """Return a mask of the rounded bumps in the residuals that are far shorter than the pulse.

    This is a Hampel filter: the residuals `misses` are measured from their running median, in units
    of a robust local scatter that is at least `sd`. The pulse is `pulse_samples` samples wide.
    """
    found = np.zeros(len(misses), bool)
    longest = int(pulse_samples / _NARROW)
    if longest < 2:
        return found
    window = 2 * min(2 * longest, _MAX_HALF_WINDOW) + 1
    bumps = misses - ndimage.median_filter(misses, window, mode="mirror")
    size = np.abs(bumps)
    local = ndimage.percentile_filter(size, 25, window, mode="mirror") / _LOWER_QUARTILE
    scatter = np.maximum(np.maximum(local, _SD_PER_MAD * np.median(size)), sd)
    for side in (1, -1):
        standing_out = side * bumps >= _STANDS_OUT * scatter
        runs = ndimage.binary_propagation(standing_out, mask=side * bumps > scatter)
        for (run,) in ndimage.find_objects(ndimage.label(runs)[0]):
            if np.sum(size[run] > size[run].max() / 2) <= longest:
                found[run] = True
    return found


def find_step(values: Array, noise: float) -> tuple[int, float] | None:
    """Return the index of the sample before a step in the baseline, and the step's height.

    The result is None unless a single jump explains why the values end on another level.
    """
    if len(values) < _LEAST_FOR_A_STEP:
        return None
    noise = max(noise, _finite_deadband(values) / 2)
    few = len(values) // _STEP_END_PARTS
    change = np.median(values[-few:]) - np.median(values[:few])
    if abs(change) < _CLEAR_STEP * noise:
        return None
    jumps, least = _jumps(values, noise)
    at = int(np.argmax(jumps * np.sign(change)))
    if abs(jumps[at]) < least[at] or abs(jumps[at] - change) > _STEP_MISMATCH * abs(change):
        return None
    return at, float(change)


def _piles_up(values: Array, flat: Array) -> bool:
    """Return whether the highest level, `flat`, holds more readings than rounding would give it."""
    next_levels = np.unique(values[~flat], return_counts=True)[1][-3:]
    return bool(flat.sum() >= _PILED_UP * next_levels.max(initial=0))


def _edges(values: Array, flat: Array) -> Array:
    """Return the steps by which the readings enter and leave the level that `flat` marks."""
    return np.asarray(np.diff(values)[flat[1:] != flat[:-1]])


def _has_ceiling(values: Array, counts: bool) -> bool:
    """Return whether the readings are cut off at their highest value."""
    flat = values == values.max()
    in_a_row = np.sum(flat[1:] & flat[:-1])
    if (
        flat.all()
        or in_a_row < (5 if counts else 2)
        or (counts and values.max() < _LEAST_CEILING_COUNT)
    ):
        return False
    # A smooth top that is rounded is entered by single steps, and holds few more than the next.
    gentle = max(_FINE * np.ptp(values), 1.5 * rounding_step(values))
    next_level = np.sum(values == values[~flat].max())
    abrupt = np.abs(_edges(values, flat)).max() > gentle or flat.sum() > 4 * _PILED_UP * next_level
    return bool(abrupt and _piles_up(values, flat))


def _has_floor(values: Array) -> bool:
    """Return whether the readings are cut off at their lowest value.

    A clean or rounded baseline is flat too, but the readings leave it only by small or equal steps.
    """
    flat = values == values.min()
    edges = _edges(values, flat)
    if flat.sum() < _LEAST_AT_A_FLOOR or len(edges) < 2 or not _piles_up(-values, flat):
        return False
    sizes = np.abs(edges)
    span = np.ptp(values)
    cuts_noise = len(np.unique(sizes)) >= _VARIED_EDGES and np.median(sizes) > _FINE * span
    # The first sample beyond a cut may lie just above it by chance, so the next one is looked at.
    flanks = _edges(values, ndimage.binary_dilation(flat))
    least = min(flanks.max(initial=0.0), -flanks.min(initial=0.0))
    levels = np.unique(values)
    finely_read = len(levels) > 10 and np.diff(levels).min() < least / 2
    cuts_both_flanks = least > _STEEP_FLANK * span and sizes.max() > _STEEP_EDGE * span
    return bool(cuts_noise or (cuts_both_flanks and finely_read))


def _is_merely_held(values: Array) -> bool:
    """Return whether the highest level is flat only because the logger repeats its readings."""
    edges = np.abs(_edges(values, values == values.max()))
    return bool(edges.max(initial=0.0) < _DEADBANDS_AT_A_CUT * find_deadband(values))


def find_clipped(values: Array, receiver: Receiver, counts: bool) -> Array:
    """Return the side on which each reading is censored.

    It is 1 where the true value may be higher, -1 where it may be lower, and 0 elsewhere.
    """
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
