"""One cycle's view of the cluster. Beyond the nodes, each part is read only if a decision needs it."""

from collections.abc import Collection
from functools import cached_property

from tidewatt_agents.actuators import marks
from tidewatt_agents.actuators.kubernetes.api import PREFIX, Api
from tidewatt_agents.actuators.kubernetes.catalog import Catalog
from tidewatt_agents.actuators.kubernetes.evictions import Evictions
from tidewatt_agents.actuators.kubernetes.node_table import NodeTable
from tidewatt_agents.actuators.kubernetes.objects import Node
from tidewatt_agents.actuators.kubernetes.placement import Placement
from tidewatt_agents.actuators.kubernetes.pod_lists import PodLists
from tidewatt_agents.actuators.kubernetes.pods import Pod
from tidewatt_agents.actuators.kubernetes.snapshot import Snapshot
from tidewatt_agents.actuators.kubernetes.unplaced import takers
from tidewatt_agents.actuators.protocols import DriverError
from tidewatt_models.fleet.inventory import Flags
from tidewatt_runtime.http.client import CallError

OURS = PREFIX + "drained"  # on a node that we cordoned: when


class Survey:
    def __init__(self, api: Api, lists: PodLists, evictions: Evictions) -> None:
        self._lists, self._evictions = lists, evictions
        self.catalog = Catalog(api.items)
        self.nodes: dict[str, Node] = {node.metadata.name: node for node in api.items("/api/v1/nodes", Node)}
        self.closed_at = {
            name: marks.moment(node.metadata.annotations[OURS])
            for name, node in self.nodes.items()
            if node.spec.unschedulable and OURS in node.metadata.annotations
        }
        # The pods that must leave or end before their node stops. They are read before the unplaced ones, so that
        # none is missed on its way.
        self.remaining = {
            name: [pod for pod in lists.on(name) if not pod.stays] for name in self.closed_at if self.nodes[name].ready
        }
        self._unplaced = lists.unplaced() if self.closed_at else []
        self.failure: str | None = None  # of the list of all pods

    @cached_property
    def table(self) -> NodeTable:
        return NodeTable(list(self.nodes.values()))

    @cached_property
    def snapshot(self) -> Snapshot | None:
        """All the cluster's pods, or None if they cannot be listed now. Nodes must still be uncordoned then."""
        try:
            pods = self._lists.all()
        except (DriverError, CallError) as error:
            self.failure = f"cannot list all pods: {error}"
            return None
        if pods is None:
            return None
        self._evictions.follow(pods)
        return Snapshot(self.table, pods, self.catalog, self._evictions)

    def busy(self, node: str) -> bool:
        """Whether a node that we closed has a pod left, or may yet be needed for one that has no place."""
        if node not in self.remaining:
            return False
        if self.remaining[node] or any(flags[self.table.index.rows[node]] for flags in self._takers.values()):
            return True
        return node in self._evictions.nodes() and (self.snapshot is None or node in self._evictions.nodes())

    def unschedulable(self, nodes: Collection[str]) -> list[Pod]:
        """The pods that the scheduler cannot place, and that one of these closed nodes could take."""
        if not self._takers:
            return []
        chosen = self.table.index.flags(nodes)
        return [pod for pod, flags in self._takers.items() if pod.unschedulable and (flags & chosen).any()]

    @cached_property
    def _takers(self) -> dict[Pod, Flags]:
        if not self._unplaced:
            return {}
        # Most pods that wait for good are ruled out by the nodes alone, with no need to list the other pods.
        bare = Placement(self.table, self._unplaced, self.catalog)
        hopeful = takers(bare, self._unplaced, self.closed_at, whole=False)
        if not hopeful or (self.snapshot is None and self._lists.latest is None):
            return hopeful
        # An earlier list will do for waking, once the closed nodes' own pods are brought up to date.
        pods = [pod for pod in self._lists.latest or () if pod.node and (pod.stays or pod.node not in self.closed_at)]
        pods += [pod for remaining in self.remaining.values() for pod in remaining]
        return takers(Placement(self.table, [*pods, *hopeful], self.catalog), hopeful, self.closed_at, whole=True)
