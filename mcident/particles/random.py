"""Random numbers that compile into the walk: SplitMix64, and Marsaglia and Tsang's ziggurat on it.

NumPy's generators are called through a pointer, which costs more than the rest of a step. Each
function takes the generator's state and returns the next one with its number.
"""

import math

import numpy as np

from mcident._types import Array
from mcident.compiled import compiled

_LAYERS = 1024
_TAIL = 4.038849846109504  # where the base layer's tail begins, for this many layers


def _edges() -> Array:
    """Return the widths of layers of equal area under exp(-x²/2), from the base to the top."""
    height = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / height, _TAIL]
    for _ in range(_LAYERS - 2):
        height += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(height)))
    return np.array([*edges, 0.0])


EDGES = _edges()


@compiled()
def _bits(state: np.uint64) -> tuple[np.uint64, np.int64]:
    """Return 64 random bits, by SplitMix64."""
    state += np.uint64(0x9E3779B97F4A7C15)
    mixed = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, np.int64(mixed ^ (mixed >> np.uint64(31)))


@compiled()
def uniform(state: np.uint64) -> tuple[np.uint64, float]:
    """Return a uniform number strictly between 0 and 1."""
    state, bits = _bits(state)
    return state, float(((bits >> 12) + 0.5) * 2.0**-52 + 0.5)


@compiled()
def _at_the_edge(state: np.uint64, layer: int, x: float) -> tuple[np.uint64, float]:
    """Accept or redraw the rare point that lies where its layer sticks out of the curve."""
    while abs(x) >= EDGES[layer + 1]:
        state, u = uniform(state)
        if layer == 0:
            state, v = uniform(state)
            beyond = -math.log(u) / _TAIL
            if -2 * math.log(v) > beyond**2:
                return state, math.copysign(_TAIL + beyond, x)
            continue
        low = math.exp(-(EDGES[layer] ** 2) / 2)
        high = math.exp(-(EDGES[layer + 1] ** 2) / 2)
        if low + u * (high - low) < math.exp(-x * x / 2):
            break
        state, bits = _bits(state)
        layer = int(bits & (_LAYERS - 1))
        x = (bits >> 11) * 2.0**-52 * EDGES[layer]
    return state, x


@compiled()
def normal(state: np.uint64) -> tuple[np.uint64, float]:
    """Return a standard normal number."""
    state, bits = _bits(state)
    layer = int(bits & (_LAYERS - 1))
    x = (bits >> 11) * 2.0**-52 * EDGES[layer]
    if abs(x) >= EDGES[layer + 1]:
        state, x = _at_the_edge(state, layer, x)
    return state, x
