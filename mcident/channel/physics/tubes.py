"""A rig taken apart into tubes that each hold one species."""

import math
from typing import NamedTuple

from mcident.channel.physics.across import Disc, Flux
from mcident.channel.physics.along import AxialProfile
from mcident.channel.physics.link import Link
from mcident.channel.physics.path import Path, path_of, peclet_number
from mcident.experiment.additions import Part, Wall
from mcident.experiment.channel import Channel
from mcident.experiment.experiment import Experiment
from mcident.experiment.receiver import Receiver
from mcident.experiment.release import Release


class Branch(NamedTuple):
    """One species' way through the rig. `D` is the name of its diffusion coefficient."""

    share: float
    tube: Experiment
    D: str


def branches(experiment: Experiment) -> list[Branch]:
    if not (experiment.species or experiment.channel.spread):
        return [Branch(1.0, experiment, "D")]
    single = experiment.with_tables(species=())
    return [
        Branch(one.share, single.with_values({"D": one.D, "spread": 0.0}), next(iter(one.slopes)))
        for one in experiment.components()
    ]


def residence(experiment: Experiment, part: Part) -> float:
    """The mean time in a part, in seconds."""
    volume = part.volume or math.pi * (part.radius or 0.0) ** 2 * (part.length or 0.0)
    return volume / (experiment["v0"] * experiment.channel.mean_area)


def part_path(channel: Path, part: Part, tolerance: float) -> Path:
    """A tube part after this path: one particle enters with the local flow, and is seen leaving.

    At small alpha its response begins with a jump. The channel's pulse will smooth that, so the
    entry is spread over as long a stretch as changes the result by less than the tolerance.
    """
    assert part.radius
    assert part.length
    before = channel.link
    v0 = channel.v0 * (channel.radius / part.radius) ** 2
    finest = min(before.front / before.peclet, before.front**2) * channel.clock
    blur = min(2 * v0 * finest * math.sqrt(tolerance) / part.length, 0.25)
    length = part.length / part.radius
    link = Link(
        peclet=peclet_number(v0, part.radius, channel.D),
        plug=before.plug,
        length=None,
        source=Disc(beta=0.0 if before.plug else 1.0),
        probe=Flux(),
        angle=0.0,
        start=AxialProfile(0.0, length * 2.0 ** math.floor(math.log2(blur)), True),
        end=AxialProfile(length, 0.0, False),
    )
    return Path(link, part.radius, channel.D, v0 / part.radius)


def as_experiment(part: Path, like: Experiment) -> Experiment:
    """The path of a tube part as a rig of its own, which the state-space form is built from."""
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
    """A tube part of a rig with one species, resolved for the sharpest of its signals."""
    paths = [path_of(tube, tube.release, receiver, tube["D"]) for receiver in tube.receivers]
    parts = [part_path(path, part, tolerance) for path in paths]
    return as_experiment(min(parts, key=lambda path: path.link.start.width), tube)


def speeds_of(experiment: Experiment) -> list[Experiment]:
    """Steady experiments at the slowest and the fastest sustained speed."""
    levels = [experiment["v0"], *(step.v0 for step in experiment.channel.steps)]
    return [
        experiment.steady().with_values({"v0": v0}) for v0 in sorted({min(levels), max(levels)})
    ]
