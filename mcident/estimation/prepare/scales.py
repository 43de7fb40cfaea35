"""The sizes by which the registry measures a parameter, from the rig and the data's outline."""

from collections.abc import Mapping

from mcident.estimation.prepare.features import Features
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import ANY, Role, Scales, kind_for, split_name


def _places(experiment: Experiment, narrow: float) -> dict[str, float]:
    """Where release and receivers are; those that are not known are put in a likely order."""
    nearest = min((r.z for r in experiment.receivers if r.z is not None), default=None)
    length, start = experiment.channel.length, experiment.release.z
    if start is None:
        start = 0.0 if nearest is None or nearest > 2 * narrow else nearest - 10 * narrow
        start = max(start, (nearest or length) / 4) if length else start
    beyond = (start + length) / 2 if length else start + 20 * narrow
    return {
        "release": start,
        **{r.name: beyond if r.z is None else r.z for r in experiment.receivers},
    }


def scales_for(
    experiment: Experiment, name: str, seen: Mapping[str, Features], span: float
) -> Scales:
    """`seen` holds the features of each receiver that has readings, over a time `span`."""
    release, channel, owner = experiment.release, experiment.channel, split_name(name)[0]
    widths = {"release": release.z_width or 0.0, **{r.name: r.window for r in experiment.receivers}}
    narrow = max(*widths.values(), channel.radius / 10) / 2
    places, half = _places(experiment, narrow), widths.get(owner, 0.0) / 2
    clearest = max(seen, key=lambda receiver: seen[receiver].clarity)
    own, pulse = seen.get(owner, seen[clearest]), seen[clearest].outline
    distance = max(abs(places[clearest] - places["release"]), narrow)
    age = max(pulse.onset - release.time, pulse.width / 10)
    if "release.time" in experiment.fit.free:
        age = 2 * pulse.width
    known = [r.z for r in experiment.receivers if r.z is not None]
    low, high = experiment.fit.bounds.get(name, ANY)
    # The front travels at the centre-line speed, and reaches half its height a little later.
    speed = ("v0" not in experiment.fit.free and channel.v0) or 1.2 * distance / age
    species = [one.name for one in experiment.species]
    return Scales(
        hint=None if kind_for(name).role is Role.HEIGHT else experiment.get(name),
        part=any(part.name == owner for part in experiment.parts),
        order=species.index(owner) - (len(species) - 1) / 2 if owner in species else 0.0,
        species=len(species),
        radius=channel.radius,
        outermost=max(release.r or 0.0, *(r.r or 0.0 for r in experiment.receivers))
        if not owner
        else 0.0,
        flow=speed * channel.mean_area,
        narrow=narrow,
        place=places.get(owner, 0.0),
        other_end=min(known, default=0.0) if owner == "release" else release.z or 0.0,
        room=(half, channel.length - half) if channel.length else ANY,
        distance=distance,
        speed=speed,
        age=age,
        onset=pulse.onset,
        width=own.outline.width,
        height=max(own.outline.height, own.noise),
        sign=1.0 if low >= 0 else -1.0 if high <= 0 else own.sign,
        offset=own.offset,
        drift=own.drift,
        counts=experiment.noise.law.independent_counts,
        span=span,
        symbols=len(release.symbols or "1"),
    )
