"""The errors of D that lie outside the fit: the injections' scatter, and the fluid in a coil."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import special

from mcident._types import Array
from mcident.channel.physics.coil_effects import viscosity_power
from mcident.estimation.refine.injections import Injections
from mcident.estimation.result import Estimate
from mcident.experiment.experiment import Experiment
from mcident.experiment.fluids import FLUID_UNITS
from mcident.experiment.parameters import Role, unit_of, with_role

REPEATABILITY = "repeatability"
_Z95 = 1.96


def _widened(estimate: Estimate, errors: Mapping[str, float]) -> Estimate:
    """Return the estimate with these further relative errors, each listed among its shares."""
    if not (errors and estimate.stderr):
        return estimate
    own = estimate.stderr / estimate.best
    total = math.hypot(own, *errors.values())
    variances = {name: share * own**2 for name, share in (estimate.shares or {"data": 1.0}).items()}
    variances |= {name: error**2 for name, error in errors.items()}

    def further(value: float) -> float:
        return float(estimate.best * (value / estimate.best) ** (total / own))

    low, high = (end and further(end) for end in estimate.interval)
    return replace(
        estimate,
        stderr=total * estimate.best,
        interval=(low, high),
        profile=tuple((further(value), rise) for value, rise in estimate.profile),
        shares={name: variance / total**2 for name, variance in variances.items()},
    )


def _through_the_coil(fitted: Experiment, D: float) -> dict[str, float]:
    """Return the relative error of D from the ± of the viscosity, or of water's temperature."""
    viscosity = fitted.channel.known_viscosity
    names = sorted(FLUID_UNITS.keys() & fitted.uncertainty.keys() - {*fitted.fit.free})
    if not (viscosity and names and fitted.follows_coil):
        return {}
    errors = {}
    for name in names:
        moved = fitted.with_values({name: getattr(fitted.channel, name) + fitted.uncertainty[name]})
        change = math.log((moved.channel.known_viscosity or viscosity) / viscosity)
        errors[name] = abs(change) * viscosity_power(fitted, D)
    return {name: error for name, error in errors.items() if error}


def _by_scatter(injections: Injections, other: float) -> float:
    """Return the relative error that the injections' scatter adds to their mean's `other` error.

    A few injections tell their scatter only roughly. It is therefore enlarged until the 95%
    interval is Student's, with the degrees of freedom of Welch and Satterthwaite.
    """
    variance = 1 / injections.weights(injections.between).sum()
    added = variance - 1 / injections.weights(0.0).sum()
    if added <= 0:
        return 0.0
    total = added + other**2
    freedom = (injections.is_known.sum() - 1) * (total / added) ** 2
    return math.sqrt(max(total * (special.stdtrit(freedom, 0.975) / _Z95) ** 2 - other**2, added))


def with_further_errors(
    estimates: Mapping[str, Estimate],
    correlation: Array,
    fitted: Experiment,
    injections: Injections | None,
) -> tuple[dict[str, Estimate], Array]:
    """Return the estimates and their correlation matrix, with each D's whole error."""
    whole = dict(estimates)
    for label in with_role(estimates, Role.DIFFUSION):
        D = estimates[label]
        errors = _through_the_coil(fitted, D.best)
        if injections and label == injections.name and D.stderr:
            other = math.hypot(D.stderr / D.best, *errors.values())
            errors[REPEATABILITY] = _by_scatter(injections, other)
        whole[label] = _widened(D, errors)
    kept = np.array([(estimates[n].stderr or 1.0) / (whole[n].stderr or 1.0) for n in whole])
    return whole, correlation * np.outer(kept, kept) + np.diag(1 - kept**2)


def _of_one(name: str, log: float, error: float, is_known: bool) -> Estimate:
    best = math.exp(log)
    if not is_known:
        verdict = "This injection is too faint, or too little of it was recorded."
        return Estimate(None, None, (None, None), unit_of(name), False, verdict, best)
    interval = (best * math.exp(-_Z95 * error), best * math.exp(_Z95 * error))
    verdict = "One injection. Its error is from the noise alone."
    return Estimate(best, best * error, interval, unit_of(name), True, verdict, best)


def _repeatability(injections: Injections) -> Estimate:
    """Return the standard deviation of the injections' ln D, with its chi-square interval."""
    logs = injections.logs[injections.is_known]
    freedom = len(logs) - 1
    scatter = float(np.std(logs, ddof=1))
    low, high = scatter * np.sqrt(freedom / special.chdtri(freedom, [0.025, 0.975]))
    noise = np.sqrt(np.mean(injections.errors[injections.is_known] ** 2))
    verdict = (
        f"{injections.name} scatters by {scatter:.2%} between {len(logs)} injections. Noise alone "
        f"would give {noise:.2%}."
    )
    stderr = scatter / math.sqrt(2 * freedom)
    return Estimate(scatter, stderr, (float(low), float(high)), "", True, verdict, scatter)


def injection_estimates(
    injections: Injections | None, estimates: Mapping[str, Estimate]
) -> dict[str, Estimate]:
    """Return each injection's D and their repeatability, unless their mean has no value."""
    if injections is None or not estimates[injections.name].identifiable:
        return {}
    columns = injections.logs.tolist(), injections.errors.tolist(), injections.is_known.tolist()
    each = (_of_one(injections.name, *row) for row in zip(*columns, strict=True))
    found = dict(zip(injections.labels, each, strict=True))
    return {REPEATABILITY: _repeatability(injections), **found}
