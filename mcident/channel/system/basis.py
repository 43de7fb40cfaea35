"""Choosing the basis of a state: refine until a coarser one gives the same answer."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.channel.numerics.series import next_size
from mcident.channel.physics import reach
from mcident.channel.physics.along import AxialProfile
from mcident.channel.physics.axial import Axial, Sines, Waves
from mcident.channel.physics.link import Link
from mcident.channel.physics.modes import Modes
from mcident.channel.physics.path import clock_of, link_to
from mcident.channel.physics.reach import depth_for, period_for
from mcident.channel.physics.tubes import branches, part_tube, residence, speeds_of
from mcident.channel.system.dynamics import Dynamics
from mcident.experiment.experiment import Experiment
from mcident.experiment.settings import MAX_MODES, MAX_STATES

Sizes = tuple[int, int, int]

MAX_WORK = 2e7  # multiplications in one product with A


class Budget(NamedTuple):
    """The most multiplications for a solve that takes so many steps. 1e9 take about a second."""

    work: float
    steps: int = 1


ONE_SOLVE = Budget(3e9)
USELESS_ERROR = 0.3  # of a basis, as a share of the peak: past it the work is refused


@dataclass(frozen=True)
class Domain:
    """The stretch of tube that a state must hold, without the sizes of its basis."""

    axial: Axial
    plug: bool
    mirror: float | None
    first: Sizes
    walled: bool
    work: float = MAX_WORK
    fits_budget: Callable[[Modes], bool] = bool  # for a whole solve

    def modes(self, sizes: Sizes, damped: bool = True) -> Modes:
        axial = replace(self.axial, count=sizes[2])
        if isinstance(axial, Sines):
            axial = replace(axial, damped=damped)
        return Modes(sizes[0], sizes[1], axial, self.plug, damped, self.mirror, self.walled)

    def affordable(self, sizes: Sizes) -> bool:
        states = (sizes[0] + 1) * sizes[1] * sizes[2]
        work = states * (sizes[1] + (sizes[2] if isinstance(self.axial, Sines) else 20))
        within = all(a <= b for a, b in zip(sizes, MAX_MODES, strict=True))
        return (
            within
            and states <= MAX_STATES
            and work <= self.work
            and self.fits_budget(self.modes(sizes))
        )


def links_of(experiment: Experiment, places: Sequence[float] = ()) -> list[Link]:
    """For each species, the links to the receivers, or else to these axial positions in metres."""
    links = []
    for _, tube, _ in branches(experiment):
        own = [link_to(tube, receiver) for receiver in tube.receivers]
        ends = (AxialProfile(z / tube.channel.radius, 0.0, False) for z in places)
        links += [replace(own[0], end=end) for end in ends] or own
    return links


def domain_for(
    links: Sequence[Link], until: float, tolerance: float, mirror: float | None, whole: bool = False
) -> Domain:
    """For links that share a tube, up to the time `until`, in units of R²/D.

    Unless the `whole` tube is wanted, ends that cannot affect the links are left out.
    """
    depth = depth_for(tolerance)
    link = links[0]
    axial: Axial
    if link.length and (whole or max(map(reach.end_effect, links)) > tolerance / 10):
        far = max(s.z + s.width / 2 for one in links for s in (one.start, one.end))
        back = max(reach.upstream_reach(one.peclet, one.plug, until, depth) for one in links)
        length = link.length if whole else min(link.length, max(far + back, 1.5 * far))
        axial = Sines(length, 0, True)
        waves = 24
    else:
        period = max(period_for(one, until, depth) for one in links)
        axial = Waves(link.start.z, period, 0, depth)
        waves = 16
    orders = 0 if all(one.axisymmetric for one in links) else 4
    return Domain(axial, link.plug, mirror, (orders, 4, next_size(waves)), link.wall is not None)


def refine_basis(
    domain: Domain, solve: Callable[[Modes], Array], tolerance: float
) -> tuple[Modes, Array, float]:
    """The basis, the answer in it, and the estimated error as a share of the answer's peak.

    Each index of the answer's last axis is measured against its own peak.
    """

    @cache
    def answer(sizes: Sizes) -> Array:
        return solve(domain.modes(sizes))

    def moved(sizes: Sizes, axis: int, steps: int) -> Sizes:
        a, b, c = (next_size(n, steps) if i == axis else n for i, n in enumerate(sizes))
        # Symmetry can cancel a single order, so a comparison drops at least two.
        return max(min(a, sizes[0] - 2), 0) if (axis, steps) == (0, -1) else a, b, c

    sizes = domain.first
    while True:
        best = answer(sizes)
        peaks = np.abs(best).reshape(-1, best.shape[-1]).max(axis=0)
        peaks = np.maximum(peaks, 1e-3 * peaks.max() + 1e-300)
        errors = {
            axis: float((np.abs(best - answer(moved(sizes, axis, -1))) / peaks).max())
            for axis in range(0 if sizes[0] else 1, 3)
        }
        larger = sizes
        worst = max(errors.values())
        for axis in sorted(errors, key=errors.__getitem__, reverse=True):
            if sum(errors.values()) > tolerance and errors[axis] >= worst / 3:
                if not domain.affordable(moved(larger, axis, 1)):
                    break
                larger = moved(larger, axis, 1)
        if larger == sizes:
            return domain.modes(sizes), best, sum(errors.values())
        sizes = larger


def lifetime(links: Sequence[Link], until: float) -> float:
    """The time, in units of R²/D, by which a pulse has shown its sharp features."""
    last = max(min(reach.support(link, 7)[1], 3 * link.held) for link in links)
    return min(last, until) if math.isfinite(until) and until > 0 else last


def horizon_of(experiment: Experiment) -> float:
    """For how long, in seconds, a state must hold: the sampling, and a few transits at least."""
    fastest = speeds_of(experiment)[-1]
    alone = (fastest.with_tables(release=release) for release in fastest.releases)
    tubes = [branch.tube for rig in alone for branch in branches(rig)]
    passing = max(clock_of(tube) * link.held for tube in tubes for link in links_of(tube))
    passing += sum(residence(tubes[0], part) for part in experiment.parts)
    sampled = experiment.sampling.duration if experiment.sampling else 0.0
    return max(4 * passing, experiment.age_at(sampled))


def _part_modes(
    experiments: Sequence[Experiment], until: float, tolerance: float
) -> tuple[Modes, ...]:
    tubes = [b.tube for one in experiments for b in branches(one)]
    first = experiments[0]
    # The entry is spread as in the dynamics, which build each part once for all cases.
    reference = branches(speeds_of(first)[-1])[0].tube
    found = []
    for part in (part for part in first.parts if part.kind == "tube"):
        further = part_tube(reference, part, first.solver.tolerance)
        pace = further["v0"] / reference["v0"]
        cases = [further.with_values({"D": t["D"], "v0": pace * t["v0"]}) for t in tubes]
        found.append(modes_for(cases, until, tolerance, None)[0])
    return tuple(found)


def fixed_modes(experiment: Experiment, until: float, mirror: float | None) -> Modes | None:
    """The basis that `solver.modes` asks for, if it does."""
    if experiment.solver.modes is None:
        return None
    links = [link for one in speeds_of(experiment) for link in links_of(one)]
    horizon = until / clock_of(experiment)
    domain = domain_for(links, horizon, experiment.solver.tolerance, mirror, whole=True)
    parts = _part_modes(speeds_of(experiment), until, experiment.solver.tolerance)
    return replace(domain.modes(experiment.solver.modes, damped=False), parts=parts)


def modes_for(
    experiments: Sequence[Experiment],
    until: float,
    tolerance: float,
    mirror: float | None,
    work: float = MAX_WORK,
    budget: Budget = ONE_SOLVE,
    whole: bool = False,
) -> tuple[Modes, float]:
    """A basis in which the receivers' responses meet the tolerance in each steady experiment.

    `work` limits one product with its matrix. Its error, which comes back too, may then be larger.
    With `whole` it holds all of a tube that has ends, even where they are out of reach.
    """
    links = [link for one in experiments for link in links_of(one)]
    horizon = until / min(map(clock_of, experiments))
    tubes = [b.tube.with_tables(parts=()) for one in experiments for b in branches(one)]
    prompt = tuple(receiver.model_copy(update={"lag": 0.0}) for receiver in tubes[0].receivers)
    bare = tubes[0].with_tables(receivers=prompt)

    def fits_budget(modes: Modes) -> bool:
        dynamics = Dynamics(tubes[0] if budget.steps > 1 else bare, modes)
        each = (dynamics.work(until / budget.steps, one["D"], one["v0"]) for one in tubes)
        return budget.steps * max(each) <= budget.work

    def responses(modes: Modes) -> Array:
        dynamics = Dynamics(bare, modes)
        curves = []
        for one in tubes:
            clock = clock_of(one)
            ages = np.linspace(0, lifetime(links_of(one), until / clock) * clock, 160)
            rows = dynamics.probes(one["v0"])
            curves.append(dynamics.observe(dynamics.source(one), rows, ages, one["D"], one["v0"]))
        return np.stack(curves)

    domain = domain_for(links, horizon, tolerance, mirror, whole)
    domain = replace(domain, work=work, fits_budget=fits_budget)
    modes, _, error = refine_basis(domain, responses, tolerance)
    return replace(modes, parts=_part_modes(experiments, until, tolerance)), error
