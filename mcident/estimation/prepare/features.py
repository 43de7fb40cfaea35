"""What can be read off a signal without a model: baseline, noise, and where the pulse rises."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mcident._types import Array
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role
from mcident.experiment.receiver import Receiver

HALF = 0.5  # a lone pulse is measured at this share of its height
_STEP_SHARES = (0.12, 0.5, 0.88)  # of a step, between which its pulse is above half its height
_PULSE_LEVEL = 0.2  # of the highest reading: what stays above it belongs to one pulse
_CLEAR = 25.0  # deviations of the noise, beyond which further averaging only blurs a pulse
_END_SHARE = 25  # the first and the last of this many parts of a recording show its baseline
_LEAST_LEVELS = 5  # of readings, from which to tell whether they are rounded


@dataclass(frozen=True)
class Outline:
    """One pulse of a curve. `onset` and `width`, in seconds, are taken at a `share` of `height`."""

    height: float
    onset: float
    width: float
    share: float


@dataclass(frozen=True)
class Features:
    """In the readings' unit. `sign` is that of the pulse, and `step` that of any rounding."""

    offset: float
    drift: float
    sign: float
    noise: float
    outline: Outline
    step: float = 0.0

    @property
    def clarity(self) -> float:
        return self.outline.height / self.noise


def _top_of_largest(times: Array, curve: Array) -> int:
    """The index of the top of the pulse with the largest area, so not of a narrow foreign one."""
    labels = ndimage.label(curve > _PULSE_LEVEL * curve.max())[0]
    areas = np.bincount(labels, curve * np.gradient(times))[1:]
    if not len(areas):
        return 0
    return int(np.argmax(np.where(labels == 1 + areas.argmax(), curve, 0.0)))


def _crossing(times: Array, curve: Array, level: float, below: int, above: int) -> float:
    """The time at which the curve passes this level, between two neighbouring samples."""
    share = (level - curve[below]) / (curve[above] - curve[below] or 1.0)
    return float(times[below] + min(max(share, 0.0), 1.0) * (times[above] - times[below]))


def _step_outline(times: Array, curve: Array, share: float) -> Outline:
    low, middle, high = (outline(times, curve, level).onset for level in _STEP_SHARES)
    width = max(high - low, np.ptp(times) / len(times), 1e-12)
    return Outline(max(float(curve.max()), 1e-300), middle, width, share)


def _rise_time(times: Array, curve: Array, height: float) -> float:
    """In which the curve would rise to this height at its steepest."""
    steps = np.maximum(np.diff(times), 1e-3 * np.ptp(times) / len(times))
    return height / max(float(np.max(np.diff(curve) / steps)), 1e-300)


def outline(times: Array, curve: Array, share: float = HALF, step: bool = False) -> Outline:
    """Of the largest pulse; for a share below a half, as suits a train, of the first to reach it.

    The width of a `step` is that of the pulse whose integral it is.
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
    if train:  # its pulses may overlap, but none is much wider than three times its rise
        end = min(end, onset + 3 * _rise_time(times, curve, height))
    return Outline(height, onset, max(end - onset, 1e-6 * float(np.ptp(times)), 1e-12), share)


def white_noise(values: Array) -> float:
    """The deviation from sample to sample, by second differences with the largest clipped."""
    size = np.abs(np.diff(values, 2)) if len(values) > 2 else np.zeros(1)
    return float(np.sqrt(np.mean(np.minimum(size, 2 * np.quantile(size, 0.9)) ** 2) / 6))


def rounding_step(values: Array) -> float:
    """The step to which the readings are rounded, or 0 if they lie on no grid."""
    gaps = np.diff(np.unique(values))
    if len(gaps) < _LEAST_LEVELS or len(gaps) > 0.9 * len(values):
        return 0.0
    step = float(np.median(gaps[gaps < 1.5 * gaps.min()]))
    multiples = gaps[gaps < 10 * step] / step
    on_a_grid = len(multiples) >= _LEAST_LEVELS and np.allclose(
        multiples, multiples.round(), 0, 0.2
    )
    return step if on_a_grid else 0.0


def _smoothed(values: Array, noise: float) -> tuple[Array, float]:
    """Averaged just enough for the pulse to stand clear of the noise, and by how much it does."""
    best = values
    best_clarity = 0.0
    length = 1
    while length <= max(len(values) // 4, 1):
        mean = ndimage.uniform_filter1d(values, length, mode="reflect")
        clarity = np.abs(mean).max() * np.sqrt(length) / noise
        if clarity > 1.1 * best_clarity:
            best = mean
            best_clarity = clarity
        if clarity > _CLEAR:
            break
        length = 2 * length + 1
    return best, best_clarity


def end_length(values: Array) -> int:
    """The number of samples at either end from which the baseline is read."""
    return max(len(values) // _END_SHARE, min(3, len(values)))


def _rests_at_the_end(values: Array, share: float) -> bool:
    """Whether a recording begins within a pulse, so that its baseline is at its end.

    At least this `share` of the readings must rest there.
    """
    near = 0.05 * np.ptp(values)
    start = np.median(values[:3])
    end = np.median(values[-end_length(values) :])
    resting = np.mean(np.abs(values - end) < near)
    # The pulse lies on the same side of the end as the start does.
    side = 1.0 if values.max() - end > end - values.min() else -1.0
    return bool(resting > share and side * (start - end) > near)


def _resting_level(first: Array, noise: float) -> float:
    """The median of these first readings, up to where they depart from it."""
    departed = np.abs(first - np.median(first[:3])) > 5 * noise
    count = max(departed.argmax(), 3) if departed.any() else len(first)
    return float(np.median(first[:count]))


def describe(times: Array, values: Array, receiver: Receiver, experiment: Experiment) -> Features:
    """The gain's sign, the offset and the drift are read off the data where they are free."""

    def is_free(key: str) -> bool:
        return receiver.parameter(key) in experiment.fit.free

    step = rounding_step(values)
    noise = max(white_noise(values), step / 12**0.5, 1e-9 * float(np.abs(values).max()), 1e-100)
    few = end_length(values)
    train = experiment.pulse_count > 1
    # One that begins before the release can only begin within what an earlier run left behind.
    cropped = times[0] > experiment.first_release.start or experiment.frees(Role.TIMING)
    late = experiment.ends and not train and _rests_at_the_end(values, 0.3 if cropped else 0.6)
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
    share = float(np.clip(6 / (clarity + 1e-9), 0.15, 0.45)) if train else HALF
    pulse = outline(times, sign * curve, share, not experiment.ends)
    return Features(offset, drift, sign, noise, pulse, step)
