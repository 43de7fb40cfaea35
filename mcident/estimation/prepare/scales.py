"""The sizes by which the registry measures a parameter, from the rig and the data's outline."""

from collections.abc import Mapping

from mcident._types import Array
from mcident.estimation.prepare.features import Features, Outline
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import ANY, Role, Scales, kind_for, split_name
from mcident.experiment.release import Release

# The front travels at the centre-line speed, and reaches half its height this much later.
_HALF_HEIGHT_DELAY = 1.2
# An unknown place is first put this many of the rig's narrow lengths from the other end.
_UNKNOWN_DISTANCE = 10


def _places(experiment: Experiment, release: Release, narrow: float) -> dict[str, float]:
    """The z of this release and each receiver. Unknown ones are put in a likely order."""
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


def _sign(bounds: tuple[float, float], seen: float) -> float:
    """That of a gain: as the data show it, unless bounds decide."""
    if bounds[0] >= 0:
        return 1.0
    return -1.0 if bounds[1] <= 0 else seen


def scales_for(
    experiment: Experiment, name: str, seen: Mapping[str, Features], span: float
) -> Scales:
    """`seen` holds the features of each receiver that has readings, over `span` seconds."""
    channel = experiment.channel
    owner = split_name(name)[0]
    release = experiment.release_named(owner) or experiment.first_release
    widths = {r.name: r.window for r in experiment.receivers}
    widths[release.name] = experiment.width_of(release)
    narrow = max(*widths.values(), channel.radius / 10) / 2
    places = _places(experiment, release, narrow)
    clearest = max(seen, key=lambda receiver: seen[receiver].clarity)
    own = seen.get(owner.removesuffix(".binding"), seen[clearest])
    pulse = seen[clearest].outline
    distance = max(abs(places[clearest] - places[release.name]), narrow)
    age = max(pulse.onset - release.time, pulse.width / 10)
    if release.parameter("time") in experiment.fit.free:
        age = 2 * pulse.width
    speed = channel.v0
    if not speed or "v0" in experiment.fit.free:
        speed = _HALF_HEIGHT_DELAY * distance / age
    other_end = release.z or 0.0
    if owner == release.name:
        other_end = min((r.z for r in experiment.receivers if r.z is not None), default=0.0)
    radii = [one.r or 0.0 for one in experiment.releases] + [
        r.r or 0.0 for r in experiment.receivers
    ]
    half_width = widths.get(owner, 0.0) / 2
    species = [one.name for one in experiment.species]
    return Scales(
        hint=None if kind_for(name).role is Role.HEIGHT else experiment.get(name),
        part=any(part.name == owner for part in experiment.parts),
        order=species.index(owner) - (len(species) - 1) / 2 if owner in species else 0.0,
        species=len(species),
        radius=channel.radius,
        outermost=0.0 if owner else max(radii),
        flow=speed * channel.mean_area,
        narrow=narrow,
        place=places.get(owner, 0.0),
        other_end=other_end,
        room=(half_width, channel.length - half_width) if channel.length else ANY,
        distance=distance,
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
    )


def expected_scales(experiment: Experiment, name: str, peaks: Array, passage: float) -> Scales:
    """Before any data: from each receiver's highest signal, and the age when a pulse is over."""
    seen = {}
    for receiver, peak in zip(experiment.receivers, peaks, strict=True):
        height = (abs(receiver.gain) or 1.0) * peak
        seen[receiver.name] = Features(0.0, 0.0, 1.0, height, Outline(height, 0.0, passage, 0.5))
    return scales_for(experiment, name, seen, passage)
