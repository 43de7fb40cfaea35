"""The warnings of a tracer test about its record, its experiment and its vessels."""

from collections.abc import Iterator, Mapping

import numpy as np

from mcident.errors import Notice
from mcident.estimation.result import Estimate
from mcident.experiment.experiment import Experiment
from mcident.studies.residence.feed import Feed
from mcident.studies.residence.gaps import gaps_in
from mcident.studies.residence.moments import Measurement
from mcident.studies.residence.vessel_fit import VesselFit

_CUT_SHORT = 0.02  # of the tracer, still to come at the end of the record
_EARLY = 0.02  # of the tracer, seen before its release
_STRAY = 0.1  # of the signal's height: a reading this far off the baseline is mentioned
_FAR_BEYOND_NOISE = 10.0
_LISTED = 4  # times that a message names
_CHANNEL_KEYS = ("decay", "steps", "pulsation", "waveform", "ramp")
_SENSOR_KEYS = ("lag", "delay", "smoothing", "full_scale", "binding")


def _listed(items: list[str]) -> str:
    more = f" and {len(items) - _LISTED} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + more


def _unrecorded_parts(outlet: Measurement, feed: Feed) -> Iterator[Notice]:
    """Yield a note on the clipped tops, and on the gaps that were or were not bridged."""
    for clipped in (True, False):
        spans = [f"{b.begin:.5g} to {b.end:.5g} s" for b in outlet.bridges if b.clipped == clipped]
        bridged = f"from {_listed(spans)}; it was bridged, and the error bars allow for that"
        if spans and clipped:
            yield Notice("saturated", f"the signal is clipped {bridged}")
        elif spans:
            yield Notice("gap", f"the signal is missing {bridged}")
    time = np.union1d(outlet.time, min(feed.start, outlet.time[0]))
    spans = [
        f"{time[i]:.5g} to {time[i + 1]:.5g} s"
        for i in gaps_in(time)
        if time[i + 1] > feed.start and not any(b.end == time[i + 1] for b in outlet.bridges)
    ]
    if spans and len(outlet.humps):
        message = f"the signal is missing from {_listed(spans)}; no tracer is assumed to pass then"
        yield Notice("gap", message)


def record_notices(outlet: Measurement, feed: Feed) -> Iterator[Notice]:
    """Yield the warnings about a record. Their times are on the recording's clock."""
    if not abs(outlet.unrecorded) < _CUT_SHORT:
        share = f"about {outlet.unrecorded:.0%}" if 0 < outlet.unrecorded < 0.5 else "much"
        message = (
            f"the signal has not settled at its end, and {share} of the tracer is still to come. "
            "The moments rest on an extrapolated tail, so record for longer. If it is the baseline "
            "that has bent or shifted, keep only the times near the peak with --window"
        )
        yield Notice("cut-short", message)
    if outlet.has_heavy_tail:
        message = (
            "the tail falls as a power of time, as in laminar flow with little diffusion, so "
            "the moments depend on tracer that is lost in the noise; use `mcident fit --rtd`"
        )
        yield Notice("heavy-tail", message)
    before = outlet.time < feed.start
    if before[outlet.passing].any() and outlet.F[before][-1] > _EARLY:
        message = (
            f"{outlet.F[before][-1]:.0%} of the tracer passes before its release at "
            f"{feed.start:g} s; check release.time"
        )
        yield Notice("time-origin-assumed", message)
    if len(outlet.humps) > 1:
        message = (
            f"the curve has {len(outlet.humps)} humps, at "
            f"{_listed([f'{time:.4g} s' for time in outlet.humps])}, as from a bypass or a "
            "recycle. The moments include them all; leave out any that is no tracer with --window"
        )
        yield Notice("several-humps", message)
    yield from _unrecorded_parts(outlet, feed)
    if not outlet.has_lead:
        message = (
            "no baseline was recorded before the tracer, so it was taken from the end of the "
            "record; start earlier for smaller error bars"
        )
        yield Notice("baseline-assumed", message)
    off = np.abs(outlet.readings - outlet.baseline)
    stray = off > max(_STRAY * off[outlet.passing].max(), _FAR_BEYOND_NOISE * outlet.noise)
    stray[outlet.passing.start : None if feed.step else outlet.passing.stop] = False
    if stray.any() and abs(outlet.unrecorded) < _CUT_SHORT:
        times = _listed([f"{time:.5g} s" for time in outlet.time[stray][: _LISTED + 1]][:_LISTED])
        message = (
            f"{stray.sum()} reading(s) off the baseline were not counted as tracer, at {times}"
        )
        yield Notice("spikes", message)


def experiment_notices(experiment: Experiment, receiver: str) -> Iterator[Notice]:
    """Yield the warnings about what the experiment states, and a tracer test cannot allow for."""
    release = experiment.release
    if release.parameter("time") in experiment.fit.free and not release.inlet:
        message = f"the times count from {release.time:g} s, as release.time is not known"
        yield Notice("not-identifiable", message)
    sensor = next(one for one in experiment.receivers if one.name == receiver)
    stated = [sensor.parameter(key) for key in _SENSOR_KEYS if getattr(sensor, key)]
    stated += [key for key in _CHANNEL_KEYS if getattr(experiment.channel, key)]
    stated += [artefact.name for artefact in experiment.artefacts]
    if stated:
        message = (
            f"the moments are those of the readings, and are not corrected for {_listed(stated)}; "
            "`mcident fit` allows for them"
        )
        yield Notice("option-unused", message)


def result_notices(
    moments: Mapping[str, Estimate], fits: Mapping[str, VesselFit]
) -> Iterator[Notice]:
    """Yield the warnings about withheld moments, and about vessels that do not suit the data."""
    if unknown := [name for name in ("mean", "variance") if not moments[name].identifiable]:
        message = (
            f"the record does not tell the {' or the '.join(unknown)}; it needs less noise, no "
            "gap in the peak, and a baseline before and after the tracer"
        )
        yield Notice("not-identifiable", message)
    if unsuited := [name for name, fit in fits.items() if not fit.suits]:
        message = (
            f"{' and '.join(unsuited)} cannot follow this curve, so a mean or a number from "
            f"{'them' if len(unsuited) > 1 else 'it'} describes only its peak; quote the moments"
        )
        yield Notice("vessel-misfit", message)
