"""Stochastic expectation maximisation of a link, on one window of the readings at a time.

Each turn has three steps:

1. The symbols' probabilities follow from the link, and a few messages are drawn by them.
2. The pulses and the noise are learnt from those draws.
3. Each sender's clock takes a Gauss-Newton step.

Since the messages are drawn and not decided, doubt about the symbols stays in the link as noise,
and a wrong decision hardly confirms itself.
"""

import math
from collections.abc import Sequence

import numpy as np

from mcident._types import Array
from mcident.detection.acquisition import Arrival
from mcident.detection.bins import Bins
from mcident.detection.clock import Clock
from mcident.detection.joint.inference import Likelihood, propagate
from mcident.detection.joint.receiver import LearntReceiver
from mcident.detection.joint.sampling import sample
from mcident.detection.joint.symbols import Symbols
from mcident.detection.joint.transmission import DRAWS, Transmission
from mcident.estimation.problem import white_noise

_FORGOTTEN = 0.3  # share of the belief in each symbol that is dropped when new readings come
_UPDATES = 2  # updates of expectation propagation in one turn
_NOISE_SLOTS = 4  # slots over which the noise is taken to be correlated
_FIRST_MISFIT = 0.1  # share of the pulse by which the model is expected to miss at first


class Learner:
    """The link as far as it has been learnt: the senders' `transmissions`, and the `receivers`.

    `trust` scales by how much the pulses may depart from their model. Symbols that begin before
    the bin `open_from` are not inferred again, but held at their mean.

    After a turn, `misfit` holds the weighted squared innovation of each bin from `misfit_from` on,
    and `reach` is the number of further bins for which the clocks can be trusted.
    """

    def __init__(self, bins: Bins, arrivals: Sequence[Arrival], trust: float, clock: Clock) -> None:
        self.transmissions = [Transmission(arrival, bins) for arrival in arrivals]
        self.symbols = Symbols(self.transmissions)
        self.bins_per_slot = max(one.bins_per_slot for one in self.transmissions)
        order = round(_NOISE_SLOTS * self.bins_per_slot)
        self.receivers = []
        for r, values in enumerate(bins.values):
            terms = [one.terms[r] for one in self.transmissions]
            read = values[np.isfinite(values)]
            noise = white_noise(read) + _FIRST_MISFIT * max(one.peak for one in terms)
            baseline = float(read[0]) if len(read) else 0.0
            self.receivers.append(LearntReceiver(terms, baseline, noise, order, trust))
        self.window = slice(0, 0)
        self.readings = bins.values[:, self.window]
        self.open_from = 0
        self.misfit = np.zeros(0)
        self.misfit_from = 0
        self.reach = math.inf
        self._clock = clock
        self._rng = np.random.default_rng(0)

    @property
    def memory(self) -> int:
        """The number of bins for which the longest symbol shows."""
        return math.ceil(max(one.ages + one.symbol_bins for one in self.transmissions))

    def look_at(self, window: slice, readings: Array) -> None:
        """Turn to these bins, whose `readings` have the shape (receivers, bins).

        Unless the window is the first, its early bins are left out. They hold the tails of what was
        sent before it.
        """
        self.window = window
        self.open_from = window.start
        self.readings = readings.copy()
        if window.start:
            self.readings[:, : self.memory] = np.nan

    def _open_symbols(self) -> Array:
        return self.symbols.within(slice(self.open_from, self.window.stop))

    def reconsider(self) -> None:
        """Weaken the beliefs in the open symbols, so that new readings can overturn them."""
        self.symbols.forget(self._open_symbols(), _FORGOTTEN)

    def draws(self) -> Array:
        """Return the drawn trains in the window, shape (draws, senders, bins)."""
        each = [[one.train(row, self.window) for row in one.heights] for one in self.transmissions]
        return np.array(each).swapaxes(0, 1)

    def weights(self, draws: Array, robust: bool = True) -> Array:
        """Return the weight of each bin, shape (receivers, bins)."""
        pairs = zip(self.receivers, self.readings, strict=True)
        return np.array([receiver.weights(y, draws, robust) for receiver, y in pairs])

    def _innovations(self, trains: Array) -> Array:
        pairs = zip(self.receivers, self.readings, strict=True)
        return np.array([receiver.innovations(y, trains) for receiver, y in pairs])

    def _likelihood(self, chosen: Array, weights: Array) -> Likelihood:
        """Return the likelihood of these symbols from the window's readings."""
        sent = self.transmissions
        held = self.symbols.means()
        held[chosen] = 0.0
        heights = (one.sender.heights(held[self.symbols.of(s)]) for s, one in enumerate(sent))
        expected = np.array(
            [one.train(h, self.window) for one, h in zip(sent, heights, strict=True)]
        )
        signatures = [
            [
                one.signatures(np.convolve(pulse, receiver.whitening))
                for one, pulse in zip(sent, receiver.pulses, strict=True)
            ]
            for receiver in self.receivers
        ]
        unexplained = self._innovations(expected)
        return self.symbols.likelihood(chosen, self.window, signatures, unexplained, weights)

    def _believe(self, chosen: Array, weights: Array, sampling: bool) -> Array:
        """Renew these symbols' probabilities. Return draws (draws, symbols, dimensions) by them."""
        symbols = self.symbols
        likelihood = self._likelihood(chosen, weights)
        alphabets = symbols.alphabets.of(chosen)
        normal = self._rng.standard_normal((len(likelihood.information), DRAWS))
        beliefs, sites = propagate(likelihood, symbols.sites[chosen], alphabets, _UPDATES, normal)
        symbols.sites[chosen] = sites
        if sampling:
            beliefs = sample(likelihood, alphabets, beliefs.probabilities, self._rng)
        # A later window knows too little of what was sent just before its first symbols.
        first = self.window.start + 2 * self.memory if self.window.start else 0
        known = symbols.times()[chosen] >= first
        symbols.probabilities[chosen[known]] = beliefs.probabilities[known]
        return beliefs.draws[:DRAWS]

    def infer(self, robust: bool = True, sampling: bool = False) -> None:
        """Draw each sender's heights anew. Symbols that are not open take their mean.

        With `sampling`, Gibbs sampling refines the result of expectation propagation.
        """
        symbols = self.symbols
        coordinates = np.tile(symbols.means(), (DRAWS, 1, 1))
        chosen = self._open_symbols()
        if len(chosen):
            weights = self.weights(self.draws(), robust)
            coordinates[:, chosen] = self._believe(chosen, weights, sampling)
        for s, one in enumerate(self.transmissions):
            own = coordinates[:, symbols.of(s)]
            one.heights = np.array([one.sender.heights(draw) for draw in own])

    def learn(self, robust: bool = True) -> None:
        """Learn each receiver's pulses and noise from the drawn heights."""
        draws = self.draws()
        rows = zip(self.receivers, self.readings, self.weights(draws, robust), strict=True)
        for receiver, readings, weights in rows:
            receiver.learn(readings, draws, weights)

    def _slopes(self, s: int, train: Array) -> Array:
        """Return the innovations' derivative by a sender's delay in slots, for each receiver."""
        kernels = (np.convolve(np.gradient(r.pulses[s]), r.whitening) for r in self.receivers)
        per_bin = np.array([np.convolve(train, kernel)[: len(train)] for kernel in kernels])
        return np.asarray(self.transmissions[s].bins_per_slot * per_bin)

    def retime(self) -> None:
        """Take a Gauss-Newton step for each sender's delays, and note the `misfit`."""
        draws = self.draws()
        trains = draws.mean(axis=0)
        weights = self.weights(draws)
        innovations = self._innovations(trains)
        squares = np.sum(weights * innovations**2, axis=0)
        self.misfit = np.where(weights.any(axis=0), squares, np.nan)
        self.misfit_from = self.window.start
        self.reach = math.inf
        for s, one in enumerate(self.transmissions):
            slopes = self._slopes(s, trains[s])
            gradient = np.sum(weights * slopes * innovations, axis=0)
            curvature = np.sum(weights * slopes**2, axis=0)
            self.reach = min(self.reach, one.retime(self._clock, self.window, gradient, curvature))

    def turn(self, robust: bool = True, sampling: bool = False) -> None:
        """Run the three steps once. The arguments are those of `infer`."""
        self.infer(robust, sampling)
        self.learn()
        self.retime()
