"""What can be read off a signal without a model: baseline, noise, and where the pulse rises."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mcident._types import Array
from mcident.experiment.receiver import Receiver
from mcident.experiment.release import Release


@dataclass(frozen=True)
class Outline:
    """The first pulse of a curve. `onset` and `width` are taken at a share of its `height`."""

    height: float
    onset: float
    width: float
    share: float
    step: bool = False


@dataclass(frozen=True)
class Features:
    offset: float
    drift: float
    sign: float
    noise: float
    outline: Outline

    @property
    def clarity(self) -> float:
        return self.outline.height / self.noise


def _largest(times: Array, curve: Array) -> int:
    """The top of the pulse with the largest area, which a narrow foreign one is not."""
    labels = ndimage.label(curve > 0.2 * curve.max())[0]
    areas = np.bincount(labels, curve * np.gradient(times))[1:]
    return int(np.argmax(curve * (labels == 1 + areas.argmax()))) if len(areas) else 0


def outline(times: Array, curve: Array, share: float = 0.5, step: bool = False) -> Outline:
    """Of the largest pulse; for a share below a half, as suits a train, of the first to reach it.

    The width of a `step` is that of the pulse whose integral it is.
    """
    if step:
        low, middle, high = (outline(times, curve, s).onset for s in (0.12, 0.5, 0.88))
        width = max(high - low, np.ptp(times) / len(times), 1e-12)
        return Outline(max(float(curve.max()), 1e-300), middle, width, share, True)
    top = int(curve.argmax()) if share < 0.5 else _largest(times, curve)
    height = max(float(curve[top]), 1e-300)
    level = height * share
    above = curve >= level
    inside = int(above.argmax()) if share < 0.5 else top
    before, after = (
        np.flatnonzero(~above[:inside]),
        inside + np.flatnonzero(curve[inside:] < (level / 2 if share < 0.5 else level)),
    )

    # Noise crosses a low level again and again, so a train's first pulse ends only at half of it.

    def crossing(low: int, high: int) -> float:
        share = (level - curve[low]) / (curve[high] - curve[low] or 1.0)
        return float(times[low] + min(max(share, 0.0), 1.0) * (times[high] - times[low]))

    onset = crossing(before[-1], before[-1] + 1) if len(before) else float(times[0])
    end = crossing(after[0], max(after[0] - 1, 0)) if len(after) else float(times[-1])
    if not len(before) and len(after) and share == 0.5:  # the recording began on its flank
        onset = min(onset, 2 * float(times[top]) - end)
    if share < 0.5:  # pulses may overlap, so the first rise gives the scale too
        steepest = np.max(
            np.diff(curve) / np.maximum(np.diff(times), 1e-3 * np.ptp(times) / len(times))
        )
        end = min(end, onset + 3 * height / max(steepest, 1e-300))
    return Outline(
        height, onset, max(end - onset, 1e-6 * float(times[-1] - times[0]), 1e-12), share
    )


def white_noise(values: Array) -> float:
    """The noise from sample to sample, by second differences, of which the largest are clipped."""
    size = np.abs(np.diff(values, 2)) if len(values) > 2 else np.zeros(1)
    return float(np.sqrt(np.mean(np.minimum(size, 2 * np.quantile(size, 0.9)) ** 2) / 6))


def _smoothed(values: Array, noise: float) -> tuple[Array, float]:
    """Averaged just enough for the pulse to stand clear of the noise, and by how much it does."""
    best, best_clarity, length = values, 0.0, 1
    while length <= max(len(values) // 4, 1):
        mean = ndimage.uniform_filter1d(values, length, mode="reflect")
        clarity = np.abs(mean).max() * np.sqrt(length) / noise
        if clarity > 1.1 * best_clarity:
            best, best_clarity = mean, clarity
        if clarity > 25:
            break
        length = 2 * length + 1
    return best, best_clarity


def _began_late(values: Array) -> bool:
    """Whether a recording begins within its one pulse, so that its baseline is at its end."""
    few, span = max(len(values) // 25, 3), np.ptp(values)
    start, end = np.median(values[:3]), np.median(values[-few:])
    resting = np.mean(np.abs(values - end) < 0.05 * span)
    # The pulse lies on the same side of the end as the start does.
    side = 1.0 if values.max() - end > end - values.min() else -1.0
    return bool(resting > 0.3 and side * (start - end) > 0.05 * span)


def describe(
    times: Array, values: Array, receiver: Receiver, free: set[str], release: Release
) -> Features:
    """`free` holds those of "gain", "offset", "drift" and the release's "time" that are unknown."""
    noise = max(white_noise(values), 1e-9 * float(np.abs(values).max()), 1e-100)
    few = max(len(values) // 25, min(3, len(values)))
    offset, drift = receiver.offset, receiver.drift
    single = not release.rate and len(release.slots()) == 1
    late = single and ("time" in free or times[0] > release.time) and _began_late(values)
    if "drift" in free and not (release.rate or late):
        rise = np.median(values[-few:]) - np.median(values[:few])
        drift = float(rise / (np.median(times[-few:]) - np.median(times[:few]) or 1.0))
    flat = values - drift * times
    if "offset" in free:
        resting = flat[::-1][:few] if late else flat[:few]
        departed = np.abs(resting - np.median(resting[:3])) > 5 * noise
        offset = float(np.median(resting[: max(departed.argmax(), 3) if departed.any() else few]))
    curve, clarity = _smoothed(flat - offset, noise)
    sign = np.sign(receiver.gain) or 1.0
    if "gain" in free:
        sign = 1.0 if curve.max() >= -curve.min() else -1.0
    share = min(max(6 / (clarity + 1e-9), 0.15), 0.45) if len(release.slots()) > 1 else 0.5
    return Features(
        offset, drift, float(sign), noise, outline(times, sign * curve, share, bool(release.rate))
    )
