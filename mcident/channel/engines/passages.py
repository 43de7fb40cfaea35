"""The engine for the many tubes of a network, which share a few plans between them.

Apart from diffusion along the tube, a response depends only on the time of transit in units of
R²/D. So a plan for a tube of a rounded length and a rounded transit time serves all that are like
it. Rounding, unlike a memory of earlier plans, makes each answer independent of the others.
"""

import math
from dataclasses import dataclass, replace

from mcident.channel.engines.engine import in_seconds
from mcident.channel.engines.tabulated.plan import shared_plan
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.physics import reach
from mcident.channel.physics.link import Link
from mcident.channel.physics.path import Path

_FAR_HORIZON = 4.0  # times the end of a pulse, which is enough for any that shares its plan


def _of_rounded_length(link: Link) -> Link:
    """Return the link stretched to a length of 2^n radii, with the same time of transit."""
    length = 2.0 ** round(math.log2(link.end.z))
    stretch = length / link.end.z
    width = link.start.width and 2.0 ** round(math.log2(link.start.width * stretch))
    return replace(
        link,
        peclet=link.peclet * stretch,
        start=replace(link.start, width=width),
        end=replace(link.end, z=length),
    )


@dataclass(frozen=True)
class Passages:
    """Solves the way from the inlet of an inert tube to its outlet."""

    tolerance: float

    def pulse(self, path: Path, until: float, slopes: bool) -> Pulse:
        link = path.link
        over = reach.support(link, reach.depth_for(self.tolerance) + 2)[1]
        horizon = 4.0 ** math.ceil(math.log(min(until / path.clock, _FAR_HORIZON * over), 4))
        plan = shared_plan(_of_rounded_length(link), horizon, self.tolerance)
        if not plan.serves(link, until / path.clock):
            plan = shared_plan(link, horizon, self.tolerance)
        return in_seconds(path, plan.grid.points, plan.response(link, False), plan.grid, plan.error)
