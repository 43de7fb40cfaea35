"""A linear signal-flow graph, solved for many values of the Laplace variable s at once.

Each edge multiplies the signal at its tail by a transfer function, and each node adds up what
arrives: x = H(s) x + inputs. Without loops, one sweep in topological order solves this. Loops are
cut at a few nodes, whose signals are carried through the sweep as further unknowns, and a small
dense system then closes them. The cost goes with the edges, however many routes there are.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from graphlib import TopologicalSorter

import numpy as np

from mcident._types import Array


def _reached(starts: Iterable[int], edges: Iterable[tuple[int, int]]) -> set[int]:
    """Return the nodes to which these edges lead from these starts, and the starts themselves."""
    following: dict[int, list[int]] = {}
    for tail, head in edges:
        following.setdefault(tail, []).append(head)
    found = set(starts)
    frontier = list(found)
    while frontier:
        fresh = set(following.get(frontier.pop(), ())) - found
        found |= fresh
        frontier += fresh
    return found


@dataclass(frozen=True, eq=False)
class SignalFlow:
    """A graph of numbered nodes. Each of the `edges` is a pair of its tail and its head.

    Every loop must pass through one of the nodes `cuts`.
    """

    edges: tuple[tuple[int, int], ...]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    cuts: tuple[int, ...] = ()

    @cached_property
    def _reversed(self) -> "SignalFlow":
        edges = tuple((head, tail) for tail, head in self.edges)
        return SignalFlow(edges, self.outputs, self.inputs, self.cuts)

    @cached_property
    def used(self) -> list[int]:
        """The indices of the edges that lie between an input and an output."""
        fed = _reached(self.inputs, self.edges)
        heard = _reached(self.outputs, self._reversed.edges)
        return [k for k, (tail, head) in enumerate(self.edges) if tail in fed and head in heard]

    @cached_property
    def _open_cuts(self) -> list[int]:
        """The cuts that lie on a loop of used edges."""
        edges = [self.edges[k] for k in self.used]
        return [
            cut
            for cut in self.cuts
            if cut in _reached((head for tail, head in edges if tail == cut), edges)
        ]

    @cached_property
    def _sweep(self) -> list[tuple[int, list[tuple[int, int]]]]:
        """The nodes in topological order, each with the index and the head of its used edges."""
        leaving: dict[int, list[tuple[int, int]]] = {}
        order: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(self.outputs, ()))
        for k in self.used:
            tail, head = self.edges[k]
            leaving.setdefault(tail, []).append((k, head))
            order.add(tail)
            if head not in self._open_cuts:
                order.add(head, tail)
        return [(node, leaving.get(node, [])) for node in order.static_order()]

    def solve(self, transfer: Callable[[int], Array | float], count: int) -> Array:
        """Return the transfer functions of the whole graph, with shape (outputs, inputs, count).

        `transfer` gives that of an edge, by its index, at the `count` values of s.
        """
        if len(self.inputs) > len(self.outputs):  # the transposed system has fewer columns
            return self._reversed.solve(transfer, count).swapaxes(0, 1)
        given = len(self.inputs)
        cuts = self._open_cuts
        units = np.eye(given + len(cuts))[:, :, None]
        nothing = np.zeros((given + len(cuts), count), complex)
        arrived = {node: units[k] for k, node in enumerate(self.inputs)}
        outputs = dict.fromkeys(self.outputs, nothing)
        for node, leaving in self._sweep:
            signal = units[given + cuts.index(node)] if node in cuts else arrived.pop(node, nothing)
            if node in outputs:
                outputs[node] = nothing + signal
            for edge, head in leaving:
                passed = signal * transfer(edge)
                arrived[head] = arrived[head] + passed if head in arrived else passed
        seen = np.array(list(outputs.values()))
        if not cuts:
            return seen
        returned = np.array([nothing + arrived[cut] for cut in cuts]).transpose(2, 0, 1)
        at_cuts = np.linalg.solve(np.eye(len(cuts)) - returned[..., given:], returned[..., :given])
        return np.asarray(seen[:, :given] + np.einsum("ocs,sci->ois", seen[:, given:], at_cuts))

    def _extreme(
        self, delays: Sequence[float], pick: Callable[[float, float], float]
    ) -> list[float]:
        """Return the least or the greatest sum of the edges' delays, for each reached output."""
        sums = dict.fromkeys(self.inputs, 0.0)
        for _ in range(1 + len(self._open_cuts)):  # a route may pass each cut once
            for node, leaving in self._sweep:
                for edge, head in leaving if node in sums else ():
                    total = sums[node] + delays[edge]
                    sums[head] = pick(total, sums.get(head, total))
        return [sums[node] for node in self.outputs if node in sums]

    def earliest(self, delays: Sequence[float]) -> float:
        """Return the least sum of the edges' delays on a route from an input to an output."""
        return min(self._extreme(delays, min), default=math.inf)

    def latest(self, delays: Sequence[float]) -> float:
        """Return the greatest such sum, which is infinite if a route can go round a loop."""
        return math.inf if self._open_cuts else max(self._extreme(delays, max), default=0.0)


@lru_cache(maxsize=32)
def signal_flow(
    edges: tuple[tuple[int, int], ...],
    inputs: tuple[int, ...],
    outputs: tuple[int, ...],
    cuts: tuple[int, ...] = (),
) -> SignalFlow:
    """Return this graph. It is analysed only once, as a fit asks for the same one many times."""
    return SignalFlow(edges, inputs, outputs, cuts)
