"""Fitting an experiment with causes added, and judging which of these fits explain the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mcident.diagnosis.causes import Addition, Misfit
from mcident.estimation.problem import Problem, Wishes, white_noise
from mcident.estimation.result import FitResult
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role

# With Akaike's charge of 2 for each parameter, one that is worse by this much has no support.
_SUPPORTED = 10.0
_PER_SPIKE = 25.0  # what a sample would cost at five deviations


@dataclass(frozen=True, eq=False)
class Attempt(Misfit):
    """The fit of an experiment to which these additions were made."""

    added: tuple[Addition, ...]

    @staticmethod
    def fitted(experiment: Experiment, data: Any, added: tuple[Addition, ...] = ()) -> "Attempt":
        problem = Problem.of(experiment, data)
        return Attempt(experiment, problem, problem.optimum(quick=bool(added)), added)

    @property
    def codes(self) -> list[str]:
        return [addition.cause.code for addition in self.added]

    @property
    def values(self) -> Experiment:
        """The experiment at the values where the fit rests, for its first recording."""
        return self.optimum.objective.experiments(self.optimum.x)[0]

    @cached_property
    def score(self) -> float:
        """Minus twice the log-likelihood, with the charges."""
        objective = self.optimum.objective
        scales = 0.0
        for trace, likelihood in objective.traces():
            if not trace.noise.independent_counts:
                # Deviations are measured against the scatter of the readings, which all attempts
                # share.
                whole = self.problem.trials[trace.trial].readings[:, trace.receiver]
                scales += np.log(
                    likelihood.sd / (white_noise(whole[np.isfinite(whole)]) or 1.0)
                ).sum()
        spikes = len(self.problem.data.values) - len(objective.data.values)
        return float(self.optimum.cost + 2 * scales + 2 * len(self.optimum.x) + _PER_SPIKE * spikes)

    @cached_property
    def result(self) -> FitResult:
        """An explanation gives intervals for D only, so only that is profiled."""
        wishes = Wishes(only=(Role.DIFFUSION,) if self.added else ())
        return self.problem.result(self.experiment, self.optimum, wishes)[0]

    def is_imitation(self, rivals: set[str]) -> bool:
        return bool(self.added) and self.added[-1].cause.is_imitation(
            self.values, self.problem, rivals
        )


def plausible(attempts: Sequence[Attempt]) -> list[Attempt]:
    """Those that leave no structure, and fit about as well as the best of them."""
    explaining = [attempt for attempt in attempts if not attempt.optimum.mismatch]
    codes = {code for attempt in explaining for code in attempt.codes}
    explaining = [one for one in explaining if not one.is_imitation(codes)] or explaining
    # To pass the tests while it fits worse than one that fails them, it must hide its misfit.
    failed = min((one.score for one in attempts if one.optimum.mismatch), default=np.inf)
    explaining = [one for one in explaining if not one.added or one.score < failed + _SUPPORTED]
    if not explaining:
        return []
    best = min(explaining, key=lambda attempt: attempt.score)
    # Correlated noise lets chance make larger differences.
    margin = _SUPPORTED * max(best.optimum.spread.noise_inflation, 1.0)
    return [attempt for attempt in explaining if attempt.score < best.score + margin]
