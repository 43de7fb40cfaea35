"""The choice of a basis for a state, which is refined until a coarser one gives the same answer."""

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

Sizes = tuple[int, int, int]  # the highest angular order, the radial modes and the axial waves

MAX_WORK = 2e7  # multiplications in one product with A


class Budget(NamedTuple):
    """The most multiplications for a solve that takes so many steps. 1e9 take about a second."""

    work: float
    steps: int = 1


ONE_SOLVE = Budget(3e9)
USELESS_ERROR = 0.3  # a basis with a larger error, as a share of the peak, is refused
_FAINT = 1e-3  # an answer below this share of the largest is solved relative to that share
_TRIAL_AGES = 160  # the number of times at which the responses of two bases are compared


@dataclass(frozen=True)
class Domain:
    """The stretch of tube that a state must hold, and the limits on the size of its basis.

    `axial`, `plug`, `mirror` and `walled` are as in `Modes`. Refinement begins at the sizes
    `first`. `work` limits the multiplications of one product with A, and `fits_budget` says whether
    a whole solve in a basis is affordable.
    """

    axial: Axial
    plug: bool
    mirror: float | None
    first: Sizes
    walled: bool
    work: float = MAX_WORK
    fits_budget: Callable[[Modes], bool] = bool

    def modes(self, sizes: Sizes, damped: bool = True) -> Modes:
        """Return the basis with these numbers of orders, roots and axial waves."""
        axial = replace(self.axial, count=sizes[2])
        if isinstance(axial, Sines):
            axial = replace(axial, damped=damped)
        return Modes(sizes[0], sizes[1], axial, self.plug, damped, self.mirror, self.walled)

    def affordable(self, sizes: Sizes) -> bool:
        """Return whether a basis of these sizes keeps to all limits."""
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
    """Return the link of each species to each receiver.

    If `places` are given, the links lead to these axial positions, in metres, instead.
    """
    links = []
    for _, tube, _ in branches(experiment):
        own = [link_to(tube, receiver) for receiver in tube.receivers]
        ends = (AxialProfile(z / tube.channel.radius, 0.0, False) for z in places)
        links += [replace(own[0], end=end) for end in ends] or own
    return links


def domain_for(
    links: Sequence[Link], until: float, tolerance: float, mirror: float | None, whole: bool = False
) -> Domain:
    """Return the domain for links that share a tube, up to the time `until` in units of R²/D.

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


def _resized(sizes: Sizes, axis: int, steps: int) -> Sizes:
    """Return the sizes with one of them moved by so many steps of `next_size`."""
    changed = list(sizes)
    changed[axis] = next_size(sizes[axis], steps)
    if axis == 0 and steps < 0:  # symmetry can cancel a single order, so at least two are dropped
        changed[0] = max(min(changed[0], sizes[0] - 2), 0)
    return changed[0], changed[1], changed[2]


def refine_basis(
    domain: Domain, solve: Callable[[Modes], Array], tolerance: float
) -> tuple[Modes, Array, float]:
    """Return a basis in which `solve` meets the tolerance, its answer, and the estimated error.

    The error of each size is the change that the next smaller one makes. Each index of the answer's
    last axis is measured against its own peak. Refinement also stops at the limits of the domain.
    """

    @cache
    def answer(sizes: Sizes) -> Array:
        return solve(domain.modes(sizes))

    sizes = domain.first
    axes = (0, 1, 2) if sizes[0] else (1, 2)  # an axisymmetric problem needs no orders
    while True:
        best = answer(sizes)
        peaks = np.abs(best).reshape(-1, best.shape[-1]).max(axis=0)
        peaks = np.maximum(peaks, _FAINT * peaks.max() + 1e-300)
        changes = {axis: np.abs(best - answer(_resized(sizes, axis, -1))) for axis in axes}
        errors = {axis: float((change / peaks).max()) for axis, change in changes.items()}
        error = sum(errors.values())
        larger = sizes
        for axis in sorted(errors, key=errors.__getitem__, reverse=True):
            wanted = error > tolerance and errors[axis] >= max(errors.values()) / 3
            if not (wanted and domain.affordable(_resized(larger, axis, 1))):
                break
            larger = _resized(larger, axis, 1)
        if larger == sizes:
            return domain.modes(sizes), best, error
        sizes = larger


def lifetime(links: Sequence[Link], until: float) -> float:
    """Return the time, in units of R²/D, by which every pulse has shown its sharp features."""
    last = max(min(reach.support(link, 7)[1], 3 * link.held) for link in links)
    return min(last, until) if math.isfinite(until) and until > 0 else last


def horizon_of(experiment: Experiment) -> float:
    """Return the seconds for which a state must be right: the sampling, or four transits."""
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
    """Return a basis for each tube part, which serves all these steady experiments."""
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
    """Return the basis that `solver.modes` asks for, or None if it is not set."""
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
    """Return a basis that meets the tolerance in each steady experiment, and its error.

    The tolerance concerns the receivers' responses up to `until` seconds. `work` limits one product
    with A and `budget` a whole solve, so the error may be larger. With `whole`, the basis holds all
    of a tube that has ends, even where they are out of reach.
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
            ages = np.linspace(0, lifetime(links_of(one), until / clock) * clock, _TRIAL_AGES)
            rows = dynamics.probes(one["v0"])
            curves.append(dynamics.observe(dynamics.source(one), rows, ages, one["D"], one["v0"]))
        return np.stack(curves)

    domain = domain_for(links, horizon, tolerance, mirror, whole)
    domain = replace(domain, work=work, fits_budget=fits_budget)
    modes, _, error = refine_basis(domain, responses, tolerance)
    return replace(modes, parts=_part_modes(experiments, until, tolerance)), error
