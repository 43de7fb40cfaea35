"""A test for replicates that disagree with the others of their set.

It is Rosner's many-outlier procedure (Technometrics 25, 165, 1983) on the logarithms of the
values. The run that is farthest from the median is set aside and compared with the m that remain,

    t = (x - mean) / sqrt(s² (1 + 1/m)),

and this is repeated for as long as the remaining runs are the majority.

Three or four runs say little about s². So it is moderated (Smyth, Stat. Appl. Genet. Mol. Biol. 3,
2004): it is averaged with a prior variance, and t gains that prior's degrees of freedom. The prior
is the usual repeatability, or the larger scatter that the batch's other sets show.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mcident._types import Array

REPEATABILITY = 0.01  # the relative scatter of a good bench; no set is held to less
_FALSE_ALARMS = 0.05  # the nominal chance that a set of good runs loses one
_PRIOR_FREEDOM = 1  # the degrees of freedom that REPEATABILITY counts for
_MOST_BORROWED = 20  # degrees of freedom from other sets, whose scatter may differ somewhat


class Replicates(NamedTuple):
    """Positive values that should agree, and the standard error of each from its own noise."""

    values: Array
    errors: Array


def _is_significant(
    logs: Array, noise: Array, run: int, rest: list[int], prior: tuple[float, int]
) -> bool:
    """Return whether a run differs from the rest. `prior` is a variance and its freedom."""
    prior_variance, prior_freedom = prior
    floor = max(REPEATABILITY**2, float(np.mean(noise[rest] ** 2)))
    squares = np.var(logs[rest]) * len(rest) + prior_freedom * max(prior_variance, floor)
    freedom = len(rest) - 1 + prior_freedom
    variance = max(squares / freedom, floor)
    error = np.sqrt(max(variance, noise[run] ** 2) + variance / len(rest))
    chance = 2 * special.stdtr(freedom, -abs(logs[run] - logs[rest].mean()) / error)
    set_aside = len(logs) - len(rest)
    return bool(chance * len(logs) * set_aside < _FALSE_ALARMS)  # Bonferroni's correction


def _outliers(replicates: Replicates, prior: tuple[float, int]) -> list[int]:
    logs = np.log(replicates.values)
    noise = replicates.errors / replicates.values
    if len(logs) == 2:  # either may be the wrong one
        precise, rough = np.argsort(noise).tolist()
        return [0, 1] if _is_significant(logs, noise, rough, [precise], prior) else []
    distances = np.abs(logs - np.median(logs)) / np.maximum(noise, REPEATABILITY)
    order: list[int] = np.argsort(-distances).tolist()
    for count in range((len(logs) - 1) // 2, 0, -1):
        if _is_significant(logs, noise, order[count - 1], order[count:], prior):
            return sorted(order[:count])
    return []


def _scatter(replicates: Replicates, outliers: list[int]) -> tuple[float, int]:
    """Return the variance of a set's logarithms without its outliers, and its freedom.

    The variance is scaled so that its median, and not its mean, is the true one.
    """
    logs = np.delete(np.log(replicates.values), outliers)
    freedom = len(logs) - 1
    if freedom < 1:
        return 0.0, 0
    return float(np.var(logs) * len(logs) / special.chdtri(freedom, 0.5)), freedom


def _priors(sets: Sequence[Replicates], outliers: list[list[int]]) -> list[tuple[float, int]]:
    """Return for each set the typical variance of the others, and its degrees of freedom."""
    variances, freedoms = np.array(list(map(_scatter, sets, outliers))).reshape(-1, 2).T
    priors = []
    for i in range(len(sets)):
        others = (freedoms > 0) & (np.arange(len(sets)) != i)
        borrowed = min(int(freedoms[others].sum()), _MOST_BORROWED)
        variance = float(np.median(variances[others])) if borrowed else 0.0
        priors.append((variance, _PRIOR_FREEDOM + borrowed))
    return priors


def outliers_in(sets: Sequence[Replicates]) -> list[list[int]]:
    """Return the indices of the outliers in each of a batch's sets of replicates."""
    found = [_outliers(one, (0.0, _PRIOR_FREEDOM)) for one in sets]
    for _ in range(2):  # outliers that a set alone does not reveal inflate the first priors
        found = list(map(_outliers, sets, _priors(sets, found)))
    return found
