"""The detectors' error rates are estimated by Monte Carlo simulation, over swept settings."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import special, stats

from mcident._types import Array, Progress
from mcident.channel.physics.coil_effects import coil_notices
from mcident.detection.decoder import DETECTORS, Decoder, Detector, require_suitable
from mcident.detection.fixed.taps import extent
from mcident.detection.fixed.threshold import best_threshold
from mcident.detection.pilots import fit_pilots
from mcident.detection.screening import screened
from mcident.detection.senders import Sender, senders_of
from mcident.detection.sensors import as_linear, linearised
from mcident.errors import ComputationError, InputError, Notice, further_warnings
from mcident.experiment.experiment import Experiment
from mcident.experiment.recording import Recording
from mcident.experiment.release import Release
from mcident.experiment.settings import DetectSettings
from mcident.experiment.table import choice, whole_number
from mcident.io.inputs import Trial
from mcident.sampled.pool import pooled_signals
from mcident.sampled.response import SampledModel, needs_particles, sampling_notice
from mcident.simulation import sample_times, simulate
from mcident.studies.comparisons import COMPARED, Entry, entries_of, swept_values
from mcident.studies.parallel import Workers
from mcident.studies.settings import MAX_POINTS, combinations
from mcident.studies.table import ResultTable

Knowledge = Literal["true", "estimated"]
Method = tuple[str, str]  # a detector, and its knowledge

_FIXED: tuple[Detector, ...] = ("threshold", "mmse", "dfe", "viterbi")
_FRAME = DetectSettings(pilots="10110001110100100001101011110010", count=1032)
# Errors are counted in blocks of this many symbols, to see whether they come in bursts.
_BLOCK = 50
# A recording begins this many slots before the first release, so that it shows the baseline.
_SLOTS_BEFORE = 3
# It goes on for this many slots after the last pulse, so that the detectors see its tail.
_SLOTS_AFTER = 7
# A pulse counts as having passed once this share of it has.
# Those slots are counted from when the pulse falls below this share of its peak.
_PASSED = 0.9
# Fewer blocks or frames than this say too little about the variance of their errors.
_LEAST_GROUPS = 8


@dataclass(frozen=True, eq=False, repr=False)
class ErrorRates(ResultTable):
    """This table holds simulated error rates, with a row per setting, detector and knowledge.

    With several senders each has its own rows, and the column `release` names it. In a comparison
    the columns `experiment` and `receiver` name what is compared. Beside those, the swept settings,
    `detector` and `knowledge`, the columns are:

    - `errors`, `symbols` and their ratio `rate`, whose 95% interval runs from `low` to `high`;
    - `bit_error_rate`, if the symbols carry a Gray code;
    - `information`, the mutual information between sent and decoded symbols, in bits per second;
    - `analytic`, the threshold detector's calculated error rate, where it can be calculated;
    - `lost`, the number of frames whose pilots were not found. These are decoded as zeros.

    Attributes
    ----------
    swept : tuple of str
        The names of the swept settings, whose columns are in SI units.
    warnings : tuple of Notice
        What the simulations warned of, such as the sampling error of a simulated response.
    """

    swept: tuple[str, ...]
    warnings: tuple[Notice, ...] = ()

    @property
    def compared(self) -> tuple[str, ...]:
        """Return those of the columns `experiment` and `receiver` that the table has."""
        return tuple(name for name in COMPARED if name in self.rows[0])


class _Outcome(NamedTuple):
    """An outcome holds one sender's errors in one frame, and its confusion matrix.

    `confusion[i, j]` counts how often word i was sent and word j was decided.
    """

    errors: Array  # in each block
    confusion: Array
    lost: bool


class _Frame(NamedTuple):
    """A frame holds each sender's outcome under each method, and the simulation's warnings."""

    outcomes: list[list[_Outcome]]
    warnings: tuple[Notice, ...]


def _times(experiment: Experiment, decoder: Decoder) -> Array:
    """Return sample times that cover a whole frame, with a whole number of samples in each slot."""
    interval = min(arrival.sender.interval for arrival in decoder.arrivals)
    step = interval / max(round(interval / (sample_times(experiment)[1])), 1)
    end = max(
        arrival.start
        + (arrival.sender.slots + _SLOTS_AFTER) * arrival.sender.interval
        + extent(pulse, interval, _PASSED)[1]
        for arrival in decoder.arrivals
        for pulse in arrival.pulses
    )
    return step * np.arange(-math.ceil(_SLOTS_BEFORE * interval / step), math.ceil(end / step))


def _sending(sender: Sender, message: Array, rng: np.random.Generator) -> Release:
    """Return the release that sends this message, with a random height for each pulse."""
    train = sender.train(message)
    spread = sender.release.height_spread * rng.standard_normal(len(train) - train.count("0"))
    return sender.release.model_copy(
        update={"symbols": train, "heights": tuple(np.maximum(1 + spread, 0))}
    )


def _estimated(trial: Trial, senders: list[Sender]) -> Decoder | None:
    """Return the decoder that is learnt from the pilots, or None if they are not found."""
    with suppress(ComputationError, InputError):
        if (pilots := fit_pilots(trial, senders)).found or len(senders) > 1:
            return Decoder.from_pilots(pilots, senders, trial)
    return None


def _outcome(sender: Sender, sent: Array, decided: Array | None) -> _Outcome:
    """Return the errors of these decisions. A lost frame has None, and is decoded as zeros."""
    lost = decided is None
    decided = np.zeros_like(sent) if decided is None else decided
    words = len(sender.words)
    confusion = np.bincount(words * sent + decided, minlength=words**2).reshape(words, words)
    errors = np.add.reduceat(
        np.not_equal(decided, sent).astype(int), np.arange(0, len(sent), _BLOCK)
    )
    return _Outcome(errors, confusion, lost)


def _received(sent: Experiment, times: Array, seed: int) -> Recording:
    """Return the noisy readings. Where it saves work, all pulses share one pool of particles."""
    if sent.noise.law.correlated:
        signals = pooled_signals(SampledModel(sent.solver.tolerance), sent, times, seed)
        if signals is not None:
            readings = zip(sent.receivers, sent.readings(signals, times).T, strict=True)
            columns = {one.name: one.clipped(own) for one, own in readings}
            return Recording(times, columns, warnings=coil_notices(sent))
    return simulate(sent, times, noise=True, seed=seed)


def _frame(experiment: Experiment, methods: Sequence[Method], seed: tuple[int, int]) -> _Frame:
    """Send one frame of random symbols, and decode it by each method."""
    rng = np.random.default_rng(seed)
    senders = senders_of(experiment)
    messages = [rng.integers(0, len(sender.words), sender.length) for sender in senders]
    sent = experiment.with_tables(
        releases=tuple(_sending(s, m, rng) for s, m in zip(senders, messages, strict=True))
    )
    decoders: dict[str, Decoder | None] = {
        "true": (known := Decoder.known(as_linear(experiment), senders))
    }
    recording = _received(sent, _times(experiment, known), int(rng.integers(2**59)))
    trial = linearised(screened(Trial("1", experiment, recording), math.inf)[0])
    if any(knowledge == "estimated" for _, knowledge in methods):
        decoders["estimated"] = _estimated(trial, senders)
    outcomes = []
    for detector, knowledge in methods:
        decided: list[Array | None] = [None] * len(senders)
        if (decoder := decoders[knowledge]) and detector == "adaptive":
            decided = [one.probabilities.argmax(axis=1) for one in decoder.adaptive(trial)]
        elif decoder:
            decided = [decoder.fixed(detector, trial)]
        outcomes.append(list(map(_outcome, senders, messages, decided)))
    warnings = [notice for notice in recording.warnings if notice.code != "sampling-error"]
    if needs_particles(experiment):
        warnings.append(sampling_notice(max(p.error for a in known.arrivals for p in a.pulses)))
    return _Frame(outcomes, tuple(warnings))


def _rate(frames: Sequence[Array], symbols: int) -> dict[str, float]:
    """Return the error rate and its 95% Wilson interval, from each frame's errors per block.

    Errors that come in bursts or in bad frames are overdispersed. The number of symbols is then
    divided by the design effect, the ratio of the counts' variance to the binomial one.
    """
    errors = int(np.sum(frames))
    rate = errors / symbols
    bunching = 1.0
    for groups in (np.ravel(frames), np.sum(frames, axis=1)):
        if 0 < rate < 1 and len(groups) >= _LEAST_GROUPS:
            bunching = max(
                bunching, groups.var(ddof=1) * len(groups) / (symbols * rate * (1 - rate))
            )
    # As many independent symbols as would scatter alike, rounded so as to keep the rate.
    wrong = math.ceil(errors / bunching)
    low, high = stats.binomtest(wrong, round(wrong / rate) if errors else symbols).proportion_ci(
        method="wilson"
    )
    return {
        "errors": errors,
        "symbols": symbols,
        "rate": rate,
        "low": low if errors else 0.0,
        "high": high,
    }


def _bit_error_rate(confusion: Array) -> float:
    """Return the bit error rate of a confusion matrix, if the words carry a Gray code."""
    codes = np.arange(len(confusion)) ^ (np.arange(len(confusion)) >> 1)
    differing = np.bitwise_count(codes[:, None] ^ codes)
    return float(np.sum(confusion * differing) / confusion.sum() / math.ceil(math.log2(len(codes))))


def _information(confusion: Array) -> float:
    """Return the mutual information between the sent and decided words, in bits per word."""
    joint = confusion / confusion.sum()
    apart = np.outer(joint.sum(axis=1), joint.sum(axis=0))
    return float(special.rel_entr(joint, apart).sum() / math.log(2))


def _analytic(experiment: Experiment, method: Method) -> float | None:
    """Return the threshold detector's calculated error rate, or None if it does not apply.

    It needs a known, linear channel in steady flow, and pulses of equal heights.
    """
    linear = not any(
        r.binding or r.full_scale or r.saturation is not None for r in experiment.receivers
    )
    if method != ("threshold", "true") or not linear or not experiment.channel.steady:
        return None
    # Only where a reading is a number of particles is their variance its mean.
    counted = all(bool(r.integration) == (r.absorbs or r.is_flux) for r in experiment.receivers)
    if experiment.release.height_spread or (experiment.noise.law.correlated and not counted):
        return None
    decoder = Decoder.known(experiment, senders_of(experiment))
    return best_threshold(decoder.taps(_times(experiment, decoder), np.zeros(1))[0]).error_rate


def _summary(sender: Sender, frames: Sequence[_Outcome]) -> dict[str, float]:
    """Return one sender's columns of the table, pooled over these frames."""
    confusion = np.sum([frame.confusion for frame in frames], axis=0)
    return {
        **_rate([frame.errors for frame in frames], int(confusion.sum())),
        "bit_error_rate": _bit_error_rate(confusion),
        "information": _information(confusion) / (sender.interval * sender.words.shape[1]),
        "lost": sum(frame.lost for frame in frames),
    }


def _framed(experiment: Experiment) -> Experiment:
    """Return the experiment without symbols, and with default pilots and lengths where needed."""
    experiment = experiment.with_releases(symbols=None, heights=None)
    first = experiment.releases[0]
    plain = first.alphabet == ("0", "1") and not (first.pilots or first.message_length)
    if experiment.detect or (plain and len(experiment.releases) == 1):
        return experiment.with_tables(detect=experiment.detect or _FRAME)
    rng = np.random.default_rng(0)
    releases = []
    for release in experiment.releases:
        pilots = "".join(
            rng.choice(release.alphabet, len(_FRAME.pilots) * len(release.alphabet) // 2)
        )
        usual = {"pilots": pilots, "message_length": _FRAME.count - len(_FRAME.pilots)}
        releases.append(
            release.model_copy(update={k: getattr(release, k) or v for k, v in usual.items()})
        )
    return experiment.with_tables(releases=tuple(releases))


class _Case(NamedTuple):
    """A case is one link at one combination of settings. Equal keys mean equal experiments."""

    entry: Entry
    settings: dict[str, float]
    experiment: Experiment
    key: str
    frames: int


def _case(entry: Entry, settings: dict[str, float], symbols: int) -> _Case:
    try:
        experiment = entry.at(settings)
        experiment.require_values()
        sample_times(experiment)
        shortest = min(sender.length for sender in senders_of(experiment))
        if not shortest:
            raise InputError("detect.count leaves no symbols after the pilots; raise it")
    except InputError as error:
        raise InputError(f"'{entry.title}': {error}" if entry.title else str(error)) from None
    frames = math.ceil(symbols / shortest)
    return _Case(entry, settings, experiment, experiment.model_dump_json(), frames)


def _methods(
    cases: Sequence[_Case], detectors: Sequence[Detector] | None, knowledge: Sequence[Knowledge]
) -> list[Method]:
    """Return each detector with each knowledge. By default the detectors are those that suit."""
    links = [senders_of(case.experiment) for case in cases]
    if detectors is None:
        plain = all(len(senders) == 1 and senders[0].is_on_off for senders in links)
        detectors = _FIXED if plain else ("adaptive",)
    if not detectors or not knowledge:
        raise InputError("detectors and knowledge each need at least one entry")
    for detector in detectors:
        choice("detectors", detector, DETECTORS)
        for senders in links:
            require_suitable(detector, senders)
    for known in knowledge:
        choice("knowledge", known, ("true", "estimated"))
    return [(detector, known) for detector in detectors for known in knowledge]


def _rows(case: _Case, methods: Sequence[Method], frames: Sequence[_Frame]) -> list[dict[str, Any]]:
    rows = []
    senders = senders_of(case.experiment)
    for j, method in enumerate(methods):
        for s, sender in enumerate(senders):
            row: dict[str, Any] = {**case.entry.labels, **case.settings}
            row |= {"detector": method[0], "knowledge": method[1]}
            row |= {"release": sender.name} if len(senders) > 1 else {}
            row |= _summary(sender, [frame.outcomes[j][s] for frame in frames])
            rows.append(row | {"analytic": _analytic(case.experiment, method)})
    return rows


def error_rates(
    experiment: Experiment | Mapping[str, Experiment],
    sweep: Mapping[str, Sequence[float | str]] | None = None,
    *,
    each_receiver: bool = False,
    detectors: Sequence[Detector] | None = None,
    knowledge: Sequence[Knowledge] = ("true",),
    symbols: int = 10_000,
    seed: int = 0,
    workers: Workers | None = None,
    progress: Progress | None = None,
) -> ErrorRates:
    """Simulate random transmissions over a link, and count each detector's errors.

    The symbols are sent in frames with the experiment's pilots and message length, by default 32
    pilots and 1000 symbols. All detectors decode the same recordings.

    Parameters
    ----------
    experiment : Experiment, or a mapping of names to them
        The link, with all of its values, its sampling and its noise. Several are compared.
    sweep : mapping of str to sequence, optional
        The values to try for each setting, such as "release.symbol_interval". Each is a number in
        SI units or a string with a unit. Every combination is simulated. A name like
        "receiver.z" stands for that key of each link's only receiver.
    each_receiver : bool
        Compares the receivers, each alone in the tube. By default they all decode together.
    detectors : sequence of str, optional
        Any of "adaptive", "viterbi", "dfe", "mmse" and "threshold". The default is the last four
        for one sender with on-off keying, and "adaptive" for any other link.
    knowledge : sequence of str
        With "true" the detectors are told the channel, and with "estimated" they learn it from
        each frame's pilots. Both may be listed.
    symbols : int
        The least number of symbols that each sender sends at each combination of settings.
    seed : int
        The seed of the symbols and of the noise.
    workers : Workers, optional
        Where the work runs; by default on all local cores.
    progress : callable, optional
        Is called with the number of tasks that are done, and the number in all.

    Returns
    -------
    ErrorRates
        A table of the error rates and their intervals.

    Raises
    ------
    InputError
        If a value or the sampling is missing, a setting is unknown, a detector does not suit the
        link, or there are more than 10,000 combinations.
    ComputationError
        If the model cannot be solved at some setting.

    Examples
    --------
    >>> long = link.replace(release={**link.release.model_dump(), "message_length": 200})
    >>> mcident.error_rates(long, detectors=["dfe"], symbols=200)["rate"]
    [0.0]
    """
    whole_number("symbols", symbols, 1, 1e8)
    whole_number("seed", seed, 0)
    entries = [Entry(labels, _framed(one)) for labels, one in entries_of(experiment, each_receiver)]
    values, warnings = swept_values(entries, sweep or {})
    grid = combinations(values)
    if len(entries) * len(grid) > MAX_POINTS:
        raise InputError(f"a study takes at most {MAX_POINTS:,} combinations of links and settings")
    cases = [_case(entry, settings, symbols) for entry in entries for settings in grid]
    methods = _methods(cases, detectors, knowledge)
    # A link that lacks a swept setting is the same at all of its values, so it is sent only once.
    tasks = {(c.key, i): (c.experiment, methods, (seed, i)) for c in cases for i in range(c.frames)}
    results = (workers or Workers()).map(_frame, tasks.values(), progress)
    sent = dict(zip(tasks, results, strict=True))
    rows: list[dict[str, Any]] = []
    said: set[tuple[str, str, str]] = set()
    for case in cases:
        frames = [sent[case.key, i] for i in range(case.frames)]
        rows += _rows(case, methods, frames)
        # One warning of each kind is enough for a link, however many settings raise it.
        title = case.entry.title
        new = [w for w in frames[0].warnings if (title, w.code, w.level) not in said]
        said |= {(title, w.code, w.level) for w in new}
        warnings += further_warnings((), new, f"'{title}'") if title else new
    return ErrorRates(rows, tuple(values), tuple(warnings))
