"""`fit`: from an experiment and data to estimates, verdicts and warnings."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mcident.channel.closed_forms import regime
from mcident.channel.model import Model, tolerance_notices
from mcident.errors import Notice
from mcident.estimation.classical import (
    classical_estimates,
    hydrodynamic_radius,
    relative_residuals,
)
from mcident.estimation.observations import observe
from mcident.estimation.optimum import Optimum, find_optimum, refit
from mcident.estimation.profile import Profiler
from mcident.estimation.result import Curve, Estimate, FitResult, Source
from mcident.estimation.search import ROUGH_TOLERANCE
from mcident.estimation.verdict import Judge
from mcident.experiment.experiment import Experiment
from mcident.io.inputs import Trial, gather
from mcident.threads import single_threaded

_TURBULENT = 2000


def _profiler(optimum: Optimum, fine: bool) -> Profiler:
    """Profiles range widely, so they use a rougher model where the noise hides the difference."""
    objective, x, spread = optimum.objective, optimum.x, optimum.spread
    # At worst the error is as large in the baseline as at the peak.
    heights = [t.features.outline.height / objective.sd[t.span] for t in objective.data.traces]
    exposure = float(np.linalg.norm(np.concatenate(heights)))
    tolerance = min(1.5 * spread.inflation.min() ** 0.5 / exposure, ROUGH_TOLERANCE)
    if tolerance > 3 * objective.model.tolerance and not fine:
        objective = objective.with_model(Model(tolerance, objective.data.experiments[0].fit.free))
    return Profiler(objective, x, objective.cost(x), spread, fine)


def _judged(optimum: Optimum, fine: bool) -> tuple[Optimum, Judge]:
    """A profile may stumble on a better fit, which then takes the place of the best."""
    for attempt in range(4):
        profiler = _profiler(optimum, fine)
        judge = Judge(profiler, [(x, cost - optimum.cost) for x, cost in optimum.rivals])
        lowest, cost = profiler.lowest
        if attempt == 3 or cost > profiler.cost - 0.5 * optimum.spread.inflation.min():
            break
        optimum = refit(optimum.objective, [lowest, optimum.x, *(x for x, _ in optimum.rivals)], [])
    return optimum, judge


def _residual_notices(optimum: Optimum, residual: float) -> Iterator[Notice]:
    structure, objective = optimum.spread.structure, optimum.objective
    if structure.kind == "model-mismatch":
        yield Notice(
            structure.kind,
            f"the residuals ({residual:.2%} of the range) have structure that the stated noise "
            "cannot explain, so the model misses something. The values are effective ones: their "
            "error bars are widened, but the true values may lie far outside them",
        )
    elif structure.kind == "correlated-noise":
        yield Notice(
            structure.kind,
            "the noise is correlated in time, in the baseline too; the error bars allow for that",
        )
    elif structure.variance > 1 and not structure.kind:
        yield Notice(
            "excess-noise",
            f"the scatter is {structure.variance**0.5:.2g} times what the noise model says; "
            "the error bars are widened to match",
        )
    if spikes := int(np.sum(np.abs(objective.target - objective.data.values) > 3 * objective.sd)):
        yield Notice("spikes", f"the robust loss gave {spikes} spike(s) next to no weight")


def _flow_notices(sources: Sequence[Source], estimates: dict[str, Estimate]) -> Iterator[Notice]:
    reynolds = max(source.regime.reynolds for source in sources)
    if reynolds > _TURBULENT:
        yield Notice(
            "not-laminar",
            f"the Reynolds number is about {reynolds:.0f}, so the flow is unlikely to be "
            "laminar and "
            "the model does not hold. If the fluid is not like water or air, give "
            "channel.viscosity and density",
        )
    pairs = [
        f"{a} and {b}"
        for a, e in estimates.items()
        for b in e.trades_with
        if a < b and not e.identifiable
    ]
    if pairs:
        yield Notice("trade-off", f"these trade off against each other: {'; '.join(pairs[:6])}")


def fit_trials(
    experiment: Experiment, trials: Sequence[Trial], profile: bool = False, classical: bool = False
) -> tuple[FitResult, Optimum]:
    data = observe(trials)
    with single_threaded():
        optimum, judge = _judged(find_optimum(data), profile)
        objective, x = optimum.objective, optimum.x
        shortcuts = classical_estimates(objective, x) if classical else {}
        prediction, fitted = objective.predict(x), objective.experiments(x)
    error = objective.error
    if experiment.solver.modes:
        signals = objective.model.signals(fitted[0], data.times[0])
        error = objective.model.truncation_error(fitted[0], data.times[0], signals)
    judged = [judge.estimate(k) for k in range(len(x))]
    estimates = {v.name: found for v, (found, _) in zip(objective.variables, judged, strict=True)}
    residuals = relative_residuals(data, prediction)
    sources = tuple(
        Source(
            t.name, t.recording.source, t.recording.digest(), len(t.recording.time), miss, regime(e)
        )
        for t, e, miss in zip(trials, fitted, residuals, strict=True)
    )
    warnings = (
        *data.warnings,
        *_residual_notices(optimum, max(residuals)),
        *(notice for _, notices in judged for notice in notices),
        *_flow_notices(sources, estimates),
        *optimum.spread.warnings,
        *tolerance_notices(error, experiment),
    )
    radii = {
        "hydrodynamic_radius" + name[1:]: hydrodynamic_radius(found, experiment.channel)
        for name, found in estimates.items()
        if name.partition("@")[0] == "D"
    }
    curves = tuple(
        Curve(
            data.names[t.trial],
            experiment.receivers[t.receiver].name,
            data.times[t.trial][t.rows],
            data.values[t.span],
            prediction[t.span],
        )
        for t in data.traces
    )
    derived = {name: radius for name, radius in radii.items() if radius}
    return FitResult(
        estimates,
        warnings,
        experiment,
        sources,
        judge.correlation,
        float(error),
        derived,
        shortcuts,
        curves,
    ), optimum


def fit(
    experiment: Experiment, data: Any, *, profile: bool = False, classical: bool = False
) -> FitResult:
    """Estimate the parameters in `experiment.fit.free`. No starting values are needed.

    `data` is a `Recording` or anything that `read` takes; a list of these is fitted jointly.
    Intervals always come from profile likelihoods; `profile` traces these finely and for every
    parameter. `classical` also fits the Taylor-Aris and flow-dominant formulas.

    Raises `InputError` for bad input, and `ComputationError` if no fit explains the data.
    """
    return fit_trials(experiment, gather(experiment, data), profile, classical)[0]
