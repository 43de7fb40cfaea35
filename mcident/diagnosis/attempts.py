"""Fitting an experiment to which causes have been added."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mcident.diagnosis.cause import Addition, Misfit
from mcident.diagnosis.ranking import SUPPORTED, Standing
from mcident.estimation.problem import Problem, Wishes, having, is_unnatural_root, white_noise
from mcident.estimation.result import FitResult
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role

_PER_PARAMETER = 2.0  # Akaike's charge
_PER_SPIKE = 25.0  # the charge for a sample that is left out: its cost at five standard deviations
# A fit that misses more than this share of the signal may rest anywhere, so it is a poor start.
_FAR_OFF = 0.05


@dataclass(frozen=True, eq=False)
class Attempt(Misfit):
    """The fit of the user's experiment, after the changes in `added` were made to it."""

    added: tuple[Addition, ...] = ()

    @staticmethod
    def as_written(experiment: Experiment, data: Any) -> "Attempt":
        """Fit the experiment as `mcident.fit` does."""
        problem = Problem.of(experiment, data)
        return Attempt(experiment, problem, problem.optimum())

    @cached_property
    def is_astray(self) -> bool:
        """Whether it imitates a tail by a D that no usual fluid has, far from the true cause."""
        objective = self.optimum.objective
        diffusions = np.flatnonzero(having(objective.variables, Role.DIFFUSION)).tolist()
        return any(is_unnatural_root(objective, self.optimum.x, k) for k in diffusions)

    def extended(self, addition: Addition, data: Any) -> "Attempt":
        """Fit this experiment with one more addition, starting from this fit where that is safe."""
        experiment = addition.applied(self.experiment)
        problem = Problem.of(experiment, data)
        far_off = self.is_astray or self.optimum.spread.structure.size >= _FAR_OFF
        if not (far_off or addition.cause.needs_search):
            problem.search_near(self.optimum)
        return Attempt(experiment, problem, problem.optimum(quick=True), (*self.added, addition))

    def promise(self, addition: Addition, data: Any) -> float:
        """Estimate by how much an addition would lower chi-square, without fitting it."""
        if addition.gain is not None:
            return addition.gain
        return Problem.of(addition.applied(self.experiment), data).gain_over(self.optimum)

    @property
    def codes(self) -> list[str]:
        """The codes of the causes that were added."""
        return [addition.cause.code for addition in self.added]

    def _minus_twice_log_likelihood(self) -> float:
        total = self.optimum.cost
        for trace, likelihood in self.optimum.objective.traces():
            if not trace.noise.independent_counts:
                # Attempts leave out different spikes. So that a sample counts the same in any unit,
                # the noise is measured against the readings' scatter, which all attempts share.
                readings = self.problem.trials[trace.trial].readings[:, trace.receiver]
                total += likelihood.normalisation(white_noise(readings[np.isfinite(readings)]) or 1)
        return total

    @cached_property
    def imitations(self) -> int:
        """The number of its causes whose fitted values suggest that they imitate another cause."""
        return sum(one.cause.is_far_fetched(one, self) for one in self.added)

    @cached_property
    def score(self) -> float:
        """Akaike's criterion, with further charges for spikes and imitations. Lower is better."""
        spikes = len(self.problem.data.values) - len(self.optimum.objective.data.values)
        charges = _PER_PARAMETER * len(self.optimum.x) + _PER_SPIKE * spikes
        charges += SUPPORTED * self.imitations * (self._inflation if self._passed else 1.0)
        return float(self._minus_twice_log_likelihood() + charges)

    @property
    def _passed(self) -> bool:
        structure = self.optimum.spread.structure
        return not (structure.mismatch or structure.drifting)

    @property
    def _inflation(self) -> float:
        return max(self.optimum.spread.noise_inflation, 1.0)

    @property
    def standing(self) -> Standing:
        """What the ranking needs to know of this fit."""
        return Standing(
            score=self.score,
            passed=self._passed,
            as_written=not self.added,
            inflation=self._inflation,
            misfit=self.optimum.spread.structure.size,
        )

    @cached_property
    def result(self) -> FitResult:
        """The fit with its intervals. With causes added, only D gets a profile."""
        wishes = Wishes(only=(Role.DIFFUSION,) if self.added else ())
        return self.problem.result(self.experiment, self.optimum, wishes)[0]
