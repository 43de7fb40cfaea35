"""The candidate causes, each as what it adds to the experiment. A new cause is added here."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from mcident._types import Array
from mcident.estimation.prepare.blemishes import find_step
from mcident.estimation.prepare.observations import Observations
from mcident.estimation.refine.optimum import Optimum
from mcident.experiment.additions import MAX_PARTS
from mcident.experiment.artefacts import CURVE_KEYS
from mcident.experiment.experiment import Experiment

MEANINGS = {
    "none": "the experiment as written explains the data",
    "noise": "the noise grows with the signal, is correlated, or is cut off",
    "spikes": "a few samples are foreign, such as a bubble",
    "mixer": "a dead volume or a slow sensor",
    "wall": "adsorption on the wall",
    "species": "a second species",
    "extra-peak": "a peak that does not come from this release",
    "baseline": "a curved or jumping baseline",
}
# The measurement that would tell two causes apart.
SEPARATIONS = {
    (
        "mixer",
        "wall",
    ): "Record at a second distance: a wall's effect grows with it, and a mixer's does not.",
    ("mixer", "species"): "Record a pure standard: a mixer distorts it too.",
    ("species", "wall"): "Record a pure standard, or coat the wall: a mixture does not care.",
    "extra-peak": "Record a blank injection: a foreign peak remains.",
    "baseline": "Record without an injection, or for longer before and after the peak.",
}


class Addition(NamedTuple):
    """The tables to add to an experiment, and the parameters that become free."""

    code: str
    tables: dict[str, Any]
    free: tuple[str, ...]
    own: bool = False  # whether each recording has its own values of them

    def applied(self, experiment: Experiment) -> Experiment:
        document, fit = experiment.model_dump(), experiment.fit.model_dump()
        for key, table in self.tables.items():
            document[key] = (
                {**document[key], **table} if key == "wall" else [*document[key], *table]
            )
        fit["free"] = tuple(dict.fromkeys([*fit["free"], *self.free]))
        fit["per_recording"] += self.free * self.own
        if "species" in self.tables:
            fit["bounds"] |= {
                f"{s['name']}.D": b for s in self.tables["species"] if (b := fit["bounds"].get("D"))
            }
            fit["bounds"].pop("D", None)
            fit["free"] = tuple(name for name in fit["free"] if name != "D")
            document["channel"]["D"], document["track"] = None, {}
        return Experiment(**{**document, "fit": fit})


def _unused(experiment: Experiment, name: str) -> str:
    taken = {owner.casefold() for owner, _ in experiment.owners()}
    return next(n for i in itertools.count(1) if (n := name + str(i) * (i > 1)) not in taken)


def _physical(experiment: Experiment) -> Iterator[Addition]:
    free, mixers = experiment.fit.free, [p.name for p in experiment.parts if p.kind == "mixer"]
    flowing = experiment.channel.v0 != 0 or "v0" in free
    lagging = any(name.endswith(".lag") for name in free) or any(
        f"{m}.volume" in free for m in mixers
    )
    if flowing and not lagging and len(experiment.parts) < MAX_PARTS:
        name = _unused(experiment, "dead_volume")
        yield Addition("mixer", {"parts": [{"name": name, "kind": "mixer"}]}, (f"{name}.volume",))
    if "wall.retention" not in free:
        yield Addition("wall", {"wall": {}}, ("wall.retention", "wall.desorption"))
    shared = "D" not in (*experiment.fit.per_recording, *experiment.uncertainty)
    if "D" in free and shared and not any("D" in run.set for run in experiment.recordings):
        fast, slow = _unused(experiment, "fast"), _unused(experiment, "slow")
        names = (f"{fast}.D", f"{slow}.D", f"{fast}.fraction")
        yield Addition("species", {"species": [{"name": fast}, {"name": slow}]}, names)


def _best_pattern(
    patterns: Callable[[Array, int], Array], misses: Array, sd: Array, basis: Array
) -> tuple[float, int, float]:
    """The gain in chi-square, the position and the height of the best of many shifted patterns.

    `patterns` gives the products of a power of them with each column. What the `basis` can do is
    not counted.
    """
    weights = 1 / sd[:, None]
    norms = patterns(weights**2, 2)[:, 0]
    left = np.maximum(norms - np.sum(patterns(basis * weights, 1) ** 2, axis=1), 1e-3 * norms.max())
    products = patterns(misses[:, None] * weights**2, 1)[:, 0]
    best = int(np.argmax(products**2 / left))
    return products[best] ** 2 / left[best], best, products[best] / left[best]


def _artefacts(experiment: Experiment, optimum: Optimum, whole: Observations) -> Iterator[Addition]:
    """Placed where the residuals of the worst trace ask for them."""
    objective, data = optimum.objective, optimum.objective.data
    prediction, jacobian = objective.slopes(optimum.x)
    misses = objective.target - prediction
    trace = max(data.traces, key=lambda t: np.var(misses[t.span]) / t.features.noise**2)
    time, own, receiver = (
        data.time_of(trace),
        misses[trace.span],
        experiment.receivers[trace.receiver].name,
    )
    first, last = min(t[0] for t in data.times), max(t[-1] for t in data.times)
    name, place = _unused(experiment, "baseline"), {"receiver": receiver}
    # A free drift is the first of the curve's terms already.
    keys = CURVE_KEYS[f"{receiver}.drift" in experiment.fit.free :]
    curve = {
        "name": name,
        "kind": "curve",
        **place,
        "at": float(first + last) / 2,
        "width": float(last - first) / 2,
    }
    yield Addition(
        "baseline", {"artefacts": [curve]}, tuple(f"{name}.{k}" for k in keys), len(data.names) > 1
    )
    if len(data.names) > 1:  # a step or a peak belongs to one recording
        return
    basis, sd = np.linalg.qr(jacobian[trace.span])[0], objective.sd[trace.span]
    raw = whole.traces[data.traces.index(trace)]
    # A plain jump is taken as it is: just before the pulse it may have been left out as a spike.
    if not experiment.artefacts and (jump := find_step(whole.values[raw.span], raw.features.noise)):
        at, height = jump
        edge = whole.time_of(raw)[at : at + 2]
    else:
        _, at, height = _best_pattern(
            lambda c, _: np.cumsum(c[::-1], axis=0)[-2::-1], own, sd, basis
        )
        edge = time[at : at + 2]
    step = {
        "name": name,
        "kind": "step",
        **place,
        "at": float(edge.mean()),
        "height": float(height),
    }
    yield Addition("baseline", {"artefacts": [step]}, (f"{name}.height",))
    spacing, found = np.ptp(time) / (len(time) - 1), []
    for width in np.geomspace(1.5, max(trace.features.outline.width / spacing, 2), 7).tolist():
        kernel = np.exp(-((np.arange(-int(4 * width), int(4 * width) + 1) / width) ** 2) / 2)

        def patterns(columns: Array, power: int, kernel: Array = kernel) -> Array:
            return np.asarray(ndimage.convolve1d(columns, kernel**power, axis=0, mode="constant"))

        found.append((*_best_pattern(patterns, own, sd, basis), width))
    _, at, height, width = max(found)
    name = _unused(experiment, "foreign")
    peak = {
        "name": name,
        "kind": "peak",
        **place,
        "at": float(time[at]),
        "width": float(width * spacing),
        "height": float(height),
    }
    yield Addition(
        "extra-peak", {"artefacts": [peak]}, tuple(f"{name}.{k}" for k in ("at", "width", "height"))
    )


def additions(experiment: Experiment, optimum: Optimum, whole: Observations) -> list[Addition]:
    """Those that this experiment does not have already. `whole` still holds the spikes."""
    return [*_physical(experiment), *_artefacts(experiment, optimum, whole)]
