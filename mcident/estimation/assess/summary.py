"""From the best fit to its result."""

from collections.abc import Iterator, Sequence

import numpy as np

from mcident._types import Array
from mcident.channel.model import tolerance_notices, truncation_error
from mcident.channel.physics.regime import coil_notices, regime
from mcident.errors import Notice
from mcident.estimation.assess.classical import classical_estimates, relative_residuals
from mcident.estimation.assess.notices import flow_notices, plausibility_notices, residual_notices
from mcident.estimation.assess.profile import Profiler
from mcident.estimation.assess.sizes import hydrodynamic_radius
from mcident.estimation.assess.verdict import Evidence
from mcident.estimation.prepare.observations import Observations
from mcident.estimation.refine.optimum import Optimum, coarser, refit
from mcident.estimation.result import Curve, FitResult, Source
from mcident.estimation.search.basins import Search
from mcident.estimation.search.taylor import OtherRoot
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import Role
from mcident.io.inputs import Trial


def _profiler(optimum: Optimum, fine: bool) -> Profiler:
    objective, x, spread = optimum.objective, optimum.x, optimum.spread
    if not fine:
        objective = coarser(objective, x, float(spread.inflation.min()))
    return Profiler(objective, x, objective.cost(x), spread, fine)


def _judged(
    optimum: Optimum, roots: Sequence[OtherRoot], fine: bool, only: Role | None
) -> tuple[Optimum, Evidence]:
    """A profile may stumble on a better fit, which then takes the place of the best."""
    for attempt in range(4):
        profiler = _profiler(optimum, fine)
        evidence = Evidence(
            profiler, [(x, cost - optimum.cost) for x, cost in optimum.rivals], roots, only
        )
        lowest, cost = profiler.lowest
        gain = (profiler.cost - cost) / optimum.spread.inflation.min()
        # The profiles' model is coarser, and a small gain may be its error alone.
        if (
            attempt == 3
            or gain < 0.5
            or (gain < 2 and optimum.objective.cost(lowest) > optimum.cost)
        ):
            break
        optimum = refit(optimum.objective, [lowest, *optimum.points], [])
    return optimum, evidence


def curves_of(
    trials: Sequence[Trial], whole: Observations, data: Observations, prediction: Array
) -> Iterator[Curve]:
    for every, t in zip(whole.traces, data.traces, strict=True):
        samples, trial = (
            np.column_stack([whole.time_of(every), whole.values[every.span]]),
            trials[t.trial],
        )
        name = trial.experiment.receivers[t.receiver].name
        label, unit = (
            (trial.labels[t.receiver] if trial.labels else name),
            trial.recording.units.get(name, ""),
        )
        spikes = samples[~np.isin(every.rows, t.rows)]
        yield Curve(
            trial.name,
            name,
            data.time_of(t),
            data.values[t.span],
            prediction[t.span],
            spikes,
            label,
            unit,
        )


def assess(
    experiment: Experiment,
    trials: Sequence[Trial],
    search: Search,
    optimum: Optimum,
    fine: bool = False,
    classical: bool = False,
    only: Role | None = None,
) -> tuple[FitResult, Optimum]:
    optimum, evidence = _judged(optimum, search.other_roots, fine, only)
    objective, x, data = optimum.objective, optimum.x, optimum.objective.data
    prediction, fitted, error = objective.predict(x), objective.experiments(x), objective.error
    if experiment.solver.modes:
        error = truncation_error(
            fitted[0], data.times[0], objective.model.solve(fitted[0], data.times[0])
        )
    shown = [k for k, variable in enumerate(objective.variables) if variable.reported]
    judged = [evidence.estimate(k) for k in shown]
    estimates = {objective.variables[k].name: e for k, (e, _) in zip(shown, judged, strict=True)}
    residuals = relative_residuals(data, prediction)
    sources = tuple(
        Source(
            t.name, t.recording.source, t.recording.digest(), len(t.recording.time), miss, regime(e)
        )
        for t, e, miss in zip(trials, fitted, residuals, strict=True)
    )
    warnings = (
        *data.warnings,
        *residual_notices(optimum, max(residuals), len(search.data.values) - len(data.values)),
        *(notice for _, notices in judged for notice in notices),
        *flow_notices(sources, estimates),
        *coil_notices(max(fitted, key=lambda one: one["v0"])),
        *optimum.spread.warnings,
        *tolerance_notices(error, experiment),
    )
    radii = {
        v.parameter[:-1] + "hydrodynamic_radius" + v.name.removeprefix(v.parameter): radius
        for v in objective.variables
        if v.role is Role.DIFFUSION and v.reported
        if (radius := hydrodynamic_radius(estimates[v.name], experiment))
    }
    if radii and not experiment.channel.viscosity:
        message = "the hydrodynamic radius is for water; for another liquid, give channel.viscosity"
        warnings += (Notice("viscosity-assumed", message),)
    warnings += tuple(plausibility_notices(estimates | radii, experiment.channel.fluid))
    result = FitResult(
        estimates, warnings, experiment, sources, evidence.correlation[np.ix_(shown, shown)],
        float(error), radii,
        classical_estimates(objective, x) if classical else {},
        tuple(curves_of(trials, search.data, data, prediction)),
        _refinement=(optimum.report, objective.variables, optimum.spread.covariance),
    )  # fmt: skip
    return result, optimum
