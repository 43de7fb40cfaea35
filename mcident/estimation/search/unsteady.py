"""In unsteady flow, the search runs on the flow's clock first, and then in the true flow.

While a pulsation is unknown, so is the clock. The first search then ignores it, and its misfit
suggests a pulsation. If that leaves the data unexplained, the search is repeated on other clocks.
"""

import itertools
import math
import time
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from mcident._types import Array
from mcident.channel.model import Model
from mcident.errors import ComputationError
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.prepare.observations import Observations
from mcident.estimation.prepare.variables import Variable, direction, moved_to, variables_for
from mcident.estimation.search.alignment import Aligner, Candidate, faster
from mcident.estimation.search.basins import Basins, drawn_in, is_promising
from mcident.estimation.search.flow_clock import FlowClock, in_steady_flow
from mcident.estimation.search.guess import first_guess
from mcident.estimation.search.places import Atlases
from mcident.estimation.search.pulsation import (
    AMPLITUDE,
    PERIOD,
    PHASE,
    QUARTER_TURNS,
    pulsation_starts,
)
from mcident.estimation.search.rough import rough_objective, with_rough_noise
from mcident.estimation.search.search import Found, search
from mcident.estimation.search.taylor import OtherRoot
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role, with_role
from mcident.patience import expect

_TRIAL_AMPLITUDE = 0.5
# A shift of fewer pulse widths than this is well described by the pulse's slope.
_LINEAR = 0.25
# In a flow that goes to and fro, ln v0 is tried at these offsets.
_FACTORS = np.log(2) * np.arange(-3, 4)
# There, ln D is tried at these offsets.
_DIFFUSIONS = np.log(5) * np.arange(-1, 2)
_SHIFTS = np.linspace(-3, 3, 13)  # pulse widths, by which a train is tried earlier and later
# This many of the best trials get a descent.
_DESCENTS = 3
_DRAWING_STEPS = 5
# A whole fit takes about as long as this many rough Jacobians for the profile of each unknown, and
# its search and refinement as long as this many more profiles.
_JACOBIANS = 15
_PROFILES_BESIDES = 5


def _known_flow(experiment: Experiment, pulsation: dict[str, float]) -> Experiment:
    """Return the experiment with this pulsation, and without what the clock cannot follow."""
    values: dict[str, object] = {**pulsation}
    if "ramp" in experiment.fit.free:
        values["ramp"] = 0.0
    if not experiment.channel.v0:  # the speeds of steps cannot be related to it
        values |= {"v0": 1.0, "steps": ()}
    return experiment.with_values(values)


class _Search:
    """This gathers minima in `basins`, whose objective has the true flow and all the samples."""

    def __init__(
        self, data: Observations, variables: list[Variable], model: Model, atlases: Atlases
    ) -> None:
        self._data = data
        self._atlases = atlases
        whole = data.without(data.suspect)
        self.objective = with_rough_noise(Objective(whole, variables, model))
        self.basins = Basins(self.objective)
        self.roots: list[OtherRoot] = []
        self._sought = {variable.parameter for variable in variables if variable.sought}
        guess, hinted = first_guess(data, variables)
        self._guess = guess if hinted is None else hinted
        self._rocks = False

    def _clocks(self, pulsation: dict[str, float]) -> list[FlowClock]:
        data = self._data
        outlines = (leader.features.outline for leader in data.leaders)
        return [
            FlowClock.of(_known_flow(experiment, pulsation), times, seen.onset + seen.width / 2)
            for experiment, times, seen in zip(data.experiments, data.times, outlines, strict=True)
        ]

    def _steady_starts(self, pulsation: dict[str, float]) -> list[Array]:
        """Return what a steady search finds on the clock of this pulsation."""
        variables = self.objective.variables
        base = moved_to(variables, self._guess, pulsation)
        clocks = self._clocks(pulsation)
        self._rocks = any(clock.rocks for clock in clocks)
        data = in_steady_flow(self._data, clocks)
        if not data.experiments[0].fit.free:
            return [base]
        steady = rough_objective(data, variables_for(data), self.objective.model)
        found = search(steady, self._atlases)
        names = [variable.name for variable in variables]
        places = [names.index(variable.name) for variable in found.variables]

        def translated(point: Array) -> Array:
            x = base.copy()
            for k, variable, at in zip(places, found.variables, point, strict=True):
                value = clocks[variable.trials[0]].true_value(
                    variable.parameter, variable.value(at)
                )
                x[k] = variables[k].coordinate(value)
            return x

        for k, variable in zip(places, found.variables, strict=True):
            if variable.role is Role.DIFFUSION and variable.causes[0] == "range":
                self.objective.confine(k, 0, variable.limits[0])
        self.roots = self.roots or [
            OtherRoot([places[i] for i in root.indices], translated(root.x), root.tied)
            for root in found.other_roots
        ]
        return [translated(start) for start in found.starts]

    def _announce(self, x: Array) -> None:
        """Say if the fit will take long, by the time that the derivatives take at a first point."""
        self.objective.cost(x)  # which chooses the solver's sizes, and compiles it
        start = time.process_time()
        self.objective.linearise(x)
        seconds = time.process_time() - start
        expect(_JACOBIANS * (len(x) + _PROFILES_BESIDES) * seconds, "this fit in unsteady flow")

    def _descend(self, x: Array) -> None:
        with suppress(ComputationError):  # it lies beyond the solver
            if not self.basins.started:
                self._announce(x)
            self.basins.descend(x)

    def _pulsation_at(self, x: Array) -> dict[str, float]:
        fitted = self.objective.experiments(x)[0]
        return {name: fitted[name] for name in (AMPLITUDE, PERIOD, PHASE)}

    def _other_pulsations(self) -> Iterator[dict[str, float]]:
        """Yield pulsations to search with, if one could shift a pulse too far for regression."""
        best = self._pulsation_at(self.basins.best.x if self.basins.found else self._guess)
        width = self._data.leaders[0].features.outline.width
        if best[PERIOD] / (2 * math.pi) < _LINEAR * width:
            return
        yield best
        if AMPLITUDE in self._sought:
            best[AMPLITUDE] = _TRIAL_AMPLITUDE
        for turn in QUARTER_TURNS if PHASE in self._sought else ():
            yield best | {PHASE: best[PHASE] + turn + math.pi / 4}

    def _with_unknown_pulsation(self) -> None:
        for x in self._steady_starts({AMPLITUDE: 0.0}):
            for start in pulsation_starts(self.objective, x):
                self._descend(start)
        for pulsation in self._other_pulsations():
            if self.basins.explained:
                return
            self._descend_from(self._steady_starts(pulsation))

    def _from_best(self, points: Array) -> None:
        """Descend from the best few of these points, until the data are explained."""
        if self.basins.explained:
            return
        trials = []
        for x in np.unique(self.objective.clipped(points), axis=0):
            with suppress(ComputationError):
                trials.append(Candidate(x, Aligner(self.objective).remaining_cost(x)))
        for x, _ in sorted(trials, key=lambda trial: trial.cost)[:_DESCENTS]:
            with suppress(ComputationError):
                self._descend(drawn_in(self.objective, x, _DRAWING_STEPS))
            if self.basins.explained:
                return

    def _by_trials(self) -> None:
        """Try speeds and values of D in the true flow, since no steady flow resembles it."""
        variables = self.objective.variables
        speed = direction(variables, faster(self._sought))
        diffusion = direction(variables, dict.fromkeys(with_role(self._sought, Role.DIFFUSION), 1))
        centres = [self._guess, *(minimum.x for minimum in self.basins.found[:1])]
        for centre in centres:
            steps = itertools.product(_FACTORS, _DIFFUSIONS)
            self._from_best(np.array([centre + a * speed + b * diffusion for a, b in steps]))

    def _by_times(self, centre: Array) -> None:
        """Try the start of a train at other times, since it is sought without the flow's clock."""
        first = self._data.experiments[0].first_release
        name = first.parameter("time")
        if name in self._sought and len(first.slots()) > 1 and not self.basins.explained:
            step = direction(self.objective.variables, {name: 1.0})
            with suppress(ComputationError):
                self._from_best(Aligner(self.objective).scaled(centre) + _SHIFTS[:, None] * step)

    def _descend_from(self, starts: list[Array]) -> None:
        """Descend from each start, unless the data are explained from a far better one."""
        trials = []
        for x in starts:
            with suppress(ComputationError):
                trials.append(Candidate(x, self.objective.cost(x)))
        trials.sort(key=lambda trial: trial.cost)
        for x, cost in trials:
            if not self.basins.explained or is_promising(cost, trials[0].cost):
                self._descend(x)

    def run(self) -> None:
        if with_role(self._sought, Role.PULSATION):
            self._with_unknown_pulsation()
        else:
            self._by_times(self._guess)
            starts = self._steady_starts({})  # which also finds the limit and other roots of D
            if not self.basins.explained or with_role(self._sought, Role.ANGLE):  # it has a twin
                self._descend_from(starts)
        if self._rocks and not self.basins.explained:
            self._descend(self._guess)
            self._by_trials()
        if self.basins.found:
            self._by_times(self.basins.best.x)


def search_unsteady(
    data: Observations, variables: list[Variable], model: Model, atlases: Atlases
) -> Found:
    """Return the minima that may be the best, where some recording's flow is unsteady."""
    found = _Search(data, variables, model, atlases)
    found.run()
    if not found.basins.found:
        raise ComputationError(
            "the solver can follow no shape of this rig in its unsteady flow; widen the release, "
            "shorten the recording, or state the mean flow as a steady one"
        )
    return Found(found.basins.contenders(), found.objective.variables, found.roots, model)
