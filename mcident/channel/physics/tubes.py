"""A rig taken apart into tubes that each hold one species."""

import math
from typing import NamedTuple

from mcident.channel.physics.link import clock_of, link_to
from mcident.experiment.additions import Part, Wall, shares_of
from mcident.experiment.experiment import Experiment
from mcident.experiment.rig import Channel, Receiver, Release


class Branch(NamedTuple):
    """One species' way through the rig. `D` is the name of its diffusion coefficient."""

    share: float
    tube: Experiment
    D: str


def branches(experiment: Experiment) -> list[Branch]:
    if not experiment.species:
        return [Branch(1.0, experiment, "D")]
    single = experiment.with_tables(species=())
    return [
        Branch(share, single.with_values({"D": one.D}), f"{one.name}.D")
        for one, share in zip(experiment.species, shares_of(experiment.species), strict=True)
    ]


def residence(tube: Experiment, part: Part) -> float:
    """The mean time in a part."""
    volume = part.volume or math.pi * (part.radius or 0.0) ** 2 * (part.length or 0.0)
    return volume / (tube["v0"] * tube.channel.mean_area)


def _finest(tube: Experiment) -> float:
    """The shortest time over which any signal of the channel changes."""
    links = [link_to(tube, receiver) for receiver in tube.receivers]
    return min(min(link.front / link.peclet, link.front**2) for link in links) * clock_of(tube)


def part_tube(tube: Experiment, part: Part, tolerance: float) -> Experiment:
    """A tube part as an experiment: one particle enters with the local flow, and is seen leaving.

    At small alpha its response begins with a jump. The channel's pulse will smooth that, so the
    entry is spread over as long a stretch as changes the result by less than the tolerance.
    """
    radius, length, plug = part.radius or 0.0, part.length or 0.0, tube.channel.profile == "plug"
    v0 = tube["v0"] * (tube.channel.radius / radius) ** 2
    blur = min(2 * v0 * _finest(tube) * math.sqrt(tolerance) / length, 0.25)
    width = length * 2.0 ** math.floor(math.log2(blur))
    return tube.with_tables(
        channel=Channel.model_construct(
            radius=radius, D=tube["D"], v0=v0, profile=tube.channel.profile
        ),
        release=Release.model_construct(shape="uniform", z=0.0, z_width=width, beta=1.0 - plug),
        receivers=(Receiver.model_construct(name=part.name, shape="outlet", z=length),),
        wall=Wall.model_construct(),
        parts=(),
        solver=tube.solver.model_copy(update={"modes": None}),
    )


def speeds_of(experiment: Experiment) -> list[Experiment]:
    """Steady experiments at the slowest and the fastest sustained speed."""
    levels = [experiment["v0"], *(step.v0 for step in experiment.channel.steps)]
    return [
        experiment.steady().with_values({"v0": v0}) for v0 in sorted({min(levels), max(levels)})
    ]
