"""The baseline and the tail of a passage, which can only be estimated together.

The end of a tail hides in the noise, where it looks like a raised or drifting baseline. So the
samples before the passage, and those from its last visible part onwards, are fitted with

    level + drift × t + amplitude × (1 + κ u / τ) ** (-1 / κ),

where u is the time since the tail's beginning. This generalised Pareto tail is exponential for
κ = 0, ends sooner for κ < 0 as a tube's does, and is a power law for κ > 0. The result is a sample
from the posterior: τ, κ and the size of the drift are summed over a grid, and the rest is linear.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.studies.residence.noise import correlation_time
from mcident.studies.residence.passage import Passage

# Each κ with its prior probability. In the long run, a vessel's tail is exponential.
_CURVATURES = {-0.4: 0.1, -0.2: 0.15, -0.1: 0.15, 0.0: 0.4, 0.1: 0.1, 0.2: 0.1}
# Without diffusion, laminar flow gives a tail that falls as 1/t³, or as 1/t² for a sensor that
# looks across the tube. These have no variance, so they are assumed only where the fall shows them.
_LAMINAR_POWERS = np.array([3.0, 2.0])
_LAMINAR_FROM = (0.5, 0.2)  # the shares of the peak's height from which such a fall is tried
_LAMINAR_AGES = np.geomspace(0.5, 1.2, 60)  # over the time since the release, to allow for a delay
_LAMINAR_PROBABILITY = 0.8  # that a fall which has followed the power law goes on doing so
_MOST_MISFIT = 1.3  # times the noise, which the residuals of that fall may have
_CLOSE_FIT = 200.0  # the clarity above which larger residuals are accepted too
# Each prior deviation of the drift over the record, in heights of the signal, with its probability.
_DRIFTS = {1e-6: 0.4, 0.01: 0.2, 0.1: 0.3, 1.0: 0.1}
_BEYOND_INTERVAL = 0.025  # the share of the draws on either side of a 95% interval
_DECAY_TIMES = 120  # on the grid of τ
# The tail begins as late as it can while it stands out by this many standard errors. That fixes τ
# to about a tenth, and keeps any error in the tail's shape comparable with the noise.
_CLARITY = 25.0
# The beginnings that are tried, as shares of the fall. With little noise, a late one will do.
_BEGINNINGS = np.array([*np.linspace(0, 1, 12), 0.955, 0.98, 0.99])
# An earlier beginning is refused if its tail fits the later samples worse by this chi-square.
_CONTRADICTION = 6.0
_REACH = 2  # the baseline is taken from within this many lengths of the passage
_BINS = 40  # at each end
# Integrals to infinity use the trapezoidal rule in ln u, which converges exponentially.
_LOG_STEP = 0.4
_NODES = np.exp(np.arange(-9.0, 7.0, _LOG_STEP))  # in units of τ
FEWEST_ECHOES = 3  # humps, from which more are expected to follow


def _shape(age: Array, decay_time: Array, curvature: Array) -> Array:
    """Return the generalised Pareto tail, which is 1 at the age 0."""
    curvature = np.where(curvature == 0, 1e-9, curvature)
    base = np.maximum(1 + curvature * np.maximum(age, 0.0) / decay_time, 1e-30)
    return np.asarray(np.exp(-np.log(base) / curvature))


@dataclass(frozen=True, eq=False)
class Ends:
    """Draws of the baseline and the tail. Each array has one entry for each draw.

    The line after the passage is `level + drift * (t - begin)`. For a step, that line is the
    plateau, `rise` is its height above the baseline, and the tail is what is still missing from it.
    `noise` is the deviation of white noise that would disturb long sums as much as the residuals.
    `is_heavy` says that the tail may be that of laminar flow.
    """

    begin: float
    level: Array
    drift: Array
    rise: Array
    amplitude: Array
    decay_time: Array
    curvature: Array
    noise: float
    is_heavy: bool

    def line(self, time: Array) -> Array:
        """Return the mean of the drawn lines at these times."""
        return np.asarray(self.level.mean() + self.drift.mean() * (time - self.begin))

    def tail_at(self, time: float) -> Array:
        """Return the height of each tail at this time."""
        age = np.array(time - self.begin)
        return np.asarray(self.amplitude * _shape(age, self.decay_time, self.curvature))

    def tail_from(self, time: float) -> tuple[Array, Array]:
        """Return the times and the weights (draws, nodes) that integrate each tail from `time`."""
        times = time + self.decay_time[:, None] * _NODES
        tails = _shape(times - self.begin, self.decay_time[:, None], self.curvature[:, None])
        return times, (self.amplitude * self.decay_time)[:, None] * tails * _NODES * _LOG_STEP


class _Fit(NamedTuple):
    """One tail, fitted to bins. Its fall stands out by `clarity` standard errors."""

    bins: "_Bins"
    amplitude: Array
    shape: tuple[Array, Array]
    squares: float
    noise: float
    clarity: float


class _Bins:
    """Both ends of a passage, averaged in bins, for a tail that begins at the sample `begin`."""

    def __init__(self, passage: Passage, usable: Array, begin: int, period: float) -> None:
        time = passage.time
        reach = _REACH * (passage.last - passage.lead) + _BINS
        before = np.arange(max(passage.lead - reach, 0), passage.lead)
        after = np.arange(begin, min(passage.last + reach, len(time)))
        after = after[usable[after]]
        self.begin = float(time[begin])
        age = time[after] - self.begin
        if period:
            after = after[age < age[-1] // period * period]
            later = age[: len(after)] // period
        else:
            later = np.floor(_BINS * np.sqrt(np.arange(len(after)) / len(after)))
        earlier = np.arange(len(before)) * _BINS // max(len(before), 1) - _BINS
        _, bins, counts = np.unique([*earlier, *later], return_inverse=True, return_counts=True)
        samples = np.concatenate([before, after])

        def means(values: Array) -> Array:
            return np.asarray(np.bincount(bins, values) / counts)

        ages = time[samples] - self.begin
        self._age = means(ages)
        self._spread = np.sqrt(means((ages - self._age[bins]) ** 2))
        self._root = np.sqrt(counts)
        is_after = means(samples >= begin)
        self._later = is_after > 0
        self._direction = -1 if passage.step else 1
        columns = [np.ones(len(counts)), self._age, *([is_after - 1] if passage.step else [])]
        self.line = self._root[:, None] * np.column_stack(columns)
        self.values = self._root * means(passage.values[samples])
        shortest = max(np.median(np.diff(time[begin - 1 :][:_BINS])) / 3, period / 10)
        longest = 3 * (time[after[-1]] - time[passage.first] + shortest)
        self.decay_times = np.geomspace(shortest, longest, _DECAY_TIMES)
        self._white = passage.white

    def tails(self, decay_times: Array, curvatures: Array, earlier: float = 0.0) -> Array:
        """Return the weighted mean in each bin, of tails that began `earlier` than its own."""
        later = self._later
        # The two-point Gauss rule.
        ages = earlier + self._age[later] + np.array([[[-1]], [[1]]]) * self._spread[later]
        shapes = _shape(ages, decay_times[:, None], curvatures[:, None]).mean(axis=0)
        tails = np.zeros((len(shapes), len(later)))
        tails[:, later] = self._direction * self._root[later] * shapes
        return tails

    def _off_line(self, rows: Array) -> Array:
        """Return the part of each row that no baseline explains."""
        basis = np.linalg.qr(self.line)[0]
        return np.asarray(rows - rows @ basis @ basis.T)

    def best_fit(self, decay_times: Array, curvatures: Array) -> _Fit:
        """Return the best of these tails by least squares."""
        values = self._off_line(self.values)
        tails = self._off_line(self.tails(decay_times, curvatures))
        lengths = np.linalg.norm(tails, axis=1) + 1e-9
        sizes = np.maximum(tails @ values / lengths, 0.0)
        best = [int(sizes.argmax())]
        amplitude = (sizes / lengths)[best]
        residuals = values - amplitude @ tails[best]
        squares = float(residuals @ residuals)
        freedom = max(len(values) - self.line.shape[1] - 2, 1)
        noise = max(float(np.sqrt(squares / freedom * correlation_time(residuals))), self._white)
        shape = (decay_times[best], curvatures[best])
        # Only the tail's fall tells τ, so its mean level must not count towards its clarity.
        level = self._off_line(self._root * self._later)
        level /= max(float(np.linalg.norm(level)), 1e-6)
        tail = amplitude @ tails[best]
        clarity = float(np.linalg.norm(tail - (tail @ level) * level) / noise)
        return _Fit(self, amplitude, shape, squares, noise, clarity)

    def squares_of(self, fit: _Fit) -> float:
        """Return the sum of squares that the tail of an earlier beginning leaves in these bins."""
        tail = fit.amplitude @ self.tails(*fit.shape, self.begin - fit.bins.begin)
        return float(np.sum(self._off_line(self.values - tail) ** 2))

    def grid(self, curvatures: Iterable[float], stride: int = 1) -> tuple[Array, Array]:
        """Return the pairs of τ and these κ, with every `stride`-th value of each."""
        pairs = np.meshgrid(self.decay_times[::stride], list(curvatures)[stride - 1 :: stride])
        return pairs[0].ravel(), pairs[1].ravel()


def _candidates(passage: Passage) -> tuple[list[int], float]:
    """Return the samples at which the tail may begin, latest first, and the period of any echoes.

    The echoes of a recycle fall exponentially only when each is averaged from valley to valley.
    """
    time = passage.time
    latest = min(passage.last, len(time) - 3)
    if passage.step:
        earliest = int(np.argmax(passage.above > passage.height / 2))
    else:
        earliest = passage.humps[-1]
        if len(passage.humps) >= FEWEST_ECHOES:
            tops = time[passage.humps]
            period = float(np.median(np.diff(tops)))
            valleys = np.arange(
                tops[1] - period / 2, min(time[latest], time[-1] - 2 * period), period
            )
            if len(valleys):
                return np.searchsorted(time, valleys[::-1]).tolist(), period
    earliest = max(min(earliest, latest), passage.lead, 1)
    beginnings = (earliest + _BEGINNINGS * max(latest - earliest, 0)).astype(int)
    return np.unique(beginnings)[::-1].tolist(), 0.0


def _latest_clear_fit(passage: Passage, usable: Array) -> _Fit:
    """Return the latest tail that is clear enough, or else of the clearest.

    The search moves to earlier beginnings only while their tails also suit the later samples, as in
    Lepski's method. So the steep fall of a peak does not override a faint, slow tail behind it.
    """
    beginnings, period = _candidates(passage)
    fits: list[_Fit] = []
    for begin in beginnings:
        bins = _Bins(passage, usable, begin, period)
        fit = bins.best_fit(*bins.grid(_CURVATURES, stride=2))
        losses = ((later.bins.squares_of(fit) - later.squares) / later.noise**2 for later in fits)
        if any(loss > _CONTRADICTION for loss in losses):
            break
        fits.append(fit)
        if fit.clarity > _CLARITY:
            break
    return max(fits, key=lambda fit: fit.clarity)


def _laminar_curvature(passage: Passage, usable: Array, latest: _Fit) -> float | None:
    """Return the κ of a laminar tail, if the fall is such a power of the time since the release."""
    top = passage.lead if passage.step else passage.humps[-1]
    remaining = passage.above[top:] / passage.height
    remaining = 1 - remaining if passage.step else remaining
    powers = _LAMINAR_POWERS - passage.step  # a step shows the tail's integral
    curvatures, ages = (pair.ravel() for pair in np.meshgrid(1 / powers, _LAMINAR_AGES))
    for share in _LAMINAR_FROM:
        begin = top + int(np.argmax(remaining < share))
        age = passage.time[begin] - passage.start
        if age <= 0 or not top < begin < min(passage.last, len(passage.time) - 3):
            continue
        bins = _Bins(passage, usable, begin, 0.0)
        laminar = bins.best_fit(curvatures * ages * age, curvatures)
        light = bins.best_fit(*bins.grid([k for k in _CURVATURES if k <= 0]))
        is_better = light.squares - laminar.squares > _CONTRADICTION * laminar.noise**2
        is_close = laminar.noise < _MOST_MISFIT * latest.noise or laminar.clarity > _CLOSE_FIT
        # A dead zone's fall can mimic a power law, but its last visible part is then far lower.
        loss = (latest.bins.squares_of(laminar) - latest.squares) / latest.noise**2
        if is_better and is_close and loss < _CONTRADICTION + (latest.clarity / 2) ** 2:
            return float(laminar.shape[1][0])
    return None


def draw_ends(passage: Passage, usable: Array, count: int, rng: np.random.Generator) -> Ends:
    """Draw baselines and tails from their joint posterior.

    Parameters
    ----------
    passage : Passage
    usable : ndarray of bool
        False for each sample that must not be fitted, such as a clipped one.
    count : int
        The number of draws.
    rng : numpy.random.Generator

    Returns
    -------
    Ends
    """
    latest = _latest_clear_fit(passage, usable)
    bins, priors = latest.bins, dict(_CURVATURES)
    if laminar := _laminar_curvature(passage, usable, latest):
        priors[laminar] = _LAMINAR_PROBABILITY / (1 - _LAMINAR_PROBABILITY)
    decay_times, curvatures = bins.grid(priors)
    noise = bins.best_fit(decay_times, curvatures).noise
    # The coefficients are in heights of the signal, so that one scale suits all of them.
    scales = np.full(bins.line.shape[1] + 1, passage.height)
    scales[1] /= np.ptp(passage.time)
    offset = np.linalg.lstsq(bins.line[:, :1], bins.values)[0][0]
    values = (bins.values - offset * bins.line[:, 0]) / noise
    tails = bins.tails(decay_times, curvatures)
    lines = np.broadcast_to(bins.line, (len(tails), *bins.line.shape))
    designs = np.dstack([lines, tails]) * scales / noise

    # The first axis is the size of the drift, and the second the shape of the tail.
    deviations = np.array(list(_DRIFTS))
    precision = np.tile(designs.transpose(0, 2, 1) @ designs, (len(deviations), 1, 1, 1))
    precision[..., 1, 1] += deviations[:, None] ** -2.0
    precision[..., -1, -1] += 1.0  # a tail is no higher than the signal
    factor = np.linalg.cholesky(precision)
    whitened = np.linalg.solve(factor, (values @ designs)[None, ..., None])
    evidence = np.sum(whitened**2, axis=(2, 3)) / 2
    evidence -= np.log(np.diagonal(factor, axis1=2, axis2=3)).sum(axis=2)
    evidence += np.log(np.array(list(_DRIFTS.values())) / deviations)[:, None]
    evidence += np.log(np.repeat(list(priors.values()), _DECAY_TIMES))
    probability = np.exp(evidence - evidence.max()).ravel()

    chosen = rng.choice(len(probability), count, p=probability / probability.sum())
    drift, shape = np.unravel_index(chosen, evidence.shape)
    scattered = whitened[drift, shape] + rng.standard_normal((count, len(scales), 1))
    drawn = scales * np.linalg.solve(factor[drift, shape].transpose(0, 2, 1), scattered)[..., 0]
    return Ends(
        begin=bins.begin,
        level=offset + drawn[:, 0],
        drift=drawn[:, 1],
        rise=drawn[:, 2] if passage.step else np.zeros(count),
        amplitude=drawn[:, -1],
        decay_time=decay_times[shape],
        curvature=curvatures[shape],
        noise=noise,
        is_heavy=bool(np.mean(curvatures[shape] == laminar) > _BEYOND_INTERVAL),
    )
