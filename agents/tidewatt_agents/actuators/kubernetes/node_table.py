"""The nodes as columns, so that a constraint is judged for all of them at once."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from tidewatt_agents.actuators.kubernetes.needs import Needs
from tidewatt_agents.actuators.kubernetes.objects import Node, NodeSelector, Requirement, Taint, Toleration
from tidewatt_agents.actuators.kubernetes.quantities import units
from tidewatt_agents.actuators.kubernetes.selectors import Selector, holds, tolerates
from tidewatt_agents.servers import ServerIndex
from tidewatt_models.base import Floats, Ints
from tidewatt_models.fleet.inventory import Flags

# The taints that a node gets by being cordoned or off, and loses when it is back.
_PASSING = ("node.kubernetes.io/", "node.cloudprovider.kubernetes.io/", "node.cilium.io/agent-not-ready")


class NodeTable:
    def __init__(self, nodes: Sequence[Node]) -> None:
        self._nodes = nodes
        self.index = ServerIndex(node.metadata.name for node in nodes)
        self.ready = np.array([node.ready and not node.metadata.deletion_timestamp for node in nodes], dtype=bool)
        self.cordoned = np.array([node.spec.unschedulable for node in nodes], dtype=bool)
        self._tainted: dict[Taint, list[int]] = defaultdict(list)
        for row, node in enumerate(nodes):
            for taint in node.spec.taints:
                self._tainted[taint].append(row)
        self._allocatable: dict[str, Floats] = {}
        self._labels: dict[str, tuple[list[str | None], Ints]] = {}
        self._holding: dict[Requirement, Flags] = {}

    def __len__(self) -> int:
        return len(self.index)

    def allocatable(self, resource: str) -> Floats:
        if resource not in self._allocatable:
            amounts = [units(resource, node.status.allocatable.get(resource, "0")) for node in self._nodes]
            self._allocatable[resource] = np.array(amounts, dtype=float)
        return self._allocatable[resource]

    def total(self, resource: str) -> float:
        return float(self.allocatable(resource).sum())

    def domains(self, key: str) -> Ints:
        """A number for each value of the label, and 0 for a node that lacks it."""
        return self._label(key)[1]

    def largest_domain(self, key: str) -> int:
        """The most nodes that share a value of the label."""
        return int(np.bincount(self.domains(key))[1:].max(initial=0))

    def wanted_by(self, pod: Needs) -> Flags:
        return self.matching(pod.node_selector) & self.selected(pod.node_affinity)

    def selected(self, selector: NodeSelector | None) -> Flags:
        chosen = np.full(len(self), selector is None)
        for term in selector.node_selector_terms if selector else ():
            if term.match_expressions or term.match_fields:
                flags = self.matching(term.match_expressions)
                for name in term.match_fields:  # the only field that can be selected
                    flags &= self.index.flags(name.values) == (name.operator == "In")
                chosen |= flags
        return chosen

    def matching(self, selector: Selector) -> Flags:
        flags = np.ones(len(self), dtype=bool)
        for requirement in selector:
            if requirement not in self._holding:
                values, domains = self._label(requirement.key)
                self._holding[requirement] = np.array([holds(requirement, value) for value in values])[domains]
            flags &= self._holding[requirement]
        return flags

    def tolerated(self, tolerations: Sequence[Toleration], once_back: bool = False) -> Flags:
        flags = np.ones(len(self), dtype=bool)
        for taint, rows in self._tainted.items():
            if not (tolerates(tolerations, taint) or (once_back and taint.key.startswith(_PASSING))):
                flags[rows] = False
        return flags

    def _label(self, key: str) -> tuple[list[str | None], Ints]:
        if key not in self._labels:
            numbers: dict[str | None, int] = {None: 0}
            domains = [numbers.setdefault(node.metadata.labels.get(key), len(numbers)) for node in self._nodes]
            self._labels[key] = list(numbers), np.array(domains, dtype=np.int64)
        return self._labels[key]
