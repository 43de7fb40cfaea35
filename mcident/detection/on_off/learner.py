"""Stochastic expectation maximisation for the trellis decoder.

The response is learnt from the pilots first, and then from sequences of bits that are drawn by
their probabilities. Each row is judged by a response that was learnt without it, which is K-fold
cross-validation. So a wrong decision does not confirm itself, and the probabilities stay honest.

Row k belongs to bit k. Its window of bits reaches `ahead` bits further, and BEHIND bits back.
"""

from dataclasses import replace

import numpy as np

from mcident._types import Array
from mcident.detection.clock import Clock, Timing, smoothed
from mcident.detection.on_off.response import Prior
from mcident.detection.on_off.rows import BEHIND, MAX_AHEAD, Cutter, Rows, windows
from mcident.detection.on_off.trellis import UNKNOWN, forward_backward
from mcident.detection.reliability import Decoded
from mcident.detection.senders import Sender

# More paths or more folds lower the errors a little, and cost time in proportion.
_PATHS = 6
_FOLDS = 8
_FOLD_ROWS = 12  # consecutive rows in a fold; more than a window, so that folds share few bits
_SPAN = 2000  # rows that are learnt from and decoded together
_MAX_WINDOW = 12  # bits in a state of the trellis
_FEW = 150  # this many bits cannot yet rule out that a bit acts early
_CAUTIOUS_AHEAD = 7  # so until then the window reaches this far ahead,
_PILOTS_FOR_A_BIT = 5  # if there are this many pilots to learn each bit's effect from
_LEAST_STAGE = 16  # bits that a stage may add, however uncertain the clock is
_REDECIDED = 100  # bits before and after a stretch that are decoded with it
_CLOCK_STEPS = 12  # Newton steps of the clock at most, while there are few bits
_CLOCK_SETTLED = 0.01  # slots; a smaller step ends those
_NUDGE = 0.2  # slots; over a shorter way, the noise makes most of a row's slope
_MOST_LEVERAGE = 0.9  # a row with more is taken to have this much, so that its error stays finite
_SWEEPS = 8  # sweeps over all bits at most; the first quarter only let the decisions settle
_SETTLED = 0.1  # expected errors below which no further sweep is made
_TESTED_PILOTS = 200
_SUREST = 1e-3  # no single pilot counts as a greater surprise than this probability
_SURPRISE = 10.0  # nats by which the pilots' surprise may exceed twice its expected value


def explained_slopes(bits: Array, slopes: Array) -> Array:
    """Return the part of the rows' slopes in time that their bits cause.

    The noise has slopes too, which would lock the clock to the samples instead of the symbols. So
    each row's slope is predicted from its bits, by a regression that leaves that row out:

        prediction = (fitted - leverage × slope) / (1 - leverage)

    The predictions are then shrunk by their own regression coefficient. `bits` have the shape
    (paths, rows, window), and `slopes` have the shape (paths, rows, phases).
    """
    design = bits - bits.mean(axis=1, keepdims=True)
    inverse = np.linalg.pinv(design)
    leverage = np.minimum(np.einsum("prw,pwr->pr", design, inverse), _MOST_LEVERAGE)[..., None]
    predicted = (design @ (inverse @ slopes) - leverage * slopes) / (1 - leverage)
    shrinkage = np.sum(predicted * slopes) / (np.sum(predicted**2) + 1e-300)
    return np.asarray(predicted * np.clip(shrinkage, 0, 1))


def checked_by_pilots(decoded: Decoded, ones: Array, pilots: Array) -> Decoded:
    """Return the decoding, with a fault if the pilots are far less probable than they should be.

    `ones` holds the probability of a 1 that each pilot gets when it is decoded like any other bit.
    If those are right, the surprise -sum(log p(pilot)) has the entropy as its mean.
    """
    ones = np.clip(ones, _SUREST, 1 - _SUREST)
    of_truth = np.where(pilots, ones, 1 - ones)
    entropy = -np.sum(ones * np.log(ones) + (1 - ones) * np.log(1 - ones))
    if -np.log(of_truth).sum() <= 2 * entropy + _SURPRISE:
        return decoded
    wrong = int(np.sum(of_truth < 0.5))
    fault = f"decoded like the other symbols, {wrong} of {len(ones)} pilots come out otherwise"
    return replace(decoded, faults=(fault,), guessed=min(2 * wrong / len(ones), 1.0))


class TrellisLearner:
    """Decodes one sender's bits from the rows of a `cutter`, and learns the link as it goes."""

    def __init__(self, cutter: Cutter, prior: Prior, clock: Clock, sender: Sender) -> None:
        self._cutter = cutter
        self._prior = prior
        self._clock = clock
        self._pilots = sender.pilots
        self._sent = sender.slots
        # Zeros follow the message, so that its last bits can show.
        silence = np.zeros(_MAX_WINDOW, int)
        self._known = np.concatenate([sender.pilots, np.full(sender.length, UNKNOWN), silence])
        self._total = len(self._known)
        self._paths = np.tile(np.maximum(self._known, 0), (_PATHS, 1))
        self._ones = np.maximum(self._known, 0.0)  # the probability that each bit is 1
        # These two begin MAX_AHEAD rows before the first bit.
        self._delays = np.zeros(self._total + MAX_AHEAD)
        self._misfit = np.ones(self._total + MAX_AHEAD)
        self._timed_until = 0  # the latest bit from which the clock has been learnt
        self._ahead = 1
        self._timing = Timing(np.zeros(1), 0.0, _LEAST_STAGE)
        self._rng = np.random.default_rng(0)

    def _rows(self, first: int, stop: int, shift: float = 0.0) -> Rows:
        """Return the rows from `first` to `stop`, taken `shift` slots later than the clock says."""
        delays = self._delays[first + MAX_AHEAD : stop + MAX_AHEAD]
        return self._cutter(np.arange(first, stop) + delays + shift)

    def _windows(self, first: int, stop: int) -> Array:
        return windows(self._paths, first, stop, self._ahead, BEHIND)

    def _choose_window(self, taught: range) -> None:
        """Let the window reach as far ahead as these bits show any effect."""
        first = taught.start - MAX_AHEAD
        stop = taught.stop - MAX_AHEAD
        if len(taught) >= 2 * MAX_AHEAD:
            widest = windows(self._paths, first, stop, MAX_AHEAD, BEHIND)
            self._ahead = self._prior.furthest(self._rows(first, stop), widest)
        cautious = min(_CAUTIOUS_AHEAD, len(self._pilots) // _PILOTS_FOR_A_BIT)
        least = cautious if taught.stop < _FEW else 1
        self._ahead = min(max(self._ahead, least), _MAX_WINDOW - 1 - BEHIND)

    def _retime(self, taught: range) -> float:
        """Take a Gauss-Newton step for these bits' delays. Return its range in slots.

        Delays that have not been learnt yet go on at the drift that has been found.
        """
        first = taught.start - self._ahead
        stop = taught.stop - self._ahead
        rows = self._rows(first, stop)
        bits = self._windows(first, stop)
        response = self._prior.narrowed(self._ahead).learn(rows, bits)
        residuals = response.residuals(rows, bits)
        own = slice(first + MAX_AHEAD, stop + MAX_AHEAD)
        self._misfit[own] = (residuals**2).mean(axis=(0, 2))
        if len(taught) < 2 * bits.shape[2]:
            return 0.0
        later = response.residuals(self._rows(first, stop, _NUDGE), bits)
        earlier = response.residuals(self._rows(first, stop, -_NUDGE), bits)
        slopes = explained_slopes(bits, (later - earlier) / (2 * _NUDGE))
        weighted = response.row_weights(residuals)[..., None] * slopes
        gradient = (weighted * residuals).sum(axis=2).mean(axis=0)
        curvature = (weighted * slopes).sum(axis=2).mean(axis=0)
        self._timing = smoothed(self._clock, self._delays[own], gradient, curvature)
        step = float(np.ptp(self._timing.delays - self._delays[own]))
        self._delays[own] = self._timing.delays
        if taught.stop >= self._timed_until:
            self._timed_until = taught.stop
            self._delays[own.stop :] = self._timing.extrapolated(len(self._delays) - own.stop)
        return step

    def _likelihoods(self, taught: range, judged: range) -> Array:
        """Return the likelihood of each state, for the rows whose latest bits are `judged`.

        The response is learnt from the rows whose latest bits are `taught`, without the fold that
        holds the judged row.
        """
        ahead = self._ahead
        prior = self._prior.narrowed(ahead)
        taught_rows = self._rows(taught.start - ahead, taught.stop - ahead)
        taught_bits = self._windows(taught.start - ahead, taught.stop - ahead)
        rows = self._rows(judged.start - ahead, judged.stop - ahead)
        window = ahead + 1 + BEHIND
        states = (np.arange(2**window)[:, None] >> np.arange(window) & 1) - 0.5

        offset = self._rng.integers(_FOLD_ROWS)
        taught_folds, folds = (
            (np.array(r) + offset) // _FOLD_ROWS % _FOLDS for r in (taught, judged)
        )
        folds[np.array(judged) >= taught.stop] = -1  # no fold needs to be left out for a new row
        found = np.empty((len(judged), len(states)), np.float32)
        for fold in np.unique(folds):
            response = prior.learn(taught_rows, taught_bits, taught_folds != fold)
            found[folds == fold] = response.likelihoods(rows[folds == fold], states)
        return found

    def _decode(self, decided: int, begin: int, end: int) -> None:
        """Decode the bits from `begin` to `end`, as learnt from the bits before `decided`."""
        taught = range(max(decided - _SPAN, 0), decided)
        self._choose_window(taught)
        # A response that is learnt from few rows takes up much of the clock's error.
        for _ in range(_CLOCK_STEPS if decided < _FEW else 1):
            if self._retime(taught) < _CLOCK_SETTLED:
                break
        lead = max(begin - _MAX_WINDOW, 0)
        before = np.round(self._ones[lead:begin]).astype(int)
        known = np.concatenate([before, self._known[begin:end]])
        likelihoods = self._likelihoods(taught, range(lead, end))
        ones, drawn = forward_backward(likelihoods, known, _PATHS, self._rng)
        self._ones[begin:end] = ones[begin - lead :]
        self._paths[:, begin:end] = drawn[:, begin - lead :]

    def _pilots_as_unknown(self, decided: int) -> Array:
        """Return the last pilots' probabilities of a 1, when they are decoded like other bits."""
        count = len(self._pilots)
        judged = range(max(count - _TESTED_PILOTS, 0), min(count + 2 * _MAX_WINDOW, decided))
        known = np.where(np.array(judged) < count, UNKNOWN, self._known[judged])
        likelihoods = self._likelihoods(range(max(decided - _SPAN, 0), decided), judged)
        ones, _ = forward_backward(likelihoods, known, 1, self._rng)
        return ones[: count - judged.start]

    def _take_in(self, decided: int, until: int) -> int:
        """Decode in growing stages until `until` bits are decided, and return how many are."""
        while decided < min(until, self._total):
            reach = max(self._timing.reach, _LEAST_STAGE)
            step = min(decided // 4 + _LEAST_STAGE // 2, reach, _SPAN // 2)
            end = min(decided + step, self._total)
            self._decode(decided, max(decided - max(step, _REDECIDED), len(self._pilots)), end)
            decided = end
        return decided

    def _sweep(self) -> Array:
        """Decode all bits again, stretch by stretch, and return their probabilities of a 1."""
        total = self._total
        stride = _SPAN // 2 if total > _SPAN else total
        for end in range(total, len(self._pilots), -stride):
            begin = max(end - stride - _REDECIDED, len(self._pilots))
            self._decode(min(max(end, _SPAN), total), begin, min(end + _REDECIDED, total))
        return np.array(self._ones[: self._sent])

    def run(self) -> Decoded:
        """Decode the whole transmission, and return its message."""
        pilots = len(self._pilots)
        # The pilots are tested as late as possible, but while the link is still learnt from them.
        decided = self._take_in(pilots, max(_SPAN // 2, 2 * pilots) + 1)
        tested = self._pilots_as_unknown(decided)
        self._take_in(decided, self._total)
        # Each sweep learns from other draws, so their mean holds the doubt about the link too.
        sweeps = [self._sweep()]
        while len(sweeps) < _SWEEPS and np.minimum(sweeps[-1], 1 - sweeps[-1]).sum() > _SETTLED:
            sweeps.append(self._sweep())
        ones = np.mean(sweeps[len(sweeps) // 4 :], axis=0)[pilots:]
        sent = slice(MAX_AHEAD, MAX_AHEAD + self._sent)
        misfit = self._misfit[sent] / np.median(self._misfit[sent])
        probabilities = np.column_stack([1 - ones, ones])
        timing = self._timing
        delays = self._delays[sent]
        decoded = Decoded(probabilities, misfit[pilots:], timing.drift, delays, timing.strain)
        return checked_by_pilots(decoded, tested, self._pilots[pilots - len(tested) :])
