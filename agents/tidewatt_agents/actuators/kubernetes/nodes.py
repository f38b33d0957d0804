"""Cordon a node, and evict its pods within their disruption budgets."""

from typing import Any, Literal

from msgspec import Struct, field

from tidewatt_agents.actuators.calls import successful
from tidewatt_agents.actuators.kubernetes.api import PREFIX, Api, ApiSettings, part
from tidewatt_agents.actuators.kubernetes.jobs import INTERRUPTIBLE
from tidewatt_agents.actuators.protocols import Presence

_OURS = PREFIX + "drained"
_CONTROL_PLANE = {"node-role.kubernetes.io/control-plane", "node-role.kubernetes.io/master"}
_SAFE_TO_EVICT = "cluster-autoscaler.kubernetes.io/safe-to-evict"
_UNFINISHED = "status.phase!=Succeeded,status.phase!=Failed"
_GONE, _OVER_BUDGET = 404, 429


class NodeSettings(ApiSettings):
    driver: Literal["kubernetes"]
    # A node that runs such a pod, other than a DaemonSet's, is never stopped.
    protected_pods: str = (
        "app.kubernetes.io/name in (tidewatt,prometheus,alertmanager,haproxy,kubernetes-ingress,ingress-nginx)"
    )


class _NodeMetadata(Struct, gc=False):
    name: str
    labels: dict[str, str] = field(default_factory=dict)
    annotations: dict[str, str] = field(default_factory=dict)


class _NodeSpec(Struct, gc=False):
    unschedulable: bool = False


class _NodeCondition(Struct, gc=False):
    type: str
    status: str


class _NodeConditions(Struct, gc=False):
    conditions: tuple[_NodeCondition, ...] = ()


class _Node(Struct, gc=False):
    """The few fields that are read. Most of a node is its images and managed fields."""

    metadata: _NodeMetadata
    spec: _NodeSpec
    status: _NodeConditions


class NodeDrain:
    def __init__(self, settings: NodeSettings) -> None:
        self._api = Api(settings)
        self._protected_pods = settings.protected_pods

    def read(self) -> dict[str, Presence]:
        vital = self._api.items("/api/v1/pods", labelSelector=self._protected_pods, fieldSelector=_UNFINISHED)
        hosts = {pod["spec"].get("nodeName") for pod in vital if not _belongs_to_node(pod)}
        return {node.metadata.name: self._presence(node, hosts) for node in self._api.items("/api/v1/nodes", _Node)}

    def drain(self, server: str) -> None:
        self._cordon(server, True)
        for pod in filter(_evictable, self._pods(server)):
            name, namespace = pod["metadata"]["name"], pod["metadata"]["namespace"]
            eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": name}}
            path = f"/api/v1/namespaces/{part(namespace)}/pods/{part(name)}/eviction"
            reply = self._api.call("POST", path, json=eviction)
            if reply.status not in (_GONE, _OVER_BUDGET):
                successful(reply, f"evicting {namespace}/{name}")

    def restore(self, server: str) -> None:
        self._cordon(server, False)

    def _presence(self, node: _Node, vital_hosts: set[str]) -> Presence:
        name, cordoned, ours = node.metadata.name, node.spec.unschedulable, _OURS in node.metadata.annotations
        ready = _NodeCondition("Ready", "True") in node.status.conditions
        vital = name in vital_hosts or not _CONTROL_PLANE.isdisjoint(node.metadata.labels)
        return Presence(
            open=not cordoned,
            healthy=ready,
            busy=cordoned and ours and ready and bool(self._pods(name)),
            held=cordoned and not ours,
            protected=vital or not ready,  # out of touch, it may still run pods
        )

    def _cordon(self, server: str, closed: bool) -> None:
        change = {"metadata": {"annotations": {_OURS: "true" if closed else None}}, "spec": {"unschedulable": closed}}
        self._api.patch(f"/api/v1/nodes/{part(server)}", change)

    def _pods(self, node: str) -> list[Any]:
        """The pods that must leave before the node stops."""
        pods = self._api.items("/api/v1/pods", fieldSelector=f"spec.nodeName={node},{_UNFINISHED}")
        return [pod for pod in pods if not _belongs_to_node(pod)]


def _owner(pod: Any) -> str | None:
    owners = pod["metadata"].get("ownerReferences", [])
    return next((str(owner["kind"]) for owner in owners if owner.get("controller")), None)


def _belongs_to_node(pod: Any) -> bool:
    return _owner(pod) in ("DaemonSet", "Node")


def _evictable(pod: Any) -> bool:
    """Whether the pod may be evicted. One with no owner would not come back, and a Job's would lose its work."""
    marks = pod["metadata"].get("annotations", {})
    if "deletionTimestamp" in pod["metadata"] or marks.get(_SAFE_TO_EVICT) == "false":
        return False
    if "true" in (marks.get(INTERRUPTIBLE), marks.get(_SAFE_TO_EVICT)):
        return True
    return _owner(pod) in ("ReplicaSet", "ReplicationController", "StatefulSet")
