"""The default scheduler's filters: the nodes that a pod may be placed on."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from tidewatt_agents.actuators.kubernetes.catalog import Catalog
from tidewatt_agents.actuators.kubernetes.needs import clash
from tidewatt_agents.actuators.kubernetes.node_table import NodeTable
from tidewatt_agents.actuators.kubernetes.objects import PersistentVolume, Requirement
from tidewatt_agents.actuators.kubernetes.occupancy import Occupancy
from tidewatt_agents.actuators.kubernetes.pods import Pod
from tidewatt_agents.actuators.kubernetes.selectors import CORDON, UnjudgedError, tolerates
from tidewatt_models.base import Floats
from tidewatt_models.fleet.inventory import Flags

_ZONE_LABELS = {
    f"{prefix}/{level}": f"topology.kubernetes.io/{level}"
    for prefix in ("topology.kubernetes.io", "failure-domain.beta.kubernetes.io")
    for level in ("zone", "region")
}
_SHARED_MODES = {"ReadWriteMany", "ReadOnlyMany"}


class Fit(NamedTuple):
    slots: Floats  # for each node, how many such pods it has room for, by the constraints that can be judged
    doubt: str | None  # why a constraint cannot be judged
    lacking: str | None  # the constraint that ruled out the last node

    @property
    def obstacle(self) -> str | None:
        if self.doubt:
            return f"cannot be judged, since {self.doubt}"
        return self.lacking and f"fits on no other node, for {self.lacking}"


class Placement:
    """Finds the nodes that a pod fits on. It never counts on preemption."""

    def __init__(self, nodes: NodeTable, pods: Iterable[Pod], catalog: Catalog) -> None:
        self.nodes = nodes
        self.closed = nodes.cordoned.copy()
        self.occupancy = Occupancy(nodes, pods, catalog)
        self._catalog = catalog
        self._attach_limits: dict[str, Floats] = {}

    def fit(self, pod: Pod, reopened: Flags | None = None, alone: bool = False) -> Fit:
        """Where an unplaced pod fits: on the open nodes, or if given, on the `reopened` ones once they are back.

        With `alone`, the other pods are unknown, so pod affinity is not checked.
        """
        nodes, tolerations = self.nodes, pod.needs.tolerations
        offered, closed, untainted = nodes.ready & ~self.closed, self.closed, nodes.tolerated(tolerations)
        if reopened is not None:
            offered, closed = reopened, closed & ~reopened
            untainted[reopened] = nodes.tolerated(tolerations, once_back=True)[reopened]
        if not tolerates(tolerations, CORDON):
            untainted &= ~closed
        filters: dict[str, Callable[[Pod], Iterable[Floats | Flags]]] = {
            "its node selector or node affinity": lambda pod: [nodes.wanted_by(pod.needs)],
            "taints": lambda _: [untainted],
            **{f"lack of {resource}": partial(self._room, resource) for resource in pod.needs.requests},
            "its host ports": self._ports_free,
            "its volumes": self._reaching_volumes,
            "the drivers of its volumes": self._attachable,
            "pod affinity": (lambda _: []) if alone else self._attracted,
            "pod anti-affinity": self._unrepelled,
            "its topology spread": partial(self._spread, untainted),
        }
        slots, doubt, lacking = np.where(offered, np.inf, 0.0), pod.doubt, "lack of an open one"
        for name, limits in filters.items():
            if not slots.any():
                break
            lacking = name
            try:
                for limit in limits(pod):
                    slots = np.where(limit, slots, 0.0) if limit.dtype == bool else np.minimum(slots, limit)
            except UnjudgedError as error:
                doubt = str(error)
        return Fit(slots, doubt, None if slots.any() else lacking)

    def emptiest(self, pod: Pod, slots: Floats) -> int:
        """The node that the scheduler's default score would favour."""
        left = np.zeros(len(slots))
        for resource in ("cpu", "memory", "pods"):
            free = self._free(resource) - pod.needs.requests.get(resource, 0)
            left += free / np.maximum(self.nodes.allocatable(resource), 1) * (0.01 if resource == "pods" else 1)
        return int(np.argmax(np.where(slots > 0, left, -np.inf)))

    def demands(self, pod: Pod) -> dict[str, int]:
        """Its requests, and the volumes that it needs attached, by their driver."""
        return pod.needs.requests | {f"volumes of {driver}": count for driver, count in self._attachments(pod).items()}

    def reach(self, one: Pod, other: Pod) -> int:
        """The most nodes that placing one pod can rule out for the other, by constraints other than resources."""
        among, every = self._catalog.among, len(self.nodes)
        apart: set[str] = set()
        try:
            for first, second in ((one.needs, other.needs), (other.needs, one.needs)):
                if any(among(peers, second) for _, peers in (*first.affinity, *first.spread)):
                    return every
                apart.update(key for key, peers in first.anti_affinity if among(peers, second))
        except UnjudgedError:
            return every
        if apart:  # its own node too, which may lack the label
            return sum(self.nodes.largest_domain(key) + (not self.nodes.domains(key).all()) for key in apart)
        return int(any(clash(port, own) for port in one.needs.ports for own in other.needs.ports))

    def _free(self, resource: str) -> Floats:
        return self.nodes.allocatable(resource) - self.occupancy.requested(resource)

    def _room(self, resource: str, pod: Pod) -> Iterator[Floats]:
        yield np.floor(np.maximum(self._free(resource), 0) / pod.needs.requests[resource])

    def _ports_free(self, pod: Pod) -> Iterator[Flags]:
        return (self.occupancy.using(port) == 0 for port in pod.needs.ports)

    def _reaching_volumes(self, pod: Pod) -> Iterator[Flags]:
        for claim in pod.claims:
            volume = self._catalog.volume(pod.needs.namespace, claim)
            if volume is None:
                raise UnjudgedError(f"its claim {claim!r} is not bound")
            spec = volume.spec
            yield self.nodes.selected(spec.node_affinity.required)
            yield from self._in_zone(volume)
            if not (spec.csi or spec.nfs or (spec.node_affinity.required and (spec.local or spec.host_path))):
                raise UnjudgedError(f"nothing says which nodes can mount the volume {volume.metadata.name!r}")
            # The scheduler would place it, but it could not start.
            if _SHARED_MODES.isdisjoint(spec.access_modes) and self.occupancy.sharing(pod.needs.namespace, claim) > 1:
                raise UnjudgedError(f"it shares the claim {claim!r}, which only one node can mount")

    def _in_zone(self, volume: PersistentVolume) -> Iterator[Flags]:
        for label, newer in _ZONE_LABELS.items():
            if zones := volume.metadata.labels.get(label):
                old, new = (
                    self.nodes.matching((Requirement(key, "In", tuple(zones.split("__"))),)) for key in (label, newer)
                )
                yield np.where(self.nodes.domains(label) > 0, old, new)

    def _attachments(self, pod: Pod) -> Counter[str]:
        volumes = (self._catalog.volume(pod.needs.namespace, claim) for claim in pod.claims)
        return Counter(one.spec.csi.driver for one in volumes if one and one.spec.csi)

    def _attachable(self, pod: Pod) -> Iterator[Floats | Flags]:
        for driver in pod.drivers:
            yield self._limits(driver) >= 0
        for driver, count in self._attachments(pod).items():
            yield np.floor(np.maximum(self._limits(driver) - self.occupancy.attached(driver), 0) / count)

    def _limits(self, driver: str) -> Floats:
        if driver not in self._attach_limits:
            limits = [self._catalog.attachable(driver, node) for node in self.nodes.index.names]
            self._attach_limits[driver] = np.array(limits, dtype=float)
        return self._attach_limits[driver]

    def _in_domain(self, key: str, counts: Floats) -> Floats:
        """For each node, the sum over the nodes that share its value of a label. It is 0 without the label."""
        domains = self.nodes.domains(key)
        sums: Floats = np.where(domains > 0, np.bincount(domains, counts)[domains], 0.0)
        return sums

    def _attracted(self, pod: Pod) -> Iterator[Flags]:
        if not (terms := pod.needs.affinity):
            return
        counts = self.occupancy.among(*(peers for _, peers in terms))
        near = {key: self._in_domain(key, counts) > 0 for key, _ in terms}
        # The first of a group that keeps together may go anywhere.
        alone = not any(flags.any() for flags in near.values())
        first = alone and all(self._catalog.among(peers, pod.needs) for _, peers in terms)
        for key, flags in near.items():
            yield self.nodes.domains(key) > 0 if first else flags

    def _unrepelled(self, pod: Pod) -> Iterator[Flags]:
        for key, peers in pod.needs.anti_affinity:
            yield self._in_domain(key, self.occupancy.among(peers, ending_too=True)) == 0
        for key, counts in self.occupancy.repelling(pod.needs):
            yield self._in_domain(key, counts) == 0

    def _spread(self, untainted: Flags, pod: Pod) -> Iterator[Flags]:
        """The nodes that each topology spread allows. By default a cordoned node still counts as a domain."""
        nodes, needs = self.nodes, pod.needs
        labelled = nodes.matching(tuple(Requirement(one.topology_key, "Exists") for one, _ in needs.spread))
        for constraint, peers in needs.spread:
            counted = labelled & (nodes.wanted_by(needs) if constraint.node_affinity_policy == "Honor" else True)
            counted &= untainted if constraint.node_taints_policy == "Honor" else True
            counts = self._in_domain(constraint.topology_key, self.occupancy.among(peers) * counted)
            domains = np.count_nonzero(np.bincount(nodes.domains(constraint.topology_key)[counted]))
            least = counts[counted].min() if domains >= max(1, constraint.min_domains) else 0.0
            yield labelled & (counts + self._catalog.among(peers, needs) - least <= constraint.max_skew)
