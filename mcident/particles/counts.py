"""A whole experiment's particles: those of every release, seen through every sensor."""

import numpy as np

from mcident._types import Array, Progress
from mcident.errors import InputError
from mcident.experiment.additions import deficits
from mcident.experiment.experiment import Experiment
from mcident.particles.tallies import Tallies
from mcident.particles.walker import Walker


def _walkers(experiment: Experiment, times: Array, threads: int | None = None) -> list[Walker]:
    """Return a walker for each release. A delay that all receivers share only shifts the clock."""
    for receiver in experiment.receivers:
        for key in ("smoothing", "binding"):
            if getattr(receiver, key):
                raise InputError(
                    f"{receiver.parameter(key)}: the particle walk has none; remove it, or use "
                    "another noise model"
                )
        if receiver.lag and receiver.integration:
            raise InputError(
                f"{receiver.parameter('lag')}: the particle walk takes a lag or an integration, "
                "but not both; remove one, or use another noise model"
            )
    for name in deficits(experiment.species, {}):
        raise InputError(
            f"{name}.fraction: particles cannot be walked in a negative number; remove this "
            "species, or use another noise model"
        )
    delays = {receiver.delay for receiver in experiment.receivers}
    if len(delays) > 1:
        raise InputError("delay: the particle walk takes one for all receivers; make them equal")
    seen_at = times - delays.pop()
    return [
        Walker(experiment.with_tables(release=r), seen_at, threads) for r in experiment.releases
    ]


def walked_signals(
    experiment: Experiment,
    times: Array,
    particles: int | None,
    seed: int,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Array:
    """Return the signals, shape (times, receivers), from `particles` in each pulse."""
    tallies = Tallies(experiment, times)
    walkers = _walkers(experiment, tallies.stops, threads)
    each = [walker.signals(particles, (seed, 2 * i), progress) for i, walker in enumerate(walkers)]
    return tallies.signals(np.sum(each, axis=0))


def walked_covariance(
    experiment: Experiment, times: Array, weights: Array, matter: Array | None = None
) -> tuple[Array, Array]:
    """Return `Walker.covariance` summed over the releases, whose particles are independent."""
    tallies = Tallies(experiment, times)
    weights = tallies.transposed(weights)
    each = [walker.covariance(weights, matter) for walker in _walkers(experiment, tallies.stops)]
    covariances, hits = zip(*each, strict=True)
    return np.sum(covariances, axis=0), np.sum(hits, axis=0)


def steps_of_one(experiment: Experiment, times: Array) -> float:
    """Return about how many steps a particle of the only release takes, up to the last time."""
    return _walkers(experiment, Tallies(experiment, times).stops)[0].steps_each
