"""Measuring time and memory."""

import time
import tracemalloc

import numpy as np

from mcident.threads import single_threaded


def seconds(work, repeats=5, before=lambda: None):
    """The median time."""
    taken = []
    for _ in range(repeats):
        before()
        start = time.perf_counter()
        work()
        taken.append(time.perf_counter() - start)
    return float(np.median(taken))


def megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def solve_by_the_paper():
    """The seconds for one dense eigendecomposition of its 1040 x 1040 matrix, on one thread."""
    matrix = np.random.default_rng(0).standard_normal((1040, 1040))
    with single_threaded():
        return seconds(lambda: np.linalg.eig(matrix), 3)
