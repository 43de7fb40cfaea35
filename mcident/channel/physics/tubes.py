"""The simple tubes into which a rig is taken apart: one for each species, part and speed."""

import math
from typing import NamedTuple

from mcident.channel.physics.across import Disc, Flux
from mcident.channel.physics.along import AxialProfile
from mcident.channel.physics.link import Link
from mcident.channel.physics.path import End, Path, Start, path_of, peclet_number
from mcident.experiment.additions import Part, Wall
from mcident.experiment.channel import Channel
from mcident.experiment.experiment import Experiment
from mcident.experiment.network import Vessel
from mcident.experiment.receiver import Receiver
from mcident.experiment.release import Release

_WIDEST_ENTRY = 0.25  # an entry is spread over at most this share of the tube's length


class Branch(NamedTuple):
    """The rig as one species of a mixture sees it.

    `share` is that species' share of the particles, and `D` names its diffusion coefficient.
    """

    share: float
    tube: Experiment
    D: str


def branches(experiment: Experiment) -> list[Branch]:
    """Return an experiment of a single species for each component of the mixture."""
    if not (experiment.species or experiment.channel.spread):
        return [Branch(1.0, experiment, "D")]
    single = experiment.with_tables(species=())
    return [
        Branch(one.share, single.with_values({"D": one.D, "spread": 0.0}), next(iter(one.slopes)))
        for one in experiment.components()
    ]


def residence(experiment: Experiment, part: Part) -> float:
    """Return the mean residence time in a part, in seconds."""
    volume = part.volume or math.pi * (part.radius or 0.0) ** 2 * (part.length or 0.0)
    return volume / (experiment["v0"] * experiment.channel.mean_area)


def finest_time(path: Path) -> float:
    """Return the time in seconds in which the signal of this path first rises."""
    link = path.link
    return min(link.front / link.peclet, link.front**2) * path.clock


def entry_of(vessel: Vessel, plug: bool, finest: float, tolerance: float) -> Start:
    """Return the start of one particle that enters a tube in proportion to the local flow.

    At small alpha the response to it begins with a jump. What flows in is no sharper than the time
    `finest`, so the entry is spread over as long a stretch as changes the result by less than the
    tolerance.
    """
    blur = min(2 * vessel.v0 * finest * math.sqrt(tolerance) / vessel.length, _WIDEST_ENTRY)
    width = vessel.length / vessel.radius * 2.0 ** math.floor(math.log2(blur))
    return Start(Disc(beta=0.0 if plug else 1.0), AxialProfile(0.0, width, True))


def exit_of(vessel: Vessel) -> End:
    """Return the end at which the particles are counted that the flow carries out of a tube."""
    outlet = AxialProfile(vessel.length / vessel.radius, 0.0, False)
    return End(Flux(), outlet, vessel.v0 / vessel.radius)


def part_path(channel: Path, part: Part, tolerance: float) -> Path:
    """Return the path of one particle through a tube part that follows this path."""
    assert part.radius
    assert part.length
    v0 = channel.v0 * (channel.radius / part.radius) ** 2
    vessel = Vessel(part.name, part.radius, part.length, math.nan, math.nan, v0)
    start = entry_of(vessel, channel.link.plug, finest_time(channel), tolerance)
    end = exit_of(vessel)
    peclet = peclet_number(v0, part.radius, channel.D)
    link = Link(
        peclet, channel.link.plug, None, start.across, end.across, 0.0, start.along, end.along
    )
    return Path(link, part.radius, channel.D, end.size)


def as_experiment(part: Path, like: Experiment) -> Experiment:
    """Return the path through a tube part as an experiment of its own, for the state space."""
    link = part.link
    assert isinstance(link.source, Disc)
    profile = like.channel.profile
    width = link.start.width * part.radius
    outlet = link.end.z * part.radius
    return like.with_tables(
        channel=Channel.model_construct(radius=part.radius, D=part.D, v0=part.v0, profile=profile),
        release=Release.model_construct(
            shape="uniform", z=0.0, z_width=width, beta=link.source.beta
        ),
        receivers=(Receiver.model_construct(name="outlet", shape="outlet", z=outlet),),
        wall=Wall.model_construct(),
        species=(),
        parts=(),
        solver=like.solver.model_copy(update={"modes": None}),
    )


def part_tube(tube: Experiment, part: Part, tolerance: float) -> Experiment:
    """Return a tube part of a rig with one species as an experiment of its own.

    Its entry is narrow enough for the sharpest of the signals that flow into it.
    """
    paths = [path_of(tube, tube.release, receiver, tube["D"]) for receiver in tube.receivers]
    parts = [part_path(path, part, tolerance) for path in paths]
    return as_experiment(min(parts, key=lambda path: path.link.start.width), tube)


def speeds_of(experiment: Experiment) -> list[Experiment]:
    """Return the experiment in steady flow at its slowest and its fastest sustained speed."""
    levels = [experiment["v0"], *(step.v0 for step in experiment.channel.steps)]
    if waveform := experiment.channel.waveform:
        fastest = max(map(abs, waveform.extremes))
        levels = [min(levels) * max(waveform.mean, 0.0), max(levels) * fastest]
    return [
        experiment.steady().with_values({"v0": v0}) for v0 in sorted({min(levels), max(levels)})
    ]
