"""Bridging the unrecorded parts of a passage: gaps, and tops that the sensor clipped."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mcident._types import Array
from mcident.studies.residence.passage import Passage

_GAP = 2.5  # times the usual interval between the samples near it
_NEIGHBOURS = 9  # intervals, of which the median is the usual one
# Rounding leaves at most 1 / (√2 - 1) times as many readings on a smooth top as one level below it.
_CLIPPED = 3
_NODES = 24  # across a bridge
_FEWEST_ON_A_FLANK = 4
_CLEAR = 5.0  # times the noise, above which a signal's logarithm is of use
_HIGHEST = 5.0  # the most by which a bridge's logarithm may bulge


@dataclass(frozen=True, eq=False)
class Bridge:
    """A guess at the signal from the time `begin` to the time `end`.

    `above` is the signal above the baseline at each `time`. Each row of `doubts` is an independent
    way in which it may be wrong, at the size of one standard deviation.
    """

    begin: float
    end: float
    clipped: bool
    time: Array
    above: Array
    doubts: Array


def clipped_samples(values: Array) -> Array:
    """Return a mask of the samples that sit at a ceiling."""
    _, counts = np.unique(values, return_counts=True)
    return np.asarray((values == values.max()) & (counts[-1] >= _CLIPPED * counts[-2]))


def gaps_in(time: Array) -> Array:
    """Return the samples that are followed by a gap."""
    intervals = np.diff(time)
    usual = ndimage.median_filter(intervals, _NEIGHBOURS, mode="mirror")
    return np.flatnonzero(intervals > _GAP * usual)


def _flank(age: Array, above: Array, length: float, noise: float) -> tuple[float, float, float]:
    """Return the value, the slope and the slope's error at the age 0, from the samples near it.

    The ages are in lengths of the gap. A parabola is fitted over `length`.
    """
    count = max(int(np.sum(np.abs(age) <= length)), _FEWEST_ON_A_FLANK)
    design = np.vander(age[:count], min(3, len(age)), increasing=True)
    if len(age) < 2:
        return float(above[0]), 0.0, 0.0
    inverse = np.linalg.pinv(design)
    value, slope = (inverse @ above[:count])[:2]
    return float(value), float(slope), noise * float(np.linalg.norm(inverse[1]))


def _bridge(passage: Passage, usable: Array, left: int, right: int) -> Bridge:
    """Join the two flanks by a cubic, whose whole departure from a straight line is in doubt.

    The cubic is in the logarithm of the signal where the noise allows, which is exact for a
    Gaussian top and for an exponential tail.
    """
    time, above = passage.time, passage.above
    length = time[right] - time[left]
    index = np.flatnonzero(usable)
    sides = ((left, index[index <= left][::-1]), (right, index[index >= right]))
    flanks = [
        _flank((time[near] - time[edge]) / length, above[near], 0.5, passage.white)
        for edge, near in sides
    ]
    values, slopes, errors = np.array(flanks).T
    x = (np.arange(_NODES) + 1) / (_NODES + 1)
    bulges = np.array([x * (1 - x) ** 2, -(x**2) * (1 - x)])
    straight = values[0] + (values[1] - values[0]) * x
    bends = (slopes - (values[1] - values[0]))[:, None] * bulges
    curve = straight + bends.sum(axis=0)
    doubts = [*bends, *(errors[:, None] * bulges)]
    if not passage.step and values.min() > _CLEAR * passage.white:
        growth = np.log(values[1] / values[0])
        bulge = np.minimum((slopes / values - growth) @ bulges, _HIGHEST)
        cubic, curve = curve, values[0] * np.exp(growth * x + bulge)
        doubts.append(curve - cubic)
    begin, end = time[[left, right]].tolist()
    doubts.append(_hidden_height(passage, begin, end) * 4 * x * (1 - x))
    return Bridge(begin, end, right > left + 1, begin + length * x, curve, np.array(doubts))


def _opening(passage: Passage, right: int, clipped: bool) -> Bridge:
    """Carry the first reading back to the release. Its whole size is in doubt."""
    end = float(passage.time[right])
    x = np.arange(_NODES) / _NODES
    level = np.full(_NODES, passage.above[right])
    doubts = np.array([level, _hidden_height(passage, passage.start, end) * 4 * x * (1 - x)])
    return Bridge(
        passage.start, end, clipped, passage.start + (end - passage.start) * x, level, doubts
    )


def _hidden_height(passage: Passage, begin: float, end: float) -> float:
    """Return the height of a hump that could lie within a gap, and not show in its flanks.

    That is how far the signal next to the gap strays from a straight line over the gap's length.
    In a record with several humps, a gap as wide as one of them may hide another.
    """
    time = passage.time
    length = end - begin
    smooth = ndimage.uniform_filter1d(passage.above, 3)
    offsets = np.linspace(0, length, _NODES)
    middles = np.concatenate([begin - offsets, end + offsets])
    before, middle, after = (np.interp(middles + s * length / 2, time, smooth) for s in (-1, 0, 1))
    straying = float(np.sqrt(np.mean((middle - (before + after) / 2) ** 2)))
    if passage.step or len(passage.humps) == 1:
        return straying
    interval = np.median(np.diff(time))
    narrowest = interval * min(_width(smooth, top) for top in passage.humps)
    last_hump = time[passage.humps[-1]]
    return passage.height if length > narrowest and begin < last_hump else straying


def _width(curve: Array, top: int) -> int:
    """Return the number of samples in a hump that are above half its height."""
    low = np.flatnonzero(curve < curve[top] / 2)
    return int(low[low > top].min(initial=len(curve)) - low[low < top].max(initial=-1) - 1)


def bridges_of(passage: Passage, usable: Array, last: int) -> list[Bridge]:
    """Bridge every gap and every clipped top between the release and the sample `last`.

    Parameters
    ----------
    passage : Passage
    usable : ndarray of bool
        False for each sample that is clipped.
    last : int

    Returns
    -------
    list of Bridge
        In order of time.
    """
    time = passage.time
    entry = min(int(np.searchsorted(time, passage.start)), passage.lead)
    index = entry + np.flatnonzero(usable[entry:])
    broken = (np.diff(index) > 1) | np.isin(index[:-1], gaps_in(time))
    pairs = zip(index[:-1][broken].tolist(), index[1:][broken].tolist(), strict=True)
    bridges = [_bridge(passage, usable, left, right) for left, right in pairs if left < last]
    if time[index[0]] - passage.start > np.median(np.diff(time[entry:][:_NEIGHBOURS])):
        bridges.insert(0, _opening(passage, index[0], bool(index[0] > entry)))
    # A single hump is taken to be all there is, so a gap well before it hides nothing.
    earliest = time[passage.lead] if len(passage.humps) == 1 else -np.inf
    return [bridge for bridge in bridges if bridge.end >= earliest]
