"""Running the walk in blocks on all cores.

Each block has its own random stream, and blocks are summed in order, so that the result does not
depend on the number of threads.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mcident._types import Array, Progress
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.particles.legs import Course, Tally
from mcident.threads import cores

MAX_STEPS = 2e11
_BLOCK_STEPS = 2e6
_WANTED_HITS = 3000
_COVARIANCE_STEPS = 6e7


@dataclass(frozen=True)
class Block:
    """The result of one block of particles. `pulses` holds the index of the pulse of each."""

    pulses: Array
    counts: Array
    scores: Array
    steps: int


class Walker:
    """The particles of an experiment with one release, observed at sorted times."""

    def __init__(self, experiment: Experiment, times: Array, threads: int | None = None) -> None:
        self.experiment = experiment
        self.times = np.array(times, dtype=float)
        self.threads = threads or cores()
        self._course = Course(experiment, self.times)
        self.births, self.heights = experiment.release.pulses()
        if np.any(self.heights < 0):
            raise InputError("release.heights: particles cannot make a negative pulse")
        life = experiment.release.age_at(times[-1])
        self.amount = experiment.release.strength * (life if experiment.release.rate else 1.0)
        self.steps_each = self._course.steps_each(life)

    def blocks(
        self, numbers: Array, seed: tuple[int, ...], weights: Array | None = None
    ) -> Iterator[Block]:
        """Walk `numbers` particles of each pulse."""
        edges = np.cumsum(numbers)
        shape = (len(self.times), len(self.experiment.receivers))
        size = int(
            np.clip(max(_BLOCK_STEPS, 20.0 * shape[0] * shape[1]) / self.steps_each, 16, 20_000)
        )
        total = int(np.sum(numbers))
        chosen = np.zeros((0, 0, 0)) if weights is None else np.ascontiguousarray(weights)

        def run(first: int) -> Block:
            rng = np.random.Generator(np.random.SFC64([*seed, first]))
            pulses = np.searchsorted(edges, np.arange(first, min(first + size, total)), "right")
            tally = Tally(np.zeros(shape), chosen, np.zeros((len(pulses), chosen.shape[2])))
            steps = self._course.walk(rng, self.births[pulses], tally)
            return Block(pulses, tally.counts, tally.scores, steps)

        firsts = range(0, total, size)
        batch = 8 * self.threads
        with ThreadPoolExecutor(self.threads) as pool:
            for low in range(0, len(firsts), batch):
                yield from pool.map(run, firsts[low : low + batch])

    def _fading(self, lag: float, backwards: bool) -> tuple[tuple[int, int], Array]:
        """Return the banded system that turns gains between samples into lagged readings."""
        kept = -np.exp(-np.diff(self.times) / lag)
        ones = np.ones(len(self.times))
        if backwards:
            return (0, 1), np.array([np.append(0.0, kept), ones])
        return (1, 0), np.array([ones, np.append(kept, 0.0)])

    def _through_lags(self, values: Array, backwards: bool = False) -> Array:
        """Apply that system for each lagging receiver, or `backwards` its transpose."""
        values = values.copy()
        for j, lag in enumerate(receiver.lag for receiver in self.experiment.receivers):
            if lag:
                values[:, j] = linalg.solve_banded(*self._fading(lag, backwards), values[:, j])
        return values

    def signals(
        self, particles: int | None, seed: tuple[int, int], progress: Progress | None = None
    ) -> Array:
        """Return the signals, shape (times, receivers), from `particles` in each release.

        They are scaled to the release's amount; by default that many are walked.
        """
        amount = self.amount
        each = particles or max(round(amount), 1)
        if each * self.heights.sum() * self.steps_each > MAX_STEPS:
            raise InputError(
                f"{each:g} particles need about {each * self.heights.sum() * self.steps_each:.0e} "
                f"steps, and the limit is {MAX_STEPS:.0e}; walk fewer with --particle-count"
            )
        numbers = np.round(each * self.heights).astype(np.int64)
        counts = np.zeros((len(self.times), len(self.experiment.receivers)))
        done = 0
        for block in self.blocks(numbers, seed):
            counts += block.counts
            done += len(block.pulses)
            if progress:
                progress(done, int(numbers.sum()))
        return self._through_lags(counts) * (amount / each)

    def covariance(self, weights: Array, matter: Array | None = None) -> tuple[Array, Array]:
        """Return the covariance of sums of the signals with `weights` (times, receivers, k).

        Particles are independent, so it is the amount times the covariance of one particle's own
        sum. That is sampled until each receiver, or each that is to `matter`, has seen enough
        particles, or the work runs out; how many each has seen is returned too.
        """
        (times, receivers, count) = weights.shape
        pulses = len(self.births)
        tally = np.broadcast_to(np.eye(receivers), (times, receivers, receivers))
        weights = np.concatenate([self._through_lags(weights, backwards=True), tally], axis=2)
        squares = np.zeros((count, count))
        sums = np.zeros((pulses, count))
        hits = np.zeros(receivers)
        walked = 0
        more = max(_WANTED_HITS // pulses, 8)
        budget = max(int(_COVARIANCE_STEPS / self.steps_each / pulses), 8)
        while (more := min(more, budget - walked)) > 0:
            for block in self.blocks(np.full(pulses, more), (walked, 1), weights):
                seen = block.scores[:, count:] > 0
                scores = block.scores[seen.any(axis=1), :count]
                pulse = block.pulses[seen.any(axis=1)]
                squares += scores.T @ (scores * self.heights[pulse, None])
                np.add.at(sums, pulse, scores)
                hits += seen.sum(axis=0)
            walked += more
            # A receiver that sees few particles has little say in an estimate.
            lack = max(_WANTED_HITS / (hits.max() + 1), _WANTED_HITS / 8 / (hits[matter].min() + 1))
            more = int(walked * min(lack - 1, 30)) if lack > 1.25 else 0
        centred = squares - sums.T @ (sums * self.heights[:, None]) / walked
        return centred * self.amount / (walked - 1), hits
