"""The typical size of each parameter follows from the rig and from the outline of the data."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from mcident._types import Array
from mcident.estimation.prepare.features import Features, Outline
from mcident.experiment.additions import MAX_DEFICIT, deficits
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import ANY, Scales, is_list, split_name
from mcident.experiment.receiver import Receiver
from mcident.experiment.release import Release

# The front travels at the centre-line speed, and reaches half its height this much later.
_HALF_HEIGHT_DELAY = 1.2
# An unknown place is first put this many of the rig's narrow lengths from the other end.
_UNKNOWN_DISTANCE = 10
# A wide release takes at most this share of its vessel, so that its z keeps some range.
_MAX_CLEARANCE = 0.9
# The narrow length is at least the radius over twice this, so that points have a scale too.
_NARROWEST = 10
# A pulse's age is at least its width over this, even if it rises at the release itself.
_WIDTHS_IN_AN_AGE = 10


class _Geometry(NamedTuple):
    """This holds the fields of `Scales` that follow from where things are in the rig."""

    radius: float
    outermost: float
    furthest: float
    vessel_length: float
    place: float
    other_end: float | None
    room: tuple[float, float]
    distance: float


def _places(experiment: Experiment, release: Release, narrow: float) -> dict[str, float]:
    """Return the z of this release and of each receiver, with a guess for each unknown one."""
    nearest = min((r.z for r in experiment.receivers if r.z is not None), default=None)
    length = experiment.channel.length
    start = release.z
    if start is None:
        start = 0.0
        if nearest is not None and nearest <= 2 * narrow:
            start = nearest - _UNKNOWN_DISTANCE * narrow
        if length:
            start = max(start, (nearest or length) / 4)
    beyond = (start + length) / 2 if length else start + 2 * _UNKNOWN_DISTANCE * narrow
    receivers = {r.name: beyond if r.z is None else r.z for r in experiment.receivers}
    return {release.name: start, **receivers}


def _in_a_single_tube(
    experiment: Experiment, owner: str, release: Release, receiver: Receiver, narrow: float
) -> _Geometry:
    """Return the geometry for a parameter of `owner`, in a rig of one tube."""
    channel = experiment.channel
    places = _places(experiment, release, narrow)
    other_end = release.z or 0.0
    half_width = next((r.window / 2 for r in experiment.receivers if r.name == owner), 0.0)
    if owner == release.name:
        other_end = min((r.z for r in experiment.receivers if r.z is not None), default=0.0)
        half_width = experiment.width_of(release) / 2
    radii = [site.r or 0.0 for site in experiment.sites]
    return _Geometry(
        radius=channel.radius,
        outermost=0.0 if owner else max(radii),
        furthest=0.0,
        vessel_length=0.0,
        place=places.get(owner, 0.0),
        other_end=other_end,
        room=(half_width, channel.length - half_width) if channel.length else ANY,
        distance=max(abs(places[receiver.name] - places[release.name]), narrow),
    )


def _room_in_its_vessel(experiment: Experiment, site: Release | Receiver) -> tuple[float, float]:
    """Return the range of a site's z. A release must not reach beyond its vessel's outlet."""
    vessel = experiment.network[site.tube]
    if f"{vessel.name}.length" in experiment.fit.free:
        return 0.0, math.inf
    clearance = experiment.width_of(site) / 2 if isinstance(site, Release) else 0.0
    clearance = min(clearance, _MAX_CLEARANCE * vessel.length)
    return (clearance, vessel.length) if vessel.backward else (0.0, vessel.length - clearance)


def _in_a_network(
    experiment: Experiment, owner: str, receiver: Receiver, narrow: float
) -> _Geometry:
    """Return the geometry for a parameter of `owner`, in a network.

    An unknown position is first put in the middle of its tube.
    """
    network = experiment.network
    unplaced = (site for site in experiment.sites if site.z is None)
    rough = experiment.with_values({f"{s.name}.z": network[s.tube].length / 2 for s in unplaced})
    sites = {site.name: site for site in rough.sites}
    route = rough.typical_route(next(r for r in rough.receivers if r.name == receiver.name))
    geometry = _Geometry(route.radius, 0.0, 0.0, 0.0, 0.0, None, ANY, max(route.distance, narrow))
    if site := sites.get(owner):
        room = _room_in_its_vessel(experiment, site)
        radius = network[site.tube].radius or route.radius
        return geometry._replace(radius=radius, place=site.z or 0.0, room=room)
    if any(tube.name == owner for tube in experiment.tubes):
        inside = [site for site in experiment.sites if site.tube == owner]
        fixed = [site for site in inside if site.parameter("z") not in experiment.fit.free]
        return geometry._replace(
            radius=network[owner].radius or route.radius,
            outermost=max((site.r or 0.0 for site in inside), default=0.0),
            furthest=max((site.z or 0.0 for site in fixed), default=0.0),
            vessel_length=network[owner].length,
        )
    return geometry


def _sign(bounds: tuple[float, float], seen: float) -> float:
    """Return the sign of a gain, which is the one `seen` in the data unless its bounds decide."""
    if bounds[0] >= 0:
        return 1.0
    return -1.0 if bounds[1] <= 0 else seen


def _range_of_fraction(experiment: Experiment, owner: str) -> tuple[float, float]:
    """Return the limits of a species' fraction. Beside a negative one, the others may exceed 1."""
    negative = deficits(experiment.species, experiment.fit.bounds)
    lowest = -MAX_DEFICIT if owner in negative else 0.0
    return lowest, 1 + MAX_DEFICIT * len(set(negative) - {owner})


def scales_for(
    experiment: Experiment, name: str, seen: Mapping[str, Features], span: float
) -> Scales:
    """Return the scales that set a parameter's coordinate, limits and starting value.

    `seen` holds the features of each receiver that has readings, and the recording lasts `span`
    seconds.
    """
    channel = experiment.channel
    owner = split_name(name)[0]
    release = experiment.release_named(owner) or experiment.first_release
    widths = [receiver.window for receiver in experiment.receivers]
    narrow = max(*widths, experiment.width_of(release), channel.radius / _NARROWEST) / 2
    clearest = max(seen, key=lambda receiver: seen[receiver].clarity)
    receiver = next(one for one in experiment.receivers if one.name == clearest)
    if experiment.tubes:
        geometry = _in_a_network(experiment, owner, receiver, narrow)
    else:
        geometry = _in_a_single_tube(experiment, owner, release, receiver, narrow)
    own = seen.get(owner.removesuffix(".binding"), seen[clearest])
    pulse = seen[clearest].outline
    age = max(pulse.onset - release.start, pulse.width / _WIDTHS_IN_AN_AGE)
    if {release.parameter("time"), release.parameter("times")} & {*experiment.fit.free}:
        age = 2 * pulse.width
    speed = channel.v0
    if not speed or "v0" in experiment.fit.free:
        speed = _HALF_HEIGHT_DELAY * geometry.distance / age
    lacking = deficits(experiment.species, experiment.fit.bounds)  # a salt, and so the fastest
    species = sorted((one.name for one in experiment.species), key=lambda n: n not in lacking)
    return Scales(
        hint=None if is_list(name) else experiment.get(name),
        part=owner in [p.name for p in experiment.parts] + [t.name for t in experiment.tubes],
        order=species.index(owner) - (len(species) - 1) / 2 if owner in species else 0.0,
        species=len(species),
        shares=_range_of_fraction(experiment, owner),
        flow=speed * channel.mean_area,
        narrow=narrow,
        speed=speed,
        age=age,
        onset=pulse.onset,
        width=own.outline.width,
        height=max(own.outline.height, own.noise),
        sign=_sign(experiment.fit.bounds.get(name, ANY), own.sign),
        offset=own.offset,
        drift=own.drift,
        counts=experiment.noise.law.independent_counts,
        span=span,
        symbols=len(release.train),
        **geometry._asdict(),
    )


def expected_scales(
    experiment: Experiment, name: str, peaks: Array, passage: float, onset: float, width: float
) -> Scales:
    """Return the scales before any data, from each receiver's highest signal.

    A pulse arrives at the age `onset`, lasts for `width`, and is over at the age `passage`.
    """
    seen = {}
    for receiver, peak in zip(experiment.receivers, peaks, strict=True):
        height = abs(float(receiver.shown(peak))) or peak
        outline = Outline(height, experiment.first_release.start + onset, width, 0.5)
        seen[receiver.name] = Features(0.0, 0.0, 1.0, height, outline)
    return scales_for(experiment, name, seen, passage)
