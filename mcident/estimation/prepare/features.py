"""These functions read the baseline, the noise and the pulse off a signal, without a model."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mcident._types import Array
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role
from mcident.experiment.receiver import Receiver

HALF = 0.5  # a lone pulse is measured at this share of its height
# A Gaussian is at half its height where its integral passes the outer two of these shares.
_STEP_SHARES = (0.12, 0.5, 0.88)
# Neighbouring samples above this share of the highest reading belong to one pulse.
_PULSE_LEVEL = 0.2
# Beyond this signal-to-noise ratio, further averaging only blurs a pulse.
_CLEAR = 25.0
_END_SHARE = 25  # the first and the last of this many parts of a recording show its baseline
# It takes this many distinct readings to tell whether they are rounded.
_LEAST_LEVELS = 5
# No single pulse is much wider than this many times its rise time.
_RISES_IN_A_PULSE = 3
# Second differences are capped at twice this quantile, so that spikes hardly count.
_ORDINARY_QUANTILE = 0.9
# Rounded readings repeat, so at most this share of them are distinct.
_MOST_DISTINCT = 0.9
# A reading may miss the grid by this share of a step, since files hold few digits.
_OFF_GRID = 0.2
# A longer average blurs the pulse, so it must raise the signal-to-noise ratio by this factor.
_WORTH_SMOOTHING = 1.1
# Readings within this share of the range count as lying on the baseline.
_AT_REST = 0.05
# A reading has left the baseline at this many deviations, which noise hardly ever reaches.
_DEPARTED = 5
# If a recording may begin within its pulse, this share at rest shows a baseline at its end.
_RESTING_IF_CROPPED = 0.3
# If it begins before the release, that is unlikely, and so it takes this larger share.
_RESTING_IF_WHOLE = 0.6
# A train's first pulse is sought this many deviations above the baseline, clear of the noise.
_TRAIN_LEVEL = 6
# That level is at least this share of the highest pulse, to stay above a wandering baseline.
_LOWEST_SHARE = 0.15
# It is at most this share, since `outline` knows a train by a share below a half.
_HIGHEST_SHARE = 0.45


@dataclass(frozen=True)
class Outline:
    """An outline gives the height, the time and the width of one pulse.

    `onset` is when the pulse rises through the `share` of its `height`, and `width` is how long it
    stays above that level. Both are in seconds.
    """

    height: float
    onset: float
    width: float
    share: float


@dataclass(frozen=True)
class Features:
    """The features of a trace are its baseline, its noise and its pulse, in the readings' unit.

    `sign` is the sign of the pulse, and `step` is the step to which the readings are rounded, or 0.
    """

    offset: float
    drift: float
    sign: float
    noise: float
    outline: Outline
    step: float = 0.0

    @property
    def clarity(self) -> float:
        """Return the signal-to-noise ratio at the top of the pulse."""
        return self.outline.height / self.noise


def _top_of_largest(times: Array, curve: Array) -> int:
    """Return the index of the top of the pulse with the largest area.

    Judging by area passes over a foreign peak that is high but narrow.
    """
    labels = ndimage.label(curve > _PULSE_LEVEL * curve.max())[0]
    areas = np.bincount(labels, curve * np.gradient(times))[1:]
    if not len(areas):
        return 0
    return int(np.argmax(np.where(labels == 1 + areas.argmax(), curve, 0.0)))


def _crossing(times: Array, curve: Array, level: float, below: int, above: int) -> float:
    """Return the time at which the curve passes a level, interpolated between two samples."""
    share = (level - curve[below]) / (curve[above] - curve[below] or 1.0)
    return float(times[below] + min(max(share, 0.0), 1.0) * (times[above] - times[below]))


def _step_outline(times: Array, curve: Array, share: float) -> Outline:
    """Return the outline of a step response, with the width of the pulse whose integral it is."""
    low, middle, high = (outline(times, curve, level).onset for level in _STEP_SHARES)
    width = max(high - low, np.ptp(times) / len(times), 1e-12)
    return Outline(max(float(curve.max()), 1e-300), middle, width, share)


def _rise_time(times: Array, curve: Array, height: float) -> float:
    """Return the time that the curve would take to reach this height at its steepest slope."""
    steps = np.maximum(np.diff(times), 1e-3 * np.ptp(times) / len(times))
    return height / max(float(np.max(np.diff(curve) / steps)), 1e-300)


def outline(times: Array, curve: Array, share: float = HALF, step: bool = False) -> Outline:
    """Return the outline of the largest pulse of a curve whose baseline is 0.

    A `share` below a half suits a train, and selects the first pulse to reach that share of the
    highest. If the curve is a `step` response, the width is that of the pulse whose integral it is.
    """
    if step:
        return _step_outline(times, curve, share)
    train = share < HALF
    top = int(curve.argmax()) if train else _top_of_largest(times, curve)
    height = max(float(curve[top]), 1e-300)
    level = height * share
    inside = int(np.argmax(curve >= level)) if train else top
    before = np.flatnonzero(curve[:inside] < level)
    # Noise crosses a low level again and again, so a train's first pulse ends only at half of it.
    after = inside + np.flatnonzero(curve[inside:] < (level / 2 if train else level))
    onset = float(times[0])
    end = float(times[-1])
    if len(after):
        end = _crossing(times, curve, level, after[0], max(after[0] - 1, 0))
    if len(before):
        onset = _crossing(times, curve, level, before[-1], before[-1] + 1)
    elif len(after) and share == HALF:  # the recording began on its flank
        onset = min(onset, 2 * float(times[top]) - end)
    if train:  # its pulses may overlap
        end = min(end, onset + _RISES_IN_A_PULSE * _rise_time(times, curve, height))
    return Outline(height, onset, max(end - onset, 1e-6 * float(np.ptp(times)), 1e-12), share)


def white_noise(values: Array) -> float:
    """Estimate the standard deviation of the white noise from winsorised second differences.

    A second difference removes a smooth signal, and has six times the variance of the noise.
    """
    size = np.abs(np.diff(values, 2)) if len(values) > 2 else np.zeros(1)
    return float(
        np.sqrt(np.mean(np.minimum(size, 2 * np.quantile(size, _ORDINARY_QUANTILE)) ** 2) / 6)
    )


def rounding_step(values: Array) -> float:
    """Return the step to which the readings are rounded, or 0 if they lie on no grid."""
    gaps = np.diff(np.unique(values))
    if len(gaps) < _LEAST_LEVELS or len(gaps) > _MOST_DISTINCT * len(values):
        return 0.0
    step = float(np.median(gaps[gaps < 1.5 * gaps.min()]))
    multiples = gaps[gaps < 10 * step] / step
    on_a_grid = len(multiples) >= _LEAST_LEVELS and np.allclose(
        multiples, multiples.round(), 0, _OFF_GRID
    )
    return step if on_a_grid else 0.0


def _smoothed(values: Array, noise: float) -> tuple[Array, float]:
    """Return the shortest moving average that shows the pulse, and its signal-to-noise ratio."""
    best = values
    best_clarity = 0.0
    length = 1
    while length <= max(len(values) // 4, 1):
        mean = ndimage.uniform_filter1d(values, length, mode="reflect")
        clarity = np.abs(mean).max() * np.sqrt(length) / noise
        if clarity > _WORTH_SMOOTHING * best_clarity:
            best = mean
            best_clarity = clarity
        if clarity > _CLEAR:
            break
        length = 2 * length + 1
    return best, best_clarity


def end_length(values: Array) -> int:
    """Return the number of samples at either end from which the baseline is read."""
    return max(len(values) // _END_SHARE, min(3, len(values)))


def _rests_at_the_end(values: Array, share: float) -> bool:
    """Return whether a recording begins within a pulse, so that its baseline is at its end.

    At least this `share` of the readings must rest there.
    """
    near = _AT_REST * np.ptp(values)
    start = np.median(values[:3])
    end = np.median(values[-end_length(values) :])
    resting = np.mean(np.abs(values - end) < near)
    # The pulse lies on the same side of the end as the start does.
    side = 1.0 if values.max() - end > end - values.min() else -1.0
    return bool(resting > share and side * (start - end) > near)


def _resting_level(first: Array, noise: float) -> float:
    """Return the median of these first readings, up to where they leave the baseline."""
    departed = np.abs(first - np.median(first[:3])) > _DEPARTED * noise
    count = max(departed.argmax(), 3) if departed.any() else len(first)
    return float(np.median(first[:count]))


def describe(times: Array, values: Array, receiver: Receiver, experiment: Experiment) -> Features:
    """Return the baseline, the noise and the pulse that one receiver's readings show.

    The offset, the drift and the gain's sign are read off the data only if they are free.
    """

    def is_free(key: str) -> bool:
        return receiver.parameter(key) in experiment.fit.free

    step = rounding_step(values)
    noise = max(white_noise(values), step / 12**0.5, 1e-9 * float(np.abs(values).max()), 1e-100)
    few = end_length(values)
    train = experiment.pulse_count > 1
    # One that begins before the release can only begin within what an earlier run left behind.
    cropped = times[0] > experiment.first_release.start or experiment.frees(Role.TIMING)
    late = (
        experiment.ends
        and not train
        and _rests_at_the_end(values, _RESTING_IF_CROPPED if cropped else _RESTING_IF_WHOLE)
    )
    drift = receiver.drift
    if is_free("drift") and experiment.ends and not late:
        rise = np.median(values[-few:]) - np.median(values[:few])
        drift = float(rise / (np.median(times[-few:]) - np.median(times[:few]) or 1.0))
    flat = values - drift * times
    offset = receiver.offset
    if is_free("offset"):
        offset = _resting_level(flat[::-1][:few] if late else flat[:few], noise)
    curve, clarity = _smoothed(flat - offset, noise)
    sign = float(np.sign(receiver.gain) or 1.0)
    if is_free("gain"):
        sign = 1.0 if curve.max() >= -curve.min() else -1.0
    # A train's first pulse may be a low one, so it is sought just clear of the noise.
    share = (
        float(np.clip(_TRAIN_LEVEL / (clarity + 1e-9), _LOWEST_SHARE, _HIGHEST_SHARE))
        if train
        else HALF
    )
    pulse = outline(times, sign * curve, share, not experiment.ends)
    return Features(offset, drift, sign, noise, pulse, step)
