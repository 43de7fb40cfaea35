"""Starting values from the data alone, in every basin that may hold the best fit."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.optimiser import descend
from mcident.estimation.prepare.observations import Observations
from mcident.estimation.prepare.variables import Variable, having, separation
from mcident.estimation.search.alignment import Aligner
from mcident.estimation.search.guess import first_guess
from mcident.estimation.search.labels import fastest_first
from mcident.estimation.search.taylor import OtherRoot, alike, link_scales, mirrored, plausibility
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import RADII, Role, kind_for, split_name, with_role
from mcident.experiment.settings import SolverSettings

ROUGH_TOLERANCE = 0.03  # enough to rank shapes, and far cheaper than the default
MIN_ALPHA = 1e-5
# A descent converges from a factor of two in alpha.
_ALPHAS = (0.03, 0.12, 0.5, 2.0, 8.0)

_SAME_BASIN = 0.15  # minima closer than this in every coordinate are one

Candidate = tuple[Array, float]


def simplified(experiment: Experiment) -> Experiment:
    """With steady flow and a free truncation, which the tables can serve."""
    return experiment.steady().with_tables(solver=SolverSettings())


def _typical_D(experiment: Experiment) -> float:
    return float(np.exp(np.mean(np.log(experiment.diffusion))))


class Search:
    """Tries shapes on thinned data with a rough model, then descends from the best of them."""

    def __init__(self, data: Observations, variables: list[Variable]) -> None:
        thinned, sizes = data.binned()
        thinned = replace(thinned, experiments=tuple(map(simplified, data.experiments)))
        self.data, self.variables = data, variables
        self.objective = Objective(
            thinned, variables, Model(ROUGH_TOLERANCE, [v.parameter for v in variables])
        )
        gains = having(variables, Role.GAIN).any()
        for trace in thinned.traces:
            # Receivers of known gain share a scale, so one that sees little must not dominate.
            seen, leader = trace.features, thinned.leaders[trace.trial]
            own, top = (
                thinned.experiments[t.trial].receivers[t.receiver].gain for t in (trace, leader)
            )
            shared = 0.0 if gains else abs(own / (top or 1.0)) * leader.features.outline.height / 3
            self.objective.sd[trace.span] = np.maximum(
                seen.noise / np.sqrt(sizes[trace.span]), 0.01 * max(seen.outline.height, shared)
            )
        self.align = Aligner(self.objective)
        self._diffusion = 1.0 * (having(variables, Role.DIFFUSION) & [v.sought for v in variables])
        self.tried: list[Candidate] = []
        self.found: list[Candidate] = []
        self._started: list[Array] = []
        self.other_roots: list[OtherRoot] = []

    def _set(self, x: Array, values: Mapping[str, float]) -> Array:
        pairs = zip(self.variables, x, strict=True)
        return np.array(
            [v.coordinate(values[v.parameter]) if v.parameter in values else c for v, c in pairs]
        )

    def _at_D(self, x: Array, D: float) -> Array:
        x = x + self._diffusion * math.log(D / _typical_D(self.objective.experiments(x)[0]))
        return np.clip(x, self.objective.low, self.objective.high)

    def _try(self, x: Array) -> Candidate:
        self.tried.append(self.align(x))
        return self.tried[-1]

    def _best(self, points: Iterable[Array], *known: Candidate) -> Candidate:
        distinct = {x.tobytes(): x for x in points}
        return min([*known, *map(self._try, distinct.values())], key=lambda c: c[1])

    def _walk(self, best: Candidate, step: Array, both: bool = True) -> Candidate:
        """Keep stepping while that helps."""
        for direction in (1, -1)[: 1 + both]:
            start = best
            for _ in range(12):
                x = np.clip(best[0] + direction * step, self.objective.low, self.objective.high)
                if np.allclose(x, best[0]) or not (found := self._try(x))[1] < 0.97 * best[1]:
                    break
                best = found
            if best is not start:
                break
        return best

    def _along(self, weights: Mapping[str, float]) -> Array:
        return np.array([weights.get(v.parameter, 0.0) for v in self.variables])

    def _limit(self, x: Array) -> None:
        """Keep D within the solver's range of alpha, and v0 where it still has an effect."""
        scales = [(*link_scales(e), _typical_D(e)) for e in self.objective.experiments(x)]
        floors = {
            Role.DIFFUSION: min(
                MIN_ALPHA * speed * radius**2 / distance for speed, radius, distance, _ in scales
            ),
            Role.SPEED: min(1e-4 * D / distance for _, _, distance, D in scales),
        }
        for k, variable in enumerate(self.variables):
            floor = math.log(floors.get(variable.role) or 1e-300)
            if variable.role in floors and variable.limits[0] < floor < variable.limits[1] - 1:
                self._confine(k, 0, floor)

    def _confine(self, k: int, side: int, limit: float) -> None:
        variable, objective = self.variables[k], self.objective
        limits, causes = list(variable.limits), list(variable.causes)
        limits[side], causes[side] = limit, "range"
        self.variables[k] = replace(
            variable, limits=(limits[0], limits[1]), causes=(causes[0], causes[1])
        )
        (objective.low, objective.high)[side][k] = limit

    def _choose_root(self, name: str) -> None:
        """Descend from the other Taylor root too. Where physics prefers one, keep to its side."""
        indices = [k for k, v in enumerate(self.variables) if v.parameter == name]
        (x, cost), k, experiment = self.found[0], indices[0], self.data.experiments[0]
        if (twin := mirrored(self.objective, x, indices)) is None:
            return
        # It is hopeless if it misses by a tenth of the signal more than the best does.
        signal = self.objective.cost_of(self.objective.baseline(self.objective.experiments(x)))
        if self.objective.cost(twin) > 3 * cost + 0.01 * signal:
            return
        twin, twin_cost, _ = descend(self.objective, twin, 25, max(0.1, 1e-4 * cost))
        self.found = sorted([*self.found, (twin, twin_cost)], key=lambda c: c[1])
        if abs(twin[k] - x[k]) < 1 or not alike(self.objective, x, twin):
            return
        ranks = [
            plausibility(math.exp(p[k]), experiment.channel.fluid, experiment.get(name))
            for p in (x, twin)
        ]
        # Roots within a factor of ten lie in one valley, which no range of usual values can cut.
        tied = ranks[0] == ranks[1] or abs(twin[k] - x[k]) < math.log(10)
        kept, other = (
            (twin, x) if (twin_cost < cost if tied else ranks[1] > ranks[0]) else (x, twin)
        )
        self.other_roots.append(OtherRoot(indices, other, tied))
        for k in () if tied else indices:
            self._confine(k, int(other[k] > kept[k]), (kept[k] + other[k]) / 2)
        within = self.objective.low - 1e-9, self.objective.high + 1e-9
        self.found = [c for c in self.found if np.all((within[0] <= c[0]) & (c[0] <= within[1]))]

    def _sweep_diffusion(self, x: Array) -> Candidate:
        """From flow-dominant to dispersive, and on to where axial diffusion shapes the pulse."""
        if not self._diffusion.any():
            return self._try(x)
        experiment = self.objective.experiments(x)[0]
        speed, radius, distance = link_scales(experiment)
        values = [alpha * speed * radius**2 / distance for alpha in _ALPHAS if speed]
        axial = [speed * distance / 10, speed * distance]
        if "v0" not in self.align.free:
            seen = self._age(experiment)
            axial += [distance**2 / seen / 30, distance**2 / seen / 6]
        values += [D for D in sorted(axial) if 2 * max(values, default=0.0) < D]
        # The smallest alpha is by far the dearest, and worth trying only if its neighbour does
        # well.
        best = self._best(self._at_D(x, D) for D in values[bool(speed) :])
        if speed and self._alpha(best[0]) < 2 * _ALPHAS[2]:
            best = self._best([self._at_D(x, values[0])], best)
        self._limit(best[0])
        alpha = self._alpha(best[0])
        if not 1.5 * _ALPHAS[0] < alpha < _ALPHAS[-1] / 1.5:
            best = self._walk(best, self._diffusion * math.copysign(1.3, alpha - 0.1), alpha > 1)
        return best

    def _alpha(self, x: Array) -> float:
        speed, radius, distance = link_scales(experiment := self.objective.experiments(x)[0])
        return _typical_D(experiment) * distance / (speed * radius**2 or 1e-300)

    def _age(self, experiment: Experiment) -> float:
        seen = self.objective.data.leaders[0].features.outline
        return max(seen.onset - experiment.release.time, seen.width / 10)

    def _sweep_places(self, best: Candidate) -> Candidate:
        radius = self.objective.data.experiments[0].channel.radius
        names = [v.parameter for v in self.variables if v.sought]
        for owner in dict.fromkeys(
            split_name(n)[0] for n in with_role(names, Role.RADIAL, Role.ANGLE)
        ):
            radii = radius * np.array(RADII if f"{owner}.r" in names else [0.0])
            angles = np.arange(8 if f"{owner}.phi" in names else 1) * np.pi / 4 + 0.2
            places = (
                {f"{owner}.r": r, f"{owner}.phi": phi}
                for r, phi in itertools.product(radii, angles)
            )
            best = self._best((self._set(best[0], place) for place in places), best)
        return best

    def _sweep_shapes(self, best: Candidate) -> Candidate:
        best = self._sweep_places(best)
        for name in dict.fromkeys(v.parameter for v in self.variables if v.sought):
            kind = kind_for(name)
            if kind.role is Role.POSITION and name not in self.align.pace:
                # Moving away keeps alpha and the arrival if v0 grows in proportion.
                best = self._walk(
                    best, self._along({name: -0.7 if name == "release.z" else 0.7, "v0": 0.7})
                )
            elif kind.stride:
                best = self._walk(best, self._along({name: kind.stride}))
        return best

    def twins(self, x: Array) -> Iterator[Array]:
        """Points that symmetry makes look alike: mirrors, and a train slipped by a symbol."""
        experiment = self.objective.experiments(x)[0]
        speed, _, distance = link_scales(experiment)
        if "release.phi" in self.align.free:
            for axis in {r.phi % math.pi for r in experiment.receivers if r.r}:
                yield self._set(x, {"release.phi": 2 * axis - experiment.release.phi})
        for receiver in experiment.receivers:
            if f"{receiver.name}.phi" in self.align.free:
                yield self._set(
                    x, {f"{receiver.name}.phi": 2 * experiment.release.phi - receiver.phi}
                )
        if "release.time" in self.align.free and len(experiment.release.slots()) > 1:
            for symbols in (-1, -0.5, 0.5, 1):
                late = symbols * experiment["release.symbol_interval"]
                yield self._set(x, {"release.time": experiment.release.time + late})
        if "release.z" in self.align.free and speed * distance < 3 * _typical_D(experiment):
            yield self._set(
                x, {"release.z": 2 * (experiment.receivers[0].z or 0.0) - experiment["release.z"]}
            )

    def _apart(self, x: Array, others: Iterable[Array], distance: float) -> bool:
        return all(
            np.abs(separation(self.variables, x, other)).max() > distance for other in others
        )

    def _descend(self, x: Array, hopeless: float = math.inf) -> None:
        self._started.append(x)
        x, cost, _ = descend(self.objective, x, 4, 0.5)
        if cost < hopeless and self._apart(
            x, (known for known, c in self.found if c <= cost), _SAME_BASIN
        ):
            x, cost, _ = descend(self.objective, x, 25, max(0.1, 1e-4 * cost))
            x = fastest_first(self.variables, self.data.experiments[0], x)
            self.found = sorted([*self.found, (x, cost)], key=lambda c: c[1])

    def _descend_from_tried(self, count: int, spacing: float, slack: float) -> None:
        """From `count` shapes that lie `spacing` apart and cost under `slack` times the best.

        Costs are chi-squares. A factor allows for the misfit of a rough start, and an added
        constant for a difference that noise alone could make.
        """
        least = min(cost for _, cost in self.tried)
        for x, cost in sorted(self.tried, key=lambda c: c[1]):
            if count and cost < slack * least + 50 and self._apart(x, self._started, spacing):
                self._descend(x, 3 * self.found[0][1] + 50 if self.found else math.inf)
                count -= 1
        for twin in self.twins(self.found[0][0]):
            if self.objective.cost(twin) < 10 * self.found[0][1] + 500:
                self._descend(twin)

    def _descend_from_basins(self, x: Array) -> None:
        """Speed and D can make up for a wrong radius or wall, so each needs its own descent."""
        for name in sorted(self.align.free):
            for value in kind_for(name).basins(self.data.scales(name, 0)):
                start = self._walk(self._try(self._set(x, {name: value})), self._diffusion)[0]
                if self._apart(start, self._started, 0.6):
                    self._descend(start, 5 * self.found[0][1] + 50)

    def _contenders(self) -> list[Array]:
        kept: list[Array] = []
        for x, cost in self.found:
            if cost > 1.3 * self.found[0][1] + 25 or not self._apart(x, kept, _SAME_BASIN):
                continue
            # Without a ridge between them two points share a valley, which the profiles will walk.
            if all(self.objective.cost((x + other) / 2) > cost + 2 for other in kept):
                kept.append(x)
        return kept[:4]

    def run(self) -> list[Array]:
        """Local minima that may be the best, the most promising first."""
        guess, hinted = first_guess(self.data, self.variables)
        best = self._sweep_diffusion(self._sweep_places(self.align(guess))[0])
        shaped = self._sweep_shapes(best)
        if shaped[1] < 0.5 * best[1]:
            again = self._walk(shaped, self._diffusion)
            if again is not shaped:
                self._sweep_shapes(again)
        if hinted is not None:
            self._try(hinted)
        self._limit(min(self.tried, key=lambda c: c[1])[0])
        self._descend_from_tried(3, 1.5, 4.0)
        self._descend_from_basins(shaped[0])
        for name in with_role(sorted(self.align.free), Role.DIFFUSION):
            self._choose_root(name)
        return self._contenders()

    def widen(self, x: Array) -> list[Array]:
        """Further minima, for when the best so far leaves structure in the residuals."""
        known = {found.tobytes() for found in self._contenders()}
        self._sweep_shapes(self._sweep_diffusion(x))
        self._descend_from_tried(4, 0.6, 30.0)
        for factor in (-0.5, 0.5) if self.align.pace else ():
            self._descend(
                x + self._along(dict.fromkeys(self.align.pace, factor)), 3 * self.found[0][1]
            )
        return [found for found in self._contenders() if found.tobytes() not in known]
