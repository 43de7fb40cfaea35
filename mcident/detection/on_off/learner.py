"""Decoding that learns its link: from the pilots first, then from its own decisions.

Decisions are drawn by their chances, and each row is judged by a response that was learnt without
it. So a wrong decision does not confirm itself, and the chances stay honest.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mcident._types import Array
from mcident.detection.clock import Clock, Timing, explained, smoothed
from mcident.detection.on_off.response import Prior
from mcident.detection.on_off.rows import BEHIND, MAX_AHEAD, Cutter, Rows, windows
from mcident.detection.on_off.trellis import forward_backward
from mcident.detection.reliability import Decoded, with_best_clock

# More of either lower the errors a little, and cost time in proportion.
_PATHS = 6
_FOLDS = 8
_FOLD_ROWS = 12  # longer than a window of symbols, so that the folds share few of them
_SPAN = 2000  # rows that are learnt from and decoded together
_MAX_WINDOW = 12  # the trellis has 2 to this power states
_FEW = 150  # symbols, which cannot rule out an effect as far ahead as
_CAUTIOUS = 7
_SWEEPS = 8  # at most; the first quarter of them only lets the decisions settle
_NUDGE = 0.2  # symbols; over a shorter way, the noise makes most of a row's slope


def _simulated_prior(pulse: Callable[[Array], Array], cutter: Cutter) -> Prior:
    """From random symbols with uneven heights, white noise and a wandering baseline."""
    rng = np.random.default_rng(0)
    phases = cutter.phases
    count = 600
    bits = rng.integers(0, 2, count)
    times = cutter.onset + (np.arange(-5 * phases, count * phases) + 0.5) / phases
    releases = np.zeros(count * phases)
    releases[::phases] = bits * (1 + 0.1 * rng.standard_normal(count))
    values = np.convolve(releases, pulse(times[: 55 * phases]))[: len(times)]
    white, wander = rng.standard_normal((2, len(times)))
    values += 0.05 * white + 0.006 * np.cumsum(wander) / phases**0.5
    rows = Cutter(times, values, cutter.onset, cutter.usual, phases)(np.arange(float(count)))
    return Prior.from_model(rows, windows(bits, 0, count, MAX_AHEAD, BEHIND))


def _checked(decoded: Decoded, ones: Array, pilots: Array) -> Decoded:
    """With a fault if the pilots' chances of a 1, when decoded like other symbols, surprise."""
    ones = np.clip(ones, 1e-3, 1 - 1e-3)
    right = np.where(pilots, ones, 1 - ones)
    expected = -np.sum(ones * np.log(ones) + (1 - ones) * np.log(1 - ones))
    if -np.log(right).sum() <= 2 * expected + 10:
        return decoded
    wrong = int(np.sum(right < 0.5))
    fault = f"decoded like the other symbols, {wrong} of {len(ones)} pilots come out otherwise"
    return replace(decoded, faults=(fault,), guessed=min(2 * wrong / len(ones), 1.0))


class _Learner:
    def __init__(
        self, cutter: Cutter, prior: Prior, clock: Clock, pilots: Array, count: int
    ) -> None:
        self.cutter = cutter
        self.pilots = pilots
        self.count = count
        self.prior = prior
        self.clock = clock
        self.total = count + _MAX_WINDOW  # zeros follow, which let the last symbols show
        self.known = np.concatenate(
            [pilots, np.full(count - len(pilots), -1), np.zeros(_MAX_WINDOW, int)]
        )
        self.paths = np.tile(np.maximum(self.known, 0), (_PATHS, 1))
        self.ones = np.maximum(self.known, 0.0)
        self.delays = np.zeros(self.total + MAX_AHEAD)
        self.misfit = np.ones(self.total + MAX_AHEAD)
        self.ahead = 1
        self.timing = Timing(np.zeros(1), 0.0, 16)
        self.rng = np.random.default_rng(0)

    def _rows(self, first: int, stop: int, shift: float = 0.0) -> Rows:
        """The rows `first` to `stop`, `shift` symbols late. Row 0 is that of the first symbol."""
        return self.cutter(
            np.arange(first, stop) + self.delays[first + MAX_AHEAD : stop + MAX_AHEAD] + shift
        )

    def _symbols(self, first: int, stop: int) -> Array:
        return windows(self.paths, first, stop, self.ahead, BEHIND)

    def _choose_window(self, low: int, decided: int) -> None:
        first = low - MAX_AHEAD
        stop = decided - MAX_AHEAD
        if decided - low >= 2 * MAX_AHEAD:
            symbols = windows(self.paths, first, stop, MAX_AHEAD, BEHIND)
            self.ahead = self.prior.furthest(self._rows(first, stop), symbols)
        least = min(_CAUTIOUS, len(self.pilots) // 5) if decided < _FEW else 1
        self.ahead = min(max(self.ahead, least), _MAX_WINDOW - 1 - BEHIND)

    def _set_clock(self, low: int, decided: int) -> float:
        """From the symbols `low` to `decided`, and onwards at its drift. Gives its largest move."""
        first = low - self.ahead
        stop = decided - self.ahead
        rows = self._rows(first, stop)
        symbols = self._symbols(first, stop)
        response = self.prior.narrowed(self.ahead).learn(rows, symbols)
        misses = response.misses(rows, symbols)
        own = slice(first + MAX_AHEAD, stop + MAX_AHEAD)
        self.misfit[own] = (misses**2).mean(axis=(0, 2))
        if stop - first < 2 * symbols.shape[2]:
            return 0.0
        later, earlier = (
            response.misses(self._rows(first, stop, s), symbols) for s in (_NUDGE, -_NUDGE)
        )
        slopes = explained(symbols, (later - earlier) / (2 * _NUDGE))
        weighted = response.trust(misses)[..., None] * slopes
        gradient, information = ((weighted * x).sum(axis=2).mean(axis=0) for x in (misses, slopes))
        self.timing = smoothed(self.clock, self.delays[own], gradient, information)
        moved = float(np.ptp(self.timing.delays - self.delays[own]))
        self.delays[own] = self.timing.delays
        further = np.arange(1, len(self.delays) - own.stop + 1)
        self.delays[own.stop :] = self.timing.delays[-1] + self.timing.drift * further
        return moved

    def _likelihoods(self, low: int, decided: int, begin: int, end: int) -> Array:
        """Of the rows with latest symbols `begin` to `end`, as learnt from `low` to `decided`."""
        prior = self.prior.narrowed(self.ahead)
        ahead = self.ahead
        window = self.ahead + 1 + BEHIND
        taught = self._rows(low - ahead, decided - ahead)
        symbols = self._symbols(low - ahead, decided - ahead)
        turn = self.rng.integers(_FOLD_ROWS)
        states = (np.arange(2**window)[:, None] >> np.arange(window) & 1) - 0.5
        rows = self._rows(begin - ahead, end - ahead)
        index = np.arange(begin, end)
        folds = np.where(index < decided, (index + turn) // _FOLD_ROWS % _FOLDS, -1)
        found = np.empty((end - begin, len(states)), np.float32)
        for fold in np.unique(folds):
            others = (np.arange(low, decided) + turn) // _FOLD_ROWS % _FOLDS != fold
            found[folds == fold] = prior.learn(taught, symbols, others.astype(float)).likelihoods(
                rows[folds == fold], states
            )
        return found

    def _decode(self, decided: int, begin: int, end: int) -> None:
        """The symbols `begin` to `end`, as learnt from those before `decided`."""
        low = max(decided - _SPAN, 0)
        self._choose_window(low, decided)
        # A response that is learnt from few rows takes up much of the clock's error.
        for _ in range(12 if decided < _FEW else 1):
            if self._set_clock(low, decided) < 0.01:
                break
        lead = max(begin - _MAX_WINDOW, 0)
        known = np.concatenate([np.round(self.ones[lead:begin]).astype(int), self.known[begin:end]])
        ones, drawn = forward_backward(
            self._likelihoods(low, decided, lead, end), known, _PATHS, self.rng
        )
        self.ones[begin:end] = ones[begin - lead :]
        self.paths[:, begin:end] = drawn[:, begin - lead :]

    def run(self) -> Decoded:
        decided = pilots = len(self.pilots)
        blind = None
        while decided < self.total:
            step = min(decided // 4 + 8, max(self.timing.reach, 16), _SPAN // 2)
            end = min(decided + step, self.total)
            self._decode(decided, max(decided - max(step, 100), pilots), end)
            decided = end
            if blind is None and (decided == self.total or decided > max(_SPAN // 2, 2 * pilots)):
                blind = self._pilots_unknown(decided)
        # Each sweep learns from other draws, so their mean holds the doubt about the link too.
        sweeps = [self._sweep()]
        while len(sweeps) < _SWEEPS and np.minimum(sweeps[-1], 1 - sweeps[-1]).sum() > 0.1:
            sweeps.append(self._sweep())
        ones = np.mean(sweeps[len(sweeps) // 4 :], axis=0)
        misfit = self.misfit[MAX_AHEAD : MAX_AHEAD + self.count]
        assert blind is not None
        chances = np.column_stack([1 - ones, ones])[pilots:]
        decoded = Decoded(chances, misfit[pilots:] / np.median(misfit), self.timing.drift)
        return _checked(decoded, blind, self.pilots[pilots - len(blind) :])

    def _sweep(self) -> Array:
        """All symbols again, now that the link is learnt; a long transmission in stretches."""
        stride = _SPAN // 2 if self.total > _SPAN else self.total
        for end in range(self.total, len(self.pilots), -stride):
            begin = max(end - stride - 100, len(self.pilots))
            self._decode(min(max(end, _SPAN), self.total), begin, min(end + 100, self.total))
        return np.array(self.ones[: self.count])

    def _pilots_unknown(self, decided: int) -> Array:
        """The last of them, decoded like any other symbols: a test of all that was learnt."""
        count = len(self.pilots)
        low = max(decided - _SPAN, 0)
        begin = max(count - 200, 0)
        end = min(count + 2 * _MAX_WINDOW, decided)
        unknown = np.where(np.arange(begin, end) < count, -1, self.known[begin:end])
        ones, _ = forward_backward(
            self._likelihoods(low, decided, begin, end), unknown, 1, self.rng
        )
        return ones[: count - begin]


def learn_and_decode(
    cutter: Cutter, pulse: Callable[[Array], Array], pilots: Array, count: int
) -> Decoded:
    """Times are in symbols since the first release, and values in peaks of the model's `pulse`.

    `count` includes the pilots.
    """
    prior = _simulated_prior(pulse, cutter)
    return with_best_clock(lambda clock: [_Learner(cutter, prior, clock, pilots, count).run()])[0]
