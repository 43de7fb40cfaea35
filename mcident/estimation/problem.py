"""A `Problem` joins the recordings, the rig behind them, and the unknowns.

Fits, diagnoses, filters, detectors and studies all begin here. The stages below this module are
its own business.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.estimation.assess.classical import relative_residuals
from mcident.estimation.assess.summary import Wishes, assess, curves_of
from mcident.estimation.assess.tubes import with_tubes
from mcident.estimation.likelihood.covariance import predicted_covariance
from mcident.estimation.likelihood.matched_filter import MatchedFilter
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.likelihood.optimiser import descend
from mcident.estimation.prepare.blemishes import find_clipped, find_step
from mcident.estimation.prepare.features import outline, white_noise
from mcident.estimation.prepare.observations import observe
from mcident.estimation.prepare.requirements import require_fittable
from mcident.estimation.prepare.scales import expected_scales
from mcident.estimation.prepare.variables import (
    Variable,
    bounded,
    coordinates_of,
    having,
    moved_to,
    separation,
    values_at,
    variables_for,
)
from mcident.estimation.refine.injections import Injections, refine_injections
from mcident.estimation.refine.lmfit_run import identifier
from mcident.estimation.refine.optimum import Optimum, refine
from mcident.estimation.refine.tubes import refine_in_tubes
from mcident.estimation.result import Curve, FitResult
from mcident.estimation.search.alignment import Aligner
from mcident.estimation.search.basins import is_as_good
from mcident.estimation.search.nearby import predicted_gain, search_nearby
from mcident.estimation.search.places import Atlases
from mcident.estimation.search.pulsation import strongest_ripple
from mcident.estimation.search.rough import ROUGH_TOLERANCE, flow_clock, rough_objective, simplified
from mcident.estimation.search.search import Found, search
from mcident.estimation.search.taylor import is_unnatural_root
from mcident.estimation.search.tubes import Placements, first_tubes, in_tubes
from mcident.estimation.search.unsteady import search_unsteady
from mcident.experiment.experiment import Experiment
from mcident.experiment.recording import Recording
from mcident.io.inputs import Trial, gather

# What those who take a problem may use of its stages.
__all__ = [
    "ROUGH_TOLERANCE", "Memory", "Objective", "Optimum", "Problem", "Variable", "Wishes", "bounded",
    "coordinates_of", "descend", "expected_scales", "find_clipped", "find_step", "flow_clock",
    "having", "identifier", "outline", "separation", "simplified", "white_noise", "MatchedFilter",
    "is_unnatural_root", "strongest_ripple",
]  # fmt: skip


class Memory:
    """A memory holds the solutions that problems of one rig share, so that each is solved once."""

    def __init__(self, free: Sequence[str], kind: type[Model] = Model) -> None:
        self.model = kind(ROUGH_TOLERANCE, free)
        self.atlases: Atlases = {}


class Problem:
    """A problem takes recordings through the stages of a fit: prepare, search, refine, assess.

    Parameters
    ----------
    trials : sequence of Trial
        The recordings, each with its experiment.
    screen : bool
        Whether to look for spikes and clipping.
    memory : Memory, optional
        The solutions to share with other problems of the same rig.

    Attributes
    ----------
    data : Observations
        The usable samples.
    variables : list of Variable
        The unknowns. A point x holds one coordinate, such as ln D, for each of them.
    """

    def __init__(
        self, trials: Sequence[Trial], screen: bool = True, memory: Memory | None = None
    ) -> None:
        self.trials = trials
        self.data = in_tubes(observe(trials, screen), first_tubes(trials[0].experiment))
        self._injections: Injections | None = None
        self._placements: Placements | None = None
        self.variables = variables_for(self.data)
        self._memory = memory or Memory([variable.parameter for variable in self.variables])

    @staticmethod
    def of(experiment: Experiment, data: Any) -> "Problem":
        """Return the problem for `data` in any form that `fit` takes."""
        return Problem(gather(experiment, data))

    @staticmethod
    def of_readings(
        experiment: Experiment, times: Array, readings: Array, memory: Memory | None = None
    ) -> "Problem":
        """Return the problem for an array (times, receivers), which is not screened."""
        names = (receiver.name for receiver in experiment.receivers)
        recording = Recording(times, dict(zip(names, readings.T, strict=True)))
        return Problem([Trial("1", experiment, recording)], False, memory)

    def point(self, values: Mapping[str, float] | None = None) -> Array:
        """Return the point at the experiment's own values, with `values` overriding them."""
        stated = coordinates_of(self.variables, self.data.experiments[0])
        return moved_to(self.variables, stated, values or {})

    def values(self, x: Array) -> dict[str, Any]:
        """Return the first recording's free parameters at a point, in SI units."""
        return values_at(self.variables, x, 0)

    def objective(self, tolerance: float = ROUGH_TOLERANCE) -> Objective:
        """Return the cost function at this tolerance. Call its `reweigh` to set the noise."""
        return Objective(self.data, self.variables, self._memory.model.at(tolerance))

    @cached_property
    def _rough(self) -> Objective:
        return rough_objective(self.data, self.variables, self._memory.model)

    def aligned(self, x: Array) -> Array:
        """Return the point with its pulse stretched, shifted and scaled on to the data's."""
        return Aligner(self._rough)(x).x

    def is_explained_by(self, x: Array) -> bool:
        """Return whether this point leaves little more than noise, as the search judges it."""
        return is_as_good(self._rough.cost(x), len(self._rough.target))

    @cached_property
    def found(self) -> Found:
        """Return the minima of the global search, which needs no starting values."""
        require_fittable(self.data)
        if not all(experiment.channel.steady for experiment in self.data.experiments):
            memory = self._memory
            return search_unsteady(self.data, self.variables, memory.model, memory.atlases)
        return search(self._rough, self._memory.atlases)

    def search_near(self, earlier: Optimum) -> None:
        """Replace the search by a short one from a fit of the same data with fewer parameters.

        Each release stays in the tube that the earlier fit has found for it.
        """
        self._keep_tubes_of(earlier)
        self.found = search_nearby(self._rough, earlier.objective, earlier.x)

    def gain_over(self, earlier: Optimum) -> float:
        """Estimate by how much this problem's further parameters would lower a fit's chi-square."""
        self._keep_tubes_of(earlier)
        return predicted_gain(self.objective(), earlier.objective, earlier.x)

    def _keep_tubes_of(self, earlier: Optimum) -> None:
        placed = earlier.objective.data.experiments[0].releases
        if tubes := {release.name: release.tube for release in placed if release.tube}:
            self.data = in_tubes(self.data, tubes)
            self.variables = variables_for(self.data)

    def rough_values(self) -> dict[str, Any]:
        """Return the values at the search's best minimum, as a start for other estimators."""
        found = self.found
        tubes = found.placements.best.tubes if found.placements else {}
        values = values_at(found.variables, found.starts[0], 0)
        return values | {f"{release}.tube": tube for release, tube in tubes.items()}

    def optimum(self, quick: bool = False) -> Optimum:
        """Return the best fit.

        If `quick` is true, the model is solved only as exactly as the noise and the misfit require.
        """
        if not self.found.placements:
            optimum, self._injections = refine_injections(refine(self.data, self.found, quick))
            return optimum
        optimum, self._placements = refine_in_tubes(self.data, self.found, quick)
        return optimum

    def result(
        self, experiment: Experiment, optimum: Optimum, wishes: Wishes
    ) -> tuple[FitResult, Optimum]:
        """Return the result with its intervals and verdicts, and the optimum that it describes.

        That optimum differs from the given one if a profile likelihood has found a lower point.
        """
        roots = self.found.other_roots
        result, optimum = assess(
            experiment, self.trials, self.data, roots, optimum, wishes, self._injections
        )
        if self._placements:
            result = with_tubes(result, self._placements, float(optimum.spread.inflation.max()))
        return result, optimum

    def curves(self, optimum: Optimum) -> tuple[Curve, ...]:
        """Return the data and the fitted model for each trace."""
        return tuple(curves_of(self.trials, self.data, optimum, self._injections))

    def residual(self, optimum: Optimum) -> float:
        """Return the largest root mean square residual of any trace, as a share of its range."""
        return max(relative_residuals(optimum.objective.data, optimum.objective.predict(optimum.x)))

    def predicted_deviations(self) -> Array:
        """Return each coordinate's standard error if the stated values and noise are true."""
        objective = self.objective(self.data.experiments[0].solver.tolerance)
        objective.reweigh(self.point())
        return np.asarray(np.sqrt(np.diag(predicted_covariance(objective, self.point()))))
