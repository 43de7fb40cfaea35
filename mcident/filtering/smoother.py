"""A second pass over recorded data, and the backward pass by which every sample informs all."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mcident._types import Array
from mcident.errors import InputError
from mcident.filtering.cycle import Step
from mcident.filtering.running import RunningFilter

_MAX_STORED = 2e8


def second_pass(
    running: RunningFilter,
    times: Array,
    readings: Sequence[Array],
    view: Callable[[Array], Array],
    smooth: bool,
) -> tuple[Array, Array]:
    """The mean and deviation, at each time, of a linear `view` of the vector.

    The filter has seen the data, so its noise and its point of linearisation are known.
    """
    belief = running.fresh()
    before = -math.inf
    size = belief.head + running.cycle.rank + 6
    if smooth and len(times) * size * (2 * size + view(belief.point).size) > _MAX_STORED:
        raise InputError("this is too much to smooth in memory; choose a window, or fewer points")
    steps: list[tuple[Step, Array]] = []
    means = []
    deviations = []
    for time, row in zip(times, readings, strict=True):
        held = time <= running.settled_at
        if not held:
            running.cycle.release(belief)
        step = running.cycle(belief, before, time, row, "held" if held else running.method)
        root = view(belief.root)
        before = time
        means.append(view(belief.mean).copy())
        deviations.append(np.linalg.norm(root, axis=0))
        if smooth:
            steps.append((step, root.copy()))
    if steps:
        mean = np.zeros(len(steps[-1][1]))
        covariance = np.eye(len(steps[-1][1]))
    for i, (step, root) in reversed(list(enumerate(steps))):
        # The directions that the next cycle added come last, and have no part in this one.
        mean = mean[: len(root)]
        covariance = covariance[: len(root), : len(root)]
        means[i] += mean @ root
        deviations[i] = np.sqrt(np.maximum(np.einsum("ij,ij->j", root, covariance @ root), 0))
        kept = step.factor @ step.turn
        mean = step.mean + kept @ mean
        covariance = step.factor @ step.factor.T + kept @ (covariance - np.eye(len(root))) @ kept.T
    return np.array(means), np.array(deviations)
