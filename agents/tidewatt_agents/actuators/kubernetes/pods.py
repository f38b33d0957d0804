"""A pod as a drain sees it: whether it may be evicted, and whether another would take its place."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from datetime import datetime

import msgspec

from tidewatt_agents.actuators.kubernetes.needs import Needs
from tidewatt_agents.actuators.kubernetes.objects import Csi, Owner, PodMarks, PodObject

_REPLICATED = ("ReplicaSet", "ReplicationController", "StatefulSet")
_OF_THE_NODE = ("DaemonSet", "Node")
_LOCAL_VOLUMES = {"hostPath", "emptyDir", "ephemeral"}  # their data does not follow the pod
_PORTABLE_VOLUMES = {"name", "hostPath", "emptyDir", "configMap", "secret", "projected", "downwardAPI", "nfs", "image"}
_NO_OWNER = Owner("", "")


class _Claim(msgspec.Struct, rename="camel"):
    claim_name: str


@dataclass(frozen=True, slots=True, eq=False)
class Pod:
    uid: str
    name: str
    node: str  # empty until it is placed
    owner: Owner
    needs: Needs
    claims: tuple[str, ...]
    drivers: tuple[str, ...]  # of its inline CSI volumes
    doubt: str | None  # why nobody here can tell where it fits
    terminating: bool
    stays: bool  # it belongs to its node, and stops with it
    evictable: bool
    endless: bool  # it does not finish, and its owner would replace it
    gated: bool  # the scheduler has yet to be given it
    unschedulable: bool  # the scheduler has tried, and found no node
    waits_since: datetime

    def __str__(self) -> str:
        return repr(f"{self.needs.namespace}/{self.name}")

    @property
    def kind(self) -> Hashable:
        """A key that is equal for pods that fit on the same nodes."""
        return self.needs, self.claims, self.drivers, self.doubt

    @property
    def of_the_node(self) -> bool:
        return self.owner.kind in _OF_THE_NODE

    @property
    def unplaced(self) -> bool:
        return not (self.node or self.terminating or self.gated or self.of_the_node)

    @property
    def needs_room(self) -> bool:
        """Whether it, or its successor, must find another node if its own is to stop."""
        if self.terminating:  # the others' successors exist already
            return self.owner.kind == "StatefulSet"
        return self.evictable or self.endless


def pods_of(objects: Iterable[PodObject]) -> list[Pod]:
    shared: dict[bytes, Needs] = {}
    return [_pod(one, shared) for one in objects]


def _pod(pod: PodObject, shared: dict[bytes, Needs]) -> Pod:
    about, spec, status = pod.metadata, pod.spec, pod.status
    held = status.container_statuses + status.init_container_statuses
    alike = about.namespace, about.labels, msgspec.structs.replace(spec, node_name="", volumes=()), held
    if (needs := shared.get(key := msgspec.msgpack.encode(alike))) is None:
        needs = shared[key] = Needs(*alike)

    claims, drivers, local, doubt = [], [], set(), needs.doubt
    for volume in spec.volumes:
        if not _LOCAL_VOLUMES.isdisjoint(volume):
            local.add(msgspec.json.decode(volume["name"]))
        if "persistentVolumeClaim" in volume:
            claims.append(msgspec.json.decode(volume["persistentVolumeClaim"], type=_Claim).claim_name)
        elif "csi" in volume:
            drivers.append(msgspec.json.decode(volume["csi"], type=Csi).driver)
        elif unknown := volume.keys() - _PORTABLE_VOLUMES:
            doubt = f"it has a volume of the kind {min(unknown)!r}"

    owner = next((one for one in about.owner_references if one.controller), _NO_OWNER)
    of_the_node, terminating = owner.kind in _OF_THE_NODE, about.deletion_timestamp is not None
    refusal = next((one for one in status.conditions if one.reason == "Unschedulable"), None)
    return Pod(
        uid=about.uid,
        name=about.name,
        node=spec.node_name,
        owner=owner,
        needs=needs,
        claims=tuple(dict.fromkeys(claims)),
        drivers=tuple(drivers),
        doubt=doubt,
        terminating=terminating,
        stays=of_the_node and (_marked_safe(about.annotations) or not _undisturbed(about.annotations)),
        evictable=not (of_the_node or terminating) and _evictable(about.annotations, owner, local),
        endless=owner is not _NO_OWNER and not of_the_node and spec.restart_policy == "Always",
        gated=bool(spec.scheduling_gates),
        unschedulable=refusal is not None,
        waits_since=(refusal and refusal.last_transition_time) or about.creation_timestamp,
    )


def _marked_safe(marks: PodMarks) -> bool:
    return "true" in (marks.interruptible, marks.safe_to_evict)


def _undisturbed(marks: PodMarks) -> bool:
    """Whether Karpenter's annotations forbid eviction. A duration counts as forbidding it for ever."""
    return marks.do_not_disrupt != "false" or marks.do_not_evict != "false"


def _evictable(marks: PodMarks, owner: Owner, local_volumes: set[str]) -> bool:
    """Whether a pod may be evicted. Unless it is marked as safe, it must be replicated and have no local data."""
    if marks.safe_to_evict not in ("", "true"):
        return False
    if _marked_safe(marks):
        return True
    spared = {name.strip() for name in marks.safe_volumes.split(",")}
    return owner.kind in _REPLICATED and not _undisturbed(marks) and local_volumes <= spared
