"""Evicted pods, each tracked until its replacement has a node."""

import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

from tidewatt_agents.actuators.kubernetes.pods import Pod

_PATIENCE_SECONDS = 120.0  # for a successor to be created; an owner that has been scaled down creates none


@dataclass
class _Eviction:
    pod: Pod
    siblings: set[str]  # the uids of its owner's pods that are not its successor
    successor: Pod | None = None
    gone_at: float | None = None


class Evictions:
    def __init__(self) -> None:
        self._open: dict[str, _Eviction] = {}  # by uid
        self.returning: set[str] = set()  # the owners whose pods came back to a cordoned node

    def __contains__(self, pod: Pod) -> bool:
        return pod.uid in self._open

    def note(self, pod: Pod, siblings: Iterable[Pod]) -> None:
        if pod.owner.uid:
            self._open[pod.uid] = _Eviction(pod, {one.uid for one in siblings})

    def forget(self, node: str) -> None:
        self._open = {uid: one for uid, one in self._open.items() if one.pod.node != node}

    def follow(self, pods: Iterable[Pod]) -> None:
        """Look for each evicted pod's replacement in a fresh list of all the cluster's pods."""
        owners, now = {one.pod.owner.uid for one in self._open.values()}, time.monotonic()
        families: dict[str, dict[str, Pod]] = defaultdict(dict)
        for pod in pods:
            if pod.owner.uid in owners:
                families[pod.owner.uid][pod.uid] = pod
        for uid, one in list(self._open.items()):
            family = families[one.pod.owner.uid]
            heirs = (pod for pod in family.values() if pod.uid not in one.siblings and not pod.terminating)
            one.successor = (one.successor and family.get(one.successor.uid)) or next(heirs, None)
            if one.successor:
                for other in self._open.values():
                    other.siblings.add(one.successor.uid)
                if one.successor.node == one.pod.node:
                    self.returning.add(one.pod.owner.uid)
                if one.successor.node:
                    del self._open[uid]
            elif uid not in family:
                one.gone_at = now if one.gone_at is None else one.gone_at
                if now - one.gone_at >= _PATIENCE_SECONDS:
                    del self._open[uid]

    def nodes(self) -> set[str]:
        """The nodes with an evicted pod whose replacement has no node yet."""
        return {one.pod.node for one in self._open.values()}

    def expected(self) -> list[Pod]:
        """Stand-ins for the replacements that are not pending yet, so that room is kept for them."""
        unborn = (one.pod for one in self._open.values() if not (one.successor and one.successor.unplaced))
        return [replace(pod, node="") for pod in unborn]
