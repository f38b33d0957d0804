"""The fields of Kubernetes' objects that the drivers read. The rest, which is most of a reply, is never built."""

from datetime import datetime
from typing import Any

from msgspec import Raw, Struct, field

from tidewatt_agents.actuators.kubernetes.api import PREFIX

Labels = dict[str, str]
Quantities = dict[str, str]


class _Object(Struct, gc=False, frozen=True, rename="camel", omit_defaults=True):
    pass


class Requirement(_Object, frozen=True):
    key: str
    operator: str
    values: tuple[str, ...] = ()


class LabelSelector(_Object, frozen=True):
    match_labels: Labels = field(default_factory=dict)
    match_expressions: tuple[Requirement, ...] = ()


class NodeTerm(_Object, frozen=True):
    match_expressions: tuple[Requirement, ...] = ()
    match_fields: tuple[Requirement, ...] = ()


class NodeSelector(_Object, frozen=True):
    node_selector_terms: tuple[NodeTerm, ...] = ()


class Taint(_Object, frozen=True):
    key: str
    effect: str
    value: str = ""


class Toleration(_Object, frozen=True):
    key: str = ""
    operator: str = "Equal"
    value: str = ""
    effect: str = ""


class Condition(_Object, frozen=True):
    type: str
    status: str
    reason: str = ""
    last_transition_time: datetime | None = None


class Metadata(_Object, frozen=True):
    name: str
    namespace: str = ""
    labels: Labels = field(default_factory=dict)


class Namespace(_Object, frozen=True):
    metadata: Metadata


class _NodeMetadata(Metadata, frozen=True):
    annotations: dict[str, str] = field(default_factory=dict)
    deletion_timestamp: str | None = None


class _NodeSpec(_Object, frozen=True):
    unschedulable: bool = False
    taints: tuple[Taint, ...] = ()


class _NodeStatus(_Object, frozen=True):
    conditions: tuple[Condition, ...] = ()
    allocatable: Quantities = field(default_factory=dict)


class Node(_Object, frozen=True):
    metadata: _NodeMetadata
    spec: _NodeSpec
    status: _NodeStatus

    @property
    def ready(self) -> bool:
        return any(one.type == "Ready" and one.status == "True" for one in self.status.conditions)


class Resources(_Object, frozen=True):
    requests: Quantities = field(default_factory=dict)
    limits: Quantities = field(default_factory=dict)


class Port(_Object, frozen=True):
    host_port: int = 0
    host_ip: str = field(default="", name="hostIP")
    protocol: str = "TCP"


class Container(_Object, frozen=True):
    name: str
    resources: Resources = Resources()
    ports: tuple[Port, ...] = ()
    restart_policy: str = ""


class PodTerm(_Object, frozen=True):
    topology_key: str
    label_selector: LabelSelector | None = None
    namespaces: tuple[str, ...] = ()
    namespace_selector: LabelSelector | None = None


class SpreadConstraint(_Object, frozen=True):
    topology_key: str
    max_skew: int
    when_unsatisfiable: str
    label_selector: LabelSelector | None = None
    match_label_keys: tuple[str, ...] = ()
    min_domains: int = 1
    node_affinity_policy: str = "Honor"
    node_taints_policy: str = "Ignore"


_REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"


class _NodeAffinity(_Object, frozen=True):
    required: NodeSelector | None = field(default=None, name=_REQUIRED)


class _PodAffinity(_Object, frozen=True):
    required: tuple[PodTerm, ...] = field(default=(), name=_REQUIRED)


class _Affinity(_Object, frozen=True):
    node_affinity: _NodeAffinity = _NodeAffinity()
    pod_affinity: _PodAffinity = _PodAffinity()
    pod_anti_affinity: _PodAffinity = _PodAffinity()


class PodSpec(_Object, frozen=True):
    containers: tuple[Container, ...]
    init_containers: tuple[Container, ...] = ()
    resources: Resources = Resources()
    overhead: Quantities = field(default_factory=dict)
    node_name: str = ""
    node_selector: Labels = field(default_factory=dict)
    affinity: _Affinity = _Affinity()
    tolerations: tuple[Toleration, ...] = ()
    topology_spread_constraints: tuple[SpreadConstraint, ...] = ()
    volumes: tuple[dict[str, Raw], ...] = ()
    restart_policy: str = "Always"
    scheduler_name: str = "default-scheduler"
    scheduling_gates: tuple[Any, ...] = ()
    resource_claims: tuple[Any, ...] = ()
    active_deadline_seconds: int | None = None


class Owner(_Object, frozen=True):
    kind: str
    uid: str
    controller: bool = False


class PodMarks(_Object, frozen=True):
    """The annotations that say whether a pod may be evicted."""

    interruptible: str = field(default="", name=PREFIX + "interruptible")
    safe_to_evict: str = field(default="", name="cluster-autoscaler.kubernetes.io/safe-to-evict")
    safe_volumes: str = field(default="", name="cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes")
    do_not_disrupt: str = field(default="false", name="karpenter.sh/do-not-disrupt")
    do_not_evict: str = field(default="false", name="karpenter.sh/do-not-evict")


class _PodMetadata(Metadata, frozen=True, kw_only=True):
    uid: str
    creation_timestamp: datetime
    annotations: PodMarks = PodMarks()
    owner_references: tuple[Owner, ...] = ()
    deletion_timestamp: str | None = None


class ContainerStatus(_Object, frozen=True):
    name: str
    resources: Resources = Resources()
    allocated_resources: Quantities = field(default_factory=dict)


class _PodStatus(_Object, frozen=True):
    conditions: tuple[Condition, ...] = ()
    container_statuses: tuple[ContainerStatus, ...] = ()
    init_container_statuses: tuple[ContainerStatus, ...] = ()


class PodObject(_Object, frozen=True):
    metadata: _PodMetadata
    spec: PodSpec
    status: _PodStatus


class _JobMetadata(Metadata, frozen=True, kw_only=True):
    uid: str
    creation_timestamp: datetime
    annotations: dict[str, str] = field(default_factory=dict)
    owner_references: tuple[Owner, ...] = ()


class _PodTemplate(_Object, frozen=True):
    spec: PodSpec


class JobSpec(_Object, frozen=True):
    template: _PodTemplate
    suspend: bool = False
    parallelism: int = 1
    completions: int | None = None
    active_deadline_seconds: int | None = None


class _JobStatus(_Object, frozen=True):
    conditions: tuple[Condition, ...] = ()
    succeeded: int = 0
    start_time: datetime | None = None
    completion_time: datetime | None = None  # only after success


class JobObject(_Object, frozen=True):
    metadata: _JobMetadata
    spec: JobSpec
    status: _JobStatus

    @property
    def started(self) -> datetime | None:
        return None if self.spec.suspend else self.status.start_time

    @property
    def ended(self) -> bool:
        return any(one.type in ("Complete", "Failed") and one.status == "True" for one in self.status.conditions)

    @property
    def cron_job(self) -> str:
        """The uid of the CronJob that made it, or an empty text."""
        return next((one.uid for one in self.metadata.owner_references if one.kind == "CronJob"), "")


class _ClaimRef(_Object, frozen=True):
    namespace: str = ""
    name: str = ""


class _VolumeAffinity(_Object, frozen=True):
    required: NodeSelector | None = None


class Csi(_Object, frozen=True):
    driver: str


class _VolumeSpec(_Object, frozen=True):
    access_modes: tuple[str, ...] = ()
    claim_ref: _ClaimRef = _ClaimRef()
    node_affinity: _VolumeAffinity = _VolumeAffinity()
    csi: Csi | None = None
    nfs: Any = None
    local: Any = None
    host_path: Any = None


class _VolumeStatus(_Object, frozen=True):
    phase: str = ""


class PersistentVolume(_Object, frozen=True):
    metadata: Metadata
    spec: _VolumeSpec
    status: _VolumeStatus


class _Attachable(_Object, frozen=True):
    count: int | None = None


class _CsiDriver(_Object, frozen=True):
    name: str
    allocatable: _Attachable = _Attachable()


class _CsiNodeSpec(_Object, frozen=True):
    drivers: tuple[_CsiDriver, ...] | None = None


class CsiNode(_Object, frozen=True):
    metadata: Metadata
    spec: _CsiNodeSpec
