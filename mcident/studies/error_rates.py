"""Bit error rates of the detectors, by simulation, over a sweep of settings."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import stats

from mcident._types import Array, Progress
from mcident.detection.decoding import DETECTORS, Decoder, Detector, first_receiver
from mcident.detection.pilots import as_bits, fit_pilots
from mcident.detection.taps import extent
from mcident.detection.threshold import best_threshold
from mcident.errors import ComputationError, InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.settings import DetectSettings
from mcident.experiment.table import choice, whole_number
from mcident.io.inputs import Trial
from mcident.simulation import sample_times, simulate
from mcident.studies.parallel import Workers
from mcident.studies.settings import adjusted, combinations, in_units
from mcident.studies.table import ResultTable

Knowledge = Literal["true", "estimated"]

_FRAME = DetectSettings(pilots="10110001110100100001101011110010", count=1032)
_BLOCK = 50


@dataclass(frozen=True, eq=False)
class ErrorRates(ResultTable):
    """Rows of the `swept` settings, `detector`, `knowledge`, `errors`, `symbols` and `rate`.

    `low` and `high` bound the rate with 95% confidence. `analytic` is the threshold detector's
    exact rate. `lost` counts the frames whose pilots were not found, which are decoded as zeros.
    """

    swept: tuple[str, ...]


def _times(experiment: Experiment, decoder: Decoder, count: int) -> Array:
    """A whole number of samples a symbol, from before the first until the last has passed."""
    interval = decoder.interval
    step = interval / max(round(interval / (sample_times(experiment)[1])), 1)
    end = experiment.release.time + (count + 7) * interval + extent(decoder.pulse, interval, 0.9)[1]
    return step * np.arange(-math.ceil(3 * interval / step), math.ceil(end / step))


def _frame(
    experiment: Experiment, methods: Sequence[tuple[str, str]], seed: tuple[int, int]
) -> list[tuple[Array, bool]]:
    """For each method the errors in each block of one frame, and whether its pilots were lost."""
    assert experiment.detect is not None
    rng = np.random.default_rng(seed)
    pilots = as_bits(experiment.detect.pilots)
    count = experiment.detect.count
    bits = np.concatenate([pilots, rng.integers(0, 2, count - len(pilots))])
    heights = np.maximum(1 + experiment.release.height_spread * rng.standard_normal(bits.sum()), 0)
    sent = experiment.with_values(
        {"release.symbols": "".join(map(str, bits)), "release.heights": tuple(heights)}
    )
    known = Decoder.known(experiment)
    decoders: dict[str, Decoder | None] = {"true": known}
    times = _times(experiment, known, count)
    recording = simulate(sent, times, noise=True, seed=int(rng.integers(2**59)))
    trial = first_receiver(Trial("1", experiment, recording))
    if any(knowledge == "estimated" for _, knowledge in methods):
        decoders["estimated"] = None
        with suppress(ComputationError, InputError):
            if (start := fit_pilots(trial)).found:
                decoders["estimated"] = Decoder.from_pilots(start)
    outcomes = []
    for detector, knowledge in methods:
        decoder = decoders[knowledge]
        decided = (
            decoder.decode(detector, times, trial.readings[:, 0], pilots, count) if decoder else 0
        )
        wrong = np.not_equal(decided, bits)[len(pilots) :].astype(int)
        outcomes.append((np.add.reduceat(wrong, np.arange(0, len(wrong), _BLOCK)), decoder is None))
    return outcomes


def _rate(frames: Sequence[Array], symbols: int) -> dict[str, float]:
    """Wilson's interval, widened for errors that come in bursts or in bad frames."""
    errors = int(np.sum(frames))
    rate = errors / symbols
    bunching = 1.0
    for groups in (np.ravel(frames), np.sum(frames, axis=1)):
        if 0 < rate < 1 and len(groups) >= 8:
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
        "low": low * (errors > 0),
        "high": high,
    }


def _analytic(experiment: Experiment) -> float:
    decoder = Decoder.known(experiment)
    return best_threshold(decoder.taps(_times(experiment, decoder, 1))[0]).error_rate


def error_rates(
    experiment: Experiment,
    sweep: Mapping[str, Sequence[float | str]] | None = None,
    *,
    detectors: Sequence[Detector] = ("threshold", "mmse", "dfe", "viterbi"),
    knowledge: Sequence[Knowledge] = ("true",),
    symbols: int = 10_000,
    seed: int = 0,
    workers: Workers | None = None,
    progress: Progress | None = None,
) -> ErrorRates:
    """Send at least `symbols` random symbols to the first receiver at each combination of settings.

    They go in frames as `experiment.detect` describes, by default 32 pilots and 1000 symbols. The
    detectors know the "true" channel, or one "estimated" from each frame's pilots. All see the same
    recordings.
    """
    whole_number("symbols", symbols, 1, 1e8)
    whole_number("seed", seed, 0)
    for kind, names, known in (
        ("detectors", detectors, DETECTORS),
        ("knowledge", knowledge, ("true", "estimated")),
    ):
        for name in names or [""]:
            choice(kind, name, known)
    frame = experiment.detect or _FRAME
    if frame.count == len(frame.pilots):
        raise InputError("detect.count leaves no symbols after the pilots; raise it")
    base = experiment.with_values({"release.symbols": None, "release.heights": None}).with_tables(
        detect=frame
    )
    grid = combinations(
        {name: in_units(base, name, values) for name, values in (sweep or {}).items()}
    )
    cases = [adjusted(base, settings) for settings in grid]
    for case in cases:
        case.require_values()
        sample_times(case)
    payload = frame.count - len(frame.pilots)
    methods = [(d, k) for d in detectors for k in knowledge]
    count = math.ceil(symbols / payload)
    tasks = [(case, methods, (seed, i)) for case in cases for i in range(count)]
    outcomes = (workers or Workers()).map(_frame, tasks, progress)
    rows: list[dict[str, Any]] = []
    for i, (settings, case) in enumerate(zip(grid, cases, strict=True)):
        for j, (detector, known_as) in enumerate(methods):
            frames, lost = zip(
                *(outcome[j] for outcome in outcomes[i * count : (i + 1) * count]), strict=True
            )
            exact = (
                (detector, known_as) == ("threshold", "true")
                and case.channel.steady
                and not case.release.height_spread
            )
            row = {
                **settings,
                "detector": detector,
                "knowledge": known_as,
                **_rate(frames, count * payload),
            }
            rows.append({**row, "analytic": _analytic(case) if exact else None, "lost": sum(lost)})
    return ErrorRates(rows, tuple(grid[0]))
