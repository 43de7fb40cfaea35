"""Finding the part of a record in which tracer passes, and the humps in it.

The baseline is a straight line through the quiet samples at both ends of the record. The passage
runs from the first to the last stretch, of any length, whose mean stands above that line. Each
depends on the other, so they are found in turns.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, signal

from mcident._types import Array
from mcident.errors import ComputationError
from mcident.studies.residence.noise import correlation_time, local_variance, white_deviation

# Noise alone exceeds this many standard errors somewhere in about one record of a hundred.
_SIGNIFICANT = 4.5
# Noise spans twice as much from trough to crest as it rises above its mean.
_PROMINENT = 1.6 * _SIGNIFICANT
# A stretch with this share of the richest stretch's tracer is never taken for baseline wander.
_EVIDENT = 0.05
_LOWEST_HUMP = 0.01  # of the highest
_SHALLOWEST_VALLEY = 0.2  # of the height of the hump beside it
_STEEPEST_DRIFT = 0.3  # the prior deviation of the drift over the record, as a share of its range
_ENDS = 0.02  # the share of the samples at each end that gives the first baseline
_TURNS = 8
_POINTS_IN_A_WIDTH = 8  # at which a moving average is searched for humps
_MOST_WIDTHS = 4096  # in a passage. Shorter averages are slow to search, and find humps in noise.

LOOKS_LIKE_A_STEP = (
    "the signal moves to a new level and stays there. If this is a step test, add release.rate; "
    "if it is a pulse, record from before it arrives until it has passed"
)
LOOKS_LIKE_A_PULSE = (
    "the signal returns to where it began, as after a pulse, but the release is a step; "
    "remove release.rate"
)
NO_TRACER = "no tracer stands out from the noise; check the column"


@dataclass(frozen=True, eq=False)
class Passage:
    """A record, turned so that tracer raises it, and the samples in which the tracer is seen.

    Attributes
    ----------
    time, values : ndarray
        The whole record. The values are the readings times `sign`.
    start : float
        The time at which tracer first enters the vessel.
    step : bool
        Whether the signal ends on a plateau, and not on its baseline.
    lead : int
        The number of samples at the beginning that are baseline. It may be 0.
    first, last : int
        The first and the last sample at which the signal differs from its level at that end.
    above : ndarray
        The values less a provisional baseline.
    white : float
        The noise from sample to sample.
    noise : float
        The deviation of white noise that would disturb long sums as much as the real noise does.
    """

    time: Array
    values: Array
    sign: float
    start: float
    step: bool
    lead: int
    first: int
    last: int
    above: Array
    white: float
    noise: float

    @cached_property
    def height(self) -> float:
        """The largest signal above the baseline."""
        return float(self.above.max())

    @cached_property
    def humps(self) -> list[int]:
        """The sample at the top of each hump of E(t), by the smoothing that shows the most."""
        variance = np.maximum(local_variance(self.time, self.values), self.noise**2)
        found: list[int] = []
        for width in _widths(len(self.time)):
            if width * _MOST_WIDTHS < self.last - self.first:
                continue
            curve = ndimage.uniform_filter1d(self.above, width, mode="nearest")
            error = np.sqrt(ndimage.uniform_filter1d(variance, width) / width)
            if self.step:
                padded = np.pad(curve, width, mode="edge")
                curve = padded[2 * width :] - padded[: -2 * width]
                error = np.sqrt(2) * error
            curve = np.where(np.arange(len(curve)) < self.lead, 0.0, curve)
            stride = max(width // _POINTS_IN_A_WIDTH, 1)
            tops = [stride * top for top in _tops(curve[::stride], error[::stride])]
            tops = [top for top in tops if self.first - width <= top <= self.last + width]
            if len(tops) > len(found):
                found = tops
        return found or [int(self.above.argmax())]


def _widths(count: int) -> list[int]:
    """Return the lengths of the moving averages, doubling up to an eighth of the samples."""
    return [2**power for power in range(max(count // 8, 1).bit_length())]


def _tops(curve: Array, error: Array) -> list[int]:
    """Return the maxima that valleys set apart by more than the noise could."""
    lowest = _LOWEST_HUMP * curve.max()
    padded = np.pad(np.maximum(curve, 0.0), 1)
    heights = np.pad(np.maximum(_PROMINENT * error, lowest), 1)
    tops, shape = signal.find_peaks(padded, height=heights, prominence=0.0)
    tops = tops - 1
    least = np.maximum(_PROMINENT * error[tops], _SHALLOWEST_VALLEY * curve[tops])
    distinct = shape["prominences"] > np.maximum(least, lowest)
    # Two equal readings on one hump would each count as its top.
    _, unique = np.unique(curve[tops[distinct]], return_index=True)
    return sorted(tops[distinct][unique].tolist())


def _levels(values: Array, before: int) -> tuple[Array, float, float]:
    """Return the lightly smoothed values, and their levels at the beginning and at the end."""
    edge = _edge(len(values))
    smooth = ndimage.median_filter(values, 3, mode="nearest")
    smooth = ndimage.uniform_filter1d(smooth, max(edge // 4, 1), mode="reflect")
    begin = np.median(values[: min(before, edge)]) if before else smooth[0]
    return smooth, float(begin), float(np.median(values[-edge:]))


def _edge(count: int) -> int:
    return max(int(_ENDS * count), 3)


def ends_on_a_plateau(values: Array) -> bool:
    """Return whether a signal that begins at its baseline looks like a step."""
    smooth, begin, end = _levels(values, 0)
    return bool(end - begin > (smooth.max() - begin) / 2 > (begin - smooth.min()) / 2)


def _sign(time: Array, values: Array, before: int, step: bool, white: float) -> float:
    """Return 1 if tracer raises the reading and -1 if it lowers it; refuse a wrong shape."""
    smooth, begin, end = _levels(values, before)
    change = abs(end - begin)
    span = np.ptp(smooth)
    if step:
        if change < span / 2:
            has_signal = span > 2 * _SIGNIFICANT * white
            raise ComputationError(LOOKS_LIKE_A_PULSE if has_signal else NO_TRACER)
        return float(np.sign(end - begin))
    if before:
        onwards = np.sign(end - begin) * smooth
        setback = np.max(np.maximum.accumulate(onwards) - onwards)
        if change > _PROMINENT * white and setback < max(_EVIDENT * span, _SIGNIFICANT * white):
            raise ComputationError(LOOKS_LIKE_A_STEP)
        off_chord = smooth - np.interp(time, time[[0, -1]], [begin, end])
        return 1.0 if off_chord.max() > -off_chord.min() else -1.0
    # The first reading may hold tracer, so only the end is known to be near the baseline.
    rise = smooth.max() - end
    dip = min(begin, end) - smooth.min()
    if max(rise, dip) > span / 4:
        sign = 1.0 if rise > dip else -1.0
    else:
        sign = float(np.sign(begin - end)) or 1.0
    if sign * (begin - end) > (1 - 2 * _EVIDENT) * span > _PROMINENT * white:
        # A stirred tank falls fastest at first: by a fifth in 0.32 of the time that halves it.
        fifth, half = (int(np.argmax(sign * (begin - smooth) > s * change)) for s in (0.2, 0.5))
        is_clipped = values[0] == values[max(fifth // 2, 1)] and values[-1] != values[-2]
        if time[max(fifth - 1, 0)] > (time[0] + time[half]) / 2 and not is_clipped:
            raise ComputationError(LOOKS_LIKE_A_STEP)
    return sign


class _Baseline:
    """A straight line through the samples before `lead` and those from `resume` on.

    After a step it continues at another level. `rigidity` is the precision of a prior on its slope,
    in readings over the whole record, relative to the precision of one sample.
    """

    def __init__(
        self, time: Array, values: Array, bounds: tuple[int, int], step: bool, rigidity: float
    ) -> None:
        lead, resume = bounds
        index = np.arange(len(time))
        quiet = (index < lead) | (index >= resume)
        line = np.column_stack([np.ones(len(time)), (time - time[-1]) / np.ptp(time)])
        self._before = np.column_stack([line, np.ones(len(time))]) if step else line
        self._after = np.column_stack([line, np.zeros(len(time))]) if step else line
        self._step = step
        design = np.where((index < lead)[:, None], self._before, self._after)[quiet]
        precision = design.T @ design
        precision[1, 1] += rigidity
        self._covariance = np.linalg.inv(precision)
        self._line = self._covariance @ design.T @ values[quiet]

    def excess(self, values: Array, at_end: bool) -> tuple[Array, Array]:
        """Return the signal as seen from one end, and the line's variance for unit noise."""
        design = self._after if at_end else self._before
        excess = values - design @ self._line
        leverage = np.sum(design @ self._covariance * design, axis=1)
        return (-excess if self._step and at_end else excess), leverage


def _wander(values: Array, bounds: tuple[int, int]) -> float:
    """Return the deviation of white noise that would disturb long sums as the baseline's does.

    The first half of the quiet end is left out, so that a faint tail does not pass for noise.
    """
    lead, resume = bounds
    parts = (values[:lead], values[(resume + len(values)) // 2 :])
    residuals = np.concatenate([signal.detrend(part) for part in parts if len(part)])
    return float(np.sqrt(np.mean(residuals**2) * correlation_time(residuals)))


def _reach(excess: Array, leverage: Array, white: float, noise: float) -> int:
    """Return the last sample that begins a stretch of tracer, or -1 if none does."""
    sums = np.concatenate([[0.0], np.cumsum(excess)])
    last = -1
    for width in _widths(len(excess)):
        means = (sums[width:] - sums[:-width]) / width
        error = _SIGNIFICANT * np.sqrt(1 / width + leverage[width // 2 :][: len(means)])
        threshold = np.clip(_EVIDENT * means.max(), white * error, noise * error)
        last = max(last, int(np.flatnonzero(means > threshold).max(initial=-1)))
    return last


def find_passage(time: Array, readings: Array, start: float, step: bool) -> Passage:
    """Find where tracer passes in a record.

    Parameters
    ----------
    time, readings : ndarray
        The record, at increasing times in seconds.
    start : float
        The time at which tracer first enters the vessel.
    step : bool
        Whether the tracer is fed from then on.

    Returns
    -------
    Passage

    Raises
    ------
    ComputationError
        If there is no tracer, or if a pulse was stated and a step recorded, or the reverse.
    """
    if not np.ptp(readings):
        raise ComputationError(NO_TRACER)
    count = len(time)
    white = white_deviation(time, readings)
    before = int(np.searchsorted(time, start))
    sign = _sign(time, readings, before, step, white)
    values = sign * readings
    # One stray reading is no hump.
    despiked = ndimage.median_filter(values, 3, mode="mirror")
    half_way = (despiked.max() + despiked[-1]) / 2
    lead = min(_edge(count), before or int(np.argmax(despiked >= half_way)) // 2)
    bounds = (max(lead, int(step)), count - _edge(count))
    # Without a level before it, the first baseline is flat.
    rigidity = (white / (_STEEPEST_DRIFT * np.ptp(values))) ** 2
    baseline = _Baseline(time, values, bounds, step, rigidity if lead and not step else count)
    noise = np.inf
    seen = None
    for _ in range(_TURNS):
        above, leverage = baseline.excess(despiked, at_end=False)
        origin = _origin(above, before)
        backwards = _reach(above[origin:][::-1], leverage[origin:][::-1], white, noise)
        last = _reach(*baseline.excess(despiked, at_end=True), white, noise)
        if last < 0 or backwards < 0:
            break
        first, last = sorted([count - 1 - backwards, last])
        lead = max(first - _rise(above[first : last + 1]), origin, int(step))
        if seen == (lead, first, last):
            break
        seen = (lead, first, last)
        margin = min(last - first + 2, count - last) // 2
        bounds = (lead, min(last + margin, count - 2))
        baseline = _Baseline(time, values, bounds, step, rigidity)
        noise = max(white, _wander(values, bounds))
    if seen is None:
        raise ComputationError(NO_TRACER)
    above = baseline.excess(values, at_end=False)[0]
    return Passage(time, values, sign, start, step, *seen, above, white, noise)


def _origin(above: Array, before: int) -> int:
    """Return the first sample that can hold tracer.

    That is the first after the release, unless the signal is already up at the stated time.
    """
    if not before:
        return 0
    low = above[:before] < 2 * _EVIDENT * above.max()
    if low[-1] and above[:before].max() < above.max():
        return before
    return int(np.flatnonzero(low[: above.argmax()]).max(initial=-1)) + 1


def _rise(above: Array) -> int:
    """Return how many samples the foot of the signal may extend before it is seen."""
    return int(np.argmax(above > above.max() / 2)) + 2
