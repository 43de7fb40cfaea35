"""Turn the best fit into a result, with intervals, verdicts and warnings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mcident._types import Array
from mcident.channel.model import tolerance_notices, truncation_error
from mcident.channel.physics.coil_effects import coil_notices
from mcident.channel.physics.regime import regime, womersley_notices
from mcident.errors import ComputationError, Notice
from mcident.estimation.assess import notices
from mcident.estimation.assess.budget import injection_estimates, with_further_errors
from mcident.estimation.assess.classical import classical_estimates, relative_residuals
from mcident.estimation.assess.profile import Profiler
from mcident.estimation.assess.ranges import ranges_of, worth_a_profile
from mcident.estimation.assess.sizes import Sizes
from mcident.estimation.assess.source_map import source_maps
from mcident.estimation.assess.unseen import unseen_notices
from mcident.estimation.assess.verdict import Verdicts
from mcident.estimation.likelihood.covariance import HOPELESS_MISFIT
from mcident.estimation.prepare.observations import Observations
from mcident.estimation.refine.injections import Injections
from mcident.estimation.refine.lmfit_run import in_si_units
from mcident.estimation.refine.optimum import Optimum, coarser, refit
from mcident.estimation.result import Curve, FitResult, Later, Source
from mcident.estimation.search.basins import is_as_good
from mcident.estimation.search.taylor import OtherRoot, alike
from mcident.experiment.experiment import Experiment
from mcident.experiment.network_checks import direction_notices
from mcident.experiment.parameters import Role
from mcident.io.inputs import Trial

_ATTEMPTS = 4  # how often the profiles may start afresh, because they found a better fit
_MUCH_BETTER = 0.25  # a fall of the cost by this share counts, however wide the error bars are


@dataclass(frozen=True)
class Wishes:
    """What a result should hold.

    `fine` and `classical` are the options `profile` and `classical` of `fit`. If `only` names
    roles, parameters with other roles get their intervals from the covariance.
    """

    fine: bool = False
    classical: bool = False
    only: tuple[Role, ...] = ()


def _rivals(optimum: Optimum, roots: Sequence[OtherRoot]) -> list[Array]:
    """Return the other minima that are within three standard deviations of the best."""
    margin = optimum.spread.quantile(3.0) ** 2 * float(optimum.spread.inflation.max())
    rivals = [x for x, cost in optimum.rivals if cost - optimum.cost < margin]
    if optimum.mismatch:  # however wide the error bars, one that misses far more is no rival
        rivals = [x for x in rivals if is_as_good(optimum.objective.cost(x), optimum.cost)]
    for root in (root for root in roots if root.tied):
        # The search's rough values of the others would pass for a second solution of theirs.
        rivals.append(np.where(np.isin(np.arange(len(root.x)), root.indices), root.x, optimum.x))
    return rivals


def _is_better(profiler: Profiler, optimum: Optimum) -> bool:
    """Whether a profile has stumbled on a fit that is better by two standard deviations.

    A smaller gain only leaves the intervals a little wider than they need be.
    """
    margin = 4 * float(optimum.spread.inflation.min())
    margin = max(min(margin, _MUCH_BETTER * profiler.cost), 4.0)
    if profiler.cost - profiler.lowest.cost <= margin:
        return False
    try:  # its model may be coarser
        return optimum.cost - optimum.objective.cost(profiler.lowest.x) > margin / 2
    except ComputationError:
        return False


def _judged(
    optimum: Optimum, roots: Sequence[OtherRoot], wishes: Wishes
) -> tuple[Optimum, Verdicts]:
    variables = optimum.objective.variables
    profiled = worth_a_profile(variables, wishes.fine)
    profiled = [k for k in profiled if not wishes.only or variables[k].role in wishes.only]
    for left in reversed(range(_ATTEMPTS)):
        objective = optimum.objective if wishes.fine else coarser(optimum)
        profiler = Profiler(objective, optimum.x, optimum.spread, wishes.fine)
        hopeless = optimum.spread.structure.size > HOPELESS_MISFIT
        ranges = ranges_of(profiler, [] if hopeless else profiled, _rivals(optimum, roots))
        if not left or not _is_better(profiler, optimum):
            break
        try:
            optimum = refit(optimum.objective, [profiler.lowest.x, *optimum.points])
        except ComputationError:  # the exact model cannot follow it there
            break
    return optimum, Verdicts(profiler, ranges, roots)


def curves_of(
    trials: Sequence[Trial], whole: Observations, optimum: Optimum, injections: Injections | None
) -> Iterator[Curve]:
    """Yield the data and the fit of each trace. `whole` holds all samples, spikes included."""
    data = optimum.objective.data
    taken_out = injections.differences if injections else 0.0
    values = data.values + taken_out
    prediction = optimum.objective.predict(optimum.x) + taken_out
    for every, kept in zip(whole.traces, data.traces, strict=True):
        trial = trials[kept.trial]
        name = trial.experiment.receivers[kept.receiver].name
        samples = np.column_stack([whole.time_of(every), whole.values[every.span]])
        yield Curve(
            recording=trial.name,
            receiver=name,
            time=data.time_of(kept),
            data=values[kept.span],
            model=prediction[kept.span],
            spikes=samples[~np.isin(every.rows, kept.rows)],
            label=trial.labels[kept.receiver] if trial.labels else name,
            unit=trial.recording.units.get(name, ""),
        )


def _sources(trials: Sequence[Trial], optimum: Optimum) -> Iterator[Source]:
    objective = optimum.objective
    residuals = relative_residuals(objective.data, objective.predict(optimum.x))
    for trial, fitted, miss in zip(
        trials, objective.experiments(optimum.x), residuals, strict=True
    ):
        recording = trial.recording
        yield Source(
            trial.name,
            recording.source,
            recording.digest(),
            len(recording.time),
            miss,
            regime(fitted),
        )


def _solver_error(optimum: Optimum) -> float:
    objective = optimum.objective
    pairs = zip(objective.experiments(optimum.x), objective.data.times, strict=True)
    return max(
        truncation_error(rig, times, objective.model.solve(rig, times)) for rig, times in pairs
    )


def _warnings(
    result: FitResult, optimum: Optimum, left_out: int, own: list[Notice]
) -> Iterator[Notice]:
    """Yield all of a fit's warnings. `own` holds those about single parameters."""
    experiment = result.experiment
    fitted = optimum.objective.experiments(optimum.x)
    yield from optimum.objective.data.warnings
    yield from notices.residual_notices(
        optimum, max(s.residual for s in result.recordings), left_out
    )
    yield from own
    yield from notices.flow_notices(experiment, result.recordings, result.parameters)
    yield from notices.trade_off_notices(result.parameters)
    yield from coil_notices(max(fitted, key=lambda one: one["v0"]))
    yield from dict.fromkeys(notice for one in fitted for notice in womersley_notices(one))
    yield from direction_notices(fitted[0])
    if not optimum.mismatch or optimum.objective.model.tolerance <= experiment.solver.tolerance:
        yield from tolerance_notices(result.solver_error, experiment)
    if any("hydrodynamic" in name for name in result.derived) and not experiment.channel.viscosity:
        message = "the hydrodynamic radius is for water; for another liquid, give channel.viscosity"
        yield Notice("viscosity-assumed", message)
    yield from notices.plausibility_notices({**result.parameters, **result.derived}, experiment)


def assess(
    experiment: Experiment,
    trials: Sequence[Trial],
    whole: Observations,
    roots: Sequence[OtherRoot],
    optimum: Optimum,
    wishes: Wishes,
    injections: Injections | None = None,
) -> tuple[FitResult, Optimum]:
    """Return the result and the optimum, which a profile may have improved."""
    if not experiment.channel.steady:  # the search took the flow as steady
        roots = [root for root in roots if alike(optimum.objective, optimum.x, root.x)]
    optimum, verdicts = _judged(optimum, roots, wishes)
    objective = optimum.objective
    shown = [k for k, variable in enumerate(objective.variables) if variable.reported]
    judged = {objective.variables[k].name: verdicts.estimate(k) for k in shown}
    estimates = {name: estimate for name, (estimate, _) in judged.items()}
    correlation = verdicts.correlation[np.ix_(shown, shown)]
    fitted = objective.experiments(optimum.x)[0]
    estimates, correlation = with_further_errors(estimates, correlation, fitted, injections)
    sizes = Sizes(experiment, estimates, correlation).derived()
    later = Later(
        lmfit=partial(in_si_units, optimum.report, objective.variables, optimum.spread.covariance),
        maps=partial(source_maps, optimum, _rivals(optimum, ())),
        unseen=partial(unseen_notices, optimum),
    )
    result = FitResult(
        parameters=estimates,
        warnings=(),
        experiment=experiment,
        recordings=tuple(_sources(trials, optimum)),
        correlation=correlation,
        solver_error=float(_solver_error(optimum)),
        derived=sizes | injection_estimates(injections, estimates),
        classical=classical_estimates(objective, optimum.x) if wishes.classical else {},
        curves=tuple(curves_of(trials, whole, optimum, injections)),
        tests={outcome.name: outcome.p for outcome in optimum.spread.structure.outcomes},
        failed_tests=tuple(o.name for o in optimum.spread.structure.outcomes if not o.passed),
        _later=later,
    )
    own = [notice for _, notices_of_one in judged.values() for notice in notices_of_one]
    left_out = len(whole.values) - len(objective.data.values)
    return replace(result, warnings=tuple(_warnings(result, optimum, left_out, own))), optimum
