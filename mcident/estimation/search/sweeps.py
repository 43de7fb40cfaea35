"""A coordinate search sweeps one parameter at a time, and aligns each trial with the data."""

import itertools
import math
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from mcident._types import Array
from mcident.errors import ComputationError
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.prepare.variables import direction, having, moved_to
from mcident.estimation.search.alignment import Aligner, Candidate, faster, further
from mcident.estimation.search.basins import cheapest
from mcident.estimation.search.taylor import alpha_of, link_scales, typical_D
from mcident.experiment.parameters import RADII, Role, kind_for, split_name, with_role

MIN_ALPHA = 1e-5
# Below this Peclet number, based on the distance, the flow has no effect.
_MIN_PECLET = 1e-4
_ALPHAS = (0.03, 0.12, 0.5, 2.0, 8.0)  # a descent converges from a factor of two in alpha
# A walk beyond these values of alpha keeps about their spacing in the logarithm.
_ALPHA_STRIDE = 1.3
# A walk along the tube about doubles the distance with each stride.
_DISTANCE_STRIDE = 0.7
_MAX_STRIDES = 12
# A walk goes on only while each stride cuts the cost to this share.
_WORTH_A_STRIDE = 0.97
_ANGLES = 0.2 + np.arange(8) * np.pi / 4  # off the axes, on which a mirror image has no slope
_SCANNED = 24  # distances at which one of several releases is tried
# D is tried at this Peclet number and at 1, between which axial diffusion takes over.
_AXIAL_PECLET = 10
# A pulse's age is at least its width over this, even if it rises at the release itself.
_WIDTHS_IN_AN_AGE = 10
# By diffusion alone, a pulse's onset is at about distance² / D over this.
_EARLY_ONSET = 30
# With this smaller divisor, that is the time of the top of a pulse in three dimensions.
_LATE_ONSET = 6
# This is a Gaussian's full width at half maximum, in standard deviations.
_HALF_HEIGHT_WIDTH = 2.35
# If the best alpha is within this factor of an end of the grid, the search walks beyond it.
_NEAR_AN_END = 1.5


class Sweeps:
    """This sweeps the parameters that shape the pulse, and keeps every trial in `tried`."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.variables = objective.variables
        self.align = Aligner(objective)
        self.sought = self.align.sought
        self.tried: list[Candidate] = []
        names = with_role(self.sought, Role.DIFFUSION)
        self.diffusion = direction(self.variables, dict.fromkeys(names, 1.0))

    def attempt(self, x: Array) -> Candidate:
        """Return the aligned point and its cost, which is infinite if it cannot be solved."""
        found = Candidate(x, math.inf)
        with suppress(ComputationError):  # this shape is beyond the solver
            found = self.align(x)
        self.tried.append(found)
        return found

    def _best(self, points: Iterable[Array], *known: Candidate) -> Candidate:
        distinct = {x.tobytes(): x for x in points}
        return cheapest([*known, *map(self.attempt, distinct.values())])

    def _strides(self, best: Candidate, step: Array) -> Candidate:
        """Return the point after repeating a step for as long as the cost falls."""
        for _ in range(_MAX_STRIDES):
            x = self.objective.clipped(best.x + step)
            if np.allclose(x, best.x):
                break
            found = self.attempt(x)
            if not found.cost < _WORTH_A_STRIDE * best.cost:
                break
            best = found
        return best

    def walk(self, start: Candidate, step: Array) -> Candidate:
        """Return the best point of a line search by this step, or backwards if that fails."""
        best = self._strides(start, step)
        return self._strides(start, -step) if best is start else best

    def limit(self, x: Array) -> None:
        """Keep D within the solver's range of alpha, and v0 where it still has an effect."""
        experiments = self.objective.experiments(x)
        floors = {
            Role.DIFFUSION: min(MIN_ALPHA * link_scales(e).mixing_D for e in experiments),
            Role.SPEED: min(
                _MIN_PECLET * typical_D(e) / link_scales(e).distance for e in experiments
            ),
        }
        for k, variable in enumerate(self.variables):
            floor = math.log(floors.get(variable.role) or 1e-300)
            if variable.role in floors and variable.limits[0] < floor < variable.limits[1] - 1:
                self.objective.confine(k, 0, floor)

    def _at_D(self, x: Array, D: float) -> Array:
        now = typical_D(self.objective.experiments(x)[0])
        return self.objective.clipped(x + self.diffusion * math.log(D / now))

    def at_alpha(self, x: Array, alpha: float) -> Array:
        """Return the point with the D that gives this alpha."""
        return self._at_D(x, alpha * link_scales(self.objective.experiments(x)[0]).mixing_D)

    def _alpha(self, x: Array) -> float:
        return alpha_of(self.objective.experiments(x)[0])

    def _trial_diffusion(self, x: Array) -> list[float]:
        """Return values of D from the mixed regime to where axial diffusion shapes the pulse."""
        experiment = self.objective.experiments(x)[0]
        link = link_scales(experiment)
        values = [alpha * link.mixing_D for alpha in _ALPHAS[1:] if link.speed]
        axial = [link.speed * link.distance / _AXIAL_PECLET, link.speed * link.distance]
        if not faster(self.sought):  # the pulse's own age and width then tell D
            seen = self.objective.data.leaders[0].features.outline
            age = max(seen.onset - experiment.first_release.start, seen.width / _WIDTHS_IN_AN_AGE)
            axial += [link.distance**2 / age / _EARLY_ONSET, link.distance**2 / age / _LATE_ONSET]
        if experiment.channel.profile == "plug":  # nothing else widens the pulse
            seen = self.objective.data.leaders[0].features.outline
            from_width = (
                link.speed**3 * (seen.width / _HALF_HEIGHT_WIDTH) ** 2 / (2 * link.distance)
            )
            values = [from_width / 4, from_width] if link.speed else []
        return values + [D for D in sorted(axial) if 2 * max(values, default=0.0) < D]

    def diffusions(self, x: Array) -> Candidate:
        """Return the best trial over values of D, from flow-dominant to diffusive."""
        if not self.diffusion.any():
            return self.attempt(x)
        experiment = self.objective.experiments(x)[0]
        link = link_scales(experiment)
        best = self._best(self._at_D(x, D) for D in self._trial_diffusion(x))
        # The smallest alpha is by far the dearest, and worth trying only if its neighbours do well.
        if link.speed and self._alpha(best.x) < 2 * _ALPHAS[2]:
            best = self._best([self._at_D(x, _ALPHAS[0] * link.mixing_D)], best)
        self.limit(best.x)
        alpha = self._alpha(best.x)
        if alpha < _NEAR_AN_END * _ALPHAS[0]:
            return self._strides(best, -_ALPHA_STRIDE * self.diffusion)
        if alpha > _ALPHAS[-1] / _NEAR_AN_END:
            return self.walk(best, _ALPHA_STRIDE * self.diffusion)
        return best

    def places(self, best: Candidate) -> Candidate:
        """Return the best trial on a coarse polar grid, for each site whose r or phi is sought."""
        names = with_role(sorted(self.sought), Role.RADIAL, Role.ANGLE)
        for owner in dict.fromkeys(split_name(name)[0] for name in names):
            radius = self.objective.data.scales(f"{owner}.r", 0).radius
            grid = itertools.product(RADII, _ANGLES)
            places = ({f"{owner}.r": r * radius, f"{owner}.phi": phi} for r, phi in grid)
            best = self._best((moved_to(self.variables, best.x, place) for place in places), best)
        return best

    def _scanned(self, best: Candidate, name: str, span: float) -> Candidate:
        """Return the best trial within ± `span` of one coordinate, without aligning the pulses."""
        step = direction(self.variables, {name: 1.0})
        points = [
            self.objective.clipped(best.x + s * step) for s in span * np.linspace(-1, 1, _SCANNED)
        ]
        found = cheapest(Candidate(x, self.align.remaining_cost(x)) for x in points)
        self.tried.append(found)
        return cheapest([best, found])

    def releases(self, best: Candidate) -> Candidate:
        """Return the best trial after scanning the z of each of several releases."""
        experiment = self.objective.data.experiments[0]
        for release in experiment.releases if len(experiment.releases) > 1 else ():
            if (name := release.parameter("z")) in self.sought:
                best = self._scanned(best, name, 2 * _DISTANCE_STRIDE)
        return best

    def shapes(self, best: Candidate) -> Candidate:
        """Return the best trial after line searches in each position and each shape parameter."""
        experiment = self.objective.data.experiments[0]
        for name in dict.fromkeys(v.parameter for v in self.variables if v.sought):
            kind = kind_for(name)
            if kind.role is Role.POSITION and name not in self.align.pace:
                # Moving away keeps alpha and the arrival if the speed grows in proportion.
                away = {name: further(experiment, name), **faster(self.sought)}
                best = self.walk(best, _DISTANCE_STRIDE * direction(self.variables, away))
            elif kind.stride:
                best = self.walk(best, direction(self.variables, {name: kind.stride}))
        return best

    def run(self, guess: Array) -> Candidate:
        """Return the best trial of one round of all sweeps.

        If that round halves the cost, a second one adds its trials to `tried`.
        """
        first = self.diffusions(self.places(self.attempt(guess)).x)
        shaped = self.shapes(self.releases(self.places(first)))
        if shaped.cost < first.cost / 2 and having(self.variables, Role.DIFFUSION).any():
            again = self.walk(shaped, self.diffusion)
            if again is not shaped:
                self.shapes(self.releases(self.places(again)))
        return shaped
