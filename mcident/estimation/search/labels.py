"""Species or releases that could swap their labels are put in a fixed order.

Swapping them leaves the signal unchanged (label switching), so the fit could return either order.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from mcident._types import Array
from mcident.estimation.prepare.variables import Variable, lists_of, values_at
from mcident.experiment.additions import balancing, deficits, shares_of
from mcident.experiment.experiment import Experiment
from mcident.experiment.parameters import is_list, split_name
from mcident.experiment.release import Release

_RELEASE_ORDER = ("time", "z", "phi", "r", "amount")  # the first of these that is free decides


def _fastest_first(fitted: Experiment, free: Sequence[str], lacking: list[str]) -> dict[str, float]:
    """Return the values that sort those species whose D and fraction are both unknown.

    One that may be `lacking` counts as the fastest, and keeps its name while it is lacking.
    """
    rest = balancing(fitted.species, free)
    shares = dict(zip((s.name for s in fitted.species), shares_of(fitted.species), strict=True))
    alike = [n for n in shares if f"{n}.D" in free and (f"{n}.fraction" in free or n == rest)]
    alike = sorted((name for name in alike if shares[name] >= 0), key=lambda n: n not in lacking)
    ranked = sorted(alike, key=lambda name: -fitted[f"{name}.D"])
    values = {}
    for name, source in zip(alike, ranked, strict=True):
        values[f"{name}.D"] = fitted[f"{source}.D"]
        values[f"{name}.fraction"] = shares[source]
    return values


def _free_keys(release: Release, free: Sequence[str]) -> tuple[str, ...]:
    return tuple(sorted(key for owner, key in map(split_name, free) if owner == release.name))


def _earliest_first(fitted: Experiment, free: Sequence[str]) -> dict[str, float]:
    """Return the values that sort those releases that differ only in their free keys."""
    groups: dict[object, list[Release]] = {}
    for release in fitted.releases:
        keys = _free_keys(release, free)
        known = release.model_dump_json(exclude={"name", *keys})
        groups.setdefault((keys, known), []).append(release)
    values: dict[str, float] = {}
    for group in groups.values():
        keys = _free_keys(group[0], free)
        deciding = next((key for key in _RELEASE_ORDER if key in keys), None)
        if deciding is None or any(map(is_list, keys)):
            continue
        places = [getattr(release, deciding) for release in group]
        if deciding == "phi":
            places = [math.remainder(phi, 2 * math.pi) for phi in places]
        for release, index in zip(group, np.argsort(places), strict=True):
            values |= {release.parameter(key): getattr(group[index], key) for key in keys}
    return values


def _at(variables: Sequence[Variable], x: Array, values: Mapping[str, float]) -> Array:
    """Return x with these values, or x unchanged if that would break a limit."""
    pairs = zip(variables, x, strict=True)
    moved = np.array(
        [v.transform.coordinate(values[v.name]) if v.name in values else at for v, at in pairs]
    )
    # Bounds that differ do tell them apart.
    low, high = np.array([variable.limits for variable in variables]).T
    return moved if np.all((low - 1e-9 <= moved) & (moved <= high + 1e-9)) else x


def _pulses_in_order(variables: Sequence[Variable], experiment: Experiment, x: Array) -> Array:
    """Sort free times, and their heights with them. Stated heights tell the pulses apart."""
    x = x.copy()
    for (name, trials), times in lists_of(variables, "times").items():
        release = experiment.release_named(split_name(name)[0])
        assert release
        heights = lists_of(variables, "heights").get((release.parameter("heights"), trials))
        order = np.argsort(x[times])
        if heights:
            x[heights] = x[heights][order]
        if heights or not np.ptp(release.listed("heights")):
            x[times] = x[times][order]
    return x


def in_stated_order(variables: Sequence[Variable], experiment: Experiment, x: Array) -> Array:
    """Return the point with the same signal, the fastest species first and the releases sorted."""
    x = _pulses_in_order(variables, experiment, x)
    if len(experiment.species) < 2 and len(experiment.releases) < 2:
        return x
    shared = [variable.name for variable in variables if variable.reported]
    negative = deficits(experiment.species, experiment.fit.bounds)
    fitted = experiment.with_values(values_at(variables, x, 0))
    x = _at(variables, x, _fastest_first(fitted, shared, negative))
    return _at(variables, x, _earliest_first(fitted, shared))
