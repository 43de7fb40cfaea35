"""Decoding in a flow that pulsates, where each slot has a pulse of its own.

The other decoders learn one pulse for all slots, which fails once the flow shifts a pulse by a good
part of a slot. Here the model gives each slot's pulse from the known flow. The readings are then
y = H u + noise as before, and the same inference finds the symbols u. Only each receiver's gain,
offset and noise are learnt, so the sender's clock must keep its stated interval.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from mcident._types import Array
from mcident.channel.model import Model
from mcident.detection.acquisition import Arrival
from mcident.detection.bins import Bins
from mcident.detection.fixed.taps import extent
from mcident.detection.joint.checks import symbol_misfits
from mcident.detection.joint.inference import Likelihood, propagate
from mcident.detection.joint.sampling import sample
from mcident.detection.joint.symbols import Symbols
from mcident.detection.joint.transmission import Transmission
from mcident.detection.pilots import TOLERANCE
from mcident.detection.reliability import PILOTS_NOT_FOUND, UNUSUAL, Decoded
from mcident.experiment.experiment import Experiment

_FIRST_PHASES = 8  # times of release in one cycle at which pulses are tabulated, at least
_FAINT = 1e-3  # share of its peak below which a pulse is cut off
_FINER = 4  # ages in each bin at which they are tabulated
_TURNS = 3  # of inferring the symbols and learning the receivers
_UPDATES = 8  # of expectation propagation in each turn
_LEAST_BLOCK = 24  # symbols
_MODEL_ERROR = TOLERANCE  # of the highest reading, below which no reading's noise is believed
_USUAL_SQUARE = 0.5  # about the median of a squared normal
_MOST_CORRELATION = 0.95
_EXPLAINED = 0.02  # of the signal's variance: residuals with less structure confirm the model
_UNEXPLAINED = 0.2  # the same, above which they refute it
_MISFIT = "the stated flow does not explain its pulses"


def _cycle(experiment: Experiment) -> float:
    """Return the period after which the whole flow repeats, or infinity."""
    channel = experiment.channel
    alone = not (channel.steps or channel.ramp or (channel.pulsation and channel.waveform))
    return channel.cycle if alone else math.inf


def _by_phase(pulse_at: Callable[[float], Array], cycle: float, most: int) -> Array | None:
    """Return the pulses of enough even times in a cycle for linear interpolation between them.

    It is None if that would take more than `most` of them, or the flow does not repeat.
    """
    if math.isinf(cycle) or most < 2 * _FIRST_PHASES:
        return None
    table = np.array([pulse_at(cycle * k / _FIRST_PHASES) for k in range(_FIRST_PHASES)])
    while 2 * len(table) <= most:
        middles = np.array([pulse_at(cycle * (k + 0.5) / len(table)) for k in range(len(table))])
        miss = np.abs(middles - (table + np.roll(table, -1, axis=0)) / 2).max(axis=(0, 1))
        table = np.stack([table, middles], axis=1).reshape(-1, *table.shape[1:])
        # With the middles in the table, the error is a quarter of what they have shown.
        if np.all(miss / 4 <= _MODEL_ERROR * np.abs(table).max(axis=(0, 1))):
            return table
    return None


def _slot_pulses(
    experiment: Experiment, arrival: Arrival, bins: Bins
) -> Iterator[tuple[int, Array]]:
    """Yield each slot's first bin, and its readings from there on, shape (bins, receivers)."""
    sender = arrival.sender
    release = experiment.release_named(sender.name) or sender.release
    once = experiment.with_tables(release=release).with_releases(symbols="1", heights=None)
    model = Model(TOLERANCE / 3, [release.parameter("time")])

    def readings(start: float, ages: Array) -> Array:
        signals = model.solve(once.with_releases(time=start), start + ages).signals
        return np.asarray(arrival.gains * signals)

    starts = arrival.start + sender.interval * np.arange(sender.slots)
    firsts = np.ceil((starts - bins.origin) / bins.step).astype(int)
    leads = bins.time_of(firsts) - starts
    cycle = _cycle(experiment)
    steady = max(extent(pulse, sender.interval, _FAINT)[1] for pulse in arrival.pulses)
    count = math.ceil(min((steady + cycle) / bins.step, bins.size)) + 2  # a flow may stop for long
    ages = bins.step * np.arange(count)
    fine = bins.step * np.arange(_FINER * count + 1) / _FINER
    table = _by_phase(lambda start: readings(start, fine), cycle, len(starts))
    for start, first, lead in zip(starts, firsts, leads, strict=True):
        if table is None:
            yield first, readings(start, lead + ages)
            continue
        before, share = divmod(start / cycle * len(table), 1)
        early, late = (table[int(before + k) % len(table)] for k in (0, 1))
        pulse = early + share * (late - early)
        yield first, np.column_stack([np.interp(lead + ages, fine, own) for own in pulse.T])


def slot_matrix(experiment: Experiment, arrival: Arrival, bins: Bins) -> sparse.csc_array:
    """Return the readings for a height of 1 in each slot, shape (receivers × bins, slots)."""
    rows, columns, values = [], [], []
    for slot, (first, pulse) in enumerate(_slot_pulses(experiment, arrival, bins)):
        ages, receivers = np.nonzero(np.abs(pulse) > _FAINT * np.abs(pulse).max(axis=0))
        inside = (first + ages >= 0) & (first + ages < bins.size)
        rows.append((receivers * bins.size + first + ages)[inside])
        columns.append(np.full(inside.sum(), slot))
        values.append(pulse[ages, receivers][inside])
    places = np.concatenate(rows), np.concatenate(columns)
    shape = bins.values.size, arrival.sender.slots
    return sparse.csc_array((np.concatenate(values), places), shape=shape)


def _signatures(matrix: sparse.csc_array, arrival: Arrival, dimensions: int) -> sparse.csc_array:
    """Return the readings along each axis of each symbol, with the axes padded to `dimensions`."""
    sender = arrival.sender
    axes = np.pad(sender.axes, ((0, dimensions - len(sender.axes)), (0, 0)))
    words = sparse.kron(sparse.eye_array(sender.length), axes.T)
    return sparse.csc_array(matrix[:, len(sender.pilots) :] @ words)


def _likelihood(whitened: sparse.csc_array, readings: Array, dimensions: int) -> Likelihood:
    """Return the likelihood of readings = whitened @ u + noise of variance 1."""
    precision = sparse.csr_array(whitened.T @ whitened)
    rows, columns = precision.nonzero()
    overlap = int(np.max(rows - columns, initial=0)) // dimensions + 1
    count = whitened.shape[1]
    edges = [*range(0, count, dimensions * max(overlap, _LEAST_BLOCK)), count]
    blocks = [slice(*pair) for pair in pairwise(edges)]
    return Likelihood(
        [precision[block, block].toarray() for block in blocks],
        [precision[later, earlier].toarray() for earlier, later in pairwise(blocks)],
        whitened.T @ readings,
    )


class _Receivers:
    """What is learnt of the receivers. Arrays have the shape (receivers, bins), or one column.

    `structure` is the residuals' covariance between neighbouring bins, over the signal's variance.
    """

    def __init__(self, readings: Array, noise: Array) -> None:
        self._read = np.isfinite(readings)
        self._readings = np.nan_to_num(readings)
        self._noise = np.nan_to_num(noise, posinf=0.0)
        self._inflation = np.ones((len(readings), 1))
        self.gains = np.ones((len(readings), 1))
        self._offsets = np.zeros((len(readings), 1))
        self.structure = math.inf

    def roots(self, signal: Array) -> Array:
        """Return the inverse of each reading's deviation, or 0 where there is no reading."""
        floor = (_MODEL_ERROR * np.abs(self._readings).max(axis=1, keepdims=True)) ** 2 + 1e-300
        variance = floor + self._noise[:, :1] + self._noise[:, 1:] * np.abs(self.gains * signal)
        return np.asarray(self._read / np.sqrt(self._inflation * variance))

    def residuals(self, signal: Array) -> Array:
        return np.asarray(self._read * (self._readings - self._offsets - self.gains * signal))

    def learn(self, signal: Array) -> None:
        """Fit gain and offset. Widen the noise by the residuals' size and their correlation."""
        for r, root in enumerate(self.roots(signal)):
            design = np.column_stack([signal[r], np.ones(len(root))]) * root[:, None]
            self.gains[r], self._offsets[r] = np.linalg.lstsq(design, self._readings[r] * root)[0]
        self._inflation[:] = 1.0
        roots = self.roots(signal)
        scaled = self.residuals(signal) * roots
        squares = np.sum(scaled**2, axis=1) + 1e-300
        products = np.sum(scaled[:, 1:] * scaled[:, :-1], axis=1)
        correlation = np.clip(products / squares, 0.0, _MOST_CORRELATION)
        size = squares / np.maximum(self._read.sum(axis=1), 1)
        self._inflation[:, 0] = np.maximum(size * (1 + correlation) / (1 - correlation), 1.0)
        varying = self.gains * (signal - signal.mean(axis=1, keepdims=True)) * roots
        self.structure = float(products.sum() / (np.sum(varying**2) + 1e-300))


def decode_varying(
    experiment: Experiment, arrivals: list[Arrival], bins: Bins, noise: Array
) -> tuple[list[Decoded], bool]:
    """Return each sender's message, and whether the residuals confirm the model.

    `bins` hold the readings less their baseline. `noise` holds (floor, shot) for each receiver,
    whose variance in one bin is floor + shot × signal.
    """
    sent = [Transmission(arrival, bins) for arrival in arrivals]
    symbols = Symbols(sent)
    dimensions = symbols.alphabets.points.shape[2]
    matrices = [slot_matrix(experiment, arrival, bins) for arrival in arrivals]
    pairs = list(zip(matrices, arrivals, strict=True))
    expected = sum(matrix @ one.sender.expected_heights() for matrix, one in pairs)
    expected = np.reshape(expected, bins.values.shape)
    order = np.argsort(symbols.times(), kind="stable")
    coordinates = (dimensions * order[:, None] + np.arange(dimensions)).ravel()
    signatures = sparse.hstack([_signatures(*pair, dimensions) for pair in pairs], format="csc")
    signatures = signatures[:, coordinates]
    alphabets = symbols.alphabets.of(order)
    receivers = _Receivers(bins.values, noise)
    rng = np.random.default_rng(0)
    signal = expected
    for _ in range(_TURNS):
        roots = receivers.roots(signal)
        whitened = sparse.diags_array((receivers.gains * roots).ravel()) @ signatures
        unexplained = (receivers.residuals(expected) * roots).ravel()
        likelihood = _likelihood(whitened, unexplained, dimensions)
        normal = rng.standard_normal((len(coordinates), 1))
        beliefs = propagate(likelihood, symbols.sites[order], alphabets, _UPDATES, normal)[0]
        beliefs = sample(likelihood, alphabets, beliefs.probabilities, rng)
        signal = expected + (signatures @ beliefs.draws[0].ravel()).reshape(expected.shape)
        receivers.learn(signal)
    symbols.probabilities[order] = beliefs.probabilities
    roots = receivers.roots(signal)
    # The noise allows for the model's error, so most bins may be far quieter than is usual for it.
    squares = np.maximum(np.mean((receivers.residuals(signal) * roots) ** 2, axis=0), _USUAL_SQUARE)
    decodings = []
    for s, one in enumerate(sent):
        misfit = symbol_misfits(one, np.where(roots.any(axis=0), squares, np.nan), 0)
        decoded = Decoded(symbols.probabilities_of(s), misfit[1:], 0.0, one.delays)
        if misfit[0] > 2 * UNUSUAL:
            decoded = replace(decoded, faults=(PILOTS_NOT_FOUND,), guessed=1.0)
        elif receivers.structure > _UNEXPLAINED:
            decoded = replace(decoded, faults=(_MISFIT,), guessed=min(receivers.structure, 1.0))
        decodings.append(decoded)
    confirmed = receivers.structure < _EXPLAINED and not any(one.doubts for one in decodings)
    return decodings, confirmed
