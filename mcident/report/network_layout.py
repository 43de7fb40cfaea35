"""Where a drawing puts the nodes and tubes of a network.

This is Sugiyama's layered layout. The flow runs from left to right, except where a loop returns.
Each tube has a waypoint in every layer that it crosses, so that tubes in parallel stay apart.
"""

from collections.abc import Hashable
from itertools import pairwise

import networkx as nx
import numpy as np
from scipy.interpolate import PchipInterpolator

from mcident._types import Array
from mcident.experiment.network import Network

_SWEEPS = 4  # that reorder the layers, to spare crossings
_POINTS = 41  # on each tube's curve


def _layers_of_nodes(network: Network) -> dict[int, int]:
    """Return an even number for each node, which grows along every flow that closes no loop."""
    graph = nx.DiGraph((vessel.inlet, vessel.outlet) for vessel in network.vessels)
    finished = {node: k for k, node in enumerate(nx.dfs_postorder_nodes(graph))}
    graph.remove_edges_from([(u, v) for u, v in graph.edges if finished[u] <= finished[v]])
    generations = enumerate(nx.topological_generations(graph))
    return {node: 2 * k for k, generation in generations for node in generation}


def _untangled(graph: nx.Graph, layer_of: dict[Hashable, int]) -> dict[int, list[Hashable]]:
    """Return each layer's points, ordered by the mean height of their neighbours."""
    layers: dict[int, list[Hashable]] = {k: [] for k in sorted(set(layer_of.values()))}
    for point in nx.dfs_preorder_nodes(graph):
        layers[layer_of[point]].append(point)
    height = {p: k - (len(one) - 1) / 2 for one in layers.values() for k, p in enumerate(one)}
    for side in (-1, 1) * _SWEEPS + (-1,):
        for layer in sorted(layers, reverse=side > 0):
            points = layers[layer]
            beside = {
                p: [height[q] for q in graph[p] if layer_of[q] == layer + side] for p in points
            }
            wanted = {p: np.mean(beside[p] or height[p]) for p in points}
            points.sort(key=wanted.__getitem__)
            height |= {p: k - (len(points) - 1) / 2 for k, p in enumerate(points)}
    return layers


def _curve(waypoints: Array) -> Array:
    """Return evenly spaced points on a smooth curve through these."""
    if (waypoints[0] == waypoints[-1]).all():  # a tube that returns to its own node is a ring
        turn = np.linspace(0, 2 * np.pi, _POINTS)
        return np.asarray(waypoints[0] + np.column_stack([np.sin(turn), 1 - np.cos(turn)]) / 2)
    steps = np.arange(len(waypoints))
    return np.asarray(PchipInterpolator(steps, waypoints)(np.linspace(0, steps[-1], _POINTS)))


def curves_of(network: Network) -> dict[str, Array]:
    """Return each vessel's curve from its inlet to its outlet, as rows of x and y.

    Neighbouring layers, and neighbours in a layer, are 1 apart.
    """
    of_node = _layers_of_nodes(network)
    layer_of: dict[Hashable, int] = dict(of_node.items())
    chains: dict[str, list[Hashable]] = {}
    graph = nx.Graph()
    for vessel in network.vessels:
        first, last = of_node[vessel.inlet], of_node[vessel.outlet]
        crossed = range(first, last, 1 if last > first else -1)[1:]
        layer_of |= {(vessel.name, layer): layer for layer in crossed}
        waypoints = [(vessel.name, layer) for layer in crossed]
        chains[vessel.name] = [vessel.inlet, *waypoints, vessel.outlet]
        graph.add_edges_from(pairwise(chains[vessel.name]))
    layers = _untangled(graph, layer_of)
    places = nx.multipartite_layout(graph, subset_key=layers)
    span = np.ptp(list(places.values()), axis=0).max()
    downwards = np.array([1, -1])  # so that what is listed first is drawn on top
    scale = downwards * max(len(layers) - 1, max(map(len, layers.values())) - 1) / (span or 1.0)
    return {
        name: _curve(scale * np.array([places[point] for point in chain]))
        for name, chain in chains.items()
    }
