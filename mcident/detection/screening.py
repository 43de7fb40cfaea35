"""Which readings count as evidence. Error codes, and a stuck or clipped sensor, count as none."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from mcident._types import Array
from mcident.errors import Notice
from mcident.estimation.problem import find_clipped
from mcident.io.inputs import Trial

_USUAL_RANGE = (0.02, 0.98)  # quantiles of the distinct readings
_FAR_OUT = 5.0  # a reading that lies this many usual ranges outside the usual range is a code
_STUCK_SLOTS = 3  # a sensor is stuck only if it repeats itself for this many slots
_NEIGHBOURS = 50  # steps on either side of a run, which show how often readings repeat by chance
_NO_STEP = 1e-4  # share of the readings' range below which a step counts as a repeat
_BY_CHANCE = 1e-9  # a run of equal readings that is less probable than this is a stuck sensor


def _error_codes(values: Array) -> Array:
    """Return a mask of the readings that lie far outside all others.

    Each distinct value counts once, so a code is found however often it comes.
    """
    levels = np.unique(values)
    inner = levels[1:-1] if len(levels) > 2 else levels
    usual = np.quantile(levels, _USUAL_RANGE, method="nearest")
    low, high = np.clip(usual, inner[0], inner[-1])
    reach = _FAR_OUT * (high - low) if high > low and len(levels) > 2 else np.inf
    return np.asarray((values < low - reach) | (values > high + reach))


def _stuck(times: Array, values: Array, slot: float, counts: bool) -> Array:
    """Return a mask of the runs of equal readings that the noise round them could not have left."""
    stuck = np.zeros(len(values), bool)
    steps = np.abs(np.diff(values))
    for (run,) in ndimage.find_objects(ndimage.label(steps == 0)[0]):
        brief = times[run.stop] - times[run.start] < _STUCK_SLOTS * slot
        no_particles = counts and values[run.start] == 0
        if brief or no_particles:
            continue
        around = np.append(steps[: run.start][-_NEIGHBOURS:], steps[run.stop :][:_NEIGHBOURS])
        repeats = np.append(around < _NO_STEP * np.ptp(values), True)
        stuck[run.start : run.stop + 1] = repeats.mean() ** len(steps[run]) < _BY_CHANCE
    return stuck


def screened(trial: Trial, slot: float) -> tuple[Trial, dict[str, Notice]]:
    """Return the trial with NaN for what is no reading, and a warning for each kind of those.

    The warnings are keyed by the receiver and the kind.
    `slot` is the length of the shortest slot in seconds.
    """
    recording = trial.recording
    counts = trial.experiment.noise.law.counts
    signals = {}
    notices = {}
    for receiver in trial.experiment.receivers:
        column = recording[receiver.name].copy()
        rows = np.flatnonzero(np.isfinite(column))
        faults = {}
        if len(rows) > 2:
            faults["error codes"] = rows[_error_codes(column[rows])]
            rows = np.setdiff1d(rows, faults["error codes"])
            faults["stuck"] = rows[_stuck(recording.time[rows], column[rows], slot, counts)]
            faults["clipped"] = rows[find_clipped(column[rows], receiver, True) != 0]
        for fault, lost in faults.items():
            column[lost] = np.nan
            if len(lost):
                notices[f"{receiver.name}: {fault}"] = Notice(
                    "no-reading",
                    f"{trial.label}, '{receiver.name}': {len(lost)} reading(s) are {fault}, and "
                    f"count as none; the first is at {recording.time[lost[0]]:g} s",
                )
        signals[receiver.name] = column
    return replace(trial, recording=replace(recording, signals=signals)), notices
