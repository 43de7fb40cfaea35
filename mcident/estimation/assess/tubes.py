"""How probable each tube of a network is as the place of a release.

Beforehand, every millimetre of tube is taken to be as likely as any other. A tube's probability is
then the likelihood, integrated along the tube and over all other free parameters. The integral is
Laplace's approximation round the best fit in that tube, cut off at the tube's ends.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from mcident._types import Array
from mcident.errors import Notice
from mcident.estimation.result import Estimate, FitResult, Place
from mcident.estimation.search.tubes import MAX_DESCENTS, Placement, Placements
from mcident.experiment.hydraulics import listed

LIKELY = 0.95  # the probability that the reported set of tubes holds
_NEGLIGIBLE = 1e-4  # a tube that is less probable than this is not listed
_QUANTILE = 1.96  # deviations on either side of a 95% interval


class _Weighed(NamedTuple):
    """A placement, the logarithm of its evidence, and the deviation of each of its coordinates."""

    placement: Placement
    evidence: float
    deviations: Array

    def interval(self, k: int) -> tuple[float, float]:
        """Return the 95% interval of variable k in SI units, if the release is in these tubes."""
        variable = self.placement.objective.variables[k]
        ends = self.placement.x[k] + _QUANTILE * self.deviations[k] * np.array([-1, 1])
        low, high = np.clip(ends, *variable.limits)
        return variable.value(low), variable.value(high)


def log_normal_mass(low: float, high: float) -> float:
    """Return the logarithm of the standard normal probability between two values."""
    if low + high > 0:  # the left tail does not round to 1
        low, high = -high, -low
    upper, lower = special.log_ndtr([high, low])
    return float(upper + np.log1p(-min(math.exp(lower - upper), 1 - 1e-15)))


def _weighed(placement: Placement, places: Sequence[int], inflation: float) -> _Weighed:
    """`places` are the indices of the z that are sought, and `inflation` widens the variances."""
    objective = placement.objective
    residuals, jacobian = objective.linearise(placement.x)
    # A parameter that the data do not tell counts with the width beyond which it means nothing.
    vague = np.diag([variable.useful**-2 for variable in objective.variables])
    covariance = np.linalg.inv(jacobian.T @ jacobian / inflation + vague)
    deviations = np.sqrt(np.diag(covariance))
    evidence = (np.linalg.slogdet(covariance)[1] - placement.cost / inflation) / 2
    newton_step = -covariance @ (jacobian.T @ residuals) / inflation
    for k in places:
        variable = objective.variables[k]
        low, high = (np.array(variable.limits) - placement.x[k]) / deviations[k]
        # At a tube's end the cost still falls outwards, so the Gaussian's centre lies beyond it.
        beyond = newton_step[k] / deviations[k]
        if low < beyond < high:
            beyond = 0.0
        evidence += beyond**2 / 2 + log_normal_mass(low - beyond, high - beyond)
        evidence += math.log(variable.transform.slope(placement.x[k]))
    return _Weighed(placement, float(evidence), deviations)


def _ranked(probabilities: Mapping[str, float]) -> list[str]:
    """Return the tubes, the most probable first. Twins, which only rounding parts, go by name."""
    return sorted(probabilities, key=lambda tube: (-float(f"{probabilities[tube]:.2g}"), tube))


def likely_tubes(probabilities: Mapping[str, float]) -> list[str]:
    """Return the fewest tubes that together hold 95% of the probability.

    A tube that is about as probable as the last of them is included too, as twins in a symmetric
    network differ only by rounding.
    """
    ranked = _ranked(probabilities)
    held = np.cumsum([probabilities[tube] for tube in ranked])
    last = ranked[min(int(np.searchsorted(held, LIKELY)), len(ranked) - 1)]
    return [tube for tube in ranked if probabilities[tube] > 0.9 * probabilities[last]]


def _over_tubes(estimate: Estimate, k: int, others: Sequence[_Weighed], name: str) -> Estimate:
    """Return the estimate with an interval that also holds if the release is in a rival tube."""
    low, high = estimate.interval
    if low is None or high is None:
        return estimate
    values = [one.placement.objective.variables[k].value(one.placement.x[k]) for one in others]
    apart = tuple(value for value in values if not low <= value <= high)
    ends = [end for one in others for end in one.interval(k)]
    widened = min(low, *ends), max(high, *ends)
    growth = (widened[1] - widened[0]) / (high - low) if high > low else 1.0
    estimate = replace(estimate, interval=widened)
    if not apart:
        return replace(estimate, stderr=estimate.stderr and growth * estimate.stderr)
    return replace(
        estimate,
        value=None,
        stderr=None,
        identifiable=False,
        alternatives=(*estimate.alternatives, *apart),
        verdict=f"It depends on the tube that {name} is in, which the data do not tell.",
    )


def _doubt(name: str, probabilities: Mapping[str, float], fitted: str) -> Notice:
    likely = list(dict.fromkeys([*likely_tubes(probabilities), fitted]))
    message = (
        f"{name}.tube: the receivers cannot tell apart {listed(likely)}. The likeliest has a "
        f"probability of {probabilities[likely[0]]:.0%}. Add a receiver that only some of them "
        "feed, or record with less noise"
    )
    return Notice("which-tube", message)


def with_tubes(result: FitResult, placements: Placements, inflation: float) -> FitResult:
    """Return the result with each tube's probability, and with what their rivalry leaves unknown.

    `inflation` is the factor by which noise and misfit widen the fit's variances.
    """
    best = placements.best
    variables = best.objective.variables
    index = {variable.name: k for k, variable in enumerate(variables)}
    sought = {
        name: [k for k, variable in enumerate(variables) if variable.parameter == f"{name}.z"]
        for name in best.tubes
    }
    every_z = [k for indices in sought.values() for k in indices]
    weighed = [_weighed(one, every_z, inflation) for one in (best, *placements.rivals)]
    parameters = dict(result.parameters)
    places: dict[str, dict[str, Place]] = {}
    warnings = []
    for name, (k, *_) in sought.items():
        own = {one.placement.tubes[name]: one for one in reversed(weighed)}
        evidences = [one.evidence for one in own.values()]
        shares = dict(zip(own, special.softmax(evidences).tolist(), strict=True))
        probabilities = {
            tube: shares[tube]
            for tube in _ranked(shares)
            if shares[tube] >= _NEGLIGIBLE or tube == best.tubes[name]
        }
        places[name] = {}
        for tube, share in probabilities.items():
            placement = own[tube].placement
            z = placement.objective.variables[k].value(placement.x[k])
            places[name][tube] = Place(share, z, own[tube].interval(k), tube == best.tubes[name])
        # The fit's own interval follows the profile likelihood, and so is the better one.
        fitted = result.parameters[variables[k].name]
        low, high = fitted.interval
        if low is not None and high is not None:
            place = places[name][best.tubes[name]]
            places[name][best.tubes[name]] = replace(place, z=fitted.best, interval=(low, high))
        rivals = [own[tube] for tube in likely_tubes(probabilities) if tube != best.tubes[name]]
        if rivals:
            warnings.append(_doubt(name, probabilities, best.tubes[name]))
            parameters = {
                label: _over_tubes(estimate, index[label], rivals, name)
                for label, estimate in parameters.items()
            }
    if any(warning.code == "model-mismatch" for warning in result.warnings):
        message = (
            "the tubes' probabilities hold only if the network is as you describe it, and its "
            "signal does not fit. Check its nodes, pumps and flows with `mcident inspect`"
        )
        warnings.insert(0, Notice("which-tube", message))
    if not placements.complete:
        message = (
            f"more tubes look alike than the {MAX_DESCENTS} that were fitted, so the release may "
            "also be in one that is not listed; add a receiver"
        )
        warnings.append(Notice("which-tube", message))
    return replace(
        result, parameters=parameters, places=places, warnings=(*warnings, *result.warnings)
    )
