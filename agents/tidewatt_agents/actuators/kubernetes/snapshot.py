"""All of the cluster's pods at one time."""

from collections import defaultdict
from collections.abc import Collection, Sequence

from tidewatt_agents.actuators.kubernetes.catalog import Catalog
from tidewatt_agents.actuators.kubernetes.departures import Departures
from tidewatt_agents.actuators.kubernetes.evictions import Evictions
from tidewatt_agents.actuators.kubernetes.node_table import NodeTable
from tidewatt_agents.actuators.kubernetes.placement import Placement
from tidewatt_agents.actuators.kubernetes.pods import Pod
from tidewatt_agents.actuators.kubernetes.rehearsal import Rehearsal


class Snapshot:
    def __init__(self, nodes: NodeTable, pods: Sequence[Pod], catalog: Catalog, evictions: Evictions) -> None:
        self._nodes, self._catalog, self._evictions = nodes, catalog, evictions
        self._pods = pods
        self.by_node: dict[str, list[Pod]] = defaultdict(list)
        self.by_owner: dict[str, list[Pod]] = defaultdict(list)
        for pod in pods:
            self.by_node[pod.node].append(pod)
            self.by_owner[pod.owner.uid].append(pod)

    def rehearsal(self, closed: Collection[str]) -> Rehearsal:
        placement, placed, waiting = self._placement(closed)
        return Rehearsal(placement, placed, waiting, self._evictions.returning)

    def departures(self, closed: Collection[str]) -> Departures:
        placement, _, waiting = self._placement(closed)
        return Departures(placement, waiting)

    def _placement(self, closed: Collection[str]) -> tuple[Placement, list[Pod], list[Pod]]:
        """The placement, the pods that have a node, and the pending ones. An evicted pod counts as pending."""
        placed = [pod for pod in self._pods if pod.node and pod not in self._evictions]
        waiting = [pod for pod in self.by_node[""] if pod.unplaced] + self._evictions.expected()
        placement = Placement(self._nodes, placed + waiting, self._catalog)
        placement.closed |= self._nodes.index.flags(closed)
        return placement, placed, waiting
