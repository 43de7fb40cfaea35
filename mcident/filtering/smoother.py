"""A second pass over recorded data, and the backward pass by which every sample informs all.

The backward pass is that of Rauch, Tung and Striebel, in the whitened coordinates. A cycle turned
the coordinates w before it into those after it, w', by

    w = mean + factor @ (turn @ w' + what the compression dropped).

So if all samples give w' the mean m and the covariance C, they give w

    mean + factor @ turn @ m    and    factor @ (I + turn @ (C - I) @ turn.T) @ factor.T.
"""

import math
from collections.abc import Callable

import numpy as np

from mcident._types import Array
from mcident.errors import InputError
from mcident.filtering.cycle import Mode, Step
from mcident.filtering.response_plant import ResponsePlant
from mcident.filtering.running import RunningFilter

_MAX_STORED = 2e8  # numbers
_FURTHER_DIRECTIONS = 8  # that a belief holds between two compressions


def _smooth(steps: list[Step], roots: list[Array], means: Array, deviations: Array) -> None:
    """Turn the filtered means and deviations of a view with these roots into smoothed ones."""
    mean = np.zeros(len(roots[-1]))
    covariance = np.eye(len(roots[-1]))
    for i in reversed(range(len(steps))):
        root = roots[i]
        # The directions that the next cycle added come last, and have no part in this one.
        mean = mean[: len(root)]
        covariance = covariance[: len(root), : len(root)]
        means[i] += mean @ root
        deviations[i] = np.sqrt(np.maximum(np.einsum("ij,ij->j", root, covariance @ root), 0))
        update, turn = steps[i].update, steps[i].turn
        kept = update.factor if turn is None else update.factor @ turn
        mean = update.mean + kept @ mean
        learnt = kept @ (covariance - np.eye(len(root))) @ kept.T
        covariance = update.factor @ update.factor.T + learnt


def second_pass(
    running: RunningFilter,
    times: Array,
    readings: Array,
    view: Callable[[Array], Array],
    smooth: bool,
) -> tuple[Array, Array]:
    """Return the mean and the deviation, at each time, of a linear `view` of the filter's vector.

    The filter has seen the data, so its noise and its anchor are known.

    Raises
    ------
    InputError
        If the smoother would need too much memory.
    """
    cycle = running.cycle
    belief = running.fresh()
    before = -math.inf
    size = belief.head + cycle.rank + _FURTHER_DIRECTIONS
    if smooth and len(times) * size * (2 * size + view(belief.point).size) > _MAX_STORED:
        raise InputError("this is too much to smooth in memory; choose a window, or fewer points")
    steps = []
    roots = []
    means = np.empty((len(times), view(belief.point).size))
    deviations = np.empty_like(means)
    for i, time in enumerate(times.tolist()):
        mode: Mode = "held" if time <= running.settled_at else running.method
        if isinstance(running.plant, ResponsePlant):
            running.plant.held = mode == "held"
        if mode != "held":
            cycle.release(belief)
        cloud = cycle.predict(belief, before, time, mode)
        step = cycle.update(belief, time, readings[i], mode, cloud)
        before = time
        root = view(belief.root)
        means[i] = view(belief.mean)
        deviations[i] = np.linalg.norm(root, axis=0)
        if smooth:
            steps.append(step)
            roots.append(root.copy())
    if smooth:
        _smooth(steps, roots, means, deviations)
    return means, deviations
