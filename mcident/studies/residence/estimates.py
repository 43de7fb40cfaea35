"""Turning the draws of a positive quantity into an `Estimate`."""

from collections.abc import Iterable

import numpy as np
from scipy import stats

from mcident._types import Array
from mcident.estimation.result import Estimate
from mcident.studies.residence.vessels import bodenstein_of

Z95 = float(stats.norm.ppf(0.975))
_WIDEST = 4.0  # a value is withheld if its interval reaches this many times as high
_FINEST = 1e-9  # the least relative error, since an `Estimate` without one counts as unknown


def withheld(unit: str, best: float = 0.0) -> Estimate:
    """Return the estimate of a quantity that the data do not tell."""
    best = best if np.isfinite(best) else 0.0
    return Estimate(None, None, (None, None), unit, False, "not identifiable", best)


def within(best: float, interval: Iterable[float], unit: str) -> Estimate:
    """Return an estimate with this 95% interval, or withhold it if that reaches 0 or far above."""
    low, high = sorted(map(float, interval))
    if not (low > 0 and best > 0 and high < _WIDEST * best):
        return withheld(unit, best)
    stderr = max((high - low) / (2 * Z95), _FINEST * best)
    return Estimate(best, stderr, (low, high), unit, True, "identifiable", best)


def normal(best: float, stderr: float, unit: str) -> Estimate:
    """Return an estimate with a normal error."""
    return within(best, (best - Z95 * stderr, best + Z95 * stderr), unit)


def from_draws(draws: Array, unit: str) -> Estimate:
    """Return the estimate whose best value is the first entry. A draw of NaN counts as 0."""
    return within(float(draws[0]), np.quantile(np.nan_to_num(draws[1:]), [0.025, 0.975]), unit)


def moment_estimates(mean: Array, variance: Array) -> dict[str, Estimate]:
    """Return the mean, the variance, and the Bodenstein number and tanks that they amount to."""
    spread = from_draws(variance / mean**2, "")
    found = {"mean": from_draws(mean, "s"), "variance": from_draws(variance, "s²")}
    found |= {"bodenstein": withheld(""), "tanks": withheld("")}
    if spread.identifiable:
        spreads = [value or 0.0 for value in (spread.value, *spread.interval)]
        best, *ends = (bodenstein_of(value) or 0.0 for value in spreads)
        found["bodenstein"] = within(best, ends, "")
        found["tanks"] = within(1 / spreads[0], [1 / value for value in spreads[1:]], "")
    return found
