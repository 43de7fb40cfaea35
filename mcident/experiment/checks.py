"""The rules that tie an experiment's tables together. Each raises `ValueError` with its remedy."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

from mcident.experiment.absorber_checks import check_absorbers
from mcident.experiment.additions import check_fractions
from mcident.experiment.fluids import FLUID_UNITS
from mcident.experiment.network_checks import check_network
from mcident.experiment.parameters import LIST_KEYS, Role, with_role
from mcident.experiment.receiver import Receiver
from mcident.experiment.release import LONE_RELEASE, Release
from mcident.experiment.table import suggest

if TYPE_CHECKING:
    from mcident.experiment.experiment import Experiment

_SPEEDS = ("mean_velocity", "flow_rate")
_ROUNDING = 1e-6  # by which a size that was converted from other units may exceed the tube's


def _mixture_is_possible(experiment: Experiment) -> None:
    free = experiment.fit.free
    if experiment.species and experiment.channel.D is not None:
        raise ValueError("channel.D: each of the species has its own D; remove it")
    if experiment.species and "D" in free:
        own = ", ".join(f'"{one.name}.D"' for one in experiment.species)
        raise ValueError(f'fit.free: each of the species has its own D; replace "D" by {own}')
    check_fractions(experiment.species, free)
    if "wall.desorption" in free and "wall.desorption" not in experiment.parameter_names():
        raise ValueError("wall.retention: desorption needs it; give it, or add it to fit.free")


def _flow_is_possible(experiment: Experiment) -> None:
    channel = experiment.channel
    free = experiment.fit.free
    if experiment.parts and channel.v0 == 0 and "v0" not in free:
        raise ValueError("parts: nothing passes through them without flow; give v0")
    if experiment.parts and channel.reverses:
        raise ValueError(
            "channel.waveform: the flow must not reverse through parts; remove the parts, or the "
            "negative values"
        )
    if not channel.pulsation and any(name.startswith("pulsation.") for name in free):
        raise ValueError("fit.free: add the table [channel.pulsation], which may be empty")
    if "viscosity" in free and channel.flow_given_as != "pressure":
        raise ValueError("fit.free: only a pressure shows the viscosity; give channel.pressure")
    if "viscosity" in free and "v0" in free:
        raise ValueError('fit.free: the viscosity sets the flow; remove "v0"')
    for release in experiment.releases:
        if release.injection and not channel.pressure_drop:
            raise ValueError(
                f"{release.parameter('injection')}: its length follows from channel.pressure; "
                'give that, or z_width with z_profile = "flat"'
            )


def _free_times_are_listed(experiment: Experiment) -> None:
    free = experiment.fit.free
    for release in experiment.releases:
        times = release.parameter("times")
        if times in free and not release.times:
            raise ValueError(f"{times}: list a rough time for each pulse, so that they are counted")
        if times in free and release.parameter("time") in (*free, *experiment.uncertainty):
            raise ValueError(
                f"{release.parameter('time')}: {times} is free, so this needs neither a ± nor a "
                "place in fit.free"
            )
        if release.times and experiment.detect:
            raise ValueError(f"detect: a link sends at a symbol_interval; remove {times}")


def _link_is_possible(experiment: Experiment) -> None:
    if not experiment.detect:
        return
    if any(release.rate for release in experiment.releases):
        raise ValueError("detect: a step carries no symbols; replace release.rate by amount")
    if len(experiment.releases) > 1 or any(release.pilots for release in experiment.releases):
        raise ValueError("detect: give pilots and message_length in each release, and remove it")


def _names_differ(experiment: Experiment) -> None:
    reserved = {"time", LONE_RELEASE}
    for key in ("receivers", "recordings"):
        names = [table.name.casefold() for table in getattr(experiment, key)]
        if len(set(names)) < len(names) or reserved & set(names):
            raise ValueError(f"{key}: names must differ, and not be 'time' or 'release'")
    taken = {"time", "wall", *(receiver.name.casefold() for receiver in experiment.receivers)}
    for key in ("releases", "species", "parts", "artefacts", "tubes"):
        for table in getattr(experiment, key):
            if table.name.casefold() in taken:
                raise ValueError(f"{key}: the name '{table.name}' is taken; choose another")
            taken.add(table.name.casefold())
        taken.add(LONE_RELEASE)


def _require_known(place: str, used: Iterable[str], known: Collection[str]) -> None:
    for name in used:
        if name in known:
            continue
        other_form = name.replace("diameter", "radius") if name not in _SPEEDS else "v0"
        if other_form in known:
            raise ValueError(f"{place}: write '{other_form}', from which '{name}' follows")
        raise ValueError(f"{place}: no parameter '{name}'; {suggest(name, known)}")


def _names_are_known(experiment: Experiment) -> None:
    known = experiment.parameter_names()
    free = experiment.fit.free
    if len(set(free)) < len(free):
        raise ValueError("fit.free: a name is listed twice; remove one")
    lists = [release.parameter(key) for release in experiment.releases for key in LIST_KEYS]
    _require_known("fit.free", free, [*known, *lists])
    times = [release.parameter("times") for release in experiment.releases if release.times]
    _require_known("uncertainty", experiment.uncertainty, [*known, *FLUID_UNITS, *times])
    for run in experiment.recordings:
        _require_known(f"recordings '{run.name}'.uncertainty", run.uncertainty, run.set)
        _require_known(f"recordings '{run.name}'.set", run.set, known)
    receivers = [receiver.name for receiver in experiment.receivers]
    for name in (artefact.receiver for artefact in experiment.artefacts):
        if name is not None and name not in receivers:
            raise ValueError(f"artefacts: no receiver '{name}'; {suggest(name, receivers)}")


def _settings_concern_free_parameters(experiment: Experiment) -> None:
    for place, used in (
        ("fit.bounds", experiment.fit.bounds),
        ("fit.per_recording", experiment.fit.per_recording),
        ("track.drift", experiment.track.drift),
        ("track.prior", experiment.track.prior),
    ):
        for name in used:
            if name not in experiment.fit.free:
                raise ValueError(f"{place}: '{name}' is not free; add it to fit.free")
    for name, (low, high) in experiment.fit.bounds.items():
        if not low < high:
            raise ValueError(f"fit.bounds.{name}: write [low, high] with low below high")


def _nothing_is_missing(experiment: Experiment) -> None:
    known = experiment.values()
    supplied = set(experiment.fit.free)
    if experiment.detect or any(release.pilots for release in experiment.releases):
        supplied.update(with_role(known, Role.DIFFUSION, Role.SPEED))  # by the pilots
    supplied -= experiment.uncertainty.keys()
    for name, value in known.items():
        runs = experiment.recordings
        in_every_run = runs and all(name in run.set for run in runs)
        if value is None and name not in supplied and not in_every_run:
            raise ValueError(f"{name} is missing; give its value or add it to fit.free")


def _fits_across(site: Release | Receiver, radius: float) -> None:
    if site.r is not None and site.r > radius * (1 + 1e-9):
        raise ValueError(f"{site.name}.r lies outside the tube; keep it within {radius:g} m")
    if isinstance(site, Receiver) and (site.radius or 0.0) > radius * (1 + _ROUNDING):
        raise ValueError(
            f"{site.name}.radius: the sphere is wider than the tube; make it smaller, or "
            'use shape = "section"'
        )


def _inside_the_tube(experiment: Experiment) -> None:
    length = experiment.channel.length
    sites: list[tuple[Release | Receiver, float]]
    sites = [(release, experiment.width_of(release)) for release in experiment.releases]
    sites += [(receiver, receiver.window) for receiver in experiment.receivers]
    for site, extent in sites:
        if experiment.tubes:
            _inside_its_vessel(experiment, site, extent)
            continue
        _fits_across(site, experiment.channel.radius)
        if not length or site.z is None:
            continue
        if abs(site.z - length / 2) + extent / 2 > length * (0.5 + _ROUNDING):
            raise ValueError(
                f"{site.name}.z: with its width it reaches outside the tube (0 to {length:g} m); "
                "move it, or remove channel.length for an open tube"
            )


def _inside_its_vessel(experiment: Experiment, site: Release | Receiver, extent: float) -> None:
    """What is released beyond a tube's outlet would never leave it, and so be lost."""
    vessel = experiment.network[site.tube]
    if site.tube is None or vessel.is_tank:
        return
    if experiment.get(f"{site.tube}.radius") or f"{site.tube}.radius" not in experiment.fit.free:
        _fits_across(site, vessel.radius)
    if site.z is None or experiment.get(f"{site.tube}.length") is None:
        return
    front = vessel.downstream(site.z) + (extent / 2 if isinstance(site, Release) else 0.0)
    if vessel.downstream(site.z) < -_ROUNDING * vessel.length or (
        front > vessel.length * (1 + _ROUNDING)
    ):
        raise ValueError(
            f"{site.name}.z: it reaches outside the tube '{site.tube}'. There z runs from 0 at the "
            f"node `from` to {vessel.length:g} m"
        )


def check(experiment: Experiment) -> None:
    """Raise `ValueError` unless the tables of an experiment agree with one another."""
    _mixture_is_possible(experiment)
    _flow_is_possible(experiment)
    _free_times_are_listed(experiment)
    _link_is_possible(experiment)
    _names_differ(experiment)
    check_network(experiment)
    _names_are_known(experiment)
    _settings_concern_free_parameters(experiment)
    check_absorbers(experiment)
    _nothing_is_missing(experiment)
    _inside_the_tube(experiment)
