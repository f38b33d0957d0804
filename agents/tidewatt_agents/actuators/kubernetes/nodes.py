"""Cordon a node, and evict its pods: within their disruption budgets, and only if they fit on other nodes."""

import logging
from collections.abc import Collection, Sequence
from datetime import UTC, datetime
from typing import Literal

from tidewatt_agents.actuators.calls import successful
from tidewatt_agents.actuators.kubernetes.api import Api, ApiSettings, part
from tidewatt_agents.actuators.kubernetes.departures import Departures
from tidewatt_agents.actuators.kubernetes.evictions import Evictions
from tidewatt_agents.actuators.kubernetes.objects import Node
from tidewatt_agents.actuators.kubernetes.pod_lists import PodLists
from tidewatt_agents.actuators.kubernetes.pods import Pod
from tidewatt_agents.actuators.kubernetes.rehearsal import Rehearsal, largest_first
from tidewatt_agents.actuators.kubernetes.snapshot import Snapshot
from tidewatt_agents.actuators.kubernetes.survey import OURS, Survey
from tidewatt_agents.actuators.protocols import DriverError, NoRoomError, Presence

logger = logging.getLogger(__name__)

_CONTROL_PLANE = {"node-role.kubernetes.io/control-plane", "node-role.kubernetes.io/master"}
_KEEP_NODE = (
    "cluster-autoscaler.kubernetes.io/scale-down-disabled",
    "karpenter.sh/do-not-disrupt",
    "karpenter.sh/do-not-consolidate",
)
_GONE, _REPLACED, _OVER_BUDGET = 404, 409, 429
_REFUSALS = 100  # in one cycle; the other nodes have their turn in the next


class NodeSettings(ApiSettings):
    """Cordons Kubernetes nodes and evicts their pods.

    On a pod, Cluster Autoscaler's `safe-to-evict` decides first. Next, `tidewatt/interruptible: "true"` allows
    eviction, and then Karpenter's `do-not-disrupt` or `do-not-evict` forbids it, even with a duration. A `hostPath`,
    `emptyDir` or `ephemeral` volume forbids it unless `safe-to-evict-local-volumes` lists the volume. A node never
    stops if it has `"true"` in `scale-down-disabled`, `do-not-disrupt` or `do-not-consolidate`.

    Before a drain, and in shadow too, the agent checks that the pods fit elsewhere without preemption. It checks
    requests, node selectors, required affinities, taints, host ports, strict topology spread and volumes. It does not
    see scheduler extenders and profiles, or a pod template that differs from the running pod.

    A node stays in service if one of its pods cannot be checked. Such a pod has another scheduler, `resourceClaims`, an
    unbound claim, or a volume that is not CSI, NFS or local. A pod that tolerates a cordon or shares a `ReadWriteOnce`
    claim also keeps its node.
    """

    driver: Literal["kubernetes"]
    """Selects this driver."""
    protected_pods: str = (
        "app.kubernetes.io/name in (tidewatt,prometheus,alertmanager,haproxy,kubernetes-ingress,ingress-nginx)"
    )
    """A label selector. A node never stops while it runs a matching pod, other than a DaemonSet's or a static one."""


class _Cycle:
    """What has been decided since the last `read`."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.closed = set(survey.closed_at)
        self.drained: set[str] = set()
        self.rehearsal: Rehearsal | None = None
        self.departures: Departures | None = None
        self.refusals = 0


class NodeDrain:
    """A `Drain` and a `Scheduler`."""

    def __init__(self, settings: NodeSettings) -> None:
        self._api = Api(settings)
        self._protected_pods = settings.protected_pods
        self._lists = PodLists(self._api)
        self._evictions = Evictions()
        self._cycle: _Cycle | None = None
        self._refused: dict[str, None] = {}  # the nodes whose pods did not fit, the latest last

    def read(self) -> dict[str, Presence]:
        self._cycle = None
        hosts = {pod.node for pod in self._lists.labelled(self._protected_pods) if not pod.of_the_node}
        survey = self._now().survey
        for node in self._evictions.nodes() - survey.remaining.keys():
            self._evictions.forget(node)
        return {name: _presence(node, survey, hosts) for name, node in survey.nodes.items()}

    def unschedulable(self, servers: Collection[str]) -> int:
        return len(self._now().survey.unschedulable(servers))

    def candidates(self, servers: Sequence[str], leaving: Collection[str]) -> list[str]:
        cycle = self._now()
        nodes, snapshot = cycle.survey.nodes, self._snapshot()
        cycle.rehearsal = None
        if snapshot is None or self._rehearse(snapshot, {*cycle.closed, *leaving})[1]:
            return [server for server in servers if server not in nodes]
        turns = {server: turn for turn, server in enumerate(self._refused, start=1)}

        def order(server: str) -> tuple[int, bool]:
            waits = any(not (pod.stays or pod.evictable or pod.terminating) for pod in snapshot.by_node[server])
            return turns.get(server, 0), waits

        return sorted(servers, key=order)

    def fits(self, server: str) -> bool:
        cycle = self._now()
        if server not in cycle.survey.nodes:
            return True
        if cycle.rehearsal is None or cycle.refusals >= _REFUSALS:
            return False
        obstacle, known = cycle.rehearsal.empty(server), server in self._refused
        self._refused.pop(server, None)
        if obstacle is None:
            return True
        self._refused[server] = None
        cycle.refusals += 1
        if not known:
            logger.info("drain: %r stays in service: %s", server, obstacle)
        if any(failure in obstacle for failure in cycle.survey.catalog.failures.values()):
            raise DriverError(obstacle)  # it is for the operator to mend, as a role that lacks a right is
        return False

    def close(self, server: str) -> None:
        cycle = self._now()
        if server not in cycle.closed:
            self._cordon(server, datetime.now(UTC).isoformat(timespec="seconds"))
            cycle.closed.add(server)
            cycle.departures = None

    def drain(self, server: str) -> None:
        if server in self._now().drained:  # with no `read` between
            self._cycle = None
        cycle = self._now()
        survey = cycle.survey
        cycle.drained.add(server)
        if server not in survey.nodes:
            raise DriverError(f"Kubernetes has no node {server!r}")
        if unplaced := survey.unschedulable([server]):
            raise NoRoomError(f"pod {unplaced[0]} cannot be placed")
        pods = survey.remaining[server] if server in survey.remaining else self._lists.on(server)
        if not (survey.nodes[server].ready and any(pod.evictable for pod in pods)):
            self.close(server)
        elif snapshot := self._snapshot():
            self._evict_what_may_go(server, snapshot)

    def restore(self, server: str) -> None:
        self._cordon(server, None)
        self._evictions.forget(server)
        if self._cycle:
            self._cycle.closed.discard(server)

    def _now(self) -> _Cycle:
        if self._cycle is None:
            self._cycle = _Cycle(Survey(self._api, self._lists, self._evictions))
        return self._cycle

    def _snapshot(self) -> Snapshot | None:
        survey = self._now().survey
        if survey.snapshot is None and survey.failure:
            raise DriverError(survey.failure)
        return survey.snapshot

    def _rehearse(self, snapshot: Snapshot, closed: Collection[str]) -> tuple[Rehearsal, list[str]]:
        """Simulate draining the `closed` nodes that are on. Also return those whose pods do not fit elsewhere."""
        cycle = self._now()
        nodes, cycle.rehearsal = cycle.survey.nodes, snapshot.rehearsal(closed)
        running = [name for name in sorted(closed) if name in nodes and nodes[name].ready]
        return cycle.rehearsal, list(filter(cycle.rehearsal.empty, running))

    def _evict_what_may_go(self, server: str, snapshot: Snapshot) -> None:
        cycle = self._now()
        rehearsal = cycle.rehearsal or self._rehearse(snapshot, cycle.closed)[0]
        if obstacle := rehearsal.empty(server):
            raise NoRoomError(obstacle)
        self.close(server)
        cycle.departures = cycle.departures or snapshot.departures(cycle.closed)
        for pod in largest_first(cycle.survey.table, snapshot.by_node[server]):
            if pod.evictable and pod not in self._evictions and cycle.departures.may_go(pod):
                if self._evict(pod):
                    self._evictions.note(pod, snapshot.by_owner[pod.owner.uid])
                else:
                    cycle.departures.stays(pod)

    def _evict(self, pod: Pod) -> bool:
        """Evict the pod, and return whether it is leaving. The uid protects a replacement of the same name."""
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod.name}}
        path = f"/api/v1/namespaces/{part(pod.needs.namespace)}/pods/{part(pod.name)}/eviction"
        reply = self._api.call("POST", path, json=eviction | {"deleteOptions": {"preconditions": {"uid": pod.uid}}})
        if reply.status not in (_GONE, _REPLACED, _OVER_BUDGET):
            successful(reply, f"evicting {pod.needs.namespace}/{pod.name}")
        return reply.status not in (_REPLACED, _OVER_BUDGET)

    def _cordon(self, server: str, since: str | None) -> None:
        change = {"metadata": {"annotations": {OURS: since}}, "spec": {"unschedulable": since is not None}}
        self._api.patch(f"/api/v1/nodes/{part(server)}", change)


def _presence(node: Node, survey: Survey, vital_hosts: set[str]) -> Presence:
    about, cordoned, ready = node.metadata, node.spec.unschedulable, node.ready
    kept = any(about.annotations.get(mark) == "true" for mark in _KEEP_NODE)
    vital = kept or about.name in vital_hosts or not _CONTROL_PLANE.isdisjoint(about.labels)
    return Presence(
        open=not cordoned,
        healthy=ready,
        busy=survey.busy(about.name),
        held=cordoned and about.name not in survey.closed_at,
        protected=vital or not ready,  # out of touch, it may still run pods
    )
