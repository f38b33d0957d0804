"""The cluster's volumes and namespaces. Each list is read when a pod first needs it, and most clusters need none."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

from tidewatt_agents.actuators.kubernetes.needs import Needs, Peers
from tidewatt_agents.actuators.kubernetes.objects import CsiNode, Labels, Namespace, PersistentVolume
from tidewatt_agents.actuators.kubernetes.selectors import UnjudgedError, matches
from tidewatt_agents.actuators.protocols import DriverError
from tidewatt_runtime.http.client import CallError


class Catalog:
    """Looks up volumes and namespaces. If a list cannot be read, only the pods that need it cannot be judged."""

    def __init__(self, items: Callable[[str, Any], Iterable[Any]]) -> None:
        self._items = items
        self.failures: dict[str, str] = {}  # by path

    def volume(self, namespace: str, claim: str) -> PersistentVolume | None:
        """The volume that is bound to the claim."""
        return self._volumes.get((namespace, claim))

    def attachable(self, driver: str, node: str) -> float:
        """How many of a CSI driver's volumes the node can have, or -1 if the driver does not run there."""
        return self._attachable.get((driver, node), -1.0)

    def among(self, peers: Peers, pod: Needs) -> bool:
        if not matches(peers.selector, pod.labels):
            return False
        if pod.namespace in peers.namespaces or peers.namespace_selector == ():
            return True
        selector = peers.namespace_selector
        return selector is not None and matches(selector, self._namespaces.get(pod.namespace, {}))

    @cached_property
    def _volumes(self) -> dict[tuple[str, str], PersistentVolume]:
        bound = (
            one for one in self._list("/api/v1/persistentvolumes", PersistentVolume) if one.status.phase == "Bound"
        )
        return {(one.spec.claim_ref.namespace, one.spec.claim_ref.name): one for one in bound}

    @cached_property
    def _attachable(self) -> dict[tuple[str, str], float]:
        return {
            (driver.name, node.metadata.name): float("inf" if (count := driver.allocatable.count) is None else count)
            for node in self._list("/apis/storage.k8s.io/v1/csinodes", CsiNode)
            for driver in node.spec.drivers or ()
        }

    @cached_property
    def _namespaces(self) -> dict[str, Labels]:
        return {one.metadata.name: one.metadata.labels for one in self._list("/api/v1/namespaces", Namespace)}

    def _list(self, path: str, kind: Any) -> list[Any]:
        if path not in self.failures:
            try:
                return list(self._items(path, kind))
            except (DriverError, CallError) as error:
                self.failures[path] = str(error)
        raise UnjudgedError(self.failures[path])
