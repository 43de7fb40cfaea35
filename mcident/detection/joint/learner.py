"""Decoding that learns its link: from the pilots first, then from its own beliefs.

It takes in the recording bit by bit. At each stage the symbols' chances follow from the link, and
the link is learnt from symbols that are drawn by those chances. So doubt about the symbols stays in
the link as noise, and a wrong decision hardly confirms itself.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mcident._types import Array
from mcident.detection.acquisition import Arrival
from mcident.detection.clock import Clock, smoothed
from mcident.detection.evidence import Grid
from mcident.detection.joint.inference import Evidence, infer
from mcident.detection.joint.link import Link
from mcident.detection.joint.lock import View, best_lock
from mcident.detection.joint.sampling import sample
from mcident.detection.joint.symbols import Symbols
from mcident.detection.joint.transmission import DRAWS, Transmission
from mcident.detection.reliability import LOST, PILOTS_NOT_FOUND, UNUSUAL, Decoded
from mcident.estimation.problem import white_noise

_FORGOTTEN = 0.3  # share of the belief in each symbol that is dropped when a stage begins
_ODDS = 10.0  # log-odds above which a sender's pilots count as found
_GROWTH = 0.3  # share of what a sender has sent so far that one stage adds
_LEAST_STAGE = 12  # slots
_SPAN = 3000  # slots that are learnt from together
_ROUNDS = 3  # rounds of expectation propagation between two turns of learning
_LAST_TURNS = 6  # turns over the whole message; the chances are the mean over the last half
_RELOCKS = 4  # checks of the locks at most, since one sender's move changes the others' odds
_TURNS_AFTER_RELOCK = 3
_NOISE_SLOTS = 4  # slots over which the noise is taken to be correlated
_LOCK_IN_DOUBT = "it fits about as well when it is shifted by a symbol or two, or inverted"


class Learner:
    """`trust` scales by how much the pulses may depart from their model."""

    def __init__(self, grid: Grid, arrivals: Sequence[Arrival], trust: float, clock: Clock) -> None:
        self._grid = grid
        self._sent = [Transmission(arrival, grid) for arrival in arrivals]
        self._symbols = Symbols(self._sent)
        self._clock = clock
        self._phases = max(one.phases for one in self._sent)
        order = round(_NOISE_SLOTS * self._phases)
        self._links = []
        for r, values in enumerate(grid.values):
            terms = [one.terms[r] for one in self._sent]
            read = values[np.isfinite(values)]
            noise = white_noise(read) + max(one.peak for one in terms) / 10
            self._links.append(Link(terms, float(read[0]), noise, order, trust))
        self._rng = np.random.default_rng(0)
        self._window = slice(0, 0)
        self._reach = math.inf
        self._lock_doubt: dict[int, float] = {}
        self._misfit = np.full(grid.size, np.nan)

    def _readings(self) -> Array:
        """The first bins of a later window are left out, as they hold what was sent before it."""
        readings = self._grid.values[:, self._window].copy()
        if self._window.start:
            readings[:, : self._margin] = np.nan
        return np.asarray(readings)

    @property
    def _margin(self) -> int:
        lengths = [one.ages + one.phases * one.sender.words.shape[1] for one in self._sent]
        return int(np.ceil(max(lengths)))

    def _draws(self) -> Array:
        """Of the trains, shape (draws, senders, bins)."""
        each = [[one.train(row, self._window) for row in one.heights] for one in self._sent]
        return np.array(each).swapaxes(0, 1)

    def _evidence(self, chosen: Array, weights: Array) -> Evidence:
        """What the window's readings say of these symbols."""
        expected = np.array(
            [one.train(one.sender.expected_heights(), self._window) for one in self._sent]
        )
        pairs = zip(self._links, self._readings(), strict=True)
        left = np.array([link.innovations(y, expected) for link, y in pairs])
        signatures = [
            [
                one.signatures(np.convolve(pulse, link.whitening))
                for one, pulse in zip(self._sent, link.pulses, strict=True)
            ]
            for link in self._links
        ]
        return self._symbols.evidence(chosen, self._window, signatures, left, weights)

    def _believe(self, chosen: Array, weights: Array, sampling: bool) -> Array:
        """Renew these symbols' chances. Returns draws (draws, symbols, dimensions) by them."""
        symbols = self._symbols
        evidence = self._evidence(chosen, weights)
        words = symbols.points[chosen], symbols.valid[chosen]
        normal = self._rng.standard_normal((len(evidence.pull), DRAWS))
        chances, draws, sites = infer(evidence, symbols.sites[chosen], *words, _ROUNDS, normal)
        symbols.sites[chosen] = sites
        if sampling:
            chances, draws = sample(evidence, *words, chances, self._rng)
        # A later window knows too little of what was sent just before its first symbols.
        first = self._window.start + 2 * self._margin if self._window.start else 0
        whole = symbols.times()[chosen] >= first
        symbols.chances[chosen[whole]] = chances[whole]
        return draws[:DRAWS]

    def _infer(self, weights: Array, sampling: bool) -> None:
        """Draw each sender's heights anew. Symbols outside the window take their mean."""
        symbols = self._symbols
        means = np.einsum("sk,ska->sa", symbols.chances, symbols.points)
        coordinates = np.tile(means, (DRAWS, 1, 1))
        if len(chosen := symbols.within(self._window)):
            coordinates[:, chosen] = self._believe(chosen, weights, sampling)
        for s, one in enumerate(self._sent):
            one.heights = np.array(
                [one.sender.heights(draw[symbols.owner == s]) for draw in coordinates]
            )

    def _weights(self, draws: Array, robust: bool = True) -> Array:
        return np.array(
            [
                link.weights(y, draws, robust)
                for link, y in zip(self._links, self._readings(), strict=True)
            ]
        )

    def _set_clocks(self, draws: Array, weights: Array) -> None:
        """One Newton step for each sender's delays, which drift on beyond the window."""
        self._reach = math.inf
        mean = draws.mean(axis=0)
        misses = np.array(
            [k.innovations(y, mean) for k, y in zip(self._links, self._readings(), strict=True)]
        )
        self._misfit[self._window] = np.where(
            weights.any(axis=0), np.sum(misses**2 * weights, axis=0), np.nan
        )
        for s, one in enumerate(self._sent):
            onsets = one.times() + one.lead - self._window.start
            seen = np.flatnonzero((onsets >= 0) & (onsets < len(mean[0])))
            if len(seen) < 2 * _LEAST_STAGE:
                continue
            pulses = (
                np.convolve(np.gradient(link.pulses[s]), link.whitening) for link in self._links
            )
            slopes = one.phases * np.array(
                [np.convolve(mean[s], pulse)[: len(mean[s])] for pulse in pulses]
            )
            slot = np.clip(np.searchsorted(onsets[seen], np.arange(len(mean[s]))) - 1, 0, None)
            gradient = np.bincount(slot, np.sum(weights * slopes * misses, axis=0), len(seen))
            information = np.bincount(slot, np.sum(weights * slopes**2, axis=0), len(seen))
            timing = smoothed(self._clock, one.delays[seen], gradient, information)
            one.delays[seen] = timing.delays
            later = np.arange(1, one.sender.slots - seen[-1])
            one.delays[seen[-1] + 1 :] = timing.delays[-1] + timing.drift * later
            one.drift = timing.drift
            if len(later):
                self._reach = min(self._reach, timing.reach * one.phases)

    def _learn(self, draws: Array, robust: bool) -> None:
        rows = zip(self._links, self._readings(), self._weights(draws, robust), strict=True)
        for link, readings, weights in rows:
            link.learn(readings, draws, weights)

    def _turn(self, robust: bool = True, sampling: bool = False) -> None:
        self._infer(self._weights(self._draws(), robust), sampling)
        draws = self._draws()
        self._learn(draws, True)
        self._set_clocks(draws, self._weights(draws))

    def _stages(self) -> Iterator[int]:
        """The bin at which each ends."""
        end = min(one.pilots_end for one in self._sent)
        last = min(max(one.end for one in self._sent), self._grid.size)
        while end < last:
            yield int(end)
            begun = [
                max(end - one.onset, len(one.sender.pilots) * one.phases)
                for one in self._sent
                if one.onset < end
            ]
            step = min(_GROWTH * min(begun), self._reach, _SPAN * self._phases / 2)
            end += max(step, _LEAST_STAGE * self._phases)
        yield int(last)

    def _look_at(self, end: int) -> None:
        self._window = slice(max(end - int(_SPAN * self._phases), 0), end)

    def _own_chances(self, s: int, chances: Array) -> Array:
        return np.asarray(chances[self._symbols.owner == s, : len(self._sent[s].sender.words)])

    def _log_chances(self, s: int, alternatives: Sequence[Array]) -> list[float]:
        """Of the readings in the window, if one sender's slots had each of these heights."""
        draws = self._draws()
        rows = list(zip(self._links, self._readings(), self._weights(draws), strict=True))
        trains = draws.mean(axis=0)
        found = []
        for heights in alternatives:
            trains[s] = self._sent[s].train(heights, self._window)
            found.append(sum(link.evidence(y, trains[None], weights) for link, y, weights in rows))
        return found

    def _pilots_show(self, s: int) -> bool:
        """Whether the sender's pilots explain the readings better than their mean would."""
        sent = self._sent[s]
        count = len(sent.sender.pilots)
        heights = sent.heights.mean(axis=0)
        # Pilots that are all alike show by their beginning alone.
        level = heights[:count].mean() if np.ptp(heights[:count]) else 0.0
        own, flat = self._log_chances(
            s, [heights, np.append(np.full(count, level), heights[count:])]
        )
        return own - flat > _ODDS

    def _views(self, s: int) -> list[View]:
        """Return what each receiver sees of one sender, once the others' signals are taken out."""
        draws = self._draws()
        others = draws.mean(axis=0)
        others[s] = 0.0
        # Robust weights would discount the very misses by which a wrong lock shows.
        rows = zip(self._links, self._readings(), self._weights(draws, robust=False), strict=True)
        return [View(link.alone(s), y - link.signal(others), weights) for link, y, weights in rows]

    def _relock(self, s: int) -> bool:
        """Move a sender to its likeliest lock, note the doubt, and return whether it has moved."""
        sent = self._sent[s]
        message = self._own_chances(s, self._symbols.chances) @ sent.sender.points
        lock, self._lock_doubt[s] = best_lock(sent, self._window, self._views(s), message)
        if lock.moved:
            sent.heights[:] = sent.sender.heights(lock.coordinates)
            for link, alone in zip(self._links, lock.links, strict=True):
                link.adopt(s, alone)
            self._symbols.forget(np.flatnonzero(self._symbols.owner == s))
        return lock.moved

    def _settle_locks(self, senders: Sequence[int]) -> None:
        """Relock these senders until none moves. One that keeps moving stays in doubt."""
        moved: list[int] = []
        for _ in range(_RELOCKS):
            moved = [s for s in senders if self._relock(s)]
            if not moved:
                break
            self._learn(self._draws(), robust=False)
            for _ in range(_TURNS_AFTER_RELOCK):
                self._turn()
        for s in moved:
            self._lock_doubt[s] = max(self._lock_doubt[s], 0.5)

    def _unchecked(self, before: float) -> list[int]:
        """Return the senders that began in the window before this bin, and have no checked lock."""
        begun = (s for s, one in enumerate(self._sent) if one.times()[0] < before)
        return [s for s in begun if s not in self._lock_doubt and self._window.stop]

    def _take_in(self) -> list[bool]:
        """The whole recording, stage by stage. Returns whether each sender's pilots have shown."""
        shown: dict[int, bool] = {}
        for stage, end in enumerate(self._stages()):
            # A lock is checked as late as possible, but while the window still holds the pilots.
            self._settle_locks(self._unchecked(before=end - _SPAN * self._phases))
            self._look_at(end)
            self._symbols.forget(self._symbols.within(self._window), _FORGOTTEN)
            for turn in range(2 if stage else 4):
                # Before its symbols are known, a miss is no bad reading.
                self._turn(robust=turn > 0)
            for s, sent in enumerate(self._sent):
                if s not in shown and end + 1 >= sent.pilots_end:
                    shown[s] = self._pilots_show(s)
        self._settle_locks(self._unchecked(before=math.inf))
        return [shown.get(s, False) for s in range(len(self._sent))]

    def _settled_chances(self) -> Array:
        """Of all symbols again, now that the link is learnt; a long transmission in stretches."""
        last = self._window.stop
        span = int(_SPAN * self._phases)
        ends = (
            range(last, min(span * 2 // 10, last - 1), -span * 8 // 10) if last > span else [last]
        )
        total = np.zeros_like(self._symbols.chances)
        for turn in range(_LAST_TURNS):
            for end in ends:
                self._look_at(max(end, min(span, last)))
                self._turn(sampling=True)
            if turn >= _LAST_TURNS // 2:
                total += self._symbols.chances
        return np.asarray(total / total.sum(axis=1, keepdims=True))

    def _misfits(self, sent: Transmission) -> Array:
        """The mean squared miss over the usual one: during its pilots, and then each symbol."""
        known = np.isfinite(self._misfit)
        sums = np.append(0.0, np.cumsum(np.where(known, self._misfit, 0.0)))
        counts = np.append(0, np.cumsum(known))
        edges = np.append(sent.symbol_times(), sent.times()[-1] + sent.phases) + sent.lead
        edges = np.clip(np.append(sent.onset, edges).astype(int), 0, len(known))
        misfit = np.diff(sums[edges]) / np.maximum(np.diff(counts[edges]), 1)
        return np.asarray(misfit / (2 * np.median(self._misfit[known]) + 1e-300))

    def _decoded(self, s: int, chances: Array, pilots_shown: bool) -> Decoded:
        """Return one sender's message, with what the checks of its pilots and its lock found."""
        sent = self._sent[s]
        of_pilots, *misfit = self._misfits(sent)
        decoded = Decoded(self._own_chances(s, chances), np.array(misfit), sent.drift)
        if not pilots_shown or of_pilots > 2 * UNUSUAL:
            return replace(decoded, faults=(PILOTS_NOT_FOUND,), guessed=1.0)
        doubt = self._lock_doubt[s]
        return replace(decoded, faults=(_LOCK_IN_DOUBT,) if doubt > LOST else (), guessed=doubt)

    def run(self) -> list[Decoded]:
        """Decode the whole recording, and return each sender's message."""
        shown = self._take_in()
        chances = self._settled_chances()
        return [self._decoded(s, chances, pilots_shown) for s, pilots_shown in enumerate(shown)]
