"""The flow rate in each tube of a network, from Poiseuille's law and conservation.

A tube carries Q = (p_from - p_to) / resistance, where the resistance goes with length / radius⁴.
A tank has no resistance, and a pump fixes Q. What flows into a node flows out of it, except at the
open ends, which all have the same pressure. The viscosity cancels.
"""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.linalg import spsolve

from mcident._types import Array
from mcident.experiment.display import shown_value

_BALANCED = 1e-3  # the share by which pumps may disagree, as flow rates are typed with few digits
_NAMED = 5  # the most tubes or nodes that a message lists
_OUTSIDE = ""  # stands for all open ends together; no node can have this name


class Joint(NamedTuple):
    """How one tube is joined to the network. It holds nothing that a fit could vary."""

    name: str
    start: str
    end: str
    is_tank: bool
    pumped: bool
    either_way: bool = False


def listed(names: Sequence[str]) -> str:
    """Return the first few of these names in quotes, for a message."""
    shown = ", ".join(f"'{name}'" for name in names[:_NAMED])
    return shown if len(names) <= _NAMED else f"{shown} and {len(names) - _NAMED} more"


def _require_connected(joints: Sequence[Joint]) -> None:
    pieces = DisjointSet(node for joint in joints for node in (joint.start, joint.end))
    for joint in joints:
        pieces.merge(joint.start, joint.end)
    apart = [joint.name for joint in joints if not pieces.connected(joint.start, joints[0].start)]
    if apart:
        raise ValueError(
            f"tubes: {listed(apart)} cannot be reached from '{joints[0].name}'; check the names "
            "of their nodes in `from` and `to`"
        )


def _require_pumps_in_loops(joints: Sequence[Joint]) -> None:
    feeding: dict[str, list[str]] = {}
    for joint in joints:
        if not (joint.pumped or joint.either_way):
            feeding.setdefault(joint.end, []).append(joint.start)
    try:
        TopologicalSorter(feeding).prepare()
    except CycleError as error:
        nodes = error.args[1]
        steps = set(zip(nodes, nodes[1:], strict=False))
        loop = [joint.name for joint in joints if (joint.start, joint.end) in steps]
        raise ValueError(
            f"tubes: the loop of {listed(loop)} has no pump; give one of them a flow_rate. If "
            "the flow may run against their `from` and `to`, write either_way = true"
        ) from None


class Layout:
    """The part of the flow problem that depends only on how the tubes are joined.

    An open end is a node that only one tube touches. If the pumps could not work with these
    alone, so is each node at which tubes only begin or only end, such as a shared drain.

    Raises `ValueError` if the network is in pieces, if a loop has no pump, or if tanks leave a
    flow undetermined.
    """

    def __init__(self, joints: Sequence[Joint]) -> None:
        _require_connected(joints)
        _require_pumps_in_loops(joints)
        self.joints = joints
        self.pumped = np.array([joint.pumped for joint in joints])
        touching = Counter(node for joint in joints for node in (joint.start, joint.end))
        self.nodes = {node: i for i, node in enumerate(touching)}
        self.open_ends = {node for node, count in touching.items() if count == 1}
        if any(len(set(signs.values())) == 1 for _, signs in self._enclosed()):
            self.open_ends = {j.start for j in joints} ^ {j.end for j in joints}
        self._require_determined()
        self._enclosures = self._enclosed()
        # Pressures count from the open ends, or from one node of a part that pumps enclose.
        fixed = self.open_ends | {nodes[0] for nodes, _ in self._enclosures}
        rows = [self.nodes[node] for joint in joints for node in (joint.start, joint.end)]
        columns = np.repeat(np.arange(len(joints)), 2)
        outflow = sparse.csr_array((np.tile([1.0, -1.0], len(joints)), (rows, columns)))
        self._outflow = outflow[[i for node, i in self.nodes.items() if node not in fixed]]
        driven = self._outflow[:, ~self.pumped]
        self._coupling = sparse.block_array([[None, driven.T], [driven, None]], format="csc")

    def _place(self, node: str) -> str:
        return _OUTSIDE if node in self.open_ends else node

    def _enclosed(self) -> list[tuple[list[str], dict[int, int]]]:
        """Return the groups of nodes that only pumps join to the open ends.

        Each comes with the indices of those pumps, as 1 for an inflow and -1 for an outflow.
        """
        groups = DisjointSet([_OUTSIDE, *map(self._place, self.nodes)])
        for joint in self.joints:
            if not joint.pumped:
                groups.merge(self._place(joint.start), self._place(joint.end))
        found = []
        for group in groups.subsets():
            if _OUTSIDE not in group:
                signs = {
                    k: (j.end in group) - (j.start in group) for k, j in enumerate(self.joints)
                }
                found.append((sorted(group), {k: sign for k, sign in signs.items() if sign}))
        return found

    def _require_determined(self) -> None:
        joined = DisjointSet([_OUTSIDE, *map(self._place, self.nodes)])
        for joint in self.joints:
            ends = self._place(joint.start), self._place(joint.end)
            if joint.is_tank and not joint.pumped and not joined.merge(*ends):
                raise ValueError(
                    f"tubes: tanks have no resistance, so nothing decides the flow through "
                    f"'{joint.name}'; give it a flow_rate, or put a tube in series with it"
                )

    def bound_pumps(self) -> set[str]:
        """Return the names of the pumps whose flow conservation ties to that of other pumps."""
        return {self.joints[k].name for _, signs in self._enclosures for k in signs}

    def require_balance(self, pumped_flows: Array) -> None:
        """Raise `ValueError` if pumps push more into some nodes than they take out, or less."""
        for nodes, signs in self._enclosures:
            inflows = np.array([sign * pumped_flows[k] for k, sign in signs.items()])
            if abs(inflows.sum()) > _BALANCED * np.abs(inflows).sum():
                pumps = listed([self.joints[k].name for k in signs])
                into = shown_value(inflows[inflows > 0].sum(), "m^3/s")
                out_of = shown_value(abs(inflows[inflows < 0].sum()), "m^3/s")
                raise ValueError(
                    f"tubes: the pumped flows of {pumps} contradict each other. They bring "
                    f"{into} to the node(s) {listed(nodes)}, and take {out_of} away. "
                    "Remove a flow_rate, or add a tube to an open end"
                )

    def flows(self, resistances: Array, pumped_flows: Array) -> Array:
        """Return each tube's flow rate from its node `from` to its node `to`.

        Both arguments have an entry for each tube. Resistances may be in any unit.
        """
        flows = np.where(self.pumped, pumped_flows, 0.0)
        if self.pumped.all():
            return flows
        own = resistances[~self.pumped]
        # The unknowns are the driven flows, and then the pressures.
        diagonal = np.zeros(self._coupling.shape[0])
        diagonal[: len(own)] = -own / (own.max() or 1.0)
        known = np.append(np.zeros(len(own)), -(self._outflow @ flows))
        solution = spsolve(self._coupling + sparse.diags_array(diagonal), known)
        flows[~self.pumped] = solution[: len(own)]
        return flows


@lru_cache(maxsize=16)
def layout_of(joints: tuple[Joint, ...]) -> Layout:
    """Return the layout of these joints, which is built only once."""
    return Layout(joints)
