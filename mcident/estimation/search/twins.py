"""Twins are solutions that give nearly the same signal: mirror images and shifted trains."""

from collections.abc import Iterator

from mcident.estimation.search.taylor import link_scales, typical_D
from mcident.experiment.experiment import Experiment
from mcident.experiment.receiver import Receiver

# A train is also tried earlier and later by these numbers of symbols.
_SLIPS = (-1, -0.5, 0.5, 1)
# Below this Peclet number, based on the distance, a release upstream looks like one downstream.
_DIFFUSIVE = 3.0


def twins(
    experiment: Experiment, sought: set[str], clearest: Receiver
) -> Iterator[dict[str, float]]:
    """Yield the values that turn this fitted experiment into each of its twins.

    Only `sought` parameters change. `clearest` is the receiver with the best signal-to-noise ratio.
    """
    link = link_scales(experiment)
    diffusive = link.speed * link.distance < _DIFFUSIVE * typical_D(experiment)
    axis = max(experiment.receivers, key=lambda r: (bool(r.r), r.name == clearest.name))
    for release in experiment.releases:
        if (name := release.parameter("phi")) in sought and axis.r:
            yield {name: 2 * axis.phi - release.phi}
        if (name := release.parameter("time")) in sought and len(release.slots()) > 1:
            for symbols in _SLIPS:
                yield {name: release.time + symbols * (release.symbol_interval or 0.0)}
        if (name := release.parameter("z")) in sought and diffusive and not experiment.tubes:
            yield {name: 2 * (clearest.z or 0.0) - (release.z or 0.0)}
    for receiver in experiment.receivers:
        if (name := receiver.parameter("phi")) in sought:
            yield {name: 2 * experiment.first_release.phi - receiver.phi}
